"""Positions, trust, noise and offsets that agree with each other.

Each round sets the weights from the present misfits and minimises the quartic cost again. A link
of length l and range d gets the weight trust / (2 sigma^2 l (l + d)), which makes the gradient of
the quartic cost that of the range likelihood. Weights from d alone would favour the readings that
happen to be short, and shrink a noisy network.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace

import numpy as np
from scipy.special import chdtri

from canonloc_ros.arrays import Bools, Floats
from canonloc_ros.solver import robust
from canonloc_ros.solver.dual import DualResult, Workspace, minimize
from canonloc_ros.solver.geometry.covariance import Held, Information
from canonloc_ros.solver.geometry.graph import Graph
from canonloc_ros.solver.geometry.seats import disputed, rivals
from canonloc_ros.solver.noise import (
    FLOOR,
    LEAST_FREEDOM,
    Noise,
    estimate_noise,
    redundancies,
    trimmed_share,
)
from canonloc_ros.solver.offsets import NO_BASELINES, Baselines, OffsetStep, offset_step
from canonloc_ros.solver.problem import Problem
from canonloc_ros.solver.robust_tail import tightness
from canonloc_ros.solver.weights import link_weights

ROUNDS = 40
RESEATS = 5
SMALL = 100  # links up to which one outlier can hide by inflating the noise estimate
POOR = 1e-3  # a chi-square less likely than this refutes the stated noise


@dataclass(frozen=True, eq=False)
class Options:
    """What is known besides the problem."""

    robust: bool = True
    estimate_noise: bool = False  # if so, the problem's sigmas only compare links with each other
    noise: Noise = field(default_factory=Noise)  # how the problem's sigmas grow with the range
    offset: str = "none"  # none, common or device
    side: Floats | None = None  # (d,) in the problem's coordinates
    baselines: Baselines = NO_BASELINES
    seed: int = 0


class RobustFit:
    """The state of the alternation. `problem` is always the cost that `y` last minimised."""

    def __init__(self, problem: Problem, options: Options) -> None:
        self.raw = self.problem = problem
        self.y, self.options, self.noise = (
            np.zeros((problem.n, problem.dim)),
            options,
            options.noise,
        )
        self.trust, self.redundancy = np.ones(len(problem.i)), np.ones(len(problem.i))
        self.offsets = np.zeros(problem.n + len(problem.anchors))
        self.excess = Noise()  # the noise that the misfits show, in units of the problem's sigmas
        self.workspace = Workspace(problem)
        self._factors = problem.sigmas / options.noise.at(problem.ranges)
        if options.estimate_noise and problem.n:
            self._factors = self._factors / np.median(self._factors)
        self._tightness = 1.0  # the knee for long ranges, as a share of the usual one
        self._taken = 0.0  # degrees of freedom that the offsets use

    @property
    def freedom(self) -> float:
        return float(self.trust @ self.redundancy)

    @property
    def scale(self) -> float:
        """The factor on the problem's sigmas that covariances and mirror tests must use."""
        return self.excess.sigma * self.excess.inflation

    @property
    def tolerances(self) -> Floats:
        """(m,) the sigmas that the outlier test uses."""
        return self.problem.sigmas * self._width

    def run(self, start: Floats) -> None:
        """Settle from `start`, and move sensors that trust the wrong links."""
        self.y = self.problem.pin(start)
        if self.options.robust:
            if len(self.trust) <= SMALL:
                self._seek_consensus()
            self._trust_majority()
            if len(self.trust) > SMALL:  # let the noise widen from there before anything moves
                misfits = self.problem.misfits(self.y)
                for afresh in (True, False):
                    self._reweigh(misfits, afresh)
        self.settle()
        if not self.options.robust:
            return
        for _ in range(RESEATS):
            graph = self._graph(self.tolerances)
            if not self._reseat(graph, disputed(graph)):
                break
            self.settle()
        self._readmit()

    def settle(self) -> None:
        """Alternate until nothing changes by more than a small part of the noise."""
        small = len(self.trust) <= SMALL
        for count in range(ROUNDS):
            before, sigmas = self.problem.misfits(self.y), self.tolerances
            self._reweigh(before, small or count % 3 == 0)
            if self.options.offset != "none":
                self._move_offsets()
            start = self.y
            self._descend()
            if count > 7 and small:  # weights that follow the lengths can swing
                self.y = 0.5 * (start + self.y)
            now = self.tolerances
            steps = self.trust * ((self.problem.misfits(self.y) - before) / now) ** 2
            calm = steps.sum() < (1e-6 if small else 1e-3) * self.y.size and steps.max() < 0.1
            if calm and np.abs(now / sigmas - 1.0).mean() < 0.02:
                break

    def tighten(self) -> None:
        """Doubt long ranges sooner, if many of them are too long. That fixes the noise as it is.

        Estimated again it would shrink without end, as the fit hugs ever fewer short ranges. And
        the mild errors that now count less are still in the positions.
        """
        for _ in range(2):
            problem = self.problem
            errors, sigmas = -problem.misfits(self.y), problem.sigmas * self.excess.sigma
            found = tightness(errors, sigmas, self.redundancy, float(problem.ranges.max()))
            if found >= self._tightness:
                return
            self._tightness = found
            self.settle()

    def polish(self) -> DualResult:
        """Minimise the present cost to full precision."""
        result = minimize(self.problem, self.y, workspace=self.workspace, tolerance=1e-12)
        self.y = result.positions
        return result

    def keep(self, sensors: Bools) -> Floats:
        """Drop the other sensors. Returns the indices of the links that remain."""
        self.raw, links = self.raw.with_sensors(sensors)
        self.problem = self.problem.with_sensors(sensors)[0]
        self.offsets = np.concatenate(
            [self.offsets[: len(sensors)][sensors], self.offsets[len(sensors) :]]
        )
        self.y, self.trust, self.redundancy = (
            self.y[sensors],
            self.trust[links],
            self.redundancy[links],
        )
        self._factors, self.workspace = self._factors[links], Workspace(self.problem)
        return links

    def uncertain(self) -> Problem:
        """The problem with sigmas that hold all the doubt on each range, for mirror tests."""
        sigmas = self.problem.sigmas
        if self.options.offset != "none":
            sigmas = np.hypot(sigmas, self._offset_step(self._information()).doubt)
        return replace(self.problem, sigmas=sigmas * self.scale)

    def covariances(self, held: Held = ()) -> Floats:
        """(n, d, d) marginal, over the offsets too."""
        information = self._information(held)
        if self.options.offset == "none":
            return information.covariances(self.scale)
        root = self._offset_step(information).root
        return information.covariances(self.scale, root @ root.transpose(0, 2, 1))

    def _information(self, held: Held = ()) -> Information:
        pattern = self.workspace.pattern(self.problem, self.problem.dim)
        return Information(self.problem, self.y, self.trust / self.problem.sigmas**2, pattern, held)

    def _offset_step(self, information: Information) -> OffsetStep:
        kind, baselines = self.options.offset, self.options.baselines
        return offset_step(self.problem, self.y, information, self.offsets, kind, baselines)

    @property
    def _width(self) -> float:
        """The factor on the problem's sigmas that the outlier test uses."""
        return self.excess.sigma * self.excess.leeway

    def _reweigh(self, misfits: Floats, afresh: bool) -> None:
        problem, options = self.problem, self.options
        lengths = np.maximum(problem.ranges + misfits, 0.5 * problem.ranges)
        if afresh:
            shares = redundancies(problem, self.y, self.trust / problem.sigmas**2)
            self.redundancy = shares * max(1.0 - self._taken / max(self.trust @ shares, 1e-9), 0.0)
        if options.estimate_noise and self._tightness == 1.0:
            trust = self.trust if options.robust else 1.0
            self.noise = estimate_noise(misfits / self._factors, lengths, self.redundancy, trust)
        sigmas = self._factors * self.noise.at(lengths)
        if self._tightness == 1.0:
            self.excess = self._excess(misfits / sigmas)
        if options.robust:
            knees = self._width * np.where(misfits < 0.0, self._tightness, 1.0)
            z = misfits / (sigmas * knees)
            if self.excess.leeway > 1.05:  # a wide knee must be sharp, or outliers widen it more
                z *= np.abs(z / robust.KNEE) ** (min(self.excess.leeway, 2.0) - 1.0)
            self.trust = robust.trust(z)
        spans = np.sqrt(0.5 * lengths * (lengths + problem.ranges))
        self.problem = replace(
            problem, sigmas=sigmas, weights=self.trust * link_weights(spans, sigmas)
        )

    def _excess(self, z: Floats) -> Noise:
        """Stated noise stands unless the misfits refute it."""
        if self.options.estimate_noise:
            return Noise(1.0, 0.0, self.noise.freedom)
        counts = self.trust**2 * self.redundancy
        chi_square, freedom = float(np.sum((self.trust * z) ** 2)), float(counts.sum())
        if freedom < LEAST_FREEDOM or chi_square <= chdtri(freedom, POOR):
            return Noise()
        share = trimmed_share(counts) if self.options.robust else 1.0
        return Noise(math.sqrt(chi_square / freedom / share), 0.0, freedom)

    def _readmit(self) -> None:
        """Trust again the links that miss only because the others predict them poorly.

        A link of high leverage shows little misfit while it is trusted and much once it is not,
        so an early doubt would stick.
        """
        problem, trust = self.problem, np.maximum(self.trust, 1e-9)
        doubted = trust < 0.5
        if not doubted.any():
            return
        shares = redundancies(problem, self.y, trust / problem.sigmas**2).clip(1e-9)
        spread = shares * np.sqrt(1.0 + (1.0 / shares - 1.0) / trust)
        back = doubted & (np.abs(problem.misfits(self.y)) < robust.KNEE * spread * self.tolerances)
        if back.any():
            self.trust = np.where(back, 1.0, self.trust)
            weights = np.where(back, link_weights(problem.ranges, problem.sigmas), problem.weights)
            self.problem = replace(problem, weights=weights)
            self._descend()
            self.settle()

    def _descend(self) -> None:
        self.y = minimize(
            self.problem, self.y, workspace=self.workspace, tolerance=1e-4, verify=False
        ).positions

    def _move_offsets(self) -> None:
        step = self._offset_step(self._information())
        self.offsets, self._taken = self.offsets + step.change, step.unknowns
        ranges = self.raw.ranges - self.offsets[self.raw.i] - self.offsets[self.raw.j]
        self.problem = replace(self.problem, ranges=np.maximum(ranges, 1e-3 * self.raw.ranges))
        self.y = self.y + step.shift

    def _majority_scale(self) -> float:
        """In units of the sigmas, the misfit within which most of the redundant links lie."""
        z = np.abs(self.problem.misfits(self.y) / self.problem.sigmas)
        rank = min((len(z) + self.y.size + 1) // 2, len(z)) - 1
        least = FLOOR * float(np.median(self.problem.ranges / self.problem.sigmas))
        scale = 0.5 * float(np.partition(z, rank)[rank])
        return max(scale, least if self.options.estimate_noise else 1.0)

    def _trust_majority(self) -> None:
        z = self.problem.misfits(self.y) / self.problem.sigmas
        self.trust = robust.trust(z / self._majority_scale())

    def _seek_consensus(self) -> None:
        """Seat each sensor where most of its links agree closely, not all of them roughly."""
        for _ in range(2):
            scale = self._majority_scale() / 3.0 if self.options.estimate_noise else 1.0
            sigmas = self.problem.sigmas * scale
            self.trust = robust.trust(self.problem.misfits(self.y) / sigmas)
            graph = self._graph(sigmas)
            if not self._reseat(graph, disputed(graph)):
                break

    def _graph(self, sigmas: Floats) -> Graph:
        return Graph(replace(self.problem, sigmas=sigmas), self.y, self.trust)

    def _reseat(self, graph: Graph, nodes: Floats) -> bool:
        """Move the sensors that have a better place, but no two neighbours at once."""
        if not len(nodes):
            return False
        places, excess = rivals(graph, nodes)
        gains = np.zeros(len(graph.points))
        gains[nodes] = -excess
        owners, others, _ = graph.around(nodes)
        beaten = np.bincount(owners, gains[others] > -excess[owners], len(nodes)) > 0
        move = (excess < -1.0) & ~beaten
        self.y = self.y.copy()
        self.y[nodes[move]] = places[move]
        return bool(move.any())
