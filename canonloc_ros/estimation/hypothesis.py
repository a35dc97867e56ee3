"""One explanation of a window's readings: a path, the wrong readings, and the noise levels."""

from __future__ import annotations

import math
import operator
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from canonloc_ros.arrays import Floats, Ints
from canonloc_ros.estimation.blocked_links import Linked
from canonloc_ros.estimation.flatness import Flatness
from canonloc_ros.estimation.kinematics import Course, Slips
from canonloc_ros.estimation.levels import Levels
from canonloc_ros.estimation.linearised import Linearised
from canonloc_ros.estimation.link_prior import LinkPrior, through_floor
from canonloc_ros.estimation.regression import Noises, Regression
from canonloc_ros.estimation.saddle import window_dual
from canonloc_ros.estimation.update import Weights, update
from canonloc_ros.estimation.window import Window
from canonloc_ros.model.estimate import WindowDual
from canonloc_ros.model.gaussian import Gaussian, left_out
from canonloc_ros.model.noise import PRIOR_FREEDOM
from canonloc_ros.model.tail import Held, surplus
from canonloc_ros.solver.linear.blocks import diagonal_blocks
from canonloc_ros.solver.robust import TRUSTED

DRIFT = 4.0  # s, or polling cycles, in which a lasting error drifts by as much as it wanders
STEADFAST = 0.01  # share of its own variance that it drifts by then, even where nothing wanders
SETTLED = 0.05  # in sigmas: the error of the linearisation that is too small to matter
RECALL = 0.9  # share of its past evidence that a hypothesis keeps at each slide of the window
CURVED = 3  # knots at which a path is damped across a plane; its ends and its middle


class Verdict(NamedTuple):
    """The readings under some choice of which of them are sound."""

    multipliers: Floats  # (m,) S^-1 r
    inverse: Floats  # (m, m) of S
    log_odds: float  # against the choice that was solved


