"""Levels (b) and (c) about one point of one connected part."""

from __future__ import annotations

import math
import time
from collections.abc import Iterator

import numpy as np

from canonloc_ros.arrays import Floats
from canonloc_ros.solver.certify.barrier import Barrier, Point
from canonloc_ros.solver.certify.bracing import Bracing
from canonloc_ros.solver.certify.clock import Clock
from canonloc_ros.solver.certify.expansion import Expansion, squares
from canonloc_ros.solver.certify.minorant import Terms
from canonloc_ros.solver.certify.result import Ellipsoids
from canonloc_ros.solver.certify.spectrum import soft_modes
from canonloc_ros.solver.certify.symmetry import Symmetry

STEPS = 100  # most Newton steps in one stage
FEWEST_STEPS = 6  # more, with which a useful bound has ever to be expected
CENTRED = 0.4  # squared decrement per unknown below which mu may fall
SHARE = 0.7  # of the mu at which the ellipsoid has the least volume
PROMISING = 0.5  # squared reach over squared length, below which a link can be stiffened
AMPLE = 0.1  # the same, from where level (b) has no more to give to level (c)
SOFT = (20, 80)  # guesses at the unknowns that stay soft: a few sensors, then a corner of the site
ACCURACY = 3e-4  # relative gain of the bound at which its refinement ends


