"""Tables with one column per answering device: wide tables and distance matrices.

time,A1,A2,A3        time,tag,A1,A2        time,T1:A1,T1:A2        ,A,B
0.1,4.2,5.1,         0.1,T1,4.2,5.1        0.1,4.2,5.1             A,0,4.2
                                                                   B,4.2,0
"""

from __future__ import annotations

import dataclasses
import re

import numpy as np

from canonloc_ros.arrays import Bools, Floats
from canonloc_ros.model.readings import Readings
from canonloc_ros.sources.names import listing, squeeze
from canonloc_ros.sources.records import LONE_TAG
from canonloc_ros.sources.tables.cells import parse_id
from canonloc_ros.sources.tables.clock import checked_clock
from canonloc_ros.sources.tables.columns import Columns
from canonloc_ros.sources.tables.grid import Document, Grid
from canonloc_ros.sources.tables.headings import LENGTHS, parse_heading
from canonloc_ros.sources.tables.strays import skip_strays
from canonloc_ros.sources.tables.times import TimeColumns
from canonloc_ros.sources.tables.wording import device_and_quantity

_NO_DEVICE = re.compile(r"(?i)index|.*rssi.*|unnamed: \d+|field\..*")
_NOT_WIDE = {"to", "range", "latitude"}


def find_wide(document: Document) -> Grid | None:
    return document.find(_is_wide_header) or _matrix_without_corner(document)


def names_devices(header: list[str]) -> bool:
    """Whether each column that is not the time or the tag could be that of a device."""
    names = list(_devices(header, _owner(header)).values())
    roles = {parse_heading(name).hint for name in names if len(name) > 1}
    is_other_table = {"x", "y"} <= {name.lower() for name in names} or roles & _NOT_WIDE
    return (
        len(set(names)) == len(names) >= 2
        and not is_other_table
        and not any(re.fullmatch(r"-?\d+[.,]\d+", name) for name in names)
    )


def read_wide(grid: Grid) -> Readings:
    columns = Columns(grid)
    owner = _owner(grid.header)
    devices = _devices(grid.header, owner)
    ids = [] if owner is None else [owner]
    time = TimeColumns.find(columns, ids)
    skip_strays(columns, ids, list(devices), time.main, 1 + max(owner or 0, time.main or 0))
    sigmas = _sigmas(columns, devices)
    owners = columns.ids(owner) if owner is not None else np.full(len(columns.lines), LONE_TAG)
    spelling = {name.casefold(): name for name in owners}
    if not set(owners) >= set(devices.values()):
        devices = {k: spelling.get(name.casefold(), name) for k, name in devices.items()}
    is_matrix = owner is not None and bool(set(owners) & set(devices.values()))
    ranges = np.column_stack([columns.lengths(column) for column in devices])
    if not is_matrix and grid.written is None:
        _refuse_id_columns(grid, list(devices.values()), ranges)
        grid.warn(
            "there is no range column, so this is read as a wide table of ranges to "
            + listing(devices.values())
        )
    row, column = np.nonzero(~np.isnan(ranges) & (ranges != 0))
    pairs = [name.split(":") if owner is None else [name] for name in devices.values()]
    pairs = [p if len(p) == 2 else [":".join(p)] for p in pairs]  # a MAC address is one id
    cells = zip(row, column, strict=True)
    first = [pairs[k][0] if len(pairs[k]) == 2 else owners[r] for r, k in cells]
    second = [pairs[k][-1] for k in column]
    times = time.seconds()[row]
    readings = Readings.of(first, second, ranges[row, column], sigmas[row, column], times)
    readings = checked_clock(readings, time, row)
    return readings[~_mirrored(readings)] if is_matrix else readings


def _sigmas(columns: Columns, devices: dict[int, str]) -> Floats:
    """(rows, devices) from columns like `AP1 std`; NaN where there is none."""
    sigmas = np.full((len(columns.lines), len(devices)), np.nan)
    place = {name: (k, column) for k, (column, name) in enumerate(devices.items())}
    for column, heading in enumerate(columns.headings):
        name, quantity = device_and_quantity(heading.name, heading.unit in LENGTHS)
        if quantity in ("sigma", "variance") and name in place:
            k, of = place[name]
            sigmas[:, k] = columns.sigmas(column, quantity == "variance", of)
    return sigmas


def _refuse_id_columns(grid: Grid, names: list[str], ranges: Floats) -> None:
    """A long table with headings that are not known must not pass for a wide one."""
    is_whole = (ranges == np.rint(ranges)).all(axis=0)
    for name, whole in zip(names, is_whole, strict=True):
        if whole and not is_whole.all() and name.isalpha() and len(name) > 1:
            how = "in the file or with --columns from=NAME,to=NAME,range=NAME"
            raise grid.error(f"{name!r} seems to hold ids; name from, to and range {how}")


def _owner(header: list[str]) -> int | None:
    """The column that names the measuring device."""
    headings = [parse_heading(cell) for cell in header]
    named = [k for k, h in enumerate(headings) if h.role in ("from", "id") and len(h.name) > 1]
    if named:
        return named[0]
    is_corner = squeeze(header[0]) in ("", "fromto", "matrix") or headings[0].role == "range"
    return 0 if is_corner and all(h.hint != "time" or len(h.name) == 1 for h in headings) else None


def _devices(header: list[str], owner: int | None) -> dict[int, str]:
    """Column -> id, for the columns that say they hold ranges, or else for all that could."""
    by_quantity: dict[str, dict[int, str]] = {"range": {}, "": {}}
    for column, heading in enumerate(map(parse_heading, header)):
        is_time = heading.hint in ("time", "date") and (column < 2 or len(heading.name) > 1)
        if column != owner and not is_time and not _NO_DEVICE.fullmatch(heading.name):
            name, quantity = device_and_quantity(heading.name, heading.unit in LENGTHS)
            by_quantity.setdefault(quantity, {})[column] = name
    names = by_quantity["range"] or by_quantity[""]
    return {k: parse_id(name) for k, name in names.items() if 0 < len(name) <= 200}


def _is_wide_header(cells: list[str]) -> bool:
    headings = [parse_heading(cell) for cell in cells]
    has_time = any(heading.hint == "time" for heading in (*headings[:2], headings[-1]))
    quantities = [device_and_quantity(h.name, h.unit in LENGTHS)[1] for h in headings]
    says_so = quantities.count("range") > 2
    return (_owner(cells) is not None or has_time or says_so) and names_devices(cells)


def _matrix_without_corner(document: Document) -> Grid | None:
    """A matrix whose header starts with the first id, as R and aligned text have it."""
    grid = document.find(lambda cells: len(cells) > 2)
    first = next(grid.rows(), None) if grid else None
    if grid and first and first[1][0] == grid.header[0] and len(first[1]) == len(grid.header) + 1:
        return dataclasses.replace(grid, header=["", *grid.header])
    return None


def _mirrored(readings: Readings) -> Bools:
    """Entries that repeat the one across the diagonal. They are one measurement, not two."""
    times = np.nan_to_num(readings.times)
    seen = set()
    mirrored = np.zeros(len(readings), bool)
    entries = zip(readings.first, readings.second, readings.ranges, times, strict=True)
    for k, (first, second, value, time) in enumerate(entries):
        mirrored[k] = (second, first, value, time) in seen
        seen.add((first, second, value, time))
    return mirrored
