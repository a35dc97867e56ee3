"""The heading in a table of poses: a column of angles, or the four of a quaternion."""

from __future__ import annotations

import numpy as np

from canonloc_ros.arrays import Floats
from canonloc_ros.sources.orientation import yaw_of
from canonloc_ros.sources.tables.columns import Columns
from canonloc_ros.sources.tables.wording import words_of

# Not "heading", which is as often a compass bearing: clockwise, and from north.
_NAMES = ("yaw", "theta", "psi")
_DEGREES = {"deg", "degs", "degree", "degrees"}
_RADIANS = {"rad", "rads", "radian", "radians"}
_FILLERS = {"in", "angle", "pose", "odom", "true", "truth", "gt", "field"}
_TURN = 2 * np.pi + 0.01  # a whole turn, rounded up as a table may have it


def read_yaws(columns: Columns) -> Floats | None:
    """Radians anticlockwise from the x axis, NaN where a cell is empty; None without a column."""
    names = [_bare(cell) for cell in columns.grid.header]
    for name in _NAMES:
        if names.count(name) > 1:
            raise columns.grid.error(f"two columns could be the {name}; rename one")
        if name in names:
            return _angles(columns, names.index(name))
    for prefix in ("q", "orientation", "rotation"):
        if all(prefix + axis in names for axis in "xyzw"):
            parts = [columns.numbers(names.index(prefix + axis)).tolist() for axis in "xyzw"]
            return np.array([yaw_of(*turn) for turn in zip(*parts, strict=True)])
    return None


def _bare(cell: str) -> str:
    return "".join(word for word in words_of(cell) if word not in _DEGREES | _RADIANS | _FILLERS)


def _angles(columns: Columns, column: int) -> Floats:
    heading = columns.grid.header[column]
    angles, words = columns.numbers(column), set(words_of(heading))
    columns.require(~np.isinf(angles), column, "an angle is needed")
    if words & _DEGREES or "°" in heading:
        return np.radians(angles)
    known = angles[~np.isnan(angles)]
    if not words & _RADIANS and _TURN < np.abs(known).max(initial=0.0) <= 360:
        how = "name the column yaw_deg or yaw_rad to settle it"
        if np.abs(np.diff(known)).max(initial=0.0) > 180:
            raise columns.grid.error(f"the angles in {heading!r} look like degrees; {how}")
        columns.grid.warn(f"{heading!r} goes past a whole turn, and is read as radians; {how}")
    return angles
