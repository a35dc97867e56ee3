"""Command-line options derived from settings."""

from __future__ import annotations

import argparse
import math
from collections.abc import Callable, Iterable
from typing import Any

from canonloc_ros.errors import InputError
from canonloc_ros.settings.spec import Spec

_PLACEHOLDERS = {"m": "M", "s": "S", "Hz": "HZ"}


def flag(name: str) -> str:
    return "--" + name.replace("_", "-")


def default_text(spec: Spec) -> str:
    value = spec.default
    if isinstance(value, bool):
        return str(value).lower()
    if value in ((), "") or (isinstance(value, float) and math.isnan(value)):
        return "none"
    return f"{value:g}" if isinstance(value, float) else str(value)


def add_options(parser: argparse.ArgumentParser, title: str, specs: Iterable[Spec]) -> None:
    """An option that is not given leaves no attribute, so that it overrides nothing."""
    group = parser.add_argument_group(title)
    for spec in specs:
        default = f"{default_text(spec)} {spec.unit if default_text(spec) != 'none' else ''}"
        text = f"{spec.help} Default: {default.strip()}.".replace("%", "%%")
        details: dict[str, Any] = {"help": text, "default": argparse.SUPPRESS}
        if isinstance(spec.default, bool):
            details["action"] = "store_true"
        else:
            details.update(type=converter(spec), metavar=_placeholder(spec))
        group.add_argument(flag(spec.name), **details)


def converter(spec: Spec) -> Callable[[str], Any]:
    def convert(text: str) -> Any:
        try:
            return spec.parse(text if isinstance(spec.default, str | tuple) else _number(text))
        except InputError as error:
            raise argparse.ArgumentTypeError(str(error).removeprefix(spec.name + " ")) from None

    return convert


def _number(text: str) -> Any:
    """The number, or else the text for the setting to refuse."""
    for kind in (int, float):
        try:
            value = kind(text)
        except ValueError:
            continue
        return value if value == value else text
    return text


def _placeholder(spec: Spec) -> str:
    if spec.choices:
        return "|".join(map(str, spec.choices))
    if spec.listed:
        return "PATTERN[,PATTERN]"
    if isinstance(spec.default, tuple):
        return "X,Y[,Z]"
    return _PLACEHOLDERS.get(spec.unit, "N" if isinstance(spec.default, int) else "F")
