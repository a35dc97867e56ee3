"""The tracker that the node and the replay both drive."""

from __future__ import annotations

import math
import time as clock
from collections import Counter
from collections.abc import Mapping
from concurrent.futures import Executor
from dataclasses import replace
from typing import Any

import numpy as np

from canonloc_ros.errors import InputError, SolverError
from canonloc_ros.estimation.basin import Finding, better
from canonloc_ros.estimation.mapping.mapper import Mapper
from canonloc_ros.estimation.mapping.relay import Relay
from canonloc_ros.estimation.network import Network
from canonloc_ros.model.estimate import Estimate
from canonloc_ros.model.layout import checked_heights
from canonloc_ros.model.odometry import Odometry
from canonloc_ros.model.readings import Readings
from canonloc_ros.settings.localizer import Settings
from canonloc_ros.solver.certify.result import Certificate
from canonloc_ros.solver.threads import single_thread

JUMP_BACK = 0.5  # s; a step this much earlier than the last starts afresh


class Tracker:
    """Positions over time, from readings and anchors. One thread at a time may call it.

    `heights` maps ids to a known z. `background` runs surveys and large searches beside the steps;
    without it they run within a step, and the same input gives the same output.
    """

    def __init__(
        self,
        settings: Settings | None = None,
        heights: Mapping[Any, Any] | None = None,
        background: Executor | None = None,
    ) -> None:
        self._network = Network(settings or Settings(), checked_heights(heights or {}))
        self._mapper = Mapper(self._network, background)
        self._relay = Relay(self._network, self._mapper, background)
        self._time, self._sequence = -math.inf, 0  # of the last step

    @property
    def settings(self) -> Settings:
        return self._network.settings

    @property
    def dropped(self) -> Counter[str]:
        """Readings that were not used, by reason, since the tracker was made."""
        return self._network.dropped

    @property
    def link_timeout(self) -> float:
        """The longest that is in effect, s: the setting, or what the polling calls for."""
        return self._network.timeout

    def set_anchor(
        self, id: object, position: Any, time: float | None = None, sigma: float | None = None
    ) -> None:
        """Fix a device at 2 or 3 coordinates. Give the `time` if the anchor moves.

        `sigma` is its error along each axis; by default that of the settings.
        """
        if self._mapper.set_anchor(str(id), position, time, sigma):
            self._relay.restart()

    def remove_anchor(self, id: object) -> None:
        """The device becomes a node like any other."""
        if self._mapper.remove_anchor(str(id)):
            self._relay.restart()

    def set_body(self, id: object, antennas: Mapping[Any, Any]) -> None:
        """These antennas sit on one rigid body, each at 2 or 3 coordinates in the body's frame.

        The body is then a node of every estimate, and its antennas are not.
        """
        if self._network.fleet.set_body(str(id), antennas, self._network.anchors):
            self._relay.restart()

    def add_odometry(self, odometry: Odometry) -> None:
        """Queue poses of bodies or nodes, each in its own odom frame, for the next step."""
        self._network.fleet.add(odometry)

    def add(self, readings: Readings) -> None:
        """Queue timed readings for the next step."""
        self._network.add(readings)

    def step(self, time: float) -> Estimate:
        """The positions at `time`. After a SolverError the next step starts from the links."""
        began = clock.perf_counter()
        if not math.isfinite(time):
            raise InputError(f"the time of a step must be finite, not {time}")
        if time < self._time - JUMP_BACK:
            waiting, poses = self._network.take_pending(), self._network.fleet.take_pending()
            self.reset()
            self._network.add(waiting)
            self._network.fleet.add(Odometry.join(poses))
        self._time, self._sequence = max(time, self._time), self._sequence + 1
        try:
            with single_thread(), np.errstate(all="ignore"):
                estimate = self._estimate(self._time)
        except (SolverError, InputError, np.linalg.LinAlgError) as error:
            self._relay.restart()
            raise SolverError(f"the solve at {time:.3f} s failed: {error}") from error
        seconds = clock.perf_counter() - began - estimate.certificate.seconds
        return replace(estimate, sequence=self._sequence, seconds=seconds)

    def _estimate(self, time: float) -> Estimate:
        self._network.advance(time, bool(self._mapper))  # fuse the readings; expire old links
        if self._mapper:
            self._mapper.update(time, self._relay.knocks.suspect)  # now and then, fit the map anew
        return self._relay.step()  # follow the nodes on that map

    def propose(self, estimate: Estimate, certificate: Certificate) -> None:
        """Take the better point that a deeper certificate of an earlier estimate found."""
        if certificate.improved:
            y, other = estimate.certificate.positions, certificate.positions
            moves = better(estimate.problem, y, other, self.settings.loss == "robust")
            names = estimate.antennas or tuple(estimate.ids[k] for k in estimate.solved)
            self._relay.propose(Finding(names, y, np.where(moves[:, None], other, np.nan)))

    def configure(self, settings: Settings) -> None:
        """Change settings. Those that are not `live` forget the tracks and the survey."""
        old, self._network.settings = self.settings, settings
        changed = [
            s
            for s in Settings.specs()
            if repr(getattr(old, s.name)) != repr(getattr(settings, s.name))
        ]
        if any(not spec.live for spec in changed):
            self._mapper.clear()
            self.reset()
        elif any(spec.name.startswith("sigma") for spec in changed):
            self._relay.restart()

    def reset(self) -> None:
        """Forget nodes, links and waiting readings. Anchors, bodies and the survey stay."""
        self._network.clear()
        self._mapper.interrupt()
        self._time = -math.inf
        self._relay.restart()
