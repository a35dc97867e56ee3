"""How truthful the static solve is in simulation: statuses, covariances, robustness and size.

    python -m benchmark.honesty [--quick] [--seeds N] [--only geometry|robustness|paper|size]

Every solve goes through the public function, from a cold start. The references use SciPy alone.
"""

from __future__ import annotations

import argparse
import resource
import time
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
from scipy.optimize import least_squares
from scipy.sparse import coo_matrix, csr_matrix
from scipy.sparse.csgraph import maximum_flow

from canonloc_ros.arrays import Bools, Floats
from canonloc_ros.estimation.static import solve
from canonloc_ros.model.estimate import LOCALIZED, Estimate
from canonloc_ros.model.readings import Readings
from canonloc_ros.settings.localizer import Settings
from canonloc_ros.simulation.scenes import Scene, make_scene

FAMILIES = ("sparse200", "c_shape", "corridor", "corner", "volume")


def solve_scene(scene: Scene, keep: Any = slice(None), **settings: Any) -> Estimate:
    anchors = dict(enumerate(scene.anchors, len(scene.truth)))
    readings = Readings.of(scene.i, scene.j, scene.ranges)[keep]
    return solve(readings, anchors, Settings(certify_budget=0.0, **settings))


def scored(scene: Scene, estimate: Estimate) -> tuple[Bools, Floats, Floats]:
    """Per sensor of the scene: localized, squared error, and squared Mahalanobis error."""
    n, rows = len(scene.truth), np.array(estimate.ids, int)
    localized, squares, normalised = np.zeros(n, bool), np.full(n, np.nan), np.full(n, np.nan)
    good = np.array(estimate.statuses) == LOCALIZED
    errors = estimate.positions - scene.truth[rows]
    localized[rows], squares[rows] = good, (errors**2).sum(axis=1)
    whitened = np.linalg.solve(estimate.covariances[good], errors[good, :, None])[:, :, 0]
    normalised[rows[good]] = (errors[good] * whitened).sum(axis=1)
    return localized, squares, normalised


def determined(scene: Scene) -> Bools:
    """Sensors with d + 1 paths to anchors that share no point, through such sensors only.

    That is Hendrickson's connectivity condition for uniqueness. It ignores the noise, so it counts
    sensors whose mirror image fits within the noise too.
    """
    (n, d), size = scene.truth.shape, len(scene.truth) + len(scene.anchors)
    kept, sink = np.ones(size, bool), 2 * size
    while True:
        live = kept[scene.i] & kept[scene.j]
        i, j, points = scene.i[live], scene.j[live], np.arange(size)
        # Each point is an entrance and an exit, joined by an edge that one path can use.
        tails = np.concatenate([points, i + size, j + size, points[n:] + size])
        heads = np.concatenate([points + size, j, i, np.full(size - n, sink)])
        graph = csr_matrix((np.ones(len(tails), np.int32), (tails, heads)), (sink + 1, sink + 1))
        passed = points >= n
        for sensor in np.flatnonzero(kept[:n]):
            near = np.concatenate([j[i == sensor], i[j == sensor]])
            enough = passed[near].sum() > d
            passed[sensor] = enough or maximum_flow(graph, sensor + size, sink).flow_value > d
        if np.array_equal(passed, kept):
            return kept[:n]
        kept = passed


def maximum_likelihood(scene: Scene) -> Floats:
    """SciPy's fit of the range misfits over the true sigmas, started at the truth."""
    (n, d), m = scene.truth.shape, len(scene.i)

    def differences(x: Floats) -> Floats:
        points = np.concatenate([x.reshape(n, d), scene.anchors])
        return points[scene.i] - points[scene.j]

    def jacobian(x: Floats) -> Floats:
        u = differences(x)
        g = u / (np.linalg.norm(u, axis=1) * scene.sigmas)[:, None]
        columns = np.concatenate([scene.i, scene.j])[:, None] * d + np.arange(d)
        rows = np.tile(np.repeat(np.arange(m), d), 2)
        full = coo_matrix((np.concatenate([g, -g]).ravel(), (rows, columns.ravel())))
        return full.tocsr()[:, : n * d]

    def misfits(x: Floats) -> Floats:
        return (np.linalg.norm(differences(x), axis=1) - scene.ranges) / scene.sigmas

    exact = {"atol": 1e-10, "btol": 1e-10, "maxiter": 10 * n * d}
    fit = least_squares(misfits, scene.truth.ravel(), jacobian, x_scale="jac", tr_options=exact)
    return fit.x.reshape(n, d)


