"""One connected part through levels (b) and (c), moving on to any better point that they find."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from canonloc_ros.arrays import Floats
from canonloc_ros.solver.certify.anchored import anchored_proof
from canonloc_ros.solver.certify.barrier import Point
from canonloc_ros.solver.certify.bracing import Bracing, brace
from canonloc_ros.solver.certify.clock import Clock, OutOfTime
from canonloc_ros.solver.certify.descent import descend
from canonloc_ros.solver.certify.expansion import Expansion
from canonloc_ros.solver.certify.findings import Proof
from canonloc_ros.solver.certify.paths import Paths
from canonloc_ros.solver.certify.spectrum import smallest_eigenvalue
from canonloc_ros.solver.dual import Workspace
from canonloc_ros.solver.problem import Problem

ROUNDS = 6  # better points that are judged in turn
SMALL = 100  # sensors
FIRST_SHARE = 0.8  # of each clique, with which level (b) starts; the search moves it from there
NARROW = 0.01  # a gap, over the cost, that a larger part is not worth searching again for
GAP_REMAINS = "a gap remains: at this noise the links do not confine the nodes enough to close it"
BREAKDOWN = "the search for a bound broke down in double precision"


class _Better(Exception):
    def __init__(self, y: Floats) -> None:
        self.y = y


def deepen(problem: Problem, y: Floats, clock: Clock) -> Proof:
    """`problem` is connected and has positive weights. Raises OutOfTime if nothing was done."""
    workspace = Workspace(problem)
    search = _Search(Expansion(problem, _settle(problem, y, workspace, clock)), workspace, clock)
    for _ in range(ROUNDS):
        try:
            search.run()
            break
        except OutOfTime as error:
            return replace(search.proof, obstacle=str(error))
        except _Better as better:
            search.move_to(better.y)
    return search.proof


class _Search:
    """`proof` is the best so far, also when a method raises."""

    def __init__(self, about: Expansion, workspace: Workspace, clock: Clock) -> None:
        self._workspace, self._clock = workspace, clock
        self.proof = anchored_proof(about, thorough=True)

    def move_to(self, y: Floats) -> None:
        old = self.proof.about
        first = anchored_proof(Expansion(old.problem, y), thorough=True)
        self._add(replace(first, improved=True, rivals=(old.y,)))

    def run(self) -> None:
        """With cliques, and then without if that might prove more."""
        about = self.proof.about
        if self.proof.closed[0] or not about.precise[0]:
            return
        self._clock.tick()
        if (bracing := brace(about)) is not None:
            self._add(anchored_proof(about, True, bracing))
            self._follow(bracing.with_shares(FIRST_SHARE * bracing.shares))
        if about.problem.n <= SMALL or self.proof.lower[0] < (1.0 - NARROW) * about.cost[0]:
            self._follow(None)

    def _follow(self, bracing: Bracing | None) -> None:
        if self.proof.closed[0]:
            return
        paths, obstacle = Paths(self.proof.about, self._clock, bracing), BREAKDOWN
        try:
            obstacle = self._stages(paths)
        except (ArithmeticError, np.linalg.LinAlgError):
            pass
        finally:
            self._add(_proof(paths, obstacle))

    def _stages(self, paths: Paths) -> str:
        """In the order that pays soonest. Returns why the gap is open, if it is."""
        centre = paths.centre()
        if centre is None:
            return BREAKDOWN
        promising = paths.promising(centre[0])
        if not promising:
            self._look(paths, *centre)
        # A tight bound comes first where time may run out, or where the gauge depends on it.
        tighten = not promising and (paths.about.problem.n > SMALL or paths.symmetry.free > 0)
        if tighten:
            self._look(paths, *paths.refine(*centre))
        stiffened = None if paths.closed else paths.confine(*centre)
        if stiffened is not None:
            self._look(paths, *stiffened)
        gained = stiffened if stiffened and stiffened[0].gap < 0.8 * centre[0].gap else None
        if not tighten and not (gained and paths.about.problem.n > SMALL):
            self._look(paths, *paths.refine(*centre))
        if gained:
            self._look(paths, *paths.refine(*gained))
        return GAP_REMAINS

    def _look(self, paths: Paths, point: Point, mu: float) -> None:
        """Descend from the relaxation's solution. Raises _Better if that ends lower."""
        about, problem = paths.about, paths.about.problem
        for start in () if paths.closed else paths.candidates(point, mu):
            y = _settle(problem, problem.pin(start), self._workspace, self._clock)
            cost, y = problem.cost(y), paths.symmetry.nearest(y)
            if cost < about.cost[0] - 2.0 * about.tolerance[0]:
                raise _Better(y)
            if math.isfinite(cost):
                self.proof = replace(self.proof, rivals=(*self.proof.rivals, y))

    def _add(self, proof: Proof) -> None:
        self.proof = self.proof.joined(proof)


def _settle(problem: Problem, y: Floats, workspace: Workspace, clock: Clock) -> Floats:
    """A descent in stretches that are short enough to keep to the clock."""
    stretch = min(max(100_000 // len(problem.i), 2), 100)
    for _ in range(math.ceil(200 / stretch)):
        clock.tick()
        y, converged = descend(problem, y, workspace, 1e-13, stretch)
        if converged:
            break
    return y


def _proof(paths: Paths, obstacle: str) -> Proof:
    level, eigenvalue = "a", math.nan
    if paths.tested is not None:
        level, minimum = paths.level, paths.tested.minimum
        eigenvalue = smallest_eigenvalue(minimum.terms, minimum.quadratic, minimum.factor)
    lower = np.array([paths.lower])
    return Proof(
        paths.about, lower, paths.radii, level, eigenvalue, obstacle, False, paths.ellipsoids
    )
