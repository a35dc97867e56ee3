"""How often and how fast optimality is proved, and how good the bounds are.

python -m benchmark.certificates [--quick] [--only TABLE ...]
"""

from __future__ import annotations

import argparse
import math
import resource
import time
from collections.abc import Iterator
from dataclasses import replace
from itertools import islice
from typing import Any

import numpy as np

from benchmark import real_moving, real_static
from benchmark.certificate_references import dual_bound, plain_test, sdp_bound
from benchmark.honesty import maximum_likelihood, print_table
from benchmark.peers.networks import multi_hop
from canonloc_ros.estimation.static import solve
from canonloc_ros.estimation.tracker import Tracker
from canonloc_ros.evaluation.replay import replay
from canonloc_ros.model.estimate import Estimate
from canonloc_ros.model.proved import within_ellipse
from canonloc_ros.model.readings import Readings
from canonloc_ros.settings.localizer import Settings
from canonloc_ros.simulation.scenes import Scene, make_scene
from canonloc_ros.solver.certify import Certificate, certify
from canonloc_ros.solver.dual import minimize
from canonloc_ros.solver.threads import single_thread
from canonloc_ros.sources.config import Config
from canonloc_ros.sources.recording import open_recording

Rows = Iterator[list[str]]
BUDGET = Settings().certify_budget
Outcome = tuple[bool, bool, Certificate]  # the plain test, level (a), all levels
COLUMNS = ["Plain test", "Level a", "All levels", "Median gap", "Median radius"]
MULTI_HOP = (  # sensors, mean degree, noise as a share of the radio range, budget, scenes
    (50, 35, 0.01, 0.0, 50),
    (200, 40, 0.01, 0.0, 30),
    (50, 12, 0.01, BUDGET, 50),
    (50, 20, 0.02, BUDGET, 50),
    (200, 20, 0.01, BUDGET, 30),
    (1000, 24, 0.01, BUDGET, 10),
    (1000, 16, 0.01, 25.0, 20),
    (10_000, 24, 0.01, 270.0, 2),
)


def _outcome(problem: Any, certificate: Certificate) -> Outcome:
    first = certify(problem, certificate.positions)
    return plain_test(problem, first.positions), first.verdict == "certified", certificate


def _timed(scene: Scene, **settings: Any) -> tuple[Estimate, float]:
    """Through the public function from a cold start, and the processor time that it took."""
    anchors = dict(enumerate(scene.anchors, len(scene.truth)))
    began = time.process_time()
    estimate = solve(Readings.of(scene.i, scene.j, scene.ranges), anchors, Settings(**settings))
    return estimate, time.process_time() - began


def _solved(scene: Scene, **settings: Any) -> tuple[Outcome, float]:
    estimate, seconds = _timed(scene, **settings)
    return _outcome(estimate.problem, estimate.certificate), seconds


def _cells(outcomes: list[Outcome]) -> list[str]:
    """Gap and radius are those of the cases that are not certified."""
    passed = [(plain, first, full.verdict == "certified") for plain, first, full in outcomes]
    rest = [full for _, _, full in outcomes if full.verdict != "certified"]
    cells = [f"{100 * share:.0f} %" for share in np.mean(passed, axis=0)]
    if not rest:
        return [*cells, "", ""]
    radius = np.median([np.median(full.radii) for full in rest if len(full.radii)])
    return [*cells, f"{100 * np.median([c.gap / c.cost for c in rest]):.0f} %", f"{radius:.2g}"]


