"""The perturbed canonical dual: the paper's examples, derivatives and invariances."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import least_squares
from scipy.stats import ortho_group

from canonloc_ros.errors import InputError
from canonloc_ros.simulation.scenes import make_scene
from canonloc_ros.solver.dual import Workspace, minimize, saddle_at, solve_perturbed
from canonloc_ros.solver.iterate import Iterate
from canonloc_ros.solver.linear import Pattern
from canonloc_ros.solver.perturbation import Perturbation
from canonloc_ros.solver.problem import Problem

seeds = st.integers(0, 10_000)
dims = st.sampled_from([2, 3])


def network(seed, dim, n=5):
    rng = np.random.default_rng(seed)
    points = rng.uniform(-5, 5, (n + 5, dim))
    i, j = (ends[np.triu_indices(n + 5, 1)[0] < n] for ends in np.triu_indices(n + 5, 1))
    ranges = np.abs(np.linalg.norm(points[i] - points[j], axis=1) + rng.normal(0, 0.05, len(i)))
    return Problem.build(n, points[n:], i, j, ranges, 0.05), points[:n], rng


def rho_of(kind, n, dim, rng):
    size = {"number": 0, "node": 0, "block": dim, "full": n * dim}[kind]
    roots = rng.normal(size=(n, size, size))
    matrices = 100 * (roots @ roots.transpose(0, 2, 1) + np.eye(size))
    return {"number": 300.0, "node": rng.uniform(100, 500, n), "block": matrices}.get(
        kind, matrices[0]
    )


def test_double_well_of_the_paper():
    # 1/2 (x^2 / 2 - 2)^2 - x / 2. The paper's strain is half of r, so its stress is twice s.
    well = Problem.build(1, [[0.0]], [0], [1], [2.0], weights=0.25)
    result = solve_perturbed(well, [[1.0]], 0.0, delta=0.5)

    assert result.positions[0, 0] == pytest.approx(2.11491, abs=5e-6)
    assert 2 * result.stresses[0] == pytest.approx(0.236417, abs=5e-7)
    assert result.primal == pytest.approx(-1.02951, abs=5e-6)
    assert result.dual == pytest.approx(result.primal, abs=1e-12)
    assert (result.definite, result.stop) == (True, "converged")


def test_the_other_well_fails_the_test_and_claims_no_bound():
    well = Problem.build(1, [[0.0]], [0], [1], [2.0], weights=0.25)
    result = solve_perturbed(well, [[-2.0]], 0.0, delta=0.5)

    assert result.positions[0, 0] == pytest.approx(-1.86081, abs=5e-6)
    assert (result.definite, result.dual, result.stop) == (False, -np.inf, "rho too small")


@pytest.mark.parametrize(
    ("start", "iterations", "minimum"),
    [(0.0, 100, False), (1.5, 0, False), (3.0, 0, False), (1.5, 100, True), (-1.5, 100, True)],
)
def test_minimize_passes_at_a_minimum_only(start, iterations, minimum):
    well = Problem.build(1, [[0.0]], [0], [1], [2.0], weights=0.25)  # its maximum is at 0
    result = minimize(well, [[start]], max_iterations=iterations)

    assert result.definite == minimum == np.isfinite(result.dual)


def test_two_sensors_of_the_paper():
    root = np.sqrt(3)
    anchors = [[-2, root], [-2, -root], [2, root], [2, -root]]
    problem = Problem.build(2, anchors, [0, 0, 0, 1, 1], [1, 2, 3, 4, 5], [2.0] * 5, weights=1.0)
    result = minimize(problem, [[-0.5, 0.3], [0.5, -0.2]], delta=0.005)

    assert result.positions.ravel() == pytest.approx(
        [-0.99938, 0.00021, 1.00063, 0.00021], abs=1e-5
    )
    assert result.primal == pytest.approx(-4.1667e-6, rel=1e-3)
    assert result.dual == pytest.approx(result.primal, rel=1e-6)
    assert result.definite and 0 < result.mu < result.rho
    # G has eigenvalues near -0.005 and 0.005 here: the test needs a rho above that.
    for rho, passes in ((0.004, False), (0.006, True)):
        assert solve_perturbed(problem, result.positions, rho, delta=0.005).definite == passes
    assert not solve_perturbed(problem, result.positions, 1.0, mu=0.004, delta=0.005).definite


@pytest.mark.parametrize("kind", ["node", "block", "full"])
@pytest.mark.parametrize("dim", [2, 3])
def test_derivatives_match_finite_differences(kind, dim):
    problem, truth, rng = network(1, dim)
    problem = replace(problem, rise=rng.uniform(0, 1, len(problem.i)))
    extra = Perturbation(truth, rho_of(kind, problem.n, dim, rng), rng.normal(size=truth.shape))
    y, step = truth + rng.normal(0, 0.3, truth.shape), 1e-6 * rng.normal(size=truth.shape)
    here, ahead, behind = (Iterate(problem, extra, y + sign * step) for sign in (0, 1, -1))
    slope = ahead.cost + extra.value(ahead.y) - behind.cost - extra.value(behind.y)
    pattern = Pattern(problem.n, problem.i, problem.j, dim)
    hessian = pattern.dense(here.link_blocks(here.stresses), np.zeros((problem.n, dim, dim)))
    bend = hessian @ step.ravel() + (extra.gradient(y + step) - extra.gradient(y)).ravel()

    assert here.cost == pytest.approx(problem.cost(y))
    assert np.vdot(here.gradient, step) == pytest.approx(slope / 2, rel=1e-6)
    assert (ahead.gradient - behind.gradient).ravel() / 2 == pytest.approx(bend, rel=1e-5, abs=1e-9)


@given(seeds, dims, st.sampled_from(["number", "node", "block", "full"]), st.integers(1, 30))
def test_weak_duality_even_when_stopped_early(seed, dim, kind, iterations):
    problem, truth, rng = network(seed, dim)
    centre, rho = truth + rng.normal(0, 0.1, truth.shape), rho_of(kind, problem.n, dim, rng)
    delta = rng.normal(size=truth.shape)
    result = solve_perturbed(problem, centre, rho, delta=delta, max_iterations=iterations)
    starts = [centre, *(rng.uniform(-8, 8, truth.shape) for _ in range(3))]
    reached = [solve_perturbed(problem, centre, rho, delta=delta, start=y).primal for y in starts]

    assert result.dual <= min(reached) + 1e-9
    if result.stop == "converged":
        assert result.dual == pytest.approx(result.primal, abs=1e-6)


@given(seeds, dims, st.sampled_from([1e-3, 1.0, 1e3]))
def test_rigid_motion_scale_and_row_order_change_nothing(seed, dim, scale):
    problem, truth, rng = network(seed, dim)
    turn, shift = ortho_group.rvs(dim, random_state=seed), rng.uniform(-100, 100, dim)
    rows = rng.permutation(len(problem.i))

    def moved(points):
        return (points @ turn + shift) * scale

    ends = problem.j[rows], problem.i[rows]
    other = Problem.build(
        problem.n, moved(problem.anchors), *ends, scale * problem.ranges[rows], scale * 0.05
    )
    plain, changed = minimize(problem, truth), minimize(other, moved(truth))

    assert changed.positions == pytest.approx(moved(plain.positions), abs=1e-6 * scale)
    assert changed.primal == pytest.approx(plain.primal, rel=1e-7)


def test_known_heights_stay_and_the_rest_is_optimal():
    problem, truth, _ = network(2, 3)
    heights = np.where(np.arange(problem.n) < 2, truth[:, 2], np.nan)
    problem = replace(problem, heights=heights)
    result = minimize(problem, truth + 0.2)

    def residuals(flat):
        return np.sqrt(problem.weights) * problem.residuals(problem.pin(flat.reshape(-1, 3)))

    assert np.array_equal(result.positions[:2, 2], truth[:2, 2])
    assert result.primal == pytest.approx(least_squares(residuals, truth.ravel()).cost, rel=1e-6)


def test_a_kept_workspace_gives_the_same_answer_when_links_change():
    scene = make_scene("paper200", 0)
    problem, workspace = scene.problem(), Workspace(scene.problem())
    minimize(problem, scene.truth, workspace=workspace)
    fewer = problem.with_links(np.arange(len(problem.i)) % 20 > 0)
    warm = minimize(fewer, scene.truth + 0.003, workspace=workspace)

    assert warm.positions == pytest.approx(minimize(fewer, scene.truth).positions, abs=1e-7)


def test_floppy_and_unlinked_sensors_do_not_stop_the_solve():
    problem = Problem.build(3, np.zeros((0, 2)), [0], [1], [2.0], 0.1)
    result = minimize(problem, [[0.0, 0.0], [1.0, 0.5], [7.0, 7.0]])

    assert problem.misfits(result.positions) == pytest.approx([0.0], abs=1e-9)
    assert result.positions[2] == pytest.approx([7.0, 7.0])
    assert result.definite


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [({"rho": -1.0}, "rho"), ({"rho": 1.0, "mu": 2.0}, "mu"), ({"rho": np.ones(3)}, "shape")],
)
def test_bad_arguments_are_named(arguments, cause):
    problem, truth, _ = network(0, 2)
    with pytest.raises(InputError, match=cause):
        solve_perturbed(problem, truth, **arguments)


@given(seeds, dims, st.sampled_from(["number", "block", "full"]), st.integers(0, 8), st.booleans())
def test_weak_duality_with_the_anchors_curvature(seed, dim, kind, iterations, pinned):
    problem, truth, rng = network(seed, dim)
    heights = np.where(np.arange(problem.n) < 2, truth[:, -1], np.nan) if pinned else None
    problem = replace(problem.with_links(rng.random(len(problem.i)) < 0.9), heights=heights)
    centre, rho = truth + rng.normal(0, 0.05, truth.shape), 1e-3 * rho_of(kind, problem.n, dim, rng)
    starts = [centre, *(rng.uniform(-8, 8, truth.shape) for _ in range(4))]
    ends = [solve_perturbed(problem, centre, rho, start=y, anchored=True) for y in starts]
    early = solve_perturbed(problem, centre, rho, max_iterations=iterations, anchored=True)

    assert max(r.dual for r in [early, *ends]) <= min(r.primal for r in ends) + 1e-9


def test_anchors_prove_a_step_that_rho_cannot_but_not_its_mirror():
    anchors = np.array([[0.0, 0.0], [10.0, 0.0], [5.0, 1.0]])
    ranges = np.linalg.norm(anchors - [5.0, 5.0], axis=1) + np.array([-0.1, -0.1, 0.0])
    problem = Problem.build(1, anchors, [0, 0, 0], [1, 2, 3], ranges, 0.1)
    flat = replace(problem, anchors=anchors * [1.0, 0.0])
    right = solve_perturbed(problem, [[5.0, 5.0]], 1e-3, anchored=True)

    assert not solve_perturbed(problem, [[5.0, 5.0]], 1e-3).definite
    assert right.definite and right.dual == pytest.approx(right.primal)
    assert not solve_perturbed(problem, [[5.0, -4.0]], 1e-3, anchored=True).definite
    assert not solve_perturbed(flat, [[5.0, 5.0]], 0.0, anchored=True).definite


@given(seeds, dims, st.sampled_from([1, 5]), st.floats(-4.0, 4.0), st.sampled_from([0.05, 2.0]))
def test_a_step_is_judged_as_the_saddle_problem_that_ends_there(seed, dim, n, log_rho, error):
    problem, truth, rng = network(seed, dim, n)
    y, rho = truth + rng.normal(0, error, truth.shape), 10**log_rho * rng.uniform(1, 2, n)
    delta = Iterate(problem, Perturbation(y), y).gradient
    solved = solve_perturbed(problem, y, rho, delta=delta, max_iterations=0, anchored=True)
    step = saddle_at(problem, y, rho, Workspace(problem))

    assert (step.definite, step.rho, step.mu) == (solved.definite, solved.rho, solved.mu)
    assert step.primal == pytest.approx(problem.cost(y))
    assert step.dual == (step.primal if step.definite else -np.inf)
