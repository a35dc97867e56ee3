"""Accuracy, honesty and cost of smoothing, with GTSAM's batch solve as a peer.

python -m benchmark.smoothing [real] [unknown] [setups] [growth] [--seeds FIRST COUNT]
"""

from __future__ import annotations

import argparse
import sys
import time
import tracemalloc
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from importlib.util import find_spec

import numpy as np

from benchmark.real_moving import CASES, SETS
from benchmark.setups import Setup
from canonloc_ros import Odometry, Readings, read_anchors
from canonloc_ros.estimation.batch import Log, smooth
from canonloc_ros.evaluation.alignment import Alignment, Moments
from canonloc_ros.evaluation.evaluate import evaluate
from canonloc_ros.evaluation.text import number, percent
from canonloc_ros.sources.config import Config
from canonloc_ros.sources.tables import read_truth

Row = list[str]
MISPLACED = 0.3  # m, the sigma by which anchors are given wrongly
BEACONS = np.array([[0.0, 0.0], [20.0, 0.0], [20.0, 14.0], [0.0, 14.0]])
STEP, NOISE, SLIP, DRIFT = 0.2, 0.1, 0.009, 0.0045  # s; m of a range; m and rad of a step


def real() -> Iterator[Row]:
    yield ["Set", "Tracked RMSE m", "Smoothed RMSE m", "Availability", "NEES"]
    for name, settings in CASES.items():
        folder = SETS / name
        config = Config().override(settings, folder / "anchors.csv")
        truth = next(f for f in (folder / "truth_antennas.csv", folder / "truth.csv") if f.exists())
        with evaluate(folder / "ranges.csv", config, read_truth(truth), smooth=True) as run:
            assert run.tracked is not None
            tracked, score = run.tracked.summary.scores.total, run.summary.scores.total
        rmses = map(number, (tracked.rmse, score.rmse))
        yield [name, *rmses, percent(score.availability), number(score.nees)]


def unknown() -> Iterator[Row]:
    yield ["Set", "RMSE m", "Availability", "NEES", "Worst beacon m"]
    for name in ("plaza2", "labyrinth", "cora_tiers"):
        folder = SETS / name
        beacons, truth = read_anchors(folder / "anchors.csv"), read_truth(folder / "truth.csv")
        config = Config().override({"still": ",".join(beacons)}, odometry=folder / "odometry.csv")
        with evaluate(folder / "ranges.csv", config, truth, align=True, smooth=True) as run:
            nodes, score = run.summary.nodes, run.summary.scores.total
        worst = max(np.linalg.norm(np.subtract(nodes[k].position, beacons[k])) for k in beacons)
        figures = number(score.rmse), percent(score.availability), number(score.nees)
        yield [name, *figures, number(float(worst))]


@dataclass(frozen=True)
class Outcome:
    availability: float
    rmse: float = np.nan
    nees: float = np.nan  # per axis
    wild: float = 0.0  # the largest error that is beyond 5 sigma, m
    anchors: float = np.nan  # RMSE of those that were not exact, m


def score(setup: Setup, log: Log) -> Outcome:
    """Ten times a second. A result in a frame of its own is aligned first."""
    result, n = smooth(log, aligned=True), len(setup.paths)
    times = np.arange(setup.readings.times.min(), setup.readings.times.max(), 0.1)
    paths = [result.paths[str(k)].at(times) for k in range(n)]
    known = np.array([path.statuses == 0 for path in paths])
    if not known.any():
        return Outcome(0.0)
    positions, truth = np.array([p.positions for p in paths])[known], setup.truth(times)[known]
    blocks = np.array([path.covariances for path in paths])[known][:, :-1, :-1]
    places = np.array([result.paths[name].positions[0] for name in result.still])
    if result.frame:
        motion = _aligned(positions, truth)
        positions, places = (
            x @ motion.rotation.T + motion.translation for x in (positions, places)
        )
        blocks = motion.rotation @ blocks @ motion.rotation.T
    errors = positions - truth
    squares = np.einsum("ka,kab,kb->k", errors, np.linalg.inv(blocks), errors)
    given = setup.anchors[[int(name) - n for name in result.still]]
    return Outcome(
        availability=float(known.mean()),
        rmse=_rms(errors),
        nees=float(squares.mean()) / result.dim,
        wild=float(np.linalg.norm(errors, axis=1)[squares > 25.0].max(initial=0.0)),
        anchors=_rms(places - given) if result.still else np.nan,
    )


def logs(seed: int) -> Iterator[tuple[str, Setup, Log]]:
    setup, blocked = Setup(seed), Setup(seed, blocked=True)
    anchors = {str(k): place for k, place in enumerate(setup.anchors, len(setup.paths))}
    errors = MISPLACED * np.random.default_rng(seed).standard_normal(setup.anchors.shape)
    given = dict(zip(anchors, setup.anchors + errors, strict=True))
    yield "exact", setup, Log(setup.readings, anchors)
    yield "exact, links blocked at times", blocked, Log(blocked.readings, anchors)
    yield "0.3 m off per axis", setup, Log(setup.readings, given, dict.fromkeys(given, MISPLACED))
    if len(setup.room) == 2:
        longer = Setup(seed, cycles=600)
        yield "unknown, 2-D", longer, replace(Log(longer.readings), still=set(anchors))


def setups(seeds: range) -> Iterator[Row]:
    yield ["Anchors", "Runs", "Wild", "85 % available", "NEES", "RMSE m", "Of anchors m"]
    runs: dict[str, list[Outcome]] = {}
    for seed in seeds:
        for kind, setup, log in logs(seed):
            runs.setdefault(kind, []).append(score(setup, log))
    for kind, outcomes in runs.items():
        wild, available = np.mean([(o.wild > 1.0, o.availability >= 0.85) for o in outcomes], 0)
        placed = np.array([(o.nees, o.rmse, o.anchors) for o in outcomes if o.availability])
        figures = map(number, (placed[:, 0].mean(), *np.median(placed[:, 1:], axis=0)))
        yield [kind, str(len(outcomes)), percent(wild), percent(available), *figures]


