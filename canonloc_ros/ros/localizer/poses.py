"""Publishes poses: all together, and on one topic per node."""

from __future__ import annotations

import time
from collections.abc import Collection, Sequence

import numpy as np
from geometry_msgs.msg import PoseArray
from rclpy.node import Node
from rclpy.publisher import Publisher
from sensor_msgs.msg import JointState
from std_msgs.msg import Header

from canonloc_ros.arrays import Ints
from canonloc_ros.model.estimate import Estimate
from canonloc_ros.ros import wire
from canonloc_ros.ros.events import quiet_publisher
from canonloc_ros.ros.states import States
from canonloc_ros.sources.names import topic_token
from canonloc_ros.sources.records import Warn

ADVERTISING_TIME = 0.02  # s per solve, since each new publisher is announced to the whole graph
LONGEST_TOPIC = 240  # characters; the middleware refuses longer names


def advertise(node: Node, kind: type, topic: str, depth: int = 10) -> Publisher:
    return node.create_publisher(kind, topic, depth, event_callbacks=quiet_publisher())


def publishable(estimate: Estimate) -> Ints:
    """Indices of the nodes that have a new position."""
    assert estimate.fresh is not None
    finite = np.isfinite(estimate.positions).all(axis=1)
    finite &= np.isfinite(estimate.covariances).all(axis=(1, 2))
    return np.flatnonzero(finite & estimate.fresh)


class NodeTopics:
    """~/nodes/<id>/<leaf> for the first `limit` nodes, and for any other that has a subscriber."""

    def __init__(self, node: Node, kind: type, leaf: str, limit: int, warn: Warn) -> None:
        self.limit = limit
        self.publishers: dict[str, Publisher] = {}
        self._node, self._kind, self._leaf, self._warn = node, kind, leaf, warn
        self._prefix = f"{node.get_fully_qualified_name()}/nodes/"
        self._unadvertised: dict[str, str] = {}  # id -> topic
        self._wanted: Collection[str] = ()

    def poll(self) -> None:
        if self._unadvertised:
            self._wanted = {name for name, _ in self._node.get_topic_names_and_types()}

    def keep(self, ids: Collection[str]) -> None:
        """Withdraw the topics of all other nodes."""
        for name in self.publishers.keys() - ids:
            self._node.destroy_publisher(self.publishers.pop(name))
        for name in self._unadvertised.keys() - ids:
            del self._unadvertised[name]

    def advertised(self, ids: Sequence[str]) -> list[int]:
        """Advertises what is due, and returns the indices of the ids that have a publisher."""
        self._advertise(ids)
        return [k for k, name in enumerate(ids) if name in self.publishers]

    def _advertise(self, ids: Sequence[str]) -> None:
        deadline = time.monotonic() + ADVERTISING_TIME
        for name in ids:
            if name in self.publishers:
                continue
            topic = self._unadvertised.get(name) or self._name_topic(name)
            due = len(self.publishers) < self.limit or topic in self._wanted
            if due and len(topic) <= LONGEST_TOPIC:
                self.publishers[name] = advertise(self._node, self._kind, topic)
                del self._unadvertised[name]
                if time.monotonic() > deadline:
                    return

    def _name_topic(self, name: str) -> str:
        topic = self._unadvertised[name] = f"{self._prefix}{topic_token(name)}/{self._leaf}"
        if len(topic) > LONGEST_TOPIC:
            self._warn(f"The id {name[:40]!r}... is too long for a topic. It is on ~/poses only.")
        return topic


class PoseList:
    """~/poses, and ~/pose_ids, which has the same stamp and names its entries in order."""

    def __init__(self, node: Node) -> None:
        self._ids = advertise(node, JointState, "~/pose_ids")
        self._poses = advertise(node, PoseArray, "~/poses")
        self.publishers = [self._ids, self._poses]

    def publish(self, header: Header, ids: Sequence[str], states: States) -> None:
        self._ids.publish(JointState(header=header, name=ids))
        self._poses.publish(wire.pose_array(header, states.positions, states.yaws))
