"""Situations that users run into, each as a kind: over seeds, and with the noise stated or not."""

import itertools
import math

import numpy as np
import pytest

from canonloc_ros.estimation.static import solve
from canonloc_ros.settings.localizer import Settings

ROOM = {"A": (0, 0), "B": (10, 0), "C": (10, 8), "D": (0, 8)}
ROOM6 = {**ROOM, "E": (5, 0), "F": (5, 8)}
TAG = (3.0, 4.0)
SEEDS = [None, 0, 1, 2]  # None gives exact ranges

noisy = pytest.mark.parametrize("seed", SEEDS)
stated_or_not = pytest.mark.parametrize("sigma", [0.05, 0.0])


def ranges(anchors, seed=None, tag=TAG, extra=0.0, name="T"):
    noise = np.random.default_rng(seed).normal(0.0, 0.05 * (seed is not None), len(anchors))
    return [
        (name, anchor, math.dist(place, tag) + error + extra)
        for (anchor, place), error in zip(anchors.items(), noise, strict=True)
    ]


def run(rows, anchors, heights=None, **settings):
    return solve(rows, anchors, Settings(**{"certify_budget": 0.0, **settings}), heights)


def rejected(estimate):
    return {estimate.names[k] for k in estimate.links.second[estimate.links.rejected]}


def ceiling(bumps=(0, 0, 0, 0)):
    return {name: (*xy, 2.5 + dz) for (name, xy), dz in zip(ROOM.items(), bumps, strict=True)}


@stated_or_not
def test_ceiling_anchors_leave_two_heights_and_both_are_named(sigma):
    estimate = run(ranges(ceiling(), tag=(3, 4, 0.5)), ceiling(), sigma=sigma)
    assert estimate.statuses == ("ambiguous",)
    assert "(3.00, 4.00, 0.50)" in estimate.reasons[0]
    assert "(3.00, 4.00, 4.50)" in estimate.reasons[0]


@noisy
@pytest.mark.parametrize(("side", "z"), [((0, 0, 0), 0.5), ((50, -20, 2.9), 4.5)])
def test_side_settles_the_mirror(seed, side, z):
    estimate = run(ranges(ceiling(), seed, (3, 4, 0.5)), ceiling(), sigma=0.05, side=side)
    assert estimate.statuses == ("localized",)
    assert estimate.positions[0] == pytest.approx((3, 4, z), abs=0.3)


@pytest.mark.parametrize("side", [(1, 1), (1, 1, 2.5)])
def test_a_side_that_does_not_tell_settles_nothing(side):
    estimate = run(ranges(ceiling(), tag=(3, 4, 0.5)), ceiling(), sigma=0.05, side=side)
    assert estimate.statuses == ("ambiguous",)


@pytest.mark.parametrize("known", [{"height": 0.5}, {"heights": {"T": 0.5}}])
def test_a_known_height_settles_the_mirror(known):
    estimate = run(ranges(ceiling(), tag=(3, 4, 0.5)), ceiling(), sigma=0.05, **known)
    assert estimate.statuses == ("localized",)
    assert estimate.positions[0] == pytest.approx((3, 4, 0.5), abs=1e-9)
    assert not estimate.covariances[0, 2].any()


@noisy
@pytest.mark.parametrize("bumps", [(0.1, -0.1, 0.1, -0.1), (0.05, 0.0, -0.08, 0.1)])
def test_a_mirror_that_fits_within_the_noise_is_ambiguous(seed, bumps):
    rows = ranges(ceiling(bumps), seed, (3, 4, 0.5))
    estimate = run(rows, ceiling(bumps), sigma=0.05)
    assert estimate.statuses == ("ambiguous",)
    assert estimate.covariances[0].trace() < 0.05
    sided = run(rows, ceiling(bumps), sigma=0.05, side=(0, 0, 0))
    assert sided.statuses == ("localized",)
    assert sided.positions[0, 2] < 1.0


def test_the_same_mirror_is_ruled_out_by_precise_ranges():
    anchors = ceiling((0.1, -0.1, 0.1, -0.1))
    estimate = run(ranges(anchors, tag=(3, 4, 0.5)), anchors, sigma=0.002)
    assert estimate.statuses == ("localized",)
    assert estimate.positions[0] == pytest.approx((3, 4, 0.5), abs=1e-6)


@noisy
def test_anchors_in_line_with_the_tag_show_the_weak_direction(seed):
    anchors = {"A": (0, 0), "B": (5, 0.2), "C": (10, 0)}
    estimate = run(ranges(anchors, seed, (14, 0.3)), anchors, sigma=0.05)
    values, vectors = np.linalg.eigh(estimate.covariances[0])
    assert values[1] > 20 * values[0]
    assert abs(vectors[1, 1]) > 0.95
    assert abs(estimate.positions[0, 1] - 0.3) < 4 * math.sqrt(values[1])
    assert "no redundancy" in estimate.reasons[0]


