"""The declarative adapter, its presets and its plug-ins."""

import re
from pathlib import Path

import numpy as np
import pytest
import yaml

pytest.importorskip("rosbags")
from vendor_messages import build, header, typestore, write_bag

from canonloc_ros.errors import InputError
from canonloc_ros.sources.adapter.patterns import TopicPattern
from canonloc_ros.sources.adapter.presets import PRESETS
from canonloc_ros.sources.adapter.source import KEYS, Source
from canonloc_ros.sources.config import Config, load_config
from canonloc_ros.sources.decoder import Decoder
from canonloc_ros.sources.recording import open_recording
from canonloc_ros.sources.records import Place

NOW = 100.0
DOCS = (Path(__file__).parents[2] / "docs" / "radios.md").read_text()
POINT = "geometry_msgs/Point"
# Of each driver's message, the fields that its preset reads, with the driver's names and types.
STORE = typestore(
    {
        "nlink_parser/Node": "uint8 role; uint8 id; float32 dis",
        "nlink_parser/Tag": "uint8 id; float32[8] dis_arr",
        "nlink_parser/Tag4": "uint8 id; Node[] anchors",
        **{
            f"nlink_parser/LinktrackNodeframe{k}": "uint8 role; uint8 id; Node[] nodes"
            for k in "235"
        },
        "nlink_parser/LinktrackNodeframe4": "uint8 id; Tag4[] tags",
        "nlink_parser/LinktrackTagframe0": "uint8 id; float32[8] dis_arr",
        "nlink_parser/LinktrackAnchorframe0": "uint8 id; Tag[] nodes",
        "gtec_msgs/Ranging": "int16 anchorId; int16 tagId; int32 range",
        "gtec_msgs/PozyxRanging": "int32 originId; int32 destinationId; int32 range",
        "dwm1001_ros_interfaces/Anchor": f"string id; {POINT} location; float32 dist",
        "dwm1001_ros_interfaces/UWBMeas": "Anchor[] measurements",
        "uwb_ros/RangeStamped": "float32 range; uint8 from_id; uint8 to_id",
        "uwb_driver/UwbRange": f"uint8 requester_id; uint8 responder_id; float32 distance; "
        f"{POINT} responder_location",
        "viral/UwbRange": "uint8 requester_id; uint8 responder_id; uint8 antenna; "
        f"float32 distance; {POINT} responder_location; {POINT} rqst_antenna_offset",
        "uwb_driver/UwbEcho": f"uint8 requester_id; uint8 responder_id; float32 distance; "
        f"{POINT} responder_location",
        "bitcraze_lps_estimator/RangeArray": "float32[] ranges; bool[] valid",
        "mrs_msgs/One": "uint64 id; sensor_msgs/Range range; float64 variance",
        "mrs_msgs/RangeWithCovarianceArrayStamped": "std_msgs/Header header; One[] ranges",
        "marvelmind_ros2_msgs/BeaconDistance": "uint8 address_hedge; uint8 address_beacon; "
        "float64 distance_m",
        "marvelmind_ros2_msgs/BeaconPositionAddressed": "uint8 address; float64 x_m; "
        "float64 y_m; float64 z_m",
        "common_msgs/UWB_FullRangeInfo": "uint32 nodeId; uint32 responderId; uint8 rangeStatus; "
        "uint32 precisionRangeMm",
        "ported/UWBEchoedRangeInfo": "uint32 requester_id; uint32 responder_id; "
        "uint32 precision_range_mm",
        "acme_uwb_msgs/Reply": "uint16 anchor_id; int32 distance_mm; float32 variance_mm2; "
        f"{POINT} anchor_position",
        "acme_uwb_msgs/Round": "std_msgs/Header header; uint16 tag_id; Reply[] replies",
    }
)
XYZ = {"x": 1.0, "y": 2.0, "z": 3.0}
NODES = {"role": 2, "id": 0, "nodes": [{"role": 1, "id": 0, "dis": 2.5}]}
NTU = {"requester_id": 200, "responder_id": 100, "distance": 2.5, "responder_location": XYZ}
UNKNOWN = {**NTU, "responder_location": dict.fromkeys("xyz", 9999.0)}
# preset: topic, type, message, links that are 2.5 m long, anchors at (1, 2, 3)
DRIVERS = {
    **{
        f"nooploop_nodeframe{k}": ("/n", f"nlink_parser/LinktrackNodeframe{k}", NODES, "T0:A0", "")
        for k in "235"
    },
    "nooploop_nodeframe4": (
        *("/n", "nlink_parser/LinktrackNodeframe4"),
        {"tags": [{"id": 1}, {"id": 2, "anchors": [{"id": k, "dis": 2.5} for k in (3, 4)]}]},
        *("T2:A3 T2:A4", ""),
    ),
    "nooploop_tagframe0": (
        *("/n", "nlink_parser/LinktrackTagframe0"),
        *({"id": 1, "dis_arr": [2.5, 0, 2.5]}, "T1:A0 T1:A2", ""),
    ),
    "nooploop_anchorframe0": (
        *("/n", "nlink_parser/LinktrackAnchorframe0"),
        *({"id": 9, "nodes": [{"id": 1, "dis_arr": [0, 2.5]}]}, "T1:A1", ""),
    ),
    "gtec": ("/g", "gtec_msgs/Ranging", {"range": 2500}, "T0:A0", ""),
    "gtec_anchors": (
        *("/gtec/toa/anchors", "visualization_msgs/MarkerArray"),
        *({"markers": [{"id": 4, "pose": {"position": XYZ}}]}, "", "A4"),
    ),
    "gtec_pozyx": (
        *("/g", "gtec_msgs/PozyxRanging"),
        *({"originId": 0x6A2B, "destinationId": 7, "range": 2500}, "6A2B:0007", ""),
    ),
    "tiers_dwm1001": (
        *("/dwm1001/net/tag/drone/to/anchor/AN0/distance", "std_msgs/Float64"),
        *({"data": 2.5}, "drone:AN0", ""),
    ),
    "tiers_dwm1001_anchors": (
        *("/dwm1001/anchor/AN0/position", "geometry_msgs/PoseStamped"),
        *({"pose": {"position": XYZ}}, "", "AN0"),
    ),
    "ctu_dwm1001": (
        *("/uwb/ID_5722/distances", "dwm1001_ros_interfaces/UWBMeas"),
        {"measurements": [{"id": "0E11", "dist": 2.5, "location": XYZ}, {"id": "B", "dist": 2.5}]},
        *("5722:0E11 5722:B", "0E11"),
    ),
    "decar": ("/u", "uwb_ros/RangeStamped", {"from_id": 10, "to_id": 1, "range": 2.5}, "10:1", ""),
    "ntu": ("/u", "uwb_driver/UwbRange", NTU, "200:100", "100"),
    "ntu_viral": ("/u", "viral/UwbRange", {**NTU, "antenna": 1}, "200_1:100", "100"),
    "ntu_echo": ("/u", "uwb_driver/UwbEcho", UNKNOWN, "200:100", ""),
    "bitcraze_lps": (
        *("/cf1/ranging", "bitcraze_lps_estimator/RangeArray"),
        *({"ranges": [9.0, 2.5], "valid": [False, True]}, "cf1:1", ""),
    ),
    "mrs": (
        *("/u", "mrs_msgs/RangeWithCovarianceArrayStamped"),
        {
            "header": header(NOW, "uav1"),
            "ranges": [
                {"id": 2**63 + 1, "range": {"range": 2.5, "max_range": 100.0}},
                {"id": 3, "range": {"range": 101.0, "max_range": 100.0}},
            ],
        },
        *(f"uav1:{2**63 + 1}", ""),
    ),
    "marvelmind": (
        *("/b", "marvelmind_ros2_msgs/BeaconDistance"),
        *({"address_hedge": 5, "address_beacon": 2, "distance_m": 2.5}, "5:2", ""),
    ),
    "marvelmind_anchors": (
        *("/b", "marvelmind_ros2_msgs/BeaconPositionAddressed"),
        *({"address": 2, "x_m": 1.0, "y_m": 2.0, "z_m": 3.0}, "", "2"),
    ),
    "serial_lines": (
        "/s",
        "std_msgs/String",
        {"data": "0E11[1.00,2.00,3.00]=2.50"},
        "tag:0E11",
        "0E11",
    ),
    "navsatfix_anchors": (
        *("/anchors/A/fix", "sensor_msgs/NavSatFix"),
        *({"latitude": 60.0, "longitude": 22.0, "altitude": 3.0}, "", "A"),
    ),
    "time_domain": (
        *("/t", "common_msgs/UWB_FullRangeInfo"),
        *({"nodeId": 1, "responderId": 2, "precisionRangeMm": 2500}, "1:2", ""),
    ),
    "time_domain_echo": (
        *("/t", "ported/UWBEchoedRangeInfo"),
        *({"requester_id": 1, "responder_id": 2, "precision_range_mm": 2500}, "1:2", ""),
    ),
}
ROUND = {
    "header": header(NOW - 0.25, "robot"),
    "tag_id": 26,
    "replies": [
        {"anchor_id": 1, "distance_mm": 2500, "variance_mm2": 400.0, "anchor_position": XYZ},
        {"anchor_id": 2},
        {"anchor_id": 3, "distance_mm": 4000, "anchor_position": {"x": 5.0}},
    ],
}
ACME = {
    "type": "acme_uwb_msgs/Round",
    "from": "{tag_id}",
    "to": "{replies[].anchor_id}",
    "range": "replies[].distance_mm",
    "scale": 0.001,
    "invalid": [0],
}


