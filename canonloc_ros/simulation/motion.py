"""Smooth random motion in closed form, so that any instant can be asked for in any order."""

from __future__ import annotations

import numpy as np

from canonloc_ros.arrays import Floats

_WAVES = np.array([0.7, 0.3])  # shares of the reach taken by a slow and a faster sine


class Wander:
    """Points that swing about homes spread over the box from 0 to `extent`, and stay inside it.

    Each coordinate is a sum of sines with random frequencies and phases, which strays at most
    `reach` from home. `speed` is each point's root mean square speed.
    """

    def __init__(
        self, count: int, extent: Floats, reach: float, speed: float, random: np.random.Generator
    ) -> None:
        shape = (count, len(extent), len(_WAVES))
        swing = np.minimum(reach, extent / 4)
        margin = 1.1 * swing
        self._homes = random.uniform(margin, extent - margin, shape[:2])
        self._amplitudes = swing[:, None] * _WAVES
        self._phases = random.uniform(0.0, 2 * np.pi, shape)
        rates = random.uniform(0.7, 1.3, shape) * [1.0, 2.0]
        speeds = np.sqrt(0.5 * ((self._amplitudes * rates) ** 2).sum(axis=(1, 2)))
        self._rates = rates * (speed / speeds)[:, None, None]

    def at(self, time: float) -> Floats:
        """(count, d) the positions at `time`."""
        waves = self._amplitudes * np.sin(self._rates * time + self._phases)
        return self._homes + waves.sum(axis=2)

    def yaws(self, time: float) -> Floats:
        """Points have none."""
        return np.full(len(self._homes), np.nan)


class Drive:
    """Robots that drive forward in loops about their homes, each at a height of its own.

    A path is the sum of two circular motions in opposite senses. The larger is always the faster,
    so the robot never stops and its heading turns smoothly. The arguments are those of `Wander`.
    """

    def __init__(
        self, count: int, extent: Floats, reach: float, speed: float, random: np.random.Generator
    ) -> None:
        swing = np.minimum(reach, extent / 4)
        self._homes = random.uniform(1.1 * swing, extent - 1.1 * swing, (count, len(extent)))
        phases = random.uniform(0.0, 2 * np.pi, (count, 2))
        self._circles = swing[0] * _WAVES * np.exp(1j * phases)  # x + iy
        rates = np.column_stack([np.ones(count), -random.uniform(1.1, 1.5, count)])
        self._senses = rates * random.choice([-1.0, 1.0], (count, 1))
        self._paces = speed / np.linalg.norm(np.abs(self._circles) * rates, axis=1, keepdims=True)

    def at(self, time: float) -> Floats:
        """(count, d) the positions at `time`."""
        away, positions = self._spokes(time).sum(axis=1), self._homes.copy()
        positions[:, :2] += np.column_stack([away.real, away.imag])
        return positions

    def yaws(self, time: float) -> Floats:
        return np.angle((1j * self._senses * self._spokes(time)).sum(axis=1))

    def _spokes(self, time: float) -> Floats:
        return self._circles * np.exp(1j * self._senses * self._paces * time)
