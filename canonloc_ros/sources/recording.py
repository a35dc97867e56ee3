"""Any recording as one stream of batches: a bag, a table, rostopic files or a serial log."""

from __future__ import annotations

import dataclasses
import heapq
import itertools
import math
from collections import Counter
from collections.abc import Collection, Iterator, Mapping
from pathlib import Path

import numpy as np

from canonloc_ros.arrays import Floats
from canonloc_ros.errors import InputError
from canonloc_ros.model.readings import Readings
from canonloc_ros.settings.node import NodeSettings
from canonloc_ros.sources.bodies import check_antennas, lever_arms, uses_frames
from canonloc_ros.sources.config import Config
from canonloc_ros.sources.feeds import Feed, open_feed
from canonloc_ros.sources.files import PathLike
from canonloc_ros.sources.frame_tree import FrameTree
from canonloc_ros.sources.names import listing
from canonloc_ros.sources.odometry import named_odometry
from canonloc_ros.sources.records import (
    Batch,
    Place,
    Position,
    Track,
    Warn,
    default_warn,
    odometry_poses,
)
from canonloc_ros.sources.spelling import check_ids, ids_in, spelt_twice
from canonloc_ros.sources.tables.moments import DAY

UNTRACKED = "a network that is solved once uses no bodies and no odometry: each antenna is a node"
_TICKS = {"milliseconds": 1e-3, "microseconds": 1e-6, "nanoseconds": 1e-9}


class Recording:
    """Iterate over it for the batches in order of receive time. Made by `open_recording`."""

    def __init__(self, path: Path, feed: Feed, warn: Warn) -> None:
        self.path, self.feed, self._warn = path, feed, warn
        self.kind, self.timed = feed.kind, feed.timed
        self.anchor_frame = self.truth_frame = ""  # as far as it has been read
        self.dropped: Counter[str] = Counter()

    def __enter__(self) -> Recording:
        return self

    def __exit__(self, *_: object) -> None:
        self.feed.close()

    @property
    def config(self) -> Config:
        return self.feed.config

    @property
    def progress(self) -> float:
        return self.feed.progress

    def __iter__(self) -> Iterator[Batch]:
        self.dropped.clear()
        moving = self.align(self.config.anchor_tracks, "the anchors file")
        batches = self.feed.batches(self._warn, self.dropped)
        first = next(batches, None)
        if first is None:
            return
        anchors = self.config.anchors
        if anchors:
            places = tuple(Place(k, anchors[k], first.time) for k in anchors)
            yield self._with_sigmas(Batch(first.time, None, places))
        frames: set[str] = set()
        streams = [_moves(device, track, first.time) for device, track in moving.items()]
        streams += [_drives(robot, track, first.time) for robot, track in self._odometry().items()]
        latest = first.time
        for batch in heapq.merge(*streams, itertools.chain([first], batches), key=lambda b: b.time):
            if batch.time > self.feed.end and not batch.readings and not batch.truth:
                continue
            frames.update(place.frame for place in batch.anchors if place.frame)
            if len(frames) > 1:
                raise InputError(
                    f"{self.path}: its anchors are given in different frames, "
                    f"{listing(sorted(frames))}; give them in one with an anchors file"
                )
            self.anchor_frame = next(iter(frames), "")
            self.truth_frame = batch.truth[0].frame if batch.truth else self.truth_frame
            latest = max(latest, batch.time) if self.timed else batch.time
            batch = self._with_sigmas(batch) if batch.anchors else batch
            yield batch if batch.time == latest else batch._replace(time=latest)

    def _with_sigmas(self, batch: Batch) -> Batch:
        places = (place._replace(sigma=self.config.sigma_of(place.id)) for place in batch.anchors)
        stated = self.config.anchor_sigmas or self.config.settings.anchor_sigma
        return batch._replace(anchors=tuple(places)) if stated else batch

    def bodies(self) -> dict[str, dict[str, Position]]:
        """The lever arms of the config's bodies. Frames are looked up in the recorded TF."""
        bodies, options = self.config.bodies, NodeSettings(**self.config.node)
        framed = {body for body, mounts in bodies.items() if uses_frames(mounts)}
        tree = self.feed.static_frames() if framed else FrameTree()
        stated = self._child_frames(framed) if framed and not options.base_frame_id else {}
        arms = {}
        for body, mounts in bodies.items():
            base = options.base_frame(body, stated.get(body, ""))
            try:
                arms[body] = lever_arms(mounts, tree, base, self.feed.start)
            except InputError as error:
                raise InputError(
                    f"bodies.{body} has antennas given by frame, but on /tf_static of {self.path} "
                    f"{error}; give their coordinates, or set base_frame_id"
                ) from None
        return arms

    def _child_frames(self, robots: set[str]) -> dict[str, str]:
        """What each robot's first odometry calls its frame."""
        frames: dict[str, str] = {}
        if any("odometry" in source.gives for source in self.config.sources):
            for batch in self.feed.batches(lambda _: None, Counter()):
                frames = {pose.id: pose.child_frame for pose in batch.odometry} | frames
                if robots <= frames.keys():
                    break
        return frames

    def _odometry(self) -> dict[str, Track]:
        if not (self.config.odometry and self.timed):
            return {}
        heard = ids_in(self.feed.readings) if self.feed.readings else set()
        return self.align(named_odometry(self.config, heard), "the odometry")

    def align(self, tracks: Mapping[str, Track], what: str = "the truth") -> dict[str, Track]:
        """Tracks from a file, on the clock of this recording's batches.

        Their times may be on that clock already, on that of stamps that were replaced by receive
        times, or counted from the first reading. They may be a board's ticks, or clock times on
        the other side of midnight.
        """
        timed = [track.times for track in tracks.values() if not track.static]
        if not timed or not self.timed:
            return dict(tracks)
        low, high = min(times[0] for times in timed), max(times[-1] for times in timed)
        start, end = self.feed.start, self.feed.end
        if unit := self._ticks(timed, low, high):
            self._warn(f"the times in {what} look like {unit}, and are taken as such")
            ticks = round(1 / _TICKS[unit])
            tracks = {k: dataclasses.replace(t, times=t.times / ticks) for k, t in tracks.items()}
            low, high = low / ticks, high / ticks
        if low <= end and high >= start:
            return dict(tracks)
        for shift, (before, after) in ((DAY, (start, end)), (-DAY, (low, high))):
            if 0 < before < DAY <= after < 2 * DAY and low + shift <= end and high + shift >= start:
                return _shifted(tracks, np.zeros(1), np.array([shift]))
        stamps, offsets = self.feed.stamp_offsets()
        if len(stamps) and low <= stamps[-1] and high >= stamps[0]:
            self._warn(f"{what} is on the clock of the stamps, and is moved with them")
            return _shifted(tracks, stamps, offsets)
        if low <= end - start and high >= 0:
            self._warn(f"the times in {what} are taken to count from the first reading")
            return _shifted(tracks, np.zeros(1), np.array([self._first_reading()]))
        raise InputError(
            f"{what} runs from {low:.3f} to {high:.3f} s and {self.path} from {start:.3f} to "
            f"{end:.3f} s: they do not overlap"
        )

    def _ticks(self, timed: list[Floats], low: float, high: float) -> str:
        """The unit in which these times match the recording better than in seconds, or ""."""
        steps = np.concatenate([np.diff(times) for times in timed])
        if not len(steps) or np.median(steps) < 2:  # as milliseconds, that would be over 500 Hz
            return ""
        start, end = self.feed.start, self.feed.end
        matches = {
            unit: max(
                _overlap((low * s, high * s), span) for span in ((start, end), (0, end - start))
            )
            for unit, s in {"": 1.0, **_TICKS}.items()
        }
        best = max(matches, key=matches.__getitem__)
        return best if matches[best] > 0.1 else ""

    def _first_reading(self) -> float:
        batches = self.feed.batches(lambda _: None, Counter())
        return next((float(b.readings.times.min()) for b in batches if b.readings), self.feed.start)


