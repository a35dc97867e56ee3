"""The sheets of an .xlsx workbook."""

from __future__ import annotations

import datetime
import io
import warnings
import zipfile
from collections.abc import Iterator
from typing import Any

from canonloc_ros.errors import InputError
from canonloc_ros.sources.files import PathLike
from canonloc_ros.sources.tables.sheets import Origin, Sheet, as_text

MAX_UNPACKED = 50_000_000  # bytes, about a million cells; openpyxl takes ten seconds for those
MAX_CELLS = 5_000_000  # with the empty ones, which take no room in the file


def is_workbook(data: bytes) -> bool:
    return data.startswith(b"PK\x03\x04")


def read_workbook(data: bytes, path: PathLike) -> list[Sheet]:
    """The visible sheets. A formula gives the value that was saved with it."""
    import openpyxl

    try:
        _check_size(data, path)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about styles and extensions, which hold no data
            book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
            visible = [sheet for sheet in book.worksheets if sheet.sheet_state == "visible"]
            return list(_sheets(visible, path))
    except (InputError, MemoryError):
        raise
    except Exception:  # openpyxl passes on whatever its parsers raise
        cause = "is a zip archive but no sound .xlsx workbook; unpack it, or save the sheet as CSV"
        raise InputError(f"{path}: {cause}") from None


def _check_size(data: bytes, path: PathLike) -> None:
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        parts = [part for part in archive.infolist() if "/media/" not in part.filename]
    if sum(part.file_size for part in parts) > MAX_UNPACKED:
        raise _too_large(path, f"{MAX_UNPACKED / 1e6:g} MB unpacked")


def _sheets(sheets: list[Any], path: PathLike) -> Iterator[Sheet]:
    cells = 0
    for sheet in sheets:
        sheet.reset_dimensions()  # some programs state a wrong size, which would cut the sheet
        rows = []
        for values in sheet.iter_rows(values_only=True):
            cells += 1 + len(values)
            if cells > MAX_CELLS:
                raise _too_large(path, f"{MAX_CELLS:,} cells")
            rows.append([_text(value) for value in values])
        width = max(map(len, rows), default=0)
        if width * len(rows) > MAX_CELLS:
            raise _too_large(path, f"{MAX_CELLS:,} cells")
        text = as_text(row + [""] * (width - len(row)) for row in rows)
        yield Sheet(text, Origin(f"sheet {sheet.title!r}", "row"))


def _text(value: Any) -> str:
    if isinstance(value, datetime.timedelta):
        minutes, seconds = divmod(value.total_seconds(), 60)
        return f"{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:09.6f}"
    if isinstance(value, float) and value.is_integer() and abs(value) < 1e19:
        return str(int(value))
    return "" if value is None else str(value)


def _too_large(path: PathLike, limit: str) -> InputError:
    return InputError(f"{path}: is over the limit of {limit} for a workbook; save the sheet as CSV")
