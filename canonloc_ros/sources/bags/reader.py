"""A bag of any storage format, in one file or several, as one stream of messages."""

from __future__ import annotations

import re
import tempfile
from collections import Counter
from collections.abc import Collection, Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import Any

from canonloc_ros.errors import InputError
from canonloc_ros.sources.bags import mcap, ros1, sqlite
from canonloc_ros.sources.bags.codec import (
    RANGE,
    RANGE_WITH_VARIANCE,
    Codec,
    Undecodable,
)
from canonloc_ros.sources.bags.library import load
from canonloc_ros.sources.bags.storage import Channel, Damage, Storage, Topic, merge
from canonloc_ros.sources.files import PathLike
from canonloc_ros.sources.names import listing, natural
from canonloc_ros.sources.records import Warn, default_warn

_PART = re.compile(r".*\.(mcap|db3|bag)(\.zstd?|\.active)?", re.IGNORECASE)
_METADATA = "metadata.yaml"


def is_bag(path: PathLike) -> bool:
    path = Path(path)
    try:
        if path.is_dir():
            return bool(_parts(path)) or (path / _METADATA).exists()
        if not path.is_file():
            return False
        magics = (b"#ROSBAG", mcap.MAGIC, sqlite.MAGIC)
        is_named = path.name == _METADATA or bool(_PART.fullmatch(path.name))
        return is_named or _start(path).startswith(magics)
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror}") from None


