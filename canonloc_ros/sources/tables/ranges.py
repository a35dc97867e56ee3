"""Tables of ranges: `[time,]from,to,range[,sigma]`, and the other forms by way of their readers."""

from __future__ import annotations

import numpy as np

from canonloc_ros.arrays import Ints
from canonloc_ros.errors import InputError
from canonloc_ros.model.readings import Readings
from canonloc_ros.sources.files import PathLike
from canonloc_ros.sources.records import LONE_TAG, Warn, default_warn
from canonloc_ros.sources.tables.columns import Columns, check_device_count
from canonloc_ros.sources.tables.grid import Document, Grid
from canonloc_ros.sources.tables.headings import parse_heading
from canonloc_ros.sources.tables.les import is_les, read_les
from canonloc_ros.sources.tables.wide import read_wide


def read_ranges(path: PathLike, warn: Warn = default_warn) -> Readings:
    """The readings of a long table, a wide table, a distance matrix or a DWM1001 log."""
    return parse_ranges(Document.read(path, warn))


def parse_ranges(document: Document) -> Readings:
    if is_les(document):
        return Readings.join([batch.readings for batch in read_les(document) if batch.readings])
    grid = document.find(_is_long_header)
    readings = _read_long(grid) if grid else read_wide(document)
    if readings is None:
        raise document.no_header("from,to,range or time,from,to,range,sigma")
    if not len(readings):
        raise InputError(f"{document.path}: holds no range")
    return readings


def _is_long_header(cells: list[str]) -> bool:
    headings = [parse_heading(cell) for cell in cells]
    roles = [heading.role for heading in headings]
    # A matrix of the devices A, B and D is no table with the columns a, b and d.
    letters = "".join(heading.name for heading in headings if len(heading.name) == 1)
    if not any(heading.role == "range" and len(heading.name) > 1 for heading in headings) and (
        letters.isupper() or "abc" in letters
    ):
        return False
    return "range" in roles and ("to" in roles or "id" in roles)


def _read_long(grid: Grid) -> Readings:
    columns = Columns(grid)
    second = columns.find("to", "id")
    first = columns.find("from")
    if first is None and columns.find("to") is not None:
        first = columns.find("id")
    values = columns.find("range")
    assert second is not None and values is not None
    columns.require_width(1 + max(first or 0, second, values))
    to = columns.ids(second)
    origin = columns.ids(first) if first is not None else _lone_tag(columns)
    check_device_count(len({*origin, *to}), grid)
    sigmas = np.full(len(to), np.nan)
    if (column := columns.find("sigma", "variance")) is not None:
        if columns.headings[values].unit not in ("", "m") and not columns.headings[column].unit:
            cause = f"{grid.header[values]!r} has a unit, so {grid.header[column]!r} needs one too"
            raise grid.document.error(grid.line, cause)
        power = 2 if columns.headings[column].role == "variance" else 1
        sigmas = columns.lengths(column, power)
        columns.require(~(sigmas < 0), column, "0 or more is needed")
        sigmas = sigmas ** (1 / power)
    return Readings(origin, to, columns.lengths(values), sigmas, columns.times())


def _lone_tag(columns: Columns) -> Ints:
    """One tag's log need not name the tag. An unknown column might do so, and is not guessed at."""
    grid = columns.grid
    for heading in columns.headings:
        if heading.name and not heading.role and "rssi" not in heading.name.lower():
            cause = f"no column is named 'from'; rename {heading.name!r} if it is that, or add one"
            raise grid.document.error(grid.line, cause)
    grid.document.warn(
        f"{grid.document.path}, line {grid.line}: no column is named 'from', so all ranges are "
        f"taken to be from one device, {LONE_TAG!r}"
    )
    return np.full(len(columns.lines), LONE_TAG, object)
