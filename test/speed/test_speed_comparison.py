"""The comparison is fair only if every peer solves the same problem, and is scored by one rule."""

import importlib
import pickle
from dataclasses import replace

import numpy as np
import pytest

from benchmark.peers import networks
from benchmark.peers.contest import Entry, Job, compete, measure, retime
from benchmark.peers.contract import Case, Unavailable


def write_case(folder, sequence):
    files = []
    for step, network in enumerate(sequence):
        files.append(folder / str(step))
        files[-1].write_bytes(pickle.dumps(network))
    return Case(tuple(files), 0)


@pytest.mark.parametrize("scene", ["room", "room3d"])
@pytest.mark.parametrize(
    "name", ["ceres_peer.Ceres", "gtsam_peer.Local", "scipy_peer.LeastSquares"]
)
def test_every_setting_of_a_peer_finds_the_reference(name, scene):
    module, kind = name.split(".")
    if module == "gtsam_peer":
        pytest.importorskip("gtsam")
    peer = getattr(importlib.import_module(f"benchmark.peers.{module}"), kind)
    network = next(networks.still(scene, 0, sigma=0.01))
    for ladder in peer.ladders("step", network.n):
        try:
            solver = peer(ladder[-1])
        except Unavailable as error:
            pytest.skip(f"no Ceres: {error}")
        positions, _ = solver.solve(network, network.truth + 0.05)

        assert solver.finish() > 1
        assert positions == pytest.approx(network.reference, abs=1e-3), ladder[-1]


def test_a_sequence_moves_and_relinks_as_stated():
    sequence = list(networks.moving("paper200", 0, 3, 0.01, 0.001))
    before, after = sequence[-2:]
    old, new = (set(zip(network.i, network.j, strict=True)) for network in (before, after))

    assert np.linalg.norm(after.truth - before.truth, axis=1) == pytest.approx(0.01 * 0.3)
    assert len(old - new) == len(new - old) == round(0.01 * len(old))


def test_too_little_effort_is_no_success(tmp_path):
    case = write_case(tmp_path, networks.moving("paper200", 0, 2, 0.0, 0.001))
    job = Job(Entry("SciPy", "scipy_peer.LeastSquares"), "step", (case,), 1.05)
    assert measure(job, {"linear": "lsmr", "inner": 1, "cap": 1, "tolerance": 0.9}).successes == 0

    job = replace(job, entry=Entry("canonloc", "own.Warm"), task="warm")
    outcome = compete(job, 600)
    assert outcome.sufficient and outcome.errors[0] <= 1.05 * outcome.references[0]
    (again,) = retime([(job, outcome)], 1, 600)
    assert replace(again, seconds=outcome.seconds) == outcome and len(again.seconds) == 1
    with pytest.raises(Unavailable, match="is not installed"):
        compete(replace(job, entry=Entry("absent", "absent.Solver")), 600)


@pytest.mark.parametrize(("kind", "sensors"), [("Points", 12), ("Robot", 1)])
def test_the_fixed_lag_smoother_tracks_as_well_as_canonloc(tmp_path, kind, sensors):
    pytest.importorskip("gtsam")
    size = 10.0 if sensors == 1 else 0.0
    sequence = networks.tracked(0, 30, odometry=kind == "Robot", sensors=sensors, size=size)
    job = Job(Entry("GTSAM", f"fixed_lag.{kind}"), "track", (write_case(tmp_path, sequence),), 1.2)

    assert measure(job, {"noise": 0.08, "lag": 0.25}).sufficient
