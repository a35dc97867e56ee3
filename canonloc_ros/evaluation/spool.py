"""Everything that grows with a recording's length, kept in a temporary SQLite file."""

from __future__ import annotations

import sqlite3
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np

from canonloc_ros.arrays import Floats
from canonloc_ros.errors import InputError

CHUNK = 4096  # rows in memory at once
BATCH = 128  # rows that are written together, so that the call costs little beside them

# Times are seconds on the recording's clock, `node` numbers the ids, and NaN is stored as NULL.
_SCHEMA = """
PRAGMA journal_mode = OFF;
PRAGMA synchronous = OFF;
PRAGMA temp_store = FILE;
PRAGMA cache_size = -1024;
-- A published pose; z and its covariances are NULL in 2-D. `verdict` indexes VERDICTS.
-- The yaw and its covariances (w stands for it) are NULL without a heading.
CREATE TABLE poses (
    node INT, tick INT, time REAL, x REAL, y REAL, z REAL,
    xx REAL, xy REAL, xz REAL, yy REAL, yz REAL, zz REAL, verdict INT,
    yaw REAL, xw REAL, yw REAL, zw REAL, ww REAL
);
-- An epoch with new readings or poses: the shares of its nodes by verdict and by status.
CREATE TABLE epochs (
    tick INT, certified REAL, bounded REAL, unknown REAL,
    localized REAL, ambiguous REAL, unlocalizable REAL
);
CREATE TABLE truth (node INT, time REAL, x REAL, y REAL, z REAL, yaw REAL);
-- A pose that has truth, and that truth at its time. `pose` is the rowid in poses.
CREATE TABLE scores (
    pose INTEGER PRIMARY KEY, node INT, tick INT, error REAL, x REAL, y REAL, z REAL, yaw REAL
);
"""
VERDICTS = ("certified", "bounded", "unknown")


class Spool:
    """Tables of numbers that are written and read in chunks."""

    def __init__(self, database: sqlite3.Connection) -> None:
        self._connection = database
        self._waiting: defaultdict[str, list[Sequence[float]]] = defaultdict(list)  # by table
        self._numbers: dict[str, int] = {}
        self.names: list[str] = []  # the id of each `node`

    def node(self, name: str) -> int:
        """The number that stands for an id in the tables."""
        if name not in self._numbers:
            self._numbers[name] = len(self.names)
            self.names.append(name)
        return self._numbers[name]

    def append(self, table: str, rows: Floats | Sequence[Sequence[float]]) -> None:
        waiting = self._waiting[table]
        for start in range(0, len(rows), CHUNK):
            chunk = rows[start : start + CHUNK]
            waiting += chunk.tolist() if isinstance(chunk, np.ndarray) else chunk
            if len(waiting) >= BATCH:
                self._flush()

    @property
    def _database(self) -> sqlite3.Connection:
        """With every row in its table."""
        self._flush()
        return self._connection

    def _flush(self) -> None:
        for table, rows in self._waiting.items():
            if rows:
                marks = ",".join("?" * len(rows[0]))
                self._connection.executemany(f"INSERT INTO {table} VALUES ({marks})", rows)
                rows.clear()

    def index(self, table: str, *columns: str) -> None:
        name = "_".join((table, *columns))
        self._database.execute(f"CREATE INDEX {name} ON {table} ({', '.join(columns)})")

    def sort(self, table: str, *columns: str) -> None:
        """Renumber the rows of a table that has no index yet."""
        self._database.executescript(
            f"ALTER TABLE {table} RENAME TO unsorted; "
            f"CREATE TABLE {table} AS SELECT * FROM unsorted ORDER BY {', '.join(columns)}; "
            "DROP TABLE unsorted;"
        )

    def row(self, query: str, *values: Any) -> tuple[Any, ...]:
        return self._database.execute(query, values).fetchone()

    def chunks(self, query: str, *values: Any) -> Iterator[Floats]:
        """The rows of a query as (at most CHUNK, columns) arrays."""
        cursor = self._database.execute(query, values)
        while rows := cursor.fetchmany(CHUNK):
            yield np.array(rows, float)

    def array(self, query: str, *values: Any) -> Floats:
        """All the rows of a query whose size is bounded."""
        cursor = self._database.execute(query, values)
        return np.array(cursor.fetchall(), float).reshape(-1, len(cursor.description))


@contextmanager
def open_spool() -> Iterator[Spool]:
    """A spool that the operating system removes however the process ends."""
    database = sqlite3.connect("")
    try:
        database.executescript(_SCHEMA)
        yield Spool(database)
    except sqlite3.OperationalError as error:
        raise InputError(
            f"cannot write a temporary file: {error}. Set TMPDIR to a folder with room"
        ) from None
    finally:
        database.close()


def quantiles(ordered: Iterable[Floats], count: int, shares: Sequence[float] | Floats) -> Floats:
    """As `numpy.quantile`, exactly, for `count` values that come in ascending chunks."""
    ranks = np.asarray(shares, float) * (count - 1)
    wanted = np.stack([np.floor(ranks), np.ceil(ranks)]).astype(int)
    found = np.full(wanted.shape, np.nan)
    passed = 0
    for chunk in ordered:
        here = (wanted >= passed) & (wanted < passed + len(chunk))
        found[here] = chunk.reshape(-1)[wanted[here] - passed]
        passed += len(chunk)
    return found[0] + (ranks - wanted[0]) * (found[1] - found[0])
