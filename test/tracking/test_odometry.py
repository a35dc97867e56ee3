"""Odometry as a robot's motion prior."""

import cmath
import math

import numpy as np
import pytest
from drives import ROOM, Drive, Errors, Robot, parked

from canonloc_ros import InputError, Odometry
from canonloc_ros.model import reckoning
from canonloc_ros.model.reckoning import Reckoning

MAST = {"mast": (0.3, 0.1)}
WALL = {"A": (0, 0), "B": (12, 0)}


def under_way(**settings):
    robot = Robot(antennas=MAST, place=6 + 3j)
    drive = Drive(robot, polled=2, **settings)
    drive.run(5.0)
    return drive, robot


def assert_sound(errors):
    assert len(errors.radians) == errors.steps
    assert errors.rmse < 0.12
    assert errors.yaw_rmse < math.radians(7.0)
    assert np.mean(errors.position_nees) < 4.0
    assert np.mean(errors.yaw_nees) < 4.0


def test_position_and_yaw_are_honest_from_any_start_heading():
    errors = Errors()
    for seed, yaw in enumerate(np.linspace(-math.pi, math.pi, 6, endpoint=False)):
        robot = Robot(antennas=MAST, yaw=yaw, place=6 + 4.5j - 1.5j * cmath.exp(1j * yaw))
        Drive(robot, seed=seed, polled=2).run(8.0, errors)

    assert len(errors.radians) > 0.85 * errors.steps
    assert errors.yaw_rmse < math.radians(4.0)
    assert 0.5 < np.mean(errors.position_nees) < 2.0
    assert 0.5 < np.mean(errors.yaw_nees) < 2.0


def test_a_parked_robot_has_a_position_but_no_heading_and_no_frame():
    drive = Drive(Robot(twist=parked))
    errors = drive.run(3.0)

    assert len(errors.metres) > 0.9 * errors.steps
    assert not errors.radians
    assert drive.estimate.odometry_frames == {}
    assert "once the robot has driven" in drive.estimate.reasons[0]


def test_the_frame_composed_with_the_odometry_is_the_pose():
    drive, robot = under_way()

    x, y, z, turn = drive.estimate.odometry_frames["robot"]
    composed = complex(x, y) + robot.odom_place * cmath.exp(1j * turn)
    assert composed == pytest.approx(complex(*drive.estimate.positions[0]))
    assert abs(composed - robot.place) < 0.1
    assert abs(math.remainder(turn + robot.odom_yaw - robot.yaw, math.tau)) < 0.1
    assert z == 0.0
    assert abs(complex(*drive.estimate.velocities[0]) - robot.velocity) < 0.15


@pytest.mark.parametrize("variances", [0.0, 1e-12, 1e6])
def test_implausible_variances_are_ignored(variances):
    stated, silent = (
        Odometry.of("r", [0.0, 0.1], [(0, 0), (0.1, 0)], [0, 0], given)
        for given in (variances, math.nan)
    )

    one, other = (Reckoning.start(poses).extended(poses[1:]) for poses in (stated, silent))

    assert np.array_equal(one.poses, other.poses)


def test_wheel_scale_and_gyro_bias_are_learnt_well_enough_to_coast():
    robot = Robot(place=6 + 3j, scale=1.15, bias=0.01, noise=0.005)
    drive = Drive(robot, polled=2, node_timeout=3.0)
    drive.run(12.0)
    drive.hears = lambda *_: False
    drive.run(1.0)
    before = drive.estimate.covariances[0].trace()
    errors = drive.run(6.0)

    assert len(errors.radians) == errors.steps
    assert max(errors.metres) < 0.25
    assert max(errors.position_nees) < 4.0
    assert drive.estimate.covariances[0].trace() > 2.0 * before
    assert "odometry alone" in drive.estimate.reasons[0]

    drive.hears = lambda *_: True
    drive.run(1.0)
    assert_sound(drive.run(1.0))


def test_two_anchors_keep_a_robot_localized():
    drive, _ = under_way()
    drive.hears = lambda _, anchor: anchor in WALL

    assert_sound(drive.run(8.0))