def adapt(keys, message=None, topic="/r1/uwb", **config):
    message = message or build(STORE, "acme_uwb_msgs/Round", ROUND)
    said = []
    decoder = Decoder(Config(sources=(Source("s", keys),), **config), said.append)
    read = decoder.adapted(topic, getattr(message, "__msgtype__", ""))
    return read(message, NOW), decoder, said


def links(batch):
    readings = batch.readings
    return " ".join(map("{}:{}".format, readings.first, readings.second)) if readings else ""


@pytest.mark.parametrize("preset", [name for name in PRESETS if "canonloc" not in name])
def test_each_preset_reads_its_driver_and_is_recognised(preset, tmp_path):
    topic, kind, values, expected, anchors = DRIVERS[preset]
    batch, _, _ = adapt({"preset": preset}, build(STORE, kind, values), topic)
    assert links(batch) == expected
    assert not expected or batch.readings.ranges == pytest.approx(2.5)
    place = pytest.approx((0, 0, 3) if preset == "navsatfix_anchors" else (1, 2, 3), abs=1e-6)
    assert {a.id: a.position for a in batch.anchors} == dict.fromkeys(anchors.split(), place)
    messages = [(topic, NOW, kind, values), ("/other", NOW, *DRIVERS["gtec"][1:3])]
    with open_recording(write_bag(tmp_path / "bag", STORE, messages), warn=len) as recording:
        assert preset in [source.given["preset"] for source in recording.config.sources]
    assert f"`{preset}`" in DOCS


