"""Multilateration: seat sensors from neighbours that are already placed, all sensors at once.

In the principal axes of a sensor's neighbours, the differences of its squared ranges are linear
in every coordinate but the last, and their mean gives the last up to its sign. Both signs are
refined. Against wrong links the same is done for subsets of d neighbours.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cache
from itertools import combinations

import numpy as np

from canonloc_ros.arrays import Bools, Floats, Ints
from canonloc_ros.solver.problem import Problem
from canonloc_ros.solver.robust import penalty, trust

MOST_LINKS = 32  # of one sensor; more add nothing to the choice of its basin
SUBSETS = 24  # with a third of the links wrong, one of this many is all but surely sound
STEPS = 3  # of Newton's method, which tell basins apart; twice as many reach a flat one's minimum
CHUNK = 1024  # sensors at a time, which bounds the memory
DISTINCT = 0.05  # of a sensor's longest range: nearer places are one


@dataclass(frozen=True, eq=False)
class Seats:
    """Two places for each sensor, the better first. They coincide where only one fits."""

    places: Floats  # (s, 2, d) NaN for a sensor with no placed neighbour
    costs: Floats  # (s, 2) half the chi-square of the links, bounded per link if robust
    links: Ints  # (s,) links to placed points; with fewer than d the place is arbitrary


def seat(
    problem: Problem, y: Floats, sensors: Ints, *, robust: bool = False, noise: float = 1.0
) -> Seats:
    """Where the ranges put each of the distinct `sensors` if the rest stays at `y`.

    Rows of `y` that hold NaN are not placed and give no help; a sensor's own row is not read.
    `noise` is how many times larger the noise is than the weights say. The places are close to
    local minima but not converged: pass them on to the dual.
    """
    links = _Links(problem, y, np.asarray(sensors, np.intp), problem.weights > 0)
    places = np.full((len(links.counts), 2, problem.dim), np.nan)
    costs = np.zeros((len(links.counts), 2))
    for rows, stars in links.stars(np.sqrt(problem.weights) / noise, robust, MOST_LINKS):
        # The weights are those of squared ranges.
        lengths = np.maximum(stars.ranges, 0.1 * stars.size)
        found, costs[rows] = replace(stars, precision=2.0 * stars.precision * lengths).solve()
        places[rows] = links.with_heights(rows, found)
    return Seats(places, costs, links.counts)


def settle(
    problem: Problem, y: Floats, sensors: Ints, starts: Floats, precision: Floats, robust: bool
) -> tuple[Floats, Floats]:
    """The minimum near each of a sensor's `starts` (s, c, d), and its chi-square (s, c).

    The rest stays at `y`. Every link counts, with this `precision` (m,): one over its sigma.
    """
    links = _Links(problem, y, sensors, precision > 0)
    places, costs = starts.copy(), np.zeros(starts.shape[:2])
    for rows, stars in links.stars(precision, robust, len(precision)):
        found, costs[rows] = stars.settle(starts[rows, :, : stars.dim])
        places[rows] = links.with_heights(rows, found)
    return places, 2.0 * costs


class _Links:
    """Those that are `usable` and lead to a placed point, sensor by sensor."""

    def __init__(self, problem: Problem, y: Floats, sensors: Ints, usable: Bools) -> None:
        self._problem, self._points = problem, np.concatenate([y, problem.anchors])
        self._pinned = problem.pinned[sensors]
        self._heights = np.zeros(0) if problem.heights is None else problem.heights[sensors]
        row, placed = np.full(len(self._points), -1), np.isfinite(self._points).all(axis=1)
        row[sensors] = np.arange(len(sensors))
        near, far = row[np.append(problem.i, problem.j)], np.append(problem.j, problem.i)
        ends = np.flatnonzero((near >= 0) & placed[far] & np.tile(usable, 2))
        ends = ends[np.argsort(near[ends], kind="stable")]
        self.counts = np.bincount(near[ends], minlength=len(sensors))
        self._links, self._others = ends % max(len(problem.i), 1), far[ends]

    def stars(self, precision: Floats, robust: bool, most: int) -> Iterator[tuple[Ints, _Stars]]:
        """Sensors with about as many links together. A known height becomes part of the rises."""
        problem, counts = self._problem, self.counts
        starts = np.cumsum(counts) - counts
        for pinned in (False, True):
            group = np.flatnonzero((counts > 0) & (self._pinned == pinned))
            group = group[np.argsort(counts[group], kind="stable")]
            for first in range(0, len(group), CHUNK):
                rows = group[first : first + CHUNK]
                columns, own = np.arange(min(counts[rows[-1]], most)), counts[rows, None, None]
                slots = starts[rows, None, None] + columns % own
                used, around = self._links[slots], self._points[self._others[slots]]
                ranges, rises = problem.ranges[used], problem.rise[used] ** 2
                if pinned:
                    rises += (around[..., -1] - self._heights[rows, None, None]) ** 2
                    around = around[..., :-1]
                size = np.maximum(ranges.max(axis=2, keepdims=True), 1e-30)
                unpadded = precision[used] * (columns < own)
                yield rows, _Stars(around, ranges, rises, unpadded, size, robust)

    def with_heights(self, rows: Ints, places: Floats) -> Floats:
        """(s, c, d) from the places that these sensors' stars have found."""
        if places.shape[2] == self._problem.dim:
            return places
        return np.insert(places, places.shape[2], self._heights[rows, None], axis=2)


