"""A subscription that connects to any publisher and keeps up with a busy topic."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from rclpy.node import Node
from rclpy.qos import DurabilityPolicy, QoSProfile, ReliabilityPolicy
from rclpy.subscription import Subscription

from canonloc_ros.ros.events import quiet_subscription

DEPTH = 2000  # messages that DDS holds for us while the node is busy
BURST = 200  # most messages taken before timers and services get their turn
Callback = Callable[[Any], None]


class AdaptiveSubscription:
    """Reliable, so that nothing is lost, until a best-effort publisher appears.

    No single QoS both matches a volatile publisher and gets the history of a latched one, so a
    second subscription feeds `on_latched` once there is a latched publisher. It also repeats
    what `on_message` gets from that publisher.
    """

    def __init__(
        self,
        node: Node,
        kind: type,
        topic: str,
        on_message: Callback,
        on_latched: Callback | None = None,
        depth: int = DEPTH,
    ) -> None:
        self.topic: str = node.resolve_topic_name(topic)
        self.publishers = 0
        self.foreign_types: set[str] = set()  # of publishers that can never connect
        self._node, self.kind, self._depth = node, kind, depth
        self._type = f"{kind.__module__.split('.')[0]}/msg/{kind.__name__}"
        self._name = topic
        self._on_message, self._on_latched = on_message, on_latched
        self._lossy = False
        self._live: Subscription | None = None
        self._latched: Subscription | None = None
        self.adapt()

    def adapt(self) -> None:
        """Look at the topic's publishers, and subscribe anew if one needs another QoS."""
        found = self._node.get_publishers_info_by_topic(self.topic)
        offered = [info.qos_profile for info in found if info.topic_type == self._type]
        self.publishers = len(offered)
        self.foreign_types = {info.topic_type for info in found} - {self._type}
        if not self._live or (not self._lossy and any(map(_is_lossy, offered))):
            self._lossy = any(map(_is_lossy, offered))
            policy = ReliabilityPolicy.BEST_EFFORT if self._lossy else ReliabilityPolicy.RELIABLE
            if self._live:
                _take_burst(self._live, self._on_message)
                self._node.destroy_subscription(self._live)
            self._live = self._subscribe(self._on_message, policy, DurabilityPolicy.VOLATILE)
        if self._on_latched and not self._latched and any(map(_is_latched, offered)):
            self._latched = self._subscribe(
                self._on_latched, ReliabilityPolicy.RELIABLE, DurabilityPolicy.TRANSIENT_LOCAL
            )

    def destroy(self) -> None:
        for subscription in filter(None, (self._live, self._latched)):
            self._node.destroy_subscription(subscription)

    def _subscribe(
        self, callback: Callback, reliability: ReliabilityPolicy, durability: DurabilityPolicy
    ) -> Subscription:
        qos = QoSProfile(depth=self._depth, reliability=reliability, durability=durability)
        subscription = self._node.create_subscription(
            self.kind, self._name, callback, qos, event_callbacks=quiet_subscription()
        )
        subscription.callback = lambda first: _take_burst(subscription, callback, first)
        return subscription


def _is_lossy(qos: QoSProfile) -> bool:
    return bool(qos.reliability == ReliabilityPolicy.BEST_EFFORT)


def _is_latched(qos: QoSProfile) -> bool:
    return bool(qos.durability == DurabilityPolicy.TRANSIENT_LOCAL)


def _take_burst(subscription: Subscription, callback: Callback, first: Any = None) -> None:
    """The executor rebuilds its wait set for each message, at ten times the cost of taking it."""
    if first is not None:
        callback(first)
    with subscription.handle:
        for _ in range(BURST):
            taken = subscription.handle.take_message(subscription.msg_type, False)
            if taken is None:
                return
            callback(taken[0])
