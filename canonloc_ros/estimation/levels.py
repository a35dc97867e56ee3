"""The noise levels of one track, learnt from its window and from the windows before."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from canonloc_ros.arrays import Floats, Ints
from canonloc_ros.cached import cached_property
from canonloc_ros.estimation.regression import Regression
from canonloc_ros.estimation.update import Weights
from canonloc_ros.estimation.window import Window
from canonloc_ros.model import noise
from canonloc_ros.model.noise import LASTING_SHARE, WANDER_SHARE
from canonloc_ros.model.tail import STATED_FREEDOM, Tail, counts_of

WHITE, WANDER, PROCESS = range(3)
RADIO_MEMORY = 10.0  # windows over which the radios' noise is averaged
LINK_MEMORY = 3.0  # and a link's own wander, which passes with what causes it
MOTION_FREEDOM = 12.0  # most degrees of freedom remembered of a process noise, which changes sooner
EXPOSED = 0.2  # of the wander's prior, with odometry: none can pass for motion, so less is assumed
STEEPEST = 15.0  # times that proportion: even a drone turns more sharply than it climbs
LEAST = 1e-4  # of a prior variance; below it the readings' covariance loses its digits
_LEVEL_OF_AXIS = np.array([0, 0, 1])  # x and y share a process noise, and z has its own


@dataclass(frozen=True, eq=False)
class Levels:
    """Arrays run over: white noise, wander, and the level and the vertical motion of each node."""

    variances: Floats  # the first as a factor on the readings' own
    sums: Floats  # (2, k) the window's sums of squares, and their degrees of freedom
    memory: Floats  # the same of earlier windows
    remembered_at: Floats  # the variances when that was last added to
    stated: bool
    gross: Floats  # (2, 4) the tail's counts of the window, and of earlier ones
    links: Floats  # (2, 2, L) each link's sums for its own wander: of the window, and earlier
    log_prior: float = 0.0

    @classmethod
    def of(cls, window: Window) -> Levels:
        priors = _priors(
            window, 1.0, np.full(len(window.kinematics.shares), 0.1 * window.motion.speed**2)
        )
        sums, gross, links = np.zeros((2, len(priors))), np.zeros((2, 4)), np.zeros((2, 2, 0))
        return cls(priors, sums, sums, priors, window.stated, gross, links)

    @property
    def white(self) -> float:
        return float(self.variances[WHITE])

    @property
    def wander(self) -> float:
        return float(self.variances[WANDER])

    @cached_property
    def freedom(self) -> float:
        """Of the radios' noise."""
        learnt = sum((self.sums + self.memory)[1, :PROCESS].tolist())
        return learnt + (STATED_FREEDOM if self.stated and self.white == 1.0 else 0.0)

    @property
    def jitter(self) -> float:
        """How much the path jitters, as a share of what the process noise allows."""
        squares, freedom = self.sums[:, PROCESS:]
        return min(
            float((squares / self.variances[PROCESS:]).sum() / (freedom.sum() + noise.FAINT)), 1.0
        )

    def wanders(self, links: int) -> Floats:
        """(L,) of each link. A restless one, as behind people or walls, has its own."""
        known = self._wanders
        return (
            known if links == len(known) else np.append(known, [self.wander] * (links - len(known)))
        )

    @cached_property
    def _wanders(self) -> Floats:
        sums = self.links[0] + self.links[1]
        return self.wander * noise.level(sums[0] / self.wander, sums[1], stated=True)

    def densities(self, window: Window) -> Floats:
        """(q, d) the process noises."""
        axes = _LEVEL_OF_AXIS[: window.shares.shape[1]]
        return self.variances[PROCESS:].reshape(-1, 2).take(axes, axis=1) * window.kinematics.shares

    def plausible(self, window: Window) -> float:
        """The prior variance of a lasting error. It follows the white noise, but only in part."""
        return (LASTING_SHARE if window.stated else 1.0) * window.noise * self.white ** (1 / 3)

    def tail(self, window: Window) -> Tail:
        return Tail.of(window.length, self.gross[0] + self.gross[1])

    def learnt(
        self, window: Window, solved: Regression, weights: Weights, speeds: Floats
    ) -> Levels:
        """One evidence update of every level. `speeds` (q,) are squared."""
        alpha, inverse, own = solved.multipliers, solved.inverse, weights.held.variances
        sums = np.zeros(self.sums.shape)
        sums[:, WHITE] = (alpha * alpha) @ (own / weights.trust), inverse.diagonal() @ own
        if weights.tail and weights.held.onward is not None:
            # Readings that only their neighbours have put in doubt count, lest the noise shrink
            # until every larger error starts a chain.
            held = replace(weights.held, onward=None)
            shares = np.maximum(weights.tail.judge(held)[0] - weights.trust, 0.0)
            shares *= own / (held.spreads + own)
            sums[:, WHITE] += shares @ (held.errors**2 / (held.spreads + own)), shares.sum()
        count, wanders = len(window.keys), self.wanders(len(window.keys))
        links, rows = np.zeros((2, 2, count)), window.rows.links
        links[0, 0] = np.bincount(rows, alpha * (window.wander @ alpha), count)
        links[0, 1] = np.bincount(rows, np.add.reduce(inverse * window.wander, 1), count)
        links[0] = wanders * np.maximum(links[0], 0.0)
        sums[:, WANDER] = links[0].sum(axis=1)
        links[0, 0] *= wanders
        links[1, :, : self.links.shape[2]] = self.links[1]
        moving = solved.process_sums().reshape(2, *window.kinematics.shares.shape)
        sums[:, PROCESS::2] = moving[..., 0] + moving[..., 1]
        if spatial := moving.shape[2] == 3:
            sums[:, PROCESS + 1 :: 2] = moving[..., 2]
        sums = np.maximum(sums, 0.0)
        sums[0] *= self.variances
        (squares, freedom), priors = sums + self.memory, _priors(window, self.white, speeds)
        levels = np.maximum(noise.level(squares / priors, freedom), LEAST)
        # Vertical motion is expected to be in proportion to the level motion, until refuted.
        level = levels[PROCESS + 1 :: 2] = levels[PROCESS::2]
        if spatial:
            upright = squares[PROCESS + 1 :: 2] / priors[PROCESS::2] / level
            vertical = noise.level(upright, freedom[PROCESS + 1 :: 2], stated=True)
            levels[PROCESS + 1 :: 2] *= np.minimum(vertical, STEEPEST)
        surprise = float(noise.log_prior(np.concatenate([levels[:PROCESS], level])).sum())
        if window.stated:
            levels[WHITE] = noise.level(squares[WHITE], freedom[WHITE], stated=True)
        gross = (
            self.gross
            if weights.tail is None
            else np.array([counts_of(weights.held, weights.gross), self.gross[1]])
        )
        return Levels(
            levels * priors,
            sums,
            self.memory,
            self.remembered_at,
            self.stated,
            gross,
            links,
            surprise,
        )

    def remembered(self, share: float, kept: Ints) -> Levels:
        """After this share of the window has left it, and all but the `kept` links."""
        # What was learnt under a larger variance says that much less about a smaller one.
        fading = (1.0 - share / RADIO_MEMORY) * np.minimum(self.variances / self.remembered_at, 1.0)
        memory = fading * self.memory + share * self.sums
        memory[:, PROCESS:] *= MOTION_FREEDOM / np.maximum(memory[1, PROCESS:], MOTION_FREEDOM)
        earlier = (1.0 - share / RADIO_MEMORY) * self.gross[1] + share * self.gross[0]
        links = self.links[:, :, kept]
        links[1] = (1.0 - share / LINK_MEMORY) * links[1] + share * links[0]
        gross, variances = np.array([self.gross[0], earlier]), self.variances
        return Levels(
            variances, self.sums, memory, variances, self.stated, gross, links, self.log_prior
        )


def _priors(window: Window, white: float, speeds: Floats) -> Floats:
    wander = WANDER_SHARE * window.noise * min(white, 1.0) * (EXPOSED if window.driven else 1.0)
    return np.concatenate([[1.0, wander], window.kinematics.density(speeds).repeat(2)])
