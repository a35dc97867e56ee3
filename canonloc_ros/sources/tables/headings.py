"""What the heading of a column says: its role and its unit."""

from __future__ import annotations

import functools
import re
import unicodedata
from typing import NamedTuple

from canonloc_ros.sources.names import role_of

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
    "ms": "msec milli millisecond",
    "us": "μs usec micro microsecond",
    "ns": "nsec nano nanosecond",
}
_UNITS = {unit: unit for unit in (*LENGTHS, *DURATIONS)} | {
    word + plural: unit
    for unit, words in _SPELLINGS.items()
    for word in words.split()
    for plural in ("", "s")
}
_BRACKETED = re.compile(r"(.*?)\s*[(\[]([^()\[\]]*)[)\]]", re.DOTALL)
_SUFFIXED = re.compile(r"(.+?)(?:\s+in\s+|[\s_/.-]+|(?<=[a-z])(?=[A-Z]))([^\W_]+(?:\^2)?)")


class Heading(NamedTuple):
    name: str  # without the unit
    role: str
    unit: str  # as in LENGTHS or DURATIONS if it is known, else as written; "" if there is none


def unit_of(text: str) -> str:
    """The short name of a unit, or of its square; "" if `text` is none."""
    text = unicodedata.normalize("NFKC", text).strip(" ()[]").casefold()
    return _UNITS.get(text.removesuffix("2").removesuffix("^"), "")


@functools.lru_cache(maxsize=8192)
def parse_heading(cell: str) -> Heading:
    cell = cell.strip()
    if len(cell) > 200:
        return Heading(cell, "", "")
    if bracketed := _BRACKETED.fullmatch(cell):
        name, unit = bracketed.groups()
        return Heading(name, role_of(name), unit_of(unit) or unit)
    suffixed = _SUFFIXED.fullmatch(cell)
    if suffixed and unit_of(suffixed[2]) and not role_of(cell):
        return Heading(suffixed[1], role_of(suffixed[1]), unit_of(suffixed[2]))
    return Heading(cell, role_of(cell), "")
