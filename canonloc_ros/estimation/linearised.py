"""A window's readings as linear functions of the state at its start, about one path."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from canonloc_ros.arrays import Floats, Ints
from canonloc_ros.estimation.kinematics import Course
from canonloc_ros.estimation.window import Window


@dataclass(frozen=True, eq=False)
class Design:
    """r rows over the state. The links' errors are most of that, and a row has just two of them."""

    common: Floats  # (r, k + 2) by the motion, the scale and the rise
    entries: Ints  # (2, r) of its link's lasting and wandering error
    own: Floats  # (2, r) by those

    def __len__(self) -> int:
        return len(self.common)

    def __getitem__(self, rows: Ints) -> Design:
        return Design(self.common[rows], self.entries[:, rows], self.own[:, rows])

    def times(self, state: Floats) -> Floats:
        """(r,) the rows times one state."""
        common = self.common @ state[: self.common.shape[1]]
        return common + np.add.reduce(self.own * state[self.entries])

    def times_matrix(self, states: Floats) -> Floats:
        """(r, c) the rows times each column of `states`."""
        product = self.common @ states[: self.common.shape[1]]
        for entries, own in zip(self.entries, self.own, strict=True):
            rows = states[entries]
            rows *= own[:, None]
            product += rows
        return product

    def summed(self, weights: Floats, size: int) -> Floats:
        """The rows' weighted sum, for a state of this size."""
        total = np.bincount(self.entries.ravel(), (self.own * weights).ravel(), size)
        total[: self.common.shape[1]] += weights @ self.common
        return total

    def with_motion(self, rows: Floats) -> Design:
        """With further rows (count, k), which are of the motion alone."""
        common, none = np.zeros((len(rows), self.common.shape[1])), np.zeros((2, len(rows)), int)
        common[:, : rows.shape[1]] = rows
        return Design(
            np.vstack([self.common, common]),
            np.hstack([self.entries, none]),
            np.hstack([self.own, none]),
        )


@dataclass(frozen=True, eq=False)
class Linearised:
    """observed = design @ state + noise. Rows that are no readings damp the path where it is."""

    design: Design
    observed: Floats
    knots: Ints  # the reading at whose time each row is; they rise
    readings: Ints  # the rows that are readings
    damping: Floats  # the variance of the other rows; 0 for readings
    path: Floats  # (m, c) that it was linearised about
    curvatures: Floats  # (m,) what a reading gains per squared step of its difference

    @classmethod
    def of(
        cls, window: Window, course: Course, path: Floats, scale: float, rise: float, blur: float
    ) -> Linearised:
        """`blur` is the variance of a link's difference.

        Within that of its far end a node has no known direction from it, so the slope fades there.
        """
        rows, c, every = window.rows, window.coordinates, np.arange(len(window.rows))
        u, lengths = window.differences(path)
        lift = window.to_anchor / (lengths + np.maximum(rows.ranges, lengths))
        gains = (1.0 + scale) * (np.maximum(1.0 - rise * lift**2, 0.1) if rise else 1.0)
        curvatures = 0.5 * gains / np.maximum(lengths, math.sqrt(blur))
        directions = u * (2.0 * curvatures)[:, None]
        slopes = (window.signs[:, :, None] * directions[:, None]).reshape(-1, c)
        common = np.empty((len(rows), window.first_link))
        common[:, :-2] = course.design(slopes, slice(None))
        common[:, -2], common[:, -1] = lengths, lift
        design = Design(common, *window.link_errors)
        observed = rows.ranges - lengths + np.add.reduce(slopes * path, 1)
        return cls(design, observed, every, every, np.zeros(len(rows)), path, curvatures)

    def damped(self, course: Course, knots: Ints, slopes: Floats) -> Linearised:
        """With the term |slopes (k, c) times the path's change|^2 / 2 at each of these knots."""
        slopes, knots = np.tile(slopes, (len(knots), 1)), np.repeat(knots, len(slopes))
        order = np.argsort(np.append(self.knots, knots), kind="stable")
        return Linearised(
            self.design.with_motion(course.design(slopes, knots))[order],
            np.append(self.observed, (slopes * self.path[knots]).sum(axis=1))[order],
            np.append(self.knots, knots)[order],
            np.flatnonzero(order < len(self.knots)),
            np.append(self.damping, np.ones(len(knots)))[order],
            self.path,
            self.curvatures,
        )

    def oldest(self, count: int) -> Linearised:
        """The first readings alone, without damping."""
        rows, every = self.readings[:count], np.arange(count)
        about = self.path[:count], self.curvatures[:count]
        return Linearised(
            self.design[rows], self.observed[rows], every, every, np.zeros(count), *about
        )
