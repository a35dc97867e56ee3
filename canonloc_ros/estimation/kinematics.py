"""How the state at a window's start becomes its nodes' positions at each reading.

Any linear Markov motion will do. `Kinematics` is what holds for the whole window, and a `Course` is
the motion under one hypothesis's noise levels. `Points` are free nodes, and `rigid` has bodies.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple, Protocol

import numpy as np

from canonloc_ros.arrays import Bools, Floats, Ints
from canonloc_ros.model.gaussian import Gaussian
from canonloc_ros.model.motion import Motion, pulled_back
from canonloc_ros.solver.linear.blocks import identity

Rows = Ints | slice  # of the window's readings
Slips = tuple[tuple[int, float], ...]  # bodies, and when each lost its heading


class Travel(NamedTuple):
    """Where the state keeps the travel of b things that move as a whole: bodies, or free nodes."""

    places: Ints  # (b, d) the entries of their positions, or of their headings
    rates: Ints  # (b, d) and of the velocities of those
    shares: Floats  # (b, d) as `freedoms` gives them
    owners: Ints  # (n,) the one that each node belongs to
    free: Bools  # (b,) no odometry tells of its manoeuvres


class Course(Protocol):
    """The state has k entries, and the nodes have c coordinates."""

    @property
    def shared_errors(self) -> Floats | None:
        """(m, m) the covariance of the range errors that a body's antennas have in common."""

    def jumps(self) -> Floats:
        """(b, m, k / b, 2) roots of the pulled-back noise of each body's slip at each reading."""

    def design(self, slopes: Floats, knots: Rows) -> Floats:
        """(r, k) by the state at the start, from slopes (r, c) by these readings' positions."""

    def positions(self, states: Floats) -> Floats:
        """(m, c) at the first m readings, from states (m, k) that are pulled back to the start."""

    def times_noise(self, rows: Floats, knots: Ints) -> Floats:
        """(r, k) each row times the pulled-back process noise up to its reading."""

    def noise_sums(self, matrices: Floats, rows: Floats, knots: Ints, readings: Ints) -> Floats:
        """(2, q d) the sum of matrices_ij rows_i Q(t_j) rows_j', for each process noise."""

    def step(self, knot: int) -> tuple[Floats, Floats]:
        """The transition to this reading, and the pulled-back noise up to it. Both are (k, k)."""

    def spread(self, state: Gaussian) -> Floats:
        """(c, c) the covariance of the positions, from the state at the last reading."""


class Kinematics(Protocol):
    @property
    def size(self) -> int:
        """Of the state."""

    @property
    def shares(self) -> Floats:
        """(q, d) of the q process noises that are learnt, as `freedoms` gives them."""

    @property
    def movers(self) -> Rows:
        """(n,) which of those is each node's own acceleration."""

    @property
    def travel(self) -> Travel: ...

    def density(self, speeds: Floats) -> Floats:
        """(q,) the prior of each."""

    def speeds(self, state: Gaussian) -> Floats:
        """(q,) the squared speeds that those priors depend on."""

    def blank(self, positions: Floats, wide: float) -> tuple[Floats, Floats]:
        """The mean and the variances of the state of nodes that are about these positions (c,)."""

    def places(self, mean: Floats) -> Floats:
        """(c,) positions from which `blank` gives this mean's again."""

    def course(
        self, densities: Floats, agility: Floats, slips: Slips, state: Gaussian, instant: float
    ) -> Course:
        """At these levels (q, d) and factors (m, n). `state` is the last estimate, at `instant`."""

    def predict(self, state: Gaussian, here: Floats, instant: float, times: Floats) -> Floats:
        """(r, c) the positions at `times`, of nodes that were `here` (c,) with that state."""

    def renewed(self, prior: Gaussian, instant: float) -> Gaussian:
        """The whole prior at a new start of the window, without what has lost its meaning."""

    def mirror(self, origin: Floats, normal: Floats) -> tuple[Floats, Floats]:
        """The matrix and the shift that reflect the state in this plane."""

    def turned(self, one: Gaussian, other: Gaussian) -> Floats | float:
        """(n,) the squared Mahalanobis distance between two states' headings."""