def geometry_rows(seeds: range) -> Iterator[list[str]]:
    yield ["Scene", "Noise", "Stated", "Determined", "of them localized", "Beyond 5 sigma", "NEES"]
    cases = [(name, {"noise": noise}, noise < 0.02) for name in FAMILIES for noise in (0.01, 0.05)]
    cases += [("uniform", {"noise": 0.01, "degree": 15, "outliers": 0.1}, False)]
    cases += [("room", {"sigma": 0.1, "sensors": 1}, stated) for stated in (True, False)]
    cases += [("room3d", {"sigma": 0.1}, False)]
    for name, scene_options, stated in cases:
        noise, sigma = scene_options.get("noise", 0.0), scene_options.get("sigma", 0.0)
        settings = {"sigma": sigma, "sigma_relative": noise} if stated else {}
        found = []
        for seed in range(len(seeds) * (10 if "room" in name else 1)):
            scene = make_scene(name, seed, **scene_options)
            localized, _, normalised = scored(scene, solve_scene(scene, **settings))
            found.append((determined(scene), localized, normalised))
        unique, localized, normalised = (np.concatenate(c) for c in zip(*found, strict=True))
        yield [
            name + (", 10 % outliers" if "outliers" in scene_options else ""),
            f"{noise:.0%}" if noise else f"{sigma} m",
            "yes" if stated else "no",
            f"{unique.sum()}",
            f"{localized[unique].mean():.1%}",
            f"{(normalised[localized] > 25.0).mean():.2%}",
            f"{normalised[localized].mean() / scene.truth.shape[1]:.2f}",
        ]


def robustness_rows(seeds: range) -> Iterator[list[str]]:
    """RMSE over the sensors that the plain fit of the clean links localizes."""
    yield ["Noise", "Outliers", "RMSE over that of the plain fit", "Median scene", "Outliers named"]
    for noise in (0.01, 0.05):
        for share in (0.0, 0.1):
            totals, named = [], []
            for seed in seeds:
                scene = make_scene("uniform", seed, noise, degree=15, outliers=share)
                plain = solve_scene(scene, ~scene.outliers, loss="none", sigma_relative=noise)
                estimate = solve_scene(scene)
                localized, reference, _ = scored(scene, plain)
                squares = scored(scene, estimate)[1]
                totals.append((np.nanmean(squares[localized]), reference[localized].mean()))
                names, links = np.array(estimate.names, int), estimate.links
                ends = np.transpose([names[links.first], names[links.second]])
                rejected = {tuple(pair) for pair in ends[links.rejected]}
                wrong = np.transpose([scene.i, scene.j])[scene.outliers]
                named += [tuple(pair) in rejected for pair in wrong]
            ours, theirs = np.transpose(totals)
            ratios = [np.sqrt(ours.sum() / theirs.sum()), np.median(np.sqrt(ours / theirs))]
            found = f"{np.mean(named):.1%}" if named else ""
            yield [f"{noise:.0%}", f"{share:.0%}", *(f"{r:.2f}" for r in ratios), found]


def paper_rows(seeds: range) -> Iterator[list[str]]:
    yield ["Scene", "Stated", "RMSD over maximum likelihood", "Scenes within 1.1", "CPU ms"]
    for name in ("paper20", "paper200"):
        scenes = [make_scene(name, seed) for seed in seeds]
        best = [((maximum_likelihood(s) - s.truth) ** 2).sum(axis=1) for s in scenes]
        for relative in (0.001, 0.0):
            totals, times = [], []
            for scene, reference in zip(scenes, best, strict=True):
                began = time.process_time()
                estimate = solve_scene(scene, sigma_relative=relative)
                times.append(time.process_time() - began)
                localized, squares, _ = scored(scene, estimate)
                totals.append((squares[localized].sum(), reference[localized].sum()))
            ours, theirs = np.transpose(totals)
            yield [
                name,
                "yes" if relative else "no",
                f"{np.sqrt(ours.sum() / theirs.sum()):.3f}",
                f"{(ours <= 1.21 * theirs).sum()} of {len(scenes)}",
                f"{1e3 * np.median(times):.0f}",
            ]


def size_rows(sizes: Iterable[int]) -> Iterator[list[str]]:
    yield ["Sensors", "CPU s", "Peak MB", "Localized", "Beyond 5 sigma", "NEES"]
    for size in sizes:
        scene = make_scene("uniform", 0, 0.01, sensors=size)
        began = time.process_time()
        estimate = solve_scene(scene)
        seconds = time.process_time() - began
        localized, _, normalised = scored(scene, estimate)
        yield [
            f"{size:,}",
            f"{seconds:.1f}",
            f"{resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024:.0f}",
            f"{localized.mean():.2%}",
            f"{(normalised[localized] > 25.0).mean():.2%}",
            f"{normalised[localized].mean() / 2:.2f}",
        ]


def print_table(rows: Iterable[list[str]]) -> None:
    """In Markdown, with the first row as the header."""
    for count, row in enumerate(rows):
        print("| " + " | ".join(row) + " |", flush=True)
        if not count:
            print("|" + "---|" * len(row))
    print()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--quick", action="store_true", help="two seeds, and 1,000 sensors")
    parser.add_argument("--seeds", type=int, default=8)
    parser.add_argument("--only", choices=("geometry", "robustness", "paper", "size"))
    args = parser.parse_args()
    seeds = range(2 if args.quick else args.seeds)
    tables = {
        "geometry": geometry_rows(seeds),
        "robustness": robustness_rows(seeds),
        "paper": paper_rows(seeds),
        "size": size_rows([1000] if args.quick else [1000, 10_000, 100_000]),
    }
    for name, rows in tables.items():
        if args.only in (None, name):
            print_table(rows)


if __name__ == "__main__":
    main()
