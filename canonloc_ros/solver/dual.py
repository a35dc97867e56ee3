"""The canonical dual with linear and quadratic perturbation.

Each link has one dual variable, its stress s_e. With B the link-sensor incidence matrix,

    Xi(y, s) = sum s_e r_e - s_e^2 / (2 w_e)            G(s) = 2 B' diag(s) B

    min_y  max_{s : G(s) + mu I >= 0}  Xi(y, s) + rho/2 |y - y_k|^2 - delta' y       0 < mu < rho

At a saddle point s = W r. If G(s) + rho I is positive definite there, the bracket is convex in
y, so y is the global minimiser of the perturbed cost and primal equals dual. That is a statement
on the perturbed problem only: `certify` speaks on the ranges alone.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from canonloc_ros.arrays import Floats
from canonloc_ros.errors import InputError, SolverError
from canonloc_ros.solver.iterate import Iterate
from canonloc_ros.solver.linear.blocks import scalar_blocks
from canonloc_ros.solver.newton import RESOLUTION, descend
from canonloc_ros.solver.perturbation import Perturbation
from canonloc_ros.solver.problem import Problem
from canonloc_ros.solver.threads import single_thread
from canonloc_ros.solver.workspace import Workspace

__all__ = ["DualResult", "Workspace", "minimize", "saddle_at", "solve_perturbed"]

MARGIN = 1e-9  # the share of rho that the definiteness test keeps back against rounding
FLAT = 1e-6  # curvature or gain, as a share of the whole, that counts as none: a flex is a minimum


@dataclass(frozen=True, eq=False)
class DualResult:
    """A saddle point with its evidence."""

    positions: Floats  # (n, d)
    stresses: Floats  # (m,)
    primal: float  # the perturbed cost at positions
    dual: float  # a lower bound on the perturbed cost; -inf unless definite
    definite: bool  # the positive-definiteness test was passed
    rho: float  # the smallest eigenvalue of the quadratic perturbation
    mu: float
    iterations: int
    stop: str  # converged, iteration limit, or rho too small


def solve_perturbed(
    problem: Problem,
    centre: Floats,
    rho: Floats | float,
    *,
    mu: float | None = None,
    delta: Floats | float | None = None,
    start: Floats | None = None,
    workspace: Workspace | None = None,
    tolerance: float = 1e-12,
    max_iterations: int = 100,
    anchored: bool = False,
) -> DualResult:
    """Solve one saddle problem about `centre`, which is y_k.

    `rho` is a number, one per sensor (n,), a block per sensor (n, d, d) or a matrix (nd, nd).
    The test is on G(s) + mu I where `mu` is given, and else on G(s) + rho, all but a margin.
    If `anchored`, a failure of the latter is tried again with the curvature that anchors give.
    """
    centre = _positions(problem, centre, "centre")
    perturbation = Perturbation(centre, _rho(problem, rho), _delta(problem, delta))
    workspace = workspace or Workspace(problem)
    with single_thread():
        least = perturbation.least()
        if least < 0.0 and np.ndim(rho) < 2:
            raise InputError("rho must not be negative")
        if mu is not None and not 0.0 <= mu <= least:
            raise InputError(f"mu must lie between 0 and rho ({least:g}), not at {mu:g}")
        first = problem.pin(centre if start is None else _positions(problem, start, "start"))
        point = Iterate(problem, perturbation, first)
        point, steps, stop = descend(point, workspace, tolerance, max_iterations)
        primal = point.value
        gap = _gap(point, workspace)
        if anchored and mu is None and math.isinf(gap):
            gap = _anchored_gap(point, workspace)
        if mu is not None and not _feasible(point, workspace, mu):
            gap = math.inf
    definite = math.isfinite(gap)
    stop = "rho too small" if stop == "converged" and not definite else stop
    mu = least * (1.0 - MARGIN) if mu is None else mu
    return DualResult(
        point.y, point.stresses, primal, primal - gap, definite, least, mu, steps, stop
    )


def saddle_at(problem: Problem, y: Floats, rho: Floats, workspace: Workspace) -> DualResult:
    """The saddle problem about `y` whose linear perturbation makes `y` stationary.

    Only the `anchored` test of `solve_perturbed` is left to do. `rho` is (n,), and the values are
    without the linear term.
    """
    y, rho = problem.pin(_positions(problem, y, "y")), _rho(problem, rho)
    point, least = Iterate(problem, Perturbation(y, rho), y), float(rho.min())
    if not math.isfinite(point.cost):
        raise SolverError("the cost is not finite at the positions")
    definite = (
        _is_dominant(point, rho)
        or math.isfinite(_gap(point, workspace))
        or math.isfinite(_anchored_gap(point, workspace))
    )
    dual, mu = point.cost if definite else -math.inf, least * (1.0 - MARGIN)
    return DualResult(y, point.stresses, point.cost, dual, definite, least, mu, 0, "converged")


def minimize(
    problem: Problem,
    start: Floats,
    *,
    delta: Floats | float | None = None,
    workspace: Workspace | None = None,
    tolerance: float = 1e-9,
    max_iterations: int = 100,
    verify: bool = True,
) -> DualResult:
    """A local minimum of Pi(y) - delta' y, by saddle problems whose centre follows the iterate.

    rho and mu adapt by themselves. The result describes the last saddle problem, centred on the
    result, with a mu that makes G(s) + mu I diagonally dominant. Any point has such a mu, so
    `definite` asks for more: the Hessian G(s) + J'WJ is positive definite, and Newton's step gains
    no more than the tolerance. `verify=False` skips that test, which costs a factor.
    """
    start = problem.pin(_positions(problem, start, "start"))
    perturbation = Perturbation(start, None, _delta(problem, delta))
    workspace = workspace or Workspace(problem)
    with single_thread():
        point = Iterate(problem, perturbation, start)
        point, steps, stop = descend(point, workspace, tolerance, max_iterations)
        definite = verify and problem.n > 0 and _is_minimum(point, workspace, tolerance)
    primal = point.value
    if not verify or not problem.n:
        return DualResult(point.y, point.stresses, primal, -math.inf, False, 0.0, 0.0, steps, stop)
    typical = 8.0 * float(problem.weights @ np.abs(problem.targets)) / problem.n
    mu = max(float(_deficits(point).max()), 0.0) + (1e-6 * typical or 1.0)
    # G + 2 mu I >= mu I bounds how far below its value here Xi can fall.
    dual = primal - float(np.vdot(point.gradient, point.gradient)) / (2.0 * mu)
    dual = dual if definite else -math.inf
    return DualResult(point.y, point.stresses, primal, dual, definite, 2.0 * mu, mu, steps, stop)


def _is_minimum(point: Iterate, workspace: Workspace, tolerance: float) -> bool:
    """The second-order test of a local minimum."""
    problem = point.problem
    pattern = workspace.pattern(problem, problem.dim, point.y)
    factor = point.factor(pattern, point.link_blocks(point.stresses), FLAT * point.stiffness)
    if factor is None:
        return False
    gain = 0.5 * float(np.vdot(point.gradient, factor.solve(point.gradient)))
    # Exact ranges leave no cost to take a share of, so a misfit of FLAT sigma counts as none.
    slip = FLAT * np.minimum(problem.sigmas, problem.ranges) + RESOLUTION * np.abs(point.y).max()
    floor = 2.0 * float((problem.weights * point.squares) @ (slip * slip))
    return gain <= max(tolerance, FLAT) * point.scale + floor


def _deficits(point: Iterate, margin: float = 0.0) -> Floats:
    """(n,) what each row of G(s) lacks to be diagonally dominant, by this share of its terms."""
    problem, s = point.problem, point.stresses
    return 2.0 * point.at_nodes(np.abs(s) * (margin + (problem.j < problem.n)) - s)


def _is_dominant(point: Iterate, rho: Floats) -> bool:
    """Whether G(s) + rho is positive definite by Gershgorin's test, which takes no factor."""
    return bool((_deficits(point, MARGIN) < rho).all())


