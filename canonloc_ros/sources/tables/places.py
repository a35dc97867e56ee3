"""Tables of positions, `[time,]id,x,y[,z][,yaw]` or `id,lat,lon[,alt]`, and of heights, `id,z`."""

from __future__ import annotations

import re
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from canonloc_ros.arrays import Floats, Ints
from canonloc_ros.errors import InputError
from canonloc_ros.model.readings import LONGEST
from canonloc_ros.sources.files import PathLike
from canonloc_ros.sources.geodetic import Datum, look_like_degrees
from canonloc_ros.sources.names import squeeze
from canonloc_ros.sources.records import UNNAMED, Position, Track, Warn, default_warn
from canonloc_ros.sources.tables.bodies import BODY_HEADINGS
from canonloc_ros.sources.tables.columns import Columns, plain_floats
from canonloc_ros.sources.tables.grid import Document, Grid
from canonloc_ros.sources.tables.headings import parse_heading
from canonloc_ros.sources.tables.naming import named_grid
from canonloc_ros.sources.tables.strays import refuse_strays, skip_strays
from canonloc_ros.sources.tables.times import TimeColumns
from canonloc_ros.sources.tables.yaws import read_yaws

_ID_ROLES = ("id", "to", "from")  # a column "anchor" or "tag" holds the id too
_TUM = ["time", "x", "y", "z", "qx", "qy", "qz", "qw"]


def read_truth(
    path: PathLike, warn: Warn = default_warn, datum: Datum | None = None, columns: str = ""
) -> dict[str, Track]:
    """The track of each device, or of UNNAMED if the table has no id.

    In a timed table, rows without x and y are gaps. Latitudes and longitudes need a `datum`.
    """
    document = Document.read(path, warn)
    grid = None if columns else _tum_grid(document)
    option = "--truth-columns"
    grid = grid or _find_grid(document, _has_position, "time,id,x,y,z", columns, option)
    table = _Places(Columns(grid, option))
    if table.is_geodetic and datum is None:
        raise grid.error("latitude and longitude need geodetic anchors, or a datum")
    try:
        yaws = read_yaws(table.columns)
    except InputError as error:
        warn(f"{error}. Headings are not scored")
        yaws = None
    # A file of points that must have an orientation, as TUM must, holds the identity throughout.
    return table.tracks(datum, yaws if yaws is not None and np.nan_to_num(yaws).any() else None)


def read_odometry(path: PathLike, warn: Warn = default_warn) -> dict[str, Track]:
    """Each robot's poses in its own odom frame, or those of UNNAMED if the table has no id."""
    document = Document.read(path, warn)
    grid = _tum_grid(document) or document.find(lambda cells: _roles(cells) >= {"x", "y"})
    if grid is None:
        raise document.no_header("time,id,x,y,yaw")
    if not _has_id(grid.header):
        header = ["id" if squeeze(cell) in BODY_HEADINGS else cell for cell in grid.header]
        grid = replace(grid, header=header)
    table = _Places(Columns(grid, option=""))
    yaws = read_yaws(table.columns)
    if yaws is None or not table.timed:
        lacking = "yaw, or qx, qy, qz and qw" if yaws is None else "time"
        raise grid.error(f"odometry needs the columns time,id,x,y,yaw, and there is no {lacking}")
    known = ~np.isnan(table.points[:, 0])
    if not known.any():
        raise grid.error("there is no pose under this header")
    if (lacks_yaw := known & np.isnan(yaws)).any():
        raise document.error(table.columns.lines[lacks_yaw.argmax()], "this pose has no yaw")
    return table.tracks(None, yaws)


def read_anchor_table(
    path: PathLike, warn: Warn = default_warn, datum: Datum | None = None, columns: str = ""
) -> tuple[dict[str, Track], Datum | None]:
    """The anchors in metres, and the datum: the one given, or else a geodetic table's own.

    A z that is 0 throughout is left off: the site is flat.
    """
    option = "--anchor-columns"
    wanted = "id,x,y,z or id,lat,lon,alt"
    grid = _find_grid(Document.read(path, warn), _has_named_position, wanted, columns, option)
    table = _Places(Columns(grid, option))
    known = table.points[~np.isnan(table.points[:, 0])]
    if not len(known):
        raise grid.error("there is no position under this header")
    if not table.is_geodetic and (own := _saved_datum(grid.document)):
        if datum and datum != own:
            raise InputError(f"{path}: was saved with another datum, {own}; give that one, or none")
        datum = own
    elif table.is_geodetic:
        datum = datum or Datum.below(known[0])
        if len(known) > 1 and (known[:, :2].round(5) == known[:, :2]).all():
            grid.warn("degrees with five decimals or fewer are rounded to a metre or more")
    elif look_like_degrees(known):
        grid.warn("these anchors look like degrees, not metres; if so, name the columns lat, lon")
    if (known[:, 2:] == (datum.altitude if datum and table.is_geodetic else 0.0)).all():
        table.points = table.points[:, :2]
    sigmas = table.sigmas()
    return {k: replace(t, sigma=sigmas[k]) for k, t in table.tracks(datum).items()}, datum


