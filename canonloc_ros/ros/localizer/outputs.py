"""Everything that is published about a solve."""

from __future__ import annotations

from diagnostic_msgs.msg import DiagnosticArray
from geometry_msgs.msg import PoseWithCovarianceStamped
from nav_msgs.msg import Odometry
from rclpy.node import Node
from sensor_msgs.msg import NavSatFix
from std_msgs.msg import Header
from visualization_msgs.msg import MarkerArray

from canonloc_ros.errors import InputError
from canonloc_ros.model.estimate import Estimate
from canonloc_ros.ros.localizer.deep import DeepVerdict
from canonloc_ros.ros.localizer.optimality import optimality_statuses
from canonloc_ros.ros.localizer.poses import (
    NodeTopics,
    PoseList,
    advertise,
    publishable,
)
from canonloc_ros.ros.localizer.robots import Robots
from canonloc_ros.ros.localizer.transforms import Broadcaster
from canonloc_ros.ros.markers import build_markers
from canonloc_ros.ros.states import States
from canonloc_ros.ros.wire import nav_sat_fix, odometries, stamped_poses, to_stamp
from canonloc_ros.settings.localizer import Settings
from canonloc_ros.settings.node import NodeSettings
from canonloc_ros.sources.geodetic import Datum
from canonloc_ros.sources.records import Warn


class Outputs:
    def __init__(self, node: Node, options: NodeSettings, robots: Robots, warn: Warn) -> None:
        limit = options.max_node_topics
        self.pose_topics = NodeTopics(node, PoseWithCovarianceStamped, "pose", limit, warn)
        self._fix_topics = NodeTopics(node, NavSatFix, "fix", limit, warn)
        self._odometry_topics = NodeTopics(node, Odometry, "odometry", limit, warn)
        self.per_node = (self.pose_topics, self._odometry_topics, self._fix_topics)
        self.frame_id = options.frame_id
        self.owes_odom_frames = options.tf_broadcast
        self.datum: Datum | None = None
        self.problem = ""  # why TF is not sent
        self._node, self._options, self._robots = node, options, robots
        self._list = PoseList(node)
        self._optimality = advertise(node, DiagnosticArray, "~/optimality")
        self._markers = advertise(node, MarkerArray, "~/markers", 1)
        self._tf: Broadcaster | None = None
        asking = "tf_broadcast" if options.tf_broadcast else "publish_tf" * options.publish_tf
        try:
            self._tf = Broadcaster(node, options, robots, warn) if asking else None
        except InputError as error:
            self.problem = f"{asking} is set, but {error}"
            node.get_logger().error(f"{self.problem}. Poses are published without TF.")

    def poses(self, estimate: Estimate) -> int:
        """Returns how many there were."""
        for topics in self.per_node:
            topics.keep(estimate.ids)
        rows = publishable(estimate)
        if len(rows):
            header, states = self._header(estimate), States.of(estimate)[rows]
            ids = [estimate.ids[k] for k in rows]
            self._list.publish(header, ids, states)
            if self._tf and self._options.publish_tf:
                self._tf.nodes(header, ids, states)
            self._publish_poses(header, ids, states)
            self._publish_odometry(header, ids, states)
            if self.datum:
                self._publish_fixes(header, ids, states, self.datum)
        if self._tf and self._options.tf_broadcast:
            self._tf.odom_frames(self.frame_id, estimate)
        return len(rows)

    def optimality(self, estimate: Estimate, deep: DeepVerdict | None, settings: Settings) -> None:
        name = self._node.get_fully_qualified_name()
        statuses = optimality_statuses(name, estimate, deep, settings, self._robots.exist)
        self._optimality.publish(DiagnosticArray(header=self._header(estimate), status=statuses))

    def markers(self, estimate: Estimate) -> None:
        if self._markers.get_subscription_count():
            self._markers.publish(build_markers(estimate, self.frame_id, to_stamp(estimate.time)))

    def destroy(self) -> None:
        for topics in self.per_node:
            topics.keep(())
        tf = [self._tf.publisher] if self._tf else []
        for publisher in (*self._list.publishers, self._optimality, self._markers, *tf):
            self._node.destroy_publisher(publisher)

    def _publish_poses(self, header: Header, ids: list[str], states: States) -> None:
        rows = self.pose_topics.advertised(ids)
        own = states[rows]
        poses = stamped_poses(header, own.positions, own.covariances, own.yaws)
        for k, pose in zip(rows, poses, strict=True):
            self.pose_topics.publishers[ids[k]].publish(pose)

    def _publish_odometry(self, header: Header, ids: list[str], states: States) -> None:
        topics = self._odometry_topics
        rows = [
            k for k in topics.advertised(ids) if topics.publishers[ids[k]].get_subscription_count()
        ]
        if rows:
            frames = [self._own_frame(ids[k]) for k in rows]
            for k, message in zip(rows, odometries(header, frames, states[rows]), strict=True):
                topics.publishers[ids[k]].publish(message)

    def _publish_fixes(self, header: Header, ids: list[str], states: States, datum: Datum) -> None:
        if rows := self._fix_topics.advertised(ids):
            for k, point in zip(rows, datum.from_enu(states.positions[rows]), strict=True):
                antenna = Header(stamp=header.stamp, frame_id=self._own_frame(ids[k]))
                fix = nav_sat_fix(antenna, point, states.covariances[k, :-1, :-1])
                self._fix_topics.publishers[ids[k]].publish(fix)

    def _own_frame(self, name: str) -> str:
        return self._robots.named_base_frame(name) or self._options.tf_prefix + name

    def _header(self, estimate: Estimate) -> Header:
        return Header(stamp=to_stamp(estimate.time), frame_id=self.frame_id)
