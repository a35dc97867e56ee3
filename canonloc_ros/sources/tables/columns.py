"""The columns of a table as arrays of ids and metres, with errors that name the line."""

from __future__ import annotations

import itertools
import re
from collections.abc import Callable, Container, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from canonloc_ros.arrays import Bools, Floats, Ints
from canonloc_ros.errors import InputError
from canonloc_ros.sources.names import role_of, squeeze
from canonloc_ros.sources.tables import cells
from canonloc_ros.sources.tables.grid import Grid
from canonloc_ros.sources.tables.headings import LENGTHS, parse_heading, unit_of

MAX_DEVICES = 200_000
_NUMERIC = re.compile(r"[\s\d.,eE+-]+[a-z]{0,2}")
_TOTAL = re.compile(r"(?i)\s*((grand )?totals?|sum|mean|average):?\s*")
_TEXT_ROLES = ("from", "to", "id", "date")
_SMALL_UNITS = ("mm", "ms", "us", "ns")
_DEGREES = ("", "°", "deg", "degree", "degrees", "dd", "wgs84")


class Columns:
    """All cells of a grid. Columns are addressed by their index in the header."""

    def __init__(self, grid: Grid, option: str = "--columns") -> None:
        self.grid, self.option = grid, option  # with which the user can name columns, if any
        self.headings = [parse_heading(cell) for cell in grid.header]
        self.lines: list[int] = []
        self.widths: dict[int, int] = {}  # line -> number of cells, where the header has another
        self._cells: list[str] = []  # row after row
        for line, row in grid.rows():
            row = row if len(row) == len(grid.header) else self._fit(line, row)
            if self.lines or not self._take_units(row):
                self.lines.append(line)
                self._cells += row
        if not grid.document.version:
            self._drop_total()
        if not self.lines:
            raise grid.error("there are no rows under this header")

    def find(self, *roles: str, hints: bool = True, skip: Container[int] = ()) -> int | None:
        """The column of the first of these roles that the table names, or else hints at."""
        headings = [(k, heading) for k, heading in enumerate(self.headings) if k not in skip]
        for field, role in itertools.product(("role", "hint")[: 1 + hints], roles):
            found = [k for k, heading in headings if getattr(heading, field) == role]
            exact = [k for k in found if squeeze(self.headings[k].name) == role]
            found = exact or [k for k in found if len(self.headings[k].name) > 1] or found
            if len(found) > 1:
                names = " and ".join(repr(self.grid.header[k]) for k in found[:2])
                cause = f"the columns {names} could both be {role!r}"
                other_way = f", or give {self.option} {role}=NAME" if self.option else ""
                raise self.grid.error(f"{cause}; rename one{other_way}")
            if found:
                return found[0]
        return None

    def text(self, column: int) -> list[str]:
        return self._cells[column :: len(self.headings)]

    def ids(self, column: int) -> Ints:
        ids = self.parse(column, cells.parse_id)
        check_device_count(len(set(ids)), self.grid)
        return np.array(ids, object)

    def numbers(self, column: int) -> Floats:
        """In the heading's unit, which the cells may repeat; NaN where a cell is empty."""
        values = self._plain_numbers(column)
        if values is not None:
            return values
        unit = self.headings[column].unit or "s"
        text = [cell.rstrip().removesuffix(unit) for cell in self.text(column)]
        return np.array(self.parse(column, lambda x: cells.parse_number(x, self._mark), text))

    def lengths(self, column: int, power: int = 1) -> Floats:
        """Metres (to `power`); NaN where a cell is empty."""
        scale = self.scale(column, LENGTHS) or 1.0
        values = self._plain_numbers(column)
        if values is None:
            return np.array(self.parse(column, lambda cell: self._length(cell, scale**power)))
        return scaled(values, scale**power)

    def sigmas(self, column: int, is_variance: bool, of: int) -> Floats:
        """The noise in metres of the ranges in the column `of`."""
        if self.headings[of].unit not in ("", "m") and not self.headings[column].unit:
            names = self.grid.header
            raise self.grid.error(f"{names[of]!r} has a unit, so {names[column]!r} needs one too")
        values = self.lengths(column, 2 if is_variance else 1)
        self.require(~(values < 0), column, "0 or more is needed")
        return np.sqrt(values) if is_variance else values

    def degrees(self, column: int, hemispheres: str) -> Floats:
        """NaN where a cell is empty."""
        if self.headings[column].unit.lower() not in _DEGREES:
            raise self.grid.error(f"the unit of {self.grid.header[column]!r} is not degrees")
        return np.array(self.parse(column, lambda x: cells.parse_degrees(x, ".", hemispheres)))

    def scale(self, column: int, units: dict[str, float]) -> float | None:
        unit = self.headings[column].unit
        if unit and unit not in units:
            name = self.grid.header[column]
            raise self.grid.error(f"the unit of {name!r} is not one of {', '.join(units)}")
        return units.get(unit)

    def parse(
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

    def require(self, good: Bools, column: int, cause: str) -> None:
        if not good.all():
            row = int(np.argmin(good))
            raise self.error(row, column, f"{cause}, not {self.text(column)[row][:40]!r}")

    def label(self, column: int) -> str:
        return f"column {self.grid.header[column].strip() or column + 1!r}"

    def error(self, row: int, column: int, cause: str) -> InputError:
        return self.grid.document.error(self.lines[row], f"{self.label(column)}: {cause}")

    def remove(self, rows: Container[int]) -> None:
        keep = np.array([row not in rows for row in range(len(self.lines))])
        self.lines = list(itertools.compress(self.lines, keep))
        self._cells = list(itertools.compress(self._cells, keep.repeat(len(self.headings))))

    def _fit(self, line: int, row: list[str]) -> list[str]:
        width = len(self.headings)
        if len(row) < width or "".join(row[width:]).strip():
            self.widths[line] = len(row)
        return row[:width] + [""] * (width - len(row))

    def _drop_total(self) -> None:
        """The sum that a spreadsheet puts under a table is no device."""
        last = self._cells[-len(self.headings) :]
        if len(self.lines) > 1 and (total := next(filter(_TOTAL.fullmatch, last[:2]), None)):
            document = self.grid.document
            document.warn(f"{document.where(self.lines.pop())}: the row {total!r} is skipped")
            del self._cells[-len(last) :]

    def _take_units(self, row: list[str]) -> bool:
        """Whether the row under the header holds units or a rule, and no data."""
        if not all(unit_of(cell) or not cell.strip(" -:=[]()") for cell in row):
            return False
        pairs = zip(self.headings, row, strict=True)
        self.headings = [old._replace(unit=unit_of(cell) or old.unit) for old, cell in pairs]
        return True

    def _plain_numbers(self, column: int) -> Floats | None:
        """The quick way, for a column with nothing to interpret."""
        text = self.text(column)
        if self.grid.separator == ";" and self.headings[column].unit in _SMALL_UNITS:
            self._refuse_thousands(column)
        values = plain_floats(text)
        return values if values is not None and self._mark == "." else None

    def _refuse_thousands(self, column: int) -> None:
        """Where cells are parted by semicolons, 5.831 mm is as likely to be 5831 mm."""
        text = self.text(column)
        if self._mark == "." and not any(map(cells.decimal_mark, text)):
            dotted = [cell if "." in cell else "" for cell in text]
            self.parse(column, lambda x: cells.parse_number(cells.split_unit(x)[0], ""), dotted)

    def _length(self, cell: str, scale: float) -> float:
        number, own_scale = cells.split_unit(cell)
        return scaled(cells.parse_number(number, self._mark), own_scale or scale)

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


def plain_floats(text: Sequence[str]) -> Floats | None:
    """None unless every cell is a number as Python writes them."""
    try:
        values = np.fromiter(map(float, text), float, len(text))
    except ValueError:
        return None
    return None if "_" in "".join(text) else values


def check_device_count(count: int, grid: Grid) -> None:
    if count > MAX_DEVICES:
        raise InputError(f"{grid.document.path}: has more than the limit of {MAX_DEVICES:,} ids")


def scaled(value: Any, scale: float) -> Any:
    """Divides where it can, so that 2800 mm is the same number as 2.8 m."""
    divisor = round(1 / scale)
    return value / divisor if abs(divisor * scale - 1) < 1e-12 else value * scale
