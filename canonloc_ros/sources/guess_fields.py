"""A source for a driver without a preset, from the names of its fields and topics."""

from __future__ import annotations

import re
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

from canonloc_ros.sources.adapter.extract import point
from canonloc_ros.sources.adapter.fields import FieldError, Path, field_names
from canonloc_ros.sources.bags import Topic
from canonloc_ros.sources.records import LONE_TAG
from canonloc_ros.sources.tables.headings import LENGTHS, parse_heading

Keys = dict[str, Any]
_RANGEFINDER = re.compile(r"sonar|ultra|infrared|(?<![a-z])ir(?![a-z])|cliff|proximity|laser", re.I)


@dataclass(frozen=True)
class Family:
    """Topics of one type that differ only in the names that hold digits, here called slots."""

    topics: list[Topic]

    @property
    def slots(self) -> list[int]:
        return [
            k for k, part in enumerate(self.topics[0].name.split("/")) if re.search(r"\d", part)
        ]

    def prefix(self, slot: int) -> str:
        """The text before the number, as n_ in n_4, if all the topics share one."""
        parts = [re.fullmatch(r"(\D*)\d+", part) for part in self.values(slot, whole=True)]
        prefixes = {part[1] if part else "" for part in parts}
        return prefixes.pop() if len(prefixes) == 1 else ""

    def values(self, slot: int, whole: bool) -> list[str]:
        cut = 0 if whole else len(self.prefix(slot))
        return [topic.name.split("/")[slot][cut:] for topic in self.topics]

    def pattern(self, captures: Mapping[int, str], whole: bool) -> str:
        parts = self.topics[0].name.split("/")
        for slot in self.slots:
            if slot in captures:
                parts[slot] = ("" if whole else self.prefix(slot)) + f"{{{captures[slot]}}}"
            elif len(set(self.values(slot, whole=True))) > 1:
                parts[slot] = self.prefix(slot) + "*"
        return "/".join(parts)


def families(topics: Iterable[Topic]) -> list[Family]:
    groups: dict[tuple[str, ...], list[Topic]] = {}
    for topic in topics:
        if re.fullmatch(r"(/\w+){1,8}", topic.name, re.ASCII):
            shape = ["#" if re.search(r"\d", part) else part for part in topic.name.split("/")]
            groups.setdefault((topic.type, *shape), []).append(topic)
    return [Family(group) for group in groups.values()]


def guess_ranges(family: Family, samples: Mapping[Topic, list[Any]]) -> Keys | None:
    """None unless the names make plain which field is the range and who is at its ends."""
    topic = family.topics[0]
    messages = [message for other in family.topics for message in samples[other]]
    paths = list(dict.fromkeys(path for message in messages[:50] for path in _paths(message)))
    roles: dict[str, str] = {}
    for path in paths:
        name = path.rpartition(".")[2].removesuffix("[]")
        heading = parse_heading(topic.name.rpartition("/")[2] if path == "data" else name)
        if len(heading.name) > 1 or heading.role in ("x", "y", "z"):
            roles.setdefault(heading.role, path)
    if "range" not in roles or _RANGEFINDER.search(topic.name):
        return None
    ends = _ends(family, roles, paths, messages)
    if ends is None:
        return None
    keys = {"type": topic.type, **ends, "range": roles["range"], **_scale(roles["range"], messages)}
    keys["anchor_position"] = _anchor_position(keys["to"], roles, paths, messages)
    return {key: value for key, value in keys.items() if value}


def _paths(message: Any, prefix: str = "") -> Iterator[str]:
    """The paths of the plain values in a message, outside its header."""
    for name in field_names(message):
        value, path = getattr(message, name), prefix + name
        if not isinstance(value, str) and hasattr(value, "__len__"):
            value, path = value[0] if len(value) else "", path + "[]"
        if not field_names(value):
            yield path
        elif name != "header" and path.count(".") < 3 and not re.search(r"\D\d+$", name):
            yield from _paths(value, path + ".")


def _ends(
    family: Family, roles: dict[str, str], paths: list[str], messages: list[Any]
) -> Keys | None:
    """Topic, from and to. An `id` beside the range is who answered; one further out, who asked."""
    parent = roles["range"].rpartition(".")[0]
    ids = {path.rpartition(".")[0]: path for path in paths if path.rpartition(".")[2] == "id"}
    first = roles.get("from") or (ids.get("") if parent or "to" in roles else None)
    second = roles.get("to") or ids.get(parent)
    depth = roles["range"].count("[]")
    if any(path.count("[]") > depth for path in (first, second) if path):
        return None
    slots = [k for k in family.slots if len(set(family.values(k, True))) > 1]
    if not second:
        slots = slots if len(slots) == 2 else family.slots
        if len(slots) != 2 or first or depth:
            return None
        whole = family.prefix(slots[0]) != family.prefix(slots[1])
        topic = family.pattern(dict(zip(slots, ("first", "second"), strict=True)), whole)
        return {"topic": topic, "from": "{first}", "to": "{second}"}
    answered = set(map(str, _values(second, messages)))
    slots = [k for k in slots if not answered.issuperset(family.values(k, whole=False))]
    if slots and not first:
        topic = family.pattern({slots[0]: "first"}, whole=True)
        return {"topic": topic, "from": "{first}", "to": f"{{{second}}}"}
    origin = f"{{{first}}}" if first else LONE_TAG
    return {"topic": family.pattern({}, True), "from": origin, "to": f"{{{second}}}"}


def _scale(path: str, messages: list[Any]) -> Keys:
    unit = parse_heading(path.rpartition(".")[2].removesuffix("[]")).unit
    keys: Keys = {"scale": LENGTHS[unit]} if unit in LENGTHS and unit != "m" else {}
    return keys | ({"invalid": [0.0]} if 0 in _values(path, messages) else {})


def _anchor_position(
    device: str, roles: dict[str, str], paths: list[str], messages: list[Any]
) -> Any:
    """A point beside the range is the anchor's if it stays the same for each id, and differs."""
    if "x" not in roles or device.strip("{}") not in paths:
        return None
    parent = roles["x"].rpartition(".")[0]
    is_point = parent != roles["range"].rpartition(".")[0]
    axes = [roles[axis] for axis in "xyz" if axis in roles]
    if is_point:
        points = [tuple(point(value)) for value in _values(parent, messages)]
    else:
        points = list(zip(*(_values(axis, messages) for axis in axes), strict=False))
    ids = _values(device.strip("{}"), messages)
    pairs = {pair for pair in zip(ids, points, strict=False) if any(pair[1])}
    is_fixed = len(pairs) == len({i for i, _ in pairs}) == len({p for _, p in pairs}) > 1
    if not is_fixed or len(ids) != len(points) or len(axes) < 2:
        return None
    return parent if is_point else axes


def _values(text: str, messages: list[Any]) -> list[Any]:
    path, values = Path(text), []
    for message in messages:
        try:
            values += [path.get(message, index) for index in path.indices(message)]
        except FieldError:
            continue
    return values
