"""The smallest eigenvalue of a tested matrix. It is reported, and no proof rests on it."""

from __future__ import annotations

import math

import numpy as np

from canonloc_ros.solver.certify.minorant import Quadratic, Terms
from canonloc_ros.solver.linear import Factor, Pattern

DENSE = {True: 40, False: 200}  # unknowns up to which it is exact, by "has a factor"
STEPS = 8


def smallest_eigenvalue(
    terms: Terms, quadratic: Quadratic, pattern: Pattern, factor: Factor | None
) -> float:
    """An estimate from above for a large matrix, and NaN if that has no factor."""
    size = terms.n * terms.block
    if not (np.isfinite(quadratic.links).all() and np.isfinite(quadratic.nodes).all()):
        return math.nan
    if terms.held is None and (terms.j == terms.n).all():
        return float(np.linalg.eigvalsh(quadratic.nodes + terms.at_nodes(quadratic.links)).min())
    if size <= DENSE[factor is not None]:
        matrix = pattern.dense(quadratic.links, quadratic.nodes)
        if terms.held is not None:
            matrix = matrix[np.ix_(~terms.held.ravel(), ~terms.held.ravel())]
        return float(np.linalg.eigvalsh(matrix)[0]) if matrix.size else math.nan
    return math.nan if factor is None else _krylov(factor, size)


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
