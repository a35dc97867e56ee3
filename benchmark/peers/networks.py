"""The networks that the solvers are compared on."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from scipy.spatial import cKDTree

from benchmark.peers.contract import CAUCHY, PERIOD, Network, Unavailable
from benchmark.peers.own import Tracking
from benchmark.peers.scipy_peer import LeastSquares
from canonloc_ros.arrays import Bools, Ints
from canonloc_ros.simulation.scenes import Scene, make_scene
from canonloc_ros.simulation.settings import RadioSettings, RobotSettings, SiteSettings
from canonloc_ros.simulation.timed import Simulation
from canonloc_ros.solver.dual import minimize
from canonloc_ros.sources.tables import read_anchors, read_ranges, read_truth

STRIDE = 0.01  # of the radio range, per step
DRIFT = 0.5  # the mean of a heading's components, in their standard deviations
SPREAD = 0.25  # what a scored sensor's link directions must add up to across their weakest axis
REAL_SIGMA = 0.1  # m, for the peers, which cannot estimate it


def _held(scene: Scene) -> Bools:
    """Sensors with d + 2 good links, not nearly in line, to others like them or to anchors.

    Whether the others flip is luck, and one flip outweighs the errors of all the rest.
    """
    (n, dim), i, j = scene.truth.shape, scene.i[~scene.outliers], scene.j[~scene.outliers]
    points = np.concatenate([scene.truth, scene.anchors])
    u = points[i] - points[j]
    u /= np.linalg.norm(u, axis=1, keepdims=True)
    ends, outer = np.append(i, j), np.tile(u[:, :, None] * u[:, None], (2, 1, 1))
    held = np.ones(len(points), bool)
    while True:
        good, spans = np.tile(held[i] & held[j], 2), np.zeros((len(points), dim, dim))
        np.add.at(spans, ends[good], outer[good])
        enough = np.bincount(ends[good], minlength=n)[:n] >= dim + 2
        enough &= np.linalg.eigvalsh(spans[:n])[:, 0] >= SPREAD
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


def noisy(sensors: int, degree: int, noise: float, seed: int) -> Iterator[Network]:
    yield _network(multi_hop(sensors, degree, noise, seed))


def multi_hop(sensors: int, degree: int, noise: float, seed: int, name: str = "uniform") -> Scene:
    """With the same sigma on every link: `noise` times the radio range."""
    radio_range = make_scene(name, seed, sensors=sensors, degree=degree).radio_range
    return make_scene(name, seed, sigma=noise * radio_range, sensors=sensors, degree=degree)


def moving(name: str, seed: int, steps: int, churn: float, noise: float) -> Iterator[Network]:
    """Every sensor keeps its own heading, and every step has new noise.

    The headings lean one way, or a solver that never moves the network as a whole would win.
    In each step a share `churn` of the links goes, the longest first, and as many come.
    """
    scene, rng = make_scene(name, seed, noise), np.random.default_rng([seed, 2])
    headings = rng.normal(size=scene.truth.shape) + DRIFT
    headings *= STRIDE * scene.radio_range / np.linalg.norm(headings, axis=1, keepdims=True)
    network = _network(scene)
    yield network
    for _ in range(steps):
        scene = replace(scene, truth=scene.truth + headings)
        i, j = _relinked(scene, round(churn * len(scene.i))) if churn else (scene.i, scene.j)
        points = np.concatenate([scene.truth, scene.anchors])
        lengths = np.linalg.norm(points[i] - points[j], axis=1)
        ranges = lengths * (1.0 + noise * rng.standard_normal(len(i)))
        scene = replace(scene, i=i, j=j, ranges=ranges, sigmas=noise * lengths)
        before, network = network.scored, _network(scene)
        network = replace(network, scored=network.scored & before)  # a flip would last
        yield network


def _relinked(scene: Scene, count: int) -> tuple[Ints, Ints]:
    points = np.concatenate([scene.truth, scene.anchors])
    size = len(points)

    def by_length(keys: Ints) -> Ints:
        return keys[np.argsort(np.linalg.norm(points[keys // size] - points[keys % size], axis=1))]

    near = cKDTree(points).query_pairs(1.1 * scene.radio_range, output_type="ndarray")
    old = scene.i * size + scene.j
    new = np.setdiff1d(near[near[:, 0] < len(scene.truth)] @ [size, 1], old)
    return np.divmod(np.sort(np.append(by_length(old)[:-count], by_length(new)[:count])), size)


def tracked(seed: int, steps: int, odometry: bool = False, **site: Any) -> Iterator[Network]:
    """The simulator's nodes at 10 Hz. The reference is canonloc's track, given no sigma."""
    radio = RadioSettings(seed=seed, radio_range=30.0 if site["sensors"] == 1 else 12.0)
    simulation = Simulation(SiteSettings(**site), radio, RobotSettings(odometry=odometry))
    numbers = np.array([*simulation.ids, *simulation.anchors], int)
    index, tracker = np.zeros(numbers.max() + 1, np.intp), Tracking({})
    index[numbers], anchors = np.arange(len(numbers)), np.array([*simulation.anchors.values()])
    for each in simulation.rounds((steps + 1) * PERIOD):
        readings, truth = each.readings, each.truth
        links = index[readings.first], index[readings.second], readings.ranges
        sigmas, scored = np.full(len(readings), radio.noise), np.ones(len(truth), bool)
        network = Network(anchors, *links, sigmas, truth, scored, truth, stated=False)
        for pose in each.odometry:
            x, y = pose.position[:2]
            network = replace(network, odometry=(x, y, pose.yaw), yaw=float(each.yaws[0]))
        found = tracker.solve(network, truth)[0]
        yield replace(network, reference=found, scored=np.isfinite(found[:, 0]))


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
