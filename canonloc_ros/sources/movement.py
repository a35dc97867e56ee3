"""Which devices move during a recording, told from the drift of their ranges alone."""

from __future__ import annotations

import heapq
from collections import defaultdict
from collections.abc import Container, Iterator

import numpy as np

from canonloc_ros.arrays import Bools, Floats, Ints
from canonloc_ros.model.readings import Readings
from canonloc_ros.solver.median import MAD

_BLOCK = 3  # the fewest readings whose median ignores one outlier
_BLOCKS = 10  # per link at most; enough to follow a tag that comes back to where it started
_LEAST_DRIFT = 0.5  # m; a person in the path, or a radio warming up, changes a range by less
_SIGMAS = 5.0  # of one reading, which the medians of a still link do not reach
_MAD_TO_SIGMA = MAD / 6**0.5  # for second differences of white noise


def by_link(readings: Readings, order: Ints | None = None) -> tuple[Ints, Bools]:
    """The rows link by link, each link's in `order`; and whether each has the next one's link."""
    order = np.arange(len(readings)) if order is None else order
    numbers: dict[tuple[object, object], int] = {}
    pairs = zip(readings.first.tolist(), readings.second.tolist(), strict=True)
    links = np.array([numbers.setdefault(pair, len(numbers)) for pair in pairs], np.int64)
    order = order[np.argsort(links[order], kind="stable")]
    return order, np.diff(links[order]) == 0


def moving_devices(readings: Readings, anchors: Container[str]) -> dict[str, float]:
    """The devices that move, each with the largest drift of its ranges in metres.

    A device that moves changes most of its ranges, and a blocked path only one. The device
    with the most drifting links is taken first, so that those at their other ends are cleared.
    Readings without time count in the order of their rows.
    """
    links: defaultdict[str, dict[str, float]] = defaultdict(dict)
    for first, second, drift in _drifts(readings):
        drift = max(drift, links[first].get(second, 0.0))
        links[first][second] = links[second][first] = drift
    movers: dict[str, float] = {}

    def drifting(name: str) -> list[float]:
        return [drift for peer, drift in links[name].items() if drift and peer not in movers]

    queue = sorted((-len(drifting(name)), name) for name in links if name not in anchors)
    while queue and queue[0][0] <= -2:
        count, name = heapq.heappop(queue)
        drifts = drifting(name)
        if len(drifts) < -count:
            heapq.heappush(queue, (-len(drifts), name))
        elif 2 * len(drifts) >= sum(peer not in movers for peer in links[name]):
            movers[name] = max(drifts)
    return movers


def _drifts(readings: Readings) -> Iterator[tuple[str, str, float]]:
    """For each link that has enough readings, how far its range drifts; 0 if within its noise."""
    readings = readings[np.isfinite(readings.ranges) & (readings.ranges > 0)]
    order, same_link = by_link(readings, np.argsort(readings.times, kind="stable"))
    starts = np.flatnonzero(np.concatenate([[True], ~same_link]))
    counts = np.diff(starts, append=len(order))
    for count in np.unique(counts[counts >= 2 * _BLOCK]):
        rows = order[starts[counts == count, None] + np.arange(count)]
        drifts = _drift(readings.ranges[rows]).tolist()
        first, second = (map(str, end[rows[:, 0]]) for end in (readings.first, readings.second))
        yield from zip(first, second, drifts, strict=True)


def _drift(ranges: Floats) -> Floats:
    """(links,) from (links, readings)."""
    blocks = np.array_split(ranges, min(ranges.shape[1] // _BLOCK, _BLOCKS), axis=1)
    drift = np.ptp([np.median(block, axis=1) for block in blocks], axis=0)
    noise = _MAD_TO_SIGMA * np.median(np.abs(np.diff(ranges, 2, axis=1)), axis=1)
    return np.where(drift > np.maximum(_LEAST_DRIFT, _SIGMAS * noise), drift, 0.0)
