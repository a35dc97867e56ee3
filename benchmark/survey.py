"""Everyday installations, tracked with anchors that are uncertain, unknown, knocked or blocked.

python -m benchmark.survey [FIRST_SEED [COUNT]] [--only CASE,...]
"""

from __future__ import annotations

import argparse
import re
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from benchmark.setups import Setup
from canonloc_ros import Estimate, Readings, Settings, Tracker

OFF = 0.3  # m along each axis
KNOCK = 1.5  # m
CYCLES = 400  # 40 s for fast radios, and 100 rounds for slow ones


@dataclass(frozen=True)
class Outcome:
    availability: float
    rmse: float
    nees: float  # per axis
    before: float  # root mean square distance of the anchors from the truth, as given
    after: float  # and at the end; NaN if they were not all placed
    named: bool = False  # the first anchor was said to have moved
    others: bool = False  # another one was


class Site:
    """A set-up whose anchors are called A0, A1, ... and may range to each other once a cycle."""

    def __init__(self, seed: int, mutual: bool = False, cycles: int = CYCLES) -> None:
        self.setup, self.random = Setup(seed, cycles), np.random.default_rng([43, seed])
        setup, n, k = self.setup, len(self.setup.paths), len(self.setup.anchors)
        self.anchors, self.ids = setup.anchors.copy(), [f"A{a}" for a in range(k)]
        self._names, self.readings = np.array([*map(str, range(n)), *self.ids]), setup.readings
        if mutual:
            first, second = np.triu_indices(k, 1)
            times = np.arange(0.0, setup.duration, max(setup.cycle, 0.4))
            ranges = np.linalg.norm(self.anchors[first] - self.anchors[second], axis=1)
            ranges = ranges + self.random.normal(0.0, 0.05, len(first))
            ranges = ranges + self.random.normal(0.0, 0.08, (len(times), len(first)))
            ends = (np.tile(n + end, len(times)) for end in (first, second))
            between = Readings.of(*ends, ranges.ravel(), times=times.repeat(len(first)))
            self.readings = Readings.join([self.readings, between])

    def knock(self) -> None:
        """The first anchor moves a third of the way into the run."""
        setup, readings, angle = self.setup, self.readings, self.random.uniform(0.0, 2.0 * np.pi)
        self.anchors[0, :2] += KNOCK * np.array([np.cos(angle), np.sin(angle)])
        rows, n = self._of_first() & (readings.times > setup.duration / 3), len(setup.paths)
        others = np.where(readings.first == n, readings.second, readings.first)[rows]
        tags = setup.truth(readings.times[rows])[np.minimum(others, n - 1), np.arange(len(others))]
        ends = np.where((others < n)[:, None], tags, setup.anchors[np.maximum(others - n, 0)])
        new, old = (np.linalg.norm(ends - a[0], axis=1) for a in (self.anchors, setup.anchors))
        readings.ranges[rows] += new - old

    def block(self) -> None:
        """From then on its links read long: steadily, with scatter, swaying, or on and off."""
        times, delay = self.readings.times, self.random.uniform(0.4, 2.5)
        phase = self.random.uniform(10.0, 30.0) * times / self.setup.duration
        shares = [
            np.ones(len(times)),
            self.random.uniform(0.5, 1.5, len(times)),
            1.0 + 0.4 * np.sin(phase),
            1.0 * (np.sin(phase) > 0.0),
        ][self.random.integers(4)]
        rows = self._of_first() & (times > self.setup.duration / 3)
        self.readings.ranges[rows] += delay * shares[rows]

    def _of_first(self) -> np.ndarray:
        n = len(self.setup.paths)
        return (self.readings.first == n) | (self.readings.second == n)

    def steps(self, tracker: Tracker) -> Iterator[Estimate]:
        """At 10 solves a second, less those that bring no reading."""
        first, second = (
            self._names[e].astype(object) for e in (self.readings.first, self.readings.second)
        )
        readings = replace(self.readings, first=first, second=second)
        ticks = np.ceil(10.0 * readings.times - 1e-9).astype(int)
        for tick in np.unique(ticks):
            tracker.add(readings[ticks == tick])
            yield tracker.step(tick / 10.0)


