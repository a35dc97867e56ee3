"""Solves of a moving network on one workspace."""

from dataclasses import replace
from functools import partial

import numpy as np
import pytest

from canonloc_ros.simulation.scenes import make_scene
from canonloc_ros.solver import dual
from canonloc_ros.solver.dual import Workspace
from canonloc_ros.solver.linear import Pattern

ONE_STEP = 1000.0  # a tolerance that any step meets
minimize = partial(dual.minimize, verify=False)  # the test of the result would add a factor


def moving(seed, steps, stride=0.01, relative=True):
    """Problems with their truths. Each leaves out another of every 150 links."""
    scene, rng = make_scene("uniform", seed, 0.01, sensors=300), np.random.default_rng(seed)
    headings = rng.normal(0, stride * scene.radio_range / np.sqrt(2), scene.truth.shape)
    for step in range(steps):
        scene = replace(scene, truth=scene.truth + headings)
        lengths = np.linalg.norm(scene.problem().differences(scene.truth), axis=1)
        sigmas = 0.01 * (lengths if relative else np.full(len(lengths), lengths.mean()))
        scene = replace(scene, ranges=np.abs(rng.normal(lengths, sigmas)), sigmas=sigmas)
        yield scene.problem().with_links(np.arange(len(lengths)) % 150 != step), scene.truth


def primed(seed, stride=0.01):
    """A workspace that has taken one step, where that ended, and the next problem."""
    (_, start), (problem, _), (after, _) = moving(seed, 3, stride)
    workspace = Workspace(problem)
    return workspace, minimize(problem, start, workspace=workspace, tolerance=ONE_STEP), after


@pytest.fixture
def factors(monkeypatch):
    made, factor = [], Pattern.factor
    monkeypatch.setattr(Pattern, "factor", lambda *args: made.append(1) or factor(*args))
    return made


@pytest.mark.parametrize("relative", [True, False])
@pytest.mark.parametrize("seed", range(3))
def test_loose_solves_keep_up_with_two_factors_at_most(seed, relative, factors):
    (first, y), *rest = moving(seed, 11, 0.007, relative)
    workspace, errors = Workspace(first), []
    best = [minimize(problem, truth).positions for problem, truth in rest]
    factors.clear()
    for (problem, truth), fit in zip(rest, best, strict=True):
        y = minimize(problem, y, workspace=workspace, tolerance=ONE_STEP).positions
        errors.append(np.median(((y - truth) ** 2).sum(1)) / np.median(((fit - truth) ** 2).sum(1)))

    assert len(factors) <= 2 * len(rest)
    assert np.mean(errors) < 1.15


def test_a_tight_tolerance_is_met_after_loose_ones():
    workspace, last, problem = primed(0)
    warm = minimize(problem, last.positions, workspace=workspace)

    assert warm.primal == pytest.approx(minimize(problem, last.positions).primal, rel=1e-6)


@pytest.mark.parametrize("change", ["far moves", "trust", "turned", "shuffled"])
def test_an_old_factor_does_not_mislead_a_network_that_has_changed_much(change):
    workspace, last, problem = primed(1, 0.05 if change == "far moves" else 0.01)
    start = last.positions
    if change == "trust":
        problem = replace(problem, weights=problem.weights * (np.arange(len(problem.i)) % 10 > 0))
    if change == "turned":
        start, problem = start[:, ::-1], replace(problem, anchors=problem.anchors[:, ::-1])
    if change == "shuffled":
        problem = problem.with_links(np.random.default_rng(0).permutation(len(problem.i)))
    warm = minimize(problem, start, workspace=workspace, tolerance=1e-6)

    assert warm.primal == pytest.approx(minimize(problem, start).primal, rel=1e-3)


def test_stiff_links_that_nearly_fit_cost_one_factor(factors):
    scene = make_scene("paper200", 0, 0.001)
    problem = scene.problem()
    best = minimize(problem, scene.truth)
    start = np.random.default_rng(0).normal(best.positions, 1e-4)
    factors.clear()
    near = minimize(problem, start, tolerance=1e-3)

    assert len(factors) == 1
    assert near.primal == pytest.approx(best.primal, rel=1e-3)


def test_a_warm_solve_leaves_known_heights_alone():
    scene = make_scene("volume", 0, sigma=0.002)
    heights = np.where(np.arange(len(scene.truth)) % 3, np.nan, scene.truth[:, 2])
    problem = replace(scene.problem(), heights=heights)
    workspace, best = Workspace(problem), minimize(problem, scene.truth)
    minimize(problem, best.positions, workspace=workspace, tolerance=ONE_STEP)
    start = np.random.default_rng(0).normal(best.positions, 0.002)
    warm = minimize(problem, start, workspace=workspace, tolerance=0.01)

    assert np.array_equal(warm.positions[::3, 2], heights[::3])
    assert warm.primal == pytest.approx(best.primal, rel=0.05)


def test_loose_solves_go_on_when_all_links_are_lost_and_back():
    workspace, last, problem = primed(0)
    none = problem.with_links(np.zeros(0, int))
    still = minimize(none, last.positions, workspace=workspace, tolerance=ONE_STEP)
    back = minimize(problem, still.positions, workspace=workspace, tolerance=ONE_STEP)

    assert np.array_equal(still.positions, last.positions)
    assert back.primal < 0.5 * problem.cost(last.positions)


def test_a_network_at_rest_comes_to_heed_a_new_link():
    scene = make_scene("uniform", 0, sigma=0.001, sensors=300)
    problem = scene.problem()
    problem = replace(problem, ranges=problem.ranges + 0.03 * (np.arange(len(problem.i)) == 0))
    without = problem.with_links(np.arange(1, len(problem.i)))
    workspace, y = Workspace(problem), minimize(without, scene.truth).positions
    best = minimize(problem, y).primal
    assert problem.cost(y) > 1.02 * best

    y = np.random.default_rng(0).normal(y, 0.001)
    for now in [without] + 6 * [problem]:
        y = minimize(now, y, workspace=workspace, tolerance=ONE_STEP).positions
    assert problem.cost(y) < 1.002 * best
