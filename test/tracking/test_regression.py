"""The window's algebra against a batch solution with every state at every reading as an unknown."""

from dataclasses import replace

import numpy as np
import pytest

from canonloc_ros.estimation.hypothesis import blank
from canonloc_ros.estimation.regression import Linearised, Noises, Regression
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


def batch(window, path, prior, noises):
    """The joint Gaussian of the states at all readings, and of the readings, from transitions."""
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
    for row, slopes in enumerate(linear.design):
        design[row, row + 1] = np.r_[slopes[:2], 0.0, 0.0, slopes[4:6], slopes[6:] != 0.0]
    design = design.reshape(COUNT, -1)
    total = design @ covariance @ design.T + np.diag(noises.white)
    errors, gain = linear.observed - design @ mean, covariance @ design.T @ np.linalg.inv(total)
    posterior = (mean + gain @ errors).reshape(-1, size), covariance - gain @ design @ covariance
    return *posterior, errors, total


def test_the_window_gives_the_batch_posterior_and_its_evidence(case):
    window, path, prior, noises = case
    means, covariance, errors, total = batch(*case)
    solved, size = Regression(window, linearised(window, path), prior, noises), means.shape[1]
    evidence = errors @ np.linalg.solve(total, errors) + np.linalg.slogdet(2 * np.pi * total)[1]

    assert solved.path() == pytest.approx(means[1:, :2], abs=1e-8)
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
    filtered = oldest.tilted(np.zeros((count, size)))[0]
    later = replace(window.slid(count, np.arange(3)), fade=window.fade)
    rest = Noises(noises.white[count:], noises.wander, course(later))
    state = Regression(later, linearised(later, path[count:]), filtered, rest).end()[1]

    assert state.mean == pytest.approx(means[-1, :4], abs=1e-8)
    assert state.covariance == pytest.approx(covariance[-size:, -size:][:4, :4], abs=1e-8)
