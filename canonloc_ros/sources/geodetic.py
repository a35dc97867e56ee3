"""Latitude and longitude on WGS 84, to and from the local east-north-up frame of REP 103."""

from __future__ import annotations

import functools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from canonloc_ros.arrays import Floats
from canonloc_ros.errors import InputError
from canonloc_ros.sources.records import Position

# m. This far from the datum, up is off by a degree and a 2-D site is stretched by 0.1 mm a metre.
# A point beyond it is more likely a slip, such as latitude and longitude swapped.
FARTHEST = 100e3


@dataclass(frozen=True)
class Datum:
    """The origin of the local frame: x is east, y is north, and z is up from `altitude`."""

    latitude: float  # degrees
    longitude: float  # degrees
    altitude: float = 0.0  # m

    def __post_init__(self) -> None:
        parse_geodetic((self.latitude, self.longitude, self.altitude), "datum")

    def __str__(self) -> str:
        return f"{self.latitude},{self.longitude},{self.altitude}"

    @classmethod
    def parse(cls, value: Any) -> Datum:
        """From [latitude, longitude] or [latitude, longitude, altitude], as a list or as text."""
        return cls(*parse_geodetic(value, "datum"))

    @classmethod
    def below(cls, point: Sequence[float]) -> Datum:
        """The default for a site whose first anchor is `point`. With it, z is the altitude."""
        return cls(float(point[0]), float(point[1]))

    def to_enu(self, points: Any) -> Floats:
        """(..., d) metres from (..., d) latitude, longitude and, if d is 3, altitude."""
        points = np.asarray(points, float)
        latitude, longitude, altitude = _three_columns(points, self.altitude)
        enu = np.column_stack(_transformer(self).transform(longitude, latitude, altitude))
        near = np.linalg.norm(enu[:, :2], axis=1) <= FARTHEST
        near &= np.abs(enu[:, 2]) <= FARTHEST  # the antipode is straight down
        if not near.all():
            k = int(np.argmin(near))
            raise InputError(
                f"latitude {latitude[k]}, longitude {longitude[k]} is not within "
                f"{FARTHEST / 1e3:g} km of the datum {self.latitude}, {self.longitude}"
            )
        return enu[:, : points.shape[-1]].reshape(points.shape)

    def from_enu(self, positions: Any) -> Floats:
        """(..., d) latitude, longitude and, if d is 3, altitude from (..., d) metres."""
        positions = np.asarray(positions, float)
        east, north, up = _three_columns(positions, 0.0)
        longitude, latitude, altitude = _transformer(self).transform(
            east, north, up, direction="INVERSE"
        )
        points = np.column_stack([latitude, longitude, altitude])
        return points[:, : positions.shape[-1]].reshape(positions.shape)

    def local_anchors(self, points: Mapping[str, Sequence[float]]) -> dict[str, Position]:
        """Positions by id. A site that is all at the datum's altitude is flat, and has no z."""
        flat = all(tuple(point[2:]) in ((), (self.altitude,)) for point in points.values())
        return {
            name: tuple(self.to_enu(point[:2] if flat else point).tolist())
            for name, point in points.items()
        }


def parse_geodetic(value: Any, what: str) -> Position:
    """A checked (latitude, longitude[, altitude]) from a list or from text with commas."""
    try:
        parts = list(value.split(",") if isinstance(value, str) else value)
        point = tuple(math.nan if isinstance(part, bool) else float(part) for part in parts)
    except (TypeError, ValueError, OverflowError):
        point = ()
    limits = (90.0, 360.0, FARTHEST)
    if len(point) not in (2, 3) or not all(
        abs(number) <= limit for number, limit in zip(point, limits, strict=False)
    ):
        raise InputError(
            f"{what} must be latitude and longitude in degrees, and optionally an altitude in "
            f"metres, not {value!r}"
        )
    return point


def look_like_degrees(points: Floats) -> bool:
    """Whether (k, d) supposed metres are a patch of a few centimetres, far from their origin."""
    plane = np.abs(points[:, :2])
    extent = float(np.ptp(points[:, :2], axis=0).max())
    on_the_globe = plane.max() <= 180 and plane.max(axis=0).min() <= 90
    return bool(on_the_globe and 0 < extent < min(0.05, plane.max() / 100))


def _three_columns(points: Floats, third: float) -> list[list[float]]:
    """As lists: pyproj mistakes an array of one element for a number, which NumPy deprecates."""
    rows = points.reshape(-1, points.shape[-1])
    return [*rows.T.tolist(), [third] * len(rows)][:3]


@functools.lru_cache(maxsize=8)
def _transformer(datum: Datum) -> Any:
    from pyproj import Transformer

    return Transformer.from_pipeline(
        "+proj=pipeline +step +proj=cart +ellps=WGS84 +step +proj=topocentric +ellps=WGS84 "
        f"+lat_0={datum.latitude:.14f} +lon_0={datum.longitude:.14f} +h_0={datum.altitude:.9f}"
    )
