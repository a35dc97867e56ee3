"""The node among others: TF, frames, namespaces and a vendor's driver."""

import importlib.util
import math
from types import SimpleNamespace

import pytest
from diagnostic_msgs.msg import DiagnosticStatus
from geometry_msgs.msg import Point, TransformStamped
from rclpy.qos import DurabilityPolicy, QoSProfile, qos_profile_sensor_data
from sensor_msgs.msg import NavSatFix
from site_driver import ROOM, TAG, Site
from std_msgs.msg import Float64, Header, String

from canonloc_ros.ros import wire
from canonloc_ros.sources.frame_tree import FrameTree
from canonloc_ros.sources.geodetic import Datum

LATCHED = QoSProfile(depth=10, durability=DurabilityPolicy.TRANSIENT_LOCAL)


def test_tf_is_sent_on_request_and_never_for_a_robots_own_frames(ros, generated_messages):
    from tf2_msgs.msg import TFMessage

    quiet = Site(ros, "/quiet").start(generated_messages)
    quiet.locate()
    assert ros.probe.count_publishers("/tf") == 0

    sent = ros.listen(TFMessage, "/tf")
    site, tags = (
        Site(ros).start(generated_messages, publish_tf=True),
        {"tag": TAG, "base_link": TAG},
    )
    site.locate(tags)
    ros.until(lambda: sent, lambda: site.round(tags))
    frames = [transform for message in sent for transform in message.transforms]
    assert {(f.header.frame_id, f.child_frame_id) for f in frames} == {("map", "tag")}
    offset = frames[-1].transform.translation
    assert (offset.x, offset.y) == pytest.approx(TAG, abs=0.01)
    assert frames[-1].transform.rotation.w == 1.0
    assert site.process.output.count("two parents") == 1


def test_without_tf2_msgs_the_node_says_so_and_refuses_other_frames(ros):
    found = importlib.util.find_spec("tf2_msgs")
    if found and "canonloc" not in found.origin:
        pytest.skip("tf2_msgs is installed")
    site = Site(ros).start(publish_tf=True)
    ros.publisher(TransformStamped, "anchors").publish(
        wire.transform(site.header("roof"), "1", (50.0, 50.0))
    )
    ros.until(lambda: "tf2_msgs" in site.message("anchors"))
    assert "tf2_msgs" in site.message("solver") and "tf2_msgs" in site.process.output
    site.locate()


def test_anchors_in_another_frame_wait_for_its_transform(ros, generated_messages):
    from tf2_msgs.msg import TFMessage

    site = Site(ros).start(generated_messages, anchors=False)
    anchors = ros.publisher(TransformStamped, "anchors")
    # In `world`, map is at (1, 1), and hall is at (21, 1) and turned left by a quarter.
    for name, (x, y) in ROOM.items():
        anchors.publish(wire.transform(site.header("hall"), name, (y, 20.0 - x)))
    ros.until(lambda: site.number("anchors", "refused") == 4, site.round)
    assert site.status("anchors").level == DiagnosticStatus.ERROR
    assert "'hall'" in site.message("anchors") and not site.poses

    hall = wire.transform(site.header("world"), "hall", (21.0, 1.0))
    hall.transform.rotation.z = hall.transform.rotation.w = math.sqrt(0.5)
    static = ros.publisher(TFMessage, "/tf_static", LATCHED, subscribers=0)
    static.publish(TFMessage(transforms=[hall]))
    moving = ros.publisher(TFMessage, "/tf")

    def send():
        moving.publish(TFMessage(transforms=[wire.transform(site.header("world"), "map", (1, 1))]))
        site.round()

    site.locate(doing=send)
    ros.until(lambda: site.number("anchors", "refused") == 0, send)


@pytest.mark.parametrize(("roll", "z", "dim"), [(math.pi, 0, 2), (3.14159, 0, 2), (math.pi, 2, 3)])
def test_round_off_in_a_rotation_leaves_a_flat_site_flat(roll, z, dim):
    ceiling = wire.transform(Header(frame_id="map"), "ceiling", (0.0, 0.0, z))
    turn = ceiling.transform.rotation
    turn.x, turn.w = math.sin(roll / 2), math.cos(roll / 2)
    tree = FrameTree()
    tree.add(SimpleNamespace(transforms=[ceiling]), static=True)
    position, _ = tree.transform((30.0, 20.0), "ceiling", "map", 0.0)
    assert position == pytest.approx((30, -20, z)[:dim])


