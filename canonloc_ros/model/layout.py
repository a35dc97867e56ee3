"""Between the user's frame and the solver's coordinates.

The solver works about the anchors' centre, so that map coordinates lose no precision. Where every
height is known it works in the plane, and the heights enter as each link's rise.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from canonloc_ros.arrays import Floats, Ints
from canonloc_ros.cached import cached_property
from canonloc_ros.errors import InputError
from canonloc_ros.model.readings import LONGEST
from canonloc_ros.settings.localizer import Settings
from canonloc_ros.solver.problem import Problem


def checked_anchors(anchors: Mapping[Any, Any]) -> dict[str, Floats]:
    """By id as text, each with 2 or 3 coordinates."""
    result = {}
    for name, value in _items(anchors, "anchors"):
        point = _numbers(value)
        if point is None or point.shape not in ((2,), (3,)):
            raise InputError(
                f"anchor {name} needs 2 or 3 finite coordinates within {LONGEST:g} m, not {value!r}"
            )
        result[name] = point
    return result


def checked_heights(heights: Mapping[Any, Any]) -> dict[str, float]:
    """By id as text."""
    result = {}
    for name, value in _items(heights, "heights"):
        z = _numbers(value)
        if z is None or z.shape != ():
            raise InputError(f"the height of {name} must be one finite number, not {value!r}")
        result[name] = float(z)
    return result


def _items(table: Any, what: str) -> list[tuple[str, Any]]:
    if not isinstance(table, Mapping):
        raise InputError(f"{what} must be a mapping by id, not a {type(table).__name__}")
    items = [(str(name), value) for name, value in table.items()]
    if len(dict(items)) < len(items):
        raise InputError(f"{what} has the same id both as a number and as text")
    return items


def _numbers(value: Any) -> Floats | None:
    try:
        numbers = np.array(value, float)
    except (TypeError, ValueError, OverflowError):
        return None
    return numbers if (np.abs(numbers) <= LONGEST).all() else None


def dimension(
    anchors: Mapping[str, Floats], heights: Mapping[str, float], settings: Settings
) -> int:
    """`settings.dim`, or else 3 if anything has a z."""
    has_z = bool(heights) or not math.isnan(settings.height)
    return settings.dim or (3 if has_z or any(len(p) == 3 for p in anchors.values()) else 2)


@dataclass(frozen=True, eq=False)
class Layout:
    """n nodes and k anchors. Points are numbered as in a Problem."""

    dim: int  # of the user's frame
    origin: Floats  # (d,) of the solver's coordinates; d is 2 if all heights are known
    places: Floats  # (k, 3) the anchors in the user's frame; a missing z is 0
    heights: Floats  # (n,) in the user's frame; NaN where not known
    side: Floats | None  # (d,) in the solver's coordinates, NaN for a z that was left out

    @classmethod
    def of(
        cls,
        ids: Sequence[str],
        anchors: Mapping[str, Floats],
        heights: Mapping[str, float],
        settings: Settings,
        origin: Floats | None = None,
    ) -> Layout:
        """From checked anchors, in their order. `origin` (2,) or (3,) replaces their centre."""
        dim = dimension(anchors, heights, settings)
        places = np.array([_padded(p, 0.0) for p in anchors.values()]).reshape(-1, 3)
        known = np.full(len(ids), settings.height)
        if heights:
            known = np.array([heights.get(name, settings.height) for name in ids], float)
        d = 2 if dim == 2 or (len(ids) and not np.isnan(known).any()) else 3
        if origin is None:
            origin = places.mean(axis=0) if len(places) else np.zeros(3)
        origin = _padded(origin, 0.0)[:d]
        side = _padded(settings.side, math.nan)[:d] - origin if settings.side else None
        return cls(dim, origin, places, known, side)

    @property
    def anchors(self) -> Floats:
        """(k, dim) in the user's frame."""
        return self.places[:, : self.dim]

    @cached_property
    def planar(self) -> bool:
        """The site is 2-D, and no height is known."""
        return self.dim == 2 and bool(np.isnan(self.heights).all())

    @cached_property
    def pins(self) -> Floats | None:
        """(n,) the known heights in the solver's coordinates, unless it works in the plane."""
        spatial = len(self.origin) == 3 and np.isfinite(self.heights).any()
        return self.heights - self.origin[2] if spatial else None

    def problem(self, i: Ints, j: Ints, ranges: Floats, sigmas: Floats) -> Problem:
        """The cost of these links, in the solver's coordinates."""
        n, anchors, rise = len(self.heights), self.to_solver(self.places), self.rises(i, j)
        return Problem.build(n, anchors, i, j, ranges, sigmas, rise=rise, heights=self.pins)

    def rises(self, i: Ints, j: Ints) -> Floats:
        """The known difference in height of these links, where the solver works in the plane."""
        if len(self.origin) == 3 or self.planar:
            return np.zeros(len(i))
        z = np.concatenate([self.heights, self.places[:, 2]])
        return np.nan_to_num(np.abs(z[i] - z[j]))

    def to_solver(self, positions: Floats) -> Floats:
        """(..., d) from (..., dim)."""
        return positions[..., : len(self.origin)] - self.origin

    def to_frame(self, y: Floats) -> Floats:
        """(n, dim) from (n, d). A row of NaN stays one."""
        positions = np.empty((len(y), self.dim))
        positions[:, : len(self.origin)] = y + self.origin
        if self.dim == 3:
            known = ~np.isnan(self.heights)
            positions[known, 2] = self.heights[known] + 0.0 * y[known, 0]
        return positions

    def covariances(self, blocks: Floats) -> Floats:
        """(n, dim, dim) from (n, d, d). A known height has no variance."""
        if len(self.origin) == self.dim:
            return blocks
        padded = np.zeros((len(blocks), 3, 3)) * blocks[:, :1, :1]
        padded[:, :2, :2] = blocks
        return padded


def _padded(point: Any, z: float) -> Floats:
    return np.array([*point, z][:3], float)
