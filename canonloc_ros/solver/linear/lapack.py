"""Dense and banded Cholesky factors by LAPACK."""

from __future__ import annotations

import math
from functools import lru_cache

import numpy as np
from numpy.lib.stride_tricks import as_strided
from scipy.linalg import lapack

from canonloc_ros.arrays import Floats, Ints
from canonloc_ros.solver.linear.factor import Cholesky

PANEL = 32  # columns of a band that are inverted at a time
FAINT = 1e-12  # a pivot whose square, as a share of the largest entry, risks overflow in float32


class Dense:
    def __init__(self, size: int, rows: Ints, columns: Ints) -> None:
        self._size, self._places = size, columns * size + rows

    def factor(self, values: Floats) -> Cholesky | None:
        size = self._size
        return factor_dense(np.bincount(self._places, values, size * size).reshape(size, size))


def factor_dense(matrix: Floats) -> Cholesky | None:
    """Reads the upper triangle of `matrix`, and overwrites it."""
    if not matrix.size:
        return _DenseCholesky(matrix)
    lower, info = lapack.dpotrf(matrix.T, lower=1, overwrite_a=1, clean=0)
    return _DenseCholesky(lower) if info == 0 and math.isfinite(lower.trace()) else None


class _DenseCholesky(Cholesky):
    def __init__(self, lower: Floats) -> None:
        self._lower = lower

    def solve(self, rhs: Floats) -> Floats:
        return lapack.dpotrs(self._lower, rhs, lower=1)[0]

    def logdet(self) -> float:
        return 2.0 * float(np.log(self._lower.diagonal()).sum())

    def inverse_at(self, rows: Ints, columns: Ints) -> Floats:
        inverse = lapack.dpotri(self._lower, lower=1)[0]
        return inverse[np.maximum(rows, columns), np.minimum(rows, columns)]


class Band:
    def __init__(self, order: Ints, rows: Ints, columns: Ints) -> None:
        self.order, self.place = order, np.argsort(order)
        rows, columns = self.place.take(rows), self.place.take(columns)
        below = np.abs(rows - columns)
        self._height = int(below.max()) + 1
        self._places = np.minimum(rows, columns) * self._height + below

    def factor(self, values: Floats) -> Cholesky | None:
        band, info = lapack.dpbtrf(self._filled(values), lower=1, overwrite_ab=1)
        definite = info == 0 and np.isfinite(band[0]).all()
        return _BandCholesky(band, self) if definite else None

    def rough_factor(self, values: Floats) -> Cholesky | None:
        """In single precision, which saves a third of the time. None if that is not enough."""
        unit = max(float(values.max()), -float(values.min()))
        if unit <= 0.0:
            return None
        band = self._filled(values / unit).astype(np.float32)
        band, info = lapack.spbtrf(band, lower=1, overwrite_ab=1)
        return _RoughCholesky(band, unit, self) if info == 0 and band[0].min() > FAINT else None

    def _filled(self, values: Floats) -> Floats:
        size, height = len(self.order), self._height
        return np.bincount(self._places, values, size * height).reshape(size, height).T


class _RoughCholesky(Cholesky):
    """It steers steps, and is too coarse for anything that is reported."""

    def __init__(self, band: Floats, unit: float, storage: Band) -> None:
        self._band, self._unit, self._order, self._place = band, unit, storage.order, storage.place

    def solve(self, rhs: Floats) -> Floats:
        scale = float(np.abs(rhs).max()) or 1.0
        scaled = (rhs.take(self._order, axis=0) / scale).astype(np.float32)
        solution = lapack.spbtrs(self._band, scaled, lower=1)[0]
        return solution.take(self._place, axis=0).astype(float) * (scale / self._unit)

    def logdet(self) -> float:
        raise TypeError("a rough factor can only solve")

    def inverse_at(self, rows: Ints, columns: Ints) -> Floats:
        raise TypeError("a rough factor can only solve")


class _BandCholesky(Cholesky):
    def __init__(self, band: Floats, storage: Band) -> None:
        self._band, self._order, self._place = band, storage.order, storage.place

    def solve(self, rhs: Floats) -> Floats:
        solution = lapack.dpbtrs(self._band, rhs.take(self._order, axis=0), lower=1)[0]
        return solution.take(self._place, axis=0)

    def logdet(self) -> float:
        return 2.0 * float(np.log(self._band[0]).sum())

    def inverse_at(self, rows: Ints, columns: Ints) -> Floats:
        """Takahashi's recursion (see `inverse`), in a window that slides up the diagonal."""
        height, size = self._band.shape
        width, step = height - 1, self._band.itemsize
        # L[r, c] lies at c * width + r. Outside the band this view shows other entries.
        upper = as_strided(self._band, (size, size), (step * width, step), writeable=False)
        inside = _inside(width)
        # The rows of Z overlap in memory, a window apart. An entry above the diagonal is
        # overwritten by one below it only once the window has left it, so the lower ones last.
        window = PANEL + width
        store = np.empty(size * (window + 1))
        z = as_strided(store, (size, size), (step * window, step))
        for start in reversed(range(0, size, PANEL)):
            own = slice(start, min(start + PANEL, size))
            count, rest = own.stop - start, slice(own.stop, min(start + window, size))
            panel = upper[own, start : rest.stop] * inside[:count, : rest.stop - start]
            root = lapack.dtrtri(panel[:, :count].T, lower=1)[0]
            panel[:, :count] = root
            both = root.T @ panel
            x = both[:, count:]
            side = x @ z[rest, rest]
            z[own, rest], z[rest, own] = side, side.T
            z[own, own] = both[:, :count] + side @ x.T
        rows, columns = self._place[rows], self._place[columns]
        return store.take(np.maximum(rows, columns) * window + np.minimum(rows, columns))


@lru_cache(8)
def _inside(width: int) -> Floats:
    """Where a panel is within the band: 1 in its own columns, and -1 in the later ones."""
    return np.triu(np.tri(PANEL, PANEL + width, width)) * np.repeat([1.0, -1.0], [PANEL, width])
