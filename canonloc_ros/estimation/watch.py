"""The tracker's inquiry into the site: on recent instants together, and only now and then."""

from __future__ import annotations

import math
from collections import deque

import numpy as np

from canonloc_ros.arrays import Floats
from canonloc_ros.estimation.cold_fit import SMALL
from canonloc_ros.estimation.inquiry import inquire, is_suspect, supported
from canonloc_ros.estimation.link_fit import Options
from canonloc_ros.estimation.scene import Belief, Scene
from canonloc_ros.model.calibration import Calibration
from canonloc_ros.model.fault import Fault, Kind
from canonloc_ros.solver.median import median
from canonloc_ros.solver.problem import Problem

INSTANTS = 8  # that are kept; a mistake fits at all of them, and chance at one
PERIOD = 1.0  # s between them, or a polling cycle if that is longer
LONGEST_PAUSE = 30.0  # s between two inquiries into a site that stays suspect


class Watch:
    def __init__(self) -> None:
        self.faults: list[Fault] = []
        self._instants: deque[tuple[Problem, Floats]] = deque(maxlen=INSTANTS)
        self.supported = Calibration()  # what the setting leaves out, and would explain the misfits
        self._anchor_ids: tuple[str, ...] = ()
        self._kept, self._due, self._pause = -math.inf, -math.inf, 0.0

    def check(self, scene: Scene, belief: Belief) -> None:
        if scene.anchor_ids != self._anchor_ids:
            self.__init__()  # type: ignore[misc]
            self._anchor_ids = scene.anchor_ids
        placed = np.isfinite(belief.positions[:, 0])
        if not np.count_nonzero(placed) or not len(scene.news):
            return
        cycle = float(scene.cycles.max())
        keeping, due = scene.time - self._kept >= max(PERIOD, cycle), scene.time >= self._due
        if not keeping and not due:
            return
        read = scene.problem
        sigmas = np.maximum(read.sigmas, median(np.array(belief.whites)))
        problem = read.with_terms(belief.read, sigmas, read.weights).with_sensors(placed)[0]
        y = belief.positions[placed]
        if keeping and len(problem.i) > y.size:
            self._instants.append((problem, y))
            self._kept = scene.time
        if due and (self.faults or self.supported or is_suspect(problem, y)):
            earlier = [instant for instant in self._instants if instant[0] is not problem]
            whole, start = _stacked([(problem, y), *reversed(earlier)])
            options = Options(planar=scene.layout.planar)
            self.faults = inquire(
                whole, start, options, scene.layout.places, whole.n // problem.n, self.faults
            )
            if scene.settings.offset == "none":
                self.supported = supported(problem, y, options)
            settled = len(problem.i) >= min(len(scene.anchor_ids), y.size + 2)
            self._pause = min(max(2.0 * self._pause, cycle), LONGEST_PAUSE) if settled else 0.0
            if (
                self.faults and self.faults[0].kind is Kind.UNKNOWN
            ):  # it may pass, as a burst of errors does
                self._pause = min(self._pause, max(PERIOD, cycle))
            self._due = scene.time + self._pause


def _stacked(instants: list[tuple[Problem, Floats]]) -> tuple[Problem, Floats]:
    """One problem with each instant's nodes as nodes of their own, while it stays small."""
    newest = instants[0][0]
    instants = [pair for pair in instants if np.array_equal(pair[0].anchors, newest.anchors)]
    instants = instants[: max(SMALL // newest.n, 1)]
    firsts = np.cumsum([0, *(problem.n for problem, _ in instants)])
    n, columns = int(firsts[-1]), []
    for (p, _), first in zip(instants, firsts, strict=False):
        far = np.where(p.j < p.n, p.j + first, p.j - p.n + n)
        heights = np.full(p.n, np.nan) if p.heights is None else p.heights
        columns.append((p.i + first, far, p.ranges, p.sigmas, p.rise, heights))
    i, j, ranges, sigmas, rise, heights = (np.concatenate(c) for c in zip(*columns, strict=True))
    pins = heights if np.isfinite(heights).any() else None
    whole = Problem.build(n, newest.anchors, i, j, ranges, sigmas, rise=rise, heights=pins)
    return whole, np.concatenate([y for _, y in instants])
