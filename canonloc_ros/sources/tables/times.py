"""Which columns of a table hold the time, and that time in seconds."""

from __future__ import annotations

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from canonloc_ros.arrays import Floats
from canonloc_ros.sources.tables import moments
from canonloc_ros.sources.tables.cells import epoch_unit, is_missing
from canonloc_ros.sources.tables.columns import Columns, scaled
from canonloc_ros.sources.tables.headings import DURATIONS, unit_of

_SAMPLE = 2000  # rows that are looked at to tell what a column holds
_STEPS_PER_RESTART = 4  # a clock starts again for each tag's rows; noise goes either way alike
_NUMBER = re.compile(r"\s*'?(-?\d+(?:[.,]\d*)?(?:[eE][+-]?\d+)?)\s*[a-z]{0,2}\s*")
_WHOLE = re.compile(r"\s*'?\d+([., '\u00a0\u202f]\d{3})*([.,]00?)?\s*")
_WHOLE_SECONDS = re.compile(r"\s*'?(\d{1,10}([.,]0+)?|\d+(\D\d{3}){2,3}|.*:\d\d)\s*")
_ROUNDED = re.compile(r"\s*\d[.,]\d{1,6}[eE]\+(09|1\d)\s*")  # as a spreadsheet shows 13 digits


@dataclass(frozen=True)
class TimeColumns:
    columns: Columns
    main: int | None
    date: int | None = None  # that goes with a clock time
    fraction: int | None = None  # of a second, as `nanosec` beside `sec`

    @classmethod
    def find(cls, columns: Columns, ids: Sequence[int]) -> TimeColumns:
        """A column that only hints at time must also run like a clock, and the `ids` must recur:
        the `survey_time` of each row of a survey does not make it a log.
        """
        hinted = [k for k, heading in enumerate(columns.headings) if heading.hint == "time"]
        partners = {k: _seconds_beside(columns, k, hinted) for k in hinted}
        fractions = [k for k in hinted if partners[k] is not None]
        main, date = columns.find("time", hints=False, skip=fractions), columns.find("date")
        if main is None:
            clocks = [k for k in hinted if k in partners.values()] or [
                k
                for k in hinted
                if k not in fractions and runs_like_a_clock(columns, k) and _recur(columns, ids)
            ]
            if date is not None and ":" in columns.text(date)[0]:
                clocks, date = [date], None
            if len(clocks) > 1:
                taken, other = (columns.grid.header[k].strip() for k in clocks[:2])
                choice = f"{columns.option} time=NAME chooses"
                columns.grid.warn(f"the time is taken from {taken!r}, not {other!r}; {choice}")
            main = clocks[0] if clocks else None
        if main is None or all(map(is_missing, columns.text(main))):
            return cls(columns, None)
        beside = [k for k in fractions if partners[k] == main]
        return cls(columns, main, date, beside[0] if beside else None)

    @property
    def is_bare_count(self) -> bool:
        """Whole numbers without a unit, as a board's millis() gives them."""
        if self.main is None or self.fraction is not None:
            return False
        heading = self.columns.headings[self.main]
        has_unit = heading.unit or unit_of(heading.name)
        return not has_unit and all(cell.strip().isdigit() for cell in self.columns.text(self.main))

    def seconds(self) -> Floats:
        """All NaN if the table has no time."""
        columns, main = self.columns, self.main
        if main is None:
            return np.full(len(columns.lines), np.nan)
        times = self._moments(main) if ":" in columns.text(main)[0] else self._counts(main)
        if self.fraction is not None:
            part = columns.numbers(self.fraction)
            columns.require(np.isfinite(part), self.fraction, "a time is needed")
            times = times + scaled(part, DURATIONS[columns.headings[self.fraction].unit])
        return times

    def _moments(self, main: int) -> Floats:
        columns = self.columns
        text, units = columns.text(main), [columns.headings[main].unit.lower()]
        if self.date is not None and not moments.has_date(text[0]):
            dates = (cell.strip().removesuffix(" 00:00:00") for cell in columns.text(self.date))
            text = [f"{date} {time.strip()}" for date, time in zip(dates, text, strict=True)]
            units.append(columns.headings[self.date].unit.lower())
        order = next((unit for unit in units if unit in moments.ORDERS), "")
        if not order and moments.has_date(text[0]) and not text[0].strip()[:4].isdigit():
            order = moments.date_order(set(text))
        times = np.array(columns.parse(main, lambda cell: moments.parse_moment(cell, order), text))
        return moments.across_midnight(times)

    def _counts(self, main: int) -> Floats:
        columns = self.columns
        values = columns.numbers(main)
        columns.require(np.isfinite(values), main, "a time is needed")
        scale = columns.scale(main, DURATIONS)
        if not scale and 36526 < values[0] < 73051 and 0 < np.ptp(values) < 0.05:
            cause = "these look like a spreadsheet's days; write seconds, and 'time (s)' above them"
            raise columns.error(0, main, cause)
        if len(values) > 1 and all(map(_ROUNDED.fullmatch, columns.text(main))):
            what = "all times are equal" if not np.ptp(values) else "the times are coarse"
            columns.grid.warn(
                f"{what}: a spreadsheet has rounded them to {columns.text(main)[0].strip()}; "
                "format the column as a number and save it again from the original"
            )
        return scaled(values, scale or epoch_unit(values[0]))


def runs_like_a_clock(columns: Columns, column: int) -> bool:
    """Stray lines are still in the column, so most cells decide."""
    text = columns.text(column)
    if _mostly(moments.is_moment, text):
        return True
    numbers = [match[1] for match in map(_NUMBER.fullmatch, text) if match]
    steps = np.diff([float(number.replace(",", ".")) for number in numbers])
    back, forth = sorted([(steps > 0).sum(), (steps < 0).sum()])
    return bool(len(numbers) > len(text) / 2 and forth > _STEPS_PER_RESTART * back)


def _recur(columns: Columns, ids: Sequence[int]) -> bool:
    return len({*zip(*map(columns.text, ids), strict=True)}) < len(columns.lines)


def _mostly(test: Callable[[str], object], text: list[str]) -> bool:
    sample = text[:_SAMPLE]
    return sum(map(bool, map(test, sample))) > len(sample) / 2


def _seconds_beside(columns: Columns, column: int, hinted: list[int]) -> int | None:
    """The column of whole seconds that this one holds the rest of, as `nanosec` does of `sec`."""
    name, _, unit, _ = columns.headings[column]
    if unit not in ("ms", "us", "ns"):
        return None
    whole = filter(_WHOLE.fullmatch, columns.text(column))
    digits = [len(re.sub(r"[.,]00?\s*$|\D", "", cell).lstrip("0")) for cell in whole]
    if not digits or 10 ** max(digits) > round(1 / DURATIONS[unit]):
        return None
    for other in sorted(hinted, key=lambda k: (abs(k - column), k)):
        heading = columns.headings[other]
        is_partner = heading.unit in ("", "s") and (unit_of(name) or name == heading.name)
        if is_partner and _mostly(_WHOLE_SECONDS.fullmatch, columns.text(other)):
            return other
    return None
