"""The comparison node: prints the localizer's error and diagnostics live, and draws the run."""

from __future__ import annotations

import math
import time
from collections import deque
from typing import Any

import numpy as np
from diagnostic_msgs.msg import DiagnosticArray, DiagnosticStatus
from geometry_msgs.msg import PoseArray, PoseWithCovarianceStamped, TransformStamped
from rclpy.clock import Clock, ClockType
from rclpy.node import Node
from sensor_msgs.msg import JointState
from visualization_msgs.msg import MarkerArray

from canonloc_ros.errors import InputError
from canonloc_ros.evaluation.text import printable
from canonloc_ros.ros.parameters import declare_settings
from canonloc_ros.ros.process import run_node
from canonloc_ros.ros.simulation.compare_view import View
from canonloc_ros.ros.simulation.simulator_output import latched
from canonloc_ros.ros.wire import from_stamp
from canonloc_ros.simulation.comparison import Comparison
from canonloc_ros.simulation.settings import CompareSettings
from canonloc_ros.sources.names import topic_token
from canonloc_ros.sources.orientation import stated_yaw

_PATIENCE = 120.0  # s that a run of fixed duration waits for its first pose
_COLUMNS = "{:>6}  {:>9}  {:>8}  {:>8}  {:>8}  {:<9}  {:<10}  {:<8}  {:>8}"
_KEY = "Optimality of the step given the motion prior, and of the ranges alone (*: earlier solve)."
_HEADINGS = ("time", "localized", "error", "RMSE", "worst", "step", "ranges", "fit", "solve")


