"""What one step of the tracker is given, and the belief that it fills in."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields, replace

import numpy as np

from canonloc_ros.arrays import Bools, Floats, Ints
from canonloc_ros.cached import cached_property
from canonloc_ros.estimation.graph import Graph
from canonloc_ros.estimation.heading import Pose
from canonloc_ros.model.bodies import Rigs
from canonloc_ros.model.calibration import Baselines, Calibration
from canonloc_ros.model.estimate import WindowDual
from canonloc_ros.model.fusion import link_ends
from canonloc_ros.model.layout import Layout
from canonloc_ros.model.noise import ASSUMED
from canonloc_ros.settings.localizer import Settings
from canonloc_ros.solver.geometry import Reason
from canonloc_ros.solver.linear import Factor
from canonloc_ros.solver.median import median
from canonloc_ros.solver.problem import Problem
from canonloc_ros.solver.weights import link_weights


@dataclass(frozen=True, eq=False)
class Ranges:
    """Fused readings, as columns."""

    keys: Ints
    ranges: Floats
    times: Floats
    variances: Floats  # as stated; NaN if not
    counts: Ints

    @classmethod
    def join(cls, parts: Sequence[Ranges]) -> Ranges:
        if len(parts) == 1:
            return parts[0]
        if not parts:
            empty = np.zeros(0)
            return cls(np.zeros(0, np.int64), empty, empty, empty, np.zeros(0, np.intp))
        return cls(*(np.concatenate([getattr(p, f.name) for p in parts]) for f in fields(cls)))

    def __len__(self) -> int:
        return len(self.keys)

    def __getitem__(self, rows: Ints | Bools | slice) -> Ranges:
        times, variances, counts = self.times[rows], self.variances[rows], self.counts[rows]
        return Ranges(self.keys[rows], self.ranges[rows], times, variances, counts)

    @property
    def stated(self) -> bool:
        """Whether most have a variance. A few say little about the rest."""
        return 2 * int(np.count_nonzero(np.isnan(self.variances))) < len(self)

    def filled(self, length: float) -> Floats:
        """The variances, with the prior's where none is stated."""
        missing = np.isnan(self.variances)
        usual = median(self.variances[~missing]) if self.stated else (ASSUMED * length) ** 2
        return np.where(missing, usual / self.counts, self.variances)


@dataclass(frozen=True, eq=False)
class Scene:
    """Who is there at one instant. Points are the n nodes, sorted by slot, and then the anchors."""

    time: float
    settings: Settings
    ids: tuple[str, ...]
    anchor_ids: tuple[str, ...]
    slots: Ints  # of the points
    layout: Layout
    anchor_velocities: Floats  # (k, 3)
    ages: Floats  # (n,) s since each node's last reading
    cycles: Floats  # (n,) s in which its links are all polled once; 0 if not known
    timeouts: Floats  # (n,) s after which its links expire
    graph: Graph
    live: Ints  # the graph's rows that have not expired, and are not stuck
    stuck: Ints  # keys of the links that are
    news: Ranges  # since the last step
    gone: Ints  # slots of the nodes that were forgotten since then
    rigs: Rigs | None = None  # None unless a node is an antenna of a body, or has odometry

    @property
    def n(self) -> int:
        return len(self.ids)

    @cached_property
    def point(self) -> Ints:
        """By slot; -1 for a slot that is free."""
        points = np.full(int(self.slots.max(initial=0)) + 1, -1)
        points[self.slots] = np.arange(len(self.slots))
        return points

    def ends(self, keys: Ints) -> tuple[Ints, Ints]:
        """The points of these links, the lower first."""
        lower, higher = link_ends(keys)
        first, second = self.point[lower], self.point[higher]
        return np.minimum(first, second), np.maximum(first, second)

    def in_order(self, ranges: Ranges) -> Ranges:
        """By time, node and range. The anchors' names and order then change nothing."""
        return ranges[np.lexsort((ranges.ranges, self.ends(ranges.keys)[0], ranges.times))]

    @cached_property
    def _wiring(self) -> tuple[Ints, Ints, Ints]:
        """The `rows`, and their two ends."""
        i, j = self.ends(self.graph.keys[self.live])
        kept = i < self.n
        return self.live[kept], i[kept], j[kept]

    @property
    def rows(self) -> Ints:
        """The graph's rows of the m links: the live ones with a node at one end."""
        return self._wiring[0]

    @cached_property
    def links(self) -> Ranges:
        """The newest range of each."""
        return self._newest(self.rows)

    @cached_property
    def problem(self) -> Problem:
        """Those ranges as they were read, with the stated or the prior's sigmas."""
        layout, ranges, (_, i, j) = self.layout, self.links.ranges, self._wiring
        sigmas = np.sqrt(self.links.filled(median(ranges) if len(ranges) else 0.0))
        terms = ranges, sigmas, link_weights(ranges, sigmas), layout.rises(i, j)
        return Problem(self.n, layout.to_solver(layout.places), i, j, *terms, layout.pins)

    @cached_property
    def overdue(self) -> Bools:
        """(m,) the links that have missed two readings, as happens when an end is carried off."""
        return self.time - self.links.times > 2.5 * self.graph.gaps[self.rows]

    @cached_property
    def between_anchors(self) -> Ranges:
        """The newest range of each live link that has no node."""
        return self._newest(self.live[self.ends(self.graph.keys[self.live])[0] >= self.n])

    @property
    def baselines(self) -> Baselines:
        (first, second), ranges = self.ends(self.between_anchors.keys), self.between_anchors.ranges
        return Baselines.of(first - self.n, second - self.n, ranges, self.layout.places)

    def calibrated(self, offsets: Mapping[str, float], scale: float) -> Scene:
        """With these offsets, by device, and this scale taken off every range."""
        by_point = np.array([offsets.get(name, 0.0) for name in self.ids + self.anchor_ids])

        def corrected(keys: Ints, ranges: Floats) -> Floats:
            first, second = self.ends(keys)
            lengths = (ranges.T - by_point[first] - by_point[second]).T / scale
            return np.maximum(lengths, 1e-3 * ranges)

        graph, news = self.graph, self.news
        ranges = graph.ranges.copy()
        ranges[self.live] = corrected(graph.keys[self.live], ranges[self.live])
        return replace(
            self,
            graph=replace(graph, ranges=ranges),
            news=replace(news, ranges=corrected(news.keys, news.ranges)),
        )

    def _newest(self, rows: Ints) -> Ranges:
        graph = self.graph
        deep = graph.ranges, graph.times, graph.variances, graph.counts
        return Ranges(graph.keys, *[column[:, 0] for column in deep])[rows]

    def history(self, rows: Ints) -> Ranges:
        """The ranges that the graph keeps for these rows."""
        graph = self.graph
        kept = [c[rows] for c in (graph.ranges, graph.times, graph.variances, graph.counts)]
        keys = np.repeat(graph.keys[rows], kept[0].shape[1])
        return Ranges(keys, *(column.ravel() for column in kept))[kept[3].ravel() > 0]


