"""The pairs of sensors that have a block in a matrix, and an order that keeps them close."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_matrix
from scipy.sparse.csgraph import reverse_cuthill_mckee

from canonloc_ros.arrays import Floats, Ints
from canonloc_ros.cached import cached_property


@dataclass(frozen=True, eq=False)
class Pairs:
    """Of n sensors with `block` unknowns each. A pair may repeat."""

    n: int
    block: int
    low: Ints
    high: Ints
    places: Floats | None = None  # (n, d) roughly where the sensors are; it affects speed alone

    @property
    def size(self) -> int:
        return self.n * self.block

    @property
    def keys(self) -> Ints:
        return self.low * self.n + self.high

    @cached_property
    def entries(self) -> tuple[Ints, Ints]:
        """Rows and columns of the lower triangle.

        The diagonal blocks come first and the pairs' blocks follow, both one component at a time.
        """
        b, nodes = self.block, np.arange(self.n) * self.block
        own, (down, across) = np.nonzero(np.tri(b)), np.divmod(np.arange(b * b), b)
        rows = np.append(own[0][:, None] + nodes, down[:, None] + b * self.high)
        return rows, np.append(own[1][:, None] + nodes, across[:, None] + b * self.low)

    def entries_of(self, some: Ints) -> Ints:
        """Where in `entries` those of a matrix with only these pairs are."""
        own = self.size * (self.block + 1) // 2
        starts = own + len(self.low) * np.arange(self.block**2)
        return np.append(np.arange(own), starts[:, None] + some)

    def width(self, order: Ints) -> int:
        """The bandwidth in unknowns, with the sensors in this order."""
        place = np.empty_like(order)
        place[order] = np.arange(self.n)
        apart = np.abs(place.take(self.low) - place.take(self.high))
        return (int(apart.max(initial=0)) + 1) * self.block

    def sweeps(self) -> list[Ints]:
        """The sensors along each axis, where their places are known."""
        return [] if self.places is None else list(np.argsort(self.places.T))

    def breadth_first(self) -> Ints:
        """The reverse Cuthill-McKee order."""
        ends = np.append(self.low, self.high), np.append(self.high, self.low)
        graph = csr_matrix((np.ones(len(ends[0]), bool), ends), shape=(self.n, self.n))
        return reverse_cuthill_mckee(graph, symmetric_mode=True).astype(np.intp)
