"""A first guess for one node, from its ranges to those that have one."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from scipy.ndimage import gaussian_filter1d

from canonloc_ros.arrays import Floats, Ints
from canonloc_ros.estimation.batch.multilateration import (
    antenna_tracks,
    antennas,
    loss,
    multilaterate,
    readings_of,
    roughness,
    rounds,
    silence,
    turn,
)
from canonloc_ros.estimation.batch.records import Path
from canonloc_ros.estimation.batch.site import FRESH, Node, Site
from canonloc_ros.estimation.batch.unknowns import STEP, Paths
from canonloc_ros.model import reckoning as log

SAMPLE = 120  # readings that suffice for a first guess
HEADINGS = np.linspace(0.0, math.tau, 48, endpoint=False)  # that are tried for a robot
CLEARLY = 0.4  # of the loss per reading: a rival's misfits are then over the noise
APART = 5.0  # sigmas of a range at which two places are different ones
# Directions must spread by 6 degrees for a place to build on, and by 1 for any place at all.
WELL_SEEN, SEEN = 1e-2, 3e-4


@dataclass(frozen=True, eq=False)
class Guess:
    path: Path
    firm: bool  # seen from above, nothing else fits
    rival: Path | None = None  # the best that is elsewhere


def reckoned(node: Node, times: Floats, since: float, position: Floats, yaw: float) -> Path:
    """By odometry, of a robot that has this pose at `since`."""
    assert node.reckoning is not None
    poses, start = node.reckoning.at(times), node.reckoning.at(np.array([since]))[0]
    steps = turn((poses - start)[:, log.X : log.YAW], yaw - start[log.YAW])
    steps[:, 2] *= node.dim == 3
    return Path(times, position + steps, yaw + poses[:, log.YAW] - start[log.YAW])


def instants(times: Floats, step: float) -> Floats:
    """The multiples of a step around these times."""
    cells = np.unique(np.floor(times / step))
    return np.union1d(cells, cells + 1.0) * step


def misfit(site: Site, paths: Paths, k: int) -> float:
    """The loss per reading of one node."""
    own = readings_of(site, k, list(paths))[0]
    first, second = (antennas(own, paths, ends, own.times) for ends in own.ends)
    errors = own.ranges - np.linalg.norm(first - second, axis=1)
    return float(loss(errors / roughness(site)).sum()) / max(len(errors), 1)


def place_rigid(site: Site, paths: Paths, k: int) -> Guess | None:
    """Of a device that stands still, or of a robot whose odometry gives the shape of its path."""
    node, (own, mine, theirs) = site.nodes[k], readings_of(site, k, list(paths))
    if len(own.times) < node.dim:
        return None
    shape, yaws = Path(np.zeros(1), np.zeros((1, 3)), np.zeros(1)), HEADINGS[:1]
    if node.reckoning is not None:
        times, yaws = instants(own.times, STEP), HEADINGS
        shape = reckoned(node, times, times[0], np.zeros(3), 0.0)
    rows = _varied(own)
    spokes = antennas(own, {k: shape}, mine[rows], own.times[rows])
    points = antennas(own, paths, theirs[rows], own.times[rows]) - turn(spokes, yaws[:, None])
    ranges, sigma = np.tile(own.ranges[rows], (len(yaws), 1)), roughness(site)
    places = multilaterate(points, ranges, ranges > 0.0, node.height, sigma)
    costs, starts, yaws = places.costs.ravel(), places.positions.reshape(-1, 3), yaws.repeat(2)
    tracks, best = starts[:, None] + turn(spokes, yaws[:, None]), int(costs.argmin())
    close = costs < costs[best] + CLEARLY * len(rows)
    if len(site.side) and len(costs) == 2:  # for a robot, the evidence first
        best = int(np.where(close, side_distances(site, starts), np.inf).argmin())
    spread, gaps = places.spreads[best // 2], np.abs(tracks - tracks[best]).max(axis=1)
    if spread < SEEN:
        return None
    aside, turned = gaps[:, :2].max(axis=1) > APART * sigma, np.cos(yaws - yaws[best]) < 0.9

    def path(row: int) -> Path:
        assert shape.yaws is not None
        return Path(
            shape.times, starts[row] + turn(shape.positions, yaws[row]), shape.yaws + yaws[row]
        )

    firm = spread > WELL_SEEN and not (close & (aside | turned)).any()
    others = np.flatnonzero(gaps.max(axis=1) > APART * sigma)
    return Guess(path(best), firm, path(others[costs[others].argmin()]) if len(others) else None)


def place_mover(site: Site, paths: Paths, k: int, start: Path | None = None) -> Guess | None:
    """Round by round. Where `start` has poses, those stand."""
    node, (own, mine, theirs) = site.nodes[k], readings_of(site, k, list(paths))
    if not len(own.times):
        return None
    times, sigma = instants(own.times, max(site.cycle, STEP)), roughness(site)
    ranges, heard, firsts = rounds(own, times)
    counts = sum(heard[:, theirs[firsts] == other].any(axis=1) for other in set(theirs[firsts]))
    enough = np.asarray(counts) >= node.dim
    if not enough.any():
        return None
    times, ranges, heard = times[enough], ranges[enough], heard[enough]
    arms = site.arms[mine[firsts]]
    middle = arms.mean(axis=0)
    points = antenna_tracks(own, paths, theirs[firsts], times) - arms * [0.0, 0.0, 1.0]
    places = multilaterate(points, ranges, heard, node.height, sigma)
    costs = places.costs.copy()
    if len(site.side):
        costs += CLEARLY * np.argsort(side_distances(site, places.positions), axis=1)
    path = _continuous(site, times, places.positions, costs)
    if start is not None:
        known = silence(start.times, times) <= FRESH * site.cycle
        path[known] = start.at(times[known]).positions
    yaws = np.zeros(len(times))
    if node.turns:  # to first order, an antenna's misfit is its spoke along the line of sight
        apart = path[:, None] - points
        lengths = np.linalg.norm(apart, axis=2) + 1e-9 * sigma
        errors = heard * np.clip(ranges - lengths, *np.array([-1.0, 1.0]) * np.abs(arms).max())
        pulls = (errors / lengths * (apart @ [1, 1j, 0]) * ((arms - middle) @ [1, -1j, 0])).sum(1)
        yaws = np.unwrap(np.angle(gaussian_filter1d(pulls, 2.0)))
        seen = ~known if start is not None else slice(None)
        path[seen] -= turn(middle * [1.0, 1.0, 0.0], yaws[seen])
    return Guess(Path(times, path, yaws), bool(np.mean(np.asarray(counts) > node.dim) > 0.5))


def side_distances(site: Site, positions: Floats) -> Floats:
    return np.linalg.norm(positions[..., : len(site.side)] - site.side, axis=-1)


def _varied(own: Site) -> Ints:
    """A sample of the readings, even in how far the ranges have changed, lest a long wait rule."""
    if len(own.times) <= SAMPLE:
        return np.arange(len(own.times))
    cells = np.column_stack([own.links[1], own.ranges // roughness(own)])
    _, cell, counts = np.unique(cells, axis=0, return_inverse=True, return_counts=True)
    total = np.cumsum(counts[cell.ravel()] ** -0.5)
    return np.unique(np.searchsorted(total, (np.arange(SAMPLE) + 0.5) / SAMPLE * total[-1]))


def _continuous(site: Site, times: Floats, places: Floats, costs: Floats) -> Floats:
    """(b, 3) one of the two places at each time, with few jumps: Viterbi's algorithm."""
    jumps = np.linalg.norm(places[1:, :, None] - places[:-1, None], axis=3)
    reach = APART * roughness(site) + site.motion.speed * np.diff(times)
    steps = (APART * np.log1p((jumps / reach[:, None, None]) ** 2) + costs[1:, :, None]).tolist()
    (first, second), sources = costs[0].tolist(), []
    for (a, b), (c, d) in steps:
        sources.append((second + b < first + a, second + d < first + c))
        first, second = min(first + a, second + b), min(first + c, second + d)
    choices = [int(second < first)]
    for source in reversed(sources):
        choices.append(int(source[choices[-1]]))
    return places[np.arange(len(times)), choices[::-1]]