def read_anchors(
    path: PathLike, warn: Warn = default_warn, datum: Datum | None = None, columns: str = ""
) -> dict[str, Position]:
    """The position of each anchor in metres, for anchors that stay where they are."""
    tracks, _ = read_anchor_table(path, warn, datum, columns)
    for device, track in tracks.items():
        if (track.positions != track.positions[0]).any():
            raise InputError(f"{path}: anchor {device!r} moves, and fixed anchors are needed here")
    return {device: tuple(track.positions[0].tolist()) for device, track in tracks.items()}


def read_heights(path: PathLike, warn: Warn = default_warn) -> dict[str, float]:
    """The z of each device that has one. Other columns are ignored."""
    document = Document.read(path, warn)
    grid = document.find(lambda cells: "z" in _roles(cells) and _has_id(cells))
    if grid is None:
        raise document.no_header("id,z")
    columns = Columns(grid)
    names, column = _id_column(columns), columns.find("z")
    assert names is not None and column is not None
    refuse_strays(columns, 1 + max(names, column))
    z = columns.lengths(column)
    columns.require(~(np.abs(z) > LONGEST), column, "a height is needed")
    groups = _group(columns.ids(names))
    groups = {device: [k for k in rows if z[k] == z[k]] for device, rows in groups.items()}
    return {
        device: float(z[_only(columns, device, rows, z)[0]])
        for device, rows in groups.items()
        if rows
    }


class _Places:
    """The rows of a table of positions. `points` are in degrees if `is_geodetic`."""

    def __init__(self, columns: Columns) -> None:
        self.columns = columns
        x, y, z = (columns.find(axis, f"anchor_{axis}") for axis in "xyz")
        self.is_geodetic = x is None or y is None
        if self.is_geodetic:
            x, y = columns.find("latitude"), columns.find("longitude")
        elif x is not None and columns.headings[x].role:  # `gps_alt` does not go with a plain x
            z = columns.find("z", hints=False)
        self._axes = [axis for axis in (x, y, z) if axis is not None]
        named = columns.find(*_ID_ROLES)
        time = TimeColumns.find(columns, [] if named is None else [named])
        names = _id_column(columns, unnamed_is_index=time.main is not None)
        ids = [] if names is None else [names]
        width = 1 + max(*ids, *self._axes[:2])
        if time.main is None:
            refuse_strays(columns, width)
        else:
            skip_strays(columns, ids, self._axes, time.main, width)
        self._ids = np.full(len(columns.lines), UNNAMED) if names is None else columns.ids(names)
        self._times, self.timed = time.seconds(), time.main is not None
        self.points = self._points()
        if names is None:
            _refuse_unknown_ids(columns, self._times, self.points)

    def tracks(self, datum: Datum | None, yaws: Floats | None = None) -> dict[str, Track]:
        known = ~np.isnan(self.points[:, 0])
        positions = self.points.copy()
        if datum and self.is_geodetic and known.any():
            try:
                positions[known] = datum.to_enu(self.points[known])
            except InputError as error:
                raise InputError(f"{self.columns.grid.document.path}: {error}") from None
        tracks = {}
        for device, rows in _group(self._ids).items():
            if self.timed:
                kept = np.array(rows)[known[rows]]
                rows = kept[np.argsort(self._times[kept], kind="stable")].tolist()
            else:
                rows = _only(self.columns, device, rows, positions, _no_time(self.columns))
            if rows:
                turns = None if yaws is None else yaws[rows]
                tracks[str(device)] = Track(self._times[rows], positions[rows], turns)
        return tracks

    def sigmas(self) -> dict[str, float]:
        """The largest that each device states, or NaN."""
        columns, values = self.columns, np.full(len(self._ids), np.nan)
        try:
            # Beside a column of ranges, a sigma is theirs.
            if not any(heading.role == "range" for heading in columns.headings):
                values = self._stated_sigmas(values)
        except InputError as error:
            if any(squeeze(heading.name) == "sigma" for heading in columns.headings):
                raise
            columns.grid.document.warn(f"{error}. It is not taken as the anchors' sigma")
        return {
            str(k): float(np.fmax.reduce(values[rows])) for k, rows in _group(self._ids).items()
        }

    def _stated_sigmas(self, default: Floats) -> Floats:
        columns = self.columns
        column = columns.find("sigma", hints=False)
        if column is None:
            return default
        values = columns.sigmas(column, False, of=column if self.is_geodetic else self._axes[0])
        columns.require(~(values > LONGEST), column, "a length is needed")
        return values

    def _points(self) -> Floats:
        columns, axes = self.columns, self._axes
        limits = [(LONGEST, "a coordinate is needed")] * 3
        if self.is_geodetic:
            plane = [columns.degrees(axes[0], "NS"), columns.degrees(axes[1], "EW")]
            limits[:2] = [(90, "a latitude is needed"), (360, "a longitude is needed")]
        else:
            plane = [columns.lengths(axis) for axis in axes[:2]]
        points = np.column_stack([*plane, *map(columns.lengths, axes[2:])])
        if np.isnan(points[:, 2:]).all():
            points = points[:, :2]
        gap = np.isnan(points[:, :2]).all(axis=1) & self.timed
        for axis, values, (limit, cause) in zip(axes, points.T, limits, strict=False):
            columns.require(gap | (np.abs(values) <= limit), axis, cause)
        return points