@dataclass(frozen=True, eq=False)
class Points:
    """The state is the c positions and then the c velocities."""

    shares: Floats
    motion: Motion
    elapsed: Floats  # (m,) at each reading

    @property
    def size(self) -> int:
        return 2 * self.shares.size

    @property
    def movers(self) -> Rows:
        return slice(None)

    @property
    def travel(self) -> Travel:
        n, entries = len(self.shares), np.arange(self.size).reshape(2, *self.shares.shape)
        return Travel(entries[0], entries[1], self.shares, np.arange(n), np.ones(n, bool))

    def density(self, speeds: Floats) -> Floats:
        return self.motion.density(speeds)

    def speeds(self, state: Gaussian) -> Floats:
        return (state.mean[self.shares.size :].reshape(self.shares.shape) ** 2).sum(axis=1)

    def blank(self, positions: Floats, wide: float) -> tuple[Floats, Floats]:
        shares = self.shares.ravel()
        variances = np.append(wide * (shares > 0.0), self.motion.speed**2 * shares)
        return np.append(positions, np.zeros(len(shares))), variances

    def places(self, mean: Floats) -> Floats:
        return mean[: self.shares.size]

    def course(
        self, densities: Floats, agility: Floats, slips: Slips, state: Gaussian, instant: float
    ) -> Course:
        return _Drift(self.elapsed, (agility[:, :, None] * densities).reshape(len(agility), -1))

    def predict(self, state: Gaussian, here: Floats, instant: float, times: Floats) -> Floats:
        return here + (times - instant)[:, None] * state.mean[len(here) :]

    def renewed(self, prior: Gaussian, instant: float) -> Gaussian:
        return prior

    def mirror(self, origin: Floats, normal: Floats) -> tuple[Floats, Floats]:
        n, d = self.shares.shape
        mirror = np.eye(d) - 2.0 * np.outer(normal, normal)
        shift = np.append(np.tile(origin - mirror @ origin, n), np.zeros(n * d))
        return np.kron(np.eye(2 * n), mirror), shift

    def turned(self, one: Gaussian, other: Gaussian) -> float:
        return 0.0


class _Drift:
    """White-noise acceleration, with the densities (m, c) up to each reading."""

    shared_errors = None

    def __init__(self, elapsed: Floats, densities: Floats) -> None:
        self._elapsed, self._c = elapsed, densities.shape[1]
        self._moments, self._partners = pulled_back(elapsed, densities), _partners(self._c)

    def jumps(self) -> Floats:
        return np.zeros((0, len(self._elapsed), 2 * self._c, 2))

    def design(self, slopes: Floats, knots: Rows) -> Floats:
        return np.concatenate([slopes, slopes * self._elapsed[knots, None]], axis=1)

    def positions(self, states: Floats) -> Floats:
        return states[:, : self._c] + self._elapsed[: len(states), None] * states[:, self._c :]

    def times_noise(self, rows: Floats, knots: Ints) -> Floats:
        moments = self._moments.take(knots, axis=1)
        return moments[0] * rows + moments[1] * rows.take(self._partners, axis=1)

    def noise_sums(self, matrices: Floats, rows: Floats, knots: Ints, readings: Ints) -> Floats:
        sums = (rows * (matrices @ self.times_noise(rows, knots))).sum(axis=1)
        return sums[:, : self._c] + sums[:, self._c :]

    def step(self, knot: int) -> tuple[Floats, Floats]:
        c, moments, same = self._c, self._moments[:, knot], identity(2 * self._c)
        transition = same.copy()
        transition[:c, c:] = self._elapsed[knot] * identity(c)
        return transition, moments[0] * same + moments[1] * same.take(self._partners, axis=0)

    def spread(self, state: Gaussian) -> Floats:
        return state.covariance[: self._c, : self._c]


@lru_cache(32)
def _partners(c: int) -> Ints:
    """(2 c,) the velocity of each position, and the position of each velocity."""
    return np.roll(np.arange(2 * c), c)
