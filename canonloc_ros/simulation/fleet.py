"""The radios in a Gazebo world: model poses in, rounds of readings out."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from fnmatch import fnmatchcase

import numpy as np

from canonloc_ros.arrays import Floats
from canonloc_ros.model.readings import Readings
from canonloc_ros.simulation.radio import Radio
from canonloc_ros.simulation.robots import Odometers, lever_arms, measure_bodies, named_bodies
from canonloc_ros.simulation.sdf import World
from canonloc_ros.simulation.settings import RadioSettings, RobotSettings, WorldSettings
from canonloc_ros.sources.records import OdometryPose

_DISORDER = 0.5  # s by which one stream's stamps may lead another's
_SILENCE = 2.0  # s after which a robot that has a stream of its own is gone


@dataclass(frozen=True, eq=False)
class FleetRound:
    time: float
    readings: Readings
    robots: dict[str, Floats]  # the true positions, at the height of the antennas
    anchors: dict[str, Floats]
    yaws: dict[str, float]  # empty if the robots are points
    odometry: tuple[OdometryPose, ...]


class Fleet:
    """Keeps the last position of each model. Classic sends all poses in one stream, and Harmonic
    each model's in its own, so an instant is complete only when a later one begins."""

    def __init__(
        self,
        world: World,
        models: WorldSettings,
        radio: RadioSettings,
        robots: RobotSettings | None = None,
    ) -> None:
        self._models, self._carried = models, robots or RobotSettings()
        self._odometers = Odometers(self._carried, radio.seed)
        self._yaws: dict[str, float] = {}
        self._anchors: dict[str, Floats] = {}
        self._robots: dict[str, Floats] = {}
        self._stamps: dict[str, float] = {}  # the last of each stream
        self._behind: set[str] = set()  # streams that have not shown the last reset yet
        self._time, self._slot = 0.0, -1
        for name, model in world.models.items():
            if models.gazebo == "classic" or model.static or self._is_anchor(name):
                self._place(name, model.position)
        walls = [
            name
            for name, model in world.models.items()
            if _matches(name, models.wall_models) and not self._carries_radio(name)
            if model.static
        ]
        self.radio = Radio(radio, world.walls(walls))
        self.notes = [f"{name}: {note}" for name in walls for note in world.models[name].notes]

    @property
    def robots(self) -> list[str]:
        return sorted(self._robots)

    @property
    def anchors(self) -> list[str]:
        return sorted(self._anchors)

    def update(
        self, time: float, positions: Mapping[str, Sequence[float]], stream: str = ""
    ) -> FleetRound | None:
        """Take in (x, y, z[, yaw]). Returns the round of the instant before, if one was due."""
        if not self._in_order(time, stream):
            return None
        due = None
        if time > self._time:
            slot = math.floor(self._time * self.radio.settings.rate + 1e-6)
            if slot > self._slot and self._time > 0:  # a stamp of 0 would mean "no stamp"
                due, self._slot = self._measure(), slot
            self._time = time
        for name, position in positions.items():
            self._place(name, np.array(position[:3], float))
            if name in self._robots and len(position) > 3 and math.isfinite(position[3]):
                self._yaws[name] = position[3]
        return due

    def _in_order(self, time: float, stream: str) -> bool:
        """Notice a reset. False for a pose from before it that was still on its way."""
        last = self._stamps.get(stream, -math.inf)
        if stream in self._behind:
            if time >= last and time > self._time + _DISORDER and time < last + _SILENCE:
                self._stamps[stream] = time
                return False
            self._behind.discard(stream)
        elif time < last:
            self._behind = set(self._stamps) - {stream}
            self._time, self._slot = time, -1
        self._stamps[stream] = time
        return True

    def _measure(self) -> FleetRound:
        for name, stamp in list(self._stamps.items()):
            if name and self._time - stamp > _SILENCE:
                del self._stamps[name]
                self._robots.pop(name, None)
                self._behind.discard(name)
        names = [name for name in self.robots if name not in self._behind]
        yaws = {k: self._yaws[k] for k in names if k in self._yaws and self._carried.headed}
        names = list(yaws) if self._carried.headed else names
        robots = {name: self._robots[name] for name in names}
        anchors = {name: self._anchors[name] for name in self.anchors}
        antennas = [k for arms in named_bodies(names, self._carried).values() for k in arms]
        ids = np.array([*(antennas or names), *anchors], object)
        positions, fixed = (np.reshape([*places.values()], (-1, 3)) for places in (robots, anchors))
        poses = positions, np.array([yaws.get(name, 0.0) for name in names])
        readings = measure_bodies(
            self.radio, ids, poses, lever_arms(self._carried), fixed, self._time
        )
        odometry = self._odometers.measure(self._time, names, *poses)
        return FleetRound(self._time, readings, robots, anchors, yaws, odometry)

    def _place(self, name: str, position: Floats) -> None:
        if not self._carries_radio(name) or not (np.abs(position) < 1e9).all():
            return
        if self._is_anchor(name):
            self._anchors[name] = position
        else:
            self._robots[name] = position + np.array([0.0, 0.0, self._models.antenna_height])

    def _is_anchor(self, name: str) -> bool:
        return _matches(name, self._models.anchor_models)

    def _carries_radio(self, name: str) -> bool:
        """Links and nested models have a scope in their name, and their poses are relative."""
        if ":" in name or "/" in name:
            return False
        return self._is_anchor(name) or _matches(name, self._models.robot_models)


def _matches(name: str, patterns: str) -> bool:
    return bool(name) and any(fnmatchcase(name, part.strip()) for part in patterns.split(","))
