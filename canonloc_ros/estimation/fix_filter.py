"""A Kalman filter per coordinate over the position fixes of a large network.

Each node filters only its own fixes, so the correlation between nodes does no harm. Several process
noises run side by side and are weighed by their evidence, as interacting multiple models.

Blom and Bar-Shalom, IEEE Transactions on Automatic Control 33, 1988.
"""

from __future__ import annotations

import numpy as np

from canonloc_ros.arrays import Floats, Ints
from canonloc_ros.model.motion import Motion, drift

LEVELS = 10.0 ** np.arange(-3.0, 2.0)[:, None, None]  # process noises, over that of a brisk node
SWITCH = 0.01  # chance in a step that a node changes from one to another


class FixFilter:
    """Arrays are (level, node, axis)."""

    def __init__(self, dim: int) -> None:
        # Position, velocity, their variances and covariance, and the level's probability.
        self._state = np.zeros((6, len(LEVELS), 0, dim))
        self._densities = np.zeros((len(LEVELS), 0, dim))
        self._mix()

    def keep(self, rows: Ints) -> None:
        self._state, self._densities = self._state[:, :, rows], self._densities[:, rows]
        self._mix()

    def add(self, positions: Floats, spread: float, motion: Motion, shares: Floats) -> None:
        """New nodes, after the others."""
        new = np.zeros((6, len(LEVELS), *positions.shape))
        new[0], new[2], new[4] = positions, spread**2 * (shares > 0.0), motion.speed**2 * shares
        new[5] = 1.0 / len(LEVELS)
        self._state = np.concatenate([self._state, new], axis=2)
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

    def update(self, fixes: Floats, variances: Floats, ages: Floats) -> None:
        """The fixes (n, d) rest on ranges that are `ages` (n, 1) old, carried by `velocities`."""
        at, speed, at_at, both, speeds, odds = self._interacted()
        with_at, with_speed = at_at - ages * both, both - ages * speeds
        totals = (
            np.abs(with_at - ages * with_speed)
            + variances
            + drift(0.0 * speeds, self._densities, ages)
            + 1e-300
        )
        errors = fixes - at + ages * (speed - self.velocities)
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

    def _mix(self) -> None:
        odds = self._state[5]
        self.positions, self.velocities = (odds * self._state[:2]).sum(axis=1)
        self._moments = (odds * self._about_mean()).sum(axis=1)
        self.variances, _, self.speed_variances = self._moments
        self.densities = (odds * self._densities).sum(axis=0)

    def _about_mean(self) -> Floats:
        at, speed = self._state[0] - self.positions, self._state[1] - self.velocities
        return self._state[2:5] + np.array([at * at, at * speed, speed * speed])

    def _interacted(self) -> Floats:
        """Each level takes over, by its chance of a switch, what all of them together believe."""
        odds = (1.0 - SWITCH) * self._state[5] + SWITCH / len(LEVELS)
        own = 1.0 - SWITCH / len(LEVELS) / odds
        at, speed = (
            own * (self._state[0] - self.positions),
            own * (self._state[1] - self.velocities),
        )
        moments = own * self._about_mean() + (1.0 - own) * self._moments[:, None]
        moments -= np.array([at * at, at * speed, speed * speed])
        return np.array([self.positions + at, self.velocities + speed, *moments, odds])
