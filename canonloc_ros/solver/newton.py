"""The primal-dual Newton iteration for the perturbed saddle problem.

With J = dr/dy, a quadratic perturbation R about y_k and a linear one delta, a step is

    (G(s) (x) I + J' W J + R + rho I) dy = -(J' W r + R (y - y_k) - delta)      s <- W (r + J dy)

where rho is a further proximal term about the current point, which adapts by itself. Along dy
the cost is a quartic, so the step length is exact. That lets an old factor stand in for the
matrix, with conjugate directions making up for its age; it is renewed when progress slows.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from canonloc_ros.arrays import Floats, Ints
from canonloc_ros.errors import SolverError
from canonloc_ros.solver.linear import Factor, Pattern
from canonloc_ros.solver.perturbation import Perturbation
from canonloc_ros.solver.problem import Problem

EPSILON = float(np.finfo(float).eps)
ALWAYS_FACTOR = 80  # unknowns up to which a new factor costs no more than a step
DAMPING = (1e-12, 1e-6, 1e6)  # least, first and greatest rho, as shares of a node's stiffness
SLOW = 0.3  # a step that leaves this share of the predicted decrease is slow
PINNED = 1e14  # stiffness of a known height, relative to its node's


class Workspace:
    """What solves of one network share. Links may come and go; the sensors must stay."""

    def __init__(self, problem: Problem) -> None:
        self.factor: Factor | None = None
        self._shape = (problem.n, problem.dim)
        self._links: tuple[Ints, Ints] = (problem.i, problem.j)
        self._patterns: dict[int, Pattern] = {}

    def pattern(self, problem: Problem, block: int) -> Pattern:
        """The pattern of the problem's links, for blocks of this size."""
        self.adopt(problem)
        links = (problem.i, problem.j)
        if not all(a is b or np.array_equal(a, b) for a, b in zip(links, self._links, strict=True)):
            self._patterns = {}
        self._links = links
        if block not in self._patterns:
            self._patterns[block] = Pattern(problem.n, *links, block)
        return self._patterns[block]

    def adopt(self, problem: Problem) -> None:
        """Forget everything if the problem has another number of unknowns."""
        if self._shape != (problem.n, problem.dim):
            self.factor, self._shape, self._patterns = None, (problem.n, problem.dim), {}


@dataclass(eq=False)
class Iterate:
    """A point with its link differences (d, m), residuals and stresses W r."""

    problem: Problem
    perturbation: Perturbation
    y: Floats

    def __post_init__(self) -> None:
        self.u = self.along_links(self.y, self.problem.anchors)
        self.r = np.einsum("de,de->e", self.u, self.u) - self.problem.targets
        self.stresses = self.problem.weights * self.r
        self.cost = 0.5 * float(self.stresses @ self.r)

    def along_links(self, y: Floats, anchors: Floats) -> Floats:
        points = np.concatenate([y.T, anchors.T], axis=1)
        return points.take(self.problem.i, axis=1) - points.take(self.problem.j, axis=1)

    def at_nodes(self, values: Floats) -> Floats:
        """(n,) the sum of a value per link over each sensor's links."""
        n = self.problem.n
        return np.bincount(self.problem.i, values, n) + np.bincount(self.problem.j, values, n)[:n]

    @cached_property
    def gradient(self) -> Floats:
        """(n, d) of the perturbed cost, and equally of Xi at these stresses."""
        problem, n = self.problem, self.problem.n
        gradient = np.empty(self.y.shape)
        for axis, force in enumerate(self.u * self.stresses):
            pushed = np.bincount(problem.i, force, n) - np.bincount(problem.j, force, n)[:n]
            gradient[:, axis] = 2.0 * pushed
        gradient += self.perturbation.gradient(self.y)
        if problem.heights is not None:
            gradient[problem.pinned, -1] = 0.0
        return gradient

    @cached_property
    def stiffness(self) -> Floats:
        """(n,) the positive scale of each sensor's curvature."""
        spans = np.maximum(self.r, 0.0) + np.abs(self.problem.targets)
        stiffness = 4.0 * self.at_nodes(self.problem.weights * spans)
        return np.where(stiffness > 0, stiffness, float(stiffness.max(initial=0.0)) * 1e-6 or 1.0)

    def link_blocks(self, stresses: Floats | None) -> Floats:
        """(m, d, d) each link's share of G(s) (x) I + J' W J."""
        blocks = (4.0 * self.problem.weights * self.u)[:, None] * self.u
        if stresses is not None:
            for axis in range(len(blocks)):
                blocks[axis, axis] += 2.0 * stresses
        return blocks.transpose(2, 0, 1)

    def factor(self, pattern: Pattern, link_blocks: Floats, shift: Floats) -> Factor | None:
        """Of the links' matrix plus R and a shift (n,), with known heights held still."""
        node_blocks = shift[:, None, None] * np.eye(pattern.block)
        if self.problem.heights is not None and pattern.block == self.problem.dim:
            node_blocks[:, -1, -1] += PINNED * self.stiffness * self.problem.pinned
        return self.perturbation.factor(pattern, link_blocks, node_blocks)


