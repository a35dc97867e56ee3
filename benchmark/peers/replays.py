"""`canonloc eval` as a process, on tags that range to four anchors at 10 Hz."""

from __future__ import annotations

import json
import os
import resource
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from benchmark.peers.contest import ONE_THREAD
from canonloc_ros.simulation.settings import RadioSettings, SiteSettings
from canonloc_ros.simulation.timed import Simulation

TITLE = "A replay from the command line, its start included"
RECORDINGS = ((1, 300.0), (300, 20.0))  # tags, and seconds


def _write(folder: Path, tags: int, duration: float, seed: int) -> None:
    site = SiteSettings(sensors=tags, anchors=4, size=10.0)
    simulation, ranges, truth = Simulation(site, RadioSettings(seed=seed, radio_range=30.0)), [], []
    for each in simulation.rounds(duration):
        heard = each.readings[each.readings.second <= site.anchors]
        ranges.append(np.column_stack([heard.times, heard.first, heard.second, heard.ranges]))
        truth.append(
            np.column_stack([np.full(tags, each.time), [*map(int, simulation.ids)], each.truth])
        )
    anchors = [[(int(name), *place) for name, place in simulation.anchors.items()]]
    for name, header, rows in (
        ("ranges", "time,from,to,range", ranges),
        ("truth", "time,id,x,y", truth),
        ("anchors", "id,x,y", anchors),
    ):
        table = np.concatenate(rows)
        np.savetxt(folder / f"{name}.csv", table, "%.7g", ",", header=header, comments="")


def _replay(folder: Path, tree: Path) -> tuple[float, float]:
    """CPU seconds, and the RMSE."""
    files = [f"--{name}={folder / name}.csv" for name in ("anchors", "truth")]
    command = [sys.executable, "-m", "canonloc_ros", "eval", f"{folder}/ranges.csv", "--json", "-q"]
    before = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])
    output = subprocess.check_output([*command, *files], cwd=tree, env=os.environ | ONE_THREAD)
    seconds = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]) - before
    return seconds, json.loads(output)["rmse"]


def table(seed: int, quick: bool, earlier: Path | None) -> Iterator[list[str]]:
    yield ["Tags", "Recording, s", "Solver", "Time, s", "Times real time", "RMSE"]
    trees = {"canonloc": Path(__file__).parents[2], "canonloc, --against": earlier}
    for tags, duration in RECORDINGS:
        duration /= 5.0 if quick else 1.0
        with tempfile.TemporaryDirectory() as folder:
            _write(Path(folder), tags, duration, seed)
            for label, tree in trees.items():
                if tree:
                    seconds, rmse = _replay(Path(folder), tree)
                    figures = f"{seconds:.1f}", f"{duration / seconds:.1f}", f"{rmse:.3f}"
                    yield [str(tags), f"{duration:g}", label, *figures]
