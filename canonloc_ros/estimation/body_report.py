"""From an Estimate of antennas to one of the bodies that carry them.

The links, the fit and the certificate stay those of the antennas, each taken as a free point.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from canonloc_ros.advice.reasons import COASTING, describe, with_heading
from canonloc_ros.arrays import Bools, Floats, Ints
from canonloc_ros.estimation.heading import Pose, fitted_pose
from canonloc_ros.estimation.scene import Belief, Scene
from canonloc_ros.model.estimate import Estimate
from canonloc_ros.model.gaussian import Gaussian
from canonloc_ros.model.motion import freedoms
from canonloc_ros.solver.geometry import Geometry, Reason
from canonloc_ros.solver.robust import TRUSTED


class Bodies:
    """The scene's b bodies. A node on its own is one too, and keeps what was found of it."""

    def __init__(self, scene: Scene, belief: Belief, antennas: Geometry, vague: float) -> None:
        """`vague` is the share of the typical range beyond which an error has no ellipse."""
        assert scene.rigs is not None
        self._scene, self._belief, self._rigs = scene, belief, scene.rigs
        rigs, firsts = scene.rigs, scene.rigs.firsts
        self._poses: dict[int, Pose] = {}
        self.geometry = replace(
            Geometry.of(
                antennas.positions[firsts], antennas.reasons[firsts], antennas.links[firsts]
            ),
            alternatives=antennas.alternatives[firsts],
        )
        for body in np.flatnonzero(rigs.posed).tolist():
            own = np.flatnonzero(rigs.owners == body)
            self.geometry.links[body] = antennas.links[own].sum()
            if rigs.names[body] in belief.bodies:
                self._tracked(body, own, antennas, vague)
            else:
                self._assembled(body, own, antennas)
        for body, pose in self._poses.items():
            self.geometry.positions[body] = pose.position

    def _tracked(self, body: int, own: Ints, antennas: Geometry, vague: float) -> None:
        belief, problem, geometry = self._belief, self._scene.problem, self.geometry
        found = belief.bodies[self._rigs.names[body]]
        reason, alternative = found.reason, found.alternative
        judged = own[np.isfinite(belief.positions[own, 0]) & ~belief.weighed[own]]
        if len(judged):  # among other bodies it is as well fixed as its best antenna
            best = judged[belief.reasons[judged].argmin()]
            if belief.reasons[best] > reason:
                reason = int(belief.reasons[best])
                alternative = (
                    found.pose.position + belief.alternatives[best] - belief.positions[best]
                )
        if reason < Reason.MIRROR:
            touching = np.isin(problem.i, own) | np.isin(problem.j, own)
            ends = np.where(np.isin(problem.i, own), problem.j, problem.i)
            others = len(np.unique(ends[touching & (belief.trust >= TRUSTED)]))
            freedom = np.count_nonzero(freedoms(problem.pinned[own[:1]], problem.dim))
            if np.sqrt(found.pose.covariance[:2, :2].trace()) > vague * found.length:
                reason = Reason.VAGUE
            elif others <= freedom and reason != Reason.BY_SIDE:
                reason = Reason.HELD
            elif geometry.links[body] <= freedom + 1 and reason == Reason.NONE:
                reason = Reason.NO_REDUNDANCY
        if (antennas.reasons[own] == Reason.REFUTED).any():
            reason = Reason.REFUTED
        geometry.reasons[body], geometry.alternatives[body] = reason, alternative
        if reason < Reason.FEW_LINKS:
            self._poses[body] = found.pose
        else:
            geometry.positions[body] = np.nan

    def _assembled(self, body: int, own: Ints, antennas: Geometry) -> None:
        """From the antennas that are best off, where no track holds the body."""
        belief, best = self._belief, own[antennas.reasons[own].argmin()]
        self.geometry.reasons[body] = antennas.reasons[best]
        if antennas.reasons[best] >= Reason.FEW_LINKS:
            return
        own = own[antennas.statuses[own] == antennas.statuses[best]]
        own = own if antennas.reasons[best] < Reason.MIRROR else np.array([best])
        velocity = Gaussian(
            belief.velocities[own].mean(axis=0), belief.velocity_covariances[own].mean(axis=0)
        )
        pose = fitted_pose(
            belief.positions[own], belief.covariances[own], velocity, self._rigs.arms[own]
        )
        self._poses[body] = pose
        self.geometry.alternatives[body] = (
            pose.position + antennas.alternatives[best] - belief.positions[best]
        )

    @property
    def localized(self) -> Bools:
        """(n,) the antennas of the bodies that are."""
        return (self.geometry.reasons < Reason.MIRROR)[self._rigs.owners]

    def fold(self, estimate: Estimate) -> Estimate:
        scene, rigs, geometry = self._scene, self._rigs, self.geometry
        assert estimate.fresh is not None and estimate.velocities is not None
        assert estimate.velocity_covariances is not None
        b, firsts, dim = len(rigs.names), rigs.firsts, scene.layout.dim
        layout = replace(scene.layout, heights=scene.layout.heights[firsts] - rigs.arms[firsts, 2])
        statuses, reasons = describe(geometry, layout)
        localized, driven = geometry.reasons < Reason.MIRROR, rigs.driven(scene.time)
        ages = np.full(b, np.inf)
        np.minimum.at(ages, rigs.owners, scene.ages)
        positions, covariances = layout.to_frame(geometry.positions), estimate.covariances[firsts]
        velocities, doubts = estimate.velocities[firsts], estimate.velocity_covariances[firsts]
        yaws, poses = np.full(b, np.nan), np.full((b, dim + 1, dim + 1), np.nan)
        said, frames = list(reasons), {}
        for body in np.flatnonzero(~localized | ~driven).tolist():
            if not rigs.posed[body] or ages[body] > scene.timeouts[firsts[body]]:
                said[body] = estimate.reasons[firsts[body]]
        for body in np.flatnonzero(localized & (geometry.links == 0)).tolist():
            said[body] = COASTING
        for body in np.flatnonzero(np.isnan(positions[:, 0])).tolist():
            covariances[body] = velocities[body] = doubts[body] = np.nan
        for body, pose in self._poses.items():
            d, reckoning = len(pose.position), rigs.reckonings[body]
            poses[body] = _embedded(pose.covariance, np.r_[:d, dim], dim + 1)
            covariances[body] = poses[body, :dim, :dim]
            velocities[body] = np.pad(pose.velocity.mean, (0, dim - d))
            doubts[body] = _embedded(pose.velocity.covariance, np.arange(d), dim)
            if localized[body] and pose.known:
                yaws[body] = pose.yaw
                if reckoning is not None and driven[body]:
                    frames[rigs.names[body]] = reckoning.frame(
                        scene.time, positions[body], pose.yaw
                    )
            elif localized[body]:
                said[body] = with_heading(said[body], pose.fits, bool(driven[body]))
        points = np.append(rigs.owners, b + np.arange(len(scene.anchor_ids)))
        tracked = np.array([name in self._belief.bodies for name in rigs.names], bool)
        return replace(
            estimate,
            ids=rigs.names,
            positions=positions,
            covariances=covariances,
            statuses=statuses,
            reasons=tuple(said),
            links=replace(
                estimate.links,
                first=points[estimate.links.first],
                second=points[estimate.links.second],
            ),
            solved=rigs.owners[estimate.solved],
            bodies=tuple(np.flatnonzero(rigs.any(np.abs(rigs.arms).sum(axis=1) > 0.0)).tolist()),
            antennas=tuple(scene.ids[k] for k in estimate.solved),
            ages=ages,
            fresh=localized & (rigs.any(estimate.fresh) | (driven & tracked)),
            velocities=velocities,
            velocity_covariances=doubts,
            yaws=yaws,
            pose_covariances=poses,
            odometry_frames=frames,
        )


def _embedded(covariance: Floats, entries: Ints, size: int) -> Floats:
    """A known height has no variance."""
    whole = np.zeros((size, size))
    whole[entries[:, None], entries] = covariance
    return whole
