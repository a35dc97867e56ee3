"""What is known on each sensor so far, and the certificate that sums it up."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from canonloc_ros.arrays import Bools, Floats, Ints
from canonloc_ros.cached import cached_property
from canonloc_ros.solver.certify.expansion import Expansion, squares
from canonloc_ros.solver.certify.result import Certificate, Ellipsoids
from canonloc_ros.solver.problem import Problem

UNKNOWN, BOUNDED, CERTIFIED = range(3)
VERDICTS = np.array(["unknown", "bounded", "certified"], object)
PROOFS = {
    "": "the cost is zero to within the tolerance",
    "a": "the strengthened dual is positive definite",
    "b": "the canonical dual closes the gap",
    "c": "the second stage closes the gap",
}
MOST_RIVALS = 8  # each is as large as the answer
IMPRECISE = "double precision cannot resolve the noise at these coordinates"


@dataclass(frozen=True, eq=False)
class Proof:
    """Bounds on the parts of one expansion."""

    about: Expansion
    lower: Floats  # (P,)
    radii: Floats  # (n,) about `about.y`
    level: str
    eigenvalue: float
    obstacle: str  # why a part that is not certified is not
    improved: bool = False
    ellipsoids: Ellipsoids | None = None
    rivals: tuple[Floats, ...] = ()  # (n, d) other local minima

    @cached_property
    def closed(self) -> Bools:
        return self.about.cost - self.lower <= self.about.tolerance

    def joined(self, other: Proof) -> Proof:
        """The best of two proofs on one part, about the other's point, which is no worse."""
        radii = self.radii + np.sqrt(squares(other.about.y - self.about.y))
        ellipsoids = self.ellipsoids or other.ellipsoids
        if self.ellipsoids and other.ellipsoids:
            tighter = (other.radii < radii) & np.isfinite(other.ellipsoids.centres[:, 0])
            ellipsoids = self.ellipsoids.take(other.ellipsoids, tighter)
        return replace(
            other if other.closed[0] or other.lower[0] >= self.lower[0] else self,
            about=other.about,
            lower=np.maximum(self.lower, other.lower),
            radii=np.fmin(radii, other.radii),
            obstacle=other.obstacle,
            improved=self.improved or other.improved,
            ellipsoids=ellipsoids,
            rivals=self.rivals + other.rivals,
        )


class Findings:
    """Values of a part are kept at its first sensor, so that parts can be revised one by one."""

    def __init__(self, problem: Problem, y: Floats, obstacle: str) -> None:
        self.problem, self.given, self.positions = problem, y, y.copy()
        self.ranks = np.full(problem.n, UNKNOWN)
        self.radii = np.full(problem.n, math.inf)
        self._lower, self._tolerance = np.zeros(problem.n), np.zeros(problem.n)
        self._obstacles = np.full(problem.n, obstacle, object)
        self._level, self._eigenvalue, self._improved = "", math.nan, False
        self._ellipsoids: Ellipsoids | None = None
        self._rivals: list[tuple[Ints, Floats]] = []  # of some sensors

    def blame(self, sensors: Ints | Bools, obstacle: str) -> None:
        self._obstacles[sensors] = obstacle

    def record(self, sensors: Ints, proof: Proof) -> None:
        """Take a proof on whole parts. The given point stays wherever it is as good."""
        about, parts, lower = proof.about, proof.about.parts, proof.lower
        start, y, radii = self.given[sensors], about.y, proof.radii
        closed = proof.closed & about.precise
        bounded = (lower > 0) | (np.bincount(parts, np.isfinite(radii)) > 0)
        if (start != y).any():
            cost = 0.5 * about.by_part(about.problem.weights * about.problem.residuals(start) ** 2)
            stays = np.where(closed, cost - lower, cost - about.cost) <= about.tolerance
            y = np.where(stays[parts, None], start, y)
            radii = radii + np.sqrt(squares(y - about.y))
        ranks = np.where(closed, CERTIFIED, np.where(bounded & about.precise, BOUNDED, UNKNOWN))
        precise, first = about.precise[parts], np.full(len(lower), self.problem.n)
        np.minimum.at(first, parts, sensors)
        self.positions[sensors], self.ranks[sensors] = y, ranks[parts]
        self.radii[sensors] = np.where(precise & (radii >= 0), radii, math.inf)
        self._lower[first] = np.where(about.precise, lower, 0.0)
        self._tolerance[first] = np.where(about.precise, about.tolerance, 0.0)
        self._obstacles[sensors], self._obstacles[sensors[~precise]] = proof.obstacle, IMPRECISE
        self._level = max(self._level, proof.level if bounded.any() else "")
        self._eigenvalue = self._eigenvalue if math.isnan(proof.eigenvalue) else proof.eigenvalue
        self._improved |= proof.improved
        self._rivals += [(sensors, rival) for rival in proof.rivals]
        if proof.ellipsoids is not None and precise.all():
            self._ellipsoids = self._ellipsoids or Ellipsoids.unknown(*self.given.shape)
            self._ellipsoids.centres[sensors] = proof.ellipsoids.centres
            self._ellipsoids.shapes[sensors] = proof.ellipsoids.shapes

    def certificate(self, cost: float, seconds: float) -> Certificate:
        worst = int(self.ranks.min(initial=CERTIFIED))
        reason = PROOFS[self._level]
        if worst != CERTIFIED:
            reason = self._obstacles[np.argmin(self.ranks)]
            if proved := np.count_nonzero(self.ranks == CERTIFIED):
                reason += f" ({proved} of {self.problem.n} nodes are certified)"
        return Certificate(
            verdict=VERDICTS[worst],
            reason=reason,
            positions=self.positions,
            cost=cost,
            lower_bound=float(np.fmin(self._lower.sum(), cost)),
            verdicts=tuple(VERDICTS[self.ranks]),
            radii=self.radii,
            eigenvalue=self._eigenvalue,
            tolerance=float(self._tolerance.sum()),
            improved=self._improved,
            seconds=seconds,
            level=self._level,
            ellipsoids=self._ellipsoids,
            rivals=self._best_rivals(),
        )

    def _best_rivals(self) -> tuple[Floats, ...]:
        """As whole layouts. Two that nowhere differ by the least sigma are the same minimum."""
        if not self._rivals:
            return ()
        layouts, kept = [self.positions.copy() for _ in self._rivals], [self.positions]
        for layout, (sensors, rival) in zip(layouts, self._rivals, strict=True):
            layout[sensors] = rival
        for layout in sorted(layouts, key=self.problem.cost):
            distinct = all(
                np.abs(layout - other).max() > self.problem.sigmas.min() for other in kept
            )
            if distinct and len(kept) <= MOST_RIVALS:
                kept.append(layout)
        return tuple(kept[1:])
