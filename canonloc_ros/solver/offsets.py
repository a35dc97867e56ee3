"""Range offsets: a link reads long by the sum of the offsets of its two devices.

Offsets and positions are strongly correlated, so alternating between them would crawl. With A the
derivative of the distances, Z that of the offsets' sums and H = A' W A, the positions are
eliminated instead:

    X = H^-1 A' W Z        S = Z' W Z - Z' W A X + prior        cov(y) = H^-1 + X S^-1 X'
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_matrix

from canonloc_ros.arrays import Floats, Ints
from canonloc_ros.errors import InputError
from canonloc_ros.solver.geometry.covariance import Information
from canonloc_ros.solver.problem import Problem
from canonloc_ros.solver.robust import trust

MAX_DEVICES = 1000  # for one offset per device: S is dense
# Priors, as shares of the typical range. They decide what the ranges leave open, such as adding
# to all tags what is taken from all anchors.
COMMON, SPREAD = 0.25, 0.05


@dataclass(frozen=True, eq=False)
class Baselines:
    """Ranges between anchors. They place no node, but they show offsets and wrong coordinates."""

    first: Ints  # index into the anchors
    second: Ints
    excess: Floats  # range minus the distance by the coordinates


NO_BASELINES = Baselines(np.zeros(0, np.intp), np.zeros(0, np.intp), np.zeros(0))


@dataclass(frozen=True, eq=False)
class OffsetStep:
    """One Gauss-Newton step on the offsets, with the positions following."""

    change: Floats  # (n + k,) per device
    shift: Floats  # (n, d)
    gain: float  # the fall in chi-square that it predicts
    unknowns: float  # the degrees of freedom that the offsets take up
    doubt: Floats  # (m,) the standard deviation of each link's offset
    root: Floats  # (n, d, q) times its transpose, it is the offsets' part of the covariances


def offset_step(
    problem: Problem,
    y: Floats,
    information: Information,
    offsets: Floats,
    kind: str,
    baselines: Baselines = NO_BASELINES,
) -> OffsetStep:
    """`problem` has `offsets` (n + k,) taken off its ranges; `kind` is common or device."""
    size, m = len(offsets), len(problem.i)
    if kind == "device" and size > MAX_DEVICES:
        raise InputError(f"offset device takes at most {MAX_DEVICES} devices, not {size}")
    first = np.concatenate([problem.i, baselines.first + problem.n])
    second = np.concatenate([problem.j, baselines.second + problem.n])
    spare = offsets[first[m:]] + offsets[second[m:]] - baselines.excess
    typical = float(np.median(information.weights))
    weights = np.concatenate([information.weights, typical * trust(spare * np.sqrt(typical))])
    misfits = np.concatenate([problem.misfits(y), spare])

    length = float(np.median(problem.ranges))
    design, prior = _design(first, second, size if kind == "device" else 1, length)
    weighted = design.multiply(weights[:, None]).tocsr()
    jacobian = information.jacobian()
    coupling = (jacobian.T @ weighted[:m]).toarray()
    follow = information.factor.solve(coupling).reshape(coupling.shape)
    reduced = (design.T @ weighted).toarray() - coupling.T @ follow
    slope = weighted.T @ misfits - follow.T @ (jacobian.T @ (weights[:m] * misfits[:m]))
    slope += prior @ offsets[: len(prior)]

    values, vectors = np.linalg.eigh(reduced + prior)
    root = vectors / np.sqrt(np.maximum(values, 1e-13 * np.abs(values).max()))
    change = -root @ (root.T @ slope)
    gain = -float(slope @ change)
    change *= COMMON * length / max(float(np.abs(change).max()), COMMON * length)
    unknowns = float(np.clip(np.sum(root * (reduced @ root)), 0.0, len(prior)))
    shift = -(follow @ change).reshape(y.shape)
    spread = (follow @ root).reshape(*y.shape, -1)
    variances, a, b = root @ root.T, problem.i % len(prior), problem.j % len(prior)
    doubt = np.sqrt(np.abs(variances[a, a] + variances[b, b] + 2.0 * variances[a, b]))
    return OffsetStep(np.zeros(size) + change, shift, gain, unknowns, doubt, spread)


def _design(first: Ints, second: Ints, count: int, length: float) -> tuple[csr_matrix, Floats]:
    """Z and the prior's information, for `count` unknowns: one per device, or one for all."""
    rows = np.tile(np.arange(len(first)), 2)
    columns = np.concatenate([first, second]) % count
    design = csr_matrix((np.ones(len(rows)), (rows, columns)), shape=(len(first), count))
    mean = np.full((count, count), 1.0 / count)
    prior = (np.eye(count) - mean) / (SPREAD * length) ** 2 + mean / count / (COMMON * length) ** 2
    return design, prior
