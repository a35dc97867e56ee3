"""The covariance of a height near the plane of the anchors, against the true misfit."""

import numpy as np
import pytest
from scipy.optimize import least_squares

from canonloc_ros import Settings, solve
from canonloc_ros.estimation.flatness import Flatness
from canonloc_ros.estimation.window import Rows, Window
from canonloc_ros.solver.geometry.result import FITS

CORNERS = [(0, 0), (15, 0), (30, 0), (30, 28), (15, 28), (0, 28)]
ANCHORS = np.array([(x, y, 0.5 + 2.5 * (k % 2)) for k, (x, y) in enumerate(CORNERS)])


def sigmas_at(place, noise):
    """The linear and the widened sigma along the normal."""
    ranges, links = np.linalg.norm(place - ANCHORS, axis=1), np.arange(6)
    rows = Rows(np.zeros(6), ranges, np.full(6, noise**2), links, -ANCHORS, np.zeros(6))
    ends, shares = np.array([0 * links, 1 + links]), np.ones((1, 3))
    window = Window(
        0.0, rows, links, ends, shares, 18.0, 0.1, 0.0, noise**2, True, True, "none", False
    )
    flatness = Flatness.of(window, place, np.full(6, noise**-2))
    slopes, normal = (place - ANCHORS) / ranges[:, None], flatness.normals[0]
    linear = noise**2 * np.linalg.inv(slopes.T @ slopes)
    widened = linear + flatness.lacking(np.array([0]), linear[None])[0]
    return np.sqrt(normal @ linear @ normal), np.sqrt(normal @ widened @ normal)


def test_the_ellipse_reaches_the_last_height_that_fits():
    place, noise = np.array([12.0, 17.0, -0.5]), 0.1
    linear, widened = sigmas_at(place, noise)

    def misfits(level):
        there = np.append(level, place[2] + np.sqrt(FITS) * widened)
        return np.linalg.norm(there - ANCHORS, axis=1) - np.linalg.norm(place - ANCHORS, axis=1)

    assert widened > 1.3 * linear
    assert 2.0 * least_squares(misfits, place[:2]).cost / noise**2 == pytest.approx(FITS, rel=0.1)


def test_exact_ranges_need_no_room():
    linear, widened = sigmas_at(np.array([12.0, 17.0, -0.5]), 1e-4)

    assert widened == pytest.approx(linear, rel=0.01)


def test_a_static_solve_is_stretched_as_a_window_is():
    place, noise = np.array([12.0, 17.0, -0.5]), 0.1
    rows = [("T", k, np.linalg.norm(place - anchor)) for k, anchor in enumerate(ANCHORS)]
    settings = Settings(sigma=noise, loss="none", offset="none")

    (covariance,) = solve(rows, dict(enumerate(ANCHORS)), settings).covariances

    widest = np.sqrt(np.linalg.eigvalsh(covariance)[-1])
    assert widest == pytest.approx(sigmas_at(place, noise)[1], rel=0.05)
