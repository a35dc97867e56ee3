"""Grow bodies by trilateration, to find what is surely fixed and which patches may flip.

A point joins a body when its links into the body rule out its mirror image. Where growth stalls,
what lies beyond hangs on too few links or on links from too thin a layer. Those sets are the
patches that are worth reflecting.
"""

from __future__ import annotations

import numpy as np

from canonloc_ros.arrays import Bools, Ints
from canonloc_ros.solver.geometry.graph import Graph, mirror_planes
from canonloc_ros.solver.geometry.result import FITS

FIRM = 4.0 * FITS  # the chi-square by which a mirror image must miss for a point to join
PASSES = 8
TRIES = 3  # seeds per set and pass


def grow_bodies(graph: Graph) -> tuple[Bools, list[Ints]]:
    """The points that trilateration ties to the anchors, and the patches to test."""
    sure = np.arange(len(graph.points)) >= graph.n
    _grow(graph, sure, np.flatnonzero(sure), ~sure)
    placed, patches = sure.copy(), []
    for _ in range(PASSES):
        sets = [nodes for nodes in graph.components(~placed) if len(nodes) > 1]
        patches += sets
        count = placed.sum()
        for nodes in sets:
            if len(nodes) > graph.dim + 3:
                body = _body(graph, nodes)
                own = body[~placed[body]]
                patches.append(own)
                placed[body] = True
                if sure[body].sum() > graph.dim:
                    sure[body] = True
                    _grow(graph, sure, own, ~sure)
        placed |= sure
        if placed.sum() == count:
            break
    return sure, [nodes for nodes in patches if len(nodes) > 1]


def _body(graph: Graph, nodes: Ints) -> Ints:
    """A body within `nodes` and their neighbours; empty if none can be started."""
    untried, best = graph.mask(nodes), nodes[:0]
    allowed = untried | graph.mask(graph.around(nodes)[1])
    for _ in range(TRIES):
        seed = int(nodes[np.argmax(graph.degrees[nodes] * untried[nodes])])
        simplex = _simplex(graph, seed)
        if len(simplex) > graph.dim:
            body = graph.mask(simplex)
            _grow(graph, body, simplex, allowed & ~body)
            best = max(best, np.flatnonzero(body), key=len)
            untried &= ~body
        untried[seed] = untried[graph.neighbours(seed)] = False
        if len(best) > 4 * graph.dim or not untried.any():
            break
    return best


def _simplex(graph: Graph, seed: int) -> Ints:
    """Up to d + 1 points that all hear each other, well spread and with neighbours in common."""
    members, common = [seed], graph.neighbours(seed)[:64]
    spokes = graph.points[common] - graph.points[seed]
    while len(members) <= graph.dim and len(common):
        owners, others, _ = graph.around(common)
        shared = np.bincount(owners, graph.mask(common)[others], len(common))
        heights = np.sqrt(np.einsum("kd,kd->k", spokes, spokes))
        best = int(np.argmax(heights * (shared + 0.01) ** 2))
        members.append(int(common[best]))
        axis = spokes[best] / max(heights[best], 1e-300)
        keep = graph.mask(others[owners == best])[common]
        common, spokes = common[keep], (spokes - np.outer(spokes @ axis, axis))[keep]
    return np.array(members)


def _grow(graph: Graph, body: Bools, fresh: Ints, open_: Bools) -> None:
    """Add to the mask `body`, outwards from `fresh`, the points of `open_` that it fixes."""
    while len(fresh):
        near = graph.around(fresh)[1]
        nodes = np.unique(near[open_[near]])
        owners, others, links = graph.around(nodes)
        inside = body[others]
        owners, others, links = owners[inside], others[inside], links[inside]
        enough = np.bincount(owners, minlength=len(nodes)) > graph.freedom[nodes]
        if not enough.any():
            return
        spokes = graph.points[others] - graph.points[nodes[owners]]
        costs = mirror_planes(owners, spokes, graph.stiffness[links], graph.pinned[nodes])[2]
        fresh = nodes[enough & (costs > FIRM)]
        body[fresh], open_[fresh] = True, False
