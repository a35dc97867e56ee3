"""The topics that the built-in simulator and the Gazebo radio both publish."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping

from geometry_msgs.msg import TransformStamped
from nav_msgs.msg import Odometry
from rclpy.node import Node
from rclpy.qos import DurabilityPolicy, QoSProfile
from sensor_msgs.msg import PointCloud2, Range
from std_msgs.msg import Header
from visualization_msgs.msg import MarkerArray

from canonloc_ros.arrays import Floats
from canonloc_ros.model.readings import LONGEST, Readings
from canonloc_ros.ros.markers import wall_markers
from canonloc_ros.ros.wire import body_odometry, range_batch, to_stamp, transform
from canonloc_ros.simulation.walls import Walls
from canonloc_ros.sources.records import OdometryPose

_DEPTH = 2000
_ANCHOR_PERIOD = 1.0  # s between repeats, for recorders and subscribers that ignore latching


def latched(depth: int) -> QoSProfile:
    return QoSProfile(depth=max(depth, 1), durability=DurabilityPolicy.TRANSIENT_LOCAL)


class SimulatorOutput:
    def __init__(self, node: Node, frame_id: str, walls: Walls, anchors: int, batch: bool) -> None:
        self._frame_id, self._batch = frame_id, batch
        kind, topic, depth = (
            (PointCloud2, "range_batch", 20) if batch else (Range, "ranges", _DEPTH)
        )
        self._ranges = node.create_publisher(kind, topic, depth)
        self._anchors = node.create_publisher(TransformStamped, "anchors", latched(anchors))
        self._truth = node.create_publisher(TransformStamped, "truth", _DEPTH)
        self._odometry = node.create_publisher(Odometry, "body_odometry", _DEPTH)
        self._walls = node.create_publisher(MarkerArray, "walls", latched(1))
        self._walls.publish(wall_markers(walls, frame_id))
        self._announced: dict[str, list[float]] = {}
        self._announced_at = -math.inf

    def ranges(self, time: float, readings: Readings) -> None:
        if self._batch:
            self._ranges.publish(range_batch(self._header(time), readings))
            return
        message = Range(header=self._header(time), max_range=LONGEST)
        columns = (readings.first, readings.second, readings.ranges, readings.sigmas)
        for first, second, distance, sigma in zip(*(c.tolist() for c in columns), strict=True):
            message.header.frame_id, message.range = f"{first}:{second}", distance
            if sigma > 0 and hasattr(message, "variance"):  # Humble's Range has none
                message.variance = sigma * sigma
            self._ranges.publish(message)

    def anchors(self, time: float, anchors: Mapping[str, Floats]) -> None:
        """Publish them if one has moved or a repeat is due."""
        current = {name: position.tolist() for name, position in anchors.items()}
        if current != self._announced or not 0 <= time - self._announced_at < _ANCHOR_PERIOD:
            self._announced, self._announced_at = current, time
            for name, position in anchors.items():
                self._anchors.publish(transform(self._header(time), name, position))

    def truth(
        self, time: float, positions: Mapping[str, Floats], yaws: Mapping[str, float]
    ) -> None:
        if self._truth.get_subscription_count():
            for name, position in positions.items():
                yaw = yaws.get(name, math.nan)
                self._truth.publish(transform(self._header(time), name, position, yaw))

    def odometry(self, poses: Iterable[OdometryPose]) -> None:
        for pose in poses:
            self._odometry.publish(body_odometry(pose))

    def _header(self, time: float) -> Header:
        return Header(stamp=to_stamp(time), frame_id=self._frame_id)
