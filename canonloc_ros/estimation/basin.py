"""The search for a better basin, which may run beside the tracker."""

from __future__ import annotations

import math
from collections.abc import Callable
from concurrent.futures import Executor, Future
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from canonloc_ros.arrays import Bools, Floats, Ints
from canonloc_ros.solver import robust
from canonloc_ros.solver.dual import minimize
from canonloc_ros.solver.locate import Options, locate
from canonloc_ros.solver.noise import Noise
from canonloc_ros.solver.problem import Problem

MARGIN = robust.SATURATION / 2  # the fall in chi-square that a move must bring: half an outlier
INLINE = 3  # nodes up to which a search is too short to be worth sending away
SOONEST = 0.4  # s between two searches
LATEST = 60.0
PATIENCE = 2.0  # s that a search waits while links are still coming in: sparse graphs are slow
FEW_LINKS = 200  # unless there are fewer links than this,
AMPLE = 7  # or more than this many per node


@dataclass(frozen=True, eq=False)
class Finding:
    """Better places for some nodes, and what else the search learnt."""

    names: tuple[str, ...]  # of the searched points
    before: Floats  # (n, d) where the nodes were; NaN for those that had no place
    after: Floats  # (n, d) NaN where it should stay as it is
    offsets: Floats | None = None  # per point
    noise: Noise | None = None
    scale: float = 1.0

    def places(self, now: Floats) -> Floats:
        """`after`, less the nodes that have found another place since, given where they are."""
        moved = np.linalg.norm(now - self.before, axis=1)
        waiting = moved <= 0.5 * np.linalg.norm(self.after - self.before, axis=1)
        return np.where((np.isnan(now[:, 0]) | waiting)[:, None], self.after, np.nan)


def search(
    problem: Problem, names: tuple[str, ...], y: Floats, offsets: Floats, options: Options
) -> Finding:
    """Solve the raw ranges from a cold start, and compare the result with `y` and `offsets`."""
    found = locate(problem, options)
    after = np.where(np.isnan(y), found.positions, np.nan)
    if np.isfinite(y).any():
        ranges = np.maximum(problem.ranges - offsets[problem.i] - offsets[problem.j], 0.0)
        moves = better(replace(problem, ranges=ranges), y, found.positions, options.robust)
        after[moves] = found.positions[moves]
    noise = found.noise if options.estimate_noise else None
    return Finding(names, y, after, found.offsets, noise, found.scale)


def better(problem: Problem, y: Floats, other: Floats, bounded: bool) -> Bools:
    """(n,) the nodes of each linked group that fits clearly better at `other` than at `y`."""
    both = np.isfinite(y[:, 0] + other[:, 0])
    problem, y, other = problem.with_sensors(both)[0], y[both], other[both]
    moves = np.zeros(len(both), bool)
    if not len(problem.i):
        return moves
    gaps = np.linalg.norm(other - y, axis=1)
    apart = gaps > 3.0 * np.median(problem.sigmas)
    reach = np.where(apart, 0.5 * gaps, np.inf)
    scores = [_refitted(problem, points, reach, bounded) for points in (y, other)]
    losses = [_loss(z) if bounded else z * z for z in scores]
    inner = np.append(apart, np.zeros(len(problem.anchors), bool))
    groups = problem.with_links(inner[problem.i] & inner[problem.j]).parts()
    owners = np.where(inner[problem.j], problem.j, problem.i)
    gains = np.bincount(groups[owners], losses[0] - losses[1], problem.n)
    # Where enough links hold a group and the rest only read long, blocked paths explain it too.
    touching = inner[problem.i] | inner[problem.j]
    fitting, short = (
        np.bincount(groups[owners], touching & marked, problem.n)
        for marked in (np.abs(scores[0]) < robust.KNEE, scores[0] > 1.5 * robust.KNEE)
    )
    held = (
        bounded & (short == 0) & (fitting > problem.dim * np.bincount(groups, minlength=problem.n))
    )
    moves[both] = apart & (gains > np.where(held, 4.0 * MARGIN, MARGIN))[groups]
    return moves


def _refitted(problem: Problem, y: Floats, reach: Floats, bounded: bool) -> Floats:
    """Misfits in sigmas after a fit to these links, lest the motion prior count against `y`.

    A node that the fit would take further than its `reach` stays: that is another place.
    """
    trust = robust.trust(problem.misfits(y) / problem.sigmas) if bounded else 1.0
    trusted = replace(problem, weights=problem.weights * trust)
    fitted = minimize(trusted, y, tolerance=1e-4, max_iterations=5, verify=False).positions
    near = np.linalg.norm(fitted - y, axis=1, keepdims=True) < reach[:, None]
    return problem.misfits(np.where(near, fitted, y)) / problem.sigmas


def _loss(z: Floats) -> Floats:
    """The robust loss, with a range that reads long easier to believe wrong than a short one."""
    ceilings = np.where(z < 0.0, 0.75, 1.5)
    return ceilings * robust.loss(z / np.sqrt(ceilings))


class Searcher:
    """Runs one search at a time: soon after new trouble, and ever more rarely without any."""

    def __init__(self, background: Executor | None) -> None:
        self._background = background
        self._running: Future[Finding] | None = None
        self.started, self._pause = -np.inf, SOONEST
        self._excused: frozenset[int] = frozenset()  # troubled nodes that a search has seen
        self._links = self._latest = 0  # at the last search, and at the last step
        self._steady = -math.inf

    def due(self, time: float, troubled: Ints, problem: Problem) -> bool:
        """`troubled` holds slots."""
        links = len(problem.i)
        growing = max(1.05 * self._latest, FEW_LINKS) < links < AMPLE * problem.n
        self._latest = links
        self._steady = self._steady if growing and math.isfinite(self._steady) else time
        if self._running is not None or (growing and time - self._steady < PATIENCE):
            return False
        waited = time - self.started
        grown = len(troubled) > 0 and links > 1.1 * self._links
        if grown or (waited >= SOONEST and not self._excused.issuperset(troubled.tolist())):
            return True
        return waited >= self._pause

    def start(
        self, time: float, troubled: Ints, problem: Problem, job: Callable[[], Finding]
    ) -> None:
        self.started, self._pause = time, min(4.0 * self._pause, LATEST)
        self._excused, self._links = frozenset(troubled.tolist()), len(problem.i)
        if self._background is not None and problem.n > INLINE:
            with suppress(RuntimeError):  # an executor that is broken or shut down
                self._running = self._background.submit(job)
                return
        finding = job()
        self._running = Future()
        self._running.set_result(finding)

    def collect(self) -> Finding | None:
        """The result, once. A search that failed is as one that found nothing."""
        running = self._running
        if running is None or not running.done():
            return None
        self._running = None
        if running.cancelled() or running.exception() is not None:
            self._excused = frozenset()
            return None
        finding = running.result()
        if np.isfinite(finding.after).any():
            self._pause = SOONEST
        return finding