@dataclass(eq=False)
class Hypothesis:
    """Its arrays are replaced and never changed, so `replace` gives an independent copy."""

    window: Window
    prior: Gaussian  # at the window's start, flat in the constants
    path: Floats  # (m, c) the positions at each reading
    trust: Floats  # (m,)
    agility: Floats  # (m, n) the factor on each node's process noise up to each reading
    levels: Levels
    basin: int  # hypotheses that differ only in a manoeuvre share it
    past: float = 0.0  # log evidence of the readings that have left the window
    links: LinkPrior | None = None
    slips: Slips = ()
    # Of the last solve.
    evidence: float = -math.inf
    state: Gaussian = field(default_factory=lambda: Gaussian(np.zeros(0), np.zeros((0, 0))))
    instant: float = 0.0  # of that state, which is the motion's
    covariances: Floats = field(default_factory=lambda: np.zeros(0))  # (n, d, d) of the positions
    predicted: Floats = field(default_factory=lambda: np.zeros(0))  # (c,) variances without it
    constants: Floats = field(default_factory=lambda: np.zeros(2))
    flatness: Flatness | None = None
    surpluses: Floats = field(default_factory=lambda: np.zeros(0))
    unmet: float = 0.0  # what the last linearisation overstated the evidence by
    _dual: WindowDual | None = None
    _step: Floats | None = None
    _stresses: Floats | None = None
    _weights: Weights | None = None
    _solved_under: LinkPrior | None = None
    _tight: tuple[Gaussian, float] | None = None
    _regression: Regression | None = None
    _planned: tuple[tuple[object, ...], Course] | None = None  # and what it was made from

    @classmethod
    def afresh(cls, window: Window, positions: Floats, trust: Floats, basin: int) -> Hypothesis:
        """From nodes at rest at `positions` (n, d), with nothing known."""
        m, path = len(window.rows), np.tile(positions.ravel(), (len(window.rows), 1))
        prior = blank(window, positions)
        agility, state = np.ones((m, window.n)), prior.part(np.arange(window.kinematics.size))
        return cls(window, prior, path, trust, agility, Levels.of(window), basin, state=state)

    @property
    def positions(self) -> Floats:
        """(n, d) at the newest reading."""
        return self.path[-1].reshape(self.window.shares.shape)

    @property
    def densities(self) -> Floats:
        """(n, d) of each node's acceleration."""
        return self.levels.densities(self.window)[self.window.kinematics.movers]

    @property
    def doubts_any(self) -> bool:
        """Whether any reading is rejected."""
        return bool(np.count_nonzero(self.trust < TRUSTED))

    @property
    def history(self) -> float:
        """The log evidence of the readings that have left the window, under the link prior."""
        return self.past + self._tightened()[1]

    def _tightened(self) -> tuple[Gaussian, float]:
        assert self.links is not None
        self._tight = self._tight or self.prior.times(
            self.window.constants, self.links.covariance, self.links.shared.mean
        )
        return self._tight

    def changed(self, **changes: object) -> Hypothesis:
        tight = None if "prior" in changes else self._tight
        return replace(self, _tight=tight, **changes)  # type: ignore[arg-type]

    def extend(self, window: Window, order: Ints) -> None:
        """Predict the path to the new readings of `window`. `order` is that of `Rows.merged`."""
        old = self.window
        ahead = window.rows.times[order.argsort()[len(old.rows) :]]
        path = window.kinematics.predict(self.state, self.path[-1], self.instant, ahead)
        ones = np.ones((len(ahead), window.n))
        self.path = np.concatenate([self.path, path]).take(order, axis=0)
        self.trust = np.concatenate([self.trust, ones[:, 0]])[order]
        self.agility = np.concatenate([self.agility, ones]).take(order, axis=0)
        self.window = window
        if added := len(window.keys) - len(old.keys):
            variances = np.tile([window.length**2, self.levels.wander], added)
            self.prior, self._tight = self.prior.extended(variances), None

    def settle(self, rounds: int, review: bool) -> None:
        """Solve until the path and the trust agree. `review` then renews the link prior."""
        if self.links is None or len(self.links.trust) < len(self.window.keys):
            self._review_links(self._linearised())
        self._step = self._dual = None
        weights = self._weights = update(self, rounds)
        assert self._regression is not None and self.links is not None
        window, course, self._solved_under = self.window, self._course(), self.links
        predicted, self.state = self._regression.end()
        self.instant, self.predicted = (
            float(window.rows.times[-1]),
            course.spread(predicted).diagonal(),
        )
        self.covariances = diagonal_blocks(course.spread(self.state), window.n)
        self.surpluses = surplus(weights.held, weights.trust, weights.likelihoods)
        self.evidence = self.history + self.links.correction + self.levels.log_prior
        self.evidence += self._regression.log_evidence + float(self.surpluses.sum()) - self.unmet
        speeds = window.kinematics.speeds(self.state)
        self.levels = self.levels.learnt(self.window, self._regression, weights, speeds)
        if review:
            self._review_links(self._regression.linear)

    @property
    def solved(self) -> Regression:
        """The last solve."""
        assert self._regression is not None
        return self._regression

    @property
    def solved_under(self) -> LinkPrior:
        """The link prior of that solve."""
        assert self._solved_under is not None
        return self._solved_under

    @property
    def dual(self) -> WindowDual:
        """What is proved of that solve."""
        self._dual = self._dual or window_dual(self.solved)
        return self._dual

    def gross_squares(self) -> Floats:
        assert self._weights is not None
        return self._weights.gross_squares()

    def if_sound(self, rows: Ints) -> Verdict:
        """The last solve, had these doubted readings been given their full weight."""
        assert self._weights is not None
        held, alpha, inverse = self._weights.held, self.solved.multipliers, self.solved.inverse
        errors, totals = held.errors[rows], (held.spreads + held.variances)[rows]
        precisions = inverse.diagonal()[rows]
        gains, added = inverse[:, rows] / precisions, np.maximum(1.0 / totals - precisions, 0.0)
        densities = -0.5 * (errors**2 / totals + np.log(math.tau * totals))
        return Verdict(
            alpha + gains @ (added * errors),
            inverse + (gains * added) @ gains.T,
            float((densities - np.log(self._weights.likelihoods[rows])).sum()),
        )

    def dragged(self) -> Floats:
        """(k, k) what errors that the link prior leaves out add to the state's covariance."""
        window, links = self.window, self.solved_under
        floor = np.zeros(len(window.keys))
        if links.wall and window.shares.shape[1] == 3:
            heard = (window.latest >= 0) & window.to_anchor[window.latest]
            floor = through_floor(window.rows.anchors[window.latest, 2], heard, window.length)
        drags = self.solved.end_by_links() @ links.information
        moves = drags @ links.unmodelled(floor)
        return moves @ moves.T + links.walls * drags @ drags.T

    def slip_gains(self, trust: Floats) -> Floats:
        """(b, m) the log evidence that losing a body's heading at each reading would add."""
        solved = self._regression
        if solved is None or trust is not self.trust:
            noises = replace(self, trust=trust)._noises()
            solved = Regression(self.window, self._linearised(), self._tightened()[0], noises)
        return solved.jump_gains()

    # What `update` calls.

    @property
    def ends(self) -> tuple[Ints, Ints, int]:
        ends = self.window.ends.take(self.window.rows.links, axis=1)
        return ends[0], ends[1], self.window.n

    def solve(self) -> Weights:
        window, levels = self.window, self.levels
        noises = self._noises()
        solved = self._regression = Regression(
            window, self._linearised(), self._tightened()[0], noises
        )
        errors, spreads = left_out(solved.multipliers, solved.precisions, noises.white)
        variances = noises.white * self.trust
        held = Held(errors, spreads, variances, freedom=levels.freedom + PRIOR_FREEDOM)
        if not window.robust:
            return Weights(held, None, self.trust)
        tail = levels.tail(window)
        if self.doubts_any:
            held = tail.chained(held, window.neighbours, self.trust, window.length)
        return Weights(held, tail, self.trust)

    def move(self) -> bool:
        """Go to the last solve's path, and say whether its linearisation holds there."""
        window, solved = self.window, self._regression
        assert solved is not None
        step = solved.path - self.path
        reach = 0.5 * window.length / max(float(np.abs(step).max()), 0.5 * window.length)
        # Gauss-Newton swings about a minimum where it underrates the curvature.
        swings = self._step is not None and np.vdot(step, self._step) < -0.5 * np.vdot(
            self._step, self._step
        )
        self._step = step = 0.5 * step if swings else step
        u, lengths = window.differences(self.path)
        self.path, self.constants = self.path + reach * step, solved.start[window.constants]
        moved, reached = window.differences(self.path)
        self._stresses = -solved.multipliers / np.maximum(reached, window.rows.ranges)
        bend = reached - lengths - np.add.reduce((moved - u) * u, 1) / np.maximum(lengths, 1e-300)
        squares = bend * bend * solved.precisions
        self.unmet = 0.5 * float(squares.sum()) / reach**4
        return reach == 1.0 and not swings and float(squares.max()) < SETTLED**2

    def slide(self, window: Window, count: int, kept: Ints) -> None:
        """The oldest `count` readings become part of the prior. That is Kalman's filter."""
        old = self.window
        assert self.links is not None
        oldest = Regression(old, self._undamped().oldest(count), self.prior, self._noises())
        forces, here = self._volume_forces(count)
        prior, volume = oldest.tilted(forces)
        self.past += (
            (RECALL - 1.0) * self.history
            + oldest.log_evidence
            + volume
            - here
            + float(self.surpluses[:count].sum())
        )
        prior = Gaussian(prior.mean, prior.covariance + self._drift(window.start))
        if len(kept) < len(old.keys):
            links = old.first_link + 2 * kept[:, None] + [0, 1]
            prior = prior.part(np.append(np.arange(old.first_link), links))
            self.constants = self.constants[np.append([0, 1], 2 + kept)]
        self.prior = window.kinematics.renewed(prior, window.start)
        self.slips = tuple(slip for slip in self.slips if slip[1] > window.start)
        self.levels = self.levels.remembered(count / len(old.rows), kept)
        self.links = self.links.of_links(kept)
        self.path, self.trust, self.agility = (
            self.path[count:],
            self.trust[count:],
            self.agility[count:],
        )
        self.window, self._tight, self._stresses = window, None, None

    def _drift(self, until: float) -> Floats:
        """The covariance that the constants gain from the window's start until then."""
        window, size = self.window, len(self.prior.mean)
        assert self.links is not None
        share = (until - window.start) / (DRIFT * max(window.cycle, 1.0))
        own = share * (self.levels.wanders(len(window.keys)) + STEADFAST * self.links.variance)
        # A blocked link whose readings no longer fit may have come free.
        own += self.links.excess * (window.latest >= 0) * (self.trust[window.latest] < TRUSTED)
        drift, lasting = np.zeros((size, size)), window.constants[2:]
        drift[lasting, lasting] = own
        return drift

    def _volume_forces(self, count: int) -> tuple[Floats, float]:
        """The gradient of -1/2 log det S by the oldest readings' states, and its product with them.

        The likeliest path prefers a geometry that makes its own jitter small, so over many windows
        it would drag offsets and scale along. The evidence has this term, which cancels that pull.
        It is scaled to the jitter that there is, lest a process noise that is too high push back.
        """
        window, c = self.window, self.window.coordinates
        assert self._regression is not None
        (u, lengths), signs = window.differences(self.path), window.signs[:count]
        lengths = np.maximum(lengths, window.rows.ranges)[:count, None]
        gains = (
            signs[:, None] @ self._regression.gains()[:count].reshape(count, *window.shares.shape)
        )[:, 0]
        gains *= self.levels.jitter
        directions = u[:count] / lengths
        along = (directions * gains).sum(axis=1, keepdims=True)
        turning = (signs[:, :, None] * ((along * directions - gains) / lengths)[:, None]).reshape(
            count, c
        )
        forces = np.hstack([self._course().design(turning, slice(count)), -along])
        return forces, float(np.vdot(turning, self.path[:count]) - along.sum() * self.constants[0])

    def _review_links(self, linear: Linearised) -> None:
        solved = Regression(self.window, linear, self.prior, self._noises())
        known = solved.constants()
        plausible = self.levels.plausible(self.window)
        white = self.levels.white * self.window.noise
        drift = self.levels.wander / (DRIFT * max(self.window.cycle, 1.0))
        linked = Linked.of(self.window)
        self.links = LinkPrior.learn(linked, known, plausible, white, drift, self.links)
        self._tight = None

    def _noises(self) -> Noises:
        window, levels = self.window, self.levels
        wander = levels.wanders(len(window.keys))
        return Noises(levels.white * window.rows.variances / self.trust, wander, self._course())

    def _course(self) -> Course:
        window, sources = (
            self.window,
            (self.window, self.levels, self.agility, self.slips, self.state),
        )
        if self._planned is None or not all(map(operator.is_, sources, self._planned[0])):
            densities = self.levels.densities(window)
            course = window.kinematics.course(
                densities, self.agility, self.slips, self.state, self.instant
            )
            self._planned = sources, course
        return self._planned[1]

    @property
    def variance(self) -> float:
        """Of one range, with all its errors."""
        variance = self.levels.white * self.window.noise + self.levels.wander
        return variance + (self.links.variance if self.links else 0.0)

    def _undamped(self) -> Linearised:
        # A wild start must not turn the slopes round.
        scale, rise = (max(value, -0.5) for value in self.constants[:2].tolist())
        return Linearised.of(self.window, self._course(), self.path, scale, rise, self.variance)

    def _linearised(self) -> Linearised:
        window, linear = self.window, self._undamped()
        self.flatness = Flatness.of(window, self.path[-1], self.trust / self.variance)
        stresses = self._stresses
        pulls = np.zeros(window.n) if stresses is None else self._pulls(stresses)
        slopes = self.flatness.damping(pulls)
        if not len(slopes):
            return linear
        knots = np.linspace(0, len(window.rows) - 1, CURVED).astype(np.intp)
        return linear.damped(self._course(), knots, slopes / math.sqrt(CURVED))

    def _pulls(self, stresses: Floats) -> Floats:
        """(n,) the curvature that short ranges give each node: the diagonal of G(s)."""
        return np.maximum(stresses @ np.abs(self.window.signs[: len(stresses)]), 0.0)


def blank(window: Window, positions: Floats) -> Gaussian:
    """The prior of nodes that are somewhere about these positions, flat in the constants."""
    wide = window.length**2
    mean, moving = window.kinematics.blank(positions.ravel(), wide)
    links = np.tile([wide, Levels.of(window).wander], len(window.keys))
    variances = [moving, np.array([0.25, wide**2]), links]
    mean = np.append(mean, np.zeros(2 + len(links)))
    return Gaussian(mean, np.diag(np.concatenate(variances)))
