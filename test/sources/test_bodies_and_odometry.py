"""Bodies, odometry and true headings, from tables, configs and bags."""

import math

import numpy as np
import pytest
from cli_harness import CORNERS

from canonloc_ros.errors import InputError
from canonloc_ros.model.readings import Readings
from canonloc_ros.sources.bags import BagWriter
from canonloc_ros.sources.config import Config, load_config
from canonloc_ros.sources.inspection import inspect_recording
from canonloc_ros.sources.recording import open_recording
from canonloc_ros.sources.records import OdometryPose
from canonloc_ros.sources.tables import read_bodies, read_odometry, read_truth


@pytest.fixture
def saved(tmp_path):
    def save(text, name="table.csv"):
        (tmp_path / name).write_text(text, encoding="utf-8")
        return tmp_path / name

    return save


@pytest.mark.parametrize(
    "text",
    [
        "body,id,x,y\nR,007,0.3,0\nR,T2,-0.3,0.1\n",
        "Antenna;Robot;X (cm);Y (cm)\n007;R;30;0\nT2;R;-30;10\n",
        "body,id,x,y,z\nR,007,0.3,0,\nR,T2,-0.3,0.1,\nR,T2,-0.3,0.1,\n",
    ],
)
def test_a_table_of_bodies(saved, text):
    assert read_bodies(saved(text)) == {"R": {"007": (0.3, 0.0), "T2": (-0.3, 0.1)}}


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("id,x,y\nT,0,0\n", "body,id,x,y"),
        ("body,id,x,y\nR,T,0,0\nS,T,0,0\n", "line 3.*already has another place"),
        ("body,id,x,y\nR,T,0,\n", "line 2.*a coordinate"),
    ],
)
def test_a_bad_table_of_bodies_is_refused(saved, text, cause):
    with pytest.raises(InputError, match=cause):
        read_bodies(saved(text))


@pytest.mark.parametrize(
    ("columns", "first", "second"),
    [
        ("yaw", "0", repr(math.pi / 2)),
        ("Theta [rad]", "0", repr(math.pi / 2)),
        ("yaw_deg", "0", "90"),
        ("Yaw (°)", "0", "90"),
        ("qx,qy,qz,qw", "0,0,0,1", "0,0,0.7071,0.7071"),
    ],
)
def test_a_yaw_in_any_form_stays_with_its_row(saved, columns, first, second):
    path = saved(f"time,id,x,y,{columns}\n2,R,1,0,{second}\n1,R,0,0,{first}\n")
    for read in (read_odometry, read_truth):
        assert read(path)["R"].yaws == pytest.approx([0, math.pi / 2])


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("time,id,x,y\n1,R,0,0\n", "no yaw"),
        ("id,x,y,yaw\nR,0,0,0\n", "no time"),
        ("time,id,x,y,yaw\n1,R,0,0,0\n2,R,0,0,\n", "line 3.*no yaw"),
        ("time,id,x,y,yaw\n1,R,0,0,179\n2,R,0,0,-179\n", "look like degrees"),
    ],
)
def test_bad_odometry_is_refused(saved, text, cause):
    with pytest.raises(InputError, match=cause):
        read_odometry(saved(text))


def test_robots_are_told_apart_under_their_usual_headings(saved):
    assert set(read_odometry(saved("t,robot,x,y,yaw\n1,R,0,0,0\n1,S,1,0,0\n"))) == {"R", "S"}
    notes = []
    read_bodies(saved("body,id,x,y\nrover,T1,0,0\nRover,T2,1,0\n"), notes.append)
    assert "count as two bodies" in notes[0]


def test_a_truth_with_an_unreadable_yaw_still_gives_positions(saved):
    notes = []
    track = read_truth(saved("time,id,x,y,yaw\n1,R,0,0,north\n2,R,1,0,east\n"), notes.append)["R"]
    assert track.yaws is None and len(track.times) == 2 and "not scored" in notes[0]


def test_the_config_lays_antennas_over_its_table(saved):
    saved("body,id,x,y\nR,T1,0.3,0\nR,T2,0,0\n", "bodies.csv")
    keys = "{bodies_file: bodies.csv, bodies: {R: {T2: [-0.3, 0], 007: /mast}}}"
    config = load_config(saved(f"/**:\n  ros__parameters: {keys}\n", "site.yaml"))
    assert config.bodies == {"R": {"T1": (0.3, 0), "T2": (-0.3, 0), "007": "mast"}}


