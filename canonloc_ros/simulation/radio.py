"""The radio model: true positions in, readings out.

    reading = distance + noise + offset_i + offset_j + NLOS bias [+ outlier]

for every pair within the radio range that is not lost and has a sensor at one end.
"""

from __future__ import annotations

import zlib
from functools import lru_cache

import numpy as np
from scipy.spatial import cKDTree

from canonloc_ros.arrays import Floats, Ints
from canonloc_ros.model.readings import Readings
from canonloc_ros.simulation.settings import RadioSettings
from canonloc_ros.simulation.walls import Walls

_SHORTEST = 1e-3  # of the distance; a radio reports no negative range


class Radio:
    """All the radios of one site."""

    def __init__(self, settings: RadioSettings, walls: Walls | None = None) -> None:
        self.settings = settings
        self.walls = Walls() if walls is None else walls
        self._random = np.random.default_rng([settings.seed, 1])

    def offsets(self, ids: Ints) -> Floats:
        """What each device adds to its readings. It depends on the seed and the id alone."""
        if not self.settings.device_offset:
            return np.zeros(len(ids))
        draws = [_offset_draw(self.settings.seed, str(name)) for name in ids.tolist()]
        return self.settings.device_offset * np.array(draws)

    def measure(
        self, ids: Ints, points: Floats, sensors: int, time: float, per_body: int = 1
    ) -> Readings:
        """One round of readings. The first `sensors` of `ids` and `points` are not anchors.

        Those come in runs of `per_body` antennas of one body, which do not range to each other.
        """
        settings, random = self.settings, self._random
        i, j = self._pairs(points, sensors, per_body)
        distances = np.linalg.norm(points[i] - points[j], axis=1)
        sigmas = np.hypot(settings.noise, settings.noise_relative * distances)
        offsets = self.offsets(ids)
        ranges = distances + sigmas * random.standard_normal(len(i)) + offsets[i] + offsets[j]
        if len(self.walls) and settings.nlos_bias:
            crossed = self.walls.crossings(points, i, j)
            ranges += settings.nlos_bias * crossed * random.uniform(0.5, 1.5, len(i))
        if settings.outliers:
            self._spoil(ranges)
        ranges = np.maximum(ranges, _SHORTEST * distances)
        return Readings.of(
            ids[i], ids[j], ranges, sigmas if settings.report_sigma else np.nan, time
        )

    def _pairs(self, points: Floats, sensors: int, per_body: int) -> tuple[Ints, Ints]:
        """The pairs that get a reading, in an order that no library version changes."""
        pairs = cKDTree(points).query_pairs(self.settings.radio_range, output_type="ndarray")
        pairs = pairs[
            (pairs[:, 0] < sensors) & (pairs[:, 0] // per_body != pairs[:, 1] // per_body)
        ]
        keys = np.sort(pairs[:, 0] * len(points) + pairs[:, 1])
        if self.settings.dropout:
            keys = keys[self._random.random(len(keys)) >= self.settings.dropout]
        return np.divmod(keys, max(len(points), 1))

    def _spoil(self, ranges: Floats) -> None:
        """Make outliers of both signs; long where a short one would not be positive."""
        wrong = np.flatnonzero(self._random.random(len(ranges)) < self.settings.outliers)
        errors = self.settings.outlier_size * self._random.uniform(0.5, 1.5, len(wrong))
        short = (self._random.random(len(wrong)) < 0.5) & (errors < ranges[wrong])
        ranges[wrong] += np.where(short, -errors, errors)


@lru_cache(maxsize=1 << 15)
def _offset_draw(seed: int, name: str) -> float:
    return float(np.random.default_rng([seed, 2, zlib.crc32(name.encode())]).standard_normal())
