"""The search of a large network: only round doubtful sensors, with all others held still."""

from __future__ import annotations

import numpy as np

from canonloc_ros.arrays import Floats
from canonloc_ros.solver.coldstart.fit import Fit
from canonloc_ros.solver.coldstart.network import Network
from canonloc_ros.solver.coldstart.search import Search

LARGE = 1500  # sensors, above which a search of the whole takes seconds
HOPS = (2, 3, 5)  # the reach of the regions in each pass
CYCLES = 4
SEAM = 6  # severely strained sensors that no region could relieve


def search_regions(fit: Fit, y: Floats, rng: np.random.Generator) -> Floats:
    """A seam that outlasts the regions lies between whole wings, so then all is searched.

    A network of middling size can afford that for any strain that is left.
    """
    y = _passes(fit, y, rng)
    if fit.net.n <= LARGE:
        search = Search(fit, y, rng)
        for _ in range(CYCLES):  # a flipped corner may show no strain
            if not search.mirror():
                break
        return search.run() if fit.strained(search.y).any() or search.is_tense() else search.y
    if np.count_nonzero(fit.strained(y, severity=2.0)) < SEAM:
        return y
    return _passes(fit, Search(fit, y, rng).run(CYCLES), rng)


def _passes(fit: Fit, y: Floats, rng: np.random.Generator) -> Floats:
    net = fit.net
    for hops in HOPS:
        fit.calibrate(y)
        fit.listen(y)
        held = net.at_points(fit.trust(y))[: net.n]
        doubtful = fit.strained(y) | (fit.unheard(y) > 2) | (held <= net.dim + 1 + fit.robust)
        if not doubtful.any():
            break
        active = net.around(doubtful, hops)
        region = net.problem.around(np.flatnonzero(active), y)[0]
        local = Fit(Network(region, region.parts()))
        local.robust, before = fit.robust, fit.scores(y).sum()
        y = y.copy()
        y[active] = Search(local, y[active], rng).run(CYCLES)
        y = fit.polish(y)
        if before - fit.scores(y).sum() < 1e-3 * before:
            break
    return y
