"""The states of the joint filter that add to a range: offsets, and each link's lasting error."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from canonloc_ros.arrays import Floats, Ints
from canonloc_ros.estimation.graph import Graph, link_keys
from canonloc_ros.solver import offsets
from canonloc_ros.solver.median import median

COMMON = -1  # the key of the offset that every link has; device k has the key -2 - k
DEVICE_SPREAD = 0.7  # the least spread of device offsets, as a share of the range noise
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
    def wanted(
        cls, links: Graph, noises: Floats, mode: str, share: float, common: float
    ) -> Nuisance:
        """The states that these links call for, as they are before any reading."""
        parts: list[tuple[Any, Any, Any]] = []
        if mode == "device" and len(links):
            devices, least = np.union1d(*links.ends())[::-1], DEVICE_SPREAD * median(noises)
            parts.append((-2 - devices, np.zeros(len(devices)), np.full(len(devices), least**2)))
        if mode != "none" and len(links):
            parts.append(([COMMON], [common], [(offsets.COMMON * median(links.ranges)) ** 2]))
        if share:
            parts.append((links.keys, np.zeros(len(links)), share * noises**2))
        if not parts:
            return cls.none()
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
        usual = np.maximum(self.variances, median(squares[devices]))
        widest = self.variances[self.keys == COMMON] / 4.0
        wanted = np.minimum((FREEDOM * usual + squares) / (FREEDOM + 1.0), widest)
        return np.where(devices, wanted, self.variances)
