"""Sparse Cholesky factors: CHOLMOD where cvxopt is installed, else SciPy's SuperLU."""

from __future__ import annotations

import copy
import math
from typing import Any

import numpy as np
from scipy.sparse import csc_matrix, csr_matrix
from scipy.sparse.csgraph import depth_first_order
from scipy.sparse.linalg import splu

from canonloc_ros.arrays import Floats, Ints
from canonloc_ros.solver.linear.factor import Cholesky
from canonloc_ros.solver.linear.inverse import sparse_inverse

try:
    import cvxopt
    import cvxopt.cholmod

    HAS_CHOLMOD = True
except ImportError:
    HAS_CHOLMOD = False

PERMUTE = 7  # CHOLMOD's number for the system that only applies its ordering


def _compress(size: int, rows: Ints, columns: Ints) -> tuple[Ints, Ints, Ints]:
    """Rows and columns of the distinct entries, by column, and where each given entry goes."""
    keys = columns * size + rows
    order = np.argsort(keys)
    new = np.diff(keys.take(order), prepend=-1) > 0
    places = np.empty(len(keys), np.intp)
    places[order] = np.cumsum(new) - 1
    firsts = order[new]
    return rows.take(firsts), columns.take(firsts), places


class Cholmod:
    def __init__(self, size: int, rows: Ints, columns: Ints) -> None:
        # As the upper triangle, which CHOLMOD permutes with one transpose fewer.
        rows, columns, self._places = _compress(size, columns, rows)
        self._count = len(rows)
        self._matrix = cvxopt.spmatrix(
            1.0, cvxopt.matrix(rows), cvxopt.matrix(columns), (size, size)
        )
        # CHOLMOD factors in place, so each live factor holds an analysis and hands it back.
        self.idle: list[Any] = []

    def part(self, entries: Ints) -> Cholmod:
        """For values at these entries only, on the same analysis."""
        part = copy.copy(self)
        part._places = self._places.take(entries)
        return part

    def factor(self, values: Floats) -> Cholesky | None:
        summed = np.bincount(self._places, values, self._count)
        handle = self.numeric(summed)
        if handle is None:
            return None
        cholesky = _CholmodCholesky(self, summed, handle)
        return cholesky if math.isfinite(cholesky.diagonal.sum()) else None

    def numeric(self, summed: Floats) -> Any:
        handle = self.idle.pop() if self.idle else cvxopt.cholmod.symbolic(self._matrix, uplo="U")
        self._matrix.V = cvxopt.matrix(summed)
        try:
            cvxopt.cholmod.numeric(self._matrix, handle)
        except ArithmeticError:
            self.idle.append(handle)
            return None
        return handle


class _CholmodCholesky(Cholesky):
    def __init__(self, storage: Cholmod, summed: Floats, handle: Any) -> None:
        self._storage, self._summed, self._handle = storage, summed, handle
        self.diagonal = np.asarray(cvxopt.cholmod.diag(handle))

    def __del__(self) -> None:
        if self._handle is not None:
            self._storage.idle.append(self._handle)

    def solve(self, rhs: Floats, system: int = 0) -> Floats:
        if self._handle is None:
            self._handle = self._storage.numeric(self._summed)
        solution = cvxopt.matrix(np.asarray(rhs, float))
        cvxopt.cholmod.solve(self._handle, solution, sys=system)
        return np.asarray(solution).reshape(rhs.shape)

    def logdet(self) -> float:
        return 2.0 * float(np.log(self.diagonal).sum())

    def inverse_at(self, rows: Ints, columns: Ints) -> Floats:
        place = np.argsort(self.solve(np.arange(len(self.diagonal)), system=PERMUTE))
        # Reading the factor out destroys it; a later solve factors again.
        handle, self._handle = self._handle, None
        lower = cvxopt.cholmod.getfactor(handle)
        starts, indices, data = (np.asarray(part).ravel() for part in lower.CCS)
        return sparse_inverse(starts, indices, data, place[rows], place[columns])


class SuperLu:
    def __init__(self, size: int, rows: Ints, columns: Ints) -> None:
        self._mirrored = np.flatnonzero(rows != columns)
        both = np.append(rows, columns[self._mirrored]), np.append(columns, rows[self._mirrored])
        rows, columns, self._places = _compress(size, *both)
        starts = np.searchsorted(columns, np.arange(size + 1))
        self._matrix = csc_matrix((np.ones(len(rows)), rows, starts), shape=(size, size))

    def factor(self, values: Floats) -> Cholesky | None:
        self._matrix.data = np.bincount(self._places, np.append(values, values[self._mirrored]))
        try:
            lu = splu(self._matrix, "MMD_AT_PLUS_A", 0.0, options={"SymmetricMode": True})
        except RuntimeError:
            return None
        # Elimination down the diagonal with positive pivots is a Cholesky factorisation.
        pivots = lu.U.diagonal()
        if not np.array_equal(lu.perm_r, lu.perm_c) or not np.all((pivots > 0) & (pivots < np.inf)):
            return None
        return _SuperLuCholesky(lu, pivots)


class _SuperLuCholesky(Cholesky):
    def __init__(self, lu: Any, pivots: Floats) -> None:
        self._lu, self._pivots = lu, pivots

    def solve(self, rhs: Floats) -> Floats:
        return self._lu.solve(rhs)

    def logdet(self) -> float:
        return float(np.log(self._pivots).sum())

    def inverse_at(self, rows: Ints, columns: Ints) -> Floats:
        lower, place = self._lu.L.copy(), self._lu.perm_c.astype(np.intp)
        lower.data *= np.repeat(np.sqrt(self._pivots), np.diff(lower.indptr))
        lower, order = _postordered(lower)
        place = np.argsort(order)[place]
        return sparse_inverse(lower.indptr, lower.indices, lower.data, place[rows], place[columns])


def _postordered(lower: csc_matrix) -> tuple[csc_matrix, Ints]:
    """The factor reordered so that each subtree of its elimination tree has adjacent columns."""
    size = lower.shape[0]
    columns = np.repeat(np.arange(size), np.diff(lower.indptr))
    below = np.where(lower.indices > columns, lower.indices, size)
    parents = np.minimum.reduceat(below, lower.indptr[:-1])
    tree = csr_matrix((np.ones(size), (parents, np.arange(size))), shape=(size + 1, size + 1))
    order = depth_first_order(tree, size, return_predecessors=False)[:0:-1]
    place = np.argsort(order)
    if np.any(place[lower.indices] < place[columns]):  # exact cancellation hid a branch
        return lower, np.arange(size)
    return csc_matrix((lower.data, place[lower.indices], lower.indptr))[:, order], order
