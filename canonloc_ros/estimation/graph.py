"""Every link that has been heard lately, with its last few ranges and how often it is polled."""

from __future__ import annotations

import math
from dataclasses import dataclass, fields

import numpy as np

from canonloc_ros.arrays import Bools, Floats, Ints
from canonloc_ros.model.fusion import Fused, link_ends

DEPTH = 4  # ranges kept per link: enough to start a track with a velocity and spot an outlier
MEMORY = 0.25  # the weight of the newest gap in a link's usual one
PAUSE = 4.0  # usual gaps; a longer one is an outage, and counts as no longer than this
CHANCE = 1e-6  # a run of equal readings that is less likely than this is no coincidence
STRIDE = 0.03  # a change of range by this share is motion, at three times the usual noise
STRIDES = 2  # which a node must make during such a run; one may be an outlier


@dataclass(eq=False)
class Graph:
    """Columns of equal length, sorted by key. The first four hold the newest range first."""

    keys: Ints
    ranges: Floats  # (m, DEPTH)
    times: Floats  # (m, DEPTH) -inf where there is none yet
    variances: Floats  # (m, DEPTH) as stated; NaN if not
    counts: Ints  # (m, DEPTH) readings fused into each
    gaps: Floats  # s, the usual time between two ranges; NaN until there are two
    repeats: Ints  # how many times in a row the range has been the same
    marks: Floats  # the range at the link's last stride
    strides: Ints  # the count of its nodes' strides when the range last changed

    @classmethod
    def new(cls, keys: Ints) -> Graph:
        deep = (np.full((len(keys), DEPTH), value) for value in (np.nan, -np.inf, np.nan, 0))
        return cls(keys, *deep, *(np.full(len(keys), value) for value in (np.nan, 0, np.nan, 0)))

    def __len__(self) -> int:
        return len(self.keys)

    def __getitem__(self, rows: Ints | Bools) -> Graph:
        return Graph(*(getattr(self, column.name)[rows] for column in fields(self)))

    def find(self, keys: Ints) -> tuple[Ints, Bools]:
        """The rows of these keys, and which of them exist."""
        if not len(self):
            return np.zeros(len(keys), np.intp), np.zeros(len(keys), bool)
        rows = np.minimum(np.searchsorted(self.keys, keys), len(self) - 1)
        return rows, self.keys[rows] == keys

    def latest(self, keys: Ints) -> Floats:
        """The newest range of each; NaN for a link that is not known."""
        rows, known = self.find(keys)
        return np.where(known, self.ranges[rows, 0], np.nan) if len(self) else np.nan * rows

    def including(self, keys: Ints) -> Graph:
        new = Graph.new(keys[~self.find(keys)[1]])
        if not len(new):
            return self
        both = (np.concatenate([getattr(g, f.name) for g in (self, new)]) for f in fields(self))
        joined = Graph(*both)
        return joined[np.argsort(joined.keys, kind="stable")]

    def record(self, fused: Fused, stated: Floats, strides: Ints, anchored: Bools) -> None:
        """Take one new range for each of these known links. Late ones are left out.

        `strides` counts by slot how often a node's ranges to anchors have shown it to move, and
        `anchored` marks the anchors' slots.
        """
        rows = np.searchsorted(self.keys, fused.keys)
        gaps = fused.times - self.times[rows, 0]
        timely = gaps >= 0.0
        rows, gaps, ranges = rows[timely], gaps[timely], fused.ranges[timely]
        usual = self.gaps[rows]
        blended = usual + MEMORY * (np.minimum(gaps, PAUSE * usual) - usual)
        counted = (gaps > 0.0) & (gaps < math.inf)
        self.gaps[rows] = np.where(counted, np.where(np.isnan(usual), gaps, blended), usual)
        self._watch(rows, ranges, strides, anchored)
        for name, new in zip(
            ("ranges", "times", "variances", "counts"),
            (fused.ranges, fused.times, stated, fused.counts),
            strict=True,
        ):
            column = getattr(self, name)
            column[rows] = np.column_stack([new[timely], column[rows, :-1]])

    def _watch(self, rows: Ints, ranges: Floats, strides: Ints, anchored: Bools) -> None:
        (first, second), before = link_ends(self.keys[rows]), self.ranges[rows, 0]
        marks = self.marks[rows]
        change = np.minimum(np.abs(ranges - marks), np.abs(before - marks))
        moved = (change > STRIDE * marks) & (anchored[first] != anchored[second])
        strides[np.where(anchored[first], second, first)[moved]] += 1
        self.marks[rows] = np.where(moved | np.isnan(marks), ranges, marks)
        same = ranges == before
        self.repeats[rows] = (self.repeats[rows] + 1) * same
        self.strides[rows] = np.where(same, self.strides[rows], strides[first] + strides[second])

    def stuck(self, strides: Ints, repeating: float) -> Bools:
        """The links that repeat one range while their node moves.

        `repeating` is the chance that a sound link of these radios gives the same range twice.
        """
        unlikely = self.repeats * math.log(repeating) < math.log(CHANCE)
        if not unlikely.any():
            return unlikely
        first, second = link_ends(self.keys)
        return unlikely & (strides[first] + strides[second] - self.strides >= STRIDES)

    def skipped(self, starts: Floats) -> Bools:
        """The links heard only once, and before their node's newest cycle began (by slot).

        Nothing shows that they are polled at that pace: the cycle may have been an outage.
        """
        first, second = link_ends(self.keys)
        return np.isnan(self.gaps) & (self.times[:, 0] <= np.fmax(starts[first], starts[second]))

    def cycles(self, heard: Floats) -> Floats:
        """By slot, the time in which a device's links are all polled once; NaN if not known yet.

        It is a harmonic mean, so links that are rarely or no longer heard hardly count.
        """
        rates, counts = np.zeros((2, len(heard)))
        for end in link_ends(self.keys):
            gaps = np.maximum(self.gaps, heard[end] - self.times[:, 0])
            shares = np.nan_to_num(self.gaps / gaps)
            rates += np.bincount(end, np.nan_to_num(shares / gaps), len(heard))
            counts += np.bincount(end, shares, len(heard))
        return counts / np.where(rates > 0.0, rates, np.nan)