@pytest.mark.parametrize(
    ("values", "cause"),
    [
        ({"bodies.R": [0, 0]}, "under bodies stand"),
        ({"bodies.R.T": [0]}, r"must be \[x, y\]"),
        ({"bodies.R.T": [0, 0], "bodies.S.T": [0, 0]}, "both body"),
        ({"bodies.R.A": [0, 0], "anchors.A": [0, 0]}, "is an anchor"),
    ],
)
def test_bad_bodies_in_a_config_are_refused(values, cause):
    with pytest.raises(InputError, match=cause):
        Config.from_parameters(values)


def robot_bag(path, form="mcap"):
    with BagWriter(path, format=form) as bag:
        for name, corner in CORNERS.items():
            bag.anchor(1.0, name, corner)
        for time in (1.0, 1.1):
            bag.ranges(time, Readings.from_rows([("T", name, 5.0) for name in CORNERS], time))
            pose = OdometryPose("", time, (time, 2.0), 3.0, frame="odom", child_frame="chassis")
            bag.odometry(pose, "/rover/odom")
            bag.pose(time, "rig", (1.0, 2.0), prefix="/mocap", yaw=-2.0)
    return path


def test_a_guessed_truth_is_that_of_the_body_with_its_heading(tmp_path):
    config = Config.from_parameters({"bodies.R.T": [0.3, 0.0]})
    with open_recording(robot_bag(tmp_path / "run"), config, lambda _: None) as recording:
        truth = [place for batch in recording for place in batch.truth]
    assert [(place.id, place.yaw) for place in truth] == [("R", pytest.approx(-2.0))] * 2


@pytest.mark.parametrize("form", ["mcap", "ros1"])
def test_odometry_in_a_bag_is_read_only_for_a_source(tmp_path, form):
    bag = robot_bag(tmp_path / "run.bag", form)
    found = inspect_recording(bag)
    assert found.odometry == ("/rover/odom",)
    assert "{topic: /rover/odom, odometry: ID}" in " ".join(found.notes)
    with open_recording(bag, warn=lambda _: None) as recording:
        assert not any(batch.odometry for batch in recording)

    keys = {"sources.wheels.topic": "/{robot}/odom", "sources.wheels.odometry": "{robot}"}
    with open_recording(bag, Config.from_parameters(keys)) as recording:
        _, last = [pose for batch in recording for pose in batch.odometry]
    assert (last.id, last.frame, last.child_frame) == ("rover", "odom", "chassis")
    assert (last.time, *last.position, last.yaw) == pytest.approx((1.1, 1.1, 2.0, 0.0, 3.0))


def test_antennas_by_frame_are_found_on_the_bags_static_tf(tmp_path):
    from rosbags.rosbag2 import Reader, Writer
    from rosbags.typesys import Stores, get_typestore

    store, plain = get_typestore(Stores.ROS2_JAZZY), robot_bag(tmp_path / "plain")

    def make(name, *values):
        return store.types[name.replace("/", "/msg/")](*values)

    header = make("std_msgs/Header", make("builtin_interfaces/Time", 1, 0), "chassis")
    arm = make("geometry_msgs/Vector3", 0.4, -0.1, 0.0)
    mount = make("geometry_msgs/Transform", arm, make("geometry_msgs/Quaternion", 0, 0, 0, 1))
    tf = make("tf2_msgs/TFMessage", [make("geometry_msgs/TransformStamped", header, "mast", mount)])
    with Reader(plain) as reader, Writer(tmp_path / "run", version=8) as writer:
        static = writer.add_connection("/tf_static", tf.__msgtype__, typestore=store)
        writer.write(static, 10**9, store.serialize_cdr(tf, tf.__msgtype__))
        copies = {
            c.id: writer.add_connection(c.topic, c.msgtype, typestore=store)
            for c in reader.connections
        }
        for connection, time, data in reader.messages():
            writer.write(copies[connection.id], time, data)

    keys = {"bodies.R.T": "mast", "sources.w.topic": "/rover/odom", "sources.w.odometry": "R"}
    with open_recording(tmp_path / "run", Config.from_parameters(keys)) as recording:
        assert np.allclose(recording.bodies()["R"]["T"], (0.4, -0.1))
    with (
        open_recording(plain, Config.from_parameters(keys)) as recording,
        pytest.raises(InputError, match="from 'mast' to 'chassis'"),
    ):
        recording.bodies()
