"""Other places for single sensors, with their neighbours held where they are."""

from __future__ import annotations

import numpy as np

from canonloc_ros.arrays import Floats, Ints
from canonloc_ros.solver import robust
from canonloc_ros.solver.geometry.graph import Graph, mirror_planes
from canonloc_ros.solver.geometry.result import APART, FITS, Flip, Reason
from canonloc_ros.solver.linear.incidence import sums
from canonloc_ros.solver.seat import seat, settle

NEARLY = 10.0 * FITS  # a mirror image this good may fit once the neighbours give way
ROUGH = 2.0  # times the noise: how far a place that d links give may miss the others


def single_mirrors(graph: Graph) -> tuple[list[Flip], list[tuple[Ints, Floats, Floats]]]:
    """The mirror images that fit, and those that may yet: (node, a point, the normal)."""
    sensors = np.arange(graph.n)
    owners, others, links = graph.around(sensors)
    spokes = graph.points[others] - graph.points[owners]
    normals, offsets, least = mirror_planes(
        owners, spokes, graph.stiffness[links], graph.pinned[sensors]
    )
    nodes = np.flatnonzero(least < 2.0 * NEARLY)
    if not len(nodes):
        return [], []
    here, normals = graph.points[nodes], normals[nodes]
    feet = here + offsets[nodes, None] * normals
    starts, precision = np.stack([here, 2.0 * feet - here], axis=1), np.sqrt(graph.information)
    places, costs = settle(graph.problem, graph.points[sensors], nodes, starts, precision, False)
    images, excess = places[:, 1], costs[:, 1] - costs[:, 0]
    apart = graph.distances(nodes, images - here) > np.maximum(APART, 2.0 * excess)
    degrees, heard = graph.degrees[nodes], np.bincount(owners, others >= graph.n, graph.n)[nodes]
    bare = degrees == graph.freedom[nodes]
    flips, doubts = [], []
    for k in np.flatnonzero((apart | bare) & (excess < NEARLY)):
        row = slice(k, k + 1)
        if excess[k] < FITS:
            plane = (feet[k], normals[k]) if heard[k] >= graph.freedom[nodes[k]] else None
            flips.append(Flip(nodes[row], images[row], apart[row], excess[k], plane, Reason.MIRROR))
        elif heard[k] < degrees[k]:
            doubts.append((nodes[row], feet[k], normals[k]))
    return flips, doubts


def disputed(graph: Graph) -> Ints:
    """The sensors that lose so much to the robust loss that other links may be the right ones."""
    problem, n = graph.problem, graph.n
    doubt = 1.0 - graph.trust
    lost = np.bincount(problem.i, doubt, n) + np.bincount(problem.j, doubt, n)[:n]
    degrees = graph.degrees[:n]
    return np.flatnonzero(
        (lost > np.maximum(0.5, (degrees - graph.dim) / 5)) & (degrees > graph.dim)
    )


def rivals(graph: Graph, nodes: Ints) -> tuple[Floats, Floats]:
    """The best other place (k, d) by the robust loss, and its loss (k,) over the present one."""
    problem, y = graph.problem.weighted(), graph.points[: graph.n]
    starts = seat(problem, y, nodes, robust=True, noise=ROUGH).places
    places, costs = settle(problem, y, nodes, starts, 1.0 / problem.sigmas, True)
    owners, others, links = graph.around(nodes)
    u = np.concatenate([y[nodes, None], places], axis=1)[owners] - graph.points[others, None]
    lengths = np.sqrt((u * u).sum(axis=2) + problem.rise[links, None] ** 2)
    z = (lengths - problem.ranges[links, None]) / problem.sigmas[links, None]
    # A rival must take in a link that does not fit here.
    gains = np.maximum(robust.trust(z[:, 1:]) - robust.trust(z[:, :1]), 0.0)
    costs[sums(owners, gains, len(nodes)) < robust.TRUSTED] = np.inf
    chosen = np.arange(len(nodes)), costs.argmin(axis=1)
    return places[chosen], costs[chosen] - np.bincount(owners, robust.penalty(z[:, 0]))
