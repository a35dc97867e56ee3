"""The static solve's contract: its cost, its accuracy, its noise model and its input checks."""

import math
import pickle
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from benchmark.honesty import maximum_likelihood, scored, solve_scene
from benchmark.real_static import RUNS, Run, measure
from canonloc_ros.errors import InputError
from canonloc_ros.estimation import cold_fit as cold_fit_module
from canonloc_ros.estimation import locate as locate_module
from canonloc_ros.estimation.link_fit import Options
from canonloc_ros.estimation.locate import locate
from canonloc_ros.estimation.static import solve
from canonloc_ros.estimation.static_site import MAX_NODES
from canonloc_ros.model.readings import Readings
from canonloc_ros.settings.localizer import Settings
from canonloc_ros.simulation.scenes import make_scene
from canonloc_ros.solver import robust

ROOM = {"A": (0, 0), "B": (10, 0), "C": (10, 8), "D": (0, 8)}
ROWS = [("T", name, math.dist((3, 4), place)) for name, place in ROOM.items()]
QUICK = Settings(certify_budget=0.0)


def reported_cost(estimate):
    links, points = estimate.links, np.concatenate([estimate.positions, estimate.anchors])
    squares = ((points[links.first] - points[links.second]) ** 2).sum(axis=1)
    return 0.5 * links.weights @ (squares - links.ranges**2) ** 2


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"loss": "none"},
        {"offset": "common"},
        {"offset": "device", "sigma": 0.1},
        {"height": 1.5},
    ],
)
def test_the_links_are_the_cost_that_was_certified(options):
    estimate = solve_scene(make_scene("room3d", 0, outliers=0.05), **options)
    assert reported_cost(estimate) == pytest.approx(estimate.certificate.cost, rel=1e-9)
    assert estimate.certificate.lower_bound <= estimate.certificate.cost
    assert estimate.dual.stop == "converged"


def test_a_better_point_from_the_certificate_is_taken(monkeypatch):
    anchors = {"A": (0, 0), "B": (10, 0), "C": (5, 1), "D": (2, 0.6)}
    tags = {"s": (5, 5), "t": (6, 6), "u": (3, 6)}
    rows = [
        (t, a, math.dist(p, q))
        for t, p in tags.items()
        for a, q in {**anchors, **tags}.items()
        if a < t
    ]
    monkeypatch.setattr(
        cold_fit_module,
        "cold_start",
        lambda *_, **__: np.array([*tags.values()]) * [1.0, -1.0] - [4.25, 0],
    )
    monkeypatch.setattr(locate_module, "IMPROVEMENTS", 0)
    options = Settings(sigma=0.05, loss="none", offset="none", certify_budget=0.0)
    assert (solve(rows, anchors, options).positions[:, 1] < 0).all()
    estimate = solve(rows, anchors, replace(options, certify_budget=600.0))
    assert estimate.positions == pytest.approx(np.array([*tags.values()]), abs=1e-6)
    assert estimate.certificate.verdict == "certified"


def test_the_worse_mirror_that_side_picks_is_not_certified():
    anchors = {name: (*xy, 2.5 + 0.05 * (-1) ** k) for k, (name, xy) in enumerate(ROOM.items())}
    rows = [("T", name, math.dist((3, 4, 4.5), place)) for name, place in anchors.items()]
    estimate = solve(rows, anchors, Settings(sigma=0.05, side=(0, 0, 0), certify_budget=600.0))
    assert estimate.positions[0, 2] < 1.0
    assert estimate.certificate.verdict != "certified"
    assert reported_cost(estimate) == pytest.approx(estimate.certificate.cost, rel=1e-9)


@pytest.mark.parametrize("options", [{}, {"sigma": 0.01}, {"loss": "none"}])
def test_exact_ranges_give_exact_positions(options):
    scene = make_scene("paper18", 0)
    localized, squares, _ = scored(scene, solve_scene(scene, **options))
    assert localized.all()
    assert math.sqrt(squares.mean()) < 1e-9


