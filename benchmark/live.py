"""The node as a process under load over loopback DDS, and a soak of an hour of simulated time.

python -m benchmark.live [--quick] [batches] [singles] [soak]
"""

from __future__ import annotations

import argparse
import contextlib
import dataclasses
import itertools
import struct
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import psutil
from geometry_msgs.msg import PoseArray
from nav_msgs.msg import Odometry
from rclpy.qos import QoSProfile, ReliabilityPolicy
from rclpy.serialization import deserialize_message, serialize_message
from sensor_msgs.msg import PointCloud2, Range
from std_msgs.msg import Header

from canonloc_ros import Readings
from canonloc_ros.ros import wire
from canonloc_ros.simulation.settings import RadioSettings, RobotSettings, SiteSettings
from canonloc_ros.simulation.timed import Simulation

TESTS = Path(__file__).resolve().parents[1] / "test"
sys.path += [str(TESTS), str(TESTS / "ros")]
from ros_harness import Network, open_network  # noqa: E402
from site_driver import Site  # noqa: E402

WARM_UP = 3.0  # s after the cold start, for advertising the per-node topics
EMPTY_SUBSCRIBER = """
import itertools, sys, rclpy
from rclpy.qos import QoSProfile, ReliabilityPolicy
from sensor_msgs.msg import Range
rclpy.init()
node, count = rclpy.create_node("empty"), itertools.count()
qos = QoSProfile(depth=4000, reliability=ReliabilityPolicy[sys.argv[1]])
node.create_subscription(Range, "ranges", lambda message: next(count), qos)
try:
    rclpy.spin(node)
except BaseException:
    print(next(count))
"""


@contextlib.contextmanager
def network() -> Iterator[Network]:
    with tempfile.TemporaryDirectory() as folder, open_network(Path(folder)) as ros:
        yield ros


def start(ros: Network, simulation: Simulation, clock: float | None = None, **settings) -> Site:
    """A node with default settings, whose poses are kept as (arrival time, bytes)."""
    site = Site(ros, time=clock, qos=None)
    for subscription in list(ros.probe.subscriptions):
        if subscription.topic_name.endswith(("/poses", "/optimality")):
            ros.probe.destroy_subscription(subscription)
    ros.probe.create_subscription(
        PoseArray, "/canonloc/poses", lambda m: site.poses.append((site.now(), m)), 100, raw=True
    )
    site.anchors = {name: point.tolist() for name, point in simulation.anchors.items()}
    return site.start(sigma=0.0, **settings)


def stamp_of(data: bytes) -> float:
    seconds, nanoseconds = struct.unpack_from("<iI", data, 4)
    return seconds + nanoseconds / 1e9


def family(site: Site) -> list[psutil.Process]:
    node = psutil.Process(site.process.popen.pid)
    return [node, *node.children(recursive=True)]


def cpu_seconds(site: Site) -> float:
    """Of the node and its workers, but for those that run at low priority."""
    processes = family(site)
    return sum(sum(p.cpu_times()[:2]) for p in processes if p.nice() == processes[0].nice())


def megabytes(site: Site) -> list[float]:
    """Resident memory of the node, its tracker, and then the other workers."""
    processes = sorted(family(site), key=psutil.Process.create_time)
    return [process.memory_info().rss / 2**20 for process in processes]


