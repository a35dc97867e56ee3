"""Links brought forward to the time of a solve."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from canonloc_ros.arrays import Bools, Floats, Ints
from canonloc_ros.solver.problem import Problem
from canonloc_ros.solver.weights import link_weights

_COLUMNS = ("rows", "first", "second", "ages", "noises", "unused", "trust")


def drift_variances(speed_variances: Floats, densities: Floats, ages: Floats) -> Floats:
    """The position variance that carrying a node over `ages` adds."""
    return ages * ages * (speed_variances + densities * ages / 3.0)


@dataclass(frozen=True, eq=False)
class Observed:
    """A problem, and for each of its links (m,) where it came from."""

    problem: Problem
    rows: Ints  # in the link graph
    first: Ints  # slots of the ends
    second: Ints
    ages: Floats
    noises: Floats  # the sigmas without what age adds
    unused: Bools  # no solve has seen these readings
    trust: Floats  # the robust factor

    @property
    def precisions(self) -> Floats:
        return self.trust / self.problem.sigmas**2

    def count(self, marked: Bools) -> Ints:
        """(n,) how many of each node's links are marked."""
        n, i, j = self.problem.n, self.problem.i[marked], self.problem.j[marked]
        return np.bincount(i, minlength=n) + np.bincount(j, minlength=n)[:n]

    def with_links(self, keep: Bools) -> Observed:
        if keep.all():
            return self
        links = np.flatnonzero(keep)
        return self._rest(self.problem.with_links(links), links)

    def with_sensors(self, keep: Bools) -> Observed:
        return self if keep.all() else self._rest(*self.problem.with_sensors(keep))

    def weighted(self, trust: Floats, misfits: Floats) -> Observed:
        """With the weights that give the quartic cost the gradient of the range likelihood."""
        problem = self.problem
        lengths = np.maximum(problem.ranges + misfits, 0.5 * problem.ranges)
        spans = np.sqrt(0.5 * lengths * (lengths + problem.ranges))
        weights = trust * link_weights(spans, problem.sigmas)
        return replace(self, problem=replace(problem, weights=weights), trust=trust)

    def less_offsets(self, offsets: Floats) -> Observed:
        """`offsets` is by slot."""
        if not offsets.any():
            return self
        ranges = self.problem.ranges - offsets[self.first] - offsets[self.second]
        ranges = np.maximum(ranges, 1e-3 * self.problem.ranges)
        return replace(self, problem=replace(self.problem, ranges=ranges))

    def _rest(self, problem: Problem, links: Ints) -> Observed:
        return Observed(problem, *(getattr(self, name)[links] for name in _COLUMNS))
