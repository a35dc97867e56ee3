"""What every source gives: readings, known positions and odometry, with their times."""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable, Container, Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from canonloc_ros.arrays import Floats
from canonloc_ros.model.odometry import Odometry
from canonloc_ros.model.readings import LONGEST, Readings

Warn = Callable[[str], object]
Position = tuple[float, ...]
LONE_TAG = "tag"  # the id of the measuring device where a file does not name it
UNNAMED = ""  # the key of a truth that does not say whose it is
_ROUND_OFF = 1e-6  # m; what a rotation in single precision leaves of a z that was 0


class Place(NamedTuple):
    """Where a device was."""

    id: str
    position: Position  # without z if that is 0, so that a flat site is solved in 2-D
    time: float  # s
    frame: str = ""
    yaw: float = math.nan  # rad, where a truth states it
    sigma: float = math.nan  # m along each axis, where an anchor states it


class OdometryPose(NamedTuple):
    """Where a robot was in its own odom frame."""

    id: str
    time: float  # s
    position: Position
    yaw: float  # rad
    variances: tuple[float, float] = (math.nan, math.nan)  # of its speed and its turn rate
    frame: str = ""
    child_frame: str = ""


class Batch(NamedTuple):
    """What one message or one instant of a table holds."""

    time: float  # when it was received; readings and places carry their own stamps
    readings: Readings | None = None
    anchors: tuple[Place, ...] = ()
    truth: tuple[Place, ...] = ()
    odometry: tuple[OdometryPose, ...] = ()

    def without_anchors(self, ids: Container[str]) -> Batch:
        kept = tuple(place for place in self.anchors if place.id not in ids)
        return self if len(kept) == len(self.anchors) else self._replace(anchors=kept)


@dataclass(frozen=True, eq=False)
class Track:
    """The positions of one device in order of time."""

    times: Floats  # (k,) s; a single NaN for a position that holds at all times
    positions: Floats  # (k, d)
    yaws: Floats | None = None  # (k,) rad; NaN where one is not known
    sigma: float = math.nan  # m along each axis, where an anchor states it

    @property
    def static(self) -> bool:
        return bool(np.isnan(self.times[0]))


def odometry_poses(device: str, track: Track, rows: slice = slice(None)) -> list[OdometryPose]:
    assert track.yaws is not None
    columns = (column[rows].tolist() for column in (track.times, track.positions, track.yaws))
    return [OdometryPose(device, t, tuple(at), yaw) for t, at, yaw in zip(*columns, strict=True)]


def as_odometry(poses: Iterable[OdometryPose]) -> Odometry:
    """Of one pose or more."""
    rows = [(p.id, p.time, (*p.position, 0.0)[:3], p.yaw, p.variances) for p in poses]
    return Odometry.of(*zip(*rows, strict=True))


def default_warn(message: str) -> None:
    warnings.warn(message, stacklevel=3)


def without_zero_z(coordinates: Iterable[float]) -> Position:
    position = tuple(map(float, coordinates))
    return position[:2] if len(position) == 3 and abs(position[2]) < _ROUND_OFF else position


def is_position(position: Sequence[float]) -> bool:
    return len(position) in (2, 3) and all(abs(value) <= LONGEST for value in position)
