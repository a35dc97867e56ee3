"""Applies a source to a message. Only attributes are read, so rclpy and rosbags objects both do."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

from canonloc_ros.model.readings import Readings
from canonloc_ros.sources.adapter.fields import FieldError, Index, Path, Template, field, number
from canonloc_ros.sources.adapter.source import Source, Value
from canonloc_ros.sources.native import decode_odometry
from canonloc_ros.sources.orientation import stated_yaw
from canonloc_ros.sources.records import (
    LONE_TAG,
    Batch,
    OdometryPose,
    Place,
    is_position,
    without_zero_z,
)
from canonloc_ros.sources.serial_lines import SerialParser
from canonloc_ros.sources.stamps import seconds
from canonloc_ros.sources.tables.cells import MAX_ID_LENGTH, epoch_unit

_WRAPPERS = ("pose", "transform", "position", "translation", "point")
Row = tuple[str, str, float, float, float]  # from, to, range, sigma, time


class Extraction:
    """One source on one message. `clock` turns a stamp into the time to use."""

    def __init__(
        self,
        source: Source,
        message: Any,
        captures: Mapping[str, str],
        clock: Callable[[float | None], float],
        dropped: Counter[str],
    ) -> None:
        self.source, self.message, self.captures = source, message, captures
        self.clock, self.dropped = clock, dropped
        self._invalid: set[Index] = set()

    def batch(self, topic: str, received: float) -> Batch:
        source = self.source
        rows = self._decoded(source.decode(self.message, topic)) if source.decode else self._rows()
        return Batch(
            received,
            self._readings(rows),
            self._places(source.anchor, source.anchor_position),
            self._places(source.truth, source.truth_position),
            self._odometry(),
        )

    def device(self) -> str:
        """The `from` of a source whose messages are serial lines, before `rename`."""
        return (
            self.source.first.fill(self.message, (), self.captures)
            if self.source.first
            else LONE_TAG
        )

    def serial_batch(self, parser: SerialParser, received: float) -> Batch:
        garbled = parser.garbled
        batch = parser.feed(field(self.message, "data"), received)
        self.dropped.update(["garbled_line"] * (parser.garbled - garbled))
        if not (batch and batch.readings):
            return Batch(received)
        parsed = batch.readings
        rows = self._decoded(zip(parsed.first, parsed.second, parsed.ranges, strict=True))
        places = [place._replace(id=self._checked(place.id)) for place in batch.anchors]
        return Batch(received, self._readings(rows), tuple(p for p in places if self._wanted(p.id)))

    def _readings(self, rows: list[Row]) -> Readings | None:
        rows = [row for row in rows if self._wanted(row[0]) and self._wanted(row[1])]
        return Readings.of(*zip(*rows, strict=True)) if rows else None

    def _rows(self) -> list[Row]:
        source, rows = self.source, []
        if not (source.range and source.first and source.second):
            return []
        for index in source.range.indices(self.message):
            value = number(source.range.get(self.message, index))
            if not (self._is_valid(index) and self._is_range(value, index)):
                self._invalid.add(index)
                self.dropped["no_range"] += 1
                continue
            ids = self._id(source.first, index), self._id(source.second, index)
            lengths = value * source.scale, self._sigma(index) * source.scale
            rows.append((*ids, *lengths, self._time(source.range, index)))
        return rows

    def _decoded(self, entries: Iterable[Sequence[Any]]) -> list[Row]:
        time, scale = self._time(None, ()), self.source.scale
        rows = []
        for first, second, value, *sigma in entries:
            ids = self._checked(str(first)), self._checked(str(second))
            noise = number(sigma[0]) if sigma else self._sigma(())
            rows.append((*ids, number(value) * scale, noise * scale, time))
        return rows

    def _places(self, name: Template | None, paths: tuple[Path, ...]) -> tuple[Place, ...]:
        source, places = self.source, []
        if not (name and paths):
            return ()
        for index in paths[0].indices(self.message):
            if index in self._invalid or not (source.range or self._is_valid(index)):
                continue
            device = self._id(name, index)
            values = [path.get(self.message, index) for path in paths]
            raw = [number(value) for value in (values if len(paths) > 1 else point(values[0]))]
            if not self._wanted(device) or (raw[0] in source.unknown_position and len({*raw}) == 1):
                continue
            if source.geodetic and math.isnan(raw[-1]):
                raw = raw[:2]  # NavSatFix's way to have no altitude
            position = without_zero_z(value * source.position_scale for value in raw)
            if is_position(position):
                time, frame = self._time(paths[0], index), self._frame(paths[0], index)
                yaw = _yaw_around(paths[0].walk(self.message, index))
                places.append(Place(device, position, time, frame, yaw))
            else:
                self.dropped["bad_position"] += 1
        return tuple(places)

    def _odometry(self) -> tuple[OdometryPose, ...]:
        device = self.source.odometry and self._id(self.source.odometry, ())
        if not (device and self._wanted(device)):
            return ()
        return (decode_odometry(self.message, device, self._time(None, ())),)

    def _is_valid(self, index: Index) -> bool:
        source = self.source
        if source.valid is None:
            return True
        flag = number(source.valid.get(self.message, index))
        return flag in source.valid_values if source.valid_values else flag != 0

    def _is_range(self, value: float, index: Index) -> bool:
        # A float32 field holds a sentinel such as 655.35 only to seven digits.
        if any(math.isclose(value, sentinel, rel_tol=1e-7) for sentinel in self.source.invalid):
            return False
        # Drivers that do not fill in their limits leave both at 0.
        low, high = self._value(self.source.min, index), self._value(self.source.max, index)
        return not (value < low or 0 < high < value)

    def _sigma(self, index: Index) -> float:
        variance = self._value(self.source.variance, index)
        return math.sqrt(variance) if variance > 0 else self._value(self.source.sigma, index)

    def _value(self, value: Value | None, index: Index) -> float:
        if isinstance(value, Path):
            return number(value.get(self.message, index))
        return math.nan if value is None else value

    def _id(self, template: Template, index: Index) -> str:
        return self._checked(template.fill(self.message, index, self.captures))

    def _checked(self, device: str) -> str:
        if not 0 < len(device) <= MAX_ID_LENGTH:
            raise FieldError(f"an id must have 1 to {MAX_ID_LENGTH} characters: {device[:40]!r}")
        return self.source.rename.get(device, device)

    def _wanted(self, device: str) -> bool:
        only = self.source.only
        return device not in self.source.ignore and (not only or device in only)

    def _headers(self, path: Path | None, index: Index) -> list[Any]:
        """The headers on the way to a field, from the outside in."""
        values = path.walk(self.message, index) if path else [self.message]
        return [value.header for value in values if hasattr(value, "header")]

    def _time(self, path: Path | None, index: Index) -> float:
        source = self.source
        if source.stamp is None:
            stamps = [seconds(header.stamp) for header in self._headers(path, index)]
            return self.clock(next(filter(None, reversed(stamps)), 0.0) if stamps else None)
        stamp = source.stamp.get(self.message, index)
        if hasattr(stamp, "nanosec"):
            return self.clock(seconds(stamp))
        return self.clock(number(stamp) * (source.stamp_scale or epoch_unit(number(stamp))))

    def _frame(self, path: Path, index: Index) -> str:
        if self.source.frame:
            return self.source.frame.fill(self.message, index, self.captures)
        # The header of a range or of a fix names the antenna's frame, not that of the position.
        is_antenna = self.source.gives_ranges or self.source.geodetic
        headers = [] if is_antenna else self._headers(path, index)
        return headers[-1].frame_id.lstrip("/") if headers else ""


def _yaw_around(way: list[Any]) -> float:
    """Of the pose or transform that the way to a position leads through or to; else NaN."""
    while wrapper := next((name for name in _WRAPPERS if hasattr(way[-1], name)), None):
        way = [*way, getattr(way[-1], wrapper)]
    for value in reversed(way):
        turn = getattr(value, "orientation", getattr(value, "rotation", None))
        if hasattr(turn, "w"):
            return stated_yaw(turn)
    return math.nan


def point(value: Any) -> list[Any]:
    """The coordinates in a point, an array of two or three, or a pose or transform around one."""
    while not hasattr(value, "x") and not hasattr(value, "__len__"):
        wrapper = next((name for name in _WRAPPERS if hasattr(value, name)), None)
        if wrapper is None:
            raise FieldError("a position must be a point, a pose, a transform or an array")
        value = getattr(value, wrapper)
    if hasattr(value, "x"):
        return [getattr(value, axis) for axis in "xyz" if hasattr(value, axis)]
    if isinstance(value, str) or len(value) not in (2, 3):
        raise FieldError(f"a position must have 2 or 3 numbers, not {len(value)}")
    return list(value)
