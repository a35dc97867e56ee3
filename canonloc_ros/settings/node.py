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
        if not self.frame_id or self.frame_id.startswith("/"):
            raise InputError(f"frame_id must be a name with no leading /, not {self.frame_id!r}")
