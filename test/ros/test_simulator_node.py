"""The range simulator and the demo, as processes."""

import re
import signal
import sys
from pathlib import Path

import numpy as np
import pytest
from geometry_msgs.msg import TransformStamped
from rosgraph_msgs.msg import Clock
from sensor_msgs.msg import PointCloud2, Range

from canonloc_ros.ros.simulation.simulator_output import latched
from canonloc_ros.ros.wire import from_stamp, to_stamp
from canonloc_ros.sources.config import Config
from canonloc_ros.sources.decoder import Decoder

SIMULATOR = "canonloc_ros.ros.simulation.simulator"
DEMO = (sys.executable, "-m", "canonloc_ros.ros.simulation.demo")


@pytest.mark.parametrize(("kind", "topic"), [(Range, "ranges"), (PointCloud2, "range_batch")])
def test_ranges_are_the_distances_between_truth_and_anchors(ros, kind, topic):
    messages, truth = ros.listen(kind, topic), ros.listen(TransformStamped, "truth")
    site = {"sensors": 3, "anchors": 4, "dim": 3, "size": 6.0, "noise": 0.0}
    simulator = ros.start(SIMULATOR, {**site, "batch": kind is PointCloud2})
    ros.until(lambda: len(truth) > 30 and len(messages) > 10)
    anchors = ros.listen(TransformStamped, "anchors", latched(10))
    ros.until(lambda: len(anchors) >= 4)
    places = {(m.child_frame_id, from_stamp(m.header.stamp)): point(m) for m in truth}
    fixed = {message.child_frame_id: point(message) for message in anchors}
    read, errors = Decoder(Config(), print).own(topic), []
    for message in messages:
        time = from_stamp(message.header.stamp)
        readings = read(message, time).readings
        for *names, distance in zip(readings.first, readings.second, readings.ranges, strict=True):
            ends = [fixed.get(str(name), places.get((str(name), time))) for name in names]
            if all(end is not None for end in ends):
                errors.append(distance - np.linalg.norm(ends[0] - ends[1]))
    assert len(errors) > 10
    assert np.abs(errors).max() < 1e-5
    assert len({tuple(place) for place in places.values()}) == len(places)
    assert simulator.interrupt() == 0


def point(message):
    place = message.transform.translation
    return np.array([place.x, place.y, place.z])


def test_the_simulator_follows_simulated_time_back(ros):
    batches = ros.listen(PointCloud2, "range_batch")
    ros.start(SIMULATOR, {"batch": True, "use_sim_time": True})
    clock = ros.publisher(Clock, "/clock")
    for start in (5000.0, 100.0):
        times = iter(np.arange(start, start + 500, 0.05))
        ros.until(
            lambda start=start: (
                sum(-1 < b.header.stamp.sec - start + 0.5 < 500 for b in batches) > 5
            ),
            lambda times=times: clock.publish(Clock(clock=to_stamp(next(times)))),
        )
    assert batches[0].header.stamp.sec > 4000 > batches[-1].header.stamp.sec


def children_of(process):
    pid = process.popen.pid
    return Path(f"/proc/{pid}/task/{pid}/children").read_text().split()


def alive(pids):
    def state(pid):
        try:
            return Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()[0]
        except OSError:
            return "Z"

    return [pid for pid in pids if state(pid) != "Z"]


def start_demo(ros, *options):
    demo = ros.run(*DEMO, "--sensors", 4, "--size", 10, *options)
    ros.until(lambda: len(children_of(demo)) == 3)
    return demo, children_of(demo)


def test_the_demo_reports_draws_and_leaves_nothing(ros, tmp_path):
    picture = tmp_path / "a $name: 1e3 é.png"
    demo, pids = start_demo(ros, "--duration", 4, "--picture", picture)
    assert demo.wait() == 0, demo.output
    assert float(re.search(r"^RMSE (\S+) m", demo.output, re.MULTILINE)[1]) < 0.5
    assert "4/4" in demo.output
    assert picture.read_bytes().startswith(b"\x89PNG")
    assert not alive(pids)


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGKILL])
def test_a_stopped_demo_leaves_nothing(ros, number):
    demo, pids = start_demo(ros, "--duration", 0, "--picture", "")
    if number == signal.SIGINT:
        ros.until(lambda: "RMSE" in demo.output)
    demo.popen.send_signal(number)
    assert demo.wait() == (0 if number == signal.SIGINT else -number)
    ros.until(lambda: not alive(pids))
    assert "Traceback" not in demo.output


@pytest.mark.parametrize(
    ("options", "message"),
    [(["--dropout", 2], "dropout must be between"), (["--picture", "no/a.png"], "be written")],
)
def test_the_demo_refuses_bad_options_before_it_starts(ros, options, message):
    demo = ros.run(*DEMO, *options)
    assert demo.wait() == 2
    assert message in demo.output


def test_the_comparison_refuses_a_bad_parameter(ros):
    process = ros.start("canonloc_ros.ros.simulation.compare", {"duration": "long"})
    assert process.wait() == 2 and "duration must be a number" in process.output
