"""Takes down what the tracker says in each epoch."""

from __future__ import annotations

import math
from collections import Counter, defaultdict
from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from canonloc_ros.arrays import Bools
from canonloc_ros.evaluation.poses import UPPER
from canonloc_ros.evaluation.replay import INSTANT, Epoch
from canonloc_ros.evaluation.spool import VERDICTS, Spool
from canonloc_ros.evaluation.tallies import LinkTally, Remarks, Sample
from canonloc_ros.model.estimate import AMBIGUOUS, LOCALIZED, UNLOCALIZABLE, Estimate, Links
from canonloc_ros.model.fusion import link_keys
from canonloc_ros.model.proved import within_ellipse
from canonloc_ros.model.readings import Readings
from canonloc_ros.model.site_map import SiteMap
from canonloc_ros.solver.lookup import look_up
from canonloc_ros.solver.median import median
from canonloc_ros.sources.records import Position

STATUSES = (LOCALIZED, AMBIGUOUS, UNLOCALIZABLE)
FITS = ("good", "poor", "untested")


@dataclass
class NodeLog:
    """One node, over the epochs that brought it a new reading."""

    statuses: Counter[str] = field(default_factory=Counter)
    reasons: Remarks = field(default_factory=lambda: Remarks(4))
    within_ellipse: int = 0  # epochs in which the global optimum was proved to be
    heard: float = -math.inf  # the time of its last reading