def target_rows(quick: bool) -> Rows:
    yield ["Scenes", "Count", "Noise", *COLUMNS[:3], "Median s", "Longest s"]
    for name, count, given in (
        ("room", 200, {"sigma": 0.1}),
        ("room3d", 100, {"sigma": 0.1}),
        ("paper200", 20, {"sigma_relative": 0.001}),
    ):
        seeds = range(count // 10 if quick else count)
        sizes = [None if name == "paper200" else 1 + 7 * seed % 50 for seed in seeds]
        scenes = [make_scene(name, seed, sensors=sizes[seed]) for seed in seeds]
        for settings in (given, {}):
            outcomes, times = zip(*(_solved(scene, **settings) for scene in scenes), strict=True)
            label = [name, str(len(scenes)), "given" if settings else "estimated"]
            yield [
                *label,
                *_cells(list(outcomes))[:3],
                f"{np.median(times):.2f}",
                f"{max(times):.2f}",
            ]


def multi_hop_rows(quick: bool) -> Rows:
    """Through `solve` from a cold start, with the noise estimated."""
    header = ["Sensors", "Mean degree", "Noise", "Budget s", "Scenes", "Certified"]
    header += ["Nodes within their ellipse", "Scenes with 90 % within"]
    yield [*header, "Median s", "Longest s"]
    for sensors, degree, noise, budget, count in MULTI_HOP:
        if quick and sensors > 1000:
            continue
        certified, shares, times = [], [], []
        for seed in range(math.ceil(count / 10) if quick else count):
            scene = multi_hop(sensors, degree, noise, seed)
            estimate, seconds = _timed(scene, certify_budget=budget)
            certified.append(estimate.certificate.verdict == "certified")
            shares.append(within_ellipse(estimate).sum() / sensors)
            times.append(seconds)
        cells = [f"{sensors:,}", str(degree), f"{100 * noise:g} %", f"{budget:g}", str(len(times))]
        cells += [
            f"{100 * share:.0f} %"
            for share in (np.mean(certified), np.mean(shares), np.mean(np.array(shares) >= 0.9))
        ]
        yield [*cells, f"{np.median(times):.2f}", f"{max(times):.2f}"]


def noise_rows(quick: bool) -> Rows:
    """50 sensors in the unit square with an anchor at each corner."""
    yield ["Mean degree", "Noise", *COLUMNS]
    for degree in (8, 12, 20, 35):
        for noise in (0.0001, 0.001, 0.01, 0.03):
            outcomes = []
            for seed in range(1 if quick else 10):
                scene = make_scene("paper200", seed, noise, sensors=50, degree=degree)
                problem = scene.problem()
                full = certify(problem, minimize(problem, scene.truth).positions, math.inf)
                outcomes.append(_outcome(problem, full))
            yield [str(degree), f"{100 * noise:g} %", *_cells(outcomes)]


def real_rows(quick: bool) -> Rows:
    """Of a moving set, every 50th solve of the tracker is judged."""
    yield ["Set", "Given", "Solves", *COLUMNS]
    if not real_static.DATA.is_dir():
        return
    for run in real_static.RUNS:
        estimate = real_static.measure(run, real_static.DATA, BUDGET)[0]
        given = " ".join(
            [f"--{k} {v}" for k, v in run.settings.items()] + ["--heights"] * run.heights
        )
        yield [run.name, given, "1", *_cells([_outcome(estimate.problem, estimate.certificate)])]
    for name, settings in real_moving.CASES.items():
        config = Config().override(settings, real_moving.SETS / name / "anchors.csv")
        with open_recording(real_moving.SETS / name / "ranges.csv", config) as recording:
            epochs = replay(recording, Tracker(config.settings), config.settings)
            sample = [epoch.estimate for epoch in islice(epochs, 25, 150 if quick else None, 50)]
        pairs = [(e.problem, e.certificate.positions) for e in sample if e and e.problem.n]
        outcomes = [_outcome(problem, certify(problem, y, BUDGET)) for problem, y in pairs]
        given = " ".join(
            f"--{key} {value}" if key != "side" else "--side" for key, value in settings.items()
        )
        yield [name, given, str(len(outcomes)), *_cells(outcomes)]


def sdp_rows(quick: bool) -> Rows:
    yield ["Scenes", "Count", "Largest relative difference", "Verdict's bound at least as high"]
    for name, options in (
        ("paper20", {"noise": 0.01, "degree": 10}),
        ("uniform", {"noise": 0.05, "sensors": 25, "degree": 10}),
        ("volume", {"noise": 0.02, "sensors": 15, "degree": 14}),
        ("room", {"sensors": 8}),
    ):
        differences, higher = [], 0
        for seed in range(2 if quick else 10):
            scene = make_scene(name, seed, **options)  # type: ignore[arg-type]
            problem = scene.problem()
            y, reference = minimize(problem, scene.truth).positions, sdp_bound(problem)
            differences.append(abs(dual_bound(problem, y) / reference - 1.0))
            higher += certify(problem, y, math.inf).lower_bound > 0.999 * reference
        yield [name, str(len(differences)), f"{max(differences):.1e}", str(higher)]


def size_rows(quick: bool) -> Rows:
    """Mean degree 16, 2 % anchors and 1 % noise, started at the truth."""
    yield ["Sensors", "Budget s", "Taken s", "Verdict", "Bound / cost", "Median radius", "Peak MB"]
    sizes = ((200, 0.2), (200, BUDGET), (1000, BUDGET), (1000, 60), (10_000, BUDGET))
    for sensors, budget in sizes[:3] if quick else (*sizes, (100_000, BUDGET)):
        scene = make_scene("uniform", 0, sensors=sensors)
        result = certify(scene.problem(), scene.truth, budget)
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
        cells = [f"{sensors:,}", f"{budget:g}", f"{result.seconds:.2f}", result.verdict]
        share, radius = result.lower_bound / result.cost, np.median(result.radii)
        yield [*cells, f"{share:.2f}", f"{radius:.2g}", f"{peak:.0f}"]


def weight_rows(quick: bool) -> Rows:
    """Caps on the weights, on 60 sensors of mean degree 20 with a constant sigma."""
    yield ["Sigma / radio range", "Cap", "RMSD over maximum likelihood", "NEES", "Certified"]
    for share in (0.002, 0.05):
        seeds = range(2 if quick else 10)
        sigma = share * make_scene("paper200", 0, sensors=60, degree=20).radio_range
        scenes = [make_scene("paper200", s, sigma=sigma, sensors=60, degree=20) for s in seeds]
        best = sum(((maximum_likelihood(s) - s.truth) ** 2).sum() for s in scenes)
        for label in ("none", "3 sigma", "half the median range"):
            error, nees, certified = 0.0, [], 0
            for scene in scenes:
                shortest = {"none": 0.0, "3 sigma": 3 * sigma}.get(
                    label, np.median(scene.ranges) / 2
                )
                variance = 4 * (sigma * scene.ranges.clip(shortest)) ** 2 + 2 * sigma**4
                problem = replace(scene.problem(), weights=1.0 / variance)
                y = minimize(problem, scene.truth).positions
                error += ((y - scene.truth) ** 2).sum()
                change = np.einsum(
                    "ed,ed->e",
                    problem.differences(y),
                    problem.differences(y) - problem.differences(scene.truth),
                )
                nees.append(4 * problem.weights @ change**2 / y.size)
                certified += share < 0.01 and certify(problem, y, math.inf).verdict == "certified"
            rate = f"{certified} of {len(scenes)}" if share < 0.01 else ""
            yield [
                f"{share:g}",
                label,
                f"{math.sqrt(error / best):.3f}",
                f"{np.mean(nees):.2f}",
                rate,
            ]


TABLES = {
    "targets": target_rows,
    "multi-hop": multi_hop_rows,
    "noise": noise_rows,
    "real": real_rows,
    "sdp": sdp_rows,
    "weights": weight_rows,
    "size": size_rows,
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--quick", action="store_true", help="fewer seeds, up to 1,000 sensors")
    parser.add_argument("--only", nargs="+", choices=TABLES, default=list(TABLES))
    arguments = parser.parse_args()
    with single_thread():
        for name in arguments.only:
            print_table(TABLES[name](arguments.quick))


if __name__ == "__main__":
    main()
