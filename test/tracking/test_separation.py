"""The places that a node's links would give alone, and the covariance that covers them."""

import numpy as np
import pytest

from benchmark.setups import Cluttered, track
from canonloc_ros.estimation.separation import Separations
from canonloc_ros.solver.problem import Problem

ROOM = np.array([[-4.0, -3.0], [6.0, -3.0], [6.0, 5.0], [-4.0, 5.0], [1.0, 5.0]])
TIGHT = 0.05**2 * np.eye(2)


def sigmas_to(place, anchors, delays=0.0, covariance=TIGHT):
    """The links read as from `place`. How far out is that, for a track at the origin?"""
    m, ranges = len(anchors), np.linalg.norm(anchors - place, axis=1) + delays
    star = Problem.build(1, anchors, np.zeros(m, int), np.arange(1, m + 1), ranges, 0.03)
    added = Separations.of(star, 6.0, offsets=True).lacking(covariance)
    return np.sqrt(place @ np.linalg.solve(covariance + added, place)), added


def test_a_track_that_its_links_bear_out_keeps_its_covariance():
    assert not sigmas_to(np.array([0.03, -0.02]), ROOM)[1].any()


@pytest.mark.parametrize("delays", [0.0, [0.0, 0.0, 1.5, 0.0, 0.0]], ids=["sound", "one blocked"])
def test_the_place_that_the_links_give_is_brought_within_three_sigma(delays):
    place, across = np.array([0.8, 0.6]), np.array([0.6, -0.8])
    sigmas, added = sigmas_to(place, ROOM, delays)

    assert 2.0 < sigmas < 3.5
    assert across @ added @ across < 0.05 * added.trace()


def test_a_covariance_that_covers_that_place_is_left_alone():
    assert not sigmas_to(np.array([0.8, 0.6]), ROOM, covariance=np.eye(2))[1].any()


def test_a_far_mirror_that_one_blocked_link_would_allow_is_left_to_the_track():
    along_a_wall = np.array([[-5.0, 4.0], [0.0, 4.0], [5.0, 4.0], [9.0, 4.0], [0.0, 11.0]])

    assert sigmas_to(np.zeros(2), along_a_wall)[1].trace() < TIGHT.trace()


def test_a_direction_that_one_link_holds_alone_allows_for_a_wall_before_it():
    anchors = np.array([[-5.0, 0.0], [5.0, 0.0], [8.0, 0.0], [0.0, 6.0]])
    added = sigmas_to(np.zeros(2), anchors)[1]

    assert added[1, 1] > TIGHT[1, 1] > 10.0 * added[0, 0]


@pytest.mark.parametrize("seed", [34, 131])
def test_a_wall_before_the_link_that_holds_the_height_stays_within_five_sigma(seed):
    assert track(Cluttered(seed, blocked=True)).wild < 1.0


@pytest.mark.parametrize("seed", [60, 72])
def test_a_track_that_has_learnt_its_links_errors_wrong_stays_within_five_sigma(seed):
    assert track(Cluttered(seed, blocked=True)).wild < 1.0
