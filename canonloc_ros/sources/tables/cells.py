"""Numbers, times and ids from the text of one cell. Each raises ValueError with the cause."""

from __future__ import annotations

import math
import re
import unicodedata
from datetime import datetime, timedelta, timezone

MAX_ID_LENGTH = 200
FORMULA = re.compile(r"'*[=+\-@\t\r]")  # text that a spreadsheet would run, or its guarded form

_MISSING = {"", "-", "--", "?", "na", "n/a", "#n/a", "null", "none", "\u2013", "\u2014"}
_GROUPED = r"[+-]?[1-9]\d{{0,2}}(?:{0}\d{{3}})+(?:{1}\d*)?"
_COMMA_GROUPS = re.compile(_GROUPED.format(",", r"\."))
_DOT_GROUPS = re.compile(_GROUPED.format(r"\.", ","))
_SPACE_GROUPS = re.compile(_GROUPED.format("[ '\u2019]", "[.,]"))
_EITHER = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
_DATE = r"(\d{4})[-/](\d\d?)[-/](\d\d?)"
_MOMENT = re.compile(
    rf"(?:{_DATE}[T ]+)?(\d+):([0-5]\d):([0-6]\d(?:[.,]\d+)?) ?(?:Z|UTC|([+-])(\d\d):?(\d\d)?)?"
)


def decimal_mark(cell: str) -> str:
    """The decimal mark that this number proves its file to use, or ""."""
    cell = cell.strip()
    if _EITHER.fullmatch(cell) or cell.count(",") + cell.count(".") == 0:
        return ""
    mark = "," if cell.rfind(",") > cell.rfind(".") else "."
    return mark if cell.count(mark) == 1 else ""


def parse_number(cell: str, mark: str) -> float:
    """NaN if the cell is empty. `mark` is the file's decimal mark; "" if that cannot be told."""
    text = unicodedata.normalize("NFKC", cell).strip().lstrip("'").replace("\u2212", "-")
    if text.casefold() in _MISSING:
        return math.nan
    if _EITHER.fullmatch(text) and (not mark or mark not in text):
        whole, fraction = re.split("[.,]", text)
        raise ValueError(
            f"{cell!r} could be {whole}{fraction} or {whole}.{fraction}; "
            "save the file with one decimal mark and no thousands separators"
        )
    if _SPACE_GROUPS.fullmatch(text):
        text = re.sub("[ '\u2019]", "", text)
    elif not _EITHER.fullmatch(text):
        if _COMMA_GROUPS.fullmatch(text):
            text = text.replace(",", "")
        elif _DOT_GROUPS.fullmatch(text):
            text = text.replace(".", "")
    try:
        return float(text.replace(",", ".").replace("_", "?"))
    except ValueError:
        raise ValueError(f"{cell[:40]!r} is not a number") from None


def parse_moment(cell: str) -> float:
    """Seconds from an ISO 8601 date and time (UTC unless it has a zone) or from H:MM:SS."""
    match = _MOMENT.fullmatch(re.sub(r"^(\d\d?)\.(\d\d?)\.(\d{4})", r"\3-\2-\1", cell.strip()))
    if not match:
        raise ValueError(f"{cell[:40]!r} is neither seconds nor a time like 2024-05-31 14:07:09.5")
    year, month, day, hours, minutes, seconds, sign, zone_hours, zone_minutes = match.groups()
    total = int(hours) * 3600 + int(minutes) * 60 + float(seconds.replace(",", "."))
    if year:
        shift = timedelta(hours=int(zone_hours or 0), minutes=int(zone_minutes or 0))
        zone = timezone(-shift if sign == "-" else shift)
        total += datetime(int(year), int(month), int(day), tzinfo=zone).timestamp()
    return total


def epoch_unit(value: float) -> float:
    """Seconds per unit of a bare time. Only a count since 1970 is large enough to tell."""
    return next((unit for unit in (1e-9, 1e-6, 1e-3) if abs(value) * unit > 1e8), 1.0)


def parse_id(cell: str) -> str:
    text = unicodedata.normalize("NFC", cell.replace("\u200b", "").strip())
    if len(text) > 3 and text.startswith('="') and text.endswith('"') and text.count('"') == 2:
        text = text[2:-1]  # how spreadsheets are told to keep leading zeros
    elif text.startswith("'") and FORMULA.match(text):
        text = text[1:]
    if not text:
        raise ValueError("the id is empty")
    if len(text) > MAX_ID_LENGTH:
        raise ValueError(f"the id is longer than the limit of {MAX_ID_LENGTH} characters")
    return text
