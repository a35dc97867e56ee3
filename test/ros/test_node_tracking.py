"""The node's main job, over DDS."""

import json
import math

import numpy as np
import pytest
from diagnostic_msgs.msg import DiagnosticStatus
from geometry_msgs.msg import PoseWithCovarianceStamped, TransformStamped
from rclpy.qos import DurabilityPolicy, QoSProfile, qos_profile_sensor_data
from sensor_msgs.msg import PointCloud2, Range
from site_driver import ROOM, TAG, Site, values
from visualization_msgs.msg import MarkerArray

from canonloc_ros.model.readings import Readings
from canonloc_ros.ros import wire
from canonloc_ros.sources.names import topic_token


def test_ranges_in_and_every_topic_out(ros):
    site = Site(ros).start()
    tags = {"tag": TAG, "0x1A-2B": (7.0, 2.0), "0x1A_2B": (5.0, 6.0)}
    topics = {name: f"/canonloc/nodes/{topic_token(name)}/pose" for name in tags}
    single = {name: ros.listen(PoseWithCovarianceStamped, topics[name]) for name in tags}
    markers = ros.listen(MarkerArray, "/canonloc/markers")
    site.locate(tags)
    ros.until(
        lambda: markers and all(len(m) > 5 for m in single.values()), lambda: site.round(tags)
    )
    ros.spin(0.5)

    for name, position in tags.items():
        message = single[name][-1]
        point, covariance = message.pose.pose.position, message.pose.covariance.reshape(6, 6)
        assert message.header.frame_id == "map"
        assert (point.x, point.y, point.z) == pytest.approx((*position, 0.0), abs=0.01)
        assert 0 < covariance[0, 0] < 0.05 and covariance[0, 1] == pytest.approx(covariance[1, 0])
        assert (np.diag(covariance)[2:] >= 1e6).all()
    assert markers[-1].markers

    solved = [m for m in site.optimality if values(m)["stop"] != "nothing to solve"][-1]
    stamp, report = solved.header.stamp, values(solved)
    ros.until(lambda: any(message.header.stamp == stamp for message in site.poses))
    assert len({tuple(values(message)) for message in site.optimality}) == 1
    assert (report["step_optimal"], report["verdict"]) == ("true", "certified")
    assert report["window_optimal"] == "true" and int(report["window_readings"]) >= 12
    assert float(report["within_ellipse"]) == 1.0
    assert (report["fit"], report["unambiguous"]) == ("good", "true")
    assert float(report["stamp"]) == pytest.approx(wire.from_stamp(stamp), abs=1e-5)

    assert site.process.interrupt() == 0
    assert "Traceback" not in site.process.output


def test_batches_and_single_readings_name_the_same_devices(ros):
    site = Site(ros).start()
    batches = ros.publisher(PointCloud2, "range_batch")
    distances = [math.dist(TAG, point) for point in ROOM.values()]
    two = Readings.of(np.array([7, 7]), np.array([1, 2]), distances[:2])

    def send():
        batches.publish(wire.range_batch(site.header(), two))
        site.send("7:3", distances[2])

    site.locate({"7": TAG}, send)


def test_readings_that_are_no_ranges_are_counted_by_reason(ros):
    site = Site(ros).start(radio_range=50.0)
    for distance in (-4500, -0.1, math.nan, math.inf, 60.0):
        site.send("tag:1", distance)
    site.send("tag:tag", 1.0)
    site.locate()
    ros.until(lambda: site.number("ranges", "dropped") == 6)
    counts = {"not_positive": 2, "not_finite": 2, "self_link": 1, "beyond_range": 1}
    assert {key: site.number("ranges", f"dropped_{key}") for key in counts} == counts
    assert all(math.dist(point[:2], TAG) < 0.01 for _, point in site.track("tag"))


def test_both_directions_make_one_link(ros):
    site = Site(ros, time=100.0).start()

    def send():
        for anchor, point in ROOM.items():
            site.send(f"tag:{anchor}", math.dist(TAG, point) - 0.04 * (anchor == "1"))
            site.send(f"{anchor}:tag", math.dist(TAG, point) + 0.04 * (anchor == "1"))
        site.tick()

    site.locate(doing=send, within=0.003)  # either direction alone is 0.02 m off
    ros.until(lambda: site.optimality and values(site.optimality[-1])["links"] == "4", send)


def test_map_coordinates_lose_no_precision(ros):
    shift = np.array([388096.0, 3948996.0])
    near, far = Site(ros, "/near"), Site(ros, "/far")
    near.start()
    far.start(anchors=False)
    anchors = ros.publisher(TransformStamped, "/far/anchors")
    for name, point in ROOM.items():
        anchors.publish(wire.transform(far.header("map"), name, shift + point))

    def agree():
        a, b = near.track("tag"), far.track("tag")
        return a and b and np.abs(b[-1][1][:2] - shift - a[-1][1][:2]).max() < 1e-6

    ros.until(agree, lambda: (near.round(), far.round()))
    assert near.is_at("tag", TAG)


@pytest.mark.parametrize("stamp", [0.0, 1000.0])
def test_useless_stamps_give_way_to_the_receive_time(ros, stamp):
    site = Site(ros).start()
    start = site.now()
    ros.until(lambda: len(site.track("tag")) > 5, lambda: site.round(stamp=stamp))
    assert all(start < time < site.now() for time, _ in site.track("tag"))
    assert site.is_at("tag", TAG)
    assert site.process.output.count("receive time") == 1


