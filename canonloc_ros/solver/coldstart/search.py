"""Landmark MDS aligned to the anchors, then the perturbed dual."""

from __future__ import annotations

import numpy as np
from scipy.sparse import coo_matrix
from scipy.sparse.csgraph import dijkstra

from canonloc_ros.arrays import Floats
from canonloc_ros.solver.dual import minimize
from canonloc_ros.solver.problem import Problem


def cold_start(problem: Problem, *, robust: bool = False, seed: int = 0) -> Floats:
    """(n, d) a local minimum of the cost, found without a guess."""
    n, d, k = problem.n, problem.dim, len(problem.anchors)
    if not len(problem.i):
        return problem.pin(np.zeros((n, d)))
    rng = np.random.default_rng(seed)
    a, b = np.triu_indices(min(k, 50), 1)
    spans = np.linalg.norm(problem.anchors[a] - problem.anchors[b], axis=1)
    lengths = np.concatenate([np.sqrt(np.maximum(problem.targets, 0)), spans]) + 1e-12
    ends = np.concatenate([problem.i, a + n]), np.concatenate([problem.j, b + n])
    marks = rng.permutation(n + k)[:30]
    far = dijkstra(coo_matrix((lengths, ends), shape=(n + k, n + k)), False, marks)
    far = np.where(np.isfinite(far), far, far[np.isfinite(far)].max()) ** 2
    far -= far.mean(0)
    far -= far.mean(1, keepdims=True)
    values, vectors = np.linalg.eigh(-0.5 * far[:, marks] + 0.5 * far[:, marks].mean(1)[:, None])
    values, vectors = values[::-1][:d], vectors[:, ::-1][:, :d]
    points = np.zeros((n + k, d))
    points[:, : len(values)] = -0.5 * far.T @ vectors / np.sqrt(values.clip(1e-6 * values[0]))
    if k:
        points -= points[n:].mean(0)
        u, _, vt = np.linalg.svd(points[n:].T @ (problem.anchors - problem.anchors.mean(0)))
        points = points @ u @ vt + problem.anchors.mean(0)
    start = points[:n] + 0.01 * np.median(problem.ranges) * rng.standard_normal((n, d))
    return minimize(problem, problem.pin(start)).positions
