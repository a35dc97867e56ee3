"""The keys of the config: which there are, what each may hold, and whose they are."""

from __future__ import annotations

import os
from collections.abc import Callable, Mapping
from typing import Any

from canonloc_ros.errors import InputError
from canonloc_ros.settings.localizer import Settings
from canonloc_ros.settings.node import NodeSettings
from canonloc_ros.sources.geodetic import parse_geodetic
from canonloc_ros.sources.names import suggestion
from canonloc_ros.sources.parameter_file import Parameter
from canonloc_ros.sources.records import Position, Warn, is_position

VERSION = 1
SPECS = {spec.name: spec for group in (Settings, NodeSettings) for spec in group.specs()}
COLUMNS = {
    "columns": "Layout of a table of ranges, as for --columns.",
    "anchor_columns": "Layout of anchors_file, as for --anchor-columns.",
    "truth_columns": "Layout of a table of truth, as for --truth-columns.",
}
KEYS = {
    "config_version": f"Version of the config format, {VERSION}.",
    "anchors_file": "Table of anchors, [time,]id,x,y[,z][,sigma] or id,lat,lon[,alt][,sigma], "
    "relative to the config file.",
    "survey_file": "Where the service ~/save_anchors writes. If it exists at start, it is read as "
    "anchors_file, unless that is set too. It can be set while the node runs.",
    "heights_file": "Table of known heights, id,z, relative to the config file.",
    "bodies_file": "Table of antennas on bodies, body,id,x,y[,z], relative to the config file.",
    "odometry_file": "Table of odometry, time,id,x,y[,z],yaw, relative to the config file.",
    "datum": "Latitude, longitude and optionally altitude of the origin; x is then east, y north. "
    "Default: the first geodetic anchor, at altitude 0.",
    **COLUMNS,
}
FAMILIES = {
    "anchors": "lines like 'A1: [0.0, 0.0, 2.5]'; name a table with anchors_file",
    "geodetic_anchors": "lines like 'A1: [60.4518, 22.2666]'; name a table with anchors_file",
    "anchor_sigmas": "lines like 'A1: 0.3'; set anchor_sigma for all",
    "heights": "lines like 'tag: 0.3'; name a table with heights_file, or set height for all",
    "bodies": "lines like 'robot: {T1: [0.2, 0.1], T2: its_tf_frame}'; "
    "name a table with bodies_file",
    "sources": "named sources, each with its own keys",
}
_OF_ROS = ("use_sim_time", "qos_overrides", "start_type_description_service", "diagnostic_updater")
_KNOWN = (*KEYS, *FAMILIES, *_OF_ROS, *SPECS)


def own_values(parameters: Mapping[str, Parameter], warn: Warn) -> dict[str, Any]:
    """The checked values. An unknown name is an error only if it was addressed to this node."""
    values = {}
    # The version comes first: a newer file is bound to have keys that are unknown here.
    for key in sorted(parameters, key=lambda key: key != "config_version"):
        value, origin, shared, fault = parameters[key]
        if shared and not _is_known(key):
            hint = suggestion(key, _KNOWN, 0.75)
            warn(f"{origin}: {key} is not a setting of canonloc and is ignored{hint}")
            continue
        try:
            if fault:
                raise InputError(fault)
            check(key, value)
        except InputError as error:
            raise InputError(f"{origin}: {error}") from None
        values[key] = value
    return values


def check(key: str, value: Any) -> None:
    """Raise InputError unless `key` is a dotted name of the config and `value` suits it."""
    head, dot, name = key.partition(".")
    if not _is_known(key):
        raise InputError(f"{key} is not a setting{suggestion(head, _KNOWN)}")
    if head in _ENTRIES and name:
        _ENTRIES[head](key, value)
    elif head in FAMILIES:
        if "." not in name and (value or dot):
            raise InputError(f"{key}: under {head} stand {FAMILIES[head]}")
    elif key == "config_version":
        check_version(value)
    elif key == "datum":
        if value != "":
            parse_geodetic(value, key)
    elif key in COLUMNS:
        layout(key, value)
    elif key in KEYS:
        if not isinstance(value, str | os.PathLike):
            raise InputError(f"{key} must be a path, not {value!r}")
    elif key in SPECS:
        SPECS[key].parse(value)


def check_version(version: Any) -> None:
    if type(version) is not int:
        raise InputError(f"config_version must be a whole number, not {version!r}")
    if not 1 <= version <= VERSION:
        raise InputError(f"config_version is {version!r}, and this canonloc reads up to {VERSION}")


def entries(values: Mapping[str, Any], family: str) -> dict[str, Any]:
    """The parsed values under `family`, by the rest of their names."""
    parse, prefix = _ENTRIES.get(family, lambda _, value: value), family + "."
    return {k.removeprefix(prefix): parse(k, v) for k, v in values.items() if k.startswith(prefix)}


def layout(key: str, value: Any) -> str:
    parts = value if isinstance(value, list | tuple) else [value]
    if not all(isinstance(part, str) for part in parts):
        raise InputError(f"{key} must be text, or a list of texts, not {value!r}")
    return ",".join(parts)


def _is_known(key: str) -> bool:
    head = key.partition(".")[0]
    return key in _KNOWN or head in FAMILIES or head in _OF_ROS


def _position(key: str, value: Any) -> Position:
    try:
        parts = list(value.split(",") if isinstance(value, str) else value)
        position = tuple(float(part) for part in parts if not isinstance(part, bool))
    except (TypeError, ValueError):
        parts, position = [], ()
    if len(position) < len(parts) or not is_position(position):
        raise InputError(f"{key} must be [x, y] or [x, y, z] in metres, not {value!r}")
    return position


def _height(key: str, value: Any) -> float:
    if isinstance(value, bool) or not isinstance(value, int | float) or not is_position((0, value)):
        raise InputError(f"{key} must be a number of metres, not {value!r}")
    return float(value)


def _sigma(key: str, value: Any) -> float:
    if _height(key, value) < 0.0:
        raise InputError(f"{key} must be 0 or more, not {value!r}")
    return float(value)


def _mount(key: str, value: Any) -> Position | str:
    """A lever arm, or the name of a TF frame."""
    body, _, antenna = key.removeprefix("bodies.").partition(".")
    if not (body and antenna):
        raise InputError(f"{key}: under bodies stand {FAMILIES['bodies']}")
    if isinstance(value, str) and value.strip("/ ") and "," not in value:
        return value.strip().lstrip("/")
    return _position(key, value)


_ENTRIES: dict[str, Callable[[str, Any], Any]] = {
    "anchors": _position,
    "geodetic_anchors": lambda key, value: parse_geodetic(value, key),
    "anchor_sigmas": _sigma,
    "heights": _height,
    "bodies": _mount,
}
