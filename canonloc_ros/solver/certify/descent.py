"""The local minimum that a proof is about."""

from __future__ import annotations

import copy

from canonloc_ros.arrays import Floats
from canonloc_ros.errors import InputError, SolverError
from canonloc_ros.solver.dual import Workspace, minimize
from canonloc_ros.solver.problem import Problem


def descend(
    problem: Problem,
    y: Floats,
    workspace: Workspace | None = None,
    tolerance: float = 1e-10,
    iterations: int = 20,
) -> tuple[Floats, bool]:
    """The point and whether it is final: `y` if the descent breaks down.

    The workspace keeps its own factor.
    """
    try:
        result = minimize(
            problem,
            y,
            workspace=copy.copy(workspace),
            tolerance=tolerance,
            max_iterations=iterations,
            verify=False,
        )
    except (InputError, SolverError):
        return y, True
    return result.positions, result.stop == "converged"
