"""Rigid bodies, and where on them their antennas sit."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from canonloc_ros.arrays import Bools, Floats, Ints
from canonloc_ros.cached import cached_property
from canonloc_ros.errors import InputError
from canonloc_ros.model.fusion import link_ends, link_keys
from canonloc_ros.model.layout import checked_anchors
from canonloc_ros.model.reckoning import BLIND, GAPS, TIME, Reckoning
from canonloc_ros.solver.problem import Problem


def checked_body(
    name: str,
    antennas: Mapping[Any, Any],
    bodies: Mapping[str, Mapping[str, Floats]],
    anchors: Collection[str],
) -> dict[str, Floats]:
    """The lever arms (3,) by id as text. `bodies` and `anchors` are those known so far."""
    try:
        arms = checked_anchors(antennas)
    except InputError as error:
        raise InputError(f"body {name}: {str(error).replace('anchor', 'antenna', 1)}") from None
    if not arms:
        raise InputError(f"body {name} needs at least one antenna")
    for device in (name, *arms):
        if device in anchors:
            raise InputError(f"{device} is an anchor, so it cannot be part of body {name}")
        for other, taken in bodies.items():
            if other != name and (device == other or device in taken):
                raise InputError(f"{device} cannot belong to both body {other} and body {name}")
    return {antenna: np.pad(arm, (0, 3 - len(arm))) for antenna, arm in arms.items()}


@dataclass(frozen=True, eq=False)
class Rigs:
    """n antennas on b rigid bodies. A node on its own is a body with one antenna at its origin."""

    names: tuple[str, ...]  # (b,)
    owners: Ints  # (n,) the body of each antenna
    arms: Floats  # (n, 3) in the body's frame
    reckonings: tuple[Reckoning | None, ...]  # (b,) None for a body without odometry
    posed: Bools  # (b,) declared as a body, or given odometry: it has a heading to find

    @cached_property
    def members(self) -> Floats:
        """(b, n) 1 where the antenna is the body's."""
        return 1.0 * (self.owners == np.arange(len(self.names))[:, None])

    def means(self, values: Floats) -> Floats:
        """(b, k) over each body's antennas, from (n, k)."""
        sums = np.zeros((len(self.names), values.shape[1]))
        np.add.at(sums, self.owners, values)
        return sums / np.bincount(self.owners)[:, None]

    @cached_property
    def centres(self) -> Floats:
        """(b, 3) the middle of each body's antennas, in its frame."""
        return self.means(self.arms)

    @cached_property
    def spokes(self) -> Floats:
        """(n, 3) from that middle to each antenna."""
        return self.arms - self.centres[self.owners]

    @cached_property
    def firsts(self) -> Ints:
        """(b,) each body's first antenna."""
        return np.unique(self.owners, return_index=True)[1]

    def any(self, flags: Bools) -> Bools:
        """(b,) from (n,)."""
        return np.bincount(self.owners, flags, len(self.names)) > 0

    def driven(self, time: float) -> Bools:
        """(b,) the bodies whose odometry is live."""
        return np.array([r is not None and r.is_live(time) for r in self.reckonings], bool)

    def reckoned(self, times: Floats) -> Floats:
        """(b, m, columns) at rising times. A body without odometry is always blind."""
        blind = np.zeros((len(times), GAPS + 1))
        blind[:, TIME] = blind[:, BLIND] = times
        return np.array([blind if r is None else r.at(times) for r in self.reckonings])

    def part(self, antennas: Ints) -> Rigs:
        """These antennas alone, and their bodies."""
        bodies, owners = np.unique(self.owners[antennas], return_inverse=True)
        names = tuple(self.names[b] for b in bodies)
        reckonings = tuple(self.reckonings[b] for b in bodies)
        return Rigs(names, owners, self.arms[antennas], reckonings, self.posed[bodies])

    def as_points(self, problem: Problem) -> tuple[Problem, Ints]:
        """Each body as one sensor, from the problem of the antennas, and where each link went.

        Links between the same two become one. Its sigma includes the size of the bodies.
        """
        b, k = len(self.names), len(problem.anchors)
        points = np.append(self.owners, b + np.arange(k))
        keys, links = np.unique(
            link_keys(points[problem.i], points[problem.j]), return_inverse=True
        )
        reach = np.append((self.spokes**2).sum(axis=1), np.zeros(k))
        variances = problem.sigmas**2 + 0.5 * (reach[problem.i] + reach[problem.j])
        ranges, variances, rises = (
            np.bincount(links, column, len(keys)) / np.bincount(links, minlength=len(keys))
            for column in (problem.ranges, variances, problem.rise)
        )
        heights = None if problem.heights is None else self.means(problem.heights[:, None])[:, 0]
        merged = Problem.build(
            b,
            problem.anchors,
            *link_ends(keys),
            ranges,
            np.sqrt(variances),
            rise=rises,
            heights=heights,
        )
        return merged, links
