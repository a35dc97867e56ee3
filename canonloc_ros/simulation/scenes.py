"""Seeded static networks with known truth, by name."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.spatial import cKDTree

from canonloc_ros.arrays import Bools, Floats, Ints
from canonloc_ros.errors import InputError
from canonloc_ros.solver.problem import Problem

_Layout = Callable[[np.random.Generator, int], tuple[Floats, Floats]]  # -> sensors, anchors

_MAX_LINKS = 20_000_000
_EXACT_SIGMA = 1e-3  # stated for exact ranges, because weights need some sigma
_CORNERS = np.array([[0.0, 0.0], [0.0, 1.0], [1.0, 0.0], [1.0, 1.0]])


@dataclass(frozen=True, eq=False)
class Scene:
    """A network and its truth. Points 0..n-1 are sensors and n..n+k-1 are anchors."""

    truth: Floats  # (n, d)
    anchors: Floats  # (k, d)
    i: Ints  # (m,) always a sensor
    j: Ints  # (m,)
    ranges: Floats  # (m,)
    sigmas: Floats  # (m,)
    outliers: Bools  # (m,) links made grossly wrong
    radio_range: float  # inf where all hear all

    def problem(self, weights: Floats | float | None = None) -> Problem:
        """The cost, weighted by the noise unless `weights` are given."""
        n = len(self.truth)
        links = (self.i, self.j, self.ranges, self.sigmas)
        return Problem.build(n, self.anchors, *links, weights=weights)


@dataclass(frozen=True)
class _Family:
    description: str
    layout: _Layout
    sensors: int
    radio_range: float = math.inf
    degree: float | None = None  # sets the radio range when given
    noise: float = 0.01
    sigma: float = 0.0


def _two_sensors(rng: np.random.Generator, n: int) -> tuple[Floats, Floats]:
    if n != 2:
        raise InputError("the scene paper2 has exactly two sensors")
    anchors = np.array([[-1, 1], [-1, -1], [1, 1], [1, -1]]) * [2.0, math.sqrt(3.0)]
    return np.array([[-1.0, 0.0], [1.0, 0.0]]), anchors


def _centred_square(rng: np.random.Generator, n: int) -> tuple[Floats, Floats]:
    return rng.random((n, 2)) - 0.5, 0.9 * _CORNERS - 0.45


def _cornered_square(rng: np.random.Generator, n: int) -> tuple[Floats, Floats]:
    return rng.random((n, 2)), _CORNERS.copy()


def _room(rng: np.random.Generator, n: int) -> tuple[Floats, Floats]:
    """Four corner anchors, and up to four more at the middle of the walls."""
    size = rng.uniform(8.0, 20.0, 2)
    walls = np.array([[0.5, 0.0], [0.5, 1.0], [0.0, 0.5], [1.0, 0.5]])
    anchors = np.concatenate([_CORNERS, rng.permutation(walls)[: rng.integers(5)]])
    return rng.uniform(0.05, 0.95, (n, 2)) * size, anchors * size


def _room_3d(rng: np.random.Generator, n: int) -> tuple[Floats, Floats]:
    size = np.array([10.0, 8.0, 3.0])
    anchors = np.array([[x, y, z] for z in (0.0, 1.0) for x, y in _CORNERS])
    return rng.uniform(0.05, 0.95, (n, 3)) * size, anchors * size


def _bunched(rng: np.random.Generator, n: int) -> tuple[Floats, Floats]:
    return rng.random((n, 2)), 0.2 * rng.random((5, 2))


def _floor(
    size: tuple[float, ...],
    anchors: Callable[[int], int],
    inside: Callable[[Floats], Bools] | None = None,
) -> _Layout:
    """Sensors and anchors spread evenly at random over the part of a box that is `inside`."""

    def layout(rng: np.random.Generator, n: int) -> tuple[Floats, Floats]:
        total = n + anchors(n)
        points = np.empty((0, len(size)))
        while len(points) < total:
            batch = rng.random((total, len(size))) * size
            points = np.concatenate([points, batch if inside is None else batch[inside(batch)]])
        return points[:n], points[n:total]

    return layout


def _in_c(p: Floats) -> Bools:
    return (p[:, 0] < 0.3) | (np.abs(p[:, 1] - 0.5) > 0.2)


def _in_l(p: Floats) -> Bools:
    return p.min(axis=1) < 0.35


def _in_ring(p: Floats) -> Bools:
    return np.abs(np.linalg.norm(p - 0.5, axis=1) - 0.39) < 0.11


def _few(n: int) -> int:
    return max(6, n // 50)


def _more(n: int) -> int:
    return max(8, n // 50)


_SQUARE = (1.0, 1.0)
_FAMILIES = {
    "paper2": _Family("the paper's two sensors, exact ranges", _two_sensors, 2, 2.001, noise=0.0),
    "paper18": _Family("the paper's 18 sensors, exact ranges", _centred_square, 18, noise=0.0),
    "paper20": _Family("the paper's 20 sensors", _cornered_square, 20, 0.4, noise=0.001),
    "paper200": _Family("the paper's 200 sensors", _cornered_square, 200, 0.3, noise=0.001),
    "room": _Family("tags that all hear 4 to 8 anchors", _room, 10, noise=0.0, sigma=0.1),
    "room3d": _Family("tags in a 10 x 8 x 3 m room", _room_3d, 10, noise=0.0, sigma=0.1),
    "sparse200": _Family("unit square, 6 random anchors", _floor(_SQUARE, _few), 200, 0.14),
    "sparse1000": _Family("unit square, 20 random anchors", _floor(_SQUARE, _few), 1000, 0.07),
    "sparse10000": _Family("unit square, 200 random anchors", _floor(_SQUARE, _few), 10000, 0.022),
    "c_shape": _Family("a C-shaped floor", _floor(_SQUARE, _more, _in_c), 300, degree=11),
    "l_shape": _Family("an L-shaped floor", _floor(_SQUARE, _more, _in_l), 300, degree=11),
    "ring": _Family("a ring-shaped floor", _floor(_SQUARE, _more, _in_ring), 300, degree=11),
    "corridor": _Family("a 10 x 1 corridor", _floor((10.0, 1.0), _more), 300, degree=11),
    "corner": _Family("5 anchors bunched in one corner", _bunched, 200, degree=12),
    "volume": _Family("a unit cube", _floor((1.0, 1.0, 1.0), _more), 300, degree=16),
    "uniform": _Family("unit square, 2 % anchors", _floor(_SQUARE, _few), 200, degree=16),
}

SCENES: dict[str, str] = {name: family.description for name, family in _FAMILIES.items()}


def make_scene(
    name: str,
    seed: int = 0,
    noise: float | None = None,
    *,
    sigma: float | None = None,
    sensors: int | None = None,
    degree: float | None = None,
    outliers: float = 0.0,
) -> Scene:
    """One of `SCENES`. The layout depends on the seed and the size, not on noise or outliers.

    `noise` is the range noise as a fraction of each range and `sigma` in units of length;
    with neither, the scene has its own. `sensors` and the mean `degree` replace the scene's.
    A share `outliers` of the links is made too long or too short by 20 to 100 % of the longest.
    """
    if name not in _FAMILIES:
        raise InputError(f"no scene is named {name!r}; the scenes are {', '.join(SCENES)}")
    family = _FAMILIES[name]
    if noise is None and sigma is None:
        noise, sigma = family.noise, family.sigma
    noise, sigma = noise or 0.0, sigma or 0.0
    n = family.sensors if sensors is None else sensors
    degree = family.degree if degree is None else degree
    _check(seed, noise, sigma, n, degree, outliers)

    rng = np.random.default_rng(seed)
    truth, anchors = family.layout(rng, n)
    points = np.concatenate([truth, anchors])
    tree = cKDTree(points)
    reach = family.radio_range if degree is None else _range_for_degree(tree, truth, degree)
    i, j = _links(tree, truth, reach)
    distances = np.linalg.norm(points[i] - points[j], axis=1)
    sigmas = np.hypot(noise * distances, sigma)
    ranges = np.abs(distances + sigmas * rng.standard_normal(len(i)))
    wrong = _corrupt(ranges, outliers, rng)
    return Scene(truth, anchors, i, j, ranges, np.where(sigmas, sigmas, _EXACT_SIGMA), wrong, reach)


def _check(
    seed: int, noise: float, sigma: float, n: int, degree: float | None, outliers: float
) -> None:
    limits = {
        "seed": (seed, 0, 2**63),
        "noise": (noise, 0, 1),
        "sigma": (sigma, 0, 1_000_000),
        "sensors": (n, 1, 1_000_000),
        "degree": (1 if degree is None else degree, 1, 1000),
        "outliers": (outliers, 0, 1),
    }
    for name, (value, low, high) in limits.items():
        if not low <= value <= high:
            raise InputError(f"{name} must lie between {low} and {high}, not {value}")


def _range_for_degree(tree: cKDTree, sensors: Floats, degree: float) -> float:
    """The radio range at which a sensor has `degree` links on average."""
    sample = sensors[:5000]
    near = tree.query(sample, k=min(tree.n, int(3 * degree) + 10))[0]
    lengths = np.sort(near[:, 1:], axis=None)
    return float(lengths[min(round(degree * len(sample)), len(lengths)) - 1]) * (1 + 1e-12)


def _links(tree: cKDTree, sensors: Floats, reach: float) -> tuple[Ints, Ints]:
    degree = tree.query_ball_point(sensors[:100], reach, return_length=True).mean()
    if degree * len(sensors) / 2 > _MAX_LINKS:
        raise InputError(f"the scene would have over {_MAX_LINKS:,} links; give a lower degree")
    pairs = tree.query_pairs(reach, output_type="ndarray")
    pairs = pairs[pairs[:, 0] < len(sensors)]
    order = np.lexsort((pairs[:, 1], pairs[:, 0]))
    return pairs[order, 0], pairs[order, 1]


def _corrupt(ranges: Floats, share: float, rng: np.random.Generator) -> Bools:
    """Spoil some ranges in place. Half are shortened, where they stay positive."""
    wrong = rng.permutation(len(ranges)) < round(share * len(ranges))
    errors = rng.uniform(0.2, 1.0, len(ranges)) * ranges.max(initial=0.0)
    short = rng.random(len(ranges)) < 0.5
    shortened = np.maximum(ranges - errors, 0.1 * ranges)
    short &= ranges - shortened >= 0.2 * ranges.max(initial=0.0)
    ranges[wrong] = np.where(short, shortened, ranges + errors)[wrong]
    return wrong
