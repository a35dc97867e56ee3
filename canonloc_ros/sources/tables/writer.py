"""CSV files that are safe to open in a spreadsheet and that read back exactly."""

from __future__ import annotations

import re
from collections.abc import Iterable, Mapping, Sequence
from contextlib import ExitStack
from numbers import Integral, Real
from typing import Any

from canonloc_ros.errors import InputError
from canonloc_ros.model.site_map import SiteMap
from canonloc_ros.sources.files import PathLike, replacing
from canonloc_ros.sources.geodetic import Datum
from canonloc_ros.sources.records import is_position
from canonloc_ros.sources.tables.cells import FORMULA
from canonloc_ros.sources.tables.grid import FORMAT_VERSION

_NEEDS_QUOTES = re.compile(r'[,;"\t\r\n]|^[#\s]')


class TableWriter:
    """Writes rows one at a time. The file appears when the `with` block ends without an error.

    Text that a spreadsheet would run as a formula gets a leading apostrophe, which the readers
    take off again. None and NaN are empty cells.
    """

    def __init__(self, path: PathLike, header: Sequence[str], comments: Sequence[str] = ()) -> None:
        self._path, self._header, self._comments = path, header, comments

    def __enter__(self) -> TableWriter:
        with ExitStack() as stack:
            temporary = stack.enter_context(replacing(self._path))
            self._file = stack.enter_context(
                temporary.open("w", encoding="utf-8", errors="backslashreplace", newline="")
            )
            for comment in self._comments:
                # No part of a comment may start a cell or a line of its own.
                text = re.sub(r'([,;])[\s"]*(?=[=+\-@])', r"\1 '", " ".join(comment.split()))
                self._file.write(f"# {text}\n")
            self.write(self._header)
            self._stack = stack.pop_all()
        return self

    def __exit__(self, *error: Any) -> None:
        self._stack.__exit__(*error)

    def write(self, row: Iterable[Any]) -> None:
        self._file.write(",".join(map(_cell, row)) + "\n")


def write_table(path: PathLike, header: Sequence[str], rows: Iterable[Iterable[Any]]) -> None:
    with TableWriter(path, header) as table:
        for row in rows:
            table.write(row)


def write_anchors(
    path: PathLike,
    anchors: Mapping[str, Sequence[float]],
    frame: str = "",
    datum: Datum | None = None,
    sigmas: Mapping[str, float] | None = None,
) -> None:
    """Save a survey. `frame` is the sentence that defines its axes, unless `datum` does."""
    if not anchors:
        raise InputError(f"{path}: not written, because no device has a position")
    for device, position in anchors.items():
        if not is_position(position):
            raise InputError(f"{path}: not written, because {device!r} has no valid position")
    dim = max(map(len, anchors.values()))
    version = FORMAT_VERSION if sigmas else 1  # the oldest reader that loses nothing
    comments = [f"canonloc anchors, version {version}", *([frame] if frame else [])]
    if datum:
        comments.append(f"datum: {datum.latitude!r} {datum.longitude!r} {datum.altitude!r}")
    header = ["id", *"xyz"[:dim], *(["sigma"] if sigmas else [])]
    with TableWriter(path, header, comments) as table:
        for device, position in anchors.items():
            sigma = [sigmas.get(device)] if sigmas else []
            table.write([str(device), *map(float, [*position, 0.0][:dim]), *sigma])


def write_site_map(path: PathLike, site: SiteMap, datum: Datum | None = None) -> None:
    """Save it as anchors with a sigma. A survey's own axes are not east and north."""
    positions = dict(zip(site.ids, site.positions.tolist(), strict=True))
    sigmas = dict(zip(site.ids, site.sigmas().tolist(), strict=True)) if site.ids else None
    write_anchors(path, positions, site.frame, None if site.frame else datum, sigmas)


def _cell(value: Any) -> str:
    if value is None or value != value:
        return ""
    if isinstance(value, float):
        return repr(float(value))
    if isinstance(value, Real) and not isinstance(value, bool):
        return str(value) if isinstance(value, Integral) else repr(float(value))
    text = str(value)
    if FORMULA.match(text):
        text = "'" + text
    return '"' + text.replace('"', '""') + '"' if _NEEDS_QUOTES.search(text) else text
