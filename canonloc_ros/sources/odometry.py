"""Whose odometry it is."""

from __future__ import annotations

from collections.abc import Collection

from canonloc_ros.errors import InputError
from canonloc_ros.sources.bodies import carriers
from canonloc_ros.sources.config import Config
from canonloc_ros.sources.names import listing, natural
from canonloc_ros.sources.records import UNNAMED, Track
from canonloc_ros.sources.spelling import misspelt


def nodes_of(heard: Collection[str], anchors: Collection[str], config: Config) -> list[str]:
    """What is localized, given the ids in the readings: an antenna stands for its body."""
    bodies = carriers(config.bodies)
    return sorted({bodies.get(name, name) for name in heard if name not in anchors}, key=natural)


def named_odometry(config: Config, heard: Collection[str]) -> dict[str, Track]:
    """The config's table. One without ids is that of the only body, or of the only node."""
    if UNNAMED not in config.odometry:
        return config.odometry
    robots = list(config.bodies) or nodes_of(heard, config.anchors, config)
    if len(robots) != 1:
        among = f" among {listing(robots)}" if robots else ""
        raise InputError(f"the odometry does not say whose it is{among}; add a column id")
    return {robots[0]: config.odometry[UNNAMED]}


def stray_odometry(robots: Collection[str], nodes: Collection[str], config: Config) -> str:
    """A sentence on odometry that is of none of these nodes, or ""."""
    strays, bodies = sorted(set(robots).difference(nodes), key=natural), carriers(config.bodies)
    if not strays:
        return ""
    if antenna := next((name for name in strays if name in bodies), ""):
        return f"the odometry names the antenna {antenna!r}; name its body, {bodies[antenna]!r}"
    return misspelt(strays, nodes, "odometry's") or (
        f"the odometry is of {listing(strays)}, but the nodes are {listing(nodes) or 'none'}; "
        "name a node, or give the robot its antennas as a body"
    )
