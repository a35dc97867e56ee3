"""Anchor positions over time."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from canonloc_ros.arrays import Floats

LONGEST_GAP = 2.0  # s between two poses of an anchor for them to count as one motion


@dataclass(frozen=True, eq=False)
class Anchor:
    """The latest pose. An anchor that moves is carried forward until its next pose is overdue."""

    position: Floats  # (3,)
    has_z: bool
    time: float | None
    slope: Floats  # (3,) between the last two poses
    velocity: Floats  # (3,)
    horizon: float  # s for which the velocity holds

    @classmethod
    def after(cls, old: Anchor | None, point: Floats, time: float | None) -> Anchor:
        position, still = np.append(point, np.zeros(3 - len(point))), np.zeros(3)
        has_z = len(point) == 3 or (old is not None and old.has_z and old.time is not None)
        if old is None or old.time is None or time is None or abs(time - old.time) > LONGEST_GAP:
            return cls(position, has_z, time, still, still, 0.0)
        gap = time - old.time
        if gap < 0.0:
            return old
        slope = (position - old.position) / gap if gap > 1e-6 else still
        # The lesser of two slopes that agree, so that a corrected position is no velocity.
        lesser = np.where(np.abs(slope) < np.abs(old.slope), slope, old.slope)
        return cls(position, has_z, time, slope, lesser * (slope * old.slope > 0), 2.0 * gap)

    @property
    def point(self) -> Floats:
        """The coordinates that it was given."""
        return self.position[: 2 + self.has_z]

    def at(self, time: float) -> tuple[Floats, Floats]:
        """Position and velocity."""
        if self.time is None or abs(time - self.time) > self.horizon:
            return self.position, np.zeros(3)
        return self.position + (time - self.time) * self.velocity, self.velocity
