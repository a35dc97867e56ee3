"""The configured node: intake -> the tracker's process -> outputs, driven by the node's clock."""

from __future__ import annotations

import math
import time
from collections import Counter
from dataclasses import dataclass, field, replace

from rclpy.clock import Clock, ClockType
from rclpy.node import Node

from canonloc_ros.model.estimate import Estimate
from canonloc_ros.ros.frames import FrameListener
from canonloc_ros.ros.localizer.anchors import Anchors
from canonloc_ros.ros.localizer.deep import DeepSearch
from canonloc_ros.ros.localizer.intake import Intake
from canonloc_ros.ros.localizer.log import Warnings
from canonloc_ros.ros.localizer.outputs import Outputs
from canonloc_ros.ros.localizer.robots import Robots
from canonloc_ros.ros.localizer.solving import Solving
from canonloc_ros.settings.localizer import LINK_TIMEOUT, Settings
from canonloc_ros.settings.node import NodeSettings
from canonloc_ros.sources.config import Config
from canonloc_ros.sources.odometry import named_odometry
from canonloc_ros.sources.records import Batch

POLL_PERIOD = 0.2  # s of real time between looks at the ROS graph and at the workers
CLOCK_JUMP = 0.5  # s; a clock that goes back further has been restarted
STAMP_STEP = 1e-6  # s at least between two solves' stamps, which pair ~/poses with ~/pose_ids
MARKER_SHARE = 0.2  # of real time, at most, goes into building markers


@dataclass
class Tally:
    """What has happened since the node was configured. Times are monotonic."""

    readings: int = 0
    solves: int = 0
    poses: int = 0
    failures: int = 0
    resets: int = 0
    dropped: Counter[str] = field(default_factory=Counter)
    last_reading: float = math.nan
    last_failure: float = math.nan
    failure: str = ""


