"""The localizer's parameters: where they come from, and which changes are allowed."""

from __future__ import annotations

import array
import json
from collections.abc import Mapping, Sequence
from typing import Any

import yaml
from rcl_interfaces.msg import ParameterDescriptor
from rclpy.node import Node
from rclpy.parameter import Parameter

from canonloc_ros.errors import InputError
from canonloc_ros.ros.localizer.arguments import Arguments
from canonloc_ros.ros.parameters import declare_settings, given_parameters
from canonloc_ros.settings.localizer import Settings
from canonloc_ros.settings.node import NodeSettings
from canonloc_ros.sources import parameter_file
from canonloc_ros.sources.config import Config
from canonloc_ros.sources.config_keys import KEYS, SPECS, VERSION, check, own_values
from canonloc_ros.sources.names import listing, suggestion
from canonloc_ros.sources.records import Position

FAMILIES = {
    "anchors": "Position of this anchor, [x, y] or [x, y, z]. [m]",
    "geodetic_anchors": "Latitude, longitude and optionally altitude of this anchor. [deg, m]",
    "anchor_sigmas": "Error of this anchor along each axis. [m]",
    "heights": "Known z of this node. [m]",
    "bodies": "Place of this antenna in its body's frame, or the name of its TF frame. [m]",
    "sources": "Part of the description of a driver's messages.",
}
_TYPE_SERVICE = "start_type_description_service"  # declared by rclpy since Iron


def read_configuration(node: Node, arguments: Arguments) -> dict[str, Any]:
    """Declare every parameter and return those that were given. Raises InputError."""
    values = _given_values(node, arguments)
    sim_time = values.pop("use_sim_time", False)
    if not isinstance(sim_time, bool):
        raise InputError(f"use_sim_time must be true or false, not {sim_time!r}")
    node.set_parameters([Parameter("use_sim_time", value=sim_time)])
    for group in (Settings, NodeSettings):
        declare_settings(node, group, values, read_only=False)
    for name, description in KEYS.items():
        default = VERSION if name == "config_version" else ""
        _declare(node, name, values.get(name, default), description)
    for name, value in values.items():
        if (family := name.partition(".")[0]) in FAMILIES:
            _declare(node, name, value, FAMILIES[family])
    if node.has_parameter(_TYPE_SERVICE):
        # rclpy would refuse even its present value. A change is refused by `accepted_changes`.
        node.describe_parameter(_TYPE_SERVICE).read_only = False
    return values


def accepted_changes(
    node: Node, values: Mapping[str, Any], parameters: Sequence[Parameter], running: bool
) -> dict[str, Any]:
    """What `parameters` change in `values`. Raises InputError unless that is allowed now.

    Any parameter may be set to the value that it has, so that the node's own dump loads.
    """
    changes = {}
    for parameter in parameters:
        name, value = parameter.name, _value_of(parameter)
        family = name.partition(".")[0] if "." in name else ""
        present = _value_of(node.get_parameter(name)) if node.has_parameter(name) else None
        if value is None:
            raise InputError(f"{name} cannot be deleted")
        # A topic may have moved an anchor since, so the same position is still news.
        if name == "use_sim_time" or (str(value) == str(present) and family != "anchors"):
            continue
        if name == _TYPE_SERVICE:
            raise InputError(f"{name} can be set only at start")
        if name not in SPECS and name not in KEYS and family not in FAMILIES:
            raise InputError(f"there is no parameter {name}{suggestion(name, [*SPECS, *KEYS])}")
        live = SPECS[name].live if name in SPECS else family == "anchors" or name == "survey_file"
        if running and not live:
            raise InputError(f"{name} can change only while the node is unconfigured")
        check(name, value)
        changes[name] = value
    for group in (Settings, NodeSettings):
        group(**group.pick({**values, **changes}))
    return changes


def as_meant(parameter: Parameter) -> Parameter:
    """`ros2 param` sends nan, 1e-06 and a list that holds such a number as text."""
    name, spec = parameter.name, SPECS.get(parameter.name)
    is_text = isinstance(spec.default, str) if spec else name.endswith(("_file", "columns"))
    if is_text or not isinstance(parameter.value, str):
        return parameter
    try:
        numbers = json.loads(parameter.value.replace("nan", "NaN"))
        if isinstance(numbers, list):
            numbers = list(map(float, numbers))
        return Parameter(name, value=numbers) if isinstance(numbers, float | list) else parameter
    except (ValueError, TypeError, OverflowError, RecursionError):
        return parameter


def changed_anchors(changes: Mapping[str, Any]) -> dict[str, Position]:
    anchors = {name: value for name, value in changes.items() if name.startswith("anchors.")}
    return Config.from_parameters(anchors).anchors


def _given_values(node: Node, arguments: Arguments) -> dict[str, Any]:
    """The files are read as the CLI reads them, not by rcl, which turns the id 007 into 7, refuses
    [0, 0, 2.5] and cannot find a file that is named relative to the YAML file."""
    warn, full_name = node.get_logger().warning, node.get_fully_qualified_name()
    given: dict[str, parameter_file.Parameter] = {}
    for path in arguments.files:
        given |= parameter_file.ParameterFile(path, warn).parameters(full_name)
    for name, value in given_parameters(node).items():
        # A launch file's SetParameter reaches every node as a plain -p.
        shared = name not in arguments.addressed_to(node.get_name())
        if value is not None:
            given[name] = parameter_file.Parameter(value, "-p", shared)
    values = own_values(given, warn)
    if qos := [name for name in values if name.startswith("qos_overrides.")]:
        warn(
            f"qos_overrides are ignored ({listing(qos, 2)}): subscriptions adapt to their "
            "publishers, and every output is reliable and volatile."
        )
    return values


def _value_of(parameter: Parameter) -> Any:
    return list(parameter.value) if isinstance(parameter.value, array.array) else parameter.value


def _declare(node: Node, name: str, value: Any, description: str) -> None:
    if isinstance(value, list | tuple):  # a ROS array has one type and at least one element
        numbers = all(isinstance(item, int | float) for item in value)
        value = list(map(float if numbers else str, value)) or ""
    elif not isinstance(value, bool | int | float):
        value = str(value)
        if name.startswith("sources.") and not _survives_loading(value):
            value = [value]
    descriptor = ParameterDescriptor(description=description, dynamic_typing=True)
    node.declare_parameter(name, value, descriptor, ignore_override=True)


def _survives_loading(text: str) -> bool:
    """`ros2 param load` parses each text as YAML once more, unless it stands in a list.

    That would make 7 of the id 007, and it fails on the template {id}.
    """
    try:
        loaded = yaml.safe_load(text)
    except (yaml.YAMLError, ValueError, RecursionError):
        return False
    return not text or (type(loaded) in (str, int) and str(loaded) == text)
