"""Dense and banded Cholesky factors by LAPACK."""

from __future__ import annotations

import numpy as np
from numpy.lib.stride_tricks import as_strided
from scipy.linalg import lapack

from canonloc_ros.arrays import Floats, Ints
from canonloc_ros.solver.linear.factor import Cholesky
from canonloc_ros.solver.linear.inverse import selected_inverse

PANEL = 48  # columns of a band that are inverted at a time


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
    return _DenseCholesky(lower) if info == 0 and np.isfinite(lower[-1, -1]) else None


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
        self._order, self._place = order, np.argsort(order)
        rows, columns = self._place[rows], self._place[columns]
        below = np.abs(rows - columns)
        self._height = int(below.max()) + 1
        self._places = np.minimum(rows, columns) * self._height + below

    def factor(self, values: Floats) -> Cholesky | None:
        size, height = len(self._order), self._height
        band = np.bincount(self._places, values, size * height).reshape(size, height).T
        band, info = lapack.dpbtrf(band, lower=1, overwrite_ab=1)
        definite = info == 0 and np.isfinite(band[0]).all()
        return _BandCholesky(band, self._order, self._place) if definite else None


class _BandCholesky(Cholesky):
    def __init__(self, band: Floats, order: Ints, place: Ints) -> None:
        self._band, self._order, self._place = band, order, place

    def solve(self, rhs: Floats) -> Floats:
        solution = lapack.dpbtrs(self._band, rhs.take(self._order, axis=0), lower=1)[0]
        return solution.take(self._place, axis=0)

    def logdet(self) -> float:
        return 2.0 * float(np.log(self._band[0]).sum())

    def inverse_at(self, rows: Ints, columns: Ints) -> Floats:
        height, size = self._band.shape
        width, step = height - 1, self._band.itemsize
        bounds = np.append(np.arange(0, size, PANEL), size)
        fronts = [np.arange(start, min(start + PANEL + width, size)) for start in bounds[:-1]]
        # L[r, c] lies at c * width + r. Outside the band this view shows other entries.
        square = as_strided(self._band, (size, size), (step, step * width), writeable=False)
        below = np.arange(PANEL + width)[:, None] - np.arange(PANEL)
        inside = (below >= 0) & (below <= width)

        def panel(k: int) -> Floats:
            view = square[bounds[k] : fronts[k][-1] + 1, bounds[k] : bounds[k + 1]]
            return view * inside[: view.shape[0], : view.shape[1]]

        return selected_inverse(bounds, fronts, panel, self._place[rows], self._place[columns])
