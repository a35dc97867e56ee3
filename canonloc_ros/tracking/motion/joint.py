"""A filter with one covariance over all nodes, for small networks.

Nodes that range to each other have correlated errors. Keeping those correlations lets each
reading be used exactly once, and the covariance stay true. The state is positions, velocities
and range offsets; rho is the full information matrix of the predicted positions.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy.linalg import lapack

from canonloc_ros.arrays import Floats, Ints
from canonloc_ros.errors import SolverError
from canonloc_ros.solver import offsets
from canonloc_ros.solver.dual import DualResult, solve_perturbed
from canonloc_ros.tracking.motion.model import TOLERANCE, Motion
from canonloc_ros.tracking.observed import Observed

COMMON = -1  # stands among the device slots for the offset that every link has
OFFSET_MEMORY = 3600.0  # s over which an offset may drift by its first spread


class JointMotion(Motion):
    reuses_links = False

    def __init__(self, dim: int, offsets: Floats, acceleration: float, offset: str) -> None:
        super().__init__(dim, offsets, acceleration)
        self._mode = offset
        self._devices = np.zeros(0, np.intp)  # whose offsets are states
        self._device_variances = np.zeros(0)
        self._covariance = np.zeros((0, 0))  # positions, then velocities, then offsets
        self._information: Floats | None = None
        self._shift = np.zeros(0)  # of the offsets, in the last solve

    @property
    def speed_variances(self) -> Floats:
        size = self.positions.size
        return self._covariance.diagonal()[size : 2 * size].reshape(self.positions.shape).mean(1)

    def retain(self, rows: Ints) -> None:
        size = self.positions.size
        axes = np.arange(size).reshape(self.positions.shape)[rows].ravel()
        self._select(np.concatenate([axes, size + axes, self._seen()[size:]]))
        super().retain(rows)

    def _add(self, slots: Ints, positions: Floats, spread: float) -> None:
        size = self.positions.size
        self._insert(2 * size, np.full(positions.size, self.first_speed**2))
        self._insert(size, np.full(positions.size, spread**2))
        super()._add(slots, positions, spread)

    def track_offsets(self, observed: Observed) -> None:
        """Make the offsets of these links' devices states, and no others."""
        if self._mode == "none" or not len(observed.rows):
            return
        devices = np.union1d(observed.first, observed.second)
        wanted = np.append(COMMON, devices if self._mode == "device" else devices[:0])
        kept, new = np.isin(self._devices, wanted), np.setdiff1d(wanted, self._devices)
        if kept.all() and not len(new):
            return
        self._select(np.flatnonzero(np.append(np.ones(2 * self.positions.size), kept)))
        length = float(np.median(observed.problem.ranges))
        spreads = length * np.where(new == COMMON, offsets.COMMON, offsets.SPREAD)
        self._insert(len(self._covariance), spreads**2)
        self._devices = np.append(self._devices[kept], new)
        self._device_variances = np.append(self._device_variances[kept], spreads**2)
        self._changed()

    def predict(self, dt: float) -> None:
        size, covariance, q = self.positions.size, self._covariance, self.densities.ravel()
        at, speed = np.arange(size), np.arange(size, 2 * size)
        self.positions = self.positions + dt * self.velocities
        covariance[:size] += dt * covariance[size : 2 * size]
        covariance[:, :size] += dt * covariance[:, size : 2 * size]
        covariance[at, at] += q * dt**3 / 3.0
        covariance[at, speed] += q * dt**2 / 2.0
        covariance[speed, at] += q * dt**2 / 2.0
        covariance[speed, speed] += q * dt
        rest = np.arange(2 * size, len(covariance))
        covariance[rest, rest] += self._device_variances * dt / OFFSET_MEMORY
        self._changed()

    def spreads(self, observed: Observed) -> Floats:
        rows, seen = self._jacobian(observed, self.positions), self._seen()
        return np.einsum("es,es->e", rows @ self._covariance[np.ix_(seen, seen)], rows)

    def solve(self, observed: Observed, start: Floats) -> tuple[DualResult, Floats]:
        size, problem, centre = self.positions.size, observed.problem, self.positions
        information = self._prior()
        rho = information[:size, :size]
        if len(self._devices):
            # Take the offsets at their joint optimum, and the positions' prior given them.
            rows = self._jacobian(observed, start)
            misfits = problem.misfits(start) + rows[:, :size] @ (centre - start).ravel()
            weighted = rows.T * observed.precisions
            self._shift = -(_inverse(information + weighted @ rows) @ (weighted @ misfits))[size:]
            pull = np.linalg.solve(rho, information[:size, size:] @ self._shift)
            centre = centre - pull.reshape(centre.shape)
            ranges = problem.ranges - rows[:, size:] @ self._shift
            problem = replace(problem, ranges=np.maximum(ranges, 0.0))
        workspace = self.workspace(problem)
        dual = solve_perturbed(
            problem, centre, rho, start=start, workspace=workspace, tolerance=TOLERANCE
        )
        return dual, problem.misfits(dual.positions)

    def accept(self, observed: Observed, positions: Floats) -> Floats:
        size, seen, covariance = self.positions.size, self._seen(), self._covariance
        speed = np.arange(size, 2 * size)
        rows, precisions = self._jacobian(observed, positions), observed.precisions
        after = _inverse(self._prior() + (rows.T * precisions) @ rows)
        cross = covariance[np.ix_(speed, seen)]
        gain = cross @ self._prior()  # velocities follow the rest by regression
        correction = gain @ np.append((positions - self.positions).ravel(), self._shift)
        learnt = gain @ (cross - gain @ after).T
        covariance[size : 2 * size, size : 2 * size] -= 0.5 * (learnt + learnt.T)
        covariance[np.ix_(seen, seen)] = after
        covariance[np.ix_(speed, seen)] = gain @ after
        covariance[np.ix_(seen, speed)] = (gain @ after).T
        self.positions = positions
        self.velocities = self.velocities + correction.reshape(positions.shape)
        self._adapt(correction.reshape(positions.shape), learnt.diagonal().reshape(positions.shape))
        if len(self._devices):
            self.offsets += 0.5 * self._shift[0]
            self.offsets[self._devices[1:]] += self._shift[1:]
        self._changed()
        return 1.0 - precisions * np.einsum("es,es->e", rows @ after, rows)

    def _jacobian(self, observed: Observed, positions: Floats) -> Floats:
        """Of each link's reading by the positions and the offsets."""
        problem, (n, dim) = observed.problem, positions.shape
        u = problem.differences(positions)
        lengths = np.sqrt(np.einsum("ed,ed->e", u, u) + problem.rise**2)
        u /= np.where(lengths > 0.0, lengths, 1.0)[:, None]
        links, rows = np.arange(len(u)), np.zeros((len(u), n + 1, dim))
        rows[links, problem.i], rows[links, np.minimum(problem.j, n)] = u, -u
        rows[:, :n, -1] *= ~problem.pinned
        ends = (observed.first[:, None], observed.second[:, None], COMMON)
        devices = sum(end == self._devices for end in ends)
        return np.concatenate([rows[:, :n].reshape(len(u), n * dim), devices], axis=1)

    def _seen(self) -> Ints:
        """The states that a range depends on."""
        size = self.positions.size
        return np.append(np.arange(size), np.arange(2 * size, len(self._covariance)))

    def _prior(self) -> Floats:
        if self._information is None:
            self._information = _inverse(self._covariance[np.ix_(self._seen(), self._seen())])
        return self._information

    def _changed(self) -> None:
        (n, dim), size = self.positions.shape, self.positions.size
        blocks = self._covariance[:size, :size].reshape(n, dim, n, dim)
        self.covariances = blocks[np.arange(n), :, np.arange(n)]
        self._information, self._shift = None, np.zeros(len(self._devices))

    def _select(self, states: Ints) -> None:
        self._covariance, self._information = self._covariance[np.ix_(states, states)], None

    def _insert(self, place: int, variances: Floats) -> None:
        places = np.full(len(variances), place)
        grown = np.insert(np.insert(self._covariance, places, 0.0, axis=0), places, 0.0, axis=1)
        new = place + np.arange(len(variances))
        grown[new, new] = variances
        self._covariance, self._information = grown, None


def _inverse(matrix: Floats) -> Floats:
    lower, failed = lapack.dpotrf(matrix, lower=1)
    if failed:
        raise SolverError("the motion filter's covariance is not positive definite")
    root = lapack.dtrtri(lower, lower=1)[0]
    return root.T @ root
