"""Readings of one link at one place, in either direction, become one range.

The readings are sorted first, so that the order of the rows changes no digit of the result.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from canonloc_ros.arrays import Floats, Ints
from canonloc_ros.solver.median import MAD

SHIFT = 32  # a link's key is its lower end shifted by this, plus its higher end
STRAY = (
    4.0  # sigmas from its link's median at which a reading is left out; chance gives 1 in 16,000
)
JITTER = 0.003  # of the range: radios round their readings to about this, which is no scatter


def link_keys(first: Ints, second: Ints) -> Ints:
    return (np.minimum(first, second).astype(np.int64) << SHIFT) | np.maximum(first, second)


def link_ends(keys: Ints) -> tuple[Ints, Ints]:
    return keys >> SHIFT, keys & ((1 << SHIFT) - 1)


@dataclass(frozen=True, eq=False)
class Fused:
    """All (m,), sorted by key. The mean range goes with the mean time, as in steady motion."""

    keys: Ints
    ranges: Floats
    times: Floats
    variances: Floats  # of the mean, if the readings' errors were independent
    counts: Ints
    scatter: Floats  # the readings' variance about the mean, in units of their own
    strays: int  # readings left out for lying far from the others of their link


def fuse(
    keys: Ints,
    ranges: Floats,
    sigmas: Floats,
    times: Floats,
    stated: bool,
    expected: Floats | None = None,
) -> Fused:
    """Unless `stated`, the sigmas only compare readings with each other.

    Where an even number of readings has two medians, the one nearer `expected` is taken.
    """
    order = keys.argsort()
    ranked = keys[order]
    repeats = ranked[1:] == ranked[:-1]
    if not np.count_nonzero(repeats):
        ones = np.ones(len(keys), np.intp)
        return Fused(ranked, ranges[order], times[order], sigmas[order] ** 2, ones, 0.0 * ones, 0)
    starts = np.append(True, ~repeats)
    order, links, starts = (
        np.lexsort((sigmas, ranges, keys)),
        np.cumsum(starts) - 1,
        np.flatnonzero(starts),
    )
    keys, ranges, sigmas, times = keys[order], ranges[order], sigmas[order], times[order]
    counts = np.bincount(links)
    lower, upper = starts + (counts - 1) // 2, starts + counts // 2
    medians = 0.5 * (ranges[lower] + ranges[upper])
    if expected is not None:
        known = expected[order][starts]
        medians = np.where(
            np.isnan(known), medians, np.where(known < medians, ranges[lower], ranges[upper])
        )
    errors = ranges - medians[links]
    sizes = np.abs(errors)[np.lexsort((np.abs(errors), links))]
    usual = MAD * float(np.median(0.5 * (sizes[lower] + sizes[upper])[counts > 1]))
    usual = usual if 2 * np.count_nonzero(counts > 1) > 2 else 0.0  # one link is no yardstick
    limits = np.maximum(np.maximum(MAD * sizes[lower], usual), JITTER * medians)[links]
    kept = np.abs(errors) <= STRAY * (np.maximum(limits, sigmas) if stated else limits)

    used, weights = np.bincount(links, kept).astype(np.intp), kept / sigmas**2
    totals = np.bincount(links, weights)
    shifts = np.bincount(links, weights * errors) / totals
    delays = np.bincount(links, weights * (times - times[starts][links])) / totals
    scatter = np.bincount(links, weights * (errors - shifts[links]) ** 2) / np.maximum(used - 1, 1)
    columns = (medians + shifts, times[starts] + delays, 1.0 / totals, used, scatter)
    return Fused(keys[starts], *columns, int((~kept).sum()))
