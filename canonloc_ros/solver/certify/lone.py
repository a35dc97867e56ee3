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
        self._values, self._axes = np.linalg.eigh(convex if usable else np.zeros_like(convex))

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

    def mirrored(self) -> Floats:
        """Each sensor's image in the plane that its anchors lie closest to."""
        normal = self._axes[:, :, 0]
        return self.y - 2.0 * np.nan_to_num((self._mean * normal).sum(axis=1))[:, None] * normal

    def _descend(self) -> Floats:
        """Newton's method along the axes of A, where the Hessian is diagonal plus rank one."""
        mean, gradient = (np.array([self._mean, self._gradient])[:, :, None] @ self._axes)[:, :, 0]
        values, total = self._values + 2.0 * self._stress[:, None], self._total
        settled = SETTLED * self.problem.sigmas.min(initial=np.inf)
        move, extra, arm = np.zeros_like(mean), np.zeros_like(total), mean
        for _ in range(STEPS):
            diagonal = values + 2.0 * extra
            step, turn = (
                (gradient + diagonal * move + 2.0 * extra * mean) / diagonal,
                arm / diagonal,
            )
            along, stiff = (arm * np.array([step, turn])).sum(axis=2, keepdims=True)
            step -= turn * (along / (0.25 / total + stiff))
            move = move - step
            if not np.abs(step).max() > settled:
                break
            arm = mean + move
            extra = total * ((mean + arm) * move).sum(axis=1, keepdims=True)
        return self.y + (self._axes @ move[:, :, None])[:, :, 0]
