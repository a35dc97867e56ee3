"""A moving network and its radios, without ROS."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from canonloc_ros.arrays import Floats
from canonloc_ros.errors import InputError
from canonloc_ros.model.readings import Readings
from canonloc_ros.simulation.motion import Drive, Wander
from canonloc_ros.simulation.radio import Radio
from canonloc_ros.simulation.robots import Odometers, lever_arms, measure_bodies
from canonloc_ros.simulation.settings import RadioSettings, RobotSettings, SiteSettings
from canonloc_ros.simulation.walls import Walls
from canonloc_ros.sources.records import OdometryPose

MOST_LINKS = 5_000_000  # per round
_NEIGHBOURS = 16
_CORNERS = np.array([[0, 0, 0], [1, 0, 1], [1, 1, 0], [0, 1, 1]], float)


@dataclass(frozen=True, eq=False)
class Round:
    """What every pair measured at one instant, and where the sensors were."""

    time: float
    readings: Readings  # with integer ids
    truth: Floats  # (n, d) in the order of Simulation.ids
    yaws: Floats = field(default_factory=lambda: np.empty(0))  # (n,) NaN for points
    odometry: tuple[OdometryPose, ...] = ()


class Simulation:
    """Anchors are numbered from 1, and sensors from 101 or the next free power of ten plus 1.

    Antennas on bodies are numbered from the next free power of ten after that, plus 1.
    """

    def __init__(
        self,
        site: SiteSettings | None = None,
        radio: RadioSettings | None = None,
        robots: RobotSettings | None = None,
    ) -> None:
        site, radio = site or SiteSettings(), radio or RadioSettings()
        robots = robots or RobotSettings()
        self._arms, self._odometers = lever_arms(robots), Odometers(robots, radio.seed)
        random = np.random.default_rng([radio.seed, 0])
        self.extent = _extent(
            site, radio.radio_range, len(self._arms)
        )  # (d,) the site is the box from 0 to here
        reach = min(radio.radio_range, self.extent[0]) / 4
        motion = Drive if robots.headed else Wander
        self._motion = motion(site.sensors, self.extent, reach, site.speed, random)
        self.radio = Radio(radio, _walls(site.walls, self.extent, 4 * reach, random))
        self._anchors = _spread(site.anchors, site.dim) * self.extent
        first = 10 ** max(2, len(str(site.anchors))) + 1
        self._numbers = np.r_[first : first + site.sensors, 1 : site.anchors + 1]
        names = tuple(map(str, self._numbers.tolist()))
        self.ids = names[: site.sensors]
        self.anchors = dict(zip(names[site.sensors :], self._anchors, strict=True))
        self.bodies: dict[str, dict[str, list[float]]] = {}  # as the config's
        if robots.antennas:
            first = 10 ** len(str(first + site.sensors)) + 1
            antennas = first + np.arange(site.sensors * robots.antennas)
            self._numbers = np.r_[antennas, 1 : site.anchors + 1]
            for name, own in zip(
                self.ids, antennas.reshape(site.sensors, -1).tolist(), strict=True
            ):
                self.bodies[name] = dict(
                    zip(map(str, own), self._arms[:, :2].tolist(), strict=True)
                )

    def truth(self, time: float) -> Floats:
        """(n, d) where the sensors are, `time` seconds into the run."""
        return self._motion.at(time)

    def measure(self, time: float, start: float = 0.0) -> Round:
        """The round `time` seconds into the run, stamped `start + time`."""
        truth, yaws, stamp = self.truth(time), self._motion.yaws(time), start + time
        poses = truth, np.nan_to_num(yaws)
        readings = measure_bodies(
            self.radio, self._numbers, poses, self._arms, self._anchors, stamp
        )
        return Round(stamp, readings, truth, yaws, self._odometers.measure(stamp, self.ids, *poses))

    def rounds(self, duration: float = math.inf, start: float = 0.0) -> Iterator[Round]:
        """Rounds at the radios' rate, stamped from `start` up to but not at `start + duration`."""
        rate = self.radio.settings.rate
        for count in itertools.count():
            if count >= duration * rate - 1e-9:
                return
            yield self.measure(count / rate, start)


def _extent(site: SiteSettings, radio_range: float, antennas: int) -> Floats:
    devices = site.sensors + site.anchors
    size = site.size or radio_range * math.sqrt(devices * math.pi / _NEIGHBOURS)
    links = (
        (site.sensors * antennas + site.anchors) ** 2
        / 2
        * min(1.0, math.pi * (radio_range / size) ** 2)
    )
    if links > MOST_LINKS:
        raise InputError(
            f"these settings give about {links:,.0f} links and the limit is {MOST_LINKS:,}: "
            "raise size, or lower sensors or radio_range"
        )
    return np.array([size, size, min(size, radio_range) / 2])[: site.dim]


def _spread(count: int, dim: int) -> Floats:
    """Four corners of the unit box, low and high in turn, then an even (Kronecker) sequence."""
    steps = 1.2207440846057596 ** -np.arange(1.0, 4.0)  # the root of x^4 = x + 1
    inner = (0.5 + np.outer(np.arange(max(count - 4, 0)), steps)) % 1.0
    return np.concatenate([_CORNERS, inner])[:count, :dim]


def _walls(count: int, extent: Floats, span: float, random: np.random.Generator) -> Walls:
    middles = random.uniform(0.2, 0.8, (count, 2)) * extent[:2]
    halves = np.eye(2)[np.arange(count) % 2] * random.uniform(0.1, 0.2, (count, 1)) * span
    segments = np.stack([middles - halves, middles + halves], axis=1)
    return Walls.upright(segments, thickness=span / 60, height=span)
