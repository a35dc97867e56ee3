"""Better places for a large network's nodes: a seat among neighbours, or a search."""

from __future__ import annotations

import math
from collections.abc import Callable
from concurrent.futures import Executor, Future
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from canonloc_ros.arrays import Bools, Floats, Ints
from canonloc_ros.estimation.bank import RULED_OUT
from canonloc_ros.estimation.link_fit import Options
from canonloc_ros.estimation.locate import locate
from canonloc_ros.model.calibration import Calibration
from canonloc_ros.model.tail import DELAY, LONG, Held, Tail
from canonloc_ros.solver import robust
from canonloc_ros.solver.dual import minimize
from canonloc_ros.solver.median import median
from canonloc_ros.solver.problem import Problem
from canonloc_ros.solver.seat import seat

HIDDEN = 0.5  # share of a tracked node's links that may be blocked before its place is doubted
WAVES = 3  # of newcomers that lean on the newcomers before them; errors grow with each
PAUSES = (0.4, 60.0)  # s between two searches: in trouble, and at the most
SLOWER = 4.0  # by which each search without trouble lengthens the pause
PATIENCE = 2.0  # s that a search waits while links are still coming in: sparse graphs are slow
AMPLE = 7  # links per node with which it need not wait
GROWN = 1.1  # times the links of a search: a graph that may well have another layout


@dataclass(frozen=True, eq=False)
class Finding:
    """Better places for some nodes, and what else the search learnt."""

    names: tuple[str, ...]  # of the searched points
    before: Floats  # (n, d) where the nodes were; NaN for those that had no place
    after: Floats  # (n, d) NaN where it should stay as it is
    calibration: Calibration | None = None

    @property
    def is_layout(self) -> bool:
        """It places most of the nodes."""
        return bool(np.isfinite(self.after[:, 0]).sum() > 0.5 * len(self.after))

    def places(self, now: Floats) -> Floats:
        """`after`, less the nodes that have found another place since, given where they are.

        A layout is taken whole: what has grown meanwhile rests on the one that it refutes.
        """
        if self.is_layout:
            return self.after
        moved = np.linalg.norm(now - self.before, axis=1)
        waiting = moved <= 0.5 * np.linalg.norm(self.after - self.before, axis=1)
        return np.where((np.isnan(now[:, 0]) | waiting)[:, None], self.after, np.nan)


def search(problem: Problem, names: tuple[str, ...], y: Floats, options: Options) -> Finding:
    """Solve the raw ranges from a cold start, and compare the result with `y`."""
    found = locate(problem, options)
    after = np.where(np.isnan(y), found.positions, np.nan)
    if np.isfinite(y).any() and found.problem.n:
        old, new = y[found.solved], found.positions[found.solved]
        moves = better(found.problem, old, new, options.robust, HIDDEN)
        after[found.solved[moves]] = found.positions[found.solved[moves]]
    return Finding(names, y, after, found.calibration)


def seat_nodes(problem: Problem, y: Floats, wanted: Bools, bounded: bool) -> Floats:
    """(n, d) a place for each wanted node whose placed neighbours agree on one; else NaN."""
    y = np.where(wanted[:, None], np.nan, y)
    for _ in range(WAVES):
        rows = np.flatnonzero(wanted & np.isnan(y[:, 0]))
        if not len(rows):
            break
        seats = seat(problem, y, rows, robust=bounded)
        spare = seats.links - problem.dim + problem.pinned[rows]
        good = (spare > 0) & (2.0 * seats.costs[:, 0] < 0.5 * robust.SATURATION * spare)
        if not good.any():
            break
        y[rows[good]] = seats.places[good, 0]
    return np.where(wanted[:, None], y, np.nan)


