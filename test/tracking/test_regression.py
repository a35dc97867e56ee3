"""The window's algebra against a batch solution with every state at every reading as an unknown."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.optimize import least_squares

from canonloc_ros.estimation.hypothesis import blank
from canonloc_ros.estimation.linearised import Linearised
from canonloc_ros.estimation.regression import Noises, Regression
from canonloc_ros.estimation.saddle import window_dual
from canonloc_ros.estimation.window import Rows, Window

ANCHORS = np.array([[0.0, 0.0], [10.0, 0.0], [10.0, 8.0]])
COUNT, WANDER = 18, 0.003
DENSITIES = np.random.default_rng(1).uniform(0.1, 1.0, (COUNT, 1)) * [1.0, 0.4]


@pytest.fixture
def case():
    """Linearised about a fixed path, the problem is linear, so both ways must agree exactly."""
    random, links = np.random.default_rng(0), np.arange(COUNT) % 3
    times = np.cumsum(random.uniform(0.05, 0.4, COUNT))
    path = np.column_stack([3.0 + 0.5 * times, 4.0 - 0.2 * times])
    ranges = np.linalg.norm(path - ANCHORS[links], axis=1) + random.normal(0.0, 0.1, COUNT)
    rows = Rows(times, ranges, np.full(COUNT, 0.01), links, -ANCHORS[links], np.zeros(COUNT))
    window = Window(
        start=0.0,
        rows=rows,
        keys=np.arange(3),
        ends=np.array([[0, 0, 0], [1, 2, 3]]),
        shares=np.ones((1, 2)),
        length=6.0,
        cycle=0.6,
        acceleration=0.0,
        noise=0.01,
        stated=False,
        robust=False,
        offset="none",
        planar=True,
    )
    noises = Noises(rows.variances, np.full(3, WANDER), course(window))
    prior = blank(window, path[:1]).times(window.constants, 0.01 * np.eye(5), np.zeros(5))[0]
    return window, path, prior, noises


def course(window):
    """The window's readings are the last ones."""
    agility = DENSITIES[-len(window.rows) :, :1]
    return window.kinematics.course(np.array([[1.0, 0.4]]), agility, (), None, 0.0)


def linearised(window, path):
    return Linearised.of(window, course(window), path, 0.0, 0.0, 0.0)


def joint(window, path, prior):
    """The Gaussian of the states at all readings, from transitions, and the readings' design."""
    size, linear = len(prior.mean), linearised(window, path)
    mean, covariance, wandering = prior.mean, prior.covariance, np.arange(7, size, 2)
    for dt, densities in zip(np.diff(window.elapsed, prepend=0.0), DENSITIES, strict=True):
        transition, noise = np.eye(size), np.zeros((size, size))
        transition[:2, 2:4] = dt * np.eye(2)
        transition[wandering, wandering] = np.exp(-dt / window.fade)
        noise[:4, :4] = np.kron([[dt**3 / 3, dt**2 / 2], [dt**2 / 2, dt]], np.diag(densities))
        noise[wandering, wandering] = WANDER * (1.0 - np.exp(-2.0 * dt / window.fade))
        cross = transition @ covariance[-size:]
        own = cross[:, -size:] @ transition.T + noise
        mean = np.append(mean, transition @ mean[-size:])
        covariance = np.block([[covariance, cross.T], [cross, own]])
    design = np.zeros((COUNT, COUNT + 1, size))
    for row, slopes in enumerate(linear.design.times_matrix(np.eye(size))):
        design[row, row + 1] = np.r_[slopes[:2], 0.0, 0.0, slopes[4:6], slopes[6:] != 0.0]
    return mean, covariance, design.reshape(COUNT, -1)


def batch(window, path, prior, noises):
    """The posterior of those states, and the readings' errors with their covariance."""
    size, linear = len(prior.mean), linearised(window, path)
    mean, covariance, design = joint(window, path, prior)
    total = design @ covariance @ design.T + np.diag(noises.white)
    errors, gain = linear.observed - design @ mean, covariance @ design.T @ np.linalg.inv(total)
    posterior = (mean + gain @ errors).reshape(-1, size), covariance - gain @ design @ covariance
    return *posterior, errors, total


def test_the_window_gives_the_batch_posterior_and_its_evidence(case):
    window, path, prior, noises = case
    means, covariance, errors, total = batch(*case)
    solved, size = Regression(window, linearised(window, path), prior, noises), means.shape[1]
    evidence = errors @ np.linalg.solve(total, errors) + np.linalg.slogdet(2 * np.pi * total)[1]

    assert solved.path == pytest.approx(means[1:, :2], abs=1e-8)
    assert solved.end()[1].covariance == pytest.approx(covariance[-size:, -size:][:4, :4], abs=1e-8)
    assert solved.log_evidence == pytest.approx(-0.5 * evidence)


def test_leave_one_out_errors_are_those_of_a_fit_without_the_reading(case):
    window, path, prior, noises = case
    *_, errors, total = batch(*case)
    solved, rest = Regression(window, linearised(window, path), prior, noises), np.arange(1, COUNT)
    predicted = total[0, rest] @ np.linalg.solve(total[np.ix_(rest, rest)], errors[rest])

    assert solved.multipliers[0] / solved.inverse[0, 0] == pytest.approx(errors[0] - predicted)


