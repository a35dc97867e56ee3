"""Whether the residuals of a fit are as small as its noise."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

from scipy.special import chdtri

from canonloc_ros.arrays import Floats
from canonloc_ros.model.estimate import Fit
from canonloc_ros.solver.median import median
from canonloc_ros.solver.noise import LEAST_FREEDOM, POOR, Noise
from canonloc_ros.solver.offsets import NO_BASELINES, Baselines
from canonloc_ros.solver.problem import Problem
from canonloc_ros.solver.robust import TRUSTED

NAMED = 5  # links or devices that one sentence lists
MOST_REJECTED = 0.3  # with a larger share of rejected links the fit is poor
ABSURD = 0.1  # and with an estimated noise over this share of the typical range


@dataclass(frozen=True, eq=False)
class Evidence:
    """A finished fit."""

    problem: Problem
    y: Floats
    trust: Floats
    freedom: float  # trusted links less unknowns
    noise: Noise  # as stated or estimated
    estimated: bool
    names: Sequence[str]  # of the problem's sensors, then its anchors
    offset: str = "none"
    baselines: Baselines = NO_BASELINES


def judge_fit(evidence: Evidence) -> Fit:
    """The chi-square test of the trusted links."""
    problem, trust, freedom = evidence.problem, evidence.trust, evidence.freedom
    chi_square = float(trust @ (problem.misfits(evidence.y) / problem.sigmas) ** 2)
    tested = freedom >= LEAST_FREEDOM and not evidence.estimated
    verdict = "good" if tested else "untested"
    if tested and chi_square > chdtri(freedom, POOR):
        verdict = "poor"
    if (trust < TRUSTED).sum() > MOST_REJECTED * len(trust) or absurd_noise(evidence):
        verdict = "poor"
    noise = evidence.noise
    return Fit(verdict, chi_square, freedom, noise.sigma, noise.relative, evidence.estimated)


def absurd_noise(evidence: Evidence) -> bool:
    problem = evidence.problem
    if not evidence.estimated or evidence.freedom < LEAST_FREEDOM:
        return False
    return median(problem.sigmas) > ABSURD * median(problem.ranges)


def listed(names: Sequence[str]) -> str:
    """The first few, and how many more there are."""
    more = f" and {len(names) - NAMED} more" if len(names) > NAMED else ""
    return ", ".join(names[:NAMED]) + more
