"""What a track learns of the size of its links' lasting errors."""

import numpy as np
import pytest

from canonloc_ros.errors import SolverError
from canonloc_ros.estimation.blocked_links import Linked
from canonloc_ros.estimation.link_prior import LinkPrior
from canonloc_ros.model.gaussian import Factors, Gaussian

ENDS = np.array([[0, 0, 0, 0], [1, 2, 3, 4]])
PLAUSIBLE = 0.1**2


def sigma_after(errors, drift):
    """Of a sound link, after one set of four errors a second."""
    prior = None
    for time, present in enumerate(errors):
        linked = Linked(ENDS, 1, 10.0, True, "none", False, False, float(time))
        known = Gaussian(np.append([0.0, 0.0], present), 0.005**2 * np.eye(6))
        prior = LinkPrior.learn(linked, known, PLAUSIBLE, 0.03**2, drift, prior)
    return np.sqrt(prior.variance)


def test_errors_that_happen_to_be_small_do_not_undo_what_earlier_ones_showed():
    errors = [*np.random.default_rng(0).normal(0.0, 0.1, (10, 4)), np.full(4, 0.01)]

    assert sigma_after(errors[-1:], PLAUSIBLE) < 0.04
    assert 0.06 < sigma_after(errors, PLAUSIBLE) < 0.12


def test_errors_that_do_not_drift_count_once():
    errors = [np.array([0.01, -0.02, 0.02, 0.0])] * 20

    assert sigma_after(errors, 0.0) == sigma_after(errors[:2], 0.0)
    assert sigma_after(errors, PLAUSIBLE) < 0.9 * sigma_after(errors, 0.0)


def test_an_offset_is_never_known_much_better_than_the_errors_that_stay():
    stays, prior = np.array([0.45, 0.25, 0.4, 0.5]), None
    for time, passing in enumerate(np.random.default_rng(0).normal(0.0, 0.1, (60, 4))):
        linked = Linked(ENDS, 1, 10.0, True, "common", False, False, float(time))
        known = Gaussian(np.append([0.0, 0.0], stays + passing), 0.005**2 * np.eye(6))
        prior = LinkPrior.learn(linked, known, PLAUSIBLE, 0.03**2, PLAUSIBLE, prior)

    assert prior.shared.mean[2] == pytest.approx(stays.mean(), abs=0.05)
    assert prior.shared.covariance[2, 2] > 0.25 * prior.variance / len(stays)


def test_the_blame_for_two_opposite_links_is_covered_on_both():
    """A parked tag shows only the sum of the errors of links 0 and 2, and that of 1 and 3."""
    slopes = np.array([[0, 0, 1, 0, -1, 0], [0, 0, 0, 1, 0, -1]])
    known = Gaussian(np.array([0, 0, 1.5, 0, 0, 0]), 1e-4 * np.eye(6) + 100 * slopes.T @ slopes)
    linked = Linked(ENDS, 1, 10.0, True, "none", False, False)

    prior = LinkPrior.learn(linked, known, PLAUSIBLE, 0.03**2, 0.0, None)

    def errors(mean, covariance):
        return known.times(np.arange(6), covariance, mean)[0].mean[2:]

    (blamed,), (swap,) = np.flatnonzero(prior.trust < 0.5), prior.swaps.T
    order = [0, 1, 4, 3, 2, 5]
    exchanged = errors(np.zeros(6), prior.covariance[order][:, order])
    assert exchanged[2 - blamed] > 1.3
    shift = np.append([0, 0], swap * np.sqrt(2))  # even odds have half the weight
    assert errors(shift, prior.covariance) == pytest.approx(exchanged, abs=0.01)


def test_a_stack_of_factors_gives_what_the_inverses_do():
    roots = np.random.default_rng(0).normal(size=(3, 5, 7))
    covariances, sides = roots @ roots.transpose(0, 2, 1), roots[0, :, :2]
    factors, inverses = Factors(covariances.copy()), np.linalg.inv(covariances)

    assert factors.solve(sides) == pytest.approx(inverses @ sides)
    assert factors.precisions() == pytest.approx(inverses.diagonal(0, 1, 2))
    assert 2.0 * factors.log_roots() == pytest.approx(np.linalg.slogdet(covariances)[1])
    with pytest.raises(SolverError, match="not positive definite"):
        Factors(-covariances)
