"""What goes to /tf: a frame for each node, and map -> odom for each robot (REP 105)."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence

from geometry_msgs.msg import TransformStamped
from rclpy.node import Node
from std_msgs.msg import Header

from canonloc_ros.model.estimate import Estimate
from canonloc_ros.ros import wire
from canonloc_ros.ros.frames import tf_message_type
from canonloc_ros.ros.localizer.poses import advertise
from canonloc_ros.ros.localizer.robots import Robots
from canonloc_ros.ros.states import States
from canonloc_ros.settings.node import NodeSettings
from canonloc_ros.sources.records import Warn

ROBOT_FRAMES = ("base_link", "base_footprint", "odom", "map", "earth")  # have parents already


class Broadcaster:
    """No frame gets a second parent. Raises InputError without tf2_msgs."""

    def __init__(self, node: Node, options: NodeSettings, robots: Robots, warn: Warn) -> None:
        self._kind = tf_message_type()
        self.publisher = advertise(node, self._kind, "/tf", 100)
        self._options, self._robots, self._warn = options, robots, warn
        self._refused: set[str] = set()
        self._sent = 0.0  # the time of the last map -> odom

    def nodes(self, header: Header, ids: Sequence[str], states: States) -> None:
        robots, transforms = self._robots, []
        taken = {"", header.frame_id, *ROBOT_FRAMES}
        taken.update(map(robots.odom_frame, robots.latest), map(robots.base_frame, robots.latest))
        for name, position, yaw in zip(ids, states.positions, states.yaws.tolist(), strict=True):
            frame = (self._options.tf_prefix + name).lstrip("/")
            if frame in taken:
                self._refuse(frame, "it would get two parents. Set tf_prefix")
            else:
                transforms.append(wire.transform(header, frame, position, yaw))
        self._send(transforms)

    def odom_frames(self, frame_id: str, estimate: Estimate) -> None:
        """Dated ahead as AMCL's is, so that it can be joined with odometry newer than the solve."""
        if estimate.time == self._sent:  # tf2 complains of a stamp that comes twice
            return
        self._sent, robots, transforms = estimate.time, self._robots, []
        stamp = wire.to_stamp(estimate.time + self._options.transform_tolerance)
        users = Counter(map(robots.odom_frame, robots.latest))
        for robot, (*position, yaw) in (estimate.odometry_frames or {}).items():
            frame = robots.odom_frame(robot)
            if frame in (frame_id, robots.base_frame(robot)):
                self._refuse(frame, f"it cannot be the odom frame of {robot!r}. Set odom_frame_id")
            elif users[frame] > 1:
                self._refuse(frame, "several robots use it. Give each an odom frame of its own")
            else:
                header = Header(stamp=stamp, frame_id=frame_id)
                transforms.append(wire.transform(header, frame, position, float(yaw)))
        self._send(transforms)

    def _send(self, transforms: list[TransformStamped]) -> None:
        if transforms:
            self.publisher.publish(self._kind(transforms=transforms))

    def _refuse(self, frame: str, why: str) -> None:
        if frame not in self._refused:
            self._refused.add(frame)
            self._warn(f"No TF frame {frame!r} is sent: {why}.")