def _gap(point: Iterate, workspace: Workspace) -> float:
    """Primal minus dual, 1/2 g' (G + R)^-1 g; inf unless G + R is positive definite."""
    problem, perturbation = point.problem, point.perturbation
    scalar = perturbation.isotropic and problem.heights is None
    rho = 0.0 if perturbation.rho is None else perturbation.rho
    if scalar and (2.0 * point.at_nodes(point.stresses) < -rho).any():
        return math.inf  # a negative diagonal, as noise gives in most large networks
    links = scalar_blocks(2.0 * point.stresses, 1 if scalar else problem.dim)
    return _fall(point, workspace, links, np.abs(point.stresses))


def _anchored_gap(point: Iterate, workspace: Workspace) -> float:
    """`_gap` for A + G + R, with A_i = 4 sum_k w_k (a_k - mean)(a_k - mean)' over i's anchors.

    A sensor's anchor residuals differ from their weighted mean by affine functions, so this much
    of the quartic is a convex quadratic, at any point.
    """
    problem = point.problem
    weights = problem.weights * (problem.j >= problem.n)
    totals = point.at_nodes(weights)
    if not totals.any() or (point.perturbation.isotropic and not totals.all()):
        return math.inf
    means = point.incidence.net(point.u * weights) / np.where(totals > 0, totals, 1.0)[:, None]
    centred = point.u - means.T.take(problem.i, axis=1)
    links = ((4.0 * weights * centred)[:, None] * centred).transpose(2, 0, 1)
    links += scalar_blocks(2.0 * point.stresses, problem.dim)
    sizes = np.abs(point.stresses) + 4.0 * weights * (point.u * point.u).sum(axis=0)
    return _fall(point, workspace, links, sizes)


def _fall(point: Iterate, workspace: Workspace, links: Floats, sizes: Floats) -> float:
    """How far a quadratic of these link blocks and R falls; inf unless it is positive definite."""
    pattern = workspace.pattern(point.problem, links.shape[1], point.y)
    factor = point.factor(pattern, links, -MARGIN * point.at_nodes(sizes))
    if factor is None:
        return math.inf
    return 0.5 * float(np.vdot(point.gradient, factor.solve(point.gradient)))


def _feasible(point: Iterate, workspace: Workspace, mu: float) -> bool:
    links, nodes = 2.0 * point.stresses[:, None, None], np.full((point.problem.n, 1, 1), mu)
    return workspace.pattern(point.problem, 1, point.y).factor(links, nodes) is not None


def _positions(problem: Problem, values: Floats, name: str) -> Floats:
    values, shape = np.asarray(values, float), (problem.n, problem.dim)
    if values.shape != shape or not np.isfinite(values).all():
        raise InputError(f"{name} must be a finite array of shape {shape}")
    return values


def _delta(problem: Problem, delta: Floats | float | None) -> Floats | None:
    if delta is None:
        return None
    spread = np.full((problem.n, problem.dim), delta, float) if np.ndim(delta) == 0 else delta
    return _positions(problem, np.asarray(spread), "delta")


def _rho(problem: Problem, rho: Floats | float) -> Floats:
    n, d = problem.n, problem.dim
    rho = np.full(n, rho, float) if np.ndim(rho) == 0 else np.asarray(rho, float)
    if rho.shape not in ((n,), (n, d, d), (n * d, n * d)) or not np.isfinite(rho).all():
        raise InputError("rho must be finite: a number or of shape (n,), (n, d, d) or (nd, nd)")
    return rho
