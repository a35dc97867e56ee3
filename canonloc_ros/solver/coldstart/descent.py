"""Descent by the dual that does not factor a large network for the sake of a few slow sensors.

Newton settles most of a network in a few steps, while a loose corner or a very short link that
has to turn takes dozens. Those are settled on their own, with the rest held still.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from canonloc_ros.arrays import Bools, Floats
from canonloc_ros.solver.coldstart.network import Network
from canonloc_ros.solver.dual import Workspace, minimize
from canonloc_ros.solver.problem import Problem

LARGE = 1500  # sensors
BURST = 2  # factorisations of a large network between visits to its slow sensors
SLOWEST = 0.002  # share of the links


def descend(
    net: Network, problem: Problem, y: Floats, workspace: Workspace, tolerance: float, limit: int
) -> Floats:
    """`problem` is the network's, with any weights. `limit` bounds the factorisations."""
    burst = BURST if net.n > LARGE else limit
    for _ in range(limit // burst):
        result = minimize(
            problem, y, workspace=workspace, tolerance=tolerance, max_iterations=burst, verify=False
        )
        before, y = y, result.positions
        if result.stop == "converged" or net.n <= LARGE:
            break
        turns = np.linalg.norm(problem.differences(y) - problem.differences(before), axis=1)
        turns /= net.lengths
        slow = net.at_points(turns >= np.quantile(turns, 1.0 - SLOWEST))[: net.n] > 0
        active = net.around(slow, 1)
        region = frozen(problem, y, active)
        y[active] = minimize(region, y[active], tolerance=tolerance, verify=False).positions
        workspace.factor = None
    return y


def frozen(problem: Problem, y: Floats, active: Bools) -> Problem:
    """The problem of the active sensors, to which the others are anchors."""
    free = np.append(active, np.zeros(len(problem.anchors), bool))
    index = np.where(free, np.cumsum(free), active.sum() + np.cumsum(~free)) - 1
    kept = problem.with_links(free[problem.i] | free[problem.j])
    a, b = index[kept.i], index[kept.j]
    return replace(
        kept,
        n=int(active.sum()),
        anchors=np.concatenate([y, problem.anchors])[~free],
        i=np.minimum(a, b),
        j=np.maximum(a, b),
        heights=None if problem.heights is None else problem.heights[active],
    )
