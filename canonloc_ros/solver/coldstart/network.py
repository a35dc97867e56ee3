"""A problem as the search sees it: a graph of springs, in parts that share no point."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy.sparse import csr_matrix
from scipy.sparse.csgraph import dijkstra

from canonloc_ros.arrays import Bools, Floats, Ints
from canonloc_ros.cached import cached_property
from canonloc_ros.solver.problem import Problem

DENSE = 10  # mean links per sensor and dimension, from which a calm fit needs no search
FEW = 50  # points up to which all paths are found sooner than SciPy sets up a few searches
SPREAD = 10.0  # how much stiffer or softer than the typical link a spring may be


class Network:
    """Every part gets its own copy of the anchors that it hears, which leaves the cost as it is.

    Each sensor must have a link, and each link a positive weight.
    """

    def __init__(self, problem: Problem, parts: Ints) -> None:
        n, k, outer = problem.n, max(len(problem.anchors), 1), problem.j >= problem.n
        keys = parts[problem.i[outer]].astype(np.intp) * k + problem.j[outer] - n
        keys, copies = np.unique(keys, return_inverse=True)
        j = problem.j.copy()
        j[outer] = n + copies
        self.problem = replace(problem, anchors=problem.anchors[keys % k], j=j)
        self.n, self.dim, self.i, self.j = n, problem.dim, problem.i, j
        self.size = n + len(keys)  # points
        self.parts: Ints = np.concatenate([parts, keys // k])  # (size,)
        self.part_count = int(parts.max()) + 1

        self.unit = _typical_range(problem)
        self.lengths = np.sqrt(np.maximum(problem.targets, (1e-3 * self.unit) ** 2))
        stiffness = _range_stiffness(problem, self.unit)
        self.typical = _middle(stiffness)  # the cost is half this times misfit squared
        self.precision: Floats = np.sqrt(stiffness / self.typical)  # 1 / sigma, 1 if typical
        self.softened: Floats = np.clip(stiffness / self.typical, 1.0 / SPREAD, SPREAD)

    @cached_property
    def degrees(self) -> Ints:
        """(size,) the links of each point."""
        return np.bincount(np.append(self.i, self.j), minlength=self.size)

    @cached_property
    def dense(self) -> bool:
        """No fold can hide: sensors hear many others, or each hears enough anchors to be placed."""
        anchored = np.bincount(self.i[self.j >= self.n], minlength=self.n).min() > self.dim
        many = self.degrees[: self.n].mean() >= min(DENSE * self.dim, 0.5 * self.size)
        return bool(anchored or many)

    @cached_property
    def graph(self) -> csr_matrix:
        """(size, size) symmetric, with the length of each link; the mean where it is repeated."""
        ends, shape = (np.append(self.i, self.j), np.append(self.j, self.i)), (self.size,) * 2
        graph = csr_matrix((np.tile(self.lengths, 2), ends), shape=shape)
        if graph.nnz < 2 * len(self.i):
            graph.data /= csr_matrix((np.ones(2 * len(self.i)), ends), shape=shape).data
        return graph

    @cached_property
    def paths(self) -> Floats:
        """(size, size) the shortest chain of links between any two points of a small network."""
        paths = np.full((self.size, self.size), np.inf)
        paths[self.i, self.j] = paths[self.j, self.i] = self.lengths
        np.fill_diagonal(paths, 0.0)
        for row in paths:
            np.minimum(paths, row[:, None] + row, out=paths)
        return paths

    def paths_from(self, sources: Ints) -> Floats:
        """(size,) the shortest chain of links to each point from any of these."""
        if self.size <= FEW:
            return self.paths[sources].min(axis=0)
        return dijkstra(self.graph, indices=sources, min_only=True)

    def points(self, y: Floats) -> Floats:
        """(size, d) the sensors at `y` and the anchors."""
        return np.concatenate([y, self.problem.anchors])

    def at_points(self, values: Floats) -> Floats:
        """(size,) the sum of a value per link over each point's links."""
        return np.bincount(self.i, values, self.size) + np.bincount(self.j, values, self.size)

    def around(self, sensors: Bools, hops: int) -> Bools:
        """(n,) these sensors and those within some hops of them."""
        reached = np.append(sensors, np.zeros(self.size - self.n, bool))
        for _ in range(hops):
            reached |= self.graph @ reached > 0
        return reached[: self.n]


def _typical_range(problem: Problem) -> float:
    """A positive length that stands for the scale of the network."""
    return _middle(problem.ranges) or float(problem.ranges.max()) or 1.0


def _middle(values: Floats) -> float:
    return float(np.partition(values, len(values) // 2)[len(values) // 2])


def _range_stiffness(problem: Problem, unit: float) -> Floats:
    """(m,) the k_e with which a link costs about k_e misfit^2 / 2."""
    return 4.0 * problem.weights * np.maximum(problem.ranges, 0.03 * unit) ** 2


def greatest(groups: Ints, values: Floats) -> Ints:
    """The place of the greatest value in each group that occurs, by rising group."""
    order = np.lexsort((-values, groups))
    return order[np.flatnonzero(np.diff(groups[order], prepend=-1))]
