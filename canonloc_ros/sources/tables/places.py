"""Tables of positions, `[time,]id,x,y[,z]`, and of heights, `id,z`."""

from __future__ import annotations

import numpy as np

from canonloc_ros.arrays import Floats, Ints
from canonloc_ros.errors import InputError
from canonloc_ros.model.readings import LONGEST
from canonloc_ros.sources.files import PathLike
from canonloc_ros.sources.records import Position, Track, Warn, default_warn
from canonloc_ros.sources.tables.columns import Columns
from canonloc_ros.sources.tables.grid import Document
from canonloc_ros.sources.tables.headings import parse_heading

_ID_ROLES = ("id", "to", "from")  # a column "anchor" or "tag" holds the id too


def read_truth(path: PathLike, warn: Warn = default_warn) -> dict[str, Track]:
    """The track of each device. In a timed table, rows without x and y are gaps."""
    columns, ids = _open(path, warn, ("x", "y"), "id,x,y or time,id,x,y,z")
    times = columns.times()
    timed = not np.isnan(times[0])
    positions = _positions(columns, gaps=timed)
    tracks = {}
    for device, rows in _group(ids).items():
        if timed:
            known = np.array(rows)[~np.isnan(positions[rows, 0])]
            rows = known[np.argsort(times[known], kind="stable")].tolist()
        else:
            rows = _only(columns, device, rows, positions)
        if rows:
            tracks[device] = Track(times[rows], positions[rows])
    return tracks


def read_anchor_tracks(path: PathLike, warn: Warn = default_warn) -> dict[str, Track]:
    """As `read_truth`, but a z that is 0 throughout is left off: the site is flat."""
    tracks = read_truth(path, warn)
    if any(track.positions[:, 2:].any() for track in tracks.values()):
        return tracks
    return {name: Track(track.times, track.positions[:, :2]) for name, track in tracks.items()}


def read_anchors(path: PathLike, warn: Warn = default_warn) -> dict[str, Position]:
    """The position of each anchor, for anchors that stay where they are."""
    tracks = read_anchor_tracks(path, warn)
    for device, track in tracks.items():
        if (track.positions != track.positions[0]).any():
            raise InputError(f"{path}: anchor {device!r} moves, and fixed anchors are needed here")
    return {device: tuple(track.positions[0].tolist()) for device, track in tracks.items()}


def read_heights(path: PathLike, warn: Warn = default_warn) -> dict[str, float]:
    """The z of each device that has one. Other columns are ignored."""
    columns, ids = _open(path, warn, ("z",), "id,z")
    column = columns.find("z")
    assert column is not None
    z = columns.lengths(column)
    columns.require(~(np.abs(z) > LONGEST), column, "a height is needed")
    groups = {device: [k for k in rows if z[k] == z[k]] for device, rows in _group(ids).items()}
    return {
        device: float(z[_only(columns, device, rows, z)[0]])
        for device, rows in groups.items()
        if rows
    }


def _open(path: PathLike, warn: Warn, needed: tuple[str, ...], wanted: str) -> tuple[Columns, Ints]:
    def is_header(cells: list[str]) -> bool:
        roles = {parse_heading(cell).role for cell in cells}
        return roles.issuperset(needed) and bool(roles.intersection(_ID_ROLES))

    document = Document.read(path, warn)
    grid = document.find(is_header)
    if grid is None:
        raise document.no_header(wanted)
    columns = Columns(grid)
    column = columns.find(*_ID_ROLES)
    assert column is not None
    columns.require_width(1 + max(column, *(columns.find(role) or 0 for role in needed)))
    return columns, columns.ids(column)


def _positions(columns: Columns, gaps: bool) -> Floats:
    axes = [axis for axis in map(columns.find, "xyz") if axis is not None]
    positions = np.column_stack([columns.lengths(axis) for axis in axes])
    if np.isnan(positions[:, 2:]).all():
        positions = positions[:, :2]
    gap = np.isnan(positions[:, :2]).all(axis=1) & gaps
    for axis, values in zip(axes, positions.T, strict=False):
        columns.require(gap | (np.abs(values) <= LONGEST), axis, "a coordinate is needed")
    return positions


def _group(ids: Ints) -> dict[str, list[int]]:
    groups: dict[str, list[int]] = {}
    for row, device in enumerate(ids):
        groups.setdefault(device, []).append(row)
    return groups


def _only(columns: Columns, device: str, rows: list[int], values: Floats) -> list[int]:
    """The first of a device's rows, provided that the others repeat it."""
    for row in rows[1:]:
        if np.any(values[row] != values[rows[0]]):
            cause = f"{device!r} already has another value on line {columns.lines[rows[0]]}"
            raise columns.grid.document.error(columns.lines[row], cause)
    return rows[:1]
