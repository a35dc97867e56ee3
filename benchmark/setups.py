"""Everyday installations drawn at random, and tracked with no setting given.

python -m benchmark.setups [--robots | --swarms | --cluttered] [FIRST_SEED [COUNT]]
"""

from __future__ import annotations

import argparse
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.ndimage import uniform_filter1d

from canonloc_ros import Odometry, Readings, Tracker
from canonloc_ros.sources.orientation import wrapped

GRID = 0.02  # s between the samples of a true path
# Where anchors hang, as shares of the room.
SPOTS = np.array([[0, 0, 1], [1, 0, 0.1], [1, 1, 0.9], [0, 1, 0.2], [0.5, 0, 0.8], [0.5, 1, 0]])


@dataclass(frozen=True)
class Outcome:
    availability: float
    rmse: float
    nees: float  # per axis
    wild: float  # the largest error that is beyond 5 sigma, m
    turned: float = 0.0  # the same of the heading, rad


class Setup:
    """Tags that drive between waypoints and stop there, heard through imperfect radios."""

    TAGS: tuple[int, ...] = (1, 1, 2)  # how many there may be

    def __init__(self, seed: int, cycles: int = 150, blocked: bool = False) -> None:
        random = self._random = np.random.default_rng([41, seed])
        dim, width = random.choice([2, 2, 3]), random.uniform(6.0, 30.0)
        self.room = np.array([width, width * random.uniform(0.5, 1.0), 3.0])[:dim]
        self.anchors = SPOTS[: random.choice([4, 5, 6]) if dim == 2 else 6, :dim] * self.room
        self.anchors += random.uniform(-0.3, 0.3, self.anchors.shape)
        self.speed = random.choice([0.3, 0.6, 1.0, 2.0])
        self.cycle = min(random.choice([0.1, 0.1, 0.4, 1.0, 2.0]), 0.1 * width / self.speed)
        self.duration = self.cycle * (cycles if self.cycle < 0.2 else cycles // 4)
        self.paths = np.array([self._path() for _ in range(random.choice(self.TAGS))])
        self.readings = self._readings(blocked)

    def truth(self, times: np.ndarray) -> np.ndarray:
        """(tags, ..., d)."""
        steps, shares = np.divmod(np.asarray(times) / GRID, 1.0)
        before, after = self.paths[:, steps.astype(int)], self.paths[:, steps.astype(int) + 1]
        return before + np.expand_dims(shares, -1) * (after - before)

    @property
    def radios(self) -> int:
        """That move. They are numbered from 0, and the anchors follow."""
        return len(self.paths)

    def antennas(self, times: np.ndarray) -> np.ndarray:
        """(radios, ..., d)."""
        return self.truth(times)

    def names(self) -> list[str]:
        """Of the nodes that `truth` is about."""
        return [str(number) for number in range(len(self.paths))]

    def equip(self, tracker: Tracker) -> None:
        for number, place in enumerate(self.anchors, self.radios):
            tracker.set_anchor(number, place)

    def feed(self, tracker: Tracker, tick: int) -> None:
        """What arrives in the tenth of a second up to this tick."""
        tracker.add(self.readings[ticks_of(self.readings.times) == tick])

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

    def _pairs(self) -> np.ndarray:
        """(2, links) the devices that range to each other, in the order of the polling."""
        tags, anchors = np.divmod(np.arange(self.radios * len(self.anchors)), len(self.anchors))
        return np.array([tags, self.radios + anchors])

    def _readings(self, blocked: bool) -> Readings:
        random, pairs = self._random, self._pairs()
        m = pairs.shape[1]
        rounds, links = np.divmod(np.arange(round(self.duration / self.cycle) * m), m)
        turns = random.choice([0, 1, 1]) * (links + random.uniform(0.0, 0.8, len(links))) / m
        times, ends = self.cycle * (rounds + turns), pairs[:, links]
        fixed = self.anchors[:, None].repeat(len(times), axis=1)
        places = np.concatenate([self.antennas(times), fixed])[ends, np.arange(len(times))]
        ranges = np.linalg.norm(places[0] - places[1], axis=1)
        sigma = random.choice([0.03, 0.1, 0.1, 0.3 if len(self.room) == 2 else 0.1])
        ranges += sigma * random.standard_t(random.choice([4, 100]), len(times))
        ranges += random.choice([0.0, 0.05, 0.08]) * random.standard_normal(m)[links]
        spikes = random.random(len(times)) < random.choice([0.0, 0.0, 0.03])
        ranges += spikes * random.uniform(1.0, 8.0, len(times))
        heard = (random.random(len(times)) >= random.choice([0.0, 0.1, 0.3])) & (ranges > 0.01)
        for _ in range(2 * self.radios * blocked):  # something stands in one link for a while
            since = (times - random.uniform(0.0, self.duration)) / self.duration
            hidden = (links == random.integers(m)) & (since > 0.0) & (since < 0.2)
            ranges += hidden * random.uniform(0.3, 2.0)
        return Readings.of(*ends, ranges.round(2), times=times)[heard]


class Swarms(Setup):
    """Many tags, which also range to each other."""

    TAGS = (14, 18, 24)

    def _pairs(self) -> np.ndarray:
        pairs = np.array(np.triu_indices(self.radios + len(self.anchors), 1))
        return pairs[:, pairs[0] < self.radios]


class Cluttered(Setup):
    """Tags with uncalibrated radios, an anchor that falls silent, and one kind of obstacle.

    Pillars delay the links that pass through them, passers-by block links at random, and a wall
    blocks one anchor throughout.
    """

    def __init__(self, seed: int, cycles: int = 150, blocked: bool = False) -> None:
        super().__init__(seed, cycles)
        random, readings = np.random.default_rng([47, seed]), self.readings
        devices = self.radios + len(self.anchors)
        offset, spread = [(0, 0), (0, 0), (0.3, 0), (-0.15, 0), (0, 0.1)][random.integers(5)]
        offsets = random.normal(0.5 * offset, spread, devices)
        ranges = readings.ranges + offsets[readings.first] + offsets[readings.second]
        since = readings.times / self.duration - random.uniform(0.2, 3.0)
        silent = (readings.second == devices - 1) & (since > 0.0) & (since < 0.3)
        obstacle = [self._pillars, self._passers_by, self._wall][random.integers(3)]
        ranges += blocked * obstacle(random)
        self.readings = replace(readings, ranges=ranges)[~silent & (ranges > 0.01)]

    def _pillars(self, random: np.random.Generator) -> np.ndarray:
        readings, plane = self.readings, np.array([1.0, 1j])
        tags = self.truth(readings.times)[readings.first, np.arange(len(readings)), :2] @ plane
        links = self.anchors[readings.second - self.radios, :2] @ plane - tags
        delays = np.zeros(len(readings))
        for _ in range(random.integers(1, 5)):
            pillar = (self.room[:2] * random.uniform(0.1, 0.9, 2)) @ plane
            nearest = tags + links * ((pillar - tags) / links).real.clip(0.0, 1.0)
            hidden = np.abs(nearest - pillar) < random.uniform(0.02, 0.05) * self.room[0]
            delays += hidden * random.uniform(0.3, 1.5) * random.uniform(0.8, 1.2, len(readings))
        return delays

    def _passers_by(self, random: np.random.Generator) -> np.ndarray:
        """Each link is blocked for a tenth of the time, in spells of ten cycles on average."""
        readings, delays = self.readings, np.zeros(len(self.readings))
        for tag, anchor in sorted(set(zip(readings.first, readings.second, strict=True))):
            spells = self.cycle * random.exponential([90.0, 10.0], (20, 2)).cumsum().reshape(-1, 2)
            for begin, end in spells:
                hidden = (readings.first == tag) & (readings.second == anchor)
                hidden &= (readings.times > begin) & (readings.times < end)
                delays += hidden * random.uniform(0.3, 2.0)
        return delays

    def _wall(self, random: np.random.Generator) -> np.ndarray:
        hidden = self.readings.second == self.radios + random.integers(len(self.anchors))
        return hidden * (random.uniform(0.3, 1.5) + random.exponential(0.1, len(hidden)))


class Robots(Setup):
    """The same, but each tag is a robot on the floor that turns towards where it drives.

    It has one antenna and odometry, two and odometry, or two alone. Wheels are a few percent too
    large or small, and the yaw drifts.
    """

    def __init__(self, seed: int, cycles: int = 150, blocked: bool = False) -> None:
        self._wheels = random = np.random.default_rng([43, seed])
        antennas, driven = [(1, True), (1, True), (2, True), (2, False)][random.integers(4)]
        self._arms = random.uniform(0.15, 0.4) * np.array([1.0, -1.0][:antennas]) * (antennas > 1)
        super().__init__(seed, cycles, blocked)
        robots = range(len(self.paths))
        self.odometry = Odometry.join([self._odometry(robot) for robot in robots if driven])

    @property
    def radios(self) -> int:
        return len(self.paths) * len(self._arms)

    def antennas(self, times: np.ndarray) -> np.ndarray:
        yaws = self.yaws[:, np.rint(times / GRID).astype(int)]
        ahead = np.stack([np.cos(yaws), np.sin(yaws), 0.0 * yaws], axis=-1)[..., : len(self.room)]
        places = self.truth(times)[:, None] + self._arms[:, None, None] * ahead[:, None]
        return places.reshape(self.radios, len(times), -1)

    def names(self) -> list[str]:
        return [f"robot{number}" for number in range(len(self.paths))]

    def equip(self, tracker: Tracker) -> None:
        super().equip(tracker)
        for robot, name in enumerate(self.names()):
            arms = enumerate(self._arms, robot * len(self._arms))
            tracker.set_body(name, {number: (arm, 0.0) for number, arm in arms})

    def feed(self, tracker: Tracker, tick: int) -> None:
        super().feed(tracker, tick)
        tracker.add_odometry(self.odometry[ticks_of(self.odometry.times) == tick])

    @cached_property
    def yaws(self) -> np.ndarray:
        """(robots, samples) following the direction of travel at up to 2 rad/s."""
        moves = np.diff(self.paths[..., :2] @ [1.0, 1j])
        yaws = np.full(self.paths.shape[:2], self._wheels.uniform(-np.pi, np.pi))
        for step, move in enumerate(moves.T):
            turn = np.angle(move * np.exp(-1j * yaws[:, step])) * (np.abs(move) > 1e-9)
            yaws[:, step + 1] = yaws[:, step] + turn.clip(-2.0 * GRID, 2.0 * GRID)
        return yaws

    def _path(self) -> np.ndarray:
        path = super()._path()
        path[:, 2:] = path[0, 2:]
        return path

    def _odometry(self, robot: int) -> Odometry:
        random, every = self._wheels, round(0.1 / GRID)
        path, yaws = self.paths[robot, ::every, :2] @ [1.0, 1j], self.yaws[robot, ::every]
        moves, turns = np.diff(path, prepend=path[0]), np.diff(yaws, prepend=yaws[0])
        noises = np.sqrt(np.abs(moves)) * random.standard_normal((3, len(moves)))
        drift = random.normal(0.0, 0.02) * turns + random.normal(0.0, 0.002) * 0.1
        veer = np.cumsum(drift + 0.01 * noises[0]) - yaws[0]
        moves = random.normal(1.0, 0.02) * moves + 0.02 * (noises[1] + 1j * noises[2])
        counted = np.cumsum(moves * np.exp(1j * veer))
        places, times = np.transpose([counted.real, counted.imag]), 0.1 * np.arange(len(path))
        return Odometry.of(self.names()[robot], times, places, yaws + veer)


def ticks_of(times: np.ndarray) -> np.ndarray:
    return np.ceil(10.0 * times - 1e-9).astype(int)


def track(setup: Setup) -> Outcome:
    """At 10 solves a second, as the node runs."""
    tracker, names = Tracker(), setup.names()
    setup.equip(tracker)
    ticks, errors, squares, turned = ticks_of(setup.readings.times), [], [], 0.0
    for tick in range(ticks.min(), ticks.max() + 1):
        setup.feed(tracker, tick)
        estimate = tracker.step(tick / 10.0)
        for row in np.flatnonzero(estimate.fresh):
            node = names.index(estimate.ids[row])
            error = estimate.positions[row] - setup.truth(estimate.time)[node]
            errors.append(np.linalg.norm(error))
            squares.append(error @ np.linalg.solve(estimate.covariances[row], error))
            if np.isfinite(estimate.yaws[row]):
                turn = wrapped(estimate.yaws[row] - setup.yaws[node, round(estimate.time / GRID)])
                if turn**2 > 25.0 * estimate.pose_covariances[row, -1, -1]:
                    turned = max(turned, abs(float(turn)))
    if not errors:
        return Outcome(availability=0.0, rmse=np.inf, nees=np.nan, wild=0.0)
    errors, squares = np.array(errors), np.array(squares)
    return Outcome(
        availability=len(errors) / (len(names) * (np.ptp(ticks) + 1)),
        rmse=float(np.sqrt(np.mean(errors**2))),
        nees=float(squares.mean()) / len(setup.room),
        wild=float(errors[squares > 25.0].max(initial=0.0)),
        turned=turned,
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("first", type=int, nargs="?", default=0)
    parser.add_argument("count", type=int, nargs="?", default=50)
    kinds = parser.add_mutually_exclusive_group()
    for kind in (Robots, Swarms, Cluttered):
        flag, about = f"--{kind.__name__.lower()}", str(kind.__doc__).splitlines()[0]
        kinds.add_argument(flag, dest="kind", action="store_const", const=kind, help=about)
    arguments = parser.parse_args()
    kind = arguments.kind or Setup
    print(
        "| Links | Wild | 85 % available | NEES 0.2 to 3 | Median RMSE m |\n|---|--:|--:|--:|--:|"
    )
    for blocked in (False, True):
        seeds = range(arguments.first, arguments.first + arguments.count)
        runs = [track(kind(seed, blocked=blocked)) for seed in seeds]
        checks = [
            (run.wild > 1.0 or run.turned > 0.5, run.availability >= 0.85, 0.2 <= run.nees <= 3.0)
            for run in runs
        ]
        shares = " | ".join(f"{100 * share:.0f} %" for share in np.mean(checks, axis=0))
        rmse = np.median([run.rmse for run in runs])
        print(
            f"| {'blocked at times' if blocked else 'clear'} | {shares} | {rmse:.3f} |", flush=True
        )


if __name__ == "__main__":
    main()
