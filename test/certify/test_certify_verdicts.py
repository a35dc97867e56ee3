"""What `certify` says in the situations that users meet."""

import math
from dataclasses import replace

import numpy as np
import pytest

from canonloc_ros.simulation.scenes import make_scene
from canonloc_ros.solver.certify import certify, clock, levels
from canonloc_ros.solver.dual import Workspace, minimize
from canonloc_ros.solver.problem import Problem
from canonloc_ros.solver.weights import link_weights

AMPLE = math.inf
CORNERS = [(0, 0), (10, 0), (10, 8), (0, 8)]


def network(truth, anchors, sigma=0.05, links=None, exact=False, seed=0):
    """The problem and its minimum next to the truth. By default all hear all."""
    truth = np.array(truth, float)
    anchors = np.array(anchors, float).reshape(-1, truth.shape[1])
    points, n = np.concatenate([truth, anchors]), len(truth)
    i, j = np.transpose(links or [(a, b) for a in range(n) for b in range(a + 1, len(points))])
    ranges = np.linalg.norm(points[i] - points[j], axis=1)
    ranges += sigma * np.random.default_rng(seed).normal(size=len(i)) * (not exact)
    problem = Problem.build(n, anchors, i, j, ranges, sigma)
    return problem, minimize(problem, truth).positions


def settled(name, seed=0, **options):
    scene = make_scene(name, seed, **options)
    problem = scene.problem()
    return problem, minimize(problem, scene.truth).positions


@pytest.mark.parametrize("tags", [1, 2, 10, 50])
def test_rooms_are_certified_by_the_first_level(tags):
    for seed in range(10):
        problem, y = settled("room", seed, sensors=tags)
        result = certify(problem, y)
        assert (result.verdict, result.level, result.improved) == ("certified", "a", False)
        assert np.array_equal(result.positions, y)
        assert result.cost == pytest.approx(problem.cost(y), rel=1e-12)
        assert 0 <= result.gap <= result.tolerance <= 2e-6 * result.cost + 1e-9
        assert result.eigenvalue > 0
        assert result.radii.max() < 0.02


@pytest.mark.parametrize("tags", [1, 6])
def test_a_point_near_the_minimum_gives_a_verdict_on_the_minimum(tags):
    problem, y = settled("room", sensors=tags)
    workspace = Workspace(problem)
    result = certify(problem, y + 0.2, workspace=workspace)
    assert (result.verdict, result.improved) == ("certified", False)
    assert result.positions == pytest.approx(y, abs=1e-4)
    assert workspace.factor is None


def test_the_cliques_of_the_papers_200_sensors_need_no_budget():
    result = certify(*settled("paper200"))
    assert (result.verdict, result.level) == ("certified", "a")


def test_a_sparse_network_needs_the_second_stage():
    problem, y = settled("paper200", degree=14, noise=0.01)
    first, full = certify(problem, y), certify(problem, y, AMPLE)
    assert (first.verdict, first.lower_bound, first.level) == ("unknown", 0.0, "")
    assert np.isinf(first.radii).all()
    assert (full.verdict, full.level) == ("certified", "c")
    assert np.array_equal(full.positions, y)
    assert full.radii.max() < 0.01


def test_a_noisy_network_is_bounded_with_radii():
    problem, y = settled("paper200", sensors=120, degree=26, noise=0.1)
    result = certify(problem, y, AMPLE)
    assert result.verdict == "bounded"
    assert "gap remains" in result.reason
    assert 0.95 * result.cost < result.lower_bound < result.cost
    assert result.radii.max() < 1.0


def test_a_wrong_minimum_is_not_certified_and_is_left_for_the_right_one():
    problem, _ = network([(5, 5)], [(0, 0), (10, 0), (5, 1)], exact=True)
    wrong = minimize(problem, np.array([[5.0, -4.0]])).positions
    first, full = certify(problem, wrong), certify(problem, wrong, AMPLE)
    assert (first.verdict, first.improved) == ("unknown", False)
    assert first.eigenvalue < 0
    assert (full.verdict, full.improved) == ("certified", True)
    assert full.positions == pytest.approx(np.array([[5.0, 5.0]]))


def test_the_dual_unfolds_a_network():
    problem, y = settled("paper20", 1)
    starts = np.random.default_rng(0).random((10, 20, 2))
    folded = max((minimize(problem, start).positions for start in starts), key=problem.cost)
    assert problem.cost(folded) > 100 * problem.cost(y)
    result = certify(problem, folded, AMPLE)
    assert (result.verdict, result.improved) == ("certified", True)
    assert result.positions == pytest.approx(y, abs=1e-5)


