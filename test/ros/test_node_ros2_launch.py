"""`ros2 launch` as a user types it."""

import math
import shutil

import pytest
from ament_index_python import get_packages_with_prefixes
from geometry_msgs.msg import PoseArray
from site_driver import ROOM, TAG, Site

from canonloc_ros.model.readings import Readings
from canonloc_ros.sources.bags import BagWriter


@pytest.fixture
def launch(ros):
    if not shutil.which("ros2"):
        pytest.skip("ros2 launch comes only with a full ROS 2 install")
    if ros.run("ros2", "pkg", "prefix", "canonloc").wait():
        pytest.skip("canonloc is not built and sourced")
    return lambda *arguments: ros.run("ros2", "launch", "canonloc", *arguments)


def test_the_demo_localizes(ros, launch):
    poses = ros.listen(PoseArray, "/canonloc/poses")
    process = launch("localize.launch.py", "demo:=true")
    ros.until(lambda: poses and len(poses[-1].poses) > 5)
    process.interrupt()
    assert process.output.count("finished cleanly") == 3, process.output


def test_a_missing_config_is_an_error(launch):
    process = launch("localize.launch.py", "config:=absent.yaml")
    assert process.wait() != 0 and "absent.yaml is not a file" in process.output


def test_a_replay_ends_with_its_recording(ros, launch, tmp_path):
    ranges = [f"{k / 10},tag,{n},{math.dist(TAG, p)}" for k in range(30) for n, p in ROOM.items()]
    anchors = [f"{name},{x},{y}" for name, (x, y) in ROOM.items()]
    (tmp_path / "run.csv").write_text("\n".join(["time,from,to,range", *ranges]))
    (tmp_path / "anchors.csv").write_text("\n".join(["id,x,y", *anchors]))
    site = Site(ros, "/lab", qos=None)
    files = f"bag:={tmp_path}/run.csv", f"anchors:={tmp_path}/anchors.csv"
    process = launch("replay.launch.py", *files, "namespace:=lab")
    ros.until(lambda: not process.running)
    assert process.wait() == 0
    assert site.is_at("tag", TAG) and 2.9 <= site.track("tag")[-1][0] < 3.5


def test_a_replay_is_in_the_frame_of_its_anchors(ros, launch, tmp_path):
    rows = [("7", name, math.dist(TAG, point)) for name, point in ROOM.items()]
    with BagWriter(tmp_path / "run", frame_id="world") as bag:
        for name, point in ROOM.items():
            bag.anchor(50.0, name, point)
        for step in range(20):
            bag.ranges(50 + step / 10, Readings.from_rows(rows))
    site = Site(ros, qos=None)
    process = launch("replay.launch.py", f"bag:={tmp_path}/run")
    ros.until(lambda: not process.running)
    assert site.is_at("7", TAG) and site.poses[-1].header.frame_id == "world"


ROBOT = """
from launch import LaunchDescription
from launch_ros.actions import Node, SetParameter

def generate_launch_description():
    own = {"anchors_file": "anchors.csv", "side": [1.0, 2.0]}
    return LaunchDescription([
        SetParameter("robot_name", "rover"),
        Node(package="canonloc", executable="canonloc_node", parameters=["robot.yaml", own]),
    ])
"""
ROBOT_PARAMETERS = """
/**:
  ros__parameters: {base_frame_id: base_link, publish_rate: 50.0, max_acceleration: 2.0}
canonloc:
  ros__parameters:
    sources: {uwb: {type: "*/msg/Ping", from: "007", to: "{id}", range: range}}
"""


@pytest.mark.usefixtures("launch")
def test_a_robots_launch_file_starts_the_node_and_its_dump_loads(ros, tmp_path, monkeypatch):
    anchors = [f"{name},{x},{y}" for name, (x, y) in ROOM.items()]
    (tmp_path / "anchors.csv").write_text("\n".join(["id,x,y", *anchors]))
    (tmp_path / "robot.launch.py").write_text(ROBOT)
    (tmp_path / "robot.yaml").write_text(ROBOT_PARAMETERS)
    monkeypatch.chdir(tmp_path)
    site = Site(ros)
    ros.run("ros2", "launch", tmp_path / "robot.launch.py")
    site.connect().locate()
    direct = ("--no-daemon", "--spin-time", "3", "/canonloc")
    dump = ros.run("ros2", "param", "dump", *direct)
    assert dump.wait() == 0
    load = ros.run("ros2", "param", "load", *direct, dump.log)
    assert load.wait() == 0
    assert "sigma successful" in load.output and "failed" not in load.output, load.output


def test_gazebos_missing_bridge_is_named(launch):
    if "ros_gz_bridge" in get_packages_with_prefixes():
        pytest.skip("ros_gz_bridge is installed")
    process = launch("gazebo.launch.py", "gazebo:=harmonic", "server:=false")
    assert process.wait() != 0 and "ros-gz-bridge" in process.output
