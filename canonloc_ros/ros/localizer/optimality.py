"""The statuses of ~/optimality. Each makes one statement, and none implies another."""

from __future__ import annotations

import math
from collections import Counter
from typing import Any

import numpy as np
from diagnostic_msgs.msg import DiagnosticStatus

from canonloc_ros.evaluation.text import OF_ANTENNAS
from canonloc_ros.model.estimate import AMBIGUOUS, LOCALIZED, UNLOCALIZABLE, Estimate
from canonloc_ros.model.proved import within_ellipse
from canonloc_ros.ros.localizer.deep import DeepVerdict
from canonloc_ros.ros.localizer.status import OK, WARN, status
from canonloc_ros.ros.wire import to_stamp
from canonloc_ros.settings.localizer import Settings
from canonloc_ros.solver.certify.result import Certificate

WORST_LINKS = 5
LARGEST_RADII = 50
Part = tuple[bool, str, dict[str, Any]]  # all is well, message, values


def optimality_statuses(
    node: str,
    estimate: Estimate,
    deep: DeepVerdict | None,
    settings: Settings,
    has_robots: bool = False,
) -> list[DiagnosticStatus]:
    parts = {
        "step": _step(estimate),
        "optimum": _optimum(estimate, settings, has_robots),
        "fit": _fit(estimate),
        "geometry": _geometry(estimate),
        "deep": _deep(deep),
    }
    return [
        status(node, name, OK if well else WARN, message, values)
        for name, (well, message, values) in parts.items()
    ]


def _step(estimate: Estimate) -> Part:
    dual, window = estimate.dual, estimate.window
    optimal = bool(dual and dual.definite)
    message = f"This step is {'' if optimal else 'not proved '}optimal given the motion prior"
    values = {
        **_identity(estimate),
        "step_optimal": optimal,
        "primal": float(dual.primal) if dual else math.nan,
        # Without definiteness the dual value bounds nothing, and its zero gap would mislead.
        "dual": float(dual.dual) if dual and optimal else math.nan,
        "rho": float(dual.rho) if dual else math.nan,
        "mu": float(dual.mu) if dual else math.nan,
        "iterations": dual.iterations if dual else 0,
        "stop": dual.stop if dual else "nothing to solve",
        "solve_time": estimate.seconds,
        "window_optimal": bool(window and window.optimal),
        "window_gap": window.gap if window else math.nan,
        "window_readings": window.readings if window else 0,
    }
    if dual is None:
        return True, "There was nothing new to solve", values
    return optimal, message, values


def _optimum(estimate: Estimate, settings: Settings, has_robots: bool) -> Part:
    certificate = estimate.certificate
    weights = "robust" if settings.loss == "robust" else "plain"
    covers = f"the ranges alone, with {weights} weights held fixed"
    covers += ", less the estimated offsets" if estimate.calibrated else ""
    problem = estimate.problem
    covers += ", at the known heights" if problem.pinned.any() or problem.rise.any() else ""
    covers += OF_ANTENNAS if has_robots else ""
    values = {**_evidence(estimate, certificate), "covers": covers}
    return certificate.verdict == "certified", _claim(certificate), values


def _fit(estimate: Estimate) -> Part:
    fit, links, names = estimate.fit, estimate.links, estimate.names
    misfit = np.nan_to_num(np.abs(links.residuals) / links.sigmas, nan=-1.0)
    worst = [
        {
            "from": names[links.first[e]],
            "to": names[links.second[e]],
            "residual": round(float(links.residuals[e]), 6),
            "rejected": bool(links.rejected[e]),
        }
        for e in np.argsort(-misfit)[:WORST_LINKS]
        if misfit[e] >= 0
    ]
    values = {
        "fit": fit.verdict,
        "chi_square": float(fit.chi_square),
        "degrees_of_freedom": float(fit.redundancy),
        "sigma": float(fit.sigma),
        "sigma_estimated": bool(fit.estimated),
        "links": len(misfit),
        "rejected_links": int(links.rejected.sum()),
        "worst_links": worst,
    }
    return fit.verdict != "poor", f"The fit to the noise is {fit.verdict}", values


def _geometry(estimate: Estimate) -> Part:
    counts, n = Counter(estimate.statuses), len(estimate.ids)
    values: dict[str, Any] = {name: counts[name] for name in (LOCALIZED, AMBIGUOUS, UNLOCALIZABLE)}
    values["unambiguous"] = counts[LOCALIZED] == n
    return counts[LOCALIZED] == n, f"The ranges fix {counts[LOCALIZED]} of {n} nodes", values


def _deep(deep: DeepVerdict | None) -> Part:
    if deep is None:
        values = dict.fromkeys(("solve", "stamp", *_EVIDENCE, "within_ellipse"), "")
        values.update(verdict="unknown", reason="no search has ended", radii="{}", improved="false")
        return True, "No deeper search has ended", _prefixed(values)
    estimate, certificate = deep
    radii = np.full(len(estimate.ids), -np.inf)
    with np.errstate(invalid="ignore"):
        np.maximum.at(
            radii, estimate.solved, certificate.radii
        )  # a body's is its antennas' largest
    largest = [k for k in np.argsort(-radii) if math.isfinite(radii[k])][:LARGEST_RADII]
    found = {
        **_identity(estimate),
        **_evidence(estimate, certificate),
        "radii": {estimate.ids[k]: float(radii[k]) for k in largest},
        "improved": bool(certificate.improved),
    }
    message = f"Solve {estimate.sequence}: {_claim(certificate)}"
    return (
        certificate.verdict == "certified" and not certificate.improved,
        message,
        _prefixed(found),
    )


def _prefixed(values: dict[str, Any]) -> dict[str, Any]:
    return {f"deep_{key}": value for key, value in values.items()}


def _identity(estimate: Estimate) -> dict[str, Any]:
    stamp = to_stamp(estimate.time)
    return {"solve": estimate.sequence, "stamp": f"{stamp.sec}.{stamp.nanosec:09d}"}


_EVIDENCE = {
    "verdict": lambda c: c.verdict,
    "reason": lambda c: c.reason,
    "cost": lambda c: float(c.cost),
    "lower_bound": lambda c: float(c.lower_bound),
    "gap": lambda c: float(c.gap),
    "smallest_eigenvalue": lambda c: float(c.eigenvalue),
    "tolerance": lambda c: float(c.tolerance),
    "certified_nodes": lambda c: c.verdicts.count("certified"),
    "largest_radius": lambda c: float(np.max(c.radii, initial=0.0)),
    "certify_time": lambda c: float(c.seconds),
}


def _evidence(estimate: Estimate, certificate: Certificate) -> dict[str, Any]:
    within = within_ellipse(estimate, certificate)
    values = {key: read(certificate) for key, read in _EVIDENCE.items()}
    return {**values, "within_ellipse": int(within.sum()) / max(len(within), 1)}


def _claim(certificate: Certificate) -> str:
    if certificate.improved:
        return f"A better fit of the ranges was found, and that is {certificate.verdict}"
    return {
        "certified": "The global optimum of the ranges alone is certified",
        "bounded": "The global optimum of the ranges alone is bounded, not certified",
    }.get(certificate.verdict, "Nothing is proved about the global optimum of the ranges alone")
