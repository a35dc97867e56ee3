"""Numbers and users' text as they are shown to people."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

MISSING = "-"
# What a verdict covers where there are bodies or odometry.
OF_ANTENNAS = ", with each antenna as a free point: no lever arm, no odometry and no heading"


@dataclass(frozen=True)
class Table:
    header: tuple[str, ...]
    rows: Sequence[Sequence[str]]
    words: int = 1  # this many columns at the left hold words, and the rest numbers
    omitted: int = 0  # rows left out

    def compact(self) -> Table:
        """Without the columns that are empty throughout."""
        keep = [
            k
            for k in range(len(self.header))
            if k < self.words or any(row[k] != MISSING for row in self.rows)
        ]
        rows = [[row[k] for k in keep] for row in self.rows]
        return Table(tuple(self.header[k] for k in keep), rows, self.words, self.omitted)


def printable(text: str) -> str:
    """`text` with control characters spelled out, so that it cannot steer a terminal."""
    if text.isprintable():
        return text
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in text)


def number(value: float | None, unit: str = "", digits: int = 3) -> str:
    """`digits` significant digits, and never fewer than the whole part has."""
    if value is None or not math.isfinite(value):
        return MISSING
    whole = 10 ** (digits - 1) <= abs(value) < 1e9
    text = f"{value:,.0f}" if whole else f"{value + 0.0:#.{digits}g}" if value else "0"
    return f"{text.rstrip('.')} {unit}".rstrip()


def percent(share: float | None) -> str:
    """A share. Only none reads as 0 % and only all as 100 %."""
    if share is None or not math.isfinite(share):
        return MISSING
    if share in (0, 1):
        return f"{100 * share:.0f} %"
    return f"{min(max(100 * share, 0.1), 99.9):.1f} %"


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def dropped(counts: Mapping[str, int]) -> str:
    return ", ".join(f"{count:,} {reason}" for reason, count in counts.items())
