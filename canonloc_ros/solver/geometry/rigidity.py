"""What the links allow whatever their lengths: flexes and second solutions.

Both are properties of the graph, so they are tested with the points at random places, where no
coincidence hides them. A sensor can flex if a null vector of the rigidity matrix R moves it.
Every configuration with the same lengths is in equilibrium under the same self-stresses (Connelly),
so a sensor is unique if no null vector of a random self-stress's Laplacian G(s) moves it.
"""

from __future__ import annotations

import numpy as np
from scipy.sparse import coo_matrix
from scipy.sparse.linalg import splu

from canonloc_ros.arrays import Bools, Floats, Ints
from canonloc_ros.errors import SolverError
from canonloc_ros.solver.geometry.graph import Graph
from canonloc_ros.solver.geometry.result import Reason
from canonloc_ros.solver.linear import Pattern
from canonloc_ros.solver.problem import Problem

SHIFT = 1e-10  # eigenvalues well below this count as zero
MOVES = 1e-6  # entries of a null vector above this count as motion


def plainly_loose(problem: Problem) -> Ints:
    """(n,) a Reason for each sensor that counting alone shows to be unlocalizable, else 0."""
    n, size = problem.n, problem.n + len(problem.anchors)
    reasons, needed = np.zeros(size, int), problem.dim - problem.pinned
    i, j, reason = problem.i, problem.j, Reason.FEW_LINKS
    while True:
        degrees = np.bincount(i, minlength=size) + np.bincount(j, minlength=size)
        short = (degrees[:n] < needed) & (reasons[:n] == 0)
        if not short.any():
            break
        reasons[:n][short], reason = reason, Reason.LOOSE_NEIGHBOURS
        keep = (reasons[i] == 0) & (reasons[j] == 0)
        i, j = i[keep], j[keep]
    parts = problem.parts()
    anchored = np.bincount(parts[problem.i[problem.j >= n]], minlength=n)[parts] > 0
    turning = _turning(problem, parts, i[j >= n], j[j >= n] - n)
    reasons[:n][turning & (reasons[:n] == 0)] = Reason.FEW_ANCHORS
    reasons[:n][~anchored & (np.bincount(parts)[parts] > 1)] = Reason.NO_ANCHORS
    return reasons[:n]


def _turning(problem: Problem, parts: Ints, sensors: Ints, anchors: Ints) -> Bools:
    """(n,) the part can turn: it hears only one place, or in 3-D only places on a line."""
    count, d = int(parts.max(initial=-1)) + 1, problem.dim
    if not len(sensors):
        return np.ones(problem.n, bool)
    pairs = np.unique(parts[sensors] * len(problem.anchors) + anchors)
    owners, places = pairs // len(problem.anchors), problem.anchors[pairs % len(problem.anchors)]
    heard = np.maximum(np.bincount(owners, minlength=count), 1)
    means = (
        np.transpose([np.bincount(owners, column, count) for column in places.T]) / heard[:, None]
    )
    spokes, scatter = places - means[owners], np.zeros((count, d, d))
    np.add.at(scatter, owners, spokes[:, :, None] * spokes[:, None])
    spreads = np.sqrt(np.linalg.eigvalsh(scatter).clip(0.0) / heard[:, None])
    tiny = 1e-9 * float(np.abs(problem.anchors).max())
    turning = np.sqrt((scatter[:, 0, 0] + scatter[:, 1, 1]) / heard) <= tiny
    if d == 3:
        slack = np.clip(np.median(problem.sigmas), 1e-7 * spreads[:, 2], 0.02 * spreads[:, 2])
        turning |= (spreads[:, 1] <= slack) & (np.bincount(parts, problem.pinned, count) == 0)
    return turning[parts]


