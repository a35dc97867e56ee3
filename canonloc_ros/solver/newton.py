"""The primal-dual Newton iteration for the perturbed saddle problem.

With J = dr/dy, a quadratic perturbation R about y_k and a linear one delta, a step is

    (G(s) (x) I + J' W J + R + rho I) dy = -(J' W r + R (y - y_k) - delta)      s <- W (r + J dy)

where rho is a further proximal term about the current point, which adapts by itself. Along dy
the cost is a quartic, so the step length is exact. That lets an old factor stand in for the
matrix, with conjugate directions making up for its age; it is renewed when progress slows.

Short links can weigh a million times more than most, and they turn as their ends move, which no
linear step follows. While they are far from fitting, the first step has their weights capped.
"""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from canonloc_ros.arrays import Floats
from canonloc_ros.errors import SolverError
from canonloc_ros.solver import stragglers
from canonloc_ros.solver.iterate import Iterate
from canonloc_ros.solver.linear import Factor
from canonloc_ros.solver.workspace import Workspace

EPSILON = float(np.finfo(float).eps)
RESOLUTION = 16 * EPSILON  # of a position, as a share of the largest coordinate
ALWAYS_FACTOR = 80  # unknowns up to which a new factor costs no more than a step
DAMPING = (1e-12, 1e-6, 1e6)  # least, first and greatest rho, as shares of a node's stiffness
SINGLE = 5e-7  # damping that outweighs the rounding of a factor in single precision
SLOW = 0.3  # a step that leaves this share of the predicted decrease is slow
ASTRAY = 2.0  # a factor whose predicted decrease grows by this much no longer fits
NEAR = 1e-4  # share of the cost that is left to gain when the Hessian is likely to be definite
STIFF = 50.0  # the cap on the eased weights, in median weights; 30 to 100 do as well
STRAINED = 0.03  # share of the eased cost that the cap saves where stiff links are strained
BENT = 0.01  # and that a linear step must leave for the eased step to be worth a factor
ASIDE = 15  # most factors that stragglers get at a time

CONVERGED, LIMIT = "converged", "iteration limit"


def descend(
    point: Iterate, workspace: Workspace, tolerance: float, max_iterations: int
) -> tuple[Iterate, int, str]:
    """Iterate until the predicted decrease is below `tolerance` times the cost.

    Returns the last point, the steps taken and why they stopped. Only steps with a new factor
    count against `max_iterations`.
    """
    workspace.adopt(point.problem)
    if not math.isfinite(point.cost):
        raise SolverError("the cost is not finite at the starting point")
    if not point.y.size:
        return point, 0, CONVERGED
    eased = _eased(point) if max_iterations > 1 and point.y.size > ALWAYS_FACTOR else None
    steps = 0
    if eased is not None or tolerance >= 1.0:
        # It would hold stiff links in their old directions, and one step would not show its age.
        workspace.factor = None
    if eased is not None and _bending(point) > BENT * eased.cost:
        eased, steps, _ = _Descent(eased, workspace).run(math.inf, 1)
        point = min(eased.reweighted(point.problem), point, key=lambda found: found.value)
        workspace.factor, max_iterations = None, max_iterations - 1
    point, more, stop = _Descent(point, workspace).run(tolerance, max_iterations)
    return point, steps + more, stop


def _bending(point: Iterate) -> float:
    """The cost that a linear step leaves, if each link's ends move across it as far as along it."""
    left = point.r * point.r / (4.0 * np.maximum(point.squares, point.problem.targets) + 1e-300)
    return 0.5 * float((point.problem.weights * left).dot(left))


def _eased(point: Iterate) -> Iterate | None:
    """The same point with the greatest weights capped, if their links are strained."""
    weights = point.problem.weights
    if not len(weights):
        return None
    middle = len(weights) - 1 - np.count_nonzero(weights) // 2  # of those that are not zero
    cap = STIFF * np.partition(weights, middle)[middle]
    eased = point.reweighted(replace(point.problem, weights=np.minimum(weights, cap)))
    return eased if 0.0 < (1.0 + STRAINED) * eased.cost < point.cost else None


