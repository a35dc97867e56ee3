"""Accuracy and speed of the tracker on the real moving sets, as `canonloc eval` measures them.

python -m benchmark.real_moving [--quick] [--set SETTING=VALUE ...] [NAME ...]
"""

from __future__ import annotations

import argparse
import sys
import time
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import yaml

from canonloc_ros.evaluation.evaluate import evaluate
from canonloc_ros.evaluation.summary import Summary
from canonloc_ros.evaluation.text import number, percent
from canonloc_ros.sources.config import Config
from canonloc_ros.sources.records import Track
from canonloc_ros.sources.tables import read_truth

SETS = Path(__file__).resolve().parents[2] / "shared" / "data" / "sets"
# The facts of each site that are given.
CASES: dict[str, dict[str, Any]] = {
    "labyrinth": {},
    "plaza2": {},
    "lias_fast": {},
    "starloc_s1": {},
    "isas_walk1": {},
    "ntu_drone": {},
    "tiers_test1": {},
    "tiers_swarm": {"offset": "device", "side": (2.0, 3.0)},
    "murp_13": {"height": 0.5},
    "hanyang_los_b3": {},
    "hanyang_nlos": {},
    "rtt_carpark5": {},
    "intel_office1": {"height": 1.4},
}


def truth_of(folder: Path) -> dict[str, Track]:
    """That of the antennas, where a set has several on one body."""
    antennas = folder / "truth_antennas.csv"
    return read_truth(antennas if antennas.exists() else folder / "truth.csv")


def replay(folder: Path, settings: Mapping[str, Any]) -> Summary:
    config = Config().override(settings, folder / "anchors.csv")
    with evaluate(folder / "ranges.csv", config, truth_of(folder)) as run:
        return run.summary


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help=", ".join(CASES))
    parser.add_argument("--quick", action="store_true", help="only the shortest set")
    parser.add_argument("--set", action="append", default=[], metavar="SETTING=VALUE")
    arguments = parser.parse_args()
    if not SETS.is_dir():
        print("Skipped: the real measurements are not in ../shared/data.", file=sys.stderr)
        return
    extra = {key: yaml.safe_load(value) for key, value in (s.split("=") for s in arguments.set)}
    header = "Set|RMSE m|Median m|p95 m|Availability|NEES|Certified|Window optimal|Times real time"
    print(f"| {header.replace('|', ' | ')} |\n|---|{'--:|' * header.count('|')}")
    for name in arguments.names or (["ntu_drone"] if arguments.quick else CASES):
        began = time.process_time()
        summary = replay(SETS / name, {**CASES[name], **extra})
        speed = summary.duration / (time.process_time() - began)
        score = summary.scores.total
        cells = [name, *map(number, (score.rmse, score.median, score.p95))]
        cells += [percent(score.availability), number(score.nees)]
        cells += [
            percent(summary.verdicts["certified"]),
            percent(summary.optimal_windows),
            number(speed),
        ]
        print(f"| {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()
