"""Feeds the tracker's process, so that no solve, however slow, holds up a subscription."""

from __future__ import annotations

import math
from collections import deque
from collections.abc import Callable
from concurrent.futures import Future

from canonloc_ros.errors import SolverError
from canonloc_ros.model.site_map import SiteMap
from canonloc_ros.ros.localizer import engine
from canonloc_ros.ros.localizer.backlog import Backlog
from canonloc_ros.ros.localizer.deep import DeepVerdict
from canonloc_ros.ros.localizer.engine import Job, Outcome
from canonloc_ros.ros.localizer.worker import Worker
from canonloc_ros.sources.config import Config
from canonloc_ros.sources.records import OdometryPose, Place, Position, as_odometry


class Solving:
    """One solve at a time. `notify` is called from another thread when `collect` is due."""

    def __init__(self, config: Config, queue_size: int, notify: Callable[[], None]) -> None:
        self.settings = config.settings
        self.backlog = Backlog(queue_size)
        self.skipped = 0  # requests that came while an earlier one was still waiting
        self.overdue = False  # a request is waiting for the running solve to end
        self.site_map: SiteMap | None = None  # the latest; like the anchors, it outlasts a reset
        self._heights, self._notify = config.heights, notify
        self._anchors: dict[str, Place] = {}
        self._bodies: dict[str, dict[str, Position]] = {}
        self._odometry: deque[OdometryPose] = deque(maxlen=queue_size)
        self._next = Job()
        self._running: Future[Outcome | None] | None = None
        self._last_time = -math.inf
        self._worker = Worker()
        try:
            self._start().result()
        except BaseException:
            self.stop()
            raise

    def set_anchor(self, place: Place) -> None:
        self._anchors[place.id] = self._next.anchors[place.id] = place

    def set_body(self, body: str, arms: dict[str, Position]) -> None:
        self._bodies[body] = self._next.bodies[body] = arms

    def add_odometry(self, pose: OdometryPose) -> None:
        self._odometry.append(pose)

    def propose(self, verdict: DeepVerdict) -> None:
        self._next.proposal = verdict

    def request(self, time: float) -> None:
        if self._running:
            self.skipped += self.overdue
            self.overdue = True
        elif time > self._last_time:
            job, self._next, self._last_time = self._next, Job(), time
            job.batches = self.backlog.take()
            job.odometry = as_odometry(self._odometry) if self._odometry else None
            self._odometry.clear()
            self._running = self._worker.submit(engine.solve, job, self.settings, time)
            self._running.add_done_callback(lambda _: self._notify())

    def collect(self) -> Outcome:
        """What the solve that has ended gave. It is empty if there was a reset meanwhile."""
        assert self._running
        running, self._running, self.overdue = self._running, None, False
        try:
            outcome = running.result()
        except SolverError:
            outcome = None
        if outcome is None:
            self._start()
            self._keep_survey()
            self._next.anchors, self._next.bodies = dict(self._anchors), dict(self._bodies)
            return Outcome(failures=["the tracker's process died, and is started afresh"])
        self.site_map = outcome.estimate.site_map if outcome.estimate else self.site_map
        return Outcome(dropped=outcome.dropped) if self._next.reset else outcome

    def reset(self) -> None:
        """Forget all but the anchors and the bodies."""
        self._odometry.clear()
        self.backlog.take()
        self._next = Job(reset=True, anchors=self._next.anchors, bodies=self._next.bodies)
        self._last_time = -math.inf

    def stop(self) -> None:
        self._worker.shutdown()

    def _keep_survey(self) -> None:
        """As anchors, since a new survey might choose another frame."""
        if (site := self.site_map) and site.frame:
            for name, place, sigma in zip(site.ids, site.positions, site.sigmas(), strict=True):
                self._anchors.setdefault(name, Place(name, tuple(place), math.nan, sigma=sigma))

    def _start(self) -> Future[None]:
        return self._worker.submit(engine.start, self.settings, self._heights)
