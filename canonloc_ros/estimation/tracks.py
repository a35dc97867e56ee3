"""One step of tracking: predict, place what has no place, solve, and judge the geometry."""

from __future__ import annotations

import math
from concurrent.futures import Executor
from dataclasses import dataclass, replace

import numpy as np

from canonloc_ros.arrays import Floats, Ints
from canonloc_ros.estimation.motion import JointMotion, Motion, SeparateMotion
from canonloc_ros.estimation.network import Network, Snapshot
from canonloc_ros.estimation.noise_level import NoiseLevel
from canonloc_ros.estimation.observed import Observed
from canonloc_ros.estimation.placement import STRIKES, Placer
from canonloc_ros.estimation.standing import Standing
from canonloc_ros.estimation.update import baselines, observe, update
from canonloc_ros.solver.dual import DualResult, minimize
from canonloc_ros.solver.geometry import Geometry, Status
from canonloc_ros.solver.problem import Problem
from canonloc_ros.solver.robust import TRUSTED

JOINT = (100, 130)  # unknowns below which one joint filter is taken up, and above which given up
UNKNOWN = 300.0  # in sigmas of range noise: the spread of a position that nothing is known of


@dataclass(frozen=True, eq=False)
class Step:
    """What a step leaves to report."""

    snapshot: Snapshot
    geometry: Geometry  # of all the snapshot's nodes
    solved: Ints  # the nodes that have a place, in the order of `motion` and `observed`
    motion: Motion
    observed: Observed  # their live links, as weighted, with offsets taken off
    optimum: Floats  # the minimum of those links alone that is next to the tracked positions
    level: NoiseLevel
    dual: DualResult | None


