from dataclasses import replace

import numpy as np
import pytest

from canonloc_ros.simulation.scenes import make_scene
from canonloc_ros.solver.coldstart import seat
from canonloc_ros.solver.problem import Problem

ROOM = np.array([[0, 0], [10, 0], [10, 8], [0, 8], [5, 0], [5, 8]], float)


def star(anchors, tag, errors=0.0, **options):
    ranges = np.linalg.norm(anchors - tag, axis=1) + errors
    links = np.zeros(len(anchors), int), 1 + np.arange(len(anchors))
    return Problem.build(1, anchors, *links, ranges, 0.05, **options)


def seat_tag(problem, **options):
    return seat(problem, np.full((1, problem.dim), np.nan), [0], **options)


@pytest.mark.parametrize("robust", [False, True])
def test_every_sensor_is_seated_from_its_neighbours(robust):
    scene = make_scene("uniform", 0, sigma=1e-4, sensors=1500)
    sensors = np.arange(1500)[::-1]
    seats = seat(scene.problem(), scene.truth, sensors, robust=robust)
    errors = np.linalg.norm(seats.places[:, 0] - scene.truth[sensors], axis=1)
    assert errors[seats.links >= 4].max() < 1e-3
    assert (seats.costs[:, 0] <= seats.costs[:, 1]).all()


def test_coplanar_anchors_give_both_heights():
    anchors = np.column_stack([ROOM[:4], np.full(4, 2.5)])
    seats = seat_tag(star(anchors, [3, 4, 0.5]))
    assert sorted(seats.places[0, :, 2]) == pytest.approx([0.5, 4.5], abs=1e-4)
    assert seats.costs.max() < 1e-4


def test_a_known_height_is_kept():
    anchors = np.column_stack([ROOM[:4], np.full(4, 2.5)])
    seats = seat_tag(star(anchors, [3, 4, 0.5], heights=np.array([0.5])))
    assert seats.places[0, 0] == pytest.approx([3, 4, 0.5], abs=1e-4)


@pytest.mark.parametrize("error", [1.0, 28.7, -3.5])
@pytest.mark.parametrize("link", range(6))
def test_one_wrong_range_is_outvoted(link, error):
    problem = star(ROOM, [3, 4], error * (np.arange(6) == link))
    assert seat_tag(problem, robust=True).places[0, 0] == pytest.approx([3, 4], abs=0.01)


def test_unplaced_neighbours_and_weightless_links_give_no_help():
    problem = Problem.build(2, ROOM, [0, 0, 0], [1, 2, 3], [1.0, 5.0, 8.0], 0.05)
    problem = replace(problem, weights=problem.weights * [1, 1, 0])
    seats = seat(problem, np.full((2, 2), np.nan), [0, 1])
    assert seats.links.tolist() == [1, 0]
    assert np.linalg.norm(seats.places[0, 0]) == pytest.approx(5.0)
    assert np.isnan(seats.places[1]).all()
    assert seat(problem, np.zeros((2, 2)), []).places.shape == (0, 2, 2)
