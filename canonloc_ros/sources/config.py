"""The configuration that the node and the command line share."""

from __future__ import annotations

import dataclasses
import os
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from canonloc_ros.errors import InputError
from canonloc_ros.settings.localizer import Settings
from canonloc_ros.settings.node import NodeSettings
from canonloc_ros.sources.adapter.source import Source
from canonloc_ros.sources.files import PathLike
from canonloc_ros.sources.names import suggestion
from canonloc_ros.sources.parameter_file import Parameter, ParameterFile
from canonloc_ros.sources.records import Position, Track, Warn, is_position
from canonloc_ros.sources.tables.places import read_anchor_tracks, read_heights

VERSION = 1
KEYS = {
    "config_version": f"Version of the config format, {VERSION}.",
    "anchors_file": "Table of anchors, [time,]id,x,y[,z], relative to the config file.",
    "heights_file": "Table of known heights, id,z, relative to the config file.",
}
_FAMILIES = {
    "anchors": "lines like 'A1: [0.0, 0.0, 2.5]'; name a table with anchors_file",
    "heights": "lines like 'tag: 0.3'; name a table with heights_file, or set height for all",
    "sources": "named sources, each with its own keys",
}
_OF_ROS = ("use_sim_time", "qos_overrides", "start_type_description_service", "diagnostic_updater")


@dataclass(frozen=True)
class Config:
    settings: Settings = field(default_factory=Settings)
    anchors: dict[str, Position] = field(default_factory=dict)
    heights: dict[str, float] = field(default_factory=dict)
    sources: tuple[Source, ...] = ()
    anchor_tracks: dict[str, Track] = field(default_factory=dict)  # of the anchors that move
    anchors_pinned: bool = False  # given as an option, so a recording's topics do not move them
    node: dict[str, Any] = field(default_factory=dict)  # node-only settings, as given
    notes: tuple[str, ...] = ()  # warnings to show

    @classmethod
    def from_parameters(cls, values: Mapping[str, Any]) -> Config:
        """From dotted parameters. Positions given inline override those in a file."""
        values = {key: value for key, value in values.items() if value is not None}
        _check_version(values.get("config_version", VERSION))
        for key, value in values.items():
            _check(key, value)
        node = NodeSettings.pick(values)
        NodeSettings(**node)
        config = cls(Settings(**Settings.pick(values)), node=node).override(
            anchors=values.get("anchors_file") or None, heights=values.get("heights_file") or None
        )
        inline = {name: _position(name, v) for name, v in _family(values, "anchors").items()}
        heights = {name: _height(name, v) for name, v in _family(values, "heights").items()}
        return dataclasses.replace(
            config,
            anchors=_flat_if_all_zero(config.anchors | inline),
            anchor_tracks={k: v for k, v in config.anchor_tracks.items() if k not in inline},
            anchors_pinned=False,
            heights=config.heights | heights,
            sources=_sources(_family(values, "sources")),
        )

    def override(
        self,
        settings: Mapping[str, Any] | None = None,
        anchors: PathLike | None = None,
        heights: PathLike | None = None,
    ) -> Config:
        """With these settings changed, and with the anchors and heights of these files instead."""
        notes = list(self.notes)
        changes: dict[str, Any] = {"settings": dataclasses.replace(self.settings, **settings or {})}
        if anchors is not None:
            tracks = read_anchor_tracks(anchors, notes.append)
            changes["anchors"] = {k: tuple(t.positions[0].tolist()) for k, t in tracks.items()}
            changes["anchors_pinned"] = True
            changes["anchor_tracks"] = {
                k: t for k, t in tracks.items() if (t.positions != t.positions[0]).any()
            }
        if heights is not None:
            changes["heights"] = read_heights(heights, notes.append)
        return dataclasses.replace(self, notes=tuple(notes), **changes)


def load_config(path: PathLike, node: str | None = None) -> Config:
    """Read a ROS parameter file. `node` is a full node name; None takes its one localizer."""
    notes: list[str] = []
    values = read_parameters(path, node, notes.append)
    try:
        config = Config.from_parameters(values)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    return dataclasses.replace(config, notes=(*notes, *config.notes))