@pytest.mark.parametrize("relative", [0.001, 0.0])
@pytest.mark.parametrize(("name", "seeds"), [("paper20", 10), ("paper200", 1)])
def test_the_papers_scenes_reach_maximum_likelihood(name, seeds, relative):
    ours = best = 0.0
    for seed in range(seeds):
        scene = make_scene(name, seed)
        localized, squares, _ = scored(scene, solve_scene(scene, sigma_relative=relative))
        ours += squares[localized].sum()
        best += ((maximum_likelihood(scene) - scene.truth)[localized] ** 2).sum()
    assert 0.0 < ours < 1.1**2 * best


@pytest.mark.parametrize(("share", "limit"), [(0.0, 1.1), (0.1, 1.5)])
def test_robustness_costs_little_and_gross_errors_do_no_harm(share, limit):
    scene = make_scene("uniform", 0, 0.01, sensors=80, degree=15, outliers=share)
    plain = solve_scene(scene, ~scene.outliers, loss="none", sigma_relative=0.01)
    estimate = solve_scene(scene)
    localized, reference, _ = scored(scene, plain)
    assert scored(scene, estimate)[1][localized].mean() < limit**2 * reference[localized].mean()
    assert abs(estimate.links.rejected.sum() - scene.outliers.sum()) <= 3


@pytest.mark.parametrize(("relative", "sigma"), [(0.01, 0.0), (0.0, 0.002), (0.01, 0.002)])
def test_both_parts_of_the_noise_are_estimated(relative, sigma):
    fit = solve_scene(make_scene("paper200", 0, relative, sigma=sigma)).fit
    assert fit.estimated
    assert fit.verdict == "good"
    for length in (0.1, 0.3):
        found = math.hypot(fit.sigma, fit.sigma_relative * length)
        assert found == pytest.approx(math.hypot(sigma, relative * length), rel=0.12)


@pytest.mark.parametrize(("sigma", "verdict"), [(0.1, "good"), (0.02, "poor")])
def test_the_fit_tests_the_stated_noise_and_the_covariances_survive_it(sigma, verdict):
    scene = make_scene("room", 0, sensors=20)
    estimate = solve_scene(scene, sigma=sigma)
    assert estimate.fit.verdict == verdict
    assert not estimate.links.rejected.any()
    assert scored(scene, estimate)[2].mean() / 2 < 2.0


def test_offsets_per_device_are_suggested_and_found():
    scene = make_scene("room", 1, sigma=0.02, sensors=12)
    offsets = np.random.default_rng(0).uniform(0.0, 0.6, 12 + len(scene.anchors))
    scene = replace(scene, ranges=scene.ranges + offsets[scene.i] + offsets[scene.j])
    assert any("--offset device" in line for line in solve_scene(scene, offset="none").advice)
    estimate = solve_scene(scene, offset="device")
    assert [estimate.offsets[str(k)] for k in range(len(offsets))] == pytest.approx(
        offsets, abs=0.08
    )
    assert estimate.fit.sigma == pytest.approx(0.02, rel=0.3)
    assert 0.3 < scored(scene, estimate)[2].mean() / 2 < 3.0
    assert not any("offset" in line for line in estimate.advice)


def test_clean_sites_get_no_advice():
    for seed in range(10):
        assert solve_scene(make_scene("room", seed, sensors=4), sigma=0.1).advice == ()


def test_ranges_between_anchors_check_their_coordinates():
    estimate = solve([*ROWS, ("A", "B", 10.0), ("B", "C", 9.0)], ROOM, replace(QUICK, sigma=0.05))
    assert len(estimate.links.ranges) == 4
    assert estimate.advice == (
        "Ranges between anchors differ from their coordinates: B to C (+1 m).",
    )


@pytest.mark.parametrize("sigma", [0.05, 0.0])
def test_repeats_are_fused_robustly_and_count_for_little(sigma):
    repeats = [("T", "A", r) for r in np.random.default_rng(0).normal(5.0, 0.05, 1000)]
    estimate = solve(
        [*ROWS[1:], *repeats, *[("A", "T", 30.0)] * 100], ROOM, replace(QUICK, sigma=sigma)
    )
    links = estimate.links
    assert links.ranges[0] == pytest.approx(5.0, abs=0.01)
    assert estimate.dropped == {"stray": 100}
    assert 0.3 < links.sigmas[0] / links.sigmas[3] < 0.9


