"""The latest transforms on /tf and /tf_static."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.spatial.transform import Rotation

from canonloc_ros.arrays import Floats
from canonloc_ros.errors import InputError
from canonloc_ros.sources.records import Position, is_position
from canonloc_ros.sources.stamps import seconds

LEVEL = 1e-3  # m; a smaller z is what a turn by 3.1416 for pi leaves on a flat site of 100 m
MOST_FRAMES = 10_000
OLDEST = 10.0  # s; tf2 forgets a transform that is not static after the same time


class _Edge(NamedTuple):
    parent: str
    rotation: tuple[float, ...]  # x, y, z, w
    translation: tuple[float, ...]
    time: float  # inf if static


class FrameTree:
    """Each frame's latest transform to its parent."""

    def __init__(self) -> None:
        self._edges: dict[str, _Edge] = {}

    def add(self, message: Any, static: bool = False) -> None:
        for stamped in message.transforms:
            child = stamped.child_frame_id.lstrip("/")
            q, t = stamped.transform.rotation, stamped.transform.translation
            edge = _Edge(
                stamped.header.frame_id.lstrip("/"),
                (q.x, q.y, q.z, q.w),
                (t.x, t.y, t.z),
                math.inf if static else seconds(stamped.header.stamp),
            )
            valid = is_position(edge.translation) and abs(math.hypot(*edge.rotation) - 1) < 0.01
            if valid and (child in self._edges or len(self._edges) < MOST_FRAMES):
                self._edges[child] = edge

    def transform(
        self, position: Sequence[float], source: str, target: str, now: float
    ) -> tuple[Position, float]:
        """The point in `target`, and the stamp of the oldest transform used (inf if all static).

        Raises InputError if no current chain of transforms joins the frames.
        """
        up, down = self._ancestry(source), self._ancestry(target)
        common = next((frame for frame in up if frame in down), None)
        if common is None:
            raise InputError(f"no transform from {source!r} to {target!r} has been published")
        rising = [self._edges[frame] for frame in up[: up.index(common)]]
        falling = [self._edges[frame] for frame in down[: down.index(common)]]
        time = min((edge.time for edge in rising + falling), default=math.inf)
        if now - time > OLDEST:
            raise InputError(f"the transform from {source!r} to {target!r} is out of date")
        point: Floats = np.array([*position, 0.0][:3])
        for edge in rising:
            point = _matrix(edge) @ point + edge.translation
        for edge in reversed(falling):
            point = _matrix(edge).T @ (point - edge.translation)
        return tuple(point[: 2 if abs(point[2]) < LEVEL else 3].tolist()), time

    def _ancestry(self, frame: str) -> list[str]:
        frames = [frame]
        while (edge := self._edges.get(frames[-1])) and edge.parent not in frames:
            frames.append(edge.parent)
        return frames


def _matrix(edge: _Edge) -> Floats:
    return Rotation.from_quat(edge.rotation).as_matrix()
