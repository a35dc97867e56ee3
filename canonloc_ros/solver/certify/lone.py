"""Sensors that range to anchors only. Each is a part, and its cost has a closed form:

    Pi(y + D) - Pi(y) = g'D + 1/2 D'(A + 2 S I) D + W/2 (2 u . D + |D|^2)^2

with W and S the sums of its weights and stresses and u the weighted mean of its links. Level (a)
is then the sign of A + 2 S I's smallest eigenvalue, and needs none of the sparse machinery.
"""

from __future__ import annotations

import numpy as np

from canonloc_ros.arrays import Floats
from canonloc_ros.solver.certify.expansion import Expansion, squares
from canonloc_ros.solver.certify.findings import Proof
from canonloc_ros.solver.linear.blocks import eigh
from canonloc_ros.solver.linear.incidence import sums
from canonloc_ros.solver.problem import Problem

STEPS = 8
SETTLED = 1e-4  # a step of this share of the least sigma leaves next to nothing to gain


class Lone:
    def __init__(self, problem: Problem, y: Floats) -> None:
        self.problem, self.y = problem, y
        i, w, n = problem.i, problem.weights, problem.n
        u = y.take(i, axis=0) - problem.anchors.take(problem.j - n, axis=0)
        spans = squares(u)
        stresses = w * (spans - problem.targets)
        self._total, self._stress = np.bincount(i, w, n)[:, None], np.bincount(i, stresses, n)
        self._mean = sums(i, w[:, None] * u, n) / self._total
        self._gradient = sums(i, 2.0 * stresses[:, None] * u, n)
        self._size = 4.0 * np.bincount(i, w * spans, n)
        spread = u - self._mean.take(i, axis=0)
        convex = sums(i, (4.0 * w[:, None] * spread)[:, :, None] * spread[:, None], n)
        usable = np.isfinite(convex).all()
        self._values, self._axes = eigh(convex if usable else np.zeros_like(convex))

    def proof(self) -> Proof | None:
        """About the nearby minimum. None unless every sensor is certified."""
        problem, n = self.problem, self.problem.n
        about = Expansion(problem, self._descend(), np.arange(n))
        size = np.abs(about.stresses)
        scale = self._size + about.by_part(4.0 * problem.weights * about.spans + 2.0 * size)
        least = self._values[:, 0] + 2.0 * about.by_part(about.stresses) - 10 * about.gamma * scale
        if not (least > 0.0).all():
            return None
        slope = 2.0 * np.sqrt(squares(sums(problem.i, about.stresses[:, None] * about.u, n)))
        slope += 4.0 * about.gamma * about.by_part(size * np.sqrt(about.spans))
        gap = 0.5 * slope * slope / least
        radii = slope / least + np.sqrt(2.0 * (gap + 2.0 * about.tolerance) / least)
        proof = Proof(about, about.lower_bound(gap), radii, "a", float(least.min()), "")
        return proof if proof.closed.all() else None

    def runs_down_to(self, proof: Proof) -> bool:
        """Whether the cost falls all along the straight way from `y` to the proved minimum.

        At a share t of a way D from there, its slope is at least t |D|^2 (least - W |D|^2 / 4).
        """
        way = proof.about.y - self.y
        return float((self._total * way * way).sum(axis=1).max()) < 4.0 * proof.eigenvalue

    def mirrored(self) -> Floats:
        """Each sensor's image in the plane that its anchors lie closest to."""
        normal = self._axes[:, :, 0]
        return self.y - 2.0 * np.nan_to_num((self._mean * normal).sum(axis=1))[:, None] * normal

    def _descend(self) -> Floats:
        """Newton's method along the axes of A, where the Hessian is diagonal plus rank one."""
        mean, gradient = (np.array([self._mean, self._gradient])[:, :, None] @ self._axes)[:, :, 0]
        values, total = self._values + 2.0 * self._stress[:, None], self._total
        settled, slack = SETTLED * self.problem.sigmas.min(initial=np.inf), 0.25 / total
        move, arm, diagonal, slope = np.zeros(mean.shape), mean, values, gradient
        for _ in range(STEPS):
            turn = arm / diagonal
            step = slope / diagonal - turn * (_dot(turn, slope) / (slack + _dot(turn, arm)))
            move = move - step
            if not np.abs(step).max() > settled:
                break
            arm = mean + move
            extra = 2.0 * total * _dot(mean + arm, move)
            diagonal, slope = values + extra, gradient + values * move + extra * arm
        return self.y + (self._axes @ move[:, :, None])[:, :, 0]


def _dot(a: Floats, b: Floats) -> Floats:
    """(n, 1) row by row."""
    return np.add.reduce(a * b, 1, keepdims=True)
