"""The node surveys by itself, saves the result and starts from it; and the page that teaches it."""

import itertools
import math
import re
import shlex
import shutil

import numpy as np
import pytest
from cli_harness import canonloc, canonloc_json
from geometry_msgs.msg import PoseWithCovarianceStamped, TransformStamped
from ros_harness import ROOT
from site_driver import NODE, ROOM, TAG, Site
from std_srvs.srv import Trigger

from canonloc_ros import read_anchors
from canonloc_ros.ros import wire
from canonloc_ros.sources.config import Config
from canonloc_ros.sources.orientation import stated_yaw
from canonloc_ros.sources.tables import read_odometry, read_truth

PAGE = (ROOT / "docs" / "survey.md").read_text()
BLOCKS = re.findall(r"```(\w+)\n(.*?)```", PAGE, re.DOTALL)
COMMANDS = [shlex.split(c) for kind, text in BLOCKS if kind == "sh" for c in text.splitlines()]


def save(ros):
    return ros.call(Trigger, "/canonloc/save_anchors")


def with_mutual_ranges(site):
    random = np.random.default_rng(0)

    def send():
        for (a, here), (b, there) in itertools.combinations(site.anchors.items(), 2):
            site.send(f"{a}:{b}", math.dist(here, there) + random.normal(0.0, 0.02))
        site.round()

    return send


def test_radios_survey_themselves_and_the_next_start_reads_the_file(ros, tmp_path):
    poses = ros.listen(PoseWithCovarianceStamped, "/canonloc/nodes/id_3/pose")
    site, saved = Site(ros, time=100.0).start(anchors=False, still="?"), tmp_path / "survey.csv"
    send = with_mutual_ranges(site)
    assert not (answer := save(ros)).success and "Nothing is surveyed yet" in answer.message
    site.locate({"tag": TAG, **ROOM}, send, within=0.1)
    ros.until(lambda: poses and "1 is the origin" in site.message("anchors"), send)
    assert poses[-1].header.frame_id == "map" and 0 < poses[-1].pose.covariance[0] < 0.2
    assert "Frame 'map'. Survey: 1 is the origin" in site.process.output

    assert "survey_file" in save(ros).message
    saved.write_text("id,x,y\nmine,1,2\n")
    assert site.set("survey_file", str(saved)).successful
    assert not save(ros).success and "mine" in saved.read_text()
    saved.unlink()
    assert ros.call(Trigger, "/canonloc/reset").success and save(ros).success
    config = Config().override(anchors=saved)
    assert all(math.dist(config.anchors[name], ROOM[name]) < 0.1 for name in ROOM)
    assert all(0.0 < config.anchor_sigmas[name] < 0.3 for name in ROOM)

    assert site.process.interrupt() == 0
    site.start(anchors=False, still="?", survey_file=str(saved))
    site.locate(within=0.1)  # a parked tag alone, from which nothing could be surveyed
    ros.until(lambda: site.message("anchors") == "4 anchors", site.round)


def test_without_still_there_is_no_survey_and_late_anchors_give_the_frame(ros):
    site = Site(ros, time=100.0).start(anchors=False)
    send = with_mutual_ranges(site)
    later = site.time + 8.0
    ros.until(lambda: site.time > later and "set still" in site.message("anchors"), send)
    assert not site.poses and "set still" in save(ros).message
    anchors = ros.publisher(TransformStamped, "/anchors")
    for name, (x, y) in ROOM.items():
        anchors.publish(wire.transform(site.header("map"), name, (x + 50.0, y)))
    site.locate({"tag": (TAG[0] + 50.0, TAG[1])}, send, within=0.05)


def test_a_knocked_anchor_is_in_the_diagnostics_and_placed_again(ros, tmp_path):
    saved = tmp_path / "survey.csv"
    site = Site(ros, time=100.0).start(anchor_sigma=0.02, survey_file=str(saved))
    send = with_mutual_ranges(site)
    later = site.time + 6.0
    ros.until(lambda: site.time > later and site.is_at("tag", TAG, 0.1), send)
    site.anchors["3"] = (9.0, 7.5)
    ros.until(lambda: "3 seems to have moved by 1." in site.message("solver"), send)
    ros.until(
        lambda: save(ros).success and math.dist(read_anchors(saved)["3"], (9, 7.5)) < 0.15, send
    )
    site.locate(doing=send, within=0.1)


