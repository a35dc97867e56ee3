"""A network at one instant: positions, trust, noise and calibration that agree with each other.

This is the window of one knot. A link's white and lasting errors are then one error, and the
algebra is sparse in the positions. A link of length l and range d gets the weight

    trust / (2 sigma^2 l (l + d))

which makes the gradient of the quartic cost that of the range likelihood. The canonical dual
minimises that cost. Calibration terms are strongly correlated with the positions, so they are found
with the positions eliminated: S^-1 = W - W A H^-1 A' W, for the derivative A and H = A' W A.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace

import numpy as np

from canonloc_ros.arrays import Bools, Floats, Ints
from canonloc_ros.estimation.flatness import Flatness
from canonloc_ros.estimation.update import CALM, UNCHECKED, Weights
from canonloc_ros.model import calibration, noise
from canonloc_ros.model.calibration import NO_BASELINES, OFFSET, Baselines, Calibration, Choice
from canonloc_ros.model.noise import ASSUMED, PLAUSIBLE, Noise
from canonloc_ros.model.tail import SHORT, Held, Tail, surplus
from canonloc_ros.solver import robust
from canonloc_ros.solver.dual import DualResult, Workspace, minimize
from canonloc_ros.solver.geometry import covariance
from canonloc_ros.solver.geometry.covariance import Information
from canonloc_ros.solver.linear import Factor
from canonloc_ros.solver.median import median
from canonloc_ros.solver.problem import Problem
from canonloc_ros.solver.weights import likelihood_weights

STALE = 0.02  # share of the trust that may change before the leverages are worked out again
# Turns of a link's verdict which show that its leverage no longer holds. Its misfit then decides.
WAVERING = 4
LEAST_REDUNDANCY = 1e-3  # a link with less is not checked by the others; its misfit is rounding
TRIED = 4.0 ** np.arange(-5.0, 3.0)  # variances at which calibrations compete, over the present one
RECALL = 0.75  # weight of the earlier instants in the noise and the tail of a network that moves
FAIR = 0.25  # chance of a term that is worth a trial: the evidence has not halved its prior odds
MISSTATED = 4.0  # log odds against a stated noise being too small


@dataclass(frozen=True, eq=False)
class Options:
    """What is known besides the problem."""

    robust: bool = True
    estimate_noise: bool = False  # if so, the problem's sigmas only compare links with each other
    noise: Noise = field(default_factory=Noise)  # how the problem's sigmas grow with the range
    offset: str = "none"  # the setting
    side: Floats | None = None  # (d,) in the problem's coordinates
    baselines: Baselines = NO_BASELINES
    planar: bool = False  # the site is 2-D and no height is known
    seed: int = 0


class LinkFit:
    """`raw` has the ranges as they were read, and `problem` is the cost that `y` last minimised."""

    def __init__(
        self, problem: Problem, options: Options, workspace: Workspace | None = None
    ) -> None:
        self.raw = self.problem = problem
        self.options, self.workspace = options, workspace or Workspace(problem)
        self.y = self._solution = np.zeros((problem.n, problem.dim))
        self.trust = np.ones(len(problem.i))
        self.length = median(problem.ranges) if len(problem.i) else 1.0
        self.level, self.freedom = (
            1.0,
            0.0,
        )  # the noise's variance over its prior, and how well known
        self.tail = Tail.of(self.length)
        self.noise, self._share = options.noise, 1.0
        self._factors = problem.sigmas / options.noise.at(problem.ranges)
        if options.estimate_noise and len(problem.i):
            self._factors, self.noise = (
                self._factors / median(self._factors),
                Noise(ASSUMED * self.length),
            )
        points = problem.n + len(problem.anchors)
        terms = calibration.COMMON + calibration.device_count(options.offset, points, problem.n)
        # The prior sigmas of the terms in use, and of those that the covariance allows for.
        self.coefficients, self._slabs, self._doubts = np.zeros((3, terms))
        self._rival: Calibration | None = None
        self._measured: tuple[Floats, Floats] | None = None  # a layout, and its links' lengths
        self._spreads: Floats | None = (
            None  # of each link's prediction by the others, over its noise
        )
        self._counted = self.trust, self.trust  # the trust and the weights that they are for
        self._turns = np.zeros(0, int)  # of each link's verdict since then
        self._lengths_before = problem.ranges  # at the start of the last solve
        self.credit: Floats | float = 1.0  # the most trust that its past leaves each link
        self.expected: Held | None = None  # what the motion prior says of each range
        self.unseen: Floats | float = 0.0  # the variance of what it and the other ranges miss alike
        self._sums = np.zeros(6)  # squares, their degrees of freedom, and the tail's counts
        self._recalled: Floats | None = None  # the same of earlier instants
        self.rivals: list[tuple[float, Floats]] = []  # other layouts (n, d), after their log odds
        self._weights: Weights | None = None  # of the last solve
        self._kept = np.zeros(0, np.intp)  # those of its links that have not been dropped since
        self._choice: tuple[Choice, Floats] | None = None  # until the next solve or place
        self.tolerance = 1e-4  # of each descent
        self.marginals = np.zeros((problem.n, problem.dim, problem.dim))  # at the last recount
        self._informed: Information | None = None  # the information then

    @property
    def factor(self) -> Factor | None:
        return self._informed.factor if self._informed else None

    @property
    def calibration(self) -> Calibration:
        return Calibration.of(self.coefficients, self._rival)

    @property
    def excess(self) -> float:
        """The factor on the variances of `problem`, which keep to a stated noise."""
        return 1.0 if self.options.estimate_noise else self.level

    @property
    def sigmas(self) -> Floats:
        return (
            self.problem.sigmas
            if self.excess == 1.0
            else self.problem.sigmas * math.sqrt(self.excess)
        )

    @property
    def ends(self) -> tuple[Ints, Ints, int]:
        return self.raw.i, self.raw.j, self.raw.n

    def place(self, y: Floats) -> None:
        self.y, self._spreads, self._choice = self.raw.pin(y), None, None
        self._weigh(self.y)

    def apply(self, given: Calibration) -> None:
        """Correct the ranges by these terms, and leave them as they are."""
        terms = np.append([given.offset, given.scale, given.rise], given.devices)
        self.coefficients[: len(terms)] = terms[: len(self.coefficients)]

    def expect_offset(self, offset: float) -> None:
        """Start from this common offset, and let it move until `calibrate` has judged it."""
        self.coefficients[OFFSET], self._slabs[OFFSET] = offset, self.length

    def assume(self, level: float) -> None:
        """Take the noise to be this many times its prior variance."""
        self.level = level
        if self.options.estimate_noise:
            self.noise = noise.shaped(
                ASSUMED * self.length * math.sqrt(level), self._share, self.length
            )

    def resume(self, earlier: LinkFit) -> None:
        """Start from the noise and the tail that an earlier fit has found."""
        self.tail, self.freedom, self._share = earlier.tail, earlier.freedom, earlier._share
        self.assume(
            earlier.level * (earlier.length / self.length) ** (2 * self.options.estimate_noise)
        )

    def follow(self, earlier: LinkFit) -> None:
        """Resume a fit of an earlier instant, and pool the evidence on the errors with it."""
        self.resume(earlier)
        self._recalled = earlier._sums.copy()
        self._recalled[0] *= self.level / earlier.level

    def solve(self) -> Weights:
        self.trust = np.minimum(self.trust, self.credit)
        self._weigh(self.y)
        self._lengths_before = self._lengths(self.y)
        y = minimize(
            self.problem, self.y, workspace=self.workspace, tolerance=self.tolerance, verify=False
        ).positions
        weights = self.level / self.sigmas**2
        changes = np.abs(self.trust - self._counted[0]) + np.abs(np.log(weights / self._counted[1]))
        stale = changes.sum() > STALE * len(changes)
        if self._spreads is None or stale or self._slabs.any():
            y = self._recount(y)
        assert self._spreads is not None
        changed = (self.trust < robust.TRUSTED) != (self._counted[0] < robust.TRUSTED)
        self._turns = self._turns + (changed != self._turns % 2)
        self._spreads = np.where(self._turns < WAVERING, self._spreads, 0.0)
        self._solution, self._before = y, self.sigmas
        errors = -self.misfits(y) * (1.0 + self.trust * self._spreads)
        self._learn_noise(errors, self._spreads)
        self._weigh(y)
        variances, stated = self.sigmas**2, not self.options.estimate_noise
        held = Held.of(errors, self._spreads * variances, variances, self.trust, self.level, stated)
        if self.expected is not None:  # two independent predictions, weighed by their variances
            share = held.spreads / (held.spreads + self.expected.spreads + 1e-300)
            errors = errors + share * (self.expected.errors - errors)
            held = replace(held, errors=errors, spreads=(1.0 - share) * held.spreads + self.unseen)
        self.tail = Tail.of(self.length, self._pooled(slice(2, None), self.tail.counts(held)))
        self._weights = Weights(held, self.tail if self.options.robust else None, self.trust)
        self._choice, self._kept = None, np.arange(len(self.trust))
        return self._weights

    def move(self) -> bool:
        steps = self._lengths(self._solution) - self._lengths_before
        self.y = self._solution
        # Weights follow the lengths, so a step changes them by its share of a length.
        bent = np.abs(self.trust * steps / self.problem.ranges).mean() > CALM * ASSUMED
        return not bent and np.abs(self.sigmas / self._before - 1.0).mean() < 0.2 * CALM

    def calibrate(self, trial: bool = False) -> bool:
        """Take the terms that the evidence supports. Returns whether that changes those in use.

        Links that were judged without a term speak against it. So on `trial`, the common terms
        are taken until the next call if they have a fair chance.
        """
        choice, levels = self._choice = self._choice or self._choose()
        slabs = choice.supported
        self._doubts, self._rival = np.maximum(slabs, choice.mean * slabs.any()), choice.found.rival
        if trial and choice.chance > FAIR and not slabs.any():
            slabs = choice.mean / choice.chance * (np.arange(len(slabs)) < calibration.COMMON)
        on = slabs > 0.0
        changed = bool((on != (self._slabs > 0.0)).any() or self.coefficients[~on].any())
        self._slabs, self.coefficients = slabs, self.coefficients * on
        if changed:
            self.assume(float(levels[choice.levels.argmax()]))
        return changed

    def _choose(self) -> tuple[Choice, Floats]:
        """With the levels of noise that it is over."""
        self._weigh(self.y)
        information = self._information(self.y)
        normal = self._normal(information)[0]
        levels = self.level * TRIED
        if not self.options.estimate_noise:
            levels = np.append(1.0, levels[levels > 1.0])
        odds = noise.log_prior(levels) - MISSTATED * (levels > 1.0) * (
            not self.options.estimate_noise
        )
        # Beyond what sound radios have, errors are likelier to be the tail's.
        gross = median(self.sigmas) ** 2 * levels / self.level / (PLAUSIBLE * self.length) ** 2
        odds -= np.log(np.maximum(gross, 1.0)) * (levels > 1.0)
        ratios, spare = levels / self.level, len(self.trust) - self.y.size + self.raw.pinned.sum()
        spare += len(self.options.baselines.ranges) - float((1.0 - self.trust).sum())
        odds -= 0.5 * (
            spare * np.log(ratios) + information.factor.logdet() - np.log(information.weights).sum()
        )
        normals = normal / ratios[:, None, None]
        return calibration.choose(
            normals, odds, self.length, self.options.offset, self.options.planar
        ), levels

    def evidence(self) -> float:
        """Logarithm, to compare fits of the same ranges. It needs a solve."""
        weights, self._choice = self._weights, self._choice or self._choose()
        assert weights is not None
        if weights.tail:  # a folded layout must not learn that its short ranges are common
            weights = replace(weights, tail=replace(weights.tail, short=SHORT))
        outliers = float(surplus(weights.held, self.trust, weights.likelihoods).sum())
        return self._choice[0].log_evidence + outliers

    def polish(self) -> DualResult:
        """Minimise the present cost to full precision."""
        self._weigh(self.y)
        result = minimize(self.problem, self.y, workspace=self.workspace, tolerance=1e-12)
        self.y = result.positions
        return result

    def keep(self, sensors: Bools) -> Ints:
        """Drop the other sensors. Returns the indices of the links that remain."""
        self.raw, links = self.raw.with_sensors(sensors)
        self.problem, self.y = self.problem.with_sensors(sensors)[0], self.y[sensors]
        if len(self.coefficients) > calibration.COMMON:
            gone = calibration.COMMON + np.flatnonzero(~sensors)
            terms = np.array([self.coefficients, self._slabs, self._doubts])
            self.coefficients, self._slabs, self._doubts = np.delete(terms, gone, axis=1)
        self.trust, self._measured, self._choice = self.trust[links], None, None
        self._counted, self._kept = (self.trust, self.trust), self._kept[links]
        self._factors, self._spreads, self.workspace = (
            self._factors[links],
            None,
            Workspace(self.raw),
        )
        return links

    def uncertain(self) -> Problem:
        """The problem with sigmas that hold all the doubt on each range, for mirror tests."""
        variances = self.sigmas**2
        if self._slabs.any():
            design = self._design(self.y)
            doubt = calibration.estimate(self._normal(self._information(self.y))[0], self._slabs)[1]
            variances = variances + ((design @ doubt) * design).sum(axis=1)
        return replace(self.problem, sigmas=np.sqrt(variances * self.inflation))

    @property
    def inflation(self) -> float:
        assumed = self.freedom < noise.LEAST_FREEDOM or (
            self.level == 1.0 and not self.options.estimate_noise
        )
        return 1.0 if assumed else noise.inflation(self.freedom)

    def covariances(self, held: covariance.Held = ()) -> Floats:
        """(n, d, d) marginal, over the calibration too, and over which links are gross errors."""
        assert self._weights is not None
        squares = self._weights.gross_squares(UNCHECKED)[self._kept]
        information = self._information(self.y, held, squares)
        blocks = self.stretched(self._linear(information, np.arange(self.raw.n)))
        return information.covariances(blocks)

    def stretched(self, blocks: Floats) -> Floats:
        """Linear covariances (n, d, d), out to the last height that fits. Rooms are flat."""
        if self.raw.dim < 3:
            return blocks
        flatness = Flatness.of_network(self.problem, self.y, self.trust / self.sigmas**2)
        return blocks + flatness.lacking(np.arange(self.raw.n), blocks)

    def gross_marginals(self) -> Floats:
        """(n, d, d) roughly what the links that may be gross errors add to `marginals`."""
        assert self._weights is not None and self._informed is not None
        return self._informed.moved(self.marginals, self._weights.gross_squares(UNCHECKED))

    def sound_covariances(self, nodes: Ints, held: covariance.Held = ()) -> Floats:
        """(k, d, d) the same of these nodes, if every link that is trusted is sound."""
        information = self._information(self.y, held)
        return information.covariances(self._linear(information, nodes))[nodes]

    def _linear(self, information: Information, nodes: Ints) -> Floats:
        """(n, d, d), of which only these nodes' are whole."""
        blocks = np.zeros((self.raw.n, self.raw.dim, self.raw.dim))
        blocks[nodes] = information.factor.diagonal_blocks(nodes)
        if self._slabs.any():
            normal, follow, _ = self._normal(information)
            follow = follow.reshape(*self.y.shape, -1)
            doubt = calibration.estimate(normal, self._doubts)[1]
            blocks += follow @ doubt @ follow.transpose(0, 2, 1)
        return self.inflation * blocks

    def normal(self) -> tuple[Floats, Floats]:
        """The calibration's normal equations, and (n, d, k) how the positions follow each term."""
        normal, follow, _ = self._normal(self._information(self.y))
        return normal, follow.reshape(*self.y.shape, -1)

    def _weigh(self, y: Floats) -> None:
        raw = self.raw
        ranges = raw.ranges
        if np.count_nonzero(self.coefficients):
            ranges = self.calibration.corrected(ranges, *self.ends)
        lengths = np.maximum(self._lengths(y), 0.5 * ranges)
        sigmas = self._factors * self.noise.at(lengths)
        weights = self.trust * likelihood_weights(ranges, lengths, sigmas)
        self.problem = raw.with_terms(ranges, sigmas, weights)

    def misfits(self, y: Floats) -> Floats:
        """Those of `problem`."""
        return self._lengths(y) - self.problem.ranges

    def _lengths(self, y: Floats) -> Floats:
        """Remembered, since a round asks many times about one layout."""
        if self._measured is None or not np.array_equal(self._measured[0], y):
            self._measured = y.copy(), self.raw.lengths(y)
        return self._measured[1]

    def _information(
        self, y: Floats, held: covariance.Held = (), squares: Floats | float = 0.0
    ) -> Information:
        """`squares` (m,) add to the variances of the links."""
        pattern = self.workspace.pattern(self.problem, self.problem.dim, y)
        weights = self.trust / (self.sigmas**2 + self.trust * squares)
        return Information(self.problem, y, weights, pattern, held)

    def _recount(self, y: Floats) -> Floats:
        """Work out the leverages, and move the calibration with the positions following."""
        information = self._information(y)
        self.marginals, fitted = information.marginals()
        self._informed = information
        if self._slabs.any():
            normal, follow, left = self._normal(information)
            coefficients, doubt = calibration.estimate(normal, self._slabs)
            y = y - (follow @ (coefficients - self.coefficients)).reshape(y.shape)
            self.coefficients, fitted = coefficients, fitted + ((left @ doubt) * left).sum(axis=1)
            self._weigh(y)
        redundancy = np.maximum(1.0 - information.weights * fitted, LEAST_REDUNDANCY)
        self._spreads = np.maximum(fitted, 0.0) / redundancy / self.sigmas**2
        self._counted = self.trust, self.level / self.sigmas**2
        self._turns = np.zeros(len(self.trust), int)
        return y

    def _design(self, y: Floats) -> Floats:
        problem, devices = self.problem, len(self.coefficients) - calibration.COMMON
        return calibration.design(self._lengths(y), problem.ranges, *self.ends, devices)

    def _normal(self, information: Information) -> tuple[Floats, Floats, Floats]:
        """[Z r]' S^-1 [Z r], how the positions follow each term, and what that leaves of Z."""
        design, jacobian, n = self._design(information.y), information.jacobian(), self.raw.n
        columns = np.column_stack(
            [design, design @ self.coefficients - self.misfits(information.y)]
        )
        pulls = jacobian.T @ (information.weights[:, None] * columns)
        follow = information.factor.solve(pulls).reshape(pulls.shape)
        left = columns - jacobian @ follow
        normal = columns.T @ (information.weights[:, None] * left)
        if len((baselines := self.options.baselines).ranges):
            ends, devices = (
                (baselines.first + n, baselines.second + n),
                design.shape[1] - calibration.COMMON,
            )
            fixed = calibration.design(baselines.distances, baselines.ranges, *ends, n, devices)
            excess, sigma = baselines.excess(self.calibration, n), median(self.sigmas)
            rows = np.column_stack([fixed, fixed @ self.coefficients + excess])
            normal += rows.T @ (rows * robust.trust(excess / sigma)[:, None]) / sigma**2
        return 0.5 * (normal + normal.T), follow[:, :-1], left[:, :-1]

    def _learn_noise(self, errors: Floats, spreads: Floats) -> None:
        """From leave-one-out errors. `spreads` are in units of each link's own variance."""
        redundancy, variances = 1.0 / (1.0 + self.trust * spreads), self.sigmas**2
        self.freedom = float(self.trust @ redundancy)
        shapes = variances / self.level
        if self.options.estimate_noise:
            lengths = np.maximum(
                self.problem.ranges - errors * redundancy, 0.5 * self.problem.ranges
            )
            typical, growth = (
                (self._factors * self.noise.at(np.array(self.length))) ** 2,
                (lengths / self.length) ** 2,
            )
            self._share = noise.constant_share(
                errors / np.sqrt(typical), spreads * variances / typical, self.trust, growth
            )
            shapes = (self._factors * ASSUMED * self.length) ** 2 * (
                self._share + (1.0 - self._share) * growth
            )
        squares = float(self.trust @ ((errors * redundancy) ** 2 / shapes))
        squares, freedom = self._pooled(slice(2), np.array([squares, self.freedom]))
        self.assume(float(noise.level(squares, freedom, not self.options.estimate_noise)))

    def _pooled(self, which: slice, sums: Floats) -> Floats:
        if self._recalled is not None:
            sums = sums + RECALL * (self._recalled[which] - sums)
        self._sums[which] = sums
        return sums
