"""Files of `rostopic echo -p`, read back into messages so that the adapter applies to them.

A file is one topic, named after the file. Its columns are `%time` and `field.PATH`, where the
elements of an array have their index appended: field.nodes0.id, field.nodes1.id.
"""

from __future__ import annotations

import heapq
import itertools
import re
from collections.abc import Collection, Iterator
from pathlib import Path
from types import SimpleNamespace
from typing import Any

from canonloc_ros.errors import InputError
from canonloc_ros.sources.bags import Topic
from canonloc_ros.sources.names import listing, natural
from canonloc_ros.sources.records import Warn
from canonloc_ros.sources.tables.grid import Document

_TYPES = {
    "sensor_msgs/msg/Range": {"header", "radiation_type", "min_range", "max_range", "range"},
    "geometry_msgs/msg/TransformStamped": {"header", "child_frame_id", "transform"},
}
_DECIMAL = re.compile(r"-?(\d+[.,]\d*(e[+-]?\d+)?|\d+e[+-]\d+|nan|inf)", re.IGNORECASE)
_Tree = dict[str, Any]  # name -> column, tree or list of either


def is_rostopic(document: Document) -> bool:
    return any(re.match(r"(?i)\W*%time\W+field", line) for _, line in document.head())


class RostopicLog:
    """Has the reading interface of `Bag`."""

    format = "rostopic CSV"
    undecodable = 0

    def __init__(self, documents: list[Document]) -> None:
        self._files = [_File(document) for document in documents]
        self.topics = tuple(file.topic for file in self._files)
        self.start = min(file.start for file in self._files)
        self.end = max(file.end for file in self._files)
        self.progress = 0.0

    @classmethod
    def of_folder(cls, folder: Path, warn: Warn) -> RostopicLog:
        names = [file.name for file in folder.iterdir() if file.suffix.lower() in (".csv", ".txt")]
        names = sorted((name for name in names if not name.startswith(".")), key=natural)
        filled = [folder / name for name in names if (folder / name).stat().st_size]
        documents = [d for d in (Document.read(file, warn) for file in filled) if is_rostopic(d)]
        if not documents:
            hint = f"; name one of its files: {listing(names)}" if names else ""
            raise InputError(f"{folder}: holds no bag and no file of `rostopic echo -p`{hint}")
        return cls(documents)

    def messages(self, names: Collection[str] | None = None) -> Iterator[tuple[Topic, int, Any]]:
        files = [file for file in self._files if names is None or file.topic.name in names]
        for record in heapq.merge(*(file.messages() for file in files), key=lambda x: x[1]):
            self.progress = (record[1] - self.start) / max(1, self.end - self.start)
            yield record
        self.progress = 1.0

    def close(self) -> None:
        self._files = []


