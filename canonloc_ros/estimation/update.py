"""The update that the static solve and the tracker share.

Solve at the present weights, judge each reading by what the others say of it, and repeat. A fit
supplies only its linear algebra: sparse in the positions for a network at one instant, and dense in
the readings for a window.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Protocol

import numpy as np
from scipy.special import logit

from canonloc_ros.arrays import Floats, Ints
from canonloc_ros.cached import cached_property
from canonloc_ros.model.tail import Held, Tail, covering, one_at_a_time, trust_of
from canonloc_ros.solver.robust import TRUSTED

CALM = 0.1  # in sigmas: a change of trust that would move no prediction further than this is left
# At one instant every link has much leverage. At this power of it, only one near 1 counts.
UNCHECKED = 4.0


@dataclass(frozen=True, eq=False)
class Weights:
    """A solve's verdict on its readings."""

    held: Held
    tail: Tail | None  # None trusts every reading
    trust: Floats  # that the solve was given

    @cached_property
    def _densities(self) -> tuple[Floats, Floats]:
        core, tail = (self.tail or Tail(1.0, 0.0, 0.0)).densities(self.held)
        return core + 1e-300, tail

    @cached_property
    def likelihoods(self) -> Floats:
        return self._densities[0] + self._densities[1]

    @cached_property
    def gross(self) -> Floats:
        """The probability that each reading is a gross error."""
        return self._densities[1] / self.likelihoods

    @cached_property
    def judged(self) -> tuple[Floats, Floats]:
        """The trust that this solve gives each reading, and the likelihood of its error."""
        sound = self._densities[0] / self.likelihoods
        return trust_of(self.held, sound) if self.tail else self.trust, self.likelihoods

    def gross_squares(self, power: float = 1.0) -> Floats:
        """(m,) the variance that each reading adds for perhaps being gross, as an error of its own.

        Without it the positions would be less sure, and lie elsewhere. As far as the others cannot
        check it, which is this `power` of its leverage, even an unlikely error is covered.
        """
        held, gross = self.held, self.gross
        totals = held.spreads + held.variances / self.trust
        weights = np.maximum(gross, covering(logit(gross)) * (held.spreads / totals) ** power)
        return weights * (totals + held.errors**2)

    def shifts(self, trust: Floats) -> Floats:
        """How far this other trust would move each reading's prediction, in its own sigmas."""
        held = self.held
        before = held.spreads / (held.spreads + held.variances / self.trust)
        after = held.spreads / (held.spreads + held.variances / trust)
        return np.abs((after - before) * held.errors) / np.sqrt(held.variances)


class Fit(Protocol):
    trust: Floats

    @property
    def ends(self) -> tuple[Ints, Ints, int]:
        """The two points of each reading, and how many of the points are nodes."""

    def solve(self) -> Weights:
        """One perturbed problem at the present trust."""

    def move(self) -> bool:
        """Take that solution. Returns whether solving again would change nothing."""


def update(fit: Fit, rounds: int) -> Weights:
    """Returns the weights of the last solve, and leaves the next ones in `fit.trust`."""
    for left in reversed(range(rounds)):
        weights = fit.solve()
        fit.trust = one_at_a_time(weights.trust, weights.judged[0], weights.held, *fit.ends)
        stirred = weights.shifts(fit.trust) > CALM
        calm = not np.count_nonzero(stirred)
        # A solution that a gross error has pulled is no place to linearise at.
        spoilt = not calm and (stirred & (weights.trust >= TRUSTED) & (fit.trust < TRUSTED)).any()
        if (not spoilt or not left) and fit.move() and calm:
            break
    return weights
