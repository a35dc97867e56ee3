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
from canonloc_ros.estimation.window import Window, triangle
from canonloc_ros.model.gaussian import Gaussian, Innovation
from canonloc_ros.solver.linear.blocks import identity


@dataclass(frozen=True, eq=False)
class Noises:
    """Every variance that the window adds to its prior."""

    white: Floats  # (m,) of each reading, over its trust
    wander: Floats  # (L,) of each link
    course: Course  # has the process noise


@dataclass(frozen=True, eq=False)
class Linearised:
    """observed = design @ state + noise. Rows that are no readings damp the path where it is."""

    design: Floats
    observed: Floats
    knots: Ints  # the reading at whose time each row is; they rise
    readings: Ints  # the rows that are readings
    damping: Floats  # the variance of the other rows; 0 for readings
    path: Floats  # (m, c) that it was linearised about
    curvatures: Floats  # (m,) what a reading gains per squared step of its difference

    @classmethod
    def of(
        cls, window: Window, course: Course, path: Floats, scale: float, rise: float, blur: float
    ) -> Linearised:
        """`blur` is the variance of a link's difference.

        Within that of its far end a node has no known direction from it, so the slope fades there.
        """
        rows, c, every = window.rows, window.coordinates, np.arange(len(window.rows))
        u, lengths = window.differences(path)
        lift = window.to_anchor / (lengths + np.maximum(rows.ranges, lengths))
        gains = (1.0 + scale) * (np.maximum(1.0 - rise * lift**2, 0.1) if rise else 1.0)
        curvatures = 0.5 * gains / np.maximum(lengths, math.sqrt(blur))
        directions = u * (2.0 * curvatures)[:, None]
        slopes = (window.signs[:, :, None] * directions[:, None]).reshape(-1, c)
        design = np.zeros((len(rows), window.first_link + 2 * len(window.keys)))
        k = window.kinematics.size
        design[:, :k] = course.design(slopes, slice(None))
        design[:, k], design[:, k + 1] = lengths, lift
        columns = window.first_link + 2 * rows.links
        design[every, columns], design[every, columns + 1] = 1.0, window.fading
        observed = rows.ranges - lengths + np.add.reduce(slopes * path, 1)
        return cls(design, observed, every, every, np.zeros(len(rows)), path, curvatures)

    def damped(self, course: Course, knots: Ints, slopes: Floats) -> Linearised:
        """With the term |slopes (k, c) times the path's change|^2 / 2 at each of these knots."""
        slopes, knots = np.tile(slopes, (len(knots), 1)), np.repeat(knots, len(slopes))
        design, moved = np.zeros((len(knots), self.design.shape[1])), course.design(slopes, knots)
        design[:, : moved.shape[1]] = moved
        order = np.argsort(np.append(self.knots, knots), kind="stable")
        return Linearised(
            np.concatenate([self.design, design])[order],
            np.append(self.observed, (slopes * self.path[knots]).sum(axis=1))[order],
            np.append(self.knots, knots)[order],
            np.flatnonzero(order < len(self.knots)),
            np.append(self.damping, np.ones(len(knots)))[order],
            self.path,
            self.curvatures,
        )

    def oldest(self, count: int) -> Linearised:
        """The first readings alone, without damping."""
        rows, every = self.readings[:count], np.arange(count)
        about = self.path[:count], self.curvatures[:count]
        return Linearised(
            self.design[rows], self.observed[rows], every, every, np.zeros(count), *about
        )


