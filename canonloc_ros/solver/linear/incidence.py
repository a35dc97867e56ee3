"""The link-sensor incidence matrix B, and products with it."""

from __future__ import annotations

import math

import numpy as np

from canonloc_ros.arrays import Floats, Ints

SMALL = 2000  # entries up to which B is kept as a matrix, since NumPy's calls cost more than sums


class Incidence:
    """Row e is +1 at sensor i_e and -1 at j_e. An end j of n or more is fixed and has no column."""

    def __init__(self, n: int, i: Ints, j: Ints) -> None:
        self.n, self.i, self.j = n, i, j
        self.matrix: Floats | None = None
        if n * len(i) <= SMALL:
            sensors = np.arange(n)
            self.matrix = np.subtract(i[:, None] == sensors, j[:, None] == sensors, dtype=float)

    def along(self, y: Floats, fixed: Floats) -> Floats:
        """(d, m) the difference across each link, of sensors at `y` and the other points."""
        points = np.concatenate([y.T, fixed.T], axis=1)
        return points.take(self.i, axis=1) - points.take(self.j, axis=1)

    def moves(self, direction: Floats, fixed: Floats) -> Floats:
        """(d, m) `along` for a displacement. `fixed` must be zero."""
        return self.along(direction, fixed) if self.matrix is None else direction.T @ self.matrix.T

    def net(self, forces: Floats) -> Floats:
        """(n, d) B' times forces (d, m)."""
        if self.matrix is not None:
            return self.matrix.T @ forces.T
        n, result = self.n, np.empty((self.n, len(forces)))
        for axis, force in enumerate(forces):
            result[:, axis] = np.bincount(self.i, force, n) - np.bincount(self.j, force, n)[:n]
        return result

    def sums(self, values: Floats) -> Floats:
        """(n,) the sum of a value per link over each sensor's links."""
        return np.bincount(self.i, values, self.n) + np.bincount(self.j, values, self.n)[: self.n]


def sums(index: Ints, values: Floats, count: int) -> Floats:
    """(count, ...) the rows of `values` added up by index. Larger indices are left out."""
    if values.ndim == 1:
        return np.bincount(index, values, count)[:count]
    width = math.prod(values.shape[1:])
    if len(index) > SMALL:
        columns = values.reshape(len(index), width).T
        flat = np.stack([np.bincount(index, column, count)[:count] for column in columns], axis=1)
    else:
        places = (index[:, None] * width + np.arange(width)).ravel()
        flat = np.bincount(places, values.ravel(), count * width)[: count * width]
    return flat.reshape(count, *values.shape[1:])
