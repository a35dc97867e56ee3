"""A static network from end to end: cold start, robust fit, geometry and covariances."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy.sparse import coo_matrix
from scipy.sparse.csgraph import dijkstra

from canonloc_ros.arrays import Floats, Ints
from canonloc_ros.solver.coldstart import cold_start
from canonloc_ros.solver.dual import DualResult
from canonloc_ros.solver.geometry import Geometry, Status, assess
from canonloc_ros.solver.geometry.covariance import Held
from canonloc_ros.solver.geometry.rigidity import plainly_loose
from canonloc_ros.solver.noise import Noise
from canonloc_ros.solver.problem import Problem
from canonloc_ros.solver.robust import TRUSTED, penalty
from canonloc_ros.solver.robust_fit import Options, RobustFit
from canonloc_ros.solver.threads import single_thread

__all__ = ["Location", "Options", "locate"]

FEW_SHORT = 4  # more short outliers than this are simply what these radios give
REVIEWED = 2000  # sensors up to which they are worth a second cold start
IMPROVEMENTS = 3  # rounds in which better mirror images are taken


@dataclass(frozen=True, eq=False)
class Location:
    """Arrays over sensors have a row for each of the n that were given."""

    positions: Floats  # (n, d) NaN where unlocalizable
    covariances: Floats  # (n, d, d) NaN where unlocalizable
    geometry: Geometry
    offsets: Floats  # (n + k,) per device
    problem: Problem  # the cost that was minimised, without the unlocalizable sensors
    solved: Ints  # (problem.n,) its sensors among the given ones
    links: Ints  # its links among the given ones
    trust: Floats  # for each of its links
    noise: Noise  # as given, or as estimated
    scale: float  # the covariances are for noise of this many times problem.sigmas
    freedom: float  # trusted links less unknowns
    dual: DualResult | None  # None if no sensor is left


def locate(
    problem: Problem, options: Options | None = None, start: Floats | None = None
) -> Location:
    """Find the sensors with no guess, or from `start` (n, d) if that is given."""
    with single_thread():
        search = Search(problem, options or Options(), plainly_loose(problem))
        search.run(start, assess)
        return search.conclude()


class Search:
    """A fit of the sensors that have no reason against them, which thins out as reasons appear."""

    def __init__(self, problem: Problem, options: Options, reasons: Ints) -> None:
        n = problem.n
        degrees = np.bincount(np.concatenate([problem.i, problem.j]), minlength=n)[:n]
        self.geometry = Geometry.of(np.full((n, problem.dim), np.nan), reasons, degrees)
        self.solved = np.flatnonzero(reasons == 0)
        rest, self.links = problem.with_sensors(reasons == 0)
        self.fit = RobustFit(rest, options)
        self.dual: DualResult | None = None

    def run(self, start: Floats | None, judge: Callable[..., Geometry]) -> None:
        """`judge` is called like `assess`."""
        fit, options = self.fit, self.fit.options
        if not len(self.solved):
            return
        if start is None:
            fit.run(cold_start(fit.problem, robust=options.robust, seed=options.seed))
            fit = self.fit = _blame_long_ranges(fit)
        else:
            fit.run(start[self.solved])
        if options.robust:
            fit.tighten()
        for left in reversed(range(IMPROVEMENTS + 1)):
            found = judge(fit.uncertain(), fit.y, fit.errors.trust, options.side, improve=left > 0)
            self.geometry, fit.y = self.geometry.updated(self.solved, found), found.positions
            keep = found.statuses != Status.UNLOCALIZABLE
            if not keep.all():
                self.solved, self.links = self.solved[keep], self.links[fit.keep(keep)]
            if not keep.any():
                return
            if not found.moved.any():
                break
            fit.settle()
        self.dual = fit.polish()

    def conclude(self, held: Held = ()) -> Location:
        """Add the covariances. `held` indexes the solved sensors."""
        fit, solved, (n, d) = self.fit, self.solved, self.geometry.positions.shape
        positions, covariances = np.full((n, d), np.nan), np.full((n, d, d), np.nan)
        offsets = np.zeros(n + len(fit.problem.anchors))
        if len(solved):
            positions[solved], covariances[solved] = fit.y, fit.covariances(held)
            offsets[solved], offsets[n:] = np.split(fit.offsets, [len(solved)])
        return Location(
            positions=positions,
            covariances=covariances,
            geometry=replace(self.geometry, positions=positions).given(covariances),
            offsets=offsets,
            problem=fit.problem,
            solved=solved,
            links=self.links,
            trust=fit.errors.trust,
            noise=fit.errors.noise,
            scale=fit.errors.scale,
            freedom=fit.errors.freedom,
            dual=self.dual,
        )


def _blame_long_ranges(fit: RobustFit) -> RobustFit:
    """The better of `fit` and one that starts without the links that a detour undercuts.

    A few ranges that seem far too short may be good ones in a layout that blocked links have bent.
    """
    problem, options = fit.problem, fit.options
    short = np.count_nonzero((fit.errors.trust < TRUSTED) & (problem.misfits(fit.y) > 0.0))
    if not 0 < short <= FEW_SHORT or problem.n > REVIEWED:
        return fit
    size = problem.n + len(problem.anchors)
    graph = coo_matrix((problem.ranges, (problem.i, problem.j)), shape=(size, size))
    detours = dijkstra(graph, directed=False, indices=np.arange(problem.n), limit=graph.max())
    direct = problem.ranges < detours[problem.i, problem.j] + 4.0 * fit.tolerances
    if direct.all():
        return fit
    other = RobustFit(fit.raw, options)
    other.run(cold_start(fit.raw.with_links(direct), robust=True, seed=options.seed))
    sigmas = np.minimum(fit.tolerances, other.tolerances)
    before, after = (penalty(f.problem.misfits(f.y) / sigmas).sum() for f in (fit, other))
    return other if after < before - 1.0 else fit
