"""The robots: their antennas, from the config or from TF, and their odometry and its frames."""

from __future__ import annotations

import math
from collections.abc import Iterable

import numpy as np

from canonloc_ros.errors import InputError
from canonloc_ros.ros.frames import FrameListener
from canonloc_ros.ros.localizer.solving import Solving
from canonloc_ros.settings.node import NodeSettings
from canonloc_ros.sources.bodies import carriers, lever_arms, uses_frames
from canonloc_ros.sources.config import Config
from canonloc_ros.sources.frame_tree import FrameTree
from canonloc_ros.sources.records import OdometryPose, Warn, odometry_poses

SILENT_AFTER = 2.0  # s; odometry comes at 5 Hz at the very least


class Robots:
    """Passes bodies and odometry on to `solving`."""

    def __init__(
        self,
        config: Config,
        options: NodeSettings,
        frames: FrameListener,
        solving: Solving,
        warn: Warn,
    ) -> None:
        self.waiting: dict[str, str] = {}  # body -> why its antennas are not known yet
        self.latest: dict[str, OdometryPose] = {}
        self.bodies, self._carriers = config.bodies, carriers(config.bodies)
        self._options, self._frames, self._solving, self._warn = options, frames, solving, warn
        self._limit = config.settings.max_nodes
        self._tables = dict(config.odometry)
        self._played = math.inf  # the tables have been passed on up to this time
        self._bases: dict[str, str] = {}  # body -> the frame that its lever arms were taken in
        self.place_antennas(0.0)

    @property
    def exist(self) -> bool:
        return bool(self.bodies or self.latest)

    def odom_frame(self, robot: str) -> str:
        return self._options.odom_frame(
            robot, self.latest[robot].frame if robot in self.latest else ""
        )

    def base_frame(self, robot: str) -> str:
        stated = self.latest[robot].child_frame if robot in self.latest else ""
        return self._options.base_frame(robot, stated)

    def named_base_frame(self, robot: str) -> str:
        """The robot's own frame where the odometry or the config names one, and else ""."""
        if self._options.base_frame_id and (robot in self.latest or robot in self.bodies):
            return self.base_frame(robot)
        return self.latest[robot].child_frame if robot in self.latest else ""

    def silent(self, now: float) -> list[str]:
        return [name for name, pose in self.latest.items() if now - pose.time > SILENT_AFTER]

    def add(self, poses: Iterable[OdometryPose]) -> None:
        """From a topic, which then replaces the robot's table."""
        for pose in poses:
            self._tables.pop(pose.id, None)
            self._pass(pose)

    def play(self, now: float) -> None:
        """Pass on the rows of the tables that have come due."""
        since, self._played = min(self._played, now), now
        for robot, track in self._tables.items():
            rows = slice(*np.searchsorted(track.times, [since, now], side="right"))
            for pose in odometry_poses(robot, track, rows):
                self._pass(pose)

    def place_antennas(self, now: float) -> None:
        """A body is rigid, so TF is read once, and again only if its frame gets another name."""
        for body, mounts in self.bodies.items():
            base = self.base_frame(body) if uses_frames(mounts) else ""
            if self._bases.get(body) == base:
                continue
            try:
                tree = self._frames.tree() if base else FrameTree()
                self._solving.set_body(body, lever_arms(mounts, tree, base, now))
            except InputError as error:
                self.waiting[body] = str(error)
                continue
            self._bases[body] = base
            self.waiting.pop(body, None)

    def _pass(self, pose: OdometryPose) -> None:
        if pose.id not in self.latest:
            if len(self.latest) >= self._limit:
                self._warn(f"Odometry of further robots is refused: max_nodes is {self._limit}.")
                return
            self._check_names(pose)
        self.latest[pose.id] = pose
        if pose.id not in self.waiting:
            self._solving.add_odometry(pose)

    def _check_names(self, pose: OdometryPose) -> None:
        if (body := self._carriers.get(pose.id, pose.id)) != pose.id:
            self._warn(f"The odometry names the antenna {pose.id!r}. Name its body, {body!r}.")
        for setting, stated, used in (
            ("odom_frame_id", pose.frame, self._options.odom_frame(pose.id, pose.frame)),
            (
                "base_frame_id",
                pose.child_frame,
                self._options.base_frame(pose.id, pose.child_frame),
            ),
        ):
            if stated and stated != used:
                self._warn(
                    f"{setting} is {used!r}, but the odometry of {pose.id!r} says {stated!r}. "
                    "The two frames are taken to coincide."
                )
