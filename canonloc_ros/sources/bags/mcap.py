"""MCAP files. `rosbags` reads those with an index; the others are scanned here.

A recorder writes the index last, so a file that a crash cut off has none.
"""

from __future__ import annotations

import io
import struct
import zlib
from collections.abc import Collection, Iterator
from pathlib import Path
from typing import BinaryIO

from canonloc_ros.sources.bags.library import load
from canonloc_ros.sources.bags.storage import Channel, ChunkedStorage, Record, Storage, unpack

MAGIC = b"\x89MCAP0\r\n"
_FOOTER, _SCHEMA, _CHANNEL, _MESSAGE, _CHUNK, _DATA_END = 2, 3, 4, 5, 6, 15
_RUN = 1 << 20  # bytes; records outside of chunks are taken in runs of this size


def open_mcap(path: Path) -> Storage:
    load("rosbags")
    try:
        return IndexedMcap(path)
    except Exception:  # no index, a broken one, or a profile that rosbags does not read
        return ScannedMcap(path)


class IndexedMcap(Storage):
    format = "MCAP"

    def __init__(self, path: Path) -> None:
        super().__init__(path)
        self._open = load("rosbags.rosbag2.storage_mcap").McapReader
        reader = self._open(path)
        reader.open()
        try:
            indexed = sum(sum(chunk.channel_count.values()) for chunk in reader.chunks)
            if not indexed or indexed != reader.metadata.message_count:
                raise ValueError("the index is not complete")
            start, end = reader.metadata.start_time, reader.metadata.end_time - 1
            for link in reader.connections:
                encoding = link.ext.serialization_format
                self.channels[link.id] = Channel(
                    link.topic, link.msgtype, link.msgdef.data, encoding
                )
                self.note(link.id, start, end, link.msgcount)
        finally:
            reader.close()

    def records(self, topics: Collection[str]) -> Iterator[Record]:
        wanted, reader = self.wanted(topics), self._open(self.path)
        reader.open()
        try:
            links = [link for link in reader.connections if link.id in wanted]
            for link, time, data in reader.messages(links):
                yield time, wanted[link.id], data
        except Exception:  # a chunk that fails its checksum or its codec
            self.damaged = True
        finally:
            reader.close()


class ScannedMcap(ChunkedStorage):
    format = "MCAP"

    def __init__(self, path: Path) -> None:
        super().__init__(path)
        self._size = path.stat().st_size
        self._schemas: dict[int, tuple[str, str]] = {}
        with path.open("rb") as file:
            file.seek(max(0, self._size - len(MAGIC)))
            self.damaged = file.read() != MAGIC or self._size <= len(MAGIC)
            file.seek(len(MAGIC))
            self.take_stock(self._run_starts(file))

    def _run_starts(self, file: BinaryIO) -> Iterator[int]:
        start = -_RUN
        for position, _, _ in _records(file, self._size):
            if position >= start + _RUN:
                start = position
                yield start

    def read_chunk(self, position: int) -> list[tuple[int, int, bytes]]:
        messages: list[tuple[int, int, bytes]] = []
        with self.path.open("rb") as file:
            file.seek(position)
            try:
                self._collect(file, self._size, position + _RUN, messages)
            except (struct.error, ValueError):
                self.damaged = True
        return messages

    def _collect(
        self, file: BinaryIO, size: int, stop: int, messages: list[tuple[int, int, bytes]]
    ) -> None:
        for position, kind, length in _records(file, size):
            if position >= stop:
                return
            body = io.BytesIO(file.read(min(length, size)))
            if kind == _CHUNK:
                data = self._unpack(body)
                self._collect(io.BytesIO(data), len(data), len(data), messages)
            elif position + 9 + length > size:
                self.damaged = True
            elif kind == _MESSAGE:
                channel, _, time, _ = struct.unpack("<HIQQ", body.read(22))
                messages.append((time, channel, body.read()))
            elif kind == _SCHEMA:
                (key,) = struct.unpack("<H", body.read(2))
                name, _, definition = _text(body), _text(body), _text(body)
                self._schemas[key] = name, definition
            elif kind == _CHANNEL:
                key, schema = struct.unpack("<HH", body.read(4))
                name, definition = self._schemas.get(schema, ("", ""))
                name = name.replace("/", "/msg/") if name.count("/") == 1 else name
                self.channels[key] = Channel(_text(body), name, definition, _text(body))

    def _unpack(self, body: io.BytesIO) -> bytes:
        _, _, size, checksum = struct.unpack("<QQQI", body.read(28))
        compression = _text(body)
        body.seek(8, io.SEEK_CUR)
        data, _ = unpack(body.read(), compression)
        is_corrupt = len(data) == size and checksum not in (0, zlib.crc32(data))
        self.damaged |= is_corrupt or len(data) != size
        return b"" if is_corrupt else data


def _records(file: BinaryIO, size: int) -> Iterator[tuple[int, int, int]]:
    """Position, opcode and length of each record, with the file placed at its body."""
    while (position := file.tell()) + 9 <= size:
        kind, length = struct.unpack("<BQ", file.read(9))
        if kind in (0, _FOOTER, _DATA_END):
            return
        yield position, kind, length
        file.seek(min(position + 9 + length, size))


def _text(body: io.BytesIO) -> str:
    return body.read(struct.unpack("<I", body.read(4))[0]).decode(errors="replace")
