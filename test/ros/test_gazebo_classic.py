"""The whole chain against the real gzserver.

Errors are taken against the circles of the scene description, not against the radio's truth topic.
"""

import json
import os
import re
import subprocess
import sys

import numpy as np
import pytest
import yaml
from ros_harness import ROOT

from canonloc_ros.simulation.floorplan import load_floorplan

SCRIPTS = ROOT / "scripts"
ROBOTS = load_floorplan(ROOT / "worlds" / "warehouse.yaml").robots


@pytest.fixture(scope="module", autouse=True)
def gazebo():
    installed = subprocess.run([SCRIPTS / "install-gazebo", "--check"], capture_output=True)
    if installed.returncode == 0 and isolated("true").returncode == 0:
        return
    reason = "Gazebo Classic cannot run here; ./run gazebo sets it up, or says what it lacks"
    (pytest.fail if os.environ.get("CANONLOC_REQUIRE_GAZEBO") else pytest.skip)(reason)


@pytest.fixture(scope="module")
def session(tmp_path_factory):
    return record("gazebo_session.py", tmp_path_factory.mktemp("gazebo"))


def record(script, folder):
    result = isolated(sys.executable, ROOT / "test" / "ros" / script, folder)
    assert result.returncode == 0, result.stderr
    return json.loads((folder / "session.json").read_text())


def isolated(*command):
    paths = [str(ROOT), str(ROOT / "test"), os.environ.get("PYTHONPATH")]
    environment = {**os.environ, "PYTHONPATH": os.pathsep.join(filter(None, paths))}
    command = [SCRIPTS / "with-gazebo", *command]
    return subprocess.run(command, env=environment, capture_output=True, text=True, timeout=900)


def rmse(epochs):
    assert {name for _, poses in epochs for name in poses} == set(ROBOTS)
    errors = [at - ROBOTS[name].at(time) for time, poses in epochs for name, at in poses.items()]
    return np.sqrt(np.mean(np.sum(np.square(errors), axis=1)))


def test_gazebo_has_loopback_only():
    assert [
        line.split()[0]
        for line in isolated("ip", "-brief", "link", "show", "up").stdout.splitlines()
    ] == ["lo"]


def test_rmse_from_the_first_pose_is_under_15_cm_at_10_cm_of_noise(session):
    config = yaml.safe_load((ROOT / "config" / "gazebo.yaml").read_text())
    assert config["/**/radio"]["ros__parameters"]["noise"] == 0.10
    epochs = session["epochs"][: session["paused"]]
    assert rmse(epochs) < 0.15
    assert np.mean([len(poses) for _, poses in epochs if poses]) > 0.8 * len(ROBOTS)


def test_a_pause_publishes_nothing_and_tracking_goes_on_after_it(session):
    assert session["resumed"] == session["paused"]
    assert rmse(session["epochs"][session["resumed"] : session["reset"]]) < 0.2


def test_after_a_reset_the_robots_drive_on_and_are_found_again(session):
    epochs = session["epochs"][session["reset"] :]
    assert rmse([epoch for epoch in epochs if epoch[0] > epochs[0][0] + 2.0]) < 0.15


def test_the_comparison_reports_and_every_node_ends_cleanly(session):
    assert session["statuses"] == [0, 0, 0]
    rows = re.findall(r"^ *(\d+) s +\d/8 +\S+ m +(\S+) m", session["compare"], re.MULTILINE)
    before_reset = [float(value) for seconds, value in rows if int(seconds) <= 30]
    assert before_reset[-1] == pytest.approx(rmse(session["epochs"][: session["paused"]]), abs=0.03)
    assert "poses of 8 nodes" in session["compare"]


def test_a_users_world_at_rest_is_ranged_before_and_after_a_restart(tmp_path):
    first, second = record("gazebo_own_world.py", tmp_path)
    for ranges in (first, second):
        assert set(ranges) == {"cart:uwb_east", "cart:uwb_west"}
        assert ranges["cart:uwb_west"] == pytest.approx(5.0, abs=0.005)  # it has dropped 0.1 m
        assert 5.39 < ranges["cart:uwb_east"] < 6.21  # behind the shelf


def finished(result, picture):
    assert result.returncode == 0, result.stdout + result.stderr
    assert re.search(r"RMSE \S+ m, .* poses of 8 nodes", result.stdout), result.stdout
    assert picture.read_bytes().startswith(b"\x89PNG")


def test_the_gazebo_demo_isolates_itself_and_holds_10_cm_and_5_degrees(tmp_path):
    command = [sys.executable, "-m", "canonloc_ros.ros.simulation.demo_gazebo", "--duration", "15"]
    command += ["--picture", tmp_path / "run.png"]
    result = subprocess.run(command, cwd=ROOT, capture_output=True, text=True, timeout=300)
    finished(result, tmp_path / "run.png")
    metres, localized = re.search(r"RMSE (\S+) m, .*; (\S+) % localized", result.stdout).groups()
    degrees, headed = re.search(r"Yaw error (\S+) degrees .* (\S+) %", result.stdout).groups()
    assert float(metres) < 0.10
    assert float(degrees) < 5.0
    assert float(localized) * float(headed) / 100.0 > 85.0


def test_the_launch_file_runs_the_chain(tmp_path):
    pytest.importorskip("ros2launch", reason="ros2 launch is not installed")
    arguments = ["duration:=3", f"picture:={tmp_path / 'run.png'}", "namespace:=site"]
    result = isolated("ros2", "launch", ROOT / "launch" / "gazebo.launch.py", *arguments)
    finished(result, tmp_path / "run.png")
    assert "process has died" not in result.stdout
