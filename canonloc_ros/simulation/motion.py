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
