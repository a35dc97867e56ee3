"""canonloc's entries in the comparison. None is tuned, and all run on earlier releases too."""

from __future__ import annotations

from time import process_time

import numpy as np

import canonloc_ros
from benchmark.peers.contract import CONVERGED, PERIOD, Ladder, Network, Options, Solver
from canonloc_ros import Readings, Settings, Tracker, solve
from canonloc_ros.arrays import Floats
from canonloc_ros.solver.certify import certify
from canonloc_ros.solver.coldstart import cold_start
from canonloc_ros.solver.dual import Workspace, minimize
from canonloc_ros.solver.problem import Problem


def _problem(network: Network) -> Problem:
    links = network.i, network.j, network.ranges, network.sigmas
    return Problem.build(network.n, network.anchors, *links)


def _in_order(ids: tuple[str, ...], positions: Floats, network: Network) -> Floats:
    ordered = np.full(network.truth.shape, np.nan)
    ordered[[int(name) for name in ids]] = positions[:, : ordered.shape[1]]
    return ordered


class _Untuned(Solver):
    @staticmethod
    def ladders(task: str, n: int) -> list[Ladder]:
        return [[{}]]


class Warm(_Untuned):
    """The local solve. Its workspace lives through the sequence, and renewing it is timed."""

    remembers = True
    _workspace: Workspace | None = None

    def solve(self, network: Network, start: Floats) -> tuple[Floats, float]:
        problem = _problem(network)
        self._workspace = self._workspace or Workspace(problem)
        began = process_time()
        result = minimize(
            problem, start, workspace=self._workspace, tolerance=CONVERGED, verify=False
        )
        return result.positions, process_time() - began


class Cold(_Untuned):
    def solve(self, network: Network, start: Floats) -> tuple[Floats, float]:
        problem, began = _problem(network), process_time()
        return cold_start(problem), process_time() - began


class Certified(_Untuned):
    """A cold start and the proof. Anything short of `certified` is a failure."""

    def solve(self, network: Network, start: Floats) -> tuple[Floats, float]:
        problem, began = _problem(network), process_time()
        proof = certify(problem, cold_start(problem), Settings().certify_budget)
        seconds = process_time() - began
        return proof.positions * (1.0 if proof.verdict == "certified" else np.nan), seconds


class Static(_Untuned):
    """All of `canonloc solve` but the deep proof: robust fit, geometry and covariances."""

    def solve(self, network: Network, start: Floats) -> tuple[Floats, float]:
        sigmas = network.sigmas if network.stated else np.nan
        readings = Readings.of(network.i, network.j, network.ranges, sigmas)
        anchors = dict(enumerate(network.anchors, network.n))
        settings, began = Settings(certify_budget=0.0, **network.settings), process_time()
        estimate = solve(readings, anchors, settings)
        seconds = process_time() - began
        return _in_order(estimate.ids, estimate.positions, network), seconds


class Tracking(_Untuned):
    """A whole step: link graph, robust weights, solve, covariances and first-level proof."""

    remembers = True

    def __init__(self, options: Options) -> None:
        super().__init__(options)
        self._tracker, self._time = Tracker(), 0.0

    def solve(self, network: Network, start: Floats) -> tuple[Floats, float]:
        if not self._time:
            for name, position in enumerate(network.anchors, network.n):
                self._tracker.set_anchor(name, position)
        self._time += PERIOD
        sigmas = network.sigmas if network.stated else np.nan
        readings = Readings.of(network.i, network.j, network.ranges, sigmas, self._time)
        began = process_time()
        if network.odometry:
            *place, yaw = network.odometry
            self._tracker.add_odometry(canonloc_ros.Odometry.of("0", self._time, place, yaw))
        self._tracker.add(readings)
        estimate = self._tracker.step(self._time)
        seconds = process_time() - began
        if self.options.get("certificate") == "not timed":
            seconds *= estimate.seconds / (estimate.seconds + estimate.certificate.seconds)
        return _in_order(estimate.ids, estimate.positions, network), seconds
