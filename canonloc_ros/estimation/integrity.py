"""What a track's pose must allow for beyond the model that it was solved under.

A node may have started or turned since its links were last polled, and a link may have become
blocked where no other link can tell. Both are too rare for an average to cover them. Each is tested
as a jump in the window's readings, and what it would move widens the published covariance, like
the protection level of satellite navigation. The window itself learns nothing from these tests.

Willsky and Jones, "A generalized likelihood ratio approach to the detection and estimation of jumps
in linear systems", IEEE Transactions on Automatic Control 21, 1976.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from scipy.special import expit, log_ndtr

from canonloc_ros.arrays import Floats
from canonloc_ros.estimation.hypothesis import Hypothesis, Verdict
from canonloc_ros.estimation.network import INSTANT
from canonloc_ros.estimation.regression import Regression
from canonloc_ros.estimation.window import Window
from canonloc_ros.model.motion import Motion
from canonloc_ros.model.noise import inflation
from canonloc_ros.model.tail import BEGINS, DELAY
from canonloc_ros.solver.geometry.result import APART
from canonloc_ros.solver.linear.blocks import identity
from canonloc_ros.solver.robust import TRUSTED

ONSETS = np.array([0.25, 0.5, 1.0])  # polling cycles ago; all links have seen an older change
SUDDEN = 2.0  # log odds against a change at one of them; short, so that one stays within 5 sigma
TOP = 1.5  # a new node's top speed, in sigmas of the prior of its velocity
WATCHED = 11.0  # polling cycles after which a node is taken to be no faster than it has been
STAYS = 60.0  # polling cycles for which an obstacle may stay: six seconds at 10 Hz
HELD = 0.01  # of one link's information: what the motion gives a direction that no link sees


class Allowance(NamedTuple):
    pulls: Floats  # (n, d) how far unseen errors are expected to have moved the nodes
    covariances: Floats  # (n, d, d) that they add


class Integrity:
    """The tests of one track of n nodes. They are made once for each solve of its window."""

    def __init__(self, n: int, time: float) -> None:
        self.manoeuvres, self._obstacles = Manoeuvres(n, time), Obstacles(time)
        self._tested: Regression | None = None

    def allowance(
        self, best: Hypothesis, time: float, velocities: Floats, doubts: Floats
    ) -> Allowance:
        """At `time`. `velocities` and `doubts` are as `Manoeuvres` takes them."""
        if best.solved is not self._tested:
            self._test(best, time)
        gains = self._gains[:, 0] + (time - best.instant) * self._gains[:, 1]
        by_node = gains.transpose(1, 2, 0)
        covariances = self._blocked + (by_node * self._gross) @ gains.swapaxes(0, 1)
        covariances += self.manoeuvres.covariances(best, time, velocities, doubts, gains)
        return Allowance(by_node @ self._delays, covariances)

    def _test(self, best: Hypothesis, time: float) -> None:
        window, self._tested = best.window, best.solved
        self._gains = best.solved.end_gains().reshape(-1, 2, *window.shares.shape)
        self._gross = best.gross_squares() * inflation(best.levels.freedom)
        self._blocked: Floats | float = 0.0
        self._delays = np.zeros(len(window.rows))
        if window.robust:
            steps = Steps.of(best)
            self._blocked = self._obstacles.covariances(best, time, steps)
            self._delays = steps.expected(window)


class Manoeuvres:
    """Sudden changes of velocity, of n nodes. All speeds are squared."""

    def __init__(self, n: int, time: float) -> None:
        self._born, self._fastest = time, np.zeros(n)

    def top_speeds(self, motion: Motion) -> Floats:
        """(n,) of a change that a surprising reading may stand for."""
        return np.maximum(self._fastest, motion.speed**2)

    def covariances(
        self, best: Hypothesis, time: float, velocities: Floats, doubts: Floats, gains: Floats
    ) -> Floats:
        """(n, d, d) of the positions at `time`, whose `gains` by each reading are (m, n, d).

        `velocities` (n, d) are the newest estimate, with the covariances `doubts`.
        """
        window, same = best.window, identity(velocities.shape[1])
        speeds = (velocities**2).sum(axis=1) - APART * doubts.trace(0, 1, 2)
        self._fastest = np.maximum(self._fastest, speeds)
        prior = self._changes(window, time, velocities)
        # Arrays are (onset, node, ...). A signature is what a change of velocity adds to readings.
        ago = np.minimum(ONSETS * _cycle(window), time - window.start)
        since = np.maximum(ago[:, None] + (window.rows.times - time), 0.0)
        signatures = since[:, None, :, None] * _slopes(best).swapaxes(0, 1)
        missed = ago[:, None, None, None] * same - gains.transpose(1, 2, 0) @ signatures
        verdicts = [Verdict(best.solved.multipliers, best.solved.inverse, 0.0)]
        doubted = np.flatnonzero((best.trust < TRUSTED) & (since[-1] > 0.0))
        if len(doubted):  # such a change makes sound readings look wrong
            verdicts.append(best.if_sound(doubted))
        moments = sum(_moments(verdict, signatures, prior) for verdict in verdicts)
        return (missed @ moments @ missed.swapaxes(2, 3)).sum(axis=0)

    def _changes(self, window: Window, time: float, velocities: Floats) -> Floats:
        """(n, d, d) the prior: each velocity may give way to any other within the top speed."""
        new = max(1.0 - ((time - self._born) / (WATCHED * _cycle(window))) ** 4, 0.0)
        tops = np.maximum(self._fastest, new * (TOP * window.motion.speed) ** 2)
        others = (tops[:, None] * window.shares)[:, :, None] * identity(velocities.shape[1])
        return velocities[:, :, None] * velocities[:, None] + others


class Steps(NamedTuple):
    """For each reading, the case that its link has read long from then on. All are (m,)."""

    log_odds: Floats  # against no step
    sizes: Floats  # the likeliest
    means: Floats

    @classmethod
    def of(cls, best: Hypothesis) -> Steps:
        """Under a half-normal prior, and as often as this track has seen long errors go on."""
        window, solved = best.window, best.solved
        signatures, size = window.onward, DELAY * window.length
        information = np.add.reduce((signatures @ solved.inverse) * signatures, 1) + size**-2
        sigmas = information**-0.5
        z = (signatures @ solved.multipliers) * sigmas
        log_mills = 0.5 * (z * z + math.log(math.tau)) + log_ndtr(z)  # Phi(z) / phi(z)
        chance = BEGINS * float(best.levels.tail(window).long)
        log_odds = log_mills + np.log(sigmas * (2.0 * chance / (size * math.sqrt(math.tau))))
        log_odds[window.newest] = -np.inf  # one reading alone is a gross error, and covered as such
        return cls(log_odds, np.maximum(z, 0.0) * sigmas, (z + np.exp(-log_mills)) * sigmas)

    def expected(self, window: Window) -> Floats:
        """(m,) what they add to each reading on average, if at most one is there."""
        chances = np.exp(self.log_odds - np.logaddexp.reduce(self.log_odds, initial=0.0))
        return (chances * self.means) @ window.onward

    def suspected(self, window: Window) -> Floats:
        """(L,) each link's greatest squared step, times its probability."""
        most = np.zeros(len(window.keys))
        np.maximum.at(most, window.rows.links, expit(self.log_odds) * self.sizes**2)
        return most


