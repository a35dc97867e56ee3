"""JSON and JSON Lines as tables. Keys are headings, and numbers keep their spelling.

[{"to": "A1", "range": 5.2}, ...]              records, also one to a line
{"time": 1, "ranges": [{"to": "A1", ...}]}     a row for each record in a list
{"A1": [0, 0], "A2": {"x": 9, "y": 0}}         by id
{"to": ["A1", "A2"], "range": [5.2, 8.4]}      by column
[["to", "range"], ["A1", 5.2]]                 rows
{"anchors": ..., "ranges": ...}                several tables
"""

from __future__ import annotations

import json
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from typing import Any

from canonloc_ros.errors import InputError
from canonloc_ros.sources.files import PathLike, in_all
from canonloc_ros.sources.records import Warn
from canonloc_ros.sources.tables.headings import parse_heading
from canonloc_ros.sources.tables.sheets import Origin, Sheet, as_text

MAX_CHARACTERS = 50_000_000  # parsed, JSON takes about twenty times its size
MAX_CELLS = 10_000_000
_Row = dict[tuple[str, ...], str]  # by the path of keys
_COMMENT = re.compile(r"(?m)^[ \t]*(//|#|```).*")  # not JSON, but people paste it so
_PLACES = ("position", "pos", "xyz", "xy", "location", "translation")


def is_json(text: str) -> bool:
    """A log of JSON Lines may start with a boot message."""
    start = _COMMENT.sub("", text[:100_000])
    lines = [line.strip() for line in start.split("\n")[:200] if line.strip()]
    records = sum(line.startswith('{"') and line.endswith("}") for line in lines)
    return bool(re.match(r'\s*(\{\s*["}]|\[\s*[\[\]{"])', start)) or records > len(lines) / 2


def read_json(text: str, path: PathLike, warn: Warn) -> list[Sheet]:
    if len(text) > MAX_CHARACTERS:
        raise InputError(f"{path}: is over the limit of {MAX_CHARACTERS / 1e6:g} MB for JSON")
    text = _COMMENT.sub("", text)
    try:
        try:
            return list(_sheets(_DECODER.decode(text), "", path))
        except json.JSONDecodeError as error:
            return [_sheet(_lines(text, error, path, warn), Origin(), path)]
    except RecursionError:
        raise InputError(f"{path}: the JSON is nested too deeply") from None
    except _RepeatedKey as error:
        raise InputError(f"{path}: the key {error} stands twice in one object") from None


class _RepeatedKey(Exception):
    pass


