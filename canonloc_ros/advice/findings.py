"""What the residuals say about the site, in plain words."""

from __future__ import annotations

import numpy as np
from scipy.special import chdtri

from canonloc_ros.advice.fit import NAMED, Evidence, judge_fit, listed, unmended
from canonloc_ros.arrays import Floats
from canonloc_ros.model.calibration import Calibration
from canonloc_ros.model.estimate import Fit
from canonloc_ros.model.fault import UNITS, Fault, Kind
from canonloc_ros.model.noise import ASSUMED, LEAST_FREEDOM, POOR
from canonloc_ros.solver.robust import TRUSTED

FLAT = 0.15  # with links less steep than this, heights are many times worse than x and y


def advise(evidence: Evidence) -> tuple[Fit, tuple[str, ...]]:
    """The fit, and the findings, gravest first. A fault of the site explains all the others."""
    fit = judge_fit(evidence)
    faults = [_fault(evidence, fault) for fault in evidence.faults]
    faults[1:] = [f"Or, as likely: {line[0].lower()}{line[1:]}" for line in faults[1:]]
    if faults or not len(evidence.trust):
        return fit, tuple(faults)
    misfits = evidence.problem.misfits(evidence.y)
    findings = _calibration(evidence)
    if not unmended(evidence):
        findings += (
            _anchors(evidence, misfits) + _baselines(evidence) + _rejected(evidence, misfits)
        )
    return fit, (*findings, *_noise(evidence, fit), *_flatness(evidence))


def stuck_links(pairs: list[tuple[str, str]]) -> list[str]:
    named = listed([f"{first} to {second}" for first, second in pairs])
    return [
        f"Stuck, and not used: the link {named} repeats one range while its node moves. "
        "Check that radio, and whether the driver repeats its last value."
    ] * bool(pairs)


def _fault(evidence: Evidence, fault: Fault) -> str:
    if fault.kind is Kind.UNIT:
        return (
            f"The ranges are about {fault.factor:g} times what the anchors' distances allow, as "
            f"with {UNITS[fault.factor]}. Nothing was rescaled: give both in metres."
        )
    if fault.kind is Kind.DEGREES:
        return (
            "The anchors' coordinates look like degrees, and the ranges do not fit them as metres. "
            "Name the columns lat and lon, or give metres."
        )
    if fault.kind is Kind.SWAP:
        first, second = (evidence.names[evidence.problem.n + k] for k in fault.anchors)
        return (
            f"The ranges to anchors {first} and {second} fit each other's coordinates: the two "
            "seem to be swapped."
        )
    return (
        "The ranges fit no place among these anchors. Check the unit of the ranges and of the "
        "coordinates, that each id has its own coordinates, and the order of the columns."
    )


def _calibration(evidence: Evidence) -> list[str]:
    found = evidence.supported
    if not found or (evidence.offset != "auto" and not unmended(evidence)):
        return []
    remedy = "That was corrected for."
    if evidence.offset != "auto":
        flag = "device" if len(found.devices) else "common"
        offsets = f", or set it to {flag} (--offset {flag})" if found.offset else ""
        remedy = f"To correct for that, leave offset at auto{offsets}."
    rival = f" This would fit too. {describe_terms(found.rival)}" if found.rival else ""
    return [f"{describe_terms(found)} {remedy}{rival}"]


def describe_terms(found: Calibration) -> str:
    terms = []
    if len(found.devices):
        terms.append(
            "The ranges have offsets that differ from device to device, as from uncalibrated "
            "antenna delays."
        )
    elif found.offset:
        terms.append(
            f"Every range reads about {abs(found.offset):.2g} m too "
            f"{'long' if found.offset > 0 else 'short'}: an offset, as from an uncalibrated "
            "antenna delay."
        )
    if found.scale:
        terms.append(
            f"The ranges have a scale of {1.0 + found.scale:.3f}, as from a wrong clock rate or "
            "anchor coordinates that are all too close or too far apart."
        )
    if found.height:
        terms.append(
            f"The nodes are {found.height:.2g} m above or below the anchors' plane; if so, give "
            f"that height difference "
            f"(--height {-found.height:.2g} for nodes below anchors at z = 0)."
        )
    return " ".join(terms)


def _anchors(evidence: Evidence, misfits: Floats) -> list[str]:
    """Anchors most of whose links are rejected."""
    problem = evidence.problem
    links = np.flatnonzero(problem.j >= problem.n)
    owners, size = problem.j[links], len(evidence.names)
    counts = np.bincount(owners, minlength=size)
    suspects = np.flatnonzero(
        np.bincount(owners, evidence.trust[links] < TRUSTED, size) > 0.5 * counts
    )
    doubted = [
        f"{evidence.names[a]} ({-np.median(misfits[links[owners == a]]):+.3g} m)"
        for a in suspects[: 4 * NAMED]
        if counts[a] > 1 or len(suspects) > 1
    ]
    return [
        f"Most ranges to these anchors do not fit: {listed(doubted)}. "
        "Check their ids, their coordinates and their line of sight."
    ] * bool(doubted)


def _baselines(evidence: Evidence) -> list[str]:
    baselines, names = evidence.baselines, evidence.names[evidence.problem.n :]
    excess = baselines.excess(evidence.applied, evidence.problem.n)
    limit = max(
        5.0 * np.median(evidence.problem.sigmas), ASSUMED * np.median(evidence.problem.ranges)
    )
    off = [
        f"{names[baselines.first[k]]} to {names[baselines.second[k]]} ({excess[k]:+.3g} m)"
        for k in np.argsort(-np.abs(excess), kind="stable")
        if abs(excess[k]) > limit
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
    guessed = fit.estimated and evidence.white is None  # no repeats have shown the noise
    if fit.redundancy < LEAST_FREEDOM:
        assumed = f" A noise of {fit.sigma:.3g} m was assumed: give sigma." if guessed else ""
        return [f"There is no redundancy, so a wrong range would not show.{assumed}"]
    if not fit.estimated and fit.chi_square > chdtri(fit.redundancy, POOR):
        return [
            f"Poor fit: the residuals are {np.sqrt(fit.chi_square / fit.redundancy):.3g} times the "
            "stated noise. The covariances were widened to match."
        ]
    if (
        fit.estimated
        and fit.verdict == "poor"
        and not unmended(evidence)
        and evidence.trust.min() >= TRUSTED
    ):
        return [f"Poor fit: the ranges disagree by {np.median(evidence.problem.sigmas):.3g} m."]
    if guessed and fit.redundancy < 4.5:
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