def batches(settings: SiteSettings, rounds_per_second: int, seconds: float) -> str:
    """Ten clouds a second, which share out the links of each round. Timed after the cold start."""
    simulation, parts, sizes = Simulation(settings), 10 // rounds_per_second, []
    with network() as ros:
        site = start(ros, simulation)
        publisher = ros.publisher(PointCloud2, "range_batch", 20)
        begin = site.now()

        def send_for(duration: float) -> None:
            for tick in range(len(sizes), len(sizes) + round(10 * duration)):
                readings = simulation.measure(tick / 10).readings
                due = readings[(readings.first + readings.second + tick) % parts == 0]
                ros.spin(max(begin + tick / 10 - site.now(), 0.001))
                publisher.publish(wire.range_batch(site.header(stamp=begin + tick / 10), due))
                sizes.append(len(due))

        while not (site.ids and len(site.ids[-1].name) >= 0.9 * settings.sensors):
            if site.now() > begin + 120:
                return f"| {settings.sensors:,} | not localized within 120 s |"
            send_for(0.1)
        cold = site.now() - begin
        send_for(WARM_UP)
        timed, cpu, dropped = site.now(), cpu_seconds(site), site.number("ranges", "dropped")
        send_for(seconds)
        cpu, memory = (cpu_seconds(site) - cpu) / seconds, sum(megabytes(site))
        window = [(arrival, data) for arrival, data in site.poses if arrival >= timed]
        ros.spin(3.0)
        lost = sum(sizes) - site.number("ranges", "received")
        lost += site.number("ranges", "dropped") - dropped
    if not window:
        return f"| {settings.sensors:,} | no poses after the cold start |"
    delay = np.median([arrival - stamp_of(data) for arrival, data in window])
    errors = errors_of(window[-1][1], site, simulation, begin)
    return (
        f"| {settings.sensors:,} | {10 * np.mean(sizes):,.0f} | {len(window) / seconds:.1f} "
        f"| {lost:.0f} | {len(errors)} | {np.sqrt(np.mean(errors**2)):.3f} | {1000 * delay:.0f} "
        f"| {cpu:.0%} | {memory:.0f} | {cold:.1f} |"
    )


def errors_of(data: bytes, site: Site, simulation: Simulation, begin: float) -> np.ndarray:
    """Distance from the truth of each pose in a serialized PoseArray."""
    message = deserialize_message(data, PoseArray)
    names = next(ids.name for ids in site.ids if ids.header.stamp == message.header.stamp)
    truth = dict(zip(simulation.ids, simulation.truth(stamp_of(data) - begin), strict=True))
    points = np.array([(pose.position.x, pose.position.y) for pose in message.poses])
    return np.linalg.norm(points - [truth[name] for name in names], axis=1)


def flood(ros: Network, qos: QoSProfile, rate: int, seconds: float) -> None:
    """Single ranges of a standing network, at this rate."""
    simulation, publisher = Simulation(), ros.publisher(Range, "ranges", qos)
    ros.spin(2.0)
    messages = itertools.cycle(
        serialize_message(message)
        for _ in range(20)
        for message in wire.single_ranges(Header(), simulation.measure(0.0).readings)
    )
    begin, sent = time.monotonic(), 0
    while (elapsed := time.monotonic() - begin) < seconds:
        stamp = struct.pack("<iI", *divmod(time.time_ns(), 10**9))
        for data in itertools.islice(messages, min(int(elapsed * rate) - sent, 100)):
            publisher.publish(data[:4] + stamp + data[12:])
            sent += 1
        ros.spin(0.001)


def singles(reliability: ReliabilityPolicy, rate: int, seconds: float) -> str:
    qos = QoSProfile(depth=1000, reliability=reliability)
    with network() as ros:
        empty = ros.run(sys.executable, "-c", EMPTY_SUBSCRIBER, reliability.name)
        flood(ros, qos, rate, seconds)
        empty.interrupt()
        baseline = int(empty.output.split()[-1]) / seconds
    with network() as ros:
        site = start(ros, Simulation())
        flood(ros, qos, rate, seconds)
        end = site.now()
        begin = end - seconds
        ros.spin(1.0)
    reports = [
        (wire.from_stamp(message.header.stamp), float(pair.value))
        for message in site.diagnostics
        for pair in message.status[0].values
        if pair.key == "received" and begin < wire.from_stamp(message.header.stamp) < end
    ]
    (first, before), (last, after) = reports[0], reports[-1]
    poses = sum(first <= stamp_of(data) < last for _, data in site.poses)
    return (
        f"| {reliability.short_key} | {rate:,} | {baseline:,.0f} "
        f"| {(after - before) / (last - first):,.0f} | {poses / (last - first):.1f} |"
    )


