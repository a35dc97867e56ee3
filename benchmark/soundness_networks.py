"""Awkward networks for the soundness run, each with the starts that lead to its rival minima."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from canonloc_ros.arrays import Bools, Floats
from canonloc_ros.solver.problem import Problem

KINDS = (
    "room",
    "multi-hop",
    "near mirror",
    "exact mirror",
    "few anchors",
    "hinged node",
    "outliers",
    "odd weights",
    "heights",
    "exact ranges",
    "thin cliques",
    "folded cliques",
    "wrong basin",
)
STARTS = 40
FOLDS = 12  # starts of the large networks, whose searches take most of the time


def make_network(kind: str, rng: np.random.Generator) -> tuple[Problem, Floats]:
    """The problem in about a unit box, and starts (count, n, d) of which the first is the truth."""
    makers = {"thin cliques": _thin, "folded cliques": _folded, "wrong basin": _large}
    if kind in makers:
        return makers[kind](rng)
    problem, truth = _small(kind, rng)
    starts = rng.uniform(-1.0, 2.0, (STARTS, *truth.shape))
    kept = rng.random((STARTS // 2, problem.n, 1)) >= 0.3
    starts[: STARTS // 2] = np.where(kept, truth, starts[: STARTS // 2])
    starts[0], starts[1] = truth, _flipped(truth, np.ones(problem.n, bool))
    return problem, starts


def _small(kind: str, rng: np.random.Generator) -> tuple[Problem, Floats]:
    dim = 3 if kind == "heights" or rng.random() < 0.3 else 2
    n = int(rng.integers(5, 13) if kind == "multi-hop" else rng.integers(1, 7))
    k = int(rng.integers(dim + 1) if kind == "few anchors" else rng.integers(dim + 1, 7))
    n += 2 * (kind in ("few anchors", "hinged node"))
    noise = 10.0 ** (rng.uniform(-9, -4) if rng.random() < 0.15 else rng.uniform(-4, -1.2))
    truth, anchors = rng.random((n, dim)), 1.4 * rng.random((k, dim)) - 0.2
    if "mirror" in kind:
        anchors[:, -1] *= noise * 10.0 ** rng.uniform(-3, 1.5) * (kind == "near mirror")
    points = np.concatenate([truth, anchors])
    i, j = (ends[np.triu_indices(n + k, 1)[0] < n] for ends in np.triu_indices(n + k, 1))
    lengths = np.linalg.norm(points[i] - points[j], axis=1)
    keep = rng.random(len(i)) < rng.choice([1.0, 1.0, 0.8])
    if kind == "multi-hop":
        keep = lengths < np.quantile(lengths, rng.uniform(0.45, 0.8))
    elif kind == "hinged node":
        keep[rng.permutation(np.flatnonzero(i == 0))[rng.integers(1, dim + 2) :]] = False
    elif kind != "few anchors" and rng.random() < 0.25:
        keep &= j >= n
    keep[-1] = True
    i, j, lengths = i[keep], j[keep], lengths[keep]
    sigmas = noise * rng.uniform(0.5, 2.0, len(i))
    ranges = np.abs(lengths + sigmas * rng.normal(size=len(i)) * (kind != "exact ranges"))
    if kind == "outliers":
        ranges *= np.where(rng.random(len(i)) < 0.15, rng.uniform(0.2, 2.0, len(i)), 1.0)
    problem = Problem.build(n, anchors, i, j, ranges, sigmas)
    if kind == "odd weights":
        factors = rng.choice([0.0, 1e-200, 1e-12, 1e-3, 1e3, *[1.0] * 12], len(i))
        return replace(problem, weights=problem.weights * factors), truth
    if kind == "heights" and rng.random() < 0.5:
        rise = points[i, 2] - points[j, 2]
        return replace(problem, anchors=anchors[:, :2], rise=rise), truth[:, :2]
    if kind == "heights":
        return replace(problem, heights=np.where(rng.random(n) < 0.5, truth[:, 2], np.nan)), truth
    return problem, truth


def _thin(rng: np.random.Generator) -> tuple[Problem, Floats]:
    """All hear all within a slab that is from far thinner than the noise to far thicker."""
    dim, n, noise = int(rng.integers(2, 4)), int(rng.integers(3, 11)), 10.0 ** rng.uniform(-5, -1.5)
    points = rng.random((n + int(rng.integers(dim + 3)), dim)) - 0.5
    points[:, -1] *= min(np.sqrt(noise) * 10.0 ** rng.uniform(-2, 1), 1.0)
    points[rng.random(len(points)) < 0.1, -1] = 0.3  # a few stand clear of it
    problem = _measured(points, n, np.ones((len(points),) * 2, bool), noise, rng)
    flips = rng.random((STARTS, n)) < rng.random((STARTS, 1))
    flips[0], flips[1] = False, True
    return problem, np.array([_flipped(points[:n], flip) for flip in flips])


def _folded(rng: np.random.Generator) -> tuple[Problem, Floats]:
    """Two cliques share a nearly straight hinge, and one of them holds the anchors."""
    dim, noise = int(rng.integers(2, 4)), 10.0 ** rng.uniform(-4, -1.5)
    sizes = [rng.integers(2, 6), rng.integers(dim, dim + 3), rng.integers(3), rng.integers(dim, 6)]
    groups = np.repeat(np.arange(4), sizes)  # the wing, the hinge, the base and the anchors
    points, n = rng.random((len(groups), dim)), sum(sizes[:3])
    points[groups == 1, -1] *= noise * 10.0 ** rng.uniform(-1, 1.3)
    points[groups > 1, -1] *= -1.0
    linked = (groups[:, None] != 0) | (groups <= 1)
    problem = _measured(points, n, linked & linked.T, noise, rng)
    flips = rng.random((STARTS, n)) < 0.15
    flips[:2] = False
    flips[1::2] ^= groups[:n] == 0
    return problem, np.array([_flipped(points[:n], flip) for flip in flips])


def _large(rng: np.random.Generator) -> tuple[Problem, Floats]:
    """Up to 60 nodes of limited radio range. Each start has an edge of the network folded over."""
    dim, n = 2 + int(rng.random() < 0.25), int(rng.integers(15, 61))
    points = rng.random((n + int(rng.integers(dim, 7)), dim))
    lengths = np.linalg.norm(points[:, None] - points, axis=2)
    reach = np.quantile(lengths, min(rng.uniform(4, 8) * dim / len(points), 1.0))
    problem = _measured(points, n, lengths < reach, reach * 10.0 ** rng.uniform(-3, -1.3), rng)
    starts = np.repeat(points[None, :n], FOLDS, axis=0)
    for start in starts[1:]:
        normal = rng.normal(size=dim)
        heights = start @ normal / (normal @ normal)
        beyond = np.maximum(heights - np.quantile(heights, rng.uniform(0.5, 0.97)), 0.0)
        start -= 2.0 * beyond[:, None] * normal
    return problem, starts


def _measured(
    points: Floats, n: int, linked: Bools, noise: float, rng: np.random.Generator
) -> Problem:
    """A third have proportional noise, and in 3-D a quarter have some known heights."""
    i, j = np.nonzero(np.triu(linked, 1)[:n])
    lengths = np.linalg.norm(points[i] - points[j], axis=1)
    sigmas = noise * (lengths / lengths.mean() if rng.random() < 1 / 3 else np.ones(len(i)))
    ranges = np.abs(lengths + sigmas * rng.normal(size=len(i)))
    heights = None
    if points.shape[1] == 3 and rng.random() < 0.25:
        heights = np.where(rng.random(n) < 0.6, points[:n, 2], np.nan)
    return Problem.build(n, points[n:], i, j, ranges, sigmas, heights=heights)


def _flipped(y: Floats, chosen: Bools) -> Floats:
    """With the last coordinate of the chosen sensors negated."""
    flipped = y.copy()
    flipped[chosen, -1] *= -1.0
    return flipped