def test_a_reading_with_its_own_sigma_counts_accordingly():
    estimate = solve([*ROWS[1:], ("T", "A", 5.0, 0.01), ("T", "A", 5.02, 0.1)], ROOM, QUICK)
    assert estimate.links.ranges[0] == pytest.approx(5.0 + 0.02 / 101)
    assert not estimate.fit.estimated


@settings(max_examples=5)
@given(st.integers(0, 1000))
def test_row_order_and_direction_change_no_digit(seed):
    scene, rng = make_scene("room", seed, sensors=4), np.random.default_rng(seed)
    i, j = np.tile(scene.i, 3), np.tile(scene.j, 3)
    ranges = np.tile(scene.ranges, 3) + rng.normal(0.0, 0.02, len(i))
    anchors, order = dict(enumerate(scene.anchors, 4)), rng.permutation(len(i))
    first = solve(Readings.of(i, j, ranges), anchors, QUICK)
    second = solve(Readings.of(j, i, ranges)[order], dict(reversed(anchors.items())), QUICK)
    assert np.array_equal(first.positions, second.positions)
    assert np.array_equal(first.links.weights, second.links.weights)


def test_ids_stay_text_and_sort_as_people_count():
    rows = [(tag, anchor, r) for tag in ("T10", "T2", "007", 7, "{x}") for _, anchor, r in ROWS]
    assert solve(rows, ROOM, QUICK).ids == ("007", "7", "T2", "T10", "{x}")


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (([], ROOM), "no readings"),
        (([("T", "A", -1.0)], ROOM), "1 not_positive"),
        (([("T", "A")], ROOM), "row 1"),
        (([("T", "A", "far")], ROOM), "numbers"),
        (("ranges.csv", ROOM), "rows of"),
        (([1, 2, 3], ROOM), "rows of"),
        ((ROWS, [(0, 0)]), "mapping"),
        ((ROWS, {**ROOM, "A": (0, math.nan)}), "anchor A"),
        ((ROWS, {**ROOM, "A": (0,)}), "anchor A"),
        ((ROWS, {"a": (0, 0)}), "no reading names an anchor"),
        ((ROWS, {**ROOM, "T": (3, 4)}), "nothing to locate"),
        ((ROWS, ROOM, {"sigma": 1}), "Settings"),
        ((ROWS, ROOM, QUICK, {"T": math.inf}), "height of T"),
    ],
)
def test_bad_input_is_refused_with_its_cause(arguments, words):
    with pytest.raises(InputError, match=words):
        solve(*arguments)


@pytest.mark.parametrize(("size", "offset"), [(MAX_NODES, "none"), (1000, "device")])
def test_too_many_devices_are_refused(size, offset):
    chain = Readings.of(np.arange(size), np.arange(size) + 1, np.ones(size))
    with pytest.raises(InputError, match=f"limit is {size:,}"):
        solve(chain, {}, Settings(offset=offset))


def test_trust_is_the_slope_of_the_loss():
    z, step = np.linspace(-20.0, 20.0, 81), 1e-6
    slope = (robust.loss(z + step) - robust.loss(z - step)) / (2 * step)
    assert slope == pytest.approx(2 * z * robust.trust(z), abs=1e-6)


def test_a_location_crosses_processes():
    problem, options = pickle.loads(pickle.dumps((make_scene("room", 0).problem(), Options())))
    found = locate(problem, options)
    assert np.array_equal(pickle.loads(pickle.dumps(found)).positions, found.positions)


@pytest.mark.parametrize(
    "run", [run for run in RUNS if run.limit], ids=lambda run: run.name + "_heights" * run.heights
)
def test_real_sites_from_a_cold_start(shared_data, run):
    _, errors = measure(run, shared_data)
    assert math.sqrt((errors**2).sum(axis=1).mean()) <= run.limit


