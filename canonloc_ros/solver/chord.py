"""A step on the factor of an earlier solve, after the network has moved a little.

That factor is of J0' W0 J0. Given the new gradient J' W r, it turns the sideways pull of a stiff
link that has rotated into a large wrong move. Given J0' W0 r, it solves the old linear system for
the new residuals, and each link is met to within the angle that it has turned, however stiff it is.
"""

from __future__ import annotations

import numpy as np

from canonloc_ros.arrays import Floats, Ints
from canonloc_ros.solver.iterate import Iterate
from canonloc_ros.solver.linear import Factor
from canonloc_ros.solver.problem import Problem

DRIFT = 0.007  # the greatest mean square of the links' turns, weighted by their stiffness
OTHER = 0.15  # the square of the turn that does as much harm as a link that came or went
ALIKE = 2.0  # a link whose stiffness has changed by more than this factor counts as another one
MOST_STEPS = 4  # on one factor, or a network at rest would never heed a few new links


class Chord:
    """The factor that was made at `basis`."""

    def __init__(self, basis: Iterate, factor: Factor) -> None:
        self._basis, self._factor, self._steps = basis, factor, 0
        self._stiffness = float(basis.problem.weights.dot(basis.squares))

    def step(self, point: Iterate) -> tuple[Iterate, float] | None:
        """A lower point, and an ample guess of what is left to gain. None if the factor is unfit.

        Links that the factor does not know pull on nothing: it would not resist them either.
        """
        self._steps += 1
        if self._steps > MOST_STEPS or not self._stiffness:
            return None
        problem, incidence = point.problem, point.incidence
        u, squares, weights = self._as_factored(problem)
        now, then = problem.weights * point.squares, weights * squares
        alike = (now < ALIKE * then) & (then < ALIKE * now)
        weights = weights * alike
        ratios = np.sqrt(squares / (point.squares + ~alike))
        turns = u - point.u * ratios
        others = float(now.sum()) + self._stiffness - float((now + then) @ alike)
        drift = float(np.vdot(turns * weights, turns)) + OTHER * others
        if not drift <= DRIFT * self._stiffness:
            return None
        pull = 2.0 * incidence.net(u * (weights * ratios * point.r))
        direction = -self._factor.solve(pull + point.perturbation.gradient(point.y))
        if problem.heights is not None:
            direction[problem.pinned, -1] = 0.0
        moved = point.moved(point.y + point.line_search(direction)[0] * direction)
        unheard = 0.5 * float((moved.stresses * moved.r) @ ~alike)
        return moved, point.value - moved.value + unheard

    def _as_factored(self, problem: Problem) -> tuple[Floats, Floats, Floats]:
        """Each link's difference (d, m), its square and its weight, which is 0 for a new link."""
        basis, old = self._basis, self._basis.problem
        if problem.has_links(old.i, old.j):
            return basis.u, basis.squares, old.weights
        keys, known = _keys(problem), _keys(old)
        order = np.argsort(known, kind="stable")
        links = order.take(known.take(order).searchsorted(keys), mode="clip")
        weights = old.weights.take(links) * (known.take(links) == keys)
        return basis.u.take(links, axis=1), basis.squares.take(links), weights


def _keys(problem: Problem) -> Ints:
    return (problem.i.astype(np.int64) << 32) + problem.j
