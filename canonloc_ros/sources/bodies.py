"""The bodies of a config: which antennas each carries, and where."""

from __future__ import annotations

from collections.abc import Collection, Mapping

from canonloc_ros.arrays import Floats
from canonloc_ros.errors import InputError
from canonloc_ros.model.bodies import checked_body
from canonloc_ros.sources.frame_tree import FrameTree
from canonloc_ros.sources.names import listing, natural
from canonloc_ros.sources.records import Position, Warn
from canonloc_ros.sources.spelling import misspelt

Mounts = Mapping[str, Position | str]  # by antenna: its lever arm, or the name of its TF frame
Bodies = Mapping[str, Mounts]


def check_bodies(bodies: Bodies, anchors: Collection[str]) -> None:
    """Refuse a device that has two parts to play."""
    checked: dict[str, dict[str, Floats]] = {}
    for body, mounts in bodies.items():
        checked[body] = checked_body(body, dict.fromkeys(mounts, (0.0, 0.0)), checked, anchors)


def carriers(bodies: Bodies) -> dict[str, str]:
    """The body of each antenna."""
    return {antenna: body for body, mounts in bodies.items() for antenna in mounts}


def uses_frames(mounts: Mounts) -> bool:
    return any(isinstance(mount, str) for mount in mounts.values())


def lever_arms(mounts: Mounts, tree: FrameTree, base: str, now: float) -> dict[str, Position]:
    """In the frame `base`. Raises InputError while `tree` lacks an antenna's frame."""
    return {
        antenna: tree.transform((0.0, 0.0), mount, base, now)[0]
        if isinstance(mount, str)
        else mount
        for antenna, mount in mounts.items()
    }


def check_antennas(bodies: Bodies, heard: Collection[str], warn: Warn) -> None:
    """Whether the antennas are those that the readings name."""
    antennas = carriers(bodies)
    if cause := misspelt(antennas, heard, "antenna"):
        raise InputError(cause)
    if unheard := sorted(antennas.keys() - heard, key=natural):
        warn(f"no reading names these antennas: {listing(unheard)}")
