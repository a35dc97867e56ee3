"""Noise, trust and weights from the present misfits.

A link of length l and range d gets the weight trust / (2 sigma^2 l (l + d)), which makes the
gradient of the quartic cost that of the range likelihood. Weights from d alone would favour the
readings that happen to be short, and shrink a noisy network.
"""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np
from scipy.special import chdtri

from canonloc_ros.arrays import Floats, Ints
from canonloc_ros.solver import robust
from canonloc_ros.solver.noise import (
    ASSUMED,
    LEAST_FREEDOM,
    POOR,
    Noise,
    estimate_noise,
    exact_share,
    redundancies,
    trimmed_share,
)
from canonloc_ros.solver.problem import Problem
from canonloc_ros.solver.weights import link_weights

DENSE = 150  # links up to which the shape of the noise is found exactly
FEW = 8.0  # degrees of freedom below which a subset of the links often agrees closely by chance


class Weighing:
    """What is believed of the links' errors. `noise` is how the sigmas grow with the range."""

    def __init__(self, problem: Problem, noise: Noise, *, estimate: bool, doubt: bool) -> None:
        self.noise, self._estimate, self._doubt = noise, estimate, doubt
        self.trust, self.redundancy = np.ones((2, len(problem.i)))
        self.excess = Noise()  # the noise that the misfits show, in units of the problem's sigmas
        self.tightness = 1.0  # the knee for long ranges, as a share of the usual one
        self._share: float | None = None
        self._lenience = 1.0
        self._factors = problem.sigmas / noise.at(problem.ranges)
        if estimate and len(problem.i):
            self._factors = self._factors / np.median(self._factors)

    @property
    def freedom(self) -> float:
        return float(self.trust @ self.redundancy)

    @property
    def scale(self) -> float:
        """The factor on the problem's sigmas that covariances and mirror tests use."""
        return self.excess.sigma * self.excess.inflation

    @property
    def width(self) -> float:
        """The factor on the problem's sigmas that the outlier test uses."""
        return self.excess.sigma * max(self.excess.leeway, self._lenience)

    def keep(self, links: Ints) -> None:
        self.trust, self.redundancy = self.trust[links], self.redundancy[links]
        self._factors = self._factors[links]

    def recount(self, problem: Problem, y: Floats, taken: float) -> None:
        """Renew the redundancies. Offsets have `taken` some of the degrees of freedom."""
        shares = redundancies(problem, y, self.trust / problem.sigmas**2)
        self.redundancy = shares * max(1.0 - taken / max(float(self.trust @ shares), 1e-9), 0.0)
        if self._estimate and len(shares) <= DENSE:
            self._share = exact_share(problem, y, self.trust / self._factors**2)

    def reweighed(self, problem: Problem, misfits: Floats) -> Problem:
        """Update the noise and the trust, and return the problem with their sigmas and weights.

        A tightened loss holds the noise. Estimated again it would shrink without end, as the fit
        hugs ever fewer short ranges; and the mild errors that count less are still in the fit.
        """
        lengths = np.maximum(problem.ranges + misfits, 0.5 * problem.ranges)
        if self._estimate and self.tightness == 1.0:
            trust = self.trust if self._doubt else 1.0
            errors, typical = misfits / self._factors, np.median(lengths)
            self.noise = estimate_noise(errors, lengths, self.redundancy, trust, self._share)
            usual = ASSUMED * typical * math.exp(-((self.noise.freedom / FEW) ** 2))
            self._lenience = float(usual / self.noise.at(typical))
        sigmas = self._factors * self.noise.at(lengths)
        if self.tightness == 1.0:
            self.excess = self._excess(misfits / sigmas)
        if self._doubt:
            z = misfits / (sigmas * self.width * np.where(misfits < 0.0, self.tightness, 1.0))
            if self.excess.leeway > 1.05:  # a wide knee must be sharp, or outliers widen it more
                z *= np.abs(z / robust.KNEE) ** (min(self.excess.leeway, 2.0) - 1.0)
            self.trust = robust.trust(z)
        spans = np.sqrt(0.5 * lengths * (lengths + problem.ranges))
        return replace(problem, sigmas=sigmas, weights=self.trust * link_weights(spans, sigmas))

    def readmitted(self, problem: Problem, y: Floats) -> Problem | None:
        """With trust in the links that miss only because the others predict them poorly, if any.

        A link of high leverage shows little misfit while it is trusted and much once it is not,
        so an early doubt would stick.
        """
        trust = np.maximum(self.trust, 1e-9)
        if trust.min() >= 0.5:
            return None
        shares = redundancies(problem, y, trust / problem.sigmas**2).clip(1e-9)
        spreads = problem.sigmas * self.width * shares * np.sqrt(1.0 + (1.0 / shares - 1.0) / trust)
        back = (trust < 0.5) & (np.abs(problem.misfits(y)) < robust.KNEE * spreads)
        if not back.any():
            return None
        self.trust = np.where(back, 1.0, self.trust)
        full = link_weights(problem.ranges, problem.sigmas)
        return replace(problem, weights=np.where(back, full, problem.weights))

    def _excess(self, z: Floats) -> Noise:
        """Stated noise stands unless the misfits refute it."""
        if self._estimate:
            return Noise(1.0, 0.0, self.noise.freedom)
        counts = self.trust**2 * self.redundancy
        chi_square, freedom = float(np.sum((self.trust * z) ** 2)), float(counts.sum())
        if freedom < LEAST_FREEDOM or chi_square <= chdtri(freedom, POOR):
            return Noise()
        share = trimmed_share(counts) if self._doubt else 1.0
        return Noise(math.sqrt(chi_square / freedom / share), 0.0, freedom)
