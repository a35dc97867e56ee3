"""The bond by which Nav2's lifecycle manager knows that an active node is alive."""

from __future__ import annotations

from typing import Any

from rclpy.node import Node

HEARTBEAT_PERIOD = 0.25  # s; the manager waits 2 s for the first beat and 4 s for any other
# s. The node goes on without its manager, and on a timeout bondpy would declare a parameter.
NO_TIMEOUT = 1e9


class ManagerBond:
    def __init__(self, node: Node) -> None:
        self._node = node
        self._bond: Any = None

    def offer(self) -> None:
        self.destroy()
        try:
            from bondpy.bondpy import Bond
        except ImportError:
            self._node.get_logger().info(
                "No bond is offered, since bondpy is not installed. Nav2's lifecycle manager "
                "needs one, unless its bond_timeout is 0.0."
            )
            return
        self._bond = Bond(self._node, "bond", self._node.get_name())
        self._bond.heartbeat_period = HEARTBEAT_PERIOD
        self._bond.heartbeat_timeout = NO_TIMEOUT
        self._bond.start()

    def withdraw(self) -> None:
        """The endpoints stay, so that the manager gets to hear of it."""
        if self._bond:
            self._bond.break_bond()

    def destroy(self) -> None:
        bond, self._bond = self._bond, None
        if bond:
            bond.shutdown()
            # bondpy destroys its endpoints, but leaves them in the node for the executor to find.
            self._node.destroy_subscription(bond.sub)
            self._node.destroy_publisher(bond.pub)
