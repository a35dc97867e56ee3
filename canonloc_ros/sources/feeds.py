"""The kinds of recording behind `Recording`: those of messages, and tables."""

from __future__ import annotations

import dataclasses
from collections import Counter
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from canonloc_ros.arrays import Floats
from canonloc_ros.errors import InputError
from canonloc_ros.model.readings import Readings
from canonloc_ros.sources.adapter.source import Source
from canonloc_ros.sources.bags import Bag, Topic, is_bag
from canonloc_ros.sources.bodies import carriers
from canonloc_ros.sources.config import Config
from canonloc_ros.sources.decoder import Decoder
from canonloc_ros.sources.frame_tree import FrameTree
from canonloc_ros.sources.geodetic import Datum
from canonloc_ros.sources.guess import Log, guess_sources, own_sources
from canonloc_ros.sources.names import listing
from canonloc_ros.sources.records import Batch, Warn
from canonloc_ros.sources.rostopic import RostopicLog, is_rostopic
from canonloc_ros.sources.tables.grid import Document
from canonloc_ros.sources.tables.ranges import parse_log


class Feed:
    """Can be read any number of times."""

    kind: str
    config: Config
    start: float  # s, receive time
    end: float
    timed = True
    progress = 0.0
    topics: tuple[Topic, ...] = ()
    guessed: tuple[Source, ...] = ()
    advice: tuple[str, ...] = ()  # on the senders' clocks, once the batches have been read
    readings: Readings | None = None  # all of them, where they are in memory anyway

    def batches(self, warn: Warn, dropped: Counter[str]) -> Iterator[Batch]:
        raise NotImplementedError

    def check(self, warn: Warn) -> None:
        """Refuse a recording that can give no range, and say what had to be assumed."""

    def stamp_offsets(self) -> tuple[Floats, Floats]:
        """Samples of the stamps on another clock, and what brings each to its receive time."""
        return np.empty(0), np.empty(0)

    def static_frames(self) -> FrameTree:
        """What was recorded on /tf_static."""
        return FrameTree()

    def close(self) -> None:
        pass


def open_feed(path: Path, config: Config, warn: Warn) -> Feed:
    if is_bag(path):
        definitions = [source.definition for source in config.sources if source.definition]
        bag = Bag(path, warn, definitions)
        try:
            return MessageFeed(path, bag, f"{bag.format} bag", config, warn)
        except BaseException:
            bag.close()
            raise
    if path.is_dir():
        return MessageFeed(path, RostopicLog.of_folder(path, warn), "rostopic CSV", config, warn)
    document = Document.read(path, warn)
    if is_rostopic(document) and not config.columns:
        return MessageFeed(path, RostopicLog([document]), "rostopic CSV", config, warn)
    return TableFeed(document, config)


class TableFeed(Feed):
    def __init__(self, document: Document, config: Config) -> None:
        self._log = log = parse_log(document, config.columns)
        self.kind, self.timed, self.config = log.kind, log.timed, config
        self.start, self.end = float(log.readings.times.min()), float(log.readings.times.max())
        self.readings = None if log.anchors else log.readings

    def batches(self, warn: Warn, dropped: Counter[str]) -> Iterator[Batch]:
        for progress, batch in self._log.batches():
            self.progress = progress
            yield batch.without_anchors(self.config.anchors)


class MessageFeed(Feed):
    def __init__(self, path: Path, log: Log, kind: str, config: Config, warn: Warn) -> None:
        self._path, self._log, self._given = path, log, config.sources
        self.kind, self.topics = kind, log.topics
        self.start, self.end = _seconds(log.start), _seconds(log.end)
        own = own_sources(log.topics, config.sources)
        if not any(source.gives_ranges for source in config.sources):
            known, bodies = (*config.sources, *own), carriers(config.bodies)
            self.guessed = guess_sources(log, known, warn, bool(config.anchors), bodies)
        self.config = dataclasses.replace(config, sources=(*config.sources, *own, *self.guessed))
        if not config.datum and any(source.geodetic for source in self.config.sources):
            self.config = dataclasses.replace(self.config, datum=self._datum(), datum_derived=True)

    def check(self, warn: Warn) -> None:
        topics = listing(f"{topic.name} ({topic.type or 'no type'})" for topic in self.topics)
        used = [source for source in self.config.sources if self._topics_of(source)]
        for source in self._given:
            if source not in used:
                wanted = f"{source.topic} of {source.type or 'any type'}"
                warn(f"{self._path}: no topic matches sources.{source.name}, which is for {wanted}")
        if not any(source.gives_ranges for source in used):
            raise InputError(
                f"{self._path}: no topic is known to hold ranges; describe one under `sources` in "
                f"a config. The topics are {topics}"
            )
        for source in self.guessed:
            how = (
                f"by the preset {source.given['preset']}"
                if "preset" in source.given
                else "by a guess"
            )
            warn(
                f"reading {listing(self._topics_of(source), 2)} as "
                f"{'ranges' if source.gives_ranges else 'positions'} {how}; "
                "`canonloc inspect` shows the config"
            )

    def batches(self, warn: Warn, dropped: Counter[str]) -> Iterator[Batch]:
        decoder = Decoder(self.config, warn)
        decoder.dropped = dropped
        yield from self._decode(decoder)
        self.advice = tuple(decoder.stamps.skews.advice())
        if self._log.undecodable:
            dropped["undecodable"] += self._log.undecodable
        self.progress = 1.0

    def stamp_offsets(self) -> tuple[Floats, Floats]:
        decoder = Decoder(self.config, lambda _: None)
        pairs: list[tuple[float, float]] = []
        for batch in self._decode(decoder):
            offset = decoder.stamps.offset
            if offset and batch.readings and (not pairs or batch.time - offset > pairs[-1][0] + 1):
                pairs.append((batch.time - offset, offset))
            decoder.stamps.offset = 0.0
        stamps, offsets = np.array(pairs).reshape(-1, 2).T
        return stamps, offsets

    def static_frames(self) -> FrameTree:
        tree = FrameTree()
        names = [t.name for t in self.topics if t.name.endswith("/tf_static") and t.count]
        for _, _, message in self._log.messages(names) if names else ():
            tree.add(message, static=True)
        return tree

    def close(self) -> None:
        self._log.close()

    def _datum(self) -> Datum | None:
        """That of the first geodetic anchor, which truth that comes before it needs too."""
        sources = tuple(source for source in self.config.sources if source.geodetic)
        decoder = Decoder(dataclasses.replace(self.config, sources=sources), lambda _: None)
        return next((decoder.datum for _ in self._decode(decoder) if decoder.datum), None)

    def _topics_of(self, source: Source) -> list[str]:
        return [t.name for t in self.topics if t.count and source.match(t.name, t.type) is not None]

    def _decode(self, decoder: Decoder) -> Iterator[Batch]:
        reads = {topic: decoder.adapted(topic.name, topic.type) for topic in self.topics}
        for topic, time, message in self._log.messages([t.name for t in reads if reads[t]]):
            self.progress = self._log.progress
            if (read := reads[topic]) and (batch := read(message, _seconds(time))):
                yield batch


def _seconds(nanoseconds: int) -> float:
    """Rounds as a stamp does, so that a message received at its stamp has one time."""
    return nanoseconds // 10**9 + nanoseconds % 10**9 / 1e9
