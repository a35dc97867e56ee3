"""The figures of a replay as rows of text, for the terminal and the report alike."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

from canonloc_ros.evaluation.summary import Summary
from canonloc_ros.evaluation.text import (
    MISSING,
    OF_ANTENNAS,
    Table,
    counted,
    dropped,
    number,
    percent,
)


def overview(summary: Summary) -> str:
    """What was replayed, in one line."""
    parts = [
        counted(len(summary.nodes), "node"),
        counted(len(summary.anchors), "anchor"),
        counted(len(summary.links), "link"),
        counted(summary.readings, "reading"),
    ]
    span = f"{summary.duration:,.1f} s" if summary.epochs > 1 else "one epoch"
    return f"{', '.join(parts)}; {span} in {summary.dim}-D" + ", smoothed" * summary.smoothed


def headline(summary: Summary) -> list[tuple[str, str, str]]:
    """The main figures as (name, value, meaning)."""
    scores, score = summary.scores, summary.scores.total
    if not score.due:
        return [
            ("Localized", percent(summary.statuses["localized"]), "of node-epochs with a reading"),
            ("Poses", f"{summary.poses:,}", "published"),
            ("Residual", number(summary.residual_rms, "m"), "RMS over all links"),
            ("Range noise", number(summary.sigma, "m"), "of a typical link"),
        ]
    axes = "x, y and z" if scores.dim == 3 else "x and y"
    aligned = ", aligned" if scores.alignment else ""
    of_yaws = f"{counted(score.scored_yaw, 'pose')} with a heading; NEES {number(score.nees_yaw)}"
    return [
        ("RMSE", number(score.rmse, "m"), f"{counted(score.scored, 'pose')} in {axes}{aligned}"),
        ("Median", number(score.median, "m"), "half the errors are smaller"),
        ("p95", number(score.p95, "m"), f"the largest is {number(score.max, 'm')}"),
        ("Availability", percent(score.availability), f"of {counted(score.due, 'node-epoch')}"),
        ("NEES", number(score.nees), "1 if the covariance is right"),
        *([("Yaw RMSE", _degrees(score.rmse_yaw) + "°", of_yaws)] if score.scored_yaw else []),
    ]


def statements(summary: Summary) -> list[tuple[str, str, str]]:
    """Four separate claims as (name, shares, meaning). None of them implies another."""
    windows = summary.optimal_windows
    optimality = [
        (
            "Step",
            f"optimal {percent(summary.optimal_steps)}"
            + ("" if windows is None else f"; the whole window {percent(windows)}"),
            "The update is the global optimum given the motion prior. The whole window is the "
            "path over the recent readings, with any odometry and the links' errors.",
        ),
        (
            "Ranges alone",
            f"{_shares(summary.verdicts)}; within the ellipse {percent(summary.within_ellipse)}",
            "The cost of the ranges, with its robust weights, offsets and heights held fixed, "
            "has its global optimum here (first-level test). The last share is of the nodes that "
            "are certified, or have that optimum proved within their own 95 % ellipse.",
        ),
    ]
    if summary.smoothed:
        optimality = [
            ("Step", "not tested", "The smoothed path is a local optimum of the whole recording."),
            ("Ranges alone", "unknown", "No certificate covers smoothed poses."),
        ]
    return [
        *optimality,
        ("Fit", _shares(summary.fits), "The residuals are as small as the noise (chi-square)."),
        (
            "Geometry",
            _shares(summary.statuses),
            "No flex and no mirror image fits the ranges about as well.",
        ),
    ]


def notes(summary: Summary) -> list[tuple[str, str]]:
    """Frame, alignment, what the verdicts cover and drops, where there is something to say."""
    lines = [("Frame", summary.frame)] if summary.frame else []
    if alignment := summary.scores.alignment:
        shift = ", ".join(f"{value:.3f}" for value in alignment.translation)
        motion = "mirrored, rotated" if alignment.reflected else "rotated"
        lines.append(("Aligned", f"{motion} and shifted by ({shift}) m onto the truth"))
    if OF_ANTENNAS in summary.covers and not summary.smoothed:
        lines.append(("Verdicts", f"cover {summary.covers}"))
    if summary.dropped:
        lines.append(("Dropped", dropped(summary.dropped)))
    return lines


def node_table(summary: Summary, most: int) -> Table:
    """All nodes by id, or the `most` worst."""
    nodes = list(summary.nodes.items())
    if len(nodes) > most:
        nodes.sort(
            key=lambda item: (item[1].poses > 0, -(item[1].score.rmse or item[1].sigma or 0))
        )
    header = ("Node", "Poses", "Localized", "Available", "RMSE m", "Median m", "p95 m")
    rows = [
        (
            name,
            f"{node.poses:,}",
            percent(node.statuses["localized"]),
            percent(node.score.availability),
            *map(number, (node.score.rmse, node.score.median, node.score.p95)),
            *map(number, (node.sigma, node.score.nees, node.offset)),
            _place(None if summary.scores.total.due else node.position),
            _degrees(node.score.rmse_yaw),
            _degrees(None if node.score.scored_yaw else node.yaw),
        )
        for name, node in nodes[:most]
    ]
    omitted = len(nodes) - len(rows)
    more = ("Claimed m", "NEES", "Offset m", "Last pose m", "Yaw RMSE °", "Last yaw °")
    return Table((*header, *more), rows, omitted=omitted).compact()


def link_table(summary: Summary, most: int) -> Table:
    """The `most` links with the largest residuals."""
    rows = [
        (
            link.first,
            link.second,
            f"{link.epochs:,}",
            *map(number, (link.range, link.residual, link.rms)),
            percent(link.rejected),
        )
        for link in summary.links[:most]
    ]
    header = ("From", "To", "Epochs", "Range m", "Residual m", "RMS m", "Rejected")
    return Table(header, rows, words=2, omitted=len(summary.links) - len(rows))


def anchor_table(anchors: Mapping[str, Mapping[str, Any]], most: int) -> Table:
    """From each one's position and sigma."""
    rows = [(k, _place(tuple(a["position"])), number(a["sigma"])) for k, a in anchors.items()]
    return Table(("Anchor", "Position", "Sigma"), rows[:most], omitted=len(rows[most:]))


def _degrees(angle: float | None) -> str:
    return MISSING if angle is None else number(math.degrees(angle))


def _place(position: tuple[float, ...] | None) -> str:
    return ", ".join(f"{value:.3f}" for value in position) if position else MISSING


def _shares(shares: Mapping[str, float]) -> str:
    return (
        ", ".join(f"{name} {percent(share)}" for name, share in shares.items() if share) or MISSING
    )
