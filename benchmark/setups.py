"""Everyday installations drawn at random, and tracked with no setting given.

python -m benchmark.setups [FIRST_SEED [COUNT]]
"""

from __future__ import annotations

import argparse
from dataclasses import dataclass

import numpy as np
from scipy.ndimage import uniform_filter1d

from canonloc_ros import Readings, Tracker

GRID = 0.02  # s between the samples of a true path
# Where anchors hang, as shares of the room.
SPOTS = np.array([[0, 0, 1], [1, 0, 0.1], [1, 1, 0.9], [0, 1, 0.2], [0.5, 0, 0.8], [0.5, 1, 0]])


@dataclass(frozen=True)
class Outcome:
    availability: float
    rmse: float
    nees: float  # per axis
    wild: float  # the largest error that is beyond 5 sigma, m


class Setup:
    """Tags that drive between waypoints and stop there, heard through imperfect radios."""

    def __init__(self, seed: int, cycles: int = 150, blocked: bool = False) -> None:
        random = self._random = np.random.default_rng([41, seed])
        dim, width = random.choice([2, 2, 3]), random.uniform(6.0, 30.0)
        self.room = np.array([width, width * random.uniform(0.5, 1.0), 3.0])[:dim]
        self.anchors = SPOTS[: random.choice([4, 5, 6]) if dim == 2 else 6, :dim] * self.room
        self.anchors += random.uniform(-0.3, 0.3, self.anchors.shape)
        self.speed = random.choice([0.3, 0.6, 1.0, 2.0])
        self.cycle = min(random.choice([0.1, 0.1, 0.4, 1.0, 2.0]), 0.1 * width / self.speed)
        self.duration = self.cycle * (cycles if self.cycle < 0.2 else cycles // 4)
        self.paths = np.array([self._path() for _ in range(random.choice([1, 1, 2]))])
        self.readings = self._readings(blocked)

    def truth(self, times: np.ndarray) -> np.ndarray:
        """(tags, ..., d)."""
        steps, shares = np.divmod(np.asarray(times) / GRID, 1.0)
        before, after = self.paths[:, steps.astype(int)], self.paths[:, steps.astype(int) + 1]
        return before + np.expand_dims(shares, -1) * (after - before)

    def _path(self) -> np.ndarray:
        random, end = self._random, self.duration + 2.0 * self.cycle + 1.0
        times, points = [0.0], [self.room * random.uniform(0.15, 0.85, len(self.room))]
        while times[-1] < end:
            goal = self.room * random.uniform(0.15, 0.85, len(self.room))
            pause = random.choice([0.01, random.uniform(1.0, 8.0) * max(self.cycle, 1.0)])
            travel = np.linalg.norm(goal - points[-1]) / self.speed
            times += [times[-1] + pause, times[-1] + pause + travel]
            points += [points[-1], goal]
        grid = np.arange(0.0, end, GRID)
        path = np.transpose([np.interp(grid, times, axis) for axis in np.transpose(points)])
        return uniform_filter1d(path, round(0.8 / GRID), axis=0, mode="nearest")

    def _readings(self, blocked: bool) -> Readings:
        random, n, k = self._random, len(self.paths), len(self.anchors)
        rounds, links = np.divmod(np.arange(round(self.duration / self.cycle) * n * k), n * k)
        turns = random.choice([0, 1, 1]) * (links + random.uniform(0.0, 0.8, len(links))) / (n * k)
        times, (tags, anchors) = self.cycle * (rounds + turns), np.divmod(links, k)
        places = self.truth(times)[tags, np.arange(len(times))]
        ranges = np.linalg.norm(places - self.anchors[anchors], axis=1)
        sigma = random.choice([0.03, 0.1, 0.1, 0.3 if len(self.room) == 2 else 0.1])
        ranges += sigma * random.standard_t(random.choice([4, 100]), len(times))
        ranges += random.choice([0.0, 0.05, 0.08]) * random.standard_normal(n * k)[links]
        spikes = random.random(len(times)) < random.choice([0.0, 0.0, 0.03])
        ranges += spikes * random.uniform(1.0, 8.0, len(times))
        heard = (random.random(len(times)) >= random.choice([0.0, 0.1, 0.3])) & (ranges > 0.01)
        for _ in range(2 * n * blocked):  # something stands in one link for a while
            since = (times - random.uniform(0.0, self.duration)) / self.duration
            hidden = (links == random.integers(n * k)) & (since > 0.0) & (since < 0.2)
            ranges += hidden * random.uniform(0.3, 2.0)
        return Readings.of(tags, n + anchors, ranges.round(2), times=times)[heard]


def track(setup: Setup) -> Outcome:
    """At 10 solves a second, as the node runs."""
    tracker, n, readings = Tracker(), len(setup.paths), setup.readings
    for number, place in enumerate(setup.anchors, n):
        tracker.set_anchor(number, place)
    ticks, errors, squares = np.ceil(10.0 * readings.times - 1e-9).astype(int), [], []
    for tick in range(ticks.min(), ticks.max() + 1):
        tracker.add(readings[ticks == tick])
        estimate = tracker.step(tick / 10.0)
        for row in np.flatnonzero(estimate.fresh):
            error = estimate.positions[row] - setup.truth(estimate.time)[int(estimate.ids[row])]
            errors.append(np.linalg.norm(error))
            squares.append(error @ np.linalg.solve(estimate.covariances[row], error))
    errors, squares = np.array(errors), np.array(squares)
    return Outcome(
        availability=len(errors) / (n * (np.ptp(ticks) + 1)),
        rmse=float(np.sqrt(np.mean(errors**2))),
        nees=float(squares.mean()) / len(setup.room),
        wild=float(errors[squares > 25.0].max(initial=0.0)),
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("first", type=int, nargs="?", default=0)
    parser.add_argument("count", type=int, nargs="?", default=50)
    arguments = parser.parse_args()
    print(
        "| Links | Wild | 85 % available | NEES 0.2 to 3 | Median RMSE m |\n|---|--:|--:|--:|--:|"
    )
    for blocked in (False, True):
        seeds = range(arguments.first, arguments.first + arguments.count)
        runs = [track(Setup(seed, blocked=blocked)) for seed in seeds]
        checks = [
            (run.wild > 1.0, run.availability >= 0.85, 0.2 <= run.nees <= 3.0) for run in runs
        ]
        shares = " | ".join(f"{100 * share:.0f} %" for share in np.mean(checks, axis=0))
        rmse = np.median([run.rmse for run in runs])
        print(
            f"| {'blocked at times' if blocked else 'clear'} | {shares} | {rmse:.3f} |", flush=True
        )


if __name__ == "__main__":
    main()
