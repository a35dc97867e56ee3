"""Dates and clock times as seconds. Each function raises ValueError with the cause."""

from __future__ import annotations

import re
from collections.abc import Iterable
from datetime import date, datetime, timedelta, timezone

import numpy as np

from canonloc_ros.arrays import Floats

DAY = 86400.0
ORDERS = ("dmy", "mdy")
_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_MOMENT = re.compile(
    r"(?:(?P<date>\S{6,11}?|\d\d? \w{3,9} \d{4}|\w{3,9} \d\d?, \d{4})(?:T|,?\s+))?"
    r"(?P<hours>\d{1,6}):(?P<minutes>[0-5]\d):(?P<seconds>[0-6]\d(?:[.,]\d+)?)"
    r"\s?(?P<half>[AaPp])?(?(half)\.?[Mm]\.?)"
    r" ?(?:Z|UTC|(?P<sign>[+-])(?P<zone_hours>\d\d):?(?P<zone_minutes>\d\d)?)?"
)
_YEAR_FIRST = re.compile(r"(\d{4})[-/.](\d\d?)[-/.](\d\d?)")
_DOTTED = re.compile(r"(\d\d?)\.(\d\d?)\.(\d{4})")
_EITHER = re.compile(r"(\d\d?)[-/.](\d\d?)[-/.](\d{4}|\d\d)")
_NAMED = re.compile(r"(?:(\d\d?)[- ])?([A-Za-z]{3})[a-z]*(?: (\d\d?),)?[- ](\d{4})")


def is_moment(cell: str) -> bool:
    return bool(_MOMENT.fullmatch(cell.strip()))


def has_date(cell: str) -> bool:
    match = _MOMENT.fullmatch(cell.strip())
    return bool(match and match["date"])


def parse_moment(cell: str, order: str = "") -> float:
    """Seconds since 1970 (UTC unless it has a zone), or since midnight if it has no date."""
    match = _MOMENT.fullmatch(cell.strip())
    if not match:
        raise ValueError(f"{cell[:40]!r} is neither seconds nor a time like 2024-05-31 14:07:09.5")
    hours = int(match["hours"])
    if match["half"]:
        if hours > 12:
            raise ValueError(f"{cell[:40]!r} has AM or PM, but an hour above 12")
        hours = hours % 12 + 12 * (match["half"] in "Pp")
    total = hours * 3600 + int(match["minutes"]) * 60 + float(match["seconds"].replace(",", "."))
    if not match["date"]:
        return total
    day = _parse_date(match["date"], order)
    shift = timedelta(hours=int(match["zone_hours"] or 0), minutes=int(match["zone_minutes"] or 0))
    zone = timezone(-shift if match["sign"] == "-" else shift)
    return total + datetime(day.year, day.month, day.day, tzinfo=zone).timestamp()


def date_order(cells: Iterable[str]) -> str:
    """Whether day or month comes first; "" where the dates leave that open.

    A day above 12 settles it, and so does a log that runs from one day into the next.
    """
    dates = {match["date"] for cell in cells if (match := _MOMENT.fullmatch(cell.strip()))}
    dates = {text for text in dates if text and _EITHER.fullmatch(text)}
    if all(map(_DOTTED.fullmatch, dates)):
        return ""
    days = {}
    for order in ORDERS:
        try:
            days[order] = sorted({_parse_date(text, order).toordinal() for text in dates})
        except ValueError:
            continue
    if len(days) == 2 and days["dmy"] != days["mdy"]:
        days = {k: v for k, v in days.items() if 1 < len(v) == v[-1] - v[0] + 1}
    order = next(iter(days), "")
    may_be_year_first = order == "dmy" and any(not text[-4:].isdigit() for text in dates)
    return "" if may_be_year_first else order


def across_midnight(seconds: Floats) -> Floats:
    """Clock times in the order of their log, which goes on into the next day."""
    if seconds.max() >= DAY:
        return seconds
    days = np.concatenate([[0.0], np.cumsum(np.rint(-np.diff(seconds) / DAY))])
    return seconds + DAY * (days - days.min())


def _parse_date(text: str, order: str) -> date:
    if match := _YEAR_FIRST.fullmatch(text):
        return date(*map(int, match.groups()))
    match = _NAMED.fullmatch(text)
    if match and match[2].lower() in _MONTHS and (match[1] or match[3]):
        return date(int(match[4]), _MONTHS.index(match[2].lower()) + 1, int(match[1] or match[3]))
    match = _EITHER.fullmatch(text)
    if not match:
        raise ValueError(f"{text!r} is not a date like 2024-05-31")
    if not order and not _DOTTED.fullmatch(text):
        raise ValueError(
            f"the order of day and month in {text!r} is not settled; "
            "write (dmy) or (mdy) after the heading, in the file or in --columns"
        )
    first, second, year = map(int, match.groups())
    day, month = (second, first) if order == "mdy" else (first, second)
    return date(year + 2000 * (year < 100), month, day)
