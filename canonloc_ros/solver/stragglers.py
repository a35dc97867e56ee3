"""The few sensors that hold up the rest, as a problem of their own.

A close pair that must turn, or a sensor that its links barely hold, moves along a curve. One step
length for all then makes every sensor crawl. Settling those few apart is cheap.
"""

from __future__ import annotations

import numpy as np

from canonloc_ros.arrays import Floats, Ints
from canonloc_ros.solver.iterate import Iterate

SMALLEST = 100  # sensors; a step of fewer costs hardly more than a step of the stragglers
SHARE = 0.95  # of the predicted decrease that is theirs
FEW = 1 / 6  # of all sensors
COMPANY = (5, 40)  # they are solved in a group of this many times their number, up to this size


def find(point: Iterate, newton: Floats) -> Ints | None:
    """The sensors that this step is all about, if they are few."""
    n = point.problem.n
    if n < SMALLEST or point.perturbation.full:
        return None
    shares = np.abs(np.einsum("nd,nd->n", point.gradient, newton))
    order = np.argsort(-shares)
    count = int(np.searchsorted(np.cumsum(shares[order]), SHARE * shares.sum())) + 1
    if count > FEW * n:
        return None
    return order[: max(count, min(COMPANY[0] * count, COMPANY[1], n // 4))]
