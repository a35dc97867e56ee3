"""Arms that lie the wrong way round although anchors hold them.

Such an arm bends to reach its anchors, so the strain is spread too thin to see, and no mirror
fits. With the anchors set free it straightens, which shows in the score. It can then be mirrored
at a neck and the whole layout laid onto the anchors again.
"""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from canonloc_ros.arrays import Floats
from canonloc_ros.solver.coldstart.fit import Fit
from canonloc_ros.solver.coldstart.landmarks import rigid_fit
from canonloc_ros.solver.coldstart.mirrors import find_mirrors
from canonloc_ros.solver.coldstart.network import Network

DRAWS = 16
SLIGHT = 0.004  # chi-square per link, which is not worth a search
SHORTEST = 8  # points of an arm; plain mirrors serve for fewer
HOPELESS = 0.75  # a miss of the anchors by this share of their own spread
ODDS = 30.0  # of the mirrors at necks that are drawn from


class Swings:
    """The network of `fit` with its anchors as sensors."""

    def __init__(self, fit: Fit) -> None:
        net = fit.net
        free = replace(net.problem, n=net.size, anchors=np.empty((0, net.dim)), heights=None)
        self._held, self._free = fit, Fit(Network(free, net.parts))
        self._from = self._points = np.empty((0, net.dim))
        self._tense = False

    def release(self, y: Floats) -> bool:
        """Set the anchors free, and say if that lowers the score more than chance allows."""
        if y is self._from:
            return self._tense
        net, free, self._from = self._held.net, self._free, y
        free.robust, free.noise = self._held.robust, self._held.noise
        held = net.points(y)
        free.forget()
        self._points = free.polish(held)
        relief = 2.0 * float(free.scores(held).sum() - free.scores(self._points).sum())
        anchors = np.bincount(net.parts[net.n :], minlength=net.part_count)
        freedoms = np.maximum(net.dim * (anchors - (net.dim + 1) / 2), 0).sum()
        chance = freedoms + max(math.sqrt(2.0 * freedoms) + 1.0, SLIGHT * len(net.i))
        self._tense = bool(relief > chance * (3.0 if free.robust else 1.0))
        return self._tense

    def draw(self, count: int, rng: np.random.Generator) -> list[Floats]:
        """Layouts (size, d) with up to two arms mirrored, those that suit the anchors first."""
        net, mirrors = self._held.net, find_mirrors(self._free, self._points, rng)
        fixed = np.arange(net.size) >= net.n
        sizes = np.diff(mirrors.members.indptr)
        arms = (mirrors.odds < ODDS) & (sizes >= SHORTEST) & (mirrors.members @ fixed > 0)
        arms = np.flatnonzero(arms & (np.diff(mirrors.rims.indptr) > 0))
        chances = np.sqrt(sizes[arms]) / (1.0 + mirrors.odds[arms])
        goals, layouts = net.points(self._points[: net.n]), {}
        for draw in range(DRAWS if len(arms) else 1):
            flips = min(len(arms), (draw > 0) + (draw % 3 == 2))
            chosen = rng.choice(arms, flips, False, chances / chances.sum()) if flips else arms[:0]
            points = self._points
            for arm in chosen[np.argsort(sizes[chosen])]:
                points = mirrors.apply(points, np.array([arm]))
            for parity in (1.0, -1.0) if flips else (-1.0,):
                laid = rigid_fit(net, points, goals, fixed + 1e-15, parity)
                layouts[float(np.linalg.norm((laid - goals)[fixed]))] = laid
        spread = np.linalg.norm(goals[fixed] - goals[fixed].mean(axis=0))
        hopeful = [miss for miss in layouts if miss < HOPELESS * spread]
        ranks = sorted(hopeful, key=lambda miss: (miss + net.unit) * rng.lognormal(0.0, 0.3))
        return [layouts[miss] for miss in ranks[:count]]
