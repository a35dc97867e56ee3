"""Works out from a recording's own messages which sources would read it."""

from __future__ import annotations

import itertools
import re
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from canonloc_ros.errors import InputError
from canonloc_ros.sources.adapter.patterns import type_matches
from canonloc_ros.sources.adapter.presets import OWN_TYPES, PRESETS
from canonloc_ros.sources.adapter.source import KINDS, Source
from canonloc_ros.sources.bags import Bag, Topic
from canonloc_ros.sources.config import Config
from canonloc_ros.sources.decoder import Decoder
from canonloc_ros.sources.families import Keys, families, values_at
from canonloc_ros.sources.guess_anchors import ANCHOR_WORDS, guess_anchor_list, pose_path
from canonloc_ros.sources.guess_fields import guess_ranges
from canonloc_ros.sources.names import listing
from canonloc_ros.sources.records import LONE_TAG, Batch, Warn
from canonloc_ros.sources.rostopic import RostopicLog
from canonloc_ros.sources.serial_lines import SerialParser

Log = Bag | RostopicLog
Samples = dict[Topic, list[Any]]

_SAMPLE = 40  # messages per topic
_TRUTH = re.compile(
    r"truth|vicon|vrpn|mocap|motion_?capture|optitrack|natnet|qualisys|nokov|phasespace|leica"
    r"|lighthouse|(?<![a-z])(gt|vive)(?![a-z])",
    re.I,
)
_STANDARD = re.compile(
    r"(std|sensor|geometry|nav|visualization|diagnostic|tf2|rosgraph)_msgs/|rcl_"
)
_MAY_HOLD_RANGES = re.compile(r"sensor_msgs/msg/(Range|PointCloud2)|std_msgs/msg/Float(32|64)")


def own_sources(topics: Sequence[Topic], given: Sequence[Source]) -> tuple[Source, ...]:
    """For the topics that have our names and types, in whichever namespace they were recorded."""
    found: dict[str, list[Topic]] = {}
    chosen = set()
    for topic in topics:
        namespace, _, name = topic.name.rpartition("/")
        claims = [s for s in given if s.match(topic.name, topic.type) is not None]
        chosen |= {namespace for source in claims if source.own == name}
        if topic.count and OWN_TYPES.get(name) == topic.type and not claims:
            found.setdefault(namespace, []).append(topic)
    networks = [
        namespace
        for namespace, own in found.items()
        if any(t.name.endswith("/anchors") for t in own)
        and any(t.type != OWN_TYPES["anchors"] for t in own)
    ]
    if len(networks) > 1 and not chosen:
        raise InputError(
            f"the bag holds several networks, in {listing(n or '/' for n in networks)}; choose one "
            f"with a source like {{preset: canonloc_anchors, topic: {networks[0]}/anchors}}"
        )
    return tuple(
        Source(topic.name, {"preset": "canonloc_" + topic.name.split("/")[-1], "topic": topic.name})
        for namespace, own in found.items()
        if not chosen or namespace in chosen
        for topic in own
    )


def guess_sources(
    log: Log,
    own: Sequence[Source],
    warn: Warn,
    has_anchors: bool = False,
    carriers: Mapping[str, str] | None = None,
) -> tuple[Source, ...]:
    """Presets where they fit, else what field and topic names suggest. `own` is known already.

    `carriers` gives the body of each antenna, since a truth is that of the body.
    """
    taken = {t.name for t in log.topics if any(s.match(t.name, t.type) is not None for s in own)}
    topics = [topic for topic in log.topics if topic.count and topic.name not in taken]
    given = {kind for source in own for kind in source.gives}
    presets = _presets()
    of_ranges = [t for t in topics if "ranges" not in given and _is_candidate(t, presets)]
    of_truth = [t for t in topics if "truth" not in given and _TRUTH.search(t.name)]
    lacks_anchors = not has_anchors and "anchors" not in given
    of_anchors = [t for t in topics if lacks_anchors and ANCHOR_WORDS.search(t.name + t.type)]
    wanted = [*of_truth, *of_ranges, *of_anchors]
    if not wanted:
        return ()
    samples = _sample(log, [*wanted, *(t for t in log.topics if t.name in taken)], warn)

    def among(chosen: list[Topic]) -> Samples:
        return {topic: samples[topic] for topic in chosen if topic in samples}

    def decoded() -> list[Batch]:
        return _decode([*own, *(Source("", keys) for keys in found)], samples) or []

    found = _boards_apart(list(_by_preset(among(of_ranges or of_anchors), presets)))
    found = [keys for keys in found if of_ranges or not Source("", keys).gives_ranges]
    if of_ranges and not any(Source("", keys).gives_ranges for keys in found):
        guesses = (guess_ranges(family, samples) for family in families(among(of_ranges)))
        found += [keys for keys in guesses if keys and _decode([Source("", keys)], samples)]
    found += itertools.islice(_anchor_lists(among(of_anchors), decoded()), 1)
    found += itertools.islice(_truth(among(of_truth), decoded(), carriers or {}), 1)
    return _named(found)


def _is_candidate(topic: Topic, presets: list[Source]) -> bool:
    if not _STANDARD.match(topic.type) or _MAY_HOLD_RANGES.fullmatch(topic.type):
        return True
    return any(source.match(topic.name, topic.type) is not None for source in presets)


