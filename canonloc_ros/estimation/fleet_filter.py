"""One iterated Kalman filter over many bodies, which range to each other and to the anchors.

The state has each body's motion, then the calibration's common terms, then an offset per device. It
keeps the correlations between the bodies, so a range between two of them is never counted twice.
The ranges see only z = T x: the antennas' positions and the calibration. They enter through their
information J = A' W A on z, so a step costs the cube of the antennas, and the links only linearly.

Roumeliotis and Bekey, "Distributed multirobot localization", IEEE Transactions on Robotics and
Automation 18, 2002, has the joint filter.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy import sparse

from canonloc_ros.arrays import Floats, Ints
from canonloc_ros.estimation.bank import RULED_OUT
from canonloc_ros.estimation.rigid import K, Rigid
from canonloc_ros.estimation.update import CALM, Weights, update
from canonloc_ros.model import calibration
from canonloc_ros.model.calibration import COMMON
from canonloc_ros.model.gaussian import Gaussian
from canonloc_ros.model.tail import Held, Tail
from canonloc_ros.solver.problem import Problem

ROUNDS = 4  # most solves of one instant; the prediction has already judged its ranges once
PROPOSALS = 150  # with half of the links clear, dozens of them are of two clear ones
PARALLEL = 0.01  # squared angle within which two links give no step across their direction
AVERAGED = 100.0  # most readings of a link that the filter averages, as a parked robot's does


class Links:
    """A problem's ranges, linear in z about one z. Each row of A has the same few entries."""

    def __init__(self, problem: Problem, z: Floats, shifts: Floats | float = 0.0) -> None:
        """`shifts` (m, d) is what the motion since each range takes off its difference."""
        (n, d), i, j = (problem.n, problem.dim), problem.i, problem.j
        u = problem.differences(z[: n * d].reshape(n, d)) - shifts
        self.lengths = np.sqrt((u * u).sum(axis=1) + problem.rise**2)
        # Within its noise of the far end, a node has no known direction from it.
        u /= np.maximum(self.lengths, problem.sigmas)[:, None]
        terms = calibration.design(self.lengths, problem.ranges, i, j, n, 0)
        axes, ones, first = np.arange(d), np.ones((len(i), 2)), n * d + COMMON
        self._slopes = np.column_stack([u, -u * (j < n)[:, None], terms, ones])
        common = np.broadcast_to(np.arange(n * d, first), terms.shape)
        self._entries = np.column_stack(
            [d * i[:, None] + axes, d * (j % n)[:, None] + axes, common, first + i, first + j]
        )
        self._pairs, self._size = (
            self._entries[:, :, None] * len(z) + self._entries[:, None],
            len(z),
        )
        self.corrections = (self._slopes * z[self._entries])[:, 2 * d :].sum(axis=1)
        self.errors = problem.ranges - self.lengths - self.corrections

    def times(self, step: Floats) -> Floats:
        """A step."""
        return (self._slopes * step[self._entries]).sum(axis=1)

    def pull(self, forces: Floats) -> Floats:
        """A' forces."""
        return np.bincount(
            self._entries.ravel(), (self._slopes * forces[:, None]).ravel(), self._size
        )

    def information(self, weights: Floats) -> Floats:
        """A' W A."""
        products = self._slopes[:, :, None] * (self._slopes * weights[:, None])[:, None]
        return np.bincount(self._pairs.ravel(), products.ravel(), self._size**2).reshape(
            self._size, -1
        )

    def spreads(self, covariance: Floats) -> Floats:
        """The diagonal of A covariance A'."""
        return np.einsum("ma,mab,mb->m", self._slopes, covariance.take(self._pairs), self._slopes)


