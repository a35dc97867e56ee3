"""The best fit of a network at one instant, from no guess. Rival starts compete by evidence."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy.sparse import coo_matrix
from scipy.sparse.csgraph import dijkstra

from canonloc_ros.arrays import Floats
from canonloc_ros.estimation.link_fit import LinkFit, Options
from canonloc_ros.estimation.starts import OFFSETS, SAME
from canonloc_ros.estimation.update import Weights, update
from canonloc_ros.model.calibration import OFFSET
from canonloc_ros.model.noise import FLOOR
from canonloc_ros.model.tail import Held
from canonloc_ros.solver import robust
from canonloc_ros.solver.coldstart import cold_start
from canonloc_ros.solver.dual import minimize
from canonloc_ros.solver.geometry.graph import Graph
from canonloc_ros.solver.geometry.seats import disputed, rivals
from canonloc_ros.solver.problem import Problem

ROUNDS = 30  # most solves of one settling
RESEATS = 5  # most rounds of moving sensors that trust the wrong links
SMALL = 30  # sensors up to which one wrong link or an offset can bend the whole network
REVIEWED = 2000  # and up to which a second cold start is worth its time
NOISY = 4.0  # times the expected variance, from which a fit is worth a second opinion
CLOSE = 2.0  # log odds within which a layout that rejects other links fits as well: 7 to 1
FEW = 4  # more outliers than this are simply what these radios give


def cold_fit(problem: Problem, options: Options, start: Floats | None = None) -> LinkFit:
    """From `start` (n, d), if that is given."""
    return best_fit(problem, options, start, weigh=False)[0]


def best_fit(
    problem: Problem, options: Options, start: Floats | None = None, weigh: bool = True
) -> tuple[LinkFit, float]:
    """With its log evidence; that is NaN if there was no rival, unless `weigh`."""
    y = cold_start(problem, robust=options.robust, seed=options.seed) if start is None else start
    best, weights = _by_majority(problem, options, y)
    evidence = best.evidence(weights) if weigh else math.nan
    losers = []
    for rival, found in _rivals(best, searching=start is None):
        evidence = best.evidence(weights) if math.isnan(evidence) else evidence
        if (other := rival.evidence(found)) > evidence + 0.5:  # a tie keeps the simpler start
            best, evidence, rival, other = rival, other, best, evidence
        losers.append((rival.y, other))
    best.disputed = [y for y, other in losers if other > evidence - CLOSE]
    return best, evidence


def settle(fit: LinkFit) -> Weights:
    """Update, and again while the evidence changes the calibration terms."""
    for _ in range(3):
        weights = update(fit, ROUNDS)
        if fit.options.offset == "none" or not fit.calibrate():
            break
    return weights


def _rivals(fit: LinkFit, searching: bool) -> Iterator[tuple[LinkFit, Weights]]:
    """Other explanations of a fit that rejects links, or needs more noise than was expected."""
    problem, options = fit.raw, fit.options
    rejected = fit.trust < robust.TRUSTED
    if problem.n <= SMALL and (rejected.any() or fit.level > NOISY):
        shifts = OFFSETS * problem.ranges.min() if options.offset != "none" else []
        plain, *shifted = (_Plain(fit, shift) for shift in (0.0, *shifts))
        yield _trusting(problem, options, plain.offset, plain.searched())
        if shifted and (best := min(shifted, key=lambda start: start.misfit)).misfit < plain.misfit:
            yield _trusting(problem, options, best.offset, best.searched())
    elif 0 < rejected.sum() <= FEW and problem.n <= REVIEWED:
        # A node that has swung off a link in the search may never be predicted to fit it again.
        trusting = LinkFit(problem, options)
        trusting.resume(fit)
        trusting.place(minimize(problem, fit.y, verify=False).positions)
        yield trusting, settle(trusting)
    short = np.count_nonzero(rejected & (fit.problem.misfits(fit.y) > 0.0))
    if searching and 0 < short <= FEW and problem.n <= REVIEWED:
        # Ranges that seem far too short may be good ones in a layout that blocked links have bent.
        size = problem.n + len(problem.anchors)
        graph = coo_matrix((problem.ranges, (problem.i, problem.j)), shape=(size, size))
        detours = dijkstra(graph, directed=False, indices=np.arange(problem.n), limit=graph.max())
        direct = problem.ranges < detours[problem.i, problem.j] + 4.0 * fit.sigmas
        if not direct.all():
            y = cold_start(problem.with_links(direct), robust=True, seed=options.seed)
            yield _by_majority(problem, options, y)


class _Plain:
    """Where every link is right but for a common offset: from afar, and from a fit."""

    def __init__(self, fit: LinkFit, offset: float) -> None:
        self.offset, self._seed = offset, fit.options.seed
        self._problem = problem = replace(fit.raw, ranges=fit.raw.ranges - offset)
        self._y = near = cold_start(problem, seed=self._seed, search=False)
        if (problem.j < problem.n).any():
            near = minimize(problem, fit.y, tolerance=1e-3, verify=False).positions
        self._agreed = np.abs(near - self._y).max() < SAME * fit.length
        self.misfit = min(
            float(np.linalg.norm(problem.misfits(y) / problem.sigmas)) for y in (self._y, near)
        )

    def searched(self) -> Floats:
        """A search is needed only where the two disagree."""
        return self._y if self._agreed else cold_start(self._problem, seed=self._seed)


def _trusting(
    problem: Problem, options: Options, offset: float, y: Floats
) -> tuple[LinkFit, Weights]:
    fit = LinkFit(problem, options)
    fit.coefficients[OFFSET] = offset
    fit.place(y)
    if options.offset != "none":
        fit.assume(max(_majority_level(fit), 1.0))
        fit.calibrate()
    for _ in range(3):  # let the calibration settle before any link is doubted
        fit.solve()
        fit.move()
    return fit, settle(fit)


def _by_majority(problem: Problem, options: Options, y: Floats) -> tuple[LinkFit, Weights]:
    """From a noise that is too small, which then widens. A wide one would hide the outliers."""
    fit = LinkFit(problem, options)
    fit.place(y)
    if not options.robust:
        return fit, settle(fit)
    for _ in range(2 * (problem.n <= SMALL)):  # seat each sensor where most links agree closely
        _trust_majority(fit, 1.0 / 9.0)
        if not _reseat(fit):
            break
    _trust_majority(fit, 1.0)
    weights = settle(fit)
    for _ in range(RESEATS):
        if not _reseat(fit):
            break
        weights = settle(fit)
    return fit, weights


def _majority_level(fit: LinkFit) -> float:
    """The noise under which most of the redundant links miss by at most two sigmas."""
    squares = fit.level * (fit.problem.misfits(fit.y) / fit.sigmas) ** 2
    rank = min((len(squares) + fit.y.size + 1) // 2, len(squares)) - 1
    least = FLOOR if fit.options.estimate_noise else 1.0
    return max(0.25 * float(np.partition(squares, rank)[rank]), least)


def _trust_majority(fit: LinkFit, share: float) -> None:
    fit.assume(max(share * _majority_level(fit), FLOOR if fit.options.estimate_noise else 1.0))
    fit.place(fit.y)
    _judge_in_place(fit)


def _judge_in_place(fit: LinkFit) -> None:
    variances = fit.sigmas**2
    fit.trust = fit.tail.judge(Held(-fit.problem.misfits(fit.y), 0.5 * variances, variances))[0]


def _reseat(fit: LinkFit) -> bool:
    """Move the sensors that have a better place, but no two neighbours at once."""
    graph = Graph(replace(fit.problem, sigmas=fit.sigmas), fit.y, fit.trust)
    nodes = disputed(graph)
    if not len(nodes):
        return False
    places, excess = rivals(graph, nodes)
    gains = np.zeros(len(graph.points))
    gains[nodes] = -excess
    owners, others, _ = graph.around(nodes)
    beaten = np.bincount(owners, gains[others] > -excess[owners], len(nodes)) > 0
    move = (excess < -1.0) & ~beaten
    if move.any():
        y = fit.y.copy()
        y[nodes[move]] = places[move]
        fit.place(y)
        _judge_in_place(fit)
    return bool(move.any())
