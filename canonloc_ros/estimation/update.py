"""One filter update: the links are brought forward, weighed for trust, and solved."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from canonloc_ros.arrays import Floats, Ints
from canonloc_ros.estimation.graph import Graph
from canonloc_ros.estimation.motion import Motion
from canonloc_ros.estimation.network import Snapshot
from canonloc_ros.estimation.noise_level import NoiseLevel
from canonloc_ros.estimation.observed import Observed, drift_variances
from canonloc_ros.solver import robust
from canonloc_ros.solver.dual import DualResult
from canonloc_ros.solver.offsets import Baselines

ROUNDS = 4  # of reweighting in one step


def observe(graph: Graph, snapshot: Snapshot, motion: Motion, level: NoiseLevel) -> Observed:
    """Every live link that has a node at one end, as it should read now.

    An old range is moved by the velocity of its ends, and its sigma grows by their uncertainty.
    """
    n, size = len(snapshot.ids), len(snapshot.slots)
    point = np.zeros(int(snapshot.slots.max(initial=0)) + 1, np.intp)
    point[snapshot.slots] = np.arange(size)
    first, second = graph.ends()
    i, j = point.take(first), point.take(second)
    rows = np.flatnonzero((i < n) | (j < n))
    some = rows if len(rows) < len(graph) else slice(None)
    i, j, ages = i[some], j[some], snapshot.time - graph.times[some]
    ranges, noises = graph.ranges[some], level.sigmas(graph, some)
    sigmas = noises
    if len(motion.slots) and ages.any():
        placed, dim = point[motion.slots], motion.positions.shape[1]
        state = np.zeros((2 * dim + 2, size))  # position, velocity, its variance, its growth
        state[:dim, :n] = np.nan
        state[:dim, placed], state[dim:-2, placed] = motion.positions.T, motion.velocities.T
        state[:dim, n:] = snapshot.layout.to_solver(snapshot.layout.places).T
        state[dim:-2, n:] = snapshot.anchor_velocities[:, :dim].T
        state[-2:, placed] = motion.speed_variances, motion.densities.mean(axis=1)
        one, other = state.take(i, axis=1), state.take(j, axis=1)
        u, v = one[:dim] - other[:dim], one[dim:-2] - other[dim:-2]
        lengths = np.maximum(np.sqrt(np.einsum("de,de->e", u, u)), ranges)
        change = ages * np.einsum("de,de->e", u, v) / lengths
        ranges = np.where(np.isnan(change), ranges, np.maximum(ranges + change, 0.5 * ranges))
        sigmas = np.sqrt(
            sigmas**2 + drift_variances(one[-2] + other[-2], one[-1] + other[-1], ages)
        )
    problem = snapshot.layout.problem(i, j, ranges, sigmas)
    ends = first[some], second[some]
    return Observed(problem, rows, *ends, ages, noises, graph.unused[rows], graph.trust[rows])


def baselines(graph: Graph, snapshot: Snapshot) -> tuple[Baselines, Ints]:
    """The live ranges between anchors, and their rows in the graph."""
    anchors, places = snapshot.slots[len(snapshot.ids) :], snapshot.layout.places
    index = np.full(int(snapshot.slots.max(initial=0)) + 1, -1)
    index[anchors] = np.arange(len(anchors))
    first, second = (index[end] for end in graph.ends())
    rows = np.flatnonzero((first >= 0) & (second >= 0))
    first, second = first[rows], second[rows]
    distances = np.linalg.norm(places[first] - places[second], axis=1)
    return Baselines(first, second, graph.ranges[rows] - distances), rows


def update(
    motion: Motion, observed: Observed, slack: Floats, credit: Floats, leeway: float
) -> tuple[DualResult, Floats]:
    """The saddle point and the trust (m,). `leeway` widens the outlier test; inf trusts every link.

    `credit` (m,) is the trust that each link's past leaves it.
    `slack` is per point: NaN, or for a node that was just placed the variance of that place. It
    is a fit to these very links, so it tests them better than the filter's blank prior would.
    """
    sigmas, y = observed.problem.sigmas, motion.positions
    misfits = observed.problem.misfits(y)
    spreads = motion.spreads(observed)
    if np.isfinite(slack).any():
        own = np.fmax(slack[observed.problem.i], slack[observed.problem.j])
        spreads = np.where(np.isnan(own), spreads, own + sigmas**2)
    trust = credit * robust.trust(misfits / (leeway * np.sqrt(sigmas**2 + spreads)))
    leverage = min(y.size / len(sigmas), 1.0)
    allowed = 5.0 if leverage < 0.15 else 1.0  # among many links, normal tails move nothing
    for _ in range(ROUNDS):
        observed = observed.weighted(trust, misfits)
        dual, misfits = motion.solve(observed, y)
        y, z = dual.positions, misfits / sigmas
        trust = credit * robust.trust(z / leeway)
        pulls = ((trust - observed.trust) * z) ** 2  # what a further round would change
        if pulls.mean() < 0.03 * allowed and leverage * pulls.max() < 0.3 * allowed:
            break
    motion.accept(observed, y)
    # Here rho is the prior and cannot be raised: a failed test leaves a local minimum unproved.
    return replace(dual, stop="converged") if dual.stop == "rho too small" else dual, trust
