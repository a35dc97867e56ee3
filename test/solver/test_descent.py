"""The descent's short cuts must change the way, and not the answer."""

from dataclasses import replace

import numpy as np
import pytest

from canonloc_ros.simulation.scenes import make_scene
from canonloc_ros.solver import newton, stragglers
from canonloc_ros.solver.dual import minimize, solve_perturbed
from canonloc_ros.solver.iterate import Iterate
from canonloc_ros.solver.perturbation import Perturbation


def displaced(name, seed):
    scene = make_scene(name, seed)
    moves = np.random.default_rng(seed).normal(0, 0.007 * scene.radio_range, scene.truth.shape)
    return scene.problem(), scene.truth, scene.truth + moves


@pytest.mark.parametrize("seed", range(4))
def test_short_stiff_links_do_not_slow_a_warm_update(seed):
    problem, truth, start = displaced("paper200", seed)
    result = minimize(problem, start, tolerance=1e-6)

    assert result.primal == pytest.approx(minimize(problem, truth).primal, rel=1e-5)
    assert result.stop == "converged" and result.iterations <= 10


@pytest.mark.parametrize("tolerance", [3.0, 0.5, 0.01])
def test_a_loose_tolerance_still_bounds_what_is_left(tolerance):
    problem, truth, start = displaced("paper200", 0)
    result = minimize(problem, start, tolerance=tolerance)

    assert result.primal <= (1 + tolerance) * minimize(problem, truth).primal
    assert result.stresses == pytest.approx(problem.weights * problem.residuals(result.positions))


@pytest.mark.parametrize("limit", [0, 1, 2, 3])
def test_no_iteration_limit_leaves_a_worse_point(limit):
    problem, truth, start = displaced("sparse200", 1)
    wild = replace(problem, weights=problem.weights * 1e4 ** (np.arange(len(problem.i)) % 3 == 0))
    for cost in (problem, wild):
        for y in (start, truth, minimize(cost, truth).positions):
            assert minimize(cost, y, max_iterations=limit).primal <= cost.cost(y) * (1 + 1e-12)


def test_links_of_no_weight_are_no_obstacle():
    problem, _, start = displaced("paper200", 0)
    for keep in (np.arange(len(problem.i)) % 3 == 0, np.zeros(len(problem.i), bool)):
        result = minimize(replace(problem, weights=problem.weights * keep), start)

        assert result.primal == pytest.approx(minimize(problem.with_links(keep), start).primal)


def test_stragglers_feel_the_same_cost_apart():
    problem, truth, start = displaced("volume", 0)
    rng = np.random.default_rng(0)
    problem = replace(problem, heights=np.where(rng.random(problem.n) < 0.3, start[:, 2], np.nan))
    extra = Perturbation(truth, rng.uniform(1e5, 1e6, problem.n), rng.normal(0, 1e3, truth.shape))
    whole, sensors = Iterate(problem, extra, start), rng.permutation(problem.n)[:40]
    problem, links = whole.problem.around(sensors, whole.y)
    part = Iterate(problem, whole.perturbation.of(sensors), whole.y[sensors])
    y = start.copy()
    y[sensors] = truth[sensors]

    assert part.gradient == pytest.approx(whole.gradient[sensors])
    assert part.stresses == pytest.approx(whole.stresses[links])
    assert part.moved(y[sensors]).value - part.value == pytest.approx(
        whole.moved(y).value - whole.value
    )


def test_the_short_cuts_reach_the_plain_answer_in_fewer_steps(monkeypatch):
    scenes = [make_scene("sparse200", seed, 0.05) for seed in range(5)]

    def solve_all():
        return [solve_perturbed(s.problem(), s.truth, 100.0, tolerance=1e-10) for s in scenes]

    quick = solve_all()
    monkeypatch.setattr(stragglers, "SMALLEST", 10**9)
    monkeypatch.setattr(newton, "STRAINED", np.inf)
    plain = solve_all()

    assert [r.primal for r in quick] == pytest.approx([r.primal for r in plain], rel=1e-6)
    assert sum(r.iterations for r in quick) < 0.8 * sum(r.iterations for r in plain)