@dataclass(frozen=True, eq=False)
class Body:
    """What a track says of one."""

    pose: Pose
    reason: int
    alternative: Floats  # (d,) another place that fits; NaN if none is known
    length: float  # its typical range


@dataclass(eq=False)
class Belief:
    """What the tracks say of the scene's n nodes and m links, in the solver's coordinates."""

    positions: Floats  # (n, d) NaN for a node that is not tracked
    covariances: Floats  # (n, d, d)
    velocities: Floats  # (n, d)
    velocity_covariances: Floats  # (n, d, d)
    fixes: Floats  # (n, d) the minimum of the live links alone; NaN where that was not needed
    priors: Floats  # (n,) the information of each prediction, in its weakest direction
    reasons: Ints  # (n,) of Reason
    alternatives: Floats  # (n, d) another place that fits; NaN if none is known
    weighed: Bools  # (n,) its rival places have all been weighed, so its reason is final
    read: Floats  # (m,) the ranges as they would read now
    ranges: Floats  # (m,) the same less the calibration
    sigmas: Floats  # (m,) of one range, with its lasting error
    floors: Floats  # (m,) of a link, once its recent ranges are averaged
    trust: Floats  # (m,)
    blocked: Floats  # (m,) the factor of that which is for the link's lasting error
    # The points that a calibration is about, what is applied, and what the evidence supports.
    calibrations: list[tuple[Ints, Calibration, Calibration]] = field(default_factory=list)
    suggested: Calibration = field(default_factory=Calibration)  # by a fit of the newest ranges
    whites: list[float] = field(default_factory=list)  # each group's white noise, m
    windows: list[WindowDual] = field(default_factory=list)  # each track's
    failures: list[str] = field(default_factory=list)
    bodies: dict[str, Body] = field(default_factory=dict)
    factor: Factor | None = None  # of the information at the crowd's fixes, for their proof

    @classmethod
    def of(cls, scene: Scene, reasons: Ints) -> Belief:
        """With nothing known. `reasons` holds those that counting links gives."""
        problem = scene.problem
        n, d = problem.n, problem.dim
        unknown, blocks = np.full((n, d), np.nan), np.full((n, d, d), np.nan)
        trust = np.ones(len(problem.i))
        return cls(
            positions=unknown,
            covariances=blocks,
            velocities=np.zeros((n, d)),
            velocity_covariances=blocks.copy(),
            fixes=unknown.copy(),
            priors=np.zeros(n),
            reasons=np.where(reasons == Reason.NONE, Reason.SEARCHING, reasons),
            alternatives=unknown.copy(),
            weighed=np.zeros(n, bool),
            read=problem.ranges.copy(),
            ranges=problem.ranges.copy(),
            sigmas=problem.sigmas.copy(),
            floors=problem.sigmas.copy(),
            trust=trust,
            blocked=trust.copy(),
        )
