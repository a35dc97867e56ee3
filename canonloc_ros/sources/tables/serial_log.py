"""A saved log of a board's serial output, with or without a terminal's time on each line."""

from __future__ import annotations

import re

import numpy as np

from canonloc_ros.arrays import Floats
from canonloc_ros.errors import InputError
from canonloc_ros.model.readings import Readings
from canonloc_ros.sources.files import in_all
from canonloc_ros.sources.records import LONE_TAG, Place
from canonloc_ros.sources.serial_lines import ARDUINO, MAUWB, Line, parse_line
from canonloc_ros.sources.tables.cells import epoch_unit
from canonloc_ros.sources.tables.grid import Document
from canonloc_ros.sources.tables.moments import across_midnight, parse_moment
from canonloc_ros.sources.tables.range_log import RangeLog

PERIOD = 0.1  # s between rounds in a log without times: the usual rate of these boards

# As the Arduino IDE, PlatformIO, minicom, PuTTY and `ts` put it before a line.
_STAMP = re.compile(
    r"\W{0,2} *(?:(?P<clock>(?:\d{4}-\d\d-\d\d[T ])?\d\d?:\d\d:\d\d(?:[.,]\d{1,9}(?!\w))?)"
    r"|(?P<count>\d{1,19}\.\d+|1\d{9}(?:\d{3}){0,3})(?=[\s\],;:>]))"
)


def is_serial_log(document: Document) -> bool:
    return any(parse_line(line).board for _, line in document.head())


def read_serial_log(document: Document) -> RangeLog:
    """Prompts, banners and other messages are passed over."""
    lines, stamps, garbled = {}, {}, []
    for number, text in enumerate(document.text.split("\n"), 1):
        line = parse_line(text)
        garbled += [number] * line.garbled
        if line.rows:
            lines[number] = line
            if (stamp := _stamp(text)) is not None:
                stamps[number] = stamp
    if not lines:
        raise InputError(f"{document.path}: holds no range")
    is_stamped = len(stamps) > len(lines) / 2
    if is_stamped:
        garbled += lines.keys() - stamps.keys()
        lines = {number: lines[number] for number in stamps}
    if garbled:
        cause = f"a garbled entry was skipped{in_all(len(set(garbled)))}"
        document.warn(f"{document.where(min(garbled))}: {cause}")
    kept = list(lines.values())
    times = across_midnight(np.array([*stamps.values()])) if is_stamped else _rounds(kept) * PERIOD
    _say_assumptions(document, kept[0].board, is_stamped)
    first, second, ranges = zip(*(row for line in kept for row in line.rows), strict=True)
    each = np.repeat(times, [len(line.rows) for line in kept])
    anchors = tuple(
        Place(name, position, time)
        for line, time in zip(kept, times.tolist(), strict=True)
        for name, position in line.anchors.items()
    )
    return RangeLog(f"{kept[0].board} log", Readings.of(first, second, ranges, times=each), anchors)


def _stamp(text: str) -> float | None:
    match = _STAMP.match(text)
    if not match:
        return None
    try:
        if match["clock"]:
            return parse_moment(match["clock"])
        return float(match["count"]) * epoch_unit(float(match["count"]))
    except ValueError:
        return None


def _rounds(lines: list[Line]) -> Floats:
    """A new round starts where a tag reports again, or with arduino-dw1000 a link."""
    rounds, count = [], 0
    reported: set[tuple[str, ...]] = set()
    for line in lines:
        tag, peer, _ = line.rows[0]
        turn = (tag, peer) if line.board == ARDUINO else (tag,)
        if turn in reported:
            count, reported = count + 1, set()
        reported.add(turn)
        rounds.append(count)
    return np.array(rounds, float)


def _say_assumptions(document: Document, board: str, is_stamped: bool) -> None:
    assumed = []
    if not is_stamped:
        assumed.append(f"has no times, so its rounds are taken to be {PERIOD:g} s apart")
    if board != MAUWB:
        assumed.append(f"does not name the board that wrote it, which is called {LONE_TAG!r}")
    if assumed:
        document.warn(f"{document.path}: this {board} log {', and '.join(assumed)}")
