"""An immutable Gaussian, and the algebra of conditioning one."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from scipy.linalg import lapack

from canonloc_ros.arrays import Floats, Ints
from canonloc_ros.errors import SolverError

INDEFINITE = "the covariance of the readings is not positive definite"


@dataclass(frozen=True, eq=False)
class Gaussian:
    mean: Floats
    covariance: Floats

    def part(self, entries: Ints) -> Gaussian:
        """The marginal of these entries."""
        return Gaussian(self.mean[entries], self.covariance.take(entries, 0).take(entries, 1))

    def mapped(self, matrix: Floats, shift: Floats | float = 0.0) -> Gaussian:
        return Gaussian(matrix @ self.mean + shift, matrix @ self.covariance @ matrix.T)

    def extended(self, variances: Floats) -> Gaussian:
        """With further independent entries of mean zero."""
        size = len(self.mean)
        covariance = np.diag(np.append(np.zeros(size), variances))
        covariance[:size, :size] = self.covariance
        return Gaussian(np.append(self.mean, np.zeros(len(variances))), covariance)

    def times(self, entries: Ints, covariance: Floats, mean: Floats) -> tuple[Gaussian, float]:
        """The product with N(mean, covariance) on these entries, and the log of its integral."""
        cross = self.covariance.take(entries, 0)
        solved = Innovation(mean - self.mean[entries], cross.take(entries, 1) + covariance)
        return solved.posterior(self, cross), solved.log_density


class Innovation:
    """Errors r of covariance S, factored. Only the lower triangle of S is read."""

    def __init__(self, errors: Floats, covariance: Floats) -> None:
        lower, info = lapack.dpotrf(covariance, lower=1)
        log_root = float(np.add.reduce(np.log(lower.diagonal()))) if info == 0 else math.nan
        if not math.isfinite(log_root):
            raise SolverError(INDEFINITE)
        self._root = lapack.dtrtri(lower, lower=1, overwrite_c=1)[0] if len(lower) else lower
        white = self._root @ errors
        self.weights: Floats = white @ self._root  # S^-1 r
        self.cost = 0.5 * float(white @ white)  # 1/2 r' S^-1 r
        self.log_density = -self.cost - 0.5 * len(white) * math.log(math.tau) - log_root

    def inverse(self) -> Floats:
        return self._root.T @ self._root

    def precisions(self) -> Floats:
        """The diagonal of that inverse."""
        return _squares(self._root)

    def posterior(self, prior: Gaussian, cross: Floats) -> Gaussian:
        """Kalman's update. `cross` (m, N) is the covariance of the errors with the state."""
        white = self._root @ cross
        return Gaussian(prior.mean + self.weights @ cross, prior.covariance - white.T @ white)


class Factors:
    """Cholesky's factors of a stack of covariances (g, m, m), which is overwritten."""

    def __init__(self, covariances: Floats) -> None:
        factors = [lapack.dpotrf(matrix.T, lower=1, overwrite_a=1) for matrix in covariances]
        if any(info for _, info in factors):
            raise SolverError(INDEFINITE)
        self._lowers = [lower for lower, _ in factors]

    def solve(self, sides: Floats) -> Floats:
        """(g, m, ...) each inverse times the same `sides` (m, ...)."""
        return np.array([lapack.dpotrs(lower, sides, lower=1)[0] for lower in self._lowers])

    def log_roots(self) -> Floats:
        """(g,) half of the logarithm of each determinant."""
        return np.log([lower.diagonal() for lower in self._lowers]).sum(axis=1)

    def precisions(self) -> Floats:
        """(g, m) the diagonal of each inverse."""
        return np.array([_squares(lapack.dtrtri(lower, lower=1)[0]) for lower in self._lowers])


def left_out(weights: Floats, precisions: Floats, own: Floats) -> tuple[Floats, Floats]:
    """Each error as the others predict it, and the variance of that prediction.

    `weights` are S^-1 r, `precisions` the diagonal of S^-1, and `own` each error's own variance.
    """
    return weights / precisions, np.maximum(1.0 / precisions - own, 0.0)


def _squares(columns: Floats) -> Floats:
    return np.einsum("ab,ab->b", columns, columns)
