"""sqlite3 files of ROS 2 bags.

The reader of `rosbags` ignores the write-ahead log, which holds the last messages after a crash,
and refuses a file that was cut short. Neither is changed by reading it here.
"""

from __future__ import annotations

import os
import shutil
import sqlite3
import tempfile
from collections.abc import Collection, Iterator
from contextlib import closing
from pathlib import Path

from canonloc_ros.sources.bags.storage import Channel, Damage, Record, Storage

MAGIC = b"SQLite format 3\0"


class SqliteStorage(Storage):
    format = "sqlite3"

    def __init__(self, path: Path, scratch: Path) -> None:
        super().__init__(path)
        self._uri = f"{path.absolute().as_uri()}?immutable=1"
        self._cut = False
        self._recover(scratch)
        try:
            with self._connect() as database:
                self._read_topics(database)
                self._take_stock(database)
        except sqlite3.Error as error:
            raise Damage(f"it has no table of topics that can be read ({error})") from None

    def _recover(self, scratch: Path) -> None:
        """Recovery writes to the file, so it is done on a copy."""
        with self.path.open("rb") as file:
            page = int.from_bytes(file.read(18)[16:], "big")
        size = self.path.stat().st_size
        excess = size % (page if page >= 512 else 65536)
        journals = [Path(f"{self.path}-{suffix}") for suffix in ("wal", "journal")]
        journals = [journal for journal in journals if journal.is_file() and journal.stat().st_size]
        if journals or excess:
            folder = Path(tempfile.mkdtemp(dir=scratch))
            for source in (self.path, *journals):
                shutil.copyfile(source, folder / source.name)
            # sqlite would fill up half a page with zeros, which then read as messages.
            os.truncate(folder / self.path.name, size - excess)
            self._uri, self.damaged = (folder / self.path.name).as_uri(), True

    def _connect(self) -> closing[sqlite3.Connection]:
        database = sqlite3.connect(self._uri, uri=True, check_same_thread=False)
        database.text_factory = lambda data: data.decode(errors="replace")
        database.execute("PRAGMA writable_schema = ON")  # opens a file with pages missing
        return closing(database)

    def _read_topics(self, database: sqlite3.Connection) -> None:
        try:
            query = "SELECT topic_type, encoded_message_definition FROM message_definitions"
            definitions = dict(database.execute(query))
        except sqlite3.Error:  # before Iron there are none
            definitions = {}
        query = "SELECT id, name, type, serialization_format FROM topics"
        for key, name, kind, encoding in database.execute(query):
            self.channels[key] = Channel(name, kind, definitions.get(kind) or "", encoding)

    def _take_stock(self, database: sqlite3.Connection) -> None:
        try:
            query = "SELECT topic_id, timestamp FROM messages ORDER BY id"
            for channel, time in database.execute(query):
                self.note(channel, time, time)
            query = "SELECT count(*) FROM (SELECT timestamp FROM messages ORDER BY timestamp)"
            self._cut = database.execute(query).fetchone()[0] != self.counts.total()
        except (sqlite3.Error, TypeError):
            self._cut = True
        self.damaged |= self._cut

    def records(self, topics: Collection[str]) -> Iterator[Record]:
        wanted = self.wanted(topics)
        # Sorting needs every row or the index, and either may lie in the part that is lost.
        order = "id" if self._cut else "timestamp, id"
        keys = ",".join(f"{key:d}" for key in wanted)
        query = f"SELECT timestamp, topic_id, data FROM messages WHERE topic_id IN ({keys})"
        try:
            with self._connect() as database:
                for time, channel, data in database.execute(f"{query} ORDER BY {order}"):
                    yield time, wanted[channel], data
        except sqlite3.Error:
            self.damaged = True
