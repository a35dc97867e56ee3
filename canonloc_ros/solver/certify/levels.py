"""The three levels in order, part by part, within a time budget."""

from __future__ import annotations

import time

import numpy as np

from canonloc_ros.arrays import Bools, Floats, Ints
from canonloc_ros.solver.certify.anchored import anchored_proof, hopeless
from canonloc_ros.solver.certify.clock import Clock, OutOfTime
from canonloc_ros.solver.certify.deepen import deepen
from canonloc_ros.solver.certify.descent import descend
from canonloc_ros.solver.certify.expansion import Expansion
from canonloc_ros.solver.certify.findings import CERTIFIED, Findings
from canonloc_ros.solver.certify.result import Certificate
from canonloc_ros.solver.dual import Workspace
from canonloc_ros.solver.problem import Problem
from canonloc_ros.solver.threads import single_thread

MULTI_HOP = "too few nodes hear enough anchors for the first level, and no other was run"
MOST_UNKNOWNS = 60_000  # coordinates in a part that levels (b) and (c) take on
LEAST_SECONDS_PER_LINK = 3e-5  # no bound is tried in less: the fastest take three times as long
TOO_LARGE = f"bounds are limited to connected parts of {MOST_UNKNOWNS:,} coordinates"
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
        elif budget > 0 or not skipped.all():
            with single_thread():
                joined = bool((problem.j < problem.n).any())
                parts = problem.parts() if joined else np.arange(problem.n)
                _first_level(findings, parts, skipped, workspace)
                if budget > 0:
                    _deeper_levels(findings, parts, Clock(budget, began))
            cost = problem.cost(findings.positions)
    return findings.certificate(cost, time.perf_counter() - began)


def _first_level(
    findings: Findings, parts: Ints, skipped: Bools, workspace: Workspace | None
) -> None:
    problem, sensors = findings.problem, np.arange(findings.problem.n)
    if skipped.any():
        keep = ~np.isin(parts, parts[skipped])
        problem, workspace, sensors = problem.with_sensors(keep)[0], None, sensors[keep]
        parts = np.unique(parts[keep], return_inverse=True)[1]
    if problem.n:
        y = descend(problem, findings.given[sensors], workspace)[0]
        if not problem.weights.all():
            problem = problem.with_links(problem.weights > 0)
        findings.record(sensors, anchored_proof(Expansion(problem, y, parts)))


def _deeper_levels(findings: Findings, parts: Ints, clock: Clock) -> None:
    """The parts that are still open, smallest first."""
    problem = findings.problem.with_links(findings.problem.weights > 0)
    sizes, links = (
        np.bincount(parts),
        np.bincount(parts[problem.i], minlength=parts.max(initial=-1) + 1),
    )
    waiting = np.unique(parts[findings.ranks != CERTIFIED])
    waiting = waiting[np.argsort(links[waiting], kind="stable")]
    for done, part in enumerate(waiting):
        members = parts == part
        if sizes[part] * problem.dim > MOST_UNKNOWNS:
            findings.blame(members, TOO_LARGE)
        elif links[part]:
            try:
                clock.require(LEAST_SECONDS_PER_LINK * links[part])
                proof = deepen(problem.with_sensors(members)[0], findings.positions[members], clock)
            except OutOfTime as error:
                findings.blame(np.isin(parts, waiting[done:]), str(error))
                return
            findings.record(np.flatnonzero(members), proof)
