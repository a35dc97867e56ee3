"""Tables of antennas on bodies, `body,id,x,y[,z]`."""

from __future__ import annotations

import numpy as np

from canonloc_ros.model.readings import LONGEST
from canonloc_ros.sources.files import PathLike
from canonloc_ros.sources.names import squeeze
from canonloc_ros.sources.records import Position, Warn, default_warn
from canonloc_ros.sources.tables.columns import Columns
from canonloc_ros.sources.tables.grid import Document
from canonloc_ros.sources.tables.headings import parse_heading
from canonloc_ros.sources.tables.strays import refuse_strays

BODY_HEADINGS = ("body", "bodyid", "bodyname", "robot", "robotid", "robotname", "vehicle")
_ANTENNA = ("antenna", "antennaid", "radio")


def read_bodies(path: PathLike, warn: Warn = default_warn) -> dict[str, dict[str, Position]]:
    """For each body, where its antennas sit in its own frame: x forward, y left, z up."""
    document = Document.read(path, warn)
    grid = document.find(_is_header)
    if grid is None:
        raise document.no_header("body,id,x,y,z")
    columns = Columns(grid, option="")
    owner, antenna = _named(grid.header, BODY_HEADINGS), _named(grid.header, _ANTENNA)
    antenna = columns.find("id", "from") if antenna is None else antenna
    axes = [column for axis in "xyz" if (column := columns.find(axis)) is not None]
    assert owner is not None and antenna is not None
    refuse_strays(columns, 1 + max(owner, antenna, *axes[:2]))
    arms = np.column_stack([columns.lengths(axis) for axis in axes])
    arms = arms[:, :2] if np.isnan(arms[:, 2:]).all() else arms
    for axis, values in zip(axes, arms.T, strict=False):
        columns.require(np.abs(values) <= LONGEST, axis, "a coordinate is needed")
    bodies: dict[str, dict[str, Position]] = {}
    seen: dict[str, tuple[str, Position]] = {}
    rows = zip(columns.ids(owner), columns.ids(antenna), map(tuple, arms.tolist()), strict=True)
    for row, (body, device, arm) in enumerate(rows):
        if seen.setdefault(device, (body, arm)) != (body, arm):
            cause = f"{device!r} already has another place, on {seen[device][0]!r}"
            raise columns.error(row, antenna, cause)
        bodies.setdefault(body, {})[device] = arm
    first: dict[str, str] = {}
    for body in bodies:
        if (other := first.setdefault(squeeze(body), body)) != body:
            grid.warn(f"{other!r} and {body!r} count as two bodies")
    return bodies


def _named(header: list[str], names: tuple[str, ...]) -> int | None:
    found = [squeeze(cell) for cell in header]
    return next((found.index(name) for name in names if name in found), None)


def _is_header(cells: list[str]) -> bool:
    roles = {parse_heading(cell).hint for cell in cells}
    has_antenna = _named(cells, _ANTENNA) is not None or bool(roles & {"id", "from"})
    return _named(cells, BODY_HEADINGS) is not None and has_antenna and roles >= {"x", "y"}
