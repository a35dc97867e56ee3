"""Anchors of a driver that names the slots of its radio's report, and not who is in them.

A DWM1001 lists its anchors in an order that changes. The TIERS driver publishes the position and
then the distance of each slot on two topics, so the position is all that tells the anchors apart.
"""

from __future__ import annotations

import itertools
import math
import re
from collections import defaultdict, deque
from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from canonloc_ros.model.readings import Readings
from canonloc_ros.sources.records import Batch, Place, Position

SAME_REPORT = 0.05  # s between the two messages of a slot; the radio reports every 0.1 s at most
SAME_ANCHOR = 0.5  # m between coordinates that were typed into a radio and a survey of it
MOST_ANCHORS = 1000  # a position that keeps changing is no name


@dataclass
class _Slot:
    """Two topics deliver in any order, so whichever message comes first waits for the other."""

    latest: str = ""  # the anchor that was last in it
    anchors: deque[tuple[float, str]] = field(default_factory=lambda: deque(maxlen=100))
    readings: deque[tuple[float, Readings]] = field(default_factory=lambda: deque(maxlen=100))


class Slots:
    """An anchor takes the id of the configured one that is there, else that of its first slot."""

    def __init__(self, configured: Mapping[str, Position]) -> None:
        self._configured = configured
        self._names: dict[Position, str] = {}
        self._slots: dict[tuple[str, str], _Slot] = defaultdict(_Slot)

    def identify(self, topic: str, batch: Batch) -> Batch:
        """The batch with anchors in place of slots. Its readings may be those of an earlier one."""
        network = re.split("/(?:tag|anchor)/", topic)[0]
        places, readings = [], []
        for place in batch.anchors:
            slot = self._slots[network, place.id]
            # Radios that were never given a position all report the origin.
            others = (other.latest for other in self._slots.values() if other is not slot)
            is_unset = not any(map(any, (place.position, *self._names))) and any(others)
            name = place.id if is_unset else self._name(place)
            readings += self._pair(slot, batch.time)  # what is overdue belongs to the last anchor
            slot.latest = name
            slot.anchors.append((batch.time, name))
            readings += self._pair(slot, batch.time)
            places += [place._replace(id=name)] * (not is_unset)
        if batch.readings:
            slot = self._slots[network, str(batch.readings.second[0])]
            slot.readings.append((batch.time, batch.readings))
            readings += self._pair(slot, batch.time)
        return Batch(batch.time, Readings.join(readings) if readings else None, tuple(places))

    def _pair(self, slot: _Slot, now: float) -> list[Readings]:
        while slot.anchors and abs(now - slot.anchors[0][0]) > SAME_REPORT:
            slot.anchors.popleft()
        paired = []
        while slot.readings:
            received, readings = slot.readings[0]
            is_overdue = abs(now - received) > SAME_REPORT
            if slot.latest and not slot.anchors and not is_overdue:
                break
            slot.readings.popleft()
            name = slot.anchors.popleft()[1] if slot.anchors and not is_overdue else slot.latest
            second = np.full(len(readings), name, object) if name else readings.second
            paired.append(replace(readings, second=second))
        return paired

    def _name(self, place: Place) -> str:
        if place.position in self._names:
            return self._names[place.position]
        if len(self._names) >= MOST_ANCHORS:
            return place.id
        taken = set(self._names.values())
        distances = {
            name: math.dist(position, (*place.position, 0.0)[: len(position)])
            for name, position in self._configured.items()
            if name not in taken
        }
        nearest = min(distances, key=distances.__getitem__, default="")
        if nearest and distances[nearest] <= SAME_ANCHOR:
            name = nearest
        else:
            numbered = (f"{place.id}_{count}" for count in itertools.count(2))
            name = next(n for n in itertools.chain([place.id], numbered) if n not in taken)
        self._names[place.position] = name
        return name
