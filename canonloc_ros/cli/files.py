"""What a command reads, and the check that writing its outputs will lose nothing."""

from __future__ import annotations

import argparse
import os
from collections.abc import Iterable, Mapping
from pathlib import Path

from canonloc_ros.cli.terminal import warn
from canonloc_ros.errors import InputError
from canonloc_ros.settings.localizer import Settings
from canonloc_ros.sources.config import Config, load_config, read_parameters
from canonloc_ros.sources.files import STDIN

FILE, NEW, FOLDER = "file", "new", "folder"  # replaced, must not exist, written into
_TABLES = ("anchors", "heights", "bodies", "odometry")
_INPUTS = ("ranges", "recording", "truth", *_TABLES, "config")
_CONFIG_KEYS = ("datum", "columns", "anchor_columns", "truth_columns")


def load_site(arguments: argparse.Namespace) -> Config:
    """The config file with the options laid over it."""
    given = vars(arguments)
    if sum(str(given.get(name)) == STDIN for name in _INPUTS) > 1 or str(arguments.config) == STDIN:
        raise InputError(f"only one table can come from the standard input, {STDIN}")
    keys = {key: given[key] for key in _CONFIG_KEYS if given.get(key) is not None}
    if arguments.config:
        config = load_config(arguments.config, arguments.node, keys)
    else:
        config = Config.from_parameters(keys)
    config = config.override(Settings.pick(given), *map(given.get, _TABLES))
    for note in config.notes:
        warn(note)
    return config


def title_of(path: Path) -> str:
    """A heading for an input, which does not give away where on the disk it lies."""
    if str(path) == STDIN:
        return "standard input"
    path = Path(os.path.abspath(path))
    return f"{path.parent.name}/{path.name}" if path.stem == "ranges" else path.name


def check_outputs(arguments: argparse.Namespace, kinds: Mapping[str, str]) -> None:
    """Refuse, before the work starts, an output that cannot or must not be written."""
    outputs = {name: path for name in kinds if (path := getattr(arguments, name))}
    inputs = _inputs(arguments) if outputs else []
    for name, path in outputs.items():
        option = f"--{name.replace('_', '-')} {path}"
        if _hits_input(path, kinds[name], inputs):
            raise InputError(f"{option} would overwrite an input")
        if sum(_real(other) == _real(path) for other in outputs.values()) > 1:
            raise InputError(f"{option} is named for two outputs")
        if problem := _obstacle(path, kinds[name]):
            raise InputError(f"{option} {problem}")


def _inputs(arguments: argparse.Namespace) -> list[Path]:
    paths = [path for name in _INPUTS if (path := getattr(arguments, name, None))]
    if getattr(arguments, "config", None):
        named = read_parameters(arguments.config, arguments.node).items()
        paths += [Path(value) for key, value in named if key.endswith("_file") and value]
    return [path for path in paths if path.exists()]


def _hits_input(path: Path, kind: str, inputs: Iterable[Path]) -> bool:
    if not path.exists():
        return False
    if kind == FOLDER:
        return any(p.suffix == ".tum" and _real(p).parent == _real(path) for p in inputs)
    return any(path.samefile(p) or _real(p) in _real(path).parents for p in inputs)


def _obstacle(path: Path, kind: str) -> str:
    if kind == NEW and os.path.lexists(path):
        return "exists already; remove it or choose another name"
    if kind == FILE and path.exists() and not path.is_file():
        return "is a folder" if path.is_dir() else "is not a regular file"
    if kind == FOLDER and path.exists() and not path.is_dir():
        return "is not a folder"
    home = path if kind == FOLDER and path.exists() else path.parent
    if not home.is_dir():
        return f"cannot be written: there is no folder {home}"
    return "" if os.access(home, os.W_OK) else f"cannot be written: {home} is read-only"


def _real(path: Path) -> Path:
    return Path(os.path.realpath(path))
