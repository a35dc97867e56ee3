"""Anchor positions in a driver's messages, told by their staying the same for each id."""

from __future__ import annotations

import re
from collections.abc import Collection, Iterator, Mapping
from typing import Any

from canonloc_ros.sources.adapter.extract import point
from canonloc_ros.sources.adapter.fields import FieldError
from canonloc_ros.sources.bags import Topic
from canonloc_ros.sources.families import Family, Keys, leaf_name, paths_in, values_at
from canonloc_ros.sources.tables.headings import LENGTHS, parse_heading

ANCHOR_WORDS = re.compile(r"anchor|beacon|base_?station|landmark", re.I)
_POSITION_WORDS = re.compile(r"pos|loc|coord|xyz", re.I)
_NO_POSITIONS = ("orientation", "rotation", "scale")


def positions_by(id_path: str, messages: list[Any]) -> Keys:
    """The keys for a point that is the same for each id and differs between them, if any is."""
    ids = values_at(id_path, messages)
    for given, points in _points(messages, id_path.count("[]")):
        pairs = set(zip(ids, points, strict=True)) if len(ids) == len(points) else set()
        placed = {pair for pair in pairs if any(pair[1])}
        if len(placed) == len({i for i, _ in placed}) == len({p for _, p in placed}) > 1:
            unit = parse_heading(leaf_name(given if isinstance(given, str) else given[0])).unit
            keys: Keys = {"anchor_position": given}
            if unit in LENGTHS and unit != "m":
                keys["position_scale"] = LENGTHS[unit]
            # One anchor may be at the origin. Several are there because nobody has placed them.
            at_origin = {i for i, _ in pairs - placed}
            if len(at_origin) > 1 or at_origin & {i for i, _ in placed}:
                keys["unknown_position"] = [0.0]
            return keys
    return {}


def guess_anchor_list(
    family: Family, samples: Mapping[Topic, list[Any]], devices: Collection[str]
) -> Keys | None:
    """For topics that place devices which the ranges name, by an id in the message or topic."""
    messages = [message for topic in family.topics for message in samples[topic]]
    prefixes = sorted({"", *(device.rstrip("0123456789") for device in devices)}, key=len)
    for path in (*paths_in(messages), "header.frame_id"):
        ids = {str(value) for value in values_at(path, messages)}
        for prefix in prefixes:
            is_heard = sum(prefix + name in devices for name in ids) > 1
            if is_heard and (keys := positions_by(path, messages)):
                return {"topic": family.pattern({}, True), "anchor": f"{prefix}{{{path}}}", **keys}
    named, path = family.named_after(devices), pose_path(messages[0])
    if named and path:
        return {"topic": named[0], "anchor": named[1], "anchor_position": path}
    return None


def pose_path(message: Any) -> str:
    """The field that holds the position in a message about one place, or ""."""
    for name in ("pose", "transform", "point", "position"):
        try:
            point(getattr(message, name, None))
        except FieldError:
            continue
        return name
    return ""


def _points(messages: list[Any], depth: int) -> Iterator[tuple[Any, list[tuple[Any, ...]]]]:
    """Each point that lies `depth` arrays deep: its path or paths, and its values."""
    axes: dict[str, dict[str, str]] = {}
    others: set[str] = set()  # the parents that hold more than a point
    for path in paths_in(messages):
        parent, heading = path.rpartition(".")[0], parse_heading(leaf_name(path))
        if path.count("[]") == depth and heading.role in ("x", "y", "z"):
            axes.setdefault(parent, {}).setdefault(heading.role, path)
        if leaf_name(path) not in ("x", "y", "z"):
            others.add(parent)
        is_array = path.endswith("[]") and path.count("[]") == depth + 1
        if is_array and _POSITION_WORDS.search(leaf_name(path)):
            arrays = values_at(path.removesuffix("[]"), messages)
            if all(len(array) in (2, 3) for array in arrays):
                yield path.removesuffix("[]"), list(map(tuple, arrays))
    for parent, found in axes.items():
        if {"x", "y"} <= found.keys() and leaf_name(parent) not in _NO_POSITIONS:
            paths = [found[axis] for axis in "xyz" if axis in found]
            values = list(zip(*(values_at(path, messages) for path in paths), strict=False))
            yield paths if parent in others or not parent else parent, values
