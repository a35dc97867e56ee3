"""Maps seen from above, drawn on a Matplotlib Axes. Nothing here needs a display."""

from __future__ import annotations

import warnings
from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection, PolyCollection
from matplotlib.lines import Line2D

from canonloc_ros.arrays import Floats
from canonloc_ros.evaluation.text import printable
from canonloc_ros.model.estimate import AMBIGUOUS, LOCALIZED, UNLOCALIZABLE, Estimate

STATUS_COLOURS = {LOCALIZED: "#0f8a6a", AMBIGUOUS: "#e69f00", UNLOCALIZABLE: "#8a919c"}
TRACK_COLOURS = (
    "#2563eb", "#e8710a", "#0f8a6a", "#c2418f", "#7c4dcc",
    "#0e9bb8", "#a07400", "#d63b3b", "#5b8c1a", "#6b5b4b",
)  # fmt: skip
INK, MUTED, FAINT, REJECTED = "#1c2430", "#667080", "#c9ced6", "#d63b3b"
MOST_LABELS = 60
MOST_LINKS = 30_000

_CHI_95 = 2.4477  # radius of the 95 % region of a 2-D standard normal
_ANGLES = np.linspace(0.0, 2 * np.pi, 32, endpoint=False)


def use_plain_style() -> None:
    """Ignore the user's matplotlibrc. Call inside `rc_context` and `catch_warnings`."""
    matplotlib.rcdefaults()
    matplotlib.rcParams["font.sans-serif"] = ["DejaVu Sans", "Helvetica", "Arial"]
    warnings.filterwarnings("ignore", "(Glyph|Matplotlib currently does not support) ")


def literal(text: str, longest: int = 24) -> str:
    """Users' text as a label: short, and never read as Matplotlib's mathematics."""
    text = printable(text)
    text = text if len(text) <= longest else text[: longest - 1] + "…"
    return text.replace("$", r"\$")


def draw_estimate(axes: Axes, estimate: Estimate, *, links: bool = True) -> None:
    """Anchors, links, and nodes in their status colours with 95 % ellipses."""
    if links:
        _draw_links(axes, estimate)
    statuses = np.array(estimate.statuses, object)
    placed = np.isfinite(estimate.positions).all(axis=1)
    size = float(np.clip(60 / np.sqrt(max(placed.sum(), 1)), 1.2, 5.5))
    for status in (LOCALIZED, AMBIGUOUS):
        rows, colour = placed & (statuses == status), STATUS_COLOURS[status]
        if rows.any():
            x, y = estimate.positions[rows, :2].T
            axes.plot(x, y, "o", ms=size, mew=0, color=colour, label=status, zorder=5)
            draw_ellipses(axes, estimate.positions[rows], estimate.covariances[rows], colour)
    draw_labels(axes, [estimate.ids[k] for k in np.flatnonzero(placed)], estimate.positions[placed])
    draw_anchors(axes, dict(zip(estimate.anchor_ids, estimate.anchors, strict=True)))


def draw_anchors(axes: Axes, anchors: Mapping[str, Any]) -> None:
    if not anchors:
        return
    points = np.array([position[:2] for position in anchors.values()])
    size = 9 if len(points) <= MOST_LABELS else 5
    axes.plot(*points.T, "^", ms=size, color=INK, mec="white", mew=0.7, label="anchor", zorder=6)
    draw_labels(axes, list(anchors), points, weight="bold")


def draw_tracks(
    axes: Axes, tracks: Mapping[str, Floats], truth: Mapping[str, Floats] | None = None
) -> dict[str, str]:
    """Paths, each (k, 2 or 3) and broken at rows of NaN. Returns the colour of each track."""
    for points in (truth or {}).values():
        known = points[np.isfinite(points).all(axis=1)]
        points, style = (points, "--") if (known != known[:1]).any() else (known[:1], "+")
        axes.plot(*points[:, :2].T, style, color=INK, lw=0.8, ms=8, label="truth", zorder=4.5)
    colours = {name: TRACK_COLOURS[k % len(TRACK_COLOURS)] for k, name in enumerate(tracks)}
    for name, points in tracks.items():
        axes.plot(*points[:, :2].T, color=colours[name], lw=1.5, alpha=0.9, zorder=4)
    return colours


