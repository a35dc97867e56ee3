"""What the certificates are compared with: the paper's own test, and a general SDP solver."""

from __future__ import annotations

import math

import numpy as np

from canonloc_ros.arrays import Floats
from canonloc_ros.solver.certify.clock import Clock
from canonloc_ros.solver.certify.expansion import Expansion
from canonloc_ros.solver.certify.paths import Paths
from canonloc_ros.solver.problem import Problem


def _incidence(problem: Problem) -> Floats:
    """(m, n + k)."""
    incidence = np.zeros((len(problem.i), problem.n + len(problem.anchors)))
    rows = np.arange(len(problem.i))
    incidence[rows, problem.i], incidence[rows, problem.j] = 1.0, -1.0
    return incidence


def plain_test(problem: Problem, y: Floats) -> bool:
    """Whether G(W r) is positive definite, by more than rounding, at the stationary point `y`."""
    b, stresses = _incidence(problem)[:, : problem.n], problem.weights * problem.residuals(y)
    least = np.linalg.eigvalsh(b.T @ (stresses[:, None] * b))[0]
    return bool(least > 1e-9 * (problem.weights * problem.ranges * problem.sigmas).max())


def sdp_bound(problem: Problem) -> float:
    """The least cost over [[I, y'], [y, X]] >= 0, by CVXPY and Clarabel."""
    import cvxpy

    n, dim, incidence = problem.n, problem.dim, _incidence(problem)
    unit = float(np.median(problem.ranges))
    anchors = (problem.anchors - problem.anchors.mean(axis=0)) / unit
    rows = np.hstack([incidence[:, n:] @ anchors, incidence[:, :n]])
    gram = cvxpy.Variable((dim + n, dim + n), PSD=True)
    spans = cvxpy.sum(cvxpy.multiply(rows @ gram, rows), axis=1)
    roots = np.sqrt(problem.weights) * unit**2
    norm = cvxpy.norm(cvxpy.multiply(roots, spans - problem.targets / unit**2))
    program = cvxpy.Problem(cvxpy.Minimize(norm), [gram[:dim, :dim] == np.eye(dim)])
    return 0.5 * float(program.solve(solver=cvxpy.CLARABEL)) ** 2


def dual_bound(problem: Problem, y: Floats) -> float:
    """Level (b) alone, summed over the parts."""
    parts, total = problem.parts(), 0.0
    for part in np.unique(parts):
        piece = problem.with_sensors(parts == part)[0]
        if len(piece.i):
            with np.errstate(all="ignore"):
                paths = Paths(Expansion(piece, y[parts == part]), Clock(math.inf, 0.0))
                if centre := paths.centre():
                    paths.refine(*centre)
            total += paths.lower
    return total