class CompareNode(Node):
    def __init__(self) -> None:
        super().__init__("compare")
        self._comparison = Comparison()  # first: Kilted destroys even a node that failed
        self._settings, self._view = declare_settings(self, CompareSettings), View()
        self._halves: dict[type, deque[Any]] = {
            kind: deque(maxlen=100) for kind in (JointState, PoseArray)
        }
        self._optimality: dict[str, str] = {}
        self._levels: dict[str, Any] = {}
        self._started, self._shown, self._lines = time.monotonic(), 0, 0
        localizer = self._settings.localizer
        self.create_subscription(TransformStamped, "truth", self._on_truth, 2000)
        self.create_subscription(JointState, f"{localizer}/pose_ids", self._on_half, 100)
        self.create_subscription(PoseArray, f"{localizer}/poses", self._on_half, 100)
        self.create_subscription(DiagnosticArray, f"{localizer}/optimality", self._on_solve, 1)
        self.create_subscription(DiagnosticArray, "/diagnostics", self._on_health, 10)
        if self._settings.picture:
            self.create_subscription(MarkerArray, f"{localizer}/markers", self._view.on_markers, 1)
            self.create_subscription(MarkerArray, "walls", self._view.on_walls, latched(1))
            self.create_subscription(TransformStamped, "anchors", self._view.on_anchor, 100)
        self.create_timer(1.0, self._report, clock=Clock(clock_type=ClockType.STEADY_TIME))

    def destroy_node(self) -> None:
        super().destroy_node()
        if not self._comparison.count:
            return
        comparison, settings = self._comparison, self._settings
        _say(
            f"RMSE {comparison.rmse:.3f} m, worst {comparison.worst:.3f} m, over "
            f"{comparison.count} poses of {comparison.nodes} nodes in {comparison.elapsed:.0f} s; "
            f"{100 * comparison.coverage:.1f} % localized."
        )
        if comparison.headings:
            _say(
                f"Yaw error {math.degrees(comparison.rmse_yaw):.2f} degrees RMS, over the "
                f"{100 * comparison.headings / comparison.count:.1f} % of the poses with a heading."
            )
        if settings.picture and comparison.epochs:
            from canonloc_ros.ros.simulation.compare_picture import save_picture

            save_picture(settings.picture, settings.title, comparison, self._view)
            _say(f"Picture: {settings.picture}")

    def _on_truth(self, message: TransformStamped) -> None:
        place, stamp = message.transform.translation, from_stamp(message.header.stamp)
        yaw = stated_yaw(message.transform.rotation)
        self._comparison.add_truth(stamp, message.child_frame_id, (place.x, place.y, place.z), yaw)
        if 0 < self._settings.duration <= self._comparison.elapsed:
            raise SystemExit

    def _on_half(self, message: JointState | PoseArray) -> None:
        """Pair poses with their ids by stamp, whichever arrives first."""
        others = self._halves[PoseArray if isinstance(message, JointState) else JointState]
        other = next((one for one in others if one.header.stamp == message.header.stamp), None)
        if other is None:
            self._halves[type(message)].append(message)
            return
        others.remove(other)
        ids, poses = (message, other) if isinstance(message, JointState) else (other, message)
        points = [(pose.position.x, pose.position.y, pose.position.z) for pose in poses.poses]
        if points and len(points) == len(ids.name):
            yaws = np.array([stated_yaw(pose.orientation) for pose in poses.poses])
            self._comparison.add_poses(
                from_stamp(ids.header.stamp), ids.name, np.array(points), yaws
            )
            if self._settings.picture and not self._view.followed:
                self._follow(min(ids.name))

    def _follow(self, name: str) -> None:
        self._view.followed = name
        topic = f"{self._settings.localizer}/nodes/{topic_token(name)}/pose"
        self.create_subscription(PoseWithCovarianceStamped, topic, self._view.on_pose, 100)

    def _on_solve(self, message: DiagnosticArray) -> None:
        self._optimality = {kv.key: kv.value for status in message.status for kv in status.values}

    def _on_health(self, message: DiagnosticArray) -> None:
        """Say when a part of the localizer becomes unwell, and when it recovers."""
        owner = self._settings.localizer.rpartition("/")[2]
        for status in message.status if self._comparison.count else ():
            if status.name.partition(":")[0].rpartition("/")[2] != owner:
                continue
            if status.level != self._levels.get(status.name, DiagnosticStatus.OK):
                word = "ok" if status.level == DiagnosticStatus.OK else "warning"
                _say(f"        {word}: {status.name}: {status.message}")
            self._levels[status.name] = status.level

    def _report(self) -> None:
        comparison = self._comparison
        if not comparison.count:
            self._wait()
        elif comparison.count > self._shown and comparison.epochs:
            if not self._lines:
                _say(_KEY)
            if self._lines % 30 == 0:
                _say(_COLUMNS.format(*_HEADINGS))
            self._shown, self._lines = comparison.count, self._lines + 1
            _say(_line(comparison, self._optimality))

    def _wait(self) -> None:
        waited = time.monotonic() - self._started
        lacking = f"poses from {self._settings.localizer}" if self._comparison.nodes else "truth"
        if self._settings.duration and waited > _PATIENCE:
            raise InputError(f"no {lacking} came in {_PATIENCE:g} s")
        if round(waited) % 5 == 0:
            _say(f"Waiting for {lacking}.")


def _line(comparison: Comparison, optimality: dict[str, str]) -> str:
    latest = comparison.epochs[-1]
    seconds, verdict = optimality.get("solve_time"), optimality.get("verdict", "-")
    if verdict != "certified" and optimality.get("deep_solve"):
        improved = optimality["deep_improved"] == "true"  # the verdict is about another point
        verdict = ("improved" if improved else optimality["deep_verdict"]) + "*"
    return _COLUMNS.format(
        f"{comparison.elapsed:.0f} s",
        f"{optimality.get('localized', len(latest.ids))}/{comparison.nodes}",
        f"{np.sqrt(np.mean(latest.errors**2)):.3f} m",
        f"{comparison.rmse:.3f} m",
        f"{comparison.worst:.3f} m",
        "optimal" if optimality.get("step_optimal", "").lower() == "true" else "unproved",
        verdict,
        optimality.get("fit", "-"),
        f"{1000 * float(seconds):.1f} ms" if seconds else "-",
    )


def _say(line: str) -> None:
    print(printable(line), flush=True)


def main() -> int:
    return run_node(CompareNode)


if __name__ == "__main__":
    raise SystemExit(main())