@pytest.mark.parametrize("count", [1, 7, COUNT - 1])
def test_readings_that_slide_out_lose_nothing(case, count):
    window, path, prior, noises = case
    means, covariance, *_ = batch(*case)
    linear, size = linearised(window, path), means.shape[1]
    oldest = Regression(window, linear.oldest(count), prior, noises)
    filtered = oldest.tilted(np.zeros((count, 5)))[0]
    later = replace(window.slid(count, np.arange(3)), fade=window.fade)
    rest = Noises(noises.white[count:], noises.wander, course(later))
    state = Regression(later, linearised(later, path[count:]), filtered, rest).end()[1]

    assert state.mean == pytest.approx(means[-1, :4], abs=1e-8)
    assert state.covariance == pytest.approx(covariance[-size:, -size:][:4, :4], abs=1e-8)


def test_a_tilt_moves_the_state_by_its_covariance_with_the_forces(case):
    window, path, prior, noises = case
    means, covariance, *_ = batch(*case)
    size, forces = means.shape[1], np.random.default_rng(3).normal(size=(COUNT, 5))
    pulls = np.zeros((COUNT + 1, size))
    pulls[1:, :5] = forces
    # A force acts on the state as it is pulled back to the window's start.
    pulls[1:, 2:4] -= window.elapsed[:, None] * forces[:, :2]
    shift = covariance @ pulls.ravel()

    state, log_mean = Regression(window, linearised(window, path), prior, noises).tilted(forces)

    assert state.mean == pytest.approx(means[-1] + shift[-size:], abs=1e-8)
    assert log_mean == pytest.approx(pulls.ravel() @ (means.ravel() + 0.5 * shift))


def quartic(window, path, prior, white):
    """The residuals of the perturbed cost by whitened unknowns, and the number of those."""
    mean, covariance, design = joint(window, path, prior)
    values, vectors = np.linalg.eigh(covariance)
    root = (vectors * np.sqrt(values.clip(0.0)))[:, values > 1e-12]
    observed, lengths = linearised(window, path).observed, window.differences(path)[1]

    def residuals(unknowns):
        states = mean + root @ unknowns
        steps = states.reshape(COUNT + 1, -1)[1:, :2] - path
        measures = design @ states - observed + (steps**2).sum(axis=1) / (2.0 * lengths)
        return np.append(measures / np.sqrt(white), unknowns)

    return residuals, root.shape[1]


def converged(window, path, prior, noises, steps=30):
    for _ in range(steps):
        solved = Regression(window, linearised(window, path), prior, noises)
        path = 0.5 * (path + solved.path)
    return solved


@pytest.mark.parametrize("steps", [1, 2, 30])
def test_the_least_cost_of_a_window_lies_between_its_dual_and_its_primal(case, steps):
    window, path, prior, noises = case
    prior = prior.times(np.arange(4), 0.01 * np.eye(4), np.array([3.0, 4.0, 0.5, -0.2]))[0]
    solved = converged(window, path + 0.3, prior, replace(noises, white=30.0 * noises.white), steps)
    residuals, size = quartic(window, solved.linear.path, prior, solved.white)
    starts = np.random.default_rng(0).normal(0.0, 2.0, (3, size))
    least = min(least_squares(residuals, start).cost for start in starts)

    result = window_dual(solved)

    assert -np.inf < result.dual <= least + 1e-6 and least <= result.primal + 1e-6
    assert result.optimal and (result.gap < 1e-6) == (steps == 30)


@pytest.mark.parametrize(("factor", "passes"), [(0.1, True), (1, True), (3, False), (100, False)])
def test_the_window_is_definite_where_the_dense_matrix_is(case, factor, passes):
    """The stresses grow with the weight of the readings."""
    window, path, prior, noises = case
    prior = prior.times(np.arange(4), 0.01 * np.eye(4), np.array([3.0, 4.0, 0.5, -0.2]))[0]
    solved = converged(window, path, prior, replace(noises, white=noises.white / factor))
    entries = (len(prior.mean) * np.arange(1, COUNT + 1)[:, None] + [0, 1]).ravel()
    rho = np.linalg.inv(joint(window, path, prior)[1][np.ix_(entries, entries)])
    stresses = -solved.multipliers / (2.0 * window.differences(solved.linear.path)[1])

    definite = np.linalg.eigvalsh(rho + np.diag(2.0 * stresses.repeat(2)))[0] > 0.0

    assert np.isfinite(window_dual(solved).dual) == definite == passes


def test_a_path_at_the_wrong_local_minimum_is_not_called_optimal(case):
    window, path, prior, noises = case
    anchors = np.array([[0.0, 0.0], [10.0, 0.0], [5.0, 0.3]])[window.rows.links]
    rows = replace(window.rows, ranges=np.linalg.norm(path - anchors, axis=1), anchors=-anchors)
    window = replace(window, rows=rows)

    right, wrong = (
        window_dual(converged(window, path * [1, side], prior, noises)) for side in (1, -1)
    )

    assert wrong.primal > right.primal + 1.0
    assert wrong.dual == -np.inf and not wrong.optimal
