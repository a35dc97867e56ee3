"""Single sensors that sit with a few wrong links and reject their right ones."""

from __future__ import annotations

import numpy as np

from canonloc_ros.arrays import Floats
from canonloc_ros.solver.coldstart.fit import Fit
from canonloc_ros.solver.robust import TRUSTED
from canonloc_ros.solver.seat import seat

WORSE = 8.0  # a seat that scores this much worse is not tried
LOOSER = 1.5  # the neighbours' own errors add to the noise


def reseated(fit: Fit, y: Floats, rng: np.random.Generator) -> Floats | None:
    """`y` with some sensors, no two linked, at their best other seat; None if none has one."""
    net = fit.net
    doubted = np.flatnonzero(net.at_points(fit.trust(y) < TRUSTED)[: net.n])
    shuffled = net.problem.with_links(rng.permutation(len(net.i)))  # other subsets each time
    seats = seat(shuffled, y, doubted, robust=True, noise=LOOSER * fit.noise * net.typical**0.5)
    away = np.linalg.norm(seats.places - y[doubted, None], axis=2) > 3.0 * fit.noise
    rows, other = np.arange(len(doubted)), 1 - away[:, 0]
    worse = seats.costs[rows, other] - seats.costs[:, 0] - WORSE * away[:, 0]
    hope = np.full(net.size, -np.inf)
    hopeful = away[rows, other] & (worse < WORSE)
    hope[doubted[hopeful]] = rng.gumbel(-worse[hopeful], 2.0)
    rivals = np.maximum.reduceat(hope[net.graph.indices], net.graph.indptr[:-1])
    going = (hope > rivals)[doubted]
    if not going.any():
        return None
    y = y.copy()
    y[doubted[going]] = seats.places[rows, other][going]
    return y
