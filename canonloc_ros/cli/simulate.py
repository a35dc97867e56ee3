"""`canonloc simulate`: a scene with its truth, as tables or as a bag."""

from __future__ import annotations

import argparse
import math
import os
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from canonloc_ros.arrays import Floats
from canonloc_ros.cli import terminal
from canonloc_ros.cli.arguments import DURATION, MOVING
from canonloc_ros.cli.options import flag
from canonloc_ros.errors import InputError
from canonloc_ros.evaluation.text import Table, counted
from canonloc_ros.model.readings import Readings
from canonloc_ros.simulation.scenes import SCENES, make_scene
from canonloc_ros.simulation.settings import RadioSettings, RobotSettings, SiteSettings
from canonloc_ros.simulation.timed import Round, Simulation
from canonloc_ros.sources.tables import TableWriter, write_table

_START = 1.0  # s; to ROS, a stamp of 0 is no stamp
_TABLES = ("ranges.csv", "anchors.csv", "truth.csv")
_ODOMETRY = "odometry.csv"
# The settings that a static scene takes, and their names in make_scene.
_STATIC = {
    "seed": "seed",
    "sensors": "sensors",
    "noise": "sigma",
    "noise_relative": "noise",
    "outliers": "outliers",
}


@dataclass(frozen=True)
class _Scene:
    ids: Sequence[str]
    anchors: Mapping[str, Floats]
    rounds: Iterable[Round]
    dim: int
    duration: float  # 0 if it is static
    states_sigma: bool
    robots: RobotSettings = field(default_factory=RobotSettings)
    bodies: Mapping[str, Mapping[str, Sequence[float]]] = field(default_factory=dict)


def run(arguments: argparse.Namespace) -> None:
    if arguments.list:
        rows = [(MOVING, "sensors that wander over a square site"), *SCENES.items()]
        terminal.print_table(Table(("Scene", "What it is"), rows, words=2))
        return
    path = arguments.output
    if path is None:
        raise InputError("say where to write with --output PATH (see `canonloc simulate --help`)")
    form = arguments.format or ("ros1" if path.suffix == ".bag" else "tables")
    _check_output(path, form)
    scene = _moving(vars(arguments)) if arguments.scene == MOVING else _static(vars(arguments))
    bodies = path / "bodies.csv" if form == "tables" else Path(f"{path}.bodies.csv")
    _check_new([bodies] * bool(scene.bodies) + [path / _ODOMETRY] * scene.robots.odometry)
    readings = 0

    def rounds() -> Iterator[Round]:
        nonlocal readings
        for one in scene.rounds:
            yield one
            readings += len(one.readings)
            progress((one.time - _START) / (scene.duration or 1.0))

    with terminal.progress_bar("simulate", arguments.quiet or not scene.duration) as progress:
        if form == "tables":
            _write_tables(scene, rounds(), path)
        else:
            _write_bag(scene, rounds(), path, form)
    if scene.bodies:
        antennas = ([body, k, *arms[k]] for body, arms in scene.bodies.items() for k in arms)
        write_table(bodies, ["body", "id", "x", "y"], antennas)
    counts = ((len(scene.ids), "sensor"), (len(scene.anchors), "anchor"), (readings, "reading"))
    if not arguments.quiet:
        terminal.say(f"wrote {', '.join(counted(*count) for count in counts)} to {path}")
        if scene.bodies:
            terminal.say(f"give `canonloc eval` the antennas with --bodies {bodies}")


def _check_new(targets: Iterable[Path]) -> None:
    """Real measurements may go by these very names, so nothing is replaced."""
    for target in targets:
        if os.path.lexists(target):
            raise InputError(f"{target} exists already; remove it or choose another --output")


def _check_output(path: Path, form: str) -> None:
    _check_new([path / name for name in _TABLES] if form == "tables" else [path])
    if path.exists() and not path.is_dir():
        raise InputError(f"--output {path} is not a folder")
    if form == "tables" and path.suffix in (".mcap", ".db3"):
        wanted = "mcap" if path.suffix == ".mcap" else "sqlite3"
        raise InputError(f"a ROS 2 bag is a folder: give --output {path.stem} --format {wanted}")


