"""The cost about one point, and what rounding may have done to it.

With displacements D from y, link displacements D_e and q_e = |D_e|^2, exactly

    Pi(y + D) = 1/2 sum w_e (r_e + 2 u_e . D_e + q_e)^2

The proofs take the computed u and r as exact. Their rounding errors change each residual a
little, and sqrt(2 Pi) is a norm of the residuals, so it is off by at most `blur` everywhere
that matters. Every bound is weakened by that much.
"""

from __future__ import annotations

import copy

import numpy as np

from canonloc_ros.arrays import Bools, Floats, Ints
from canonloc_ros.cached import cached_property
from canonloc_ros.solver.newton import EPSILON, RESOLUTION
from canonloc_ros.solver.problem import Problem

RELATIVE = 1e-6  # the tolerance, as a share of the cost and of each sigma


def squares(vectors: Floats) -> Floats:
    return np.einsum("ed,ed->e", vectors, vectors)


class Expansion:
    """Arrays of shape (P,) have one entry for each connected part."""

    def __init__(self, problem: Problem, y: Floats, parts: Ints | None = None) -> None:
        self.problem, self.y = problem, y
        self.parts = np.zeros(problem.n, np.intp) if parts is None else parts
        self.sizes = np.bincount(self.parts)
        self._owners = self.parts[problem.i]
        self.u = problem.differences(y)
        self.spans = squares(self.u)
        self.r = self.spans - problem.targets
        self.stresses = problem.weights * self.r
        self.cost = 0.5 * self.by_part(self.stresses * self.r)

    def turned(self, axes: Floats) -> Expansion:
        """With displacements measured along orthonormal `axes` (d, d)."""
        turned = copy.copy(self)
        turned.u = self.u @ axes.T
        return turned

    def by_part(self, link_values: Floats) -> Floats:
        return np.bincount(self._owners, link_values, len(self.sizes))

    @cached_property
    def gamma(self) -> float:
        """The relative error of any sum over one sensor's links."""
        ends = np.concatenate([self.problem.i, self.problem.j[self.problem.j < self.problem.n]])
        return EPSILON * (16.0 + float(np.bincount(ends).max(initial=0)))

    @cached_property
    def blur(self) -> Floats:
        """(P,) the most by which rounding changes sqrt(2 Pi) at a point no worse than y."""
        sizes = self.spans + np.abs(self.problem.targets)
        norm = np.sqrt(self.by_part(self.problem.weights * sizes * sizes))
        return 2.0 * self.gamma * norm + self.summing * np.sqrt(2.0 * self.cost)

    @cached_property
    def summing(self) -> float:
        """The relative error of any sum over all links."""
        return self.gamma + EPSILON * len(self.r)

    @cached_property
    def _grain(self) -> Floats:
        """(m,) the length below which the coordinates of a link's ends cannot be told apart."""
        return RESOLUTION * (np.abs(self.y).max(axis=1)[self.problem.i] + np.sqrt(self.spans))

    @cached_property
    def tolerance(self) -> Floats:
        """(P,) the gap up to which a part is certified."""
        problem = self.problem
        slip = RELATIVE * np.minimum(problem.sigmas, np.abs(problem.ranges)) + self._grain
        floor = 2.0 * self.by_part(problem.weights * np.abs(problem.targets) * slip * slip)
        rounding = 8.0 * self.blur * (np.sqrt(2.0 * self.cost) + self.blur)
        return RELATIVE * self.cost + floor + rounding

    @cached_property
    def precise(self) -> Bools:
        """(P,) double precision resolves a tenth of every sigma, and nothing overflows."""
        error = self._grain + self.gamma * np.sqrt(self.spans)
        coarse = (10.0 * error > self.problem.sigmas) & (self.problem.weights > 0)
        return (self.by_part(coarse) == 0) & np.isfinite(self.tolerance)

    def lower_bound(self, gap: Floats) -> Floats:
        """(P,) of the true cost, where the computed one cannot fall by more than `gap`."""
        root = np.sqrt(2.0 * np.fmax(self.cost - gap, 0.0)) - self.blur
        return 0.5 * np.fmax(root, 0.0) ** 2