class Journal:
    """Poses go to the spool. The rest is tallied, over the epochs that had new readings."""

    def __init__(self, spool: Spool, rate: float) -> None:
        self.spool = spool
        self._names: tuple[str, ...] = ()
        self._numbers = np.empty(0, np.int64)
        self._rows: dict[str, int] = {}  # among those names, of each id that readings use
        self.rate = rate
        self.has_robots = False  # bodies or odometry went into the poses
        self.driven: set[str] = set()  # the ids that have odometry
        self.carriers: dict[str, str] = {}  # the body of each antenna
        self.start = math.nan  # the time of epoch 0
        self.last_tick = -1  # the epoch that took the last reading
        self.dim = 2
        self.link_timeout = 0.0  # the longest that was in effect, s
        self.readings = self.solves = self.refutations = 0
        self.optimal_steps = self.windows = self.optimal_windows = 0
        self.sigmas = Sample(1000)  # of the median link in each solve
        self.verdicts: Counter[str] = Counter()
        self.fits: Counter[str] = Counter()
        self.failures, self.advice = Remarks(), Remarks()
        self.nodes: defaultdict[int, NodeLog] = defaultdict(NodeLog)
        self.anchors: dict[str, Position] = {}  # where each stood last, heard or not
        self.links, self.residuals = LinkTally(), Sample()
        self.last: Estimate | None = None
        self.smoothed = False  # the poses are from the whole recording, not the tracker's
        # As at the end of the run.
        self.frame, self.scale = "", 1.0
        self.offsets: Mapping[str, float] = {}
        self.site_map: SiteMap | None = None
        self.mirrorable = False  # the frame is a survey's, whose handedness no range shows

    def add(self, epoch: Epoch) -> None:
        if epoch.tick == 0:
            self.start = epoch.time
        if epoch.readings:
            self.last_tick = epoch.tick
            self.readings += len(epoch.readings)
            self.solves += 1
        estimate = epoch.estimate
        if estimate is None:
            if epoch.readings:
                self.failures.add(epoch.failure)
                self.verdicts["unknown"] += 1
                self.fits["untested"] += 1
            return
        if estimate.names != self._names:
            self._names = estimate.names
            self._numbers = np.array([self.spool.node(name) for name in self._names], np.int64)
            rows = {name: row for row, name in enumerate(self._names)}
            self._rows = {k: rows[body] for k, body in self.carriers.items() if body in rows} | rows
        statuses, verdicts = estimate.statuses, _node_verdicts(estimate)
        fresh = estimate.fresh
        if fresh is None:
            fresh = np.array([status == LOCALIZED for status in statuses], bool)
        if posed := np.count_nonzero(fresh):
            self._spool_poses(epoch, estimate, fresh, verdicts)
        if epoch.readings:
            self._tally(epoch, estimate)
        if epoch.readings or posed:
            counts = [*map(verdicts.count, range(len(VERDICTS))), *map(statuses.count, STATUSES)]
            self.spool.append(
                "epochs", [(epoch.tick, *(k / max(len(statuses), 1) for k in counts))]
            )

    def _spool_poses(
        self, epoch: Epoch, estimate: Estimate, fresh: Bools, verdicts: list[int]
    ) -> None:
        n, dim = estimate.positions.shape
        rows = np.full((n, 18), np.nan)
        rows[:, 0], rows[:, 1], rows[:, 2] = self._numbers[:n], epoch.tick, estimate.time
        rows[:, 3 : 3 + dim], rows[:, 12] = estimate.positions, verdicts
        covariances = np.full((n, 3, 3), np.nan)
        covariances[:, :dim, :dim] = estimate.covariances
        rows[:, 6:12] = covariances[:, UPPER[0], UPPER[1]]
        if estimate.yaws is not None and estimate.pose_covariances is not None:
            headed, with_yaw = np.isfinite(estimate.yaws), estimate.pose_covariances[:, dim]
            if np.count_nonzero(headed):
                rows[:, 13], rows[headed, 17] = estimate.yaws, with_yaw[headed, dim]
                rows[headed, 14 : 14 + dim] = with_yaw[headed, :dim]
        self.spool.append("poses", rows[fresh])

    def _tally(self, epoch: Epoch, estimate: Estimate) -> None:
        self.last, self.link_timeout = estimate, max(self.link_timeout, estimate.link_timeout)
        self.dim = max(self.dim, estimate.positions.shape[1])
        self.frame, self.scale, self.offsets = estimate.frame, estimate.scale, estimate.offsets
        self.site_map, self.mirrorable = estimate.site_map, bool(estimate.frame)
        self.refutations += estimate.refuted
        # An empty cost is trivially at its optimum, which is not worth counting as a proof.
        self.verdicts[estimate.certificate.verdict if estimate.problem.n else "unknown"] += 1
        self.fits[estimate.fit.verdict] += 1
        self.optimal_steps += estimate.dual is not None and bool(estimate.dual.definite)
        self.windows += estimate.window is not None
        self.optimal_windows += estimate.window is not None and estimate.window.optimal
        for sentence in estimate.advice:
            self.advice.add(sentence)
        if len(estimate.links.sigmas):
            self.sigmas.add(np.array([median(estimate.links.sigmas)]))
        new = self._renewed(epoch.readings, estimate.links) & np.isfinite(estimate.links.residuals)
        new &= not estimate.refuted  # a fault of the site is no link's
        self.links.add(self._numbers, estimate.links, new)
        self.residuals.add(estimate.links.residuals[new])
        ages = np.zeros(len(estimate.ids)) if estimate.ages is None else estimate.ages
        heard = (estimate.time - ages).tolist()
        within = within_ellipse(estimate).tolist()
        for node, time, status, reason, proved in zip(
            self._numbers.tolist(), heard, estimate.statuses, estimate.reasons, within, strict=False
        ):
            log = self.nodes[node]
            if time > log.heard + INSTANT:
                log.heard = time
                log.statuses[status] += 1
                log.within_ellipse += proved
                if reason and status != LOCALIZED:
                    log.reasons.add(reason)

    def _renewed(self, readings: Readings, links: Links) -> Bools:
        """The links with a new reading. An old one is not counted again while it ages."""
        rows, unknown = self._rows, len(self._names)
        first, second = (
            np.array([rows.get(str(name), unknown) for name in ids.tolist()], np.int64)
            for ids in (readings.first, readings.second)
        )
        heard = link_keys(first, second)
        heard.sort()
        return look_up(heard, link_keys(links.first, links.second))[1]


def _node_verdicts(estimate: Estimate) -> list[int]:
    """Index into VERDICTS of the verdict on each node's part of the network."""
    worst: dict[int, int] = {}  # a body has the weakest of its antennas'
    for node, verdict in zip(estimate.solved.tolist(), estimate.certificate.verdicts, strict=True):
        worst[node] = max(worst.get(node, 0), VERDICTS.index(verdict))
    return [worst.get(node, VERDICTS.index("unknown")) for node in range(len(estimate.ids))]
