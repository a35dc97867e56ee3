"""A log, checked and put into arrays.

Times count from the first reading and places from the anchors' centre, so that neither loses
precision. Every place has three coordinates, of which z may be held.
"""

from __future__ import annotations

import math
from collections import Counter
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.ndimage import median_filter

from canonloc_ros.arrays import Bools, Floats, Ints
from canonloc_ros.errors import InputError
from canonloc_ros.estimation.batch.records import Log, Path
from canonloc_ros.model import noise
from canonloc_ros.model.anchors import LONGEST_GAP
from canonloc_ros.model.bodies import checked_body
from canonloc_ros.model.layout import checked_anchors, checked_heights, dimension
from canonloc_ros.model.motion import Motion
from canonloc_ros.model.odometry import Odometry
from canonloc_ros.model.reckoning import KEPT, Reckoning
from canonloc_ros.settings.localizer import Settings
from canonloc_ros.sources.names import natural

ECHO = 0.02  # s; no radio measures a link twice as soon, so the same range is the same reading
FRESH = 2.0  # polling cycles for which a link's reading stands for it
SILENCES = 0.05  # share of the pauses between a link's readings that are no part of the polling


@dataclass(frozen=True, eq=False)
class Node:
    """An anchor, a point or a body."""

    name: str
    still: bool
    height: float  # NaN where z is an unknown
    given: Path | None = None  # an anchor's place or path
    doubt: Floats | None = None  # (3, 3) the covariance of an uncertain anchor's place
    reckoning: Reckoning | None = None
    first_pose: Floats | None = None  # x, y, z and yaw in the odom frame, where that path starts
    turns: bool = False  # its yaw is an unknown
    reach: float = 0.0  # m from its origin to its antennas, if they cannot tell its yaw

    @property
    def exact(self) -> bool:
        return self.given is not None and self.doubt is None

    @property
    def dim(self) -> int:
        return 3 if math.isnan(self.height) else 2