def descend(
    point: Iterate, workspace: Workspace, tolerance: float, max_iterations: int
) -> tuple[Iterate, int, str]:
    """Iterate until the predicted decrease is below `tolerance` times the cost.

    Returns the last point, the steps taken and why they stopped. Only steps with a new factor
    count against `max_iterations`.
    """
    problem, perturbation = point.problem, point.perturbation
    workspace.adopt(problem)
    if not math.isfinite(point.cost):
        raise SolverError("the cost is not finite at the starting point")
    if not point.y.size:
        return point, 0, "converged"
    fixed = np.zeros_like(problem.anchors)
    resolution = 8.0 * EPSILON * max(np.abs(point.y).max(), np.abs(problem.anchors).max(initial=0))
    damping, stresses, factors, steps, slow = DAMPING[1], None, 0, 0, 0
    patience = 0 if point.y.size <= ALWAYS_FACTOR else 2 if point.y.size < 5000 else 4
    last: tuple[Floats, Floats, float] | None = None
    while True:
        renew = workspace.factor is None or slow >= patience
        if renew:
            if factors == max_iterations:
                return point, steps, "iteration limit"
            workspace.factor = None
            workspace.factor, damping = _renew(point, workspace, stresses, damping)
            factors, slow, last = factors + 1, 0, None
        assert workspace.factor is not None
        gradient = point.gradient
        newton = -workspace.factor.solve(gradient)
        if problem.heights is not None:
            newton[problem.pinned, -1] = 0.0
        decrease = -float(np.vdot(gradient, newton))
        if not math.isfinite(decrease):
            workspace.factor = None
            raise SolverError("the Newton step is not finite")
        if decrease <= 0.0 or np.abs(newton).max() <= resolution:
            return point, steps, "converged"
        direction = newton
        if last is not None:
            beta = (decrease + float(np.vdot(last[1], newton))) / last[2]
            direction = newton + max(beta, 0.0) * last[0]
            slow += decrease > SLOW * last[2]
        last = direction, gradient, decrease
        slope = float(np.vdot(gradient, direction))
        length, change = _line_search(point, direction, point.along_links(direction, fixed), slope)
        stresses = point.stresses + length * change
        point = Iterate(problem, perturbation, point.y + length * direction)
        steps += 1
        scale = point.cost + perturbation.size(point.y)
        if 0.5 * decrease * max(length, 1.0) <= tolerance * scale:
            return point, steps, "converged"
        if renew:
            damping = damping * 0.1 if length > 0.6 else damping * 10 if length < 0.3 else damping
            damping = min(max(damping, DAMPING[0]), DAMPING[2])


def _renew(
    point: Iterate, workspace: Workspace, stresses: Floats | None, damping: float
) -> tuple[Factor, float]:
    """Factor at these stresses; where they are not dual feasible, at zero stress."""
    pattern = workspace.pattern(point.problem, point.problem.dim)
    while damping <= DAMPING[2]:
        factor = point.factor(pattern, point.link_blocks(stresses), damping * point.stiffness)
        if factor is not None:
            return factor, damping
        damping *= 100.0 if stresses is None else 1.0
        stresses = None
    raise SolverError("no rho makes the Newton matrix positive definite")


def _line_search(
    point: Iterate, direction: Floats, moves: Floats, slope: float
) -> tuple[float, Floats]:
    """The nearest minimum along the direction, where r(t) = r + a t + q t^2; and W a."""
    a = 2.0 * np.einsum("de,de->e", point.u, moves)
    q = np.einsum("de,de->e", moves, moves)
    change = point.problem.weights * a
    linear = float(change @ a + 2.0 * (point.stresses @ q)) + point.perturbation.curve(direction)
    square, cube = 3.0 * float(change @ q), 2.0 * float((point.problem.weights * q) @ q)
    sign = -1.0 if slope > 0.0 else 1.0
    return sign * _first_root(sign * slope, linear, sign * square, cube), change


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