@pytest.fixture
def tutorial(tmp_path, monkeypatch):
    """The page's first steps, in a folder of their own. Returns the true places of the radios."""
    monkeypatch.chdir(tmp_path)
    simulate, remove = COMMANDS[:2]
    assert canonloc(*simulate[1:]).status == 0 and remove[0] == "rm"
    truth = read_anchors(remove[1])
    (tmp_path / remove[1]).unlink()
    (tmp_path / "site.yaml").write_text(next(text for kind, text in BLOCKS if kind == "yaml"))
    return truth


def assert_same_shape(path, truth):
    """Within the saved sigmas. Most of the error is the scale of the wheels, some 2 %."""
    saved = Config().override(anchors=path)
    found, sigmas = saved.anchors, saved.anchor_sigmas
    assert max(sigmas.values()) < 0.5
    for a, b in itertools.combinations(truth, 2):
        error = math.dist(found[a], found[b]) - math.dist(truth[a], truth[b])
        assert abs(error) < math.hypot(sigmas[a], sigmas[b])


def test_the_tutorial_on_the_command_line(tutorial):
    survey, reuse = (command[1:] for command in COMMANDS if command[:2] == ["canonloc", "eval"])
    assert canonloc(*survey).status == 0
    assert_same_shape(survey[-1], tutorial)
    result = canonloc_json(*reuse)
    assert result["rmse"] < 0.15 and result["availability"] > 0.95


@pytest.mark.parametrize("tools", ["rclpy", "ros2"])
def test_the_tutorial_in_ros(ros, tutorial, generated_messages, tools):
    from tf2_msgs.msg import TFMessage

    launch, play, call = (command for command in COMMANDS if command[0] == "ros2")
    if tools == "ros2" and not shutil.which("ros2"):
        pytest.skip("ros2 launch comes only with a full ROS 2 install")
    if tools == "ros2" and ros.run("ros2", "pkg", "prefix", "canonloc").wait():
        pytest.skip("canonloc is not built and sourced")
    sent, site = ros.listen(TFMessage, "/tf"), Site(ros, qos=None)
    if tools == "ros2":
        ros.run(*launch, environment=generated_messages)
        player = ros.run(*play)
    else:
        files = ["--params-file", launch[-1].removeprefix("config:=")]
        clock = ["-p", "use_sim_time:=true"] * ("use_sim_time:=true" in launch)
        ros.start(NODE, arguments=files + clock, environment=generated_messages)
        player = ros.start(
            "canonloc_ros.ros.player", arguments=play[play.index("--ros-args") + 1 :]
        )
    ros.until(lambda: not player.running, timeout=300.0)
    assert player.wait() == 0
    odometry = read_odometry("run/odometry.csv")["101"]
    end = odometry.times[-1]

    def sent_frames():
        transforms = [f for message in sent for f in message.transforms]
        return {round(wire.from_stamp(f.header.stamp) - 1.0, 3): f for f in transforms}

    def last_places():
        """By time, not by count: a busy machine solves less often, and an early map may be void."""
        return [entry for entry in site.track("101") if end - 5.0 <= entry[0] <= end + 1e-3]

    ros.until(lambda: last_places() and all(round(t, 3) in sent_frames() for t, _ in last_places()))
    assert site.poses[-1].header.frame_id == "map" and site.track("4")
    frames = sent_frames()
    assert {(f.header.frame_id, f.child_frame_id) for f in frames.values()} == {("map", "odom")}
    truth = read_truth("run/truth.csv")["101"]
    path = truth.positions[:, :2] @ [1.0, 1j]
    from_start = (path - path[0]) * np.exp(-1j * truth.yaws[0])  # which is `map`
    for time, place in last_places():
        frame = frames[round(time, 3)].transform
        counted = np.interp(time, odometry.times, odometry.positions[:, :2] @ [1.0, 1j])
        composed = counted * np.exp(1j * stated_yaw(frame.rotation))
        composed += complex(frame.translation.x, frame.translation.y)
        assert abs(composed - complex(*place[:2])) < 0.1
        assert abs(composed - np.interp(time, truth.times, from_start)) < 0.5
    assert ros.run(*call).wait() == 0 if tools == "ros2" else ros.call(Trigger, call[3]).success
    assert_same_shape("survey.csv", tutorial)