class Correction:
    """Kalman's update by the ranges of one instant, as a `Fit`."""

    def __init__(
        self,
        rigid: Rigid,
        state: Gaussian,
        problem: Problem,
        shifts: Floats,
        repeats: float,
        tail: Tail | None,
    ) -> None:
        """`repeats` divides the ranges' weights, for the part of their errors that lasts."""
        self._state, self._problem, self._shifts, self._tail = state, problem, shifts, tail
        seen = observed(rigid, len(state.mean))
        self._cross, self._precisions = seen @ state.covariance, problem.sigmas**-2.0 / repeats
        self._prior = Gaussian(seen @ state.mean, seen @ self._cross.T)
        self._z = self._solution = self._prior.mean
        self.links = Links(problem, self._z, shifts)
        held = Held(
            self.links.errors, self.links.spreads(self._prior.covariance), problem.sigmas**2
        )
        self.trust = tail.judge(held)[0] if tail else np.ones(len(problem.i))
        self.weights = update(self, ROUNDS)

    @property
    def ends(self) -> tuple[Ints, Ints, int]:
        return self._problem.i, self._problem.j, self._problem.n

    def solve(self) -> Weights:
        links, prior, weights = self.links, self._prior, self.trust * self._precisions
        errors, information = (
            links.errors + links.times(self._z - prior.mean),
            links.information(weights),
        )
        solved = np.linalg.solve(
            np.eye(len(information)) + information @ prior.covariance,
            np.column_stack([information, links.pull(weights * errors)]),
        )
        self._gain, self._pull = solved[:, :-1], solved[:, -1]  # A' S^-1 A, and A' S^-1 r
        self._solution = prior.mean + prior.covariance @ self._pull
        fitted = links.spreads(prior.covariance - prior.covariance @ self._gain @ prior.covariance)
        self.residuals = errors - links.times(self._solution - prior.mean)
        left = np.maximum(1.0 - weights * fitted, 1e-9)
        held = Held(self.residuals / left, fitted.clip(0.0) / left, self._problem.sigmas**2)
        return Weights(held, self._tail, self.trust)

    def move(self) -> bool:
        self._z, self.links = self._solution, Links(self._problem, self._solution, self._shifts)
        return bool(
            (
                self.trust * np.abs(self.links.errors - self.residuals)
                < CALM * self._problem.sigmas
            ).all()
        )

    def posterior(self) -> Gaussian:
        taken = self._cross.T @ (self._gain @ self._cross)
        return Gaussian(
            self._state.mean + self._pull @ self._cross,
            self._state.covariance - 0.5 * (taken + taken.T),
        )


def observed(rigid: Rigid, size: int) -> sparse.csr_matrix:
    """T, for a state of this size at `rigid`'s last time."""
    rows, rest = rigid.antennas[:, -1], np.arange(rigid.size, size)
    columns = (
        K * rigid.rigs.owners[:, None, None] + np.zeros(rows.shape, int) + np.arange(K)
    ).ravel()
    starts = np.append(np.arange(0, rows.size, K), rows.size + np.arange(len(rest) + 1))
    entries = np.append(rows, np.ones(len(rest))), np.append(columns, rest), starts
    return sparse.csr_matrix(entries, (len(starts) - 1, size))


def better_shift(directions: Floats, held: Held, tail: Tail, weights: Floats) -> Floats | None:
    """The step (2,) in the plane after which a body's links are far likelier, if there is one.

    A filter that has taken blocked links for the clear ones finds no way back by small steps. Pairs
    of the links (k,) propose steps, as in RANSAC. `weights` are for links that share a path.
    """
    pairs = np.column_stack(np.triu_indices(len(directions), 1))
    pairs = pairs[:: 1 + len(pairs) // PROPOSALS]
    rows = directions[pairs]
    normals = rows.swapaxes(1, 2) @ rows + PARALLEL * np.eye(2)
    steps = np.linalg.solve(normals, rows.swapaxes(1, 2) @ held.errors[pairs, None])[..., 0]
    left = np.vstack([held.errors, held.errors - steps @ directions.T])
    logs = np.log(sum(tail.densities(replace(held, errors=left)))) @ weights
    return steps[logs.argmax() - 1] if logs.max() > logs[0] + 0.5 * RULED_OUT else None


def lasting_errors(
    rigid: Rigid, state: Gaussian, problem: Problem, trust: Floats, repeats: float
) -> Floats:
    """(b, K, K) what the links' errors would add to each body if they never changed.

    That is the covariance of a fit to these links alone, as far as the filter follows that fit.
    """
    seen = observed(rigid, len(state.mean))
    information = Links(problem, seen @ state.mean).information(trust / problem.sigmas**2)
    cross = AVERAGED / repeats * (seen @ state.covariance)
    follow = np.linalg.solve(
        np.eye(len(cross)) + (seen @ cross.T) @ information, cross[:, : rigid.size]
    )
    left, right = (x.T.reshape(rigid.count, K, -1) for x in (follow, information @ follow))
    return left @ right.swapaxes(1, 2)
