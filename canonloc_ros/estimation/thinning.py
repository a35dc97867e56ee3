"""Bodies in a network that is too large for one window.

The crowd would take their antennas as free points and ignore their odometry. A body that hears
enough anchors does better in a track of its own, so links between two such bodies are left out.
"""

from __future__ import annotations

from collections import Counter
from dataclasses import replace

import numpy as np

from canonloc_ros.arrays import Bools, Ints
from canonloc_ros.estimation.groups import MOST_LINKS
from canonloc_ros.estimation.scene import Scene
from canonloc_ros.model.fusion import link_ends

SPARE = 2  # anchors beyond its coordinates with which a body can single out a wrong one


class Thinning:
    def __init__(self) -> None:
        self._apart: set[str] = set()

    def apply(self, scene: Scene, dropped: Counter[str]) -> Scene:
        """The scene without those links. Their readings are counted in `dropped`."""
        rigs = scene.rigs
        if rigs is None or (len(scene.rows) <= MOST_LINKS and not self._apart):
            return scene
        merged, links = rigs.as_points(scene.problem)
        parts = merged.parts()
        large = np.bincount(parts[merged.i[links]], minlength=merged.n)[parts] > MOST_LINKS
        spare = merged.at_nodes(merged.j >= merged.n) - (merged.dim - merged.pinned)
        # Joining costs a body its track, so it stays apart for as long as that can go on.
        before = np.array([name in self._apart for name in rigs.names], bool)
        apart = rigs.posed & large & (spare >= SPARE)
        apart |= before & ((spare > 0) | (rigs.driven(scene.time) & (spare >= 0)))
        self._apart = {rigs.names[body] for body in np.flatnonzero(apart)}
        slots = scene.slots[: scene.n][apart[rigs.owners]]

        def between(keys: Ints) -> Bools:
            return np.isin(link_ends(keys), slots).all(axis=0)

        unused = between(scene.news.keys)
        if unused.any():
            dropped["between_bodies"] += int(scene.news.counts[unused].sum())
        live = scene.live[~between(scene.graph.keys[scene.live])]
        return replace(scene, live=live, news=scene.news[~unused])
