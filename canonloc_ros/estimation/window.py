"""The recent readings of a small group of linked nodes, and the layout of their state.

The state is, in this order: the motion's, which gives the c = n d coordinates, the range scale, the
squared rise, and for each link its lasting error and its wandering error. Offsets are part of the
lasting errors, and `LinkPrior` ties those together.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np

from canonloc_ros.arrays import Bools, Floats, Ints
from canonloc_ros.cached import cached_property
from canonloc_ros.estimation.kinematics import Kinematics, Points
from canonloc_ros.estimation.rigid import Rigid
from canonloc_ros.model.bodies import Rigs
from canonloc_ros.model.motion import Motion
from canonloc_ros.solver.median import median

# A wandering error is multipath. It lasts for some polls, and for about as long as a person takes
# to pass; what lasts longer is drift.
POLLS = 5.0
WANDER = (0.5, 2.5)  # s, the least and the most


@dataclass(frozen=True, eq=False)
class Rows:
    """m readings in the order of their times."""

    times: Floats
    ranges: Floats
    variances: Floats  # of the white noise, as stated or by the prior
    links: Ints  # index into the window's links
    anchors: Floats  # (m, d) the fixed part of the difference between the ends
    rises: Floats  # known difference in height

    def __len__(self) -> int:
        return len(self.times)

    def __getitem__(self, rows: Ints | slice) -> Rows:
        return Rows(*[column[rows] for column in vars(self).values()])

    def merged(self, new: Rows) -> tuple[Rows, Ints]:
        """With `new` in their places, and the order that this gives the old and then the new."""
        pairs = zip(vars(self).values(), vars(new).values(), strict=True)
        both = Rows(*map(np.concatenate, pairs))
        order = both.times.argsort(kind="stable")
        in_order = not np.count_nonzero(both.times[1:] < both.times[:-1])
        return both if in_order else both[order], order


@dataclass(frozen=True, eq=False)
class Window:
    start: float  # the instant of the prior; no reading is older
    rows: Rows
    keys: Ints  # (L,) of the links
    ends: Ints  # (2, L) nodes from 0 to n - 1; anchors are numbered from n on
    shares: Floats  # (n, d) each coordinate's share of the motion's variances
    length: float  # the typical range
    cycle: float  # s in which every link is polled once
    acceleration: float  # the setting
    noise: float  # the variance of a typical reading, as stated or by the prior
    stated: bool
    robust: bool
    offset: str  # the setting
    planar: bool  # the site is 2-D and no height is known
    fade: float = WANDER[0]  # s in which a wandering error changes
    rigs: Rigs | None = None  # the bodies, if the nodes are antennas

    @cached_property
    def motion(self) -> Motion:
        return Motion.of(self.length, self.cycle, self.acceleration)

    @cached_property
    def kinematics(self) -> Kinematics:
        if self.rigs is None:
            return Points(self.shares, self.motion, self.elapsed)
        ends, times = self.ends[:, self.rows.links], self.rows.times
        return Rigid(
            self.rigs, self.shares, self.motion, self.start, times, ends, self.noise, self.fade
        )

    @property
    def n(self) -> int:
        return len(self.shares)

    @cached_property
    def driven(self) -> bool:
        """Every node has odometry."""
        return self.rigs is not None and bool(self.rigs.driven(self.start).all())

    @property
    def coordinates(self) -> int:
        return self.shares.size

    @property
    def unknowns(self) -> int:
        """The coordinates that are not known heights."""
        return int(np.count_nonzero(self.shares))

    @cached_property
    def first_link(self) -> int:
        """Where the links' entries begin in the state."""
        return self.kinematics.size + 2

    @cached_property
    def constants(self) -> Ints:
        """The state's scale, rise and lasting errors."""
        first = self.first_link
        return np.array([first - 2, first - 1, *range(first, first + 2 * len(self.keys), 2)])

    @cached_property
    def elapsed(self) -> Floats:
        return self.rows.times - self.start

    @cached_property
    def signs(self) -> Floats:
        """(m, n) the incidence of each reading."""
        at_end = self.ends[:, :, None] == np.arange(self.n)
        return np.subtract(at_end[0], at_end[1], dtype=float).take(self.rows.links, axis=0)

    @cached_property
    def to_anchor(self) -> Bools:
        """(m,) the readings between a node and an anchor."""
        is_node = self.ends < self.n
        return (is_node[0] != is_node[1])[self.rows.links]

    @cached_property
    def fading(self) -> Floats:
        """(m,) how much of a wandering error at the start is left at each reading."""
        return np.exp(-self.elapsed / self.fade)

    @cached_property
    def link_errors(self) -> tuple[Ints, Floats]:
        """(2, m) the entries of each reading's lasting and wandering error, and their factors."""
        lasting = self.first_link + 2 * self.rows.links
        return np.array([lasting, lasting + 1]), np.array([np.ones(len(lasting)), self.fading])

    @cached_property
    def same_link(self) -> Bools:
        """(m, m) the pairs of readings of one link."""
        return self.rows.links[:, None] == self.rows.links

    @cached_property
    def onward(self) -> Floats:
        """(m, m) in each row, ones at that reading and at the later ones of its link."""
        return self.same_link * triangle(len(self.rows)).T

    @cached_property
    def wander(self) -> Floats:
        """(m, m) the covariance of what is added to it since, for a variance of 1."""
        apart = np.exp(np.abs(self.elapsed[:, None] - self.elapsed) / -self.fade)
        return self.same_link * (apart - self.fading[:, None] * self.fading)

    @cached_property
    def previous(self) -> Ints:
        """(m,) the row of the same link's reading before; -1 if there is none."""
        order = np.argsort(self.rows.links, kind="stable")
        previous, follows = np.full(len(order), -1), np.diff(self.rows.links[order]) == 0
        previous[order[1:][follows]] = order[:-1][follows]
        return previous

    @cached_property
    def neighbours(self) -> Ints:
        """(m,) `previous`. Where that has left the window, the next reading stands in for it."""
        rows, neighbours = np.flatnonzero(self.previous >= 0), self.previous.copy()
        seconds = rows[self.previous[self.previous[rows]] < 0]
        neighbours[self.previous[seconds]] = seconds
        return neighbours

    @cached_property
    def latest(self) -> Ints:
        """(L,) the row of each link's newest reading; -1 if there is none."""
        latest = np.full(len(self.keys), -1)
        latest[self.rows.links] = np.arange(len(self.rows))
        return latest

    @cached_property
    def newest(self) -> Ints:
        """Those rows alone, of the links that have one."""
        return self.latest[self.latest >= 0]

    @cached_property
    def plane(self) -> tuple[Floats, Floats, Floats]:
        """A point on the best plane of the anchors that it hears, its normal, and their heights."""
        places = -self.rows.anchors[self.newest[self.to_anchor[self.newest]]]
        free = self.shares.min(axis=0) > 0.0
        origin = places.mean(axis=0) if len(places) else np.zeros(len(free))
        normal, spokes = np.zeros(len(free)), (places - origin)[:, free]
        normal[free] = np.linalg.eigh(spokes.T @ spokes)[1][:, 0]
        return origin, normal, (places - origin) @ normal

    def onset(self, wrong: Bools) -> int:
        """The row at which the first of the links that are still `wrong` (m,) began to be."""
        rows = self.newest[wrong[self.newest]]
        while (earlier := (self.previous[rows] >= 0) & wrong[self.previous[rows]]).any():
            rows = np.where(earlier, self.previous[rows], rows)
        return int(rows.min())

    def differences(self, path: Floats) -> tuple[Floats, Floats]:
        """(m, d) between the ends of each reading on this path (m, c), and the lengths (m,).

        A step asks several times about one path, which is never changed in place.
        """
        if self._measured.get("path") is not path:
            nodes = path.reshape(-1, *self.shares.shape)
            u = (self.signs[:, None] @ nodes)[:, 0] + self.rows.anchors
            lengths = np.sqrt(np.add.reduce(u * u, 1) + self.rows.rises**2)
            self._measured.update(path=path, u=u, lengths=lengths)
        return self._measured["u"], self._measured["lengths"]

    @cached_property
    def _measured(self) -> dict[str, Floats]:
        return {}

    def slid(self, count: int, kept: Ints) -> Window:
        """Without the oldest `count` readings, and with the `kept` links alone."""
        rows, length = self.rows[count:], median(self.rows.ranges)
        if len(kept) < len(self.keys):
            rows = replace(rows, links=kept.searchsorted(rows.links))
        return replace(
            self,
            start=float(self.rows.times[count - 1]),
            rows=rows,
            length=length,
            fade=min(max(POLLS * self.cycle, WANDER[0]), WANDER[1]),
            keys=self.keys[kept],
            ends=self.ends[:, kept],
        )


@lru_cache(32)
def triangle(size: int) -> Floats:
    """Ones up to the diagonal. It is shared, and never changed."""
    return np.tri(size)
