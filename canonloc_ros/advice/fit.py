"""Whether the residuals of a fit are as small as its noise."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field

from scipy.special import chdtri

from canonloc_ros.arrays import Floats
from canonloc_ros.model.calibration import NO_BASELINES, Baselines, Calibration
from canonloc_ros.model.estimate import Fit
from canonloc_ros.model.fault import Fault
from canonloc_ros.model.noise import LEAST_FREEDOM, PLAUSIBLE, POOR, Noise
from canonloc_ros.solver.median import median
from canonloc_ros.solver.problem import Problem
from canonloc_ros.solver.robust import TRUSTED

NAMED = 5  # links or devices that one sentence lists
MOST_REJECTED = 0.3  # with a larger share of rejected links the fit is poor
ABSURD = 0.1  # in typical ranges: the most noise that any radio has, with its scatter


@dataclass(frozen=True, eq=False)
class Evidence:
    """A finished fit."""

    problem: Problem
    y: Floats
    trust: Floats
    freedom: float  # trusted links less unknowns
    noise: Noise  # as stated or estimated
    estimated: bool
    white: float | None  # the part of a link's sigma that the scatter of repeats shows, if known
    names: Sequence[str]  # of the problem's sensors, then its anchors
    offset: str = "none"
    applied: Calibration = field(default_factory=Calibration)
    supported: Calibration = field(default_factory=Calibration)  # by the evidence, in use or not
    faults: Sequence[Fault] = ()
    baselines: Baselines = NO_BASELINES


def judge_fit(evidence: Evidence) -> Fit:
    """The chi-square test of the trusted links.

    Noise that was estimated from these misfits cannot test them. They are then tested against the
    scatter of repeated readings and a plausible lasting error.
    """
    problem, trust, freedom = evidence.problem, evidence.trust, evidence.freedom
    squares = trust * problem.misfits(evidence.y) ** 2
    chi_square = float(squares @ problem.sigmas**-2.0)
    verdict = "untested"
    if freedom >= LEAST_FREEDOM:
        limit, length = chdtri(freedom, POOR), median(problem.ranges)
        allowed = (PLAUSIBLE * length) ** 2 + (evidence.white or 0.0) ** 2
        if (squares.sum() / allowed if evidence.estimated else chi_square) <= limit:
            verdict = "good"
        elif (
            not evidence.estimated
            or evidence.white is not None
            or squares.sum() / freedom > (ABSURD * length) ** 2
        ):
            verdict = "poor"
    if (
        (trust < TRUSTED).sum() > MOST_REJECTED * len(trust)
        or evidence.faults
        or unmended(evidence)
    ):
        verdict = "poor"
    noise = evidence.noise
    return Fit(verdict, chi_square, freedom, noise.sigma, noise.relative, evidence.estimated)


def unmended(evidence: Evidence) -> bool:
    """The evidence supports a term that the offset setting leaves out."""
    found, setting = evidence.supported, evidence.offset
    beyond_offsets = bool(found.scale or found.rise)
    if setting == "common":
        return beyond_offsets or bool(len(found.devices))
    return bool(found) if setting == "none" else setting == "device" and beyond_offsets


def listed(names: Sequence[str]) -> str:
    """The first few, and how many more there are."""
    more = f" and {len(names) - NAMED} more" if len(names) > NAMED else ""
    return ", ".join(names[:NAMED]) + more
