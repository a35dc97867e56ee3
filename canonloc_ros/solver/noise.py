"""The range noise, estimated from the misfits.

A fit absorbs part of each link's error. The rest, the link's redundancy f_e = 1 - leverage,
shows in its misfit, whose variance is f_e sigma_e^2. So

    sigma^2 = sum trust_e^2 misfit_e^2 / sum trust_e^2 f_e

with the denominator as the degrees of freedom. The square keeps half-trusted outliers from
widening the noise until they fit. How sigma grows with the range is averaged over a few
shapes, from constant to proportional, by their likelihood.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from scipy.special import stdtrit

from canonloc_ros.arrays import Floats
from canonloc_ros.solver.problem import Problem

ASSUMED = 0.01  # noise as a share of the typical range, where no link is redundant
FLOOR = 1e-6  # the least estimate, as a share of the typical range
LEAST_FREEDOM = 0.5
POOR = 1e-3  # a chi-square less likely than this refutes the stated noise
SAMPLE = 20_000  # links that suffice to tell the shape

# The constant part's share of the variance at the typical range, and how likely that is a priori.
_SHARES = np.array([1.0, 0.8, 0.6, 0.4, 0.2, 0.08, 0.02, 0.004])
_PRIOR = np.log([12.0, 1.0, 1.0, 1.0, 1.0, 1.0, 1.0, 4.0])


@dataclass(frozen=True)
class Noise:
    """A range d has the standard deviation hypot(sigma, relative d)."""

    sigma: float = 1.0
    relative: float = 0.0
    freedom: float = math.inf  # degrees of freedom of an estimate; 0 if merely assumed

    def at(self, lengths: Floats) -> Floats:
        return np.sqrt(self.sigma**2 + (self.relative * lengths) ** 2)

    @property
    def leeway(self) -> float:
        """Student's over the normal quantile: how much wider an outlier test has to be."""
        if not LEAST_FREEDOM <= self.freedom < 1000.0:
            return 1.0
        return float(stdtrit(max(self.freedom, 1.0), 0.9975)) / 2.807

    @property
    def inflation(self) -> float:
        """The factor on standard deviations that allows for the error of the estimate itself."""
        if not LEAST_FREEDOM <= self.freedom < math.inf:
            return 1.0
        return math.sqrt(self.freedom / max(self.freedom - 2.0, self.freedom / 12.0))


def estimate_noise(
    misfits: Floats,
    lengths: Floats,
    redundancy: Floats,
    trust: Floats | float = 1.0,
    share: float | None = None,
) -> Noise:
    """One update from (m,) arrays. With `trust`, alternate the two until they agree.

    `share` is the constant part's share of the variance at the typical range, if that is known.
    """
    typical = float(np.median(lengths)) if len(lengths) else 1.0
    squares, counts = (trust * misfits) ** 2, trust * trust * redundancy
    freedom = float(counts.sum())
    if freedom < LEAST_FREEDOM:
        return Noise(ASSUMED * typical, 0.0, 0.0)
    growth = (lengths / typical) ** 2
    share = _constant_share(squares, counts, growth) if share is None else share
    variance = float((squares / (share + (1.0 - share) * growth)).sum()) / freedom
    if np.ndim(trust):
        variance /= trimmed_share(counts)
    # A few links can agree closely by chance, so it takes several to believe in tiny noise.
    least = max(ASSUMED * 0.25**freedom, FLOOR) * typical
    if variance < least**2:
        return Noise(least, 0.0, freedom)
    relative = math.sqrt(variance * (1.0 - share)) / typical
    return Noise(math.sqrt(variance * share), relative, freedom)


def trimmed_share(counts: Floats) -> float:
    """How much of the variance of normal noise is left under the weights trust^2."""
    freedom = float(counts.sum())
    spread = float(counts @ counts) / freedom / Noise(freedom=freedom).leeway ** 2
    return 1.0 - 0.163 * spread**1.55


