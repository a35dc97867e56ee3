"""Listens to /tf and /tf_static, for anchors and antennas that are given by frame."""

from __future__ import annotations

from typing import Any

from rclpy.node import Node

from canonloc_ros.errors import InputError
from canonloc_ros.ros.subscription import AdaptiveSubscription
from canonloc_ros.sources.frame_tree import FrameTree


def tf_message_type() -> type:
    try:
        from tf2_msgs.msg import TFMessage
    except ImportError:
        raise InputError(
            "the package tf2_msgs is not installed. It comes with a full ROS 2 install "
            "(ros-$ROS_DISTRO-tf2-msgs), but not with the ROS wheels"
        ) from None
    return TFMessage  # type: ignore[no-any-return]


class FrameListener:
    """Subscribes only once its tree is asked for."""

    def __init__(self, node: Node) -> None:
        self._node, self._tree = node, FrameTree()
        self._subscriptions: list[AdaptiveSubscription] = []
        self._problem = ""

    def tree(self) -> FrameTree:
        """Raises InputError without tf2_msgs."""
        if not self._subscriptions and not self._problem:
            try:
                self._subscribe(tf_message_type())
            except InputError as error:
                self._problem = str(error)
        if self._problem:
            raise InputError(self._problem)
        return self._tree

    def poll(self) -> None:
        for subscription in self._subscriptions:
            subscription.adapt()

    def destroy(self) -> None:
        for subscription in self._subscriptions:
            subscription.destroy()

    def _subscribe(self, kind: type) -> None:
        def add_static(message: Any) -> None:
            self._tree.add(message, static=True)

        self._subscriptions = [
            AdaptiveSubscription(self._node, kind, "/tf", self._tree.add, depth=100),
            AdaptiveSubscription(self._node, kind, "/tf_static", add_static, add_static, depth=100),
        ]