@stated_or_not
def test_loose_nodes_get_reasons_and_cost_the_others_nothing(sigma):
    alone = run(ranges(ROOM, 0), ROOM, sigma=sigma)
    estimate = run([*ranges(ROOM, 0), ("L", "A", 2.0), ("P", "Q", 3.0)], ROOM, sigma=sigma)
    assert estimate.ids == ("L", "P", "Q", "T")
    assert estimate.statuses == ("unlocalizable",) * 3 + ("localized",)
    assert np.isnan(estimate.positions[:3]).all()
    assert np.isnan(estimate.covariances[:3]).all()
    assert "1 link" in estimate.reasons[0]
    assert "no chain of links" in estimate.reasons[1]
    assert estimate.positions[3] == pytest.approx(alone.positions[0], abs=1e-3)
    assert estimate.certificate.verdict == "certified"


@stated_or_not
def test_the_false_minimum_behind_flat_anchors_is_not_taken(sigma):
    anchors = {"A": (0, 0), "B": (10, 0), "C": (5, 1)}
    estimate = run(ranges(anchors, tag=(5, 5)), anchors, sigma=sigma)
    assert estimate.statuses == ("localized",)
    assert estimate.positions[0] == pytest.approx((5, 5), abs=1e-9)


def test_distances_alone_give_one_survey_in_any_row_order():
    places = {"a": (2, 1), "b": (2, 7), "c": (9, 8), "d": (7, -1)}
    rows = [(p, q, math.dist(places[p], places[q])) for p, q in itertools.combinations(places, 2)]
    first = run(rows, {})
    assert first.statuses == ("localized",) * 4
    assert first.positions == pytest.approx(np.array([[0, 0], [6, 0], [7, 7], [-2, 5]]), abs=1e-9)
    assert "a is the origin, b lies along +x from it, and c on the +y side" in first.frame
    rng = np.random.default_rng(0)
    for _ in range(4):
        shuffled = [(q, p, r) if rng.random() < 0.5 else (p, q, r) for p, q, r in rows]
        rng.shuffle(shuffled)
        assert np.array_equal(run(shuffled, {}).positions, first.positions)


@noisy
@stated_or_not
@pytest.mark.parametrize(
    "spoil", [lambda r: r + 1.0, lambda r: 33.7, lambda r: 1.0], ids=["long", "huge", "short"]
)
def test_one_wrong_range_is_rejected_and_named(seed, sigma, spoil):
    rows = ranges(ROOM6, seed)
    wrong = 0 if seed is None else seed + 2
    _, anchor, reading = rows[wrong]
    rows[wrong] = ("T", anchor, spoil(reading))
    estimate = run(rows, ROOM6, sigma=sigma)
    assert rejected(estimate) == {anchor}
    assert any(f"T to {anchor} reads" in line for line in estimate.advice)
    assert estimate.statuses == ("localized",)
    assert estimate.positions[0] == pytest.approx(TAG, abs=0.12)


def test_without_the_robust_loss_a_wrong_range_is_a_poor_fit():
    rows = ranges(ROOM6)
    rows[0] = ("T", "A", 6.0)
    estimate = run(rows, ROOM6, sigma=0.05, loss="none")
    assert (estimate.links.trust == 1.0).all()
    assert estimate.fit.verdict == "poor"


def test_impossible_readings_are_dropped_and_counted():
    junk = [("T", "A", value) for value in (-4500.0, -0.1, -5.0, math.nan, math.inf)]
    estimate = run([*ranges(ROOM), *junk, ("T", "T", 1.0), ("T", "B", 80.0)], ROOM, radio_range=50)
    assert estimate.dropped == {
        "not_positive": 3,
        "not_finite": 2,
        "self_link": 1,
        "beyond_range": 1,
    }
    assert estimate.links.counts.tolist() == [1] * 4
    assert estimate.positions[0] == pytest.approx(TAG, abs=1e-9)


@noisy
@pytest.mark.parametrize("anchors", [ROOM, ROOM6])
def test_a_common_offset_is_a_poor_fit_until_it_is_estimated(seed, anchors):
    rows = ranges(anchors, seed, extra=0.75)
    plain = run(rows, anchors, sigma=0.05, offset="none")
    assert plain.fit.verdict == "poor"
    assert any("--offset common" in line for line in plain.advice)
    estimate = run(rows, anchors, sigma=0.05, offset="common")
    assert estimate.fit.verdict == "good"
    assert estimate.positions[0] == pytest.approx(TAG, abs=0.12)
    assert estimate.offsets["T"] + estimate.offsets["A"] == pytest.approx(0.75, abs=0.06)


