"""Stacks (n, d, d) of small matrices, on which NumPy's general routines mostly spend overhead."""

from __future__ import annotations

from functools import lru_cache

import numpy as np

from canonloc_ros.arrays import Floats


@lru_cache(32)
def identity(size: int) -> Floats:
    """Shared, and so read-only."""
    matrix = np.eye(size)
    matrix.flags.writeable = False
    return matrix


def scalar_blocks(values: Floats, block: int) -> Floats:
    """(n, b, b) each value times the identity."""
    return values[:, None, None] * identity(block)


def diagonal_blocks(matrix: Floats, n: int) -> Floats:
    """(n, d, d) of a matrix (n d, n d), as a read-only view."""
    d = len(matrix) // n
    return matrix.reshape(n, d, n, d).diagonal(0, 0, 2).transpose(2, 0, 1)


def eigh(blocks: Floats) -> tuple[Floats, Floats]:
    """As `numpy.linalg.eigh`, and as exact. In the plane it is one Jacobi rotation."""
    if blocks.shape[1] != 2:
        return np.linalg.eigh(blocks)
    (xx, _), (xy, yy) = blocks[0].tolist() if len(blocks) == 1 else blocks.transpose(1, 2, 0)
    middle, half = 0.5 * (xx + yy), 0.5 * (xx - yy)
    radius, angle = np.hypot(half, xy), 0.5 * np.arctan2(xy, half)
    cos, sin = np.cos(angle), np.sin(angle)
    values, vectors = np.array([middle - radius, middle + radius]), np.array([-sin, cos, cos, sin])
    return values.T.reshape(-1, 2), vectors.T.reshape(-1, 2, 2)
