"""Stamps, and the messages that are built in bulk.

Pose messages are packed straight into little-endian CDR, which `Publisher.publish` accepts.
That is some hundred times faster than building rclpy's objects.
"""

from __future__ import annotations

import array
import math
import struct
from collections.abc import Iterable, Iterator

import numpy as np
from builtin_interfaces.msg import Time
from geometry_msgs.msg import TransformStamped
from sensor_msgs.msg import NavSatFix, NavSatStatus, PointCloud2, PointField, Range
from std_msgs.msg import Header

from canonloc_ros.arrays import Floats
from canonloc_ros.model.readings import LONGEST, Readings
from canonloc_ros.sources.native import link_name

UNKNOWN_VARIANCE = 1e6  # of what ranges cannot tell: orientation, and z in a planar solve
_ENCAPSULATION = b"\x00\x01\x00\x00"
_BATCH_ROW = np.dtype([("from", "<u4"), ("to", "<u4"), ("range", "<f8"), ("sigma", "<f4")])
_BATCH_TYPES = (PointField.UINT32, PointField.UINT32, PointField.FLOAT64, PointField.FLOAT32)


def to_stamp(seconds: float) -> Time:
    whole = int(seconds // 1)
    carry, nanoseconds = divmod(round((seconds - whole) * 1e9), 10**9)
    return Time(sec=whole + carry, nanosec=nanoseconds)


def from_stamp(stamp: Time) -> float:
    return float(stamp.sec + stamp.nanosec * 1e-9)


def transform(header: Header, child: str, position: Iterable[float]) -> TransformStamped:
    """Places `child` at a 2-D or 3-D position, with no rotation."""
    message = TransformStamped(header=header, child_frame_id=child)
    offset = message.transform.translation
    offset.x, offset.y, offset.z = [*map(float, position), 0.0][:3]
    return message


def single_ranges(header: Header, readings: Readings) -> Iterator[Range]:
    """The `ranges` message of each reading. One object is reused, so publish it at once."""
    message = Range(max_range=LONGEST)
    message.header.stamp = header.stamp
    with np.errstate(over="ignore"):
        numbers = np.array([readings.ranges, readings.sigmas**2]).astype(np.float32)
    columns = (readings.first, readings.second, *numbers)
    for first, second, distance, variance in zip(*(c.tolist() for c in columns), strict=True):
        message.header.frame_id, message.range = link_name(first, second), distance
        if hasattr(message, "variance"):  # Humble's Range has none
            message.variance = variance if variance > 0 else 0.0
        yield message


def range_batch(header: Header, readings: Readings) -> PointCloud2:
    """A `range_batch` message. The ids must be integers that fit 32 bits without a sign."""
    rows = np.empty(len(readings), _BATCH_ROW)
    rows["from"], rows["to"] = readings.first, readings.second
    rows["range"], rows["sigma"] = readings.ranges, readings.sigmas
    layout = zip((_BATCH_ROW.fields or {}).items(), _BATCH_TYPES, strict=True)
    return PointCloud2(
        header=header,
        height=1,
        width=len(rows),
        fields=[PointField(name=n, offset=f[1], datatype=kind, count=1) for (n, f), kind in layout],
        point_step=rows.itemsize,
        row_step=rows.nbytes,
        data=array.array("B", rows.tobytes()),
    )


def nav_sat_fix(header: Header, point: Floats, covariance: Floats) -> NavSatFix:
    """From latitude, longitude and perhaps altitude, and their covariance in ENU."""
    full = UNKNOWN_VARIANCE * np.eye(3)
    full[: len(point), : len(point)] = covariance
    latitude, longitude, altitude = [*point.tolist(), math.nan][:3]
    return NavSatFix(
        header=header,
        status=NavSatStatus(status=NavSatStatus.STATUS_FIX),
        latitude=latitude,
        longitude=longitude,
        altitude=altitude,
        position_covariance=full.ravel(),
        position_covariance_type=NavSatFix.COVARIANCE_TYPE_KNOWN,
    )


def pose_array(header: Header, positions: Floats) -> bytes:
    """A serialized PoseArray of (n, d) positions."""
    start = _align(_header(header), 4) + struct.pack("<I", len(positions))
    if not len(positions):
        return _ENCAPSULATION + start
    return _ENCAPSULATION + _align(start, 8) + _poses(positions).tobytes()


def stamped_poses(header: Header, positions: Floats, covariances: Floats) -> list[bytes]:
    """One serialized PoseWithCovarianceStamped per (n, d) position and (n, d, d) covariance."""
    n, d = positions.shape
    full = np.tile(UNKNOWN_VARIANCE * np.eye(6), (n, 1, 1))
    full[:, :d, :d] = covariances
    start = _ENCAPSULATION + _align(_header(header), 8)
    rows = np.hstack([_poses(positions), full.reshape(n, 36)]).astype("<f8", copy=False)
    return [start + row.tobytes() for row in rows]


def _poses(positions: Floats) -> Floats:
    """(n, 7) x, y, z and the identity quaternion."""
    poses = np.zeros((len(positions), 7), "<f8")
    poses[:, : positions.shape[1]] = positions
    poses[:, 6] = 1.0
    return poses


def _header(header: Header) -> bytes:
    frame = header.frame_id.encode() + b"\0"
    return bytes(struct.pack("<iII", header.stamp.sec, header.stamp.nanosec, len(frame)) + frame)


def _align(data: bytes, size: int) -> bytes:
    return data + bytes(-len(data) % size)