@pytest.mark.parametrize("offset", ["auto", "common"])
def test_a_fold_that_needs_short_ranges_is_not_localized(shared_data, offset):
    estimate, errors = measure(Run("cloves_hall", None, {"offset": offset}), shared_data)

    localized = np.array(estimate.statuses) == "localized"
    squares = np.einsum("na,nab,nb->n", errors, np.linalg.inv(estimate.covariances), errors)
    assert np.abs(errors).max() < 3.0
    assert localized.sum() >= 9 and squares[localized].max() < 36.0


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("offset", [0.0, 2.0])
def test_a_small_network_is_found_under_an_offset_and_blocked_links(seed, offset):
    scene = make_scene("uniform", seed, sigma=0.002, sensors=24, degree=12)
    blocked = np.random.default_rng(seed).random(len(scene.i)) < 0.08
    readings = Readings.of(scene.i, scene.j, 30.0 * scene.ranges + offset + 3.0 * blocked)
    estimate = solve(readings, dict(enumerate(30.0 * scene.anchors, 24)), QUICK)

    localized = np.array(estimate.statuses) == "localized"
    assert localized.sum() >= 20
    assert np.abs(estimate.positions - 30.0 * scene.truth)[localized].max() < 0.5


@pytest.mark.filterwarnings("error")
def test_a_wild_range_is_rejected_in_a_small_network():
    scene = make_scene("room", 0, sensors=6)
    readings = Readings.of(scene.i, scene.j, np.append(1e8, 1e-3 * scene.ranges[1:]))
    estimate = solve(readings, dict(enumerate(1e-3 * scene.anchors, 6)), QUICK)

    assert estimate.links.rejected.sum() == 1
    assert np.abs(1e3 * estimate.positions - scene.truth).max() < 0.3


def test_a_fit_whose_nodes_all_lose_their_links_is_untested():
    ranges = [(0, 1, 4.0), (0, 2, 3.0), (0, 3, 4.0), (1, 2, 9.0), (1, 3, 17.0)]
    estimate = solve(ranges, {2: (0, 0), 3: (17, 0)}, replace(QUICK, sigma=0.01))

    assert set(estimate.statuses) == {"unlocalizable"}
    assert estimate.fit.verdict == "untested"


@pytest.mark.parametrize("seed", range(3))
def test_a_broken_radio_is_not_localized_and_spoils_no_other(seed):
    scene = make_scene("room", seed, sensors=10)
    garbage = np.random.default_rng(seed).uniform(1.0, 20.0, len(scene.i))
    broken = replace(scene, ranges=np.where(scene.i == 0, garbage, scene.ranges))
    estimate = solve_scene(broken)
    localized, _, normalised = scored(scene, estimate)
    assert localized.tolist() == [False] + [True] * 9
    assert "check" in estimate.reasons[0]
    assert (normalised[1:] < 25.0).all()


def test_a_lone_tag_with_no_stated_noise_keeps_its_good_links():
    scenes = [make_scene("room", seed, sensors=1) for seed in range(70)]
    estimates = [solve_scene(scene) for scene in scenes]
    normalised = [scored(s, e)[2][0] for s, e in zip(scenes, estimates, strict=True)]
    assert not any(estimate.links.rejected.any() for estimate in estimates)
    assert 0.6 < np.mean(normalised) / 2 < 1.4


def test_a_blocked_link_that_the_others_hardly_check_is_covered():
    """A and B stand nearly in line with the tag, so C alone holds it across that line."""
    anchors, tag = {"A": (-8, 0.6), "B": (8, 0.6), "C": (0, 9), "D": (-12, 0.5)}, (0, 0)
    rows = [("T", k, math.dist(tag, place) + 1.2 * (k == "C")) for k, place in anchors.items()]
    readings = Readings.of(*zip(*rows, strict=True))

    estimate = solve(readings, anchors, replace(QUICK, sigma=0.1))

    error = estimate.positions[0]
    assert not estimate.links.rejected.any() and np.linalg.norm(error) > 1.0
    assert error @ np.linalg.solve(estimate.covariances[0], error) < 25.0
