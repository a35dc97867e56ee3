"""Bags of every storage format, whole and damaged."""

import shutil
import sqlite3
import sys

import numpy as np
import pytest

pytest.importorskip("rosbags")
from rosbags import rosbag1
from rosbags.highlevel import AnyReader
from rosbags.rosbag2 import CompressionFormat, CompressionMode
from vendor_messages import build, header, typestore, write_bag

from canonloc_ros.errors import InputError
from canonloc_ros.model.readings import Readings
from canonloc_ros.sources.bags import Bag, BagWriter
from canonloc_ros.sources.bags.storage import merge
from canonloc_ros.sources.recording import open_recording
from canonloc_ros.sources.records import Place

FORMATS = {"mcap": "bag", "sqlite3": "bag", "ros1": "run.bag"}
RANGE = "sensor_msgs/msg/Range"
JAZZY, HUMBLE, NOETIC = (typestore(release=r) for r in ("ROS2_JAZZY", "ROS2_HUMBLE", "ROS1_NOETIC"))


def ranges(numbers):
    return [
        ("/ranges", 1 + k, RANGE, {"header": header(1 + k, "A:B"), "range": k}) for k in numbers
    ]


def write_ros1(path, numbers, compression=None):
    writer = rosbag1.Writer(path)
    writer.chunk_threshold = 5000
    if compression:
        writer.set_compression(rosbag1.Writer.CompressionFormat[compression])
    with writer:
        connection = writer.add_connection("/ranges", RANGE, typestore=NOETIC)
        for _, time, _, values in ranges(numbers):
            data = NOETIC.serialize_ros1(build(NOETIC, RANGE, values), RANGE)
            writer.write(connection, time * 10**9, data)
    return path


def write(folder, form, numbers):
    storage, _, mode = form.partition(" ")
    if storage == "ROS1":
        return write_ros1(folder / "run.bag", numbers, mode)
    compression = mode and (CompressionMode[mode], CompressionFormat.ZSTD)
    return write_bag(folder / "bag", JAZZY, ranges(numbers), storage, compression)


def read(path, **options):
    said = []
    with Bag(path, said.append, **options) as bag:
        return [message.range for _, _, message in bag.messages()], said


def data_file(path):
    return path if path.is_file() else next(f for f in path.iterdir() if f.suffix != ".yaml")


def forget_definitions(path):
    """As the recorders before Iron leave a bag."""
    with sqlite3.connect(data_file(path)) as database:
        database.execute("DROP TABLE message_definitions")
    database.close()
    return path


FORMS = ["MCAP", "MCAP STORAGE", "MCAP FILE", "MCAP MESSAGE", "SQLITE3", "SQLITE3 FILE"]
FORMS += ["SQLITE3 MESSAGE", "ROS1", "ROS1 BZ2", "ROS1 LZ4"]


@pytest.mark.parametrize("form", FORMS)
def test_every_form_is_read_in_order_of_time(tmp_path, form):
    path = write(tmp_path, form, [*range(0, 300, 2), *range(1, 300, 2)])
    assert read(path) == (list(range(300)), [])
    if path.is_dir():
        assert read(path / "metadata.yaml") == read(data_file(path))
        (path / "metadata.yaml").unlink()
        assert read(path) == (list(range(300)), [])


@pytest.mark.parametrize("form", ["MCAP", "SQLITE3 FILE", "ROS1"])
def test_split_bags(tmp_path, form):
    whole = tmp_path / "what? 100%"
    whole.mkdir()
    for k in range(11):
        (tmp_path / str(k)).mkdir()
        part = data_file(write(tmp_path / str(k), form, [2 * k, 2 * k + 1]))
        part.rename(whole / f"part_{k}{''.join(part.suffixes)}")
    (whole / "metadata.yaml").write_text("relative_file_paths:\n  - part_11.mcap\n")
    values, said = read(whole)
    assert values == list(range(22))
    assert len(said) == 1 and "lists part_11.mcap, which is not there" in said[0]


