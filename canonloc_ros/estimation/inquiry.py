"""Whether the ranges refute the site as it was described, and which mistake would explain them.

Each mistake is a rival model: the ranges in another unit, or two anchors swapped. It is fitted like
the given one, and named if its evidence outweighs its prior odds.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import combinations

import numpy as np
from scipy.sparse import coo_matrix
from scipy.sparse.csgraph import dijkstra

from canonloc_ros.arrays import Bools, Floats
from canonloc_ros.estimation.cold_fit import SMALL, cold_fit
from canonloc_ros.estimation.link_fit import Options
from canonloc_ros.model.calibration import Calibration
from canonloc_ros.model.fault import UNITS, Fault, Kind
from canonloc_ros.model.noise import ASSUMED
from canonloc_ros.solver.dual import minimize
from canonloc_ros.solver.median import median
from canonloc_ros.solver.problem import Problem
from canonloc_ros.solver.robust import TRUSTED
from canonloc_ros.solver.seat import seat

MISTAKE = 5.0  # log odds against any one mistake: about one site in 150 has it
AS_LIKELY = 2.0  # log odds within which two mistakes are both named
SUSPECT = 5.0 * ASSUMED  # in typical ranges: no mistake leaves smaller misfits than this
HOPELESS = 0.3  # and no radio has errors this large
SUSPECTS = 8  # anchors among which swaps are tried; 28 pairs take a few hundredths of a second
REFITTED = 2000  # sensors up to which rival models are fitted
METRES_PER_DEGREE = 111e3


def is_suspect(problem: Problem, y: Floats) -> bool:
    """Whether most ranges to some anchor are far from fitting, as they were read."""
    if not len(problem.i):
        return False
    sizes, limit = np.abs(problem.misfits(y)), SUSPECT * _extent(problem)
    return bool(sizes.max() > limit and _by_anchor(problem, sizes).max(initial=0.0) > limit)


def inquire(
    problem: Problem,
    y: Floats,
    options: Options,
    places: Floats,
    instants: int = 1,
    standing: Sequence[Fault] = (),
) -> list[Fault]:
    """The likeliest faults of the raw `problem`, which was fitted at `y`; none if it is sound.

    `places` (k, 3) are the anchors in the user's frame. If the problem holds the same nodes at
    several `instants`, they share their lasting errors, and so count as fewer. A fault that is
    `standing` from earlier instants needs no prior.
    """
    if len(problem.anchors) < 2 or not is_suspect(problem, y):
        return []
    # A rival gains nothing by fitting closer than radios range.
    sigmas = np.maximum(problem.sigmas, ASSUMED * median(problem.ranges))
    problem, options = (
        replace(problem, sigmas=sigmas).weighted(),
        Options(offset="auto", planar=options.planar),
    )
    ratio = _chain_ratio(problem)
    units = [Fault(Kind.UNIT, f) for f in UNITS if 0.9 <= ratio / f <= 3.0]
    if problem.n > REFITTED:
        return units[:1]
    rivals, misfit = list(_rivals(problem, y, units)), median(np.abs(problem.misfits(y)))
    degrees = ratio > 0.3 * METRES_PER_DEGREE and np.abs(places[:, :2]).max() <= 180.0
    if not rivals and (degrees or misfit <= HOPELESS * median(problem.ranges)):
        return [Fault(Kind.DEGREES)] * bool(degrees)
    given = cold_fit(problem, options, y)
    found, spare = [], len(problem.i) - y.size + problem.pinned.sum()
    for fault, rival, start in rivals:
        # Ranges in another unit have another density.
        fit = cold_fit(rival, options, start)
        odds = fit.evidence() - spare * np.log(fault.factor) - given.evidence()
        odds = odds / np.sqrt(instants) - MISTAKE * (fault not in standing)
        sound = fault.kind is Kind.UNIT or fit.level == 1.0
        found += [(odds, fault)] * bool(odds > 0.0 and sound and (fit.trust < TRUSTED).mean() < 0.1)
    if found:
        found.sort(key=lambda pair: -pair[0])
        return [fault for odds, fault in found if odds > found[0][0] - AS_LIKELY]
    if (given.trust < TRUSTED).mean() <= 0.5:
        misfit = min(misfit, median(given.sigmas))
    if degrees:
        return [Fault(Kind.DEGREES)]
    hopeless = spare >= 2.0 * instants and misfit > HOPELESS * median(problem.ranges)
    return [Fault(Kind.UNKNOWN)] * bool(hopeless)


def refuted(problem: Problem, trust: Floats, faults: Sequence[Fault]) -> Bools:
    """(n,) the sensors that rest on a fault.

    Swapped anchors do no harm to those that reject them and still have links to spare.
    """
    if not faults or faults[0].kind is not Kind.SWAP:
        return np.full(problem.n, bool(faults))
    named = problem.n + np.array([fault.anchors for fault in faults])
    trusted, parts = trust >= TRUSTED, problem.parts()
    leaning = problem.at_nodes(np.isin(problem.j, named) & trusted) > 0
    bare = (problem.at_nodes(trusted) <= problem.dim + 1) & (
        problem.at_nodes(np.isin(problem.j, named)) > 0
    )
    return np.isin(parts, parts[leaning | bare])


def supported(problem: Problem, y: Floats, options: Options) -> Calibration:
    """What `offset: auto` would find."""
    if not problem.n or problem.n > REFITTED:
        return Calibration()
    return cold_fit(problem, replace(options, offset="auto"), y).calibration


def _extent(problem: Problem) -> float:
    """The typical range, or the anchors' spread if that is less."""
    spread = max(max(axis) - min(axis) for axis in problem.anchors.T.tolist())
    return min(median(problem.ranges), 2.0 * spread)


