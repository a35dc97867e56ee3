"""Lines in a table that are no rows: boot messages, garbled lines, a last line that was cut off."""

from __future__ import annotations

import re
from collections.abc import Callable, Sequence

import numpy as np

from canonloc_ros.sources.files import in_all
from canonloc_ros.sources.tables import cells
from canonloc_ros.sources.tables.columns import Columns, plain_floats
from canonloc_ros.sources.tables.moments import is_moment

_ALIKE = 10  # rows that end in as many decimals show that a program wrote them, not a person


def skip_strays(
    columns: Columns, ids: Sequence[int], numbers: Sequence[int], time: int | None, width: int
) -> None:
    """Remove such lines with a warning. A row needs its first `width` cells.

    In a log, any faulty line may go, since the next reading replaces it. A table without time
    may have each link only once, so what looks like a row with a slip in it is refused. So is a
    table with as many faulty rows as sound ones: its header is wrong, not its lines.
    """
    document = columns.grid.document
    faults = _cell_faults(columns, ids, numbers, time)
    misshapen = _width_faults(columns, width)
    too_long = {row for row in misshapen if _width(columns, row) > len(columns.headings)}
    slips = (faults.keys() - misshapen.keys()) | (too_long - faults.keys())
    faults |= misshapen
    last = len(columns.lines) - 1
    if _is_unfinished(columns) and (last in faults or _ends_early(columns, [*numbers, time])):
        faults.setdefault(last, "it seems to be cut off")
        slips.discard(last)
    if not faults:
        return
    refused = [] if time is not None else sorted(slips)
    faulty_rows = sum(_width(columns, row) > 1 for row in faults)
    if refused or faulty_rows >= len(columns.lines) - len(faults):
        row = (refused or sorted(faults))[0]
        raise document.error(columns.lines[row], faults[row])
    row = min(faults)
    line = columns.lines[row]
    text = document.text.split("\n", line)[line - 1].strip()[:60]
    document.warn(
        f"{document.where(line)}: {text!r} is skipped: {faults[row]}{in_all(len(faults))}"
    )
    columns.remove(faults)


def refuse_strays(columns: Columns, width: int) -> None:
    """For a table in which every row counts, such as that of the anchors."""
    for row, cause in _width_faults(columns, width).items():
        raise columns.grid.document.error(columns.lines[row], cause)


def _width(columns: Columns, row: int) -> int:
    return columns.widths.get(columns.lines[row], len(columns.headings))


def _width_faults(columns: Columns, least: int) -> dict[int, str]:
    most, faults = len(columns.headings), {}
    for row, line in enumerate(columns.lines if columns.widths else ()):
        count = columns.widths.get(line, most)
        if not least <= count <= most:
            faults[row] = f"{count} cell{'s' * (count > 1)} where the header has {most}"
        if count > most and columns.grid.separator == ",":
            faults[row] += " (decimal commas need ; between the cells)"
    return faults


def _cell_faults(
    columns: Columns, ids: Sequence[int], numbers: Sequence[int], time: int | None
) -> dict[int, str]:
    checks: list[tuple[int, Callable[[str], object], str]] = [
        *((column, cells.is_number, "{!r} is not a number") for column in numbers),
        *((column, str.strip, "the id is empty") for column in ids),
    ]
    if time is not None:
        clock = sum(":" in cell for cell in columns.text(time)) > len(columns.lines) / 2
        like = "like 2024-05-31 14:07:09.5" if clock else "in seconds"
        cause = f"a time is needed, {like}, not {{!r}}"
        checks.append((time, is_moment if clock else _is_seconds, cause))
    faults = {}
    for column, is_sound, cause in checks:
        text = columns.text(column)
        values = None if column in ids else plain_floats(text)
        if values is not None and (column != time or np.isfinite(values).all()):
            continue
        bad = {cell for cell in set(text) if not is_sound(cell)}
        for row in (row for row, cell in enumerate(text if bad else ()) if cell in bad):
            faults[row] = f"{columns.label(column)}: {cause.format(text[row][:40])}"
    return faults


def _is_seconds(cell: str) -> bool:
    return cells.is_number(cell.rstrip("mnus ")) and any(map(str.isdigit, cell))


def _is_unfinished(columns: Columns) -> bool:
    """Whether the last row is on a line without an end."""
    return columns.lines[-1] == columns.grid.document.text.count("\n") + 1


def _ends_early(columns: Columns, used: Sequence[int | None]) -> bool:
    """Whether the last row stops within a number, as the rows before it show."""
    column = _width(columns, -1) - 1
    if column not in used or len(columns.lines) <= _ALIKE:
        return False
    if column + 1 < len(columns.headings):
        return len(columns.widths) < len(columns.lines) / 2
    *before, last = (re.sub(r"^[^.,]*", "", cell.strip()) for cell in columns.text(column)[-200:])
    decimals = [len(fraction) for fraction in before if fraction]
    return len(decimals) >= _ALIKE and len(last) < min(decimals) == max(decimals)