def _find_grid(
    document: Document,
    is_header: Callable[[list[str]], bool],
    wanted: str,
    columns: str,
    option: str,
) -> Grid:
    example = wanted.split()[0]
    if columns:
        grid = named_grid(document, columns, option)
        if not is_header(grid.header):
            raise grid.error(f"{option} must name columns like {wanted}")
        return grid
    found = document.find(is_header)
    if found is None:
        how = f"in order, as in {option} {example}, or by heading, as in {option} x=NAME,y=NAME"
        raise document.no_header(wanted, f"Name the columns {how}")
    return found


def _saved_datum(document: Document) -> Datum | None:
    """From the comment that `write_anchors` leaves."""
    match = re.search(r"(?m)^\W*datum: (\S+) (\S+) ([\d.e+-]+)", document.text[:1000])
    try:
        return Datum.parse(match.groups()) if match and document.version else None
    except InputError as error:
        raise InputError(f"{document.path}: {error}") from None


def _tum_grid(document: Document) -> Grid | None:
    """A TUM trajectory has no header, and rows of time, position and a unit quaternion."""
    rows = [(n, line.split()) for n, line in document.head() if not line.lstrip().startswith("#")]
    pose = plain_floats(rows[0][1]) if rows and len(rows[0][1]) == len(_TUM) else None
    if pose is None or not abs(np.linalg.norm(pose[4:]) - 1) < 0.01:
        return None
    return Grid(document, rows[0][0] - 1, " ", _TUM, written=[])


def _roles(cells: list[str]) -> set[str]:
    return {parse_heading(cell).hint.removeprefix("anchor_") for cell in cells}


def _has_position(cells: list[str]) -> bool:
    roles = _roles(cells)
    return roles >= {"x", "y"} or roles >= {"latitude", "longitude"}


def _has_id(cells: list[str]) -> bool:
    roles = _roles(cells)
    return bool(roles.intersection(_ID_ROLES)) or (not cells[0].strip() and "time" not in roles)


def _has_named_position(cells: list[str]) -> bool:
    return _has_position(cells) and _has_id(cells)


def _id_column(columns: Columns, unnamed_is_index: bool = False) -> int | None:
    """pandas writes its index first and gives it no heading. Without time, it holds the ids."""
    column = columns.find(*_ID_ROLES)
    is_unnamed = not columns.grid.header[0].strip() and not unnamed_is_index
    return 0 if column is None and is_unnamed else column


def _refuse_unknown_ids(columns: Columns, times: Floats, points: Floats) -> None:
    """The rows of several devices, under a heading that is not known, are not one track."""
    rows = np.column_stack([times, points])
    rows = np.unique(rows[np.isfinite(rows).all(axis=1)], axis=0)
    if len(rows) > 1.5 * len(np.unique(rows[:, 0])):
        how = f"{columns.option} id=NAME names it" if columns.option else "name its column id"
        raise columns.grid.error(f"one time has several positions, but there is no id; {how}")


def _no_time(columns: Columns) -> str:
    return f"; no time column was found, and {columns.option} time=NAME names one"


def _group(ids: Ints) -> dict[str, list[int]]:
    groups: dict[str, list[int]] = {}
    for row, device in enumerate(ids):
        groups.setdefault(device, []).append(row)
    return groups


def _only(
    columns: Columns, device: str, rows: list[int], values: Floats, advice: str = ""
) -> list[int]:
    """The first of a device's rows, provided that the others repeat it."""
    for row in rows[1:]:
        if np.any(values[row] != values[rows[0]]):
            document = columns.grid.document
            place = document.origin.place(columns.lines[rows[0]])[-1]
            cause = f"{str(device) or 'the device'!r} already has another value on {place}{advice}"
            raise document.error(columns.lines[row], cause)
    return rows[:1]