class Bag:
    """A folder with the parts of one recording, or a single file. metadata.yaml is not needed.

    `definitions` are .msg files, or folders of them, for types that the bag does not embed.
    """

    def __init__(
        self, path: PathLike, warn: Warn = default_warn, definitions: Sequence[PathLike] = ()
    ) -> None:
        self.path = Path(path).parent if Path(path).name == _METADATA else Path(path)
        self.progress = 0.0
        self.undecodable = 0
        self._warn, self._said = warn, set[str]()
        self._definitions = [*map(Path, definitions), self.path]
        self._codecs: dict[tuple[str, ...], Codec] = {}
        self._scratch = tempfile.TemporaryDirectory(prefix="canonloc-")
        try:
            self._parts = self._open_parts()
        except BaseException:
            self.close()
            raise
        counts: Counter[tuple[str, str]] = Counter()
        for part in self._parts:
            for key, channel in part.channels.items():
                counts[channel.topic, _public(channel.type)] += part.counts[key]
        self.topics = tuple(Topic(*key, count) for key, count in sorted(counts.items()))
        self.format = self._parts[0].format
        self.start = min(part.start for part in self._parts)
        self.end = max(part.end for part in self._parts)

    def __enter__(self) -> Bag:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        self._scratch.cleanup()

    def problem(self, topic: Topic) -> str:
        """Why the messages of this topic cannot be decoded; "" if they can."""
        try:
            for part in self._parts:
                for channel in part.wanted([topic.name]).values():
                    self._codec(channel)
        except InputError as error:
            return str(error)
        return ""

    def messages(self, names: Collection[str] | None = None) -> Iterator[tuple[Topic, int, Any]]:
        """Topic, receive time in ns and message, in order of that time."""
        topics = {(topic.name, topic.type): topic for topic in self.topics}
        names = {topic.name for topic in self.topics} if names is None else set(names)
        self.progress, self.undecodable = 0.0, 0
        streams = [(part.start, partial(part.records, names)) for part in self._parts]
        try:
            for time, channel, data in merge(streams):
                self.progress = min(1.0, (time - self.start) / max(1, self.end - self.start))
                try:
                    message = self._codec(channel).decode(data)
                except Undecodable as error:
                    self.undecodable += 1
                    self._say(channel.topic, f"skipping messages on {channel.topic}: {error}")
                    continue
                yield topics[channel.topic, _public(channel.type)], time, message
        except (Damage, OSError) as error:
            raise InputError(f"{self.path}: cannot be read: {error}") from None
        self.progress = 1.0
        self._report_damage(self._parts)

    def _codec(self, channel: Channel) -> Codec:
        if channel[1:] not in self._codecs:
            try:
                self._codecs[channel[1:]] = Codec(channel, self._definitions)
            except InputError as error:
                raise InputError(f"{self.path}: {error}") from None
        return self._codecs[channel[1:]]

    def _open_parts(self) -> list[Storage]:
        load("rosbags")
        parts, faults = [], []
        try:
            files = _parts(self.path) if self.path.is_dir() else [self.path]
            if missing := _missing_parts(self.path, files):
                faults.append(f"{_METADATA} lists {listing(missing)}, which is not there")
            for file in files:
                try:
                    parts.append(self._open(file))
                except Damage as damage:
                    faults.append(f"{file.name} cannot be read: {damage}")
        except OSError as error:
            raise InputError(f"{self.path}: cannot be read: {error.strerror}") from None
        if not any(part.counts.total() for part in parts):
            if any(part.damaged for part in parts):
                faults.append("it was cut off before its first whole message")
            raise InputError(f"{self.path}: {faults[0] if faults else 'holds no messages'}")
        for fault in faults:
            self._say(fault, f"{fault}; the rest is used")
        self._report_damage(parts)
        return [part for part in parts if part.counts.total()]

    def _open(self, file: Path) -> Storage:
        scratch, whole = Path(self._scratch.name), True
        if file.suffix in (".zstd", ".zst"):
            whole = _unpack_file(file, scratch / file.stem)
            file = scratch / file.stem
        start = _start(file)
        storage: Storage
        if start.startswith(mcap.MAGIC):
            storage = mcap.open_mcap(file)
        elif start.startswith(sqlite.MAGIC):
            storage = sqlite.SqliteStorage(file, scratch)
        elif start.startswith(ros1.MAGIC):
            storage = ros1.Ros1Storage(file)
        else:
            raise Damage("it is no MCAP, sqlite3 or ROS 1 bag" if start else "it is empty")
        storage.damaged |= not whole
        return storage

    def _report_damage(self, parts: list[Storage]) -> None:
        for name in (part.path.name for part in parts if part.damaged):
            self._say(
                name, f"{name} was cut off or is damaged; the messages that are whole are used"
            )

    def _say(self, subject: str, message: str) -> None:
        if subject not in self._said:
            self._said.add(subject)
            self._warn(f"{self.path}: {message}")


def _public(kind: str) -> str:
    return RANGE if kind == RANGE_WITH_VARIANCE else kind


def _start(file: Path) -> bytes:
    with file.open("rb") as stream:
        return stream.read(16)


def _parts(folder: Path) -> list[Path]:
    """The files of a bag. A recorder that is stopped while it compresses leaves a part twice."""
    names = {
        file.name for file in folder.iterdir() if _PART.fullmatch(file.name) and file.is_file()
    }
    names = {name for name in names if Path(name).stem not in names and not name.startswith("._")}
    return [folder / name for name in sorted(names, key=natural)]


def _missing_parts(folder: Path, files: list[Path]) -> list[str]:
    if not (folder / _METADATA).is_file():
        return []
    text = (folder / _METADATA).read_text(errors="replace")
    listed = re.findall(r"([^\s/'\"]+\.(?:mcap|db3))(?:\.zstd)?['\"]?$", text, re.MULTILINE)
    present = [file.name for file in files]
    return sorted({name for name in listed if not any(name in other for other in present)})


def _unpack_file(source: Path, target: Path) -> bool:
    """False if only the start of the file could be had."""
    zstd = load("zstd")
    with zstd.open(source, "rb") as packed, target.open("wb") as unpacked:
        try:
            while block := packed.read1(1 << 16):
                unpacked.write(block)
        except (EOFError, zstd.ZstdError):
            return False
    return True
