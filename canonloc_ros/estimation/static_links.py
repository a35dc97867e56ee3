"""Readings to links: one range and one sigma for each pair of devices.

Repeats average out the part of the error that changes between readings, but not the part that
stays, such as the delay through a wall. A link of n readings has the variance

    sigma^2 (persistent + (1 - persistent) / n)

Ids and readings are sorted first, so that the order of the rows changes no digit of the result.
"""

from __future__ import annotations

import re
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
from scipy.special import chdtri

from canonloc_ros.arrays import Floats, Ints
from canonloc_ros.solver.noise import Noise

LEAST_PERSISTENT = 0.1  # share of the variance that no number of repeats removes
USUAL_PERSISTENT = 0.5  # where no stated noise tells
STRAY = 4.0  # a reading this many sigmas from its link's median is left out
JITTER = 0.003  # readings within this share of the range never count as scattered
_DIGITS = re.compile(r"([0-9]{1,18})")


def natural_order(ids: Iterable[str]) -> list[str]:
    """Sorted as people count: T2 before T10."""

    def key(name: str) -> tuple[list[str | int], str]:
        return [int(p) if k % 2 else p for k, p in enumerate(_DIGITS.split(name))], name

    return sorted(ids, key=key)


@dataclass(frozen=True, eq=False)
class Fused:
    """All (m,), with first < second."""

    first: Ints
    second: Ints
    ranges: Floats
    sigmas: Floats
    counts: Ints
    strays: int  # readings left out for lying far from the others of their link


def fuse(
    first: Ints, second: Ints, ranges: Floats, sigmas: Floats, noise: Noise, stated: bool
) -> Fused:
    """`noise` stands in for the sigmas that are NaN. It is a mere guess unless `stated`."""
    low, high = np.minimum(first, second), np.maximum(first, second)
    keys = low * (int(high.max()) + 1) + high
    order = np.lexsort((sigmas, ranges, keys))
    low, high, ranges, sigmas = low[order], high[order], ranges[order], sigmas[order]
    _, starts, links, counts = np.unique(keys[order], True, True, True)
    medians = _middle(ranges, starts, counts)
    sigmas = np.where(np.isnan(sigmas), noise.at(medians)[links], sigmas)
    if len(starts) == len(ranges):
        return Fused(low, high, ranges, sigmas, counts, 0)

    errors = ranges - medians[links]
    spreads = 1.48 * _middle(np.abs(errors)[np.lexsort((np.abs(errors), links))], starts, counts)
    usual = float(np.median(spreads[counts > 1]))
    limits = np.maximum(np.maximum(spreads, usual), JITTER * medians)[links]
    kept = np.abs(errors) <= STRAY * (np.maximum(limits, sigmas) if stated else limits)
    used, weights = np.bincount(links, kept).astype(int), kept / sigmas**2
    totals = np.bincount(links, weights)
    shifts = np.bincount(links, weights * errors) / totals
    # The scatter of each link's readings, as a variance in units of their own sigmas.
    scatter = np.bincount(links, weights * (errors - shifts[links]) ** 2) / np.maximum(used - 1, 1)
    variances = used / totals * _share_left(scatter, used, stated)
    columns = (low[starts], high[starts], medians + shifts, np.sqrt(variances), used)
    return Fused(*columns, int((~kept).sum()))


def _middle(values: Floats, starts: Ints, counts: Ints) -> Floats:
    return 0.5 * (values[starts + (counts - 1) // 2] + values[starts + counts // 2])


def _share_left(scatter: Floats, counts: Ints, stated: bool) -> Floats:
    """Each link's variance over that of one reading."""
    repeated = counts > 1
    if not repeated.any():
        return np.ones(len(counts))
    if not stated:
        return USUAL_PERSISTENT + (1.0 - USUAL_PERSISTENT) / counts
    sizes, which = np.unique(np.maximum(counts - 1, 1), return_inverse=True)
    median, rare = (chdtri(sizes, p)[which] / sizes[which] for p in (0.5, 0.01))
    usual = float(np.median((scatter / median)[repeated]))
    persistent = max(1.0 - usual, LEAST_PERSISTENT)
    # A link whose readings scatter more than was stated, and more than the others', counts less.
    unrest = np.maximum(scatter / (rare * max(usual, 1.0)), 1.0)
    return (persistent + (1.0 - persistent) / counts) * unrest
