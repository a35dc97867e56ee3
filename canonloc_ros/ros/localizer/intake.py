"""The topics that the node reads: its own, and those that a configured source matches."""

from __future__ import annotations

import importlib
import re
import time
from collections.abc import Callable
from typing import Any

from geometry_msgs.msg import TransformStamped
from nav_msgs.msg import Odometry
from rclpy.node import Node
from sensor_msgs.msg import PointCloud2, Range

from canonloc_ros.ros.subscription import DEPTH, AdaptiveSubscription
from canonloc_ros.sources.config import Config
from canonloc_ros.sources.decoder import Decoder
from canonloc_ros.sources.records import Batch, Warn

MOST_TOPICS = 1000
ABANDONED_AFTER = 30.0  # s without a publisher, after which a discovered topic is let go
# On these the player has applied the sources.
REPLAYED = re.compile(r"/replay/(ranges|range_batch|anchors|body_odometry)$")
Read = Callable[[Any, float], Batch | None]


class Intake:
    """Decodes each message as it comes, and hands the result to `deliver`."""

    def __init__(
        self,
        node: Node,
        config: Config,
        now: Callable[[], float],
        deliver: Callable[[Batch], None],
        warn: Warn,
    ) -> None:
        self.decoder = Decoder(config, warn, namespace=node.get_namespace())
        self.problems: dict[str, str] = {}  # topic -> why it cannot be read
        self.subscriptions: dict[str, AdaptiveSubscription] = {}
        self._node, self._now, self._deliver, self._warn = node, now, deliver, warn
        self._has_sources = bool(config.sources)
        self._discovered: dict[str, float] = {}  # topic -> when it last had a publisher
        self._subscribe(Range, "ranges", self.decoder.own("ranges"), depth=2 * DEPTH)
        self._subscribe(PointCloud2, "range_batch", self.decoder.own("range_batch"), depth=500)
        self._subscribe(TransformStamped, "anchors", self.decoder.own("anchors"))
        self._subscribe(Odometry, "body_odometry", self.decoder.own("body_odometry"))
        self.anchor_topic: str = node.resolve_topic_name("anchors")

    def poll(self) -> None:
        """Follow the ROS graph: new topics, and publishers that come, go or need another QoS."""
        if self._has_sources:
            self._discover()
        for topic, subscription in list(self.subscriptions.items()):
            subscription.adapt()
            if topic not in self._discovered:
                continue
            if subscription.publishers:
                self._discovered[topic] = time.monotonic()
            elif time.monotonic() - self._discovered[topic] > ABANDONED_AFTER:
                del self._discovered[topic]
                self.subscriptions.pop(topic).destroy()

    @property
    def range_topics(self) -> dict[str, AdaptiveSubscription]:
        return {
            topic: subscription
            for topic, subscription in self.subscriptions.items()
            if topic != self.anchor_topic and subscription.kind is not Odometry
        }

    def destroy(self) -> None:
        for subscription in self.subscriptions.values():
            subscription.destroy()

    def _discover(self) -> None:
        graph = dict(self._node.get_topic_names_and_types())
        self.problems = {topic: why for topic, why in self.problems.items() if topic in graph}
        outputs = f"{self._node.get_fully_qualified_name()}/nodes/"  # a pattern may match these too
        for topic, types in graph.items():
            if topic in self._discovered or REPLAYED.search(topic) or topic.startswith(outputs):
                continue
            for name in types:
                read = self.decoder.adapted(topic, name)
                if read and self._node.count_publishers(topic):
                    self._adopt(topic, name, read)

    def _adopt(self, topic: str, type_name: str, read: Read) -> None:
        if len(self._discovered) >= MOST_TOPICS:
            return self._report(topic, f"the node already reads {MOST_TOPICS} discovered topics")
        package, *_, name = type_name.split("/")
        try:
            kind = getattr(importlib.import_module(f"{package}.msg"), name)
        except (ImportError, AttributeError):
            return self._report(topic, f"the type {type_name} is not installed or not sourced")
        if own := self.subscriptions.pop(topic, None):
            own.destroy()  # a source outranks the built-in meaning of a topic
        try:
            self._subscribe(kind, topic, read)
        except Exception as error:  # rclpy has no common base for its errors
            return self._report(topic, f"subscribing failed: {error}")
        self._discovered[topic] = time.monotonic()
        self.problems.pop(topic, None)
        self._node.get_logger().info(f"Reading {topic} ({type_name}).")

    def _report(self, topic: str, why: str) -> None:
        if why not in self.problems.values():
            self._warn(f"{topic} cannot be read: {why}.")
        self.problems[topic] = why

    def _subscribe(self, kind: type, topic: str, read: Read, depth: int = DEPTH) -> None:
        def on_message(message: Any) -> None:
            if batch := read(message, self._now()):
                self._deliver(batch)

        def on_latched(message: Any) -> None:
            # Latched readings are old. Latched anchors are how a driver says that they still hold.
            batch = read(message, self._now())
            if batch and batch.anchors:
                self._deliver(batch._replace(readings=None, odometry=()))

        latched = None if kind in (Range, PointCloud2, Odometry) else on_latched
        subscription = AdaptiveSubscription(self._node, kind, topic, on_message, latched, depth)
        self.subscriptions[subscription.topic] = subscription
