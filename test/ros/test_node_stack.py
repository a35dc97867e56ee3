"""The node among others: TF, frames, namespaces and a vendor's driver."""

import importlib.util
import math

import pytest
from diagnostic_msgs.msg import DiagnosticStatus
from geometry_msgs.msg import Point, TransformStamped
from rclpy.qos import DurabilityPolicy, QoSProfile, qos_profile_sensor_data
from site_driver import ROOM, TAG, Site
from std_msgs.msg import Float64

from canonloc_ros.ros import wire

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
