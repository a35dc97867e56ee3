"""The static solve on real UWB measurements, from a cold start and with the default settings.

python -m benchmark.real_static [--data FOLDER] [--quick]
"""

from __future__ import annotations

import argparse
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from benchmark.honesty import print_table
from canonloc_ros.arrays import Floats
from canonloc_ros.estimation.static import solve
from canonloc_ros.model.estimate import LOCALIZED, Estimate
from canonloc_ros.settings.localizer import Settings
from canonloc_ros.sources.tables import read_anchors, read_ranges, read_truth

DATA = Path(__file__).resolve().parents[2] / "shared" / "data"
SOURCES = {
    "trento_plant": "Corbalan, Picco, Coors and Jain 2023, github.com/d3s-trento/selfloc",
    "cloves_hall": "University of Trento CLOVES testbed, github.com/AleBiCi/DisSTrack-on-CLOVES",
    "uib_sport": "E. Ortiz, github.com/esauortiz/dwm1001_drivers",
    "ghent_iiot19": "Fontaine et al. 2023, github.com/JaronFontaine/"
    "UWB-dataset-from-an-office-industrial-and-university-environment",
}


@dataclass(frozen=True)
class Run:
    name: str
    limit: float | None  # the RMSE that the tests accept, m; None for a row that misses its site's
    settings: dict[str, Any] = field(default_factory=dict)
    heights: bool = False  # the nodes' true heights are given


RUNS = (
    Run("trento_plant", 0.27, {"dim": 2}),
    Run("cloves_hall", 0.50, {"offset": "none"}),
    Run("cloves_hall", None),
    Run("uib_sport", 0.10, {"offset": "common"}),
    Run("ghent_iiot19", 0.42),
    Run("ghent_iiot19", 0.23, heights=True),
)


def measure(run: Run, data: Path, budget: float = 0.0) -> tuple[Estimate, Floats]:
    """The estimate, and the error (n, d) of every node that is not an anchor."""
    folder = data / "sets" / run.name
    anchors = read_anchors(folder / "anchors.csv")
    tracks = read_truth(folder / "truth.csv")
    truth = {name: track.positions[0] for name, track in tracks.items() if name not in anchors}
    heights = {name: place[2] for name, place in truth.items()} if run.heights else {}
    settings = Settings(certify_budget=budget, **run.settings)
    estimate = solve(read_ranges(folder / "ranges.csv"), anchors, settings, heights)
    assert set(estimate.ids) == set(truth)
    places = np.array([truth[name] for name in estimate.ids])
    return estimate, estimate.positions - places[:, : estimate.positions.shape[1]]


def rows(data: Path, budget: float) -> Iterator[list[str]]:
    header = "Set, Given, RMSE m, Localized, Beyond 5 sigma, NEES, Rejected links, Verdict"
    yield header.split(", ")
    for run in RUNS:
        estimate, errors = measure(run, data, budget)
        good = np.array(estimate.statuses) == LOCALIZED
        inverses = np.linalg.pinv(estimate.covariances[good], hermitian=True)
        normalised = np.einsum("na,nab,nb->n", errors[good], inverses, errors[good])
        given = [f"--{key} {value}" for key, value in run.settings.items()]
        yield [
            run.name,
            " ".join(given + ["--heights"] * run.heights),
            f"{np.sqrt((errors**2).sum(axis=1).mean()):.3f}",
            f"{good.sum()} of {len(good)}",
            f"{(normalised > 25.0).sum()}",
            f"{normalised.mean() / estimate.problem.dim:.1f}",
            f"{estimate.links.rejected.sum()} of {len(estimate.links.trust)}",
            estimate.certificate.verdict,
        ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--data", type=Path, default=DATA, help="the folder that holds sets/")
    parser.add_argument("--quick", action="store_true", help="first-level certificates only")
    args = parser.parse_args()
    if not (args.data / "sets").is_dir():
        print(f"Skipped: the real measurements are not in {args.data}.")
        return
    print_table(rows(args.data, 0.0 if args.quick else Settings().certify_budget))
    for name, source in SOURCES.items():
        print(f"- {name}: {source}")


if __name__ == "__main__":
    main()
