"""A static network from end to end: cold start, robust fit, geometry and covariances."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from canonloc_ros.arrays import Floats, Ints
from canonloc_ros.estimation.cold_fit import cold_fit, settle
from canonloc_ros.estimation.link_fit import LinkFit, Options
from canonloc_ros.estimation.starts import SAME
from canonloc_ros.model.calibration import Calibration
from canonloc_ros.model.noise import Noise
from canonloc_ros.model.tail import covering
from canonloc_ros.solver.dual import DualResult
from canonloc_ros.solver.geometry import Geometry, Status, assess
from canonloc_ros.solver.geometry.covariance import Held
from canonloc_ros.solver.geometry.rigidity import plainly_loose
from canonloc_ros.solver.problem import Problem
from canonloc_ros.solver.threads import single_thread

IMPROVEMENTS = 3  # rounds in which better mirror images are taken


@dataclass(frozen=True, eq=False)
class Location:
    """Arrays over sensors have a row for each of the n that were given."""

    positions: Floats  # (n, d) NaN where unlocalizable
    covariances: Floats  # (n, d, d) NaN where unlocalizable
    geometry: Geometry
    guesses: Floats  # (n, d) a place that fits for every sensor that was fitted, fixed or not
    calibration: Calibration  # its devices are the n sensors and then the anchors
    problem: Problem  # the cost that was minimised, without the unlocalizable sensors
    solved: Ints  # (problem.n,) its sensors among the given ones
    links: Ints  # its links among the given ones
    trust: Floats  # for each of its links
    noise: Noise  # as given, or as estimated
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
        self.fit, self.guesses = LinkFit(rest, options), self.geometry.positions.copy()
        self.dual: DualResult | None = None
        self.rivals: list[tuple[float, Floats]] = []  # as the fit's, with a row for every sensor

    def run(self, start: Floats | None, judge: Callable[..., Geometry]) -> None:
        """`judge` is called like `assess`."""
        if not len(self.solved):
            return
        options = self.fit.options
        fit = self.fit = cold_fit(
            self.fit.raw, options, None if start is None else start[self.solved]
        )
        self.guesses[self.solved] = fit.y
        for odds, layout in fit.rivals:
            self.rivals.append((odds, self.guesses.copy()))
            self.rivals[-1][1][self.solved] = layout
        for left in reversed(range(IMPROVEMENTS + 1)):
            found = judge(fit.uncertain(), fit.y, fit.trust, options.side, improve=left > 0)
            self.geometry, fit.y = self.geometry.updated(self.solved, found), found.positions
            keep = found.statuses != Status.UNLOCALIZABLE
            if not keep.all():
                self.solved, self.links = self.solved[keep], self.links[fit.keep(keep)]
            if not keep.any():
                return
            if not found.moved.any():
                break
            settle(fit)
        self.dual = fit.polish()

    def conclude(self, held: Held = ()) -> Location:
        """Add the covariances. `held` indexes the solved sensors."""
        fit, solved, (n, d) = self.fit, self.solved, self.geometry.positions.shape
        positions, covariances = np.full((n, d), np.nan), np.full((n, d, d), np.nan)
        points = np.append(np.full(n, -1), len(solved) + np.arange(len(fit.raw.anchors)))
        points[solved] = np.arange(len(solved))
        if len(solved):
            positions[solved], covariances[solved] = fit.y, fit.covariances(held)
        geometry = replace(self.geometry, positions=positions)
        excused = np.flatnonzero(geometry.given(covariances).reasons != geometry.reasons)
        if len(excused):
            sound = covariances.copy()  # room for a rare error must not excuse a likely mirror
            sound[excused] = fit.sound_covariances(points[excused], held)
            geometry = geometry.given(sound)
        geometry, covariances = self._with_doubt(geometry, covariances)
        return Location(
            positions=positions,
            covariances=covariances,
            geometry=geometry,
            guesses=self.guesses,
            calibration=fit.calibration.of_points(points),
            problem=fit.problem,
            solved=solved,
            links=self.links,
            trust=fit.trust,
            noise=fit.noise,
            freedom=fit.freedom if len(solved) else 0.0,
            dual=self.dual,
        )

    def _with_doubt(self, geometry: Geometry, covariances: Floats) -> tuple[Geometry, Floats]:
        """The ellipses cover the rivals. A node that would need too wide a one is ambiguous."""
        y = geometry.positions
        spans = [np.sqrt(covering(odds)) * (layout - y) for odds, layout in self.rivals]
        for span, (_, layout) in zip(spans, self.rivals, strict=True):
            aside = np.linalg.norm(span, axis=1) > 2.0 * SAME * self.fit.length
            geometry = geometry.disputed(np.where(aside[:, None], layout, y), covariances)
        for span in spans:
            span[geometry.statuses != Status.LOCALIZED] = 0.0
            covariances = covariances + span[:, :, None] * span[:, None]
        return geometry, covariances
