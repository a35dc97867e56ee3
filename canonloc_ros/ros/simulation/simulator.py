"""The range simulator node: wandering sensors and their radios, with no Gazebo."""

from __future__ import annotations

import math

from rclpy.node import Node

from canonloc_ros.ros.parameters import declare_settings
from canonloc_ros.ros.process import run_node
from canonloc_ros.ros.simulation.simulator_output import SimulatorOutput
from canonloc_ros.simulation.settings import (
    OutputSettings,
    RadioSettings,
    RobotSettings,
    SiteSettings,
)
from canonloc_ros.simulation.timed import Simulation


class SimulatorNode(Node):
    def __init__(self) -> None:
        super().__init__("simulator")
        site, radio = declare_settings(self, SiteSettings), declare_settings(self, RadioSettings)
        output = declare_settings(self, OutputSettings)
        self._simulation = Simulation(site, radio, declare_settings(self, RobotSettings))
        walls = self._simulation.radio.walls
        self._output = SimulatorOutput(self, output.frame_id, walls, site.anchors, output.batch)
        self._rate = radio.rate
        self._truth_every = math.ceil(radio.rate / output.truth_rate) if output.truth_rate else 0
        self._start, self._count, self._truth_due = math.inf, -1, 0
        self.create_timer(1 / radio.rate, self._tick)

    def _tick(self) -> None:
        """Publish the round that is due. Those that a busy machine has missed are left out."""
        now = self.get_clock().now().nanoseconds / 1e9
        if now <= 1 / self._rate:  # simulated time has not begun
            return
        if now < self._start + self._count / self._rate:  # the first tick, or the clock went back
            # A quarter period early, so that a tick's jitter does not change which round is due.
            self._start, self._count, self._truth_due = now - 0.25 / self._rate, -1, 0
        count = math.floor((now - self._start) * self._rate)
        if count == self._count:
            return
        self._count = count
        simulation = self._simulation
        measured = simulation.measure(count / self._rate, self._start)
        self._output.anchors(measured.time, simulation.anchors)
        self._output.odometry(measured.odometry)
        self._output.ranges(measured.time, measured.readings)
        if self._truth_every and count >= self._truth_due:
            self._truth_due = count + self._truth_every
            positions = dict(zip(simulation.ids, measured.truth, strict=True))
            yaws = dict(zip(simulation.ids, measured.yaws.tolist(), strict=True))
            self._output.truth(measured.time, positions, yaws)


def main() -> int:
    return run_node(SimulatorNode)


if __name__ == "__main__":
    raise SystemExit(main())
