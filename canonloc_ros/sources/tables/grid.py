"""Text as a header and rows of cells, whatever the separator and whatever stands above them."""

from __future__ import annotations

import csv
import io
import itertools
import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

from canonloc_ros.errors import InputError
from canonloc_ros.sources.files import PathLike, decode_text, read_bytes
from canonloc_ros.sources.names import listing
from canonloc_ros.sources.records import Warn
from canonloc_ros.sources.tables.json_tables import is_json, read_json
from canonloc_ros.sources.tables.sheets import Origin, Sheet
from canonloc_ros.sources.tables.workbook import is_workbook, read_workbook

MAX_BYTES = 200_000_000
MAX_ROWS = 3_000_000
MAX_COLUMNS = 4000
MAX_CELLS = 25_000_000
FORMAT_VERSION = 2  # of saved anchors; 2 added their sigma
SEPARATORS = (",", ";", "\t", "|", " ")
_LINES_ABOVE_HEADER = 200
_COMMENT = re.compile(r"\s*(#(?!DIV/0!|N/A|NAME\?|NUM!|REF!|VALUE!|NULL!)|```)")


@dataclass(frozen=True)
class Document:
    """The text of a table, read once so that it may come from a pipe.

    A workbook or a JSON file becomes text too, and may hold further tables.
    """

    path: PathLike
    text: str
    warn: Warn
    origin: Origin
    further: tuple[Document, ...] = ()

    @classmethod
    def read(cls, path: PathLike, warn: Warn) -> Document:
        data = read_bytes(path, MAX_BYTES, warn)
        if is_workbook(data):
            sheets = read_workbook(data, path)
        else:
            text = decode_text(data, path, warn, is_log=True)
            sheets = read_json(text, path, warn) if is_json(text) else [Sheet(text)]
        documents = [cls(path, text, warn, origin) for text, origin in sheets]
        documents = [d for d in documents if d.text and not d.text.isspace()]
        if not documents:
            raise InputError(f"{path}: is empty")
        if sum(d.text.count("\n") for d in documents) > MAX_ROWS + _LINES_ABOVE_HEADER:
            raise InputError(f"{path}: has more than the limit of {MAX_ROWS:,} rows")
        first = replace(documents[0], further=tuple(documents[1:]))
        if first.version > FORMAT_VERSION:
            raise first.error(1, f"format version {first.version} needs a newer canonloc")
        return first

    @property
    def tables(self) -> tuple[Document, ...]:
        return (self, *self.further)

    @property
    def version(self) -> int:
        """0 for a table that canonloc did not write."""
        match = re.match(r"\W*canonloc \w+, version (\d{1,9})", self.text)
        return int(match[1]) if match else 0

    def where(self, line: int) -> str:
        return ", ".join([str(self.path), *self.origin.place(line)])

    def error(self, line: int, cause: str) -> InputError:
        return InputError(f"{self.where(line)}: {cause}")

    def head(self) -> list[tuple[int, str]]:
        """The first lines that are not blank, with their numbers."""
        lines = enumerate(self.text[:4_000_000].split("\n", 10 * _LINES_ABOVE_HEADER), 1)
        filled = ((number, line) for number, line in lines if line.strip(" \t,;|"))
        return list(itertools.islice(filled, _LINES_ABOVE_HEADER))

    def find(self, is_header: Callable[[list[str]], bool]) -> Grid | None:
        """The first table with such a header."""
        grids = list(filter(None, (table._find(is_header) for table in self.tables)))
        if len(grids) > 1:
            read, *others = (grid.document.origin.name for grid in grids)
            self.warn(f"{self.path}: only {read} is read, and not {listing(others)}")
        return grids[0] if grids else None

    def no_header(self, wanted: str, advice: str = "") -> InputError:
        head = self.head() or [(1, "")]
        number, line = next((x for x in head if re.search(r"[,;\t|]", x[1])), head[0])
        cause = f"expected a header like {wanted}, but found {line[:80]!r}"
        return self.error(number, f"{cause}. {advice}" if advice else cause)

    def _find(self, is_header: Callable[[list[str]], bool]) -> Grid | None:
        """A header that is commented out counts if it is the only one."""
        head = self.head()
        plain = [(number, line) for number, line in head if not line.lstrip().startswith("#")]
        commented = [(number, line.lstrip("# ")) for number, line in head if "#" in line[:4]]
        for number, line in plain + commented[::-1]:
            for separator in SEPARATORS:
                cells = split(line, separator)
                if len(cells) > MAX_COLUMNS:
                    raise self.error(number, f"more than the limit of {MAX_COLUMNS:,} columns")
                if len(cells) > 1 and is_header(cells):
                    return Grid(self, number, separator, cells)
        return None


@dataclass(frozen=True)
class Grid:
    document: Document
    line: int  # of the header, or the one above the first row
    separator: str
    header: list[str]
    written: list[str] | None = None  # the file's own header, if the user has named the columns

    def __post_init__(self) -> None:
        if len(self.header) > MAX_COLUMNS:
            raise self.error(f"more than the limit of {MAX_COLUMNS:,} columns")
        if len(self.header) * self.document.text.count("\n") > MAX_CELLS:
            raise self.error(f"more than the limit of {MAX_CELLS:,} cells")

    def error(self, cause: str) -> InputError:
        return self.document.error(self.line, cause)

    def warn(self, message: str) -> None:
        self.document.warn(f"{self.document.where(self.line)}: {message}")

    def rows(self) -> Iterator[tuple[int, list[str]]]:
        """Line number and cells of each row but blank ones, comments and repeated headers."""
        numbers: list[int] = []  # of the lines that make up the row being read
        reader = csv.reader(self._lines(numbers), delimiter=self.separator, skipinitialspace=True)
        try:
            for cells in reader:
                if len(numbers) > 1 and sum(cell.count(self.separator) for cell in cells) > 1:
                    raise self.document.error(numbers[0], "a quotation mark is not closed")
                if "".join(cells).strip() and cells != (self.written or self.header):
                    yield numbers[0], cells
                numbers.clear()
        except csv.Error:
            cause = "a cell is too long, or a quotation mark is not closed"
            raise self.document.error(numbers[0], cause) from None

    def _lines(self, numbers: list[int]) -> Iterator[str]:
        text = io.StringIO(self.document.text)
        lines = enumerate(text, 1)
        said = False
        for number, line in itertools.islice(lines, self.line, None):
            if not numbers and _COMMENT.match(line):
                if not said and len(split(line, self.separator)) == len(self.header):
                    said = True
                    self.document.warn(
                        f"{self.document.where(number)}: rows that start with # are skipped "
                        "as comments; put an id that starts with # in quotation marks"
                    )
                continue
            if not numbers and line.count('"') % 2 and self._is_noise(line, text.tell()):
                line = line.replace('"', "'")
            numbers.append(number)
            yield _spaced(line) if self.separator == " " else line

    def _is_noise(self, line: str, end: int) -> bool:
        """Whether a line with an open quotation mark is no row, and no start of a longer cell."""
        if line.count(self.separator) + 1 >= len(self.header):
            return False
        text = self.document.text
        closed = text.find('"', end)
        return closed < 0 or text.count(self.separator, end, closed) > 1


def _spaced(line: str) -> str:
    return line.replace("\t", " ").strip()


def split(line: str, separator: str) -> list[str]:
    if separator == " ":
        line = re.sub(r" (?=[(\[])", "", _spaced(line))  # keeps "range (m)" in one piece
    try:
        return next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])
    except csv.Error:
        return []
