"""Bodies with several antennas, and no odometry."""

import cmath
import math

import numpy as np
import pytest
from drives import ROOM, TRIANGLE, Drive, Errors, Robot, parked

from canonloc_ros import InputError, Readings, Settings, Tracker, within_ellipse
from canonloc_ros.estimation.heading import poses_of

PAIR = {"bow": (0.5, 0.1), "stern": (-0.1, 0.1)}


def body(**given):
    return Robot(**{"antennas": TRIANGLE, "wheels": False, **given})


def test_position_and_yaw_are_honest_from_any_start_heading():
    errors = Errors()
    for seed, yaw in enumerate(np.linspace(-math.pi, math.pi, 6, endpoint=False)):
        robot = body(yaw=yaw, place=6 + 4.5j - 1.5j * cmath.exp(1j * yaw))
        Drive(robot, seed=seed, polled=6).run(4.0, errors)

    assert len(errors.radians) > 0.9 * errors.steps
    assert errors.rmse < 0.08
    assert errors.yaw_rmse < math.radians(7.0)
    assert 0.5 < np.mean(errors.position_nees) < 2.0
    assert 0.5 < np.mean(errors.yaw_nees) < 2.0


def test_the_body_is_a_node_and_its_antennas_are_not():
    robot, tag = body(antennas=PAIR, yaw=2.0), Robot("tag", place=2 + 2j, wheels=False)
    drive = Drive(tag, robot)
    drive.hears = lambda _, other: other in ROOM
    drive.run(2.0)

    estimate = drive.estimate
    row, other = estimate.ids.index("robot"), estimate.ids.index("tag")
    assert sorted(estimate.ids) == ["robot", "tag"]
    assert estimate.statuses == ("localized", "localized")
    assert np.isnan(estimate.yaws[other])
    assert np.array_equal(estimate.pose_covariances[row, :2, :2], estimate.covariances[row])
    assert abs(complex(*estimate.velocities[row]) - robot.velocity) < 0.3
    assert abs(complex(*estimate.velocities[other]) - tag.velocity) < 0.3
    assert {estimate.names[k] for k in estimate.links.first} == {"robot", "tag"}
    assert {estimate.names[k] for k in estimate.links.second} == set(ROOM)
    assert estimate.odometry_frames == {}


def test_one_antenna_gives_no_heading_and_its_arm_widens_the_position():
    drive = Drive(body(antennas={"mast": (0.5, 0.0)}, twist=parked))
    errors = drive.run(2.0)

    assert not errors.radians
    assert max(errors.position_nees) < 3.0
    assert "heading is not known" in drive.estimate.reasons[0]
    assert drive.estimate.pose_covariances[0, 2, 2] > 2.0


def test_a_heading_with_two_candidates_is_not_known():
    seen_along_x = np.array([[0, 0, 0.5, 0, 0, 0]]), np.diag([0.01, 0.01, 1e-4, 0.5, 1, 1])[None]

    (pose,) = poses_of(*seen_along_x, np.zeros((1, 3)))

    assert pose.fits
    assert not pose.known
    assert pose.covariance[2, 2] == pytest.approx((math.pi / 3) ** 2, rel=0.1)


def test_offsets_in_the_wrong_unit_give_no_heading():
    drive = Drive(body(twist=parked), noise=0.02)
    drive.tracker.set_body(
        "robot", {name: np.multiply(arm, 3.28) for name, arm in TRIANGLE.items()}
    )

    assert not drive.run(1.5).radians
    assert "do not fit its antennas' offsets" in drive.estimate.reasons[0]


def test_ranges_between_bodies_place_one_that_hears_a_single_anchor():
    drive = Drive(body(name="scout", place=3 + 3j), body(antennas=PAIR, place=7 + 5j, yaw=-2.0))
    drive.hears = lambda own, other: own in TRIANGLE or other in TRIANGLE or other == "A"
    drive.run(1.5)
    errors = drive.run(1.5)

    assert len(errors.radians) == errors.steps
    assert np.mean(errors.position_nees) < 3.0
    assert np.mean(errors.yaw_nees) < 3.0


def test_a_silent_antenna_does_not_unseat_its_body():
    drive = Drive(body(), node_timeout=3.0)
    drive.run(1.0)
    drive.hears = lambda own, _: own != "left"
    errors = drive.run(4.0)

    assert len(errors.radians) == errors.steps
    assert errors.rmse < 0.08


@pytest.mark.parametrize("height", [math.nan, 0.2])
def test_antennas_above_the_body_give_the_height_of_its_origin(height):
    anchors = {"A": (0, 0, 0), "B": (12, 0, 4), "C": (12, 9, 0), "D": (0, 9, 4), "E": (6, 3, 5)}
    robot = body(antennas={"bow": (0.4, 0, 1.0), "stern": (-0.4, 0, 0.6)}, z=0.2)
    drive = Drive(robot, anchors=anchors, noise=0.02, height=height)
    errors = drive.run(2.0)

    assert errors.rmse < 0.06
    assert errors.yaw_rmse < 0.1
    assert drive.estimate.positions[0, 2] == pytest.approx(0.2, abs=0.1)
    assert drive.estimate.pose_covariances.shape == (1, 4, 4)


def test_no_proof_about_free_antennas_is_claimed_for_their_body():
    drive = Drive(body(), noise=0.01)
    drive.run(0.5)

    assert drive.estimate.certificate.verdict == "certified"
    assert sorted(drive.estimate.antennas) == sorted(TRIANGLE)
    assert not within_ellipse(drive.estimate).any()


def test_a_range_between_antennas_of_one_body_is_dropped():
    drive = Drive(body())
    drive.tracker.add(Readings.from_rows([("left", "right", 0.5)], 0.1))

    assert drive.step().dropped == {"self_link": 1}


@pytest.mark.parametrize(
    ("antennas", "message"),
    [
        ({}, "at least one antenna"),
        ({"x": (1.0,)}, "antenna x needs 2 or 3 finite"),
        ({"x": (math.nan, 0)}, "antenna x needs 2 or 3 finite"),
        ({"A": (0, 0)}, "A is an anchor"),
        ({"taken": (0, 0)}, "both body first and body second"),
    ],
)
def test_a_bad_body_is_refused(antennas, message):
    tracker = Tracker(Settings())
    tracker.set_anchor("A", (0, 0))
    tracker.set_body("first", {"taken": (1, 0)})

    with pytest.raises(InputError, match=message):
        tracker.set_body("second", antennas)
    with pytest.raises(InputError, match="part of body first"):
        tracker.set_anchor("taken", (1, 1))
