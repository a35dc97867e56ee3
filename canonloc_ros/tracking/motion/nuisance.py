"""The states of the joint filter that add to a range: offsets, and each link's lasting error."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from canonloc_ros.arrays import Floats, Ints
from canonloc_ros.solver import offsets
from canonloc_ros.tracking.graph import link_keys
from canonloc_ros.tracking.observed import Observed

COMMON = -1  # the key of the offset that every link has; device k has the key -2 - k
DEVICE_SPREAD = 0.35  # the least spread of device offsets, as a share of the range noise
FREEDOM = 2.0  # of the Student prior on device offsets: a few devices are far off


@dataclass(frozen=True, eq=False)
class Nuisance:
    """Sorted by key, so offsets come first. A link's error has the key of the link."""

    keys: Ints
    values: Floats
    variances: Floats  # a priori

    @classmethod
    def none(cls) -> Nuisance:
        return cls(np.zeros(0, np.int64), np.zeros(0), np.zeros(0))

    @classmethod
    def wanted(cls, links: Observed, mode: str, share: float, first_offsets: Floats) -> Nuisance:
        """The states that these links call for, as they are before any reading."""
        if not len(links.rows) or (mode == "none" and not share):
            return cls.none()
        parts = []
        if mode == "device":
            least = DEVICE_SPREAD * float(np.median(links.noises))
            devices = np.union1d(links.first, links.second)[::-1]
            parts.append((-2 - devices, 0.0 * devices, np.full(len(devices), least**2)))
        if mode != "none":
            length = float(np.median(links.problem.ranges))
            common = 2.0 * float(np.median(first_offsets[links.first]))
            parts.append(([COMMON], [common], [(offsets.COMMON * length) ** 2]))
        if share:
            keys = link_keys(links.first, links.second)
            parts.append((keys, 0.0 * keys, share * links.noises**2))
        return cls(*(np.concatenate(column) for column in zip(*parts, strict=True)))

    def design(self, first: Ints, second: Ints) -> Floats:
        """(m, states) which of them add to the range between these slots."""
        names = (
            COMMON,
            -2 - first[:, None],
            -2 - second[:, None],
            link_keys(first, second)[:, None],
        )
        return sum((self.keys == name for name in names), np.zeros((len(first), len(self.keys))))

    def write_offsets(self, by_slot: Floats) -> None:
        if COMMON in self.keys:
            by_slot[:] = 0.5 * self.values[self.keys == COMMON]
            by_slot[-2 - self.keys[self.keys < COMMON]] += self.values[self.keys < COMMON]

    def reweighed(self, posterior: Floats) -> Floats:
        """The prior variances, with the devices' moved by a step of expectation-maximisation."""
        devices, squares = self.keys < COMMON, self.values**2 + posterior
        if not devices.any():
            return self.variances
        usual = np.maximum(self.variances, np.median(squares[devices]))
        return np.where(devices, (FREEDOM * usual + squares) / (FREEDOM + 1.0), self.variances)
