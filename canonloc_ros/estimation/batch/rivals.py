"""Other layouts that may fit the same readings, weighed by their evidence."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from canonloc_ros.arrays import Floats
from canonloc_ros.errors import SolverError
from canonloc_ros.estimation.bank import RULED_OUT
from canonloc_ros.estimation.batch.adjustment import Adjustment
from canonloc_ros.estimation.batch.frames import mapped
from canonloc_ros.estimation.batch.multilateration import antennas, readings_of, roughness
from canonloc_ros.estimation.batch.placing import place_rigid, side_distances
from canonloc_ros.estimation.batch.site import Site
from canonloc_ros.estimation.batch.unknowns import Paths

DECISIVE = 2.0 * RULED_OUT  # twice the tracker's log odds: real errors are more alike than modelled
HOPELESS = 5.0  # rough sigmas: no fit mends a quarter of a rival's readings that far off
ROUNDS = 4  # of a rival's fit


def weigh(best: Adjustment, handed: bool) -> tuple[Adjustment, list[Adjustment]]:
    """The layout to report, and those that the evidence and the side setting leave beside it."""
    site, alive, tried = best.site, [], False
    for turn in range(len(best.unknowns.members) + 3):
        for paths in _proposals(best, turn, handed):
            rival = best.moved(paths)
            if _misfit(rival, paths) > _misfit(best, paths) + HOPELESS * roughness(site):
                continue
            if not tried:  # evidences compare only after the same rounds at the same levels
                best.evidence, tried = _fitted(best.moved({})).evidence, True
            try:
                _fitted(rival)
            except SolverError:
                continue
            here, there = (_places(fit, paths) for fit in (best, rival))
            if np.abs(here - there).max() < roughness(site):
                continue
            lead, nearer = rival.evidence - best.evidence, 0.0
            if handed and len(site.side) and abs(lead) < DECISIVE:
                nearer = float(np.mean(side_distances(site, here) - side_distances(site, there)))
            by_side = abs(nearer) > 0.01 * np.abs(here - there).mean()
            if nearer > 0.0 if by_side else lead > 0.0:
                best, rival = rival, best
            if not by_side and abs(lead) < DECISIVE:
                rival.release()
                alive.append(rival)
    return best, [rival for rival in alive if rival.evidence > best.evidence - DECISIVE]


def _fitted(rival: Adjustment) -> Adjustment:
    rival.approach(ROUNDS)
    rival.settle(ROUNDS)
    return rival


def _proposals(fit: Adjustment, turn: int, handed: bool) -> Iterator[Paths]:
    """First all that is not known, mirrored in what is. Then each node on its own."""
    site, paths = fit.site, fit.unknowns.paths(fit.state)
    anchors = [k for k in paths if site.nodes[k].given is not None]
    robots = [k for k in paths if site.nodes[k].reckoning is not None]
    if turn < 3:
        known = anchors + robots[: (0, 1, len(robots))[turn]]
        rest = [k for k in paths if k not in known]
        if handed and len(known) > 0 and turn <= len(robots) and len(rest) > 1:
            points = np.concatenate([paths[k].positions for k in known])
            yield from _mirrored(site, paths, rest, points)
        return
    k = fit.unknowns.members[turn - 3]
    node, others = site.nodes[k], {other: p for other, p in paths.items() if other != k}
    if node.given is not None or k in fit.pinned:
        return
    if (node.still or node.reckoning is not None) and (guess := place_rigid(site, others, k)):
        for path in filter(None, (guess.path, guess.rival)):
            gap = np.abs(path.positions - paths[k].at(path.times).positions).max()
            if gap > 2.0 * roughness(site):
                yield {k: path}
    if not node.still:
        own, _, theirs = readings_of(site, k, list(others))
        if len(theirs):
            yield from _mirrored(site, paths, [k], antennas(own, paths, theirs, own.times))


def _mirrored(site: Site, paths: Paths, nodes: list[int], points: Floats) -> Iterator[Paths]:
    """In the line that fits the points best from above, and in their plane if a height is free."""
    for d in range(2, 1 + max(site.nodes[k].dim for k in nodes)):
        centre = points.mean(axis=0)
        spokes = (points - centre)[:, :d]
        normal = np.pad(np.linalg.eigh(spokes.T @ spokes)[1][:, 0], (0, 3 - d))
        matrix = np.eye(3) - 2.0 * np.outer(normal, normal)
        yield {k: mapped(paths[k], matrix, centre - matrix @ centre) for k in nodes}


def _places(fit: Adjustment, nodes: Paths) -> Floats:
    return fit.unknowns.table(fit.state)[np.isin(fit.unknowns.owners, list(nodes)), :3]


def _misfit(fit: Adjustment, nodes: Paths) -> float:
    inside = np.isin(fit.site.carriers, list(nodes))
    errors = fit.errors()[inside[0] != inside[1]]
    return float(np.quantile(np.abs(errors), 0.75)) if len(errors) else 0.0
