"""Places from ranges to known points, with no guess, for many small problems side by side."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from canonloc_ros.arrays import Bools, Floats, Ints
from canonloc_ros.estimation.batch.site import FRESH, Site
from canonloc_ros.estimation.batch.unknowns import Paths
from canonloc_ros.model import noise
from canonloc_ros.solver.problem import Problem
from canonloc_ros.solver.seat import seat

LONG = 0.5  # what a long reading costs against a short one, since paths are often blocked
GOLDEN = 0.618034  # its multiples, modulo 1, lie evenly however few are taken


@dataclass(frozen=True, eq=False)
class Places:
    """Two local minima per problem, as `seat` finds them. The better is first."""

    positions: Floats  # (b, 2, 3)
    costs: Floats  # (b, 2)
    spreads: Floats  # (b,) the mean square of the directions along their weakest level axis


def roughness(site: Site) -> float:
    """The sigma of a range against points that are themselves only a first guess, m."""
    return max(math.sqrt(site.noise), 2.0 * noise.ASSUMED * site.length)


def loss(errors: Floats) -> Floats:
    """Of readings less lengths, in sigmas."""
    return np.log1p(errors**2) * np.where(errors > 0.0, LONG, 1.0)


def multilaterate(
    points: Floats, ranges: Floats, heard: Bools, height: float, sigma: float, robust: bool = True
) -> Places:
    """`points` are (b, m, 3), `ranges` and `heard` (b, m). A `height` of NaN is found too.

    Unless `robust`, both places fit all the ranges as well as they can.
    """
    (b, m), d = ranges.shape, 3 if math.isnan(height) else 2
    rises = np.zeros((b, m)) if d == 3 else points[..., 2] - height
    # `seat` reads a problem's first links alone, so those are spread over all of them.
    order = np.argsort(np.arange(m) * GOLDEN % 1.0)
    rows, links = np.nonzero(heard[:, order])
    used = rows, order[links]
    known = b + np.arange(len(rows))
    problem = Problem.build(
        b, points[used][:, :d], rows, known, ranges[used], sigma, rise=rises[used]
    )
    places = seat(problem, np.zeros((b, d)), np.arange(b), robust=robust).places
    places = np.pad(places, ((0, 0), (0, 0), (0, 3 - d)), constant_values=height)
    apart = places[:, :, None] - points[:, None]
    lengths = np.linalg.norm(apart, axis=3) + 1e-9 * sigma
    costs = (heard[:, None] * loss((ranges[:, None] - lengths) / sigma)).sum(axis=2)
    level = np.nan_to_num(apart[:, 0, :, :2] * (heard / lengths[:, 0])[..., None])
    spreads = np.linalg.eigvalsh(level.swapaxes(1, 2) @ level)[:, 0]
    return Places(places, costs, spreads / np.maximum(heard.sum(axis=1), 1))


def antennas(site: Site, paths: Paths, devices: Ints, times: Floats) -> Floats:
    """(m, 3) where these devices are at these times."""
    places, owners = site.arms[devices], site.owners[devices]
    for k in np.unique(owners).tolist():
        rows = owners == k
        there = paths[k].at(times[rows])
        turned = turn(places[rows], 0.0 if there.yaws is None else there.yaws)
        places[rows] = there.positions + turned
    return places


def antenna_tracks(site: Site, paths: Paths, devices: Ints, times: Floats) -> Floats:
    """(b, L, 3) where each of these L devices is at each of these b times."""
    places = antennas(site, paths, np.tile(devices, len(times)), times.repeat(len(devices)))
    return places.reshape(len(times), -1, 3)


def turn(vectors: Floats, yaws: Floats | float) -> Floats:
    """(..., 3) about z."""
    level = (vectors[..., 0] + 1j * vectors[..., 1]) * np.exp(1j * np.asarray(yaws))
    return np.stack([level.real, level.imag, vectors[..., 2] + 0.0 * level.real], axis=-1)


def readings_of(site: Site, node: int, partners: list[int]) -> tuple[Site, Ints, Ints]:
    """Those between a node and its partners; with the node's device in each, and the other."""
    first, second = site.carriers
    own = site.part(
        (first == node) & np.isin(second, partners) | (second == node) & np.isin(first, partners)
    )
    mine, theirs = np.where(own.carriers[0] == node, own.ends, own.ends[::-1])
    return own, mine, theirs


def rounds(site: Site, times: Floats) -> tuple[Floats, Bools, Ints]:
    """Every link's range (b, L) at these times, whether it is heard then, and a reading of it."""
    despiked, each = site.despiked(site.ranges), site.by_link
    ranges = [np.interp(times, site.times[rows], despiked[rows]) for rows in each]
    heard = [silence(site.times[rows], times) <= FRESH * site.cycle for rows in each]
    return np.transpose(ranges), np.transpose(heard), np.array([rows[0] for rows in each])


def silence(heard: Floats, times: Floats) -> Floats:
    """s from each of `times` to the nearest of `heard`, which rise."""
    after, bounded = np.searchsorted(heard, times), np.concatenate([[-np.inf], heard, [np.inf]])
    return np.minimum(times - bounded[after], bounded[after + 1] - times)
