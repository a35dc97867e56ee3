"""Mirror images of whole patches.

Reflecting a patch changes only the links that leave it. With a and b the signed distances of such
a link's ends from the mirror, its squared length changes by 4 a b. The best mirror of each patch
is found from that. The patch and its neighbours then settle, to see whether the image holds.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cache
from itertools import combinations

import numpy as np

from canonloc_ros.arrays import Floats, Ints
from canonloc_ros.solver.dual import minimize
from canonloc_ros.solver.geometry.graph import Graph
from canonloc_ros.solver.geometry.result import APART, FITS, Flip, Reason
from canonloc_ros.solver.problem import Problem

HOPEFUL = 40.0 * FITS  # a reflection that costs less may fit once it has settled
THIN = 0.05  # so may one whose hinge is this flat, relative to its width: large networks bend
HINGES = 8  # the most-used ends of the cut, through which planes are tried

Mirror = tuple[Ints, Floats, Floats]  # the nodes, a point of the plane, and its normal


def best_mirror(graph: Graph, nodes: Ints) -> Mirror | None:
    """The plane across which the patch flips most cheaply; None if that is hopeless."""
    owners, outer, links = graph.around(nodes)
    cut = ~graph.mask(nodes)[outer]
    inner, outer, stiffness = nodes[owners[cut]], outer[cut], graph.stiffness[links[cut]]
    if not len(inner):
        return None
    ends, uses = np.unique(np.concatenate([outer, inner]), return_counts=True)
    hinges = graph.points[ends[np.argsort(-uses, kind="stable")[:HINGES]]]
    fitted = [_fitted_plane(graph.points[side], stiffness) for side in (outer, inner)]
    origins, normals = _planes_through(hinges, bool(graph.pinned[nodes].any()))
    origins = np.concatenate([[plane[0] for plane in fitted], origins])
    normals = np.concatenate([[plane[1] for plane in fitted], normals])
    levels = np.einsum("kd,kd->k", origins, normals)
    sample = slice(None, None, 1 + len(inner) // 2000)
    a, b = (graph.points[side[sample]] @ normals.T - levels for side in (inner, outer))
    costs = 4.0 * stiffness[sample] @ (a * b) ** 2
    # A patch that lies in the plane is its own image there.
    moved = graph.points[nodes[:: 1 + len(nodes) // 200]] @ normals.T - levels
    costs[(moved * moved).max(axis=0) * graph.information[links].max() < 1.0] = np.inf
    held = nodes[graph.pinned[nodes]][:200]
    lifts = (graph.points[held] @ normals.T - levels) * normals[:, -1]
    costs += (lifts * lifts).sum(axis=0) * graph.information[links].mean()
    best = int(np.argmin(costs))
    if costs[best] < HOPEFUL:
        return nodes, origins[best], normals[best]
    if fitted[0][2] < THIN and len(nodes) > 10 and not len(held):
        return nodes, origins[0], normals[0]
    return None


def _fitted_plane(points: Floats, weights: Floats) -> tuple[Floats, Floats, float]:
    """A point, the normal, and the points' thickness over their width."""
    centre = weights @ points / weights.sum()
    values, vectors = np.linalg.eigh((points - centre).T * weights @ (points - centre))
    return centre, vectors[:, 0], float(np.sqrt(abs(values[0]) / max(values[-1], 1e-300)))


@cache
def _subsets(count: int, size: int) -> Ints:
    return np.array(list(combinations(range(count), size)), np.intp).reshape(-1, size)


def _planes_through(points: Floats, upright: bool) -> tuple[Floats, Floats]:
    d = points.shape[1]
    sets = points[_subsets(len(points), 2 if upright else d)]
    edge = sets[:, 1] - sets[:, 0]
    if d == 2:
        normals = edge[:, ::-1] * [1.0, -1.0]
    else:
        normals = np.cross(edge, [0.0, 0.0, 1.0] if upright else sets[:, 2] - sets[:, 0])
    lengths = np.linalg.norm(normals, axis=1)
    return sets[lengths > 0, 0], normals[lengths > 0] / lengths[lengths > 0, None]


@dataclass(frozen=True, eq=False)
class _Trial:
    """A patch and the sensors around it, which are free, and the links that they have."""

    free: Ints  # the patch first
    links: Ints
    first: Ints  # index into free
    second: Ints  # index into free, or -1 - point for an end that is held


def _trial(graph: Graph, nodes: Ints) -> _Trial:
    near = np.unique(graph.around(nodes)[1])
    free = np.concatenate([nodes, near[(near < graph.n) & ~graph.mask(nodes)[near]]])
    owners, others, links = graph.around(free)
    index = -1 - np.arange(len(graph.points))
    index[free] = np.arange(len(free))
    once = index[others] < owners
    return _Trial(free, links[once], owners[once], index[others[once]])


def _joined(graph: Graph, trials: list[_Trial], starts: Ints) -> Problem:
    """All the trials as the separate parts of one problem, so that one solve settles them."""
    n, source = int(starts[-1]), graph.problem
    shifts = np.repeat(starts[:-1], [len(trial.links) for trial in trials])
    free, links, first, second = (
        np.concatenate([getattr(trial, name) for trial in trials])
        for name in ("free", "links", "first", "second")
    )
    return Problem.build(
        n,
        graph.points,
        first + shifts,
        np.where(second < 0, n - 1 - second, second + shifts),
        source.ranges[links],
        source.sigmas[links],
        weights=graph.stiffness[links] / 4.0,
        rise=source.rise[links],
        heights=None if source.heights is None else source.heights[free],
    )


def patch_flips(graph: Graph, mirrors: list[Mirror]) -> list[Flip]:
    """Those of the reflections that still fit, and are still reflections, after settling."""
    if not mirrors:
        return []
    trials = [_trial(graph, mirror[0]) for mirror in mirrors]
    starts = np.cumsum([0] + [len(trial.free) for trial in trials])
    problem = _joined(graph, trials, starts)
    here = graph.points[np.concatenate([trial.free for trial in trials])]
    thrown = here.copy()
    for start, (nodes, origin, normal) in zip(starts, mirrors, strict=False):
        rows = slice(start, start + len(nodes))
        thrown[rows] -= 2.0 * np.outer((here[rows] - origin) @ normal, normal)
    landed = minimize(problem, thrown, tolerance=1e-5, max_iterations=12, verify=False).positions
    settled = minimize(problem, here, tolerance=1e-3, max_iterations=2, verify=False).positions
    information = graph.information[np.concatenate([trial.links for trial in trials])]
    changes = information * (problem.misfits(landed) ** 2 - problem.misfits(settled) ** 2)
    owners = np.searchsorted(starts, problem.i, "right") - 1
    flips = []
    for k, excess in enumerate(np.bincount(owners, changes, len(trials))):
        nodes, origin, normal = mirrors[k]
        rows = slice(starts[k], starts[k] + len(nodes))
        steps = landed[rows] - here[rows]
        if excess < FITS and np.vdot(steps, steps) > 0.1 * np.sum((thrown[rows] - here[rows]) ** 2):
            apart = graph.distances(nodes, steps) > APART
            anchored = len(graph.anchors_heard(nodes)) >= graph.freedom[nodes].min()
            reason = Reason.PATCH if len(nodes) > 1 else Reason.MIRROR
            plane = (origin, normal) if anchored else None
            others = trials[k].free[len(nodes) :], landed[rows.stop : starts[k + 1]]
            flips.append(Flip(nodes, landed[rows], apart, excess, plane, reason, others))
    return flips