class Tracks:
    def __init__(self, network: Network, background: Executor | None) -> None:
        self._network, self._background = network, background
        self._level = NoiseLevel(network.settings)
        self._time = -math.inf
        self._start_over(2)

    def forget_noise(self) -> None:
        self._level = NoiseLevel(self._network.settings)

    def propose(self, names: tuple[str, ...], problem: Problem, y: Floats, other: Floats) -> None:
        if problem.dim == self._motion.positions.shape[1]:
            self._placer.propose(names, problem, y, other, self._network.settings)

    def step(self, time: float) -> Step:
        level, settings = self._level, self._network.settings
        gone, graph = self._network.advance(time, level.noise), self._network.graph
        self._standing.forget(gone)
        # The positions are for the instant of the newest reading, where there is a new one.
        time = max(graph.times[graph.unused].max(), self._time) if graph.unused.any() else time
        snapshot = self._predict(float(time), gone)
        motion, standing = self._motion, self._standing
        whole = observe(graph, snapshot, motion, level)
        places = self._placer.find(snapshot, whole, graph, motion, standing, level, settings)
        if len(placed := snapshot.nodes[np.isfinite(places.positions[:, 0])]):
            graph = self._network.graph = graph.without_overdue(placed, time)
            whole = observe(graph, snapshot, motion, level)
        dual = self._solve(snapshot, whole, places.positions, places.lag)
        if len(motion.slots) and standing.due(time, motion.slots, self._links(snapshot, whole)):
            moved = self._judge(snapshot, whole)
            if np.isfinite(moved).any():
                dual = self._solve(snapshot, whole, moved, 0.0)
                self._judge(snapshot, whole)
        graph.unused[:] = False
        links, optimum = self._links(snapshot, whole), motion.positions
        if len(links.rows) and not motion.reuses_links:
            optimum = minimize(
                links.problem, optimum, tolerance=1e-6, max_iterations=10, verify=False
            ).positions
        if links.unused.any():
            level.learn(graph, links, optimum, settings.acceleration)
        return Step(
            snapshot,
            standing.geometry(snapshot.nodes, motion.positions_of(snapshot.nodes)),
            np.searchsorted(snapshot.nodes, motion.slots),
            motion,
            links,
            optimum,
            level,
            dual,
        )

    def _start_over(self, dim: int) -> None:
        settings = self._network.settings
        offsets = np.zeros(settings.max_nodes)
        self._motion: Motion = JointMotion(dim, offsets, settings.acceleration, settings.offset)
        self._standing, self._placer = Standing(settings.max_nodes), Placer(self._background)
        self._origin: Floats | None = None
        self._kept: Observed | None = None

    def _predict(self, time: float, gone: Ints) -> Snapshot:
        snapshot = self._network.snapshot(time, self._origin)
        dim = len(snapshot.layout.origin)
        if dim != self._motion.positions.shape[1]:
            self._start_over(dim)
            snapshot = self._network.snapshot(time, None)
        if self._origin is None and snapshot.anchor_ids and snapshot.ids:
            self._origin = snapshot.layout.places.mean(axis=0)
        motion = self._motion
        motion.acceleration = self._network.settings.acceleration
        motion.forget_offsets(gone)
        staying = np.zeros(len(motion.offsets), bool)
        staying[snapshot.nodes], staying[gone] = True, False
        if not staying[motion.slots].all():
            motion.retain(np.flatnonzero(staying[motion.slots]))
        self._fit_filter(snapshot)
        self._motion.predict(time - self._time if len(self._motion.slots) else 0.0)
        self._time, self._kept = time, None
        return snapshot

    def _fit_filter(self, snapshot: Snapshot) -> None:
        """Change between the joint and the separate filter as the network grows and shrinks."""
        settings, old = self._network.settings, self._motion
        dim, heard = old.positions.shape[1], snapshot.ages <= settings.link_timeout
        unknowns = dim * int(heard.sum()) + len(snapshot.slots) * (settings.offset == "device")
        if self._level.persistence.share > (0.1 if old.reuses_links else 0.3):
            unknowns += len(self._network.graph) // 2
        if old.reuses_links and unknowns < JOINT[0]:
            self._motion = JointMotion(dim, old.offsets, settings.acceleration, settings.offset)
        elif not old.reuses_links and unknowns > JOINT[1]:
            self._motion = SeparateMotion(dim, old.offsets, settings.acceleration)
        if self._motion is not old and len(old.slots):
            spread = 10.0 * math.sqrt(float(old.covariances.max()))
            self._motion.place(old.slots, old.positions, spread)
            self._motion.velocities = old.velocities

    def _links(self, snapshot: Snapshot, whole: Observed) -> Observed:
        """The live links among the placed nodes, weighted by their latest trust."""
        if self._kept is None:
            motion, graph = self._motion, self._network.graph
            links = whole.with_sensors(motion.has(snapshot.nodes)).less_offsets(motion.offsets)
            misfits = links.problem.misfits(motion.positions)
            self._kept = links.weighted(graph.trust[links.rows], misfits)
        return self._kept

    def _solve(
        self, snapshot: Snapshot, whole: Observed, places: Floats, lag: float
    ) -> DualResult | None:
        """Start afresh the nodes that have `places`, which are `lag` seconds old, and update."""
        motion, graph, level = self._motion, self._network.graph, self._level
        placed = np.isfinite(places[:, 0])
        restarted = np.zeros(len(snapshot.slots), bool)
        restarted[: len(placed)] = placed
        if placed.any():
            spread = UNKNOWN * float(np.median(whole.problem.sigmas)) + lag * motion.first_speed
            motion.place(snapshot.nodes[placed], places[placed], spread)
            self._standing.forget(snapshot.nodes[placed])
            touched = restarted[whole.problem.i] | restarted[whole.problem.j]
            graph.strikes[whole.rows[touched]] = graph.mean_misfits[whole.rows[touched]] = 0
            graph.unused[whole.rows[touched]] = True
        has = motion.has(snapshot.nodes)
        links = replace(whole, unused=graph.unused[whole.rows]).with_sensors(has)
        if isinstance(motion, JointMotion):
            motion.model_errors(graph, level.sigmas(graph, slice(None)), level.persistence)
            if self._network.settings.offset != "none":
                self._hear_baselines(motion, snapshot)
            links = links.with_links(links.unused)
        self._kept = None
        if not len(links.rows):
            return None
        restarted = np.append(placed[has], restarted[len(placed) :])
        slack = np.where(restarted, (lag * motion.first_speed) ** 2, np.nan)
        credit, leeway = np.ones(len(links.rows)), math.inf
        if self._network.settings.loss == "robust":
            credit, leeway = level.persistence.credit(graph, links.rows), level.doubt.leeway
        dual, trust = update(motion, links.less_offsets(motion.offsets), slack, credit, leeway)
        rows = links.rows
        graph.trust[rows], graph.unused[rows] = trust, False
        graph.strikes[rows] = (graph.strikes[rows] + links.unused) * (trust < TRUSTED)
        return dual

    def _hear_baselines(self, motion: JointMotion, snapshot: Snapshot) -> None:
        graph, slots = self._network.graph, snapshot.slots[len(snapshot.ids) :]
        found, rows = baselines(graph, snapshot)
        new = graph.unused[rows]
        if new.any():
            variances, graph.unused[rows] = self._level.sigmas(graph, rows[new]) ** 2, False
            ends = slots[found.first[new]], slots[found.second[new]]
            motion.hear_baselines(*ends, found.excess[new], variances)

    def _judge(self, snapshot: Snapshot, whole: Observed) -> Floats:
        """Drop the nodes that the links no longer hold. Returns the places that `side` chose."""
        motion, links = self._motion, self._links(snapshot, whole)
        short = links.problem.misfits(motion.positions) > 0.0  # no blocked path explains these
        doubted = links.count(short & (self._network.graph.strikes[links.rows] >= STRIKES)) > 0
        inflation, side = self._level.doubt.inflation, snapshot.layout.side
        geometry = self._standing.assess(snapshot.time, motion, links, doubted, side, inflation)
        moved = np.full((len(snapshot.ids), motion.positions.shape[1]), np.nan)
        rows = np.searchsorted(snapshot.nodes, motion.slots[geometry.moved])
        moved[rows] = geometry.positions[geometry.moved]
        held = geometry.statuses != Status.UNLOCALIZABLE
        if not held.all():
            motion.retain(np.flatnonzero(held))
            self._kept = None
        return moved
