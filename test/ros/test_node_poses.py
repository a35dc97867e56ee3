"""The live node with a robot: antennas, odometry, headings and map -> odom."""

import math

import numpy as np
import pytest
from cli_harness import canonloc
from geometry_msgs.msg import PoseWithCovarianceStamped
from nav_msgs.msg import Odometry
from rclpy.qos import DurabilityPolicy, QoSProfile
from site_driver import NODE, Site, values
from visualization_msgs.msg import MarkerArray

from canonloc_ros.ros import wire
from canonloc_ros.simulation.robots import Odometer
from canonloc_ros.sources.orientation import stated_yaw, wrapped

LATCHED = QoSProfile(depth=10, durability=DurabilityPolicy.TRANSIENT_LOCAL)
START, SPEED, RADIUS = 100.0, 0.6, 2.0


def true_pose(driven):
    """x + iy and the yaw after so many seconds on a circle."""
    angle = 2.0 + SPEED / RADIUS * driven
    return 5 + 4j + RADIUS * np.exp(1j * angle), angle + math.pi / 2


class Robot:
    """Sends ranges from its antennas and drifting odometry, a round at each call of `step`."""

    def __init__(self, site, arms, topic="/odom"):
        self.site, self.arms, self.driven = site, arms, 0.0
        self.history = {}  # time -> true pose, odometry
        self._publisher = site.ros.publisher(Odometry, topic)
        self._odometer, self._random = Odometer("robot", 0.02, 0), np.random.default_rng(0)

    def step(self, moving=True):
        site = self.site
        place, yaw = true_pose(self.driven)
        counted = self._odometer.measure(site.time, (place.real, place.imag), yaw)
        message = wire.body_odometry(counted._replace(frame="odom"))
        message.child_frame_id = "chassis"
        self._publisher.publish(message)
        self.history[round(site.time, 3)] = (place, yaw), counted
        for name, arm in self.arms.items():
            for anchor, point in site.anchors.items():
                distance = abs(place + arm * np.exp(1j * yaw) - complex(*point))
                site.send(f"{name}:{anchor}", distance + self._random.normal(0, 0.05))
        site.tick()
        self.driven += 0.1 * moving


def test_map_to_odom_composed_with_the_odometry_is_the_true_pose(ros, generated_messages):
    from tf2_msgs.msg import TFMessage

    sent = ros.listen(TFMessage, "/tf")
    states = ros.listen(Odometry, "/canonloc/nodes/robot/odometry")
    markers = ros.listen(MarkerArray, "/canonloc/markers")
    site = Site(ros, time=START).start(
        generated_messages,
        bodies={"robot": {"T": "mast"}},
        sources={"wheels": {"topic": "/odom", "odometry": "robot"}},
        tf_broadcast=True,
        transform_tolerance=0.5,
    )
    robot = Robot(site, {"T": 0.4 + 0.2j})
    ros.until(lambda: "'mast' to 'chassis'" in site.message("robots"), lambda: robot.step(False))
    mast = wire.transform(site.header("chassis"), "mast", (0.4, 0.2))
    static = ros.publisher(TFMessage, "/tf_static", LATCHED, subscribers=0)
    static.publish(TFMessage(transforms=[mast]))
    ros.until(lambda: site.message("robots") == "No heading yet: robot", lambda: robot.step(False))
    assert not sent

    ros.until(lambda: robot.driven > 15 and sent and states, robot.step)
    frames = [transform for message in sent for transform in message.transforms]
    assert {(f.header.frame_id, f.child_frame_id) for f in frames} == {("map", "odom")}
    for frame in frames[-20:]:
        time = wire.from_stamp(frame.header.stamp) - 0.5
        (place, yaw), counted = robot.history[round(time, 1)]
        shift, turn = frame.transform.translation, stated_yaw(frame.transform.rotation)
        composed = complex(shift.x, shift.y) + complex(*counted.position) * np.exp(1j * turn)
        assert abs(composed - place) < 0.1
        assert abs(wrapped(turn + counted.yaw - yaw)) < math.radians(5)

    state = states[-1]
    (_, yaw), _ = robot.history[round(wire.from_stamp(state.header.stamp), 1)]
    assert (state.header.frame_id, state.child_frame_id) == ("map", "chassis")
    assert abs(wrapped(stated_yaw(state.pose.pose.orientation) - yaw)) < math.radians(5)
    assert 0 < state.pose.covariance[35] < math.radians(5) ** 2 and state.pose.covariance[21] == 1e6
    velocity = state.twist.twist.linear
    assert (velocity.x, velocity.y) == pytest.approx((SPEED, 0.0), abs=0.1)
    assert "each antenna as a free point" in values(site.optimality[-1])["covers"]
    assert any(marker.ns == "headings" for marker in markers[-1].markers)


def test_two_antennas_give_a_heading_at_rest_and_a_lone_tag_a_velocity(ros):
    poses = ros.listen(PoseWithCovarianceStamped, "/canonloc/nodes/cart/pose")
    states = ros.listen(Odometry, "/canonloc/nodes/tag/odometry")
    site = Site(ros, time=START).start(bodies={"cart": {"L": [0.0, 0.5], "R": [0.0, -0.5]}})

    def send():
        walked = (site.time - START) % 20
        site.round({"L": (2.5, 4.0), "R": (3.5, 4.0), "tag": (1.0 + 0.4 * walked, 2.0)})

    ros.until(lambda: len(poses) > 30 and len(states) > 30, send)
    assert site.is_at("cart", (3.0, 4.0), within=0.03) and not site.track("L")
    assert stated_yaw(poses[-1].pose.pose.orientation) == pytest.approx(math.pi / 2, abs=0.03)
    state = states[-1]
    assert state.child_frame_id == "tag" and state.pose.covariance[35] == 1e6
    assert (state.twist.twist.linear.x, state.twist.twist.linear.y) == pytest.approx(
        (0.4, 0), abs=0.1
    )
    assert 0 < state.twist.covariance[0] < 1


def test_the_player_replays_odometry(ros, tmp_path):
    scene = ("--sensors", 1, "--anchors", 4, "--size", 8, "--duration", 10, "--odometry")
    assert canonloc("simulate", "-o", tmp_path / "run", "--format", "mcap", *scene).status == 0
    poses = ros.listen(PoseWithCovarianceStamped, "/canonloc/nodes/id_101/pose")
    ros.start(NODE, {"use_sim_time": True})
    ros.start("canonloc_ros.ros.player", {"recording": str(tmp_path / "run"), "speed": 2.0})
    ros.until(lambda: poses and poses[-1].pose.covariance[35] < 0.1)
    assert math.isfinite(stated_yaw(poses[-1].pose.pose.orientation))
