"""What every solver in the comparison is given, and what it must give back."""

from __future__ import annotations

import pickle
from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from canonloc_ros.arrays import Bools, Floats, Ints

Options = dict[str, Any]
SEQUENCES = ("step", "warm", "track")  # tasks in which each solve starts from the last
Ladder = list[Options]  # one method at rising effort

CAPS = (1, 2, 3, 4, 6, 10, 20)  # iterations of a step
TOLERANCES = (0.9, 0.3, 0.1, 1e-2, 1e-3, 1e-4, 1e-6)  # on the relative fall of the cost
CONVERGED = 1e-4  # the tolerance of every fit in `canonloc solve`
PERIOD = 0.1  # s between the networks of a sequence
GUESS = 0.05  # the error of a good guess per axis, in median ranges
CAUCHY = 3.0  # the scale of the peers' robust loss, in sigmas


class Unavailable(Exception):
    """A solver cannot run here. The message says why."""


@dataclass(frozen=True, eq=False)
class Network:
    """One set of ranges. Points 0..n-1 are sensors and the anchors follow."""

    anchors: Floats
    i: Ints
    j: Ints
    ranges: Floats
    sigmas: Floats
    truth: Floats
    scored: Bools  # (n,) the sensors that count in the RMSD
    reference: Floats  # a converged fit that was started at the truth, or the tracker's positions
    stated: bool = True  # the sigmas are facts, and not a guess made for the peers
    settings: Options = field(default_factory=dict)  # facts of the site, for canonloc
    odometry: tuple[float, float, float] | None = None  # x, y and yaw of a lone robot, as counted
    yaw: float = 0.0  # its true heading

    @property
    def n(self) -> int:
        return len(self.truth)

    def square_error(self, positions: Floats) -> float:
        return float(((positions - self.truth)[self.scored] ** 2).sum() / max(self.scored.sum(), 1))

    def good_guess(self, seed: int) -> Floats:
        """Near the truth. From the truth itself, the solver that does least would win."""
        spread = GUESS * float(np.median(self.ranges))
        return np.random.default_rng([seed, 3]).normal(self.truth, spread)

    def random_start(self, seed: int) -> Floats:
        """Uniform over the box that holds the network."""
        points = np.concatenate([self.truth, self.anchors])
        rng = np.random.default_rng([seed, 1])
        return rng.uniform(points.min(axis=0), points.max(axis=0), self.truth.shape)


@dataclass(frozen=True)
class Case:
    """One network, or a sequence whose first is not timed. On disk, so it takes no memory."""

    files: tuple[Path, ...]
    seed: int

    def networks(self) -> Iterator[Network]:
        return (pickle.loads(path.read_bytes()) for path in self.files)


class Solver(ABC):
    """One instance solves the networks of one case, in order."""

    remembers = False  # whether it keeps anything from one network for the next

    def __init__(self, options: Options) -> None:
        self.options = options

    @staticmethod
    @abstractmethod
    def ladders(task: str, n: int) -> list[Ladder]:
        """The settings worth trying for a task: step, warm, track, cold, robust or certify."""

    @abstractmethod
    def solve(self, network: Network, start: Floats) -> tuple[Floats, float]:
        """The positions, NaN for a failure, and the CPU seconds of the solve alone."""

    def finish(self) -> float:
        """Let go of everything, and return the peak resident memory in MB."""
        status = Path("/proc/self/status").read_text()
        return int(status.partition("VmHWM:")[2].split()[0]) / 1024


def efforts(task: str, methods: list[Options], brief: bool = False) -> list[Ladder]:
    """Each method under iteration caps and under tolerances; from afar, tolerances only.

    A `warm` solve runs to convergence. `brief` leaves out the tolerances of a `step`, which
    cost an iteration more than a cap.
    """
    if task == "warm":
        rungs = [[{"cap": 50, "tolerance": CONVERGED}]]
    elif task != "step":
        rungs = [[{"cap": 200, "tolerance": tolerance} for tolerance in (1e-2, 1e-4)]]
    else:
        rungs = [
            [{"cap": cap, "tolerance": 1e-9} for cap in CAPS],
            [{"cap": 50, "tolerance": tolerance} for tolerance in TOLERANCES],
        ][: 1 if brief else 2]
    loss = {"cauchy": CAUCHY} if task == "robust" else {}
    return [[method | loss | rung for rung in ladder] for ladder in rungs for method in methods]
