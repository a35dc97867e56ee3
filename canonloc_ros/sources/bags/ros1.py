"""ROS 1 bag files, format 2.0.

The reader of `rosbags` keeps an index entry per message in memory and refuses a file whose
recorder did not finish. This one keeps an entry per chunk and needs no index.
"""

from __future__ import annotations

import io
import struct
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO

from canonloc_ros.sources.bags.storage import (
    MAX_CHUNK,
    Channel,
    Chunk,
    ChunkedStorage,
    Damage,
    unpack,
)

MAGIC = b"#ROSBAG V2.0\n"
_MESSAGE, _CHUNK, _CHUNK_INFO, _CONNECTION = b"\x02", b"\x05", b"\x06", b"\x07"
_LONGEST_HEADER = 1 << 20
_FAULTS = (struct.error, KeyError, ValueError)

Fields = dict[bytes, bytes]


class Ros1Storage(ChunkedStorage):
    format = "ROS 1"

    def __init__(self, path: Path) -> None:
        super().__init__(path)
        with path.open("rb") as file:
            file.seek(len(MAGIC))
            _, header, size = next(_records(file), (0, {}, 0))
            if header.get(b"encryptor"):
                raise Damage("it is encrypted")
            first = file.tell() + size
            if not self._read_index(file, header):
                super().__init__(path)
                self.damaged = True
                file.seek(first)
                self.take_stock(at for at, fields, _ in _records(file) if fields[b"op"] == _CHUNK)

    def read_chunk(self, position: int) -> list[tuple[int, int, bytes]]:
        with self.path.open("rb") as file:
            file.seek(position)
            _, header, size = next(_records(file), (0, {}, 0))
            # A chunk's size is filled in when it is complete: the last one runs to the end.
            data = file.read(min(size or MAX_CHUNK, self.path.stat().st_size))
        data, whole = unpack(data, header.get(b"compression", b"").decode("latin-1"))
        chunk, messages = io.BytesIO(data), []
        try:
            for _, fields, size in _records(chunk):
                if len(body := chunk.read(size)) < size:
                    break
                if fields[b"op"] == _MESSAGE:
                    messages.append((_time(fields[b"time"]), _integer(fields[b"conn"]), body))
                elif fields[b"op"] == _CONNECTION:
                    self._connect(fields, body)
        except _FAULTS:
            whole = False
        self.damaged |= not whole or not data or chunk.tell() != len(data)
        return messages

    def _read_index(self, file: BinaryIO, header: Fields) -> bool:
        try:
            if not _integer(header[b"index_pos"]):
                return False
            file.seek(_integer(header[b"index_pos"]))
            for _, fields, size in _records(file):
                body = file.read(min(size, _LONGEST_HEADER * 16))
                if fields[b"op"] == _CONNECTION:
                    self._connect(fields, body)
                elif fields[b"op"] == _CHUNK_INFO:
                    self._add_chunk(fields, body)
            return len(self.chunks) == _integer(header[b"chunk_count"])
        except (*_FAULTS, OSError):
            return False

    def _add_chunk(self, fields: Fields, body: bytes) -> None:
        counts = dict(struct.iter_unpack("<II", body))
        if len(counts) != _integer(fields[b"count"]):
            raise ValueError
        start, end = _time(fields[b"start_time"]), _time(fields[b"end_time"])
        for channel, count in counts.items():
            self.note(channel, start, end, count)
        self.chunks.append(Chunk(_integer(fields[b"chunk_pos"]), start, frozenset(counts)))

    def _connect(self, fields: Fields, body: bytes) -> None:
        details = _fields(body)
        self.channels[_integer(fields[b"conn"])] = Channel(
            "/" + fields[b"topic"].decode().lstrip("/"),
            details[b"type"].decode().replace("/", "/msg/", 1),
            details[b"message_definition"].decode(errors="replace"),
            "ros1",
        )


def _records(file: BinaryIO) -> Iterator[tuple[int, Fields, int]]:
    """Position, header and data size of each record, with the file placed at its data."""
    while True:
        position = file.tell()
        try:
            (length,) = struct.unpack("<I", file.read(4))
            header = _fields(file.read(min(length, _LONGEST_HEADER)))
            (size,) = struct.unpack("<I", file.read(4))
        except struct.error:
            return
        if b"op" not in header:
            return
        end = file.tell() + size
        yield position, header, size
        file.seek(end)


def _fields(data: bytes) -> Fields:
    fields, position = {}, 0
    while position < len(data):
        end = position + 4 + struct.unpack_from("<I", data, position)[0]
        name, _, value = data[position + 4 : end].partition(b"=")
        fields[name] = value
        position = end
    return fields


def _integer(data: bytes) -> int:
    return int.from_bytes(data, "little")


def _time(data: bytes) -> int:
    seconds, nanoseconds = struct.unpack("<II", data)
    return int(seconds * 10**9 + nanoseconds)
