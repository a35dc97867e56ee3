"""Links that read long for a while, even where the path has followed them.

Each such reading agrees with its neighbours, so no leave-one-out error shows it. But an obstacle
comes and goes at once, and a node cannot. So every stretch of every link is tested for a delay.
With the multipliers a = W (reading - fit), a stretch's score is their sum, and the information on
its delay is that sum's variance. Random draws of the model's errors give all variances at once.

Willsky and Jones, "A generalized likelihood ratio approach to the detection and estimation of jumps
in linear systems", IEEE Transactions on Automatic Control 21, 1976.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from canonloc_ros.arrays import Bools, Floats
from canonloc_ros.estimation.batch.adjustment import Adjustment
from canonloc_ros.estimation.batch.site import FRESH
from canonloc_ros.estimation.batch.unknowns import STEP
from canonloc_ros.model.tail import BLOCKED, DELAY, LEAST_TRUST, SIZE, covering
from canonloc_ros.solver import robust

DRAWS = 64  # they give a stretch's sigma to 9 %
STAYS = 20.0  # cells: the median time for which an obstacle stays, 4 s at the fastest
LONGEST = 150  # cells; by its prior, one obstacle in eight stays longer
PASSES = 4  # each finds one more of the obstacles that a node has at one time
ROUNDS = 3  # that bring the path back


class Stretches:
    """A cell holds one link's readings of one `STEP`, and a stretch is a run of a link's cells."""

    def __init__(self, fit: Adjustment) -> None:
        site = fit.site
        steps = np.unique(site.times // STEP, return_inverse=True)[1]
        _, self.firsts, self.cells = np.unique(
            site.links[1] * len(steps) + steps, return_index=True, return_inverse=True
        )
        self._links, self._size = site.links[1][self.firsts], SIZE * site.length
        sums = np.zeros((len(self.firsts) + 1, 1 + DRAWS))
        np.add.at(sums, self.cells + 1, fit.multipliers(DRAWS))
        self._scores, self._draws = sums[:, 0].cumsum(), sums[:, 1:].cumsum(axis=0)

    def tests(self) -> Iterator[tuple[int, Floats, Floats]]:
        """Each length n, the longest first, with the log odds and the delay by first cell."""
        links, draws = self._links, self._draws
        ends = np.diff(links, prepend=-1, append=-1) != 0  # of a link's readings
        own = np.einsum("ck,ck->c", draws, draws)
        for n in range(min(LONGEST, np.bincount(links).max()), 1, -1):
            scores = self._scores[n:] - self._scores[:-n]
            squares = own[n:] + own[:-n] - 2.0 * np.einsum("ck,ck->c", draws[n:], draws[:-n])
            information = np.maximum(squares, 0.0) / DRAWS + self._size**-2
            gains = 0.5 * (scores**2 / information - np.log(information * self._size**2))
            # The prior sums to BLOCKED over all stretches that start within a stay.
            # One that reaches an end of the readings stands for all that go on beyond it.
            chances = BLOCKED / (STAYS + n) ** 2 * np.where(ends[n:] | ends[:-n], STAYS, 1.0)
            possible = (scores > 0.0) & (links[n - 1 :] == links[: 1 - n])
            yield n, np.where(possible, gains + np.log(chances), -np.inf), scores / information


def hold_out(fit: Adjustment) -> None:
    """Take the path away from the readings behind an obstacle, before any level is learnt.

    Else the process noise would rise until the path can jump. The tail then judges them afresh.
    """
    held, sigmas = np.zeros(len(fit.trust), bool), np.sqrt(fit.white * fit.site.variances)
    # A link that always reads long is for `LinkPrior` to judge, so its lasting error may take that.
    fit.expect((DELAY * fit.site.length) ** 2)
    for _ in range(PASSES):
        # The tail would reject an obstacle's edges, which are the evidence. So only spikes are
        # rejected, and an error that lasts keeps a bounded pull, as under Huber's loss.
        errors = fit.errors()
        lasting = fit.site.despiked(errors)
        trust = robust.trust((errors - lasting) / sigmas)
        trust /= np.maximum(np.abs(lasting) / (robust.KNEE * sigmas), 1.0)
        fit.step(np.where(held, LEAST_TRUST, trust))
        found = _likeliest(fit) & ~held
        if not found.any():
            break
        held |= found
        fit.step(np.where(held, LEAST_TRUST, trust))
    fit.approach(ROUNDS, held)


def suspected(fit: Adjustment) -> Floats:
    """(m,) the squared delay that a covariance must cover, for obstacles that are not ruled out."""
    stretches = Stretches(fit)
    longer, covered = np.zeros((2, len(stretches.firsts)))
    for n, log_odds, delays in stretches.tests():
        longer[: len(delays)] = np.maximum(longer[: len(delays)], covering(log_odds) * delays**2)
        covered[n - 1 :] = np.maximum(covered[n - 1 :], longer[: len(delays)])
    return np.maximum(covered, longer)[stretches.cells]


def _likeliest(fit: Adjustment) -> Bools:
    """(m,) the readings of probable obstacles. Of those that a node has at once, the best."""
    site, stretches = fit.site, Stretches(fit)
    best, lengths = np.zeros(len(stretches.firsts)), np.zeros(len(stretches.firsts), int)
    for n, log_odds, _ in stretches.tests():
        better = np.flatnonzero(log_odds > best[: len(log_odds)])
        best[better], lengths[better] = log_odds[better], n
    taken, busy = np.zeros(len(best), bool), np.zeros((len(site.nodes), len(site.times)), bool)
    margins = FRESH * site.cycle * np.array([-1.0, 1.0])
    for first in np.argsort(-best)[: np.count_nonzero(best)].tolist():
        cells = slice(first, first + lengths[first])
        begin, end = edges = stretches.firsts[cells][[0, -1]]
        nodes = [k for k in site.carriers[:, begin] if site.moves[k]]
        if nodes and not busy[nodes, begin : end + 1].any():
            taken[cells] = True
            busy[nodes, slice(*np.searchsorted(site.times, site.times[edges] + margins))] = True
    return taken[stretches.cells]