def read_parameters(
    path: PathLike, node: str | None = None, warn: Warn = lambda _: None
) -> dict[str, Any]:
    """The checked dotted parameters in a file, with the paths in them made absolute."""
    parameters = ParameterFile(path, warn).parameters(node)
    values = {}
    # The version comes first: a newer file is bound to have keys that are unknown here.
    for key in sorted(parameters, key=lambda key: key != "config_version"):
        value, line, _ = parameter = parameters[key]
        try:
            if _is_for_another_node(key, parameter):
                warn(f"{path}, line {line}: {key} is not a setting of canonloc and is ignored")
                continue
            _check(key, value)
        except InputError as error:
            raise InputError(f"{path}, line {line}: {error}") from None
        is_path = key.endswith("_file") or (key.count(".") == 2 and key.endswith(".definition"))
        if is_path and value and isinstance(value, str):
            value = str(Path(path).absolute().parent / os.path.expanduser(value))
        values[key] = value
    return values


def _known() -> dict[str, Any]:
    specs = {spec.name: spec for group in (Settings, NodeSettings) for spec in group.specs()}
    return {**dict.fromkeys((*KEYS, *_FAMILIES, *_OF_ROS)), **specs}


def _is_for_another_node(key: str, parameter: Parameter) -> bool:
    head = key.split(".")[0]
    return parameter.shared and head not in _known() and not suggestion(head, _known(), 0.75)


def _check(key: str, value: Any) -> None:
    head, dot, name = key.partition(".")
    if head in ("anchors", "heights") and name:
        (_position if head == "anchors" else _height)(name, value)
    elif head in _FAMILIES:
        if "." not in name and (value or dot):
            raise InputError(f"{key}: under {head} stand {_FAMILIES[head]}")
    elif key == "config_version":
        _check_version(value)
    elif key in KEYS:
        if not isinstance(value, str | os.PathLike):
            raise InputError(f"{key} must be a path, not {value!r}")
    elif head not in _OF_ROS:
        spec = _known().get(key)
        if spec is None:
            raise InputError(f"{key} is not a setting{suggestion(head, _known())}")
        spec.parse(value)


def _check_version(version: Any) -> None:
    if type(version) is not int:
        raise InputError(f"config_version must be a whole number, not {version!r}")
    if not 1 <= version <= VERSION:
        raise InputError(f"config_version is {version!r}, and this canonloc reads up to {VERSION}")


def _family(values: Mapping[str, Any], head: str) -> dict[str, Any]:
    return {k[len(head) + 1 :]: v for k, v in values.items() if k.startswith(head + ".")}


def _position(name: str, value: Any) -> Position:
    try:
        parts = list(value.split(",") if isinstance(value, str) else value)
        position = tuple(float(part) for part in parts if not isinstance(part, bool))
    except (TypeError, ValueError):
        parts, position = [], ()
    if len(position) < len(parts) or not is_position(position):
        raise InputError(f"anchors.{name} must be [x, y] or [x, y, z] in metres, not {value!r}")
    return position


def _height(name: str, value: Any) -> float:
    if isinstance(value, bool) or not isinstance(value, int | float) or not is_position((0, value)):
        raise InputError(f"heights.{name} must be a number of metres, not {value!r}")
    return float(value)


def _flat_if_all_zero(anchors: dict[str, Position]) -> dict[str, Position]:
    if any(position[2:] not in ((), (0.0,)) for position in anchors.values()):
        return anchors
    return {name: position[:2] for name, position in anchors.items()}


def _sources(values: Mapping[str, Any]) -> tuple[Source, ...]:
    keys: dict[str, dict[str, Any]] = {}
    for dotted, value in values.items():
        name, key = dotted.split(".", 1)
        if key.startswith("rename."):
            keys.setdefault(name, {}).setdefault("rename", {})[key.removeprefix("rename.")] = value
        else:
            keys.setdefault(name, {})[key] = value
    return tuple(Source(name, keys[name]) for name in sorted(keys))
