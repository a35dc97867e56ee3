"""A picture of one solved network."""

from __future__ import annotations

import warnings
from collections import Counter
from pathlib import Path
from typing import Any

import matplotlib
import numpy as np
from matplotlib.figure import Figure

from canonloc_ros.evaluation import drawing
from canonloc_ros.model.estimate import UNLOCALIZABLE, Estimate
from canonloc_ros.sources.files import replacing
from canonloc_ros.sources.names import listing

_ABOVE: dict[str, Any] = {"xy": (0, 1), "xycoords": "axes fraction", "textcoords": "offset points"}


def write_plot(estimate: Estimate, title: str, path: Path) -> None:
    """The format is that of the suffix of `path`."""
    with matplotlib.rc_context(), warnings.catch_warnings(), replacing(path) as temporary:
        drawing.use_plain_style()
        figure = Figure(figsize=(9, _height(estimate)), constrained_layout=True)
        axes = figure.add_subplot()
        drawing.draw_estimate(axes, estimate)
        drawing.finish_map(axes)
        heading = drawing.literal(title, 80)
        axes.annotate(heading, xytext=(3, 42), size=13, weight="bold", color=drawing.INK, **_ABOVE)
        caption = drawing.literal(_caption(estimate), 140)
        axes.annotate(caption, xytext=(3, 27), size=9, color=drawing.MUTED, **_ABOVE)
        kind = path.suffix[1:].lower()
        figure.savefig(temporary, format=kind, dpi=150, bbox_inches="tight", pad_inches=0.2)


def _height(estimate: Estimate) -> float:
    """In inches, to suit the shape of the site."""
    points = np.concatenate([estimate.positions[:, :2], estimate.anchors[:, :2]])
    points = points[np.isfinite(points).all(axis=1)]
    width, depth = np.ptp(points, axis=0) if len(points) else (0.0, 0.0)
    return float(np.clip(1.3 + 8.2 * depth / width, 4.0, 9.5)) if width else 7.0


def _caption(estimate: Estimate) -> str:
    statuses = ", ".join(f"{n:,} {name}" for name, n in sorted(Counter(estimate.statuses).items()))
    parts = [statuses, f"optimality: {estimate.certificate.verdict}"]
    parts.append(f"fit: {estimate.fit.verdict}")
    if estimate.positions.shape[1] == 3:
        parts.append("seen from above")
    if estimate.frame:
        parts.append("a survey's own frame")
    pairs = zip(estimate.ids, estimate.statuses, strict=True)
    if missing := [name for name, status in pairs if status == UNLOCALIZABLE]:
        parts.append(f"not drawn: {listing(missing, 3)}")
    return "  ·  ".join(parts)
