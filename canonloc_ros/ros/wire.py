"""Stamps, and the messages that are built in bulk.

Pose messages are packed straight into little-endian CDR, which `Publisher.publish` accepts.
That is some hundred times faster than building rclpy's objects.
"""

from __future__ import annotations

import array
import math
import struct
from collections.abc import Iterable, Iterator, Sequence

import numpy as np
from builtin_interfaces.msg import Time
from geometry_msgs.msg import TransformStamped
from nav_msgs.msg import Odometry
from sensor_msgs.msg import NavSatFix, NavSatStatus, PointCloud2, PointField, Range
from std_msgs.msg import Header

from canonloc_ros.arrays import Floats
from canonloc_ros.model.readings import LONGEST, Readings
from canonloc_ros.ros.states import States
from canonloc_ros.sources.native import link_name
from canonloc_ros.sources.orientation import UNKNOWN_VARIANCE, full_covariance, quaternions
from canonloc_ros.sources.records import OdometryPose

_ENCAPSULATION = b"\x00\x01\x00\x00"
_BATCH_ROW = np.dtype([("from", "<u4"), ("to", "<u4"), ("range", "<f8"), ("sigma", "<f4")])
_BATCH_TYPES = (PointField.UINT32, PointField.UINT32, PointField.FLOAT64, PointField.FLOAT32)


def to_stamp(seconds: float) -> Time:
    whole = int(seconds // 1)
    carry, nanoseconds = divmod(round((seconds - whole) * 1e9), 10**9)
    return Time(sec=whole + carry, nanosec=nanoseconds)


def from_stamp(stamp: Time) -> float:
    return float(stamp.sec + stamp.nanosec * 1e-9)


def transform(
    header: Header, child: str, position: Iterable[float], yaw: float = math.nan
) -> TransformStamped:
    """Places `child` at a 2-D or 3-D position. A yaw of NaN is no rotation."""
    message = TransformStamped(header=header, child_frame_id=child)
    offset = message.transform.translation
    offset.x, offset.y, offset.z = [*map(float, position), 0.0][:3]
    if math.isfinite(yaw):
        turn = message.transform.rotation
        turn.x, turn.y, turn.z, turn.w = quaternions(yaw).tolist()
    return message


def body_odometry(pose: OdometryPose) -> Odometry:
    """The `body_odometry` message. Of the twist it has the variances alone."""
    message = Odometry(child_frame_id=pose.id)
    message.header.stamp, message.header.frame_id = to_stamp(pose.time), pose.frame
    point, turn = message.pose.pose.position, message.pose.pose.orientation
    point.x, point.y, point.z = [*map(float, pose.position), 0.0][:3]
    turn.x, turn.y, turn.z, turn.w = quaternions(pose.yaw).tolist()
    message.twist.covariance[[0, 35]] = np.nan_to_num(pose.variances)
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


def pose_array(header: Header, positions: Floats, yaws: Floats | None = None) -> bytes:
    """A serialized PoseArray of (n, d) positions and (n,) yaws."""
    start = _align(_header(header), 4) + struct.pack("<I", len(positions))
    if not len(positions):
        return _ENCAPSULATION + start
    return _ENCAPSULATION + _align(start, 8) + _poses(positions, yaws).tobytes()


def stamped_poses(
    header: Header, positions: Floats, covariances: Floats, yaws: Floats | None = None
) -> list[bytes]:
    """One serialized PoseWithCovarianceStamped per (n, d) position.

    The covariances are (n, d, d), or (n, d + 1, d + 1) with the yaw.
    """
    start = _ENCAPSULATION + _align(_header(header), 8)
    return [start + row.tobytes() for row in _uncertain_poses(positions, covariances, yaws)]


def odometries(header: Header, children: Sequence[str], states: States) -> list[bytes]:
    """One serialized Odometry per node. Its twist is in the frame that its pose gives."""
    n, d = states.positions.shape
    cos, sin = np.cos(np.nan_to_num(states.yaws)), np.sin(np.nan_to_num(states.yaws))
    to_body = np.tile(np.eye(d), (n, 1, 1))
    to_body[:, :2, :2] = np.array([[cos, sin], [-sin, cos]]).transpose(2, 0, 1)
    twists = np.zeros((n, 6))
    twists[:, :d] = np.einsum("nij,nj->ni", to_body, states.velocities)
    spreads = full_covariance(to_body @ states.velocity_covariances @ to_body.swapaxes(1, 2), d)
    poses = _uncertain_poses(states.positions, states.covariances, states.yaws)
    rows = np.hstack([poses, twists, spreads.reshape(n, 36)]).astype("<f8", copy=False)
    start = _align(_header(header), 4)
    return [
        _ENCAPSULATION + _align(start + _string(child), 8) + row.tobytes()
        for child, row in zip(children, rows, strict=True)
    ]


def _uncertain_poses(positions: Floats, covariances: Floats, yaws: Floats | None) -> Floats:
    """(n, 43) the numbers of a PoseWithCovariance."""
    n, d = positions.shape
    full = full_covariance(covariances, d).reshape(n, 36)
    return np.hstack([_poses(positions, yaws), full]).astype("<f8", copy=False)


def _poses(positions: Floats, yaws: Floats | None) -> Floats:
    """(n, 7) x, y, z and the quaternion."""
    poses = np.zeros((len(positions), 7), "<f8")
    poses[:, : positions.shape[1]] = positions
    poses[:, 3:] = quaternions(math.nan if yaws is None else yaws)
    return poses


def _header(header: Header) -> bytes:
    return struct.pack("<iI", header.stamp.sec, header.stamp.nanosec) + _string(header.frame_id)


def _string(text: str) -> bytes:
    data = text.encode() + b"\0"
    return struct.pack("<I", len(data)) + data


def _align(data: bytes, size: int) -> bytes:
    return data + bytes(-len(data) % size)
