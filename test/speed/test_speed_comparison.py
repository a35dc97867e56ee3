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
    for ladder in peer.ladders("warm", network.n):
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
    job = Job(Entry("canonloc", "own.Warm"), "warm", (case,), 1.05)
    outcome = compete(job, 600)

    assert measure(job, {"tolerance": 1e9}).successes == 0
    assert outcome.sufficient and outcome.errors[0] <= 1.05 * outcome.references[0]
    (again,) = retime([(job, outcome)], 1, 600)
    assert replace(again, seconds=outcome.seconds) == outcome and len(again.seconds) == 1
    with pytest.raises(Unavailable, match="is not installed"):
        compete(replace(job, entry=Entry("absent", "absent.Solver")), 600)
