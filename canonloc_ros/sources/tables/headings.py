"""What the heading of a column says: its role and its unit."""

from __future__ import annotations

import functools
import re
import unicodedata
from typing import NamedTuple

from canonloc_ros.sources.names import role_of
from canonloc_ros.sources.tables.wording import hint_of

LENGTHS = {"m": 1.0, "mm": 1e-3, "cm": 1e-2, "dm": 0.1, "km": 1e3, "ft": 0.3048, "in": 0.0254}
DURATIONS = {"s": 1.0, "ms": 1e-3, "us": 1e-6, "ns": 1e-9, "min": 60.0}
_SPELLINGS = {
    "m": "meter metre",
    "mm": "millimeter millimetre",
    "cm": "centimeter centimetre",
    "km": "kilometer kilometre",
    "ft": "feet foot",
    "in": "inch inche",
    "s": "sec second utc",
    "ms": "msec milli millisec millisecond",
    "us": "μs usec micro microsec microsecond",
    "ns": "nsec nano nanosec nanosecond",
}
_UNITS = {unit: unit for unit in (*LENGTHS, *DURATIONS)} | {
    word + plural: unit
    for unit, words in _SPELLINGS.items()
    for word in words.split()
    for plural in ("", "s")
}
_BRACKETED = re.compile(r"(.*?)\s*[(\[]([^()\[\]]*)[)\]]", re.DOTALL)
_SUFFIXED = re.compile(r"(.+?)(?:\s+in\s+|[\s_/.-]+)([^\W_]+(?:\^2)?)")
_CAMEL_SUFFIXED = re.compile(r"(.*[a-z])([A-Z][^\W_]*)")
_RUN_TOGETHER = re.compile(r"(?i)((?:range|distance|dist)(?:std(?:d?ev)?)?)(mm|cm)")
_WIDE_BRACKETS = str.maketrans("\uff08\uff09\uff3b\uff3d", "()[]")


class Heading(NamedTuple):
    name: str  # without the unit
    role: str  # where the whole name is a known one
    unit: str  # as in LENGTHS or DURATIONS if it is known, else as written; "" if there is none
    hint: str = ""  # the role, or else the one that the words in the name suggest


def unit_of(text: str) -> str:
    """The short name of a unit, or of its square; "" if `text` is none."""
    text = unicodedata.normalize("NFKC", text).strip(" ()[]").casefold()
    return _UNITS.get(text.removesuffix("2").removesuffix("^"), "")


@functools.lru_cache(maxsize=8192)
def parse_heading(cell: str) -> Heading:
    cell = cell.strip()
    if len(cell) > 200:
        return Heading(cell, "", "")
    name, unit = _name_and_unit(cell)
    role = role_of(name)
    if not unit and len(name) > 1 and _UNITS.get(name.casefold()) in ("s", "ms", "us", "ns"):
        return Heading(name, role, "" if role else _UNITS[name.casefold()], role or "time")
    return Heading(name, role, unit, role or hint_of(name, is_length=unit in LENGTHS))


def _name_and_unit(cell: str) -> tuple[str, str]:
    if bracketed := _BRACKETED.fullmatch(cell.translate(_WIDE_BRACKETS)):
        return bracketed[1], unit_of(bracketed[2]) or bracketed[2]
    for pattern in () if role_of(cell) else (_SUFFIXED, _CAMEL_SUFFIXED, _RUN_TOGETHER):
        if (suffixed := pattern.fullmatch(cell)) and unit_of(suffixed[2]):
            return suffixed[1], unit_of(suffixed[2])
    return cell, ""