@dataclass(frozen=True, eq=False)
class Site:
    """m readings in the order of their times. Devices are numbered with the anchors last."""

    settings: Settings
    dim: int  # of the user's frame
    planar: bool  # the site is 2-D, and no height is known
    origin: Floats  # (3,)
    epoch: float
    nodes: tuple[Node, ...]
    devices: tuple[str, ...]
    owners: Ints  # (devices,) index into the nodes
    arms: Floats  # (devices, 3)
    length: float  # the typical range
    cycle: float  # s in which a link is polled once
    stated: bool  # the noise is
    rows: Ints  # (m,) in the log
    times: Floats
    ranges: Floats
    variances: Floats  # as stated, or by the prior
    ends: Ints  # (2, m) devices, the lower first

    @classmethod
    def of(cls, log: Log, settings: Settings, dropped: Counter[str]) -> Site:
        rows, names, ends = _usable(log, settings, dropped)
        readings, heights = log.readings[rows], checked_heights(log.heights)
        given = {k: Path(np.zeros(1), p[None]) for k, p in checked_anchors(log.anchors).items()}
        epoch, length = float(readings.times[0]), float(np.median(readings.ranges))
        given |= {name: _held_in_gaps(path, epoch) for name, path in log.moving.items()}
        dim = dimension({k: path.positions[0] for k, path in given.items()}, heights, settings)
        planar = dim == 2 and not heights and math.isnan(settings.height)
        upright = np.array([1.0, 1.0, not planar])
        places = [_spatial(given[name].positions).mean(axis=0) for name in names if name in given]
        origin = np.mean(places, axis=0) * upright if places else np.zeros(3)

        bodies: dict[str, dict[str, Floats]] = {}
        for body, antennas in log.bodies.items():
            bodies[body] = checked_body(body, antennas, bodies, given)
        carriers = {antenna: body for body, antennas in bodies.items() for antenna in antennas}
        devices = sorted(names, key=lambda name: (name in given, natural(name)))
        owners = [carriers.get(name, name) for name in devices]
        arms = upright * [
            bodies.get(body, {}).get(name, np.zeros(3))
            for body, name in zip(owners, devices, strict=True)
        ]
        nodes = []
        for name in sorted(set(owners), key=natural):
            if name in given:
                places = _spatial(given[name].positions) * upright - origin
                spatial = dim == 3 and given[name].positions.shape[1] == 3
                doubt = None if name in log.moving else _doubt(name, log, 2 + spatial)
                z = math.nan if spatial and doubt is not None else places[0, 2]
                path = Path(given[name].times, places)
                nodes.append(Node(name, name not in log.moving, z, path, doubt))
                continue
            own = [k for k, owner in enumerate(owners) if owner == name]
            known = [heights[devices[k]] - arms[k, 2] for k in own if devices[k] in heights]
            z = heights.get(name, known[0] if known else settings.height)
            if dim == 2 and math.isnan(z):
                z = float(np.mean(list(heights.values()) or [0.0]))
            reckoning, first_pose = _reckoned(log.odometry, name, epoch)
            turns = reckoning is not None or bool(np.ptp(arms[own, :2], axis=0).any())
            reach = 0.0 if turns else math.hypot(*arms[own[0], :2])
            arms[own, :2] *= turns
            still = name in log.still and not turns
            nodes.append(
                Node(name, still, z - origin[2], None, None, reckoning, first_pose, turns, reach)
            )

        numbers = {name: k for k, name in enumerate(devices)}
        ends = np.sort(np.array([numbers[name] for name in names])[ends], axis=0)
        numbers = {node.name: k for k, node in enumerate(nodes)}
        carrier = np.array([numbers[name] for name in owners])
        sigmas = readings.noise(settings)
        stated = bool(np.isfinite(sigmas).any())
        usual = np.nanmedian(sigmas) if stated else noise.ASSUMED * length
        times = readings.times - epoch
        moves = np.array([not node.still for node in nodes])[carrier[ends]].any(axis=0)
        moves |= not moves.any()
        site = cls(
            *(settings, dim, planar, origin, epoch, tuple(nodes), tuple(devices), carrier, arms),
            *(length, _cycle(times[moves], ends[:, moves]), stated, rows, times, readings.ranges),
            *(np.where(np.isfinite(sigmas), sigmas, usual) ** 2, ends),
        )
        inner = np.diff(carrier[ends], axis=0)[0] == 0
        dropped.update(same_body=int(inner.sum()))
        return site.part(np.flatnonzero(~inner))

    def part(self, rows: Bools | Ints | slice) -> Site:
        """With these readings alone."""
        columns = {k: getattr(self, k)[rows] for k in ("rows", "times", "ranges", "variances")}
        return replace(self, ends=self.ends[:, rows], **columns)

    def among(self, nodes: Ints | list[int]) -> Site:
        """With the readings between these nodes alone."""
        return self.part(np.flatnonzero(np.isin(self.carriers, nodes).all(axis=0)))

    def despiked(self, values: Floats) -> Floats:
        """(m,) the median of each reading's value and those of its link's last and next reading."""
        medians = np.empty(len(values))
        for rows in self.by_link:
            medians[rows] = median_filter(values[rows], 3, mode="mirror")
        return medians

    @cached_property
    def by_link(self) -> list[Ints]:
        """The readings of each link."""
        order = np.argsort(self.links[1], kind="stable")
        return np.split(order, np.flatnonzero(np.diff(self.links[1][order])) + 1)

    @cached_property
    def moves(self) -> Bools:
        """(nodes,) whose path is an unknown."""
        return np.array([not (node.still or node.exact) for node in self.nodes])

    @cached_property
    def carriers(self) -> Ints:
        """(2, m) the nodes at the ends of each reading."""
        return self.owners[self.ends]

    @cached_property
    def links(self) -> tuple[Ints, Ints]:
        """The devices (2, L) of each link, and the link (m,) of each reading."""
        count = len(self.devices)
        keys, links = np.unique(self.ends[0] * count + self.ends[1], return_inverse=True)
        return np.array(np.divmod(keys, count)), links

    @cached_property
    def noise(self) -> float:
        """The variance of a typical reading."""
        return float(np.median(self.variances))

    @cached_property
    def motion(self) -> Motion:
        return Motion.of(self.length, self.cycle, self.settings.acceleration)

    @cached_property
    def side(self) -> Floats:
        """The setting, with as many coordinates as it has."""
        return np.array(self.settings.side) - self.origin[: len(self.settings.side)]


