"""Starts, stops and reversals that no reading has shown yet.

Process noise that was learnt in steady motion knows nothing of them. They are too rare for an
average to cover them, so the published covariance is made wide enough to hold one, like the
protection level of satellite navigation. A node that has long moved gently is let off.
"""

from __future__ import annotations

from collections import deque

import numpy as np

from canonloc_ros.arrays import Floats
from canonloc_ros.estimation.network import INSTANT
from canonloc_ros.model.motion import Motion
from canonloc_ros.solver.geometry.result import APART
from canonloc_ros.solver.linear.blocks import identity

COVERED = 4.0  # sigmas within which a sudden change stays
TOP = 2.0  # a new node's top speed, in sigmas of the prior of its velocity
ABRUPT = 0.5  # s, or a polling cycle, within which a change of velocity counts as sudden
LEARNING = 3.0  # polling cycles in which a new track's velocity changes only by being learnt
WATCHED = 11.0  # polling cycles after which a node is taken to go on as it has


class Manoeuvres:
    """What n nodes have been seen to do. All speeds are squared."""

    def __init__(self, n: int, time: float) -> None:
        self._born = time
        self._fastest, self._sharpest = np.zeros((2, n))
        self._recent: deque[tuple[float, Floats]] = deque()  # times and velocities

    def top_speeds(self, motion: Motion) -> Floats:
        """(n,) of a change that a surprising reading may stand for."""
        return np.maximum(self._fastest, motion.speed**2)

    def see(self, time: float, velocities: Floats, doubts: Floats, motion: Motion) -> None:
        """`velocities` (n, d) are the newest estimate, with the covariances `doubts`."""
        speeds = (velocities**2).sum(axis=1) - APART * doubts.trace(0, 1, 2)
        self._fastest = np.maximum(self._fastest, speeds)
        if self._cycles(time, motion) > LEARNING:
            recent = self._recent
            recent.append((time, velocities))
            while len(recent) > 1 and recent[1][0] <= time - max(motion.cycle, ABRUPT):
                recent.popleft()
            changes = ((velocities - recent[0][1]) ** 2).sum(axis=1)
            self._sharpest = np.maximum(self._sharpest, changes)

    def covariances(
        self, time: float, velocities: Floats, shares: Floats, motion: Motion
    ) -> Floats:
        """(n, d, d) of the velocities: each may give way to any other within the top speed."""
        new = max(1.0 - (self._cycles(time, motion) / WATCHED) ** 4, 0.0)
        abrupt = np.minimum(np.maximum((self._sharpest / (self._fastest + 1e-12)) ** 2, new), 1.0)
        tops = np.maximum(self._fastest, new * (TOP * motion.speed) ** 2)
        changes = velocities[:, :, None] * velocities[:, None]
        changes += (tops[:, None] * shares)[:, :, None] * identity(shares.shape[1])
        return changes * abrupt[:, None, None] / COVERED**2

    def _cycles(self, time: float, motion: Motion) -> float:
        return (time - self._born) / max(motion.cycle, INSTANT)
