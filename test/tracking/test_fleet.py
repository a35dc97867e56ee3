"""Networks of bodies that are too large for a window."""

import cmath
import math
from itertools import islice

import numpy as np
import pytest
from drives import ROOM, Drive, Errors, Robot, parked

from benchmark.poses import PAIR, gazebo
from canonloc_ros.estimation import convoy
from canonloc_ros.sources.records import as_odometry

PLACES = [3 + 2j, 9 + 2j, 3 + 6j, 9 + 6j, 6 + 7j, 6 + 3j]


def robot(number, antennas=2, **given):
    arms = {f"r{number}_{k}": (0.3 * (-1) ** k, 0.1) for k in range(antennas)}
    place = PLACES[number % len(PLACES)] + 0.7 * (number // len(PLACES))
    return Robot(f"r{number}", arms, **{"place": place, "yaw": 2.2 * number, **given})


def fleet(count=6, seed=0, seconds=1.5, **given):
    """Under way. Its errors are those of the last robot."""
    drive = Drive(*(robot(number, **given) for number in range(count)), seed=seed)
    drive.run(seconds)
    return drive, drive.robots[-1]


def of_all(drive, seconds):
    errors = Errors()
    for _ in range(round(10 * seconds)):
        estimate = drive.step()
        for one in drive.robots:
            errors.add(estimate, one)
    return errors


def assert_sound(errors, metres=0.06):
    assert len(errors.radians) == errors.steps
    assert errors.rmse < metres
    assert errors.yaw_rmse < math.radians(5.0)
    assert np.mean(errors.position_nees) < 3.0
    assert np.mean(errors.yaw_nees) < 3.0


def cut_off(drive, name, but=()):
    drive.hears = lambda own, other: other in but or not (own[:2] == name or other[:2] == name)


@pytest.mark.parametrize(
    "given", [{}, {"wheels": False}, {"count": 12, "antennas": 1, "seconds": 3.0}]
)
def test_position_and_yaw_are_honest(given):
    drive, _ = fleet(**given)
    errors = of_all(drive, 8.0)

    assert_sound(errors)
    assert 0.5 < np.mean(errors.position_nees) < 2.0
    assert 0.5 < np.mean(errors.yaw_nees) < 2.0
    assert drive.estimate.dropped == {}
    assert len(drive.estimate.odometry_frames) == len(drive.robots) * given.get("wheels", True)


def test_a_parked_fleet_does_not_average_its_lasting_errors_away():
    drive, _ = fleet(twist=parked, seconds=8.0)

    assert np.mean(of_all(drive, 1.0).position_nees) < 2.0


def test_robots_that_hear_no_anchor_share_the_doubt_of_those_that_do():
    drive = Drive(*map(robot, range(6)))
    drive.hears = lambda own, other: other not in ROOM or own[:2] in ("r0", "r1", "r2")
    drive.run(1.5)

    assert_sound(of_all(drive, 2.0), metres=0.08)


def test_a_robot_goes_on_with_two_anchors_and_coasts_with_none():
    drive, last = fleet(seconds=3.0)
    cut_off(drive, last.name, but=("A", "B"))
    assert_sound(drive.run(3.0), metres=0.1)
    before = drive.estimate.covariances[-1].trace()

    cut_off(drive, last.name)
    errors = drive.run(3.0)
    assert len(errors.radians) == errors.steps
    assert max(errors.metres) < 0.3
    assert max(errors.position_nees + errors.yaw_nees) < 9.0  # one draw of the drift: three sigmas
    assert drive.estimate.covariances[-1].trace() > before
    assert "odometry alone" in drive.estimate.reasons[-1]

    drive.hears = lambda *_: True
    drive.run(0.5)
    assert_sound(drive.run(1.0))


def test_a_robot_without_odometry_that_falls_silent_gets_no_pose():
    drive, last = fleet(wheels=False)
    cut_off(drive, last.name)
    drive.run(0.5)

    assert not drive.run(2.5).metres
    assert drive.estimate.fresh.sum() == 5


@pytest.mark.parametrize(("step", "turn"), [(-3 + 1j, 2.0), (0j, 3.0), (0.3j, 0.0)])
def test_a_robot_that_is_moved_by_hand_is_found_again(step, turn):
    drive, last = fleet()
    last.place, last.yaw = last.place + step, last.yaw + turn
    drive.run(1.0)

    assert_sound(of_all(drive, 1.0))


def test_spinning_wheels_are_survived():
    drive, last = fleet()
    last.slip = 1.0
    assert drive.run(1.5).rmse < 0.2

    last.slip = 0.0
    drive.run(1.0)
    assert_sound(drive.run(1.0))


def test_a_reset_and_a_gap_of_the_odometry_move_no_robot():
    drive, last = fleet()
    last.odom_place, last.odom_yaw = 0j, 0.0
    assert_sound(drive.run(1.0))

    last.wheels = False
    assert_sound(drive.run(2.0))
    assert last.name not in drive.estimate.odometry_frames

    last.wheels = True
    assert_sound(drive.run(1.0))
    x, y, _, turn = drive.estimate.odometry_frames[last.name]
    assert abs(complex(x, y) + last.odom_place * cmath.exp(1j * turn) - last.place) < 0.1


def test_a_newcomer_costs_the_others_nothing():
    tag = Robot("zz", place=7 + 4j, wheels=False)
    drive = Drive(tag, *(robot(number, antennas=1) for number in range(12)))
    cut_off(drive, "zz")
    drive.run(3.0)
    drive.hears = lambda *_: True

    assert_sound(drive.run(1.5))
    row = drive.estimate.ids.index("zz")
    assert drive.estimate.fresh[row]
    assert abs(complex(*drive.estimate.positions[row]) - tag.place) < 0.1


def test_an_offset_is_corrected_and_named():
    drive = Drive(*map(robot, range(6)))
    true_rows = drive.rows
    drive.rows = lambda: [(a, b, length + 0.4) for a, b, length in true_rows()]
    drive.run(1.5)

    assert_sound(of_all(drive, 1.0))
    assert 2.0 * np.mean([*drive.estimate.offsets.values()]) == pytest.approx(0.4, abs=0.05)
    assert any("0.4 m too long" in line for line in drive.estimate.advice)


def test_heights_are_found_where_the_anchors_allow():
    anchors = {"A": (0, 0, 0), "B": (12, 0, 4), "C": (12, 9, 0), "D": (0, 9, 4), "E": (6, 3, 5)}
    drive = Drive(*(robot(number, z=0.3 * number) for number in range(6)), anchors=anchors)
    drive.run(1.5)

    assert_sound(of_all(drive, 1.0))
    assert drive.estimate.positions[:, 2] == pytest.approx(0.3 * np.arange(6), abs=0.15)


def test_swapped_anchors_are_named():
    anchors = ROOM | {"E": (6, 0), "F": (6, 9)}
    drive = Drive(*map(robot, range(6)), anchors=anchors)
    drive.tracker.set_anchor("A", anchors["E"])
    drive.tracker.set_anchor("E", anchors["A"])
    errors = of_all(drive, 1.5)

    assert any("seem to be swapped" in line for line in drive.estimate.advice)
    assert max(errors.metres, default=0.0) < 0.3


def test_a_robot_that_starts_among_blocked_links_finds_its_place():
    tracker, names, rounds = gazebo("warehouse", PAIR, seed=7)  # the cold start is 0.65 m off
    for one in islice(rounds, 30):
        tracker.add(one.readings)
        tracker.add_odometry(as_odometry(one.odometry))
        estimate = tracker.step(one.time)

    found = estimate.positions[[estimate.ids.index(name) for name in names]]
    assert np.linalg.norm(found - one.truth, axis=1).max() < 0.15


def test_two_anchors_leave_a_fleet_ambiguous():
    drive = Drive(*map(robot, range(6)), anchors={"A": (0, 0), "B": (12, 0)})

    assert not drive.run(1.0).metres


def test_beyond_the_filters_size_each_body_is_fitted_to_its_antennas(monkeypatch):
    monkeypatch.setattr(convoy, "MOST", 10)
    drive, _ = fleet(count=8)
    errors = of_all(drive, 1.0)

    assert len(errors.radians) > 0.8 * errors.steps
    assert errors.rmse < 0.08
    assert np.mean(errors.yaw_nees) < 3.0
