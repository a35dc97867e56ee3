"""A fixed sparsity pattern that is filled and factored many times."""

from __future__ import annotations

import math
import os
from functools import cached_property

import numpy as np
from scipy.sparse import csr_matrix
from scipy.sparse.csgraph import reverse_cuthill_mckee

from canonloc_ros.arrays import Floats, Ints
from canonloc_ros.solver.linear import lapack, sparse
from canonloc_ros.solver.linear.factor import Factor, Storage
from canonloc_ros.solver.linear.incidence import Incidence

DENSE_SIZE = 128  # up to here, ordering costs more than it saves
# The work of a band factor, size times width squared, decides between the back ends.
CHEAP_BAND = 2e7  # CHOLMOD is no faster below this
BRIEF_BAND = 2e8  # its analysis and its inverse cost more than it saves on a few factors
DEAR_BAND = 2e9  # even SuperLU is faster above this
BRIEF = 4  # factors
LARGE = 10_000  # unknowns, from which CHOLMOD is taken without a look at the band


class Pattern:
    """The matrices sum_e (b_e b_e') (x) K_e + blockdiag(N_i) of one graph.

    `i` holds sensors, below n. An end `j` of n or more is fixed and has no row.
    `backend` is dense, band, cholmod or superlu; by default the size decides.
    """

    def __init__(self, n: int, i: Ints, j: Ints, block: int, backend: str = "") -> None:
        self.n, self.i, self.j, self.block = n, i, j, block
        self._backend = backend
        self._storage: Storage | None = None
        self._trial = math.inf  # factors left before a band gives way to CHOLMOD
        self._incidence = Incidence(n, i, j)
        self._small = not backend and self._incidence.matrix is not None and n * block <= DENSE_SIZE
        self._lower = [(r, c) for r in range(block) for c in range(r + 1)]

    @cached_property
    def _inner(self) -> Ints:
        return np.flatnonzero(self.j < self.n)

    def factor(self, link_blocks: Floats, node_blocks: Floats) -> Factor | None:
        """The Cholesky factor for symmetric blocks K (m, b, b) and N (n, b, b).

        None unless the matrix is positive definite.
        """
        if self._small:
            cholesky = lapack.factor_dense(self.dense(link_blocks, node_blocks))
        else:
            values = self._values(link_blocks, node_blocks)
            cholesky = self._next_storage().factor(values) if np.isfinite(values).all() else None
        return Factor(cholesky, self.n, self.i, self.j, self.block) if cholesky else None

    def factor_with(self, link_blocks: Floats, node_blocks: Floats, extra: Floats) -> Factor | None:
        """`factor` with a dense symmetric matrix (n b, n b) added."""
        cholesky = lapack.factor_dense(self.dense(link_blocks, node_blocks) + extra)
        return Factor(cholesky, self.n, self.i, self.j, self.block) if cholesky else None

    def dense(self, link_blocks: Floats, node_blocks: Floats) -> Floats:
        """The matrix itself, (n b, n b)."""
        n, b, size = self.n, self.block, self.n * self.block
        if (signs := self._incidence.matrix) is not None:
            spread = link_blocks[:, :, None, :] * signs[:, None, :, None]
            matrix = (signs.T @ spread.reshape(len(signs), b * size)).reshape(n, b, n, b)
            diagonal = np.einsum("nanb->nab", matrix)  # a view
            diagonal += node_blocks
            return matrix.reshape(size, size)
        rows, columns = self._entries
        values = self._values(link_blocks, node_blocks)
        lower = np.bincount(rows * size + columns, values, size * size).reshape(size, size)
        matrix = lower + lower.T
        matrix.flat[:: size + 1] = lower.diagonal()
        return matrix

    def _values(self, link_blocks: Floats, node_blocks: Floats) -> Floats:
        """The lower triangle, in the order of `_entries`."""
        links = link_blocks.transpose(1, 2, 0)
        sums = self._incidence.sums
        diagonal = [sums(links[r, c]) + node_blocks[:, r, c] for r, c in self._lower]
        return np.concatenate([*diagonal, -links.take(self._inner, axis=2).ravel()])

    @cached_property
    def _entries(self) -> tuple[Ints, Ints]:
        b, nodes = self.block, np.arange(self.n) * self.block
        i, j = self.i[self._inner] * b, self.j[self._inner] * b
        high, low = np.maximum(i, j), np.minimum(i, j)
        rows = [nodes + r for r, _ in self._lower] + [high + r for r in range(b) for _ in range(b)]
        columns = [nodes + c for _, c in self._lower]
        columns += [low + c for _ in range(b) for c in range(b)]
        return np.concatenate(rows), np.concatenate(columns)

    def _next_storage(self) -> Storage:
        if self._storage is None:
            self._storage = self._first_storage()
        self._trial -= 1
        if (
            self._trial < 0
            and isinstance(self._storage, lapack.Band)
            and not self._storage.inverted
        ):
            self._storage = sparse.Cholmod(self.n * self.block, *self._entries)
        return self._storage

    def _first_storage(self) -> Storage:
        size, backend = self.n * self.block, self._backend
        if backend == "dense" or (not backend and size <= DENSE_SIZE):
            return lapack.Dense(size, *self._entries)
        if backend == "band":
            return lapack.Band(self._band_order()[0], *self._entries)
        cholmod = sparse.HAS_CHOLMOD and os.environ.get("CANONLOC_CHOLMOD") != "0"
        if not backend and not (cholmod and size >= LARGE):
            order, width = self._band_order()
            work = size * width**2
            if width > 0.7 * size and size <= 4000:
                return lapack.Dense(size, *self._entries)
            if work <= (BRIEF_BAND if cholmod else DEAR_BAND):
                self._trial = BRIEF if cholmod and work > CHEAP_BAND else math.inf
                return lapack.Band(order, *self._entries)
        if backend == "cholmod" or (not backend and cholmod):
            return sparse.Cholmod(size, *self._entries)
        return sparse.SuperLu(size, *self._entries)

    def _band_order(self) -> tuple[Ints, int]:
        """A scalar ordering of small bandwidth, and that bandwidth."""
        n, b, i, j = self.n, self.block, self.i[self._inner], self.j[self._inner]
        ends = (np.concatenate([i, j]), np.concatenate([j, i]))
        graph = csr_matrix((np.ones(2 * len(i), bool), ends), shape=(n, n))
        order = reverse_cuthill_mckee(graph, symmetric_mode=True).astype(np.intp)
        place = np.argsort(order)
        width = (int(np.abs(place.take(i) - place.take(j)).max(initial=0)) + 1) * b
        return (order[:, None] * b + np.arange(b)).ravel(), width
