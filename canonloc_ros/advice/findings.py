"""What the residuals say about the site, in plain words."""

from __future__ import annotations

from dataclasses import replace
from itertools import combinations

import numpy as np
from scipy.sparse import coo_matrix
from scipy.sparse.csgraph import dijkstra
from scipy.special import chdtri, fdtrc

from canonloc_ros.advice.fit import (
    ABSURD,
    NAMED,
    Evidence,
    absurd_noise,
    judge_fit,
    listed,
)
from canonloc_ros.arrays import Floats, Ints
from canonloc_ros.model.estimate import Fit
from canonloc_ros.solver.geometry.covariance import Information
from canonloc_ros.solver.noise import LEAST_FREEDOM, POOR
from canonloc_ros.solver.offsets import offset_step
from canonloc_ros.solver.problem import Problem
from canonloc_ros.solver.robust import TRUSTED, trust

FLAT = 0.15  # with links less steep than this, heights are many times worse than x and y
DEVICES = 100  # up to which offsets per device are tried
_UNITS = {
    1000.0: "ranges in millimetres against anchors in metres",
    100.0: "ranges in centimetres against anchors in metres",
    39.37: "ranges in inches against anchors in metres",
    3.281: "ranges in feet against anchors in metres",
    0.3048: "anchors in feet against ranges in metres",
    0.01: "anchors in centimetres against ranges in metres",
    0.001: "anchors in millimetres against ranges in metres",
}


def advise(evidence: Evidence) -> tuple[Fit, tuple[str, ...]]:
    """The fit, which a pattern in the residuals makes poor, and the findings, gravest first."""
    fit = judge_fit(evidence)
    if not len(evidence.trust):
        return fit, ()
    misfits = evidence.problem.misfits(evidence.y)
    patterns = _wrong_unit(evidence.problem, misfits) or _offsets(evidence, fit)
    if patterns:
        fit = replace(fit, verdict="poor")
    findings = _anchors(evidence, misfits) + _baselines(evidence) + _rejected(evidence, misfits)
    return fit, (*patterns, *findings, *_noise(evidence, fit), *_flatness(evidence))


def other_reading(evidence: Evidence, y: Floats) -> tuple[str, ...]:
    """The anchors that are to blame instead, if the disputed nodes are really at `y`."""
    misfits = evidence.problem.misfits(y)
    other = replace(evidence, y=y, trust=trust(misfits / evidence.problem.sigmas))
    fresh = [line for line in _anchors(other, misfits) if "swapped" in line]
    known = _anchors(evidence, evidence.problem.misfits(evidence.y))
    return tuple(f"Or, as likely: t{line[1:]}" for line in fresh if line not in known)


def _wrong_unit(problem: Problem, misfits: Floats) -> list[str]:
    """Compare the shortest chain of ranges between two anchors with their distance."""
    heard = np.unique(problem.j[problem.j >= problem.n])[:12]
    places = problem.anchors[heard - problem.n]
    spans = np.linalg.norm(places[:, None] - places, axis=2)
    if not spans.any() or np.quantile(np.abs(misfits), 0.7) < 0.02 * np.median(problem.ranges):
        return []
    size = problem.n + len(problem.anchors)
    graph = coo_matrix((problem.ranges, (problem.i, problem.j)), shape=(size, size))
    ratios = dijkstra(graph, directed=False, indices=heard)[:, heard][spans > 0] / spans[spans > 0]
    if not np.isfinite(ratios).any():
        return []
    ratio = float(np.quantile(ratios[np.isfinite(ratios)], 0.2))
    if np.quantile(np.abs(misfits), 0.7) < 0.2 * min(ratio, 1.0) * np.median(spans[spans > 0]):
        return []
    return [
        f"The ranges are about {factor:g} times what the anchors' distances allow, as with {unit}. "
        "Nothing was rescaled: give both in metres."
        for factor, unit in _UNITS.items()
        if 0.9 <= ratio / factor <= 2.2
    ]


def _offsets(evidence: Evidence, fit: Fit) -> list[str]:
    """Test how much of the chi-square one offset, or one per device, would take away."""
    problem, size = evidence.problem, len(evidence.names)
    if evidence.offset == "device" or evidence.freedom < 1.5 or fit.chi_square < 1e-3:
        return []
    weights = evidence.trust / problem.sigmas**2
    bias = float(weights @ problem.misfits(evidence.y)) ** 2 / float(weights.sum())
    if size > DEVICES and bias < 1e-3 * fit.chi_square:
        return []
    information = Information(problem, evidence.y, weights)
    zeros, found = np.zeros(size), []
    step = offset_step(problem, evidence.y, information, zeros, "common")
    left, freedom = fit.chi_square, evidence.freedom
    if evidence.offset == "none":
        excess = 2.0 * float(step.change[0])
        gross = step.gain > 0.9 * left and abs(excess) > 0.5 * ABSURD * np.median(problem.ranges)
        if (gross and fit.verdict == "poor") or _explains(
            step.gain, 1.0, left, freedom, evidence.estimated, 0.25
        ):
            way = "long" if excess > 0 else "short"
            found.append(
                f"Every range seems about {abs(excess):.3g} m too {way}"
                ", as with an uncalibrated antenna delay. Set offset to common (--offset common)."
            )
        left, freedom = left - step.gain, freedom - 1.0
    if size <= DEVICES and freedom > 4.0:
        each = offset_step(problem, evidence.y, information, zeros, "device")
        gain, count = each.gain - step.gain, each.unknowns - 1.0
        if count > 1.0 and _explains(gain, count, left, freedom, evidence.estimated, 0.6):
            found = [
                "The ranges seem off by an amount that differs from device to device. "
                "Set offset to device (--offset device)."
            ]
    return found


