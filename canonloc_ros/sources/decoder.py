"""Messages to batches, the same way in the node and in a replay."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

from canonloc_ros.errors import InputError
from canonloc_ros.model.readings import Readings
from canonloc_ros.sources import native
from canonloc_ros.sources.adapter.extract import Extraction
from canonloc_ros.sources.adapter.fields import FieldError, field_names
from canonloc_ros.sources.adapter.presets import SLOT_POSITIONS
from canonloc_ros.sources.adapter.source import Source
from canonloc_ros.sources.config import NO_DATUM, Config
from canonloc_ros.sources.geodetic import Datum, parse_geodetic
from canonloc_ros.sources.records import Batch, Place, Warn, default_warn
from canonloc_ros.sources.serial_lines import SerialParser
from canonloc_ros.sources.slots import Slots
from canonloc_ros.sources.stamps import TIMELY, StampRule, Stream, seconds

Read = Callable[[Any, float], Batch | None]  # (message, receive time in seconds)


class Decoder:
    """Hands out one reading function per topic. These never raise on what a message holds:
    they count it in `dropped` and warn once per kind of fault."""

    def __init__(self, config: Config, warn: Warn = default_warn, namespace: str = "/") -> None:
        self.dropped: Counter[str] = Counter()
        self.datum = config.datum
        self.stamps = StampRule(warn)
        self.restamped = self.stamps.restamped
        self._config, self._warn, self._namespace = config, warn, namespace
        self._said: set[tuple[str, str]] = set()
        self._checked: set[str] = set()
        self._parsers: dict[tuple[str, str], SerialParser] = {}
        self._slots = Slots(config.anchors)
        self._slot_positions = _slot_positions(config.sources)

    def own(self, kind: str, topic: str = "", source: Source | None = None) -> Read:
        """For our topic `kind`: ranges, range_batch, anchors, truth or body_odometry."""
        decoders: dict[str, Callable[[Stream, Any, float], Batch | None]] = {
            "ranges": self._ranges,
            "range_batch": partial(self._ranges, decode=native.decode_cloud),
            "anchors": self._anchor,
            "truth": self._truth,
            "body_odometry": self._odometry,
        }
        decode, topic = decoders[kind], topic or kind
        stream = _stream(source, topic) if source else Stream(topic, kind.startswith("range"))

        def read(message: Any, received: float) -> Batch | None:
            try:
                return decode(stream, message, received)
            except native.Refusal as refusal:
                self._refuse(refusal.reason, topic, f"{topic}: {refusal}")
                return None

        return read

    def adapted(self, topic: str, kind: str) -> Read | None:
        """For the configured sources that match this topic and type; None if there are none."""
        reads = [
            self.own(source.own, topic, source)
            if source.own
            else partial(self._adapt, source, _stream(source, topic), parts)
            for source in filter(None, (*self._config.sources, self._slot_positions))
            if (parts := source.match(topic, kind, self._namespace)) is not None
        ]
        if len(reads) < 2:
            return reads[0] if reads else None
        return partial(_read_all, reads)

    def _ranges(
        self, stream: Stream, message: Any, received: float, decode: Any = native.decode_range
    ) -> Batch | None:
        header = message.header
        time = self.stamps.time(stream, seconds(header.stamp), received, header.frame_id[:100])
        readings = decode(message, time)
        return Batch(received, readings) if len(readings) else None

    def _anchor(self, stream: Stream, message: Any, received: float) -> Batch:
        # A latched anchor is as old as it likes, so its stamp is no cause for a warning.
        stamp = 0.0 if stream.on_receipt else seconds(message.header.stamp)
        time = stamp if stamp and abs(received - stamp) <= TIMELY else received
        batch = Batch(received, anchors=(native.decode_transform(message, time, "bad_anchor"),))
        return batch.without_anchors(self._config.anchors if self._config.anchors_pinned else ())

    def _truth(self, stream: Stream, message: Any, received: float) -> Batch:
        time = self.stamps.time(stream, seconds(message.header.stamp), received)
        return Batch(received, truth=(native.decode_transform(message, time, "bad_truth"),))

    def _odometry(self, stream: Stream, message: Any, received: float) -> Batch:
        time = self.stamps.time(stream, seconds(message.header.stamp), received)
        pose = native.decode_odometry(message, message.child_frame_id.strip(), time)
        return Batch(received, odometry=(pose._replace(child_frame=""),))  # that was the id

    def _adapt(
        self, source: Source, stream: Stream, parts: dict[str, str], message: Any, received: float
    ) -> Batch | None:
        if source.name not in self._checked:
            self._check_constants(source, message)
        clock, topic = partial(self.stamps.time, stream, received=received), stream.topic
        try:
            batch = self._extract(
                Extraction(source, message, parts, clock, self.dropped), topic, received
            )
        except native.Refusal as refusal:
            self._refuse(refusal.reason, topic, f"{topic}: {refusal}")
            return None
        except Exception as error:  # a plug-in's fault must not end the node either
            cause = str(error) if isinstance(error, FieldError) else repr(error)
            self._refuse("adapter_error", source.name, f"sources.{source.name} on {topic}: {cause}")
            return None
        if source.geodetic:
            batch = self._in_metres(batch, topic)
        if source.slots:
            batch = self._slots.identify(topic, batch)
        if source is self._slot_positions:
            batch = batch._replace(anchors=())
        # The config's survey overrides the coordinates that were once typed into the radios.
        if source.gives_ranges or self._config.anchors_pinned:
            batch = batch.without_anchors(self._config.anchors)
        return batch if any(batch[1:]) else None

    def _extract(self, extraction: Extraction, topic: str, received: float) -> Batch:
        if not extraction.source.serial:
            return extraction.batch(topic, received)
        key = extraction.source.name, topic
        if key not in self._parsers:
            self._parsers[key] = SerialParser(extraction.device())
        return extraction.serial_batch(self._parsers[key], received)

    def _in_metres(self, batch: Batch, topic: str) -> Batch:
        """Without a datum, the first anchor gives it."""

        def local(place: Place) -> Place:
            point = parse_geodetic(place.position, f"the position of {place.id!r}")
            if not self.datum and (self._config.anchors or not batch.anchors):
                raise InputError(NO_DATUM)
            self.datum = self.datum or Datum.below(point)
            return place._replace(position=self.datum.local_anchors({"": point})[""])

        try:
            anchors, truth = (tuple(map(local, places)) for places in (batch.anchors, batch.truth))
        except InputError as error:
            self._refuse("bad_position", topic, f"{topic}: {error}")
            anchors = truth = ()
        return batch._replace(anchors=anchors, truth=truth)

    def _check_constants(self, source: Source, message: Any) -> None:
        self._checked.add(source.name)
        names = [*field_names(message), *source.pattern.names]
        for key in ("from", "to", "anchor", "truth", "odometry"):
            text = str(source.given.get(key, "{"))
            if "{" not in text and text.replace("[", ".").split(".")[0] in names:
                self._warn(
                    f'sources.{source.name}.{key} is the fixed id {text!r}; write "{{{text}}}" '
                    "to take the id from there"
                )

    def _refuse(self, reason: str, where: str, message: str) -> None:
        self.dropped[reason] += 1
        if (reason, where) not in self._said:
            self._said.add((reason, where))
            self._warn(f"{message} (such messages are dropped and counted as {reason})")


def _stream(source: Source, topic: str) -> Stream:
    return Stream(topic, source.gives_ranges, source.on_receipt, source.keep_stamps)


def _slot_positions(sources: Sequence[Source]) -> Source | None:
    """Slots need their positions to be read, even if the config takes no anchors from them."""
    slotted = [source for source in sources if source.slots]
    if not slotted or any(source.anchor_position for source in slotted):
        return None
    return Source(SLOT_POSITIONS, {"preset": SLOT_POSITIONS, "rename": slotted[0].rename})


def _read_all(reads: Sequence[Read], message: Any, received: float) -> Batch | None:
    batches = [batch for read in reads if (batch := read(message, received))]
    readings = [batch.readings for batch in batches if batch.readings]
    anchors = tuple(place for batch in batches for place in batch.anchors)
    truth = tuple(place for batch in batches for place in batch.truth)
    joined = Readings.join(readings) if readings else None
    odometry = tuple(pose for batch in batches for pose in batch.odometry)
    return Batch(received, joined, anchors, truth, odometry) if batches else None
