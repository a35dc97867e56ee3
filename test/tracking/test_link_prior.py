"""What a track learns of the size of its links' lasting errors."""

import numpy as np

from canonloc_ros.estimation.link_prior import Linked, LinkPrior
from canonloc_ros.model.gaussian import Gaussian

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
