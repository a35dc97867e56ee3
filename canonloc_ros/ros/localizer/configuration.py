"""The localizer's parameters: where they come from, and which changes are allowed."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

from rcl_interfaces.msg import ParameterDescriptor
from rclpy.node import Node
from rclpy.parameter import Parameter

from canonloc_ros.errors import InputError
from canonloc_ros.ros.parameters import declare_settings, given_parameters
from canonloc_ros.settings.localizer import Settings
from canonloc_ros.settings.node import NodeSettings
from canonloc_ros.sources.config import KEYS, VERSION, Config, read_parameters
from canonloc_ros.sources.names import suggestion
from canonloc_ros.sources.records import Position

FAMILIES = {
    "anchors": "Position of this anchor, [x, y] or [x, y, z]. [m]",
    "heights": "Known z of this node. [m]",
    "sources": "Part of the description of a driver's messages.",
}
_SPECS = {spec.name: spec for group in (Settings, NodeSettings) for spec in group.specs()}


def read_configuration(node: Node, files: Sequence[str]) -> dict[str, Any]:
    """Declare every parameter and return those that were given. Raises InputError.

    The files are read as the CLI reads them, not by rcl, which turns the id 007 into 7, refuses
    [0, 0, 2.5] and cannot find a file that is named relative to the YAML file.
    """
    values: dict[str, Any] = {}
    for path in files:
        name = node.get_fully_qualified_name()
        values.update(read_parameters(path, name, node.get_logger().warning))
    values.update(given_parameters(node))
    sim_time = values.pop("use_sim_time", False)
    if not isinstance(sim_time, bool):
        raise InputError(f"use_sim_time must be true or false, not {sim_time!r}")
    node.set_parameters([Parameter("use_sim_time", value=sim_time)])
    for group in (Settings, NodeSettings):
        declare_settings(node, group, values, read_only=False)
    for name, description in KEYS.items():
        _declare(
            node, name, values.get(name, VERSION if name == "config_version" else ""), description
        )
    for name, value in values.items():
        if (family := name.partition(".")[0]) in FAMILIES:
            _declare(node, name, value, FAMILIES[family])
    return values


def check_changes(values: Mapping[str, Any], changes: Mapping[str, Any], running: bool) -> None:
    """Raise InputError unless `changes` may be laid over `values` now."""
    for name, value in changes.items():
        family = name.partition(".")[0] if "." in name else ""
        if name not in _SPECS and name not in KEYS and family not in FAMILIES:
            raise InputError(f"there is no parameter {name}{suggestion(name, [*_SPECS, *KEYS])}")
        if value is None:
            raise InputError(f"{name} cannot be deleted")
        live = _SPECS[name].live if name in _SPECS else family == "anchors"
        if running and not live:
            raise InputError(f"{name} can change only while the node is unconfigured")
    for group in (Settings, NodeSettings):
        group(**group.pick({**values, **changes}))
    changed_anchors(changes)


def changed_anchors(changes: Mapping[str, Any]) -> dict[str, Position]:
    anchors = {name: value for name, value in changes.items() if name.startswith("anchors.")}
    return Config.from_parameters(anchors).anchors


def _declare(node: Node, name: str, value: Any, description: str) -> None:
    if isinstance(value, list | tuple):  # a ROS array has one type and at least one element
        numbers = all(isinstance(item, int | float) for item in value)
        value = list(map(float if numbers else str, value)) or ""
    elif not isinstance(value, bool | int | float):
        value = str(value)
    descriptor = ParameterDescriptor(description=description, dynamic_typing=True)
    node.declare_parameter(name, value, descriptor, ignore_override=True)
