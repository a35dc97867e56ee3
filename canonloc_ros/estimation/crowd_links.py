"""What the crowd learns of its links from step to step, above all which of their errors last."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from canonloc_ros.arrays import Bools, Floats, Ints
from canonloc_ros.estimation.link_fit import LinkFit
from canonloc_ros.model.fusion import link_ends
from canonloc_ros.model.noise import LEAST_SHARE, RECENT
from canonloc_ros.model.tail import BLOCKED, DELAY, Held, Tail
from canonloc_ros.solver.lookup import look_up
from canonloc_ros.solver.robust import TRUSTED

SPIKE = 5.0  # sigmas at which an error enters its link's mean, so that one alone discredits none
MEMORY = 0.1  # weight of the newest step in the share of the errors that lasts


class Changes(NamedTuple):
    """Of each link, since the last step. All are (m,)."""

    new: Bools  # it has a new range
    known: Bools  # that step had it too
    twice: Bools  # it was rejected then, and is now


class CrowdLinks:
    """Arrays are over the links of the last step."""

    def __init__(self) -> None:
        self._keys, self.rejected = np.zeros(0, np.int64), np.zeros(0, bool)
        self._times, self._errors, self._means = np.zeros((3, 0))  # s, sigmas, and m
        self._lasting, self._pairs = 1.0, 0  # a share of the variance, and the steps it rests on

    @property
    def lasting(self) -> float:
        """The share of the noise's variance that does not average out."""
        return max(self._lasting, LEAST_SHARE)

    @property
    def white(self) -> float:
        """The share that does."""
        return max(1.0 - self._lasting, LEAST_SHARE)

    def forget(self, slots: Ints) -> None:
        """These nodes have been placed anew, and their errors were those of the old place."""
        moved = np.isin(link_ends(self._keys), slots).any(axis=0)
        self._means[moved], self.rejected[moved] = 0.0, False

    def credit(self, fit: LinkFit, keys: Ints) -> Floats | float:
        """The trust that its lasting error leaves each link. A running mean estimates that."""
        if not len(self._keys):
            return 1.0
        rows, known = look_up(self._keys, keys)
        share = self.lasting + (1.0 - self.lasting) * (1.0 - RECENT) / (1.0 + RECENT)
        held = Held(known * self._means[rows], np.zeros(len(keys)), fit.sigmas**2 * share)
        return Tail(DELAY * fit.length, BLOCKED).judge(held)[0]

    def learn(self, fit: LinkFit, keys: Ints, times: Floats) -> Changes:
        """Each link's last two errors tell the share that lasts."""
        errors, rejected = fit.misfits(fit.y) / fit.sigmas, fit.trust < TRUSTED
        new, means = np.ones(len(keys), bool), np.zeros(len(keys))
        known = twice = ~new
        if len(self._keys):
            rows, known = look_up(self._keys, keys)
            new, means = ~known | (times > self._times[rows]), known * self._means[rows]
            twice = known & rejected & self.rejected[rows]
            pairs = known & new & ~rejected & ~self.rejected[rows]
            now, then = errors[pairs], self._errors[rows[pairs]]
            if len(now) > 1 / MEMORY:
                share = max(2.0 * float(now @ then) / (float(now @ now + then @ then) + 1e-300), 0)
                self._pairs += 1
                self._lasting += max(MEMORY, 1.0 / (self._pairs + 0.1)) * (share - self._lasting)
        self._keys, self._times, self._errors, self.rejected = keys, times, errors, rejected
        newest = -errors.clip(-SPIKE, SPIKE) * fit.sigmas
        self._means = np.where(new, RECENT * means + (1.0 - RECENT) * newest, means)
        return Changes(new, known, twice)
