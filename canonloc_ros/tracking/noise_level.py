"""The range noise while tracking: as stated, or as the recent misfits show it."""

from __future__ import annotations

import math

import numpy as np
from scipy.special import chdtri

from canonloc_ros.arrays import Floats, Ints
from canonloc_ros.settings.localizer import Settings
from canonloc_ros.solver import robust
from canonloc_ros.solver.noise import ASSUMED, Noise, estimate_noise
from canonloc_ros.solver.robust_fit import POOR
from canonloc_ros.tracking.graph import Graph
from canonloc_ros.tracking.observed import Observed

POOL = 2000  # misfits remembered
PER_STEP = 200  # of which one step gives at most this many
RENEWAL = 0.2  # share of the pool that is new when the estimate is made again
LEAST_FREEDOM = 3.0
TOLERATED = 1.15  # stated noise stands while the misfits show less than this multiple of it


class NoiseLevel:
    """`noise` is that of one reading with no sigma. `excess` widens stated noise if refuted."""

    def __init__(self, settings: Settings) -> None:
        self._given = bool(settings.sigma or settings.sigma_relative)
        self.noise = Noise(settings.sigma, settings.sigma_relative) if self._given else None
        self.excess, self.estimated = Noise(), False
        self._pool, self._new = np.zeros((3, 0)), 0  # misfit, length, redundancy

    @property
    def doubt(self) -> Noise:
        """The estimate in use, for its leeway and inflation."""
        return self.noise if self.estimated and self.noise else self.excess

    @property
    def known(self) -> bool:
        return not self.estimated or self._pool[2].sum() >= LEAST_FREEDOM

    def sigmas(self, graph: Graph, rows: Ints | slice) -> Floats:
        ranges, shares = graph.ranges[rows], graph.shares[rows]
        estimated = not self._given and bool(shares.any()) if len(ranges) else self.estimated
        if estimated != self.estimated:
            self.estimated, self.excess, self._pool = estimated, Noise(), self._pool[:, :0]
        if self.noise is None and estimated and len(ranges):
            self.noise = Noise(ASSUMED * float(np.median(ranges)), 0.0, 0.0)
        usual = shares * self.noise.at(ranges) ** 2 if self.noise else 0.0
        return self.excess.sigma * np.sqrt(graph.stated[rows] + usual)

    def suggest(self, noise: Noise, scale: float) -> None:
        """Start from what a static solve found, until the misfits say more."""
        if self._pool[2].sum() >= LEAST_FREEDOM:
            return
        if self.estimated:
            self.noise = noise
        elif scale > TOLERATED:
            self.excess = Noise(self.excess.sigma * scale)

    def learn(self, observed: Observed, misfits: Floats, redundancies: Floats) -> None:
        rows = np.flatnonzero(observed.unused & (redundancies > 0.02))
        if len(rows) > PER_STEP:
            rows = rows[self._new % 7 :: 1 + len(rows) // PER_STEP]
        lengths = observed.problem.ranges[rows] if self.estimated else np.ones(len(rows))
        scaled = misfits[rows] / observed.problem.sigmas[rows] * self.doubt.at(lengths)
        new = np.array([scaled, lengths, redundancies[rows]])
        self._pool = np.concatenate([self._pool, new], axis=1)[:, -POOL:]
        self._new += len(rows)
        if self._new >= RENEWAL * self._pool.shape[1] and self._pool[2].sum() >= LEAST_FREEDOM:
            self._new = 0
            self._estimate()

    def _estimate(self) -> None:
        misfits, lengths, redundancies = self._pool
        z = misfits / self.doubt.at(lengths)
        typical = 1.48 * float(np.median(np.abs(z) / np.sqrt(redundancies))) or 1.0
        trust = robust.trust(z / (typical * Noise(freedom=float(redundancies.sum())).leeway))
        noise = estimate_noise(misfits, lengths, redundancies, trust)
        if self.estimated:
            self.noise = noise
            return
        sigma, freedom = math.hypot(noise.sigma, noise.relative), max(noise.freedom, 1.0)
        refuted = sigma > TOLERATED and sigma**2 * freedom > chdtri(freedom, POOR)
        self.excess = Noise(sigma, 0.0, freedom) if refuted else Noise()