class Regression:
    """The posterior of one linearisation."""

    def __init__(self, window: Window, linear: Linearised, prior: Gaussian, noises: Noises) -> None:
        self.window, self.linear, self._prior, self._noises = window, linear, prior, noises
        self.course, self._k = noises.course, window.kinematics.size
        design, count = linear.design, len(linear.readings)
        self._process = self._times_moments(design[:, : self._k])
        self._cross = design @ prior.covariance
        self._cross[:, : self._k] += self._process
        covariance = design @ self._cross.T
        wander = noises.wander[window.rows.links[:count]] * window.wander[:count, :count]
        wander.reshape(-1)[:: count + 1] += noises.white[:count]
        if (shared := self.course.shared_errors) is not None:
            wander += shared[:count, :count]
        if count == len(design):
            covariance += wander
        else:
            covariance[linear.readings[:, None], linear.readings] += wander
            covariance.flat[:: len(design) + 1] += linear.damping
        self._innovation = Innovation(linear.observed - design @ prior.mean, covariance)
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
        return prior.mean + prior.covariance @ (self._innovation.weights @ self.linear.design)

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
        states = self._moved_by(weights * self.linear.design[:, :k], weights * self._process)
        return self.course.positions(states[self._readings] + self.start[:k])

    def gains(self) -> Floats:
        """(m, c) how far each reading moves the path at its own time, per unit of its error."""
        k, linear, inverse = self._k, self.linear, self._inverse
        earlier = inverse * triangle(len(inverse))
        states = inverse @ (self._cross[:, :k] - self._process) + earlier @ self._process
        states += self._times_moments((inverse - earlier) @ linear.design[:, :k])
        return self.course.positions(states[self._readings])

    def tilted(self, forces: Floats) -> tuple[Gaussian, float]:
        """The whole state at the last reading, under the further factor exp(sum of forces @ state).

        `forces` are rows like those of the design. Also returns the logarithm of the factor's mean.
        """
        k, design, total = self._k, self.linear.design, forces.sum(axis=0)
        shifts = (self._prior.covariance @ total)[None].repeat(len(forces), axis=0)
        shifts[:, :k] += self._moved_by(forces[:, :k], self._times_moments(forces[:, :k]))
        seen = (design * shifts).sum(axis=1)
        taken = self.inverse @ seen
        transition, predicted, cross = self._predicted()
        state = self._innovation.posterior(predicted, cross)
        mean = float(total @ self._prior.mean + seen @ self.multipliers)
        variance = float(np.vdot(forces, shifts) - seen @ taken)
        return Gaussian(
            state.mean + transition @ shifts[-1] - taken @ cross, state.covariance
        ), mean + 0.5 * variance

    def process_sums(self) -> Floats:
        """(2, q d) the sum of squares and the degrees of freedom of each process noise."""
        linear, weights = self.linear, self._innovation.weights
        lower = 2.0 * triangle(len(weights)) - identity(len(weights))  # sums a symmetric matrix
        matrices = np.array([weights[:, None] * weights, self._inverse]) * lower
        return self.course.noise_sums(
            matrices, linear.design[:, : self._k], linear.knots, linear.readings
        )

    def jump_gains(self) -> Floats:
        """(b, m) the log evidence that each of the course's jumps would add at each reading.

        Willsky and Jones, "A generalized likelihood ratio approach to the detection and estimation
        of jumps in linear systems", IEEE Transactions on Automatic Control 21, 1976.
        """
        design, inverse = self.linear.design[self.linear.readings, : self._k], self.inverse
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
    def _end(self) -> tuple[Floats, Gaussian, Floats]:
        """`_predicted`, of the motion alone."""
        k, (transition, noise) = self._k, self.course.step(len(self.linear.readings) - 1)
        covariance = transition @ (self._prior.covariance[:k, :k] + noise) @ transition.T
        predicted = Gaussian(transition @ self._prior.mean[:k], covariance)
        return transition, predicted, self._cross[:, :k] @ transition.T

    def _predicted(self) -> tuple[Floats, Gaussian, Floats]:
        """The transition to the last reading, the state there, and its covariance with the rows."""
        window, linear, k = self.window, self.linear, self._k
        size, count = len(self._prior.mean), len(linear.readings)
        elapsed = float(window.elapsed[count - 1])
        transition, covariance = identity(size).copy(), self._prior.covariance.copy()
        transition[:k, :k], noise = self.course.step(count - 1)
        covariance[:k, :k] += noise
        wandering = np.arange(window.first_link + 1, size, 2)
        transition[wandering, wandering] = left = math.exp(-elapsed / window.fade)
        covariance, cross = transition @ covariance @ transition.T, self._cross @ transition.T
        links, variances = window.rows.links[:count], self._noises.wander
        covariance[wandering, wandering] += variances * (1.0 - left**2)
        since = np.exp((window.elapsed[:count] - elapsed) / window.fade)
        since -= left * window.fading[:count]
        cross[linear.readings, wandering[links]] += variances[links] * since
        return transition, Gaussian(transition @ self._prior.mean, covariance), cross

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
