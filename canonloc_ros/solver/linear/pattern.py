"""A fixed sparsity pattern that is filled and factored many times."""

from __future__ import annotations

import numpy as np

from canonloc_ros.arrays import Floats, Ints
from canonloc_ros.cached import cached_property
from canonloc_ros.solver.linear import lapack
from canonloc_ros.solver.linear.factor import Cholesky, Factor
from canonloc_ros.solver.linear.incidence import Incidence
from canonloc_ros.solver.linear.pairs import Pairs
from canonloc_ros.solver.linear.plan import DENSE_SIZE, Plan


class Pattern:
    """The matrices sum_e (b_e b_e') (x) K_e + blockdiag(N_i) of one graph.

    `i` holds sensors, below n. An end `j` of n or more is fixed and has no row.
    `backend` is dense, band, cholmod or superlu; by default the size decides.
    `places` (n, d) says roughly where the sensors are, which makes factors cheaper.
    """

    def __init__(
        self, n: int, i: Ints, j: Ints, block: int, backend: str = "", places: Floats | None = None
    ) -> None:
        self.n, self.i, self.j, self.block = n, i, j, block
        self._backend, self._places, self._plan = backend, places, Plan(backend)
        self._incidence = Incidence(n, i, j)
        self._small = not backend and self._incidence.matrix is not None and n * block <= DENSE_SIZE
        self._lower = [(r, c) for r in range(block) for c in range(r + 1)]

    def relinked(self, i: Ints, j: Ints, places: Floats | None = None) -> Pattern:
        """The same sensors with other links. What still holds of the analysis is kept."""
        pattern = Pattern(self.n, i, j, self.block, self._backend, places)
        pattern._plan = self._plan
        return pattern

    @cached_property
    def _inner(self) -> Ints:
        return np.flatnonzero(self.j < self.n)

    def factor(
        self, link_blocks: Floats, node_blocks: Floats, rough: bool = False
    ) -> Factor | None:
        """The Cholesky factor for symmetric blocks K (m, b, b) and N (n, b, b).

        None unless the matrix is positive definite. A `rough` factor may be in single precision:
        it proves nothing, and can only solve.
        """
        if self._small:
            return self._finished(lapack.factor_dense(self.dense(link_blocks, node_blocks)))
        values = self._values(link_blocks, node_blocks)
        if not np.isfinite(values).all():
            return None
        storage = self._plan.storage(self._pairs)
        quick = storage.rough_factor(values) if rough and isinstance(storage, lapack.Band) else None
        return self._finished(quick or storage.factor(values))

    def factor_with(self, link_blocks: Floats, node_blocks: Floats, extra: Floats) -> Factor | None:
        """`factor` with a dense symmetric matrix (n b, n b) added."""
        return self._finished(lapack.factor_dense(self.dense(link_blocks, node_blocks) + extra))

    def dense(self, link_blocks: Floats, node_blocks: Floats) -> Floats:
        """The matrix itself, (n b, n b)."""
        n, b, size = self.n, self.block, self.n * self.block
        if (signs := self._incidence.matrix) is not None:
            rows = link_blocks.transpose(1, 2, 0)[:, :, None] * np.ascontiguousarray(signs.T)
            entries = rows.reshape(b * size, len(signs)) @ signs
            entries.reshape(b, b, n * n)[..., :: n + 1] += node_blocks.transpose(1, 2, 0)
            return entries.reshape(b, b, n, n).transpose(2, 0, 3, 1).reshape(size, size)
        rows, columns = self._pairs.entries
        values = self._values(link_blocks, node_blocks)
        lower = np.bincount(rows * size + columns, values, size * size).reshape(size, size)
        matrix = lower + lower.T
        matrix.flat[:: size + 1] = lower.diagonal()
        return matrix

    def _values(self, link_blocks: Floats, node_blocks: Floats) -> Floats:
        """The lower triangle, in the order of `Pairs.entries`."""
        links = link_blocks.transpose(1, 2, 0)
        sums = self._incidence.sums
        diagonal = [sums(links[r, c]) + node_blocks[:, r, c] for r, c in self._lower]
        return np.concatenate([*diagonal, -links.take(self._inner, axis=2).ravel()])

    @cached_property
    def _pairs(self) -> Pairs:
        i, j = self.i.take(self._inner), self.j.take(self._inner)
        return Pairs(self.n, self.block, np.minimum(i, j), np.maximum(i, j), self._places)

    def _finished(self, cholesky: Cholesky | None) -> Factor | None:
        if cholesky is None:
            return None
        return Factor(cholesky, self.n, self.i, self.j, self.block, self._plan.note_inverse)
