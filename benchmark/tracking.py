"""Accuracy and consistency of the tracker in simulation: python -m benchmark.tracking [--quick]"""

from __future__ import annotations

import argparse
from typing import Any

import numpy as np

from canonloc_ros.estimation.tracker import Tracker
from canonloc_ros.settings.localizer import Settings
from canonloc_ros.simulation.settings import RadioSettings, SiteSettings
from canonloc_ros.simulation.timed import Simulation

TAG = {"sensors": 1, "anchors": 4, "size": 10.0}
FAR = {"radio_range": 30.0}
# Name: site, radio, tracker settings.
SCENES: dict[str, tuple[dict[str, Any], dict[str, Any], dict[str, Any]]] = {
    "1 tag, still": ({**TAG, "speed": 0.0}, FAR, {}),
    "1 tag, 0.6 m/s": (TAG, FAR, {}),
    "1 tag, 0.6 m/s, sigma given": (TAG, FAR, {"sigma": 0.1}),
    "1 tag, 3 m/s": ({**TAG, "speed": 3.0}, FAR, {}),
    "1 tag, 3-D": ({**TAG, "anchors": 8, "dim": 3}, FAR, {}),
    "12 nodes, still": ({"speed": 0.0}, {}, {}),
    "12 nodes": ({}, {}, {}),
    "12 nodes, 10 % outliers, 20 % lost": ({}, {"outliers": 0.1, "dropout": 0.2}, {}),
    "12 nodes, radios at 2 Hz": ({}, {"rate": 2.0}, {}),
    "12 nodes, device offsets of 0.2 m": ({}, {"device_offset": 0.2}, {"offset": "device"}),
    "50 nodes, multi-hop": ({"sensors": 50}, {}, {}),
    "200 nodes, multi-hop": ({"sensors": 200, "anchors": 8}, {}, {}),
}


def run(name: str, seed: int, duration: float) -> np.ndarray:
    """Sums of node-epochs, poses, squared errors, NEES per axis, and poses beyond 5 sigma."""
    site, radio, settings = SCENES[name]
    simulation = Simulation(SiteSettings(**site), RadioSettings(seed=seed, **radio))
    tracker, sums = Tracker(Settings(**settings)), np.zeros(5)
    for anchor, position in simulation.anchors.items():
        tracker.set_anchor(anchor, position)
    rounds = list(simulation.rounds(duration))
    for time in np.arange(1, round(10 * duration)) / 10:
        while rounds and rounds[0].time <= time + 1e-9:
            tracker.add(rounds.pop(0).readings)
        estimate = tracker.step(time)
        rows = np.flatnonzero(estimate.fresh)
        order = [simulation.ids.index(estimate.ids[row]) for row in rows]
        errors = estimate.positions[rows][:, : site.get("dim", 2)]
        errors = errors - simulation.truth(estimate.time)[order] if len(rows) else errors
        inverses = np.linalg.inv(estimate.covariances[rows])
        squares = np.einsum("na,nab,nb->n", errors, inverses, errors)
        nees = squares.sum() / errors.shape[1]
        sums += len(simulation.ids), len(rows), (errors**2).sum(), nees, (squares > 25).sum()
    return sums


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true")
    parser.add_argument("--only", default="", help="run the scenes whose name contains this")
    arguments = parser.parse_args()
    seeds, duration = (1, 15.0) if arguments.quick else (5, 30.0)
    print(
        "| Scene | RMSE, m | Availability | NEES per axis | Beyond 5 sigma |\n|---|---|---|---|---|"
    )
    for name in (name for name in SCENES if arguments.only in name):
        epochs, poses, squares, nees, far = sum(run(name, seed, duration) for seed in range(seeds))
        print(
            f"| {name} | {np.sqrt(squares / poses):.3f} | {poses / epochs:.1%} "
            f"| {nees / poses:.2f} | {far / poses:.2%} |",
            flush=True,
        )


if __name__ == "__main__":
    main()
