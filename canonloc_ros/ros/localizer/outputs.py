"""Everything that is published about a solve."""

from __future__ import annotations

from diagnostic_msgs.msg import DiagnosticArray
from geometry_msgs.msg import PoseWithCovarianceStamped
from rclpy.node import Node
from sensor_msgs.msg import NavSatFix
from std_msgs.msg import Header
from visualization_msgs.msg import MarkerArray

from canonloc_ros.arrays import Floats
from canonloc_ros.errors import InputError
from canonloc_ros.model.estimate import Estimate
from canonloc_ros.ros.localizer.deep import DeepVerdict
from canonloc_ros.ros.localizer.optimality import optimality_statuses
from canonloc_ros.ros.localizer.poses import (
    Broadcaster,
    NodeTopics,
    PoseList,
    advertise,
    publishable,
)
from canonloc_ros.ros.markers import build_markers
from canonloc_ros.ros.wire import nav_sat_fix, stamped_poses, to_stamp
from canonloc_ros.settings.localizer import Settings
from canonloc_ros.settings.node import NodeSettings
from canonloc_ros.sources.geodetic import Datum
from canonloc_ros.sources.records import Warn


class Outputs:
    def __init__(self, node: Node, options: NodeSettings, warn: Warn) -> None:
        limit = options.max_node_topics
        self.pose_topics = NodeTopics(node, PoseWithCovarianceStamped, "pose", limit, warn)
        self._fix_topics = NodeTopics(node, NavSatFix, "fix", limit, warn)
        self.per_node = (self.pose_topics, self._fix_topics)
        self.frame_id = options.frame_id
        self.datum: Datum | None = None
        self.problem = ""  # why TF is not sent
        self._node, self._tf_prefix = node, options.tf_prefix
        self._list = PoseList(node)
        self._optimality = advertise(node, DiagnosticArray, "~/optimality")
        self._markers = advertise(node, MarkerArray, "~/markers", 1)
        self._tf: Broadcaster | None = None
        try:
            self._tf = Broadcaster(node, options.tf_prefix, warn) if options.publish_tf else None
        except InputError as error:
            self.problem = f"publish_tf is set, but {error}"
            node.get_logger().error(f"{self.problem}. Poses are published without TF.")

    def poses(self, estimate: Estimate) -> int:
        """Returns how many there were."""
        for topics in self.per_node:
            topics.keep(estimate.ids)
        rows = publishable(estimate)
        if len(rows):
            header, positions = self._header(estimate), estimate.positions[rows]
            ids = [estimate.ids[k] for k in rows]
            self._list.publish(header, ids, positions)
            if self._tf:
                self._tf.publish(header, ids, positions)
            self._each_node(header, ids, positions, estimate.covariances[rows])
        return len(rows)

    def optimality(self, estimate: Estimate, deep: DeepVerdict | None, settings: Settings) -> None:
        name = self._node.get_fully_qualified_name()
        statuses = optimality_statuses(name, estimate, deep, settings)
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

    def _each_node(
        self, header: Header, ids: list[str], positions: Floats, covariances: Floats
    ) -> None:
        rows = self.pose_topics.advertised(ids)
        poses = stamped_poses(header, positions[rows], covariances[rows])
        for k, pose in zip(rows, poses, strict=True):
            self.pose_topics.publishers[ids[k]].publish(pose)
        if self.datum and (rows := self._fix_topics.advertised(ids)):
            for k, point in zip(rows, self.datum.from_enu(positions[rows]), strict=True):
                antenna = Header(stamp=header.stamp, frame_id=self._tf_prefix + ids[k])
                fix = nav_sat_fix(antenna, point, covariances[k])
                self._fix_topics.publishers[ids[k]].publish(fix)

    def _header(self, estimate: Estimate) -> Header:
        return Header(stamp=to_stamp(estimate.time), frame_id=self.frame_id)
