"""Judge each sensor: localized, ambiguous or unlocalizable.

1. Sensors that can move without changing a trusted range are unlocalizable, and are taken out.
2. Sensors that the graph does not make unique are ambiguous.
3. So are those with another position that fits within the noise: a mirror image of the sensor or
   of a patch, or the choice of other links to trust.
4. `side` chooses between mirror images across anchors.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from canonloc_ros.arrays import Bools, Floats, Ints
from canonloc_ros.solver.geometry.graph import Graph, mirror_planes
from canonloc_ros.solver.geometry.growth import FIRM, grow_bodies
from canonloc_ros.solver.geometry.patches import best_mirror, patch_flips
from canonloc_ros.solver.geometry.result import APART, FITS, Flip, Geometry, Reason
from canonloc_ros.solver.geometry.rigidity import generic_test, plainly_loose
from canonloc_ros.solver.geometry.scatter import chance_fits
from canonloc_ros.solver.geometry.seats import disputed, rivals, single_mirrors
from canonloc_ros.solver.problem import Problem
from canonloc_ros.solver.robust import SATURATION, TRUSTED
from canonloc_ros.solver.threads import single_thread

BETTER = 0.05  # the fall in chi-square for which `improve` takes a mirror image
ROUNDS = 3
SEARCHED = 100  # sensors up to which `improve` also searches from random starts


def assess(
    problem: Problem,
    y: Floats,
    trust: Floats | None = None,
    side: Floats | None = None,
    *,
    improve: bool = False,
) -> Geometry:
    """The geometry at `y`, by the noise in `problem.sigmas`; the weights play no part.

    `trust` (m,) is the robust factor. `side` (d,) may have NaN for a coordinate that is not known.
    Sensors are moved to the image that `side` picks and, with `improve`, to one that fits better.
    `improve` also searches small, barely rigid groups for layouts that are no mirror images.
    """
    trust = np.ones(len(problem.i)) if trust is None else trust
    moved = np.zeros(problem.n, bool)
    with single_thread():
        for left in reversed(range(ROUNDS)):
            geometry = _assess_once(problem, y, trust, side, improve and left > 0)
            y, moved = geometry.positions, moved | geometry.moved
            if not geometry.moved.any():
                break
        _mark_leaning(problem, trust, side, geometry)
    return replace(geometry, moved=moved)


def _mark_leaning(problem: Problem, trust: Floats, side: Floats | None, geometry: Geometry) -> None:
    """A sensor that may trust the wrong links holds no other in place."""
    sure = ~np.isin(geometry.reasons, (Reason.DISPUTED, Reason.OUTVOTED))
    if sure.all() or not sure.any():
        return
    (rest, links), rows = problem.with_sensors(sure), np.flatnonzero(sure)
    without = _assess_once(rest, geometry.positions[sure], trust[links], side, False)
    leaning = (without.reasons >= Reason.MIRROR) & (geometry.reasons[sure] < Reason.MIRROR)
    rows, others = rows[leaning], without.alternatives[leaning]
    geometry.alternatives[rows], geometry.structural[rows] = others, np.isnan(others[:, 0])
    geometry.reasons[rows] = np.where(geometry.structural[rows], Reason.NOT_UNIQUE, Reason.DISPUTED)


def _assess_once(
    problem: Problem, y: Floats, trust: Floats, side: Floats | None, improve: bool
) -> Geometry:
    good = trust >= TRUSTED
    trusted = problem if good.all() else problem.with_links(good)
    if not np.array_equal(trusted.weights, trusted.weights.clip(1e-300)):
        trusted = replace(trusted, weights=np.ones(len(trusted.i)))
    graph = Graph(trusted, y, trust[good])
    links = graph.degrees[: problem.n]
    geometry = Geometry.of(y, np.zeros(problem.n, int), links)
    if not _held_by_anchors(graph):
        geometry = _assess_trusted(graph, geometry, side, improve)
    reasons, freedom = geometry.reasons, graph.freedom[: problem.n]
    if not good.all():
        whole = Graph(problem, geometry.positions, trust)
        had_enough = whole.degrees[: problem.n] >= freedom
        reasons[(reasons == Reason.FEW_LINKS) & had_enough] = Reason.REJECTED_LINKS
        _mark_disputed(whole, geometry)
    reasons[(reasons == Reason.NONE) & (links <= freedom + 1)] = Reason.NO_REDUNDANCY
    return geometry


def _held_by_anchors(graph: Graph) -> bool:
    """Whether the anchors alone fix every sensor, as in most rooms."""
    problem, n = graph.problem, graph.n
    direct = problem.j >= n
    owners = problem.i[direct]
    if (np.bincount(owners, minlength=n) <= graph.freedom[:n]).any():
        return False
    spokes = graph.points[problem.j[direct]] - graph.points[owners]
    return bool(
        (mirror_planes(owners, spokes, graph.stiffness[direct], problem.pinned)[2] > FIRM).all()
    )


def _assess_trusted(
    graph: Graph, geometry: Geometry, side: Floats | None, improve: bool
) -> Geometry:
    rows = np.arange(graph.n)
    while len(rows):
        loose = plainly_loose(graph.problem)
        if not loose.any():
            sure, patches = grow_bodies(graph)
            flex, groups = generic_test(graph, sure)
            loose = flex[: graph.n] * Reason.FLEX
            if not loose.any():
                flips = _flips(graph, patches, groups)
                if improve and side is None:
                    flips += _chance_flips(graph, sure, groups)
                return geometry.updated(
                    rows, _judge(graph, geometry.links[rows], flips, groups, side, improve)
                )
        if len(rows) < len(geometry.reasons):
            loose[loose == Reason.FEW_LINKS] = Reason.LOOSE_NEIGHBOURS
        geometry.reasons[rows] = loose
        rest, links = graph.problem.with_sensors(loose == 0)
        rows = rows[loose == 0]
        graph = Graph(rest, geometry.positions[rows], graph.trust[links])
    return geometry


def _flips(graph: Graph, patches: list[Ints], groups: list[Ints]) -> list[Flip]:
    flips, mirrors = single_mirrors(graph)
    if groups:
        patches = patches + groups + graph.components(graph.mask(np.concatenate(groups)))
    distinct = {nodes.tobytes(): nodes for nodes in patches if len(nodes) > 1}
    mirrors += [m for nodes in distinct.values() if (m := best_mirror(graph, nodes))]
    return sorted(flips + patch_flips(graph, mirrors), key=lambda flip: -len(flip.nodes))


def _chance_flips(graph: Graph, sure: Bools, groups: list[Ints]) -> list[Flip]:
    """Search the groups that the graph makes unique, but not by trilateration."""
    if graph.n > SEARCHED:
        return []
    open_ = ~sure & ~graph.mask(np.concatenate([np.zeros(0, np.intp), *groups]))
    return [flip for nodes in graph.components(open_) for flip in chance_fits(graph, nodes)]


def _judge(
    graph: Graph,
    links: Ints,
    flips: list[Flip],
    groups: list[Ints],
    side: Floats | None,
    improve: bool,
) -> Geometry:
    here = graph.points[: graph.n]
    result = Geometry.of(here.copy(), np.zeros(graph.n, int), links)
    settled, touched = np.zeros(graph.n, bool), np.zeros(len(graph.points), bool)
    for nodes in groups:
        result.structural[nodes] = True
    for flip in flips:
        nodes = flip.nodes
        leaning = _leaning(graph, flip, side)
        wanted = leaning < 0 if leaning else improve and flip.excess < -BETTER
        if wanted and not touched[nodes].any():
            result.positions[nodes], result.moved[nodes] = flip.images, True
            if flip.neighbours and not leaning:  # or a stiff link would pull the flip back
                result.positions[flip.neighbours[0]] = flip.neighbours[1]
            touched[nodes] = touched[graph.around(nodes)[1]] = True
        if leaning > 0 or (leaning < 0 and result.moved[nodes].all()):
            settled[nodes[flip.apart | result.structural[nodes]]] = True
        else:
            _mark(result, here, flip)
    for nodes in groups:
        hinged = settled[nodes].all() and (
            len(graph.anchors_heard(nodes)) >= graph.freedom[nodes].min()
        )
        result.structural[nodes] = not hinged
    unmarked = result.reasons == Reason.NONE
    result.reasons[unmarked & settled] = Reason.BY_SIDE
    result.reasons[unmarked & result.structural] = Reason.NOT_UNIQUE
    return result


def _leaning(graph: Graph, flip: Flip, side: Floats | None) -> int:
    """1 if `side` picks the present place, -1 if it picks the image, 0 if it says nothing."""
    if side is None or flip.plane is None or flip.excess < -FITS:
        return 0
    origin, normal = flip.plane
    if np.abs(normal[np.isnan(side)]).sum() > 0.2:
        return 0
    wanted = float(np.nansum((side - origin) * normal))
    if abs(wanted) < graph.problem.sigmas[graph.around(flip.nodes[:1])[2]].min():
        return 0
    return 1 if wanted * np.sum((graph.points[flip.nodes] - flip.images) @ normal) >= 0 else -1


def _mark(result: Geometry, here: Floats, flip: Flip) -> None:
    """Record the flip for the nodes that it moves further than any other did."""
    nodes = flip.nodes
    known = np.linalg.norm(result.alternatives[nodes] - here[nodes], axis=1)
    further: Bools = ~(1.01 * known >= np.linalg.norm(flip.images - here[nodes], axis=1))
    further &= flip.apart | result.structural[nodes]
    result.alternatives[nodes[further]] = flip.images[further]
    result.reasons[nodes[further]] = flip.reason if flip.plane is None else Reason.ANCHOR_MIRROR


def _mark_disputed(graph: Graph, geometry: Geometry) -> None:
    nodes = disputed(graph)
    nodes = nodes[geometry.reasons[nodes] < Reason.MIRROR]
    if len(nodes):
        places, excess = rivals(graph, nodes)
        distances = graph.distances(nodes, places - graph.points[nodes])
        tied = (excess < SATURATION / 2) & (distances > 2.0 * APART)
        geometry.reasons[nodes[tied]] = Reason.DISPUTED
        geometry.alternatives[nodes[tied]] = places[tied]
    kept, total = geometry.links, graph.degrees[: graph.n]
    few = (3 * kept <= total) | ((2 * kept <= total) & (kept <= graph.freedom[: graph.n] + 2))
    outvoted = few & (geometry.reasons < Reason.FEW_LINKS)
    geometry.reasons[outvoted], geometry.structural[outvoted] = Reason.OUTVOTED, True