def drive(minutes: float) -> tuple[Log, np.ndarray]:
    """A robot with odometry loops among four unknown beacons, and polls one at every step."""
    random, times = np.random.default_rng(5), np.arange(0.0, 60.0 * minutes, STEP)
    places = 10.0 + 7.0j + 7.0 * np.cos(0.13 * times) + 5.0j * np.sin(0.19 * times)
    yaws, polled = np.unwrap(np.angle(np.gradient(places))), np.arange(len(times)) % len(BEACONS)
    ranges = np.abs(places - BEACONS[polled] @ [1.0, 1.0j]) + random.normal(0.0, NOISE, len(times))
    steps = np.diff(places) * np.exp(-1j * yaws[:-1])
    steps += random.normal(0.0, SLIP, (len(steps), 2)) @ [1.0, 1.0j]
    turns = np.append(0.0, np.cumsum(np.diff(yaws) + random.normal(0.0, DRIFT, len(steps))))
    path = np.append(0.0, np.cumsum(steps * np.exp(1j * turns[:-1])))
    odometry = Odometry.of("9", times, np.column_stack([path.real, path.imag]), turns)
    readings = Readings.of(np.full(len(times), 9), polled, ranges, times=times)
    log = Log(readings, odometry=odometry, still=set(map(str, range(len(BEACONS)))))
    return log, np.column_stack([places.real, places.imag, yaws])


def with_gtsam(log: Log, truth: np.ndarray) -> tuple[np.ndarray, float, float]:
    """The path, and the seconds for it and for its marginals: from the truth, at the true noise."""
    import gtsam

    assert log.odometry is not None
    models, first = gtsam.noiseModel, len(BEACONS)
    graph, values = gtsam.NonlinearFactorGraph(), gtsam.Values()
    step = models.Diagonal.Sigmas(np.array([SLIP, SLIP, DRIFT]))
    noise = models.Robust.Create(
        models.mEstimator.Cauchy.Create(3.0), models.Isotropic.Sigma(1, NOISE)
    )
    logged = [gtsam.Pose2(*row) for row in np.c_[log.odometry.positions[:, :2], log.odometry.yaws]]
    for key, place in enumerate(BEACONS):
        values.insert(key, place)
    for k, (beacon, length) in enumerate(
        zip(log.readings.second, log.readings.ranges, strict=True)
    ):
        values.insert(first + k, gtsam.Pose2(*truth[k]))
        graph.add(gtsam.RangeFactor2D(first + k, int(beacon), length, noise))
        if k:
            moved = logged[k - 1].between(logged[k])
            graph.add(gtsam.BetweenFactorPose2(first + k - 1, first + k, moved, step))
    graph.add(gtsam.PriorFactorPose2(first, gtsam.Pose2(*truth[0]), step))
    began = time.process_time()
    result = gtsam.LevenbergMarquardtOptimizer(graph, values).optimize()
    solved, marginals = time.process_time(), gtsam.Marginals(graph, result)
    for k in range(len(truth)):
        marginals.marginalCovariance(first + k)
    return gtsam.utilities.extractPose2(result)[:, :2], solved - began, time.process_time() - solved


def growth() -> Iterator[Row]:
    yield ["Minutes", "Readings", "s", "MB", "RMSE m", "GTSAM s", "Its marginals s", "Its RMSE m"]
    for minutes in (1, 4, 16, 64):
        log, truth = drive(minutes)
        began = time.process_time()
        paths = [smooth(log).paths["9"].at(log.readings.times).positions]
        seconds, theirs = time.process_time() - began, [np.nan, np.nan]
        tracemalloc.start()
        smooth(log)
        peak = tracemalloc.get_traced_memory()[1] / 1e6
        tracemalloc.stop()
        if find_spec("gtsam"):
            path, *theirs = with_gtsam(log, truth)
            paths.append(path)
        own, other = [*(_aligned(path, truth[:, :2]).rmse for path in paths), np.nan][:2]
        yield [str(minutes), f"{len(truth):,}", *map(number, (seconds, peak, own, *theirs, other))]


def _aligned(positions: np.ndarray, truth: np.ndarray) -> Alignment:
    moments = Moments(truth.shape[1])
    moments.add(positions, truth)
    motion = moments.fit(reflect=True)
    assert motion is not None
    return motion


def _rms(errors: np.ndarray) -> float:
    return float(np.sqrt((errors**2).sum(axis=1).mean()))


def _print(rows: Iterable[Row]) -> None:
    for count, row in enumerate(rows):
        print(
            f"| {' | '.join(row)} |" + f"\n|---|{'--:|' * (len(row) - 1)}" * (not count), flush=True
        )
    print()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("tables", nargs="*", help="real, unknown, setups or growth; default: all")
    parser.add_argument(
        "--seeds", type=int, nargs=2, default=(1000, 50), metavar=("FIRST", "COUNT")
    )
    arguments = parser.parse_args()
    seeds = range(arguments.seeds[0], sum(arguments.seeds))
    tables = {"real": real(), "unknown": unknown(), "setups": setups(seeds), "growth": growth()}
    if strays := set(arguments.tables) - tables.keys():
        parser.error(f"there is no table {min(strays)}")
    for name in arguments.tables or tables:
        if name in ("real", "unknown") and not SETS.is_dir():
            print(f"Skipped {name}: the measurements are not in ../shared/data.", file=sys.stderr)
        else:
            _print(tables[name])


if __name__ == "__main__":
    main()
