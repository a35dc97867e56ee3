"""Drivers whose messages need more than field paths: slots, serial lines and fixes."""

import math

import numpy as np
import pytest

pytest.importorskip("rosbags")
from rosbags import rosbag1
from vendor_messages import build, header, typestore, write_bag

from canonloc_ros.model.readings import Readings
from canonloc_ros.sources.bags import BagWriter
from canonloc_ros.sources.config import Config, load_config
from canonloc_ros.sources.geodetic import Datum
from canonloc_ros.sources.inspection import inspect_recording
from canonloc_ros.sources.recording import open_recording, read_network

STORE = typestore()
PLACES = [(0.0, 0.0), (10.0, 0.0), (10.0, 8.0), (0.0, 8.0), (5.0, 9.0)]
TAG = (3.0, 2.0)
ONLY_RANGES = {"sources.uwb.preset": "tiers_dwm1001"}


def rows(readings):
    return list(zip(readings.first, readings.second, readings.ranges.tolist(), strict=True))


def tiers_bag(path, lag=0.001, shuffled=True, published=lambda place: place):
    """Twenty reports of four anchors out of five. A distance comes `lag` after its position."""
    random, messages = np.random.default_rng(0), []
    for report in range(20):
        order = random.permutation(5) if shuffled and report else range(5)
        for slot, k in enumerate(order[:4]):
            time, name = 100 + report / 10 + slot / 500, f"anchor/AN{slot}"
            distance = {"data": math.dist(TAG, PLACES[k])}
            messages += [
                (f"/dwm1001/tag/T/to/{name}/distance", time + lag, "std_msgs/Float64", distance)
            ]
            if published:
                position = dict(zip("xy", published(PLACES[k]), strict=True))
                pose = {"header": header(time), "pose": {"position": position}}
                messages += [(f"/dwm1001/{name}/position", time, "geometry_msgs/PoseStamped", pose)]
    return write_bag(path, STORE, messages)


def assert_consistent(readings, anchors):
    assert len(readings) == 80
    expected = [math.dist(TAG, anchors[name]) for name in readings.second]
    assert readings.ranges == pytest.approx(expected, abs=0.1)


@pytest.mark.parametrize("lag", [0.001, -0.001, 0.02])
def test_slots_in_changing_order_are_told_apart_by_their_positions(tmp_path, lag):
    readings, anchors = read_network(tiers_bag(tmp_path / "bag", lag), warn=len)
    assert sorted(anchors.values()) == sorted(PLACES) and anchors["AN1"] == PLACES[1]
    assert_consistent(readings, anchors)


def test_slots_take_the_ids_and_places_of_a_survey(tmp_path):
    survey = {f"anchors.W{k}": [x + 0.05, y] for k, (x, y) in enumerate(PLACES)}
    config = Config.from_parameters(ONLY_RANGES | survey)
    readings, anchors = read_network(tiers_bag(tmp_path / "bag"), config)
    assert anchors == config.anchors
    assert_consistent(readings, anchors)


@pytest.mark.parametrize("published", [None, lambda place: (0.0, 0.0)], ids=["none", "unset"])
def test_without_positions_a_slot_is_its_anchor(tmp_path, published):
    survey = {f"anchors.AN{k}": place for k, place in enumerate(PLACES)}
    path = tiers_bag(tmp_path / "bag", shuffled=False, published=published)
    assert_consistent(*read_network(path, Config.from_parameters(ONLY_RANGES | survey)))


def test_marvelminds_ros1_messages(tmp_path):
    texts = {
        "marvelmind_nav/beacon_distance": "uint8 address_hedge; uint8 address_beacon; "
        "float64 distance_m",
        "marvelmind_nav/beacon_pos_a": "uint8 address; float64 x_m; float64 y_m; float64 z_m",
    }
    values = [
        {"address_hedge": 5, "address_beacon": 2, "distance_m": 2.5},
        {"address": 2, "x_m": 1.0, "z_m": 3.0},
    ]
    store = typestore(texts, "ROS1_NOETIC")
    with rosbag1.Writer(tmp_path / "run.bag") as writer:
        for k, message in enumerate(map(build, [store] * 2, texts, values)):
            link = writer.add_connection(f"/topic_{k}", message.__msgtype__, typestore=store)
            writer.write(link, 10**9, store.serialize_ros1(message, message.__msgtype__))
    presets = {"sources.a.preset": "marvelmind", "sources.b.preset": "marvelmind_anchors"}
    for config in (Config(), Config.from_parameters(presets)):
        readings, anchors = read_network(tmp_path / "run.bag", config, len)
        assert (rows(readings), anchors) == ([("5", "2", 2.5)], {"2": (1, 0, 3)})