def generic_test(graph: Graph, sure: Bools) -> tuple[Bools, list[Ints]]:
    """The mask of points that flex, and if none does, the sets that are not unique.

    The points of a set flip together. `sure` points are taken as fixed.
    """
    nodes = np.flatnonzero(~sure)
    i, j = graph.problem.i, graph.problem.j
    if not (~sure[i] & ~sure[j]).any():
        spare = graph.degrees - graph.freedom
        return ~sure & (spare < 0), list(np.flatnonzero(~sure & (spare == 0))[:, None])
    index = np.empty(len(sure), np.intp)
    index[np.argsort(sure, kind="stable")] = np.arange(len(sure))
    open_ = ~(sure[i] & sure[j])
    ends = np.sort([index[i[open_]], index[j[open_]]], axis=0)
    frame = _Framework(len(nodes), ends[0], ends[1], graph.dim, graph.pinned[nodes])
    flex = graph.mask(nodes[frame.flexes()])
    if flex.any():
        return flex, []
    motions = np.zeros((len(sure), 2))
    motions[nodes] = frame.second_solutions()
    sizes = np.linalg.norm(motions, axis=1)
    cross = motions[i, 0] * motions[j, 1] - motions[i, 1] * motions[j, 0]
    return flex, graph.components(sizes > MOVES, np.abs(cross) < 1e-4 * sizes[i] * sizes[j])


class _Framework:
    """The graph with its points at random places. Points n and up are fixed."""

    def __init__(self, n: int, i: Ints, j: Ints, dim: int, pinned: Bools) -> None:
        self.n, self.i, self.j, self.pinned = n, i, j, pinned
        self.rng = np.random.default_rng(0)
        points = self.rng.standard_normal((max(int(j.max()) + 1, n), dim))
        self.u = points[i] - points[j]
        self.free = np.ones((n, dim))
        self.free[pinned, -1] = 0.0
        held = (SHIFT + 1e14 * (1.0 - self.free))[:, :, None] * np.eye(dim)
        factor = Pattern(n, i, j, dim).factor(self.u[:, :, None] * self.u[:, None], held)
        if factor is None:
            raise SolverError("the rigidity matrix could not be factored")
        self.factor = factor

    def flexes(self) -> Bools:
        motion = self.rng.standard_normal(self.free.shape)
        for _ in range(3):
            motion = SHIFT * self.factor.solve(motion * self.free)
        return np.abs(motion).max(axis=1) > MOVES

    def second_solutions(self) -> Floats:
        """(n, 2) two random null vectors of the Laplacian of a random self-stress."""
        stress = self._self_stress()
        motions = self._null_vectors(stress, np.ones(self.n, bool))
        if self.pinned.any() and not self.pinned.all():
            motions[~self.pinned] += self._null_vectors(stress, ~self.pinned)
        return motions

    def _self_stress(self) -> Floats:
        n, i, j = self.n, self.i, self.j
        stress = self.rng.standard_normal(len(i))
        moves = np.zeros((max(int(j.max()) + 1, n), self.u.shape[1]))
        for _ in range(3):
            loads = [np.bincount(i, f, n) - np.bincount(j, f, n)[:n] for f in self.u.T * stress]
            moves[:n] = self.factor.solve(np.transpose(loads) * self.free)
            stress -= np.einsum("ed,ed->e", self.u, moves[i] - moves[j])
        return np.where(np.abs(stress) > 1e-9, stress, 0.0)

    def _null_vectors(self, stress: Floats, among: Bools) -> Floats:
        n, inner = self.n, self.j < self.n
        i, j, nodes = self.i[inner], self.j[inner], np.arange(n)
        diagonal = np.bincount(self.i, stress, n) + np.bincount(self.j, stress, n)[:n] + SHIFT
        values = np.concatenate([diagonal, -stress[inner], -stress[inner]])
        places = np.concatenate([nodes, i, j]), np.concatenate([nodes, j, i])
        matrix = coo_matrix((values, places), shape=(n, n)).tocsc()
        if not among.all():
            matrix = matrix[among][:, among]
        lu = splu(matrix, "MMD_AT_PLUS_A", 0.01, options={"SymmetricMode": True})
        vectors = self.rng.standard_normal((matrix.shape[0], 2))
        for _ in range(3):
            vectors = SHIFT * lu.solve(vectors)
        return vectors