class Obstacles:
    """Steps in the links' errors that have passed as sound.

    Where one link alone holds a direction, as often z, the path follows such a step within a few
    readings, and nothing shows it afterwards. So the suspicion outlives the window, the longer the
    greater the link's leverage is.
    """

    def __init__(self, time: float) -> None:
        self._time = time
        self._suspected: dict[int, float] = {}  # by link: a squared step times its probability

    def covariances(self, best: Hypothesis, time: float, steps: Steps) -> Floats:
        """(n, d, d) of the positions."""
        window, (drags, leverages) = best.window, _drags(best)
        keys = window.keys[window.latest >= 0].tolist()
        cycles = (time - self._time) / _cycle(window)
        left = np.exp(-cycles / (STAYS * np.maximum(leverages, HELD) ** 3))
        earlier = left * np.array([self._suspected.get(key, 0.0) for key in keys])
        squares = np.maximum(earlier, steps.suspected(window)[window.latest >= 0])
        self._suspected, self._time = dict(zip(keys, squares.tolist(), strict=True)), time
        return (drags * squares) @ drags.swapaxes(1, 2)


def _moments(verdict: Verdict, signatures: Floats, prior: Floats) -> Floats:
    """(onset, n, d, d) the mean square of each change of velocity, times its probability."""
    pulls = (verdict.multipliers @ signatures)[..., None]
    information = signatures.swapaxes(2, 3) @ verdict.inverse @ signatures
    widened = identity(prior.shape[1]) + prior @ information
    spreads = np.linalg.inv(widened) @ prior
    changes = spreads @ pulls
    gained = 0.5 * ((changes * pulls).sum(axis=(2, 3)) - np.linalg.slogdet(widened)[1])
    weights = expit(verdict.log_odds + gained - SUDDEN)
    return weights[..., None, None] * (spreads + changes * changes.swapaxes(2, 3))


def _drags(best: Hypothesis) -> tuple[Floats, Floats]:
    """(n, d, links heard) how far the nodes end up off, per unit of an error that stays.

    With it comes each link's leverage: the share of that error which the nodes take up.
    """
    window, links = best.window, best.window.rows.links
    rows = window.newest
    trust = np.bincount(links, best.trust)[links[rows]] / np.bincount(links)[links[rows]]
    slopes = _slopes(best)[rows].reshape(len(rows), -1) * (window.shares.ravel() > 0.0)
    weighed = slopes.T * trust
    drags = np.linalg.solve(weighed @ slopes + HELD * identity(window.coordinates), weighed)
    return drags.reshape(*window.shares.shape, -1), np.add.reduce(slopes.T * drags)


def _slopes(best: Hypothesis) -> Floats:
    """(m, n, d) of each reading, by the positions of free points."""
    linear, window = best.solved.linear, best.window
    return linear.design[linear.readings, : window.coordinates].reshape(-1, *window.shares.shape)


def _cycle(window: Window) -> float:
    return max(window.cycle, INSTANT)
