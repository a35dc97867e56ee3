"""The links of a problem as each point sees them."""

from __future__ import annotations

import numpy as np
from scipy.sparse import coo_matrix
from scipy.sparse.csgraph import connected_components

from canonloc_ros.arrays import Bools, Floats, Ints
from canonloc_ros.cached import cached_property
from canonloc_ros.solver.problem import Problem


class Graph:
    """A problem at given positions. Arrays over points have the anchors after the sensors."""

    def __init__(self, problem: Problem, y: Floats, trust: Floats) -> None:
        self.problem, self.n, self.dim, self.trust = problem, problem.n, problem.dim, trust
        self.points = np.concatenate([y, problem.anchors])
        self.information = trust / problem.sigmas**2
        self.pinned = np.concatenate([problem.pinned, np.zeros(len(problem.anchors), bool)])
        self.freedom = self.dim - self.pinned  # coordinates that the links must fix

    @cached_property
    def degrees(self) -> Ints:
        return np.bincount(self._ends, minlength=len(self.points))

    @cached_property
    def stiffness(self) -> Floats:
        """(m,) the information on half the squared distance."""
        return self.information / (self.problem.ranges**2 + self.problem.sigmas**2)

    @cached_property
    def _ends(self) -> Ints:
        return np.concatenate([self.problem.i, self.problem.j])

    @cached_property
    def _rows(self) -> tuple[Ints, Ints, Ints]:
        order = np.argsort(self._ends, kind="stable")
        others = np.concatenate([self.problem.j, self.problem.i])[order]
        return np.cumsum(self.degrees) - self.degrees, others, order % max(len(self.trust), 1)

    def around(self, nodes: Ints) -> tuple[Ints, Ints, Ints]:
        """For each link of each of `nodes`, in order: index into nodes, other end, link."""
        starts, others, links = self._rows
        counts = self.degrees[nodes]
        owners = np.repeat(np.arange(len(nodes)), counts)
        places = np.arange(len(owners)) + (starts[nodes] - np.cumsum(counts) + counts)[owners]
        return owners, others[places], links[places]

    def neighbours(self, node: int) -> Ints:
        starts, others, _ = self._rows
        return others[starts[node] : starts[node] + self.degrees[node]]

    def mask(self, nodes: Ints) -> Bools:
        mask = np.zeros(len(self.points), bool)
        mask[nodes] = True
        return mask

    def components(self, among: Bools, links: Bools | bool = True) -> list[Ints]:
        """The connected sets of the points in the mask `among`, by these links."""
        nodes = np.flatnonzero(among)
        inner = among[self.problem.i] & among[self.problem.j] & links
        if not inner.any():
            return list(nodes[:, None])
        index = np.cumsum(among) - 1
        ends = index[self.problem.i[inner]], index[self.problem.j[inner]]
        matrix = coo_matrix((np.ones(len(ends[0])), ends), shape=(len(nodes), len(nodes)))
        labels = connected_components(matrix, directed=False)[1]
        return np.split(
            nodes[np.argsort(labels, kind="stable")], np.cumsum(np.bincount(labels))[:-1]
        )

    def anchors_heard(self, nodes: Ints) -> Ints:
        others = self.around(nodes)[1]
        return np.unique(others[others >= self.n])

    def distances(self, nodes: Ints, steps: Floats) -> Floats:
        """(k,) the squared Mahalanobis length of each node's step, with its neighbours held."""
        owners, others, links = self.around(nodes)
        u = self.points[nodes[owners]] - self.points[others]
        along = np.einsum("ed,ed->e", u, steps[owners])
        return np.bincount(owners, self.stiffness[links] * along**2, len(nodes))


def mirror_planes(
    owners: Ints, spokes: Floats, stiffness: Floats, pinned: Bools
) -> tuple[Floats, Floats, Floats]:
    """The plane that best holds each node's neighbours, which lie at `spokes` from it.

    Returns its normal (k, d), its signed distance (k,), and the least chi-square (k,) that a jump
    over it or out of the layer of neighbours costs: a step D costs at least D' M D, with M the
    neighbours' weighted scatter. A node of known height can only be mirrored in upright planes.
    """
    k, d = len(pinned), spokes.shape[1]
    total = np.maximum(np.bincount(owners, stiffness, k), 1e-300)
    weighted = spokes.T * stiffness
    means = np.array([np.bincount(owners, column, k) for column in weighted]) / total
    scatter = np.empty((d, d, k))
    for a in range(d):
        for b in range(a + 1):
            moment = np.bincount(owners, weighted[a] * spokes[:, b], k) / total
            scatter[a, b] = scatter[b, a] = moment - means[a] * means[b]
    if d == 3 and pinned.any():
        scatter[2, :, pinned] = scatter[:, 2, pinned] = 0.0
        scatter[2, 2, pinned] = 2.0 * (scatter[0, 0] + scatter[1, 1])[pinned] + 1e-300
    values, vectors = np.linalg.eigh(scatter.transpose(2, 0, 1))
    thickness, normals = np.maximum(values[:, 0], 0.0), vectors[:, :, 0]
    offsets = np.einsum("kd,dk->k", normals, means)
    return normals, offsets, 4.0 * total * thickness * (offsets**2 + thickness)
