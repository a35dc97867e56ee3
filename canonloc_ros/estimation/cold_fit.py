"""The best fit of a network at one instant, from no guess. Rival starts compete by evidence."""

from __future__ import annotations

import copy
from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np
from scipy.sparse import coo_matrix
from scipy.sparse.csgraph import dijkstra

from canonloc_ros.arrays import Floats
from canonloc_ros.estimation.link_fit import LinkFit, Options
from canonloc_ros.estimation.starts import SAME
from canonloc_ros.estimation.swarm import HOPELESS, Contender, Swarm
from canonloc_ros.estimation.update import update
from canonloc_ros.model.noise import FLOOR
from canonloc_ros.model.tail import Held
from canonloc_ros.solver import robust
from canonloc_ros.solver.coldstart import cold_start
from canonloc_ros.solver.coldstart.start import first_look
from canonloc_ros.solver.dual import minimize
from canonloc_ros.solver.geometry.graph import Graph
from canonloc_ros.solver.geometry.result import FITS
from canonloc_ros.solver.geometry.seats import disputed, rivals
from canonloc_ros.solver.median import median
from canonloc_ros.solver.problem import Problem

ROUNDS = 30  # most solves of one settling
RESEATS = 5  # most rounds of moving sensors that trust the wrong links
SMALL = 30  # sensors up to which one wrong link or an offset can bend the whole network
SWARMED = 150  # devices that they may hear; a swarm's matrices are dense in them
REVIEWED = 2000  # sensors up to which a second cold start is worth its time
NOISY = 4.0  # times the expected variance, from which a fit is worth a second opinion
TIE = 0.5  # log odds by which a rival must win; a tie keeps the simpler start
CONTENDERS = 3  # layouts of a swarm that are worth a whole fit
FEW = 4  # more outliers than this are simply what these radios give


def cold_fit(problem: Problem, options: Options, start: Floats | None = None) -> LinkFit:
    """From `start` (n, d), if that is given. Its `evidence` compares it with other models."""
    small = problem.n <= SMALL and len(np.unique(problem.j)) <= SWARMED
    small &= options.robust or options.offset != "none"  # else `cold_start` has the whole answer
    y, searched = start, True
    if y is None and small and options.robust:
        y, searched = first_look(problem, options.seed)
    elif y is None:
        y = cold_start(problem, robust=options.robust, seed=options.seed)
    fits = [_by_majority(problem, options, y)] if searched else []
    if not small:
        return _likeliest([*fits, *_rivals(fits[0], searching=start is None)])
    if fits and fits[0].trust.min(initial=1.0) >= robust.TRUSTED and fits[0].level <= NOISY:
        return fits[0]
    swarm = Swarm(problem.weighted(), options.offset != "none", options.seed)
    for one in _distinct(swarm.search(y), problem)[:CONTENDERS]:
        if all(np.abs(fit.y - one.positions).max() > SAME * fit.length for fit in fits):
            fits.append(_by_majority(problem, options, one.positions, one.offset))
    fits += _pardoning(_likeliest(fits, swarm.log_prior))
    return _likeliest(fits, swarm.log_prior)


def settle(fit: LinkFit) -> LinkFit:
    """Update, and again while the evidence changes the calibration terms."""
    for turn in range(3):
        update(fit, ROUNDS)
        trial = not turn and fit.raw.n <= SMALL and bool((fit.trust < robust.TRUSTED).any())
        if fit.options.offset == "none" or not fit.calibrate(trial):
            break
    return fit


def _likeliest(fits: list[LinkFit], log_prior: Callable[[Floats], float] | None = None) -> LinkFit:
    """It is told of the layouts that the evidence does not rule out."""
    if len(fits) == 1:
        return fits[0]
    odds = [fit.evidence() + (log_prior(fit.y) if log_prior else 0.0) for fit in fits]
    k = int(np.argmax(odds)) if max(odds) > odds[0] + TIE else 0
    others = [(other - odds[k], fit.y) for fit, other in zip(fits, odds, strict=True)]
    fits[k].rivals = [rival for rival in others[:k] + others[k + 1 :] if rival[0] > -0.5 * FITS]
    return fits[k]


