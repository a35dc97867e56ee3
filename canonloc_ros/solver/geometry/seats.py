"""Other places for single sensors, with their neighbours held where they are."""

from __future__ import annotations

import numpy as np

from canonloc_ros.arrays import Floats, Ints
from canonloc_ros.solver import robust
from canonloc_ros.solver.geometry.graph import Graph, mirror_planes
from canonloc_ros.solver.geometry.result import APART, FITS, Flip, Reason

NEARLY = 10.0 * FITS  # a mirror image this good may fit once the neighbours give way
DRAWS = 24  # sets of d links that are tried per sensor
BATCH = 2000  # sensors whose candidates are in memory at once


class Stars:
    """Some sensors, each with its links. Every one must have a link."""

    def __init__(self, graph: Graph, nodes: Ints) -> None:
        self.owners, self.others, links = graph.around(nodes)
        self.here, self.ends = graph.points[nodes], graph.points[self.others]
        self.degrees, self.pinned = graph.degrees[nodes], graph.pinned[nodes]
        self.starts = np.cumsum(self.degrees) - self.degrees
        problem = graph.problem
        self.ranges, self.sigmas = problem.ranges[links], problem.sigmas[links]
        self.rise, self.trust = problem.rise[links], graph.trust[links]

    def total(self, values: Floats, axis: int = -1) -> Floats:
        return np.add.reduceat(values, self.starts, axis=axis)

    def scores(self, places: Floats) -> Floats:
        """(..., links) misfit over sigma with the sensors at `places` (..., k, d)."""
        u = places[..., self.owners, :] - self.ends
        return (
            np.sqrt(np.einsum("...d,...d->...", u, u) + self.rise**2) - self.ranges
        ) / self.sigmas

    def cost(self, places: Floats, reweigh: bool) -> Floats:
        z = self.scores(places)
        return self.total(robust.penalty(z) if reweigh else self.trust * z * z)

    def settle(self, places: Floats, reweigh: bool, steps: int = 4) -> tuple[Floats, Floats]:
        """Damped Gauss-Newton steps that never raise the cost. Returns places and costs."""
        costs, damping = self.cost(places, reweigh), np.full(len(places), 1e-4)
        eye = np.eye(places.shape[1])
        for _ in range(steps):
            z = self.scores(places)
            lengths = np.maximum(z * self.sigmas + self.ranges, self.sigmas)
            g = (places[self.owners] - self.ends) / (lengths * self.sigmas)[:, None]
            g[self.pinned[self.owners], -1] = 0.0
            pulls = g * (robust.trust(z) if reweigh else self.trust)[:, None]
            normal = self.total(pulls[:, :, None] * g[:, None], 0)
            size = np.trace(normal, axis1=1, axis2=2) + 1e-200
            normal += (damping * size)[:, None, None] * eye
            slope = self.total(pulls * z[:, None], 0)
            trial = places - np.linalg.solve(normal, slope[:, :, None])[:, :, 0]
            after = self.cost(trial, reweigh)
            better = after < costs
            places, costs = np.where(better[:, None], trial, places), np.minimum(after, costs)
            damping = np.where(better, damping / 3.0, damping * 30.0)
        return places, costs

    def crossings(self) -> Floats:
        """(2 DRAWS, k, d) the places where the spheres of d links drawn at random meet."""
        k, d = self.here.shape
        draws = np.random.default_rng(0).random((DRAWS, 1, d)) * (self.degrees[:, None] - range(d))
        picks = draws.astype(np.intp)
        picks[..., 1] += picks[..., 1] >= picks[..., 0]
        if d == 3:
            for earlier in np.moveaxis(np.sort(picks[..., :2]), -1, 0):
                picks[..., 2] += picks[..., 2] >= earlier
        picks += self.starts[:, None]
        squares, base = (self.ranges**2 - self.rise**2)[picks], self.ends[picks[..., 0]]
        edges = self.ends[picks[..., 1:]] - base[..., None, :]
        gram = edges @ np.swapaxes(edges, -1, -2)
        lengths = np.einsum("...aa->...a", gram)
        ridge = (1e-9 * lengths.sum(-1) + 1e-200)[..., None, None] * np.eye(d - 1)
        sides = 0.5 * (lengths + squares[..., :1] - squares[..., 1:])
        foot = (np.linalg.solve(gram + ridge, sides[..., None]) * edges).sum(-2)
        first = edges[..., 0, :]
        normal = np.cross(first, edges[..., 1, :]) if d == 3 else first[..., ::-1] * [1.0, -1.0]
        height = np.maximum(squares[..., 0] - (foot * foot).sum(-1), 0.0)
        lift = normal * np.sqrt(height / ((normal * normal).sum(-1) + 1e-100))[..., None]
        places = np.concatenate([base + foot + lift, base + foot - lift])
        places[:, self.pinned, -1] = self.here[self.pinned, -1]
        return places.reshape(2 * DRAWS, k, d)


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
    stars, normals = Stars(graph, nodes), normals[nodes]
    feet = stars.here + offsets[nodes, None] * normals
    present = stars.settle(stars.here, False, steps=1)[1]
    images, costs = stars.settle(2.0 * feet - stars.here, False)
    excess, distances = costs - present, graph.distances(nodes, images - stars.here)
    apart = distances > np.maximum(APART, 2.0 * excess)
    bare = stars.degrees == graph.freedom[nodes]
    heard = stars.total((stars.others >= graph.n).astype(int))
    flips, doubts = [], []
    for k in np.flatnonzero((apart | bare) & (excess < NEARLY)):
        row = slice(k, k + 1)
        if excess[k] < FITS:
            plane = (feet[k], normals[k]) if heard[k] >= graph.freedom[nodes[k]] else None
            flips.append(Flip(nodes[row], images[row], apart[row], excess[k], plane, Reason.MIRROR))
        elif heard[k] < stars.degrees[k]:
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
    if len(nodes) > BATCH:
        found = [rivals(graph, nodes[k : k + BATCH]) for k in range(0, len(nodes), BATCH)]
        return np.concatenate([f[0] for f in found]), np.concatenate([f[1] for f in found])
    stars = Stars(graph, nodes)
    candidates = stars.crossings()
    z, now = stars.scores(candidates), stars.scores(stars.here)
    # A rival must take in a link that does not fit here. Crossings are rough, hence the slack.
    gained = stars.total(np.maximum(robust.trust(z) - robust.trust(now), 0.0))
    costs = stars.total(robust.loss(0.5 * z)) + 1e9 * (gained < 0.3)
    best = candidates[costs.argmin(axis=0), np.arange(len(nodes))]
    places, after = stars.settle(best, True)
    return places, after - stars.cost(stars.here, True)
