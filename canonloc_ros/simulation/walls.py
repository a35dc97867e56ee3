"""Obstacles as boxes, and which lines of sight they block."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np
from scipy.spatial.transform import Rotation

from canonloc_ros.arrays import Floats, Ints


@dataclass(frozen=True, eq=False)
class Walls:
    """Boxes in any orientation. Planar points are taken to lie at z = 0."""

    centres: Floats = field(default_factory=lambda: np.zeros((0, 3)))  # (w, 3)
    rotations: Floats = field(default_factory=lambda: np.zeros((0, 3, 3)))  # (w, 3, 3) box to world
    sizes: Floats = field(default_factory=lambda: np.zeros((0, 3)))  # (w, 3) edge lengths

    @classmethod
    def upright(cls, segments: Floats, thickness: float, height: float) -> Walls:
        """Walls that stand on z = 0 along `segments` (w, 2, 2)."""
        ends = np.asarray(segments, float).reshape(-1, 2, 2)
        if not len(ends):
            return cls()
        along, ones = ends[:, 1] - ends[:, 0], np.ones(len(ends))
        turns = np.outer(np.arctan2(along[:, 1], along[:, 0]), [0.0, 0.0, 1.0])
        return cls(
            np.column_stack([ends.mean(axis=1), ones * height / 2]),
            Rotation.from_rotvec(turns).as_matrix(),
            np.column_stack([np.hypot(*along.T), ones * thickness, ones * height]),
        )

    def __len__(self) -> int:
        return len(self.centres)

    def outlines(self) -> Floats:
        """(w, 4, 2) the corners of each box's horizontal mid-section, seen from above."""
        square = np.array([[-1, -1, 0], [1, -1, 0], [1, 1, 0], [-1, 1, 0]]) / 2
        corners = np.einsum("wab,wcb->wca", self.rotations, square * self.sizes[:, None])
        return (self.centres[:, None] + corners)[..., :2]

    def crossings(self, points: Floats, i: Ints, j: Ints) -> Ints:
        """(m,) how many boxes the straight line from points[i] to points[j] meets."""
        points = np.pad(points, ((0, 0), (0, 3 - points.shape[1])))
        counts = np.zeros(len(i), np.intp)
        for centre, rotation, size in zip(self.centres, self.rotations, self.sizes, strict=True):
            local, half = (points - centre) @ rotation, size / 2
            # Two points beyond the same face cannot have the box between them.
            beyond = np.packbits(np.hstack([local > half, local < -half]), axis=1)[:, 0]
            near = np.flatnonzero((beyond[i] & beyond[j]) == 0)
            counts[near] += _meets(local[i[near]], local[j[near]], half)
        return counts


def _meets(start: Floats, end: Floats, half: Floats) -> Ints:
    """The slab test, for segments that are not wholly beyond one face of a centred box."""
    step = end - start
    moves = step != 0
    step = np.where(moves, step, 1.0)
    low, high = (-half - start) / step, (half - start) / step
    enter = np.where(moves, np.minimum(low, high), 0.0).max(axis=1)
    leave = np.where(moves, np.maximum(low, high), 1.0).min(axis=1)
    return np.maximum(enter, 0.0) <= np.minimum(leave, 1.0)
