"""Everything that is published about a solve."""

from __future__ import annotations

from diagnostic_msgs.msg import DiagnosticArray
from rclpy.node import Node
from std_msgs.msg import Header
from visualization_msgs.msg import MarkerArray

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
from canonloc_ros.ros.wire import to_stamp
from canonloc_ros.settings.localizer import Settings
from canonloc_ros.settings.node import NodeSettings
from canonloc_ros.sources.records import Warn


class Outputs:
    def __init__(self, node: Node, options: NodeSettings, warn: Warn) -> None:
        self.node_topics = NodeTopics(node, options.max_node_topics, warn)
        self.problem = ""  # why TF is not sent
        self._node, self._frame_id = node, options.frame_id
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
        rows = publishable(estimate)
        if len(rows):
            header, positions = self._header(estimate), estimate.positions[rows]
            ids = [estimate.ids[k] for k in rows]
            self._list.publish(header, ids, positions)
            if self._tf:
                self._tf.publish(header, ids, positions)
            self.node_topics.publish(header, ids, positions, estimate.covariances[rows])
        return len(rows)

    def optimality(self, estimate: Estimate, deep: DeepVerdict | None, settings: Settings) -> None:
        name = self._node.get_fully_qualified_name()
        statuses = optimality_statuses(name, estimate, deep, settings)
        self._optimality.publish(DiagnosticArray(header=self._header(estimate), status=statuses))

    def markers(self, estimate: Estimate) -> None:
        if self._markers.get_subscription_count():
            self._markers.publish(build_markers(estimate, self._frame_id, to_stamp(estimate.time)))

    def destroy(self) -> None:
        self.node_topics.keep(())
        tf = [self._tf.publisher] if self._tf else []
        for publisher in (*self._list.publishers, self._optimality, self._markers, *tf):
            self._node.destroy_publisher(publisher)

    def _header(self, estimate: Estimate) -> Header:
        return Header(stamp=to_stamp(estimate.time), frame_id=self._frame_id)
