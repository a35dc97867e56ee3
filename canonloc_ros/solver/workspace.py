"""What solves of one network share."""

from __future__ import annotations

import numpy as np

from canonloc_ros.solver.linear import Factor, Pattern
from canonloc_ros.solver.problem import Problem


class Workspace:
    """Patterns and the last factor. Links may come and go; the sensors must stay."""

    def __init__(self, problem: Problem) -> None:
        self.factor: Factor | None = None
        self._shape = (problem.n, problem.dim)
        self._patterns: dict[int, Pattern] = {}

    def pattern(self, problem: Problem, block: int) -> Pattern:
        """The pattern of the problem's links, for blocks of this size."""
        self.adopt(problem)
        kept = self._patterns.get(block)
        if kept is None or not _same_links(kept, problem):
            self._patterns[block] = Pattern(problem.n, problem.i, problem.j, block)
        return self._patterns[block]

    def adopt(self, problem: Problem) -> None:
        """Forget everything if the problem has another number of unknowns."""
        if self._shape != (problem.n, problem.dim):
            self.factor, self._shape, self._patterns = None, (problem.n, problem.dim), {}


def _same_links(pattern: Pattern, problem: Problem) -> bool:
    pairs = (pattern.i, problem.i), (pattern.j, problem.j)
    return all(a is b or np.array_equal(a, b) for a, b in pairs)