def lines(topic, *texts):
    return [(topic, 1 + k, "std_msgs/String", {"data": text}) for k, text in enumerate(texts)]


def test_serial_lines_are_found_in_a_bag_in_whatever_pieces(tmp_path):
    pieces = "boot\r\nCD37[0.00,1.00,0.00]=2.", "80\r\n", "1495[0.00,3.9\r\n"
    messages = [*lines("/serial", *pieces), *lines("/chatter", "hello")]
    found = inspect_recording(write_bag(tmp_path / "bag", STORE, messages))
    assert (found.readings, found.devices, found.anchors) == (1, ("CD37", "tag"), ("CD37",))
    assert [topic.use for topic in found.topics] == ["", "ranges"]


def test_boards_are_kept_apart_and_take_the_keys_of_any_source(tmp_path):
    line = "from: 1786\t Range: 2.92 m\t RX power: -61.20 dBm"
    messages = [*lines("/a/serial", line, "from: 1786\t Range: 2"), *lines("/b/serial", line)]
    path = write_bag(tmp_path / "bag", STORE, messages)
    assert set(read_network(path, warn=len)[0].first) == {"a_serial", "b_serial"}
    keys = {"preset": "serial_lines", "topic": "/{robot}/serial", "from": "{robot}"}
    keys |= {"rename.1786": "door", "ignore": ["b"]}
    config = Config.from_parameters({f"sources.s.{key}": value for key, value in keys.items()})
    with open_recording(path, config) as recording:
        assert [rows(batch.readings) for batch in recording] == [[("a", "door", 2.92)]]
        assert recording.dropped == {"garbled_line": 1}


def fix(topic, time, latitude, longitude=22.0, altitude=math.nan, status=0):
    values = {"latitude": latitude, "longitude": longitude, "altitude": altitude}
    values |= {"header": header(time, "gps"), "status": {"status": status}}
    return topic, time, "sensor_msgs/NavSatFix", values


@pytest.fixture
def geodetic_bag(tmp_path):
    reading = {"header": header(5, "T:A"), "range": 2.5}
    messages = [
        fix("/rtk", 1, 60.0005),
        fix("/anchors/C/fix", 1, 10.0, status=-1),
        fix("/anchors/A/fix", 2, 60.0),
        fix("/anchors/B/fix", 3, 60.001, altitude=12.0),
        fix("/anchors/D/fix", 4, 22.0, 60.0),
        ("/ranges", 5, "sensor_msgs/Range", reading),
    ]
    return write_bag(tmp_path / "bag", STORE, messages)


FIXES = """/**:
  ros__parameters:
    sources:
      masts: {preset: navsatfix_anchors}
      rtk: {topic: /rtk, truth: T, truth_position: [latitude, longitude], geodetic: true}
"""


def test_fixes_place_anchors_and_truth_around_the_first_anchor(geodetic_bag, tmp_path):
    (tmp_path / "site.yaml").write_text(FIXES)
    said = []
    with open_recording(geodetic_bag, load_config(tmp_path / "site.yaml"), said.append) as bag:
        places = {p.id: p for batch in bag for p in (*batch.anchors, *batch.truth)}
    assert bag.config.datum == Datum(60.0, 22.0)
    expected = {"T": (0, 55.71), "A": (0, 0), "B": (0, 111.41, 12)}
    assert {k: p.position for k, p in places.items()} == {
        k: pytest.approx(position, abs=0.01) for k, position in expected.items()
    }
    assert {place.frame for place in places.values()} == {""}
    assert bag.dropped == {"bad_position": 1} and "not within 100 km" in said[0]


def test_fixes_beside_anchors_in_metres_need_a_datum(geodetic_bag):
    given, said = {"sources.s.preset": "navsatfix_anchors", "anchors.M": [1, 2]}, []
    assert set(read_network(geodetic_bag, Config.from_parameters(given), said.append)[1]) == {"M"}
    assert "set datum" in said[0]
    anchors = read_network(geodetic_bag, Config.from_parameters(given | {"datum": "60,22"}), len)[1]
    assert set(anchors) == {"A", "B", "M"}


def test_ids_with_colons_pass_through_our_own_topic(tmp_path):
    written = [("phone", "a4:2b:b0:01", 2.5), ("b:", "\\x", 1.5)]
    with BagWriter(tmp_path / "bag") as bag:
        bag.ranges(1.0, Readings.from_rows(written))
    assert rows(read_network(tmp_path / "bag")[0]) == written
