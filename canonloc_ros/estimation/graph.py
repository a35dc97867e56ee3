"""Every link that has been heard lately, with its last few ranges and how often it is polled."""

from __future__ import annotations

import math
from dataclasses import dataclass, fields, replace

import numpy as np

from canonloc_ros.arrays import Bools, Floats, Ints
from canonloc_ros.model.fusion import Fused, link_ends
from canonloc_ros.solver.lookup import look_up

DEPTH = 4  # ranges kept per link: enough to start a track with a velocity and spot an outlier
DEEP = ("ranges", "times", "variances", "counts")  # the columns that keep so many
MEMORY = 0.25  # the weight of the newest gap in a link's usual one
PAUSE = 4.0  # usual gaps; a longer one is an outage, and counts as no longer than this
CHANCE = 1e-6  # a run of equal readings that is less likely than this is no coincidence
STRIDE = 0.03  # a change of range by this share is motion, at three times the usual noise
GAPS = 3  # that a cycle rests on; fewer may be an outage, and would revive links too old to use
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
        rows = np.flatnonzero(rows) if rows.dtype == bool else rows
        return Graph(*(getattr(self, column.name).take(rows, axis=0) for column in fields(self)))

    def latest(self, keys: Ints) -> Floats:
        """The newest range of each; NaN for a link that is not known."""
        rows, known = look_up(self.keys, keys)
        return np.where(known, self.ranges[rows, 0], np.nan) if len(self) else np.nan * rows

    def including(self, keys: Ints) -> Graph:
        known = look_up(self.keys, keys)[1]
        if np.count_nonzero(known) == len(keys):
            return self
        new = Graph.new(keys[~known])
        both = (np.concatenate([getattr(g, f.name) for g in (self, new)]) for f in fields(self))
        joined = Graph(*both)
        return joined[np.argsort(joined.keys, kind="stable")]

    def until(self, time: float) -> Graph:
        """With the ranges that it had at that time, as far as it keeps them."""
        depths = np.arange(DEPTH) + (self.times > time).sum(axis=1, keepdims=True)
        older, blank = {}, Graph.new(self.keys)
        for name in DEEP:
            padded = np.hstack([getattr(self, name), getattr(blank, name)])
            older[name] = np.take_along_axis(padded, depths, axis=1)
        return replace(self, **older)

    def record(self, fused: Fused, stated: Floats, strides: Ints, anchored: Bools) -> None:
        """Take one new range for each of these known links. Late ones are left out.

        `strides` counts by slot how often a node's ranges to anchors have shown it to move, and
        `anchored` marks the anchors' slots.
        """
        places = look_up(self.keys, fused.keys)[0]
        gaps = fused.times - self.times[:, 0][places]
        timely: Bools | slice = gaps >= 0.0
        rows: Ints | slice = places[timely]
        if np.count_nonzero(gaps >= 0.0) == len(self):  # as in most steps; slices copy nothing
            rows = timely = slice(None)
        gaps, ranges = gaps[timely], fused.ranges[timely]
        usual = self.gaps[rows]
        blended = usual + MEMORY * (np.minimum(gaps, PAUSE * usual) - usual)
        counted = (gaps > 0.0) & (gaps < math.inf)
        self.gaps[rows] = np.where(counted, np.where(np.isnan(usual), gaps, blended), usual)
        self._watch(rows, ranges, strides, anchored)
        for name, new in zip(DEEP, (fused.ranges, fused.times, stated, fused.counts), strict=True):
            column = getattr(self, name)
            older = column[rows]
            entries = older.reshape(-1)
            entries[1:] = entries[:-1]
            older[:, 0] = new[timely]
            column[rows] = older

    def _watch(self, rows: Ints | slice, ranges: Floats, strides: Ints, anchored: Bools) -> None:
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
        if not np.count_nonzero(unlikely):
            return unlikely
        first, second = link_ends(self.keys)
        return unlikely & (strides[first] + strides[second] - self.strides >= STRIDES)

    def cycles(self, heard: Floats) -> Floats:
        """By slot, the time in which a device's links are all polled once.

        It is a harmonic mean, so links that are rarely or no longer heard hardly count. Until
        there are a few gaps, it is the time that it took to hear each link once.
        """
        ends, size, newest = link_ends(self.keys), len(heard), self.times[:, 0]
        usual, rates, shares = np.fmax(self.gaps, 0.0), np.zeros(size), np.zeros(size)
        for end in ends:
            wait = np.maximum(np.maximum(usual, heard.take(end) - newest), 1e-9)
            share = usual / wait
            rates += np.bincount(end, share / wait, size)
            shares += np.bincount(end, share, size)
        cycles = shares / np.maximum(rates, 1e-300)
        if np.count_nonzero(self.counts[:, 1]) == len(self):
            return cycles
        both, gaps = np.concatenate(ends), (self.counts[:, 1:] > 0).sum(axis=1)
        links = np.bincount(both, minlength=size)
        young = np.bincount(both, np.tile(gaps, 2), size) < np.minimum(links, GAPS)
        met, chosen = np.tile(self.times[np.arange(len(gaps)), gaps], 2), young[both]
        first, last = np.full(size, np.inf), np.full(size, -np.inf)
        np.minimum.at(first, both[chosen], met[chosen])
        np.maximum.at(last, both[chosen], met[chosen])
        return np.where(young, last - first, cycles)