@pytest.mark.parametrize(
    ("keys", "expected"),
    [
        ({"from": "0x{tag_id:04X}", "to": "A{replies[#]}"}, "0x001A:A0 0x001A:A2"),
        ({"from": "{header.frame_id}", "ignore": ["3"]}, "robot:1"),
        ({"from": "{robot}", "topic": "/{robot}/uwb", "rename": {"r1": "007"}}, "007:1 007:3"),
        ({"from": "me", "to": "{replies[0].anchor_id|a,b}", "max": 3000}, "me:b"),
        ({"valid": "replies[].variance_mm2"}, "26:1"),
        ({"valid": "replies[].anchor_id", "valid_values": [3]}, "26:3"),
    ],
)
def test_ids_and_validity(keys, expected):
    batch, _, said = adapt(ACME | keys)
    assert links(batch) == expected and not said


@pytest.mark.parametrize(
    ("keys", "time"),
    [
        ({}, NOW - 0.25),
        ({"stamp": "receipt"}, NOW),
        ({"stamp": "header.stamp.sec", "stamp_scale": 1.005}, 99 * 1.005),
    ],
)
def test_stamps(keys, time):
    assert adapt(ACME | keys)[0].readings.times == pytest.approx(time)


def test_rclpy_and_rosbags_messages_read_alike():
    serialization = pytest.importorskip("rclpy.serialization")
    pytest.importorskip("ros_messages").generate()
    from acme_uwb_msgs.msg import Round

    offline = build(STORE, "acme_uwb_msgs/Round", ROUND)
    data = bytes(STORE.serialize_cdr(offline, offline.__msgtype__))
    keys = {"variance": "replies[].variance_mm2", "anchor_position": "replies[].anchor_position"}
    for message in (offline, serialization.deserialize_message(data, Round)):
        batch, decoder, _ = adapt(ACME | keys, message)
        assert links(batch) == "26:1 26:3"
        np.testing.assert_allclose(batch.readings.sigmas, [0.02, np.nan])
        assert batch.anchors == (Place("1", (1, 2, 3), NOW - 0.25), Place("3", (5, 0), NOW - 0.25))
        assert decoder.dropped == {"no_range": 1}


