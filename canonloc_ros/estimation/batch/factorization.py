"""Devices that stand still, from nothing but their ranges to one tag that moves.

The doubly centred table of squared ranges is the product of the tag's places and the devices', so
its SVD gives both up to a linear map. The rows' means are a quadratic in the tag's place, which
gives that map. Noise can spoil it, so random starts run beside it.

Thrun, "Affine structure from sound", NIPS 2005.
"""

from __future__ import annotations

import numpy as np

from canonloc_ros.arrays import Floats
from canonloc_ros.estimation.batch.multilateration import loss, multilaterate

STARTS = 8  # random ones; where the problem is well posed, about half of them find the optimum
ROUNDS = 40  # of Levenberg and Marquardt's method
ALIKE = 2.0  # a layout whose loss is within this factor of the best one's fits as well
DIFFERENT = 0.1  # of the typical range: a change of a distance that makes another layout


def factorize(ranges: Floats, dim: int, sigma: float) -> tuple[Floats, bool]:
    """The (k, dim) devices of a full table (b, k), and whether no other layout fits it."""
    random, length = np.random.default_rng(0), float(np.median(ranges))
    guesses = 0.7 * length * random.standard_normal((STARTS, ranges.shape[1], dim))
    fits = [_refined(ranges, start, sigma) for start in (_linear(ranges**2, dim), *guesses)]
    cost, best = min(fits, key=lambda fit: fit[0])
    rivals = [places for other, places in fits if other < ALIKE * cost]
    gaps = [np.abs(_distances(places) - _distances(best)).max() for places in rivals]
    return best, max(gaps, default=0.0) < DIFFERENT * length


def _distances(places: Floats) -> Floats:
    return np.linalg.norm(places[:, None] - places, axis=2)


def _linear(squares: Floats, dim: int) -> Floats:
    means = squares.mean(axis=1)
    centred = squares - means[:, None]
    tags, values, devices = np.linalg.svd(-0.5 * (centred - centred.mean(axis=0)), False)
    tags, devices = tags[:, :dim], devices[:dim].T * values[:dim]
    products = (tags[:, :, None] * tags[:, None]).reshape(len(tags), -1)
    quadratic = np.linalg.lstsq(np.column_stack([products, tags, np.ones(len(tags))]), means, None)
    stretches, axes = np.linalg.eigh(quadratic[0][: dim * dim].reshape(dim, dim))
    return devices @ axes / np.sqrt(np.abs(stretches) + 1e-9 * means.mean())


def _refined(ranges: Floats, devices: Floats, sigma: float) -> tuple[float, Floats]:
    """The tag's places are eliminated in every step."""
    (b, k), d = ranges.shape, devices.shape[1]
    points = np.broadcast_to(np.pad(devices, ((0, 0), (0, 3 - d))), (b, k, 3))
    height = 0.0 if d == 2 else np.nan
    tags = multilaterate(points, ranges, ranges > 0.0, height, 10.0 * sigma).positions[:, 0, :d]

    def errors_at(tags: Floats, devices: Floats) -> Floats:
        return ranges - np.linalg.norm(tags[:, None] - devices, axis=2)

    damping, errors = 0.1, errors_at(tags, devices)
    for _ in range(ROUNDS):
        width = max(sigma, 3.0 * float(np.median(np.abs(errors))))
        roots = 1.0 / np.hypot(1.0, errors / width)
        slopes = (tags[:, None] - devices) * (roots / (ranges - errors + 1e-9 * sigma))[..., None]
        inverse = np.linalg.inv(slopes.swapaxes(1, 2) @ slopes + damping * np.eye(d))
        left = np.eye(k) - slopes @ inverse @ slopes.swapaxes(1, 2)
        normal = np.einsum("bia,bij,bjc->iajc", slopes, left, slopes).reshape(k * d, -1)
        pull = np.einsum("bia,bij,bj->ia", slopes, left, roots * errors)
        step = -np.linalg.solve(normal + damping * np.eye(k * d), pull.ravel()).reshape(k, d)
        rest = roots * errors + (slopes * step).sum(axis=2)
        moved = tags + np.einsum("bac,bkc,bk->ba", inverse, slopes, rest), devices + step
        after = errors_at(*moved)
        if np.log1p((after / width) ** 2).sum() < np.log1p((errors / width) ** 2).sum():
            (tags, devices), errors, damping = moved, after, max(0.2 * damping, 1e-9)
        else:
            damping *= 10.0
    return float(loss(errors / sigma).sum()), devices
