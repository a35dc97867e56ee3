"""The banded algebra and the slopes, against dense ones."""

from collections import Counter

import numpy as np
import pytest
from scipy import sparse
from scipy.optimize import least_squares

from canonloc_ros import InputError, Odometry, Readings, Settings
from canonloc_ros.estimation.batch import Log, banded
from canonloc_ros.estimation.batch.adjustment import Adjustment
from canonloc_ros.estimation.batch.banded import Bordered, as_sparse
from canonloc_ros.estimation.batch.cold_start import cold_start
from canonloc_ros.estimation.batch.site import Site


@pytest.mark.parametrize(("n", "width"), [(5, 2), (48, 7), (130, 1), (200, 70)])
def test_a_bordered_band_is_solved_and_inverted_as_a_dense_matrix_is(n, width):
    random, border, m = np.random.default_rng(n), 4, 5 * n
    near = np.minimum(
        random.integers(n, size=(m, 1)) + random.integers(width + 1, size=(m, 3)), n - 1
    )
    columns = np.column_stack([near, n + random.integers(border + 1, size=m)])  # the last is held
    slopes = random.normal(size=columns.shape)
    design = as_sparse(columns, slopes, n + border + 1).toarray()[:, :-1]
    normal, prior = design.T @ design + 0.1 * np.eye(n + border), np.diag([1.0, 2.0, 3.0, 4.0])
    factor = Bordered(sparse.csr_matrix(normal), n)
    factor.close(prior)
    normal[n:, n:] += prior
    inverse, pull = np.linalg.inv(normal), random.normal(size=n + border)

    assert np.allclose(factor.solve(pull), inverse @ pull)
    assert factor.log_determinant == pytest.approx(np.linalg.slogdet(normal)[1])
    blocks = np.pad(inverse, (0, 1))[columns[:, :, None], columns[:, None]]
    assert np.allclose(factor.covariances(columns), blocks)
    assert np.allclose(factor.leverages(columns, slopes)[0], ((design @ inverse) * design).sum(1))


def test_a_problem_beyond_the_memory_limit_is_refused():
    with pytest.raises(InputError, match="smooth a shorter part"):
        banded.check_size(1_000_000, 500, 500)


def small_log():
    """A robot with two antennas and odometry, a free tag, a still device, an uncertain anchor."""
    random, times = np.random.default_rng(1), np.arange(0.03, 5.0, 0.17)
    yaws = 0.5 * times
    robot, tag = 4 + 3j - 2j * np.exp(1j * yaws), 2 + 5j + (0.6 - 0.2j) * times
    anchors = {"A": (0, 0), "B": (9, 0), "C": (9, 7), "D": (0, 7)}
    places = {name: complex(*place) + 0 * times for name, place in anchors.items()}
    places |= {"S": 6 + 8j + 0 * times, "tag": tag}
    places |= {"front": robot + 0.3 * np.exp(1j * yaws), "back": robot - 0.3 * np.exp(1j * yaws)}
    links = [(a, b) for a in ("front", "back", "tag") for b in "ABCDS"] + [("tag", "front")]
    readings = Readings.join(
        [
            Readings.of(
                [a] * len(times),
                [b] * len(times),
                np.abs(places[a] - places[b]) + random.normal(0, 0.03, len(times)),
                times=times,
            )
            for a, b in links
        ]
    )
    odometry = Odometry.of("robot", times, np.column_stack([robot.real, robot.imag]), yaws)
    bodies = {"robot": {"front": (0.3, 0), "back": (-0.3, 0)}}
    return Log(readings, anchors, {"C": 0.2}, bodies=bodies, odometry=odometry, still={"S"})


def test_the_smoother_finds_the_dense_solution_and_its_covariance():
    site = Site.of(small_log(), Settings(loss="none", offset="none"), Counter())
    frame = cold_start(site, {}, lambda _: None)
    fit = Adjustment(site, frame.paths, frame.pins)
    fit.approach(8)
    fit.settle(4)
    fit.learning = False
    fit.approach(20)  # at the levels that were learnt, and with no volume forces
    unknowns = fit.unknowns
    root = np.linalg.cholesky(fit.information).T

    def residuals(values):
        state = fit.state.copy()
        state[unknowns.free] = values
        terms = zip(fit._rows(state), fit._weights, strict=True)
        whitened = [(rows.residuals * np.sqrt(weights)[:, None]).ravel() for rows, weights in terms]
        return np.concatenate([*whitened, root @ (state[unknowns.constants] - fit._expected.mean)])

    own = fit.state[unknowns.free]
    dense = least_squares(
        residuals, own + 0.01 * (unknowns.free < unknowns.first_wander), x_scale="jac"
    )
    covariance = np.linalg.inv(dense.jac.T @ dense.jac)
    sigmas = np.sqrt(covariance.diagonal())
    assert unknowns.banded > 300
    assert np.abs((dense.x - own) / sigmas).max() < 0.05
    found = fit.factor.covariances(np.arange(len(own))[:, None])[:, 0, 0]
    assert np.allclose(np.sqrt(found), sigmas, rtol=0.02)
