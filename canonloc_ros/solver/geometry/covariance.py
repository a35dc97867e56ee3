"""Marginal covariances: the diagonal blocks of the inverse of the whole information matrix.

Two corrections keep them true where a linear model is not. In the plane of its neighbours a
sensor has no linear information across the plane, yet it cannot stray far. And an error ellipse
that is long for its distance from the anchors is really an arc, which needs width.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy.sparse import csr_matrix
from scipy.spatial import cKDTree

from canonloc_ros.arrays import Bools, Floats
from canonloc_ros.errors import SolverError
from canonloc_ros.solver.linear import Factor, Pattern
from canonloc_ros.solver.linear.blocks import eigh, identity
from canonloc_ros.solver.problem import Problem

STIFF = 1e12  # a held coordinate, relative to the sensor's links
DENSE = 20_000  # entries up to which products with a full matrix are sooner done than sparse ones
SLACK = (1e-11, 1e-9, 1e-7)  # what is added so that a sensor that flexes stops nothing

Held = Sequence[tuple[int, Floats]]  # sensors with the projector (d, d) on what a frame fixes


def with_arcs(blocks: Floats, radii: Floats, pinned: Bools) -> Floats:
    """Covariances (n, d, d) widened for ellipses that bend, at these squared radii (n,)."""
    values, vectors = eigh(blocks)
    values = np.minimum(np.maximum(values, 0.0), 1e4 * radii[:, None])
    # An arc of radius R and length s leaves its tangent by s^2 / 2R, and by 2R at the most.
    values += np.minimum(0.75 * values[:, -1] ** 2 / radii, radii)[:, None]
    blocks = (vectors * values[:, None]) @ vectors.transpose(0, 2, 1)
    if np.count_nonzero(pinned):
        blocks[pinned, -1] = blocks[pinned, :, -1] = 0.0
    return blocks


class Information:
    """H = A' W A at `y`, factored, with A the derivative of the distances and W (m,) `weights`."""

    def __init__(
        self,
        problem: Problem,
        y: Floats,
        weights: Floats,
        pattern: Pattern | None = None,
        held: Held = (),
    ) -> None:
        self.problem, self.y, self.weights, self.held = problem, y, weights, held
        points = np.concatenate([y, problem.anchors]).T
        u = points.take(problem.i, axis=1) - points.take(problem.j, axis=1)
        self._squares = (u * u).sum(axis=0) + problem.rise**2 + problem.sigmas**2
        g = u / np.sqrt(self._squares)
        self._directions = g.T
        self._blocks = ((g * weights)[:, None] * g).transpose(2, 0, 1)
        pattern = pattern or Pattern(problem.n, problem.i, problem.j, problem.dim, places=y)
        self.factor = self._factor(pattern)

    def jacobian(self) -> Floats | csr_matrix:
        """A, (m, n d). It is sparse unless it is small."""
        problem, (m, d) = self.problem, self._directions.shape
        ends, shape = np.array([problem.i, problem.j]).T, (m, problem.n * d)
        values = np.array([np.ones(m), -1.0 * (problem.j < problem.n)]).T[..., None]
        values = values * self._directions[:, None]
        # An anchor's zeros are added to the sensor's entries.
        columns = np.where(ends < problem.n, ends, ends[:, :1])[..., None] * d + np.arange(d)
        if m * shape[1] > DENSE:
            return csr_matrix((values.ravel(), columns.ravel(), np.arange(m + 1) * 2 * d), shape)
        places = columns + shape[1] * np.arange(m)[:, None, None]
        return np.bincount(places.ravel(), values.ravel(), m * shape[1]).reshape(shape)

    def marginals(self) -> tuple[Floats, Floats]:
        """The linear covariances (n, d, d), and the variance (m,) of each link's fitted length."""
        nodes, links = self.factor.blocks()
        g = self._directions.T
        return nodes, ((links.transpose(1, 2, 0) * g).sum(axis=1) * g).sum(axis=0)

    def covariances(self, linear: Floats | None = None) -> Floats:
        """(n, d, d) from these `linear` ones, which are by default the factor's own."""
        problem, d = self.problem, self.problem.dim
        blocks = self.factor.diagonal_blocks() if linear is None else linear
        nearest = self._at_nodes(self.weights) / self._at_nodes(self.weights / self._squares)
        fixed = np.concatenate([problem.anchors, self.y[[node for node, _ in self.held]]])
        radii = np.maximum(nearest, cKDTree(fixed).query(self.y)[0] ** 2)
        blocks = with_arcs(blocks, radii, problem.pinned)
        for node, projector in self.held:
            blocks[node] = (identity(d) - projector) @ blocks[node] @ (identity(d) - projector)
        return 0.5 * (blocks + blocks.transpose(0, 2, 1))

    def moved(self, marginals: Floats, squares: Floats) -> Floats:
        """(n, d, d) what further errors of the links, of these variances (m,), add to `marginals`.

        Each moves its own two ends alone.
        """
        pulls = self._summed(self._blocks * (self.weights * squares)[:, None, None])
        return marginals @ pulls @ marginals

    def _summed(self, blocks: Floats) -> Floats:
        """(n, d, d) over each node's links."""
        d = self.problem.dim
        sums = [self._at_nodes(blocks[:, a, b]) for a in range(d) for b in range(d)]
        return np.transpose(sums).reshape(-1, d, d)

    def _at_nodes(self, values: Floats) -> Floats:
        return self.problem.at_nodes(values) + 1e-200

    def _factor(self, pattern: Pattern) -> Factor:
        problem, d = self.problem, self.problem.dim
        size = self._at_nodes(self.weights)
        held = np.zeros((problem.n, d, d))
        held[:, -1, -1] = problem.pinned
        for node, projector in self.held:
            held[node] += 1e-4 * projector  # along no axis, so more would drown the rest
        nodes = STIFF * size[:, None, None] * held + self._across_planes(size, held)
        for slack in SLACK:
            factor = pattern.factor(self._blocks, nodes + slack * size[:, None, None] * identity(d))
            if factor is not None:
                return factor
        raise SolverError("the information matrix could not be factored")

    def _across_planes(self, size: Floats, held: Floats) -> Floats:
        """(n, d, d) a step z that no link sees still costs sum w (z^2 / 2d)^2."""
        own = self._summed(self._blocks) + size[:, None, None] * (
            held / held.max(axis=(1, 2), initial=1e-300)[:, None, None]
        )
        values, vectors = eigh(own)
        floor = 0.25 * np.sqrt(self._at_nodes(self.weights / self._squares))
        lack = np.maximum(floor - values[:, 0], 0.0) * (values[:, 1] > floor)
        return lack[:, None, None] * vectors[:, :, :1] * vectors[:, None, :, 0]
