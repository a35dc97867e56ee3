"""What the comparison node keeps of the topics, to draw its picture from."""

from __future__ import annotations

from collections import deque

import numpy as np
from geometry_msgs.msg import Point, PoseWithCovarianceStamped, TransformStamped
from scipy.spatial.transform import Rotation
from visualization_msgs.msg import Marker, MarkerArray

from canonloc_ros.arrays import Floats
from canonloc_ros.ros.wire import from_stamp
from canonloc_ros.simulation.walls import Walls


class View:
    def __init__(self) -> None:
        self.anchors: dict[str, Floats] = {}
        self.walls = Walls()
        self.followed = ""  # the node that is shown close up
        self.poses: deque[tuple[float, Floats, Floats]] = deque(maxlen=300)  # with covariance
        self.time = np.inf  # of the markers
        self._markers: list[Marker] = []

    def on_anchor(self, message: TransformStamped) -> None:
        self.anchors[message.child_frame_id] = _vector(message.transform.translation)

    def on_walls(self, message: MarkerArray) -> None:
        boxes = [marker for marker in message.markers if marker.type == Marker.CUBE]
        if boxes:
            turns = [[getattr(box.pose.orientation, axis) for axis in "xyzw"] for box in boxes]
            self.walls = Walls(
                np.array([_vector(box.pose.position) for box in boxes]),
                Rotation.from_quat(turns).as_matrix(),
                np.array([_vector(box.scale) for box in boxes]),
            )

    def on_markers(self, message: MarkerArray) -> None:
        if len(message.markers) > 1:
            self._markers = message.markers
            self.time = from_stamp(message.markers[0].header.stamp)

    def on_pose(self, message: PoseWithCovarianceStamped) -> None:
        time, covariance = from_stamp(message.header.stamp), message.pose.covariance
        if self.poses and time < self.poses[-1][0]:
            self.poses.clear()
        position = _vector(message.pose.pose.position)
        self.poses.append((time, position, np.reshape(covariance, (6, 6))[:2, :2]))

    def points(self, kind: str) -> Floats:
        """(k, 2) the points of the last marker list of that kind."""
        for marker in self._markers:
            if marker.ns == kind and marker.points:
                relative = np.array([_vector(point) for point in marker.points])
                return (relative + _vector(marker.pose.position))[:, :2]
        return np.zeros((0, 2))


def _vector(point: Point) -> Floats:
    return np.array([point.x, point.y, point.z])
