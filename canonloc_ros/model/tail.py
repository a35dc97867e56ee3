"""The heavy tail of range errors, and the trust that it leaves each reading.

    p(error) = (1 - long - short) core(error) + (long or short) size / (size + |error|)^2

A blocked path reads long, and little reads short. Each reading is judged by its leave-one-out
error, so a wrong one cannot hide by pulling the fit. The core is Student's t, since the noise is
itself estimated. Weights and evidence follow as in expectation propagation.

Minka, "Expectation propagation for approximate Bayesian inference", UAI 2001.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import expit, ndtr

from canonloc_ros.arrays import Floats, Ints
from canonloc_ros.model import noise
from canonloc_ros.solver.robust import TRUSTED

# Prior shares of gross errors. Few readings go wrong, but indoors many links are blocked.
LONG, SHORT = 0.04, 0.005
BLOCKED = 0.18
SIZE = 0.15  # prior median of a gross error, in typical ranges: a metre in a room
DELAY = 0.06  # and of a blocked link's lasting error, which a wall or a person adds
PRIOR_READINGS = 25.0  # the weight of those priors; about one gross error's worth
BEGINS = 0.5  # the chance that a long error is no spike, and is there at the link's next reading
LASTS = 0.9  # and after two in a row: an obstacle stays for ten readings or more
MOST = 0.6  # of the readings may be gross; with more, nothing tells them from the rest
MOST_FREEDOM = 30.0  # of the core: no one reading's variance is known better than to a quarter
FEW = 4.0  # degrees of freedom up to which no reading is tested against less than the prior noise
STATED_FREEDOM = 100.0  # the degrees of freedom that a stated noise is worth: it is good to 7 %
LEAST_TRUST = 1e-8  # a rejected reading's variance is its squared error over this, which is finite


@dataclass(frozen=True, eq=False)
class Held:
    """What the other readings say of each one, when it is held out. All are (m,)."""

    errors: Floats  # the reading less its prediction
    spreads: Floats  # the variance of that prediction
    variances: Floats  # of the reading's own noise
    doubt: Floats | float = 1.0  # factor on both variances, from the noise estimated without it
    freedom: float = 1e6  # degrees of freedom of that estimate
    onward: Floats | None = None  # the chance that a gross error of the link's last reading goes on
    earlier: Floats | float = 0.0  # and that error

    @classmethod
    def of(
        cls,
        errors: Floats,
        spreads: Floats,
        variances: Floats,
        trust: Floats,
        level: float,
        stated: bool = False,
    ) -> Held:
        """With the noise estimated again without each reading, lest a gross one widen it and pass.

        The noise is at `level` times its prior.
        """
        totals = spreads + variances / trust
        shares = variances / totals  # each one's redundancy, counted by its trust
        squares = level * errors**2 / totals  # what it adds to the sum of squares
        freedom = float(shares.sum())
        total = float(squares @ (shares / trust))
        others = np.maximum(total - squares, 0.0)
        doubt = noise.level(others, freedom - shares, stated)
        # Of many subsets, one often agrees closely by chance. That is no reason to doubt the rest.
        doubt = np.maximum(doubt, min(level, 1.0) if freedom > FEW else 1.0) / level
        known = STATED_FREEDOM if stated and level == 1.0 else noise.PRIOR_FREEDOM
        return cls(
            errors,
            spreads,
            variances,
            np.minimum(doubt, max(1.0, 1.0 / level)),
            max(freedom - 1.0, 0.0) + known,
        )


@dataclass(frozen=True)
class Tail:
    size: Floats | float  # m
    long: Floats | float = LONG
    short: float = SHORT

    @classmethod
    def of(cls, length: float, counts: Floats | None = None) -> Tail:
        """For this typical range. `counts` are sums of `Tail.counts`."""
        readings, long, short, logs = [0.0] * 4 if counts is None else counts.tolist()
        size = math.exp((logs + math.log(SIZE * length)) / (long + short + 1.0))
        total = readings + PRIOR_READINGS
        shares = (long + LONG * PRIOR_READINGS) / total, (short + SHORT * PRIOR_READINGS) / total
        return cls(size, min(shares[0], MOST), min(shares[1], 1.0 - MOST - LONG))

    def densities(self, held: Held) -> tuple[Floats, Floats]:
        """Of each error, as noise and as a gross error."""
        total, nu = (held.spreads + held.variances) * held.doubt, min(held.freedom, MOST_FREEDOM)
        sigmas = np.sqrt(total)
        z = held.errors / sigmas
        peak = math.exp(math.lgamma(0.5 * nu + 0.5) - math.lgamma(0.5 * nu)) / math.sqrt(
            nu * math.pi
        )
        core = np.exp(-0.5 * (nu + 1.0) * np.log1p(z * z / nu)) / sigmas
        size = np.sqrt(self.size**2 + 9.0 * total)  # an error within three sigmas is no gross one
        share = self.short + (self.long - self.short) * ndtr(z)
        tail = share * size / (size + np.abs(held.errors)) ** 2
        core = (1.0 - self.long - self.short) * peak * core
        if held.onward is None:
            return core, tail
        # A gross error that goes on as it began, as behind a wall, is no new accident.
        change = 4.0 * total  # of two readings, on a rough path
        same = np.exp(-0.5 * (held.errors - held.earlier) ** 2 / change) / np.sqrt(
            math.tau * change
        )
        return (1.0 - held.onward) * core, (1.0 - held.onward) * tail + held.onward * same

    def judge(self, held: Held) -> tuple[Floats, Floats]:
        """The factor on each reading's weight, and the likelihood of its error."""
        core, tail = self.densities(held)
        return trust_of(held, core / (core + tail)), core + tail

    def chained(self, held: Held, before: Ints, trust: Floats, length: float) -> Held:
        """As a Markov chain, in which each reading follows the one `before` it, or none if -1.

        An obstacle lengthens a range by more than radios are noisy, and by more than the fit is
        unsure. Where short errors are common too, one long error says little.
        """
        least = np.sqrt(4.0 * (held.spreads + held.variances) + (noise.ASSUMED * length) ** 2)
        blocked = (before >= 0) & ((trust < TRUSTED) & (held.errors > least))[before]
        chances = np.where(blocked[before], LASTS, BEGINS * min(SHORT / self.short, 1.0))
        onward = blocked * (1.0 - trust[before]) * chances
        return replace(held, onward=onward, earlier=held.errors[before])

    def blocked(self, held: Held, length: float, groups: int) -> Tail:
        """Learnt from the lasting errors of some links, in this many separate groups of them."""
        core, tail = self.densities(held)
        gross = (tail / (core + tail) * (held.errors > 0.0)).reshape(groups, -1)
        logs = 0.5 * np.log(held.errors**2 + held.variances).reshape(groups, -1)
        count, links = gross.sum(axis=1), gross.shape[1]
        sizes = np.exp(((gross * logs).sum(axis=1) + math.log(DELAY * length)) / (count + 1.0))
        shares = np.minimum((count + 1.0) / (links + 1.0 / BLOCKED), MOST)
        return Tail(sizes.repeat(links), shares.repeat(links))

    def counts(self, held: Held) -> Floats:
        """Readings, gross long ones, gross short ones, and the sum of their sizes' logarithms."""
        core, tail = self.densities(held)
        return counts_of(held, tail / (core + tail))