@pytest.mark.parametrize("form", FORMS)
def test_a_bag_cut_anywhere_gives_its_start_or_a_clear_error(tmp_path, form):
    file = data_file(write(tmp_path, form, range(1000)))
    data, most = file.read_bytes(), 0
    for size in (len(data) - 9, *(int(len(data) * x) for x in (0.9, 0.61, 0.37, 0.1)), 30, 3, 0):
        file.write_bytes(data[:size])
        try:
            values, said = read(file)
        except InputError as error:
            assert file.name in str(error)
            continue
        assert values == list(range(len(values))) and "cut off" in said[0]
        most = max(most, len(values))
    assert most > 500 or form.endswith("FILE")  # a small file is one block of its codec


@pytest.mark.parametrize("form", ["MCAP", "SQLITE3", "ROS1"])
def test_half_a_bag_gives_many_of_its_messages(tmp_path, form):
    file = data_file(write(tmp_path, form, range(3000)))
    file.write_bytes(file.read_bytes()[: file.stat().st_size // 2])
    assert len(read(file)[0]) > 1000


@pytest.mark.parametrize("form", ["MCAP", "MCAP STORAGE", "SQLITE3", "ROS1", "ROS1 LZ4"])
def test_garbage_in_a_bag_never_raises_anything_else(tmp_path, form):
    file = data_file(write(tmp_path, form, range(100)))
    data, random, survived = file.read_bytes(), np.random.default_rng(0), 0
    for start in random.integers(0, len(data) - 8, 25):
        file.write_bytes(data[:start] + random.bytes(8) + data[start + 8 :])
        try:
            with Bag(file, len) as bag:
                survived += sum(1 for _ in bag.messages()) > 0
        except InputError as error:
            assert file.name in str(error)
    assert survived


def test_a_ros1_recorder_that_was_killed(tmp_path):
    """It leaves no index, and the sizes of the last chunk are still 0."""
    path = write_ros1(tmp_path / "run.bag", range(20))
    data = bytearray(path.read_bytes())
    index = data.index(b"index_pos=") + 10
    data[index : index + 8] = bytes(8)
    chunk = data.index(b"compression=none")
    start = data.rindex(b"    ", 0, chunk) + 4
    length = start + 4 + int.from_bytes(data[start : start + 4], "little")
    end = length + 4 + int.from_bytes(data[length : length + 4], "little")
    data[length : length + 4] = bytes(4)
    path.with_suffix(".bag.active").write_bytes(data[: end - 5])
    assert read(path.with_suffix(".bag.active"))[0] == list(range(19))


def test_messages_in_the_write_ahead_log_are_recovered_from_a_copy(tmp_path):
    file = data_file(write(tmp_path, "SQLITE3", range(3)))
    database = sqlite3.connect(file)
    database.execute("PRAGMA journal_mode = WAL")
    query = "SELECT topic_id, timestamp + 3000000000, data FROM messages"
    database.execute(f"INSERT INTO messages (topic_id, timestamp, data) {query}")
    database.commit()
    crashed = shutil.copytree(file.parent, tmp_path / "crashed")
    database.close()
    before = {file: file.read_bytes() for file in crashed.iterdir()}
    assert read(crashed)[0] == [0, 1, 2, 0, 1, 2]
    assert {file: file.read_bytes() for file in crashed.iterdir()} == before


@pytest.mark.parametrize("source", ["ROS1", "HUMBLE", "JAZZY"])
def test_range_of_any_release_is_read(tmp_path, source):
    if source == "ROS1":
        path = write_ros1(tmp_path / "run.bag", [4])
    else:
        store = HUMBLE if source == "HUMBLE" else JAZZY
        path = forget_definitions(write_bag(tmp_path / "bag", store, ranges([4]), "SQLITE3"))
    with Bag(path) as bag:
        ((_, time, message),) = bag.messages()
    assert (time, message.header.frame_id, message.range) == (5 * 10**9, "A:B", 4)


IDL = {
    "acme/msg/Ping": """// generated from rosidl_adapter/resource/msg.idl.em
#include "acme/msg/Inner.idl"

module acme {
  module msg {
    @verbatim (language="comment", text=
      "# of a round")
    struct Ping {
      sequence<acme::msg::Inner> inner;
      float range;
    };
  };
};
""",
    "acme/msg/Inner": "module acme { module msg { struct Inner { uint8 id; }; }; };\n",
}


def test_a_type_that_is_embedded_as_idl_with_includes(tmp_path):
    store = typestore({"acme/Inner": "uint8 id", "acme/Ping": "Inner[] inner; float32 range"})
    messages = [("/ping", 1, "acme/Ping", {"range": 2.5, "inner": [{"id": 1}]})]
    path = write_bag(tmp_path / "bag", store, messages, "SQLITE3")
    text = "".join(f"{'=' * 80}\nIDL: {name}\n{idl}" for name, idl in IDL.items())
    with sqlite3.connect(data_file(path)) as database:
        query = (
            "UPDATE message_definitions SET encoding = 'ros2idl', encoded_message_definition = ?"
        )
        database.execute(query, [text])
    database.close()
    assert read(path) == ([2.5], [])


def test_a_vendor_type_that_is_not_embedded(tmp_path, monkeypatch):
    texts = {"acme/Inner": "uint8 id", "acme/Ping": "Inner[] inner; float32 range"}
    messages = [("/ping", 1, "acme/Ping", {"range": 2.5, "inner": [{"id": 1}]})]
    path = forget_definitions(write_bag(tmp_path / "bag", typestore(texts), messages, "SQLITE3"))
    with pytest.raises(InputError, match="no definition of acme/msg/Ping for /ping"):
        read(path)
    folder = tmp_path / "share" / "acme" / "msg"
    folder.mkdir(parents=True)
    for name, text in texts.items():
        (folder / f"{name[5:]}.msg").write_text(text.replace("; ", "\n"))
    assert read(path, definitions=[folder / "Ping.msg"])[0] == [2.5]
    monkeypatch.setenv("AMENT_PREFIX_PATH", str(tmp_path))
    assert read(path)[0] == [2.5]


def test_streams_are_opened_only_when_their_time_comes():
    opened = []
    streams = [(k, lambda k=k: opened.append(k) or [(k, None, b"")]) for k in range(100)]
    for time, _, _ in merge(streams):
        assert opened[-1] == time


def test_without_rosbags_the_message_says_what_to_install(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "rosbags", None)
    with pytest.raises(InputError, match="pip install"):
        Bag(tmp_path)


@pytest.mark.parametrize("kind", FORMATS)
def test_what_is_written_reads_back(tmp_path, kind):
    path, time = tmp_path / FORMATS[kind], 1_700_000_000.25
    with BagWriter(path, kind, "site") as bag:
        bag.anchor(time, "007", (388096.123456789, 3948996.5))
        bag.ranges(time + 1, Readings.of(["1", "2"], ["3", "3"], [1.1, 2.2], 0.1, time + 0.5))
        bag.ranges(time + 2, Readings.from_rows([("T", "007", 1.5, 0.25), ("T", "7", 2.5)]))
        bag.truth(time + 3, "T", (1, 2, 3))
        bag.pose(time + 4, "007", (1, 2), np.array([[4.0, 1.0], [1.0, 9.0]]))
    said = []
    with open_recording(path, warn=said.append) as recording:
        batches = list(recording)
    got = Readings.join([batch.readings for batch in batches if batch.readings])
    assert batches[0].anchors == (Place("007", (388096.123456789, 3948996.5), time, "site"),)
    assert batches[-1].truth == (Place("T", (1, 2, 3), time + 3, "site"),)
    assert (got.second.tolist(), got.ranges.tolist()) == (
        ["3", "3", "007", "7"],
        [1.1, 2.2, 1.5, 2.5],
    )
    np.testing.assert_equal(got.sigmas, [0.1, 0.1, 0.25, np.nan])
    assert (got.times - time).tolist() == [0.5, 0.5, 2, 2] and not said
    with AnyReader([path]) as reader:
        *_, (connection, _, data) = reader.messages()
        covariance = reader.deserialize(data, connection.msgtype).pose.covariance.reshape(6, 6)
    assert connection.topic == "/canonloc/nodes/id_007/pose"
    assert covariance[:2, :2].tolist() == [[4, 1], [1, 9]] and covariance[5, 5] == 1e6


@pytest.mark.parametrize("kind", FORMATS)
def test_a_bag_appears_whole_or_not_at_all(tmp_path, kind):
    with pytest.raises(InputError, match="cannot hold"), BagWriter(tmp_path / "b", kind) as bag:
        bag.truth(1, "T", (0, 0))
        bag.truth(-1, "T", (0, 0))
    assert not list(tmp_path.iterdir())
    with pytest.raises(InputError, match="never overwritten"):
        BagWriter(tmp_path, kind)
