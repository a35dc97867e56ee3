"""How often a cold start reaches the global basin, and what it costs.

    python -m benchmark.cold_start [--quick] [--seeds N] [--first SEED] [--only TABLE ...]

A scene succeeds if its cost is at most 1.01 times that of a fit started at the truth.
Times are CPU seconds on one thread.
"""

from __future__ import annotations

import argparse
import resource
import time
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import numpy as np

from benchmark.honesty import scored, solve_scene
from canonloc_ros.arrays import Floats
from canonloc_ros.simulation.scenes import Scene, make_scene
from canonloc_ros.solver.coldstart import cold_start
from canonloc_ros.solver.dual import minimize
from canonloc_ros.solver.problem import Problem

FAMILIES = ("sparse200", "sparse1000", "c_shape", "l_shape", "ring", "corridor", "corner", "volume")
SHAPES = ("uniform", "c_shape", "l_shape", "ring")
NOISES = (0.01, 0.05)
Rows = Iterator[Iterable[Any]]


def timed(work: Callable[..., Any], *args: Any, **options: Any) -> tuple[Any, float]:
    began = time.process_time()
    return work(*args, **options), time.process_time() - began


def reached(problem: Problem, y: Floats, truth: Floats) -> bool:
    return problem.cost(y) <= 1.01 * minimize(problem, truth).primal + 1e-9


def rmse(y: Floats, truth: Floats) -> float:
    return float(np.sqrt(np.mean(np.sum((y - truth) ** 2, axis=1))))


def noisy(name: str, seed: int, noise: float, **options: Any) -> Scene:
    """Noise is a share of each range for even seeds, and of the radio range for odd ones."""
    scene = make_scene(name, seed, noise, **options)
    return make_scene(name, seed, sigma=noise * scene.radio_range, **options) if seed % 2 else scene


def families(seeds: range, quick: bool) -> Rows:
    yield "Family", *(f"{noise:.0%} noise" for noise in NOISES), "Median time, s", "Missed seeds"
    for name in FAMILIES:
        counts, times, missed = [], [], []
        for noise in NOISES:
            before = len(missed)
            for seed in seeds:
                scene = noisy(name, seed, noise)
                y, seconds = timed(cold_start, scene.problem())
                times.append(seconds)
                missed += [] if reached(scene.problem(), y, scene.truth) else [seed]
            counts.append(f"{len(seeds) - len(missed) + before}/{len(seeds)}")
        yield name, *counts, f"{np.median(times):.2f}", " ".join(map(str, missed))


def through_solve(scene: Scene) -> bool:
    """With no sigma given and the robust loss on, judged by the cost that `solve` reports.

    A fold could hide in that cost behind rejected links, so the plain cost must be reached too.
    """
    n, estimate = len(scene.truth), solve_scene(scene)
    links, names = estimate.links, np.array([*estimate.ids, *estimate.anchor_ids], int)
    y = np.full(scene.truth.shape, np.nan)
    y[names[: len(estimate.ids)]] = estimate.positions
    placed = np.isfinite(y).all(axis=1)
    ends = names[links.first], names[links.second]
    reported = Problem.build(n, scene.anchors, *ends, links.ranges, weights=links.weights)
    reported, plain = reported.with_sensors(placed)[0], scene.problem().with_sensors(placed)[0]
    y, truth = y[placed], scene.truth[placed]
    return reached(reported, y, truth) and reached(plain, minimize(plain, y).positions, truth)


def public(seeds: range, quick: bool) -> Rows:
    yield "Family, through `solve`", *(f"{noise:.0%} noise" for noise in NOISES), "Missed seeds"
    for name in FAMILIES:
        missed = [[s for s in seeds if not through_solve(noisy(name, s, nu))] for nu in NOISES]
        counts = (f"{len(seeds) - len(some)}/{len(seeds)}" for some in missed)
        yield name, *counts, " ".join(str(seed) for some in missed for seed in some)