def test_a_clock_that_jumps_back_resets_and_a_late_message_does_not(ros):
    site = Site(ros, time=500.0).start()
    site.locate()
    site.locate(doing=lambda: site.round(stamp=site.time - 0.05))
    ros.until(lambda: len(site.poses) > 5, lambda: site.round(stamp=site.time - 0.05))
    assert (np.diff([time for time, _ in site.track("tag")]) > 0).all()
    site.diagnostics.clear()
    assert ros.until(lambda: site.value("solver", "resets")) == "0"

    site.time = 100.0
    ros.until(lambda: site.number("solver", "resets") == 1, site.tick)
    site.locate({"tag": (8.0, 1.0)})
    assert all(time < 500 and point[0] > 7.9 for time, point in site.track("tag"))


def test_the_last_readings_are_solved_when_the_clock_stops(ros):
    site = Site(ros, time=100.0).start(rate=0.01)
    site.round()
    ros.until(lambda: site.is_at("tag", TAG))


def test_any_publisher_connects_and_silence_shows(ros):
    latched = QoSProfile(depth=10, durability=DurabilityPolicy.TRANSIENT_LOCAL)
    site = Site(ros, qos=None)
    early = ros.publisher(TransformStamped, "anchors", latched, subscribers=0)
    for name in "12":
        early.publish(wire.transform(site.header("map", stamp=1.0), name, ROOM[name]))
    site.start(anchors=False)
    assert site.status("ranges").level == DiagnosticStatus.WARN
    assert "no publisher on /ranges" in site.message("ranges")
    ros.until(lambda: site.number("anchors", "anchors") == 2)

    for name, qos in (("3", 10), ("4", qos_profile_sensor_data)):
        anchors = ros.publisher(TransformStamped, "anchors", qos)
        message = wire.transform(site.header(), name, ROOM[name])
        ros.until(
            lambda name=name: site.number("anchors", "anchors") == int(name),
            lambda anchors=anchors, message=message: anchors.publish(message),
        )
    site.ranges = ros.publisher(Range, "ranges", qos_profile_sensor_data)
    site.locate()
    ros.until(lambda: site.status("ranges").level == DiagnosticStatus.OK, site.round)
    ros.until(lambda: "No ranges received for" in site.message("ranges"))


def test_a_quiet_tag_ages_is_not_restamped_and_resumes(ros):
    site = Site(ros, time=100.0).start()
    other = {"other": (6.0, 2.0)}
    site.locate({"tag": TAG, **other})
    ros.until(lambda: site.number("ranges", "queued") == 0 and site.poses, site.tick)
    quiet_from = site.time
    for _ in range(50):
        site.tick()
        site.round(other)
        ros.spin(0.01)
    ros.until(lambda: site.number("nodes", "oldest_age") > 9)
    ros.until(lambda: site.message("nodes").startswith("Not heard lately: tag"))
    assert "age" in site.value("nodes", "node tag")
    assert all(time <= quiet_from + 1.0 for time, _ in site.track("tag"))

    site.send("tag:1", 5.0)  # one range fixes nothing
    ros.until(lambda: site.number("nodes", "oldest_age") < 9, lambda: site.round(other))
    assert all(time <= quiet_from + 1.0 for time, _ in site.track("tag"))
    site.locate({"tag": (5.0, 5.0)})


def test_a_moving_anchor_is_followed(ros):
    site = Site(ros, time=100.0).start()
    anchors = ros.publisher(TransformStamped, "anchors")
    site.locate()

    def drive():
        site.anchors["1"] = (max(site.anchors["1"][0] - 0.05, -2.0), 0.0)
        anchors.publish(wire.transform(site.header("map"), "1", site.anchors["1"]))
        site.round()

    ros.until(lambda: site.anchors["1"][0] == -2.0, drive)
    site.locate(doing=drive)
    ros.until(lambda: values(site.optimality[-1])["rejected_links"] == "0", drive)


def test_a_deep_verdict_names_its_solve(ros):
    """Most of these nodes hear no anchor, so the first level cannot decide."""
    site = Site(ros, time=100.0)
    site.anchors = {"a": (0.0, 0.0), "b": (12.0, 0.0), "c": (12.0, 12.0), "d": (0.0, 12.0)}
    site.start(sigma=0.01)
    random = np.random.default_rng(0)
    nodes = {
        f"n{k}": 1.5 + 3 * np.array(divmod(k, 4)) + random.normal(0, 0.3, 2) for k in range(16)
    }
    points = [*nodes.items(), *site.anchors.items()]
    links = {
        f"{a}:{b}": math.dist(p, q) + random.normal(0, 0.01)
        for k, (a, p) in enumerate(nodes.items())
        for b, q in points[k + 1 :]
        if math.dist(p, q) < 5.5
    }

    def send():
        """A round at a time, so that on a busy machine the clock does not outrun the node."""
        total = site.number("ranges", "received") + len(links)
        for link, distance in links.items():
            site.send(link, distance)
        ros.until(lambda: site.number("ranges", "received") == total)
        site.tick()

    ros.until(lambda: site.status("ranges"))
    site.locate(nodes, send, within=0.1)

    ros.until(lambda: site.optimality, send)

    def examined():
        report = values(site.optimality[-1])
        return report["deep_verdict"] != "unknown" and report["deep_solve"] == report["solve"]

    ros.until(examined)  # with the clock stopped, the last solve gets its turn
    report = values(site.optimality[-1])
    assert report["verdict"] != "certified"
    assert report["deep_stamp"] == report["stamp"]
    assert 0 < float(report["deep_lower_bound"]) <= float(report["deep_cost"])
    assert set(json.loads(report["deep_radii"])) == set(nodes)
    assert len({tuple(values(message)) for message in site.optimality}) == 1