def _presets() -> list[Source]:
    return [Source(name, {"preset": name}) for name in PRESETS if not name.startswith("canonloc_")]


def _sample(log: Log, topics: list[Topic], warn: Warn) -> Samples:
    """The first messages of each topic. A topic leaves the search once it has given some."""
    samples: Samples = {}
    for topic in dict.fromkeys(topics):
        problem = log.problem(topic) if isinstance(log, Bag) else ""
        if problem:
            warn(problem)
        elif topic.type.endswith("/PointCloud2"):  # one, since a lidar's are large
            samples[topic] = [x[2] for x in itertools.islice(log.messages([topic.name]), 1)]
        else:
            samples[topic] = []
    waiting = {topic.name for topic, sample in samples.items() if not sample}
    while waiting:
        seen = set()
        for topic, _, message in itertools.islice(log.messages(waiting), _SAMPLE * len(waiting)):
            seen.add(topic.name)
            if len(samples.setdefault(topic, [])) < _SAMPLE:
                samples[topic].append(message)
        waiting = waiting - seen if seen else set()
    return {topic: sample for topic, sample in samples.items() if sample}


def _by_preset(samples: Samples, presets: list[Source]) -> Iterator[Keys]:
    for topic, messages in samples.items():
        for keys in _candidates(topic, messages, presets):
            if _decode([Source("", keys)], {topic: messages}) is not None:
                yield keys
                break


def _boards_apart(found: list[Keys]) -> list[Keys]:
    """Several boards that do not name themselves are named after their topics."""
    boards = [keys for keys in found if Source("", keys).serial]
    for keys in boards if len(boards) > 1 else ():
        keys["from"] = keys["topic"].strip("/").replace("/", "_")
    return found


def _candidates(topic: Topic, messages: list[Any], presets: list[Source]) -> Iterator[Keys]:
    exactly, message = {"topic": topic.name}, messages[0]
    if topic.type == OWN_TYPES["ranges"] and message.header.frame_id.count(":") == 1:
        yield {"preset": "canonloc_ranges", **exactly}
    if topic.type == OWN_TYPES["range_batch"]:
        yield {"preset": "canonloc_range_batch", **exactly}
    for source in presets:
        # With lever arms in the message come several antennas per radio.
        if source.name == "ntu" and hasattr(message, "rqst_antenna_offset"):
            continue
        if source.serial:
            yield from _serial(topic, messages, source.name)
        elif source.match(topic.name, topic.type) is not None:
            yield {"preset": source.name, **({} if topic.type else exactly)}
        elif (
            topic.type and type_matches(source.type, topic.type) and not _STANDARD.match(topic.type)
        ):
            yield {"preset": source.name, **exactly, "from": LONE_TAG}


def _serial(topic: Topic, messages: list[Any], preset: str) -> Iterator[Keys]:
    parser, texts = SerialParser(), values_at("data", messages)
    if any(isinstance(text, str) and parser.feed(text, 0.0) for text in texts):
        yield {"preset": preset, "topic": topic.name}


def _decode(sources: Sequence[Source], samples: Samples) -> list[Batch] | None:
    """What the sources make of the samples; None if they do not fit them."""
    decoder = Decoder(Config(sources=tuple(sources)), lambda _: None)
    reads = {topic: decoder.adapted(topic.name, topic.type) for topic in samples}
    results = [read(m, 0.0) for topic, read in reads.items() if read for m in samples[topic]]
    batches = [batch for batch in results if batch]
    is_misfit = decoder.dropped["adapter_error"] or decoder.dropped["malformed_cloud"]
    return None if is_misfit and not batches else batches


def _devices(batches: list[Batch]) -> tuple[set[str], set[str]]:
    """Those in the ranges that are no known anchors, and those of them that measure."""
    readings = [batch.readings for batch in batches if batch.readings]
    anchors = {place.id for batch in batches for place in batch.anchors}
    measuring = {str(device) for r in readings for device in r.first} - anchors
    return measuring | {str(device) for r in readings for device in r.second} - anchors, measuring


def _anchor_lists(samples: Samples, batches: list[Batch]) -> Iterator[Keys]:
    unplaced, _ = _devices(batches)
    for family in families(samples):
        if keys := guess_anchor_list(family, samples, unplaced):
            yield keys


def _truth(samples: Samples, batches: list[Batch], carriers: Mapping[str, str]) -> Iterator[Keys]:
    devices, measuring = ({carriers.get(k, k) for k in ids} for ids in _devices(batches))
    for family in families(samples):
        messages = [message for topic in family.topics for message in samples[topic]]
        if not (path := pose_path(messages[0])):
            continue
        named = family.named_after(devices)
        if not named and devices.intersection(values_at("child_frame_id", messages)):
            named = family.pattern({}, True), "{child_frame_id}"
        if not named and len(family.topics) == len(measuring) == 1:
            named = family.topics[0].name, min(measuring)
        if named:
            yield {"topic": named[0], "truth": named[1], "truth_position": path}


def _named(found: list[Keys]) -> tuple[Source, ...]:
    sources, used = [], Counter[str]()
    for k, keys in enumerate(found):
        if keys not in found[:k]:
            name = keys.get("preset") or min(Source("", keys).gives, key=KINDS.index)
            used[name] += 1
            sources.append(Source(f"{name}_{used[name]}" if used[name] > 1 else name, keys))
    return tuple(sources)
