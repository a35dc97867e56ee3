"""A sentence for each node on what the geometry says of it, and what a person can do."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from canonloc_ros.arrays import Floats
from canonloc_ros.model.estimate import AMBIGUOUS, LOCALIZED, UNLOCALIZABLE
from canonloc_ros.model.layout import Layout
from canonloc_ros.solver.geometry import Geometry, Reason

COASTING = "it has no link; its odometry alone carries it on"
_STATUSES = np.array([LOCALIZED, AMBIGUOUS, UNLOCALIZABLE], object)
_SENTENCES = {
    Reason.NO_REDUNDANCY: "no redundancy: among {links} a wrong range cannot be singled out; "
    "add a link",
    Reason.BY_SIDE: "its mirror image fits too; the side setting chose this one",
    Reason.MIRROR: "{both} fit: its {links} cannot tell it from its mirror image; "
    "add a link to a device off the {plane} of its neighbours",
    Reason.PATCH: "{both} fit: it moves together with its neighbours; "
    "add a link from them to the rest of the network, or an anchor among them",
    Reason.ANCHOR_MIRROR: "{both} fit: they are mirror images in the {plane} of the anchors; "
    "give {facts}, or add an anchor off that {plane}",
    Reason.DISPUTED: "{both} fit: its ranges disagree, and it is not clear which are wrong; "
    "check them, or add a link",
    Reason.NOT_UNIQUE: "it and its neighbours hang on too few links to have only one place; "
    "add a link from them to the rest of the network, or an anchor among them",
    Reason.HELD: "its {links} alone would not fix it; its track so far does",
    Reason.VAGUE: "its error is as large as its links are long; add a link from another direction",
    Reason.OUTVOTED: "most of its ranges do not fit, and the other {links} may agree by chance; "
    "check the radio, its id and its line of sight",
    Reason.REFUTED: "the ranges contradict the site as it was given; see the advice",
    Reason.UNCHECKED: "it has too few readings so far for a wrong one to show",
    Reason.SEARCHING: "the search for its place has not found one yet",
    Reason.FEW_LINKS: "it has {links}; it takes {needed} for a position and {unique} for a "
    "unique one",
    Reason.REJECTED_LINKS: "its ranges disagree, which leaves {links} to trust; "
    "check the radio and its line of sight",
    Reason.LOOSE_NEIGHBOURS: "without its unlocalizable neighbours it has fewer than {needed} "
    "links; link it to more devices that are localized",
    Reason.NO_ANCHORS: "no chain of links leads from it to {home}; link its group to the rest",
    Reason.FEW_ANCHORS: "it can turn about the anchors that it is tied to; "
    "link it or its group to an anchor {elsewhere}{corridor}",
    Reason.FLEX: "it can move with its neighbours without changing any range; "
    "add links across that group, or to the rest of the network",
}


def describe(
    geometry: Geometry, layout: Layout, survey: bool = False
) -> tuple[tuple[str, ...], tuple[str, ...]]:
    """The status and the reason of each of the layout's nodes."""
    reasons = [""] * len(geometry.reasons)
    rows = np.flatnonzero(geometry.reasons)
    if len(rows):
        here, there = layout.to_frame(geometry.positions), layout.to_frame(geometry.alternatives)
    for row in rows:
        spatial = len(layout.origin) == 3 and np.isnan(layout.heights[row])
        count, reason = int(geometry.links[row]), Reason(geometry.reasons[row])
        reasons[row] = _SENTENCES[reason].format(
            links=f"{count or 'no'} link{'' if count == 1 else 's'}",
            needed=2 + spatial,
            unique=3 + spatial,
            both=_both(here[row], there[row]) if np.isfinite(there[row, 0]) else "",
            plane="plane" if len(layout.origin) == 3 else "line",
            facts="a side point (--side X,Y,Z) or its height (--height)"
            if spatial
            else "a side point (--side X,Y)",
            home="the surveyed network" if survey else "an anchor",
            corridor=", or give its height (--height) and a side point (--side)" * bool(spatial),
            elsewhere="off their line" if spatial else "in another place",
        )
        if Reason.MIRROR <= reason < Reason.DISPUTED and count <= 3 + spatial:
            reasons[row] += "; its links have no redundancy"
    return tuple(_STATUSES[geometry.statuses]), tuple(reasons)


def with_heading(reason: str, fits: bool, driven: bool) -> str:
    """The reason of a localized body whose heading is not known."""
    if not fits:
        advice = "its ranges do not fit its " + ("odometry" if driven else "antennas' offsets")
    elif driven:
        advice = "it is found once the robot has driven a little"
    else:
        advice = "give it odometry, antennas further apart, or links from another direction"
    return "; ".join(filter(None, [reason, f"its heading is not known: {advice}"]))


def _both(here: Floats, there: Floats) -> str:
    gap = float(np.abs(here - there).max())
    digits = int(np.clip(1.0 - np.floor(np.log10(gap or 1.0)), 2, 9))
    first, second = (
        ", ".join(f"{round(value, digits) + 0.0:.{digits}f}" for value in point)
        for point in (here, there)
    )
    return f"both ({first}) and ({second})"


def describe_frame(anchors: Sequence[str], nodes: Sequence[str]) -> str:
    """The frame of a survey, from the anchors and the nodes that define it; "" without nodes."""
    if not nodes:
        return ""
    names = [*anchors, *nodes]
    if len(anchors) == 2:
        return (
            f"Survey: {names[0]} and {names[1]} keep their coordinates, {names[2]} lies level "
            f"with their line and to its left, and {names[3]} above the plane of the three."
        )
    origin = "keeps its coordinates" if anchors else "is the origin"
    clauses = [f"{names[0]} {origin}", f"{names[1]} lies along +x from it"]
    if len(names) == 3:
        return f"Survey: {', '.join(clauses)}, and {names[2]} on the +y side."
    clauses.append(f"{names[2]} level with them on the +y side")
    return f"Survey: {', '.join(clauses)}, and {names[3]} above."