class Paths:
    """The best bound and radii over every iterate. Any method may raise OutOfTime."""

    def __init__(self, about: Expansion, clock: Clock, bracing: Bracing | None = None) -> None:
        self.about, self.clock, self.symmetry = about, clock, Symmetry(about)
        self.lower, self.level = 0.0, "b"
        self.radii = np.full(about.problem.n, math.inf)
        self.ellipsoids = Ellipsoids.unknown(*about.y.shape)  # of the iterates that gave the radii
        self.tested: Point | None = None  # the iterate that gave the bound
        self.axes = np.eye(about.problem.dim)  # the frame of level (c)
        self._first = self.symmetry.terms(bracing)
        self._barrier = Barrier(self._first, clock)  # of the level that is reached
        self._radii, self._reach = self.radii, np.full(len(about.r), math.inf)
        self._twins = not self.symmetry.anchored  # the radii hold for one twin only

    @property
    def closed(self) -> bool:
        return bool(self.about.cost[0] - self.lower <= self.about.tolerance[0])

    @property
    def _gap(self) -> float:
        return math.inf if self.tested is None else self.tested.gap

    def centre(self) -> tuple[Point, float] | None:
        """Level (b), up to the point of the central path that confines the optimum best."""
        terms = self._first
        point = self._barrier.at(terms, _taut(terms)[None])
        if point is None:
            return None
        size = terms.n * terms.block
        mu = last = 6.0 * point.gap / size
        for step in range(STEPS):
            began = time.perf_counter()
            point, decrement = point.step(mu, last)
            point = self._observe(point, mu)
            if step == 1:  # the first also analyses the matrices
                self.clock.require(FEWEST_STEPS * (time.perf_counter() - began))
            last = mu
            if self.closed or (self._confinement(point) < AMPLE and not self.symmetry.free):
                break
            if decrement < CENTRED * size:
                mu = min(mu, SHARE * 2.0 * point.gap / size)
                if mu > 0.9 * last and decrement < 0.03 * size:
                    break
        return point, mu

    def promising(self, point: Point) -> bool:
        """Most links are already confined well enough for level (c) to stiffen them."""
        return self._confinement(point) < PROMISING

    def refine(self, point: Point, mu: float) -> tuple[Point, float]:
        """Follow the central path on towards mu = 0, where the bound is best."""
        size, cost = point.terms.n * point.terms.block, self.about.cost[0]
        before, last, mu, gaps = point.gap, mu, 0.3 * mu, [point.gap]
        while not self.closed and len(gaps) < STEPS:
            point, decrement = point.step(mu, last, exact=True)
            point, last = self._observe(point, mu), mu
            gaps.append(point.gap)
            worthwhile = min(ACCURACY * max(cost - point.gap, 1e-2 * cost), 0.02 * point.gap)
            if len(gaps) > 6 and not max(gaps[-7:]) - point.gap > worthwhile:
                break
            if decrement < 0.1 * size + 0.3:
                if not before - point.gap > worthwhile:
                    break
                before, mu = point.gap, 0.3 * mu
        return point, last

    def confine(self, start: Point, mu: float) -> tuple[Point, float] | None:
        """Level (c) from a point of level (b): tighter links allow stiffer ones, and so on."""
        point = self._second_stage(start)
        if point is None:
            return None
        mu *= start.terms.block / point.terms.block
        size = point.terms.n * point.terms.block
        for soft in SOFT:
            point, mu = self._stiffen(point, mu, min(soft, size))
            if self.closed or soft >= size or not self.promising(point):
                break
        return point, mu

    def _stiffen(self, point: Point, mu: float, soft: int) -> tuple[Point, float]:
        """Steps of level (c) until they stall, at the mu that confines `soft` unknowns best.

        A large mu costs gap only where H is soft, and it buys the tension that confines the
        sensors there. Until most links are stiffened, all unknowns are soft.
        """
        size, spans = point.terms.n * point.terms.block, squares(point.terms.u)
        marks, last = [], mu
        for _ in range(STEPS):
            point, decrement = point.step(mu, last)
            point, last = self._observe(point, mu), mu
            final = np.array([point.terms.lift(), point.multipliers[1] * ~point.terms.idle])
            if closing := point.barrier.at(point.terms, final, self._reach):
                self._keep(closing)
            marks.append(np.log(self._gap * np.clip(self._reach / spans, 1e-3, 1.0).sum()))
            stalled = len(marks) > 3 and not marks[-4] - marks[-1] > 0.05
            if self.closed or (stalled and decrement < 0.2 * size):
                break
            if self.promising(point):
                mu = min(2.0 * mu, SHARE * 2.0 * self._gap / soft)
            elif decrement < CENTRED * size or stalled:
                mu = min(mu, SHARE * 2.0 * point.gap / size)
        return point, last

    def candidates(self, point: Point, mu: float) -> Iterator[Floats]:
        """Starting points that the relaxation suggests."""
        terms, y = point.terms, self.about.y
        move = point.minimum.centre if point.reach is None else point.minimum.centre @ self.axes
        if self.symmetry.free and terms.block == 1:
            # The centre lies in the anchors' hull. The rest is in the softest modes of G.
            modes = math.sqrt(mu) * soft_modes(point.minimum.factor, y[:, :0], self.symmetry.free)
            yield y + move + modes @ self.symmetry.normals()[: modes.shape[1]]
        else:
            yield y + move
            yield y + 2.0 * move  # if the centre is midway between y and a rival

    def _confinement(self, point: Point) -> float:
        """The median link's squared reach over its squared length."""
        return float(np.median(self._reach / squares(point.terms.u)))

    def _second_stage(self, start: Point) -> Point | None:
        """The same stresses with the anchor links merged, and in a gauge if there is a symmetry."""
        plain, tau = start.terms, start.multipliers[0]
        # The squares that the dual leaves out sum to at most its gap.
        best = self.tested or start
        w = best.terms.weights
        room = 2.0 * (best.gap + 2.0 * self.about.tolerance[0])
        slack = np.abs(best.multipliers[0]) / w + np.sqrt(room / w)
        gauge = self.symmetry.gauge(slack, plain.bracing)
        radii, reach = self._radii, self._reach
        if gauge is not None:
            if not self.symmetry.anchored:  # another sensor is held now
                radii = np.full(plain.n, math.inf)
            plain, radii, self.axes = gauge.terms, np.minimum(radii, gauge.radii), gauge.axes
        terms = plain.strengthened()
        ends, inner = np.append(radii, 0.0), np.count_nonzero(plain.j < plain.n)
        merged = (ends[terms.i] + ends[terms.j]) ** 2
        merged[:inner] = np.minimum(merged[:inner], reach[plain.j < plain.n])
        barrier = Barrier(terms, self.clock)
        # A matrix of d times the size is allowed more rounding, which a little tension makes up.
        for share in (0.0, 1e-3, 1e-2, 1e-1):
            stresses = plain.merge(tau + share * (_taut(plain) - tau))
            if point := barrier.at(terms, np.array([stresses, np.zeros(len(merged))]), merged):
                self._barrier, self._radii, self._reach = barrier, radii, merged
                self._twins |= gauge is not None
                return point
        return None

    def _observe(self, point: Point, mu: float) -> Point:
        """Keep what an iterate proves. Returns it with the new reach and better shares."""
        self._keep(point)
        known = point.minimum
        if point.reach is not None:
            point = point.barrier.at(point.terms, point.multipliers, self._reach) or point
        return point.rebraced(mu, known)

    def _keep(self, point: Point) -> None:
        minimum = point.minimum
        lower = float(self.about.lower_bound(minimum.gap)[0])
        if point.gap < self._gap:
            self.lower, self.tested = lower, point
            self.level = "b" if point.reach is None else "c"
        self.clock.tick()
        radii = minimum.radii()
        if not self._twins:
            self.ellipsoids = self.ellipsoids.take(minimum.ellipsoids(), radii < self.radii)
        self.radii = np.fmin(self.radii, self.symmetry.widen(radii) if self._twins else radii)
        if point.barrier is self._barrier:
            self._radii = np.fmin(self._radii, radii)
            self._reach = np.fmin(self._reach, minimum.reach())


def _taut(terms: Terms) -> Floats:
    """The tau that puts every link under a tension of the stresses' typical size."""
    typical = math.sqrt(2.0 * terms.about.cost[0] / len(terms.i))
    return typical * np.sqrt(terms.weights) - terms.stresses
