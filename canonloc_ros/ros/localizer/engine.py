"""The tracker's side of the node. It runs in a worker process and sees no ROS.

A thread would not do. The tracker gives up the GIL in most NumPy calls, and on a busy machine
winning it back from the subscriptions makes a solve tens of times slower.
"""

from __future__ import annotations

import math
import traceback
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, field

from canonloc_ros.errors import InputError, SolverError
from canonloc_ros.estimation.tracker import Tracker
from canonloc_ros.model.estimate import Estimate
from canonloc_ros.model.odometry import Odometry
from canonloc_ros.model.readings import Readings
from canonloc_ros.ros.localizer.deep import DeepVerdict
from canonloc_ros.ros.localizer.worker import Worker, preload
from canonloc_ros.settings.localizer import Settings
from canonloc_ros.sources.records import Place, Position

_tracker: Tracker | None = None


@dataclass
class Job:
    """All that has happened since the last solve."""

    reset: bool = False
    proposal: DeepVerdict | None = None
    anchors: dict[str, Place] = field(default_factory=dict)  # a time of NaN means "stands still"
    bodies: dict[str, dict[str, Position]] = field(default_factory=dict)
    batches: list[Readings] = field(default_factory=list)
    odometry: Odometry | None = None


@dataclass
class Outcome:
    estimate: Estimate | None = None
    failures: list[str] = field(default_factory=list)
    readings: int = 0  # how many new ones went into it
    dropped: Counter[str] = field(default_factory=Counter)


def start(settings: Settings, heights: Mapping[str, float]) -> None:
    global _tracker
    searches = Worker()
    _tracker = Tracker(settings, heights, searches)
    searches.submit(preload, Tracker.__module__).result()  # the first poses depend on a search


def solve(job: Job, settings: Settings, time: float) -> Outcome | None:
    """None if this process has no tracker, because it replaces one that has died."""
    if _tracker is None:
        return None
    outcome, dropped = Outcome(readings=sum(map(len, job.batches))), _tracker.dropped.copy()
    try:
        _prepare(_tracker, job, settings, outcome.failures)
        outcome.estimate = _tracker.step(time)
    except (InputError, SolverError) as error:
        outcome.failures.append(str(error))
    except Exception:
        # A defect. The tracker's state is unknown, but the robot still needs positions.
        _tracker.reset()
        outcome.failures.append(f"starting afresh after\n{traceback.format_exc()}")
    outcome.dropped = _tracker.dropped - dropped
    return outcome


def _prepare(tracker: Tracker, job: Job, settings: Settings, failures: list[str]) -> None:
    tracker.configure(settings)
    if job.reset:
        tracker.reset()
    for place in job.anchors.values():
        try:
            stamp = None if math.isnan(place.time) else place.time
            tracker.set_anchor(place.id, place.position, stamp, place.sigma)
        except InputError as error:
            failures.append(str(error))
    for body, arms in job.bodies.items():
        try:
            tracker.set_body(body, arms)
        except InputError as error:
            failures.append(str(error))
    if job.odometry:
        tracker.add_odometry(job.odometry)
    if job.proposal:
        tracker.propose(*job.proposal)
    for readings in job.batches:
        tracker.add(readings)
