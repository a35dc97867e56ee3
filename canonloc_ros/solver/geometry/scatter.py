"""Other solutions of a small, barely rigid group, from random starts.

With one or two links to spare, a quite different layout can fit within the noise by chance. It is
no mirror image, so only a search finds it.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from canonloc_ros.arrays import Ints
from canonloc_ros.solver.dual import minimize
from canonloc_ros.solver.geometry.graph import Graph
from canonloc_ros.solver.geometry.result import APART, FITS, Flip, Reason
from canonloc_ros.solver.median import median

LARGEST = 15  # sensors in a group
SPARE = 8  # with more links to spare than this, such a chance is negligible
STARTS = 48  # up to about here the time of a step is mostly overhead
STEPS = 30  # half as many find the same layouts


def chance_fits(graph: Graph, nodes: Ints) -> list[Flip]:
    """The other layouts of `nodes` that fit, the best first, with all other points held."""
    links = np.unique(graph.around(nodes)[2])
    if not 1 < len(nodes) <= LARGEST or len(links) > graph.freedom[nodes].sum() + SPARE:
        return []
    problem = graph.problem.weighted()
    problem = replace(problem, weights=graph.trust * problem.weights)
    group, here = problem.around(nodes, graph.points[: graph.n])[0], graph.points[nodes]
    throws = np.random.default_rng(0).normal(0.0, median(group.ranges), (STARTS, *here.shape))
    throws[0] = 0.0
    copies, starts = group.copies(STARTS), (here + throws).reshape(-1, graph.dim)
    y = minimize(copies, starts, tolerance=1e-6, max_iterations=STEPS, verify=False).positions
    costs = copies.misfits(y).reshape(STARTS, -1) ** 2 @ graph.information[links]
    layouts, flips = y.reshape(throws.shape), []
    for k in np.argsort(costs):
        excess = float(costs[k] - costs[0])
        if excess < FITS:
            apart = graph.distances(nodes, layouts[k] - here) > 4.0 * max(APART, excess)
            if apart.any():
                flips.append(Flip(nodes, layouts[k], apart, excess, None, Reason.PATCH))
    return flips