def track(site: Site, given: np.ndarray | None, sigma: float = 0.0) -> Outcome:
    """Without `given` anchors they are surveyed, and errors are those in the survey's frame."""
    setup, d = site.setup, site.anchors.shape[1]
    tracker = Tracker(Settings(still="A*", dim=d) if given is None else Settings())
    for name, place in zip(site.ids, () if given is None else given, strict=False):
        tracker.set_anchor(name, place, sigma=sigma)
    poses, moved, steps = [], set(), 0
    for estimate in site.steps(tracker):
        steps += 1
        moved |= {line.split()[0] for line in estimate.advice if "to have moved" in line}
        for row in np.flatnonzero(estimate.fresh):
            if estimate.ids[row] not in site.ids:
                truth = setup.truth(estimate.time)[int(estimate.ids[row])]
                poses.append((estimate.positions[row], truth, estimate.covariances[row]))
    places = dict(zip(estimate.anchor_ids, estimate.anchors, strict=True))
    if estimate.site_map:
        places = dict(zip(estimate.site_map.ids, estimate.site_map.positions, strict=True))
    anchors = np.array([places.get(name, np.full(d, np.nan)) for name in site.ids])
    if not poses:
        return Outcome(0.0, np.nan, np.nan, np.nan, np.nan)
    positions, truths, covariances = map(np.array, zip(*poses, strict=True))
    if given is None:  # into the frame that the survey describes
        origin, *others = site.anchors[list(map(int, re.findall(r"A(\d)", estimate.frame)))]
        axes, triangle = np.linalg.qr((others - origin).T)
        axes = axes * np.sign(triangle.diagonal())
        positions, anchors = positions @ axes.T + origin, anchors @ axes.T + origin
        covariances = axes @ covariances @ axes.T
    errors = positions - truths
    return Outcome(
        availability=len(poses) / (steps * len(setup.paths)),
        rmse=_rms(errors),
        nees=float(np.mean(errors * np.linalg.solve(covariances, errors[..., None])[..., 0])),
        before=np.nan if given is None else _rms(given - site.anchors),
        after=_rms(anchors - site.anchors),
        named="A0" in moved,
        others=bool(moved - {"A0"}),
    )


def _rms(errors: np.ndarray) -> float:
    return float(np.sqrt((errors**2).sum(axis=1).mean()))


def run(case: str, seed: int, cycles: int = CYCLES) -> Outcome:
    site = Site(seed, "mutual" in case, cycles)
    given, sigma = site.setup.anchors, 0.0 if "exact" in case else 0.05
    if "knocked" in case:
        site.knock()
    elif "blocked" in case:
        site.block()
    elif "off" in case:
        given, sigma = given + site.random.normal(0.0, OFF, given.shape), OFF * bool(sigma)
    return track(site, None if "unknown" in case else given, sigma)


# "mutual" anchors range to each other. "exact" ones are stated so, and others to 5 cm or to OFF.
CASES = ("off", "unknown-mutual", "knocked-mutual", "knocked", "blocked", "unknown", "exact")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("first", type=int, nargs="?", default=0)
    parser.add_argument("count", type=int, nargs="?", default=8)
    parser.add_argument("--only", type=lambda text: text.split(","), default=CASES)
    parser.add_argument("--each", action="store_true", help="also print every run")
    arguments = parser.parse_args()
    print("| Case | Available | RMSE m | NEES | Before m | After m | Placed | Named | Wrongly |")
    print("|---|--:|--:|--:|--:|--:|--:|--:|--:|")
    for case in arguments.only:
        runs = []
        for seed in range(arguments.first, arguments.first + arguments.count):
            runs.append(run(case, seed))
            if arguments.each:
                print(seed, *(f"{k}={v:.3g}" for k, v in vars(runs[-1]).items()), flush=True)
        table = np.ma.masked_invalid([list(vars(outcome).values()) for outcome in runs])
        means, medians = table.mean(axis=0).filled(np.nan), np.ma.median(table, 0).filled(np.nan)
        named = int(table[:, 5].sum())
        right = named * ("knocked" in case)
        print(
            f"| {case} | {means[0]:.0%} | {medians[1]:.3f} | {means[2]:.2f} | {medians[3]:.3f} | "
            f"{medians[4]:.3f} | {table[:, 4].count()} | {right} | "
            f"{named - right + int(table[:, 6].sum())} |",
            flush=True,
        )


if __name__ == "__main__":
    main()