def open_recording(
    path: PathLike, config: Config | None = None, warn: Warn = default_warn
) -> Recording:
    """If `config` has no source of ranges, they are worked out from the messages."""
    feed = open_feed(Path(path), config or Config(), warn)
    try:
        feed.check(warn)
    except BaseException:
        feed.close()
        raise
    return Recording(Path(path), feed, warn)


def read_network(
    path: PathLike, config: Config | None = None, warn: Warn = default_warn
) -> tuple[Readings, dict[str, Position]]:
    """All readings of any recording at once, and where its anchors were last."""
    return read_whole(path, config or Config(), warn)[:2]


def read_whole(
    path: PathLike, config: Config, warn: Warn
) -> tuple[Readings, dict[str, Position], Config]:
    """As `read_network`, and the config with what the recording adds to it, such as a datum."""
    if config.bodies or config.odometry:
        warn(UNTRACKED)
    if config.anchor_tracks:
        moving = listing(config.anchor_tracks)
        raise InputError(
            f"fixed anchors are needed to solve a network once, but these move: {moving}"
        )
    with open_recording(path, config, warn) as recording:
        whole = recording.feed.readings
        parts, anchors = [], dict(config.anchors)
        for batch in () if whole else recording:
            parts += [batch.readings] if batch.readings else []
            anchors |= {place.id: place.position for place in batch.anchors}
    if not whole and not parts:
        raise InputError(f"{path}: holds no range; `canonloc inspect` says what it has")
    readings = whole or Readings.join(parts)
    check_site(ids_in(readings), anchors, config, warn)
    return readings, anchors, recording.config


def check_site(heard: set[str], anchors: Collection[str], config: Config, warn: Warn) -> None:
    """Whether the ids of the readings are those of the anchors, the heights and the antennas."""
    check_ids(heard, anchors, config.heights)
    check_antennas(config.bodies, heard, warn)
    if doubt := spelt_twice(heard):
        warn(doubt)


def _overlap(first: tuple[float, float], second: tuple[float, float]) -> float:
    """The share of two spans of time that lies in both."""
    common = min(first[1], second[1]) - max(first[0], second[0])
    return common / (max(first[1], second[1]) - min(first[0], second[0])) if common > 0 else 0.0


def _shifted(tracks: Mapping[str, Track], times: Floats, offsets: Floats) -> dict[str, Track]:
    return {
        device: dataclasses.replace(
            track, times=track.times + np.interp(track.times, times, offsets)
        )
        for device, track in tracks.items()
    }


def _moves(device: str, track: Track, start: float) -> Iterator[Batch]:
    for time, position in zip(track.times.tolist(), track.positions, strict=True):
        if not math.isnan(start):
            yield Batch(max(time, start), None, (Place(device, tuple(position.tolist()), time),))


def _drives(robot: str, track: Track, start: float) -> Iterator[Batch]:
    """From the last pose before `start` on."""
    first = max(int(np.searchsorted(track.times, start, side="right")) - 1, 0)
    for row in range(first, len(track.times)):
        (pose,) = odometry_poses(robot, track, slice(row, row + 1))
        yield Batch(max(pose.time, start), odometry=(pose,))