def _explains(
    gain: float, count: float, total: float, freedom: float, estimated: bool, share: float
) -> bool:
    """Whether `count` more unknowns remove over `share` of the chi-square, and not by chance."""
    rest = freedom - count
    if gain < share * total or rest < LEAST_FREEDOM:
        return False
    if not estimated and gain < chdtri(count, 1e-4):
        return False
    ratio = gain / count / max((total - gain) / rest, 1e-12)
    return bool(fdtrc(count, rest, ratio) < (max(0.05 / rest**2, 1e-3) if estimated else 0.1))


def _anchors(evidence: Evidence, misfits: Floats) -> list[str]:
    """Anchors most of whose links are rejected, and pairs of them that fit each other's place."""
    problem, n = evidence.problem, evidence.problem.n
    links = np.flatnonzero(problem.j >= n)
    owners, size = problem.j[links], len(evidence.names)
    counts = np.bincount(owners, minlength=size)
    rejected = np.bincount(owners, evidence.trust[links] < TRUSTED, size)
    suspects = np.flatnonzero(rejected > 0.5 * counts)[: 4 * NAMED]
    found, own = [], {a: links[owners == a] for a in suspects}
    for a, b in combinations(suspects, 2):
        if a in own and b in own and _fit_swapped(evidence, a, b, np.append(own[a], own[b])):
            del own[a], own[b]
            found.append(
                f"The ranges to anchors {evidence.names[a]} and {evidence.names[b]} fit each "
                "other's coordinates: the two seem to be swapped."
            )
    doubted = [
        f"{evidence.names[a]} ({-np.median(misfits[rows]):+.3g} m)"
        for a, rows in own.items()
        if len(rows) > 1 or len(own) > 1
    ]
    if doubted:
        found.append(
            f"Most ranges to these anchors do not fit: {listed(doubted)}. "
            "Check their ids, their coordinates and their line of sight."
        )
    return found


def _fit_swapped(evidence: Evidence, a: int, b: int, links: Ints) -> bool:
    part = evidence.problem.with_links(links)
    swapped = replace(part, j=a + b - part.j)
    before, after = (np.abs(p.misfits(evidence.y)).mean() for p in (part, swapped))
    return bool(after < 0.25 * before)


def _baselines(evidence: Evidence) -> list[str]:
    baselines, names = evidence.baselines, evidence.names[evidence.problem.n :]
    if evidence.offset != "none" or not len(baselines.excess):
        return []
    limit = max(5.0 * np.median(evidence.problem.sigmas), 0.01 * np.median(evidence.problem.ranges))
    off = [
        f"{names[baselines.first[k]]} to {names[baselines.second[k]]} "
        f"({baselines.excess[k]:+.3g} m)"
        for k in np.argsort(-np.abs(baselines.excess), kind="stable")
        if abs(baselines.excess[k]) > limit
    ]
    return [f"Ranges between anchors differ from their coordinates: {listed(off)}."] if off else []


def _rejected(evidence: Evidence, misfits: Floats) -> list[str]:
    problem, names = evidence.problem, evidence.names
    links = np.flatnonzero(evidence.trust < TRUSTED)
    if not len(links):
        return []
    worst = [
        f"{names[problem.i[e]]} to {names[problem.j[e]]} reads {abs(misfits[e]):.3g} m "
        + ("short" if misfits[e] > 0 else "long")
        for e in links[np.argsort(-np.abs(misfits[links]), kind="stable")[:NAMED]]
    ]
    rest = ", and more" if len(links) > NAMED else ""
    return [f"Rejected {len(links)} of {len(misfits)} links: {', '.join(worst)}{rest}."]


def _noise(evidence: Evidence, fit: Fit) -> list[str]:
    if fit.redundancy < LEAST_FREEDOM:
        assumed = f" A noise of {fit.sigma:.3g} m was assumed: give sigma." if fit.estimated else ""
        return [f"There is no redundancy, so a wrong range would not show.{assumed}"]
    if not fit.estimated and fit.chi_square > chdtri(fit.redundancy, POOR):
        return [
            f"Poor fit: the residuals are {np.sqrt(fit.chi_square / fit.redundancy):.3g} times the "
            "stated noise. The covariances were widened to match."
        ]
    if absurd_noise(evidence):
        return [f"Poor fit: the ranges disagree by {np.median(evidence.problem.sigmas):.3g} m."]
    if fit.estimated and fit.redundancy < 4.5:
        return [
            "Too few links are redundant to estimate the noise well, so the covariances were "
            "widened and outliers may pass. Give sigma."
        ]
    return []


def _flatness(evidence: Evidence) -> list[str]:
    problem = evidence.problem
    if problem.dim < 3 or problem.pinned.any():
        return []
    slopes = problem.differences(evidence.y)[:, 2] / problem.ranges
    if np.median(np.abs(slopes)) > FLAT:
        return []
    return [
        "The links are nearly level, so they say little on heights. Give the heights, or set dim "
        "to 2 if all are alike."
    ]
