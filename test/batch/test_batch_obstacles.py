"""Errors that a smoothed path could take for motion."""

import numpy as np
import pytest

from benchmark.setups import Setup
from benchmark.smoothing import score
from canonloc_ros import Readings
from canonloc_ros.estimation.batch import Log, smooth


def blocked(seed):
    setup = Setup(seed, blocked=True)
    anchors = {str(k): place for k, place in enumerate(setup.anchors, len(setup.paths))}
    return score(setup, Log(setup.readings, anchors))


@pytest.mark.parametrize("seed", [1014, 1101, 1117])
def test_the_height_does_not_follow_a_blocked_link(seed):
    outcome = blocked(seed)
    assert outcome.availability > 0.85
    assert outcome.rmse < 0.35
    assert outcome.nees < 3


@pytest.mark.parametrize("seed", [1004, 1148, 1288])
def test_an_obstacle_that_cannot_be_decided_is_covered(seed):
    outcome = blocked(seed)
    assert outcome.availability > 0.85
    assert outcome.wild < 1


def test_errors_that_an_antennas_links_share_are_covered():
    """Six tags circle a small ring of anchors, each of which errs alike towards all of them."""
    random, times = np.random.default_rng(3), np.arange(0.0, 20.0, 0.5)
    ring = np.exp(2j * np.pi * np.arange(6) / 6)
    tags = 4.0 * np.exp(0.1j * times) + 0.3 * ring[:, None]
    shared = 0.06 * np.sin(random.uniform(0.5, 1.0, (6, 1)) * times + random.uniform(0, 6, (6, 1)))
    parts = []
    for tag, anchor in np.ndindex(6, 6):
        ranges = np.abs(tags[tag] - 0.4 * ring[anchor])
        ranges += shared[anchor] + random.normal(0, 0.02, 40)
        ranges += 0.4 * (np.abs(times - random.uniform(0.0, 20.0)) < 2.0)
        parts.append(Readings.of([f"T{tag}"] * 40, [f"A{anchor}"] * 40, ranges, times=times))
    for a, b in zip(*np.triu_indices(6, 1), strict=True):
        ranges = np.abs(tags[a] - tags[b]) + random.normal(0, 0.02, 40)
        parts.append(Readings.of([f"T{a}"] * 40, [f"T{b}"] * 40, ranges, times=times))
    anchors = {f"A{k}": (place.real, place.imag) for k, place in enumerate(0.4 * ring)}
    path = smooth(Log(Readings.join(parts), anchors)).paths["T0"].at(times)
    errors = path.positions - np.column_stack([tags[0].real, tags[0].imag])
    squares = np.einsum("ka,kab,kb->k", errors, np.linalg.inv(path.covariances[:, :2, :2]), errors)
    assert not path.statuses.any()
    assert squares.mean() / 2 < 2
