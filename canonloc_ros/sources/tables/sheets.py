"""Tables that were not saved as delimited text, made into it so that one reader serves all."""

from __future__ import annotations

import csv
import io
from collections.abc import Iterable, Sequence
from typing import NamedTuple


class Origin(NamedTuple):
    """How a message names a line of the text, so that the user finds it in the file."""

    name: str = ""  # of the sheet or key, in a file of several tables
    noun: str = "line"
    numbers: Sequence[int] = ()  # of each line, if they differ; 0 for one that the file lacks

    def place(self, line: int) -> list[str]:
        number = self.numbers[line - 1] if self.numbers and line else line
        return [self.name] * bool(self.name) + [f"{self.noun} {number}"] * bool(number)


class Sheet(NamedTuple):
    text: str
    origin: Origin = Origin()


def as_text(rows: Iterable[Sequence[str]]) -> str:
    """One line for each row. A lone cell is left bare: it may hold a whole line of a CSV file."""
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    for row in rows:
        cells = [cell.replace("\r", " ").replace("\n", " ").replace("\0", "") for cell in row]
        if any(cells[1:]):
            writer.writerow(cells)
        else:
            text.write("".join(cells) + "," * (len(cells) - 1) + "\n")
    return text.getvalue()
