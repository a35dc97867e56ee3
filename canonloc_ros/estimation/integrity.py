"""What a track's state must allow for beyond the model that it was solved under.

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
from canonloc_ros.estimation.kinematics import Travel
from canonloc_ros.estimation.link_prior import LinkPrior
from canonloc_ros.estimation.network import INSTANT
from canonloc_ros.estimation.regression import Regression
from canonloc_ros.estimation.separation import Separations, separations
from canonloc_ros.estimation.window import Window
from canonloc_ros.model.gaussian import Gaussian
from canonloc_ros.model.motion import fastest
from canonloc_ros.model.noise import inflation
from canonloc_ros.model.tail import BEGINS, DELAY, LONG, covering
from canonloc_ros.solver.linear.blocks import identity
from canonloc_ros.solver.robust import TRUSTED

ONSETS = np.array([0.25, 0.5, 1.0])  # polling cycles ago; all links have seen an older change
SUDDEN = 4.0  # log odds against a change at one of them: one in about twenty cycles
TOP = 1.5  # a new node's top speed, in sigmas of the prior of its velocity
WATCHED = 11.0  # polling cycles after which a node is taken to be no faster than it has been
STAYS = 60.0  # polling cycles for which an obstacle may stay: six seconds at 10 Hz
HELD = 0.01  # of one link's information: what the motion gives a direction that no link sees
UNSEEN = 10.0  # variances that a gross error adds which is too small to be caught: three sigmas


class Integrity:
    """The tests of one track. They are made once for each solve of its window."""

    def __init__(self, travel: Travel, time: float) -> None:
        self._born, self._fastest = time, np.zeros(len(travel.places))  # squared speeds
        self._obstacles = Obstacles(time)
        self._tested: Regression | None = None
        self._separated: tuple[LinkPrior, int] | None = None  # under this prior, in this basin
        self._separations: dict[int, Separations] = {}

    def top_speeds(self, window: Window) -> Floats:
        """(n,) by node, the square of a change of speed that a surprising reading may stand for."""
        return np.maximum(self._fastest, window.motion.speed**2)[window.kinematics.travel.owners]

    def state(self, best: Hypothesis, time: float) -> Gaussian:
        """The state at its newest reading, with room for what may have passed unseen by `time`."""
        window, travel = best.window, best.window.kinematics.travel
        if best.solved is not self._tested:
            self._tested, self._state = best.solved, self._with_gross_errors(best, travel, time)
            mean, variances = best.state.mean, best.state.covariance.diagonal()
            self._fastest = fastest(self._fastest, mean[travel.rates], variances[travel.rates])
        new = max(1.0 - ((time - self._born) / (WATCHED * _cycle(window))) ** 4, 0.0)
        tops = np.maximum(self._fastest, new * (TOP * window.motion.speed) ** 2)
        covariance, places = self._state.covariance.copy(), travel.places
        covariance[places[:, :, None], places[:, None]] += manoeuvres(best, travel, tops, time)
        return Gaussian(self._state.mean, covariance)

    def _with_gross_errors(self, best: Hypothesis, travel: Travel, time: float) -> Gaussian:
        """Also with the errors of the noise levels, the calibration and the linearisation."""
        window, levels, gains = best.window, best.levels, best.solved.end_gains
        uncaught = max(float(levels.tail(window).long) - 0.5 * LONG, 0.0) * window.robust
        covariance = best.state.covariance * (1.0 + UNSEEN * uncaught)
        covariance += (gains.T * best.gross_squares()) @ gains
        covariance = covariance * inflation(levels.freedom) + best.dragged()
        if travel.places.shape[1] == 3:  # rooms are flat, so a height is far from linear
            assert best.flatness is not None
            antennas = np.zeros(len(travel.places), np.intp)  # one for each body
            antennas[travel.owners] = np.arange(window.n)
            blocks = travel.places[:, :, None], travel.places[:, None]
            covariance[blocks] += best.flatness.lacking(antennas, covariance[blocks])
        if not window.robust:
            return Gaussian(best.state.mean, covariance)
        steps, places = Steps.of(best), travel.places.ravel()
        if np.count_nonzero(travel.free):
            followed = self._obstacles.covariance(window, Drags.of(best, travel), time, steps)
            covariance[places[:, None], places] += followed
            for body, others in self._other_places(best, travel).items():
                block = travel.places[body, :, None], travel.places[body]
                covariance[block] += others.lacking(covariance[block])
        return Gaussian(best.state.mean - steps.expected(window) @ gains, covariance)

    def _other_places(self, best: Hypothesis, travel: Travel) -> dict[int, Separations]:
        """Lasting errors change slowly, so these are sought only when their prior is reviewed."""
        if self._separated != (best.solved_under, best.basin):
            self._separated = best.solved_under, best.basin
            self._separations = separations(best, travel)
        return self._separations


def manoeuvres(best: Hypothesis, travel: Travel, tops: Floats, time: float) -> Floats:
    """(b, d, d) what sudden changes of velocity add to the covariances of the places at `time`.

    Each velocity may give way to any other within its top speed. `tops` (b,) are those squared.
    """
    window, (b, d) = best.window, travel.places.shape
    if not np.count_nonzero(travel.free):
        return np.zeros((b, d, d))
    velocities, gains = best.state.mean[travel.rates], best.solved.end_gains
    others = (tops[:, None] * travel.shares)[:, :, None] * identity(d)
    prior = (velocities[:, :, None] * velocities[:, None] + others) * travel.free[:, None, None]
    gains = gains[:, travel.places] + (time - best.instant) * gains[:, travel.rates]
    # Arrays are (onset, body, ...). A signature is what a change of velocity adds to readings.
    ago = np.minimum(ONSETS * _cycle(window), time - window.start)
    since = np.maximum(ago[:, None] + (window.rows.times - time), 0.0)
    signatures = since[:, None, :, None] * _slopes(best, travel).swapaxes(0, 1)
    missed = ago[:, None, None, None] * identity(d) - gains.transpose(1, 2, 0) @ signatures
    verdicts = [Verdict(best.solved.multipliers, best.solved.inverse, 0.0)]
    doubted = np.flatnonzero((best.trust < TRUSTED) & (since[-1] > 0.0))
    if len(doubted):  # such a change makes sound readings look wrong
        verdicts.append(best.if_sound(doubted))
    moments = sum(_moments(verdict, signatures, prior) for verdict in verdicts)
    return (missed @ moments @ missed.swapaxes(2, 3)).sum(axis=0)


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


class Drags(NamedTuple):
    """How the nodes follow an error that stays, for each link that the window has a reading of."""

    moves: Floats  # (b d, links) how far they end up off, per unit of the error
    leverages: Floats  # (links,) the share of it which they take up

    @classmethod
    def of(cls, best: Hypothesis, travel: Travel) -> Drags:
        rows, links = best.window.newest, best.window.rows.links
        heard = links[rows]
        trust = np.bincount(links, best.trust)[heard] / np.bincount(links)[heard]
        follows = (travel.shares > 0.0) & travel.free[:, None]  # odometry does not follow a step
        slopes = _slopes(best, travel)[rows].reshape(len(rows), -1) * follows.ravel()
        weighed = slopes.T * trust
        moves = np.linalg.solve(weighed @ slopes + HELD * identity(len(weighed)), weighed)
        return cls(moves, np.add.reduce(slopes.T * moves))

    def covariance(self, squares: Floats) -> Floats:
        """(b d, b d) of the positions, under errors with these mean squares."""
        return (self.moves * squares) @ self.moves.T


class Obstacles:
    """Steps in the links' errors that have passed as sound.

    Where one link alone holds a direction, as often z, the path follows such a step within a few
    readings, and nothing shows it afterwards. So the suspicion outlives the window, the longer the
    greater the link's leverage is.
    """

    def __init__(self, time: float) -> None:
        self._time = time
        self._suspected: dict[int, float] = {}  # by link: a squared step times its probability

    def covariance(self, window: Window, drags: Drags, time: float, steps: Steps) -> Floats:
        """(b d, b d) of the positions."""
        keys = window.keys[window.latest >= 0].tolist()
        cycles = (time - self._time) / _cycle(window)
        left = np.exp(-cycles / (STAYS * np.maximum(drags.leverages, HELD) ** 3))
        earlier = left * np.array([self._suspected.get(key, 0.0) for key in keys])
        squares = np.maximum(earlier, steps.suspected(window)[window.latest >= 0])
        self._suspected, self._time = dict(zip(keys, squares.tolist(), strict=True)), time
        return drags.covariance(squares)


def _moments(verdict: Verdict, signatures: Floats, prior: Floats) -> Floats:
    """(onset, b, d, d) the mean square of each change of velocity, as far as it must be covered."""
    pulls = (verdict.multipliers @ signatures)[..., None]
    information = np.tensordot(signatures, verdict.inverse, (2, 0)) @ signatures
    widened = identity(prior.shape[1]) + prior @ information
    spreads = np.linalg.inv(widened) @ prior
    changes = spreads @ pulls
    gained = 0.5 * ((changes * pulls).sum(axis=(2, 3)) - np.linalg.slogdet(widened)[1])
    weights = covering(verdict.log_odds + gained - SUDDEN)
    return weights[..., None, None] * (spreads + changes * changes.swapaxes(2, 3))


def _slopes(best: Hypothesis, travel: Travel) -> Floats:
    """(m, b, d) of each reading, by the positions."""
    linear = best.solved.linear
    return linear.design.common.take(travel.places, axis=1).take(linear.readings, axis=0)


def _cycle(window: Window) -> float:
    return max(window.cycle, INSTANT)
