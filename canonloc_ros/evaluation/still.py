"""The static solve of a recording, which must not average a device that moves into one place."""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from canonloc_ros.arrays import Bools
from canonloc_ros.estimation.static import solve
from canonloc_ros.model.estimate import UNLOCALIZABLE, Estimate
from canonloc_ros.model.readings import LONGEST, Readings
from canonloc_ros.settings.localizer import Settings
from canonloc_ros.sources.movement import moving_devices
from canonloc_ros.sources.names import listing, natural
from canonloc_ros.sources.records import Position


def solve_still(
    readings: Readings,
    anchors: Mapping[str, Position],
    settings: Settings,
    heights: Mapping[str, float],
) -> Estimate:
    """As `solve`, but a device that moves gets no position and has no say in the others'."""
    movers = moving_devices(readings, anchors)
    if not movers:
        return solve(readings, anchors, settings, heights)
    left_out = _readings_of(movers, readings, settings)
    # Blanked, not removed, so that every device and anchor is still named in the result.
    blanked = replace(readings, ranges=np.where(left_out, np.nan, readings.ranges))
    estimate = solve(blanked, anchors, settings, heights)
    moves = np.array([name in movers for name in estimate.ids])
    count = int(left_out.sum())
    dropped = Counter(estimate.dropped) - Counter(not_finite=count) + Counter(moving=count)
    reasons = [
        f"It moves: its ranges drift by up to {movers[name]:.1f} m." if name in movers else reason
        for name, reason in zip(estimate.ids, estimate.reasons, strict=True)
    ]
    return replace(
        estimate,
        positions=np.where(moves[:, None], np.nan, estimate.positions),
        covariances=np.where(moves[:, None, None], np.nan, estimate.covariances),
        statuses=tuple(np.where(moves, UNLOCALIZABLE, estimate.statuses).tolist()),
        reasons=tuple(reasons),
        advice=(movement_advice(movers, readings), *(() if moves.all() else estimate.advice)),
        dropped=dropped,
    )


def movement_advice(movers: Mapping[str, float], readings: Readings) -> str:
    names = listing(sorted(movers, key=natural))
    subject = f"{names} moves: its" if len(movers) == 1 else f"{names} move: their"
    remedy = "Track it with `canonloc eval`."
    if np.isnan(readings.times).all():
        remedy = (
            "No time column was found: add one, or name it with --columns time=NAME, and track "
            "it with `canonloc eval`."
        )
    return (
        f"{subject} ranges drift by up to {max(movers.values()):.1f} m, and a network that is "
        f"solved once must stand still. {remedy}"
    )


def _readings_of(movers: Mapping[str, float], readings: Readings, settings: Settings) -> Bools:
    """All that name a mover. If that leaves none, one stays: the solve needs a reading."""
    ends = zip(readings.first.tolist(), readings.second.tolist(), strict=True)
    theirs = np.array([str(first) in movers or str(second) in movers for first, second in ends])
    usable = (readings.ranges > 0) & (readings.ranges <= (settings.radio_range or LONGEST))
    usable &= readings.first != readings.second
    if not (usable & ~theirs).any():
        theirs[np.argmax(usable)] = False
    return theirs & usable
