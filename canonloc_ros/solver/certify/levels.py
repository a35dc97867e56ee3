"""The three levels in order, part by part, within a time budget."""

from __future__ import annotations

import math
import time
from dataclasses import replace
from functools import partial

import numpy as np

from canonloc_ros.arrays import Bools, Floats, Ints
from canonloc_ros.solver.certify.anchored import anchored_proof, hopeless
from canonloc_ros.solver.certify.bracing import brace
from canonloc_ros.solver.certify.cliques import MOST_MEMBERS
from canonloc_ros.solver.certify.clock import Clock, OutOfTime
from canonloc_ros.solver.certify.deepen import deepen
from canonloc_ros.solver.certify.descent import descend
from canonloc_ros.solver.certify.expansion import Expansion
from canonloc_ros.solver.certify.findings import CERTIFIED, PROOFS, UNKNOWN, Findings, Proof
from canonloc_ros.solver.certify.lone import Lone
from canonloc_ros.solver.certify.result import Certificate
from canonloc_ros.solver.dual import Workspace
from canonloc_ros.solver.problem import Problem
from canonloc_ros.solver.threads import single_thread

MOST_UNKNOWNS = 60_000  # coordinates in a part that levels (b) and (c) take on
LARGE = 5000  # sensors above which factors are spent sparingly
LEAST_SECONDS = 2e-6  # per link and root of the sensors; bounds take 3 to 6 times as long
MOST_BRACED = 6000  # links that level (a) braces with no budget: a quarter of a step at 10 Hz
BRACED_PER_SECOND = 25_000  # and with one, which takes up to half of it
RARELY = 10  # a proof that has failed in this many steps is tried in only one of so many
MULTI_HOP = "too few nodes hear enough anchors for the first level, and no other was run"
TOO_LARGE = f"bounds are limited to connected parts of {MOST_UNKNOWNS:,} coordinates"
NOT_FINITE = "the cost is not finite at these positions"


def certify(
    problem: Problem, y: Floats, budget: float = 0.0, workspace: Workspace | None = None
) -> Certificate:
    """Judge the local minimum near `y` (n, d), taking at most about `budget` seconds.

    Level (a) always runs, and alone if the budget is 0. The result's positions are those given
    wherever they are as good as what was found. `workspace` lends its analysis of the links.
    Without a budget it also remembers the cliques that held, and which proofs keep failing. Those
    are tried rarely.
    """
    began = time.perf_counter()
    findings = Findings(problem, problem.pin(y), MULTI_HOP)
    with np.errstate(all="ignore"):
        skipped, cost = hopeless(problem, findings.given)
        if not (np.isfinite(cost) and np.isfinite(findings.given).all()):
            findings.blame(np.arange(problem.n), NOT_FINITE)
        elif problem.n and (budget > 0 or len(problem.i) <= MOST_BRACED or not skipped.all()):
            _run(findings, skipped, workspace, Clock(budget, began) if budget > 0 else None)
            cost = problem.cost(findings.positions)
    return findings.certificate(cost, time.perf_counter() - began)


def certify_lone(problem: Problem, y: Floats) -> Certificate | None:
    """The minimum that `y` (n, d) lies on the slope of, if level (a) certifies it in closed form.

    That takes sensors that range to anchors only. For them it does the work of a local solve and
    of `certify` at once.
    """
    began = time.perf_counter()
    if not problem.n or problem.heights is not None or problem.j.min(initial=problem.n) < problem.n:
        return None
    lone = Lone(problem, y)
    proof = lone.proof()
    if proof is None or not proof.about.precise.all() or not lone.runs_down_to(proof):
        return None
    cost = float(proof.about.cost.sum())
    return Certificate(
        verdict="certified",
        reason=PROOFS[proof.level],
        positions=proof.about.y,
        cost=cost,
        lower_bound=min(float(proof.lower.sum()), cost),
        verdicts=("certified",) * problem.n,
        radii=proof.radii,
        eigenvalue=proof.eigenvalue,
        tolerance=float(proof.about.tolerance.sum()),
        improved=False,
        seconds=time.perf_counter() - began,
        level=proof.level,
    )


def _run(
    findings: Findings, skipped: Bools, workspace: Workspace | None, clock: Clock | None
) -> None:
    problem, parts = findings.problem, np.arange(findings.problem.n)
    if (problem.j < problem.n).any():
        parts = problem.parts()
    elif problem.heights is None and (proof := Lone(problem, findings.given).proof()):
        findings.record(parts, proof)
        return
    with single_thread():
        tried = ~np.isin(parts, parts[skipped]) if skipped.any() else ~skipped
        if tried.all() and problem.n > LARGE and (proof := _exact_fit(findings, parts)):
            findings.record(np.arange(problem.n), proof)
        else:
            _first_level(findings, parts, tried, workspace, clock)
        if clock is not None and (findings.ranks != CERTIFIED).any():
            _try_mirrors(findings, parts)
            _deeper_levels(findings, parts, clock)


