"""Places from ranges to known points, with no guess, for many small problems side by side."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from canonloc_ros.arrays import Bools, Floats, Ints
from canonloc_ros.estimation.batch.site import FRESH, Site
from canonloc_ros.estimation.batch.unknowns import Paths
from canonloc_ros.model import noise

# The loss is Cauchy's, at these multiples of the noise in turn. A long reading costs less.
WIDTHS = (30.0, 10.0, 10.0, 3.0, 3.0, 1.0, 1.0, 1.0, 1.0, 1.0)
LONG = 0.5
CHUNK = 1 << 17  # ranges at once


@dataclass(frozen=True, eq=False)
class Places:
    """Two local minima per problem, from the two sides of the known points. The better is first."""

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
    points: Floats, ranges: Floats, heard: Bools, height: float, sigma: float
) -> Places:
    """`points` are (b, m, 3), `ranges` and `heard` (b, m). A `height` of NaN is found too."""
    step = max(CHUNK // points.shape[1], 1)
    chunks = [slice(first, first + step) for first in range(0, len(points), step)]
    parts = [_descended(points[k], ranges[k], heard[k], height, sigma) for k in chunks]
    return Places(*map(np.concatenate, zip(*parts, strict=True)))


def _descended(
    points: Floats, ranges: Floats, heard: Bools, height: float, sigma: float
) -> tuple[Floats, Floats, Floats]:
    d = 3 if math.isnan(height) else 2
    rises = np.zeros(ranges.shape) if d == 3 else (points[..., 2] - height) ** 2
    points, shares = points[..., :d], heard / np.maximum(heard.sum(axis=1, keepdims=True), 1)
    places = _either_side(points, ranges**2 - rises, shares, sigma)
    for width in (*WIDTHS, 0.0):
        apart = places[:, :, None] - points[:, None]
        lengths = np.sqrt((apart**2).sum(axis=3) + rises[:, None]) + 1e-9 * sigma
        errors, directions = ranges[:, None] - lengths, apart / lengths[..., None]
        if not width:
            break
        weights = shares[:, None] * np.where(errors > 0.0, LONG, 1.0)
        weights /= 1.0 + (errors / (width * sigma)) ** 2
        weighted = (directions * weights[..., None]).swapaxes(2, 3)
        # The curvature of the misfits holds the step back where the directions say nothing.
        bend = (weights * np.abs(errors) / lengths).sum(axis=2) * 0.5 + 1e-9
        normal = weighted @ directions + bend[..., None, None] * np.eye(d)
        places = places + np.linalg.solve(normal, weighted @ errors[..., None])[..., 0]
    costs = (heard[:, None] * loss(errors / sigma)).sum(axis=2)
    rows, order = np.arange(len(costs))[:, None], np.argsort(costs, axis=1)
    level = directions[rows[:, 0], order[:, 0], :, :2]
    spreads = np.linalg.eigvalsh((level * shares[..., None]).swapaxes(1, 2) @ level)[:, 0]
    places = np.pad(places, ((0, 0), (0, 0), (0, 3 - d)), constant_values=height)
    return places[rows, order], costs[rows, order], spreads


def _either_side(points: Floats, squares: Floats, shares: Floats, sigma: float) -> Floats:
    """(b, 2, d) linear least squares within the points' plane, and the rest of the range off it."""
    centres = np.einsum("bm,bmd->bd", shares, points)
    spokes = points - centres[:, None]
    variances, axes = np.linalg.eigh((spokes * shares[..., None]).swapaxes(1, 2) @ spokes)
    rest = shares * (squares - (spokes**2).sum(axis=2))
    along = -0.5 * np.einsum("bm,bmd->bd", rest, spokes @ axes) / (variances + 0.01 * sigma**2)
    along[:, 0] = 0.0
    off = np.sqrt(np.maximum(rest.sum(axis=1) - (along**2).sum(axis=1), 9.0 * sigma**2))
    middle = centres + np.einsum("bda,ba->bd", axes, along)
    return middle[:, None] + np.array([[1.0], [-1.0]]) * (off[:, None] * axes[..., 0])[:, None]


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