def _moving(given: Mapping[str, Any]) -> _Scene:
    site = SiteSettings(**SiteSettings.pick(given))
    radio = RadioSettings(**RadioSettings.pick(given))
    robots = RobotSettings(**RobotSettings.pick(given))
    simulation, duration = Simulation(site, radio, robots), given.get("duration", DURATION.default)
    rounds = simulation.rounds(duration, _START)
    return _Scene(
        simulation.ids,
        simulation.anchors,
        rounds,
        site.dim,
        duration,
        radio.report_sigma,
        robots,
        simulation.bodies,
    )


def _static(given: Mapping[str, Any]) -> _Scene:
    name = given["scene"]
    if name not in SCENES:
        raise InputError(
            f"no scene is named {name!r}; the scenes are {MOVING}, {', '.join(SCENES)}"
        )
    for spec in (DURATION, *SiteSettings.specs(), *RadioSettings.specs(), *RobotSettings.specs()):
        if spec.name in given and spec.name not in _STATIC:
            raise InputError(f"{flag(spec.name)} is for the scene {MOVING}, and {name} is static")
    scene = make_scene(name, **{to: given[key] for key, to in _STATIC.items() if key in given})
    (n, dim), k = scene.truth.shape, len(scene.anchors)
    first = 10 ** max(2, len(str(k))) + 1  # numbered as in a moving scene
    numbers = np.r_[first : first + n, 1 : k + 1]
    names = [str(number) for number in numbers]
    readings = Readings.of(numbers[scene.i], numbers[scene.j], scene.ranges, scene.sigmas, _START)
    anchors = dict(zip(names[n:], scene.anchors, strict=True))
    return _Scene(names[:n], anchors, [Round(_START, readings, scene.truth)], dim, 0.0, True)


def _write_tables(scene: _Scene, rounds: Iterable[Round], folder: Path) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    ranges_path, anchors_path, truth_path = (folder / name for name in _TABLES)
    first, last = 0 if scene.duration else 1, 5 if scene.states_sigma else 4
    pose = [*"xyz"[: scene.dim], *["yaw"] * scene.robots.headed]
    with (
        ExitStack() as stack,
        TableWriter(ranges_path, ["time", "from", "to", "range", "sigma"][first:last]) as ranges,
        TableWriter(truth_path, ["time", "id", *pose][first:]) as truth,
    ):
        if scene.robots.odometry:
            header = ["time", "id", "x", "y", "yaw"]
            odometry = stack.enter_context(TableWriter(folder / _ODOMETRY, header))
        for one in rounds:
            batch = one.readings
            columns = (batch.times, batch.first, batch.second, batch.ranges, batch.sigmas)
            for row in zip(*(column.tolist() for column in columns[first:last]), strict=True):
                ranges.write(row)
            for name, position, yaw in _true_poses(scene, one):
                truth.write([one.time, name, *position, *[yaw] * scene.robots.headed][first:])
            for counted_pose in one.odometry:
                odometry.write(
                    [one.time, counted_pose.id, *counted_pose.position, counted_pose.yaw]
                )
        if scene.anchors:
            rows = ([name, *position] for name, position in scene.anchors.items())
            write_table(anchors_path, ["id", *"xyz"[: scene.dim]], rows)


def _write_bag(scene: _Scene, rounds: Iterable[Round], path: Path, form: str) -> None:
    from canonloc_ros.sources.bags import BagWriter

    path.parent.mkdir(parents=True, exist_ok=True)
    with BagWriter(path, format=form) as bag:
        for name, place in scene.anchors.items():
            bag.anchor(_START, name, place.tolist())
        for one in rounds:
            bag.ranges(one.time, one.readings)
            for pose in one.odometry:
                bag.odometry(pose)
            for name, position, yaw in _true_poses(scene, one):
                bag.truth(one.time, name, position, yaw)


def _true_poses(scene: _Scene, one: Round) -> Iterator[tuple[str, list[float], float]]:
    yaws = one.yaws.tolist() or [math.nan] * len(scene.ids)
    return zip(scene.ids, one.truth.tolist(), yaws, strict=True)
