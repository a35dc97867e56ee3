"""Writes our own topics, truth and poses to a bag."""

from __future__ import annotations

import math
import re
from collections.abc import Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np

from canonloc_ros.arrays import Floats, Ints
from canonloc_ros.errors import InputError
from canonloc_ros.model.readings import Readings
from canonloc_ros.sources.bags.codec import RANGE, RANGE_WITH_VARIANCE, standard_types
from canonloc_ros.sources.bags.library import load
from canonloc_ros.sources.files import PathLike, replacing
from canonloc_ros.sources.names import topic_token
from canonloc_ros.sources.native import DATATYPES, link_name
from canonloc_ros.sources.orientation import full_covariance, quaternions
from canonloc_ros.sources.records import OdometryPose

FORMATS = ("mcap", "sqlite3", "ros1")
FORMAT_VERSION = 1
_POINT = np.dtype([("from", "<i4"), ("to", "<i4"), ("range", "<f8"), ("sigma", "<f8")])
_RANGE_WITH_VARIANCE = (
    "std_msgs/Header header\nuint8 radiation_type\nfloat32 field_of_view\n"
    "float32 min_range\nfloat32 max_range\nfloat32 range\nfloat32 variance\n"
)


class BagWriter:
    """The bag appears when the `with` block ends without an error. Times are in seconds."""

    def __init__(self, path: PathLike, format: str = "mcap", frame_id: str = "map") -> None:
        if format not in FORMATS:
            raise InputError(f"the bag format must be one of {', '.join(FORMATS)}, not {format!r}")
        if Path(path).exists():
            raise InputError(f"{path}: exists already, and a bag is never overwritten")
        self._path, self._format, self._frame_id = path, format, frame_id
        self._ros1 = format == "ros1"
        self._store = _ros1_types() if self._ros1 else standard_types("ROS2_JAZZY")
        self._connections: dict[tuple[str, str], Any] = {}

    def __enter__(self) -> BagWriter:
        with ExitStack() as stack:
            temporary = stack.enter_context(replacing(self._path))
            if self._ros1:
                writer = load("rosbags.rosbag1").Writer(temporary)
            else:
                rosbag2 = load("rosbags.rosbag2")
                plugin = rosbag2.StoragePlugin[self._format.upper()]
                writer = rosbag2.Writer(temporary, version=8, storage_plugin=plugin)
                writer.set_custom_data("canonloc_bag_version", str(FORMAT_VERSION))
            self._writer = stack.enter_context(writer)
            self._stack = stack.pop_all()
        return self

    def __exit__(self, *error: Any) -> None:
        self._stack.__exit__(*error)

    def ranges(self, time: float, readings: Readings) -> None:
        """Readings received at `time`: as clouds if their ids are integers, else one by one."""
        stamps = np.where(np.isnan(readings.times), time, readings.times)
        first, second = _integers(readings.first), _integers(readings.second)
        if first is None or second is None:
            for k, stamp in enumerate(stamps):
                self._range(time, stamp, readings[k : k + 1])
            return
        points = np.rec.fromarrays([first, second, readings.ranges, readings.sigmas], _POINT)
        for stamp in np.unique(stamps):
            self._cloud(time, stamp, np.asarray(points[stamps == stamp]))

    def anchor(self, time: float, device: str, position: Sequence[float]) -> None:
        self._transform("/anchors", time, device, position)

    def truth(
        self, time: float, device: str, position: Sequence[float], yaw: float = math.nan
    ) -> None:
        self._transform("/truth", time, device, position, yaw)

    def odometry(self, pose: OdometryPose, topic: str = "/body_odometry") -> None:
        still, unstated = self._make("Vector3", 0.0, 0.0, 0.0), np.zeros(36)
        message = self._store.types["nav_msgs/msg/Odometry"](
            self._header(pose.time, pose.frame),
            pose.child_frame or pose.id,
            self._make("PoseWithCovariance", self._pose(pose.position, pose.yaw), unstated),
            self._make("TwistWithCovariance", self._make("Twist", still, still), unstated),
        )
        self._write(topic, pose.time, message)

    def pose(
        self,
        time: float,
        device: str,
        position: Sequence[float],
        covariance: Floats | None = None,
        prefix: str = "/canonloc/nodes",
        yaw: float = math.nan,
    ) -> None:
        """An estimate with its covariance, of d or d + 1 with the yaw, or a plain pose without."""
        pose = self._pose(position, yaw)
        kind = "PoseStamped"
        if covariance is not None:
            full = full_covariance(covariance, len(covariance) - math.isfinite(yaw))
            pose = self._make("PoseWithCovariance", pose, full.ravel())
            kind = "PoseWithCovarianceStamped"
        message = self._make(kind, self._header(time, self._frame_id), pose)
        self._write(f"{prefix}/{topic_token(str(device))}/pose", time, message)

    def _range(self, time: float, stamp: float, reading: Readings) -> None:
        variance = reading.sigmas[0] ** 2 if reading.sigmas[0] > 0 else 0.0
        with np.errstate(over="ignore"):
            numbers = np.array([0, 0, 0, reading.ranges[0], variance], np.float32).tolist()
        kind = RANGE_WITH_VARIANCE if self._ros1 and variance else RANGE
        header = self._header(stamp, link_name(reading.first[0], reading.second[0]))
        numbers = numbers[:4] if self._ros1 and not variance else numbers
        self._write("/ranges", time, self._store.types[kind](header, 0, *numbers))

    def _cloud(self, time: float, stamp: float, points: Floats) -> None:
        codes = {kind: code for code, kind in DATATYPES.items()}
        fields = [
            self._store.types["sensor_msgs/msg/PointField"](name, offset, codes[kind.str[1:]], 1)
            for name, (kind, offset, *_) in (_POINT.fields or {}).items()
        ]
        data = np.frombuffer(points.tobytes(), np.uint8)
        message = self._store.types["sensor_msgs/msg/PointCloud2"](
            *(self._header(stamp, self._frame_id), 1, len(points), fields),
            *(False, _POINT.itemsize, len(data), data, True),
        )
        self._write("/range_batch", time, message)

    def _transform(
        self, topic: str, time: float, device: str, position: Sequence[float], yaw: float = math.nan
    ) -> None:
        offset = self._make("Vector3", *_xyz(position))
        transform = self._make("Transform", offset, self._rotation(yaw))
        header = self._header(time, self._frame_id)
        self._write(topic, time, self._make("TransformStamped", header, str(device), transform))

    def _make(self, name: str, *values: Any) -> Any:
        return self._store.types[f"geometry_msgs/msg/{name}"](*values)

    def _pose(self, position: Sequence[float], yaw: float) -> Any:
        return self._make("Pose", self._make("Point", *_xyz(position)), self._rotation(yaw))

    def _rotation(self, yaw: float) -> Any:
        return self._make("Quaternion", *quaternions(yaw).tolist())

    def _header(self, time: float, frame_id: str) -> Any:
        types = self._store.types
        stamp = types["builtin_interfaces/msg/Time"](*divmod(_nanoseconds(time), 10**9))
        return types["std_msgs/msg/Header"](*[0] * self._ros1, stamp, frame_id)

    def _write(self, topic: str, time: float, message: Any) -> None:
        key = topic, message.__msgtype__
        if key not in self._connections:
            self._connections[key] = self._writer.add_connection(*key, typestore=self._store)
        serialize = self._store.serialize_ros1 if self._ros1 else self._store.serialize_cdr
        self._writer.write(self._connections[key], _nanoseconds(time), serialize(message, key[1]))


def _ros1_types() -> Any:
    typesys = load("rosbags.typesys")
    store = typesys.get_typestore(typesys.Stores.ROS1_NOETIC)
    store.register(typesys.get_types_from_msg(_RANGE_WITH_VARIANCE, RANGE_WITH_VARIANCE))
    return store


def _nanoseconds(time: float) -> int:
    if not 0 <= time < 2**31:
        raise InputError(f"a bag cannot hold the time {time:g} s: ROS times run from 0 to 2^31 s")
    whole = math.floor(time)
    return whole * 10**9 + round((time - whole) * 1e9)


def _xyz(position: Sequence[float]) -> list[float]:
    return [*map(float, position), 0.0][:3]


def _integers(ids: Ints) -> Ints | None:
    """The ids as numbers, if that loses nothing: 007 is not 7."""
    if ids.dtype == object and not all(re.fullmatch("0|-?[1-9][0-9]{0,9}", x) for x in set(ids)):
        return None
    numbers = ids.astype(np.int64)
    return numbers if (np.abs(numbers) < 2**31).all() else None