def _usable(log: Log, settings: Settings, dropped: Counter[str]) -> tuple[Ints, list[str], Ints]:
    """The rows to use, by time; the ids in them; and each row's two (2, m) among those."""
    readings = log.readings
    numbered = replace(readings, sigmas=np.arange(len(readings)))
    rows = numbered.usable(settings.radio_range, dropped).sigmas
    timed = np.isfinite(readings.times[rows])
    dropped.update(no_time=int((~timed).sum()))
    if not timed.any():
        raise InputError("there is no usable reading with a time")
    rows = rows[timed][np.argsort(readings.times[rows[timed]], kind="stable")]
    ids = np.append(readings.first[rows], readings.second[rows]).astype(str)
    names, ends = np.unique(ids, return_inverse=True)
    ends = np.sort(ends.reshape(2, -1), axis=0)
    order = np.lexsort(ends)
    first, second, ranges, times = (
        np.diff(column[order]) for column in (*ends, readings.ranges[rows], readings.times[rows])
    )
    echoes = order[1:][(first == 0) & (second == 0) & (ranges == 0.0) & (times < ECHO)]
    dropped.update(repeated=len(echoes))
    return np.delete(rows, echoes), names.tolist(), np.delete(ends, echoes, axis=1)


def _cycle(times: Floats, ends: Ints) -> float:
    order = np.lexsort(ends)
    pauses = np.diff(times[order])[(np.diff(ends[:, order]) == 0).all(axis=0)]
    pauses = np.sort(pauses)[: math.ceil((1.0 - SILENCES) * len(pauses))]
    return max(float(pauses.mean()), ECHO) if len(pauses) else 1.0


def _spatial(positions: Floats) -> Floats:
    return np.pad(positions, ((0, 0), (0, 3 - positions.shape[1])))


def _held_in_gaps(path: Path, epoch: float) -> Path:
    """An anchor stays where it was until its next pose, if that is long in coming."""
    times, positions = np.asarray(path.times, float) - epoch, np.asarray(path.positions, float)
    times, firsts = np.unique(times, return_index=True)
    gaps, positions = np.flatnonzero(np.diff(times) > LONGEST_GAP), positions[firsts]
    return Path(
        np.insert(times, gaps + 1, times[gaps + 1] - ECHO),
        np.insert(positions, gaps + 1, positions[gaps], axis=0),
    )


def _doubt(name: str, log: Log, dim: int) -> Floats | None:
    stated = np.asarray(log.uncertain.get(name, 0.0), float)
    if not stated.any():
        return None
    square = stated * np.abs(stated) * np.eye(dim) if stated.ndim == 0 else stated[:dim, :dim]
    if not np.isfinite(square).all() or np.linalg.eigvalsh(square)[0] < -1e-9 * square.max():
        raise InputError(f"the uncertainty of anchor {name} is no sigma and no covariance")
    return np.pad(square, (0, 3 - len(square))) + 1e-9 * square.max() * np.eye(3)


def _reckoned(
    odometry: Odometry | None, name: str, epoch: float
) -> tuple[Reckoning | None, Floats | None]:
    """A robot's whole dead-reckoned path, and its first pose."""
    if odometry is None:
        return None, None
    own = odometry[(odometry.ids == name) & odometry.finite]
    own = replace(own, times=own.times - epoch)
    own = own[np.unique(own.times, return_index=True)[1]]
    if len(own) < 2:
        return None, None
    tip = Reckoning.start(own)
    first, parts, step = tip.newest, [tip.poses], KEPT // 16  # so few that none is thinned out
    for start in range(1, len(own), step):
        tip = replace(tip, poses=tip.poses[-1:]).extended(own[start : start + step])
        parts.append(tip.poses[1:])
    return replace(tip, poses=np.concatenate(parts)), first
