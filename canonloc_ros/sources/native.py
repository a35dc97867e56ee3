"""The message formats of the node's own topics."""

from __future__ import annotations

import functools
import math
import re
from typing import Any

import numpy as np

from canonloc_ros.arrays import Floats, Ints
from canonloc_ros.model.readings import Readings
from canonloc_ros.sources.orientation import stated_yaw, yaw_of
from canonloc_ros.sources.records import OdometryPose, Place, is_position, without_zero_z
from canonloc_ros.sources.tables.cells import MAX_ID_LENGTH

# PointField datatypes. The 64-bit integers are those of ROS releases after Jazzy.
DATATYPES = dict(enumerate(("i1", "u1", "i2", "u2", "i4", "u4", "f4", "f8", "i8", "u8"), 1))
_REQUIRED = ("from", "to", "range")


class Refusal(ValueError):
    """A message that cannot be used. `reason` is the key that it is counted under."""

    def __init__(self, reason: str, cause: str) -> None:
        super().__init__(cause)
        self.reason = reason


def decode_range(message: Any, time: float) -> Readings:
    """A sensor_msgs/Range whose frame_id is FROM:TO."""
    first, second = _link(message.header.frame_id)
    value = float(message.range)
    # REP 117; drivers that do not fill in their limits leave both at 0.
    low, high = message.min_range, message.max_range
    if low < high and 0 < value < math.inf and not low <= value <= high:
        cause = f"the range {value:g} m is outside its own min_range and max_range"
        raise Refusal("outside_limits", cause)
    variance = getattr(message, "variance", 0.0)
    numbers = np.array([value, math.sqrt(variance) if variance > 0 else math.nan, time])
    return Readings(first, second, numbers[0:1], numbers[1:2], numbers[2:3])


def link_name(first: object, second: object) -> str:
    """FROM:TO. A colon within an id, as in a MAC address, gets a backslash before it."""
    return ":".join(str(device).replace(":", "\\:") for device in (first, second))


@functools.lru_cache(maxsize=16384)
def _link(frame_id: str) -> tuple[Ints, Ints]:
    ids = [part.replace("\\:", ":").strip() for part in re.split(r"(?<!\\):", frame_id, maxsplit=2)]
    if len(ids) != 2 or not all(0 < len(device) <= MAX_ID_LENGTH for device in ids):
        raise Refusal("bad_frame_id", f"frame_id must be FROM:TO, not {frame_id[:60]!r}")
    both = np.array(ids, object)
    both.flags.writeable = False
    return both[:1], both[1:]


def decode_cloud(message: Any, time: float) -> Readings:
    """A PointCloud2 with the fields from, to, range and perhaps sigma, in any layout."""
    fields = {field.name: field for field in message.fields}
    if missing := [name for name in _REQUIRED if name not in fields]:
        raise _malformed(f"it has no field {missing[0]!r}")
    if len(fields) < len(message.fields):
        names = [field.name for field in message.fields]
        if any(names.count(name) > 1 for name in (*_REQUIRED, "sigma")):
            raise _malformed("it has two fields of one name")
    data = np.frombuffer(message.data, np.uint8)
    height, width, step = int(message.height), int(message.width), int(message.point_step)
    # A single row needs no row_step, and publishers often leave it at 0.
    row_step = int(message.row_step) if height > 1 else width * step
    sizes = (height * row_step, height * int(message.row_step))
    if row_step < width * step or len(data) < sizes[0] or len(data) not in sizes:
        raise _malformed(f"{len(data)} bytes are not {height} x {width} points of {step} bytes")

    def column(name: str) -> Any:
        kind = _kind(fields[name], step, message.is_bigendian)
        if not height * width:
            return np.empty(0, kind)
        return np.ndarray(
            (height, width), kind, data, fields[name].offset, (row_step, step)
        ).ravel()

    with np.errstate(invalid="ignore"):
        first, second = _whole(column("from")), _whole(column("to"))
        sigmas = column("sigma").astype(float) if "sigma" in fields else np.nan
        return Readings.of(first, second, column("range").astype(float), sigmas, time)


def _kind(field: Any, step: int, big_endian: bool) -> np.dtype[Any]:
    if field.datatype not in DATATYPES or field.count > 1:
        raise _malformed(f"the field {field.name!r} is not one number")
    kind = np.dtype((">" if big_endian else "<") + DATATYPES[field.datatype])
    if field.offset + kind.itemsize > step:
        raise _malformed(f"the field {field.name!r} ends beyond point_step")
    return kind


def _whole(ids: Floats) -> Ints:
    """Ids as integers. Floats pass where they are exact, for helpers that write nothing else."""
    if ids.dtype.kind == "f":
        exact = 2.0 ** (np.finfo(ids.dtype).nmant + 1)
        if not ((np.abs(ids) < exact) & (ids == np.rint(ids))).all():
            raise _malformed("its ids are not whole numbers")
    too_large = ids.dtype.kind == "u" and ids.itemsize == 8 and (ids >= np.uint64(2**63)).any()
    return ids if too_large else ids.astype(np.int64)


def _malformed(cause: str) -> Refusal:
    return Refusal("malformed_cloud", f"a cloud was refused: {cause}")


def decode_transform(message: Any, time: float, reason: str) -> Place:
    """A TransformStamped that places the device child_frame_id."""
    device, point = message.child_frame_id.strip(), message.transform.translation
    position = without_zero_z((point.x, point.y, point.z))
    if not 0 < len(device) <= MAX_ID_LENGTH:
        raise Refusal(reason, f"child_frame_id must be a device's id, not {device[:60]!r}")
    if not is_position(position):
        raise Refusal(reason, f"the position of {device!r} is not finite or absurd: {position}")
    frame = message.header.frame_id.lstrip("/")
    return Place(device, position, time, frame, stated_yaw(message.transform.rotation))


def decode_odometry(message: Any, device: str, time: float) -> OdometryPose:
    """A nav_msgs/Odometry of this robot."""
    point, turn = message.pose.pose.position, message.pose.pose.orientation
    position, yaw = (point.x, point.y, point.z), yaw_of(turn.x, turn.y, turn.z, turn.w)
    if not 0 < len(device) <= MAX_ID_LENGTH:
        raise Refusal("bad_odometry", f"child_frame_id must be a robot's id, not {device[:60]!r}")
    if not is_position(position) or math.isnan(yaw):
        cause = "is not finite, or its orientation is no unit quaternion"
        raise Refusal("bad_odometry", f"the pose of {device!r} {cause}")
    covariance = list(getattr(message.twist, "covariance", []))
    variances = (covariance[0], covariance[35]) if len(covariance) == 36 else (math.nan,) * 2
    frames = (name.lstrip("/") for name in (message.header.frame_id, message.child_frame_id))
    return OdometryPose(device, time, position, yaw, variances, *frames)
