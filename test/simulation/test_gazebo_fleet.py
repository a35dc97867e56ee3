"""Poses from either generation of Gazebo, as rounds of readings; and the live comparison."""

from pathlib import Path

import numpy as np
import pytest

from canonloc_ros.simulation.classic import Timeline, parse
from canonloc_ros.simulation.comparison import Comparison
from canonloc_ros.simulation.fleet import Fleet
from canonloc_ros.simulation.sdf import read_world
from canonloc_ros.simulation.settings import RadioSettings, WorldSettings

WORLD = read_world(Path(__file__).resolve().parents[2] / "worlds" / "warehouse.classic.world")


def fleet_of(gazebo="harmonic", **models):
    return Fleet(WORLD, WorldSettings(gazebo=gazebo, **models), RadioSettings(noise=0.0))


def drive(fleet, times, names=("robot1", "robot2")):
    """Each robot reports in its own stream, at x = 10 + time."""
    updates = [
        fleet.update(time, {name: (10 + time, 9.0 + k, 0.3)}, name)
        for time in np.round(times, 6)
        for k, name in enumerate(names)
    ]
    return [update for update in updates if update]


def test_classic_lines_give_time_and_named_positions():
    turn = "orientation { x: 0 y: 0 z: 0 w: 1 }"
    line = (
        f'time {{ sec: 7 nsec: 620000000 }} pose {{ name: "caf\\303\\251 \\"1\\"" id: 117 '
        f"position {{ x: 1.5 y: -2e-05 z: 0 }} {turn} }}"
    )
    assert parse(line) == (7.62, {'café "1"': (1.5, -2e-5, 0.0, 0.0)})
    assert parse("sim_time { sec: 12 nsec: 5 } pause_time { sec: 1 nsec: 0 }") == (12 + 5e-9, {})
    assert parse("An instance of Gazebo is not running.") is None


def times_of(timeline, now, poses=(), ticks=()):
    streams = ([(time, {}) for time in stream] for stream in (poses, ticks))
    return [time for time, _ in timeline.merge(*streams, now)]


def test_statistics_give_the_time_only_while_nothing_moves_and_late_poses_are_no_reset():
    timeline = Timeline(0.0)
    assert times_of(timeline, 1.0, poses=[10.0, 10.02], ticks=[10.1]) == [10.0, 10.02]
    assert times_of(timeline, 1.5, ticks=[10.5]) == []
    assert times_of(timeline, 3.0, ticks=[12.0]) == [12.0]
    assert times_of(timeline, 3.1, poses=[10.04, 12.1]) == [12.0, 12.1]


def test_a_reset_shows_in_either_stream():
    moving, still = Timeline(0.0), Timeline(0.0)
    times_of(moving, 5.0, poses=[10.0], ticks=[10.0])
    assert times_of(moving, 5.1, poses=[0.02, 0.3], ticks=[0.2]) == [0.02, 0.3]
    assert times_of(moving, 5.2, poses=[0.32]) == [0.32]
    assert times_of(still, 5.0, ticks=[10.0, 0.1]) == [10.0, 0.1]


def test_rounds_come_at_the_rate_with_all_robots_at_one_instant():
    rounds = drive(fleet_of(), np.arange(1.0, 2.0, 0.02))
    assert [one.time for one in rounds] == pytest.approx(np.arange(1.0, 2.0, 0.1))
    for one in rounds:
        assert [place[0] for place in one.robots.values()] == [10 + one.time] * 2
        assert one.readings.ranges[0] == pytest.approx(1.0)


def test_a_pause_gives_no_rounds():
    fleet = fleet_of()
    drive(fleet, [1.0, 1.1])
    assert not drive(fleet, [1.1] * 20)


