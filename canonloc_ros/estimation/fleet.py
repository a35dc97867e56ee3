"""The bodies that were declared, and the odometry that has been heard."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np

from canonloc_ros.arrays import Bools, Floats, Ints
from canonloc_ros.estimation.roster import Roster
from canonloc_ros.model.bodies import Rigs, checked_body
from canonloc_ros.model.odometry import Odometry
from canonloc_ros.model.reckoning import PATIENCE, Reckoning
from canonloc_ros.settings.localizer import NODE_TIMEOUT

MAX_WAITING = 200_000  # poses between two steps; beyond it the oldest are dropped


class Fleet:
    def __init__(self, dropped: Counter[str]) -> None:
        self.bodies: dict[str, dict[str, Floats]] = {}
        self.owners: dict[str, str] = {}  # the body of each antenna
        self._dropped = dropped
        self.clear()

    def __bool__(self) -> bool:
        return bool(self.bodies or self._reckonings)

    def clear(self) -> None:
        """Forget the odometry."""
        self._reckonings: dict[str, Reckoning] = {}
        self._pending: list[Odometry] = []
        self._waiting = 0

    def set_body(self, name: str, antennas: Mapping[Any, Any], anchors: Collection[str]) -> bool:
        """Returns whether anything changed."""
        old, arms = self.bodies.get(name, {}), checked_body(name, antennas, self.bodies, anchors)
        self.bodies[name] = arms
        # A reading that names the body itself is taken to be of an antenna at its origin.
        self.owners = {d: body for body, own in self.bodies.items() for d in (body, *own)}
        return old.keys() != arms.keys() or any((old[k] != arms[k]).any() for k in arms)

    def add(self, odometry: Odometry) -> None:
        self._pending.append(self._without(odometry, odometry.finite, "odometry_not_finite"))
        self._waiting += len(self._pending[-1])
        if self._waiting > MAX_WAITING:
            kept = MAX_WAITING // 2
            self._dropped["odometry_overflow"] += self._waiting - kept
            self._pending, self._waiting = [Odometry.join(self._pending)[-kept:]], kept

    def take_pending(self) -> list[Odometry]:
        pending, self._pending, self._waiting = self._pending, [], 0
        return pending

    def advance(self, time: float, roster: Roster) -> None:
        """Take in the poses up to about `time`. Later ones wait, lest a wrong stamp block."""
        if self._pending:
            poses = Odometry.join(self.take_pending())
            due = poses.times <= time + PATIENCE[1]
            if not due.all():
                self.add(poses[~due])
            poses = poses[due]
            poses = poses[np.argsort(poses.times, kind="stable")]
            for name in sorted(set(poses.ids.tolist())):
                self._reckon(name, poses[poses.ids == name], len(roster.names))
        for name in [k for k, r in self._reckonings.items() if r.time < time - NODE_TIMEOUT]:
            if all(roster.find(device) < 0 for device in self._devices(name)):
                del self._reckonings[name]

    def _reckon(self, name: str, poses: Odometry, capacity: int) -> None:
        if self.owners.get(name, name) != name:
            self._dropped["odometry_of_an_antenna"] += len(poses)
            return
        if name not in self._reckonings:
            if len(self._reckonings) >= capacity:
                self._dropped["too_many_nodes"] += len(poses)
                return
            self._reckonings[name], poses = Reckoning.start(poses), poses[1:]
        known = self._reckonings[name]
        new = poses.times > np.maximum(np.append(-np.inf, poses.times[:-1]), known.time)
        self._reckonings[name] = known.extended(self._without(poses, new, "odometry_late"))

    def _devices(self, name: str) -> Collection[str]:
        return {name, *self.bodies.get(name, ())}

    def attend(self, time: float, roster: Roster) -> Floats:
        """By slot, when the device's body last gave a sign of life.

        A body's antennas come and go together, and live odometry keeps them.
        """
        alive = roster.heard.copy() if self else roster.heard
        for name in {**self.bodies, **self._reckonings}:
            slots = [slot for d in self._devices(name) if (slot := roster.find(d)) >= 0]
            if slots:
                driven = name in self._reckonings and self._reckonings[name].is_live(time)
                alive[slots] = time if driven else alive[slots].max()
        return alive

    def complete(self, roster: Roster) -> None:
        """Enrol the other antennas of each body that has been heard."""
        for arms in self.bodies.values():
            if any(roster.find(device) >= 0 for device in arms):
                for device in arms:
                    roster.enrol(device)

    def misplaced(self, roster: Roster, ends: Ints) -> Bools:
        """(m,) the links (2, m) between two antennas of one body."""
        bodies = np.arange(roster.size)
        for number, arms in enumerate(self.bodies.values(), 1):
            bodies[[slot for device in arms if (slot := roster.find(device)) >= 0]] = -number
        return bodies[ends[0]] == bodies[ends[1]]

    def heights(self, given: Mapping[str, float], usual: float) -> Mapping[str, float]:
        """With those of the antennas, which follow from their body's or from each other's."""
        if not self.bodies:
            return given
        heights = dict(given)
        for name, arms in self.bodies.items():
            implied = [given[device] - arm[2] for device, arm in arms.items() if device in given]
            base = given.get(name, implied[0] if implied else usual)
            if not math.isnan(base):
                heights.update({name: base} | {d: base + arm[2] for d, arm in arms.items()})
        return heights

    def rigs(self, ids: Sequence[str]) -> Rigs | None:
        """Of these nodes; None if none of them is part of a body or has odometry."""
        index: dict[str, int] = {}
        owners = [index.setdefault(self.owners.get(node, node), len(index)) for node in ids]
        posed = np.array([name in self.bodies or name in self._reckonings for name in index], bool)
        if not posed.any():
            return None
        arms = np.zeros((len(ids), 3))
        for row, node in enumerate(ids):
            if node in self.owners:
                arms[row] = self.bodies[self.owners[node]].get(node, 0.0)
        reckonings = tuple(self._reckonings.get(name) for name in index)
        return Rigs(tuple(index), np.array(owners, np.intp), arms, reckonings, posed)

    def _without(self, poses: Odometry, keep: Bools, reason: str) -> Odometry:
        if keep.all():
            return poses
        self._dropped[reason] += int(np.count_nonzero(~keep))
        return poses[keep]
