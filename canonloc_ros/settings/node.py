"""The settings that only the running node has."""

from __future__ import annotations

from dataclasses import dataclass

from canonloc_ros.errors import InputError
from canonloc_ros.settings.spec import Group, setting


@dataclass(frozen=True)
class NodeSettings(Group):
    """How the node fits into a ROS system. None of these changes an estimate."""

    frame_id: str = setting("map", "Frame of the anchors and of every pose.", live=False)
    frame_from_anchors: bool = setting(
        False,
        "Use the frame of the first anchor message that names one, in place of frame_id.",
        live=False,
    )
    publish_tf: bool = setting(False, "Broadcast a TF frame for each localized node.", live=False)
    tf_prefix: str = setting("", "Text put before a node's id to name its TF frame.", live=False)
    tf_broadcast: bool = setting(
        False, "Broadcast map -> odom for each robot whose heading is known.", live=False
    )
    global_frame_id: str = setting(
        "",
        "AMCL's name for frame_id. It holds with tf_broadcast, if frame_id is left at map.",
        live=False,
    )
    odom_frame_id: str = setting(
        "",
        "A robot's odom frame; {id} stands for its id. Not set: that of its odometry, or odom.",
        live=False,
    )
    base_frame_id: str = setting(
        "",
        "A body's own frame; {id} stands for its id. Not set: its odometry's child frame, "
        "or base_link.",
        live=False,
    )
    transform_tolerance: float = setting(
        1.0, "map -> odom is stamped this far ahead.", unit="s", bounds=(0.0, 60.0), live=False
    )
    max_node_topics: int = setting(
        256,
        "Most per-node pose topics that are advertised before anything subscribes to them.",
        bounds=(0, 5000),
    )
    queue_size: int = setting(
        500_000,
        "Most readings that wait for a solve. Beyond this the oldest are dropped and counted.",
        bounds=(1, 50_000_000),
        live=False,
    )
    autostart: bool = setting(
        True, "Configure and activate at start. Turn off under a lifecycle manager.", live=False
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.tf_broadcast and self.global_frame_id and self.frame_id == "map":
            object.__setattr__(self, "frame_id", self.global_frame_id.lstrip("/"))
        if not self.frame_id or self.frame_id.startswith("/"):
            raise InputError(f"frame_id must be a name with no leading /, not {self.frame_id!r}")

    def odom_frame(self, robot: str, stated: str = "") -> str:
        """`stated` is what the robot's odometry names."""
        return self.odom_frame_id.replace("{id}", robot).lstrip("/") or stated or "odom"

    def base_frame(self, robot: str, stated: str = "") -> str:
        return self.base_frame_id.replace("{id}", robot).lstrip("/") or stated or "base_link"
