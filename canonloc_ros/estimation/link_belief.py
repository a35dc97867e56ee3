"""What a track says of its links: how they would read now, and how far they are trusted."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from canonloc_ros.arrays import Ints
from canonloc_ros.estimation.hypothesis import Hypothesis
from canonloc_ros.estimation.scene import Belief, Scene
from canonloc_ros.model.noise import inflation
from canonloc_ros.solver.lookup import look_up


def tell_links(
    best: Hypothesis, devices: Sequence[int], own: Ints, scene: Scene, belief: Belief
) -> None:
    """`devices` are the slots of the window's points, and `own` its links among the scene's.

    The belief must already hold the track's positions.
    """
    window = best.window
    assert best.links is not None
    places, live = look_up(scene.links.keys, window.keys)
    known = (live & (window.latest >= 0)).nonzero()[0]
    places, rows, applied = places[known], window.latest[known], best.links.applied
    if 0 < len(applied.devices) < len(devices):
        applied = replace(
            applied,
            devices=np.pad(applied.devices, (0, len(devices) - len(applied.devices))),
        )
    part = scene.problem if len(own) == len(scene.links) else scene.problem.with_links(own)
    belief.read[own] = belief.ranges[own] = part.lengths(belief.positions)
    belief.sigmas[own] = belief.floors[own] = math.sqrt(best.variance)
    # Each link's newest error, on top of its length now.
    read, ends = window.rows.ranges[rows], window.ends.take(known, axis=1)
    moved = belief.read[places] - window.differences(best.path)[1][rows]
    least = 1e-3 * scene.links.ranges[places]
    corrected = applied.corrected(read, ends[0], ends[1], window.n)
    belief.read[places] = np.maximum(read + moved, least)
    belief.ranges[places] = np.maximum(corrected + moved, least)
    belief.whites.append(math.sqrt(best.variance - best.links.variance))
    white = best.levels.white * window.rows.variances[rows]
    slow = best.levels.wander + best.links.variance
    belief.sigmas[places] = np.sqrt(white + slow)
    rounds = min(len(window.rows) / len(window.keys), 2.0)
    belief.floors[places] = np.sqrt(
        (white / max(rounds, 1.0) + slow) * inflation(best.levels.freedom)
    )
    belief.blocked[places] = blocked = best.links.trust[known]
    belief.trust[places] = best.trust[rows] * blocked
    points = np.array([scene.point[k] if k < len(scene.point) else -1 for k in devices])
    belief.calibrations.append((points, applied, best.links.supported))
