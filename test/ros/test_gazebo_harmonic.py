"""Our side of Gazebo Harmonic: TFMessage and /clock traffic as ros_gz_bridge would send it."""

import itertools

import numpy as np
import pytest
from geometry_msgs.msg import PoseWithCovarianceStamped, TransformStamped
from ros_harness import ROOT
from rosgraph_msgs.msg import Clock
from sensor_msgs.msg import Range

from canonloc_ros.ros.wire import from_stamp, to_stamp
from canonloc_ros.simulation.floorplan import load_floorplan

PLAN = load_floorplan(ROOT / "worlds" / "warehouse.yaml")
WORLD = {"world": str(ROOT / "worlds" / "warehouse.harmonic.sdf"), "gazebo": "harmonic"}
CONFIG = ["--params-file", ROOT / "config" / "gazebo.yaml"]
RADIO = "canonloc_ros.ros.simulation.radio"


class Bridge:
    """Each call of `step` is one period of the robots' PosePublishers."""

    def __init__(self, ros, topic="/model_poses"):
        from tf2_msgs.msg import TFMessage

        self.kind, self.steps = TFMessage, itertools.count(1)
        self.poses = ros.publisher(TFMessage, topic)
        self.clock = ros.publisher(Clock, "/clock", subscribers=0)

    def step(self):
        time = 0.04 * next(self.steps)
        self.clock.publish(Clock(clock=to_stamp(time)))
        for name, lap in PLAN.robots.items():
            model = transform(time, "warehouse", name, lap.at(time))
            link = transform(time, name, f"{name}/body", np.zeros(3))
            self.poses.publish(self.kind(transforms=[model, link]))

    def reset(self):
        self.steps = itertools.count(1)


def transform(time, parent, child, position):
    message = TransformStamped(child_frame_id=child)
    message.header.stamp, message.header.frame_id = to_stamp(time), parent
    place = message.transform.translation
    place.x, place.y, place.z = position.tolist()
    return message


def test_transforms_become_ranges_with_a_bias_behind_walls(ros, generated_messages):
    ranges = ros.listen(Range, "/site/ranges")
    parameters = {**WORLD, "noise": 0.0, "radio_range": 40.0}
    radio = ros.start(RADIO, parameters, namespace="/site", environment=generated_messages)
    bridge = Bridge(ros, "/site/model_poses")
    ros.until(lambda: len(ranges) > 700, bridge.step)
    errors = {True: [], False: []}
    for message in ranges:
        time, names = from_stamp(message.header.stamp), message.header.frame_id.split(":")
        ends = np.array(
            [PLAN.anchors[n] if n in PLAN.anchors else PLAN.robots[n].at(time) for n in names]
        )
        blocked = PLAN.walls.crossings(ends, np.array([0]), np.array([1]))[0] > 0
        errors[blocked].append(message.range - np.linalg.norm(ends[0] - ends[1]))
    assert np.median(np.abs(errors[False])) < 1e-5
    assert np.median(errors[True]) > 0.6
    assert radio.interrupt() == 0


def test_the_localizer_follows_through_a_reset(ros, generated_messages):
    poses = ros.listen(PoseWithCovarianceStamped, "/canonloc/nodes/robot1/pose")
    ros.start("canonloc_ros.ros.localizer.main", {"use_sim_time": True}, arguments=CONFIG)
    ros.start(RADIO, WORLD, arguments=CONFIG, environment=generated_messages)
    bridge = Bridge(ros)

    def error(message):
        place, time = message.pose.pose.position, from_stamp(message.header.stamp)
        return np.linalg.norm([place.x, place.y, place.z] - PLAN.robots["robot1"].at(time))

    def settled(messages):
        return len(messages) >= 20 and max(map(error, messages[-20:])) < 0.3

    ros.until(lambda: settled(poses) and from_stamp(poses[-1].header.stamp) > 5, bridge.step)
    last, count = from_stamp(poses[-1].header.stamp), len(poses)
    bridge.reset()
    ros.until(lambda: settled(poses[count:]), bridge.step)
    assert min(from_stamp(message.header.stamp) for message in poses[count:]) < last


def test_missing_tf2_msgs_is_named(ros, tmp_path):
    (tmp_path / "tf2_msgs.py").write_text("raise ImportError")
    radio = ros.start(RADIO, WORLD, environment={"PYTHONPATH": str(tmp_path)})
    assert radio.wait() == 2
    assert "tf2_msgs is not installed" in radio.output


@pytest.mark.parametrize(
    ("parameters", "message"),
    [
        ({}, "set the parameter world"),
        ({"world": "absent.sdf"}, "cannot read the world absent.sdf"),
    ],
)
def test_the_radio_needs_a_world(ros, parameters, message):
    radio = ros.start(RADIO, parameters)
    assert radio.wait() == 2
    assert message in radio.output
