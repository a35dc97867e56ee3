"""The optimum proved within a node's own ellipse, and the rival minima."""

import math
from dataclasses import replace

import numpy as np
import pytest

from benchmark.peers.networks import multi_hop
from canonloc_ros import Readings, Settings, certify, minimize, solve, within_ellipse
from canonloc_ros.solver.certify.ellipses import within_ellipses
from canonloc_ros.solver.certify.result import Certificate, Ellipsoids
from canonloc_ros.solver.problem import Problem


def bounded(radius, dim=2):
    y, radii = np.zeros((1, dim)), np.array([radius])
    return Certificate("bounded", "", y, 1.0, 0.5, ("bounded",), radii, 1.0, 0.0, False, 0.0)


@pytest.mark.parametrize(
    ("variances", "radius"), [((1, 9), 2.4477), ((4, 1, 9), 2.7955), ((1, 9, 0), 2.4477)]
)
def test_a_radius_must_fit_the_short_axis(variances, radius):
    y, covariances = np.zeros((1, len(variances))), np.diag(variances)[None] * 1.0
    for factor, fits in ((0.999, True), (1.001, False), (math.inf, False)):
        assert within_ellipses(bounded(factor * radius, y.size), y, covariances)[0] == fits
    assert not within_ellipses(bounded(0.9 * radius, y.size), y + 1.0, covariances)[0]
    assert not within_ellipses(bounded(0.0, y.size), y, covariances * np.nan)[0]


@pytest.mark.parametrize(
    ("centre", "shape", "fits"),
    [((0, 0), (5, 45), True), ((0, 0), (45, 5), False), ((0.5, 0), (5, 45), False)],
)
def test_an_ellipsoid_fits_where_it_lies_along_the_ellipse(centre, shape, fits):
    ellipsoids = Ellipsoids(np.array([centre], float), np.diag(shape)[None] * 1.0)
    certificate = replace(bounded(8.0), ellipsoids=ellipsoids)

    assert within_ellipses(certificate, np.zeros((1, 2)), np.diag([1.0, 9.0])[None])[0] == fits


def test_a_certificate_of_a_better_point_does_not_count_for_this_one():
    certified = replace(bounded(0.1), verdicts=("certified",))
    y, covariances = np.full((1, 2), 5.0), np.eye(2)[None]

    assert within_ellipses(certified, y, covariances)[0]
    assert not within_ellipses(replace(certified, improved=True), y, covariances)[0]


def test_a_few_loose_nodes_do_not_cost_the_rest_their_proof():
    scene = multi_hop(50, 12, 0.01, 39)
    anchors = dict(enumerate(scene.anchors + 1000.0, 50))
    estimate = solve(
        Readings.of(scene.i, scene.j, scene.ranges), anchors, Settings(certify_budget=600)
    )

    assert estimate.certificate.verdict == "bounded"
    assert 0.8 <= within_ellipse(estimate).mean() < 1.0


def test_the_minimum_that_was_left_is_a_rival():
    anchors = np.array([[0.0, 0.0], [10.0, 0.0], [5.0, 0.2]])
    ranges = np.linalg.norm(anchors - [5.0, 5.0], axis=1)
    problem = Problem.build(1, anchors, [0, 0, 0], [1, 2, 3], ranges, 0.3)
    wrong = minimize(problem, [[5.0, -5.0]]).positions
    result = certify(problem, wrong, math.inf)

    assert result.improved
    assert np.array(result.rivals) == pytest.approx(wrong[None], abs=1e-4)
    assert certify(problem, result.positions).rivals == ()
