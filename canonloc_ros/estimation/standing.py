"""The status of linked nodes: the geometry of the live links, and what continuity adds to it.

A node that was localized cannot have jumped to a mirror image that has stayed far away. It keeps
its status until the two come close, or until its links speak against it.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from canonloc_ros.arrays import Bools, Floats, Ints
from canonloc_ros.estimation.scene import Belief, Scene
from canonloc_ros.solver.geometry import Geometry, Reason, Status, assess
from canonloc_ros.solver.geometry.result import APART
from canonloc_ros.solver.problem import Problem
from canonloc_ros.solver.robust import TRUSTED

PERIODS = (0.5, 1.5)  # s between assessments; the longer while every node has links to spare
FAR = 4.0 * APART  # squared Mahalanobis distance of a mirror image that continuity rules out


class Standing:
    """Arrays are by slot."""

    def __init__(self, capacity: int) -> None:
        self._reasons = np.full(capacity, Reason.SEARCHING, int)
        self._links = np.zeros(capacity, int)
        self._gaps = np.full((capacity, 3), np.nan)  # from a node to its alternative
        self._assessed, self._period = -np.inf, PERIODS[0]

    def forget(self, slots: Ints) -> None:
        """These nodes have no history."""
        self._reasons[slots] = Reason.SEARCHING

    def judge(self, scene: Scene, belief: Belief) -> Floats:
        """Add to the belief's reasons. Returns (n, d) the places that `side` prefers, else NaN."""
        moved = np.full(belief.positions.shape, np.nan)
        judged = np.isfinite(belief.positions[:, 0]) & ~belief.weighed
        self.forget(scene.slots[: scene.n][~judged])
        if not np.count_nonzero(judged):
            return moved
        nodes = np.flatnonzero(judged)
        whole = replace(
            scene.problem, ranges=belief.ranges, sigmas=belief.floors / np.sqrt(belief.blocked)
        )
        (problem, links), slots = whole.with_sensors(judged), scene.slots[nodes]
        trust, y = (belief.trust / belief.blocked)[links], belief.positions[nodes]
        trusted = problem.at_nodes(trust >= TRUSTED)
        if self._due(scene.time, slots, trusted, problem.dim):
            geometry = assess(problem, y, trust, scene.layout.side).given(belief.covariances[nodes])
            reasons = self._with_continuity(
                scene.time, slots, geometry, problem, trust, belief, nodes
            )
            reasons[geometry.moved] = Reason.ANCHOR_MIRROR
            moved[nodes[geometry.moved]] = geometry.positions[geometry.moved]
            alternatives = np.where(
                geometry.moved[:, None], geometry.positions, geometry.alternatives
            )
            self._reasons[slots], self._links[slots] = reasons, trusted
            self._gaps[slots, : problem.dim] = alternatives - y
            ample = not reasons.any() and trusted.min() > 3 * problem.dim
            self._assessed, self._period = scene.time, PERIODS[int(ample)]
        worse = self._reasons[slots] > belief.reasons[nodes]
        belief.reasons[nodes[worse]] = self._reasons[slots[worse]]
        belief.alternatives[nodes[worse]] = (y + self._gaps[slots, : problem.dim])[worse]
        return moved

    def _due(self, time: float, slots: Ints, links: Floats, dim: int) -> bool:
        before, reasons = self._links[slots], self._reasons[slots]
        weakened = (links < before) & (links <= dim + 1)
        hopeful = (links > before) & (reasons >= Reason.MIRROR)
        changed = weakened | hopeful | (reasons == Reason.SEARCHING)
        return time - self._assessed >= self._period - 1e-6 or bool(changed.any())

    def _with_continuity(
        self,
        time: float,
        slots: Ints,
        geometry: Geometry,
        problem: Problem,
        trust: Floats,
        belief: Belief,
        nodes: Ints,
    ) -> Ints:
        reasons = geometry.reasons.copy()
        localized = reasons < Reason.MIRROR
        held = (self._reasons[slots] < Reason.MIRROR) & (geometry.statuses == Status.AMBIGUOUS)
        held &= (reasons != Reason.PATCH) & (reasons != Reason.NOT_UNIQUE)  # may have more places
        short = (trust < TRUSTED) & (problem.misfits(belief.positions[nodes]) > 0.0)
        held &= problem.at_nodes(short) == 0  # no blocked path explains these
        if held.any():
            rows = nodes[held]
            gaps = geometry.alternatives[held] - belief.positions[rows]
            travel = (time - self._assessed) * belief.velocities[rows]
            held[held] = _out_of_reach(gaps, travel, belief.covariances[rows])
            unsure = np.append(~(localized | held), np.zeros(len(problem.anchors), bool))
            held &= (
                problem.at_nodes((unsure[problem.i] | unsure[problem.j]) & (trust >= TRUSTED)) == 0
            )
        reasons[held] = Reason.HELD
        return reasons


def _out_of_reach(gaps: Floats, travel: Floats, covariances: Floats) -> Bools:
    """Whether each alternative is further than the node's error and its travel could bridge."""
    known, gaps = np.isfinite(gaps[:, 0]), np.nan_to_num(gaps)
    # A node and its mirror image close in at twice its speed.
    left = 1.0 - 2.0 * np.abs((travel * gaps).sum(axis=1)) / ((gaps * gaps).sum(axis=1) + 1e-300)
    distances = np.einsum("na,nab,nb->n", gaps, np.linalg.pinv(covariances, hermitian=True), gaps)
    return known & (np.maximum(left, 0.0) ** 2 * distances > FAR)
