"""Bodies in a network that is too large for one window.

The crowd would take their antennas as free points and ignore their odometry, so links are left out
instead. First go all but one of those between the same two bodies, which share a path and much of
their error. If that is not enough, bodies that hear plenty of anchors do without each other.
"""

from __future__ import annotations

from collections import Counter
from dataclasses import replace

import numpy as np

from canonloc_ros.arrays import Bools, Ints
from canonloc_ros.estimation.groups import MOST_LINKS
from canonloc_ros.estimation.scene import Scene
from canonloc_ros.model.bodies import Rigs
from canonloc_ros.solver.problem import Problem

SPARE = 2  # anchors beyond its coordinates with which a body can single out a wrong one


class Thinning:
    """Joining and parting cost a body its track, so both stages last once they have begun."""

    def __init__(self) -> None:
        self._thinned: set[str] = set()
        self._apart: set[str] = set()

    def apply(self, scene: Scene, dropped: Counter[str]) -> Scene:
        """The scene without those links. Their readings are counted in `dropped`."""
        rigs = scene.rigs
        if rigs is None or (len(scene.rows) <= MOST_LINKS and not self._thinned):
            return scene
        merged, pairs = rigs.as_points(scene.problem)
        thinned = _among(rigs, self._thinned) | (rigs.posed & _large(merged, pairs))
        unused = _both(merged, thinned)[pairs] & ~_chosen(scene, rigs, pairs)

        spare = merged.at_nodes(merged.j >= merged.n) - (merged.dim - merged.pinned)
        apart = thinned & _large(merged, pairs[~unused]) & (spare >= SPARE)
        apart |= _among(rigs, self._apart) & (spare + rigs.driven(scene.time) > 0)
        unused |= _both(merged, apart)[pairs]
        self._thinned, self._apart = (
            {rigs.names[body] for body in np.flatnonzero(flags)} for flags in (thinned, apart)
        )
        left_out = np.isin(scene.news.keys, scene.links.keys[unused])
        if left_out.any():
            dropped["between_bodies"] += int(scene.news.counts[left_out].sum())
        live = np.setdiff1d(scene.live, scene.rows[unused], assume_unique=True)
        return replace(scene, live=live, news=scene.news[~left_out])


def _among(rigs: Rigs, names: set[str]) -> Bools:
    return np.array([name in names for name in rigs.names], bool)


def _large(merged: Problem, pairs: Ints) -> Bools:
    """(b,) the bodies whose part has too many links. `pairs` has the merged link of each."""
    parts = merged.parts()
    return np.bincount(parts[merged.i[pairs]], minlength=merged.n)[parts] > MOST_LINKS


def _both(merged: Problem, bodies: Bools) -> Bools:
    """The merged links with one of these bodies at each end."""
    points = np.append(bodies, np.zeros(len(merged.anchors), bool))
    return points[merged.i] & points[merged.j]


def _chosen(scene: Scene, rigs: Rigs, pairs: Ints) -> Bools:
    """(m,) one link of each pair. A body faces different bodies with different antennas."""
    owners = np.append(rigs.owners, np.zeros(len(scene.anchor_ids), np.intp))
    i, j, sizes = scene.problem.i, scene.problem.j, np.bincount(rigs.owners)
    ranks = (i + owners[j]) % sizes[owners[i]] + (j + owners[i]) % sizes[owners[j]]
    order, chosen = np.lexsort((ranks, pairs)), np.zeros(len(pairs), bool)
    chosen[order[np.unique(pairs[order], return_index=True)[1]]] = True
    return chosen
