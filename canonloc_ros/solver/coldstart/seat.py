"""Seat sensors from neighbours that are already placed, all sensors at once.

In the principal axes of a sensor's neighbours, the differences of its squared ranges are linear
in every coordinate but the last, and their mean gives the last up to its sign. Both signs are
refined. Against wrong links the same is done for subsets of d neighbours.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cache
from itertools import combinations

import numpy as np

from canonloc_ros.arrays import Floats, Ints
from canonloc_ros.solver.problem import Problem
from canonloc_ros.solver.robust import penalty, trust

MOST_LINKS = 32  # of one sensor; more add nothing to the choice of its basin
SUBSETS = 24
STEPS = 3
CHUNK = 1024  # sensors at a time, which bounds the memory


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
    sensors = np.asarray(sensors, np.intp)
    points = np.concatenate([y, problem.anchors])
    links, others, counts = _placed_links(problem, np.isfinite(points).all(axis=1), sensors)
    places = np.full((len(sensors), 2, problem.dim), np.nan)
    costs = np.zeros((len(sensors), 2))
    starts, pinned = np.cumsum(counts) - counts, problem.pinned[sensors]
    for fixed in (False, True):
        group = np.flatnonzero((counts > 0) & (pinned == fixed))
        group = group[np.argsort(counts[group], kind="stable")]
        for first in range(0, len(group), CHUNK):
            rows = group[first : first + CHUNK]
            columns = np.arange(min(counts[rows[-1]], MOST_LINKS))
            slots = starts[rows, None] + columns % counts[rows, None]
            used, around = links[slots], points[others[slots]]
            ranges, rises = problem.ranges[used], problem.rise[used] ** 2
            weights = problem.weights[used] * (columns < counts[rows, None]) / noise**2
            if fixed and problem.heights is not None:
                heights = problem.heights[sensors[rows], None]
                places[rows, :, -1] = heights
                around, rises = around[..., :-1], rises + (around[..., -1] - heights) ** 2
            stars = _Stars(around, ranges, rises, weights, robust)
            places[rows, :, : around.shape[2]], costs[rows] = stars.solve()
    return Seats(places, costs, counts)


def _placed_links(problem: Problem, placed: Floats, sensors: Ints) -> tuple[Ints, Ints, Ints]:
    """The usable links and their far ends, sensor by sensor, and how many each sensor has."""
    row = np.full(len(placed), -1)
    row[sensors] = np.arange(len(sensors))
    near, far = row[np.append(problem.i, problem.j)], np.append(problem.j, problem.i)
    usable = np.flatnonzero((near >= 0) & placed[far] & np.tile(problem.weights > 0, 2))
    usable = usable[np.argsort(near[usable], kind="stable")]
    counts = np.bincount(near[usable], minlength=len(sensors))
    return usable % max(len(problem.i), 1), far[usable], counts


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


class _Stars:
    """s sensors with k neighbours each; a weight of zero pads."""

    def __init__(
        self, around: Floats, ranges: Floats, rises: Floats, weights: Floats, robust: bool
    ) -> None:
        self.around, self.ranges, self.rises = around[:, None], ranges[:, None], rises[:, None]
        self.size = np.maximum(ranges.max(axis=1), 1e-30)[:, None, None]
        self.precision = 2.0 * np.sqrt(weights[:, None]) * np.maximum(self.ranges, 0.1 * self.size)
        self.robust = robust

    def solve(self) -> tuple[Floats, Floats]:
        _, _, links, dim = self.around.shape
        rows = np.arange(len(self.around))[:, None]
        if self.robust:
            places = self._intersect(_subsets(links, dim) * (self.precision > 0) + 1e-12)
            best = np.argsort(self._costs(places), axis=1)[:, :4]
            places = np.concatenate([places[rows, best], places[:, :: places.shape[1] // 2]], 1)
        else:
            places = self._intersect(self.precision)
        for _ in range(STEPS):
            places = self._step(places)
        costs = self._costs(places)
        best = costs.argmin(axis=1)[:, None]
        apart = np.linalg.norm(places - places[rows, best], axis=2) > 0.05 * self.size[:, 0]
        rival = np.where(apart, costs, np.inf).argmin(axis=1)[:, None]
        both = np.concatenate([best, np.where(apart[rows, rival], rival, best)], axis=1)
        return places[rows, both], costs[rows, both]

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
