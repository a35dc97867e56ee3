"""A window's readings, linearised about a path, as a Gaussian-process regression.

Each reading is linear in the state at the window's start, plus what motion and wander have added
since. With U its design, P the prior's covariance and Q(t) the pulled-back process noise,

    S_ij = U_i (P + Q(t_j)) U_j' + wander_ij + white_ij        for t_i >= t_j

So every reading is a knot at its own time, and the unknowns are one multiplier per reading,
alpha = S^-1 r. Those are the stresses of the window's canonical dual, as `saddle` shows, and their
number does not depend on how many errors and calibration terms the state has. The same factor gives
the evidence, the leave-one-out errors alpha_i / (S^-1)_ii, and each noise's degrees of freedom.

Rasmussen and Williams, "Gaussian Processes for Machine Learning", 2006, sections 2.2 and 5.4.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from canonloc_ros.arrays import Floats, Ints
from canonloc_ros.cached import cached_property
from canonloc_ros.estimation.kinematics import Course
from canonloc_ros.estimation.linearised import Linearised
from canonloc_ros.estimation.window import Window, triangle
from canonloc_ros.model.gaussian import Gaussian, Innovation
from canonloc_ros.solver.linear.blocks import identity


@dataclass(frozen=True, eq=False)
class Noises:
    """Every variance that the window adds to its prior."""

    white: Floats  # (m,) of each reading, over its trust
    wander: Floats  # (L,) of each link
    course: Course  # has the process noise


class Regression:
    """The posterior of one linearisation."""

    def __init__(self, window: Window, linear: Linearised, prior: Gaussian, noises: Noises) -> None:
        self.window, self.linear, self._prior, self._noises = window, linear, prior, noises
        self.course, self._k = noises.course, window.kinematics.size
        design, count = linear.design, len(linear.readings)
        self._motion = design.common[:, : self._k]
        self._process = self._times_moments(self._motion)
        self._cross = design.times_matrix(prior.covariance)
        self._cross[:, : self._k] += self._process
        covariance = design.times_matrix(self._cross.T)
        wander = noises.wander[window.rows.links[:count]] * window.wander[:count, :count]
        wander.reshape(-1)[:: count + 1] += noises.white[:count]
        if (shared := self.course.shared_errors) is not None:
            wander += shared[:count, :count]
        if count == len(design):
            covariance += wander
        else:
            covariance[linear.readings[:, None], linear.readings] += wander
            covariance.flat[:: len(design) + 1] += linear.damping
        self._innovation = Innovation(linear.observed - design.times(prior.mean), covariance)
        # Without damping every row is a reading, and a slice copies nothing.
        self._readings = slice(None) if count == len(design) else linear.readings
        self.multipliers, self.white = self._innovation.weights[self._readings], noises.white

    @cached_property
    def _inverse(self) -> Floats:
        return self._innovation.inverse()

    @cached_property
    def inverse(self) -> Floats:
        """(m, m) of S, between the readings."""
        return self._inverse[self._readings][:, self._readings]

    @cached_property
    def precisions(self) -> Floats:
        """(m,) its diagonal, which is far cheaper."""
        return self._innovation.precisions()[self._readings]

    @property
    def cost(self) -> float:
        """The least of the linearised problem."""
        return self._innovation.cost

    @property
    def log_evidence(self) -> float:
        """Damping rows have the density 1 where they are met."""
        extra = len(self.linear.knots) - len(self.linear.readings)
        return self._innovation.log_density + 0.5 * math.log(2.0 * math.pi) * extra

    @cached_property
    def start(self) -> Floats:
        """The mean of the state at the window's start."""
        prior = self._prior
        pull = self.linear.design.summed(self._innovation.weights, len(prior.mean))
        return prior.mean + prior.covariance @ pull

    def prior_covariance(self, slopes: Floats, knots: Ints) -> Floats:
        """(r, r) of slopes (r, c) times the positions at these readings, which rise."""
        rows = self.course.design(slopes, knots)
        cross = rows @ self._prior.covariance[: self._k, : self._k]
        covariance = rows @ (cross + self.course.times_noise(rows, knots)).T
        return np.where(triangle(len(rows)), covariance, covariance.T)

    @cached_property
    def path(self) -> Floats:
        """(m, c) the mean position at each reading."""
        k, weights = self._k, self._innovation.weights[:, None]
        states = self._moved_by(weights * self._motion, weights * self._process)
        return self.course.positions(states[self._readings] + self.start[:k])

    def gains(self) -> Floats:
        """(m, c) how far each reading moves the path at its own time, per unit of its error."""
        k, inverse = self._k, self._inverse
        earlier = inverse * triangle(len(inverse))
        states = inverse @ (self._cross[:, :k] - self._process) + earlier @ self._process
        states += self._times_moments((inverse - earlier) @ self._motion)
        return self.course.positions(states[self._readings])

    def tilted(self, forces: Floats) -> tuple[Gaussian, float]:
        """The whole state at the last reading, under the further factor exp(sum of forces @ state).

        `forces` are rows over the state's first entries. Also returns the log of the factor's mean.
        """
        k, total = self._k, forces.sum(axis=0)
        shift = self._prior.covariance[:, : len(total)] @ total
        moved = self._moved_by(forces[:, :k], self._times_moments(forces[:, :k]))
        seen = self.linear.design.times(shift) + (self._motion * moved).sum(axis=1)
        taken = self.inverse @ seen
        mean = float(total @ self._prior.mean[: len(total)] + seen @ self.multipliers)
        variance = float(total @ shift[: len(total)] + np.vdot(forces[:, :k], moved) - seen @ taken)
        shift[:k] += moved[-1]
        predicted, cross = self._predicted()
        state = self._innovation.posterior(predicted, cross)
        tilt = self._carried(shift) - taken @ cross
        return Gaussian(state.mean + tilt, state.covariance), mean + 0.5 * variance

    def process_sums(self) -> Floats:
        """(2, q d) the sum of squares and the degrees of freedom of each process noise."""
        linear, weights = self.linear, self._innovation.weights
        lower = 2.0 * triangle(len(weights)) - identity(len(weights))  # sums a symmetric matrix
        matrices = np.array([weights[:, None] * weights, self._inverse]) * lower
        return self.course.noise_sums(matrices, self._motion, linear.knots, linear.readings)

    def jump_gains(self) -> Floats:
        """(b, m) the log evidence that each of the course's jumps would add at each reading.

        Willsky and Jones, "A generalized likelihood ratio approach to the detection and estimation
        of jumps in linear systems", IEEE Transactions on Automatic Control 21, 1976.
        """
        design, inverse = self._motion[self._readings], self.inverse
        later = (np.triu(inverse) - 0.5 * np.diag(inverse.diagonal())) @ design
        jumps = self.course.jumps()
        design, later = (x.reshape(len(x), len(jumps), -1).swapaxes(0, 1) for x in (design, later))
        terms = (design[..., None] * later[:, :, None])[:, ::-1].cumsum(axis=1)[:, ::-1]
        information = terms + terms.transpose(0, 1, 3, 2)
        pulls = (self.multipliers[:, None] * design)[:, ::-1].cumsum(axis=1)[:, ::-1]
        matrices = np.eye(jumps.shape[3]) + jumps.transpose(0, 1, 3, 2) @ information @ jumps
        seen = (pulls[:, :, None] @ jumps).transpose(0, 1, 3, 2)
        squares = (seen * np.linalg.solve(matrices, seen)).sum(axis=(2, 3))
        return 0.5 * (squares - np.linalg.slogdet(matrices)[1])

    def end(self) -> tuple[Gaussian, Gaussian]:
        """The motion's state at the last reading, before and after the readings."""
        _, predicted, cross = self._end
        return predicted, self._innovation.posterior(predicted, cross)

    @cached_property
    def end_gains(self) -> Floats:
        """(m, k) how far each reading moves that state, per unit of its error."""
        return (self._inverse @ self._end[2])[self._readings]

    def end_by_links(self) -> Floats:
        """(k, L) the covariance of that state with the lasting errors, after the readings."""
        (transition, _, cross), links = self._end, self.window.constants[2:]
        before = transition @ self._prior.covariance[: self._k, links]
        return before - cross.T @ (self._inverse @ self._cross[:, links])

    @cached_property
    def _step(self) -> tuple[Floats, Floats]:
        """The motion's transition to the last reading, and its pulled-back noise up to there."""
        return self.course.step(len(self.linear.readings) - 1)

    @cached_property
    def _end(self) -> tuple[Floats, Gaussian, Floats]:
        """The transition to the last reading, and `_predicted` of the motion alone."""
        k, (transition, noise) = self._k, self._step
        covariance = transition @ (self._prior.covariance[:k, :k] + noise) @ transition.T
        predicted = Gaussian(transition @ self._prior.mean[:k], covariance)
        return transition, predicted, self._cross[:, :k] @ transition.T

    def _carried(self, rows: Floats) -> Floats:
        """States (..., size) at the window's start, carried to the last reading without noise."""
        k, window = self._k, self.window
        carried = rows.copy()
        carried[..., :k] = rows[..., :k] @ self._step[0].T
        carried[..., window.first_link + 1 :: 2] *= window.fading[len(self.linear.readings) - 1]
        return carried

    def _predicted(self) -> tuple[Gaussian, Floats]:
        """The whole state at the last reading as predicted, and its covariance with the rows."""
        window, linear, k = self.window, self.linear, self._k
        count, covariance = len(linear.readings), self._prior.covariance.copy()
        elapsed, left = window.elapsed[count - 1], window.fading[count - 1]
        covariance[:k, :k] += self._step[1]
        covariance, cross = self._carried(self._carried(covariance).T), self._carried(self._cross)
        wandering = np.arange(window.first_link + 1, len(covariance), 2)
        links, variances = window.rows.links[:count], self._noises.wander
        covariance[wandering, wandering] += variances * (1.0 - left**2)
        since = np.exp((window.elapsed[:count] - elapsed) / window.fade)
        since -= left * window.fading[:count]
        cross[linear.readings, wandering[links]] += variances[links] * since
        return Gaussian(self._carried(self._prior.mean), covariance), cross

    def constants(self) -> Gaussian:
        """The scale, the rise and the lasting errors."""
        entries = self.window.constants
        return self._innovation.posterior(self._prior.part(entries), self._cross[:, entries])

    def _moved_by(self, pulls: Floats, at_once: Floats) -> Floats:
        """How far the process noise lets these pulls (rows, k) move the state at each row.

        `at_once` is each pull times Q at its time.
        """
        total = pulls.cumsum(axis=0)
        return at_once.cumsum(axis=0) + self._times_moments(total[-1] - total)

    def _times_moments(self, rows: Floats) -> Floats:
        """Each row (k,) times Q at its time."""
        return self.course.times_noise(rows, self.linear.knots)
