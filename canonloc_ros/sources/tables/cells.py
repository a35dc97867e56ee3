"""Numbers, angles and ids from the text of one cell. Each raises ValueError with the cause."""

from __future__ import annotations

import math
import re
import unicodedata

from canonloc_ros.sources.tables.headings import LENGTHS

MAX_ID_LENGTH = 200
FORMULA = re.compile(r"'*[=+\-@\t\r]")  # text that a spreadsheet would run, or its guarded form

_MISSING = {"", "-", "--", "?", "na", "n/a", "#n/a", "null", "none", "\u2013", "\u2014"}
_GROUPED = r"[+-]?[1-9]\d{{0,2}}(?:{0}\d{{3}})+(?:{1}\d*)?"
_COMMA_GROUPS = re.compile(_GROUPED.format(",", r"\."))
_DOT_GROUPS = re.compile(_GROUPED.format(r"\.", ","))
_SPACE_GROUPS = re.compile(_GROUPED.format("[ '\u2019]", "[.,]"))
_EITHER = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
_WITH_UNIT = re.compile(r"(.*\d)\s*([a-z]{1,2})\s*")
_SAVED_AS_FLOAT = re.compile(r"\d\.\d{6,18}e\+0{1,2}\d")  # by numpy.savetxt or MATLAB's save
_PART = r"(\d{1,3}(?:[.,]\d+)?)"
_ANGLE = re.compile(
    rf"([NSEW+-]?) ?{_PART} ?(?:[°º] ?(?:{_PART} ?['\u2032\u2019] ?"
    rf"(?:{_PART} ?(?:[\"\u2033\u201d]|'')? ?)?)?)?([NSEW]?)"
)


class AmbiguousNumber(ValueError):
    """A number all the same, so its row is no stray line."""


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
        raise AmbiguousNumber(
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


def split_unit(cell: str) -> tuple[str, float | None]:
    """The number in a cell like `508 cm`, and the metres per unit if it has one."""
    match = _WITH_UNIT.fullmatch(cell[:80])
    return (match[1], LENGTHS[match[2]]) if match and match[2] in LENGTHS else (cell, None)


def parse_degrees(cell: str, mark: str, hemispheres: str) -> float:
    """From -48.2, 48.2 S or 48°12'00"S. `hemispheres` is "NS" or "EW"."""
    match = _ANGLE.fullmatch(cell.strip())
    if not match:
        return parse_number(cell, mark)
    before, *parts, after = match.groups()
    degrees, minutes, seconds = (float((part or "0").replace(",", ".")) for part in parts)
    sign = before + after
    if sign not in ("", "+", "-", *hemispheres) or max(minutes, seconds) >= 60:
        raise ValueError(f"{cell[:40]!r} is not degrees {' or '.join(hemispheres)}")
    return (degrees + minutes / 60 + seconds / 3600) * (-1 if sign in ("-", "S", "W") else 1)


def is_missing(cell: str) -> bool:
    return cell.strip().casefold() in (*_MISSING, "nan")


def is_number(cell: str) -> bool:
    """Whether the cell is a number in any notation, a length, an angle, or empty."""
    try:
        parse_number(split_unit(cell)[0], "")
    except ValueError as error:
        return isinstance(error, AmbiguousNumber) or bool(_ANGLE.fullmatch(cell.strip()))
    return True


def epoch_unit(value: float) -> float:
    """Seconds per unit of a bare time. Only a count since 1970 is large enough to tell."""
    return next((unit for unit in (1e-9, 1e-6, 1e-3) if abs(value) * unit > 1e8), 1.0)


def parse_id(cell: str) -> str:
    text = unicodedata.normalize("NFC", cell.replace("\u200b", "").strip())
    if len(text) > 3 and text.startswith('="') and text.endswith('"') and text.count('"') == 2:
        text = text[2:-1]  # how spreadsheets are told to keep leading zeros
    elif text.startswith("'") and FORMULA.match(text):
        text = text[1:]
    elif _SAVED_AS_FLOAT.fullmatch(text) and float(text).is_integer():
        text = str(int(float(text)))
    if not text:
        raise ValueError("the id is empty")
    if len(text) > MAX_ID_LENGTH:
        raise ValueError(f"the id is longer than the limit of {MAX_ID_LENGTH} characters")
    return text
