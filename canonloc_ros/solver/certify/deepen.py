"""One connected part through levels (b) and (c), moving on to any better point that they find."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from canonloc_ros.arrays import Floats
from canonloc_ros.solver.certify.anchored import anchored_proof
from canonloc_ros.solver.certify.barrier import Point
from canonloc_ros.solver.certify.clock import Clock, OutOfTime
from canonloc_ros.solver.certify.descent import descend
from canonloc_ros.solver.certify.expansion import Expansion, squares
from canonloc_ros.solver.certify.findings import Proof
from canonloc_ros.solver.certify.paths import Paths
from canonloc_ros.solver.certify.spectrum import smallest_eigenvalue
from canonloc_ros.solver.dual import Workspace
from canonloc_ros.solver.problem import Problem

ROUNDS = 6  # better points that are judged in turn
SMALL = 100  # sensors
GAP_REMAINS = "a gap remains: at this noise the links do not confine the nodes enough to close it"
BREAKDOWN = "the search for a bound broke down in double precision"


class _Better(Exception):
    def __init__(self, y: Floats) -> None:
        self.y = y


def deepen(problem: Problem, y: Floats, clock: Clock) -> Proof:
    """`problem` is connected and has positive weights. Raises OutOfTime if nothing was done."""
    workspace = Workspace(problem)
    about = Expansion(problem, _settle(problem, y, workspace, clock))
    proof = anchored_proof(about, thorough=True)
    for _ in range(ROUNDS):
        if proof.closed[0] or not about.precise[0]:
            break
        paths = Paths(about, clock)
        try:
            return _join(proof, paths, _follow(paths, workspace))
        except OutOfTime as error:
            return _join(proof, paths, str(error))
        except (ArithmeticError, np.linalg.LinAlgError):
            return _join(proof, paths, BREAKDOWN)
        except _Better as better:
            proof, about = _join(proof, paths, GAP_REMAINS), Expansion(problem, better.y)
            first = anchored_proof(about, thorough=True)
            radii = np.fmin(first.radii, proof.radii + np.sqrt(squares(about.y - proof.about.y)))
            lower = np.maximum(first.lower, proof.lower)
            base = first if first.closed[0] else proof
            proof = replace(base, about=about, lower=lower, radii=radii, improved=True)
    return proof


def _follow(paths: Paths, workspace: Workspace) -> str:
    """The stages in the order that pays soonest. Returns why the gap is open, if it is."""
    centre = paths.centre()
    if centre is None:
        return BREAKDOWN
    promising = paths.promising(centre[0])
    if not promising:
        _look(paths, *centre, workspace)
    # A tight bound comes first where time may run out, or where the gauge depends on it.
    tighten = not promising and (paths.about.problem.n > SMALL or paths.symmetry.free > 0)
    if tighten:
        _look(paths, *paths.refine(*centre), workspace)
    stiffened = None if paths.closed else paths.confine(*centre)
    if stiffened is not None:
        _look(paths, *stiffened, workspace)
    if not tighten:
        _look(paths, *paths.refine(*centre), workspace)
    if stiffened is not None and stiffened[0].gap < 0.8 * centre[0].gap:
        _look(paths, *paths.refine(*stiffened), workspace)
    return GAP_REMAINS


def _look(paths: Paths, point: Point, mu: float, workspace: Workspace) -> None:
    """Raises _Better if a descent from the relaxation's solution ends lower."""
    about = paths.about
    for start in () if paths.closed else paths.candidates(point, mu):
        y = _settle(about.problem, about.problem.pin(start), workspace, paths.clock)
        if about.problem.cost(y) < about.cost[0] - 2.0 * about.tolerance[0]:
            raise _Better(paths.symmetry.nearest(y))


def _settle(problem: Problem, y: Floats, workspace: Workspace, clock: Clock) -> Floats:
    """A descent in stretches that are short enough to keep to the clock."""
    stretch = min(max(100_000 // len(problem.i), 2), 100)
    for _ in range(math.ceil(200 / stretch)):
        clock.tick()
        y, converged = descend(problem, y, workspace, 1e-13, stretch)
        if converged:
            break
    return y


def _join(proof: Proof, paths: Paths, obstacle: str) -> Proof:
    if paths.tested is None:
        return replace(proof, obstacle=obstacle)
    minimum = paths.tested.minimum
    return replace(
        proof,
        lower=np.maximum(proof.lower, paths.lower),
        radii=np.fmin(proof.radii, paths.radii),
        level=paths.level,
        eigenvalue=smallest_eigenvalue(minimum.terms, minimum.quadratic, minimum.factor),
        obstacle=obstacle,
    )
