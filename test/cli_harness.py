"""Runs `canonloc` as a user would, and writes the small tables that its tests need."""

import csv
import io
import json
import os
import subprocess
import sys
from contextlib import redirect_stderr, redirect_stdout
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from canonloc_ros.cli.main import main

ROOT = Path(__file__).resolve().parents[1]
CORNERS = {"A": (0, 0), "B": (10, 0), "C": (10, 8), "D": (0, 8)}


@dataclass
class Outcome:
    status: int
    out: str
    err: str


def canonloc(*arguments):
    out, err = io.StringIO(), io.StringIO()
    with redirect_stdout(out), redirect_stderr(err):
        status = main([str(argument) for argument in arguments])
    return Outcome(status, out.getvalue(), err.getvalue())


def canonloc_json(*arguments):
    def refuse(constant):
        raise AssertionError(f"{constant} is not JSON")

    outcome = canonloc(*arguments, "--json")
    assert outcome.status == 0, outcome.err
    return json.loads(outcome.out, parse_constant=refuse)


def refusal(*arguments):
    """The message of a command that must be refused as bad input."""
    outcome = canonloc(*arguments)
    assert (outcome.status, outcome.out) == (2, ""), outcome.err
    return outcome.err


def spawn(*arguments, python=(), **options):
    """`canonloc` as a process of its own."""
    path = os.pathsep.join(filter(None, [str(ROOT), os.environ.get("PYTHONPATH")]))
    command = [sys.executable, *python, "-m", "canonloc_ros", *map(str, arguments)]
    env = {**os.environ, "PYTHONPATH": path, **options.pop("env", {})}
    options = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True, **options}
    return subprocess.Popen(command, env=env, **options)


def table(path, header, rows):
    with open(path, "w", newline="", encoding="utf-8") as file:
        csv.writer(file).writerows([header.split(","), *rows])
    return path


def places(path, points):
    dim = len(next(iter(points.values())))
    return table(path, "id,x,y,z"[: 2 + 2 * dim], [(name, *p) for name, p in points.items()])


def read_rows(path):
    with open(path, newline="", encoding="utf-8") as file:
        return list(csv.DictReader(file))


def walk(time):
    return np.array([5 + 3 * np.cos(0.3 * time), 4 + 2 * np.sin(0.3 * time)])


def walking_tag(folder, times, truth_times=None, name="tag", shift=(0.0, 0.0)):
    """The arguments of `eval` for one tag that hears four corner anchors at `times`."""
    random = np.random.default_rng(0)
    ranges = [
        (time, name, anchor, np.linalg.norm(walk(time) - corner) + random.normal(0, 0.05))
        for time in times
        for anchor, corner in CORNERS.items()
    ]
    truth_times = times if truth_times is None else truth_times
    truth = [(time, name, *(walk(time) + shift)) for time in truth_times]
    anchors = {anchor: np.add(corner, shift) for anchor, corner in CORNERS.items()}
    return (
        *("eval", table(folder / "ranges.csv", "time,from,to,range", ranges)),
        *("--anchors", places(folder / "anchors.csv", anchors), "--sigma", 0.05),
        *("--truth", table(folder / "truth.csv", "time,id,x,y", truth)),
    )
