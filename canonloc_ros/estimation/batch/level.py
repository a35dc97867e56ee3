"""The noise level of one term of the cost, learnt over all and from time to time."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy.ndimage import gaussian_filter1d

from canonloc_ros.arrays import Floats, Ints
from canonloc_ros.estimation.batch.terms import Linear, Steps
from canonloc_ros.model import noise

LOCAL_FREEDOM = 3.0  # of a level over time: Student's t, for manoeuvres, slips and restless links
NEIGHBOURS = 3.0  # knots over which a level changes


@dataclass(frozen=True, eq=False)
class Level:
    """A term, and its variances as multiples of the prior's: one per group, times one per row."""

    term: Linear | Steps
    groups: Ints  # (n,)
    overall: Floats  # (groups,)
    local: Floats  # (n,)
    bounds: tuple[float, float]  # of the local factor
    excess: Floats  # (n,) variance from another cause

    @classmethod
    def of(
        cls, term: Linear | Steps, groups: Ints, bounds: tuple[float, float] = (0.0, np.inf)
    ) -> Level:
        return cls(
            term, groups, np.ones(groups.max() + 1), np.ones(len(groups)), bounds, 0.0 * groups
        )

    @property
    def variances(self) -> Floats:
        return self.overall[self.groups] * self.local + self.excess

    def learnt(self, squares: Floats, freedom: Floats) -> Level:
        """One evidence update, from (n,) squares in the prior's units."""
        share = 1.0 - self.excess / self.variances
        squares, freedom = share**2 * squares, share * freedom
        total, spare = (np.bincount(self.groups, c) for c in (squares / self.local, freedom))
        # The floor keeps a level from falling so far that nothing is left to learn it from.
        least = noise.PRIOR_FREEDOM / (noise.PRIOR_FREEDOM + spare)
        overall = np.maximum(noise.level(total, spare), least)
        squares, freedom = (
            math.sqrt(math.tau) * NEIGHBOURS * gaussian_filter1d(column, NEIGHBOURS)
            for column in (squares / overall[self.groups], freedom)
        )
        local = (LOCAL_FREEDOM + squares) / (LOCAL_FREEDOM + freedom)
        return replace(self, overall=overall, local=local.clip(*self.bounds))
