"""What the filter of many bodies learns of its links and of the bodies' motion, as it goes."""

from __future__ import annotations

import numpy as np

from canonloc_ros.arrays import Bools, Floats, Ints
from canonloc_ros.estimation.fleet_filter import Correction
from canonloc_ros.estimation.rigid import G, K, P
from canonloc_ros.model import noise
from canonloc_ros.model.gaussian import Gaussian
from canonloc_ros.model.tail import LONG, Tail
from canonloc_ros.solver.robust import TRUSTED

READINGS = 10.0  # of a link, for which it stays blocked and over which the levels are averaged
LEAST_LASTING = 0.05  # share of the noise's variance that is never taken to average out
RECENT = 0.8  # share of the sum of a body's corrections that is kept at each instant
PACE = 0.02  # by which a process noise moves towards what those corrections call for
LEVELS = (0.5, 1e4)  # of its prior; too little is the dangerous error, and ranges hardly show it


class LinkNoise:
    """The noise level, the share of it that lasts, and what each link's last reading left."""

    def __init__(self, variance: float, length: float) -> None:
        self.variance, self.length, self.freedom = variance, length, 0.0  # of one reading
        self._keys = np.array([-1], np.int64)
        self._links = np.zeros((6, 1))  # see `learn`
        self._sums, self._gross = np.zeros(4), np.zeros(4)

    @property
    def lasting(self) -> float:
        return float(np.clip(self._sums[2] / (self._sums[3] + 1e-300), LEAST_LASTING, 1.0))

    def of(self, keys: Ints) -> Floats:
        """(6, m), with zeros for a link that has not been heard."""
        rows = np.minimum(self._keys.searchsorted(keys), len(self._keys) - 1)
        return self._links[:, rows] * (self._keys[rows] == keys)

    def doubt(self, keys: Ints, trust: Floats, live: Ints) -> None:
        """Start these links from another fit's trust in them."""
        self._keys, self._links = live, self.of(live)
        self._links[3:5, live.searchsorted(keys)] = 1.0 - trust

    def tail(self, keys: Ints) -> Tail:
        """A link that was blocked probably still is."""
        usual, blocked = Tail.of(self.length, self._gross), self.of(keys)[3]
        return Tail(
            usual.size,
            LONG + blocked * (1.0 - 1.0 / READINGS - LONG),
            min(usual.short, 0.5 / READINGS),
        )

    def learn(
        self, keys: Ints, live: Ints, fit: Correction, tail: Tail, prior: float, stated: bool
    ) -> None:
        """From the ranges of one instant. `prior` is the variance that was stated or is assumed."""
        held, trust, (_, _, before, _, doubted, _) = fit.weights.held, fit.trust, self.of(keys)
        core, gross = tail.densities(held)
        scores, rejected = held.errors / np.sqrt(held.spreads + held.variances), trust < TRUSTED
        pairs = ~rejected & (doubted < TRUSTED) & (before != 0.0)
        now, then = scores[pairs], before[pairs]
        kept = np.exp(-len(keys) / (READINGS * len(live)))
        shares = trust * held.variances / (held.spreads + held.variances)
        sums = (
            self.variance * shares @ scores**2,
            shares.sum(),
            2.0 * now @ then,
            now @ now + then @ then,
        )
        self._sums, self._gross = kept * self._sums + sums, kept * self._gross + tail.counts(held)
        self.freedom = float(self._sums[1])
        self.variance = prior * float(noise.level(self._sums[0] / prior, self.freedom, stated))
        again = rejected & (doubted >= TRUSTED) & (scores * before > 0.0)
        blocked = gross / (core + gross) * (scores > 0.0)
        columns = (
            fit.links.errors,
            fit.links.corrections,
            scores,
            blocked,
            1.0 - trust,
            again * np.sign(scores),
        )
        self._keys, self._links = live, self.of(live)
        self._links[:, live.searchsorted(keys)] = columns


def tested(tests: Floats, before: Gaussian, after: Gaussian, heard: Bools) -> Floats:
    """(b, 2, 4) for each body's position and heading: the sum of its recent corrections (2), the
    variance that it should have, and the factor on the process noise.

    A filter whose process noise is too small makes the same correction again and again.

    Mehra, "On the identification of variances and adaptive Kalman filtering", IEEE Transactions on
    Automatic Control 15, 1970.
    """
    entries = K * np.arange(len(tests))[:, None, None] + np.r_[P, G].reshape(2, 2)
    sums = RECENT * tests[..., :2] + (after.mean - before.mean)[entries]
    gained = (before.covariance.diagonal() - after.covariance.diagonal())[entries].sum(axis=2)
    expected = RECENT**2 * tests[..., 2] + gained.clip(0.0)
    ratios = (sums * sums).sum(axis=2) / (expected + 1e-300)
    levels = (tests[..., 3] * (1.0 + PACE * (ratios - 1.0))).clip(*LEVELS)
    return np.where(heard[:, None, None], np.dstack([sums, expected, levels]), tests)