def better(
    problem: Problem, y: Floats, other: Floats, bounded: bool, blocked: float = LONG
) -> Bools:
    """(n,) the nodes of each linked group whose ranges rule out `y` in favour of `other`.

    `blocked` is the chance that a link reads long.
    """
    both = np.isfinite(y[:, 0] + other[:, 0])
    problem, y, other = problem.with_sensors(both)[0], y[both], other[both]
    moves = np.zeros(len(both), bool)
    if not len(problem.i):
        return moves
    problem = problem.weighted()
    tail = Tail(DELAY * median(problem.ranges), blocked) if bounded else Tail(1.0, 1e-300, 1e-300)
    (y, before), (other, after) = (_refitted(problem, points, tail) for points in (y, other))
    apart = np.linalg.norm(other - y, axis=1) > 3.0 * median(problem.sigmas)
    inner = np.append(apart, np.zeros(len(problem.anchors), bool))
    groups = problem.with_links(inner[problem.i] & inner[problem.j]).parts()
    owners = np.where(inner[problem.j], problem.j, problem.i)
    moves[both] = (
        apart & (np.bincount(groups[owners], after - before, problem.n) > RULED_OUT)[groups]
    )
    return moves


def _refitted(problem: Problem, y: Floats, tail: Tail) -> tuple[Floats, Floats]:
    """The nearest fit to these ranges alone, and each link's log likelihood there."""

    def judged(points: Floats) -> tuple[Floats, Floats]:
        return tail.judge(Held(-problem.misfits(points), 0.0 * problem.sigmas, problem.sigmas**2))

    trusted = replace(problem, weights=problem.weights * judged(y)[0])
    fitted = minimize(trusted, y, tolerance=1e-4, max_iterations=5, verify=False).positions
    return fitted, np.log(judged(fitted)[1] + 1e-300)


class Searcher:
    """Runs one search at a time: soon after new trouble, and ever more rarely without any.

    Blocked links look like trouble too, so each search for it that finds nothing slows the next.
    """

    def __init__(self, background: Executor | None) -> None:
        self._background = background
        self._running: Future[Finding] | None = None
        self.started, self._pause, self._haste = -np.inf, PAUSES[0], PAUSES[0]
        self.failure = ""  # why the last search failed, if it did
        self._excused: frozenset[int] = frozenset()  # troubled nodes that a search has seen
        self._links = self._latest = 0  # at the last search, and at the last step
        self._steady = -math.inf

    def due(self, time: float, troubled: Ints, problem: Problem) -> bool:
        """`troubled` holds slots."""
        links = len(problem.i)
        growing = 1.05 * self._latest < links < AMPLE * problem.n and self._latest > 0
        self._latest = links
        self._steady = self._steady if growing and math.isfinite(self._steady) else time
        if self._running is not None or (growing and time - self._steady < PATIENCE):
            return False
        waited = time - self.started
        grown = links > GROWN * self._links
        if grown or (waited >= self._haste and not self._excused.issuperset(troubled.tolist())):
            return True
        return waited >= self._pause

    def start(
        self, time: float, troubled: Ints, problem: Problem, job: Callable[[], Finding]
    ) -> None:
        self.started, self._pause = time, min(SLOWER * self._pause, PAUSES[1])
        self._haste = min(2.0 * self._haste, PAUSES[1]) if len(troubled) else PAUSES[0]
        self._excused, self._links = frozenset(troubled.tolist()), len(problem.i)
        if self._background is not None:
            with suppress(RuntimeError):  # an executor that is broken or shut down
                self._running = self._background.submit(job)
                return
        self._running = Future()
        self._running.set_result(job())

    def collect(self) -> Finding | None:
        """The result, once. After a failure, the troubled nodes are searched for again.

        So they are if the graph has outgrown the search. Newcomers would be seated on its guesses.
        """
        running = self._running
        if running is None or not running.done():
            return None
        self._running, self.failure = None, ""
        if running.cancelled() or running.exception() is not None:
            error = "it was cancelled" if running.cancelled() else repr(running.exception())
            self._excused, self.failure, self._haste = frozenset(), error, PAUSES[0]
            return None
        if self._latest > GROWN * self._links:
            return None
        finding = running.result()
        if np.isfinite(finding.after).any():
            self._excused, self._pause, self._haste = frozenset(), SLOWER * PAUSES[0], PAUSES[0]
        return finding
