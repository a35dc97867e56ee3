"""Recordings played into the running node."""

import math

import pytest
from ros_harness import ROOT
from site_driver import NODE, ROOM, TAG, Site

from canonloc_ros.model.readings import Readings
from canonloc_ros.sources.bags import BagWriter

PLAYER = "canonloc_ros.ros.player"


@pytest.mark.parametrize(("kind", "tag"), [("mcap", "7"), ("ros1", "007")])
def test_the_player_plays_a_bag_to_its_very_end(ros, tmp_path, kind, tag):
    path = tmp_path / ("run.bag" if kind == "ros1" else "run")
    with BagWriter(path, kind) as bag:
        for name, point in ROOM.items():
            bag.anchor(50.0, name, point)
        for step in range(21):
            name = "99" if step == 20 else tag  # heard in the last message only
            rows = [(name, anchor, math.dist(TAG, point)) for anchor, point in ROOM.items()]
            bag.ranges(50 + step / 10, Readings.from_rows(rows))
    site = Site(ros, qos=None).start(anchors=False, use_sim_time=True)
    player = ros.start(PLAYER, {"recording": str(path), "speed": 2.0})
    ros.until(lambda: site.is_at(tag, TAG) and site.is_at("99", TAG))
    assert all(50 <= time < 52.5 for time, _ in site.track(tag))
    assert player.wait() == 0


def test_the_player_refuses_what_it_cannot_read(ros, tmp_path):
    player = ros.start(PLAYER, {"recording": str(tmp_path / "absent.mcap")})
    assert player.wait() == 2
    assert "absent.mcap" in player.output and "Traceback" not in player.output


def test_the_player_refuses_a_table_without_times(ros, tmp_path):
    (tmp_path / "ranges.csv").write_text("from,to,range\nT,A,1\n")
    player = ros.start(PLAYER, {"recording": str(tmp_path / "ranges.csv")})
    assert player.wait() == 2 and "has no times" in player.output


def test_a_replay_keeps_the_anchors_frame_and_applies_sources_once(ros, tmp_path):
    tag = "a4:2b"
    with BagWriter(tmp_path / "run", frame_id="world") as bag:
        for name, point in ROOM.items():
            bag.anchor(50.0, name, (0.0, 50.0) if name == "4" else point)
        for step in range(20):
            rows = [(tag, anchor, math.dist(TAG, point)) for anchor, point in ROOM.items()]
            bag.ranges(50 + step / 10, Readings.from_rows(rows))
    (tmp_path / "mended.csv").write_text("id,x,y\n4,0,8\n")
    topics = ("ranges", "range_batch", "anchors")
    remaps = [word for topic in topics for word in ("-r", f"{topic}:=replay/{topic}")]
    any_range = {"type": "sensor_msgs/Range", "from": "x", "to": "y", "range": "range"}
    parameters = {"use_sim_time": True, "frame_from_anchors": True, "sources": {"s": any_range}}
    site = Site(ros, qos=None)
    ros.start(NODE, parameters, arguments=remaps)
    files = {"recording": str(tmp_path / "run"), "anchors": str(tmp_path / "mended.csv")}
    ros.start(PLAYER, files, arguments=remaps)
    ros.until(lambda: site.is_at(tag, TAG, within=0.05))
    assert site.poses[-1].header.frame_id == "world"


RAW = {
    "tiers_ros2_db3": "tiers_ros2_db3.yaml",
    "timedomain_ros1_bag": "timedomain_ros1_bag.yaml",
    "rostopic_csv": "rostopic_csv.yaml",
    "dwm1001_les/decawavedatafloor.txt": "dwm1001_les.yaml",
    "isas_ros1_bag": "../canonloc.yaml",
}


@pytest.mark.parametrize("name", RAW)
def test_each_public_recording_replays_with_its_shipped_config(ros, shared_data, name):
    config = ROOT / "config" / "recordings" / RAW[name]
    site = Site(ros, qos=None)
    ros.start(NODE, {"use_sim_time": True}, arguments=["--params-file", config])
    ros.start(PLAYER, {"recording": str(shared_data / "raw" / name), "config": str(config)})
    ros.until(lambda: len(site.poses) > 5)


def test_the_player_needs_a_recording(ros):
    player = ros.start(PLAYER)
    assert player.wait() == 2 and "name the recording" in player.output
