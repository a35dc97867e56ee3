"""The pieces of the evaluation, each against an independent answer."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from matplotlib.figure import Figure
from scipy.spatial.transform import Rotation

from canonloc_ros.evaluation.alignment import Moments
from canonloc_ros.evaluation.drawing import draw_anchors, draw_tracks
from canonloc_ros.evaluation.spool import CHUNK, open_spool, quantiles
from canonloc_ros.evaluation.tallies import Remarks, Sample
from canonloc_ros.evaluation.text import number, percent, printable
from canonloc_ros.evaluation.truth import Truth
from canonloc_ros.sources.records import Place


@given(st.integers(1, 300), st.integers(1, 40))
def test_streamed_quantiles_equal_numpys(count, chunks):
    values = np.sort(np.random.default_rng(count).exponential(size=count))
    shares = [0, 0.5, 0.95, 1]
    found = quantiles(np.array_split(values, chunks), count, shares)
    assert found == pytest.approx(np.quantile(values, shares), rel=1e-12)


def test_truth_is_interpolated_across_chunks_in_any_order_but_not_across_a_gap():
    times = np.r_[0 : 3 * CHUNK] * 0.01
    times = times[(times < 50.005) | (times > 52.995)]
    with open_spool() as spool:
        truth = Truth(spool)
        shuffled = np.random.default_rng(0).permutation(times).tolist()
        truth.add_places(Place("tag", (time, 2 * time), time) for time in shuffled)
        track = truth.close()[spool.node("tag")]
        asked = np.array([-0.1, 0.0, 50.0, 50.1, 52.9, 53.0, times[-1], times[-1] + 0.1])
        assert track.covers(asked).tolist() == [0, 1, 1, 0, 0, 1, 1, 0]
        between = times[:-1][np.diff(times) < 0.02] + 0.004
        assert track.at(between)[:, :3] == pytest.approx(np.outer(between, [1, 2, 0]), abs=1e-9)


def test_slow_truth_is_no_gap():
    with open_spool() as spool:
        truth = Truth(spool)
        truth.add_places(Place("tag", (time, 0.0), time) for time in (0.0, 2.0, 4.0, 6.0, 30.0))
        assert truth.close()[0].covers(np.array([1.0, 5.0, 10.0])).tolist() == [1, 1, 0]


@pytest.mark.parametrize("origin", [0.0, 3_948_996.0])
def test_alignment_agrees_with_scipy(origin):
    random = np.random.default_rng(1)
    points = random.normal(size=(60, 3))
    truth = Rotation.from_rotvec([0.3, -1, 2]).apply(points) + random.normal(0, 0.01, (60, 3))
    moments = Moments(3)
    for rows in np.array_split(np.arange(60), 4):
        moments.add(points[rows], truth[rows] + origin)
    fit = moments.fit(reflect=False)
    expected, distance = Rotation.align_vectors(truth - truth.mean(0), points - points.mean(0))
    assert fit.rotation == pytest.approx(expected.as_matrix(), abs=1e-8)
    assert fit.rmse == pytest.approx(distance / np.sqrt(60), rel=1e-5)
    moved = fit.move(points)
    assert np.abs(moved - origin - truth).max() < 0.05


def test_alignment_mirrors_only_when_allowed():
    points = np.random.default_rng(2).normal(size=(20, 2))
    moments = Moments(2)
    moments.add(points, points * [1, -1])
    assert moments.fit(reflect=True).reflected and moments.fit(reflect=True).rmse < 1e-6
    assert not moments.fit(reflect=False).reflected and moments.fit(reflect=False).rmse > 1


def test_a_sample_is_bounded_and_even():
    sample = Sample(most=100)
    for chunk in np.array_split(np.arange(10_000.0), 333):
        sample.add(chunk)
    assert sample.values().tolist() == list(range(0, 10_000, 128))


def test_remarks_merge_figures_but_not_ids_and_are_bounded():
    remarks = Remarks(most=3)
    for text in ("anchor 7 is 0.52 m off", "anchor 7 is 0.61 m off", "anchor 8 is 0.5 m off"):
        remarks.add(text)
    assert remarks.commonest() == [("anchor 7 is 0.61 m off", 2), ("anchor 8 is 0.5 m off", 1)]
    for k in range(50):
        remarks.add(f"node {k} is new")
    assert len(remarks.commonest()) == 3 and remarks.commonest()[0][1] == 2


def test_a_map_tells_moving_truth_from_still_and_stacks_labels():
    axes = Figure().add_subplot()
    late = np.array([[np.nan, np.nan], [0.0, 0.0], [1.0, 0.0]])
    draw_tracks(axes, {}, {"moves": late, "stands": 0 * late})
    assert [line.get_marker() == "+" for line in axes.lines] == [False, True]
    draw_anchors(axes, {"low": (1, 2, 0.5), "high": (1, 2, 2.0)})
    assert [text.get_text() for text in axes.texts] == ["low, high"]


def test_figures_as_text():
    values = (0.123456, 99.99, 12345.6, 0.0, 1.5e-9, None, float("inf"))
    assert list(map(number, values)) == ["0.123", "100", "12,346", "0", "1.50e-09", "-", "-"]
    assert list(map(percent, (0, 1e-5, 0.99999, 1))) == ["0 %", "0.1 %", "99.9 %", "100 %"]
    assert printable("tög\x1b[2J\n") == r"tög\x1b[2J\n"
