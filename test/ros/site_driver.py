"""A localizer process with a room of anchors around it, for the tests to drive."""

import math

import numpy as np
from diagnostic_msgs.msg import DiagnosticArray
from geometry_msgs.msg import PoseArray
from rcl_interfaces.srv import SetParameters
from rclpy.parameter import Parameter
from rosgraph_msgs.msg import Clock
from sensor_msgs.msg import JointState, Range
from std_msgs.msg import Header

from canonloc_ros.ros.wire import from_stamp, to_stamp

NODE = "canonloc_ros.ros.localizer.main"
ROOM = {"1": (0.0, 0.0), "2": (10.0, 0.0), "3": (10.0, 8.0), "4": (0.0, 8.0)}
TAG = (3.0, 4.0)


def values(message):
    """The keys of all statuses in a DiagnosticArray."""
    return {pair.key: pair.value for status in message.status for pair in status.values}


class Site:
    """With `time` set, the test owns /clock and each round advances it by 0.1 s."""

    def __init__(self, ros, namespace="", time=None, qos=1000):
        self.ros, self.namespace, self.time = ros, namespace, time
        self.name = f"{namespace}/canonloc"
        self.anchors = dict(ROOM)
        self.poses = ros.listen(PoseArray, f"{self.name}/poses")
        self.ids = ros.listen(JointState, f"{self.name}/pose_ids")
        self.optimality = ros.listen(DiagnosticArray, f"{self.name}/optimality")
        self.diagnostics = ros.listen(DiagnosticArray, "/diagnostics")
        self.ranges = (
            ros.publisher(Range, f"{namespace}/ranges", qos, subscribers=0) if qos else None
        )
        self.clock = ros.publisher(Clock, "/clock", subscribers=0) if time else None

    def start(self, environment=(), anchors=True, **parameters):
        parameters = {"sigma": 0.05, "use_sim_time": bool(self.time), **parameters}
        if anchors:
            parameters["anchors"] = {name: list(point) for name, point in self.anchors.items()}
        self.process = self.ros.start(
            NODE, parameters, namespace=self.namespace or "/", environment=environment
        )
        return self.connect()

    def connect(self):
        """Wait until the node hears the probe and the probe hears the node."""
        self.diagnostics.clear()
        self.ros.until(lambda: self.status("solver"), self.tick)
        if self.ranges:
            self.ros.until(self.ranges.get_subscription_count)
        if self.clock:
            self.ros.until(lambda: self.diagnostics[-1].header.stamp.sec, self.tick)
        return self

    def tick(self, seconds=0.1):
        if self.clock:
            self.time += seconds
            self.clock.publish(Clock(clock=to_stamp(self.time)))

    def now(self):
        return self.time or self.ros.probe.get_clock().now().nanoseconds / 1e9

    def header(self, frame="", stamp=None):
        return Header(stamp=to_stamp(self.now() if stamp is None else stamp), frame_id=frame)

    def send(self, link, distance, stamp=None):
        self.ranges.publish(Range(header=self.header(link, stamp), range=float(distance)))

    def round(self, tags=None, stamp=None):
        """Exact ranges from each tag to each anchor."""
        for tag, position in ({"tag": TAG} if tags is None else tags).items():
            for anchor, point in self.anchors.items():
                self.send(f"{tag}:{anchor}", math.dist(position, point), stamp)
        self.tick()

    def track(self, name):
        """(time, position) of each pose that was published for this id."""
        names = {from_stamp(m.header.stamp): list(m.name) for m in self.ids}
        found = []
        for message in self.poses:
            time = from_stamp(message.header.stamp)
            if name in names.get(time, ()):
                point = message.poses[names[time].index(name)].position
                found.append((time, np.array([point.x, point.y, point.z])))
        return found

    def is_at(self, name, position, within=0.01):
        track = self.track(name)
        return bool(track) and math.dist(track[-1][1], [*position, 0.0][:3]) < within

    def locate(self, tags=None, doing=None, within=0.01):
        """Send rounds until new poses put every tag at its place."""
        tags = {"tag": TAG} if tags is None else tags
        self.poses.clear()
        self.ros.until(
            lambda: all(self.is_at(*entry, within) for entry in tags.items()),
            doing or (lambda: self.round(tags)),
        )

    def status(self, part):
        for message in reversed(self.diagnostics):
            for status in message.status:
                if status.name == f"{self.name}: {part}":
                    return status
        return None

    def message(self, part):
        status = self.status(part)
        return status.message if status else ""

    def value(self, part, key):
        status = self.status(part)
        return {pair.key: pair.value for pair in status.values}.get(key) if status else None

    def number(self, part, key):
        return float(self.value(part, key) or "nan")

    def set(self, name, value):
        parameters = [Parameter(name, value=value).to_parameter_msg()]
        service = f"{self.name}/set_parameters"
        return self.ros.call(SetParameters, service, parameters=parameters).results[0]
