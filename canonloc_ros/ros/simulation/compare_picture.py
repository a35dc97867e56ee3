"""The picture of a live run: the map, one node close up, and the error over time."""

from __future__ import annotations

import itertools
import math
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection, PolyCollection
from matplotlib.figure import Figure
from matplotlib.patches import Rectangle

from canonloc_ros.arrays import Floats
from canonloc_ros.evaluation import drawing
from canonloc_ros.evaluation.drawing import FAINT, INK, MUTED, REJECTED
from canonloc_ros.ros.simulation.compare_view import View
from canonloc_ros.simulation.comparison import Comparison, Epoch
from canonloc_ros.sources.files import replacing

_COLOURS = [colour for colour in drawing.TRACK_COLOURS if colour != REJECTED]
_PALE = "#e3e6eb"
_MOST_TRACKS = 200
_CLOSE_UP = 2.5  # s
_ELLIPSES = 6
_ARROWS = 8  # along each track


def save_picture(path: str, title: str, comparison: Comparison, view: View) -> None:
    figure = Figure(figsize=(12.4, 6.0), constrained_layout=True)
    heights = (2.0, 1.0, 1.0) if comparison.headings else (1.5, 1.0)
    grid = figure.add_gridspec(len(heights), 2, width_ratios=(2.25, 1), height_ratios=heights)
    # The tracks end where the links were last drawn.
    epochs = [epoch for epoch in comparison.epochs if epoch.time <= view.time + 1e-6]
    epochs = epochs or list(comparison.epochs)
    tracks, truth = _tracks(epochs)
    plan = figure.add_subplot(grid[:, 0])
    colours = _draw_map(plan, tracks, truth, view)
    _draw_headings(plan, epochs[:: -math.ceil(len(epochs) / _ARROWS)], colours)
    drawing.finish_map(plan)
    plan.margins(0.04)
    plan.grid(False)
    if view.followed in colours and view.poses:
        close = figure.add_subplot(grid[0, 1])
        _draw_close_up(close, view, epochs, colours[view.followed])
        _frame(plan, close)
    times = np.array([epoch.time for epoch in comparison.epochs]) - comparison.epochs[0].time
    errors = [epoch.errors for epoch in comparison.epochs]
    _draw_errors(figure.add_subplot(grid[1, 1]), times, errors, "error (m)", legend=True)
    heading = f"{comparison.nodes} nodes from a cold start, RMSE {comparison.rmse:.3f} m"
    if comparison.headings:
        errors = [np.abs(np.degrees(epoch.yaw_errors)) for epoch in comparison.epochs]
        _draw_errors(figure.add_subplot(grid[2, 1]), times, errors, "yaw error (°)", legend=False)
        figure.axes[-2].set_xlabel("")
        heading += f" and {math.degrees(comparison.rmse_yaw):.1f}°"
    heading += f", {math.floor(100 * comparison.coverage)} % localized"
    heading = f"{drawing.literal(title, 70)}: {heading}" if title else heading
    figure.suptitle(heading, x=0.008, ha="left", color=INK, fontsize=13, weight="bold")
    with replacing(path) as temporary:
        figure.savefig(temporary, dpi=140)


def _tracks(epochs: list[Epoch]) -> tuple[dict[str, Floats], dict[str, Floats]]:
    """Estimated and true paths, with NaN where a node had no pose."""
    names = sorted({name for epoch in epochs for name in epoch.ids})[:_MOST_TRACKS]
    paths = {name: np.full((len(epochs), 2, 3), np.nan) for name in names}
    for row, epoch in enumerate(epochs):
        for name, position, truth in zip(epoch.ids, epoch.positions, epoch.truth, strict=True):
            if name in paths:
                paths[name][row] = position, truth
        for name in epoch.missed.keys() & paths.keys():
            paths[name][row, 1] = epoch.missed[name]
    return {k: path[:, 0] for k, path in paths.items()}, {k: p[:, 1] for k, p in paths.items()}


