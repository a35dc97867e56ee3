"""The lines that common boards print on their serial port, from a log or from a live stream.

DWM1001 `les`    CD37[0.00,0.00,0.00]=2.80 1495[0.00,3.99,0.00]=2.74 le_us=3387 est[1.9,1.9,0.1,91]
DWM1001 `lec`    DIST,2,AN0,CD37,0.00,0.00,0.00,2.80,AN1,1495,0.00,3.99,0.00,2.74,POS,1.9,1.9,0.1,91
Makerfabs MaUWB  AT+RANGE=tid:0,mask:03,seq:7,range:(292,430,0,0),ancid:(0,1,-1,-1)
arduino-dw1000   from: 1786	 Range: 2.92 m	 RX power: -61.20 dBm
"""

from __future__ import annotations

import re
from collections import Counter
from typing import NamedTuple

from canonloc_ros.model.readings import Readings
from canonloc_ros.sources.records import LONE_TAG, Batch, Place, Position, without_zero_z

LONGEST_LINE = 4096  # characters; ten times what any of these boards prints
DWM1001, MAUWB, ARDUINO = "DWM1001", "MaUWB", "arduino-dw1000"

_ID = r"([0-9A-Fa-f]{4})"
_NUMBER = r" *(-?\d+\.\d\d+)"  # the shell prints two decimals: fewer mean a line that was cut off
_LES = re.compile(rf"\b{_ID}\[{_NUMBER},{_NUMBER},{_NUMBER}\]={_NUMBER}(?![\w.\[])")
_LEC = re.compile(rf"\bAN\d,{_ID},{_NUMBER},{_NUMBER},{_NUMBER},{_NUMBER}(?![\w.])")
_LIST = r"\( *(-?\d{1,9}(?:\.\d+)?(?: *, *-?\d{1,9}(?:\.\d+)?)*) *\)"
_MAUWB = re.compile(
    r"AT\+RANGE= *tid: *(?P<tag>\d{1,9}), *mask: *(?:0x)?(?P<mask>[0-9A-Fa-f]{1,16}), *"
    rf"seq: *\d+, *range: *{_LIST}(?:, *rssi: *\([^()]*\))?(?:, *ancid: *{_LIST})?"
    r"(?=[\s\";]*$|\s*AT\+|, *(?!ancid|rssi)\w+:)"  # a cut before `ancid` would misname the anchors
)
_ARDUINO = re.compile(r"(?i)\bfrom:\s*([0-9a-f]{1,4})[\s,;]+range:\s*(-?\d+\.\d+)\s?m\b")
_ENTRY = re.compile(r"\]=|\bAN\d,|AT\+RANGE=|(?i:\bfrom:\s*\w{1,4}[\s,;]+r)")
_LINE_START = re.compile(rf"AT\+RANGE=|from: |DIST,|{_ID}\[")


class Line(NamedTuple):
    """What one line holds."""

    board: str  # "" if it holds no range
    rows: list[tuple[str, str, float]]  # from, to, metres
    anchors: dict[str, Position]
    garbled: bool  # an entry starts here that cannot be read


def parse_line(text: str, device: str = LONE_TAG) -> Line:
    """`device` is the id of the board that printed the line, where the line does not name it."""
    entries = len(_ENTRY.findall(text))
    if not entries or len(text) > LONGEST_LINE:
        return Line("", [], {}, bool(entries))
    if shell := _LES.findall(text) or _LEC.findall(text):
        rows = [(device, entry[0].upper(), float(entry[4])) for entry in shell]
        return Line(DWM1001, rows, _placed_anchors(shell), len(shell) < entries)
    if reports := [rows for rows in map(_report, _MAUWB.finditer(text)) if rows is not None]:
        return Line(MAUWB, [row for rows in reports for row in rows], {}, len(reports) < entries)
    rows = [(device, peer.upper(), float(metres)) for peer, metres in _ARDUINO.findall(text)]
    return Line(ARDUINO if rows else "", rows, {}, len(rows) < entries)


class SerialParser:
    """One board's stream. Each piece of text is a whole line or any part of the stream.

    A serial bridge either strips the line ends or passes on whatever it has read. Once a line
    end has shown that it is the second kind, the text after the last one waits for its rest.
    """

    def __init__(self, device: str = LONE_TAG) -> None:
        self.garbled = 0  # lines with an entry that could not be read
        self._device = device
        self._has_line_ends = False
        self._unfinished = ""

    def feed(self, text: str, time: float) -> Batch | None:
        """The readings and anchors of the lines that `text` completes, all at `time`."""
        lines = [parse_line(line, self._device) for line in self._whole_lines(text)]
        self.garbled += sum(line.garbled for line in lines)
        return batch_of(lines, time)

    def _whole_lines(self, text: str) -> list[str]:
        lines = []
        if self._unfinished and not self._unfinished[-1].isspace() and _LINE_START.match(text):
            lines, self._unfinished, self._has_line_ends = [self._unfinished], "", False
        *ended, rest = re.split(r"[\r\n]", self._unfinished + text)
        self._has_line_ends |= bool(ended)
        waits = self._has_line_ends and len(rest) <= LONGEST_LINE
        self._unfinished = rest if waits else ""
        return [*lines, *ended, *([] if waits else [rest])]


def batch_of(lines: list[Line], time: float) -> Batch | None:
    rows = [row for line in lines for row in line.rows]
    anchors = [Place(name, at, time) for line in lines for name, at in line.anchors.items()]
    return Batch(time, Readings.from_rows(rows, time), tuple(anchors)) if rows else None


def _placed_anchors(entries: list[tuple[str, ...]]) -> dict[str, Position]:
    """Anchors that were never given a position all report the same one, and are left out."""
    places = {entry[0].upper(): without_zero_z(map(float, entry[1:4])) for entry in entries}
    shared = Counter(places.values())
    return {name: position for name, position in places.items() if shared[position] == 1}


def _report(match: re.Match[str]) -> list[tuple[str, str, float]] | None:
    """Tags and anchors are both numbered from 0, so a tag's id gets a T. Lengths are cm."""
    ranges = [float(value) / 100 for value in match[3].split(",")]
    slots = [str(slot) for slot in range(len(ranges))]
    anchors = [str(int(float(name))) for name in match[4].split(",")] if match[4] else slots
    if len(anchors) != len(ranges):
        return None
    mask = int(match["mask"], 16)
    return [
        (f"T{int(match['tag'])}", anchor, metres)
        for slot, (anchor, metres) in enumerate(zip(anchors, ranges, strict=True))
        if mask >> slot & 1 and metres and not anchor.startswith("-")
    ]
