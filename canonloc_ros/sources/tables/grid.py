"""Text as a header and rows of cells, whatever the separator and whatever stands above them."""

from __future__ import annotations

import csv
import io
import itertools
import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass

from canonloc_ros.errors import InputError
from canonloc_ros.sources.files import PathLike, read_text
from canonloc_ros.sources.records import Warn

MAX_BYTES = 200_000_000
MAX_ROWS = 3_000_000
MAX_COLUMNS = 4000
MAX_CELLS = 25_000_000
FORMAT_VERSION = 1
_SEPARATORS = (",", ";", "\t", "|", " ")
_LINES_ABOVE_HEADER = 200
_COMMENT = re.compile(r"\s*(#(?!DIV/0!|N/A|NAME\?|NUM!|REF!|VALUE!|NULL!)|```)")


@dataclass(frozen=True)
class Document:
    """The text of a table, read once so that it may come from a pipe."""

    path: PathLike
    text: str
    warn: Warn

    @classmethod
    def read(cls, path: PathLike, warn: Warn) -> Document:
        document = cls(path, read_text(path, MAX_BYTES, warn), warn)
        if not document.text or document.text.isspace():
            raise InputError(f"{path}: is empty")
        if document.text.count("\n") > MAX_ROWS + _LINES_ABOVE_HEADER:
            raise InputError(f"{path}: has more than the limit of {MAX_ROWS:,} rows")
        if document.version > FORMAT_VERSION:
            raise document.error(1, f"format version {document.version} needs a newer canonloc")
        return document

    @property
    def version(self) -> int:
        """0 for a table that canonloc did not write."""
        match = re.match(r"\W*canonloc \w+, version (\d{1,9})", self.text)
        return int(match[1]) if match else 0

    def error(self, line: int, cause: str) -> InputError:
        return InputError(f"{self.path}, line {line}: {cause}")

    def head(self) -> list[tuple[int, str]]:
        """The first lines that are not blank, with their numbers."""
        lines = enumerate(self.text[:4_000_000].split("\n", 10 * _LINES_ABOVE_HEADER), 1)
        filled = ((number, line) for number, line in lines if line.strip(" \t,;|"))
        return list(itertools.islice(filled, _LINES_ABOVE_HEADER))

    def find(self, is_header: Callable[[list[str]], bool]) -> Grid | None:
        """The table under the first header. One that is commented out counts if it is the only."""
        head = self.head()
        plain = [(number, line) for number, line in head if not line.lstrip().startswith("#")]
        commented = [(number, line.lstrip("# ")) for number, line in head if "#" in line[:4]]
        for number, line in plain + commented[::-1]:
            for separator in _SEPARATORS:
                cells = _split(line, separator)
                if len(cells) > MAX_COLUMNS:
                    raise self.error(number, f"more than the limit of {MAX_COLUMNS:,} columns")
                if len(cells) > 1 and is_header(cells):
                    if len(cells) * self.text.count("\n") > MAX_CELLS:
                        raise self.error(number, f"more than the limit of {MAX_CELLS:,} cells")
                    return Grid(self, number, separator, cells)
        return None

    def no_header(self, wanted: str) -> InputError:
        head = self.head() or [(1, "")]
        number, line = next((x for x in head if re.search(r"[,;\t|]", x[1])), head[0])
        return self.error(number, f"expected a header like {wanted}, but found {line[:80]!r}")


@dataclass(frozen=True)
class Grid:
    document: Document
    line: int  # of the header
    separator: str
    header: list[str]

    def rows(self) -> Iterator[tuple[int, list[str]]]:
        """Line number and cells of each row but blank ones, comments and repeated headers."""
        numbers: list[int] = []  # of the lines that make up the row being read
        reader = csv.reader(self._lines(numbers), delimiter=self.separator, skipinitialspace=True)
        try:
            for cells in reader:
                if len(numbers) > 1 and sum(cell.count(self.separator) for cell in cells) > 1:
                    raise self.document.error(numbers[0], "a quotation mark is not closed")
                if "".join(cells).strip() and cells != self.header:
                    yield numbers[0], cells
                numbers.clear()
        except csv.Error:
            cause = "a cell is too long, or a quotation mark is not closed"
            raise self.document.error(numbers[0], cause) from None

    def _lines(self, numbers: list[int]) -> Iterator[str]:
        lines = enumerate(io.StringIO(self.document.text), 1)
        said = False
        for number, line in itertools.islice(lines, self.line, None):
            if not numbers and _COMMENT.match(line):
                if not said and len(_split(line, self.separator)) == len(self.header):
                    said = True
                    self.document.warn(
                        f"{self.document.path}, line {number}: rows that start with # are skipped "
                        "as comments; put an id that starts with # in quotation marks"
                    )
                continue
            numbers.append(number)
            yield _spaced(line) if self.separator == " " else line


def _spaced(line: str) -> str:
    return line.replace("\t", " ").strip()


def _split(line: str, separator: str) -> list[str]:
    if separator == " ":
        line = re.sub(r" (?=[(\[])", "", _spaced(line))  # keeps "range (m)" in one piece
    try:
        return next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])
    except csv.Error:
        return []