def test_a_reset_restarts_the_rounds_and_ignores_poses_still_on_their_way():
    fleet = fleet_of()
    drive(fleet, [50.0, 50.1])
    rounds = drive(fleet, [0.02], ["robot1"]) + drive(fleet, [50.2, 50.3], ["robot2"])
    rounds += drive(fleet, np.arange(0.04, 0.5, 0.02))
    assert [one.time for one in rounds] == pytest.approx([0.02, 0.1, 0.2, 0.3, 0.4])
    assert all(place[0] < 11 for one in rounds for place in one.robots.values())
    assert list(rounds[-1].robots) == ["robot1", "robot2"]


def test_a_harmonic_robot_that_falls_silent_is_gone_until_it_returns():
    fleet = fleet_of()
    drive(fleet, [1.0])
    assert list(drive(fleet, np.arange(1.1, 4, 0.1), ["robot1"])[-1].robots) == ["robot1"]
    assert list(drive(fleet, [4.1, 4.2])[-1].robots) == ["robot1", "robot2"]


def test_a_classic_robot_that_stands_still_keeps_its_radio():
    fleet = fleet_of("classic")
    fleet.update(100.0, {"robot1::body": (0, 0, 0), "robot1": (np.nan, 0, 0)})
    robots = fleet.update(100.2, {}).robots
    assert len(robots) == 8
    assert robots["robot1"].tolist() == WORLD.models["robot1"].position.tolist()


def test_patterns_choose_robots_anchors_and_walls():
    patterns = {"robot_models": "robot[12], drone_?", "wall_models": "wall[1-4]"}
    fleet = fleet_of("classic", anchor_models="anchor1,robot8", antenna_height=1.0, **patterns)
    fleet.update(1.0, {"drone_a": (1, 1, 1), "drone_ab": (2, 2, 2), "robot8": (3, 3, 3)})
    measured = fleet.update(1.1, {})
    assert list(measured.robots) == ["drone_a", "robot1", "robot2"]
    assert measured.robots["drone_a"].tolist() == [1, 1, 2]
    assert measured.anchors["robot8"].tolist() == [3, 3, 3]
    assert len(fleet.radio.walls) == 4


def feed_truth(comparison, times):
    for time in times:
        comparison.add_truth(time, "a", (time, 0.0, 1.0))


def test_poses_wait_for_their_truth_which_is_interpolated():
    comparison = Comparison()
    comparison.add_poses(1.25, ["a", "stranger"], np.array([[1.25, 0.3, 1.4], [9, 9, 9]]))
    feed_truth(comparison, [1.0, 1.2])
    assert comparison.count == 0
    feed_truth(comparison, [1.4, 1.6])
    assert (comparison.count, comparison.rmse) == (1, pytest.approx(0.5))


def test_a_node_without_a_pose_counts_against_the_coverage():
    comparison = Comparison()
    comparison.add_truth(1.0, "lost", (5.0, 5.0, 1.0))
    comparison.add_poses(1.0, ["a"], np.array([[1.0, 0.0, 1.0]]))
    feed_truth(comparison, [1.0, 1.1])
    assert comparison.coverage == 0.5
    assert comparison.epochs[0].missed["lost"].tolist() == [5, 5, 1]


def test_planar_poses_are_compared_from_above():
    comparison = Comparison()
    comparison.add_poses(1.0, ["a"], np.array([[1.0, 0.3, 0.0]]))
    feed_truth(comparison, [1.0, 1.1])
    assert comparison.rmse == pytest.approx(0.3)


def test_a_reset_keeps_the_totals_and_drops_poses_from_before_it():
    comparison = Comparison()
    comparison.add_poses(5.0, ["a"], np.array([[5.0, 0.1, 1.0]]))
    feed_truth(comparison, [5.0, 6.0, 0.5])
    comparison.add_poses(6.0, ["a"], np.array([[99.0, 0.0, 1.0]]))
    feed_truth(comparison, np.arange(1.0, 8.0))
    assert (comparison.count, comparison.worst) == (1, pytest.approx(0.1))
    assert comparison.elapsed == pytest.approx(7.5)
