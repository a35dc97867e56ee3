"""Reading text in whatever encoding it was saved, and writing files all or nothing."""

from __future__ import annotations

import codecs
import gzip
import io
import os
import re
import shutil
import tempfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from canonloc_ros.errors import InputError
from canonloc_ros.sources.records import Warn

PathLike = str | os.PathLike[str]
STDIN = "-"

_TERMINAL_CODE = re.compile(r"\x1b\[[0-9;?]*[A-Za-z]")
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)
_NOT_TEXT = (
    (b"PK\x03\x04", "a spreadsheet or a zip archive, and a text file is needed here"),
    (b"\xd0\xcf\x11\xe0", "an old or encrypted Excel workbook; save the sheet as CSV or .xlsx"),
    (b"\x1f\x8b", "compressed twice; unpack it first"),
    (b"\xfd7zXZ", "compressed with xz; unpack it first"),
    (b"\x28\xb5\x2f\xfd", "compressed with zstd; unpack it first"),
    (b"BZh91AY", "compressed with bzip2; unpack it first"),
    (b"#ROSBAG", "a bag, and a text file is needed here"),
    (b"\x89MCAP", "a bag, and a text file is needed here"),
    (b"SQLite format", "a database, and a text file is needed here"),
)
_DAMAGED_SHARE = 0.1  # of a log's lines; nearly every line of a binary file holds a NUL


def read_text(path: PathLike, limit: int, warn: Warn) -> str:
    """The text of a file or pipe of at most `limit` bytes, with plain line ends."""
    return decode_text(read_bytes(path, limit, warn), path, warn)


def read_bytes(path: PathLike, limit: int, warn: Warn) -> bytes:
    """The content of a file, a pipe or `-`, unpacked if it is gzip. `limit` holds for both."""
    is_stdin = os.fspath(path) == STDIN
    try:
        with open(0 if is_stdin else path, "rb", closefd=not is_stdin) as file:
            too_large = os.fstat(file.fileno()).st_size > limit
            data = b"" if too_large else file.read(limit + 1)
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror}") from None
    if len(data) <= limit and data.startswith(b"\x1f\x8b"):
        data = _unpack(data, limit, path, warn)
    if too_large or len(data) > limit:
        raise InputError(f"{path}: is larger than the limit of {limit / 1e6:g} MB")
    return data


def decode_text(data: bytes, path: PathLike, warn: Warn, is_log: bool = False) -> str:
    """With plain line ends. A log may have a few damaged lines, which are left blank."""
    for start, what in _NOT_TEXT:
        if data.startswith(start):
            raise InputError(f"{path}: is {what}")
    if data[257:262] == b"ustar" and b"\0" in data[:257]:
        raise InputError(f"{path}: is a tar archive; unpack it first")
    # Old editors end a file with ^Z, and a power cut leaves zeros there.
    text = _decode(data, path, warn).rstrip("\0\x1a").replace("\ufeff", "")
    text = _TERMINAL_CODE.sub("", text)
    text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    if "\0" not in text:
        return text
    line = text.count("\n", 0, text.index("\0")) + 1
    cause = f"{path}, line {line}: holds a NUL byte"
    text, damaged = re.subn(r"(?m)^[^\0\n]*\0.*", "", text)
    if not is_log or damaged > _DAMAGED_SHARE * text.count("\n"):
        raise InputError(f"{cause}, so this is not a text file")
    warn(f"{cause} and is skipped{in_all(damaged)}")
    return text


def in_all(lines: int) -> str:
    """The end of a warning that names the first of several lines."""
    return f" ({lines:,} lines are skipped in all)" if lines > 1 else ""


def _unpack(packed: bytes, limit: int, path: PathLike, warn: Warn) -> bytes:
    data = bytearray()
    try:
        with gzip.GzipFile(fileobj=io.BytesIO(packed)) as file:
            while len(data) <= limit and (chunk := file.read1(1 << 20)):
                data += chunk
    except EOFError:
        warn(f"{path}: the gzip file was cut off, and is read as far as it goes")
        del data[data.rfind(b"\n") + 1 :]
    except (OSError, zlib.error) as error:
        raise InputError(f"{path}: is a damaged gzip file: {error}") from None
    return bytes(data)


def _decode(data: bytes, path: PathLike, warn: Warn) -> str:
    marked = next((name for mark, name in _MARKS if data.startswith(mark)), None)
    start = data[:200].rstrip(b"\0")
    even, odd = start[0::2], start[1::2]
    if not marked and (even.count(0) > len(even) / 2) != (odd.count(0) > len(odd) / 2):
        marked = "utf-16-be" if even.count(0) > odd.count(0) else "utf-16-le"
    try:
        return data.decode(marked or "utf-8")
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
    if marked:
        raise InputError(f"{path}, line {line}: is not valid {marked.removesuffix('-sig')}")
    rest = data.decode(errors="ignore")
    if b"\0" not in data and len(rest.encode()) - len(rest) > len(data) - len(rest.encode()):
        raise InputError(f"{path}, line {line}: is not UTF-8, though the rest of the file is")
    if b"\0" not in data:
        warn(f"{path}, line {line}: not UTF-8, so it is read as Windows-1252")
    try:
        return data.decode("cp1252")
    except UnicodeDecodeError:
        return data.decode("latin-1")


@contextmanager
def replacing(path: PathLike) -> Iterator[Path]:
    """A path to write a file or folder to. It takes the place of `path` only on success."""
    try:
        if Path(path).is_dir():
            raise InputError(f"{path}: cannot be written: it is a folder")
        if Path(path).exists() and not Path(path).is_file():  # a pipe or a device
            yield Path(path)
            return
        target = Path(path).resolve()
        with tempfile.TemporaryDirectory(prefix=".canonloc-", dir=target.parent) as folder:
            temporary = Path(folder, target.name)
            yield temporary
            if target.exists():
                shutil.copymode(target, temporary)
            os.replace(temporary, target)
    except BrokenPipeError:
        raise
    except OSError as error:
        raise InputError(f"{path}: cannot be written: {error.strerror or error}") from None
