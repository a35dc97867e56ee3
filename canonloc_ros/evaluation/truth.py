"""Ground truth between its samples: interpolated, but never across a gap or past an end."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator, Mapping

import numpy as np

from canonloc_ros.arrays import Bools, Floats
from canonloc_ros.evaluation.replay import INSTANT
from canonloc_ros.evaluation.spool import CHUNK, Spool
from canonloc_ros.sources.records import Place, Track

# Samples are a gap apart if they are farther apart than both of these.
_GAP_SECONDS = 0.5
_GAP_INTERVALS = 3.0  # of the node's median interval


class StillTruth:
    """A node that stood in one place throughout."""

    def __init__(self, pose: Floats) -> None:
        self._pose = pose
        self.spans = np.array([[-np.inf, np.inf]])  # (k, 2) the times that have truth

    def covers(self, times: Floats) -> Bools:
        return np.ones(len(times), bool)

    def at(self, times: Floats) -> Floats:
        return np.tile(self._pose, (len(times), 1))


class MovingTruth:
    """The samples of one node, read from the spool as they are needed."""

    def __init__(self, spool: Spool, node: int) -> None:
        self._spool, self._node = spool, node
        self._gap = max(_GAP_SECONDS, _GAP_INTERVALS * self._usual_interval())
        self.spans = self._spans()

    def covers(self, times: Floats) -> Bools:
        span = np.searchsorted(self.spans[:, 0], times, side="right") - 1
        return (span >= 0) & (times <= self.spans[span, 1])

    def at(self, times: Floats) -> Floats:
        """(k, 4) x, y, z and yaw at times that are covered. The yaw may be NaN."""
        poses = np.full((len(times), 4), np.nan)
        for samples in self._samples(times.min() - self._gap, times.max() + self._gap):
            here = (times >= samples[0, 0] - INSTANT) & (times <= samples[-1, 0] + INSTANT)
            headed = np.isfinite(samples[:, 4])
            samples[headed, 4] = np.unwrap(samples[headed, 4])
            for axis in range(4):
                poses[here, axis] = np.interp(times[here], samples[:, 0], samples[:, 1 + axis])
        return poses

    def _samples(self, first: float = -math.inf, last: float = math.inf) -> Iterator[Floats]:
        """Chunks of (time, x, y, z, yaw), each starting with the last row of the one before."""
        query = (
            "SELECT time, x, y, z, yaw FROM truth WHERE node = ? AND time BETWEEN ? AND ? "
            "ORDER BY time, rowid"
        )
        previous = np.empty((0, 5))
        for chunk in self._spool.chunks(query, self._node, float(first), float(last)):
            yield np.concatenate([previous, chunk])
            previous = chunk[-1:]

    def _usual_interval(self) -> float:
        intervals = (np.diff(np.unique(samples[:, 0])) for samples in self._samples())
        medians = [np.median(chunk) for chunk in intervals if len(chunk)]
        return float(np.median(medians)) if medians else 0.0

    def _spans(self) -> Floats:
        edges: list[float] = []
        for samples in self._samples():
            times = samples[:, 0]
            gaps = np.flatnonzero(np.diff(times) > self._gap + INSTANT)
            inner = np.column_stack([times[gaps], times[gaps + 1]]).ravel()
            edges[-1:] = [*([] if edges else times[:1]), *inner, times[-1]]
        return np.reshape(edges, (-1, 2)) + np.array([-INSTANT, INSTANT])


class Truth:
    """The truth of all nodes, from a table or from the recording as it streams past."""

    def __init__(self, spool: Spool) -> None:
        self._spool = spool
        self._still: dict[int, Floats] = {}
        self._moving: set[int] = set()
        self._pending: list[tuple[float, ...]] = []
        self.dim = 3  # 2 if some of it has no z

    def add_tracks(self, tracks: Mapping[str, Track]) -> None:
        for name, track in tracks.items():
            node, dim = self._spool.node(name), track.positions.shape[1]
            self.dim = min(self.dim, dim)
            positions = np.pad(track.positions, ((0, 0), (0, 3 - dim)))
            known = np.isfinite(positions).all(axis=1)
            yaws = np.full(len(positions), np.nan) if track.yaws is None else track.yaws
            poses = np.column_stack([positions, yaws])
            if known.any() and track.static:
                self._still[node] = poses[0]
            elif known.any():
                self._moving.add(node)
                rows = np.column_stack([np.full(len(positions), node), track.times, poses])
                self._spool.append("truth", rows[known])

    def add_places(self, places: Iterable[Place]) -> None:
        for place in places:
            if math.isfinite(place.time + sum(place.position)):
                node = self._spool.node(place.id)
                self._moving.add(node)
                self._pending.append((node, place.time, *(*place.position, 0.0)[:3], place.yaw))
        if len(self._pending) >= CHUNK:
            self._flush()

    def close(self) -> dict[int, StillTruth | MovingTruth]:
        """The truth of each node. Nothing can be added afterwards."""
        self._flush()
        self._spool.index("truth", "node", "time")
        still = {node: StillTruth(pose) for node, pose in self._still.items()}
        return {**still, **{node: MovingTruth(self._spool, node) for node in sorted(self._moving)}}

    def _flush(self) -> None:
        self._spool.append("truth", self._pending)
        self._pending = []
