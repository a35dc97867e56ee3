"""A source for a driver without a preset, from the names of its fields and topics."""

from __future__ import annotations

import re
from collections.abc import Mapping
from typing import Any

from canonloc_ros.sources.bags import Topic
from canonloc_ros.sources.families import Family, Keys, leaf_name, paths_in, values_at
from canonloc_ros.sources.guess_anchors import positions_by
from canonloc_ros.sources.records import LONE_TAG
from canonloc_ros.sources.tables.headings import LENGTHS, parse_heading

_RANGEFINDER = re.compile(r"sonar|ultra|infrared|(?<![a-z])ir(?![a-z])|cliff|proximity|laser", re.I)


def guess_ranges(family: Family, samples: Mapping[Topic, list[Any]]) -> Keys | None:
    """None unless the names make plain which field is the range and who is at its ends."""
    topic = family.topics[0]
    messages = [message for other in family.topics for message in samples[other]]
    paths = paths_in(messages)
    roles: dict[str, str] = {}
    for path in paths:
        heading = parse_heading(
            topic.name.rpartition("/")[2] if path == "data" else leaf_name(path)
        )
        if len(heading.name) > 1:
            roles.setdefault(heading.role, path)
    if "range" not in roles or _RANGEFINDER.search(topic.name):
        return None
    ends = _ends(family, roles, paths, messages)
    if ends is None:
        return None
    keys = {"type": topic.type, **ends, "range": roles["range"], **_scale(roles["range"], messages)}
    if (answering := keys["to"].strip("{}")) in paths:
        keys |= positions_by(answering, messages)
    return {key: value for key, value in keys.items() if value}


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
    answered = set(map(str, values_at(second, messages)))
    slots = [k for k in slots if not answered.issuperset(family.values(k, whole=False))]
    if slots and not first:
        topic = family.pattern({slots[0]: "first"}, whole=True)
        return {"topic": topic, "from": "{first}", "to": f"{{{second}}}"}
    origin = f"{{{first}}}" if first else LONE_TAG
    return {"topic": family.pattern({}, True), "from": origin, "to": f"{{{second}}}"}


def _scale(path: str, messages: list[Any]) -> Keys:
    unit = parse_heading(leaf_name(path)).unit
    keys: Keys = {"scale": LENGTHS[unit]} if unit in LENGTHS and unit != "m" else {}
    return keys | ({"invalid": [0.0]} if 0 in values_at(path, messages) else {})
