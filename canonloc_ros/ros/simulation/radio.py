"""The radio node: turns the poses of a Gazebo world's models into ranges."""

from __future__ import annotations

from pathlib import Path
from typing import Any

from rclpy.clock import Clock, ClockType
from rclpy.node import Node
from rclpy.qos import QoSProfile, ReliabilityPolicy
from rosgraph_msgs.msg import Clock as ClockMessage

from canonloc_ros.errors import InputError
from canonloc_ros.ros.frames import tf_message_type
from canonloc_ros.ros.parameters import declare_settings
from canonloc_ros.ros.process import run_node
from canonloc_ros.ros.simulation.simulator_output import SimulatorOutput
from canonloc_ros.ros.wire import from_stamp, to_stamp
from canonloc_ros.simulation.classic import ClassicFeed
from canonloc_ros.simulation.fleet import Fleet, FleetRound
from canonloc_ros.simulation.sdf import read_world
from canonloc_ros.simulation.settings import RadioSettings, RobotSettings, WorldSettings
from canonloc_ros.simulation.worlds import POSE_TOPIC
from canonloc_ros.sources.orientation import yaw_of

_POLL = 0.02  # s
_WATCH = 15.0  # s


class RadioNode(Node):
    """Takes its time from Gazebo's poses, so it is silent during a pause."""

    def __init__(self) -> None:
        super().__init__("radio")
        self._feed: ClassicFeed | None = None  # first: Kilted destroys even a node that failed
        self._models = declare_settings(self, WorldSettings)
        radio = declare_settings(self, RadioSettings)
        if not self._models.world:
            raise InputError("set the parameter world to the world file that Gazebo runs")
        world = read_world(Path(self._models.world))
        self._fleet = Fleet(world, self._models, radio, declare_settings(self, RobotSettings))
        walls, anchors = self._fleet.radio.walls, len(self._fleet.anchors)
        self._output = SimulatorOutput(self, self._models.frame_id, walls, anchors, batch=False)
        self._last: FleetRound | None = None
        steady = Clock(clock_type=ClockType.STEADY_TIME)
        self._watch = self.create_timer(_WATCH, self._explain_silence, clock=steady)
        if self._models.gazebo == "harmonic":
            qos = QoSProfile(depth=1000, reliability=ReliabilityPolicy.BEST_EFFORT)
            self.create_subscription(tf_message_type(), POSE_TOPIC, self._on_transforms, qos)
        else:
            publish = self._models.publish_clock
            self._time = self.create_publisher(ClockMessage, "/clock", 10) if publish else None
            self._feed = ClassicFeed(world.name)
            self.create_timer(_POLL, self._poll, clock=steady)
        self._describe(world.name)

    def destroy_node(self) -> None:
        if self._feed:
            self._feed.close()
        super().destroy_node()

    def _poll(self) -> None:
        for time, positions in self._feed.read() if self._feed else ():
            if self._time:
                self._time.publish(ClockMessage(clock=to_stamp(time)))
            self._publish(self._fleet.update(time, positions))

    def _on_transforms(self, message: Any) -> None:
        for transform in message.transforms:
            name, place = transform.child_frame_id, transform.transform.translation
            time, turn = from_stamp(transform.header.stamp), transform.transform.rotation
            pose = (place.x, place.y, place.z, yaw_of(turn.x, turn.y, turn.z, turn.w))
            if name and "/" not in name:
                self._publish(self._fleet.update(time, {name: pose}, name))

    def _publish(self, measured: FleetRound | None) -> None:
        if measured is not None:
            self._last = measured
            self._output.anchors(measured.time, measured.anchors)
            self._output.odometry(measured.odometry)
            self._output.ranges(measured.time, measured.readings)
            self._output.truth(measured.time, measured.robots, measured.yaws)

    def _describe(self, world: str) -> None:
        log, fleet = self.get_logger(), self._fleet
        log.info(f"World {world}: {len(fleet.anchors)} anchors, {len(fleet.radio.walls)} walls.")
        if not fleet.anchors:
            log.warning(f"No model matches anchor_models ({self._models.anchor_models!r}).")
        if fleet.notes:
            more = f"; and {len(fleet.notes) - 10} more" if len(fleet.notes) > 10 else ""
            log.warning("These will not block the radio: " + "; ".join(fleet.notes[:10]) + more)

    def _explain_silence(self) -> None:
        log = self.get_logger()
        if self._last is None and self._feed:
            log.warning("No poses yet. Is gzserver running this world, and not paused?")
        elif self._last is None:
            log.warning(
                f"No poses yet on {POSE_TOPIC}. Is Gazebo running, does each robot have a "
                "PosePublisher, and is /model/NAME/pose bridged? (pose/info loses its names.)"
            )
        elif not self._last.robots:
            log.warning(f"No model matches robot_models ({self._models.robot_models!r}).")
        else:
            self._watch.cancel()


def main() -> int:
    return run_node(RadioNode)


if __name__ == "__main__":
    raise SystemExit(main())
