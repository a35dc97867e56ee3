"""Settings as described ROS parameters."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any, TypeVar

from rcl_interfaces.msg import FloatingPointRange, IntegerRange, ParameterDescriptor
from rclpy.node import Node

from canonloc_ros.settings.spec import Group, Spec

G = TypeVar("G", bound=Group)


def given_parameters(node: Node) -> dict[str, Any]:
    """What the command line set, declared or not."""
    return {name: parameter.value for name, parameter in node._parameter_overrides.items()}


def declare_settings(
    node: Node, group: type[G], given: Mapping[str, Any] | None = None, *, read_only: bool = True
) -> G:
    """Declare a parameter for each setting and return their values. Raises InputError.

    A node that passes `read_only=False` must validate and apply changes itself.
    """
    settings = group(**group.pick(given_parameters(node) if given is None else given))
    for spec in group.specs():
        value = getattr(settings, spec.name)
        if isinstance(value, tuple):
            value = list(value) or ""  # ROS has no type for an empty list
        node.declare_parameter(spec.name, value, _describe(spec, read_only), ignore_override=True)
    return settings


def _describe(spec: Spec, read_only: bool) -> ParameterDescriptor:
    constraints = ["One of " + ", ".join(map(str, spec.choices)) + "."] if spec.choices else []
    if not (spec.live or read_only):
        constraints.append("Can change only while the node is unconfigured.")
    descriptor = ParameterDescriptor(
        description=spec.help + (f" [{spec.unit}]" if spec.unit else ""),
        additional_constraints=" ".join(constraints),
        read_only=read_only,
        dynamic_typing=True,  # so that 5 is accepted where 5.0 is
    )
    if spec.bounds and isinstance(spec.default, int):
        low, high = map(int, spec.bounds)
        descriptor.integer_range = [IntegerRange(from_value=low, to_value=high)]
    elif spec.bounds and not math.isnan(spec.default):
        least, most = map(float, spec.bounds)
        descriptor.floating_point_range = [FloatingPointRange(from_value=least, to_value=most)]
    return descriptor