@cache
def _subsets(links: int, dim: int) -> Floats:
    """(t, links) masks: every link, then sets of `dim`, those among the first links first."""
    chosen = [c for c in combinations(range(min(links, 10)), dim) if links > dim]
    order = np.random.default_rng(0).permutation(len(chosen))
    chosen = sorted((chosen[k] for k in order), key=lambda c: max(c[-1], 5))[:SUBSETS]
    masks = np.zeros((1 + len(chosen), links))
    masks[0] = 1.0
    for mask, subset in zip(masks[1:], chosen, strict=True):
        mask[list(subset)] = 1.0
    return masks


@dataclass(frozen=True, eq=False)
class _Stars:
    """s sensors with k neighbours each. The second axis runs over a sensor's candidate places."""

    around: Floats  # (s, 1, k, d)
    ranges: Floats  # (s, 1, k)
    rises: Floats  # (s, 1, k) squared
    precision: Floats  # (s, 1, k); zero pads
    size: Floats  # (s, 1, 1) the longest range
    robust: bool

    @property
    def dim(self) -> int:
        return self.around.shape[3]

    def solve(self) -> tuple[Floats, Floats]:
        rows = np.arange(len(self.around))[:, None]
        if self.robust:
            subsets = _subsets(self.ranges.shape[2], self.dim)
            places = self._intersect(subsets * (self.precision > 0) + 1e-12)
            best = np.argsort(self._costs(places), axis=1)[:, :4]
            places = np.concatenate([places[rows, best], places[:, :: len(subsets)]], 1)
        else:
            places = self._intersect(self.precision)
        for _ in range(STEPS):
            places = self._step(places)
        costs = self._costs(places)
        best = costs.argmin(axis=1)[:, None]
        apart = np.linalg.norm(places - places[rows, best], axis=2) > DISTINCT * self.size[:, 0]
        rival = np.where(apart, costs, np.inf).argmin(axis=1)[:, None]
        both = np.concatenate([best, np.where(apart[rows, rival], rival, best)], axis=1)
        return places[rows, both], costs[rows, both]

    def settle(self, places: Floats) -> tuple[Floats, Floats]:
        """The best place on each way. Near a plane of neighbours, a step can overshoot."""
        best, least = places, self._costs(places)
        for _ in range(2 * STEPS):
            places = self._step(places)
            costs = self._costs(places)
            best, least = np.where((costs < least)[..., None], places, best), np.fmin(costs, least)
        return best, least

    def _intersect(self, weights: Floats) -> Floats:
        """(s, 2 t, d) the two linear solutions for each of t weightings (s, t, k)."""
        weights = (weights / weights.sum(axis=2, keepdims=True))[..., None]
        centre = (weights * self.around).sum(axis=2, keepdims=True)
        offsets = self.around - centre
        spread, axes = np.linalg.eigh((weights * offsets).swapaxes(2, 3) @ offsets)
        local = offsets @ axes
        known = weights * (self.ranges**2 - self.rises - (local**2).sum(axis=3))[..., None]
        place = -0.5 * (known * local).sum(axis=2) / (spread + 1e-9 * self.size**2)
        left = known.sum(axis=(2, 3)) - (place[..., 1:] ** 2).sum(axis=2)
        height = np.sqrt(np.maximum(left, 1e-6 * self.size[:, 0] ** 2))[..., None] * axes[..., 0]
        foot = centre[:, :, 0] + (axes[..., 1:] @ place[..., 1:, None])[..., 0]
        return np.concatenate([foot + height, foot - height], axis=1)

    def _measure(self, places: Floats) -> tuple[Floats, Floats]:
        u = places[:, :, None] - self.around
        return u, np.sqrt(np.einsum("sckd,sckd->sck", u, u) + self.rises) + 1e-15 * self.size

    def _costs(self, places: Floats) -> Floats:
        z = self.precision * (self._measure(places)[1] - self.ranges)
        return 0.5 * (penalty(z) if self.robust else z * z).sum(axis=2)

    def _step(self, places: Floats) -> Floats:
        """A Newton step that keeps only the convex part of each link's curvature."""
        u, distances = self._measure(places)
        misfits, u = distances - self.ranges, u / distances[..., None]
        weights = self.precision**2 * (trust(self.precision * misfits) if self.robust else 1.0)
        pulled = (weights[..., None] * u).swapaxes(2, 3)
        bend = (weights * (np.maximum(misfits, 0.0) / distances + 1e-6)).sum(axis=2) + 1e-300
        matrix = pulled @ u + bend[..., None, None] * np.eye(u.shape[3])
        step = np.linalg.solve(matrix, pulled @ misfits[..., None])[..., 0]
        length = np.linalg.norm(step, axis=2, keepdims=True)
        return places - step / np.maximum(2.0 * length / self.size, 1.0)
