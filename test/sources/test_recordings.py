"""One interface over all recordings, and what can be told from them without a config."""

import numpy as np
import pytest

pytest.importorskip("rosbags")
from vendor_messages import header, typestore, write_bag

from canonloc_ros.errors import InputError
from canonloc_ros.sources.adapter.source import Source
from canonloc_ros.sources.config import Config, load_config
from canonloc_ros.sources.inspection import inspect_recording
from canonloc_ros.sources.recording import open_recording, read_network
from canonloc_ros.sources.records import Track

STORE = typestore(
    {
        "lab/Reply": "uint16 anchor_id; int32 distance_mm; geometry_msgs/Point where",
        "lab/Round": "uint16 tag_id; Reply[] replies",
    }
)
DAYS = 60 * 86400.0
LES = """DWM1001 TWR Real Time Location System
dwm> les
CD37[0.00,0.00,0.00]=2.80 0E11[0.00,3.99,1.50]=2.74 le_us=3387 est[1.90,1.96,0.15,91]
DIST,2,AN0,CD37,0.00,0.00,0.00,2.76,AN1,0E11,0.00,3.99,1.50,2.75,POS,1.90,1.96,0.15,91
AAAA[0.00,0.00,0.00]=1.00 BBBB[0.00,0.00,0.00]=1.25 CD37[0.00,0.00,0.00]=2.7"""


def rows(readings):
    return list(zip(readings.first, readings.second, readings.ranges.tolist(), strict=True))


def own_range(topic, time, link="T:A"):
    return topic, time, "sensor_msgs/Range", {"header": header(time, link), "range": 2.5}


def own_anchor(topic, frame="map"):
    values = {"header": header(1, frame), "child_frame_id": "A"}
    return topic, 1, "geometry_msgs/TransformStamped", values


@pytest.fixture
def late_bag(tmp_path):
    """Ids in the topic names, and receive times 60 days after the stamps."""
    messages = []
    for time in 1000 + np.arange(0, 5, 0.5):
        stamped = {"header": header(time)}
        for link in ("n_1/n_2", "n_2/n_3"):
            messages += [
                (f"/uwb/{link}/d", time + DAYS, "sensor_msgs/Range", stamped | {"range": 2})
            ]
        messages += [("/sonar1/front2", time + DAYS, "sensor_msgs/Range", stamped | {"range": 1})]
        messages += [("/vrpn/robot3/pose", time + DAYS, "geometry_msgs/PoseStamped", stamped)]
    return write_bag(tmp_path / "bag", STORE, messages)


def test_truth_stays_on_the_clock_of_the_ranges(late_bag):
    with open_recording(late_bag, warn=len) as recording:
        batches = list(recording)
        assert recording.progress == 1
        ranged = {time for batch in batches if batch.readings for time in batch.readings.times}
        assert ranged == {place.time for batch in batches for place in batch.truth}
        for start in (1000 + DAYS, 1000, 0):  # received, stamped, counted from the first reading
            track = Track(start + np.array([0.0, 2.0]), np.zeros((2, 2)))
            aligned = recording.align({"3": track})["3"].times
            assert aligned == pytest.approx([1000 + DAYS, 1002 + DAYS], abs=1e-6)
        with pytest.raises(InputError, match="do not overlap"):
            recording.align({"3": Track(np.array([500.0]), np.zeros((1, 2)))})


def test_the_proposed_config_reads_the_bag(late_bag, tmp_path):
    found = inspect_recording(late_bag)
    assert (found.readings, found.links, found.devices) == (20, 2, ("1", "2", "3"))
    assert (found.truth, found.duration, found.ranges) == (("3",), 4.5, (2, 2, 2))
    assert [topic.use for topic in found.topics] == ["", "ranges", "ranges", "truth"]
    (tmp_path / "config.yaml").write_text(found.config)
    again = inspect_recording(late_bag, load_config(tmp_path / "config.yaml"))
    assert (again.topics, again.readings, again.truth) == (found.topics, 20, ("3",))


def test_an_unknown_vendor_with_plain_names_needs_no_config(tmp_path):
    replies = [{"anchor_id": k, "distance_mm": 500 * k, "where": {"x": k}} for k in (0, 1, 2)]
    messages = [("/uwb", time, "lab/Round", {"tag_id": 9, "replies": replies}) for time in (1, 2)]
    said = []
    readings, anchors = read_network(write_bag(tmp_path / "bag", STORE, messages), warn=said.append)
    assert rows(readings) == [("9", "1", 0.5), ("9", "2", 1.0)] * 2
    assert anchors == {"1": (1, 0), "2": (2, 0)}
    assert "by a guess" in said[0]


def test_a_bag_without_ranges_is_refused_but_can_be_inspected(tmp_path):
    messages = [
        ("/sonar", 1, "sensor_msgs/Range", {}),
        ("/lidar", 1, "sensor_msgs/PointCloud2", {}),
    ]
    path = write_bag(tmp_path / "bag", STORE, messages)
    with pytest.raises(InputError, match=r"no topic is known to hold ranges.*/lidar \(sensor_msgs"):
        open_recording(path)
    found = inspect_recording(path)
    assert (found.readings, found.config) == (0, "") and "no ranges were found" in found.notes[0]


