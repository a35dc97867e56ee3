"""Newton's method on  gap - mu/2 log det H  over the multipliers of a minorant.

Every iterate has a positive definite H and so is a proof, however poor the steps are.
"""

from __future__ import annotations

import math
from functools import lru_cache

import numpy as np

from canonloc_ros.arrays import Floats
from canonloc_ros.solver.certify.clock import Clock
from canonloc_ros.solver.certify.curvature import MOST_THETA, Curvature, worth_of_links
from canonloc_ros.solver.certify.iterative import Iterative
from canonloc_ros.solver.certify.minorant import Minimum, Terms

SHORTER = 0.7  # ratio of the step lengths that are tried
SHARE_STEPS = (1.0, 0.4, 0.1)  # lengths that are tried for a move of the cliques' shares
DIRECT = 1400  # multipliers times block size up to which the Newton system is ever formed
SPARSE = 8  # links per sensor below which conjugate gradients converge poorly


class Barrier:
    """Of one level, whose terms differ in the cliques' shares alone.

    Multipliers are (1, m), tau alone, or (2, m), tau and theta, with `reach` as R^2.
    """

    def __init__(self, terms: Terms, clock: Clock) -> None:
        self.clock, self.iterative = clock, Iterative(terms, clock)
        self.length = 1.0  # of the last step

    def at(self, terms: Terms, multipliers: Floats, reach: Floats | None = None) -> Point | None:
        """None unless H is positive definite."""
        self.clock.tick()
        theta = multipliers[1] if len(multipliers) > 1 else None
        quadratic = terms.minorant(multipliers[0], theta, reach)
        factor = terms.pattern.factor(quadratic.links, quadratic.nodes)
        if factor is None:
            return None
        point = Point(self, multipliers, reach, Minimum(terms, quadratic, factor))
        return point if math.isfinite(point.gap + point.logdet) else None


class Point:
    def __init__(
        self, barrier: Barrier, multipliers: Floats, reach: Floats | None, minimum: Minimum
    ) -> None:
        self.barrier, self.multipliers = barrier, multipliers
        self.reach, self.minimum, self.terms = reach, minimum, minimum.terms
        self.gap, self.logdet = float(minimum.gap[0]), minimum.factor.logdet()

    def merit(self, mu: float) -> float:
        return self.gap - 0.5 * mu * self.logdet

    def step(self, mu: float, last_mu: float, exact: bool = False) -> tuple[Point, float]:
        """The next point, and the Newton decrement's square in units of mu.

        Taking the curvature at the last mu turns the step into the tangent of the central path.
        `exact` prefers an accurate step to a cheap one.
        """
        system = Curvature(self.minimum, self.multipliers, self.reach, mu, max(mu, last_mu))
        terms = self.terms
        exact = exact or len(terms.i) < SPARSE * terms.n
        small = self.multipliers.size * terms.block <= (DIRECT if exact else DIRECT // 4)
        direction = system.direct() if small else self.barrier.iterative.direction(system)
        decrement = -float(np.vdot(system.gradient, direction)) / mu
        found = self._search(direction, mu) if decrement > 0.0 else None
        return (self, 0.0) if found is None else (found, decrement)

    def rebraced(self, mu: float, known: Minimum) -> Point:
        """With more weight for the cliques that earn it and less for the others, if that helps.

        The moments are read from `known`, a minimum nearby whose inverse is at hand.
        """
        bracing = self.terms.bracing
        if bracing is None:
            return self
        shares = bracing.better_shares(*worth_of_links(known, self.multipliers, self.reach, mu))
        for length in SHARE_STEPS:
            moved = bracing.with_shares(bracing.shares + length * (shares - bracing.shares))
            point = self.barrier.at(self.terms.rebraced(moved), self.multipliers, self.reach)
            if point is not None and point.merit(mu) < self.merit(mu):
                return point
        return self

    def _search(self, direction: Floats, mu: float) -> Point | None:
        """The best of a ladder of lengths, but one rung short of where H loses definiteness.

        An iterate that comes close to there needs many steps to get away again.
        """
        first = min(1.0, 2.0 * self.barrier.length)
        merits: dict[int, float] = {}

        @lru_cache(maxsize=3)
        def point(rung: int) -> Point | None:
            multipliers = self.multipliers + first * SHORTER**rung * direction
            multipliers[1:] = multipliers[1:].clip(0.0, MOST_THETA)
            return self.barrier.at(self.terms, multipliers, self.reach)

        def merit(rung: int) -> float:
            if rung not in merits:
                trial = point(rung)
                merits[rung] = math.inf if trial is None else trial.merit(mu)
            return merits[rung]

        rung = next((k for k in range(0, 40, 2) if merit(k) < self.merit(mu)), None)
        if rung is None:
            return None
        while rung > -8 and merit(rung - 1) < merit(rung):
            rung -= 1
        while merit(rung + 1) < merit(rung):
            rung += 1
        rung += merit(rung - 1) == math.inf
        self.barrier.length = first * SHORTER**rung
        return point(rung)
