"""Places for nodes that have none, or that their links have left behind.

A node with enough placed neighbours is seated among them at once. Whatever that cannot mend,
such as a folded patch or a network with no node placed, is left to a search from a cold start.
"""

from __future__ import annotations

from concurrent.futures import Executor
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from canonloc_ros.arrays import Bools, Floats
from canonloc_ros.estimation.basin import SOONEST, Finding, Searcher, better, search
from canonloc_ros.estimation.graph import Graph
from canonloc_ros.estimation.motion import Motion
from canonloc_ros.estimation.network import Snapshot
from canonloc_ros.estimation.noise_level import NoiseLevel
from canonloc_ros.estimation.observed import Observed
from canonloc_ros.estimation.standing import Standing
from canonloc_ros.estimation.update import baselines
from canonloc_ros.settings.localizer import Settings
from canonloc_ros.solver import robust
from canonloc_ros.solver.coldstart import seat
from canonloc_ros.solver.geometry import Reason
from canonloc_ros.solver.geometry.rigidity import plainly_loose
from canonloc_ros.solver.locate import Options
from canonloc_ros.solver.noise import Noise
from canonloc_ros.solver.offsets import MAX_DEVICES
from canonloc_ros.solver.problem import Problem

STRIKES = 2  # rejections in a row after which a link counts against its node's place
TROUBLED = 0.3  # the share of such links that puts the place in doubt
WAVES = 3  # of newcomers that lean on the newcomers before them


@dataclass(frozen=True, eq=False)
class Places:
    positions: Floats  # (n, d) NaN for the nodes that stay as they are
    lag: float = 0.0  # s since the links that gave them


class Placer:
    def __init__(self, background: Executor | None) -> None:
        self._searcher = Searcher(background)
        self._proposal: Finding | None = None
        self._seated = -np.inf
        self._attempts = 0  # searches in a row that began with no node placed

    def propose(
        self, names: tuple[str, ...], problem: Problem, y: Floats, other: Floats, settings: Settings
    ) -> None:
        moves = better(problem, y, other, settings.loss == "robust")
        self._proposal = Finding(names, y, np.where(moves[:, None], other, np.nan))

    def find(
        self,
        snapshot: Snapshot,
        whole: Observed,
        graph: Graph,
        motion: Motion,
        standing: Standing,
        level: NoiseLevel,
        settings: Settings,
    ) -> Places:
        """`whole` holds the raw links of all the snapshot's nodes."""
        time, slots, bounded = snapshot.time, snapshot.nodes, settings.loss == "robust"
        y = motion.positions_of(slots)
        waiting, retry = np.isnan(y[:, 0]), time - self._seated >= SOONEST
        struck = whole.count(graph.strikes[whole.rows] >= STRIKES)
        strays = struck > 0
        if waiting.any() or strays.any():
            links = whole.count(np.ones(len(whole.rows), bool))
            strays &= ~waiting & (struck >= TROUBLED * links)
            retry |= bool(np.any(waiting & (links > standing.links(slots))))
            loose = plainly_loose(whole.problem) if np.any(waiting & (links > 0)) else None
            loose = np.full(len(y), Reason.FEW_LINKS) if loose is None else loose
            standing.record(slots[waiting], loose[waiting], links[waiting])
            waiting &= loose == Reason.NONE
        places = np.full(y.shape, np.nan)
        if strays.any():  # links from before a move would vouch for the old place
            whole = whole.with_links(~graph.overdue(time)[whole.rows])
        if len(motion.slots) and (strays.any() or (retry and waiting.any())):
            self._seated, problem = time, whole.less_offsets(motion.offsets).problem
            places = seat_nodes(problem, y, waiting | strays, bounded)
            if np.isfinite(places[strays]).any():
                other = np.where(np.isnan(places), y, places)
                places[strays & ~better(problem, y, other, bounded)] = np.nan
        troubled = slots[(waiting | strays) & np.isnan(places[:, 0])]
        # Where the links fit the stated noise, no other basin can fit clearly better.
        suspect = len(motion.slots) > 0 and (
            struck.sum() > 0.004 * len(whole.rows) or level.estimated or level.excess.sigma > 1.0
        )
        if (suspect or len(troubled)) and self._searcher.due(time, troubled, whole.problem):
            names, offsets = snapshot.ids + snapshot.anchor_ids, motion.offsets[snapshot.slots]
            y = np.where(np.isnan(places), y, places)
            options = _options(snapshot, level, settings, afresh=self._doubts_noise(motion, level))
            options = replace(options, baselines=baselines(graph, snapshot)[0])
            job = partial(search, whole.problem, names, y, offsets, options)
            self._searcher.start(time, troubled, whole.problem, job)
        finding, self._proposal = self._searcher.collect() or self._proposal, None
        if finding is None:
            return Places(places)
        length = float(np.median(whole.problem.ranges)) if len(whole.rows) else 0.0
        return self._adopt(finding, places, snapshot, motion, level, length)

    def _doubts_noise(self, motion: Motion, level: NoiseLevel) -> bool:
        """Whether a search should estimate the noise itself: at first, and when the last failed."""
        self._attempts = 0 if len(motion.slots) else self._attempts + 1
        return self._attempts > level.mature

    def _adopt(
        self,
        finding: Finding,
        places: Floats,
        snapshot: Snapshot,
        motion: Motion,
        level: NoiseLevel,
        length: float,
    ) -> Places:
        index = {name: k for k, name in enumerate(snapshot.ids + snapshot.anchor_ids)}
        points = np.array([index.get(name, -1) for name in finding.names], np.intp)
        rows = points[: len(finding.after)]
        present = (rows >= 0) & (rows < len(places))
        now = np.full(finding.after.shape, np.nan)
        now[present] = motion.positions_of(snapshot.nodes)[rows[present]]
        found = finding.places(now)
        moved = present & np.isfinite(found[:, 0])
        places[rows[moved]] = found[moved]
        first = not len(motion.slots)
        if finding.offsets is not None and (first or motion.reuses_links):
            motion.offsets[:] = np.median(finding.offsets)
            motion.offsets[snapshot.slots[points[points >= 0]]] = finding.offsets[points >= 0]
        if first and moved.any():
            level.suggest(finding.noise, finding.scale, length)
        return Places(places, snapshot.time - self._searcher.started if moved.any() else 0.0)


def _options(snapshot: Snapshot, level: NoiseLevel, settings: Settings, afresh: bool) -> Options:
    too_many = settings.offset == "device" and len(snapshot.slots) > MAX_DEVICES
    return Options(
        robust=settings.loss == "robust",
        estimate_noise=level.estimated and afresh,
        noise=level.noise or Noise(),
        offset="common" if too_many else settings.offset,
        side=snapshot.layout.side,
    )


def seat_nodes(problem: Problem, y: Floats, wanted: Bools, bounded: bool) -> Floats:
    """(n, d) a place for each wanted node whose placed neighbours agree on one; else NaN."""
    y = np.where(wanted[:, None], np.nan, y)
    for _ in range(WAVES):
        rows = np.flatnonzero(wanted & np.isnan(y[:, 0]))
        if not len(rows):
            break
        seats = seat(problem, y, rows, robust=bounded)
        spare = seats.links - problem.dim + problem.pinned[rows]
        good = (spare > 0) & (2.0 * seats.costs[:, 0] < 0.5 * robust.SATURATION * spare)
        if not good.any():
            break
        y[rows[good]] = seats.places[good, 0]
    return np.where(wanted[:, None], y, np.nan)
