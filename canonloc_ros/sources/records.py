"""What every source gives: readings and known positions, with their times."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Container, Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from canonloc_ros.arrays import Floats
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


class Batch(NamedTuple):
    """What one message or one instant of a table holds."""

    time: float  # when it was received; readings and places carry their own stamps
    readings: Readings | None = None
    anchors: tuple[Place, ...] = ()
    truth: tuple[Place, ...] = ()

    def without_anchors(self, ids: Container[str]) -> Batch:
        kept = tuple(place for place in self.anchors if place.id not in ids)
        return self if len(kept) == len(self.anchors) else self._replace(anchors=kept)


@dataclass(frozen=True, eq=False)
class Track:
    """The positions of one device in order of time."""

    times: Floats  # (k,) s; a single NaN for a position that holds at all times
    positions: Floats  # (k, d)

    @property
    def static(self) -> bool:
        return bool(np.isnan(self.times[0]))


def default_warn(message: str) -> None:
    warnings.warn(message, stacklevel=3)


def without_zero_z(coordinates: Iterable[float]) -> Position:
    position = tuple(map(float, coordinates))
    return position[:2] if len(position) == 3 and abs(position[2]) < _ROUND_OFF else position


def is_position(position: Sequence[float]) -> bool:
    return len(position) in (2, 3) and all(abs(value) <= LONGEST for value in position)
