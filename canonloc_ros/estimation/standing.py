"""Each tracked node's status: the geometry of the live links, and what continuity adds to it.

A node that was localized cannot have jumped to a mirror image that has stayed far away. It keeps
its status until the two come close, or until its links speak against it.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from canonloc_ros.arrays import Bools, Floats, Ints
from canonloc_ros.estimation.motion import Motion
from canonloc_ros.estimation.observed import Observed
from canonloc_ros.solver.geometry import Geometry, Reason, Status, assess
from canonloc_ros.solver.robust import TRUSTED

PERIOD = 0.5  # s between assessments while nothing calls for one
LONG_PERIOD = 1.5  # and while every node is localized with links to spare
GRACE = 0.25  # s for which rejected readings alone do not cost a node its status
PATIENCE = 2.0  # s for which they do not cost it its track
FAR = 36.0  # squared Mahalanobis distance of a mirror image that continuity rules out


class Standing:
    """Arrays are by slot."""

    def __init__(self, capacity: int) -> None:
        self._reasons = np.full(capacity, Reason.FEW_LINKS, int)
        self._links = np.zeros(capacity, int)
        self._gaps = np.full((capacity, 3), np.nan)  # from a node to its alternative
        self._sure = np.full(capacity, -np.inf)  # when it was last known to be in its true place
        self._assessed, self._period, self._holding = -np.inf, PERIOD, False

    def forget(self, slots: Ints) -> None:
        """These nodes have no history."""
        self._reasons[slots], self._sure[slots] = Reason.FEW_LINKS, -np.inf
        self._assessed = -np.inf if len(slots) else self._assessed

    def due(self, time: float, slots: Ints, observed: Observed) -> bool:
        if self._holding or time - self._assessed >= self._period - 1e-6:
            return True
        links, before = observed.count(observed.trust >= TRUSTED), self._links[slots]
        weakened = (links < before) & (links <= observed.problem.dim + 1)
        hopeful = (links > before) & (self._reasons[slots] >= Reason.MIRROR)
        return bool(np.any(weakened | hopeful))

    def assess(
        self,
        time: float,
        motion: Motion,
        observed: Observed,
        doubted: Bools,
        side: Floats | None,
        inflation: float,
    ) -> Geometry:
        """Of the motion's nodes. `doubted` (n,) marks those with a link that stays short."""
        problem, slots, y = observed.problem, motion.slots, motion.positions
        problem = replace(problem, sigmas=inflation * problem.sigmas)
        geometry = assess(problem, y, observed.trust, side).given(motion.covariances)
        gaps, elapsed = geometry.alternatives - y, time - self._sure[slots]
        trusted, links = (
            observed.count(observed.trust >= TRUSTED),
            observed.count(observed.trust >= 0.0),
        )
        reasons = geometry.reasons.copy()
        # A track outlasts a burst of bad readings: its growing spread lets good ones back in.
        reasons[(reasons == Reason.REJECTED_LINKS) & (elapsed <= PATIENCE)] = Reason.OUTVOTED
        reasons[(reasons < Reason.MIRROR) & _too_vague(motion, observed, links, inflation)] = (
            Reason.VAGUE
        )
        localized = reasons < Reason.MIRROR
        held = ~localized & (self._reasons[slots] < Reason.MIRROR) & ~geometry.moved
        graced = held & (trusted < links) & (elapsed <= GRACE)
        held &= ~doubted & (geometry.statuses == Status.AMBIGUOUS)
        held &= (reasons != Reason.PATCH) & (reasons != Reason.NOT_UNIQUE)  # may have more places
        if held.any():
            held[held] = _out_of_reach(gaps[held], motion, held, elapsed[held])
            held &= ~_leans_on(observed, ~(localized | held))
        self._sure[slots[localized | held]] = time
        reasons[held | graced] = Reason.HELD
        self._reasons[slots], self._links[slots] = reasons, trusted
        self._gaps[slots, : problem.dim] = gaps
        ample = not reasons.any() and trusted.min() > 3 * problem.dim
        self._period = LONG_PERIOD if ample else PERIOD
        self._assessed, self._holding = time, bool(np.any(graced | (reasons == Reason.VAGUE)))
        return replace(geometry, reasons=reasons)

    def geometry(self, slots: Ints, y: Floats) -> Geometry:
        """As last assessed, about the present positions."""
        geometry = Geometry.of(y, self._reasons[slots], self._links[slots])
        return replace(geometry, alternatives=y + self._gaps[slots, : y.shape[1]])

    def links(self, slots: Ints) -> Ints:
        """As last recorded."""
        return self._links[slots]

    def record(self, slots: Ints, reasons: Ints, links: Ints) -> None:
        """For nodes that have no place. A reason of NONE leaves the last one standing."""
        reasons = np.where(reasons == Reason.NONE, self._reasons[slots], reasons)
        enough = (reasons == Reason.FEW_LINKS) & (links >= 3)
        reasons[enough] = Reason.FLEX
        self._reasons[slots], self._links[slots] = reasons, links


def _leans_on(observed: Observed, unsure: Bools) -> Bools:
    """(n,) the nodes with a trusted link to one of these."""
    problem = observed.problem
    marked = np.append(unsure, np.zeros(len(problem.anchors), bool))
    return observed.count((marked[problem.i] | marked[problem.j]) & (observed.trust >= TRUSTED)) > 0


def _too_vague(motion: Motion, observed: Observed, links: Ints, inflation: float) -> Bools:
    """Whether a node's error is so large against its links that no ellipse describes it."""
    problem, n = observed.problem, observed.problem.n
    totals = (
        np.bincount(problem.i, problem.ranges, n) + np.bincount(problem.j, problem.ranges, n)[:n]
    )
    variances = np.einsum("naa->na", motion.covariances).copy()
    variances[problem.pinned, -1] = 0.0
    return inflation * np.sqrt(variances.sum(axis=1)) * links > 0.5 * totals


def _out_of_reach(gaps: Floats, motion: Motion, rows: Bools, elapsed: Floats) -> Bools:
    """Whether each alternative is further than the node's error and its travel could bridge."""
    known = np.isfinite(gaps[:, 0]) & np.isfinite(elapsed)
    gaps, elapsed = np.nan_to_num(gaps), np.where(known, elapsed, 0.0)
    inverses = np.linalg.pinv(motion.covariances[rows], hermitian=True)
    lengths = np.linalg.norm(gaps, axis=1)
    closing = np.abs(np.einsum("nd,nd->n", motion.velocities[rows], gaps)) / (lengths + 1e-300)
    travel = elapsed * (closing + 2.0 * np.sqrt(motion.speed_variances[rows]))
    left = np.maximum(1.0 - 2.0 * travel / (lengths + 1e-300), 0.0)
    return known & (left**2 * np.einsum("na,nab,nb->n", gaps, inverses, gaps) > FAR)
