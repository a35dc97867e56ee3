"""Warnings that no input can turn into a flood."""

from __future__ import annotations

import time

from rclpy.node import Node

BURST = 20
PERIOD = 5.0  # s between warnings once a burst is spent


class Warnings:
    """Call it with a message. The next one that is logged says how many were left out."""

    def __init__(self, node: Node) -> None:
        self._logger = node.get_logger()
        self._credit, self._time, self._left_out = float(BURST), time.monotonic(), 0

    def __call__(self, message: str) -> None:
        now = time.monotonic()
        self._credit, self._time = min(BURST, self._credit + (now - self._time) / PERIOD), now
        if self._credit < 1:
            self._left_out += 1
            return
        if self._left_out:
            message += f" ({self._left_out} other warnings were left out.)"
        self._credit, self._left_out = self._credit - 1, 0
        self._logger.warning(message.encode(errors="replace").decode())