def outliers(seeds: range, quick: bool) -> Rows:
    yield "Noise, 10% of links wrong", "RMSE within 1.5 times", "Median ratio", "Median time, s"
    for noise in NOISES:
        ratios, times = [], []
        for seed in seeds:
            scene = noisy("uniform", seed, noise, degree=15, outliers=0.1)
            clean = minimize(scene.problem().with_links(~scene.outliers), scene.truth).positions
            y, seconds = timed(cold_start, scene.problem(), robust=True)
            ratios.append(rmse(y, scene.truth) / rmse(clean, scene.truth))
            times.append(seconds)
        share = f"{np.sum(np.array(ratios) <= 1.5)}/{len(seeds)}"
        yield f"{noise:.0%}", share, f"{np.median(ratios):.2f}", f"{np.median(times):.2f}"


def wild_nodes(scene: Scene) -> tuple[int, int]:
    """Those that are localized, yet 5 sigma and a fifth of the radio range off; all localized."""
    localized, squares, normalised = scored(scene, solve_scene(scene))
    wild = localized & (normalised > 25.0) & (squares > (0.2 * scene.radio_range) ** 2)
    return int(wild.sum()), int(localized.sum())


def sparse(seeds: range, quick: bool) -> Rows:
    """A fold is five wild nodes or more."""
    yield "Links wrong", "Localized", "Of those, wild", "Scenes with one", "Scenes with a fold"
    for share in (0.05, 0.1, 0.15):
        options = {"sensors": 200, "degree": 11, "outliers": share}
        scenes = (make_scene(SHAPES[seed % 4], seed, 0.02, **options) for seed in seeds)
        wild, localized = np.transpose([wild_nodes(scene) for scene in scenes])
        shares = f"{localized.mean() / 200:.1%}", f"{wild.sum() / localized.sum():.2%}"
        yield f"{share:.0%}", *shares, *(f"{np.sum(wild >= k)}/{len(seeds)}" for k in (1, 5))


def easy(seeds: range, quick: bool) -> Rows:
    yield "Scene", "Sensors", "Plain, ms", "Robust, ms"
    for name, sensors in (("room", 1), ("room", 50), ("paper200", 200)):
        problems = [make_scene(name, seed, sensors=sensors).problem() for seed in seeds]
        cold_start(problems[0])
        times = ([timed(cold_start, p, robust=robust)[1] for p in problems] for robust in (0, 1))
        yield name, sensors, *(f"{1e3 * np.median(column):.1f}" for column in times)


def large(seeds: range, quick: bool) -> Rows:
    """Misplaced sensors lie half a radio range or more from where the reference fit has them."""
    yield "Scene", "Sensors", "Cost ratio", "Misplaced", "Time, s", "Peak memory, GB"
    sizes = (("sparse10000", 10_000), ("uniform", 10_000), ("uniform", 100_000))
    for name, sensors in sizes[: 1 if quick else 3]:
        scene = make_scene(name, seeds[0], sensors=sensors)
        problem = scene.problem()
        y, seconds = timed(cold_start, problem)
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
        best = minimize(problem, scene.truth)
        misplaced = np.sum(np.linalg.norm(y - best.positions, axis=1) > 0.5 * scene.radio_range)
        ratio = problem.cost(y) / best.primal
        yield name, sensors, f"{ratio:.4f}", misplaced, f"{seconds:.1f}", f"{peak:.2f}"


def main() -> None:
    tables = {table.__name__: table for table in (easy, large, families, outliers, sparse, public)}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--quick", action="store_true", help="two seeds, at most 10,000 sensors")
    parser.add_argument("--seeds", type=int, default=50)
    parser.add_argument("--first", type=int, default=100, help="the first seed")
    parser.add_argument("--only", nargs="+", choices=tables, default=list(tables))
    options = parser.parse_args()
    seeds = range(options.first, options.first + (2 if options.quick else options.seeds))
    for name in options.only:
        for number, row in enumerate(tables[name](seeds, options.quick)):
            cells = [str(cell) for cell in row]
            rule = "\n|" + "---|" * len(cells) if number == 0 else ""
            print(f"| {' | '.join(cells)} |{rule}", flush=True)
        print()


if __name__ == "__main__":
    main()
