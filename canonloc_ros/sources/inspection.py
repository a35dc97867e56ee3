"""What a recording holds, and a config that reads it."""

from __future__ import annotations

import json
import re
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from canonloc_ros.sources.adapter.presets import ODOMETRY
from canonloc_ros.sources.adapter.source import KINDS, Source
from canonloc_ros.sources.bags import Topic
from canonloc_ros.sources.bodies import carriers
from canonloc_ros.sources.config import Config
from canonloc_ros.sources.config_keys import VERSION
from canonloc_ros.sources.feeds import open_feed
from canonloc_ros.sources.files import PathLike
from canonloc_ros.sources.names import listing, natural
from canonloc_ros.sources.records import Batch, Position, Warn, default_warn

_SAMPLE = 100_000  # ranges kept for the median


@dataclass(frozen=True)
class TopicSummary:
    name: str
    type: str
    count: int
    use: str  # ranges, anchors, truth, odometry, several of these, or ""


@dataclass(frozen=True)
class Inspection:
    kind: str
    duration: float  # s
    topics: tuple[TopicSummary, ...]
    readings: int
    links: int
    devices: tuple[str, ...]
    anchors: tuple[str, ...]
    truth: tuple[str, ...]
    odometry: tuple[str, ...]  # topics
    ranges: tuple[float, float, float] | None  # least, median and greatest, m
    dropped: dict[str, int]
    notes: tuple[str, ...]
    config: str  # a parameter file; "" if the recording needs none or none can be told


def inspect_recording(
    path: PathLike, config: Config | None = None, warn: Warn = default_warn
) -> Inspection:
    """Reads the whole recording once. Unlike a replay, this accepts one without ranges."""
    notes: list[str] = []
    feed = open_feed(Path(path), config or Config(), warn)
    tally = _Tally(feed.config)
    try:
        whole = [Batch(feed.start, feed.readings)] if feed.readings else None
        for batch in whole or feed.batches(notes.append, tally.dropped):
            tally.add(batch)
    finally:
        feed.close()
    if any("preset" not in source.given for source in feed.guessed):
        notes.append("sources without a preset are guessed from names: check their ids and units")
    given = () if config is None else config.sources
    topics = tuple(TopicSummary(*t, _use(t, feed.config.sources)) for t in feed.topics)
    odometry = [t for t in topics if t.type == ODOMETRY and t.count and t.use in ("", "odometry")]
    if unread := [topic.name for topic in odometry if not topic.use]:
        notes.append(
            f"odometry on {listing(unread, 3)} is not read until a source says whose it is, as in "
            f"sources: {{wheels: {{topic: {unread[0]}, odometry: ID}}}}"
        )
    return Inspection(
        kind=feed.kind,
        duration=feed.end - feed.start if feed.timed else 0.0,
        topics=topics,
        readings=tally.count,
        links=len(tally.links),
        devices=_sorted(tally.devices),
        anchors=_sorted(tally.anchors),
        truth=_sorted(tally.truth),
        odometry=tuple(topic.name for topic in odometry),
        ranges=tally.spread(),
        dropped=dict(tally.dropped),
        notes=(*notes, *tally.findings()),
        config=_as_yaml([*given, *feed.guessed]) if feed.guessed else "",
    )


class _Tally:
    def __init__(self, config: Config) -> None:
        self.count = 0
        self.links: set[frozenset[str]] = set()
        self.anchors: dict[str, Position] = dict(config.anchors)
        self.truth: set[str] = set()
        self.dropped: Counter[str] = Counter()
        self._anchor_frames: set[str] = set()
        self._truth_frames: set[str] = set()
        self._carriers = carriers(config.bodies)
        self._radio_range = config.settings.radio_range
        self._least, self._greatest = np.inf, 0.0
        self._sample: list[float] = []
        self._stride = 1

    @property
    def devices(self) -> set[str]:
        return {device for link in self.links for device in link}

    def add(self, batch: Batch) -> None:
        self.anchors |= {place.id: place.position for place in batch.anchors}
        self.truth.update(place.id for place in batch.truth)
        self._anchor_frames.update(place.frame for place in batch.anchors)
        self._truth_frames.update(place.frame for place in batch.truth if place.frame)
        readings = batch.readings and batch.readings.usable(self._radio_range, self.dropped)
        if not readings:
            return
        ends = zip(map(str, readings.first), map(str, readings.second), strict=True)
        self.links.update(map(frozenset, ends))
        ranges = readings.ranges.tolist()
        self._least, self._greatest = min(self._least, *ranges), max(self._greatest, *ranges)
        self._sample += ranges[-self.count % self._stride :: self._stride]
        self.count += len(ranges)
        while len(self._sample) > _SAMPLE:
            self._sample, self._stride = self._sample[::3], self._stride * 3

    def spread(self) -> tuple[float, float, float] | None:
        return (self._least, float(np.median(self._sample)), self._greatest) if self.count else None

    def findings(self) -> Iterable[str]:
        devices, spread = self.devices, self.spread()
        if spread is None:
            yield "no ranges were found: describe the driver's message under `sources` in a config"
            return
        if spread[1] > 500:
            yield f"the median range is {spread[1]:.0f}: if it is not in metres, set its scale"
        if not self.anchors:
            yield "no anchor positions: give them, or the result is a survey in a frame of its own"
        if unheard := set(self.anchors) - devices:
            yield f"no range reaches these anchors: {listing(_sorted(unheard))}"
        if self._anchor_frames and (frames := self._truth_frames - self._anchor_frames):
            yield (
                f"the truth is in the frame {listing(sorted(frames))}: unless that is the "
                "anchors' too, score with --align"
            )
        devices = {self._carriers.get(device, device) for device in devices}
        if unheard := self.truth - devices:
            yield f"these ids have truth but no range: {listing(_sorted(unheard))}"
        if self.truth and (unknown := devices - self.truth - set(self.anchors)):
            yield f"these devices have no truth: {listing(_sorted(unknown))}"


def _sorted(ids: Iterable[str]) -> tuple[str, ...]:
    return tuple(sorted(ids, key=natural))


def _use(topic: Topic, sources: Sequence[Source]) -> str:
    uses = set()
    for source in sources:
        if source.match(topic.name, topic.type) is not None:
            uses |= source.gives
    return ", ".join(use for use in KINDS if use in uses)


def _as_yaml(sources: Sequence[Source]) -> str:
    lines = ["/**:", "  ros__parameters:", f"    config_version: {VERSION}", "    sources:"]
    for source in sources:
        lines.append(f"      {_key(source.name)}:")
        lines += [f"        {key}: {_value(value)}" for key, value in source.given.items()]
    return "\n".join(lines) + "\n"


def _key(name: str) -> str:
    return name if re.fullmatch(r"[A-Za-z]\w*", name) else _value(name)


def _value(value: Any) -> str:
    return json.dumps(value, ensure_ascii=False)  # JSON is YAML, and it quotes all text
