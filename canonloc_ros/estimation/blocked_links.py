"""Which links are blocked, by what is known of their lasting errors, and which others may be.

The constants of a track are its scale, its rise, and one lasting error per link. The tail judges
those errors as it judges readings, once for each size that a sound link's error may have.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from canonloc_ros.arrays import Floats, Ints
from canonloc_ros.estimation.window import Window
from canonloc_ros.model.gaussian import Factors, Gaussian, Innovation, left_out
from canonloc_ros.model.tail import BLOCKED, DELAY, Held, Tail, covering, one_at_a_time, surplus
from canonloc_ros.solver.geometry.result import FITS
from canonloc_ros.solver.linear.blocks import identity
from canonloc_ros.solver.robust import TRUSTED

ROUNDS = 3  # of judging the links; the next review goes on from there
EARLIER = 2  # the scale and the rise come before the links among the constants


@dataclass(frozen=True, eq=False)
class Linked:
    """The links whose prior is wanted. The fields are those of `Window`."""

    ends: Ints
    n: int
    length: float
    robust: bool
    offset: str
    planar: bool
    driven: bool  # every node has odometry
    start: float = 0.0

    @classmethod
    def of(cls, window: Window) -> Linked:
        facts = window.length, window.robust, window.offset, window.planar, window.driven
        return cls(window.ends, window.n, *facts, window.start)

    @property
    def count(self) -> int:
        return self.ends.shape[1]


def with_links(covariance: Floats, variances: Floats) -> Floats:
    """(levels, K, K) with the links' own variances (levels, L) added."""
    size, matrices = len(covariance), covariance[None].repeat(len(variances), axis=0)
    matrices.reshape(-1, size * size)[:, EARLIER * (size + 1) :: size + 1] += variances
    return matrices


def best_judged(
    linked: Linked, known: Gaussian, shared: Floats, variances: Floats, trust: Floats
) -> tuple[Floats, Floats]:
    """`_judged`, from the last review's trust or from the shortest fit's, whichever is better.

    Where many links are blocked they hide each other. A fit that doubts every long link does not
    depend on where it starts.
    """
    covariance, shortest = known.covariance + shared, np.ones(trust.shape)
    for _ in range(2 * ROUNDS):
        pulls = Factors(with_links(covariance, variances / shortest)).solve(known.mean)
        excess = np.maximum(pulls[:, EARLIER:] / shortest, 0.0) ** 2 * variances
        if excess.max() < 1.0:
            break
        shortest = 1.0 / (1.0 + excess)
    both = np.concatenate([trust, shortest]), np.concatenate([variances, variances])
    trust, surpluses, evidence = _judged(linked, known.mean, covariance, both[1], both[0])
    best = evidence.reshape(2, -1).argmax(axis=0) * len(variances) + np.arange(len(variances))
    return trust[best], surpluses[best]


def _judged(
    linked: Linked, mean: Floats, covariance: Floats, variances: Floats, trust: Floats
) -> tuple[Floats, Floats, Floats]:
    """The trust (levels, L) in each link at each level, what that adds to the evidence, and that.

    The levels are judged side by side, as if they were the links of separate nodes.
    """
    (levels, links), n = trust.shape, linked.n
    tail = Tail(DELAY * linked.length, BLOCKED)
    ends = np.where(linked.ends < n, linked.ends + n * np.arange(levels)[:, None, None], n * levels)
    first, second = ends[:, 0].ravel(), ends[:, 1].ravel()
    own, flat = np.repeat(variances, links), trust.ravel()
    for left in reversed(range(ROUNDS)):
        factors = Factors(with_links(covariance, (own / flat).reshape(levels, links)))
        pulls, precisions = factors.solve(mean), factors.precisions()[:, EARLIER:].ravel()
        errors, spreads = left_out(pulls[:, EARLIER:].ravel(), precisions, own / flat)
        held = Held(errors, spreads, own)
        # Where one link is blocked, others often are. Each level learns its own tail.
        tail = tail.blocked(held, linked.length, levels)
        judged, likelihoods = tail.judge(held)
        # A blocked link is as wrong as it is seen to be, and no more.
        judged = np.maximum(judged, own / (own + errors**2 + held.spreads))
        if not left or np.abs(np.log(judged / flat)).max() < 0.5:
            break
        flat = one_at_a_time(flat, judged, held, first, second, n * levels)
    surpluses = surplus(held, flat, likelihoods).reshape(levels, links).sum(axis=1)
    evidence = surpluses - 0.5 * pulls @ mean - factors.log_roots()
    return flat.reshape(levels, links), surpluses, evidence


def swaps(chosen: Innovation, own: Floats, sound: float) -> Floats:
    """(L, k) the cases that a blocked link is sound, and another is blocked in its place.

    Links from opposite sides show only the sum of their errors, until the node has moved. Each
    case exchanges two of the variances `own`, which acts as a shift of those links' prior means.
    """
    blocked = sound < TRUSTED * own
    pairs = np.argwhere(blocked[:, None] & ~blocked)
    if not len(pairs):
        return np.zeros((len(own), 0))
    changes, entries = own[pairs[:, ::-1]] - own[pairs], EARLIER + pairs
    precisions = chosen.inverse()[entries[..., None], entries[:, None]]
    matrices, before = identity(2) + precisions * changes[:, None], chosen.weights[entries]
    after = np.linalg.solve(matrices, before[..., None])[..., 0]
    log_odds = 0.5 * ((changes * after * before).sum(axis=1) - np.linalg.slogdet(matrices)[1])
    cases = np.flatnonzero((log_odds > -FITS) & (after[:, 1] > 0.0))  # a blocked link reads long
    shifts = np.sqrt(covering(log_odds))[:, None] * changes * after
    columns = np.zeros((len(own), len(cases)))
    columns[pairs[cases].T, np.arange(len(cases))] = shifts[cases].T
    return columns
