"""Plays a recording to the localizer, and publishes /clock.

It reads whatever `canonloc eval` reads and sends it on the localizer's own topics, so ROS 1 bags
and vendor types play without their packages.
"""

from __future__ import annotations

import math
import time
from collections.abc import Generator, Iterator
from dataclasses import dataclass

import numpy as np
from geometry_msgs.msg import TransformStamped
from nav_msgs.msg import Odometry
from rclpy.node import Node
from rclpy.publisher import Publisher
from rclpy.qos import DurabilityPolicy, QoSProfile
from rosgraph_msgs.msg import Clock
from sensor_msgs.msg import PointCloud2, Range
from std_msgs.msg import Header

from canonloc_ros.errors import InputError
from canonloc_ros.model.readings import Readings
from canonloc_ros.ros import wire
from canonloc_ros.ros.frames import tf_message_type
from canonloc_ros.ros.parameters import declare_settings
from canonloc_ros.ros.process import run_node
from canonloc_ros.settings.node import NodeSettings
from canonloc_ros.settings.spec import Group, setting
from canonloc_ros.sources.bodies import uses_frames
from canonloc_ros.sources.config import Config, load_config
from canonloc_ros.sources.parameter_file import NODE_NAME, SeveralNodes
from canonloc_ros.sources.recording import Recording, open_recording
from canonloc_ros.sources.records import Batch

TICK = 0.01  # s of real time
LONGEST_TICK = 0.05  # after a stall the clock goes on from where it was
LEAD_IN, LEAD_OUT = 1.0, 2.0  # s of real time for which the clock stands at each end
EARLIEST = 1e-3  # s; to ROS a time of 0 means none


@dataclass(frozen=True)
class PlayerSettings(Group):
    recording: str = setting("", "A bag or a timed table.")
    config: str = setting("", "The localizer's parameter file, for its sources.")
    anchors: str = setting("", "Table of anchors that replace the config's and the recording's.")
    odometry: str = setting("", "Table of odometry to play with the recording.")
    speed: float = setting(1.0, "Recorded seconds per real second.", bounds=(0.01, 100.0))
    loop: bool = setting(False, "Start again at the end.")


