"""A point of the Newton iteration, its derivatives, and the exact line search from it."""

from __future__ import annotations

import math

import numpy as np

from canonloc_ros.arrays import Floats
from canonloc_ros.cached import cached_property
from canonloc_ros.solver.linear import Factor, Pattern
from canonloc_ros.solver.linear.blocks import scalar_blocks
from canonloc_ros.solver.linear.incidence import Incidence
from canonloc_ros.solver.perturbation import Perturbation
from canonloc_ros.solver.problem import Problem

PINNED = 1e14  # stiffness of a known height, relative to its node's


class Iterate:
    """A point with its link differences (d, m), residuals and stresses W r."""

    def __init__(
        self,
        problem: Problem,
        perturbation: Perturbation,
        y: Floats,
        incidence: Incidence | None = None,
    ) -> None:
        self.problem, self.perturbation, self.y = problem, perturbation, y
        self.incidence = incidence or Incidence(problem.n, problem.i, problem.j)
        self.u = self.incidence.along(y, problem.anchors)
        self.squares = _dot(self.u, self.u)
        self.r = self.squares - problem.targets
        self._weigh()

    def _weigh(self) -> None:
        self.stresses = self.problem.weights * self.r
        self.cost = 0.5 * float(self.stresses.dot(self.r))

    def reweighted(self, problem: Problem) -> Iterate:
        """The same point in a problem that differs in its weights alone."""
        point = Iterate.__new__(Iterate)
        point.problem, point.perturbation, point.y = problem, self.perturbation, self.y
        point.incidence, point.u, point.r = self.incidence, self.u, self.r
        point.squares = self.squares
        point._weigh()
        return point

    def moved(self, y: Floats) -> Iterate:
        return Iterate(self.problem, self.perturbation, y, self.incidence)

    def at_nodes(self, values: Floats) -> Floats:
        """(n,) the sum of a value per link over each sensor's links."""
        return self.incidence.sums(values)

    @property
    def value(self) -> float:
        """The perturbed cost."""
        return self.cost + self.perturbation.value(self.y)

    @property
    def scale(self) -> float:
        """What a tolerance is a share of: the perturbed cost without its linear term."""
        return self.cost + self.perturbation.size(self.y)

    @cached_property
    def gradient(self) -> Floats:
        """(n, d) of the perturbed cost, and equally of Xi at these stresses."""
        gradient = 2.0 * self.incidence.net(self.u * self.stresses)
        gradient += self.perturbation.gradient(self.y)
        if self.problem.heights is not None:
            gradient[self.problem.pinned, -1] = 0.0
        return gradient

    @cached_property
    def stiffness(self) -> Floats:
        """(n,) the positive scale of each sensor's curvature."""
        spans = np.maximum(self.r, 0.0) + np.abs(self.problem.targets)
        stiffness = 4.0 * self.at_nodes(self.problem.weights * spans)
        if np.count_nonzero(stiffness) == len(stiffness):
            return stiffness
        return np.where(stiffness > 0, stiffness, float(stiffness.max()) * 1e-6 or 1.0)

    def link_blocks(self, stresses: Floats | None) -> Floats:
        """(m, d, d) each link's share of G(s) (x) I + J' W J."""
        blocks = (4.0 * self.problem.weights * self.u)[:, None] * self.u
        if stresses is not None:
            doubled = 2.0 * stresses
            for axis in range(len(blocks)):
                blocks[axis, axis] += doubled
        return blocks.transpose(2, 0, 1)

    def factor(
        self, pattern: Pattern, link_blocks: Floats, shift: Floats, rough: bool = False
    ) -> Factor | None:
        """Of the links' matrix plus R and a shift (n,), with known heights held still."""
        node_blocks = scalar_blocks(shift, pattern.block)
        if self.problem.heights is not None and pattern.block == self.problem.dim:
            node_blocks[:, -1, -1] += PINNED * self.stiffness * self.problem.pinned
        return self.perturbation.factor(pattern, link_blocks, node_blocks, rough)

    def line_search(self, direction: Floats) -> tuple[float, Floats]:
        """The nearest minimum along the direction, where r(t) = r + a t + q t^2.

        With it come the stresses W (r + a t) that the linearised residuals give there.
        """
        weights = self.problem.weights
        moves = self.incidence.moves(direction, np.zeros(self.problem.anchors.shape))
        half, q = _dot(self.u, moves), _dot(moves, moves)  # a / 2 and q
        change = weights * half
        slope = 2.0 * float(self.stresses.dot(half)) + self.perturbation.slope(self.y, direction)
        linear = 4.0 * float(change.dot(half)) + 2.0 * float(self.stresses.dot(q))
        linear += self.perturbation.curve(direction)
        square, cube = 6.0 * float(change.dot(q)), 2.0 * float((weights * q).dot(q))
        sign = -1.0 if slope > 0.0 else 1.0
        length = sign * _first_root(sign * slope, linear, sign * square, cube)
        return length, self.stresses + (2.0 * length) * change


def _dot(a: Floats, b: Floats) -> Floats:
    total = a[0] * b[0]
    for axis in range(1, len(a)):
        total += a[axis] * b[axis]
    return total


def _first_root(c0: float, c1: float, c2: float, c3: float) -> float:
    """Where c0 + c1 t + c2 t^2 + c3 t^3 rises through zero, from c0 <= 0, searching from t = 1."""
    low, high, t = 0.0, math.inf, 1.0
    for _ in range(100):
        value = c0 + t * (c1 + t * (c2 + t * c3))
        low, high = (t, high) if value < 0.0 else (low, t)
        rise = c1 + t * (2.0 * c2 + 3.0 * t * c3)
        guess = t - value / rise if rise > 0.0 else -1.0
        if abs(guess - t) <= 1e-9 * t:
            return guess
        t = guess if low < guess < min(high, 4.0 * t) else min(0.5 * (low + high), 2.0 * t)
    return low
