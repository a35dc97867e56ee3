"""What the filter of many bodies learns of its links: their noise, and which are blocked."""

from __future__ import annotations

import numpy as np
from scipy.special import chdtri, expit, logit

from canonloc_ros.arrays import Floats, Ints
from canonloc_ros.estimation.fleet_filter import Correction
from canonloc_ros.estimation.scene import Ranges
from canonloc_ros.model import noise
from canonloc_ros.model.tail import BLOCKED, LASTS, LONG, SHORT, Held, Tail
from canonloc_ros.solver.geometry.result import APART
from canonloc_ros.solver.lookup import look_up
from canonloc_ros.solver.median import median
from canonloc_ros.solver.robust import TRUSTED

READINGS = 1.0 / (1.0 - LASTS)  # of a link, for which it stays blocked or keeps its error
SCATTER = 4.0  # times the white noise's variance, of a path that is blocked
MEMORY = 300.0  # readings over which the levels are averaged: a variance is then good to a tenth

# What is kept of each link: its last error and the calibration's part of its range, in m; its mean
# error and the weight of that; its squared changes over the white noise's, and their number; the
# chance that it is blocked, 1 less its trust, and the sign of its error if it was rejected twice.
ERROR, CORRECTION, MEAN, WEIGHT, CHANGES, PAIRS, LONGER, DOUBT, WRONG = COLUMNS = range(9)