def _object(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    result = dict(pairs)
    for key, value in pairs if len(result) < len(pairs) else ():
        if value != result[key]:
            raise _RepeatedKey(repr(key[:40]))
    return result


_DECODER = json.JSONDecoder(
    object_pairs_hook=_object, parse_float=str, parse_int=str, parse_constant=str
)


def _lines(
    text: str, error: json.JSONDecodeError, path: PathLike, warn: Warn
) -> list[tuple[int, Any]]:
    """The records of JSON Lines. `error` is why the text is not one JSON value."""
    records, skipped = [], []
    for number, line in enumerate(text.split("\n"), 1):
        try:
            record = (
                _DECODER.decode(line.rstrip(", ")) if line.lstrip().startswith(("{", "[")) else None
            )
        except json.JSONDecodeError:
            record = None
        if record is not None:
            records.append((number, record))
        elif line.strip():
            skipped.append(number)
    if len(skipped) >= len(records):
        cause = f"is not valid JSON at column {error.colno}: {error.msg}"
        raise InputError(f"{path}, line {error.lineno}: {cause}")
    if skipped:
        warn(f"{path}, line {skipped[0]}: is no JSON record and is skipped{in_all(len(skipped))}")
    return records


def _sheets(value: Any, name: str, path: PathLike) -> Iterator[Sheet]:
    origin = Origin(f"key {name!r}" if name else "", "record")
    records = value if isinstance(value, list) else _records(value)
    if records is not None:
        yield _sheet(enumerate(records, 1), origin, path)
        return
    for key, inner in value.items():
        if isinstance(inner, dict | list):
            yield from _sheets(inner, key, path)


def _records(value: dict[str, Any]) -> list[Any] | None:
    """The records that an object stands for; None if it only wraps tables."""
    if value.get("type") == "FeatureCollection" and _is_records(value.get("features")):
        return [_feature(feature) for feature in value["features"]]
    if isinstance(value.get("columns"), list) and isinstance(value.get("data"), list):
        return [value["columns"], *value["data"]]
    roles = {_role(key) for key in value}
    parts = [list(part.values()) if isinstance(part, dict) else part for part in value.values()]
    is_flat = all(isinstance(part, list) and all(map(_is_cell, part)) for part in parts)
    if is_flat and len(roles - {""}) > 1 and len(set(map(len, parts))) == 1:
        return _by_column(value)
    if parts and all(map(_is_place, value.values())):
        return [{"id": key, **_place(place)} for key, place in value.items()]
    cells = {_role(key) for key, part in value.items() if _is_cell(part)}
    if cells & {"time", "from", "range"}:
        return [value]
    if parts and all(map(_is_cell, parts)):
        return [{"id": key, "z": height} for key, height in value.items()]
    return None


def _role(key: str) -> str:
    """A single letter is more often a device than the short form of a heading."""
    return parse_heading(key).hint if len(key) > 1 or key in ("x", "y", "z", "t") else ""


def _by_column(columns: dict[str, Any]) -> list[Any]:
    keyed = {k: v if isinstance(v, dict) else dict(enumerate(v)) for k, v in columns.items()}
    return [{k: v.get(row) for k, v in keyed.items()} for row in next(iter(keyed.values()))]


def _feature(feature: dict[str, Any]) -> dict[str, Any]:
    """A GeoJSON point, whose longitude comes first."""
    geometry, properties = feature.get("geometry"), feature.get("properties")
    point = geometry.get("coordinates") if isinstance(geometry, dict) else None
    named = properties if isinstance(properties, dict) else {}
    device = named.get("id") or named.get("name") or feature.get("id")
    numbers = point if isinstance(point, list) and _is_place(point) else [None, None]
    return {"id": device, **dict(zip(("lon", "lat", "alt"), numbers, strict=False))}


def _is_cell(value: Any) -> bool:
    return not isinstance(value, dict | list)


def _is_records(value: Any) -> bool:
    return isinstance(value, list) and all(isinstance(item, dict) for item in value)


def _is_place(value: Any) -> bool:
    if isinstance(value, dict):
        roles = {parse_heading(key).hint for key in value}
        return bool(roles & {"x", "latitude"} or value.keys() & _PLACES)
    return isinstance(value, list) and len(value) in (2, 3) and all(map(_is_cell, value))


def _place(value: Any) -> dict[str, Any]:
    return value if isinstance(value, dict) else dict(zip("xyz", value, strict=False))


def _sheet(records: Iterable[tuple[int, Any]], origin: Origin, path: PathLike) -> Sheet:
    records = list(records)
    if all(isinstance(record, list) for _, record in records):
        text = as_text([_text(cell) for cell in record] for _, record in records)
        return Sheet(text, origin._replace(numbers=[number for number, _ in records]))
    numbers, rows, cells = [0], [], 0
    for number, record in records:
        for row in _rows(record, ()):
            numbers.append(number)
            rows.append(row)
            cells += len(row)
            _check_size(cells, path)
    paths = list(dict.fromkeys(key for row in rows for key in row))
    _check_size(len(paths) * len(rows), path)
    lines = ([row.get(key, "") for key in paths] for row in rows)
    return Sheet(as_text([_headings(paths), *lines]), origin._replace(numbers=numbers))


def _check_size(cells: int, path: PathLike) -> None:
    if cells > MAX_CELLS:
        raise InputError(f"{path}: is over the limit of {MAX_CELLS:,} cells for JSON")


def _rows(record: Any, path: tuple[str, ...]) -> Iterator[_Row]:
    """A record's own cells, once for each record in the lists that it holds."""
    own: _Row = {}
    lists: list[tuple[tuple[str, ...], list[Any]]] = []
    _flatten(record, path, own, lists)
    if not lists:
        yield own
    for inner_path, items in lists:
        for item in items:
            yield from (own | row for row in _rows(item, inner_path))


def _flatten(
    value: Any, path: tuple[str, ...], row: _Row, lists: list[tuple[tuple[str, ...], list[Any]]]
) -> None:
    if path and path[-1] in _PLACES and _is_place(value):
        value = _place(value)
    if isinstance(value, dict):
        for key, inner in value.items():
            _flatten(inner, (*path, key), row, lists)
    elif _is_records(value):
        lists.append((path, value))
    elif isinstance(value, list):
        row.update(((*path, str(k)), _text(item)) for k, item in enumerate(value))
    else:
        row[path or ("value",)] = _text(value)


def _headings(paths: list[tuple[str, ...]]) -> list[str]:
    """Keys joined by dots, or the last alone where only that says what the column holds."""
    count = Counter(path[-1] for path in paths)
    headings = []
    for path in paths:
        whole, last = ".".join(path), path[-1]
        is_clearer = len(last) > 1 and parse_heading(last).hint and not parse_heading(whole).hint
        headings.append(last if is_clearer and count[last] == 1 else whole)
    return headings


def _text(value: Any) -> str:
    return "" if value is None else str(value)
