"""The range noise while tracking: as stated, or as the recent readings show it.

Two things show it. The misfits of the ranges alone hold all of it, but only where links are
redundant. A link's scatter about its own trend holds the white part alone, whatever the geometry
and whichever links are trusted, so it serves as a floor. A link that scatters far more than the
others is taken to be that much worse.
"""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np
from scipy.special import chdtri

from canonloc_ros.arrays import Floats, Ints
from canonloc_ros.estimation.graph import Graph
from canonloc_ros.estimation.observed import Observed
from canonloc_ros.estimation.persistence import Persistence
from canonloc_ros.settings.localizer import Settings
from canonloc_ros.solver import robust
from canonloc_ros.solver.median import median
from canonloc_ros.solver.noise import ASSUMED, POOR, Noise, estimate_noise, redundancies

POOL = 2000  # links' readings remembered
PER_STEP = 200  # of which one step gives at most this many
SELDOM = 4  # steps per sample, where one step has more readings than the pool
QUICK = 0.14  # s between readings within which motion is taken to be steady
RENEWAL = 0.2  # share of the pool that is new when the estimate is made again
LEAST_FREEDOM = 5.0
ENOUGH = 20.0  # degrees of freedom that lasting errors leave a pool at least
TOLERATED = 1.15  # stated noise stands while the readings show less than this multiple of it
CALM = 1.8  # a link's scatter may be this multiple of the usual variance before it counts
JITTER_MEMORY = 0.1


