"""The crowd's offsets and scale, from the normal equations of many steps.

Each step's positions are eliminated, so steps add up. The part of the errors that lasts does not
average out, which limits how many independent steps they are worth.
"""

from __future__ import annotations

import math

import numpy as np

from canonloc_ros.arrays import Floats, Ints
from canonloc_ros.estimation.link_fit import TRIED, LinkFit
from canonloc_ros.model import calibration, noise
from canonloc_ros.model.calibration import COMMON, TRIED_DEVICES, Calibration
from canonloc_ros.solver.median import MAD, median

MEMORY = 60.0  # s in which a step's weight fades; offsets drift with temperature
GROWTH = 0.5  # of the time since the first choice of terms, until the next: young ones gain most
PERIOD = 2.0  # s until then at the most, while the dense algebra is cheap


class CrowdCalibration:
    """Points are named, since nodes come and go."""

    def __init__(self, found: Calibration | None = None, names: tuple[str, ...] = ()) -> None:
        self._found, self._names = found or Calibration(), names
        self._normal, self._steps, self._freedom = np.zeros((COMMON + 1,) * 2), 0.0, 0.0
        self._first = self._last = self._due = -math.inf
        self._slabs, self._level = np.zeros(COMMON), 1.0  # of the last choice
        self._drag = np.zeros((1, 1, 1))  # by node, what its doubt adds to a covariance

    def applied(self, names: tuple[str, ...]) -> Calibration:
        """For these points."""
        if names == self._names or not len(self._found.devices):
            return self._found
        return self._found.of_points(self._points(names))

    def learn(self, time: float, fit: LinkFit, names: tuple[str, ...], lasting: float) -> Floats:
        """Add a step, where that is cheap or due. Returns what the covariances must allow for."""
        effort = (len(fit.coefficients) / (COMMON + TRIED_DEVICES)) ** 3
        choosing = time >= self._due
        if not choosing and (effort > 1.0 or not self._found):
            return self._drag if names == self._names else self._drag.mean(axis=0)
        normal, follow = fit.normal()
        self._add(time, normal, fit.freedom, names)
        share = 1.0 / (1.0 + lasting * (self._steps - 1.0))
        if choosing or len(self._slabs) != len(fit.coefficients):
            self._choose(fit, share)
            self._due = time + max(min(GROWTH * (time - self._first), PERIOD), 0.1 * effort)
        terms, doubt = calibration.estimate(share / self._level * self._normal, self._slabs)
        self._found, self._drag = Calibration.of(terms), follow @ doubt @ follow.transpose(0, 2, 1)
        return self._drag

    def _points(self, names: tuple[str, ...]) -> Ints:
        index = {name: k for k, name in enumerate(self._names)}
        return np.array([index.get(name, -1) for name in names], np.intp)

    def _add(self, time: float, normal: Floats, freedom: float, names: tuple[str, ...]) -> None:
        known, kept = len(self._normal) - 1, math.exp((self._last - time) / MEMORY)
        if names != self._names or len(normal) != known + 1:
            points = self._points(names)[: len(normal) - 1 - COMMON]
            terms = np.where((points >= 0) & (known > COMMON), COMMON + points, -1)
            terms = np.concatenate([np.arange(COMMON), terms, [known]])
            self._normal = np.pad(self._normal, (0, 1))[np.ix_(terms, terms)]
            self._names, self._slabs = names, self._slabs[:0]
        self._first, self._last = self._first if self._steps else time, time
        self._normal = normal + kept * self._normal
        self._steps, self._freedom = 1.0 + kept * self._steps, freedom + kept * self._freedom

    def _choose(self, fit: LinkFit, share: float) -> None:
        """`share` is what each step is worth."""
        odds = noise.log_prior(TRIED) - 0.5 * share * self._freedom * np.log(TRIED)
        normals, options = share * self._normal / TRIED[:, None, None], fit.options
        choice = calibration.choose(normals, odds, fit.length, options.offset, options.planar)
        self._slabs, self._level = choice.supported.copy(), float(TRIED[choice.levels.argmax()])
        if len(devices := choice.found.devices):  # one that is hardly seen is like the others
            self._slabs[COMMON:] = np.maximum(self._slabs[COMMON:], MAD * median(np.abs(devices)))
