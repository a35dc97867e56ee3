"""GTSAM: its local optimisers, graduated non-convexity, and the Riemannian staircase."""

from __future__ import annotations

from time import process_time
from typing import Any

import gtsam
import numpy as np

from benchmark.peers.contract import SEQUENCES, Ladder, Network, Solver, efforts
from canonloc_ros.arrays import Floats

STIFF = 1e3  # how much better than the best range an anchor is known


def _graph(network: Network, start: Floats, cauchy: float = 0.0) -> tuple[Any, Any]:
    """The links, then a stiff prior per anchor, which is faster than a hard constraint."""
    dim, models = start.shape[1], gtsam.noiseModel
    link, prior = (getattr(gtsam, f"{name}{dim}") for name in ("RangeFactor", "PriorFactorPoint"))
    graph, values = gtsam.NonlinearFactorGraph(), gtsam.Values()
    loss = models.mEstimator.Cauchy.Create(cauchy) if cauchy else None
    columns = (network.i, network.j, network.ranges, network.sigmas)
    for i, j, length, sigma in zip(*(column.tolist() for column in columns), strict=True):
        noise = models.Isotropic.Sigma(1, sigma, False)
        graph.add(link(i, j, length, models.Robust.Create(loss, noise) if cauchy else noise))
    held = models.Isotropic.Sigma(dim, network.sigmas.min() / STIFF, False)
    for key, point in enumerate(np.concatenate([start, network.anchors])):
        values.insert(key, point)
        if key >= network.n:
            graph.add(prior(key, point, held))
    return graph, values


def _points(values: Any, network: Network) -> Floats:
    read = values.atPoint2 if network.truth.shape[1] == 2 else values.atPoint3
    return np.array([read(key) for key in range(network.n)])


class Local(Solver):
    """The graph and its elimination order are made before the clock starts."""

    @staticmethod
    def ladders(task: str, n: int) -> list[Ladder]:
        methods = [
            ("LevenbergMarquardt", "Metis", "MULTIFRONTAL_CHOLESKY"),
            ("GaussNewton" if task in SEQUENCES else "Dogleg", "Metis", "MULTIFRONTAL_CHOLESKY"),
        ]
        if task in SEQUENCES:
            methods.insert(0, ("GaussNewton", "Colamd", "MULTIFRONTAL_CHOLESKY"))
            methods.append(("GaussNewton", "Metis", "MULTIFRONTAL_SOLVER"))
        keys = ("method", "order", "linear")
        return efforts(task, [dict(zip(keys, way, strict=True)) for way in methods], brief=True)

    def solve(self, network: Network, start: Floats) -> tuple[Floats, float]:
        graph, values = _graph(network, start, self.options.get("cauchy", 0.0))
        optimizer = getattr(gtsam, self.options["method"] + "Optimizer")
        parameters, began = self._parameters(graph), process_time()
        try:
            result = optimizer(graph, values, parameters).optimize()
        except RuntimeError:  # an undamped method met a singular matrix
            return start * np.nan, process_time() - began
        seconds = process_time() - began
        return _points(result, network), seconds

    def _parameters(self, graph: Any) -> Any:
        options = self.options
        parameters = getattr(gtsam, options["method"] + "Params")()
        parameters.setLinearSolverType(options["linear"])
        order = getattr(gtsam.Ordering, options["order"] + "NonlinearFactorGraph")
        parameters.setOrdering(order(graph))
        parameters.setMaxIterations(options["cap"])
        parameters.setRelativeErrorTol(options["tolerance"])
        return parameters


class Gnc(Local):
    @staticmethod
    def ladders(task: str, n: int) -> list[Ladder]:
        inner = Local.ladders("cold", n)[0][0]
        steps = (4.0, 2.0)
        return [[inner | {"loss": loss, "step": step} for step in steps] for loss in ("TLS", "GM")]

    def solve(self, network: Network, start: Floats) -> tuple[Floats, float]:
        graph, values = _graph(network, start)
        parameters = gtsam.GncLMParams(self._parameters(graph))
        parameters.setLossType(getattr(gtsam.GncLossType, self.options["loss"]))
        parameters.setLambdaStep(self.options["step"])
        parameters.setKnownInliers(list(range(len(network.i), graph.size())))
        began = process_time()
        result = gtsam.GncLMOptimizer(graph, values, parameters).optimize()
        seconds = process_time() - began
        return _points(result, network), seconds


class Staircase(Local):
    """Certifies the relaxation, then rounds and refines. It has no fixed points, so the anchors
    are tied by stiff translations in one free frame, and the result is read in that frame.
    """

    @staticmethod
    def ladders(task: str, n: int) -> list[Ladder]:
        return [[Local.ladders("cold", n)[0][-1]]]

    def solve(self, network: Network, start: Floats) -> tuple[Floats, float]:
        n, unit = network.n, float(np.median(network.ranges))
        graph, values = self._lifted(network, np.concatenate([start, network.anchors]) / unit, unit)
        inner, parameters = gtsam.AugmentedLagrangianParams(), gtsam.RiemannianStaircaseParams()
        inner.maxIterations, inner.absoluteViolationTolerance = 100, 1e-8
        parameters.setAlmParams(inner)
        began = process_time()
        result = gtsam.RiemannianStaircaseOptimizer(graph, values, parameters).optimize()
        seconds = process_time() - began
        if not (result.certified and result.hasRoundedSolution()):
            return start * np.nan, seconds
        rounded, frame = result.roundedValues(), n + len(network.anchors)
        points = np.concatenate([rounded.atMatrix(key) for key in range(n + 1)])
        points = unit * (points[:n] - points[n]) @ rounded.atMatrix(frame).T + network.anchors[0]
        refined, more = super().solve(network, points)
        return refined, seconds + more

    @staticmethod
    def _lifted(network: Network, points: Floats, unit: float) -> tuple[Any, Any]:
        graph, values, n, frame = (
            gtsam.NonlinearFactorGraph(),
            gtsam.Values(),
            network.n,
            len(points),
        )
        weights = (np.median(network.sigmas) / network.sigmas) ** 2
        for link, (i, j) in enumerate(zip(network.i.tolist(), network.j.tolist(), strict=True)):
            key, (x, y) = frame + 1 + link, points[j] - points[i]
            graph.add(
                gtsam.QuadraticRangeFactor2(i, j, key, network.ranges[link] / unit, weights[link])
            )
            values.insert(key, gtsam.Rot2.atan2(y, x).matrix().T)
        for key in range(n + 1, frame):
            graph.add(
                gtsam.RelativeTranslationFactor2(frame, n, key, points[key] - points[n], STIFF)
            )
        values.insert(frame, np.eye(2))
        for key, point in enumerate(points):
            values.insert(key, np.asfortranarray(point[None]))
        return graph, values