class FleetLinks:
    """`variance` is that of a typical reading, and `white` the part of it that does not last."""

    def __init__(self, variance: float, length: float) -> None:
        self.variance, self.white, self._length, self.freedom = variance, variance, length, 0.0
        self._keys, self._links = np.array([-1], np.int64), np.zeros((len(COLUMNS), 1))
        self._sums, self._gross = np.zeros(4), np.zeros(4)  # of both levels, and of the tail

    @property
    def lasting(self) -> float:
        """The share of the variance."""
        return max(1.0 - self.white / self.variance, noise.LEAST_SHARE) if self._sums[3] else 1.0

    @property
    def repeats(self) -> float:
        """The readings of a link that are worth one. That matters where most of the error lasts."""
        return 1.0 + (READINGS - 1.0) * self.lasting**2

    def of(self, keys: Ints) -> Floats:
        """(columns, m), with zeros for a link that has not been heard."""
        rows, known = look_up(self._keys, keys)
        return self._links[:, rows] * known

    def variances(self, ranges: Ranges) -> Floats:
        if not len(ranges):
            return ranges.ranges
        given, extra = ranges.filled(self._length), self._restlessness(ranges.keys) - 1.0
        return given / median(given * ranges.counts) * (self.variance + self.white * extra)

    def _restlessness(self, keys: Ints) -> Floats:
        """Each link's white noise over the usual one; 1 unless its readings refute that."""
        links = self.of(keys)
        return noise.level(links[CHANGES], links[PAIRS], stated=True)

    def _scattering(self, keys: Ints) -> Floats:
        """The chance that each link's readings scatter as those of a blocked path do."""
        links = self.of(keys)
        odds = 0.5 * (links[CHANGES] * (1.0 - 1.0 / SCATTER) - links[PAIRS] * np.log(SCATTER))
        return expit(odds + logit(BLOCKED))

    def tail(self, keys: Ints) -> Tail:
        """A link that was blocked probably still is, and so is one whose readings scatter."""
        usual = Tail.of(self._length, self._gross)
        # Few readings go wrong anew. But as far as errors last, the question is about the link, and
        # its earlier readings were no further evidence.
        fresh, known = (
            LONG + self.lasting * max(usual.long, BLOCKED),
            self.of(keys)[LONGER] * (1.0 - self.lasting),
        )
        blocked = np.maximum(known, self._scattering(keys))
        short = min(usual.short, 0.5 * (1.0 - LASTS))
        return Tail(usual.size, fresh + blocked * (LASTS - fresh), short)

    def means(self, keys: Ints) -> tuple[Held, Tail]:
        """The mean errors of links that have been heard, and their tail. It takes two short
        readings to make a short mean."""
        links, restless = self.of(keys), self._restlessness(keys)
        variances = self.lasting * self.variance + self.white * restless / links[WEIGHT]
        usual = Tail.of(self._length, self._gross)
        long = np.maximum(max(usual.long, BLOCKED), LASTS * self._scattering(keys))
        return Held(links[MEAN], 0.0 * variances, variances), Tail(usual.size, long, SHORT**2)

    def doubt(self, keys: Ints, trust: Floats, live: Ints) -> None:
        """Start these links from another fit's trust in them."""
        links = np.zeros((len(COLUMNS), len(keys)))
        links[[LONGER, DOUBT]] = 1.0 - trust
        self._store(keys, links, live)

    def shift(self, keys: Ints, changes: Floats) -> None:
        """The errors of these links are larger by this, since their body has been moved."""
        links, rows = self._links, self._keys.searchsorted(keys)
        links[ERROR, rows] += changes
        links[MEAN, rows] += changes
        held, tail = self.means(keys)
        links[DOUBT, rows], links[WRONG, rows] = 1.0 - tail.judge(held)[0], 0.0
        links[LONGER, rows] = links[DOUBT, rows] * (held.errors > 0.0)

    def learn(self, news: Ranges, live: Ints, fit: Correction, tail: Tail) -> None:
        """From the ranges of one instant. All but the `live` links are forgotten."""
        held, trust, errors = fit.weights.held, fit.trust, fit.links.errors
        links, restless = self.of(news.keys), self._restlessness(news.keys)
        # A fit leaves each error a share of its variance. `units` make it a typical reading's.
        left, heard = held.variances / (trust * held.spreads + held.variances), links[WEIGHT] > 0.0
        units = (self.variance + self.white * (restless - 1.0)) / held.variances / left
        changes = 0.5 * (errors - links[ERROR]) ** 2 * units
        if not self._sums[3] and heard.any():
            first = median(changes[heard]) / chdtri(1, 0.5)
            self.white = float(np.clip(first, noise.LEAST_SHARE * self.white, self.white))
        # One wrong reading is neither restlessness nor a lasting error.
        changes = np.minimum(changes, APART * self.white) * heard
        again = (trust < TRUSTED) & (links[DOUBT] > TRUSTED) & (errors * links[ERROR] > 0.0)
        limit = np.where(again | ~heard, np.inf, np.sqrt(APART * held.variances))

        sound, kept = trust * (1.0 - self._scattering(news.keys)), np.exp(-len(news) / MEMORY)
        shares, pairs = sound * left, sound * heard * (1.0 - links[DOUBT])
        sums = shares @ (errors**2 * units), shares.sum(), pairs @ changes, pairs.sum()
        self._sums, self._gross = kept * self._sums + sums, kept * self._gross + tail.counts(held)
        prior, self.freedom = median(news.filled(self._length) * news.counts), float(self._sums[1])
        self.variance = prior * float(noise.level(self._sums[0] / prior, self.freedom, news.stated))
        white = (self._sums[2] + self.white) / (self._sums[3] + 1.0)
        self.white = float(np.clip(white, noise.FLOOR * self.variance, self.variance))

        core, gross = tail.densities(held)
        links[[WEIGHT, CHANGES, PAIRS]] *= [[noise.RECENT], [LASTS], [LASTS]]
        links[[WEIGHT, CHANGES, PAIRS]] += np.ones(len(news)), changes / self.white, heard
        links[MEAN] += np.clip(errors - links[MEAN], -limit, limit) / links[WEIGHT]
        links[ERROR], links[CORRECTION], links[DOUBT] = errors, fit.links.corrections, 1.0 - trust
        links[LONGER], links[WRONG] = gross / (core + gross) * (errors > 0), again * np.sign(errors)
        self._store(news.keys, links, live)

    def _store(self, keys: Ints, links: Floats, live: Ints) -> None:
        self._keys, self._links = live, self.of(live)
        self._links[:, live.searchsorted(keys)] = links
