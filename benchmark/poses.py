"""Poses of robots with several antennas or with odometry, from a cold start.

python -m benchmark.poses [--seeds N] [--first SEED] [NAME ...]

A NAME runs the rows that contain it. The Gazebo scenes are replayed here without Gazebo.
"""

from __future__ import annotations

import argparse
import math
import sys
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path

import numpy as np
import yaml

from benchmark.real_moving import SETS
from canonloc_ros.arrays import Floats
from canonloc_ros.estimation.tracker import Tracker
from canonloc_ros.evaluation.evaluate import evaluate
from canonloc_ros.model.estimate import Estimate
from canonloc_ros.settings.localizer import Settings
from canonloc_ros.simulation.floorplan import load_floorplan
from canonloc_ros.simulation.radio import Radio
from canonloc_ros.simulation.robots import Odometers, lever_arms, measure_bodies, named_bodies
from canonloc_ros.simulation.settings import RadioSettings, RobotSettings, SiteSettings
from canonloc_ros.simulation.timed import Round, Simulation
from canonloc_ros.sources.config import Config
from canonloc_ros.sources.orientation import wrapped
from canonloc_ros.sources.records import as_odometry
from canonloc_ros.sources.tables import read_truth

ROOT = Path(__file__).resolve().parents[1]
REAL = {"labyrinth": {}, "plaza2": {}, "lias_fast": {}, "murp_13": {"height": 0.5}}
DURATION = 35.0  # s of each simulated run, as in `./run gazebo`
LATER = 7.0  # s
HEADER = "Scene|RMSE m|Yaw RMSE|Available|With heading|NEES of position|NEES of yaw|ms a step"
Run = tuple[Tracker, list[str], Iterator[Round]]  # with the robots' names


@dataclass
class Errors:
    """Each row is a pose's squared error and its NEES per axis."""

    due: int = 0
    places: list[tuple[float, float]] = field(default_factory=list)
    yaws: list[tuple[float, float]] = field(default_factory=list)
    seconds: list[float] = field(default_factory=list)

    def add(self, estimate: Estimate, names: list[str], truth: Floats, yaws: Floats) -> None:
        assert estimate.fresh is not None and estimate.yaws is not None
        assert estimate.pose_covariances is not None
        self.due += len(names)
        for row in np.flatnonzero(estimate.fresh):
            robot = names.index(estimate.ids[row])
            error = estimate.positions[row, :2] - truth[robot, :2]
            nees = error @ np.linalg.solve(estimate.covariances[row, :2, :2], error) / 2
            self.places.append((error @ error, nees))
            if math.isfinite(square := float(wrapped(estimate.yaws[row] - yaws[robot])) ** 2):
                self.yaws.append((square, square / estimate.pose_covariances[row, -1, -1]))


def site(sensors: int, robots: RobotSettings, seed: int) -> Run:
    """That of `canonloc simulate`."""
    simulation = Simulation(SiteSettings(sensors=sensors), RadioSettings(seed=seed), robots)
    tracker = Tracker()
    for name, position in simulation.anchors.items():
        tracker.set_anchor(name, position)
    for name, arms in simulation.bodies.items():
        tracker.set_body(name, arms)
    return tracker, list(simulation.ids), simulation.rounds(DURATION)


def gazebo(scene: str, robots: RobotSettings, seed: int) -> Run:
    """With the walls, circles and radios of `./run gazebo`. Each seed starts later in the lap."""
    plan = load_floorplan(ROOT / "worlds" / f"{scene}.yaml")
    config = yaml.safe_load((ROOT / "config" / "gazebo.yaml").read_bytes())
    given = RadioSettings.pick(config["/**/radio"]["ros__parameters"])
    radio, odometers = (
        Radio(RadioSettings(**{**given, "seed": seed}), plan.walls),
        Odometers(robots, seed),
    )
    tracker = Tracker(Settings(height=config["/**/canonloc"]["ros__parameters"]["height"]))
    names, laps, bodies = [*plan.robots], plan.robots.values(), named_bodies(plan.robots, robots)
    for name, position in plan.anchors.items():
        tracker.set_anchor(name, position)
    for name, arms in bodies.items():
        tracker.set_body(name, arms)
    antennas = [antenna for arms in bodies.values() for antenna in arms]
    ids, anchors = np.array([*(antennas or names), *plan.anchors], object), [*plan.anchors.values()]

    def rounds() -> Iterator[Round]:
        for now in (LATER * seed + np.arange(0.0, DURATION, 1.0 / radio.settings.rate)).tolist():
            poses = (
                np.array([lap.at(now) for lap in laps]),
                np.array([lap.yaw(now) for lap in laps]),
            )
            readings = measure_bodies(radio, ids, poses, lever_arms(robots), np.array(anchors), now)
            yield Round(now, readings, *poses, odometers.measure(now, names, *poses))

    return tracker, names, rounds()