class NoiseLevel:
    """`noise` is that of one reading with no sigma. `excess` widens stated noise if refuted."""

    def __init__(self, settings: Settings) -> None:
        self._given = bool(settings.sigma or settings.sigma_relative)
        self.noise = Noise(settings.sigma, settings.sigma_relative) if self._given else None
        self.excess, self.estimated, self.persistence = Noise(), False, Persistence()
        self._pool, self._new = np.zeros((5, 0)), 0  # misfit, scatter, length, redundancy, credit
        self._turn = 0
        self._white = 1.0  # the usual scatter, in sigmas

    @property
    def doubt(self) -> Noise:
        """The estimate in use, for its leeway and inflation."""
        return self.noise if self.estimated and self.noise else self.excess

    @property
    def mature(self) -> bool:
        return bool(self._pool[3].sum() >= ENOUGH)

    def sigmas(self, graph: Graph, rows: Ints | slice) -> Floats:
        ranges, shares = graph.ranges[rows], graph.shares[rows]
        estimated = not self._given and bool(shares.any()) if len(ranges) else self.estimated
        if estimated != self.estimated:
            self.estimated, self.excess, self._pool = estimated, Noise(), self._pool[:, :0]
        if self.noise is None and estimated:
            self.noise = Noise(ASSUMED * float(np.median(ranges)), 0.0, 0.0)
        usual = shares * self.noise.at(ranges) ** 2 if self.noise else 0.0
        lasting = 1.0 + self.persistence.share * (graph.counts[rows] - 1)  # repeats leave it
        variances = lasting * _unrest(graph.jitters[rows]) * (graph.stated[rows] + usual)
        return self.excess.sigma * np.sqrt(variances)

    def suggest(self, noise: Noise | None, scale: float, length: float) -> None:
        """Start over from what a static solve found on links of about this length."""
        if self.estimated and noise is not None:
            self._pool = self._pool[:, :0]
            # A few misfits can be tiny by chance, so the usual noise has a say too.
            least = ASSUMED * length * math.sqrt(2.0 / (noise.freedom + 2.0))
            self.noise = replace(
                noise, sigma=max(noise.sigma, least if noise.freedom < ENOUGH else 0.0)
            )
        elif not self.estimated and scale > TOLERATED:
            self._pool = self._pool[:, :0]
            self.excess = Noise(self.excess.sigma * scale)

    def learn(self, graph: Graph, observed: Observed, y: Floats, acceleration: float) -> None:
        """From the new links, with `y` the minimum of the ranges alone."""
        problem, new = observed.problem, np.flatnonzero(observed.unused)
        rows, z = observed.rows[new], (problem.misfits(y) / problem.sigmas)[new]
        scatter = self._scatter(graph, rows, observed.noises[new], acceleration)
        self._turn += 1
        if len(new) > POOL and self._turn % SELDOM and self.mature:
            self.persistence.remember(graph, rows, z)
            return
        shares = redundancies(problem, y, observed.precisions)[new]
        some = slice(self._turn % (stride := 1 + len(new) // PER_STEP), None, stride)
        credit = self.persistence.credit(graph, rows[some])
        self.persistence.learn(graph, rows, z, shares, observed.trust[new])
        self.persistence.remember(graph, rows, z)
        lengths = problem.ranges[new[some]] if self.estimated else np.ones(len(credit))
        unit = self.doubt.at(lengths)
        sample = np.array([z[some] * unit, scatter[some] * unit, lengths, shares[some], credit])
        self._pool = np.concatenate([self._pool, sample], axis=1)[:, -POOL:]
        self._new += len(lengths)
        if self._new >= RENEWAL * self._pool.shape[1]:
            self._new = 0
            self._estimate()

    def _scatter(self, graph: Graph, rows: Ints, noises: Floats, acceleration: float) -> Floats:
        """Each link's bend in sigmas; NaN where motion could hide it. Updates the jitters."""
        jitters = graph.jitters[rows]
        scatter = graph.bends[rows] * np.sqrt(_unrest(jitters)) / noises
        scatter[graph.gaps[rows] ** 2 > np.maximum(noises / acceleration, QUICK**2)] = np.nan
        jumps = (scatter / self._white) ** 2
        usual = jumps <= 12.0 * np.maximum(jitters, 1.0)  # the others are outliers, not unrest
        graph.jitters[rows] = np.where(usual, jitters + JITTER_MEMORY * (jumps - jitters), jitters)
        return scatter

    def _estimate(self) -> None:
        _, scatter, lengths, _, _ = self._pool
        seen = np.isfinite(scatter)
        scatter, lengths = scatter[seen], lengths[seen]
        noise = self._from_misfits()
        if len(scatter) >= 2.0 * LEAST_FREEDOM:
            noise = noise or Noise(self.doubt.sigma, self.doubt.relative, 0.0)
            white = _robust_scale(scatter / noise.at(lengths))
            if white > 1.0 or (self._pool[3].max() <= 0.02 and white > 1e-3):
                freedom = max(noise.freedom, 0.5 * len(scatter))
                noise = Noise(white * noise.sigma, white * noise.relative, freedom)
        if noise is None:
            return
        if self.estimated:
            self.noise = noise
        else:
            sigma, freedom = math.hypot(noise.sigma, noise.relative), max(noise.freedom, 1.0)
            refuted = sigma > TOLERATED and sigma**2 * freedom > chdtri(freedom, POOR)
            self.excess = Noise(sigma, 0.0, freedom) if refuted else Noise()
        if len(scatter) >= 2.0 * LEAST_FREEDOM:
            self._white = max(_robust_scale(scatter / self.doubt.at(lengths)), 0.3)

    def _from_misfits(self) -> Noise | None:
        misfits, _, lengths, shares, credit = self._pool[:, self._pool[3] > 0.02]
        freedom = float(shares @ credit)
        if freedom < LEAST_FREEDOM:
            return None
        z = misfits / self.doubt.at(lengths)
        typical = 1.48 * median(np.abs(z) / np.sqrt(shares)) or 1.0
        trust = robust.trust(z / (typical * (1.0 + 2.0 / freedom))) * np.maximum(credit, 0.1)
        # Lasting errors repeat, so there is less evidence than misfits.
        worth = min((1.0 - self.persistence.share) ** 2 + ENOUGH / freedom, 1.0)
        return estimate_noise(misfits * math.sqrt(worth), lengths, shares * worth, trust)


def _unrest(jitters: Floats) -> Floats:
    """The factor on each link's variance."""
    return np.maximum(jitters / CALM, 1.0)


def _robust_scale(values: Floats) -> float:
    """The standard deviation of the normal core, by trimming at 2.5 of it."""
    squares = values * values
    variance = median(squares) / 0.455
    for _ in range(3 if len(values) > 30 else 0):
        variance = float(squares[squares <= 6.25 * variance].mean()) / 0.911
    return math.sqrt(variance)
