"""Simulated robots with antennas and odometry, and the errors of a tracker that follows them."""

import cmath
import math
from dataclasses import dataclass, field

import numpy as np

from canonloc_ros import Odometry, Readings, Settings, Tracker

ROOM = {"A": (0, 0), "B": (12, 0), "C": (12, 9), "D": (0, 9)}
TRIANGLE = {"front": (0.3, 0.0), "left": (-0.2, 0.25), "right": (-0.2, -0.25)}
STEP = 0.1  # s


def weaving(time):
    """Speed and turn rate of a robot that loops through a few metres."""
    return 0.6 + 0.2 * math.sin(0.5 * time), 0.4 + 0.4 * math.sin(0.7 * time)


def parked(time):
    return 0.0, 0.0


@dataclass
class Robot:
    name: str = "robot"
    antennas: dict | None = None  # None for a plain node
    place: complex = 6 + 4.5j
    yaw: float = 0.0
    twist: object = weaving
    wheels: bool = True  # whether it sends odometry
    scale: float = 1.03  # by which its odometry reads long
    bias: float = 0.003  # rad/s
    noise: float = 0.015  # m and rad, after a metre
    z: float = 0.0
    slip: float = 0.0  # share of the wheels' motion that the body does not make
    odom_place: complex = 3 - 2j
    odom_yaw: float = 2.0
    velocity: complex = 0j

    def move(self, time, random):
        speed, rate = self.twist(time)
        errors = self.noise * math.sqrt(abs(speed) * STEP) * random.normal(size=3)
        step, turn = speed * STEP * cmath.exp(0.5j * rate * STEP), rate * STEP
        self.place += (1.0 - self.slip) * step * cmath.exp(1j * self.yaw)
        self.yaw += (1.0 - self.slip) * turn
        self.velocity = (1.0 - self.slip) * speed * cmath.exp(1j * self.yaw)
        read = self.scale * step + complex(*errors[:2])
        self.odom_place += read * cmath.exp(1j * self.odom_yaw)
        self.odom_yaw += turn + self.bias * STEP + errors[2]

    def points(self):
        found = {}
        for name, arm in (self.antennas or {self.name: (0, 0)}).items():
            at = self.place + complex(*arm[:2]) * cmath.exp(1j * self.yaw)
            found[name] = (at.real, at.imag, self.z + sum(arm[2:]))
        return found


@dataclass
class Errors:
    """Of each fresh pose of some steps."""

    steps: int = 0
    metres: list = field(default_factory=list)
    position_nees: list = field(default_factory=list)
    radians: list = field(default_factory=list)
    yaw_nees: list = field(default_factory=list)

    @property
    def rmse(self):
        return math.sqrt(np.mean(np.square(self.metres)))

    @property
    def yaw_rmse(self):
        return math.sqrt(np.mean(np.square(self.radians)))

    def add(self, estimate, robot):
        self.steps += 1
        if (
            robot.name not in estimate.ids
            or not estimate.fresh[row := estimate.ids.index(robot.name)]
        ):
            return
        error = estimate.positions[row, :2] - (robot.place.real, robot.place.imag)
        self.metres.append(math.hypot(*error))
        self.position_nees.append(
            error @ np.linalg.solve(estimate.covariances[row, :2, :2], error) / 2
        )
        if np.isfinite(estimate.yaws[row]):
            self.radians.append(math.remainder(estimate.yaws[row] - robot.yaw, math.tau))
            self.yaw_nees.append(self.radians[-1] ** 2 / estimate.pose_covariances[row, -1, -1])


class Drive:
    """Every link is read at each step, or `polled` of them in turn. Each has a lasting error."""

    def __init__(self, *robots, anchors=ROOM, seed=0, noise=0.05, polled=0, **settings):
        self.robots, self.anchors, self.noise, self.polled = robots, dict(anchors), noise, polled
        self.tracker, self.random = Tracker(Settings(**settings)), np.random.default_rng(seed)
        self.time, self.hears, self._lasting, self._turn = 0.0, lambda a, b: True, {}, 0
        for name, place in anchors.items():
            self.tracker.set_anchor(name, place)
        for robot in robots:
            if robot.antennas:
                self.tracker.set_body(robot.name, robot.antennas)

    def rows(self):
        rows, others = [], {name: (*place, 0.0)[:3] for name, place in self.anchors.items()}
        for robot in self.robots:
            own = robot.points()
            rows += [
                (a, b, math.dist(own[a], others[b]))
                for a in own
                for b in others
                if self.hears(a, b)
            ]
            others.update(own)
        if self.polled and rows:
            self._turn += self.polled
            rows = [rows[(self._turn + k) % len(rows)] for k in range(self.polled)]
        return [(a, b, length + self._error(a, b)) for a, b, length in rows]

    def _error(self, *link):
        lasting = self._lasting.setdefault(link, 0.4 * self.random.normal())
        return self.noise * (lasting + self.random.normal())

    def step(self):
        self.time += STEP
        for robot in self.robots:
            robot.move(self.time, self.random)
            if robot.wheels:
                place = robot.odom_place.real, robot.odom_place.imag
                self.tracker.add_odometry(Odometry.of(robot.name, self.time, place, robot.odom_yaw))
        self.tracker.add(Readings.from_rows(self.rows(), self.time))
        self.estimate = self.tracker.step(self.time)
        return self.estimate

    def run(self, seconds, errors=None):
        """The errors of the last robot."""
        errors = errors or Errors()
        for _ in range(round(seconds / STEP)):
            errors.add(self.step(), self.robots[-1])
        return errors