class Player(Node):
    def __init__(self) -> None:
        super().__init__("player")
        self._ticks = self._script()  # first: Kilted destroys even a node that failed
        self._settings = declare_settings(self, PlayerSettings)
        if not self._settings.recording:
            raise InputError("name the recording to play: -p recording:=PATH")
        self._clock_topic = self.create_publisher(Clock, "/clock", 10)
        self._ranges = self.create_publisher(Range, "ranges", 10_000)
        self._batches = self.create_publisher(PointCloud2, "range_batch", 500)
        self._anchors = self.create_publisher(TransformStamped, "anchors", 2000)
        self._truth = self.create_publisher(TransformStamped, "truth", 2000)
        self._odometry = self.create_publisher(Odometry, "body_odometry", 2000)
        self._static: Publisher | None = None
        next(self._ticks)  # opens the recording, so that a bad one is refused at once
        self.create_timer(TICK, lambda: next(self._ticks))

    def destroy_node(self) -> None:
        self._ticks.close()
        super().destroy_node()

    def _config(self) -> Config:
        """That of the file's one localizer, or of the one in this namespace if it has several."""
        if not self._settings.config:
            return Config()
        try:
            return load_config(self._settings.config)
        except SeveralNodes:
            return load_config(self._settings.config, f"{self.get_namespace()}/{NODE_NAME}")

    def _script(self) -> Generator[None, None, None]:
        """Yields at the end of each tick."""
        tables = {"anchors": self._settings.anchors, "odometry": self._settings.odometry}
        config = self._config().override(None, **{k: path for k, path in tables.items() if path})
        while True:
            warn = self.get_logger().warning
            with open_recording(self._settings.recording, config, warn) as recording:
                if not recording.timed:
                    raise InputError(
                        f"{recording.path} has no times to play it by; use `canonloc solve`"
                    )
                self._send_antenna_frames(recording)
                yield
                inputs = (self._ranges, self._batches, self._anchors)
                while not all(publisher.get_subscription_count() for publisher in inputs):
                    self.get_logger().info("Waiting for the localizer.", once=True)
                    yield
                self.get_logger().info(f"Playing {self._settings.recording}.")
                yield from self._play(iter(recording))
            if not self._settings.loop:
                self.get_logger().info("The recording has ended.")
                raise SystemExit(0)

    def _play(self, batches: Iterator[Batch]) -> Iterator[None]:
        now, ticked = math.nan, 0.0
        for batch in batches:
            if math.isnan(now):
                if not 0 <= batch.time < 2**31:
                    raise InputError(f"the recording starts at {batch.time:g} s, which ROS lacks")
                now = max(batch.time, EARLIEST)
                yield from self._hold(now, LEAD_IN)
                ticked = time.monotonic()
            while now < batch.time:
                self._clock_topic.publish(Clock(clock=wire.to_stamp(now)))
                yield
                elapsed, ticked = time.monotonic() - ticked, time.monotonic()
                now += min(elapsed, LONGEST_TICK) * self._settings.speed
            self._send(batch)
        if not math.isnan(now):
            # The last readings are solved at the first time that is later than the last solve.
            yield from self._hold(now, LEAD_OUT / 2)
            yield from self._hold(now + EARLIEST, LEAD_OUT / 2)

    def _hold(self, now: float, seconds: float) -> Iterator[None]:
        for _ in range(round(seconds / TICK)):
            self._clock_topic.publish(Clock(clock=wire.to_stamp(now)))
            yield

    def _send(self, batch: Batch) -> None:
        for publisher, places in ((self._anchors, batch.anchors), (self._truth, batch.truth)):
            for place in places if publisher.get_subscription_count() else ():
                stamp = batch.time if math.isnan(place.time) else place.time
                header = _header(stamp, place.frame)
                publisher.publish(wire.transform(header, place.id, place.position, place.yaw))
        for pose in batch.odometry:
            self._odometry.publish(wire.body_odometry(pose._replace(time=max(pose.time, EARLIEST))))
        if batch.readings:
            for stamp in np.unique(batch.readings.times):
                self._send_readings(_header(stamp), batch.readings[batch.readings.times == stamp])

    def _send_antenna_frames(self, recording: Recording) -> None:
        """Of the recorded TF, only what the localizer needs: antennas that are given by frame."""
        bodies, options = recording.config.bodies, NodeSettings(**recording.config.node)
        if self._static or not any(map(uses_frames, bodies.values())):
            return
        transforms = [
            wire.transform(_header(0.0, options.base_frame(body)), frame, arm)
            for body, arms in recording.bodies().items()
            for antenna, arm in arms.items()
            if isinstance(frame := bodies[body][antenna], str)
        ]
        kind, latched = tf_message_type(), DurabilityPolicy.TRANSIENT_LOCAL
        self._static = self.create_publisher(
            kind, "/tf_static", QoSProfile(depth=1, durability=latched)
        )
        self._static.publish(kind(transforms=transforms))

    def _send_readings(self, header: Header, readings: Readings) -> None:
        ids = np.concatenate([readings.first, readings.second])
        if ids.dtype == object and all(map(_is_plain_number, ids)):
            ids = ids.astype(np.int64)
        if ids.dtype != object and ids.min() >= 0 and ids.max() < 2**32:
            self._batches.publish(wire.range_batch(header, readings))
        else:
            for message in wire.single_ranges(header, readings):
                self._ranges.publish(message)


def _is_plain_number(name: str) -> bool:
    return name.isascii() and name.isdigit() and len(name) <= 10 and str(int(name)) == name


def _header(stamp: float, frame: str = "") -> Header:
    return Header(stamp=wire.to_stamp(max(float(stamp), EARLIEST)), frame_id=frame)


def main() -> int:
    return run_node(Player)


if __name__ == "__main__":
    raise SystemExit(main())
