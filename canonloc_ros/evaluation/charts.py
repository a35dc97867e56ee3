"""The report's charts. Each draws a bounded digest of the spool on one Axes."""

from __future__ import annotations

import math

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from canonloc_ros.arrays import Floats
from canonloc_ros.evaluation import drawing
from canonloc_ros.evaluation.drawing import INK, MUTED, STATUS_COLOURS, TRACK_COLOURS
from canonloc_ros.evaluation.evaluate import Run
from canonloc_ros.evaluation.journal import STATUSES
from canonloc_ros.evaluation.poses import read_poses
from canonloc_ros.evaluation.spool import VERDICTS, quantiles
from canonloc_ros.evaluation.text import number

MOST_TRACKS = 200
_POINTS = 16_000  # on the map, for all tracks together
_ELLIPSES = 80
_BINS = 400  # along the time axis
_BLUE = TRACK_COLOURS[0]
_FILTERED = "#9aa3b0"  # the tracker's poses, behind the smoothed ones
_VERDICT_COLOURS = (_BLUE, "#93b4f5", "#c9ced6")


def draw_map(axes: Axes, run: Run) -> None:
    """Tracks and truth, with ellipses spread evenly over the run."""
    names = [name for name, node in run.summary.nodes.items() if node.poses]
    names = names[:: max(math.ceil(len(names) / MOST_TRACKS), 1)]
    digests = {name: _digest(run, name, _POINTS // len(names)) for name in names}
    tracks = {name: rows[:, :2] for name, rows in digests.items()}
    truth = {name: rows[:, 2:4] for name, rows in digests.items() if np.isfinite(rows[:, 2]).any()}
    if run.summary.epochs == 1 and run.journal.last and not run.summary.scores.alignment:
        drawing.draw_tracks(axes, {}, truth)
        drawing.draw_estimate(axes, run.journal.last)
        drawing.finish_map(axes)
        return
    colours = drawing.draw_tracks(axes, tracks, truth)
    if names:
        axes.plot([], [], color=_BLUE, lw=1.5, label="smoothed" if run.tracked else "estimate")
    for name in names:
        if run.tracked and (node := run.tracked.summary.nodes.get(name)) and node.poses:
            points = _digest(run.tracked, name, _POINTS // len(names))[:, :2]
            axes.plot(*points.T, color=_FILTERED, lw=0.8, label="filtered", zorder=3.5)
    for name, rows in digests.items():
        rows = rows[np.isfinite(rows[:, 0])]
        count = min(max(min(_ELLIPSES // len(names), 30), 1), len(rows))
        shown = rows[len(rows) - 1 - np.arange(count) * len(rows) // count]
        drawing.draw_ellipses(axes, shown[:, :2], shown[:, 4:8].reshape(-1, 2, 2), colours[name])
        _draw_headings(axes, shown[:, :2], shown[:, 8], colours[name])
        axes.plot(*rows[-1, :2], "o", ms=5, color=colours[name], mec="white", mew=0.6, zorder=6)
        if len(names) <= drawing.MOST_LABELS:
            drawing.draw_labels(axes, [name], rows[-1:], color=colours[name], weight="bold")
    drawing.draw_anchors(axes, _anchors(run))
    drawing.finish_map(axes)


def draw_errors(axes: Axes, run: Run) -> None:
    """Error over time: a line per node, or for many nodes their RMS and their worst."""
    names = [name for name, node in run.summary.nodes.items() if node.poses]
    lines = {}
    if len(names) <= 7:
        for name, colour in zip(names, TRACK_COLOURS, strict=False):
            if run.summary.nodes[name].score.scored:
                where = f"WHERE node = {run.spool.node(name)}"
                times, worst = _over_time(run, f"max(error) FROM scores {where}")
                lines[drawing.literal(name, 14)] = _curve(axes, times, worst[:, 0], colour)
    else:
        times, values = _over_time(run, "max(error), avg(error * error) FROM scores")
        lines["worst node"] = _curve(axes, times, values[:, 0], _VERDICT_COLOURS[1])
        lines["RMS of all nodes"] = _curve(axes, times, np.sqrt(values[:, 1]), _BLUE)
    if run.tracked and run.tracked.summary.scores.total.scored:
        times, worst = _over_time(run.tracked, "max(error) FROM scores")
        lines["filtered, worst node"] = _curve(axes, times, worst[:, 0], _FILTERED)
        lines["filtered, worst node"].set(zorder=1.8, lw=0.8)
    axes.set(xlim=(0, run.summary.duration), ylim=(0, None))
    drawing.style_axes(axes, "time since the first reading (s)", "error (m)")
    drawing.add_legend(axes, lines)


def draw_yaw_errors(axes: Axes, run: Run) -> None:
    """The heading's error over time, for as many nodes as there are colours."""
    names = [name for name, node in run.summary.nodes.items() if node.score.scored_yaw]
    width, lines = math.ceil(run.summary.epochs / _BINS), {}
    for name, colour in zip(names, TRACK_COLOURS, strict=False):
        worst = np.full(_BINS + 1, np.nan)
        for poses in read_poses(run.spool, run.summary.scores.alignment, run.spool.node(name)):
            bins = np.minimum(poses.ticks // width, _BINS)
            np.fmax.at(worst, bins, np.degrees(np.abs(poses.yaw_errors)))
        times = np.arange(len(worst)) * (width / run.settings.rate)
        lines[drawing.literal(name, 14)] = _curve(axes, times, worst, colour)
    axes.set(xlim=(0, run.summary.duration), ylim=(0, None))
    drawing.style_axes(axes, "time since the first reading (s)", "yaw error (°)")
    drawing.add_legend(axes, lines)


def draw_distribution(axes: Axes, run: Run) -> None:
    """The cumulative distribution of the error."""
    score, shares = run.summary.scores.total, np.linspace(0, 1, 401)
    ordered = run.spool.chunks("SELECT error FROM scores ORDER BY error")
    errors = quantiles(ordered, score.scored, shares)
    axes.plot(errors, 100 * shares, color=_BLUE, lw=1.8)
    axes.fill_between(errors, 100 * shares, color=_BLUE, alpha=0.08, lw=0)
    for name, error, share in (("median", errors[200], 50), ("p95", errors[380], 95)):
        axes.plot(error, share, "o", ms=5, color=INK)
        label = f"{name} {number(error, 'm')}"
        axes.annotate(label, (error, share), (6, -12), textcoords="offset points", fontsize=8.5)
    axes.set(xlim=(0, max(min(errors[-1], 2 * errors[380]), 1.3 * errors[380], 1e-12)))
    axes.set(ylim=(0, 102))
    drawing.style_axes(axes, "error (m)", "poses with a smaller error (%)")


def draw_residuals(axes: Axes, run: Run) -> None:
    """A histogram of all links' residuals. Its outer bars hold whatever lies beyond them."""
    residuals = run.journal.residuals.values()
    reach = max(1.5 * float(np.quantile(np.abs(residuals), 0.95)), 1e-12)
    edges = np.linspace(-reach, reach, 52 if len(residuals) > 500 else 22)
    counts = np.histogram(np.clip(residuals, -reach, reach), edges)[0]
    colours = [drawing.REJECTED, *[_BLUE] * (len(counts) - 2), drawing.REJECTED]
    shares, width = 100 * counts / len(residuals), 0.85 * (edges[1] - edges[0])
    axes.bar((edges[1:] + edges[:-1]) / 2, shares, width, color=colours, lw=0)
    drawing.style_axes(axes, "distance minus range (m)", "share (%)")


def draw_links(axes: Axes, run: Run) -> None:
    """Mean and standard deviation of the residual of the worst links."""
    links = run.summary.links[:12][::-1]
    for row, link in enumerate(links):
        spread = math.sqrt(max(link.rms**2 - link.residual**2, 0.0))
        colour = drawing.REJECTED if link.rejected >= 0.2 else _BLUE
        ends = [link.residual - spread, link.residual + spread]
        axes.plot(ends, [row, row], color=colour, alpha=0.3, lw=5, solid_capstyle="butt")
        axes.plot(link.residual, row, "o", ms=5, color=colour)
    axes.axvline(0, color=MUTED, lw=0.8)
    axes.set_yticks(range(len(links)))
    axes.set_yticklabels(
        [f"{drawing.literal(k.first, 12)} : {drawing.literal(k.second, 12)}" for k in links]
    )
    axes.set_ylim(-0.7, len(links) - 0.3)
    drawing.style_axes(axes, "distance minus range (m)", "")


def draw_timeline(axes: Axes, run: Run) -> None:
    """Shares of the nodes by verdict and by status. Silence stays white."""
    averages = ", ".join(f"avg({name})" for name in (*VERDICTS, *STATUSES))
    times, shares = _over_time(run, f"{averages} FROM epochs")
    shares = np.nan_to_num(shares)
    colours = (*_VERDICT_COLOURS, *(STATUS_COLOURS[status] for status in STATUSES))
    for first, base in ((0, 1.2), (3, 0.0)):
        tops = base + np.cumsum(shares[:, first : first + 3], axis=1)
        for k in (2, 1, 0):
            axes.fill_between(times, base, tops[:, k], step="post", color=colours[first + k], lw=0)
    axes.set(xlim=(0, times[-1]), ylim=(-0.1, 2.2), yticks=[1.7, 0.5])
    axes.set_yticklabels(["ranges alone", "geometry"])
    drawing.style_axes(axes, "time since the first reading (s)", "")
    axes.grid(False)
    patches = [Patch(color=colour) for colour in colours]
    drawing.add_legend(axes, dict(zip((*VERDICTS, *STATUSES), patches, strict=True)))


def _over_time(run: Run, selection: str) -> tuple[Floats, Floats]:
    """Start times of even bins, and SQL aggregates in each; NaN where empty, as the last is."""
    width = math.ceil(run.summary.epochs / _BINS)
    rows = run.spool.array(f"SELECT tick / ? AS bin, {selection} GROUP BY bin", width)
    values = np.full((int(rows[:, 0].max()) + 2, rows.shape[1] - 1), np.nan)
    values[rows[:, 0].astype(int)] = rows[:, 1:]
    return np.arange(len(values)) * (width / run.settings.rate), values


def _curve(axes: Axes, times: Floats, values: Floats, colour: str) -> Line2D:
    """A line, with a dot wherever a value stands alone between gaps."""
    known = np.pad(np.isfinite(values), 1)
    alone = known[1:-1] & ~known[:-2] & ~known[2:]
    axes.plot(times[alone], values[alone], ".", ms=3, color=colour)
    return axes.plot(times, values, color=colour, lw=1.2)[0]


def _draw_headings(axes: Axes, points: Floats, yaws: Floats, colour: str) -> None:
    known = np.isfinite(yaws)
    if known.any():
        arrows = (*points[known].T, np.cos(yaws[known]), np.sin(yaws[known]))
        axes.quiver(*arrows, color=colour, units="inches", scale=4.5, width=0.018, zorder=5)


def _digest(run: Run, name: str, most: int) -> Floats:
    """Rows of x, y, true x, true y, the 2 x 2 covariance and yaw, and one of NaN at an outage."""
    total = run.summary.nodes[name].poses
    stride, passed, outages, last, kept = math.ceil(total / min(most, 3000)), 0, 0, None, []
    for poses in read_poses(run.spool, run.summary.scores.alignment, run.spool.node(name)):
        steps = np.diff(poses.times, prepend=poses.times[0] if last is None else last)
        stretch = outages + np.cumsum(steps > run.journal.link_timeout)
        blocks = poses.covariances[:, :2, :2].reshape(-1, 4)
        rows = np.column_stack(
            [stretch, poses.positions[:, :2], poses.truth[:, :2], blocks, poses.yaws]
        )
        kept.append(rows[(total - 1 - passed) % stride :: stride].copy())
        passed, outages, last = passed + len(rows), stretch[-1], poses.times[-1]
    rows = np.concatenate(kept)
    return np.insert(rows[:, 1:], np.flatnonzero(np.diff(rows[:, 0])) + 1, np.nan, axis=0)


def _anchors(run: Run) -> dict[str, Floats]:
    """Where the anchors stood last, in the frame of the poses."""
    anchors, alignment = run.journal.anchors, run.summary.scores.alignment
    points = np.array([[*position, 0.0][:3] for position in anchors.values()]).reshape(-1, 3)
    if alignment:
        points = alignment.move(points)
    return dict(zip(anchors, points, strict=True))
