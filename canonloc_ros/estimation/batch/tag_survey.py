"""Devices that stand still, from nothing but their ranges to one tag that moves.

The devices and the tag's places are one network without anchors. It is small, so the dual descends
from several random layouts, and their agreement tells whether the best is the only one.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from canonloc_ros.arrays import Floats
from canonloc_ros.estimation.batch.multilateration import loss, multilaterate
from canonloc_ros.solver import robust
from canonloc_ros.solver.dual import minimize
from canonloc_ros.solver.problem import Problem

STARTS = 8  # random ones; where the problem is well posed, about half of them find the optimum
ROUNDS = 2  # of the fit: the second is without the gross errors that the first has shown
ROUGH, STEPS = 1e-4, 30  # its tolerance and most steps, since it is only a first guess
ALIKE = 2.0  # a layout whose loss is within this factor of the best one's fits as well
DIFFERENT = 0.1  # of the typical range: a change of a distance that makes another layout


def survey_by_tag(ranges: Floats, dim: int, sigma: float) -> tuple[Floats, bool]:
    """The (k, dim) devices of a full table (b, k), and whether no other layout fits it."""
    random, length = np.random.default_rng(0), float(np.median(ranges))
    guesses = 0.7 * length * random.standard_normal((STARTS, ranges.shape[1], dim))
    fits = [_refined(ranges, start, sigma) for start in guesses]
    cost, best = min(fits, key=lambda fit: fit[0])
    rivals = [places for other, places in fits if other < ALIKE * cost]
    gaps = [np.abs(_distances(places) - _distances(best)).max() for places in rivals]
    return best, max(gaps, default=0.0) < DIFFERENT * length


def _distances(places: Floats) -> Floats:
    return np.linalg.norm(places[:, None] - places, axis=2)


def _refined(ranges: Floats, devices: Floats, sigma: float) -> tuple[float, Floats]:
    """A local minimum over the devices and all of the tag's places, and its loss."""
    (b, k), d = ranges.shape, devices.shape[1]
    points = np.broadcast_to(np.pad(devices, ((0, 0), (0, 3 - d))), (b, k, 3))
    height = 0.0 if d == 2 else np.nan
    tags = multilaterate(points, ranges, ranges > 0.0, height, sigma, robust=False).positions
    rows, columns = np.indices((b, k)).reshape(2, -1)
    plain = problem = Problem.build(b + k, np.zeros((0, d)), rows, b + columns, ranges.ravel())
    places = np.vstack([tags[:, 0, :d], devices])
    for _ in range(ROUNDS):
        found = minimize(problem, places, tolerance=ROUGH, max_iterations=STEPS, verify=False)
        places, errors = found.positions, -problem.misfits(found.positions)
        width = max(sigma, float(np.median(np.abs(errors))))
        problem = replace(plain, weights=plain.weights * robust.trust(errors / width))
    return float(loss(errors / sigma).sum()), places[b:]
