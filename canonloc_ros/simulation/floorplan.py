"""The description of a Gazebo scene: a walled floor, anchors, and robots that drive circles."""

from __future__ import annotations

import math
import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import yaml

from canonloc_ros.arrays import Floats
from canonloc_ros.errors import InputError
from canonloc_ros.simulation.walls import Walls

VERSION = 1
_WALL_THICKNESS = 0.2


@dataclass(frozen=True, eq=False)
class Circuit:
    """Uniform motion on a horizontal circle."""

    centre: Floats  # (3,)
    radius: float
    turn_rate: float  # rad/s, anticlockwise
    start: float  # rad

    def at(self, time: float) -> Floats:
        angle = self.start + self.turn_rate * time
        return self.centre + self.radius * np.array([math.cos(angle), math.sin(angle), 0.0])

    def yaw(self, time: float) -> float:
        """Of a robot that faces the way it goes."""
        return self.start + self.turn_rate * time + math.copysign(math.pi / 2, self.turn_rate)


@dataclass(frozen=True, eq=False)
class Floorplan:
    name: str
    size: Floats  # (2,)
    anchors: dict[str, Floats]
    robots: dict[str, Circuit]
    walls: Walls


def load_floorplan(path: Path) -> Floorplan:
    try:
        return _floorplan(_name(path.stem), yaml.safe_load(path.read_bytes()))
    except KeyError as error:
        raise InputError(f"{path}: the key {error} is missing") from None
    except (OSError, yaml.YAMLError, ValueError, TypeError, AttributeError) as error:
        raise InputError(f"{path}: {error}") from None


def _floorplan(name: str, entries: Any) -> Floorplan:
    if not isinstance(entries, dict) or entries.get("version") != VERSION:
        raise ValueError(f"not a scene description of version {VERSION}")
    size = _numbers(entries["size"], (2,), "size")
    corners = size * [[0, 0], [1, 0], [1, 1], [0, 1]]
    segments = list(np.stack([corners, np.roll(corners, -1, axis=0)], axis=1))
    segments += [_numbers(wall, (2, 2), "a wall") for wall in entries.get("walls") or []]
    heights = [float(_numbers(entries[key], (), key)) for key in ("wall_height", "antenna_height")]
    return Floorplan(
        name,
        size,
        {_name(key): _numbers(point, (3,), key) for key, point in entries["anchors"].items()},
        {_name(key): _circuit(key, lap, heights[1]) for key, lap in entries["robots"].items()},
        Walls.upright(np.array(segments), _WALL_THICKNESS, heights[0]),
    )


def _circuit(name: str, lap: Any, height: float) -> Circuit:
    centre = _numbers(lap["centre"], (2,), f"the centre of {name}")
    radius, period, start = (
        float(_numbers(lap[key], (), f"the {key} of {name}"))
        for key in ("radius", "period", "start")
    )
    if radius <= 0 or period == 0:
        raise ValueError(f"{name} needs a positive radius and a period that is not 0")
    return Circuit(np.append(centre, height), radius, 2 * math.pi / period, math.radians(start))


def _numbers(value: Any, shape: tuple[int, ...], what: str) -> Floats:
    numbers = np.array(value, float)
    if numbers.shape != shape or not np.isfinite(numbers).all():
        raise ValueError(f"{what} must look like {np.ones(shape).tolist()}, not {value!r}")
    return numbers


def _name(name: Any) -> str:
    if not isinstance(name, str) or not re.fullmatch(r"[A-Za-z][A-Za-z0-9_]*", name):
        raise ValueError(f"{name!r} is not a name of letters, digits and underscores")
    return name
