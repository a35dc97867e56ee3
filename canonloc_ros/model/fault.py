"""Ways in which the description of a site can be wrong, so that no pose may come of it."""

from __future__ import annotations

from dataclasses import dataclass
from enum import Enum, auto

# By how much the ranges would be too long.
UNITS = {
    1000.0: "ranges in millimetres against anchors in metres",
    100.0: "ranges in centimetres against anchors in metres",
    39.37: "ranges in inches against anchors in metres",
    3.281: "ranges in feet against anchors in metres",
    0.3048: "anchors in feet against ranges in metres",
    0.01: "anchors in centimetres against ranges in metres",
    0.001: "anchors in millimetres against ranges in metres",
}


class Kind(Enum):
    UNIT = auto()
    DEGREES = auto()
    SWAP = auto()
    UNKNOWN = auto()  # nothing fits, and none of the others explains why


@dataclass(frozen=True)
class Fault:
    kind: Kind
    factor: float = 1.0  # a key of UNITS
    anchors: tuple[int, ...] = ()  # the two that are swapped