def soak(minutes: int) -> tuple[list[str], bool]:
    """20 sensors and two robots at 10 Hz. Every 3 s a sensor comes back under a new id.

    The robots have two antennas each and odometry. They range to the anchors and to each other.
    """
    radio = RadioSettings(outliers=0.02, dropout=0.05)
    simulation = Simulation(SiteSettings(sensors=20), radio)
    robots = Simulation(
        SiteSettings(sensors=2, size=float(simulation.extent[0])),
        dataclasses.replace(radio, radio_range=40.0, seed=1),
        RobotSettings(antennas=2, odometry=True),
    )
    bodies = {f"robot{name}": arms for name, arms in robots.bodies.items()}
    rows, samples = [], []
    with network() as ros:
        site = start(ros, simulation, clock=1000.0, bodies=bodies)
        publisher = ros.publisher(PointCloud2, "range_batch", 20)
        wheels = ros.publisher(Odometry, "body_odometry", 20)
        headed = ros.listen(Odometry, f"/canonloc/nodes/{min(bodies)}/odometry")
        labels, poses, states = np.arange(int(simulation.ids[-1]) + 1), 0, 0
        for tick in range(1, 600 * minutes + 1):
            if tick % 30 == 0:
                labels[int(simulation.ids[tick // 30 % 20])] = 2000 + tick
            readings, driven = simulation.measure(tick / 10).readings, robots.measure(tick / 10)
            ends = {"first": labels[readings.first], "second": labels[readings.second]}
            readings = Readings.join([dataclasses.replace(readings, **ends), driven.readings])
            for pose in driven.odometry:
                own = pose._replace(id=f"robot{pose.id}", time=site.now())
                wheels.publish(wire.body_odometry(own))
            publisher.publish(wire.range_batch(site.header(), readings))
            site.tick()
            deadline = time.monotonic() + 0.5
            while not site.poses and time.monotonic() < deadline:
                ros.executor.spin_once(timeout_sec=0.1)
            poses, states = poses + bool(site.poses), states + len(headed)
            del headed[:], site.poses[:], site.ids[:], site.diagnostics[:-1]
            if tick % (100 * minutes) == 0:
                topics = ros.probe.get_publisher_names_and_types_by_node("canonloc", "/")
                node, tracker, *workers = megabytes(site)
                samples.append((node + tracker, len(topics)))
                rows.append(
                    f"| {tick / 600:.0f} | {22 + tick // 30:,} | {poses / tick:.1%} "
                    f"| {states / tick:.1%} "
                    f"| {len(topics)} | {node:.1f} | {tracker:.1f} | {sum(workers):.1f} "
                    f"| {site.value('solver', 'failures')} |"
                )
                print(f"soak: {rows[-1]}", file=sys.stderr)
    (memory, topics), (last_memory, last_topics) = samples[1], samples[-1]
    return rows, last_memory <= 1.05 * memory and last_topics <= topics + 3


def table(headings: str, rows: list[str]) -> None:
    print(f"| {headings} |", "|" + " ---: |" * (headings.count("|") + 1), *rows, "", sep="\n")


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("parts", nargs="*", help="batches, singles or soak; all by default")
    parser.add_argument("--quick", action="store_true", help="shorter runs, and a 6-minute soak")
    options = parser.parse_args()
    parts = options.parts or ["batches", "singles", "soak"]
    if unknown := set(parts) - {"batches", "singles", "soak"}:
        parser.error(f"no such part: {min(unknown)}")
    seconds, flat = 5.0 if options.quick else 20.0, True
    if "batches" in parts:
        table(
            "Sensors | Ranges/s | Pose rate, Hz | Ranges lost | Localized | RMSE, m | Delay, ms "
            "| CPU | Memory with workers, MB | Cold start, s",
            [
                batches(SiteSettings(sensors=200, anchors=8, size=47), 10, seconds),
                batches(SiteSettings(sensors=1000, anchors=20), 2, seconds),
            ],
        )
    if "singles" in parts:
        table(
            "QoS | Single ranges offered per second | Taken by an empty rclpy subscriber "
            "| Taken by the node | Pose rate, Hz",
            [
                singles(reliability, 10_000, seconds)
                for reliability in (ReliabilityPolicy.RELIABLE, ReliabilityPolicy.BEST_EFFORT)
            ],
        )
    if "soak" in parts:
        rows, flat = soak(6 if options.quick else 60)
        table(
            "Simulated minutes | Ids seen | Rounds with poses | With a robot's state "
            "| Publishers | Node, MB | Tracker, MB | Searches, MB | Failed solves",
            rows,
        )
        print("Memory and publishers are flat." if flat else "MEMORY OR PUBLISHERS GROW.")
    return 0 if flat else 1


if __name__ == "__main__":
    sys.exit(main())
