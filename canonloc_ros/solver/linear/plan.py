"""Which back end factors a matrix, and what it keeps while the links change."""

from __future__ import annotations

import math
import os

import numpy as np

from canonloc_ros.arrays import Ints
from canonloc_ros.solver.linear import lapack, sparse
from canonloc_ros.solver.linear.factor import Storage
from canonloc_ros.solver.linear.pairs import Pairs
from canonloc_ros.solver.linear.reserve import Reserve

DENSE_SIZE = 128  # up to here, ordering costs more than it saves
# The work of a band factor, size times width squared, decides between the back ends.
UNSEARCHED = 1e7  # below this, a search of the graph for an order costs more than the factor
CHEAP_BAND = 2e7  # CHOLMOD is no faster below this
BRIEF_BAND = 2e8  # its analysis and its inverse cost more than it saves on one factor
DEAR_BAND = 2e9  # even SuperLU is faster above this
LARGE = 10_000  # unknowns, from which CHOLMOD is taken without a look at the band
WIDER = (1.05, 1.15)  # growth of a band before the axes, and then the graph, give a new order

# glibc hands freed memory back to the kernel once it exceeds twice the largest block that was ever
# freed (mallopt(3)). Each solve would then fault its temporaries in again, for a third of its time.
np.empty(1 << 20)


class Plan:
    """For the matrices of one network. `backend` overrules the choice."""

    def __init__(self, backend: str = "") -> None:
        self._backend, self._factors = backend, 0
        self._relinked = self._inverted = False
        self._pairs: Pairs | None = None
        self._storages: dict[str, Storage] = {}  # of these pairs
        self._order: Ints | None = None
        self._width = self._searched = 0  # of the band, now and after the last search
        self._ordered: Pairs | None = None  # what the width is true of
        self._reserve: Reserve | None = None

    def note_inverse(self) -> None:
        """A factor was inverted, so later ones will be: that is cheapest in a band."""
        self._inverted = True

    def storage(self, pairs: Pairs) -> Storage:
        """For the next factor."""
        if pairs is not self._pairs:
            self._relinked, self._pairs = self._pairs is not None, pairs
            self._storages, self._factors = {}, 0
        backend = self._backend or self._choice(pairs)
        self._factors += 1
        if backend not in self._storages:
            self._storages = {backend: self._new_storage(pairs, backend)}
        return self._storages[backend]

    def _choice(self, pairs: Pairs) -> str:
        if pairs.size <= DENSE_SIZE:
            return "dense"
        cholmod = sparse.HAS_CHOLMOD and os.environ.get("CANONLOC_CHOLMOD") != "0"
        if cholmod and pairs.size >= LARGE:
            return "cholmod"
        self._band_order(pairs)
        work = pairs.size * self._width**2
        if self._width > 0.7 * pairs.size and pairs.size <= 4000:
            return "dense"
        if not cholmod:
            return "band" if work <= DEAR_BAND else "superlu"
        brief = self._inverted or not self._factors
        return "band" if work <= (BRIEF_BAND if brief else CHEAP_BAND) else "cholmod"

    def _new_storage(self, pairs: Pairs, backend: str) -> Storage:
        if backend == "dense":
            return lapack.Dense(pairs.size, *pairs.entries)
        if backend == "band":
            order = self._band_order(pairs)[:, None] * pairs.block + np.arange(pairs.block)
            return lapack.Band(order.ravel(), *pairs.entries)
        if backend == "superlu":
            return sparse.SuperLu(pairs.size, *pairs.entries)
        # Reading an inverse out uses up the analysis, so there is nothing to keep.
        if not self._relinked or self._inverted or not len(pairs.low):
            return sparse.Cholmod(pairs.size, *pairs.entries)
        if self._reserve is None or (storage := self._reserve.storage(pairs)) is None:
            self._reserve = Reserve(pairs)
            storage = self._reserve.storage(pairs)
        assert storage is not None
        return storage

    def _band_order(self, pairs: Pairs) -> Ints:
        """The sensors in an order of small bandwidth."""
        if self._order is not None and self._ordered is pairs:
            return self._order
        best = [] if self._order is None else [(pairs.width(self._order), self._order)]
        if not best or best[0][0] > WIDER[0] * self._searched:
            best += [(pairs.width(order), order) for order in pairs.sweeps()]
        least = max(WIDER[1] * self._searched, math.sqrt(UNSEARCHED / pairs.size))
        if all(width > least for width, _ in best):
            order = pairs.breadth_first()
            best.append((pairs.width(order), order))
            self._searched = min(width for width, _ in best)
        self._width, self._order = min(best, key=lambda found: found[0])
        self._ordered = pairs
        return self._order
