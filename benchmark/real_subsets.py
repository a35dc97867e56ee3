"""Smaller installations cut from the real sets: one antenna, a few anchors, and a random stretch.

python -m benchmark.real_subsets [FIRST_SEED [COUNT]]
"""

from __future__ import annotations

import argparse
import sys
from functools import cache
from typing import NamedTuple

import numpy as np

from benchmark.real_moving import CASES, SETS, truth_of
from benchmark.setups import ticks_of
from canonloc_ros import Readings, Settings, Tracker
from canonloc_ros.sources.records import Track
from canonloc_ros.sources.tables import read_anchors, read_ranges


class Cut(NamedTuple):
    anchors: tuple[int, ...]  # how many may be kept
    seconds: float


CUTS = {
    "lias_fast": Cut((4, 4, 5), 25.0),
    "starloc_s1": Cut((5, 6, 6), 34.0),
    "isas_walk1": Cut((5,), 60.0),
    "hanyang_nlos": Cut((4,), 50.0),
    "rtt_carpark5": Cut((4, 5, 6), 120.0),
    "intel_office1": Cut((5, 7, 10, 10), 240.0),
}
LATE = 0.15  # share of a run by which it may start late, even where the set is no longer than it


class Run(NamedTuple):
    errors: np.ndarray  # m, of each pose
    squares: np.ndarray  # their squared Mahalanobis distances
    axes: int
    steps: int

    @property
    def wild(self) -> int:
        return int(np.count_nonzero((self.errors > 1.0) & (self.squares > 25.0)))


@cache
def recording(name: str) -> tuple[dict[str, np.ndarray], Readings, dict[str, Track]]:
    folder = SETS / name
    anchors, readings = read_anchors(folder / "anchors.csv"), read_ranges(folder / "ranges.csv")
    return anchors, readings, truth_of(folder)


def run(name: str, seed: int) -> Run:
    cut, random = CUTS[name], np.random.default_rng([7, seed])
    anchors, readings, truths = recording(name)
    kept = random.choice(sorted(anchors), random.choice(cut.anchors), replace=False).tolist()
    tag = str(random.choice(sorted(truths)))
    slack = max(np.ptp(readings.times) - cut.seconds, LATE * cut.seconds)
    start = readings.times[0] + random.uniform(0.0, slack)
    ends = np.array([readings.first, readings.second]).astype(str)
    heard = (ends == tag).any(axis=0) & np.isin(ends, kept).any(axis=0)
    readings = readings[heard & (readings.times >= start) & (readings.times < start + cut.seconds)]

    tracker, truth = Tracker(Settings(**CASES[name])), truths[tag]
    for anchor in kept:
        tracker.set_anchor(anchor, anchors[anchor])
    axes = 2 if "height" in CASES[name] else len(anchors[kept[0]])
    ticks, errors, squares = ticks_of(readings.times - start), [], []
    for tick in range(ticks.min(), ticks.max() + 1):
        tracker.add(readings[ticks == tick])
        estimate = tracker.step(start + tick / 10.0)
        if estimate.fresh.any():
            true = [np.interp(estimate.time, truth.times, x) for x in truth.positions.T[:axes]]
            error = estimate.positions[0, :axes] - true
            errors.append(np.linalg.norm(error))
            squares.append(error @ np.linalg.solve(estimate.covariances[0, :axes, :axes], error))
    return Run(np.array(errors), np.array(squares), axes, int(np.ptp(ticks)) + 1)


def row(name: str, runs: list[Run]) -> str:
    posed = [each for each in runs if len(each.errors)]
    poses = sum(len(each.errors) for each in runs)
    cells = [
        name,
        ", ".join(map(str, sorted(set(CUTS[name].anchors)))),
        f"{sum(each.wild > 0 for each in runs)} of {len(runs)}",
        f"{100 * sum(each.wild for each in runs) / poses:.2f} %",
        f"{100 * poses / sum(each.steps for each in runs):.0f} %",
        f"{np.median([np.sqrt(np.mean(each.errors**2)) for each in posed]):.2f}",
        f"{np.median([each.squares.mean() / each.axes for each in posed]):.2f}",
    ]
    return f"| {' | '.join(cells)} |"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("first", type=int, nargs="?", default=100)
    parser.add_argument("count", type=int, nargs="?", default=12)
    arguments = parser.parse_args()
    if not SETS.is_dir():
        print("Skipped: the real measurements are not in ../shared/data.", file=sys.stderr)
        return
    header = "Set|Anchors|Wild runs|Wild poses|Availability|Median RMSE m|Median NEES"
    print(f"| {header.replace('|', ' | ')} |\n|---|{'--:|' * header.count('|')}")
    seeds = range(arguments.first, arguments.first + arguments.count)
    for name in CUTS:
        print(row(name, [run(name, seed) for seed in seeds]), flush=True)


if __name__ == "__main__":
    main()
