"""A filter with one covariance over all nodes, for small networks.

Nodes that range to each other have correlated errors. Keeping those correlations lets each
reading be used exactly once, and the covariance stay true. The state is positions, velocities
and nuisance terms. An update takes the nuisance terms at their joint optimum; rho is then the
full information matrix of the predicted positions, given them.
"""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np
from scipy.linalg import lapack

from canonloc_ros.arrays import Floats, Ints
from canonloc_ros.errors import SolverError
from canonloc_ros.estimation.graph import Graph
from canonloc_ros.estimation.motion.model import Motion
from canonloc_ros.estimation.motion.nuisance import COMMON, Nuisance
from canonloc_ros.estimation.observed import Observed
from canonloc_ros.estimation.persistence import Persistence
from canonloc_ros.solver import robust
from canonloc_ros.solver.dual import DualResult, solve_perturbed

TOLERANCE = 1e-6  # share of the cost that a step may leave: far below the noise
MOST_TAKEN = 0.8  # of the information in any direction, when a prior is widened
FADING = 2.0  # the power of age by which evidence on offsets weighs
LONGEST_MEMORY = 600.0  # s; offsets drift with temperature


class JointMotion(Motion):
    reuses_links = False
    least_agility = 0.05

    def __init__(self, dim: int, offsets: Floats, acceleration: float, offset: str) -> None:
        super().__init__(dim, offsets, acceleration)
        self._mode, self._nuisance = offset, Nuisance.none()
        self._share, self._duration = 0.0, 1.0  # of the links' lasting errors
        self._dt = self._age = 0.0
        self._covariance = np.zeros((0, 0))  # positions, then velocities, then nuisance terms
        self._information: Floats | None = None
        self._solved = np.zeros(0)  # the nuisance terms of the last solve

    @property
    def speed_variances(self) -> Floats:
        size = self.positions.size
        return self._covariance.diagonal()[size : 2 * size].reshape(self.positions.shape).mean(1)

    def retain(self, rows: Ints) -> None:
        size = self.positions.size
        axes = np.arange(size).reshape(self.positions.shape)[rows].ravel()
        self._rearrange(np.concatenate([axes, size + axes, self._seen()[size:]]), 0.0)
        super().retain(rows)

    def _add(self, slots: Ints, positions: Floats, spread: float) -> None:
        size, count, old = self.positions.size, positions.size, np.arange(len(self._covariance))
        states = np.insert(old, np.repeat([size, 2 * size], count), -1)
        self._rearrange(states, np.repeat([spread**2, self.first_speed**2], count))
        super()._add(slots, positions, spread)

    def model_errors(self, links: Graph, noises: Floats, persistence: Persistence) -> None:
        """Keep the nuisance terms that these live links call for, and renew their priors."""
        self._share, self._duration = persistence.share, persistence.duration
        common = 0.0 if self._mode == "none" else 2.0 * float(self.offsets[-1])
        old, new = self._nuisance, Nuisance.wanted(links, noises, self._mode, self._share, common)
        size, before = 2 * self.positions.size, new.variances.copy()
        if np.array_equal(old.keys, new.keys):
            new.values[:], before = old.values, old.variances
        else:
            known, states = np.isin(new.keys, old.keys), np.full(len(new.keys), -1)
            places = np.searchsorted(old.keys, new.keys[known])
            states[known], new.values[known], before[known] = (
                size + places,
                old.values[places],
                old.variances[places],
            )
            self._rearrange(np.append(np.arange(size), states), new.variances[~known])
        self._nuisance = new
        if len(new.keys):
            wanted = new.reweighed(self._covariance.diagonal()[size:])
            new.variances[:] = before * np.clip(wanted / before, 0.7, 4.0)
            self._add_prior(1.0 / new.variances - 1.0 / before)
        if self._mode != "none" and len(new.keys):
            self._fade_offsets()

    def hear_baselines(self, first: Ints, second: Ints, excess: Floats, variances: Floats) -> None:
        """Ranges between anchors, less their distances, tell offsets directly."""
        nuisance, size = self._nuisance, 2 * self.positions.size
        rows = nuisance.design(first, second)
        cross = self._covariance[:, size:] @ rows.T
        surprise, spread = excess - rows @ nuisance.values, rows @ cross[size:]
        trust = robust.trust(0.5 * surprise / np.sqrt(spread.diagonal() + variances))
        spread += np.diag(variances * (1.0 / np.maximum(trust, 1e-12) - self._share))
        self._apply(np.linalg.solve(spread, cross.T).T, cross, surprise)

    def predict(self, dt: float) -> None:
        size, covariance, q = self.positions.size, self._covariance, self.densities.ravel()
        at, speed = np.arange(size), np.arange(size, 2 * size)
        self.positions, self._dt = self.positions + dt * self.velocities, dt
        covariance[:size] += dt * covariance[size : 2 * size]
        covariance[:, :size] += dt * covariance[:, size : 2 * size]
        covariance[at, at] += q * dt**3 / 3.0
        covariance[at, speed] += q * dt**2 / 2.0
        covariance[speed, at] += q * dt**2 / 2.0
        covariance[speed, speed] += q * dt
        lasting = np.flatnonzero(self._nuisance.keys > COMMON)
        if len(lasting):
            kept, states = math.exp(-dt / self._duration), 2 * size + lasting
            self._nuisance.values[lasting] *= kept
            covariance[states[0] :] *= kept
            covariance[:, states[0] :] *= kept
            covariance[states, states] += (1.0 - kept**2) * self._nuisance.variances[lasting]
        self._changed()

    def spreads(self, observed: Observed) -> Floats:
        rows, seen = self._jacobian(observed, self.positions), self._seen()
        rows[:, self.positions.size :] *= self._nuisance.keys <= COMMON
        return np.einsum("es,es->e", rows @ self._covariance[np.ix_(seen, seen)], rows)

    def solve(self, observed: Observed, start: Floats) -> tuple[DualResult, Floats]:
        size, problem, centre = self.positions.size, observed.problem, self.positions
        information, nuisance = self._prior(), self._nuisance
        rho, ranges, self._solved = information[:size, :size], problem.ranges, nuisance.values
        if len(nuisance.keys):
            rows, precisions = self._jacobian(observed, start), self._precisions(observed)
            terms, lasting = rows[:, size:], nuisance.keys > COMMON
            net = problem.ranges - terms @ (lasting * nuisance.values)  # offsets are off already
            misfits = problem.misfits(start) + problem.ranges - net
            misfits += rows[:, :size] @ (centre - start).ravel()
            weighted = rows.T * precisions
            shift = -np.linalg.solve(information + weighted @ rows, weighted @ misfits)[size:]
            pull = np.linalg.solve(rho, information[:size, size:] @ shift)
            centre, self._solved = centre - pull.reshape(centre.shape), nuisance.values + shift
            ranges = problem.ranges - terms @ (~lasting * shift)
            weights = problem.weights * precisions / np.maximum(observed.precisions, 1e-300)
            problem = replace(problem, ranges=np.maximum(net - terms @ shift, 0.0), weights=weights)
        workspace = self.workspace(problem)
        dual = solve_perturbed(
            problem,
            centre,
            rho,
            start=start,
            workspace=workspace,
            tolerance=TOLERANCE,
            anchored=True,
        )
        return dual, problem.misfits(dual.positions) + problem.ranges - ranges

    def accept(self, observed: Observed, positions: Floats) -> None:
        size, seen, covariance = self.positions.size, self._seen(), self._covariance
        speed, rows = np.arange(size, 2 * size), self._jacobian(observed, positions)
        after = _inverse(self._prior() + (rows.T * self._precisions(observed)) @ rows)
        cross = covariance[np.ix_(speed, seen)]
        gain = cross @ self._prior()  # velocities follow the rest by regression
        moves = np.append(
            (positions - self.positions).ravel(), self._solved - self._nuisance.values
        )
        correction, learnt = (
            (gain @ moves).reshape(positions.shape),
            gain @ (cross - gain @ after).T,
        )
        covariance[size : 2 * size, size : 2 * size] -= 0.5 * (learnt + learnt.T)
        covariance[np.ix_(seen, seen)] = after
        covariance[np.ix_(speed, seen)] = gain @ after
        covariance[np.ix_(seen, speed)] = (gain @ after).T
        self.positions, self.velocities = positions, self.velocities + correction
        self._nuisance.values[:] = self._solved
        self._adapt(correction, learnt.diagonal().reshape(positions.shape))
        self._changed()

    def _fade_offsets(self) -> None:
        """Let old evidence on the offsets fade, but not their prior.

        Evidence weighs by a power of the filter's age when it came, since the first seconds are
        judged with a noise estimate that is still poor.
        """
        marked = self._nuisance.keys <= COMMON
        offsets = 2 * self.positions.size + np.flatnonzero(marked)
        self._age = min(self._age + self._dt, LONGEST_MEMORY)
        kept = max(1.0 - self._dt / (self._age + 1e-9), 0.5) ** FADING
        cross = self._covariance[:, offsets]
        faded = cross @ np.linalg.solve(cross[offsets], cross.T)
        self._covariance += 0.5 * (1.0 / kept - 1.0) * (faded + faded.T)
        self._add_prior(marked * (1.0 - kept) / self._nuisance.variances)

    def _add_prior(self, information: Floats) -> None:
        """Act as readings of zero would on the nuisance terms; a negative amount takes back."""
        cross = self._covariance[:, 2 * self.positions.size :]
        roots = np.sqrt(np.maximum(-information, 0.0))
        taken = roots[:, None] * cross[2 * self.positions.size :] * roots
        if np.abs(taken).sum(axis=1).max() > MOST_TAKEN:  # fading may have left less to take
            share = MOST_TAKEN / max(float(np.linalg.eigvalsh(taken)[-1]), MOST_TAKEN)
            information = np.where(information < 0.0, share * information, information)
        spread = np.eye(len(information)) + cross[2 * self.positions.size :] * information
        gain = np.linalg.solve(spread.T, (cross * information).T).T
        # A wider prior moves nothing by itself: the readings that follow do that.
        self._apply(gain, cross, np.where(information > 0.0, -self._nuisance.values, 0.0))

    def _apply(self, gain: Floats, cross: Floats, surprise: Floats) -> None:
        size, shape, change = self.positions.size, self.positions.shape, gain @ surprise
        self.positions = self.positions + change[:size].reshape(shape)
        self.velocities = self.velocities + change[size : 2 * size].reshape(shape)
        self._nuisance.values[:] += change[2 * size :]
        learnt = gain @ cross.T
        self._covariance -= 0.5 * (learnt + learnt.T)
        self._changed()

    def _precisions(self, observed: Observed) -> Floats:
        """Of the part of each range's error that is new with this reading."""
        lasting = self._share * observed.noises**2
        return observed.trust / (observed.problem.sigmas**2 - observed.trust * lasting)

    def _jacobian(self, observed: Observed, positions: Floats) -> Floats:
        """Of each link's reading by the positions and the nuisance terms."""
        problem, (n, dim) = observed.problem, positions.shape
        u = problem.differences(positions)
        lengths = np.sqrt(np.einsum("ed,ed->e", u, u) + problem.rise**2)
        u /= np.where(lengths > 0.0, lengths, 1.0)[:, None]
        links, rows = np.arange(len(u)), np.zeros((len(u), n + 1, dim))
        rows[links, problem.i], rows[links, np.minimum(problem.j, n)] = u, -u
        rows[:, :n, -1] *= ~problem.pinned
        terms = self._nuisance.design(observed.first, observed.second)
        return np.concatenate([rows[:, :n].reshape(len(u), n * dim), terms], axis=1)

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
        self.covariances, self._information = blocks[np.arange(n), :, np.arange(n)], None
        self._nuisance.write_offsets(self.offsets)

    def _rearrange(self, states: Ints, variances: Floats | float) -> None:
        """Keep these states, in this order. Each -1 is a new one, with the next of `variances`."""
        covariance = np.pad(self._covariance, (0, 1))[np.ix_(states, states)]
        new = np.flatnonzero(states < 0)
        covariance[new, new] = variances
        self._covariance, self._information = covariance, None


def _inverse(matrix: Floats) -> Floats:
    lower, failed = lapack.dpotrf(matrix, lower=1)
    if failed:
        raise SolverError("the motion filter's covariance is not positive definite")
    root = lapack.dtrtri(lower, lower=1)[0]
    return root.T @ root
