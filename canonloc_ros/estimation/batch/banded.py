"""Normal equations with a band and a dense border, solved in time linear in their length.

        | A   B |        U = A^-1 B          H^-1 = | A^-1  0 | + | U  | S^-1 | U'  -I |
    H = | B'  C |        S = C - B' U               | 0     0 |   | -I |

The entries of A^-1 within the band follow from its Cholesky factor, last rows first.

Takahashi, Fagan and Chen, "Formation of a sparse bus impedance matrix and its application to short
circuit study", PICA 1973.
"""

from __future__ import annotations

from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.linalg import lapack

from canonloc_ros.arrays import Floats, Ints
from canonloc_ros.errors import InputError, SolverError

BLOCK = 48  # rows that are eliminated at once; with fewer, Python's overhead rules
CHUNK = 1 << 20  # numbers in a temporary array
MOST_NUMBERS = 2.5e8  # in the factor: 2 GB


class Bordered:
    """The first n unknowns are the band's. Call `close` before anything that needs S^-1.

    Index arrays may hold the number of unknowns itself, for an entry that is held fixed.
    """

    def __init__(self, normal: sparse.spmatrix, n: int) -> None:
        entries, border = normal.tocoo(), normal.shape[0] - n
        i, j, values = entries.row, entries.col, entries.data
        banded = (i < n) & (j <= i)
        self.n, self.width = n, int((i - j)[banded].max(initial=1))
        check_size(n, self.width, border)
        band = np.zeros((self.width + 1, (n // BLOCK + 1) * BLOCK + self.width), order="F")
        band[0, n:] = 1.0
        band[(i - j)[banded], j[banded]] = values[banded]
        lower, failed = lapack.dpbtrf(band, lower=1, overwrite_ab=1)
        if failed or not np.isfinite(lower[0]).all():
            raise SolverError("the normal equations of the paths are not positive definite")
        self._log_root = float(np.log(lower[0]).sum())
        self._pivots, self._gains = _blocks(lower)
        side, right = np.zeros((n + border, border)), j >= n
        side[i[right], j[right] - n] = values[right]
        self._coupling = self.in_band(side[:n])
        self.schur: Floats = side[n:] - side[:n].T @ self._coupling
        self._root, self.log_determinant = np.zeros((border, border)), np.nan

    def close(self, prior: Floats) -> None:
        """Factor the border, with this information added to it."""
        lower, failed = lapack.dpotrf(self.schur + prior, lower=1)
        if failed or not np.isfinite(lower).all():
            raise SolverError("the normal equations of the constants are not positive definite")
        self._root = lapack.dtrtri(lower, lower=1)[0].T
        self.log_determinant = 2.0 * (np.log(lower.diagonal()).sum() + self._log_root)

    def reduced(self, pull: Floats) -> Floats:
        """A right-hand side, as the border feels it once the band is eliminated."""
        return pull[self.n :] - self._coupling.T @ pull[: self.n]

    def solve(self, pull: Floats) -> Floats:
        border = self._root @ (self._root.T @ self.reduced(pull))
        return np.concatenate([self.in_band(pull[: self.n]) - self._coupling @ border, border])

    def covariances(self, columns: Ints) -> Floats:
        """(m, k, k) of H^-1, for (m, k) unknowns that are within one band of each other."""
        blocks = np.empty(columns.shape + columns.shape[1:])
        for part in _chunks(
            len(columns), columns.shape[1] * max(len(self._root), columns.shape[1])
        ):
            spread = self._spread[columns[part]]
            blocks[part] = self._gathered(columns[part]) + spread @ spread.transpose(0, 2, 1)
        return blocks

    def leverages(self, columns: Ints, slopes: Floats) -> tuple[Floats, Floats]:
        """j' H^-1 j (m,) of rows j with (m, k) entries, and A^-1 j (m, k) at those entries."""
        leverages, gains = np.empty(len(columns)), np.zeros(columns.shape)
        banded = np.flatnonzero((columns < self.n).any(axis=0))
        for part in _chunks(len(columns), max(len(self._root), len(banded) ** 2)):
            inverse = self._gathered(columns[part, banded])
            gains[part, banded] = np.einsum("mab,mb->ma", inverse, slopes[part, banded])
            spread = as_sparse(columns[part], slopes[part], len(self._spread)) @ self._spread
            leverages[part] = np.einsum("mc,mc->m", spread, spread)
        return leverages + (gains * slopes).sum(axis=1), gains

    def in_band(self, pull: Floats) -> Floats:
        """A^-1 pull."""
        x, reach = np.zeros((len(self._gains) * BLOCK + self.width, *pull.shape[1:])), self.width
        x[: self.n] = pull
        ends = range(BLOCK, len(x) - reach + 1, BLOCK)
        for end, gain in zip(ends, self._gains, strict=True):
            x[end : end + reach] -= gain @ x[end - BLOCK : end]
        for end, pivot, gain in zip(ends[::-1], self._pivots[::-1], self._gains[::-1], strict=True):
            x[end - BLOCK : end] = pivot @ x[end - BLOCK : end] - gain.T @ x[end : end + reach]
        return x[: self.n]

    @cached_property
    def _spread(self) -> Floats:
        """A square root of the border's part of H^-1, and a row of zeros for what is fixed."""
        return np.vstack([self._coupling @ self._root, -self._root, 0.0 * self._root[:1]])

    def _gathered(self, columns: Ints) -> Floats:
        """(m, k, k) of A^-1. Two unknowns that are further apart than the band get 0."""
        starts = columns // BLOCK * BLOCK
        bases = starts * (self.width - 1) + columns
        first, second = columns[:, :, None], columns[:, None]
        high = np.maximum(first, second)
        places = np.where(first < second, bases[:, :, None], bases[:, None]) + BLOCK * high
        inside = (high < self.n) & (np.abs(first - second) <= self.width)
        return self._inverse.take(places * inside) * inside

    @cached_property
    def _inverse(self) -> Floats:
        """(blocks, BLOCK + width, BLOCK) of A^-1, from each block's diagonal down."""
        w = self.width
        panels, later = np.empty((len(self._gains), BLOCK + w, BLOCK)), np.zeros((w, w))
        window = np.empty((BLOCK + w, BLOCK + w))
        for panel, pivot, gain in zip(
            *(c[::-1] for c in (panels, self._pivots, self._gains)), strict=True
        ):
            panel[BLOCK:] = below = -(later @ gain)
            corner = pivot - gain.T @ below
            panel[:BLOCK] = 0.5 * (corner + corner.T)  # else rounding grows from block to block
            window[BLOCK:, BLOCK:], window[:BLOCK], window[:, :BLOCK] = later, panel.T, panel
            later = window[:w, :w].copy()
        return panels


def _blocks(lower: Floats) -> tuple[Floats, Floats]:
    """A = L D L' by blocks, from LAPACK's factor: the inverses of D, and L below the diagonal."""
    w, flat = len(lower) - 1, lower.ravel(order="F")
    rows, columns = np.indices((BLOCK + w, BLOCK))
    inside = (rows >= columns) & (rows - columns <= w)
    places, count = (columns * w + rows) * inside, (lower.shape[1] - w) // BLOCK
    pivots, gains = np.empty((count, BLOCK, BLOCK)), np.empty((count, w, BLOCK))
    for k in range(count):
        panel = flat[k * BLOCK * (w + 1) :].take(places) * inside
        root = lapack.dtrtri(panel[:BLOCK], lower=1)[0]
        pivots[k], gains[k] = root.T @ root, panel[BLOCK:] @ root
    return pivots, gains


def check_size(n: int, width: int, border: int) -> None:
    numbers = 3.0 * (n + border) * (BLOCK + width + border)
    if numbers > MOST_NUMBERS:
        raise InputError(
            f"smoothing this recording would take {8e-9 * numbers:.1f} GB, and the limit is "
            f"{8e-9 * MOST_NUMBERS:.0f} GB; smooth a shorter part of it, or fewer nodes"
        )


def as_sparse(columns: Ints, slopes: Floats, size: int) -> sparse.csr_matrix:
    """From rows that have (m, k) entries each."""
    starts = np.arange(len(columns) + 1) * columns.shape[1]
    return sparse.csr_matrix((slopes.ravel(), columns.ravel(), starts), (len(columns), size))


def _chunks(count: int, each: int) -> list[slice]:
    step = max(CHUNK // max(each, 1), 1)
    return [slice(start, start + step) for start in range(0, count, step)]