DRIVEN, PAIR = RobotSettings(antennas=1, odometry=True), RobotSettings(antennas=2, odometry=True)
SIMULATED: dict[str, Callable[[int], Run]] = {
    "1 robot, 1 antenna, odometry": partial(site, 1, DRIVEN),
    "1 robot, 2 antennas, odometry": partial(site, 1, PAIR),
    "1 robot, 3 antennas": partial(site, 1, RobotSettings(antennas=3)),
    "12 robots, 1 antenna, odometry": partial(site, 12, DRIVEN),
    "12 robots, 3 antennas": partial(site, 12, RobotSettings(antennas=3)),
    "50 robots, 2 antennas, odometry": partial(site, 50, PAIR),
    "warehouse": partial(gazebo, "warehouse", PAIR),
    "aisles": partial(gazebo, "aisles", PAIR),
}


def simulated(scene: Callable[[int], Run], seeds: range) -> list[float | None]:
    errors = Errors()
    for tracker, names, rounds in map(scene, seeds):
        for one in rounds:
            began = time.process_time()
            tracker.add(one.readings)
            if one.odometry:
                tracker.add_odometry(as_odometry(one.odometry))
            estimate = tracker.step(one.time)
            errors.seconds.append(time.process_time() - began)
            errors.add(estimate, names, one.truth, one.yaws)
    (squares, nees), (turns, nees_yaw) = (
        np.mean(rows or [(math.nan, math.nan)], axis=0) for rows in (errors.places, errors.yaws)
    )
    shares = len(errors.places) / errors.due, len(errors.yaws) / errors.due
    return [squares**0.5, turns**0.5, *shares, nees, nees_yaw, float(np.mean(errors.seconds))]


def real(name: str) -> list[float | None]:
    """As `canonloc eval` scores it, given the set's bodies or odometry."""
    folder, began = SETS / name, time.process_time()
    tables = {table.stem: table for table in folder.glob("*.csv")}
    config = Config().override(
        REAL[name], tables["anchors"], None, tables.get("bodies"), tables.get("odometry")
    )
    with evaluate(tables["ranges"], config, read_truth(tables["truth"])) as run:
        score, steps = run.summary.scores.total, run.summary.duration * run.settings.rate
    headed = score.scored_yaw / score.due if score.scored_yaw else None
    figures = [score.rmse, score.rmse_yaw, score.availability, headed, score.nees, score.nees_yaw]
    return [*figures, (time.process_time() - began) / steps]


def row(name: str, figures: list[float | None]) -> str:
    forms = "{:.3f}", "{:.1f}°", "{:.0%}", "{:.0%}", "{:.2f}", "{:.2f}", "{:.1f}"
    units = 1.0, math.degrees(1.0), 1.0, 1.0, 1.0, 1.0, 1e3
    cells = [
        "" if figure is None else form.format(figure * unit).replace("%", " %")
        for figure, form, unit in zip(figures, forms, units, strict=True)
    ]
    return f"| {name} | {' | '.join(cells)} |"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", default=[""])
    parser.add_argument("--seeds", type=int, default=4, help="of each simulated scene")
    parser.add_argument("--first", type=int, default=0, metavar="SEED")
    arguments = parser.parse_args()
    seeds = range(arguments.first, arguments.first + arguments.seeds)
    print(f"| {HEADER.replace('|', ' | ')} |\n|---|{'--:|' * HEADER.count('|')}")
    for name in (k for k in (*REAL, *SIMULATED) if any(part in k for part in arguments.names)):
        if name in SIMULATED:
            print(row(name, simulated(SIMULATED[name], seeds)), flush=True)
        elif SETS.is_dir():
            print(row(name, real(name)), flush=True)
        else:
            print(f"Skipped {name}: it is not in ../shared/data/sets.", file=sys.stderr)


if __name__ == "__main__":
    main()