def _draw_map(
    axes: Axes, tracks: dict[str, Floats], truth: dict[str, Floats], view: View
) -> dict[str, str]:
    if len(view.walls):
        axes.add_collection(PolyCollection(list(view.walls.outlines()), fc=MUTED, label="wall"))
    drawing.draw_anchors(axes, view.anchors)
    styles: dict[str, dict] = {
        "links": {"colors": FAINT, "linewidths": 0.7, "label": "link"},
        "rejected": {"colors": REJECTED, "linestyles": "--", "lw": 1.0, "label": "rejected link"},
    }
    for kind, style in styles.items():
        if len(ends := view.points(kind)):
            axes.add_collection(LineCollection(list(ends.reshape(-1, 2, 2)), zorder=2, **style))
    colours = dict(zip(tracks, itertools.cycle(_COLOURS)))
    for name, path in tracks.items():
        band = axes.plot(*truth[name][:, :2].T, color=_PALE, lw=6, label="true path", zorder=0.9)
        band[0].set_solid_capstyle("butt")
        axes.plot(*path[:, :2].T, color=colours[name], lw=1.5, label="estimate", zorder=4)
    last = np.array([path[np.isfinite(path[:, 0])][-1, :2] for path in tracks.values()])
    size = 70 if len(last) <= drawing.MOST_LABELS else 15
    x, y = last.T
    axes.scatter(x, y, size, list(colours.values()), edgecolors="white", zorder=5)
    drawing.draw_labels(axes, list(tracks), last)
    return colours


def _draw_headings(axes: Axes, epochs: list[Epoch], colours: dict[str, str]) -> None:
    poses = [
        (*position[:2], yaw, colours[name])
        for epoch in epochs
        for name, position, yaw in zip(epoch.ids, epoch.positions, epoch.yaws, strict=True)
        if name in colours and math.isfinite(yaw)
    ]
    if poses:
        x, y, yaws, shades = zip(*poses, strict=True)
        style: dict[str, Any] = {
            "angles": "xy",
            "scale": 30,
            "width": 0.0028,
            "headwidth": 4.5,
            "zorder": 4.5,
        }
        axes.quiver(x, y, np.cos(yaws), np.sin(yaws), color=shades, **style)
        axes.plot([], [], ls="", marker=r"$\rightarrow$", ms=11, color=INK, label="heading")


def _draw_close_up(axes: Axes, view: View, epochs: list[Epoch], colour: str) -> None:
    poses = [pose for pose in view.poses if pose[0] <= epochs[-1].time] or list(view.poses)
    poses = [pose for pose in poses if pose[0] > poses[-1][0] - _CLOSE_UP]
    times, positions, covariances = map(np.array, zip(*poses, strict=True))
    shown = [e for e in epochs if e.time >= times[0] and view.followed in e.ids]
    truth = np.array([e.truth[e.ids.index(view.followed)] for e in shown]).reshape(-1, 3)
    axes.plot(*truth[:, :2].T, color=INK, lw=0.9, label="truth", zorder=4)
    axes.plot(*positions[:, :2].T, "o", ms=3.5, color=colour, zorder=5)
    axes.lines[-1].set_label(drawing.literal(view.followed, 12))
    some = slice(None, None, -math.ceil(len(poses) / _ELLIPSES))
    drawing.draw_ellipses(axes, positions[some], covariances[some], colour)
    drawing.finish_map(axes)
    axes.margins(0.25)


def _frame(plan: Axes, close: Axes) -> None:
    """Mark on the map what the close-up shows."""
    box = close.dataLim.padded(0.2 * max(close.dataLim.size))
    frame = Rectangle((box.x0, box.y0), box.width, box.height)
    frame.set(fill=False, edgecolor=INK, linewidth=0.7, linestyle=":", zorder=6)
    plan.add_artist(frame)


def _draw_errors(axes: Axes, times: Floats, errors: list[Floats], label: str, legend: bool) -> None:
    """`errors` has those of the nodes at each time, with NaN for one that has none."""
    errors = [e[np.isfinite(e)] if np.isfinite(e).any() else e for e in errors]
    axes.fill_between(times, [e.max() for e in errors], color=_PALE, lw=0, label="worst node")
    axes.plot(times, [np.sqrt(np.mean(e**2)) for e in errors], color=INK, lw=1, label="RMS")
    axes.set_ylim(bottom=0)
    axes.margins(x=0)
    drawing.style_axes(axes, "time (s)", label)
    handles, labels = axes.get_legend_handles_labels()
    drawing.add_legend(axes, dict(zip(labels, handles, strict=True)) if legend else {})