def draw_ellipses(axes: Axes, centres: Floats, covariances: Floats, colour: str) -> None:
    """The regions that hold x and y with 95 % probability."""
    blocks = covariances[:, :2, :2]
    known = np.isfinite(blocks).all(axis=(1, 2))
    if not known.any():
        return
    variances, directions = np.linalg.eigh(blocks[known])
    shapes = directions * (_CHI_95 * np.sqrt(np.maximum(variances, 0.0)))[:, None, :]
    circle = np.stack([np.cos(_ANGLES), np.sin(_ANGLES)])
    outlines = centres[known, None, :2] + (shapes @ circle).transpose(0, 2, 1)
    ellipses = PolyCollection(
        list(outlines), facecolors=colour + "22", edgecolors=colour + "99", linewidths=0.6, zorder=3
    )
    axes.add_collection(ellipses, autolim=False)  # one vague node must not shrink the map
    ring = Line2D([], [], ls="", marker="o", ms=10, mfc=MUTED + "22", mec=MUTED, mew=0.6)
    ring.set_label("95 % ellipse")
    axes.add_line(ring)


def draw_labels(axes: Axes, names: Sequence[str], points: Floats, **style: Any) -> None:
    """Names beside their points, unless there are too many to read."""
    if len(names) > MOST_LABELS:
        return
    halo = {"boxstyle": "round,pad=0.1", "fc": "white", "ec": "none", "alpha": 0.7}
    style = {"fontsize": 8, "color": INK, "zorder": 7, "bbox": halo, **style}
    stacks = defaultdict(list)  # anchors on one mast share a place on the map
    for name, point in zip(names, points, strict=True):
        stacks[point[0], point[1]].append(literal(name))
    for place, stack in stacks.items():
        axes.annotate(", ".join(stack), place, xytext=(6, 6), textcoords="offset points", **style)


def finish_map(axes: Axes) -> None:
    """Equal scales, metres on both axes, and one legend entry for each kind of mark."""
    axes.margins(0.07)
    axes.autoscale_view()
    axes.set_aspect("equal", adjustable="datalim")
    axes.ticklabel_format(useOffset=False, scilimits=(-4, 8))
    style_axes(axes, "x (m)", "y (m)")
    handles, labels = axes.get_legend_handles_labels()
    add_legend(axes, dict(zip(labels, handles, strict=True)))


def style_axes(axes: Axes, xlabel: str, ylabel: str) -> None:
    axes.set_xlabel(xlabel, color=MUTED, fontsize=9)
    axes.set_ylabel(ylabel, color=MUTED, fontsize=9)
    axes.tick_params(colors=MUTED, labelsize=8.5, length=0)
    axes.grid(color="#edeff2", lw=0.8)
    axes.set_axisbelow(True)
    for side, spine in axes.spines.items():
        spine.set(visible=side in ("left", "bottom"), edgecolor=FAINT)


def add_legend(axes: Axes, entries: Mapping[str, Any]) -> None:
    """One row above the axes, where it hides nothing."""
    if entries:
        axes.legend(
            list(entries.values()),
            list(entries),
            loc="lower left",
            bbox_to_anchor=(0.0, 1.0),
            ncol=min(len(entries), 8),
            frameon=False,
            fontsize=8.5,
            borderaxespad=0.2,
            handlelength=1.5,
            handletextpad=0.5,
            columnspacing=1.3,
        )


def _draw_links(axes: Axes, estimate: Estimate) -> None:
    points = np.concatenate([estimate.positions[:, :2], estimate.anchors[:, :2]])
    links = estimate.links
    segments = np.stack([points[links.first], points[links.second]], axis=1)
    placed = np.isfinite(segments).all(axis=(1, 2))
    kept, rejected = segments[placed & ~links.rejected], segments[placed & links.rejected]
    if 0 < len(kept) <= MOST_LINKS:
        width = 0.8 if len(kept) < 500 else 0.3
        lines = LineCollection(list(kept), colors=FAINT, linewidths=width, label="link", zorder=1)
        axes.add_collection(lines)
    if 0 < len(rejected) <= MOST_LINKS:
        width = 1.1 if len(rejected) < 50 else 0.5
        lines = LineCollection(list(rejected), colors=REJECTED, linewidths=width, zorder=2)
        lines.set(linestyle=(0, (4, 2)), label="rejected link")
        axes.add_collection(lines)
