"""Whatever comes in or breaks, the node goes on, says so, and publishes nothing false."""

import math
import os

import numpy as np
import psutil
from diagnostic_msgs.msg import DiagnosticStatus
from geometry_msgs.msg import PoseWithCovarianceStamped, TransformStamped
from rclpy.serialization import serialize_message
from sensor_msgs.msg import PointCloud2, Range
from site_driver import ROOM, TAG, Site

from canonloc_ros.model.readings import Readings
from canonloc_ros.ros import wire

PLANTED_FAULT = """
import os, pathlib
from canonloc_ros.errors import SolverError
from canonloc_ros.estimation.tracker import Tracker

def step(self, time, step=Tracker.step, fault=pathlib.Path(__file__).with_name("fault")):
    if not fault.exists():
        return step(self, time)
    kind = fault.read_text()
    fault.unlink()
    if kind == "died":
        os._exit(1)
    raise (SolverError if kind == "numerical" else KeyError)(kind)

Tracker.step = step
"""


def cloud(site, rows=4):
    ids = np.full(rows, 7), np.arange(rows) % 4 + 1
    distances = [math.dist(TAG, point) for point in ROOM.values()]
    return wire.range_batch(site.header(), Readings.of(*ids, np.resize(distances, rows)))


def coordinates(site):
    return np.array([(p.position.x, p.position.y) for m in site.poses for p in m.poses])


def test_malformed_messages_are_counted(ros):
    site = Site(ros).start()
    batches = ros.publisher(PointCloud2, "range_batch")
    anchors = ros.publisher(TransformStamped, "anchors")
    clouds = [cloud(site) for _ in range(5)]
    clouds[0].fields = clouds[0].fields[1:]
    clouds[1].data = clouds[1].data[:-3]
    clouds[2].width = 2**32 - 1
    clouds[3].fields[2].offset = 1000
    clouds[4].fields[2].datatype = 99
    for message in [*clouds, PointCloud2()]:
        batches.publish(message)
    links = ["", "tag", ":", "tag:", "a:b:c", "x" * 5000 + ":1"]
    for link in links:
        site.send(link, 1.0)
    for name, point in (("1", (math.nan, 0.0)), ("2", (1e300, 0.0)), ("", (1.0, 1.0))):
        anchors.publish(wire.transform(site.header(), name, point))

    counts = {"malformed_cloud": 6, "bad_frame_id": len(links), "bad_anchor": 3}
    ros.until(lambda: {key: site.number("ranges", f"dropped_{key}") for key in counts} == counts)
    site.locate()
    assert "Traceback" not in site.process.output


def test_bytes_that_are_no_message_do_no_harm(ros):
    site = Site(ros).start()
    data = serialize_message(Range(header=site.header("abc:1"), range=1.0))
    for broken in (data.replace(b"abc", b"\xff\xfe\0"), data[:-8], data[:14]):
        site.ranges.publish(broken)
    site.locate()


def test_absurd_values_and_ids_spoil_nothing(ros):
    site = Site(ros, time=100.0).start()
    odd = {"%s {0} ü/~": (6.0, 6.0), "é" * 60: (2.0, 2.0)}
    site.locate({"tag": TAG, **odd})
    for distance in (1e-30, 1e-9, 1e8, 3e38):
        for variance in (1e-44, 3e38, -1.0, math.nan):
            for anchor in ROOM:
                message = Range(header=site.header(f"wild:{anchor}"), range=distance)
                if hasattr(message, "variance"):
                    message.variance = variance
                site.ranges.publish(message)
            site.round()
            ros.spin(0.03)
    assert np.isfinite(coordinates(site)).all()
    assert all(math.dist(point[:2], TAG) < 0.05 for _, point in site.track("tag"))
    site.locate()
    assert "Traceback" not in site.process.output


def test_intake_goes_on_during_a_slow_solve_and_its_queue_is_bounded(ros):
    site = Site(ros).start(queue_size=1000)
    (tracker,) = psutil.Process(site.process.popen.pid).children()
    tracker.suspend()
    batches = ros.publisher(PointCloud2, "range_batch")
    ros.until(lambda: site.number("solver", "skipped") > 2)
    for _ in range(20):
        batches.publish(cloud(site, 500))
    for k in range(900):
        site.send(f"broken{k}", 1.0)
    ros.until(lambda: site.number("ranges", "dropped") == 9900)
    assert site.number("ranges", "received") == 10_000
    assert site.number("ranges", "queued") == 1000
    assert site.number("ranges", "dropped_queue_full") == 9000
    ros.until(lambda: "cannot keep up" in site.message("solver"))
    assert len(site.process.output.splitlines()) < 10

    tracker.resume()
    site.locate()
    tracker.suspend()
    ros.spin(0.3)
    assert site.process.interrupt() == 0  # in mid-solve


def test_a_failed_solve_is_reported_and_the_next_works(ros, tmp_path):
    (tmp_path / "sitecustomize.py").write_text(PLANTED_FAULT)
    paths = os.pathsep.join(filter(None, [str(tmp_path), os.environ.get("PYTHONPATH")]))
    site = Site(ros).start({"PYTHONPATH": paths})
    for count, kind in enumerate(("numerical", "defect", "died"), 1):
        site.locate()
        (tmp_path / "next").write_text(kind)
        (tmp_path / "next").rename(tmp_path / "fault")
        ros.until(lambda count=count: site.number("solver", "failures") == count, site.round)
        assert site.status("solver").level == DiagnosticStatus.ERROR
        assert kind in site.message("solver")
    site.locate()


def test_nodes_past_the_limit_are_dropped_and_topics_follow_the_nodes(ros):
    site = Site(ros, time=100.0).start(max_nodes=8, max_node_topics=2, node_timeout=3.0)
    tags = {f"t{k}": (1.0 + k, 3.0) for k in range(8)}
    admitted = dict(list(tags.items())[:4])
    site.locate(admitted)
    ros.until(lambda: site.number("ranges", "dropped") > 0, lambda: site.round(tags))
    assert "dropped" in site.message("ranges")
    assert {name for message in site.ids for name in message.name} == set(admitted)
    assert site.number("nodes", "pose_topics") == 2

    wanted = [ros.listen(PoseWithCovarianceStamped, f"/canonloc/nodes/{t}/pose") for t in admitted]
    ros.until(lambda: all(wanted), lambda: site.round(admitted))
    site.locate({"t7": tags["t7"]})  # once the others are forgotten
    ros.until(lambda: site.number("nodes", "pose_topics") <= 1, site.tick)
    ros.until(lambda: ros.probe.count_publishers("/canonloc/nodes/t0/pose") == 0)


def test_all_anchors_lost_and_back(ros):
    site = Site(ros, time=100.0).start()
    tags = {"a": TAG, "b": (6.0, 2.0), "c": (7.0, 6.0)}

    def among_themselves():
        for first, second in ("ab", "bc", "ca"):
            site.send(f"{first}:{second}", math.dist(tags[first], tags[second]))
        site.tick()

    site.locate(tags, lambda: (site.round(tags), among_themselves()))
    ros.until(lambda: site.number("nodes", "localized") == 3, lambda: site.round(tags))
    ros.until(lambda: site.number("nodes", "unlocalizable") == 3, among_themselves)
    lost = site.time
    ros.until(lambda: site.time > lost + 3, among_themselves, period=0.02)
    assert all(time <= lost for time, _ in site.track("a"))
    assert all(math.dist(point[:2], TAG) < 0.1 for _, point in site.track("a"))
    site.locate({name: (x + 1, y - 1) for name, (x, y) in tags.items()})
