"""Tables of ranges: `[time,]from,to,range[,sigma]`, and the other forms by way of their readers."""

from __future__ import annotations

import re

import numpy as np

from canonloc_ros.arrays import Ints
from canonloc_ros.errors import InputError
from canonloc_ros.model.readings import Readings
from canonloc_ros.sources.files import PathLike
from canonloc_ros.sources.records import (
    LONE_TAG,
    Place,
    Position,
    Warn,
    default_warn,
    is_position,
    without_zero_z,
)
from canonloc_ros.sources.tables.clock import checked_clock
from canonloc_ros.sources.tables.columns import Columns, check_device_count
from canonloc_ros.sources.tables.grid import Document, Grid
from canonloc_ros.sources.tables.headings import parse_heading
from canonloc_ros.sources.tables.naming import named_grid
from canonloc_ros.sources.tables.range_log import RangeLog
from canonloc_ros.sources.tables.serial_log import is_serial_log, read_serial_log
from canonloc_ros.sources.tables.strays import skip_strays
from canonloc_ros.sources.tables.times import TimeColumns
from canonloc_ros.sources.tables.wide import find_wide, names_devices, read_wide
from canonloc_ros.sources.tables.wording import is_telemetry

_FRACTION = re.compile(r"\s*-?\d+[.,]0*[1-9]\d*\s*")
_HOW = (
    "Name the columns in order, as in --columns time,from,to,range with - for one to skip, or by "
    "their headings, as in --columns from=NAME,to=NAME,range=NAME"
)


def read_ranges(path: PathLike, warn: Warn = default_warn, columns: str = "") -> Readings:
    """The readings of a long table, a wide table, a distance matrix or a serial log."""
    return parse_log(Document.read(path, warn), columns).readings


def parse_log(document: Document, columns: str = "") -> RangeLog:
    """`columns` is the user's word on the layout, as for --columns."""
    if not columns and is_serial_log(document):
        return read_serial_log(document)
    grid = _find_grid(document, columns)
    readings, anchors = _read_long(grid) if _is_long_header(grid.header) else (read_wide(grid), ())
    if not len(readings):
        raise InputError(f"{document.path}: holds no range")
    kind = "table without time" if np.isnan(readings.times[0]) else "timed table"
    return RangeLog(kind, readings, anchors)


def _find_grid(document: Document, columns: str) -> Grid:
    if columns:
        grid = named_grid(document, columns, "--columns")
        if not _is_long_header(grid.header) and not names_devices(grid.header):
            raise grid.error("--columns must name `to` and `range`, or two devices or more")
        return grid
    found = document.find(_is_long_header) or find_wide(document)
    if found is None:
        raise document.no_header("from,to,range or time,from,to,range,sigma", _HOW)
    return found


def _is_long_header(cells: list[str]) -> bool:
    headings = [parse_heading(cell) for cell in cells]
    roles = [heading.hint for heading in headings]
    # A matrix of the devices A, B and D is no table with the columns a, b and d.
    letters = "".join(heading.name for heading in headings if len(heading.name) == 1)
    if not any(heading.hint == "range" and len(heading.name) > 1 for heading in headings) and (
        letters.isupper() or "abc" in letters
    ):
        return False
    return "range" in roles and ("to" in roles or "id" in roles)


def _read_long(grid: Grid) -> tuple[Readings, tuple[Place, ...]]:
    columns = Columns(grid)
    first, second = _ends(columns)
    values, noise = columns.find("range"), columns.find("sigma", "variance")
    assert values is not None
    ids = [column for column in (first, second) if column is not None]
    time = TimeColumns.find(columns, ids)
    numbers = [column for column in (values, noise) if column is not None]
    skip_strays(columns, ids, numbers, time.main, width=1 + max(*ids, values))
    to = columns.ids(second)
    origin = columns.ids(first) if first is not None else _lone_tag(columns, second)
    check_device_count(len({*origin, *to}), grid)
    sigmas = np.full(len(to), np.nan)
    if noise is not None:
        sigmas = columns.sigmas(noise, columns.headings[noise].hint == "variance", of=values)
    readings = Readings(origin, to, columns.lengths(values), sigmas, time.seconds())
    readings = checked_clock(readings, time, slice(None))
    return readings, _inline_anchors(columns, readings)


def _ends(columns: Columns) -> tuple[int | None, int]:
    """The columns of who measured and who answered. A plain `id` is whichever is not named."""
    first = columns.find("from")
    if first is None and columns.find("to") is not None:
        first, second = columns.find("id"), columns.find("to")
    else:
        second = columns.find("to", "id")
    assert second is not None
    return first, second


def _lone_tag(columns: Columns, second: int) -> Ints:
    """One tag's log need not name the tag. An unknown column might do so, and is not guessed at."""
    grid = columns.grid
    for column, heading in enumerate(columns.headings if grid.written is None else ()):
        is_measured = any(map(_FRACTION.fullmatch, columns.text(column)))
        if heading.name and not (heading.hint or is_telemetry(heading.name) or is_measured):
            raise grid.error(
                f"no column is named 'from'; rename {heading.name!r} if it is that, or give "
                f"--columns 'from={heading.name}'. If all ranges are from one device, give "
                f"--columns 'to={columns.headings[second].name}'"
            )
    grid.warn(
        f"no column is named 'from', so all ranges are taken to be from one device, {LONE_TAG!r}"
    )
    return np.full(len(columns.lines), LONE_TAG, object)


def _inline_anchors(columns: Columns, readings: Readings) -> tuple[Place, ...]:
    """From the columns anchor_x, anchor_y and anchor_z: each position when it is first given."""
    x, y, z = (columns.find(f"anchor_{axis}") for axis in "xyz")
    if x is None or y is None:
        return ()
    positions = np.column_stack([columns.lengths(k) for k in (x, y, z) if k is not None])
    order = np.argsort(readings.times, kind="stable")
    latest: dict[str, Position] = {}
    places = []
    for name, point, time in zip(
        readings.second[order], positions[order].tolist(), readings.times[order], strict=True
    ):
        position = without_zero_z(point)
        if is_position(position) and latest.get(name) != position:
            latest[name] = position
            places.append(Place(name, position, float(time)))
    return tuple(places)