def _constant_share(squares: Floats, counts: Floats, growth: Floats) -> float:
    sample = slice(None, None, 1 + len(counts) // SAMPLE)
    squares, counts, growth = squares[sample], counts[sample], growth[sample]
    shapes = _SHARES[:, None] + (1.0 - _SHARES[:, None]) * growth
    totals = np.maximum((squares / shapes).sum(axis=1), np.finfo(float).tiny)
    return _average(-0.5 * (counts.sum() * np.log(totals) + np.log(shapes) @ counts))


def exact_share(problem: Problem, y: Floats, weights: Floats) -> float:
    """The constant part's share, with the positions fitted anew under each shape. It is dense.

    Misfits favour the shape that they were fitted under, which matters where there are few.
    `weights` (m,) are trust over the variance that each link has at the typical range.
    """
    misfits, sensors = problem.misfits(y), np.arange(problem.n)
    lengths = np.maximum(problem.ranges + misfits, 0.5 * problem.ranges)
    incidence = 1.0 * (problem.i[:, None] == sensors) - (problem.j[:, None] == sensors)
    slopes = incidence[:, :, None] * (problem.differences(y) / lengths[:, None])[:, None]
    slopes[:, problem.pinned, -1] = 0.0
    columns = np.column_stack([slopes.reshape(len(misfits), -1), misfits])
    shapes = _SHARES[:, None] + (1.0 - _SHARES[:, None]) * (lengths / np.median(lengths)) ** 2
    normal = (columns.T * (weights / shapes)[:, None]) @ columns
    ridge = np.append(np.full(y.size, 1e-9), 1e-9 * misfits @ misfits + 1e-200)
    roots = np.linalg.cholesky(normal + np.diag(ridge))
    logs = np.log(np.einsum("kaa->ka", roots))  # the last is that of the misfits left over
    seen = (logs[0, :-1] > -6.0) & (logs[-1, :-1] > -6.0)
    counts = np.minimum(weights, 1.0)
    freedom = max(float(counts.sum()) - seen.sum(), 0.0)
    spreads = logs[:, :-1][:, seen].sum(axis=1) + 0.5 * np.log(shapes) @ counts
    return _average(-freedom * logs[:, -1] - spreads)


def _average(evidence: Floats) -> float:
    odds = np.exp(_PRIOR + evidence - evidence.max())
    return min(float(odds @ np.sqrt(_SHARES) / odds.sum()) ** 2, 1.0)


def redundancies(problem: Problem, y: Floats, information: Floats) -> Floats:
    """(m,) each link's 1 - leverage, for links of `information` trust / sigma^2.

    Exact where sensors hear only anchors. Elsewhere it is taken from the two ends' own links and
    scaled so that the leverages sum to the number of unknowns, which needs no factorisation.
    """
    n, d = problem.n, problem.dim
    u = problem.differences(y).T
    g = u * np.sqrt(information / np.maximum((u * u).sum(axis=0) + problem.rise**2, 1e-300))
    products = (g[:, None] * g).reshape(d * d, -1)
    sums = [np.bincount(problem.i, p, n) + np.bincount(problem.j, p, n)[:n] for p in products]
    blocks = np.transpose(sums).reshape(n, d, d)
    size = np.maximum(np.trace(blocks, axis1=1, axis2=2), 1e-200)
    blocks = blocks + 1e-10 * size[:, None, None] * np.eye(d)
    blocks[:, -1, -1] += 1e12 * size * problem.pinned
    inverses = np.zeros((d * d, n + len(problem.anchors)))
    inverses[:, :n] = np.linalg.inv(blocks).reshape(n, d * d).T
    odds, unknowns = np.zeros(len(information)), 0.0
    for end in (problem.i, problem.j):
        own = np.einsum("ke,ke->e", inverses.take(end, axis=1), products).clip(0.0, 1.0 - 1e-9)
        odds += own / (1.0 - own)
        unknowns += float(own.sum())
    if len(problem.anchors) < d:
        unknowns -= math.comb(d - len(problem.anchors) + 1, 2)  # the free rotations and shifts
    return _balanced(odds, len(odds) - unknowns)


def _balanced(odds: Floats, total: float) -> Floats:
    """1 / (1 + c odds), for the c that makes the sum `total`."""
    if total < 1e-3:
        return np.zeros(len(odds))
    c = 1.0
    for _ in range(20):
        shares = 1.0 / (1.0 + c * odds)
        excess = float(shares.sum()) - total
        if abs(excess) < 1e-3 * total:
            break
        c *= math.exp(min(max(excess / (float(shares @ (1.0 - shares)) + 1e-12), -2.0), 2.0))
    return shares