@pytest.mark.parametrize("given", ["config", "table", "topics"])
def test_geodetic_anchors_give_a_fix_for_each_node(ros, tmp_path, given):
    datum = Datum(60.45, 22.27)
    degrees = {name: datum.from_enu(point).tolist() for name, point in ROOM.items()}
    lines = [f"{name},{latitude},{longitude}" for name, (latitude, longitude) in degrees.items()]
    (tmp_path / "anchors.csv").write_text("\n".join(["id,lat,lon", *lines]))
    parameters = {
        "config": {"geodetic_anchors": degrees},
        "table": {"anchors_file": "anchors.csv"},
        "topics": {"sources": {"masts": {"preset": "navsatfix_anchors"}}},
    }[given]
    fixes = ros.listen(NavSatFix, "/canonloc/nodes/tag/fix")
    site = Site(ros).start(anchors=False, **parameters)
    for name, (latitude, longitude) in degrees.items() if given == "topics" else ():
        message = NavSatFix(latitude=latitude, longitude=longitude, altitude=math.nan)
        topic = f"/anchors/A{name}/fix"
        ros.publisher(NavSatFix, topic, LATCHED).publish(message)
        site.anchors[f"A{name}"] = site.anchors.pop(name)

    def is_placed():
        last = (fixes[-1].latitude, fixes[-1].longitude) if fixes else None
        return last and math.dist(datum.to_enu(last), TAG) < 0.02

    ros.until(is_placed, site.round)
    fix = fixes[-1]
    assert fix.header.frame_id == "tag" and math.isnan(fix.altitude) and fix.status.status == 0
    assert 0 < fix.position_covariance[0] < 1 and fix.position_covariance[8] == 1e6


def test_a_boards_serial_lines_are_read_live(ros):
    source = {"preset": "serial_lines", "topic": "serial", "from": "rover"}
    site = Site(ros).start(anchors=False, sources={"board": source})
    entries = [
        f"000{n}[{x:.2f},{y:.2f},0.00]={math.dist(TAG, (x, y)):.2f}" for n, (x, y) in ROOM.items()
    ]
    serial = ros.publisher(String, "serial")
    line = String(data=" ".join(entries))
    site.locate({"rover": TAG}, lambda: serial.publish(line), within=0.05)


def test_a_skewed_clock_is_named_in_the_diagnostics(ros):
    site = Site(ros).start()
    ros.until(
        lambda: "behind the receive time" in site.message("ranges"),
        lambda: site.round(stamp=site.now() - 0.6),
    )


def test_networks_side_by_side_do_not_mix(ros):
    sites = {Site(ros, "/east").start(): TAG, Site(ros, "/west").start(): (8.0, 1.0)}
    ros.until(
        lambda: all(len(site.track("tag")) > 3 for site in sites),
        lambda: [site.round({"tag": place}) for site, place in sites.items()],
    )
    for site, place in sites.items():
        assert all(math.dist(point[:2], place) < 0.01 for _, point in site.track("tag"))


def test_a_vendors_topics_are_discovered_while_running(ros, generated_messages):
    from acme_uwb_msgs.msg import Reply, Round

    source = {
        "type": "acme_uwb_msgs/msg/Round",
        "topic": "/{robot}/uwb",
        "from": "{robot}",
        "to": "{replies[].anchor_id}",
        "range": "replies[].distance_mm",
        "scale": 0.001,
        "invalid": [0],
        "anchor": "{replies[].anchor_id}",
        "anchor_position": "replies[].anchor_position",
    }
    site = Site(ros).start(generated_messages, anchors=False, sources={"acme": source})

    def speak(publisher, position):
        replies = [
            Reply(
                anchor_id=int(name),
                distance_mm=round(1000 * math.dist(position, (x, y))),
                anchor_position=Point(x=x, y=y),
            )
            for name, (x, y) in ROOM.items()
        ]
        silent = Reply(anchor_id=2, anchor_position=replies[1].anchor_position)
        publisher.publish(Round(header=site.header(), replies=[*replies, silent]))

    first = ros.publisher(Round, "/rover/uwb")
    site.locate({"rover": TAG}, lambda: speak(first, TAG))
    second = ros.publisher(Round, "/drone/uwb", qos_profile_sensor_data)
    site.locate({"drone": (7.0, 7.0)}, lambda: speak(second, (7.0, 7.0)))


def test_a_vendor_type_that_is_not_sourced_is_named(ros, generated_messages):
    from acme_uwb_msgs.msg import Round

    missing = {"type": "acme_uwb_msgs/msg/Round", "topic": "/uwb", "range": "replies[].distance_mm"}
    plain = {"type": "std_msgs/msg/Float64", "topic": "/to_{anchor}", "range": "data"}
    sources = {
        "missing": {**missing, "from": "{tag_id}", "to": "{replies[].anchor_id}"},
        "plain": {**plain, "from": "tag", "to": "{anchor}"},
    }
    site = Site(ros).start(sources=sources)
    ros.publisher(Round, "/uwb", subscribers=0)
    ros.until(lambda: "acme_uwb_msgs/msg/Round is not installed" in site.message("ranges"))
    links = {ros.publisher(Float64, f"/to_{n}"): math.dist(TAG, p) for n, p in ROOM.items()}
    site.locate(doing=lambda: [link.publish(Float64(data=d)) for link, d in links.items()])