def test_two_anchors_find_a_robot_that_turns_but_not_one_that_goes_straight():
    turning = Drive(Robot(place=6 + 3j), anchors=WALL)
    straight = Drive(Robot(place=5 - 1j, yaw=0.9, twist=lambda _: (0.5, 0.0)), anchors=WALL)
    turning.run(5.0)

    assert_sound(turning.run(1.0))
    assert not straight.run(6.0).radians
    assert straight.estimate.statuses == ("ambiguous",)


def test_a_reset_moves_the_frame_and_not_the_robot():
    drive, robot = under_way()
    robot.odom_place, robot.odom_yaw = 0j, 0.0

    assert_sound(drive.run(2.0))
    x, y, _, turn = drive.estimate.odometry_frames["robot"]
    assert abs(complex(x, y) + robot.odom_place * cmath.exp(1j * turn) - robot.place) < 0.1


def test_in_a_gap_the_ranges_carry_on_and_the_frame_is_withheld():
    drive, robot = under_way()
    robot.wheels = False
    errors = drive.run(3.0)

    assert len(errors.metres) == errors.steps
    assert max(errors.position_nees + errors.yaw_nees) < 8.0
    assert drive.estimate.odometry_frames == {}

    robot.wheels = True
    drive.run(2.0)
    assert_sound(drive.run(1.0))


def test_spinning_wheels_cost_the_heading_until_they_grip():
    drive, robot = under_way()
    robot.slip = 1.0
    drive.run(1.2)

    assert not drive.run(0.8).radians

    robot.slip = 0.0
    drive.run(3.0)
    assert_sound(drive.run(1.0))


@pytest.mark.parametrize("step", [0j, -4 + 1j])
def test_a_robot_that_is_turned_or_carried_off_is_found_again(step):
    drive, robot = under_way()
    robot.place, robot.yaw = robot.place + step, robot.yaw + 2.0
    drive.run(2.0)

    assert_sound(drive.run(1.0))


def test_odometry_that_begins_late_or_lags_is_used():
    robot = Robot(place=6 + 3j, wheels=False)
    drive, errors = Drive(robot, polled=2), Errors()
    drive.run(1.0)
    for step in range(50):
        late = Odometry.of(
            "robot", drive.time, (robot.odom_place.real, robot.odom_place.imag), robot.odom_yaw
        )
        drive.tracker.add_odometry(late)
        drive.run(0.1, errors if step >= 30 else None)

    assert_sound(errors)


def test_bad_poses_are_counted_and_do_no_harm():
    drive, _ = under_way()
    now = drive.time
    names, times = ["robot", "robot", "robot", "mast"], [now, now - 1.0, now + 1e6, now]
    drive.tracker.add_odometry(Odometry.of(names, times, np.zeros((4, 2)), [math.nan, 0, 0, 0]))

    assert_sound(drive.run(1.0))
    assert drive.estimate.dropped == dict.fromkeys(
        ["odometry_not_finite", "odometry_late", "odometry_of_an_antenna"], 1
    )
    assert drive.estimate.anchor_ids == tuple(ROOM)


def test_a_long_history_is_thinned_without_losing_the_path():
    times = np.arange(3 * reckoning.KEPT) / 50.0
    poses = Odometry.of("r", times, np.column_stack([times, 0.0 * times]), 0.0 * times)

    path = Reckoning.start(poses).extended(poses[1:])

    assert len(path.poses) <= reckoning.KEPT
    assert path.at(times[::997])[:, reckoning.X] == pytest.approx(times[::997])


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        ((["a"], [0.0], [(0,)], [0.0]), "2 or 3 coordinates"),
        ((["a"], [0.0, 1.0], [(0, 0)], [0.0]), "differ in length"),
        ((["a"], ["noon"], [(0, 0)], [0.0]), "must be numbers"),
        ((["a"], [0.0], [(0, 0)], [0.0], [1, 2, 3]), "pairs"),
    ],
)
def test_malformed_odometry_is_refused(columns, message):
    with pytest.raises(InputError, match=message):
        Odometry.of(*columns)
