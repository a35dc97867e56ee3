"""Field paths and id templates. They are parsed, never evaluated.

A path names fields with dots. `[2]` takes one element of an array and `[]` takes each in turn;
the n-th `[]` of every path of a source steps together. `[#]` at the end is that step's index.
A template is text with paths or parts of the topic in braces: "A{nodes[].id}".
"""

from __future__ import annotations

import re
from collections.abc import Callable, Mapping
from typing import Any

from canonloc_ros.errors import InputError
from canonloc_ros.sources.names import listing, squeeze

Index = tuple[int, ...]
_NAME = r"[A-Za-z][A-Za-z0-9_]*"
_PART = rf"{_NAME}(?:\[\d{{0,6}}\])*"
_PATH = re.compile(rf"{_PART}(?:\.{_PART})*(?:\[#\])?")
_SLOT = re.compile(r"\{([^{}:|]*)(?::(0\d)?([dxX])|\|([^{}]*))?\}")


class FieldError(ValueError):
    """A message that does not have the shape that its source describes."""


class Path:
    def __init__(self, text: str) -> None:
        if not _PATH.fullmatch(text):
            raise InputError(f"{text!r} is not a field path like nodes[].distance")
        self.text = text
        self.depth = text.count("[]") + text.count("[#]")
        steps = re.findall(rf"({_NAME})|\[(\d*)\]|\[#\]", text)
        # A name, a fixed index, or None for each element.
        self._steps = [name or (int(index) if index else None) for name, index in steps]

    def get(self, message: Any, index: Index = ()) -> Any:
        if self.text.endswith("#]"):
            return index[self.depth - 1]
        return self.walk(message, index)[-1]

    def walk(self, message: Any, index: Index, stop: int | None = None) -> list[Any]:
        """The message and each value on the way to the field."""
        values = [message]
        indices = iter(index)
        for step in self._steps[:stop]:
            if isinstance(step, str):
                values.append(field(values[-1], step))
            else:
                values.append(self._element(values[-1], next(indices) if step is None else step))
        return values

    def indices(self, message: Any) -> list[Index]:
        """One index for each value that the path reaches in this message."""
        found: list[Index] = [()]
        for stop, step in enumerate(self._steps):
            if step is None:
                arrays = [(index, self.walk(message, index, stop)[-1]) for index in found]
                found = [(*index, k) for index, array in arrays for k in range(self._length(array))]
        return found

    def _length(self, array: Any) -> int:
        if isinstance(array, str) or not hasattr(array, "__len__"):
            raise FieldError(f"{self.text} has brackets after a field that is no array")
        return len(array)

    def _element(self, array: Any, position: int) -> Any:
        if position >= self._length(array):
            raise FieldError(f"{self.text} needs element {position} of an array of {len(array)}")
        return array[position]


def field_names(message: Any) -> list[str]:
    """The fields of an rclpy or rosbags message, without its constants."""
    if hasattr(message, "get_fields_and_field_types"):
        return list(message.get_fields_and_field_types())
    names = getattr(message, "__dataclass_fields__", None) or getattr(message, "__dict__", ())
    return [name for name in names if not name.startswith("_") and not name.isupper()]


def field(message: Any, name: str) -> Any:
    """Falls back on another spelling, since ports to ROS 2 rename tagId to tag_id."""
    try:
        return getattr(message, name)
    except AttributeError:
        names = field_names(message)
    for other in names:
        if squeeze(other) == squeeze(name):
            return getattr(message, other)
    if names:
        raise FieldError(f"there is no field {name!r} among {listing(names, 20)}")
    hint = "; write [] after the name of an array" * hasattr(message, "__len__")
    raise FieldError(f"there is no field {name!r}{hint}")


def number(value: Any) -> float:
    try:
        return float(ord(value) if isinstance(value, bytes) else value)
    except (TypeError, ValueError):
        raise FieldError(f"expected a number, but found {_describe(value)}") from None


class Template:
    """`{path}` inserts a value, `{path:04X}` a whole number in that format, and `{path|A,B}`
    the label at that position in the list. `captured` names the parts of the topic pattern."""

    def __init__(self, text: str, captured: tuple[str, ...] = ()) -> None:
        pieces = _SLOT.split(text)
        self._literals = pieces[::5]
        if re.search("[{}]", "".join(self._literals)):
            raise InputError(f"{text!r} is not a template like A{{nodes[].id}}")
        self.text = text
        self._slots = [
            (name if name in captured else Path(name), _formatter(*style))
            for name, *style in (pieces[k : k + 4] for k in range(1, len(pieces), 5))
        ]
        self.paths = [slot for slot, _ in self._slots if isinstance(slot, Path)]

    def fill(self, message: Any, index: Index, captures: Mapping[str, str]) -> str:
        text = self._literals[0]
        for (slot, show), literal in zip(self._slots, self._literals[1:], strict=True):
            text += show(captures[slot] if isinstance(slot, str) else slot.get(message, index))
            text += literal
        return text


def _formatter(width: str | None, base: str | None, labels: str | None) -> Callable[[Any], str]:
    if base:
        return lambda value: format(int(number(value)), (width or "") + base)
    if labels is not None:
        names = {str(k): label for k, label in enumerate(labels.split(","))}
        return lambda value: names.get(_text(value), _text(value) + "_")
    return _text


def _text(value: Any) -> str:
    if isinstance(value, str):
        return value.strip("\0 ").lstrip("/")
    if hasattr(value, "__index__"):
        return str(int(value))
    return repr(number(value)).removesuffix(".0")


def _describe(value: Any) -> str:
    if names := field_names(value):
        return f"a message with the fields {listing(names)}"
    is_array = hasattr(value, "__len__") and not isinstance(value, str)
    return "an array; write [] after its name" if is_array else repr(value)[:40]
