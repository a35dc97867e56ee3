"""Drives the tracker from recorded batches on the schedule of the live node.

Epoch k is at t0 + k / rate, where t0 is when the first reading was received. Its solve sees
everything received up to then. Nothing depends on the wall clock.
"""

from __future__ import annotations

import math
from collections import deque
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

from canonloc_ros.errors import SolverError
from canonloc_ros.estimation.tracker import Tracker
from canonloc_ros.model.estimate import Estimate
from canonloc_ros.model.readings import Readings
from canonloc_ros.settings.localizer import Settings
from canonloc_ros.sources.records import Batch, OdometryPose, as_odometry

INSTANT = 1e-6  # s; times this close are equal. A float resolves today's dates to 2.4e-7 s.
_MOST_ODOMETRY = 100_000  # poses; only those from before the first reading can pile up


@dataclass(frozen=True, eq=False)
class Epoch:
    """One turn of the node's timer."""

    tick: int
    time: float  # s, on the recording's clock
    readings: Readings  # received since the epoch before
    estimate: Estimate | None  # None if the solver failed
    failure: str = ""


def replay(batches: Iterable[Batch], tracker: Tracker, settings: Settings) -> Iterator[Epoch]:
    """The epochs in order, but for those of a silence in which every link has expired."""
    timer = _Timer(tracker, settings)
    for batch in batches:
        heard = batch.readings is not None and len(batch.readings) > 0
        if heard or batch.anchors or batch.odometry:
            yield from timer.run_before(batch.time)
        for anchor in batch.anchors:
            stamp = anchor.time if math.isfinite(anchor.time) else None
            tracker.set_anchor(anchor.id, anchor.position, stamp, anchor.sigma)
        if heard and batch.readings is not None:
            timer.receive(batch.time, batch.readings)
        if batch.odometry:
            timer.drive(batch.time, batch.odometry)
    if timer.pending:
        yield timer.solve()


class _Timer:
    def __init__(self, tracker: Tracker, settings: Settings) -> None:
        self._tracker, self._settings = tracker, settings
        self._start: float | None = None
        self._tick = 0  # the next epoch
        self._heard = -math.inf  # when the last reading or odometry was received
        self.pending: list[Readings] = []  # what no solve has seen
        self._odometry: deque[OdometryPose] = deque(maxlen=_MOST_ODOMETRY)

    def receive(self, time: float, readings: Readings) -> None:
        if self._start is None:
            self._start = time
        self._heard = time
        self.pending.append(readings)

    def drive(self, time: float, poses: Iterable[OdometryPose]) -> None:
        self._heard = time
        self._odometry.extend(poses)

    def run_before(self, time: float) -> Iterator[Epoch]:
        if self._start is None:
            return
        end = self._first_from(time)
        while self._tick < end:
            if self._tick > self._first_from(self._heard + self._tracker.link_timeout) + 1:
                # The last epoch of a silence still runs: it is where the tracker forgets nodes.
                self._tick = end - 1
            yield self.solve()

    def solve(self) -> Epoch:
        assert self._start is not None
        tick, readings = self._tick, Readings.join(self.pending)
        self._tick, self.pending = tick + 1, []
        if readings:
            self._tracker.add(readings)
        if self._odometry:
            self._tracker.add_odometry(as_odometry(self._odometry))
            self._odometry.clear()
        time = self._start + tick / self._settings.rate
        try:
            return Epoch(tick, time, readings, self._tracker.step(time))
        except SolverError as error:
            return Epoch(tick, time, readings, None, str(error))

    def _first_from(self, time: float) -> int:
        assert self._start is not None
        return math.ceil((time - self._start - INSTANT) * self._settings.rate)
