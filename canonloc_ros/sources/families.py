"""What a guess has to go by: families of like topics, and the fields of their messages."""

from __future__ import annotations

import itertools
import re
from collections.abc import Collection, Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

from canonloc_ros.sources.adapter.fields import FieldError, Path, field_names
from canonloc_ros.sources.bags import Topic

Keys = dict[str, Any]  # of a source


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

    def named_after(self, devices: Collection[str]) -> tuple[str, str] | None:
        """A topic pattern and an id template, if the topics have these devices in their names."""
        for slot, whole in itertools.product(self.slots, (True, False)):
            if any(value in devices for value in self.values(slot, whole)):
                return self.pattern({slot: "device"}, whole), "{device}"
        names = [part for part in self.topics[0].name.split("/") if part in devices]
        return (self.topics[0].name, names[0]) if names else None


def families(topics: Iterable[Topic]) -> list[Family]:
    groups: dict[tuple[str, ...], list[Topic]] = {}
    for topic in topics:
        if re.fullmatch(r"(/\w+){1,8}", topic.name, re.ASCII):
            shape = ["#" if re.search(r"\d", part) else part for part in topic.name.split("/")]
            groups.setdefault((topic.type, *shape), []).append(topic)
    return [Family(group) for group in groups.values()]


def paths_in(messages: list[Any]) -> list[str]:
    return list(dict.fromkeys(path for message in messages[:50] for path in _paths(message)))


def leaf_name(path: str) -> str:
    return path.rpartition(".")[2].removesuffix("[]")


def values_at(text: str, messages: list[Any]) -> list[Any]:
    path, values = Path(text), []
    for message in messages:
        try:
            values += [path.get(message, index) for index in path.indices(message)]
        except FieldError:
            continue
    return values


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