class _Descent:
    """Steps on one cost."""

    def __init__(self, point: Iterate, workspace: Workspace) -> None:
        self.point, self._workspace = point, workspace
        self.factors, self.left = 0, 0.0  # new factors made, and the last predicted decrease
        self._damping = DAMPING[1]
        self._stresses: Floats | None = None
        self._last: tuple[Floats, Floats, float] | None = None  # direction, gradient, decrease

    def run(self, tolerance: float, max_factors: int) -> tuple[Iterate, int, str]:
        size, anchors = self.point.y.size, self.point.problem.anchors
        resolution = 8.0 * EPSILON * max(abs(self.point.y).max(), abs(anchors).max(initial=0.0))
        patience = 0 if size <= ALWAYS_FACTOR else 2 if size < 5000 else 4  # slow steps per factor
        steps = slow = 0
        while True:
            fresh = self._workspace.factor is None or slow >= patience
            if fresh:
                if self.factors == max_factors:
                    return self.point, steps, LIMIT
                self._renew()
                slow = 0
            newton, decrease = self._newton()
            if decrease <= 0.0 or abs(newton).max() <= resolution:
                self.left = 0.0
                return self.point, steps, CONVERGED
            rate = decrease / self._last[2] if self._last else 0.0
            if rate > SLOW:
                settled = not slow and self._settle_stragglers(newton, tolerance, decrease)
                slow = patience if rate > ASTRAY else slow + 1
                if settled or rate > ASTRAY:
                    continue
            length = self._step(newton, decrease)
            steps, self.left = steps + 1, 0.5 * decrease * max(length, 1.0)
            if self.left <= tolerance * self.point.scale:
                return self.point, steps, CONVERGED
            if fresh:
                change = 0.1 if length > 0.6 else 10.0 if length < 0.3 else 1.0
                self._damping = min(max(self._damping * change, DAMPING[0]), DAMPING[2])

    def _newton(self) -> tuple[Floats, float]:
        """The step by the kept factor, and twice the decrease that it predicts."""
        problem, gradient = self.point.problem, self.point.gradient
        assert self._workspace.factor is not None
        newton = -self._workspace.factor.solve(gradient)
        if problem.heights is not None:
            newton[problem.pinned, -1] = 0.0
        decrease = -float(np.vdot(gradient, newton))
        if not math.isfinite(decrease):
            self._workspace.factor = None
            raise SolverError("the Newton step is not finite")
        return newton, decrease

    def _step(self, newton: Floats, decrease: float) -> float:
        """Move along the conjugate direction, and return the step length."""
        point, direction = self.point, newton
        if self._last:
            before, gradient, then = self._last
            beta = (decrease + float(np.vdot(gradient, newton))) / then
            direction = newton + max(beta, 0.0) * before
        self._last = direction, point.gradient, decrease
        length, self._stresses = point.line_search(direction)
        self.point = point.moved(point.y + length * direction)
        return length

    def _settle_stragglers(self, newton: Floats, tolerance: float, decrease: float) -> bool:
        point, sensors = self.point, stragglers.find(self.point, newton)
        if sensors is None:
            return False
        problem, links = point.problem.around(sensors, point.y)
        part = Iterate(problem, point.perturbation.of(sensors), point.y[sensors])
        enough = max(tolerance * point.scale, 1e-3 * min(self.left, decrease))
        descent = _Descent(part, Workspace(part.problem))
        part = descent.run(enough / part.scale if part.scale else tolerance, ASIDE)[0]
        y = point.y.copy()
        y[sensors] = part.y
        self.point, self._last = point.moved(y), None
        if self._stresses is not None:
            self._stresses[links] = part.stresses
        return True

    def _renew(self) -> None:
        """Factor at the last stresses; where they are not dual feasible, at their positive part.

        Far from its minimum, a large network nearly always has a place where they are not.
        """
        workspace, stresses = self._workspace, self._stresses
        workspace.factor, self._last = None, None
        if stresses is not None:
            near = self.point.y.size <= ALWAYS_FACTOR or self.left <= NEAR * self.point.scale
            exact = self._factor(stresses) if near else None
            workspace.factor = exact or self._factor(np.maximum(stresses, 0.0))
        while workspace.factor is None:
            if self._damping > DAMPING[2]:
                raise SolverError("no rho makes the Newton matrix positive definite")
            workspace.factor = self._factor(None)
            self._damping *= 1.0 if workspace.factor else 100.0
        self.factors += 1

    def _factor(self, stresses: Floats | None) -> Factor | None:
        point = self.point
        pattern = self._workspace.pattern(point.problem, point.problem.dim, point.y)
        shift, rough = self._damping * point.stiffness, self._damping >= SINGLE
        return point.factor(pattern, point.link_blocks(stresses), shift, rough)