def test_each_part_has_its_own_verdict():
    anchors = [*CORNERS, (5, 1)]
    links = [(0, 1), *((tag, 4 + k) for tag in range(3) for k in range(4)), (3, 4), (3, 5), (3, 8)]
    problem, y = network([(3, 4), (6, 5), (8, 2), (5, 5)], anchors, links=links)
    y[3] = 5, -4
    result = certify(problem, minimize(problem, y).positions)
    assert result.verdicts == ("certified", "certified", "certified", "unknown")
    assert result.verdict == "unknown"
    assert "3 of 4" in result.reason
    assert np.isfinite(result.radii).tolist() == [True, True, True, False]


def test_a_tag_beside_a_multi_hop_network_is_certified_at_once():
    problem, y = settled("paper200", sensors=80, degree=10, noise=0.05)
    ranges = np.linalg.norm(problem.anchors - 0.4, axis=1) + 0.001
    i, j = np.append(problem.i, [80] * 4), np.append(problem.j + (problem.j >= 80), range(81, 85))
    both = Problem.build(81, problem.anchors, i, j, np.append(problem.ranges, ranges), 0.001)
    result = certify(both, np.vstack([y, [0.4, 0.4]]))
    assert (result.verdict, result.verdicts[80]) == ("unknown", "certified")


@pytest.mark.parametrize("tags", [1, 5])
def test_an_exact_mirror_is_optimal_and_the_radii_reach_its_image(tags):
    truth = np.random.default_rng(1).uniform((1, 1, 0), (9, 7, 0.5), (tags, 3))
    problem, y = network(truth, [(*corner, 2.5) for corner in CORNERS], sigma=0.01)
    assert tags > 1 or certify(problem, y).verdict == "certified"
    result = certify(problem, y, AMPLE)
    assert (result.verdict, result.improved) == ("certified", False)
    assert (result.radii >= 2 * (2.5 - y[:, 2])).all()
    assert (result.radii < 2.2 * (2.5 - y[:, 2])).all()


@pytest.mark.parametrize("anchors", [0, 1, 2])
def test_surveys_are_certified_up_to_their_symmetry(anchors):
    truth = np.random.default_rng(2).uniform(0, 10, (8, 2))
    problem, y = network(truth, CORNERS[:anchors])
    result = certify(problem, y, AMPLE)
    assert result.verdict == "certified"
    assert (result.radii >= 2 * np.abs(y[:, 1])).all()
    assert np.isinf(result.radii).all() == (anchors == 0)


def test_a_node_that_can_flip_has_a_large_radius_and_spoils_nothing():
    links = [(0, 1), (0, 2), (1, 2), *((tag, 3 + k) for tag in range(2) for k in range(4))]
    problem, y = network([(3, 4), (7, 4), (5, 6)], CORNERS, links=links)
    result = certify(problem, y)
    assert result.verdict == "certified"
    assert result.radii[:2].max() < 0.01 < 3.5 < result.radii[2]


@pytest.mark.parametrize("links", [1, 2])
def test_a_loose_node_does_not_cost_a_multi_hop_network_its_certificate(links):
    problem, y = settled("paper200", sensors=100, degree=20)
    spare = np.flatnonzero(problem.i == 0)[links:]
    loose = problem.with_links(~np.isin(np.arange(len(problem.i)), spare))
    result = certify(loose, minimize(loose, y).positions, AMPLE)
    assert result.verdict == "certified"
    assert result.radii[1:].max() < 0.01 < result.radii[0]


def test_a_large_exact_fit_needs_no_factor(monkeypatch):
    monkeypatch.setattr(levels, "LARGE", 10)
    result = certify(*settled("paper18"))
    assert (result.verdict, result.level) == ("certified", "")
    assert "zero" in result.reason


@pytest.mark.parametrize("name", ["paper2", "paper18", "paper200"])
def test_exact_ranges_are_certified_without_a_budget(name):
    assert certify(*settled(name, noise=0.0)).verdict == "certified"


