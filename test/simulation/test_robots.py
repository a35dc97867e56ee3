"""Simulated antennas on lever arms, and odometry."""

from pathlib import Path

import numpy as np
import pytest

from canonloc_ros.simulation.comparison import Comparison
from canonloc_ros.simulation.fleet import Fleet
from canonloc_ros.simulation.robots import Odometer
from canonloc_ros.simulation.sdf import read_world
from canonloc_ros.simulation.settings import (
    RadioSettings,
    RobotSettings,
    SiteSettings,
    WorldSettings,
)
from canonloc_ros.simulation.timed import Simulation

EXACT = RadioSettings(noise=0.0, radio_range=100.0, nlos_bias=0.0)


def simulation(**robots):
    return Simulation(SiteSettings(sensors=2, anchors=4, size=10.0), EXACT, RobotSettings(**robots))


def test_ranges_run_between_antennas_of_different_bodies():
    scene = simulation(antennas=3)
    one = scene.measure(2.0)
    places = {name: complex(*at) for name, at in scene.anchors.items()}
    for body, at, yaw in zip(scene.ids, one.truth, one.yaws, strict=True):
        for name, arm in scene.bodies[body].items():
            places[name] = complex(*at) + complex(*arm) * np.exp(1j * yaw)
    ends = zip(one.readings.first, one.readings.second, strict=True)
    assert len(one.readings) == 6 * 4 + 3 * 3
    assert one.readings.ranges == pytest.approx(
        [abs(places[str(a)] - places[str(b)]) for a, b in ends]
    )


def test_a_robot_points_where_it_drives():
    scene = simulation(odometry=True)
    for time in range(0, 60, 3):
        step = scene.truth(time + 1e-6) - scene.truth(time)
        assert np.cos(np.arctan2(step[:, 1], step[:, 0]) - scene.measure(time).yaws).min() > 0.9999


def test_odometry_is_the_path_from_the_first_pose_but_for_its_drift():
    def miss(drift):
        first, *_, last = simulation(odometry=True, odometry_drift=drift).rounds(30.0)
        driven = complex(*(last.truth[0] - first.truth[0])) * np.exp(-1j * first.yaws[0])
        return abs(complex(*last.odometry[0].position) - driven)

    assert miss(0.0) < 1e-9 and 0.02 < miss(0.02) < 3.0


def test_an_odometer_starts_again_when_the_time_goes_back():
    odometer = Odometer("R", 0.0, 0)
    poses = [odometer.measure(t, np.array([5.0, t]), np.pi / 2) for t in (1.0, 3.0, 0.5)]
    assert [pose.position[0] for pose in poses] == pytest.approx([0, 2, 0])


def test_gazebo_robots_carry_antennas_once_their_yaw_is_known():
    world = read_world(Path(__file__).resolve().parents[2] / "worlds" / "warehouse.classic.world")
    fleet = Fleet(world, WorldSettings(), EXACT, RobotSettings(antennas=2, odometry=True))
    fleet.update(1.0, {"robot1": (0.5, 5.5, 2.5, np.pi / 2)})
    one = fleet.update(1.1, {})
    to_first = one.readings[one.readings.second == "anchor1"]
    assert list(to_first.first) == ["robot1_1", "robot1_2"]
    assert to_first.ranges == pytest.approx([5.3, 4.7])
    assert [pose.id for pose in one.odometry] == list(one.yaws) == ["robot1"]


def test_the_comparison_takes_a_yaw_the_short_way_round():
    comparison = Comparison()
    comparison.add_poses(0.5, ["R"], np.zeros((1, 3)), np.array([0.1 - np.pi]))
    for time, yaw in ((0.0, 3.0), (1.0, -3.0), (2.0, -3.0)):
        comparison.add_truth(time, "R", (0, 0, 0), yaw)
    assert comparison.rmse_yaw == pytest.approx(0.1)
