"""Logs of the DWM1001 shell commands `les` and `lec`: one ranging round per line.

CD37[0.00,0.00,0.00]=2.80 1495[0.00,3.99,0.00]=2.74 le_us=3387 est[1.90,1.96,0.15,91]
DIST,2,AN0,CD37,0.00,0.00,0.00,2.80,AN1,1495,0.00,3.99,0.00,2.74,POS,1.90,1.96,0.15,91
"""

from __future__ import annotations

import re
from collections import Counter

from canonloc_ros.model.readings import Readings
from canonloc_ros.sources.records import LONE_TAG, Batch, Place, without_zero_z
from canonloc_ros.sources.tables.grid import Document

PERIOD = 0.1  # s; the log has no times, and this is the module's fastest update rate

_ID = r"([0-9A-Fa-f]{4})"
_NUMBER = r" *(-?\d+\.\d\d+)"  # the shell prints two decimals: fewer mean a line that was cut off
_LES = re.compile(rf"\b{_ID}\[{_NUMBER},{_NUMBER},{_NUMBER}\]={_NUMBER}(?![\w.\[])")
_LEC = re.compile(rf"\bAN\d,{_ID},{_NUMBER},{_NUMBER},{_NUMBER},{_NUMBER}(?![\w.])")
_START = re.compile(r"\]=|\bAN\d,")


def is_les(document: Document) -> bool:
    return any(_LES.search(line) or _LEC.search(line) for _, line in document.head())


def read_les(document: Document) -> list[Batch]:
    """One batch per round. Prompts and banners are skipped."""
    batches: list[Batch] = []
    garbled = []
    for number, line in enumerate(document.text.split("\n"), 1):
        entries = _LES.findall(line) or _LEC.findall(line)
        if len(entries) < len(_START.findall(line)):
            garbled.append(number)
        if entries:
            batches.append(_round(entries, len(batches) * PERIOD))
    if garbled:
        document.warn(
            f"{document.path}, line {garbled[0]}: a garbled entry was skipped "
            f"({len(garbled)} such lines in all)"
        )
    return batches


def _round(entries: list[tuple[str, ...]], time: float) -> Batch:
    rows = [(LONE_TAG, entry[0].upper(), float(entry[4])) for entry in entries]
    places = [Place(e[0].upper(), without_zero_z(map(float, e[1:4])), time) for e in entries]
    # Anchors that were never given a position all report the same one.
    shared = Counter(place.position for place in places)
    anchors = tuple(place for place in places if shared[place.position] == 1)
    return Batch(time, Readings.from_rows(rows, time), anchors)
