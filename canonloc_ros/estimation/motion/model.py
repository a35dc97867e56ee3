"""What the two motion filters share."""

from __future__ import annotations

from abc import ABC, abstractmethod

import numpy as np

from canonloc_ros.arrays import Bools, Floats, Ints
from canonloc_ros.estimation.observed import Observed
from canonloc_ros.solver.dual import DualResult, Workspace
from canonloc_ros.solver.problem import Problem

FIRST_SPEED = 8.0  # s of the set acceleration: the spread of a new node's velocity
MOST_AGILITY = 400.0  # agility is a multiple of the set acceleration's variance
VERTICAL = 0.1  # agility of z at first: most things that carry a radio move on floors
MEMORY = 0.2  # share of a velocity correction that enters the running mean of them
ADAPTATION = 0.02  # change of log agility per unit of excess in that mean's square
SWERVE = 0.1  # and on top of that, once the mean is beyond three of its sigmas


class Motion(ABC):
    """Positions and velocities (n, d) of the nodes in `slots`, and range offsets by slot."""

    least_agility: float
    reuses_links: bool  # whether an update takes every live link, or only unused readings

    def __init__(self, dim: int, offsets: Floats, acceleration: float) -> None:
        self.acceleration, self.offsets = acceleration, offsets
        self.slots = np.zeros(0, np.intp)
        self.positions, self.velocities = np.zeros((0, dim)), np.zeros((0, dim))
        self.covariances = np.zeros((0, dim, dim))
        self._agility, self._trend = np.zeros((0, dim)), np.zeros((0, dim))
        self._workspace: Workspace | None = None

    @property
    def densities(self) -> Floats:
        """(n, d) the velocity variance that a second adds."""
        return self.acceleration**2 * self._agility

    @property
    def first_speed(self) -> float:
        return FIRST_SPEED * self.acceleration

    def has(self, slots: Ints) -> Bools:
        present = np.zeros(len(self.offsets), bool)
        present[self.slots] = True
        return present[slots]

    def positions_of(self, slots: Ints) -> Floats:
        """For sorted slots that include the filter's own; NaN for the others."""
        positions = np.full((len(slots), self.positions.shape[1]), np.nan)
        positions[self.has(slots)] = self.positions
        return positions

    def forget_offsets(self, slots: Ints) -> None:
        """Give these devices the offset of one that has not been heard yet."""
        if len(slots):
            self.offsets[slots] = np.median(self.offsets)

    def workspace(self, problem: Problem) -> Workspace:
        self._workspace = self._workspace or Workspace(problem)
        return self._workspace

    def retain(self, rows: Ints) -> None:
        """Keep these nodes, in this order."""
        for name in ("slots", "positions", "velocities", "covariances", "_agility", "_trend"):
            setattr(self, name, getattr(self, name)[rows])
        self._workspace = None

    def place(self, slots: Ints, positions: Floats, spread: float) -> None:
        """Start these nodes afresh, known to `spread` only. The nodes stay sorted by slot."""
        self.retain(np.flatnonzero(~np.isin(self.slots, slots)))
        self._add(slots, positions, spread)
        self.retain(np.argsort(self.slots))

    def _add(self, slots: Ints, positions: Floats, spread: float) -> None:
        count, dim = positions.shape
        self.slots = np.append(self.slots, slots)
        new = {
            "positions": positions,
            "velocities": np.zeros((count, dim)),
            "covariances": np.tile(spread**2 * np.eye(dim), (count, 1, 1)),
            "_agility": np.tile([1.0, 1.0, VERTICAL][:dim], (count, 1)),
            "_trend": np.zeros((count, dim)),
        }
        for name, rows in new.items():
            setattr(self, name, np.concatenate([getattr(self, name), rows]))

    def _adapt(self, corrections: Floats, variances: Floats) -> None:
        """Tune each node's acceleration to its velocity corrections (n, d) and their variances.

        In a filter that fits the motion they are white, so their running mean stays small. It
        grows when the filter lags, and falls short when the filter chases noise.
        """
        seen = variances > 0.0
        scaled = np.clip(corrections / np.sqrt(np.where(seen, variances, 1.0)), -4.0, 4.0) * seen
        self._trend += MEMORY * seen * (scaled - self._trend)
        excess = seen * (self._trend**2 * (2.0 - MEMORY) / MEMORY - 1.0)
        change = ADAPTATION * excess + SWERVE * np.maximum(excess - 8.0, 0.0)
        self._agility = np.clip(
            self._agility * np.exp(np.minimum(change, 1.5)), self.least_agility, MOST_AGILITY
        )

    @property
    @abstractmethod
    def speed_variances(self) -> Floats:
        """(n,) per axis."""

    @abstractmethod
    def predict(self, dt: float) -> None: ...

    @abstractmethod
    def spreads(self, observed: Observed) -> Floats:
        """(m,) the variance of each link's predicted range."""

    @abstractmethod
    def solve(self, observed: Observed, start: Floats) -> tuple[DualResult, Floats]:
        """The saddle problem of an update, and the misfits (m,) at it. Nothing is changed."""

    @abstractmethod
    def accept(self, observed: Observed, positions: Floats) -> None:
        """Take the last solve."""
