"""Runs one node as a process: start-up errors in one line, and a clean exit on a signal."""

from __future__ import annotations

import signal
import sys
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING

from canonloc_ros.errors import InputError

if TYPE_CHECKING:
    from rclpy.node import Node

STOP_SIGNALS = (signal.SIGINT, signal.SIGTERM)
NO_ROS = "ROS 2 is not available ({}). Source a ROS 2 install, or install canonloc's `ros` extra."


def run_node(create: Callable[[], Node], args: Sequence[str] | None = None) -> int:
    """Spin the node until SIGINT, SIGTERM or SystemExit from a callback, then destroy it.

    Returns the exit status. The ROS context is still valid in the node's `destroy_node`.
    """
    received: list[int] = []
    for number in STOP_SIGNALS:
        signal.signal(number, lambda number, _frame: received.append(number))
    try:
        _spin(create, args, lambda: bool(received))
    except InputError as error:
        print(f"error: {error}", file=sys.stderr)
        return 2
    finally:
        # Under ros2 launch, one Ctrl-C can arrive twice.
        for number in STOP_SIGNALS:
            signal.signal(number, signal.SIG_IGN)
    return 0


def _spin(
    create: Callable[[], Node], args: Sequence[str] | None, stopped: Callable[[], bool]
) -> None:
    try:
        import rclpy
        from rclpy.clock import Clock, ClockType
        from rclpy.executors import SingleThreadedExecutor
        from rclpy.signals import SignalHandlerOptions
    except ImportError as error:
        raise InputError(NO_ROS.format(error)) from None
    try:
        arguments = None if args is None else list(args)
        rclpy.init(args=arguments, signal_handler_options=SignalHandlerOptions.NO)
    except RuntimeError as error:
        raise InputError(f"ROS 2 did not start: {error}") from None
    try:
        node = create()
        try:
            # Python handles a signal only once the executor's wait has returned.
            node.create_timer(0.2, lambda: None, clock=Clock(clock_type=ClockType.STEADY_TIME))
            executor = SingleThreadedExecutor()
            executor.add_node(node)
            while not stopped():
                executor.spin_once()
        finally:
            node.destroy_node()
    finally:
        rclpy.try_shutdown()
