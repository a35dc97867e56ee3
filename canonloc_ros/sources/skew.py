"""Clocks that are off by a fraction of a second, told from how old their stamps are on arrival.

A steady age is a clock's offset or a constant delay, and one topic cannot tell which. So it is
always named, but corrected only where it sets ranges against each other: a network's ranges are
brought onto the clock that is nearest the receiver's.
"""

from __future__ import annotations

import math
from typing import NamedTuple

from canonloc_ros.sources.records import Warn

TOLERANCE = 0.12  # s; just over the step of a 10 Hz /clock, and a range's noise at walking pace
WINDOW = 0.3  # s, and at least 3 messages, for one estimate of the age
JITTER = (
    0.25  # of the age; a queue's delay scatters by more than this, and a clock's offset by less
)
PATIENCE = 4  # windows for the other topics to be measured, before an offset is named as it is
MOST_LINKS = 1000  # that are watched by themselves


class Skew(NamedTuple):
    age: float  # s, receive time minus stamp
    correction: float  # s added to the stamps


class _Meter:
    """The steady age of one stream's stamps."""

    def __init__(self) -> None:
        self.age = math.nan  # until a window has been steady
        self.windows_off = 0  # in a row
        self.has_agreed = False  # so its clock is ours, and any age since is a delay
        self._ages: list[float] = []
        self._start = 0.0

    def add(self, age: float, received: float) -> bool:
        """True if that ended a window."""
        if not self._ages or received < self._start:
            self._ages, self._start = [], received
        self._ages.append(age)
        if len(self._ages) < 3 or (received - self._start < WINDOW and len(self._ages) < 10_000):
            return False
        ages, self._ages = sorted(self._ages), []
        low, median, high = (ages[len(ages) * quarter // 4] for quarter in (1, 2, 3))
        if abs(median) <= TOLERANCE:
            self.age, self.windows_off, self.has_agreed = median, 0, True
        elif high - low <= JITTER * abs(median):
            self.age, self.windows_off = median, self.windows_off + 1
        return True


class SkewWatch:
    def __init__(self, warn: Warn) -> None:
        self.found: dict[str, Skew] = {}  # by topic, or by topic and link
        self._warn = warn
        self._topics: dict[str, _Meter] = {}
        self._links: dict[tuple[str, str], _Meter] = {}
        self._range_ages: dict[str, float] = {}
        self._said: set[tuple[int, bool]] = set()

    def on_receive_time(self, topic: str) -> None:
        """For a topic of ranges whose messages are given the receive time."""
        self._range_ages[topic] = 0.0

    def correction(self, topic: str, age: float, received: float, of_ranges: bool) -> float:
        """What to add to the stamp of this message."""
        meter = self._topics.get(topic) or self._topics.setdefault(topic, _Meter())
        if meter.add(age, received):
            is_measured = of_ranges and not math.isnan(meter.age)
            is_new = is_measured and topic not in self._range_ages
            if is_measured:
                self._range_ages[topic] = meter.age
            for name in self._topics if is_new else (topic,):
                self._judge_topic(name)
        skew = self.found.get(topic)
        return skew.correction if skew else 0.0

    def watch_link(self, topic: str, link: str, age: float, received: float) -> None:
        """For senders that share a topic. They are named and never corrected, since a driver
        that reports a whole round at once also gives each link an age of its own."""
        meter = self._links.get((topic, link))
        if meter is None and len(self._links) < MOST_LINKS:
            meter = self._links[topic, link] = _Meter()
        if meter and meter.add(age, received):
            stands_out = abs(meter.age - self._topics[topic].age) > TOLERANCE
            is_named = meter.windows_off > PATIENCE and (stands_out or topic not in self.found)
            self._record(f"{topic} for {link}", Skew(meter.age, 0.0) if is_named else None)

    def advice(self) -> list[str]:
        """One sentence for each offset, however many topics have it."""
        first = {_kind(skew): name for name, skew in reversed(self.found.items())}
        return [_sentence(name, self.found[name]) for name in first.values()]

    def _judge_topic(self, topic: str) -> None:
        meter, skew = self._topics[topic], None
        if meter.windows_off and topic in self._range_ages and not meter.has_agreed:
            difference = meter.age - min(self._range_ages.values(), key=abs)
            skew = Skew(meter.age, difference) if abs(difference) > TOLERANCE else None
        if not skew and meter.windows_off >= PATIENCE:
            skew = Skew(meter.age, 0.0)
        self._record(topic, skew)

    def _record(self, name: str, skew: Skew | None) -> None:
        if skew is None:
            self.found.pop(name, None)
            return
        self.found[name] = skew
        if _kind(skew) not in self._said:
            self._said.add(_kind(skew))
            self._warn(_sentence(name, skew))


def _kind(skew: Skew) -> tuple[int, bool]:
    return round(skew.age / (2 * TOLERANCE)), bool(skew.correction)


def _sentence(name: str, skew: Skew) -> str:
    side = "behind" if skew.age > 0 else "ahead of"
    start = f"stamps on {name} are {abs(skew.age):.2f} s {side} the receive time"
    real = "if the messages are really that late, give their source `keep_stamps: true`"
    if skew.correction:
        start += ", and are moved to agree with the other ranges"
        return f"{start}: synchronise the clocks, or {real}"
    return f"{start}: synchronise the clocks or give their source `stamp: receipt`, or {real}"
