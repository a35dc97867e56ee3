"""Whole-network layouts by landmark MDS, and their alignment to the anchors."""

from __future__ import annotations

import numpy as np

from canonloc_ros.arrays import Floats, Ints
from canonloc_ros.solver.coldstart.network import Network, greatest
from canonloc_ros.solver.linear.incidence import sums


def landmark_layout(net: Network, count: int, rng: np.random.Generator) -> Floats:
    """(size, d) from shortest paths to `count` spread points of each part, in its own frame.

    Cheap and right for convex sites. Paths that go round corners straighten and twist the rest.
    """
    parts, dim = net.parts, net.dim
    marks: list[Ints] = []
    paths: list[Floats] = []
    nearest = np.full(net.size, np.inf)
    for _ in range(count):
        marks.append(greatest(parts, nearest if paths else rng.random(net.size)))
        paths.append(net.paths_from(marks[-1]))
        nearest = np.minimum(nearest, paths[-1])
    squares, chosen = np.stack(paths, axis=1) ** 2, np.stack(marks, axis=1)
    squares -= squares[chosen].mean(axis=1)[parts]
    squares -= squares.mean(axis=1, keepdims=True)
    values, vectors = np.linalg.eigh(-0.5 * squares[chosen])
    values = np.maximum(values[:, None, -dim:], 1e-3 * values[:, None, -1:])
    axes = vectors[:, :, -dim:] / np.sqrt(values)
    return -0.5 * np.einsum("pl,pld->pd", squares, axes[parts])


def align(net: Network, points: Floats, rng: np.random.Generator) -> Floats:
    """(size, d) each part turned, mirrored and moved onto its anchors and known heights.

    A little noise is added: a layout that is flat by accident would stay on a saddle.
    """
    n, problem = net.n, net.problem
    points = points + 0.01 * net.unit * rng.standard_normal(points.shape)
    goals, weights = net.points(points[:n]), (np.arange(net.size) >= n) + 1e-15
    if not problem.pinned.any():
        return rigid_fit(net, points, goals, weights)
    trials, errors = [], []
    for parity in (1.0, -1.0):
        fitted = rigid_fit(net, points, goals, weights, parity)
        pulls = weights + np.append(problem.pinned, np.zeros(net.size - n))
        for _ in range(20):
            pinned = net.points(problem.pin(fitted[:n]))
            fitted = rigid_fit(net, points, pinned, pulls, parity)
        trials.append(fitted)
        errors.append(np.bincount(net.parts, pulls * ((fitted - pinned) ** 2).sum(axis=1)))
    return np.where((errors[0] <= errors[1])[net.parts, None], *trials)


def rigid_fit(
    net: Network, points: Floats, goals: Floats, weights: Floats, parity: float = 0.0
) -> Floats:
    """Weighted Procrustes by part. A `parity` of 1 forbids a reflection and -1 forces one."""
    parts, count = net.parts, net.part_count
    shares = (weights / np.bincount(parts, weights)[parts])[:, None]
    points = points - sums(parts, shares * points, count)[parts]
    centres = sums(parts, shares * goals, count)[parts]
    moments = (shares * points)[:, :, None] * (goals - centres)[:, None]
    left, _, right = np.linalg.svd(sums(parts, moments, count))
    if parity:
        left[:, :, -1] *= parity * np.sign(np.linalg.det(left @ right))[:, None]
    return np.einsum("pa,pab->pb", points, (left @ right)[parts]) + centres