@pytest.mark.parametrize("anchors", [ROOM, ROOM6])
def test_a_common_offset_is_noticed_with_no_noise_stated(anchors):
    rows = ranges(anchors, extra=0.75)
    plain = run(rows, anchors, offset="none")
    assert plain.fit.verdict == "poor"
    assert any("--offset common" in line for line in plain.advice)
    assert run(rows, anchors, offset="common").positions[0] == pytest.approx(TAG, abs=1e-3)


@noisy
@stated_or_not
@pytest.mark.parametrize("pair", ["BE", "CF"])
def test_swapped_anchors_are_pointed_at(seed, sigma, pair):
    swapped = {**ROOM6, pair[0]: ROOM6[pair[1]], pair[1]: ROOM6[pair[0]]}
    estimate = run(ranges(ROOM6, seed), swapped, sigma=sigma)
    assert rejected(estimate) == set(pair)
    assert any(f"anchors {pair[0]} and {pair[1]} fit each" in line for line in estimate.advice)
    assert estimate.positions[0] == pytest.approx(TAG, abs=0.15)


def test_a_swap_that_mirrors_the_room_is_ambiguous():
    estimate = run(ranges(ROOM6), {**ROOM6, "A": ROOM6["B"], "B": ROOM6["A"]}, sigma=0.05)
    assert estimate.statuses == ("ambiguous",)
    assert "(3.00, 4.00)" in estimate.reasons[0]
    assert "(7.00, 4.00)" in estimate.reasons[0]
    for pair in ("A and B", "C and D"):
        assert any(f"anchors {pair} fit each" in line for line in estimate.advice)


@stated_or_not
def test_two_way_readings_make_one_link(sigma):
    estimate = run([("A", "T", 5.0), ("T", "A", 5.08), *ranges(ROOM)[1:]], ROOM, sigma=sigma)
    assert estimate.links.counts.tolist() == [2, 1, 1, 1]
    assert estimate.links.ranges[0] == pytest.approx(5.04)


@stated_or_not
@pytest.mark.parametrize(
    ("factor", "words"),
    [(1000, "ranges in millimetres"), (100, "ranges in centi"), (1e-3, "anchors in millimetres")],
)
def test_a_wrong_unit_is_suggested_and_not_applied(sigma, factor, words):
    rows = [(tag, anchor, factor * reading) for tag, anchor, reading in ranges(ROOM, 0)]
    estimate = run(rows, ROOM, sigma=sigma)
    assert words in estimate.advice[0]
    assert estimate.fit.verdict == "poor"
    assert estimate.links.ranges.tolist() == [row[2] for row in rows]


@pytest.mark.parametrize("sigma", [1.0, 1e-2, 1e-4, 1e-6])
def test_the_stated_noise_does_not_move_an_exact_answer(sigma):
    estimate = run(ranges(ROOM), ROOM, sigma=sigma)
    assert estimate.statuses == ("localized",)
    assert estimate.positions[0] == pytest.approx(TAG, abs=1e-9)
    assert 0.5 < estimate.covariances[0].trace() / sigma**2 < 2.0


@pytest.mark.parametrize("sigma", [1.0, 1e-3, 1e-6])
def test_a_wrongly_stated_noise_hardly_moves_a_noisy_answer(sigma):
    usual, estimate = (run(ranges(ROOM6, 0), ROOM6, sigma=s) for s in (0.05, sigma))
    assert estimate.positions == pytest.approx(usual.positions, abs=2e-3)
    assert not rejected(estimate)


@stated_or_not
@pytest.mark.parametrize("scale", [1e-3, 1e3])
def test_the_answer_scales_with_the_lengths(sigma, scale):
    rows = ranges(ROOM6, 1)
    usual = run(rows, ROOM6, sigma=sigma)
    anchors = {name: np.multiply(place, scale) for name, place in ROOM6.items()}
    scaled = run([(p, q, r * scale) for p, q, r in rows], anchors, sigma=sigma * scale)
    assert scaled.positions == pytest.approx(usual.positions * scale, rel=1e-7)
    assert scaled.covariances == pytest.approx(usual.covariances * scale**2, rel=1e-5)
    assert scaled.certificate.verdict == usual.certificate.verdict == "certified"


@noisy
@stated_or_not
def test_map_coordinates_lose_nothing(seed, sigma):
    shift = np.array([388096.0, 3948996.0])
    usual = run(ranges(ROOM, seed), ROOM, sigma=sigma)
    shifted = run(ranges(ROOM, seed), {k: shift + p for k, p in ROOM.items()}, sigma=sigma)
    assert np.abs(shifted.positions - shift - usual.positions).max() < 1e-6
    assert shifted.certificate.verdict == "certified"
