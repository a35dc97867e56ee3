"""Summaries of a run whose size depends on the network and not on the run's length."""

from __future__ import annotations

import re
from collections import Counter

import numpy as np

from canonloc_ros.arrays import Bools, Floats, Ints
from canonloc_ros.model.estimate import Links
from canonloc_ros.model.fusion import SHIFT, link_keys
from canonloc_ros.solver.robust import TRUSTED

WAITING = 500  # links, over the epochs, that are summed up together
_FIGURE = re.compile(r"(?<![\w.])[-+]?\d*\.\d+(e[-+]?\d+)?|[-+]?\d+(?= ?(%|m\b|s\b|times\b))")


def without_figures(sentence: str) -> str:
    """What is left when decimals and quantities are blanked. Whole numbers may be ids, and stay."""
    return _FIGURE.sub("#", sentence)


class Remarks:
    """Counts sentences. Those that differ only in measured figures are one, in its last wording."""

    def __init__(self, most: int = 32) -> None:
        self._most = most
        self._counts: Counter[str] = Counter()
        self._wording: dict[str, str] = {}

    def add(self, sentence: str, count: int = 1) -> None:
        kind = without_figures(sentence)
        if kind not in self._counts and len(self._counts) >= self._most:
            rarest = min(self._counts, key=self._counts.__getitem__)
            del self._counts[rarest], self._wording[rarest]
        self._counts[kind] += count
        self._wording[kind] = sentence

    def commonest(self) -> list[tuple[str, int]]:
        return [(self._wording[kind], count) for kind, count in self._counts.most_common()]


class Sample:
    """Every 2^k-th value of a stream, with k raised whenever there are more than `most`."""

    def __init__(self, most: int = 20_000) -> None:
        self._most = most
        self._stride, self._seen, self._size = 1, 0, 0
        self._chunks: list[Floats] = []

    def add(self, values: Floats) -> None:
        kept = values[-self._seen % self._stride :: self._stride]
        self._seen += len(values)
        if len(kept):
            self._chunks.append(kept.copy())
            self._size += len(kept)
        while self._size > self._most:
            self._chunks = [self.values()[::2].copy()]
            self._stride, self._size = 2 * self._stride, len(self._chunks[0])

    def values(self) -> Floats:
        return np.concatenate(self._chunks) if self._chunks else np.empty(0)


class LinkTally:
    """Sums over the epochs for each pair of devices."""

    def __init__(self) -> None:
        self._keys = np.empty(0, np.int64)  # sorted; the two node numbers in one integer
        self._sums = np.empty((0, 5))
        self._waiting: list[tuple[Ints, Ints, Floats, Floats, Floats, Bools]] = []

    def add(self, nodes: Ints, links: Links, known: Bools) -> None:
        """Take the `known` links. `nodes` numbers the names that they index."""
        ends = nodes[links.first], nodes[links.second]
        self._waiting.append((*ends, links.ranges, links.residuals, links.trust, known))
        if len(self._waiting) * len(known) >= WAITING or not len(known):
            self._sum_up()

    def _sum_up(self) -> None:
        if not self._waiting:
            return
        *columns, known = map(np.concatenate, zip(*self._waiting, strict=True))
        first, second, ranges, residuals, trust = (column[known] for column in columns)
        keys, self._waiting = link_keys(first, second), []
        slots = np.searchsorted(self._keys, keys)
        if len(keys) and (slots.max() == len(self._keys) or (self._keys[slots] != keys).any()):
            new = np.setdiff1d(keys, self._keys)
            places = np.searchsorted(self._keys, new)
            self._keys = np.insert(self._keys, places, new)
            self._sums = np.insert(self._sums, places, 0.0, axis=0)
            slots = np.searchsorted(self._keys, keys)
        terms = None, ranges, residuals, residuals**2, trust < TRUSTED
        self._sums += np.column_stack([np.bincount(slots, t, len(self._keys)) for t in terms])

    def rows(self) -> list[tuple[int, int, int, float, float, float, float]]:
        """Both nodes, epochs, mean range, mean and RMS residual, and the share rejected."""
        self._sum_up()
        counts = self._sums[:, 0]
        means = self._sums[:, 1:] / counts[:, None]
        means[:, 2] = np.sqrt(means[:, 2])
        columns = (*np.divmod(self._keys, 1 << SHIFT), counts.astype(int), *means.T)
        return list(zip(*(column.tolist() for column in columns), strict=True))
