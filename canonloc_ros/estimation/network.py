"""Devices, anchors and links over time."""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from canonloc_ros.arrays import Floats, Ints
from canonloc_ros.errors import InputError
from canonloc_ros.estimation.graph import Graph
from canonloc_ros.estimation.roster import Roster
from canonloc_ros.model.anchors import Anchor
from canonloc_ros.model.layout import Layout, checked_anchors
from canonloc_ros.model.readings import LONGEST, SHORTEST, Readings
from canonloc_ros.settings.localizer import Settings
from canonloc_ros.solver.median import median
from canonloc_ros.solver.noise import ASSUMED, Noise

MAX_PENDING = 1_000_000  # readings between two steps; beyond it the oldest are dropped


@dataclass(frozen=True, eq=False)
class Snapshot:
    """Who is there at one instant. Nodes are sorted by slot; points are nodes, then anchors."""

    time: float
    ids: tuple[str, ...]
    anchor_ids: tuple[str, ...]
    slots: Ints  # of the points
    ages: Floats  # (n,) since each node's last reading
    anchor_velocities: Floats  # (k, 3)
    layout: Layout

    @property
    def nodes(self) -> Ints:
        return self.slots[: len(self.ids)]


class Network:
    def __init__(self, settings: Settings, heights: Mapping[str, float]) -> None:
        self.settings, self.heights = settings, heights
        self.dropped: Counter[str] = Counter()
        self.anchors: dict[str, Anchor] = {}
        self.clear()

    def clear(self) -> None:
        """Forget all but the anchors' positions."""
        self.roster, self.graph = Roster(self.settings.max_nodes), Graph.empty()
        self._pending: list[Readings] = []
        self._waiting = 0
        self.anchors = {
            name: replace(anchor, time=None, horizon=0.0) for name, anchor in self.anchors.items()
        }
        for name in self.anchors:
            self.roster.enrol(name)

    def set_anchor(self, name: str, position: object, time: float | None) -> None:
        point = checked_anchors({name: position})[name]
        if self.roster.enrol(name) < 0:
            limit = self.settings.max_nodes
            raise InputError(f"anchor {name} would be device {limit + 1}, and max_nodes is {limit}")
        self.anchors[name] = Anchor.after(self.anchors.get(name), point, time)

    def add(self, readings: Readings) -> None:
        if not np.isfinite(readings.times).all():
            raise InputError("a tracker needs the time of every reading")
        readings = readings.usable(self.settings.radio_range, self.dropped)
        self._pending.append(readings)
        self._waiting += len(readings)
        if self._waiting > MAX_PENDING:
            kept = MAX_PENDING // 2
            self.dropped["overflow"] += self._waiting - kept
            self._pending, self._waiting = [Readings.join(self._pending)[-kept:]], kept

    def take_pending(self) -> Readings:
        readings, self._pending, self._waiting = Readings.join(self._pending), [], 0
        return readings

    def advance(self, time: float, noise: Noise | None) -> Ints:
        """Fuse the waiting readings and expire old links. Returns the slots that were freed."""
        settings, roster = self.settings, self.roster
        self.graph = self.graph.since(time - settings.link_timeout)
        slots = roster.in_use()
        silence = max(settings.node_timeout, settings.link_timeout)
        slots = slots[roster.heard[slots] < time - silence]
        gone = np.array([s for s in slots if roster.names[s] not in self.anchors], np.intp)
        if len(gone):
            roster.forget(gone)
        readings = self.take_pending()
        timely = np.abs(readings.times - time) <= settings.link_timeout
        readings = self._without(readings, timely, "expired")
        if len(readings):
            self._fuse(readings, time, noise)
        return gone

    def snapshot(self, time: float, origin: Floats | None) -> Snapshot:
        roster, anchor_ids = self.roster, tuple(sorted(self.anchors))
        fixed = np.array([roster.find(name) for name in anchor_ids], np.intp)
        free = np.zeros(roster.size, bool)
        free[roster.in_use()], free[fixed] = True, False
        nodes = np.flatnonzero(free)
        ids = tuple(roster.names[nodes])
        places, velocities = {}, np.zeros((len(fixed), 3))
        for row, name in enumerate(anchor_ids):
            place, velocities[row] = self.anchors[name].at(time)
            places[name] = place if self.anchors[name].has_z else place[:2]
        layout = Layout.of(ids, places, self.heights, self.settings, origin)
        ages = np.maximum(time - roster.heard[nodes], 0.0)
        return Snapshot(time, ids, anchor_ids, np.append(nodes, fixed), ages, velocities, layout)

    def _fuse(self, readings: Readings, time: float, noise: Noise | None) -> None:
        ends = self.roster.enrol_all(np.concatenate([readings.first, readings.second]))
        ends = ends.reshape(2, -1)
        known = (ends[0] >= 0) & (ends[1] >= 0)
        if not known.all():
            readings, ends = self._without(readings, known, "too_many_nodes"), ends[:, known]
            if not len(readings):
                return
        ranges, times = readings.ranges, np.minimum(readings.times, time)
        stated = (readings.sigmas >= SHORTEST) & (readings.sigmas <= LONGEST)
        usual = noise.at(ranges) if noise else ASSUMED * median(ranges)
        variances = np.where(stated, readings.sigmas, usual) ** 2
        drifts = (self.settings.acceleration * (time - times)) ** 2  # a second's change of speed
        new = self.graph.fuse((ends[0], ends[1]), ranges, times, variances, stated, drifts)
        self.graph = self.graph.merged(new)
        order = np.argsort(new.times, kind="stable")  # so that the newest is written last
        for end in new.ends():
            slots = end[order]
            self.roster.heard[slots] = np.maximum(self.roster.heard[slots], new.times[order])

    def _without(self, readings: Readings, keep: Floats, reason: str) -> Readings:
        if keep.all():
            return readings
        self.dropped[reason] += int(np.count_nonzero(~keep))
        return readings[keep]
