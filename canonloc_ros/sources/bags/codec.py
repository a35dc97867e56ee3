"""Finds the definition of each channel's message type, and decodes with it."""

from __future__ import annotations

import functools
import os
import re
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from canonloc_ros.errors import InputError
from canonloc_ros.sources.bags.library import load
from canonloc_ros.sources.bags.storage import Channel, unpack

RANGE = "sensor_msgs/msg/Range"
# ROS 1 has no variance in its Range, so our ROS 1 bags embed a type that adds it.
RANGE_WITH_VARIANCE = "canonloc/msg/Range"
_ZSTD = b"\x28\xb5\x2f\xfd"


class Undecodable(ValueError):
    """Bytes that are not a message of their channel's type."""


@functools.cache
def standard_types(release: str) -> Any:
    typesys = load("rosbags.typesys")
    return typesys.get_typestore(getattr(typesys.Stores, release))


class Codec:
    """For one type of one bag. `definitions` are .msg files for types that the bag lacks."""

    def __init__(self, channel: Channel, definitions: Sequence[Path] = ()) -> None:
        if channel.encoding not in ("cdr", "ros1"):
            raise InputError(f"{channel.topic} is encoded as {channel.encoding!r}, not as ROS does")
        self._type, self._ros1 = channel.type, channel.encoding == "ros1"
        self._untried = _stores(channel, definitions)
        first = next(self._untried, None)
        if first is None:
            raise InputError(
                f"the bag holds no definition of {channel.type} for {channel.topic}; source the "
                "workspace that has it, or give its .msg file as the source's `definition`"
            )
        self._stores = [first]

    def decode(self, data: bytes) -> Any:
        """Types changed between releases, and a bag need not say which one it is from."""
        if not self._ros1 and data[:4] == _ZSTD:  # compressed by itself
            data = unpack(data, "zstd")[0]
        for store in self._stores:
            deserialize = store.deserialize_ros1 if self._ros1 else store.deserialize_cdr
            try:
                result = deserialize(data, self._type)
            except Exception as error:  # garbage fails in many ways inside generated code
                cause = str(error)
                if store is self._stores[-1]:
                    self._stores.extend(filter(None, [next(self._untried, None)]))
                continue
            if store is not self._stores[0]:
                self._stores.sort(key=lambda other: other is not store)
            return result
        raise Undecodable(cause)


def _stores(channel: Channel, definitions: Sequence[Path]) -> Iterator[Any]:
    """Type stores that know the channel's type, the likeliest first."""
    if channel.definition and (store := _embedded(channel)):
        yield store
    releases = ["ROS1_NOETIC"] if channel.encoding == "ros1" else ["ROS2_JAZZY", "ROS2_HUMBLE"]
    for release in releases:
        if channel.type in standard_types(release).types:
            yield standard_types(release)
    if channel.type not in standard_types(releases[0]).types:
        types = _from_files(channel.type, definitions, standard_types(releases[0]))
        if types:
            yield _register({**standard_types(releases[0]).fielddefs, **types})


def _register(types: dict[str, Any]) -> Any:
    store = load("rosbags.typesys").get_typestore(load("rosbags.typesys").Stores.EMPTY)
    store.register(types)
    return store


def _embedded(channel: Channel) -> Any:
    typesys = load("rosbags.typesys")
    try:
        if re.search(r"^\s*module\s+\w+\s*\{", channel.definition, re.MULTILINE):
            types: dict[str, Any] = {}
            for text in filter(str.strip, re.split(r"(?m)^=+\nIDL: .*\n", channel.definition)):
                # What is included follows as a part of its own, and the parser has no preprocessor.
                types |= typesys.get_types_from_idl(re.sub(r"(?m)^[ \t]*#.*", "", text))
        else:
            types = typesys.get_types_from_msg(channel.definition, channel.type)
        store = _register(types)
        store.get_msgdef(channel.type)
    except Exception:  # a definition that is broken or incomplete is as good as none
        return None
    return store


def _from_files(name: str, given: Sequence[Path], known: Any) -> dict[str, Any]:
    """The type and those inside it, from beside the given files or from a sourced workspace."""
    types: dict[str, Any] = {}
    missing = [name]
    while missing:
        current = missing.pop()
        file = _find_file(current, given)
        if file is None and current == name:
            return {}
        if file is None:
            raise InputError(f"{name} needs {current}, whose .msg file was not found")
        try:
            text = file.read_text(errors="replace")
            types |= load("rosbags.typesys").get_types_from_msg(text, current)
        except Exception as error:
            raise InputError(f"{file}: is not a message definition: {error}"[:300]) from None
        inner = re.findall(r"'(\w+/msg/\w+)'", repr(types[current][1]))
        missing += [other for other in inner if other not in types and other not in known.types]
    return types


def _find_file(name: str, given: Sequence[Path]) -> Path | None:
    if not re.fullmatch(r"\w+/msg/\w+", name):
        return None
    prefixes = filter(None, os.environ.get("AMENT_PREFIX_PATH", "").split(os.pathsep))
    folders = [path if path.is_dir() else path.parent for path in given]
    files = [folder / f"{name.split('/')[-1]}.msg" for folder in folders]
    files += [folder / f"{name}.msg" for folder in folders]
    files += [Path(prefix, "share", f"{name}.msg") for prefix in prefixes]
    return next((file for file in files if file.is_file()), None)
