"""The frame of a result, where the anchors do not fix it."""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace

import numpy as np

from canonloc_ros.advice.reasons import describe_frame
from canonloc_ros.arrays import Floats
from canonloc_ros.estimation.batch.records import Path
from canonloc_ros.estimation.batch.site import Node, Site
from canonloc_ros.estimation.batch.terms import Pin
from canonloc_ros.estimation.batch.unknowns import YAW, Paths, Unknowns
from canonloc_ros.estimation.survey import _frame, _held, _target_axes

EXACT = 1e-6  # typical ranges, or radians: the sigma of what defines the frame


@dataclass(frozen=True, eq=False)
class Frame:
    paths: Paths
    pins: dict[int, Pin] = field(default_factory=dict)
    sentence: str = ""  # "" if it is the anchors'
    handed: bool = True  # False if it is a survey's, in which a mirror image is the same layout
    doubtful: frozenset[int] = frozenset()  # nodes that the first guess could have put elsewhere


def dimension(site: Site) -> int:
    """In which a layout can turn as a whole. One known height keeps it level."""
    return min((node.dim for node in site.nodes if node.given is None), default=2)


def without_anchors(site: Site) -> Site:
    """Each is a device that stands still at an unknown place."""
    free = dimension(site) == 3 and all(node.reckoning is None for node in site.nodes)
    nodes = [
        Node(node.name, True, math.nan if free else node.given.positions[0, 2])
        if node.given
        else node
        for node in site.nodes
    ]
    return replace(site, nodes=tuple(nodes))


def mapped(path: Path, matrix: Floats, shift: Floats) -> Path:
    """Under an orthogonal (3, 3) matrix."""
    yaws = path.yaws
    if yaws is not None:
        x, y = matrix[:2, :2] @ [np.cos(yaws), np.sin(yaws)]
        yaws = np.unwrap(np.arctan2(y, x))
    return Path(path.times, path.positions @ matrix.T + shift, yaws)


def rigid_motions(unknowns: Unknowns, state: Floats) -> Floats:
    """Columns over the state: the shifts and turns of the whole layout that change no range."""
    nodes = [unknowns.site.nodes[k] for k in unknowns.members]
    free = all(node.dim == 3 for node in nodes if node.given is None)
    tilts = free and not any(node.turns for node in nodes)
    places = unknowns.table(state)[:, :3]
    motions = np.zeros((6, len(state)))
    for axis, unit in enumerate(np.eye(3)):
        unknowns.table(motions[axis])[:, :3] = unit
        unknowns.table(motions[3 + axis])[:, :3] = np.cross(unit, places - places.mean(axis=0))
    unknowns.table(motions[5])[:, YAW] = 1.0
    motions *= unknowns.numbers < len(unknowns.free)
    return motions[np.array([True, True, free, tilts, tilts, True])].T


def framed(site: Site, paths: Paths, firm: set[int]) -> Frame:
    """A layout that was found without the anchors, moved onto those that it has."""
    given = {k: node.given for k, node in enumerate(site.nodes) if node.given is not None}
    anchors = [k for k in given if k in paths]
    robot = next((k for k in sorted(paths) if site.nodes[k].reckoning is not None), None)
    d, matrix = 2 if robot is not None else dimension(site), np.eye(3)
    found, wanted = (
        np.array([side[k].positions[0, :d] for k in anchors]).reshape(-1, d)
        for side in (paths, given)
    )

    def moved(origin: Floats, home: Floats) -> Paths:
        shift = np.pad(home - matrix[:d, :d] @ origin, (0, 3 - d))
        return {k: mapped(p, matrix, shift) for k, p in paths.items()} | {
            k: given[k] for k in anchors
        }

    if len(anchors) >= d:  # Kabsch's rotation; without odometry a reflection is as good
        left, _, right = np.linalg.svd((wanted - wanted.mean(0)).T @ (found - found.mean(0)))
        left[:, -1] *= np.linalg.det(left @ right) if robot is not None else 1.0
        matrix[:d, :d] = left @ right
        return Frame(moved(found.mean(axis=0), wanted.mean(axis=0)) | given)
    if robot is not None:
        pose, name = site.nodes[robot].first_pose, site.nodes[robot].name
        assert pose is not None
        placed = moved(found[0], wanted[0]) if anchors else paths
        if anchors:
            sentence = f"{site.nodes[anchors[0]].name} keeps its coordinates, and the axes are "
            axes = [3]
        else:
            level = all(site.nodes[k].dim == 3 for k in paths)
            sentence, axes = "the origin and the axes are ", [0, 1, 3] + [2] * level
        sentence = f"Survey: {sentence}those of {name}'s odometry, as it was at the start."
        root = np.diag([1.0 / site.length] * 3 + [1.0])[axes] / EXACT
        return Frame(placed, {robot: Pin(None, root)}, sentence)

    still = [k for k in sorted(paths) if site.nodes[k].still and k not in given]
    for candidates in ([k for k in still if k in firm], still):
        if len(anchors) + len(candidates) > d:
            break
    else:
        return Frame({})
    points = np.array([paths[k].positions[0, :d] for k in anchors + candidates])
    (chosen, directions), target = _frame(points, len(anchors)), _target_axes(wanted)
    matrix[:d, :d], home = target.T @ directions, wanted[0] if anchors else -site.origin[:d]
    defining = [(anchors + candidates)[k] for k in chosen[len(anchors) :]]
    pins = {
        k: Pin(np.pad(home, (0, 4 - d)), np.pad(held, ((0, 0), (0, 4 - d))) / (EXACT * site.length))
        for k, held in _held(np.array(defining), target, len(anchors))
    }
    names = ([site.nodes[k].name for k in some] for some in (anchors, defining))
    return Frame(moved(points[chosen[0]], home), pins, describe_frame(*names), handed=False)
