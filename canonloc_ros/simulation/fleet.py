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
from canonloc_ros.simulation.sdf import World
from canonloc_ros.simulation.settings import RadioSettings, WorldSettings

_DISORDER = 0.5  # s by which one stream's stamps may lead another's
_SILENCE = 2.0  # s after which a robot that has a stream of its own is gone


@dataclass(frozen=True, eq=False)
class FleetRound:
    time: float
    readings: Readings
    robots: dict[str, Floats]  # the true antenna positions
    anchors: dict[str, Floats]


class Fleet:
    """Keeps the last position of each model. Classic sends all poses in one stream, and Harmonic
    each model's in its own, so an instant is complete only when a later one begins."""

    def __init__(self, world: World, models: WorldSettings, radio: RadioSettings) -> None:
        self._models = models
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
        """Take in poses. Returns the round of the instant before them, if one was due."""
        if not self._in_order(time, stream):
            return None
        due = None
        if time > self._time:
            slot = math.floor(self._time * self.radio.settings.rate + 1e-6)
            if slot > self._slot and self._time > 0:  # a stamp of 0 would mean "no stamp"
                due, self._slot = self._measure(), slot
            self._time = time
        for name, position in positions.items():
            self._place(name, np.array(position, float))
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
        robots = {name: self._robots[name] for name in self.robots if name not in self._behind}
        anchors = {name: self._anchors[name] for name in self.anchors}
        ids = np.array([*robots, *anchors], object)
        points = np.array([*robots.values(), *anchors.values()]).reshape(-1, 3)
        readings = self.radio.measure(ids, points, len(robots), self._time)
        return FleetRound(self._time, readings, robots, anchors)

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
