"""A network with fewer anchors than dimensions, in a frame that its own sensors define.

The frame takes d + 1 points: the anchors, then the first localized sensors by index that stand
clear of those before. Point 0 is the origin, point 1 lies on +x, point 2 in the xy plane at +y,
and point 3 at +z. Anchors keep their coordinates, so two of them (in 3-D) replace the x axis by
their line, with y level and to its left.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from canonloc_ros.arrays import Bools, Floats, Ints
from canonloc_ros.estimation.link_fit import Options
from canonloc_ros.estimation.locate import Location, Search
from canonloc_ros.solver.geometry import Geometry, Reason, Status, assess
from canonloc_ros.solver.geometry.covariance import Held
from canonloc_ros.solver.geometry.graph import Graph
from canonloc_ros.solver.geometry.rigidity import generic_test
from canonloc_ros.solver.problem import Problem
from canonloc_ros.solver.robust import TRUSTED
from canonloc_ros.solver.threads import single_thread

CLEAR = 0.25  # a frame point stands this share of the greatest distance off the points before


def survey(
    problem: Problem, options: Options, start: Floats | None = None
) -> tuple[Location, Ints]:
    """The location, and the sensors that define its frame. `options.side` plays no part."""
    with single_thread():
        search = Search(problem, replace(options, side=None), _strangers(problem))
        search.run(start, _assess_shape)
        if search.dual is None:
            return search.conclude(), search.solved
        fit, geometry = search.fit, search.geometry
        localized = np.flatnonzero(geometry.statuses[search.solved] == Status.LOCALIZED)
        points = np.concatenate([problem.anchors, fit.y[localized]])
        chosen = _frame(points, len(problem.anchors))[0]
        target = _target_axes(problem.anchors)
        home = problem.anchors[0] if len(problem.anchors) else 0.0
        sensors = localized[chosen[len(problem.anchors) :] - len(problem.anchors)]
        held, marks = _held(sensors, target, len(problem.anchors)), search.solved[sensors]

        def framed(places: Floats, own: Floats) -> Floats:
            """By the frame points of their `own` layout."""
            corners = np.concatenate([problem.anchors, own])
            return (places - corners[0]) @ _axes(corners).T @ target + home

        alternatives = framed(geometry.alternatives, fit.y[sensors])
        search.rivals = [(odds, framed(y, y[marks])) for odds, y in search.rivals]
        fit.y = framed(fit.y, fit.y[sensors])
        for node, projector in held:
            fit.y[node] -= projector @ (fit.y[node] - home)
        search.geometry = replace(geometry, alternatives=alternatives)
        search.dual = replace(search.dual, positions=fit.y)
        return search.conclude(held), marks


def _strangers(problem: Problem) -> Ints:
    """A reason against every sensor outside the main part: the anchors', or else the largest."""
    parts = problem.parts()
    heard = parts[problem.i[problem.j >= problem.n]]
    sizes = np.bincount(parts)
    main = heard[np.argmax(sizes[heard])] if len(heard) else np.argmax(sizes)
    reasons = np.where(sizes[parts] > 1, Reason.NO_ANCHORS, Reason.FEW_LINKS)
    reasons[parts == main] = Reason.NONE
    if sizes[main] + len(problem.anchors) <= problem.dim:
        reasons[parts == main] = Reason.FEW_LINKS
    return reasons


def _assess_shape(
    problem: Problem, y: Floats, trust: Floats, side: None, *, improve: bool
) -> Geometry:
    """`assess`, with a rigid simplex of the network's own points standing in for anchors."""
    good = trust >= TRUSTED
    graph = Graph(problem.with_links(good), y, trust[good])
    pins = _pins(graph)[: problem.n]
    result = Geometry.of(y, np.zeros(problem.n, int), graph.degrees[: problem.n])
    if pins.sum() + len(problem.anchors) <= problem.dim:
        result.reasons[:] = Reason.FLEX
        return result
    index = np.argsort(
        np.argsort(np.concatenate([pins, np.ones(len(problem.anchors), bool)]), kind="stable")
    )
    n = int((~pins).sum())
    links = np.minimum(index[problem.i], index[problem.j]) < n
    kept, anchors = problem.with_links(links), np.concatenate([y[pins], problem.anchors])
    columns = (index[kept.i], index[kept.j], kept.ranges, kept.sigmas)
    pinned = Problem.build(n, anchors, *columns, rise=kept.rise)
    found = assess(pinned, y[~pins], trust[links], improve=improve)
    found.reasons[found.reasons == Reason.ANCHOR_MIRROR] = Reason.PATCH
    found.reasons[found.reasons == Reason.FEW_ANCHORS] = Reason.FLEX
    return result.updated(np.flatnonzero(~pins), found)


