"""GTSAM's fixed-lag smoother with marginals: the tracker that a user would build.

It is told the true start and the true noise, and its lag and process noise are searched. Factors
are made before the clock starts, as they would cost next to nothing in C++.
"""

from __future__ import annotations

import math
from time import process_time
from typing import Any

import gtsam
import numpy as np

from benchmark.peers.contract import PERIOD, Ladder, Network, Options, Solver
from canonloc_ros.arrays import Floats

LAGS = (0.05, 0.25, 1.0)  # s; the first keeps one instant, which makes it a Kalman filter
DENSITIES = (0.03, 0.1, 0.3)  # m^2/s^3, of the acceleration
DRIFTS = (0.04, 0.02, 0.08)  # m and rad, of odometry over a metre
START = 1.0  # m, m/s and rad: the sigma of the first state

_sigma = gtsam.noiseModel.Isotropic.Sigma


class Points(Solver):
    """Positions and velocities under white-noise acceleration. Anchors are stiff priors."""

    remembers = True
    NOISES: tuple[float, ...] = DENSITIES

    def __init__(self, options: Options) -> None:
        super().__init__(options)
        parameters = gtsam.ISAM2Params()
        parameters.findUnusedFactorSlots = True
        self._smoother = gtsam.IncrementalFixedLagSmoother(options["lag"], parameters)
        self._step = 0
        self._states: list[Any] = []

    @classmethod
    def ladders(cls, task: str, n: int) -> list[Ladder]:
        return [[{"noise": noise, "lag": lag} for lag in LAGS] for noise in cls.NOISES]

    def solve(self, network: Network, start: Floats) -> tuple[Floats, float]:
        graph, values, n = gtsam.NonlinearFactorGraph(), gtsam.Values(), network.n
        keys = [self._key("x", k, n) for k in range(n)]
        keys += [gtsam.symbol("a", k) for k in range(len(network.anchors))]
        for key, place in () if self._step else zip(keys[n:], network.anchors, strict=True):
            values.insert(key, place)
            graph.add(gtsam.PriorFactorPoint2(key, place, _sigma(2, 1e-4)))
        self._predict(network, graph, values)
        columns = network.i, network.j, network.ranges, network.sigmas
        for i, j, length, sigma in zip(*(column.tolist() for column in columns), strict=True):
            graph.add(self._range(keys[i], keys[j], length, _sigma(1, sigma)))
        stamps = dict.fromkeys([*values.keys(), *keys[n:]], self._step * PERIOD)
        began = process_time()
        self._smoother.update(graph, values, stamps)
        positions = self._read(n)
        if n > 1:  # faster than one marginal at a time
            self._smoother.getISAM2().jointMarginalCovariance(keys[:n])
        else:
            self._smoother.marginalCovariance(keys[0])
        seconds, self._step = process_time() - began, self._step + 1
        return positions, seconds

    def _key(self, kind: str, node: int, n: int, back: int = 0) -> int:
        return int(gtsam.symbol(kind, (self._step - back) * n + node))

    _range = staticmethod(gtsam.RangeFactor2)

    def _predict(self, network: Network, graph: Any, values: Any) -> None:
        n, density = network.n, np.full(2, self.options["noise"])
        states = self._states or [(place, np.zeros(2)) for place in network.truth]
        for k, (place, velocity) in enumerate(states):
            x, v = (self._key(kind, k, n) for kind in "xv")
            values.insert(x, place + PERIOD * velocity)
            values.insert(v, velocity)
            if self._step:
                before = gtsam.StateData(*(self._key(kind, k, n, 1) for kind in "xv"), 0.0)
                now = gtsam.StateData(x, v, PERIOD)
                graph.add(gtsam.WnoaMotionFactorPoint2(before, now, density))
            else:
                graph.add(gtsam.PriorFactorPoint2(x, place, _sigma(2, START)))
                graph.add(gtsam.PriorFactorPoint2(v, velocity, _sigma(2, START)))

    def _read(self, n: int) -> Floats:
        point = self._smoother.calculateEstimate().atPoint2
        self._states = [tuple(point(self._key(kind, k, n)) for kind in "xv") for k in range(n)]
        return np.array([place for place, _ in self._states])


class Robot(Points):
    """One pose, carried on by odometry."""

    NOISES = DRIFTS
    _range = staticmethod(gtsam.RangeFactor2D)

    def _predict(self, network: Network, graph: Any, values: Any) -> None:
        assert network.odometry is not None
        key, counted = self._key("x", 0, 1), gtsam.Pose2(*network.odometry)
        if self._step:
            step = self._counted.between(counted)
            sigma = self.options["noise"] * math.sqrt(max(math.hypot(step.x(), step.y()), 1e-3))
            values.insert(key, self._pose.compose(step))
            graph.add(gtsam.BetweenFactorPose2(key - 1, key, step, _sigma(3, sigma)))
        else:
            first = gtsam.Pose2(*network.truth[0], network.yaw)
            values.insert(key, first)
            graph.add(gtsam.PriorFactorPose2(key, first, _sigma(3, START)))
        self._counted: Any = counted

    def _read(self, n: int) -> Floats:
        self._pose: Any = self._smoother.calculateEstimatePose2(self._key("x", 0, 1))
        return np.array([self._pose.translation()])
