"""How much of a link's error stays from one reading to the next.

Multipath and blocked paths bias a real link for seconds at a time, so its readings do not average
out as white noise would. The misfits z of the ranges alone show this without any motion model:
their correlation with the previous misfit is the lasting share of the variance, and that with a
running mean of earlier ones tells how long it lasts. The same running mean singles out a link
that is blocked, which one reading near the noise cannot.
"""

from __future__ import annotations

import math

import numpy as np

from canonloc_ros.arrays import Floats, Ints
from canonloc_ros.estimation.graph import Graph
from canonloc_ros.solver import robust

SPAN = 0.7  # s; the time constant of a link's running mean
DURATION = (1.0, 30.0)  # s; shortest and longest correlation time
SHARE = (0.15, 0.7)  # less counts as none; the rest is left for errors that change faster
EVIDENCE = 1000.0  # degrees of freedom that the sums remember
PER_STEP = 4.0  # and that one step counts for, since a step's misfits share its errors
FIRST = (8.0, 8.0, 7.2, 7.0)  # the sums before any misfit: those of a real radio
WORST = 6.0  # sigmas at which a misfit enters the running mean, however large it is
LONG = 1.7  # a lasting excess of range counts this much more: a blocked path reads long
MEAN_VARIANCE = 0.2  # the share of white noise that is allowed for in a running mean


class Persistence:
    def __init__(self) -> None:
        self._sums = np.array(FIRST)  # count, z^2, z times the previous z, and the running mean
        self._settle()

    def credit(self, graph: Graph, rows: Ints) -> Floats:
        """The trust that each link's earlier misfits leave it."""
        z = graph.mean_misfits[rows] / math.sqrt(self.share + MEAN_VARIANCE * (1.0 - self.share))
        return robust.trust(np.where(z < 0.0, LONG * z, z))

    def remember(self, graph: Graph, rows: Ints, z: Floats) -> None:
        """Add these links' new misfits, in sigmas, to their history."""
        z, mean = np.clip(z, -WORST, WORST), graph.mean_misfits[rows]
        blend = np.fmin(graph.gaps[rows] / (graph.gaps[rows] + SPAN), 0.25)
        blend[np.isnan(graph.last_misfits[rows])] = max(self.share, 0.25)
        graph.mean_misfits[rows], graph.last_misfits[rows] = mean + blend * (z - mean), z

    def learn(self, graph: Graph, rows: Ints, z: Floats, shares: Floats, trust: Floats) -> None:
        """From new misfits that are not remembered yet, and their redundancies."""
        last, mean = graph.last_misfits[rows], graph.mean_misfits[rows]
        paired = (np.abs(z) < robust.KNEE) & (np.abs(last) < robust.KNEE)
        z, last, mean, weights = (column[paired] for column in (z, last, mean, trust))
        weights = weights * min(PER_STEP / (float(weights @ shares[paired]) + 1e-9), 1.0)
        weights = weights / max(
            float(z @ z + last @ last) / (2.0 * float(shares[paired].sum()) + 1e-9), 1.0
        )
        self._sums *= max(1.0 - float(weights @ shares[paired]) / EVIDENCE, 0.5)
        self._sums += (
            np.array([shares[paired], 0.5 * (z * z + last * last), z * last, z * mean]) @ weights
        )
        self._settle()

    def _settle(self) -> None:
        count, square, previous, earlier = self._sums.tolist()
        share = previous / max(square, 1e-9)
        share -= 3.0 * (1.0 - share) / math.sqrt(count)
        self.share = min(share, SHARE[1]) if share > SHARE[0] else 0.0
        kept = min(earlier / previous, 0.999) if self.share else 0.0
        self.duration = min(max(SPAN * kept / (1.0 - kept), DURATION[0]), DURATION[1])
