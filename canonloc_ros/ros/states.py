"""The nodes' poses and velocities as messages state them: no NaN in a covariance."""

from __future__ import annotations

from dataclasses import dataclass, fields

import numpy as np

from canonloc_ros.arrays import Floats, Ints
from canonloc_ros.model.estimate import Estimate
from canonloc_ros.sources.orientation import UNKNOWN_VARIANCE


@dataclass(frozen=True, eq=False)
class States:
    """What is not known has a huge variance."""

    positions: Floats  # (n, d)
    yaws: Floats  # (n,) NaN without a heading
    covariances: Floats  # (n, d + 1, d + 1) of position and yaw
    velocities: Floats  # (n, d) in the anchors' frame
    velocity_covariances: Floats  # (n, d, d)

    @classmethod
    def of(cls, estimate: Estimate) -> States:
        n, d = estimate.positions.shape
        yaws, covariances = np.full(n, np.nan), np.tile(UNKNOWN_VARIANCE * np.eye(d + 1), (n, 1, 1))
        covariances[:, :d, :d] = estimate.covariances
        if estimate.yaws is not None and estimate.pose_covariances is not None:
            known = _finite(estimate.yaws[:, None], estimate.pose_covariances)
            yaws[known], covariances[known] = estimate.yaws[known], estimate.pose_covariances[known]
        velocities, spreads = np.zeros((n, d)), np.tile(UNKNOWN_VARIANCE * np.eye(d), (n, 1, 1))
        if estimate.velocities is not None and estimate.velocity_covariances is not None:
            known = _finite(estimate.velocities, estimate.velocity_covariances)
            velocities[known] = estimate.velocities[known]
            spreads[known] = estimate.velocity_covariances[known]
        return cls(estimate.positions, yaws, covariances, velocities, spreads)

    def __getitem__(self, rows: Ints | list[int]) -> States:
        return States(*(getattr(self, field.name)[rows] for field in fields(self)))


def _finite(values: Floats, covariances: Floats) -> Ints:
    return np.flatnonzero(
        np.isfinite(values).all(axis=1) & np.isfinite(covariances).all(axis=(1, 2))
    )
