"""What the storage formats have in common."""

from __future__ import annotations

import bz2
import heapq
import itertools
from collections import Counter
from collections.abc import Callable, Collection, Iterable, Iterator
from functools import partial
from pathlib import Path
from typing import NamedTuple

from canonloc_ros.sources.bags.library import load

MAX_CHUNK = 1 << 30  # bytes, once unpacked


class Topic(NamedTuple):
    name: str
    type: str
    count: int  # type: ignore[assignment]


class Channel(NamedTuple):
    """A topic as one file stores it."""

    topic: str
    type: str
    definition: str  # "" if the file has none
    encoding: str  # ros1 or cdr; others cannot be read


Record = tuple[int, Channel, bytes]  # receive time in ns, channel, serialized message
Stream = tuple[int, Callable[[], Iterable[Record]]]  # the time of its first record, its records


class Damage(Exception):
    """The file cannot be read beyond this point."""


class Storage:
    """One file of a bag. Opening it takes stock; it is read again for each call of `records`."""

    format = ""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.channels: dict[int, Channel] = {}
        self.counts: Counter[int] = Counter()
        self.start, self.end = 2**63, 0  # ns
        self.damaged = False

    def records(self, topics: Collection[str]) -> Iterator[Record]:
        """The messages of these topics in order of receive time."""
        raise NotImplementedError

    def wanted(self, topics: Collection[str]) -> dict[int, Channel]:
        return {key: channel for key, channel in self.channels.items() if channel.topic in topics}

    def note(self, channel: int, start: int, end: int, count: int = 1) -> None:
        self.counts[channel] += count
        self.start, self.end = min(self.start, start), max(self.end, end)


class Chunk(NamedTuple):
    position: int  # in the file
    start: int  # ns
    channels: frozenset[int]


class ChunkedStorage(Storage):
    """A file of chunks, of which only those that overlap in time are in memory together."""

    def __init__(self, path: Path) -> None:
        super().__init__(path)
        self.chunks: list[Chunk] = []

    def read_chunk(self, position: int) -> list[tuple[int, int, bytes]]:
        """Time, channel and data of each message that is whole. Adds to `channels` on the way."""
        raise NotImplementedError

    def take_stock(self, positions: Iterable[int]) -> None:
        """Read every chunk, for a file without an index."""
        for position in positions:
            if messages := self.read_chunk(position):
                for time, channel, _ in messages:
                    self.note(channel, time, time)
                channels = frozenset(message[1] for message in messages)
                self.chunks.append(Chunk(position, min(messages)[0], channels))

    def records(self, topics: Collection[str]) -> Iterator[Record]:
        wanted = self.wanted(topics)

        def read(position: int) -> list[Record]:
            messages = sorted(self.read_chunk(position), key=lambda message: message[0])
            return [(time, wanted[key], data) for time, key, data in messages if key in wanted]

        chunks = [chunk for chunk in self.chunks if not chunk.channels.isdisjoint(wanted)]
        return merge([(chunk.start, partial(read, chunk.position)) for chunk in chunks])


def merge(streams: Iterable[Stream]) -> Iterator[Record]:
    """Sorted streams as one. A stream is not opened before its time has come."""
    heap: list[tuple[int, int, Record | None, Iterator[Record]]] = [
        (start, order, None, itertools.chain.from_iterable(opener() for opener in [open_stream]))
        for order, (start, open_stream) in enumerate(streams)
    ]
    heapq.heapify(heap)
    while heap:
        _, order, record, rest = heap[0]
        if record:
            yield record
        if following := next(rest, None):
            heapq.heapreplace(heap, (following[0], order, following, rest))
        else:
            heapq.heappop(heap)


def unpack(data: bytes, compression: str) -> tuple[bytes, bool]:
    """As much of a chunk as can be had, and whether that is all of it."""
    if compression in ("", "none"):
        return data, True
    if compression == "zstd":
        codec = load("zstd").ZstdDecompressor()
    elif compression == "lz4":
        codec = load("lz4.frame").LZ4FrameDecompressor()
    elif compression == "bz2":
        codec = bz2.BZ2Decompressor()
    else:
        raise Damage(f"its compression {compression[:20]!r} is not known")
    try:
        return codec.decompress(data, MAX_CHUNK), codec.eof
    except Exception:  # each codec has an error of its own
        return b"", False
