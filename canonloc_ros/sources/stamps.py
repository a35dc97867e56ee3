"""Which time a message is given: its stamp, or when it was received."""

from __future__ import annotations

from collections import Counter
from typing import Any, NamedTuple

from canonloc_ros.sources.records import Warn
from canonloc_ros.sources.skew import SkewWatch

TIMELY = 1.0  # s; a stamp this near the receive time shows that the sender shares our clock
LATE = 60.0  # s; how old a message from such a sender can be and keep its stamp
EARLY = 5.0  # s; how far our clock, /clock under load for one, can lag behind that sender


def seconds(stamp: Any) -> float:
    return float(stamp.sec + stamp.nanosec / 1e9)


class Stream(NamedTuple):
    """A topic, and what its source says of its stamps."""

    topic: str
    of_ranges: bool = False
    on_receipt: bool = False
    keep_stamps: bool = False  # a steady age is a delay, and no offset of the clock


class StampRule:
    """Zero stamps and those on another clock give way to the receive time.

    A topic that has once been timely is trusted further. Its backlog after an outage is old data
    and must stay so, whereas a topic that is seconds off from the start has another clock.
    """

    def __init__(self, warn: Warn) -> None:
        self.restamped: Counter[str] = Counter()
        self.offset = 0.0  # s; receive time minus stamp, of the last message on another clock
        self.skews = SkewWatch(warn)
        self._warn = warn
        self._trusted: set[str] = set()
        self._said: set[bool] = set()

    def time(self, stream: Stream, stamp: float | None, received: float, link: str = "") -> float:
        """`stamp` is None for a message that is not meant to have one. `link` tells the senders
        on one topic apart."""
        topic, stamp = stream.topic, None if stream.on_receipt else stamp
        if stamp and self._is_kept(topic, received - stamp):
            if stream.keep_stamps:
                return stamp
            correction = self.skews.correction(topic, received - stamp, received, stream.of_ranges)
            if link:
                self.skews.watch_link(topic, link, received - stamp, received)
            return stamp + correction
        if stream.of_ranges and topic not in self._trusted:
            self.skews.on_receive_time(topic)
        if stamp is not None and stamp != received:
            self._say(topic, stamp, received - stamp)
        return received

    def _is_kept(self, topic: str, age: float) -> bool:
        if abs(age) <= TIMELY:
            self._trusted.add(topic)
        return topic in self._trusted and -EARLY <= age <= LATE

    def _say(self, topic: str, stamp: float, age: float) -> None:
        self.restamped[topic] += 1
        self.offset = age if stamp else self.offset
        if bool(stamp) not in self._said:
            self._said.add(bool(stamp))
            size = f"{abs(age) / 86400:.1f} days" if abs(age) > 172800 else f"{abs(age):.1f} s"
            far = f"{size} {'behind' if age > 0 else 'ahead of'} the clock"
            self._warn(
                f"stamps on {topic} are {far if stamp else 'zero'}: the receive time is used, "
                "here and on any other such topic"
            )