def _pins(graph: Graph) -> Bools:
    """The anchors, and well-linked sensors that make them a rigid simplex, if there are such."""
    pins = np.arange(len(graph.points)) >= graph.n
    if not pins.any():
        pins[np.argmax(graph.degrees)] = True
    while (count := int(pins.sum())) <= graph.dim:
        ties = np.bincount(graph.around(np.flatnonzero(pins))[1], minlength=len(pins)) * ~pins
        candidates = (ties == ties.max()) & (ties > 0)
        if count == graph.dim and ties.max() < count:
            candidates = _largest_group(graph, pins)
        if not candidates.any():
            break
        heights = _heights(graph.points, np.flatnonzero(pins))[0]
        owners, others, _ = graph.around(np.arange(len(pins)))
        support = np.bincount(owners, candidates[others], len(pins)) + 0.01 * graph.degrees
        pins[np.argmax(np.where(candidates, heights * support**2, -1.0))] = True
    return pins


def _largest_group(graph: Graph, pins: Bools) -> Bools:
    """The largest set that is fixed to d pins but for its mirror image."""
    while True:
        flex, groups = generic_test(graph, pins)
        if not flex.any():
            break
        # Flexing points lose their links and count as fixed, which takes them out.
        kept = ~flex[graph.problem.i] & ~flex[graph.problem.j]
        graph = Graph(graph.problem.with_links(kept), graph.points[: graph.n], graph.trust[kept])
        pins = pins | flex
    hinged = [g for g in groups if pins[np.unique(graph.around(g)[1])].sum() >= graph.dim]
    return graph.mask(max(hinged, key=len, default=np.zeros(0, np.intp)))


def _heights(points: Floats, base: Ints | list[int]) -> tuple[Floats, Floats]:
    """Each point's distance, and its vector, from the span of the `base` points."""
    spokes = points - points[base[0]]
    span = np.linalg.qr(spokes[base[1:]].T)[0] if len(base) > 1 else spokes[:0].T
    spokes = spokes - spokes @ span @ span.T
    return np.linalg.norm(spokes, axis=1), spokes


def _frame(points: Floats, fixed: int) -> tuple[Ints, Floats]:
    """The d + 1 frame points, the first `fixed` ones among them, and their axes as rows."""
    chosen = list(range(max(fixed, 1)))
    while len(chosen) <= points.shape[1]:
        heights = _heights(points, chosen)[0]
        heights[chosen] = -1.0
        chosen.append(int(np.argmax(heights >= CLEAR * heights.max())))
    return np.array(chosen), _axes(points[chosen])


def _axes(corners: Floats) -> Floats:
    axes, triangle = np.linalg.qr((corners[1:] - corners[0]).T)
    return (axes * np.where(triangle.diagonal() < 0, -1.0, 1.0)).T


def _target_axes(anchors: Floats) -> Floats:
    """The directions, as rows, that the frame's axes take in the result."""
    if len(anchors) < 2:
        return np.eye(anchors.shape[1])
    along = (anchors[1] - anchors[0]) / np.linalg.norm(anchors[1] - anchors[0])
    left = np.cross([0.0, 0.0, 1.0], along)
    left = left / np.linalg.norm(left) if np.linalg.norm(left) > 1e-9 else np.eye(3)[1]
    return np.array([along, left, np.cross(along, left)])


def _held(sensors: Ints, axes: Floats, anchors: int) -> Held:
    """Frame point t has no freedom along axis t and the later ones."""
    ranks = range(anchors, len(axes))
    return [(int(s), axes[t:].T @ axes[t:]) for t, s in zip(ranks, sensors, strict=False)]
