"""The links that are alive, each with the fusion of its latest readings."""

from __future__ import annotations

from dataclasses import dataclass, fields

import numpy as np

from canonloc_ros.arrays import Bools, Floats, Ints

SHIFT = 32  # a link's key is its lower slot shifted by this, plus its higher slot
GATE = 5.0  # sigmas between readings of one link in one step before they count as disagreeing
HISTORY = ("strikes", "jitters", "last_misfits", "mean_misfits")


def link_keys(first: Ints, second: Ints) -> Ints:
    return (np.minimum(first, second).astype(np.int64) << SHIFT) | np.maximum(first, second)


@dataclass(eq=False)
class Graph:
    """Columns of equal length, sorted by key."""

    keys: Ints
    ranges: Floats
    times: Floats  # the instant that the range is for
    stated: Floats  # variance of the fused range, from readings that gave a sigma
    shares: Floats  # and from the others, as a multiple of one reading's variance
    counts: Ints
    trust: Floats  # the robust factor at the last solve
    unused: Bools  # holds readings that no solve has seen
    gaps: Floats  # s since the link's previous range; NaN if there was none
    slopes: Floats  # m/s from that one to this
    bends: Floats  # m off the line through the previous two, scaled to one range's noise
    # The link's history, which new readings inherit.
    strikes: Ints  # how many of its latest ranges in a row were rejected
    jitters: Floats  # mean square of its bends, over that of a usual link
    last_misfits: Floats  # in sigmas; NaN if there is none
    mean_misfits: Floats

    @classmethod
    def new(cls, keys: Ints, *columns: Floats) -> Graph:
        """Links with no history. `columns` run from `ranges` to `counts`."""
        first = (1.0, True, np.nan, np.nan, np.nan, 0, 1.0, np.nan, 0.0)
        return cls(keys, *columns, *(np.full(len(keys), value) for value in first))

    @classmethod
    def empty(cls) -> Graph:
        return cls.new(*(np.zeros(0, kind) for kind in (np.int64, *[float] * 4, np.intp)))

    def __len__(self) -> int:
        return len(self.keys)

    def __getitem__(self, rows: Ints) -> Graph:
        return Graph(*(getattr(self, name)[rows] for name in _COLUMNS))

    def ends(self) -> tuple[Ints, Ints]:
        return self.keys >> SHIFT, self.keys & ((1 << SHIFT) - 1)

    def merged(self, new: Graph) -> Graph:
        """With the links of `new` in place of their older selves."""
        if np.array_equal(self.keys, new.keys):
            new._succeed(slice(None), self, slice(None))
            return new
        places = np.minimum(np.searchsorted(new.keys, self.keys), len(new) - 1)
        renewed = new.keys[places] == self.keys
        new._succeed(places[renewed], self, np.flatnonzero(renewed))
        rows = np.flatnonzero(np.append(~renewed, np.ones(len(new), bool)))
        rows = rows.take(np.argsort(np.append(self.keys[~renewed], new.keys), kind="stable"))
        columns = ((getattr(self, name), getattr(new, name)) for name in _COLUMNS)
        return Graph(*(np.concatenate(both).take(rows) for both in columns))

    def _succeed(self, rows: Ints | slice, old: Graph, before: Ints | slice) -> None:
        for name in HISTORY:
            getattr(self, name)[rows] = getattr(old, name)[before]
        gaps, rises = self.times[rows] - old.times[before], self.ranges[rows] - old.ranges[before]
        gaps[gaps <= 0.0] = np.nan
        ratios = gaps / old.gaps[before]
        self.gaps[rows], self.slopes[rows] = gaps, rises / gaps
        gains = 2.0 * (1.0 + ratios + ratios * ratios)
        self.bends[rows] = (rises - old.slopes[before] * gaps) / np.sqrt(gains)

    def overdue(self, time: float) -> Bools:
        """The links that have missed two readings, as happens when an end is carried off."""
        return time - self.times > 2.5 * self.gaps

    def without_overdue(self, slots: Ints, time: float) -> Graph:
        """Without the overdue links of these devices."""
        first, second = self.ends()
        touching = np.isin(first, slots) | np.isin(second, slots)
        return self[np.flatnonzero(~(touching & self.overdue(time)))]

    def since(self, time: float) -> Graph:
        alive = self.times >= time
        return self if alive.all() else self[np.flatnonzero(alive)]

    def fuse(
        self,
        ends: tuple[Ints, Ints],
        ranges: Floats,
        times: Floats,
        variances: Floats,
        stated: Bools,
        drifts: Floats,
    ) -> Graph:
        """One link per pair of ends, from readings in either direction.

        A reading weighs by its variance plus `drifts`, the variance that its age adds. The mean
        range goes with the mean time, which is exact for steady motion.
        """
        keys = link_keys(*ends)
        order = np.argsort(keys)
        keys, ranges, times = keys[order], ranges[order], times[order]
        variances, stated = variances[order], stated[order]
        first = np.append(True, keys[1:] != keys[:-1])
        links = keys[first]
        own: Floats = variances * stated
        shares: Floats = 1.0 - stated
        counts: Ints = np.ones(len(keys), np.intp)
        if len(links) < len(keys):
            group, spread = np.cumsum(first) - 1, variances + drifts[order]
            weights = self._agreeing(links, group, ranges, spread) / spread
            counts = np.bincount(group, weights > 0).astype(np.intp)
            weights /= np.bincount(group, weights)[group]
            ranges = np.bincount(group, weights * ranges)
            times = times[first] + np.bincount(group, weights * (times - times[first][group]))
            own, shares = (np.bincount(group, weights**2 * part) for part in (own, shares))
        return Graph.new(links, ranges, times, own, shares, counts)

    def _agreeing(self, links: Ints, group: Ints, ranges: Floats, variances: Floats) -> Bools:
        """The readings near their link's median; the previous range breaks a tie."""
        sizes = np.bincount(group)
        mean = np.bincount(group, ranges) / sizes
        if np.all((ranges - mean[group]) ** 2 <= 0.25 * GATE**2 * variances):
            return np.ones(len(group), bool)
        ranked, starts = ranges[np.lexsort((ranges, group))], np.cumsum(sizes) - sizes
        low, high = ranked[starts + (sizes - 1) // 2], ranked[starts + sizes // 2]
        known = np.zeros(len(links), bool)
        if len(self):
            places = np.minimum(np.searchsorted(self.keys, links), len(self) - 1)
            known, previous = self.keys[places] == links, self.ranges[places]
            low = np.where(known & (np.abs(high - previous) < np.abs(low - previous)), high, low)
        undecided = ~known & (sizes == 2)
        return ((ranges - low[group]) ** 2 <= 2.0 * GATE**2 * variances) | undecided[group]


_COLUMNS = tuple(column.name for column in fields(Graph))