class _File:
    def __init__(self, document: Document) -> None:
        grid = document.find(lambda cells: cells[0].strip().lower() == "%time")
        if grid is None:
            raise document.no_header("%time,field.range")
        self._grid = grid
        self._names = [cell.strip() for cell in grid.header if cell.strip()]
        if "".join(self._names).isupper():
            self._names = [name.lower() for name in self._names]
        self._trees: dict[int, _Tree | None] = {}
        self._last = document.text.count("\n") + 1  # a line with this number has no end
        self.start, self.end, count = 2**63, 0, 0
        self._numeric: list[int] | None = None
        for line, time, _, cells in self._rows(document.warn):
            self._check_numbers(line, cells)
            self.start, self.end, count = min(self.start, time), max(self.end, time), count + 1
        if not count:
            raise document.error(grid.line, "there are no rows under this header")
        fields = set(self._tree(len(self._names)) or ())
        kind = next((kind for kind, needed in _TYPES.items() if needed <= fields), "")
        self.topic = Topic(
            "/" + re.sub(r"\W", "_", Path(document.path).stem, flags=re.A), kind, count
        )

    def messages(self) -> Iterator[tuple[Topic, int, Any]]:
        for _, time, tree, cells in self._rows(lambda _: None):
            yield self.topic, time, _build("", tree, cells)

    def _rows(self, warn: Warn) -> Iterator[tuple[int, int, _Tree, list[str]]]:
        document, width = self._grid.document, len(self._names)
        for line, cells in self._grid.rows():
            cells = cells if "".join(cells[width:]).strip() else cells[:width]
            tree, time = self._tree(len(cells)), cells[0].strip()
            if tree is None and line == self._last:
                warn(f"{document.path}, line {line}: was cut off and is skipped")
            elif tree is None:
                raise document.error(line, f"{len(cells)} cells where the header has {width}")
            elif not re.fullmatch(r"[0-9]{1,19}", time):
                cause = f"%time must be whole nanoseconds, not {time[:40]!r}"
                raise document.error(line, cause)
            else:
                yield line, int(time), tree, cells

    def _check_numbers(self, line: int, cells: list[str]) -> None:
        """A column that starts with a decimal number holds nothing else."""
        if self._numeric is None:
            self._numeric = [
                k
                for k in range(len(self._names))[: len(cells)]
                if _DECIMAL.fullmatch(cells[k].strip())
            ]
        for k in self._numeric:
            if k < len(cells) and not _DECIMAL.fullmatch(text := cells[k].strip()):
                if text.lstrip("-").isdigit():
                    continue
                cause = f"column {self._names[k]!r}: {text[:40]!r} is not a number"
                raise self._grid.document.error(line, cause)

    def _tree(self, width: int) -> _Tree | None:
        if width not in self._trees:
            names = _resized(self._names, width)
            self._trees[width] = _nest(dict(enumerate(names))) if names else None
        return self._trees[width]


def _resized(names: list[str], width: int) -> list[str] | None:
    """The header is that of the first message. An array at its end may change in length."""
    if width == len(names):
        return names
    array = re.match(r"field\.[^.]*?(?=\d+(\.|$))", names[-1])
    if not array:
        return None
    start = array[0] + "0"
    element = [
        name.removeprefix(start) for name in names if name.split(".")[:2] == start.split(".")
    ]
    before = list(itertools.takewhile(lambda name: not name.startswith(start), names))
    if not element or width < len(before) or (width - len(before)) % len(element):
        return None
    count = (width - len(before)) // len(element)
    filled = [f"{array[0]}{k}{rest}" for k in range(count) for rest in element]
    return before + (filled or [f"{array[0]}[]"])


def _nest(names: dict[int, str]) -> _Tree:
    tree: _Tree = {}
    for column, name in list(names.items())[1:]:
        *parents, last = name.split(".")[1:][:8] or ["data"]
        node = tree
        for parent in parents:
            if not isinstance(node.get(parent), dict):
                node[parent] = {}
            node = node[parent]
        node[last.removesuffix("[]")] = [] if last.endswith("[]") else column
    return _with_arrays(tree)


def _with_arrays(tree: _Tree) -> _Tree:
    tree = {
        k: _with_arrays(value) if isinstance(value, dict) else value for k, value in tree.items()
    }
    for name in [name[:-1] for name in tree if re.search(r"\D0$", name)]:
        keys = itertools.takewhile(tree.__contains__, (f"{name}{k}" for k in itertools.count()))
        tree.setdefault(name, [tree[key] for key in keys])
    return tree


def _build(name: str, node: Any, cells: list[str]) -> Any:
    if isinstance(node, dict):
        return SimpleNamespace(**{key: _build(key, value, cells) for key, value in node.items()})
    if isinstance(node, list):
        return [_build(name, value, cells) for value in node]
    text = cells[node].strip()
    if name.endswith("frame_id"):
        return text
    if re.fullmatch(r"0|-?[1-9][0-9]{0,19}", text):
        seconds, nanoseconds = divmod(int(text), 10**9)
        return SimpleNamespace(sec=seconds, nanosec=nanoseconds) if name == "stamp" else int(text)
    if _DECIMAL.fullmatch(text):
        return float(text.replace(",", "."))
    return {"True": True, "False": False}.get(text, text)