def counts_of(held: Held, gross: Floats) -> Floats:
    """`Tail.counts` of readings that are gross with these probabilities."""
    errors = held.errors
    logs = 0.5 * np.log(errors**2 + held.variances)
    return np.array([len(gross), gross @ (errors > 0), gross @ (errors <= 0), gross @ logs])


def trust_of(held: Held, sound: Floats) -> Floats:
    """The factor on the weight of readings that are sound with these probabilities."""
    # A reading that is probably wrong must neither move a vague prediction nor widen the noise.
    squares = held.errors**2 / held.variances
    vague = (held.spreads / held.variances + squares) * np.maximum(1.0 - 2.0 * sound, 0.0)
    least = LEAST_TRUST / (1.0 + squares)
    return np.maximum(sound / (1.0 + vague), least)


def covering(log_odds: Floats | float) -> Floats:
    """The weight in a published covariance of a case with these odds for it.

    It goes by their root, since what is merely unlikely must not lie far outside.
    """
    return expit(0.5 * log_odds)


def one_at_a_time(before: Floats, after: Floats, held: Held, i: Ints, j: Ints, n: int) -> Floats:
    """`after`, but each of the n nodes gives up only the worst of its trusted readings at once.

    While a gross error is in the fit, it makes the good readings around it look wrong too.
    """
    falling = ((before >= TRUSTED) & (after < TRUSTED)).nonzero()[0]
    if len(falling) < 2:
        return after
    squares = held.errors**2 / (held.spreads + held.variances)
    squares = (squares + 2.0 * math.log(LONG / SHORT) * (held.errors > 0.0))[falling]
    ends, worst = np.minimum([i[falling], j[falling]], n), np.zeros(n + 1)
    for end in ends:
        np.maximum.at(worst, end, squares)
    worst[n] = 0.0
    spared = falling[squares < worst[ends].max(axis=0)]
    after = after.copy()
    after[spared] = before[spared]
    return after


def surplus(held: Held, trust: Floats, likelihoods: Floats) -> Floats:
    """What each reading adds to the log evidence of the Gaussian fit with these weights.

    None gains more than its lost weight has cost. While a gross error is still in the fit, every
    reading that it spoils would otherwise claim the same relief.
    """
    total = held.spreads + held.variances / trust
    gains = np.log(likelihoods) + 0.5 * (np.log(2.0 * math.pi * total) + held.errors**2 / total)
    return np.minimum(gains, 0.5 - 0.5 * np.log(trust))
