"""A filter per node, for networks too large for a joint covariance.

The errors of n linked nodes are correlated in a way that is not kept. Dividing each node's prior
information by n is safe whatever that correlation is, so the prior here steadies the solve and
adds next to nothing to the claimed precision. In return each update takes every live link.
"""

from __future__ import annotations

import numpy as np

from canonloc_ros.arrays import Floats, Ints
from canonloc_ros.errors import SolverError
from canonloc_ros.estimation.motion.model import Motion
from canonloc_ros.estimation.observed import Observed, drift_variances
from canonloc_ros.solver.dual import DualResult, solve_perturbed
from canonloc_ros.solver.iterate import Iterate
from canonloc_ros.solver.perturbation import Perturbation

TOLERANCE = 0.01  # what a step may add to the positions' variance, as a share of it


class SeparateMotion(Motion):
    reuses_links = True
    least_agility = 1.0  # reused links damp the corrections, which would pass for calm motion

    def __init__(self, dim: int, offsets: Floats, acceleration: float) -> None:
        super().__init__(dim, offsets, acceleration)
        self._moments = np.zeros((3, 0, dim))  # position variance, covariance, velocity variance

    @property
    def speed_variances(self) -> Floats:
        return self._moments[2].mean(axis=1)

    def retain(self, rows: Ints) -> None:
        self._moments = self._moments[:, rows]
        super().retain(rows)

    def _add(self, slots: Ints, positions: Floats, spread: float) -> None:
        first = np.array([spread**2, 0.0, self.first_speed**2])
        new = first[:, None, None] * np.ones(positions.shape)
        self._moments = np.concatenate([self._moments, new], axis=1)
        super()._add(slots, positions, spread)

    def predict(self, dt: float) -> None:
        (at, both, speed), q = self._moments, self.densities
        growth = 2.0 * dt * both + drift_variances(speed, q, np.asarray(dt))
        self._moments = np.array([at + growth, both + dt * speed + q * dt**2 / 2.0, speed + q * dt])
        self.positions = self.positions + dt * self.velocities
        self.covariances = self.covariances + growth[:, :, None] * np.eye(q.shape[1])

    def spreads(self, observed: Observed) -> Floats:
        problem = observed.problem
        spreads = np.append(self._moments[0].mean(axis=1), np.zeros(len(problem.anchors)))
        return spreads.take(problem.i) + spreads.take(problem.j)

    def solve(self, observed: Observed, start: Floats) -> tuple[DualResult, Floats]:
        problem = observed.problem
        dual = solve_perturbed(
            problem,
            self.positions,
            self._rho(),
            start=start,
            workspace=self.workspace(problem),
            tolerance=TOLERANCE * min(start.size / len(problem.i), 1.0),
            anchored=True,
        )
        return dual, problem.misfits(dual.positions)

    def accept(self, observed: Observed, positions: Floats) -> None:
        problem, workspace = observed.problem, self.workspace(observed.problem)
        point = Iterate(problem, Perturbation(self.positions, self._rho()), positions)
        pattern = workspace.pattern(problem, problem.dim, positions)
        workspace.factor = point.factor(pattern, point.link_blocks(None), 1e-12 * point.stiffness)
        if workspace.factor is None:
            raise SolverError("the information matrix is not positive definite")
        covariances = workspace.factor.diagonal_blocks()
        total = np.maximum(point.at_nodes(problem.weights), 1e-300)
        ages = (point.at_nodes(problem.weights * observed.ages) / total)[:, None]
        news = (point.at_nodes(problem.weights * observed.unused) / total)[:, None]
        # A wrong velocity shifts all of a node's aged links alike, so they do not average it out.
        drift = drift_variances(self._moments[2], self.densities, ages)
        self._follow(positions, np.einsum("naa->na", covariances), ages, news)
        self.covariances = covariances + drift[:, :, None] * np.eye(problem.dim)
        self._moments[0] = np.maximum(self._moments[0], np.einsum("naa->na", self.covariances))

    def _rho(self) -> Floats:
        return 1.0 / (len(self.slots) * self._moments[0].max(axis=1))

    def _follow(self, positions: Floats, variances: Floats, ages: Floats, news: Floats) -> None:
        """Correct each velocity, reading the solve as a fix that is `ages` old and `news` new."""
        at, both, speed = self._moments
        with_position, with_speed = at - ages * both, both - ages * speed
        inverse = news / (news * np.abs(with_position - ages * with_speed) + variances + 1e-300)
        correction = inverse * with_speed * (positions - self.positions)
        learnt = inverse * np.array([with_position**2, with_position * with_speed, with_speed**2])
        self._moments = self._moments - learnt
        self.positions, self.velocities = positions, self.velocities + correction
        self._adapt(correction, learnt[2])
