"""The columns of a table as arrays in seconds and metres, with errors that name the line."""

from __future__ import annotations

import re
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from canonloc_ros.arrays import Bools, Floats, Ints
from canonloc_ros.errors import InputError
from canonloc_ros.sources.names import role_of, squeeze
from canonloc_ros.sources.tables import cells
from canonloc_ros.sources.tables.grid import Grid
from canonloc_ros.sources.tables.headings import DURATIONS, LENGTHS, parse_heading, unit_of

MAX_DEVICES = 200_000
_WITH_UNIT = re.compile(r"(.*\d)\s*([a-z]{1,2})\s*")
_NUMERIC = re.compile(r"[\s\d.,eE+-]+[a-z]{0,2}")
_TOTAL = re.compile(r"(?i)\s*((grand )?totals?|sum|mean|average):?\s*")
_TEXT_ROLES = ("from", "to", "id", "date")


class Columns:
    """All cells of a grid. Columns are addressed by their index in the header."""

    def __init__(self, grid: Grid) -> None:
        self.grid = grid
        self.headings = [parse_heading(cell) for cell in grid.header]
        self.lines: list[int] = []
        self._cells: list[str] = []  # row after row
        self._short: dict[int, int] = {}  # line -> number of cells, where some are missing
        for line, row in grid.rows():
            row = row if len(row) == len(grid.header) else self._fit(line, row)
            if self.lines or not self._take_units(row):
                self.lines.append(line)
                self._cells += row
        if not grid.document.version:
            self._drop_total()
        if not self.lines:
            raise grid.document.error(grid.line, "there are no rows under this header")

    def find(self, *roles: str) -> int | None:
        """The column of the first of these roles that the table has."""
        for role in roles:
            found = [k for k, heading in enumerate(self.headings) if heading.role == role]
            exact = [k for k in found if squeeze(self.headings[k].name) == role]
            found = exact or [k for k in found if len(self.headings[k].name) > 1] or found
            if len(found) > 1:
                names = " and ".join(repr(self.grid.header[k]) for k in found[:2])
                cause = f"the columns {names} could both be {role!r}; rename or remove one"
                raise self.grid.document.error(self.grid.line, cause)
            if found:
                return found[0]
        return None

    def text(self, column: int) -> list[str]:
        return self._cells[column :: len(self.headings)]

    def ids(self, column: int) -> Ints:
        ids = self._parse(column, cells.parse_id)
        check_device_count(len(set(ids)), self.grid)
        return np.array(ids, object)

    def lengths(self, column: int, power: int = 1) -> Floats:
        """Metres (to `power`); NaN where a cell is empty."""
        scale = self._scale(column, LENGTHS) or 1.0
        values = self._plain_numbers(column)
        if values is None:
            return np.array(self._parse(column, lambda cell: self._length(cell, scale**power)))
        return _scaled(values, scale**power)

    def times(self) -> Floats:
        """Seconds; all NaN if the table has no time."""
        column, date = self.find("time"), self.find("date")
        if column is None and date is not None and ":" in self.text(date)[0]:
            column, date = date, None
        if column is None:
            return np.full(len(self.lines), np.nan)
        text = self.text(column)
        if ":" in text[0]:
            if date is not None and not re.search(r"\d[-/.]\d.*:", text[0]):
                text = [" ".join(pair) for pair in zip(self.text(date), text, strict=True)]
            return np.array(self._parse(column, cells.parse_moment, text))
        values = self._plain_numbers(column)
        if values is None:
            values = np.array(self._parse(column, lambda x: cells.parse_number(x, self._mark)))
        if not np.isnan(values).all():
            self.require(np.isfinite(values), column, "a time is needed")
        scale = self._scale(column, DURATIONS)
        if not scale and 36526 < values[0] < 73051 and 0 < np.ptp(values) < 0.05:
            cause = "these look like a spreadsheet's days; write seconds, and 'time (s)' above them"
            raise self.error(0, column, cause)
        return _scaled(values, scale or cells.epoch_unit(values[0]))

    def require(self, good: Bools, column: int, cause: str) -> None:
        if not good.all():
            row = int(np.argmin(good))
            raise self.error(row, column, f"{cause}, not {self.text(column)[row][:40]!r}")

    def require_width(self, width: int) -> None:
        """Refuse rows that end before this many cells, as a row that was cut off does."""
        for line, count in self._short.items():
            if count < width:
                cause = f"{count} cells where the header has {len(self.headings)}"
                raise self.grid.document.error(line, cause)

    def error(self, row: int, column: int, cause: str) -> InputError:
        name = self.grid.header[column].strip() or column + 1
        return self.grid.document.error(self.lines[row], f"column {name!r}: {cause}")

    def _fit(self, line: int, row: list[str]) -> list[str]:
        width = len(self.headings)
        if "".join(row[width:]).strip():
            hint = " (decimal commas need ; between the cells)" * (self.grid.separator == ",")
            cause = f"{len(row)} cells where the header has {width}{hint}"
            raise self.grid.document.error(line, cause)
        if len(row) < width:
            self._short[line] = len(row)
        return row[:width] + [""] * (width - len(row))

    def _drop_total(self) -> None:
        """The sum that a spreadsheet puts under a table is no device."""
        last = self._cells[-len(self.headings) :]
        if len(self.lines) > 1 and (total := next(filter(_TOTAL.fullmatch, last[:2]), None)):
            document = self.grid.document
            document.warn(f"{document.path}, line {self.lines.pop()}: the row {total!r} is skipped")
            del self._cells[-len(last) :]

    def _take_units(self, row: list[str]) -> bool:
        """Whether the row under the header holds units or a rule, and no data."""
        if not all(unit_of(cell) or not cell.strip(" -:=[]()") for cell in row):
            return False
        pairs = zip(self.headings, row, strict=True)
        self.headings = [old._replace(unit=unit_of(cell) or old.unit) for old, cell in pairs]
        return True

    def _scale(self, column: int, units: dict[str, float]) -> float | None:
        unit = self.headings[column].unit
        if unit and unit not in units:
            cause = f"the unit of {self.grid.header[column]!r} is not one of {', '.join(units)}"
            raise self.grid.document.error(self.grid.line, cause)
        return units.get(unit)

    def _plain_numbers(self, column: int) -> Floats | None:
        """The quick way, for a column with nothing to interpret."""
        text = self.text(column)
        try:
            values = np.fromiter(map(float, text), float, len(text))
        except ValueError:
            return None
        return values if self._mark == "." and "_" not in "".join(text) else None

    def _length(self, cell: str, scale: float) -> float:
        if (match := _WITH_UNIT.fullmatch(cell[:80])) and match[2] in LENGTHS:
            cell, scale = match[1], LENGTHS[match[2]]
        return _scaled(cells.parse_number(cell, self._mark), scale)

    def _parse(
        self, column: int, parse: Callable[[str], Any], text: Sequence[str] | None = None
    ) -> list[Any]:
        text = self.text(column) if text is None else text
        values = dict.fromkeys(text)
        for cell in values:
            try:
                values[cell] = parse(cell)
            except ValueError as error:
                raise self.error(text.index(cell), column, str(error)) from None
        return [values[cell] for cell in text]

    @cached_property
    def _mark(self) -> str:
        """The decimal mark, or "" if the numbers leave it open or use both."""
        columns = [
            self.text(k)
            for k, name in enumerate(self.grid.header)
            if role_of(name) not in _TEXT_ROLES
        ]
        if not any("," in "".join(column) for column in columns):
            return "."
        numbers = {cell for column in columns for cell in column if _NUMERIC.fullmatch(cell)}
        if not any("," in cell for cell in numbers):
            return "."
        marks = {cells.decimal_mark(cell) for cell in numbers} - {""}
        if not marks and self.grid.separator == ";":
            return ","
        return marks.pop() if len(marks) == 1 else ""


def check_device_count(count: int, grid: Grid) -> None:
    if count > MAX_DEVICES:
        raise InputError(f"{grid.document.path}: has more than the limit of {MAX_DEVICES:,} ids")


def _scaled(value: Any, scale: float) -> Any:
    """Divides where it can, so that 2800 mm is the same number as 2.8 m."""
    divisor = round(1 / scale)
    return value / divisor if abs(divisor * scale - 1) < 1e-12 else value * scale
