"""`--columns`: the user names the columns of a table, by position or by their headings.

time_ms,-,to,range            in order, with or without a header in the file; - skips a column
time=Clock,range_mm=4         by heading or by number; the other headings keep their meaning
"""

from __future__ import annotations

import csv
import re
from collections import Counter
from dataclasses import replace

from canonloc_ros.errors import InputError
from canonloc_ros.sources.names import listing, squeeze, suggestion
from canonloc_ros.sources.tables import cells
from canonloc_ros.sources.tables.grid import SEPARATORS, Document, Grid, split
from canonloc_ros.sources.tables.headings import DURATIONS, LENGTHS, parse_heading
from canonloc_ros.sources.tables.moments import is_moment

SKIPPED = "(skipped)"  # a heading with no name
# Of two separators that fit as many lines, the comma is more likely part of a number.
_SEPARATORS = sorted(SEPARATORS, key=lambda mark: mark == ",")
_SKIP = ("", "-", "_", "skip", "ignore")
_QUANTITIES = ("range", "x", "y", "z", "latitude", "longitude")
_ROLES = ("time", "date", "from", "to", "id", "sigma", "variance", *_QUANTITIES)


def named_grid(document: Document, text: str, option: str) -> Grid:
    """The table with the header that `text` gives it."""
    entries = _entries(text, option)
    if not any("=" in entry for entry in entries):
        return _by_position(document, _checked(entries, option), option)
    pairs = [[part.strip() for part in entry.split("=", 1)] for entry in entries]
    if any(len(pair) < 2 or not all(pair) for pair in pairs):
        raise InputError(f"{option} takes either names in order or NAME=COLUMN pairs, not {text!r}")
    names, sources = _checked([pair[0] for pair in pairs], option), [pair[1] for pair in pairs]
    if len(set(map(squeeze, sources))) < len(sources):
        raise InputError(f"{option} gives one column two names: {text!r}")
    if not all(source.isascii() and source.isdigit() and len(source) < 5 for source in sources):
        return _by_heading(document, names, sources, option)
    if min(map(int, sources)) < 1:
        raise InputError(f"{option} counts columns from 1")
    numbered = dict(zip(map(int, sources), names, strict=True))
    names = [numbered.get(number, SKIPPED) for number in range(1, max(numbered) + 1)]
    return _by_position(document, names, option)


def _entries(text: str, option: str) -> list[str]:
    try:
        return [entry.strip() for entry in next(csv.reader([text], skipinitialspace=True))]
    except csv.Error:
        raise InputError(f"{option} must be one line of names with commas between them") from None


def _role(name: str) -> str:
    """A single capital is a device of a wide table, not the short form of a role."""
    heading = parse_heading(name)
    return "" if len(heading.name) == 1 and heading.name not in "xyzXYZt" else heading.hint


def _is_wide(names: list[str]) -> bool:
    roles = [_role(name) for name in names if name != SKIPPED]
    return "" in roles and not set(roles) & set(_QUANTITIES)


def _checked(names: list[str], option: str) -> list[str]:
    for name in names:
        if not _role(name) and (near := suggestion(parse_heading(name).name, _ROLES, 0.75)):
            raise InputError(f"{option}: {name!r} is no kind of column{near}")
    return [SKIPPED if name in _SKIP else name for name in names]


def _renamed(name: str, written: str) -> str:
    """A unit in the file's own heading holds, unless the user has given one."""
    unit, role = parse_heading(written).unit, _role(name)
    if name == "yaw" and re.search("(?i)deg|°", written):
        return "yaw_deg"
    units = DURATIONS if role == "time" else () if role in ("from", "to", "id") else LENGTHS
    return f"{name} ({unit})" if unit in units and not parse_heading(name).unit else name


def _by_heading(document: Document, names: list[str], sources: list[str], option: str) -> Grid:
    def is_header(header: list[str]) -> bool:
        return all(_column(header, source) is not None for source in sources)

    grid = document.find(is_header)
    if grid is None:
        raise document.no_header(listing(sources), f"Those are the headings that {option} names")
    taken = {_role(name) for name in names}
    if taken & {"sigma", "variance"}:
        taken |= {"sigma", "variance"}
    taken = taken | {"range", "to"} if _is_wide(names) else taken - {""}
    header = [SKIPPED if parse_heading(cell).hint in taken else cell for cell in grid.header]
    for name, source in zip(names, sources, strict=True):
        column = _column(grid.header, source)
        assert column is not None
        header[column] = _renamed(name, grid.header[column])
    return replace(grid, header=header, written=grid.header)


def _column(header: list[str], source: str) -> int | None:
    """By its heading, with or without the unit, or else by its number."""
    for spellings in (
        [cell.strip() for cell in header],
        [parse_heading(cell).name for cell in header],
        [parse_heading(cell).name.rpartition(".")[2] for cell in header],
        [str(number) for number in range(1, len(header) + 1)],
    ):
        found = [k for k, text in enumerate(spellings) if squeeze(text) == squeeze(source)]
        if found:
            return next((k for k in found if spellings[k] == source), found[0])
    return None


def _by_position(document: Document, names: list[str], option: str) -> Grid:
    """The rows start at the first line that fits. Their separator is the one that most fit."""
    texts = ("from", "to", "id", "date", *(() if _is_wide(names) else ("",)))
    numeric = [k for k, name in enumerate(names) if name != SKIPPED and _role(name) not in texts]

    def fits(row: list[str]) -> bool:
        values = [row[k] for k in numeric] if len(row) >= max(len(names), 2) else []
        is_sound = all(cells.is_number(value) or is_moment(value) for value in values)
        return is_sound and any(character.isdigit() for character in "".join(values))

    for table in document.tables:
        head = [(n, line) for n, line in table.head() if not line.lstrip().startswith("#")]
        splits = {mark: [split(line, mark) for _, line in head] for mark in _SEPARATORS}
        separator = max(splits, key=lambda mark: sum(map(fits, splits[mark])))
        rows = splits[separator]
        widths = Counter(len(row) for row in rows if fits(row))
        if not widths:
            continue
        width = widths.most_common(1)[0][0]
        first = next(k for k, row in enumerate(rows) if fits(row))
        above = rows[first - 1] if first else []
        if any(_is_decimal(cell) for cell in above[: len(names)]):
            first, above = first - 1, []  # a faulty row, which is not to pass for a header
        header = [_renamed(*pair) for pair in zip(names, above + [""] * width, strict=False)]
        header += [SKIPPED] * (width - len(names))
        grid = Grid(table, head[first][0] - 1, separator, header, written=above)
        for name, written in zip(names, above, strict=False):
            if _role(name) and _role(written) in set(map(_role, names)) - {_role(name), ""}:
                grid.warn(f"{option} takes the column {written.strip()!r} for {name!r}")
                break
        return grid
    number, line = (document.head() or [(1, "")])[0]
    wanted = ",".join(names).replace(SKIPPED, "-")[:80]
    raise document.error(number, f"no line fits {option} {wanted}; the first is {line[:80]!r}")


def _is_decimal(cell: str) -> bool:
    return bool(re.fullmatch(r"\s*-?\d+[.,]\d+\s*", cell))
