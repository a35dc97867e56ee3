"""The three levels in order, part by part, within a time budget."""

from __future__ import annotations

import time

import numpy as np

from canonloc_ros.arrays import Bools, Floats
from canonloc_ros.solver.certify.anchored import anchored_proof, hopeless
from canonloc_ros.solver.certify.descent import descend
from canonloc_ros.solver.certify.expansion import Expansion
from canonloc_ros.solver.certify.findings import Findings
from canonloc_ros.solver.certify.result import Certificate
from canonloc_ros.solver.dual import Workspace
from canonloc_ros.solver.problem import Problem
from canonloc_ros.solver.threads import single_thread

MULTI_HOP = "too few nodes hear enough anchors for the first level, and no other was run"
NOT_FINITE = "the cost is not finite at these positions"


def certify(
    problem: Problem, y: Floats, budget: float = 0.0, workspace: Workspace | None = None
) -> Certificate:
    """Judge the local minimum near `y` (n, d), taking at most about `budget` seconds.

    A budget of 0 runs level (a) alone. The result's positions are those given wherever they are
    as good as what was found. `workspace` lends its analysis of the links and is not changed.
    """
    began = time.perf_counter()
    y = problem.pin(y)
    findings = Findings(problem, y, MULTI_HOP)
    with np.errstate(all="ignore"):
        skipped, cost = hopeless(problem, y)
        if not (np.isfinite(cost) and np.isfinite(y).all()):
            findings.blame(np.arange(problem.n), NOT_FINITE)
        elif not skipped.all():
            with single_thread():
                _first_level(findings, skipped, workspace)
            cost = problem.cost(findings.positions)
    return findings.certificate(cost, time.perf_counter() - began)


def _first_level(findings: Findings, skipped: Bools, workspace: Workspace | None) -> None:
    problem = findings.problem
    joined = bool((problem.j < problem.n).any())
    parts = problem.parts() if joined else np.arange(problem.n)
    sensors = np.arange(problem.n)
    if skipped.any():
        keep = ~np.isin(parts, parts[skipped])
        problem, workspace, sensors = problem.with_sensors(keep)[0], None, sensors[keep]
        parts = np.unique(parts[keep], return_inverse=True)[1]
    if problem.n:
        y = descend(problem, findings.given[sensors], workspace)
        if not problem.weights.all():
            problem = problem.with_links(problem.weights > 0)
        findings.record(sensors, anchored_proof(Expansion(problem, y, parts)))
