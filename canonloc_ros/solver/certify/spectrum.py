"""The low end of a tested matrix's spectrum. It guides and is reported; no proof rests on it."""

from __future__ import annotations

import math

import numpy as np

from canonloc_ros.arrays import Floats
from canonloc_ros.solver.certify.minorant import Quadratic, Terms
from canonloc_ros.solver.linear import Factor

DENSE = {True: 40, False: 200}  # unknowns up to which it is exact, by "has a factor"
STEPS = 8


def smallest_eigenvalue(terms: Terms, quadratic: Quadratic, factor: Factor | None) -> float:
    """An estimate from above for a large matrix, and NaN if that has no factor."""
    size = terms.n * terms.block
    if not (np.isfinite(quadratic.links).all() and np.isfinite(quadratic.nodes).all()):
        return math.nan
    if terms.held is None and (terms.j == terms.n).all():
        return float(np.linalg.eigvalsh(quadratic.nodes + terms.at_nodes(quadratic.links)).min())
    if size <= DENSE[factor is not None]:
        matrix = terms.pattern.dense(quadratic.links, quadratic.nodes)
        if terms.held is not None:
            matrix = matrix[np.ix_(~terms.held.ravel(), ~terms.held.ravel())]
        return float(np.linalg.eigvalsh(matrix)[0]) if matrix.size else math.nan
    return math.nan if factor is None else _krylov(factor, size)


def soft_modes(factor: Factor, start: Floats, count: int) -> Floats:
    """(n, count) V, with V V' the leading part of the inverse, from `start` (n, any) onwards."""
    n, known = start.shape
    count = min(count, n)
    modes = start if known == count else np.cos(np.outer(np.arange(n) ** 2, 1.0 + np.arange(count)))
    for _ in range(2 if known == count else 6):
        modes = np.linalg.qr(np.nan_to_num(factor.solve(modes)))[0]
    images = np.nan_to_num(factor.solve(modes))
    values, vectors = np.linalg.eigh(modes.T @ images)
    return images @ vectors / np.sqrt(np.maximum(values, 1e-15 * values[-1]))


def _krylov(factor: Factor, size: int) -> float:
    """The largest Ritz value of the inverse, inverted."""
    basis, images = np.zeros((STEPS, size)), np.zeros((STEPS, size))
    vector = 1.0 + np.cos(np.arange(size) ** 2.0)
    for step in range(STEPS):
        for _ in range(2):
            vector = vector - (basis @ vector) @ basis
        basis[step] = vector / (np.linalg.norm(vector) or 1.0)
        vector = images[step] = factor.solve(basis[step])
    projected = basis @ images.T
    usable = np.isfinite(projected).all()
    return float(1.0 / np.linalg.eigvalsh(projected)[-1]) if usable else math.nan
