"""Positions, trust, noise and offsets that agree with each other.

Each round sets the weights from the present misfits and minimises the quartic cost again. The
rounds start from a noise that is too small and let it widen, because they would rest as well at a
wide noise that hides the outliers.
"""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np

from canonloc_ros.arrays import Bools, Floats, Ints
from canonloc_ros.solver import robust
from canonloc_ros.solver.dual import DualResult, Workspace, minimize
from canonloc_ros.solver.geometry.covariance import Held, Information
from canonloc_ros.solver.geometry.graph import Graph
from canonloc_ros.solver.geometry.seats import disputed, rivals
from canonloc_ros.solver.noise import FLOOR, Noise
from canonloc_ros.solver.offsets import NO_BASELINES, Baselines, OffsetStep, offset_step
from canonloc_ros.solver.problem import Problem
from canonloc_ros.solver.robust_tail import tightness
from canonloc_ros.solver.robust_weights import Weighing

ROUNDS = 40
RESEATS = 5
SMALL = 100  # links up to which one outlier can hide by inflating the noise estimate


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
    """The state of the alternation. `problem` is the cost that `y` last minimised."""

    def __init__(self, problem: Problem, options: Options) -> None:
        self.raw = self.problem = problem
        self.options = options
        self.y = np.zeros((problem.n, problem.dim))
        self.offsets = np.zeros(problem.n + len(problem.anchors))
        self.errors = Weighing(
            problem, options.noise, estimate=options.estimate_noise, doubt=options.robust
        )
        self._workspace = Workspace(problem)
        self._taken = 0.0  # degrees of freedom that the offsets use

    @property
    def tolerances(self) -> Floats:
        """(m,) the sigmas that the outlier test uses."""
        return self.problem.sigmas * self.errors.width

    def run(self, start: Floats) -> None:
        """Settle from `start`, and move sensors that trust the wrong links."""
        self.y = self.problem.pin(start)
        if not self.options.robust:
            self.settle()
            return
        self._trust_majority()
        self.settle()
        for _ in range(RESEATS):
            if not self._reseat(self.tolerances):
                break
            self.settle()
        if problem := self.errors.readmitted(self.problem, self.y):
            self.problem = problem
            self._descend()
            self.settle()

    def settle(self) -> None:
        """Alternate until nothing changes by more than a small part of the noise."""
        small = len(self.problem.i) <= SMALL
        for count in range(ROUNDS):
            before, sigmas = self.problem.misfits(self.y), self.tolerances
            if small or count % 3 == 0:
                self.errors.recount(self.problem, self.y, self._taken)
            self.problem = self.errors.reweighed(self.problem, before)
            if self.options.offset != "none":
                self._move_offsets()
            start = self.y
            self._descend()
            if count > 7 and small:  # weights that follow the lengths can swing
                self.y = 0.5 * (start + self.y)
            now = self.tolerances
            steps = self.errors.trust * ((self.problem.misfits(self.y) - before) / now) ** 2
            calm = steps.sum() < (1e-6 if small else 1e-3) * self.y.size and steps.max() < 0.1
            if calm and np.abs(now / sigmas - 1.0).mean() < 0.02:
                break

    def tighten(self) -> None:
        """Doubt long ranges sooner, if many of them are too long."""
        errors, reach = self.errors, float(self.problem.ranges.max())
        for _ in range(2):
            sigmas = self.problem.sigmas * errors.excess.sigma
            found = tightness(-self.problem.misfits(self.y), sigmas, errors.redundancy, reach)
            if found >= errors.tightness:
                return
            errors.tightness = found
            self.settle()

    def polish(self) -> DualResult:
        """Minimise the present cost to full precision."""
        result = minimize(self.problem, self.y, workspace=self._workspace, tolerance=1e-12)
        self.y = result.positions
        return result

    def keep(self, sensors: Bools) -> Ints:
        """Drop the other sensors. Returns the indices of the links that remain."""
        self.raw, links = self.raw.with_sensors(sensors)
        self.problem, self.y = self.problem.with_sensors(sensors)[0], self.y[sensors]
        self.offsets = np.delete(self.offsets, np.flatnonzero(~sensors))
        self.errors.keep(links)
        self._workspace = Workspace(self.problem)
        return links

    def uncertain(self) -> Problem:
        """The problem with sigmas that hold all the doubt on each range, for mirror tests."""
        sigmas = self.problem.sigmas
        if self.options.offset != "none":
            sigmas = np.hypot(sigmas, self._offset_step(self._information()).doubt)
        return replace(self.problem, sigmas=sigmas * self.errors.scale)

    def covariances(self, held: Held = ()) -> Floats:
        """(n, d, d) marginal, over the offsets too."""
        information = self._information(held)
        if self.options.offset == "none":
            return information.covariances(self.errors.scale)
        root = self._offset_step(information).root
        return information.covariances(self.errors.scale, root @ root.transpose(0, 2, 1))

    def _descend(self) -> None:
        self.y = minimize(
            self.problem, self.y, workspace=self._workspace, tolerance=1e-4, verify=False
        ).positions

    def _information(self, held: Held = ()) -> Information:
        pattern = self._workspace.pattern(self.problem, self.problem.dim, self.y)
        weights = self.errors.trust / self.problem.sigmas**2
        return Information(self.problem, self.y, weights, pattern, held)

    def _offset_step(self, information: Information) -> OffsetStep:
        kind, baselines = self.options.offset, self.options.baselines
        return offset_step(self.problem, self.y, information, self.offsets, kind, baselines)

    def _move_offsets(self) -> None:
        step = self._offset_step(self._information())
        self.offsets, self._taken = self.offsets + step.change, step.unknowns
        ranges = self.raw.ranges - self.offsets[self.raw.i] - self.offsets[self.raw.j]
        self.problem = replace(self.problem, ranges=np.maximum(ranges, 1e-3 * self.raw.ranges))
        self.y = self.y + step.shift

    def _trust_majority(self) -> None:
        """Begin with trust in the better half of the redundant links."""
        small = len(self.problem.i) <= SMALL
        # In a small network, seat each sensor where most links agree closely, not all roughly.
        for _ in range(2 * small):
            sigmas = self._majority() / 3.0 if self.options.estimate_noise else self.problem.sigmas
            self.errors.trust = robust.trust(self.problem.misfits(self.y) / sigmas)
            if not self._reseat(sigmas):
                break
        misfits = self.problem.misfits(self.y)
        self.errors.trust = robust.trust(misfits / self._majority())
        if not small:  # let the noise widen before anything moves
            self.errors.recount(self.problem, self.y, self._taken)
            for _ in range(2):
                self.problem = self.errors.reweighed(self.problem, misfits)

    def _majority(self) -> Floats:
        """(m,) the sigmas under which most of the redundant links miss by at most two."""
        problem = self.problem
        z = np.abs(problem.misfits(self.y) / problem.sigmas)
        rank = min((len(z) + self.y.size + 1) // 2, len(z)) - 1
        least = 1.0
        if self.options.estimate_noise:
            least = FLOOR * float(np.median(problem.ranges / problem.sigmas))
        return problem.sigmas * max(0.5 * float(np.partition(z, rank)[rank]), least)

    def _reseat(self, sigmas: Floats) -> bool:
        """Move the sensors that have a better place, but no two neighbours at once."""
        graph = Graph(replace(self.problem, sigmas=sigmas), self.y, self.errors.trust)
        nodes = disputed(graph)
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
