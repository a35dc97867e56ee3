"""The range model by itself: fusion, noise levels, the tail and calibration."""

import numpy as np
import pytest

from canonloc_ros.model import calibration, noise
from canonloc_ros.model.fusion import fuse
from canonloc_ros.model.tail import Held, Tail, one_at_a_time


def test_fusion_keeps_steady_motion_and_drops_a_stray():
    times = np.arange(9.0)
    ranges = np.where(times == 4, 30.0, 5.0 + 0.01 * times)
    fused = fuse(np.zeros(9, int), ranges, np.full(9, 0.1), times, stated=True)

    assert (fused.ranges[0], fused.times[0]) == pytest.approx((5.04, 4.0))
    assert (fused.counts[0], fused.strays) == (8, 1)
    assert fused.variances[0] == pytest.approx(0.01 / 8)


def test_a_noise_level_rises_at_once_and_falls_only_when_refuted():
    assert noise.level(8.0, 2.0) == 4.0
    assert noise.level(0.01, 2.0) == 1.0
    assert noise.level(10.0, 1000.0) == pytest.approx(0.01, rel=0.01)
    assert noise.level(np.array([10.0, 1100.0, 4000.0]), 1000.0, stated=True).tolist() == [1, 1, 4]


def held(errors, spread=0.0):
    errors = np.asarray(errors, float)
    return Held(errors, np.full(len(errors), spread), np.full(len(errors), 0.01))


def test_the_error_density_integrates_to_one():
    errors = np.sinh(np.linspace(-12.0, 12.0, 20_001))
    likelihoods = Tail.of(10.0).judge(held(errors))[1]

    assert likelihoods @ np.gradient(errors) == pytest.approx(1.0, abs=1e-3)


def test_long_errors_lose_trust_sooner_and_a_vague_prediction_rejects_nothing():
    sound, long, short, gross = Tail.of(10.0).judge(held([0.1, 0.45, -0.45, -3.0]))[0]

    assert sound > 0.95 and long < short and gross < 1e-6
    assert Tail.of(10.0).judge(held([3.0], spread=25.0))[0][0] > 0.9


def test_the_tail_is_learnt():
    random, tail = np.random.default_rng(0), Tail.of(10.0)
    errors = random.normal(0.0, 0.1, 5000) + (random.random(5000) < 0.3) * random.uniform(
        2, 4, 5000
    )
    for _ in range(5):
        tail = Tail.of(10.0, tail.counts(held(errors)))

    assert tail.long == pytest.approx(0.3, rel=0.1) and tail.short < 0.01
    assert 2.0 < tail.size < 4.0


def test_each_node_gives_up_only_its_worst_reading_at_once():
    nodes, anchors, judged = np.array([0, 0, 1, 1]), np.array([2, 3, 2, 3]), np.full(4, 1e-6)
    trust = one_at_a_time(np.ones(4), judged, held([5.0, 2.0, 1.0, 3.0]), nodes, anchors, 2)

    assert (trust < 0.5).tolist() == [True, False, False, True]


@pytest.mark.parametrize(
    "terms", [(0.0, 0.0, 0.0), (0.4, 0.0, 0.0), (-6.0, 0.0, 0.0), (0.0, 0.05, 0.0), (0.0, 0.0, 5.0)]
)
def test_evidence_switches_on_the_terms_that_are_there(terms):
    random, ends = np.random.default_rng(1), (np.zeros(60, int), np.ones(60, int))
    lengths = random.uniform(3.0, 20.0, 60)
    design = calibration.design(lengths, lengths, *ends, 1, 0)
    columns = np.column_stack([design, design @ terms + random.normal(0.0, 0.05, 60)]) / 0.05
    found = calibration.choose((columns.T @ columns)[None], np.zeros(1), 10.0, "auto", True).found

    assert (found.offset, found.scale, found.rise) == pytest.approx(terms, rel=0.1, abs=0.0)


def test_one_odd_device_does_not_drag_the_others():
    first, second = np.triu_indices(6, 1)
    design = calibration.design(np.ones(15), np.ones(15), first, second, 6, 6)
    offsets = np.array([0.1, 0.1, 0.1, 0.6, 0.1, 0.1])
    columns = np.column_stack([design, offsets[first] + offsets[second]]) / 0.05
    found = calibration.choose((columns.T @ columns)[None], np.zeros(1), 5.0, "device", False).found

    assert found.offsets(6) == pytest.approx(offsets, abs=0.02)
