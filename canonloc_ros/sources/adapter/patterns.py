"""Which topics and message types a source applies to."""

from __future__ import annotations

import re

from canonloc_ros.errors import InputError
from canonloc_ros.sources.names import squeeze

_SEGMENT = re.compile(r"\*\*|(?:\w|\*(?!\*)|\{[A-Za-z]\w*\})+", re.ASCII)
_MOST_WILDCARDS = 8


class TopicPattern:
    """`*` stands for any part of one name, `{name}` does so and captures it, `**` stands for any
    number of names. A pattern with no leading / matches at any depth."""

    def __init__(self, text: str) -> None:
        segments = text.removeprefix("/").split("/")
        self.names = tuple(re.findall(r"\{(\w+)\}", text))
        if not all(map(_SEGMENT.fullmatch, segments)) or len(set(self.names)) < len(self.names):
            raise InputError(f"{text!r} is not a topic or a pattern like /{{robot}}/uwb/*")
        if text.count("*") + len(self.names) > _MOST_WILDCARDS:
            raise InputError(f"{text!r} has more than {_MOST_WILDCARDS} wildcards")
        self._relative = not text.startswith("/")
        segments = ["**"] * self._relative + segments
        self._regex = re.compile("".join(map(_translate, segments)))

    def match(self, topic: str, namespace: str = "/") -> dict[str, str] | None:
        """The captured parts, or None. A relative pattern only matches inside `namespace`."""
        topic = "/" + topic.lstrip("/")
        if self._relative and not topic.startswith(namespace.rstrip("/") + "/"):
            return None
        match = self._regex.fullmatch(topic)
        return match.groupdict() if match else None


def _translate(segment: str) -> str:
    if segment == "**":
        return "(?:/[^/]+)*"
    return "/" + re.sub(r"\{(\w+)\}", r"(?P<\1>[^/]+?)", segment.replace("*", "[^/]*"))


def full_type(text: str) -> str:
    """pkg/Name and pkg/msg/Name are one type. The package may be *, and | joins names."""
    match = re.fullmatch(r"(\w+|\*)/(?:msg/)?(\w+(?:\|\w+)*)", text, re.ASCII)
    if not match:
        raise InputError(f"{text!r} is not a message type like sensor_msgs/msg/Range")
    return f"{match[1]}/msg/{match[2]}"


def type_matches(wanted: str, found: str) -> bool:
    """An empty name, which is a source for any type or a file that states none, matches all."""
    if not wanted or not found:
        return True
    package, _, names = wanted.split("/")
    parts = found.split("/")
    return package in ("*", parts[0]) and squeeze(parts[-1]) in map(squeeze, names.split("|"))
