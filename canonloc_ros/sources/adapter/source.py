"""One entry under `sources` in the config, checked and compiled."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from typing import Any

from canonloc_ros.errors import InputError
from canonloc_ros.sources.adapter.fields import Path, Template
from canonloc_ros.sources.adapter.patterns import TopicPattern, full_type, type_matches
from canonloc_ros.sources.adapter.presets import ODOMETRY, OWN_TYPES, find_preset
from canonloc_ros.sources.names import suggestion

RECEIPT = "receipt"
KINDS = ("ranges", "anchors", "truth", "odometry")
TEXT_KEYS = ("from", "to", "anchor", "truth", "odometry", "frame", "only", "ignore", "rename")
KEYS = (
    *("preset", "type", "topic", "definition", "stamp", "stamp_scale", "keep_stamps"),
    *("range", "scale", "sigma", "variance", "valid", "valid_values", "invalid", "min", "max"),
    *("anchor_position", "truth_position", "position_scale", "unknown_position", "geodetic"),
    *TEXT_KEYS,
)
_RANGE_ONLY = ("from", "to", "scale", "sigma", "variance", "invalid", "min", "max")

Value = Path | float


class Source:
    """How to read ranges, anchors, truth or odometry from the messages of some topics."""

    def __init__(self, name: str, given: Mapping[str, Any]) -> None:
        given = {key: _unwrapped(key, value) for key, value in given.items()}
        self.name, self.given = name, given
        for key in given:
            if key not in KEYS:
                hint = suggestion(key, KEYS) or f"; the keys are {', '.join(KEYS)}"
                raise self._error(key, f"is not a key of a source{hint}")
        self._keys = dict(given)
        self._keys = {**self._get("preset", lambda x: find_preset(_text(x)), {}), **given}
        self._keys = {key: value for key, value in self._keys.items() if value != ""}
        own = str(given.get("preset", "")).removeprefix("canonloc_")
        self.own = own if own in OWN_TYPES else ""  # which of our own topics this is like
        usual_type = ODOMETRY if "odometry" in self._keys else ""
        self.type: str = self._get("type", lambda x: full_type(_text(x)), usual_type)
        self.topic: str = self._get("topic", _text, "**")
        self.pattern: TopicPattern = self._get("topic", TopicPattern) or TopicPattern("**")
        self.definition: str = self._get("definition", _text, "")
        self._compile_ranges()
        self._compile_places()
        self.odometry: Template | None = self._get("odometry", self._template)  # whose it is
        self.stamp: Path | None = self._get("stamp", lambda x: None if x == RECEIPT else _path(x))
        self.on_receipt = self._keys.get("stamp") == RECEIPT
        self.stamp_scale: float = self._get("stamp_scale", _positive, 0.0)
        self.keep_stamps: bool = self._get("keep_stamps", _flag, False)
        self.only: frozenset[str] = self._get("only", _ids, frozenset())
        self.ignore: frozenset[str] = self._get("ignore", _ids, frozenset())
        self.rename: dict[str, str] = self._get("rename", _renames, {})
        self._check_complete()
        self._check_depths()

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Source) and (self.name, self.given) == (other.name, other.given)

    def __hash__(self) -> int:
        return hash(self.name)

    def __repr__(self) -> str:
        return f"Source({self.name!r}, {self.given!r})"

    def match(self, topic: str, kind: str, namespace: str = "/") -> dict[str, str] | None:
        """The parts that the pattern captures, or None if the source is not for this topic."""
        return self.pattern.match(topic, namespace) if type_matches(self.type, kind) else None

    @property
    def gives(self) -> set[str]:
        """Which of KINDS it yields."""
        if self.own:
            return {{"range_batch": "ranges", "body_odometry": "odometry"}.get(self.own, self.own)}
        ranges = self.range or self.decode or self.serial
        has = (ranges, self.anchor_position, self.truth_position, self.odometry)
        return {kind for kind, yes in zip(KINDS, has, strict=True) if yes}

    @property
    def gives_ranges(self) -> bool:
        return "ranges" in self.gives

    def _compile_ranges(self) -> None:
        self.decode: Callable[[Any, str], Any] | None = self._keys.get("decode")
        self.serial = "serial" in self._keys  # the messages are a board's printed lines
        self.slots = "slots" in self._keys  # the anchors' ids are only their places in a report
        self.first: Template | None = self._get("from", self._template)
        self.second: Template | None = self._get("to", self._template)
        self.range: Path | None = self._get("range", _path)
        self.scale: float = self._get("scale", _positive, 1.0)
        self.sigma: Value | None = self._get("sigma", _value)
        self.variance: Value | None = self._get("variance", _value)
        self.valid: Path | None = self._get("valid", _path)
        self.valid_values: tuple[float, ...] = self._get("valid_values", _numbers, ())
        self.invalid: tuple[float, ...] = self._get("invalid", _numbers, ())
        self.min: Value | None = self._get("min", _value)
        self.max: Value | None = self._get("max", _value)

    def _compile_places(self) -> None:
        self.anchor_position: tuple[Path, ...] = self._get("anchor_position", _position, ())
        self.truth_position: tuple[Path, ...] = self._get("truth_position", _position, ())
        self.anchor: Template | None = self._get("anchor", self._template, self.second)
        self.truth: Template | None = self._get("truth", self._template, self.first)
        self.frame: Template | None = self._get("frame", self._template)
        self.position_scale: float = self._get("position_scale", _positive, 1.0)
        self.unknown_position: tuple[float, ...] = self._get("unknown_position", _numbers, ())
        self.geodetic: bool = self._get("geodetic", _flag, False)

    def _check_complete(self) -> None:
        keys = self._keys
        if self.own:
            allowed = {"preset", "topic", "type", "keep_stamps", *["stamp"] * self.on_receipt}
            if extra := set(self.given) - allowed:
                raise self._error(min(extra), "cannot be combined with a canonloc_ preset")
            return
        is_decoded = self.decode or self.serial
        needs = [("range", key) for key in _RANGE_ONLY if key in keys and not is_decoded]
        needs += [(key, "range") for key in ("from", "to") if self.range]
        needs += [(f"{key}_position", key) for key in ("anchor", "truth") if key in keys]
        needs += [("anchor", "anchor_position")] * bool(self.anchor_position and not self.anchor)
        needs += [("truth", "truth_position")] * bool(self.truth_position and not self.truth)
        needs += [("valid", "valid_values")] * bool(self.valid_values)
        for needed, reason in needs:
            if needed not in keys:
                raise self._error(needed, f"is needed, because {reason} is given")
        if not self.gives:
            others = "preset, anchor_position, truth_position or odometry"
            raise self._error("range", f"is needed, or {others}")
        if "type" not in keys and "topic" not in keys:
            raise self._error("topic", "is needed, or type")
        if self.sigma is not None and self.variance is not None:
            raise self._error("variance", "cannot be combined with sigma")

    def _check_depths(self) -> None:
        """No path may step through more arrays than the one that gives the entries."""
        shared = [self.valid, self.stamp]
        of_ranges = [self.first, self.second, self.sigma, self.variance, self.min, self.max]
        groups: list[tuple[str, list[Any]]] = [
            ("range", [self.range, *of_ranges, *shared]),
            ("anchor_position", [*self.anchor_position, self.anchor, self.frame]),
            ("truth_position", [*self.truth_position, self.truth, self.frame]),
        ]
        if self.odometry and any(path.depth for path in self.odometry.paths):
            raise self._error("odometry", "names one robot for each message, so it takes no []")
        for key, members in groups:
            if key not in self._keys:
                continue
            members += shared * (not self.range)
            paths = [path for member in members for path in getattr(member, "paths", [member])]
            for path in paths:
                if isinstance(path, Path) and path.depth > paths[0].depth:
                    raise self._error(key, f"has fewer [] than {path.text}")

    def _template(self, value: Any) -> Template:
        return Template(_id(value), self.pattern.names)

    def _get(self, key: str, parse: Callable[[Any], Any], default: Any = None) -> Any:
        try:
            return parse(self._keys[key]) if key in self._keys else default
        except InputError as error:
            raise self._error(f"{key}:", str(error)) from None

    def _error(self, key: str, cause: str) -> InputError:
        return InputError(f"sources.{self.name}.{key} {cause}")


def _unwrapped(key: str, value: Any) -> Any:
    """The node declares awkward text as a list of one, and so its dump has it that way."""
    if key == "rename" and isinstance(value, Mapping):
        return {old: _unwrapped("", new) for old, new in value.items()}
    is_wrapped = isinstance(value, list) and len(value) == 1 and isinstance(value[0], str)
    return value[0] if is_wrapped else value


def _text(value: Any) -> str:
    if not isinstance(value, str):
        raise InputError(f"must be text, not {value!r}")
    return value


def _flag(value: Any) -> bool:
    if not isinstance(value, bool):
        raise InputError(f"must be true or false, not {value!r}")
    return value


def _id(value: Any) -> str:
    if isinstance(value, Mapping):
        raise InputError('a template needs quotation marks, as in "{id}"')
    return str(value) if type(value) is int else _text(value)


def _ids(value: Any) -> frozenset[str]:
    return frozenset(map(_id, _items(value)))


def _renames(value: Any) -> dict[str, str]:
    if not isinstance(value, Mapping):
        raise InputError(f"must be a mapping of old ids to new ones, not {value!r}")
    return {_id(old): _id(new) for old, new in value.items()}


def _path(value: Any) -> Path:
    return Path(_text(value).removeprefix("{").removesuffix("}"))


def _position(value: Any) -> tuple[Path, ...]:
    paths = tuple(map(_path, _items(value)))
    if not 1 <= len(paths) <= 3:
        raise InputError("must be the path of a point, or the paths of x, y and perhaps z")
    return paths


def _number(value: Any) -> float:
    if not isinstance(value, int | float) or not math.isfinite(value):
        raise InputError(f"must be a number, not {value!r}")
    return float(value)


def _numbers(value: Any) -> tuple[float, ...]:
    return tuple(map(_number, _items(value)))


def _positive(value: Any) -> float:
    if isinstance(value, bool) or _number(value) <= 0:
        raise InputError(f"must be a number above 0, not {value!r}")
    return float(value)


def _value(value: Any) -> Value:
    if isinstance(value, str):
        return _path(value)
    if _number(value) < 0:
        raise InputError(f"must be a field path or a number of at least 0, not {value!r}")
    return float(value)


def _items(value: Any) -> list[Any]:
    return [value] if isinstance(value, str) or not hasattr(value, "__iter__") else list(value)
