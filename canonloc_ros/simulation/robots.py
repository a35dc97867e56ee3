"""What a simulated robot carries: antennas on lever arms, and wheel odometry that drifts."""

from __future__ import annotations

import math
import zlib
from collections.abc import Iterable

import numpy as np

from canonloc_ros.arrays import Floats, Ints
from canonloc_ros.model.readings import Readings
from canonloc_ros.simulation.radio import Radio
from canonloc_ros.simulation.settings import RobotSettings
from canonloc_ros.sources.orientation import wrapped
from canonloc_ros.sources.records import OdometryPose


def lever_arms(settings: RobotSettings) -> Floats:
    """(k, 3) evenly round a circle, the first ahead. Without antennas, one at the origin."""
    if not settings.antennas:
        return np.zeros((1, 3))
    angles = 2 * np.pi * np.arange(settings.antennas) / settings.antennas
    arms = settings.lever_arm * np.column_stack([np.cos(angles), np.sin(angles), 0 * angles])
    return arms.round(6) + 0.0


def named_bodies(
    robots: Iterable[str], settings: RobotSettings
) -> dict[str, dict[str, list[float]]]:
    """As the config's `bodies`, with the antennas ROBOT_1, ROBOT_2 and so on."""
    arms = lever_arms(settings)[: settings.antennas, :2].tolist()
    return {name: {f"{name}_{k}": arm for k, arm in enumerate(arms, 1)} for name in robots if arms}


def measure_bodies(
    radio: Radio,
    ids: Ints,
    poses: tuple[Floats, Floats],
    arms: Floats,
    anchors: Floats,
    time: float,
) -> Readings:
    """One round. `ids` names each robot's antennas in turn, and then the anchors."""
    positions, yaws = poses
    (n, dim), k = positions.shape, len(arms)
    antennas = np.repeat(positions[:, None], k, axis=1)
    turned = np.exp(1j * yaws)[:, None] * (arms[:, 0] + 1j * arms[:, 1])
    antennas[..., 0] += turned.real
    antennas[..., 1] += turned.imag
    points = np.concatenate([antennas.reshape(-1, dim), anchors])
    return radio.measure(ids, points, n * k, time, per_body=k)


class Odometer:
    """Adds up a robot's true steps as its wheels count them, from zero at its first pose.

    With the drift d, the wheels are off in scale by a fixed N(0, d), and pull to one side by a
    fixed N(0, d) radians a metre. Distance and yaw also walk at random by d over each metre.
    """

    def __init__(self, robot: str, drift: float, seed: int) -> None:
        self._robot, self._drift = robot, drift
        self._random = np.random.default_rng([seed, 3, zlib.crc32(robot.encode())])
        self._scale, self._pull = self._random.normal((1.0, 0.0), drift).tolist()
        self._time = math.inf
        self._true_place = self._place = 0j  # x + iy
        self._true_yaw = self._yaw = 0.0

    def measure(self, time: float, position: Floats, yaw: float) -> OdometryPose:
        """It starts from zero again when the time goes back."""
        place = complex(position[0], position[1])
        if time < self._time:
            self._place, self._yaw = 0j, 0.0
        else:
            turn = float(wrapped(yaw - self._true_yaw))
            self._count((place - self._true_place) / np.exp(1j * (self._true_yaw + turn / 2)), turn)
        self._time, self._true_place, self._true_yaw = time, place, yaw
        at, frame = (self._place.real, self._place.imag), f"{self._robot}/odom"
        return OdometryPose(self._robot, time, at, float(wrapped(self._yaw)), frame=frame)

    def _count(self, step: complex, turn: float) -> None:
        """`step` is in the robot's frame, halfway through the turn."""
        slip, veer = self._random.normal(0.0, self._drift * math.sqrt(abs(step)), 2).tolist()
        turn += self._pull * abs(step) + veer
        self._place += complex((self._scale * step + slip) * np.exp(1j * (self._yaw + turn / 2)))
        self._yaw += turn


class Odometers:
    """Those of a fleet, or none if the settings ask for none."""

    def __init__(self, settings: RobotSettings, seed: int) -> None:
        self._settings, self._seed = settings, seed
        self._each: dict[str, Odometer] = {}

    def measure(
        self, time: float, robots: Iterable[str], positions: Floats, yaws: Floats
    ) -> tuple[OdometryPose, ...]:
        if not self._settings.odometry:
            return ()
        poses = []
        for robot, position, yaw in zip(robots, positions, yaws.tolist(), strict=True):
            if robot not in self._each:
                self._each[robot] = Odometer(robot, self._settings.odometry_drift, self._seed)
            poses.append(self._each[robot].measure(time, position, yaw))
        return tuple(poses)