def test_our_format_is_found_under_any_name(tmp_path):
    path = write_bag(tmp_path / "bag", STORE, [own_range("/site/uwb", 1)])
    assert rows(read_network(path, warn=len)[0]) == [("T", "A", 2.5)]


def test_networks_side_by_side_are_never_mixed(tmp_path):
    messages = [own_range(f"/{side}/ranges", 1, f"{side}:A") for side in ("left", "right")]
    messages += [own_anchor("/left/anchors"), own_anchor("/right/anchors")]
    path = write_bag(tmp_path / "bag", STORE, messages)
    with pytest.raises(InputError, match="several networks, in /left, /right"):
        open_recording(path)
    source = Source("s", {"preset": "canonloc_anchors", "topic": "/right/anchors"})
    assert rows(read_network(path, Config(sources=(source,)))[0]) == [("right", "A", 2.5)]


def test_anchors_in_two_frames_are_refused(tmp_path):
    messages = [own_anchor("/anchors"), own_anchor("/anchors", "odom"), own_range("/ranges", 2)]
    with pytest.raises(InputError, match="different frames, map, odom"):
        read_network(write_bag(tmp_path / "bag", STORE, messages))


def test_the_anchors_option_overrides_a_bag_and_a_config_does_not(tmp_path):
    path = write_bag(tmp_path / "bag", STORE, [own_anchor("/anchors"), own_range("/ranges", 2)])
    (tmp_path / "a.csv").write_text("id,x,y\nA,5,5\n")
    assert read_network(path, Config().override(anchors=tmp_path / "a.csv"))[1] == {"A": (5, 5)}
    assert read_network(path, Config.from_parameters({"anchors.A": [5, 5]}))[1] == {"A": (0, 0)}


def test_a_table_is_sorted_and_its_anchors_move_in_time(tmp_path):
    (tmp_path / "r.csv").write_text("time,from,to,range\n3,T,A,3\n1,T,A,1\n1,T,B,2\n")
    (tmp_path / "a.csv").write_text("time,id,x,y\n0,A,0,0\n2,A,1,0\n9,A,9,0\n0,B,5,5\n")
    with open_recording(tmp_path / "r.csv", Config().override(anchors=tmp_path / "a.csv")) as feed:
        batches = list(feed)
    events = [(b.time, len(b.readings or ()), [a.position for a in b.anchors]) for b in batches]
    assert events[0] == (1, 0, [(0, 0), (5, 5)])
    assert events[-3:] == [(1, 2, []), (2, 0, [(1, 0)]), (3, 1, [])]


def test_a_dwm1001_log(tmp_path):
    (tmp_path / "log.txt").write_text(LES)
    said = []
    readings, anchors = read_network(tmp_path / "log.txt", warn=said.append)
    assert readings.second.tolist() == ["CD37", "0E11", "CD37", "0E11", "AAAA", "BBBB"]
    assert readings.ranges.tolist() == [2.8, 2.74, 2.76, 2.75, 1.0, 1.25]
    assert readings.times.tolist() == [0, 0, 0.1, 0.1, 0.2, 0.2]
    assert anchors == {"CD37": (0, 0), "0E11": (0, 3.99, 1.5)}
    assert "line 5: a garbled entry" in said[0]


def test_rostopic_files_with_arrays_that_change_in_length(tmp_path):
    (tmp_path / "uwb.csv").write_text(
        "%time,field.role,field.id,field.nodes0.role,field.nodes0.id,field.nodes0.dis\n"
        "1000000000,2,7,1,0,1.5\n2000000000,2,7,1,0,2.5,1,1,3.5\n3000000000,2,7\n4000000000,2,7,1"
    )
    (tmp_path / "own.csv").write_text("not,from,rostopic\n")
    said = []
    readings, _ = read_network(tmp_path, warn=said.append)
    assert rows(readings) == [("T7", "A0", 1.5), ("T7", "A0", 2.5), ("T7", "A1", 3.5)]
    assert readings.times.tolist() == [1, 2, 2]
    assert "line 5: was cut off" in said[0]


def test_a_rostopic_file_of_our_own_topic(tmp_path):
    names = "header.stamp header.frame_id radiation_type min_range max_range range"
    top = "%time," + ",".join(f"field.{name}" for name in names.split())
    (tmp_path / "x.csv").write_text(f"{top}\n5500000000,5250000000,007:A,0,0.0,0.0,2.5\n")
    readings, _ = read_network(tmp_path / "x.csv", warn=len)
    assert (rows(readings), readings.times[0]) == ([("007", "A", 2.5)], 5.25)
    with (tmp_path / "x.csv").open("a") as file:
        file.write("5600000000,5350000000,007:A,0,0.0,0.0,oops\n")
    with pytest.raises(InputError, match=r"x.csv, line 3: column 'field.range': 'oops' is not"):
        read_network(tmp_path / "x.csv")


def test_paths_that_are_no_recording(tmp_path):
    with pytest.raises(InputError, match="No such file"):
        open_recording(tmp_path / "gone.mcap")
    with pytest.raises(InputError, match="holds no bag"):
        open_recording(tmp_path)
