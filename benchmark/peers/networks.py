"""The networks that the solvers are compared on."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from scipy.spatial import cKDTree

from benchmark.peers.contract import CAUCHY, Network, Unavailable
from benchmark.peers.scipy_peer import LeastSquares
from canonloc_ros.arrays import Bools, Ints
from canonloc_ros.simulation.scenes import Scene, make_scene
from canonloc_ros.solver.dual import minimize
from canonloc_ros.sources.tables import read_anchors, read_ranges, read_truth

STRIDE = 0.01  # of the radio range, per step
REAL_SIGMA = 0.1  # m, for the peers, which cannot estimate it


def _held(scene: Scene) -> Bools:
    """Sensors with at least d + 2 good links to others like them, or to anchors."""
    (n, dim), i, j = scene.truth.shape, scene.i[~scene.outliers], scene.j[~scene.outliers]
    held = np.ones(n + len(scene.anchors), bool)
    while True:
        good = held[i] & held[j]
        enough = np.bincount(np.append(i[good], j[good]), minlength=n)[:n] >= dim + 2
        if np.array_equal(enough, held[:n]):
            return enough
        held[:n] = enough


def _network(scene: Scene) -> Network:
    clean = scene.problem().with_links(~scene.outliers)
    reference = minimize(clean, scene.truth, tolerance=1e-7, verify=False).positions
    links = scene.i, scene.j, scene.ranges, scene.sigmas
    return Network(scene.anchors, *links, scene.truth, _held(scene), reference)


def still(name: str, seed: int, **changes: Any) -> Iterator[Network]:
    yield _network(make_scene(name, seed, **changes))


def moving(name: str, seed: int, steps: int, churn: float, noise: float) -> Iterator[Network]:
    """Every sensor keeps its own heading, and every step has new noise.

    In each step a share `churn` of the links goes, the longest first, and as many come.
    """
    scene, rng = make_scene(name, seed, noise), np.random.default_rng([seed, 2])
    headings = rng.normal(size=scene.truth.shape)
    headings *= STRIDE * scene.radio_range / np.linalg.norm(headings, axis=1, keepdims=True)
    yield _network(scene)
    for _ in range(steps):
        scene = replace(scene, truth=scene.truth + headings)
        i, j = _relinked(scene, round(churn * len(scene.i))) if churn else (scene.i, scene.j)
        points = np.concatenate([scene.truth, scene.anchors])
        lengths = np.linalg.norm(points[i] - points[j], axis=1)
        ranges = lengths * (1.0 + noise * rng.standard_normal(len(i)))
        scene = replace(scene, i=i, j=j, ranges=ranges, sigmas=noise * lengths)
        yield _network(scene)


def _relinked(scene: Scene, count: int) -> tuple[Ints, Ints]:
    points = np.concatenate([scene.truth, scene.anchors])
    size = len(points)

    def by_length(keys: Ints) -> Ints:
        return keys[np.argsort(np.linalg.norm(points[keys // size] - points[keys % size], axis=1))]

    near = cKDTree(points).query_pairs(1.1 * scene.radio_range, output_type="ndarray")
    old = scene.i * size + scene.j
    new = np.setdiff1d(near[near[:, 0] < len(scene.truth)] @ [size, 1], old)
    return np.divmod(np.sort(np.append(by_length(old)[:-count], by_length(new)[:count])), size)


def real(folder: Path, seed: int, **settings: Any) -> Iterator[Network]:
    """The median reading of each link. Seeds differ in the random start only."""
    if not folder.is_dir():
        raise Unavailable(f"the real measurements are not in {folder}")
    anchors, readings = read_anchors(folder / "anchors.csv"), read_ranges(folder / "ranges.csv")
    tracks = read_truth(folder / "truth.csv")
    truth = {name: track.positions[0] for name, track in tracks.items() if name not in anchors}
    index = {name: k for k, name in enumerate([*truth, *anchors])}
    ends = [[index[str(name)] for name in ids] for ids in (readings.first, readings.second)]
    pairs, link = np.unique(np.sort(ends, axis=0), axis=1, return_inverse=True)
    kept = np.flatnonzero(pairs[0] < len(truth))
    ranges = np.array([np.median(readings.ranges[link.ravel() == k]) for k in kept])
    dim = settings.get("dim", len(next(iter(anchors.values()))))
    fixed, places = (np.array(list(points.values()))[:, :dim] for points in (anchors, truth))
    links = *pairs[:, kept], ranges, np.full(len(ranges), REAL_SIGMA)
    network = Network(fixed, *links, places, np.ones(len(places), bool), places, False, settings)
    fit = LeastSquares({"linear": "exact", "cap": 500, "tolerance": 1e-9, "cauchy": CAUCHY})
    yield replace(network, reference=fit.solve(network, places)[0])