@pytest.mark.parametrize("pinned", [[0, 1, 2, 3], [0, 2]])
def test_known_heights_are_part_of_the_cost(pinned):
    truth = np.random.default_rng(3).uniform((1, 1, 0), (9, 7, 1), (4, 3))
    problem, _ = network(truth, [(*corner, 2.5) for corner in CORNERS], sigma=0.02)
    heights = np.where(np.isin(range(4), pinned), truth[:, 2], np.nan)
    problem = replace(problem, heights=heights)
    result = certify(problem, truth, AMPLE)
    assert result.verdict == "certified"
    assert np.array_equal(result.positions[pinned, 2], truth[pinned, 2])
    if len(pinned) == 4:
        z = np.append(truth[:, 2], [2.5] * 4)
        rise = z[problem.i] - z[problem.j]
        flat = replace(problem, anchors=problem.anchors[:, :2], heights=None, rise=rise)
        assert certify(flat, truth[:, :2]).lower_bound == pytest.approx(result.cost)


@pytest.mark.parametrize("scale", [1e-30, 1e-3, 1e3, 1e30])
@pytest.mark.parametrize(("name", "budget"), [("room", 0.0), ("paper20", AMPLE)])
def test_the_unit_of_length_changes_nothing(name, budget, scale):
    p, y = settled(name, 1)
    scaled = Problem.build(p.n, p.anchors * scale, p.i, p.j, p.ranges * scale, p.sigmas * scale)
    result = certify(scaled, y * scale, budget)
    assert result.verdict == "certified"
    assert result.lower_bound == pytest.approx(p.cost(y))


@pytest.mark.parametrize(
    ("sigma", "shift", "verdict"),
    [(1, 0, "certified"), (1e-6, 0, "certified"), (0.05, 4e6, "certified"), (1e-9, 4e6, "unknown")],
)
def test_precision(sigma, shift, verdict):
    result = certify(*network(np.add([(3, 4)], shift), np.add(CORNERS, shift), sigma), AMPLE)
    assert result.verdict == verdict
    assert ("precision" in result.reason) == (verdict == "unknown")


@pytest.mark.parametrize("factor", [0.0, 1e-300, 1e-12])
def test_a_rejected_link_does_not_count(factor):
    problem, y = settled("paper20", 1)
    ranges, weights = problem.ranges.copy(), problem.weights.copy()
    ranges[5], weights[5] = 3 * ranges[5], factor * weights[5]
    assert (
        certify(replace(problem, ranges=ranges, weights=weights), y, AMPLE).verdict == "certified"
    )


@pytest.mark.parametrize("budget", [0.0, AMPLE])
def test_degenerate_input_gives_a_verdict(budget):
    for n, k in ((0, 0), (0, 2), (2, 0), (2, 2)):
        result = certify(Problem.build(n, np.ones((k, 2)), [], [], []), np.zeros((n, 2)), budget)
        assert (result.verdict, result.cost, len(result.verdicts)) == ("certified", 0.0, n)
    problem, y = settled("room", sensors=3)
    for bad in (np.nan, np.inf, 1e200):
        result = certify(problem, y * bad, budget)
        assert (result.verdict, result.lower_bound) == ("unknown", 0.0)
    heap = certify(replace(problem, anchors=0 * problem.anchors), 0 * y, budget)
    assert heap.lower_bound <= heap.cost
    assert heap.verdict != "certified" or heap.improved


@pytest.mark.parametrize("budget", [1e-9, 0.03, 0.3, 0.6])
def test_the_budget_ends_the_search_and_keeps_what_was_proved(budget, monkeypatch):
    """On a clock that gains 1 ms each time it is read."""
    problem, y = settled("paper20", 1)
    ticks = iter(np.arange(10_000) * 1e-3)
    monkeypatch.setattr(clock.time, "perf_counter", lambda: next(ticks))
    result = certify(problem, y, budget)
    assert result.seconds <= budget + 0.005
    assert result.lower_bound <= result.cost
    assert result.verdict == "certified" or "time budget" in result.reason
    assert budget > 1e-9 or result.verdict == "unknown"


def test_a_part_past_the_size_limit_is_refused(monkeypatch):
    monkeypatch.setattr(levels, "MOST_UNKNOWNS", 100)
    result = certify(*settled("paper200", degree=14, noise=0.01), AMPLE)
    assert (result.verdict, result.reason) == ("unknown", levels.TOO_LARGE)


def test_weights_are_inverse_variances_with_a_cap():
    ranges, sigmas = np.array([0.0, 0.1, 0.3, 5.0]), np.full(4, 0.1)
    weights = link_weights(ranges, sigmas)
    squares = (5.0 + 0.1 * np.random.default_rng(0).normal(size=100_000)) ** 2
    assert weights[3] * squares.var() == pytest.approx(1.0, abs=0.02)
    assert weights[:2] == pytest.approx(weights[2])
    assert link_weights(1e3 * ranges, 1e3 * sigmas) == pytest.approx(
        weights / 1e12, abs=0, rel=1e-9
    )
