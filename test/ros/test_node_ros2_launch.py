"""`ros2 launch` as a user types it."""

import math
import shutil

import pytest
from geometry_msgs.msg import PoseArray
from site_driver import ROOM, TAG, Site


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