def _distinct(contenders: list[Contender], problem: Problem) -> list[Contender]:
    """Those that the geometry would not find by itself.

    It tries mirror images that keep the same links, and other seats for single sensors.
    """
    inner, near = problem.j < problem.n, SAME * median(problem.ranges)

    def differs(one: Contender, other: Contender) -> bool:
        moved = np.abs(one.positions - other.positions).max(axis=1) > near
        jointly = (moved[problem.i[inner]] & moved[problem.j[inner]]).any()
        shifted = abs(one.offset - other.offset) > near
        return bool((jointly or shifted) and (one.rejected != other.rejected).any())

    kept: list[Contender] = []
    for one in contenders:
        kept += [one] * all(differs(one, other) for other in kept)
    return kept


def _pardoning(fit: LinkFit) -> Iterator[LinkFit]:
    """The device that loses most of its links may have an offset of its own instead."""
    problem, rejected = fit.raw, fit.trust < robust.TRUSTED
    if not rejected.any():
        return
    ends = np.append(problem.i, problem.j)
    worst = (np.bincount(ends, np.tile(rejected, 2)) / (np.bincount(ends) + 1)).argmax()
    rival = copy.copy(fit)
    rival.trust = np.where((problem.i == worst) | (problem.j == worst), 1.0, fit.trust)
    rival.place(fit.y)
    if rival.evidence() > fit.evidence() - HOPELESS:  # it has yet to settle, which gains some
        if fit.options.offset != "none":
            rival.calibrate()
        for _ in range(3):  # let the calibration settle before any link is doubted
            rival.solve()
            rival.move()
        yield settle(rival)


def _rivals(fit: LinkFit, searching: bool) -> Iterator[LinkFit]:
    """Other explanations of a larger fit that rejects a few links."""
    problem, options, rejected = fit.raw, fit.options, fit.trust < robust.TRUSTED
    if problem.n > REVIEWED:
        return
    if 0 < rejected.sum() <= FEW:
        # A node that has swung off a link in the search may never be predicted to fit it again.
        trusting = LinkFit(problem, options)
        trusting.resume(fit)
        trusting.place(minimize(problem, fit.y, verify=False).positions)
        yield settle(trusting)
    if searching and 0 < np.count_nonzero(rejected & (fit.misfits(fit.y) > 0.0)) <= FEW:
        # Ranges that seem far too short may be good ones in a layout that blocked links have bent.
        size = problem.n + len(problem.anchors)
        graph = coo_matrix((problem.ranges, (problem.i, problem.j)), shape=(size, size))
        detours = dijkstra(graph, directed=False, indices=np.arange(problem.n), limit=graph.max())
        direct = problem.ranges < detours[problem.i, problem.j] + 4.0 * fit.sigmas
        if not direct.all():
            y = cold_start(problem.with_links(direct), robust=True, seed=options.seed)
            yield _by_majority(problem, options, y)


def _by_majority(problem: Problem, options: Options, y: Floats, offset: float = 0.0) -> LinkFit:
    """From a noise that is too small, which then widens. A wide one would hide the outliers.

    `offset` is the common one that `y` was found under.
    """
    fit = LinkFit(problem, options)
    if offset:
        fit.expect_offset(offset)
    fit.place(y)
    if not options.robust:
        return settle(fit)
    _trust_majority(fit)
    settle(fit)
    for _ in range(RESEATS):
        if not _reseat(fit):
            break
        settle(fit)
    return fit


def _majority_level(fit: LinkFit) -> float:
    """The noise under which most of the redundant links miss by at most two sigmas."""
    squares = fit.level * (fit.problem.misfits(fit.y) / fit.sigmas) ** 2
    rank = min((len(squares) + fit.y.size + 1) // 2, len(squares)) - 1
    least = FLOOR if fit.options.estimate_noise else 1.0
    return max(0.25 * float(np.partition(squares, rank)[rank]), least)


def _trust_majority(fit: LinkFit) -> None:
    fit.assume(_majority_level(fit))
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