def test_a_survey_overrides_the_positions_in_range_messages():
    keys = ACME | {"anchor_position": "replies[].anchor_position"}
    assert [place.id for place in adapt(keys, anchors={"1": (0, 0)})[0].anchors] == ["3"]


def test_truth_from_tf_has_each_entry_s_stamp_and_frame():
    entry = {"header": header(99.5, "/w"), "child_frame_id": "R", "transform": {"translation": XYZ}}
    message = build(STORE, "tf2_msgs/TFMessage", {"transforms": [entry]})
    keys = {
        "topic": "tf",
        "truth": "{transforms[].child_frame_id}",
        "truth_position": "transforms[]",
    }
    assert adapt(keys, message, "/tf")[0].truth == (Place("R", (1, 2, 3), 99.5, "w"),)


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ({"from": "{tag}"}, "no field 'tag' among header, tag_id, replies"),
        ({"from": "{replies.anchor_id}"}, "write [] after the name of an array"),
        ({"from": "{header}"}, "a message with the fields stamp, frame_id"),
        ({"from": "{replies[5].anchor_id}"}, "needs element 5 of an array of 3"),
        ({"sigma": "tag_id[]"}, "a field that is no array"),
    ],
)
def test_a_source_that_does_not_fit_says_why(keys, cause):
    batch, decoder, said = adapt(ACME | keys)
    assert batch is None and decoder.dropped["adapter_error"] == 1
    assert cause in said[0] and "sources.s on /r1/uwb" in said[0]


def test_a_field_name_without_braces_is_pointed_out():
    assert 'write "{tag_id}"' in adapt(ACME | {"from": "tag_id"})[2][0]


@pytest.mark.parametrize(
    ("pattern", "topic", "namespace", "captures"),
    [
        ("/n_{a}/n_{b}", "/n_1/n_22", "/", {"a": "1", "b": "22"}),
        ("/*/uwb", "/a/b/uwb", "/", None),
        ("/**/uwb", "/uwb", "/", {}),
        ("uwb", "/left/robot/uwb", "/left", {}),
        ("uwb", "/leftover/uwb", "/left", None),
        ("uwb", "/my_uwb", "/", None),
        ("/right/uwb", "/right/uwb", "/left", {}),
    ],
)
def test_topic_patterns(pattern, topic, namespace, captures):
    assert TopicPattern(pattern).match(topic, namespace) == captures


def test_the_plug_in_of_the_docs(tmp_path, monkeypatch):
    (tmp_path / "acme_canonloc.py").write_text(
        re.search(r"# acme_canonloc.py\n(.*?)```", DOCS, re.S)[1]
    )
    points = re.search(r'"(canonloc\.sources)": \["(.*?)"\]', DOCS)
    info = tmp_path / "acme-1.0.dist-info"
    info.mkdir()
    (info / "METADATA").write_text("Name: acme\nVersion: 1.0\n")
    (info / "entry_points.txt").write_text(f"[{points[1]}]\n{points[2]}\nbroken = missing:X\n")
    monkeypatch.syspath_prepend(tmp_path)

    def line(text):
        return adapt(
            {"preset": "acme_serial"},
            build(STORE, "std_msgs/String", {"data": text}),
            "/acme/serial",
        )

    batch = line("T1 A1=250 007=400")[0]
    assert (links(batch), batch.readings.ranges.tolist()) == ("T1:A1 T1:007", [2.5, 4.0])
    assert line("T1 garbage")[1].dropped == {"adapter_error": 1}
    with pytest.raises(InputError, match="the plug-in 'broken' failed to load"):
        Source("s", {"preset": "broken"})


def test_the_docs_list_every_key_and_their_configs_load(tmp_path):
    assert [key for key in KEYS if f"`{key}`" not in DOCS] == []
    blocks = re.findall(r"```yaml\n(.*?)```", DOCS, re.S)
    assert len(blocks) > 2
    for block in blocks:
        tree = yaml.safe_load(block)
        tree = tree if "/**" in tree else {"/**": {"ros__parameters": tree}}
        (tmp_path / "config.yaml").write_text(yaml.safe_dump(tree))
        (tmp_path / "anchors.csv").write_text("id,x,y\nA,0,0\n")
        config = load_config(tmp_path / "config.yaml")
        assert config.sources and not config.notes
