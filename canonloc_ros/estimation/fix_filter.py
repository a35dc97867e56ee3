"""A Kalman filter per coordinate over the position fixes of a large network.

Each node filters only its own fixes, so the correlation between nodes does no harm. Several process
noises run side by side and are weighed by their evidence, as interacting multiple models. A node's
horizontal axes follow those of its fixes' ellipse, along which the errors are independent.

Blom and Bar-Shalom, IEEE Transactions on Automatic Control 33, 1988.
"""

from __future__ import annotations

import numpy as np
from scipy.special import expit

from canonloc_ros.arrays import Floats, Ints
from canonloc_ros.model.motion import Motion, drift, fastest
from canonloc_ros.solver.median import median

LEVELS = 10.0 ** np.arange(-3.0, 2.0)[:, None, None]  # process noises, over that of a brisk node
SWITCH = 0.01  # chance in a step that a node changes from one to another
JUMP = 7.0  # log odds against a fix that leaves one choice of links for another: one in a thousand


class FixFilter:
    """Arrays are (level, node, axis). Variances are on a node's own axes."""

    def __init__(self, dim: int) -> None:
        # Position, velocity, their variances and covariance, and the level's probability.
        self._state = np.zeros((6, len(LEVELS), 0, dim))
        self._densities, self._angles = np.zeros((len(LEVELS), 0, dim)), np.zeros(0)
        self._fastest = np.zeros(0)  # each node's greatest squared speed, less its error
        self._mix()

    def keep(self, rows: Ints) -> None:
        self._state, self._densities = self._state[:, :, rows], self._densities[:, rows]
        self._angles, self._fastest = self._angles[rows], self._fastest[rows]
        self._mix()

    def add(self, positions: Floats, spread: float, motion: Motion, shares: Floats) -> None:
        """New nodes, after the others."""
        new = np.zeros((6, len(LEVELS), *positions.shape))
        new[0], new[2], new[4] = positions, spread**2 * (shares > 0.0), motion.speed**2 * shares
        new[5] = 1.0 / len(LEVELS)
        self._state = np.concatenate([self._state, new], axis=2)
        self._angles = np.append(self._angles, np.zeros(len(positions)))
        self._fastest = np.append(self._fastest, np.zeros(len(positions)))
        self._densities = np.concatenate(
            [self._densities, motion.density(np.array([motion.speed**2])) * LEVELS * shares], axis=1
        )
        self._mix()

    def predict(self, dt: float) -> None:
        (at, speed, at_at, both, speeds, odds), q = self._state, self._densities
        at_at = at_at + 2.0 * dt * both + drift(speeds, q, dt)
        moved = [
            at + dt * speed,
            speed,
            at_at,
            both + dt * (speeds + 0.5 * q * dt),
            speeds + q * dt,
        ]
        self._state = np.array([*moved, odds])
        self._mix()

    def align(self, covariances: Floats) -> Floats:
        """Turn to the nearest axes of these (n, d, d). Returns the axes, as columns."""
        (xx, xy), (_, yy) = covariances[:, :2, :2].transpose(1, 2, 0)
        turns = (0.5 * np.arctan2(2.0 * xy, xx - yy) - self._angles + np.pi / 4) % (np.pi / 2)
        turns -= np.pi / 4
        self._state[:2] = _turned(self._state[:2], -turns)
        moments = self._state[2:5, ..., :2]
        moments += np.sin(turns)[:, None] ** 2 * (moments[..., ::-1] - moments)
        self._angles = self._angles + turns
        self._mix()
        return self._axes()

    @property
    def velocity_covariances(self) -> Floats:
        """(n, d, d)."""
        axes = self._axes()
        return (axes * self.speed_variances[:, None]) @ axes.transpose(0, 2, 1)

    @property
    def changes(self) -> Floats:
        """(n,) the mean square per axis of a sudden change of velocity.

        Each may give way to any other within the node's top speed, or within that of most nodes.
        """
        tops = np.maximum(self._fastest, median(self._fastest))
        return 0.5 * ((self.velocities**2).sum(axis=1) + tops)

    def _axes(self) -> Floats:
        eye = np.eye(self._state.shape[3])[:, None].repeat(len(self._angles), axis=1)
        return _turned(eye, self._angles).transpose(1, 2, 0)

    def update(self, fixes: Floats, variances: Floats, ages: Floats, jump: float) -> None:
        """The fixes (n, d) rest on ranges that are `ages` (n, 1) old, carried by `velocities`.

        One that is far off may have jumped, by about `jump`, as other links came to be trusted.
        That moves the node, and says nothing of its velocity.
        """
        at, speed, at_at, both, speeds, odds = self._interacted()
        with_at, with_speed = at_at - ages * both, both - ages * speeds
        totals = (
            np.abs(with_at - ages * with_speed)
            + variances
            + drift(0.0 * speeds, self._densities, ages)
            + 1e-300
        )
        errors = _turned(fixes, -self._angles) - at + ages * (speed - self._mean[1])
        moved, jumped = (_log_evidence(errors, v, odds) for v in (totals, totals + jump**2))
        squares = (errors**2).sum(axis=2, keepdims=True) * (at_at > 0.0)  # not of a known height
        added = expit(jumped - moved - JUMP)[:, None] * squares
        at_at, with_at, totals = at_at + added, with_at + added, totals + added
        logs = -0.5 * (errors**2 / totals + np.log(totals))
        logs[..., :2] = logs[..., :2].sum(axis=2, keepdims=True)  # x and y share their level
        odds = odds * np.exp(logs - logs.max(axis=0))
        gains = with_at / totals, with_speed / totals
        means = [at + gains[0] * errors, speed + gains[1] * errors]
        moments = [
            at_at - gains[0] * with_at,
            both - gains[0] * with_speed,
            speeds - gains[1] * with_speed,
        ]
        self._state = np.array([*means, *moments, odds / odds.sum(axis=0)])
        self._mix()
        self._fastest = fastest(self._fastest, self.velocities, self.speed_variances)

    def _mix(self) -> None:
        odds = self._state[5]
        self._mean = (odds * self._state[:2]).sum(axis=1)
        self.positions, self.velocities = _turned(self._mean, self._angles)
        self._apart = at, speed = self._state[:2] - self._mean[:, None]
        self._about_mean = self._state[2:5] + np.array([at * at, at * speed, speed * speed])
        self._moments = (odds * self._about_mean).sum(axis=1)
        self.variances, _, self.speed_variances = self._moments
        self.densities = (odds * self._densities).sum(axis=0)

    def _interacted(self) -> Floats:
        """Each level takes over, by its chance of a switch, what all of them together believe."""
        odds = (1.0 - SWITCH) * self._state[5] + SWITCH / len(LEVELS)
        own = 1.0 - SWITCH / len(LEVELS) / odds
        at, speed = own * self._apart
        moments = own * self._about_mean + (1.0 - own) * self._moments[:, None]
        moments -= np.array([at * at, at * speed, speed * speed])
        return np.array([self._mean[0] + at, self._mean[1] + speed, *moments, odds])


def _log_evidence(errors: Floats, variances: Floats, odds: Floats) -> Floats:
    """(n,) over the levels, but for a constant."""
    logs = -0.5 * (errors**2 / variances + np.log(variances)).sum(axis=2)
    return np.logaddexp.reduce(logs + np.log(odds[..., 0]))


def _turned(vectors: Floats, angles: Floats) -> Floats:
    """(..., n, d) about the vertical."""
    turned, cos, sin, x, y = (
        vectors.copy(),
        np.cos(angles),
        np.sin(angles),
        vectors[..., 0],
        vectors[..., 1],
    )
    turned[..., 0], turned[..., 1] = cos * x - sin * y, sin * x + cos * y
    return turned