def _first_level(
    findings: Findings, parts: Ints, tried: Bools, workspace: Workspace | None, clock: Clock | None
) -> None:
    """Plain on the `tried` sensors, then with cliques on the parts that are still open."""
    memory = workspace if workspace is not None and clock is None else Workspace(findings.problem)
    misses = memory.misses
    about, solved = None, ~tried
    for braced in (False, True):
        chosen = _braceable(findings, parts, clock) if braced else tried
        misses[braced] += bool(chosen.any())
        if not chosen.any() or (misses[braced] > RARELY and misses[braced] % RARELY):
            continue
        if about is None or (chosen != solved).any():
            about = _local_minimum(findings.problem, findings.positions, parts, chosen, workspace)
        solved, thorough = chosen, clock is not None
        proof = (
            _braced_proof(about, thorough, memory) if braced else anchored_proof(about, thorough)
        )
        if proof is not None:
            findings.record(np.flatnonzero(chosen), proof)
            if (findings.ranks[chosen] != UNKNOWN).any():
                misses[braced] = 0


def _braced_proof(about: Expansion, thorough: bool, memory: Workspace) -> Proof | None:
    """With the cheapest cliques that certify: those of the last proof, a few, or all."""
    problem, proof = about.problem, None
    kept, memory.frame = memory.frame and memory.frame.carried(problem), None
    attempts = [partial(brace, about, kept)] if kept else []
    if not thorough and len(problem.i) > MOST_MEMBERS * problem.n:  # cliques overlap many times
        attempts.append(partial(brace, about, few=True))
    for attempt in (*attempts, partial(brace, about)):
        if (bracing := attempt()) is not None:
            proof = anchored_proof(
                about, thorough, bracing, memory if memory.fits(problem) else None
            )
            if proof.closed.all():
                memory.frame = bracing.frame
                break
    return proof


def _braceable(findings: Findings, parts: Ints, clock: Clock | None) -> Bools:
    """(n,) the open parts of several sensors; none if there is no time for their links."""
    problem, most = findings.problem, float(MOST_BRACED)
    chosen = (findings.ranks == UNKNOWN) & (np.bincount(parts)[parts] > 1)
    if clock is not None and np.count_nonzero(chosen) * problem.dim <= MOST_UNKNOWNS:
        most = max(most, BRACED_PER_SECOND * clock.left)
    return chosen & (0 < np.count_nonzero(chosen[problem.i]) <= most)


def _exact_fit(findings: Findings, parts: Ints) -> Proof | None:
    """No cost is below zero. That needs no factor, and gives no radii."""
    about = Expansion(findings.problem, findings.given, parts)
    proof = Proof(about, np.zeros(len(about.cost)), findings.radii, "", math.nan, "")
    return proof if proof.closed.all() else None


def _local_minimum(
    problem: Problem, y: Floats, parts: Ints, chosen: Bools, workspace: Workspace | None = None
) -> Expansion:
    """Of the chosen sensors, which make up whole parts."""
    if not chosen.all():
        problem, y, workspace = problem.with_sensors(chosen)[0], y[chosen], None
        parts = np.unique(parts[chosen], return_inverse=True)[1]
    y = descend(problem, y, workspace, iterations=20 if problem.n <= LARGE else 2)[0]
    if not problem.weights.all():
        problem = problem.with_links(problem.weights > 0)
    return Expansion(problem, y, parts)


def _try_mirrors(findings: Findings, parts: Ints) -> None:
    """A sensor that is a part by itself fails level (a) only if it is at the wrong minimum."""
    problem, y = findings.problem, findings.positions.copy()
    heard = np.bincount(problem.i, problem.weights > 0, problem.n)
    chosen = (np.bincount(parts)[parts] == 1) & (findings.ranks != CERTIFIED)
    chosen &= (heard > problem.dim) & ~problem.pinned
    if not chosen.any():
        return
    alone = problem.with_links(problem.weights > 0).with_sensors(chosen)[0]
    before = Expansion(alone, y[chosen], np.arange(alone.n))
    y[chosen] = Lone(alone, y[chosen]).mirrored()
    after = _local_minimum(problem, y, parts, chosen)
    y[chosen] = after.y
    chosen[chosen] = after.cost < before.cost - 2.0 * before.tolerance
    if chosen.any():
        proof = anchored_proof(_local_minimum(problem, y, parts, chosen))
        left = findings.positions[chosen]
        findings.record(np.flatnonzero(chosen), replace(proof, improved=True, rivals=(left,)))


def _deeper_levels(findings: Findings, parts: Ints, clock: Clock) -> None:
    """The parts that are still open, smallest first."""
    problem, sizes = findings.problem, np.bincount(parts)
    if not problem.weights.all():
        problem = problem.with_links(problem.weights > 0)
    links = np.bincount(parts[problem.i], minlength=len(sizes))
    waiting = np.unique(parts[findings.ranks != CERTIFIED])
    waiting = waiting[np.argsort(links[waiting], kind="stable")]
    for done, part in enumerate(waiting):
        members = parts == part
        if sizes[part] * problem.dim > MOST_UNKNOWNS:
            findings.blame(members, TOO_LARGE)
        elif links[part]:
            try:
                clock.require(LEAST_SECONDS * links[part] * math.sqrt(sizes[part]))
                proof = deepen(problem.with_sensors(members)[0], findings.positions[members], clock)
            except OutOfTime as error:
                findings.blame(np.isin(parts, waiting[done:]), str(error))
                return
            findings.record(np.flatnonzero(members), proof)