def _by_anchor(problem: Problem, sizes: Floats) -> Floats:
    """(k,) the median of these (m,) over each anchor's links."""
    links = np.flatnonzero(problem.j >= problem.n)
    owners, sizes = problem.j[links] - problem.n, sizes[links]
    counts = np.bincount(owners, minlength=len(problem.anchors))
    middles = np.cumsum(counts) - counts + counts // 2
    return np.append(sizes[np.lexsort((sizes, owners))], 0.0)[middles] * (counts > 0)


def _chain_ratio(problem: Problem) -> float:
    """The shortest chains of ranges between two anchors, over their distances."""
    heard = np.unique(problem.j[problem.j >= problem.n])[: 2 * SUSPECTS]
    places = problem.anchors[heard - problem.n]
    spans, size = np.linalg.norm(places[:, None] - places, axis=2), problem.n + len(problem.anchors)
    graph = coo_matrix((problem.ranges, (problem.i, problem.j)), shape=(size, size))
    ratios = dijkstra(graph, directed=False, indices=heard)[:, heard][spans > 0] / spans[spans > 0]
    return (
        float(np.quantile(ratios[np.isfinite(ratios)], 0.2)) if np.isfinite(ratios).any() else 1.0
    )


def _plain_fits(problems: list[Problem], y: Floats) -> list[Floats]:
    """Quick and rough, of problems that differ in their anchors alone.

    A large network's robust fit is not bent by two anchors, so it stays.
    """
    first, count = problems[0], len(problems)
    if (first.j < first.n).any():
        if first.n > SMALL:
            return [y] * count
        return [minimize(each, y, tolerance=1e-2, verify=False).positions for each in problems]
    stacked = replace(first.copies(count), anchors=np.concatenate([p.anchors for p in problems]))
    starts = np.tile(y, (count, 1))
    places = seat(stacked, starts, np.arange(stacked.n)).places[:, 0]
    return np.split(np.where(np.isnan(places), starts, places), count)


def _rivals(
    problem: Problem, y: Floats, units: list[Fault]
) -> Iterator[tuple[Fault, Problem, Floats | None]]:
    for fault in units:
        ranges, sigmas = problem.ranges / fault.factor, problem.sigmas / fault.factor
        yield fault, replace(problem, ranges=ranges, sigmas=sigmas).weighted(), None
    misfits = _by_anchor(problem, np.abs(problem.misfits(y)))
    suspects = np.sort(
        np.argsort(-misfits, kind="stable")[
            : min(SUSPECTS, np.count_nonzero(np.bincount(problem.j)[problem.n :]))
        ]
    )
    pairs, problems = list(combinations(suspects.tolist(), 2)), [problem]
    for pair in pairs:
        anchors = problem.anchors.copy()
        anchors[list(pair)] = anchors[list(pair[::-1])]
        problems.append(replace(problem, anchors=anchors))
    starts = _plain_fits(problems, y)
    given, *left = (np.abs(p.misfits(at)).mean() for p, at in zip(problems, starts, strict=True))
    # Only those that mend most of the misfit are worth a whole fit; a room's symmetry gives two.
    for k in np.argsort(left, kind="stable")[:2]:
        if left[k] < (0.5 if problem.n <= SMALL else 1.0) * given:
            yield Fault(Kind.SWAP, anchors=pairs[k]), problems[k + 1], starts[k + 1]
