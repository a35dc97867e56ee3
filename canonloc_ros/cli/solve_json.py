"""A static solution as plain values. The text output is written from the same ones."""

from __future__ import annotations

from dataclasses import asdict
from typing import Any

import numpy as np

from canonloc_ros.arrays import Bools
from canonloc_ros.model.estimate import UNLOCALIZABLE, Estimate
from canonloc_ros.model.proved import within_ellipse
from canonloc_ros.sources.config import Config
from canonloc_ros.sources.names import natural


def solve_document(estimate: Estimate, config: Config) -> dict[str, Any]:
    within = within_ellipse(estimate)
    return {
        "dim": estimate.positions.shape[1],
        "frame": estimate.frame or None,
        "nodes": _nodes(estimate, within),
        "anchors": _anchors(estimate),
        "links": _links(estimate),
        "optimality": _optimality(estimate, config, within),
        "step": _step(estimate),
        "fit": asdict(estimate.fit),
        "offsets": dict(estimate.offsets),
        "scale": estimate.scale,
        "dropped": {reason: count for reason, count in sorted(estimate.dropped.items()) if count},
        "advice": list(estimate.advice),
        "seconds": {"solve": estimate.seconds, "certify": estimate.certificate.seconds},
    }


def _nodes(estimate: Estimate, within: Bools) -> dict[str, Any]:
    certificate = estimate.certificate
    rows = {node: row for row, node in enumerate(estimate.solved.tolist())}
    positions, covariances = estimate.positions.tolist(), estimate.covariances.tolist()
    finite = np.isfinite(estimate.covariances.sum(axis=(1, 2)))
    nodes = {}
    for k in sorted(range(len(estimate.ids)), key=lambda k: natural(estimate.ids[k])):
        placed, row = estimate.statuses[k] != UNLOCALIZABLE, rows.get(k)
        nodes[estimate.ids[k]] = {
            "status": estimate.statuses[k],
            "position": positions[k] if placed else None,
            "covariance": covariances[k] if placed and finite[k] else None,
            "reason": estimate.reasons[k],
            "verdict": "unknown" if row is None else certificate.verdicts[row],
            "radius": None if row is None else float(certificate.radii[row]),
            "within_ellipse": bool(within[k]),
        }
    return nodes


def _anchors(estimate: Estimate) -> dict[str, Any]:
    """Each anchor with the residuals of its links, which point at wrong coordinates."""
    links, n = estimate.links, len(estimate.ids)
    known = np.tile(np.isfinite(links.residuals), 2)
    ends = np.concatenate([links.first, links.second])[known]
    residuals = np.tile(links.residuals, 2)[known]
    counts, sums, squares, rejected = (
        np.bincount(ends, terms, len(estimate.names))[n:].tolist()
        for terms in (None, residuals, residuals**2, np.tile(links.rejected, 2)[known])
    )
    anchors = {
        name: {
            "position": estimate.anchors[k].tolist(),
            "links": counts[k],
            "rejected": int(rejected[k]),
            "residual": sums[k] / counts[k] if counts[k] else None,
            "residual_rms": (squares[k] / counts[k]) ** 0.5 if counts[k] else None,
        }
        for k, name in enumerate(estimate.anchor_ids)
    }
    return {name: anchors[name] for name in sorted(anchors, key=natural)}


def _links(estimate: Estimate) -> list[dict[str, Any]]:
    links, names = estimate.links, np.array(estimate.names, object)
    columns = {
        "from": names[links.first],
        "to": names[links.second],
        "range": links.ranges,
        "weight": links.weights,
        "residual": links.residuals,
        "sigma": links.sigmas,
        "trust": links.trust,
        "rejected": links.rejected,
        "readings": links.counts,
    }
    rows = zip(*(column.tolist() for column in columns.values()), strict=True)
    return [dict(zip(columns, row, strict=True)) for row in rows]


def _optimality(estimate: Estimate, config: Config, within: Bools) -> dict[str, Any]:
    certificate = estimate.certificate
    return {
        "verdict": certificate.verdict,
        "cost": certificate.cost,
        "lower_bound": certificate.lower_bound,
        "gap": certificate.gap,
        "tolerance": certificate.tolerance,
        "eigenvalue": certificate.eigenvalue,
        "within_ellipse": int(within.sum()) / max(len(within), 1),
        "reason": certificate.reason,
        "covers": _cost_covered(estimate, config),
    }


def _cost_covered(estimate: Estimate, config: Config) -> str:
    settings = config.settings
    heights = bool(config.heights) or np.isfinite(settings.height)
    fixed = {
        "the robust weights": settings.loss == "robust",
        "the estimated offsets": estimate.calibrated,
        "the known heights": heights and estimate.positions.shape[1] == 3,
    }
    held = " and ".join(name for name, applies in fixed.items() if applies)
    cost = f"1/2 sum weight (distance^2 - range^2)^2 over {len(estimate.links.ranges):,} links"
    return f"{cost}, with {held} held fixed" if held else cost


def _step(estimate: Estimate) -> dict[str, Any] | None:
    dual = estimate.dual
    if dual is None:
        return None
    figures = {name: getattr(dual, name) for name in ("rho", "mu", "iterations", "stop")}
    return {"optimal": bool(dual.definite), **figures}
