"""What solves of one network share."""

from __future__ import annotations

from collections import Counter
from typing import TYPE_CHECKING

from canonloc_ros.arrays import Floats
from canonloc_ros.solver.linear import Factor, Pattern
from canonloc_ros.solver.problem import Problem

if TYPE_CHECKING:
    from canonloc_ros.solver.certify.bracing import Frame


class Workspace:
    """Patterns and the last factor. Links may come and go; the sensors must keep their numbers."""

    def __init__(self, problem: Problem) -> None:
        self.factor: Factor | None = None
        self.misses: Counter[bool] = Counter()  # proofs since one held, with cliques and without
        self.frame: Frame | None = None  # the cliques of the last proof, if that held
        self._shape = (problem.n, problem.dim)
        self._patterns: dict[int, Pattern] = {}

    def pattern(self, problem: Problem, block: int, y: Floats | None = None) -> Pattern:
        """The pattern of the problem's links for blocks of this size, with the sensors near `y`."""
        self.adopt(problem)
        kept = self._patterns.get(block)
        if kept is None:
            self._patterns[block] = Pattern(problem.n, problem.i, problem.j, block, places=y)
        elif not problem.has_links(kept.i, kept.j):
            self._patterns[block] = kept.relinked(problem.i, problem.j, y)
        return self._patterns[block]

    def borrow(self, factor: Factor | None) -> None:
        """Begin the next descent with another solve's factor, if that has the right size."""
        self.factor = factor if factor is not None and factor.shape == self._shape else None

    def fits(self, problem: Problem) -> bool:
        return self._shape == (problem.n, problem.dim)

    def adopt(self, problem: Problem) -> None:
        """Forget everything if the problem has another number of unknowns."""
        if not self.fits(problem):
            self.factor = None
            self._shape, self._patterns = (problem.n, problem.dim), {}
