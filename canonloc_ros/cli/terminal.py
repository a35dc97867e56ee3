"""Results go to stdout. Messages and progress go to stderr."""

from __future__ import annotations

import json
import math
import shutil
import sys
import textwrap
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from canonloc_ros.evaluation.text import Table, printable

JSON_VERSION = 1
_ERASE = "\r\x1b[K"
_ENCODER = json.JSONEncoder(allow_nan=False)


def say(message: str) -> None:
    lines = "\n".join(map(printable, message.split("\n")))
    erase = _ERASE if sys.stderr.isatty() else ""  # a progress bar may be on this line
    print(f"{erase}canonloc: {lines}", file=sys.stderr, flush=True)


def warn(message: str) -> None:
    say(f"warning: {message}")


@contextmanager
def busy(activity: str) -> Iterator[None]:
    """Says on a terminal what is taking time, until it is done."""
    live = sys.stderr.isatty()
    print(f"{activity} ..." * live, end="", file=sys.stderr, flush=True)
    try:
        yield
    finally:
        print(_ERASE * live, end="", file=sys.stderr, flush=True)


@contextmanager
def progress_bar(title: str, quiet: bool) -> Iterator[Callable[[float], None]]:
    """Yields a function that takes the share done. A log is updated every ten seconds."""
    bar = None  # made at the first call, so that refused input shows none

    def show(share: float) -> None:
        nonlocal bar
        if bar is None:
            bar = _bar(title, quiet)
        bar.n = min(max(share, 0.0), 1.0)
        bar.update(0)

    try:
        yield show
        if bar is not None:
            show(1.0)
    finally:
        if bar is not None:
            bar.close()


def _bar(title: str, quiet: bool) -> Any:
    from tqdm import tqdm

    live = sys.stderr.isatty()
    return tqdm(
        desc=title,
        total=1.0,
        file=sys.stderr,
        disable=quiet,
        leave=not live,
        bar_format="{desc} {percentage:3.0f}%|{bar:30}| {elapsed}<{remaining}",
        mininterval=0.1 if live else 10.0,
        miniters=0,
    )


def print_json(document: Mapping[str, Any]) -> None:
    """Strict JSON: what is not a finite number is null. Each node and link takes one line."""
    entries = []
    for key, value in {"format_version": JSON_VERSION, **document}.items():
        if isinstance(value, dict) and any(isinstance(item, dict) for item in value.values()):
            items = (f"{_json(name)}: {_json(item)}" for name, item in value.items())
            text = "{\n    " + ",\n    ".join(items) + "\n  }"
        elif isinstance(value, list | tuple) and any(isinstance(item, dict) for item in value):
            text = "[\n    " + ",\n    ".join(map(_json, value)) + "\n  ]"
        else:
            text = _json(value)
        entries.append(f"  {_json(key)}: {text}")
    print("{\n" + ",\n".join(entries) + "\n}")


def print_table(table: Table) -> None:
    rows = [[printable(cell) for cell in row] for row in (table.header, *table.rows)]
    widths = [min(max(map(len, column)), 60) for column in zip(*rows, strict=True)]
    for row in rows:
        cells = (
            cell.ljust(width) if k < table.words else cell.rjust(width)
            for k, (cell, width) in enumerate(zip(row, widths, strict=True))
        )
        print("  " + "  ".join(cells).rstrip())
    if table.omitted:
        print(f"  ({table.omitted:,} more in --json)")


def print_fields(fields: Iterable[tuple[str, str]], width: int = 13) -> None:
    """Names at the left, and their texts wrapped beside them."""
    for name, text in fields:
        _print_wrapped(f"  {printable(name):<{width}} ", text)


def print_list(title: str, items: Iterable[str]) -> None:
    for count, item in enumerate(items):
        if not count:
            print_heading(title)
        _print_wrapped("  - ", item)


def print_heading(title: str) -> None:
    print(f"\n{printable(title)}")


def _print_wrapped(lead: str, text: str) -> None:
    """In a pipe a sentence stays on one line, where grep can find it."""
    if not sys.stdout.isatty():
        print(lead + printable(text))
        return
    width = max(min(shutil.get_terminal_size().columns, 110), 50)
    indent = " " * min(len(lead), 24)
    wrapper = textwrap.TextWrapper(width, lead, indent, break_long_words=False)
    wrapper.break_on_hyphens = False
    print(wrapper.fill(printable(text)))


def _json(value: Any) -> str:
    try:
        return _ENCODER.encode(value)
    except (TypeError, ValueError):
        return _ENCODER.encode(_plain(value))


def _plain(value: Any) -> Any:
    if isinstance(value, float):
        return float(value) if math.isfinite(value) else None
    if isinstance(value, Mapping):
        return {str(key): _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return _plain(value.tolist()) if hasattr(value, "tolist") else value