class Pipeline:
    """Anchors are collected from the start. Readings and odometry are used only while `active`."""

    def __init__(self, node: Node, config: Config, options: NodeSettings) -> None:
        self.active = False
        self.tally = Tally()
        self.estimate: Estimate | None = None
        self.warn = Warnings(node)
        self._node = node
        self._reported: Estimate | None = None  # the last one on ~/optimality
        self._latest = self._polled = 0.0  # the node's clock
        self._markers_due, self._survey_frame = 0.0, ""
        odometry = named_odometry(config, ())  # may refuse, so before anything is started
        self.solving = Solving(config, options.queue_size, lambda: self._solved.trigger())
        self._solved = node.create_guard_condition(self._collect)
        self.deep = DeepSearch(self.warn)
        self._frames = frames = FrameListener(node)
        self.anchors = Anchors(node, config, options, frames, self.solving.set_anchor, self.warn)
        config = replace(config, odometry=odometry)
        self.robots = Robots(config, options, frames, self.solving, self.warn)
        self.outputs = Outputs(node, options, self.robots, self.warn)
        self.intake = Intake(node, config, self.now, self._receive, self.warn)
        steady = Clock(clock_type=ClockType.STEADY_TIME)
        self._poller = node.create_timer(POLL_PERIOD, self._poll, clock=steady)
        self._ticker = node.create_timer(1 / self.settings.rate, self._tick)

    @property
    def settings(self) -> Settings:
        return self.solving.settings

    def now(self) -> float:
        """The node's time, which is 0 until /clock speaks. Notices a jump back."""
        now: float = self._node.get_clock().now().nanoseconds / 1e9
        if now < self._latest - CLOCK_JUMP:
            self.warn(f"The clock went back by {self._latest - now:.1f} s. Starting afresh.")
            self._latest = now
            self.reset()
        self._latest = max(self._latest, now)
        return now

    def reset(self) -> None:
        """Forget every node and link. Anchors stay."""
        self.solving.reset()
        self.deep.reset()
        self.estimate = self._reported = None
        self.tally.resets += 1

    def configure(self, settings: Settings, options: NodeSettings) -> None:
        """Apply the settings that are live."""
        if settings.rate != self.settings.rate:
            self._node.destroy_timer(self._ticker)
            self._ticker = self._node.create_timer(1 / settings.rate, self._tick)
        self.solving.settings = settings
        for topics in self.outputs.per_node:
            topics.limit = options.max_node_topics

    def destroy(self) -> None:
        self.solving.stop()
        self.deep.stop()
        for timer in (self._poller, self._ticker):
            self._node.destroy_timer(timer)
        self._node.destroy_guard_condition(self._solved)
        self.intake.destroy()
        self._frames.destroy()
        self.outputs.destroy()

    def _receive(self, batch: Batch) -> None:
        for place in batch.anchors:
            self.anchors.add(place)
        if self.active and batch.time:
            self.robots.add(batch.odometry)
        if not (self.active and batch.readings):
            return
        self.tally.readings += len(batch.readings)
        self.tally.last_reading = time.monotonic()
        if batch.time == 0:
            self.tally.dropped["no_clock"] += len(batch.readings)
            return
        self.solving.backlog.put(batch.readings)

    def _tick(self) -> None:
        now = self.now()
        self.anchors.update(now)
        if self.active and now > 0:
            self.robots.play(now)
            self.solving.request(now)

    def _poll(self) -> None:
        now = self.now()
        if now == self._polled and len(self.solving.backlog) and not self.solving.overdue:
            self._tick()  # /clock has stopped between two ticks, as at the end of a bag
        self._polled = now
        self.intake.poll()
        self._frames.poll()
        self.robots.place_antennas(now)
        for topics in self.outputs.per_node:
            topics.poll()
        self._poll_deep_search()

    def _poll_deep_search(self) -> None:
        verdict = self.deep.poll(self.settings.certify_budget)
        if verdict is None:
            return
        if verdict.certificate.improved:
            self.solving.propose(verdict)
        if self._reported:  # there may never be another solve to carry the verdict
            self.outputs.optimality(self._reported, verdict, self.settings)

    def _collect(self) -> None:
        self.now()  # a jump of the clock voids the outcome
        overdue, outcome = self.solving.overdue, self.solving.collect()
        if overdue:
            self._tick()
        self.tally.dropped += outcome.dropped
        for failure in outcome.failures:
            self.tally.failures += 1
            self.tally.failure, self.tally.last_failure = failure, time.monotonic()
            self.warn(f"Solver fault: {failure}")
        if outcome.estimate:
            self._publish(outcome.estimate, outcome.readings)

    @property
    def link_timeout(self) -> float:
        """The longest that is in effect, s."""
        polled = self.estimate.link_timeout if self.estimate else 0.0
        return self.settings.link_timeout or max(polled, LINK_TIMEOUT)

    def _publish(self, estimate: Estimate, readings: int) -> None:
        if self._reported and estimate.time < self._reported.time + STAMP_STEP:
            estimate = replace(estimate, time=self._reported.time + STAMP_STEP)
        if estimate.frame != self._survey_frame:
            self._survey_frame = estimate.frame
            meaning = estimate.frame or "The survey's frame is given up for that of the anchors."
            self._node.get_logger().info(f"Frame {self.anchors.frame_id!r}. {meaning}")
        self.estimate = estimate
        self.tally.solves += 1
        self.outputs.frame_id, self.outputs.datum = self.anchors.frame_id, self.intake.decoder.datum
        poses = self.outputs.poses(estimate)
        self.tally.poses += poses
        if poses or (readings and estimate.ids):
            self._reported = estimate
            self.deep.offer(estimate)
            self.outputs.optimality(estimate, self.deep.latest, self.settings)
        if (start := time.monotonic()) >= self._markers_due:
            self.outputs.markers(estimate)
            self._markers_due = start + (time.monotonic() - start) / MARKER_SHARE
