"""A yaw in ROS's terms: as a quaternion (x, y, z, w), and in a covariance of six axes."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from canonloc_ros.arrays import Floats

UNKNOWN_VARIANCE = 1e6  # of what is not estimated, such as roll, or z in a planar solve
_UNIT = 0.01  # how far the length of a quaternion that was typed with few digits is from 1


def wrapped(angles: Any) -> Floats:
    """The same angles, from -pi to pi."""
    return np.arctan2(np.sin(angles), np.cos(angles))


def yaw_of(x: float, y: float, z: float, w: float) -> float:
    """Where the x axis points, seen from above; NaN if this is no rotation."""
    if not abs(math.hypot(x, y, z, w) - 1) < _UNIT:
        return math.nan
    return math.atan2(2 * (w * z + x * y), w * w + x * x - y * y - z * z)


def stated_yaw(turn: Any) -> float:
    """Of a Quaternion message. The exact identity is what a sender of points leaves there."""
    return yaw_of(turn.x, turn.y, turn.z, turn.w) if turn.x or turn.y or turn.z else math.nan


def quaternions(yaws: Any) -> Floats:
    """(..., 4) of a level body; the identity where the yaw is NaN."""
    half = np.nan_to_num(yaws) / 2
    zero = np.zeros_like(half)
    return np.stack([zero, zero, np.sin(half), np.cos(half)], axis=-1)


def full_covariance(covariance: Floats, dim: int) -> Floats:
    """(..., 6, 6) in ROS's order, from that of `dim` coordinates and, if it is larger, the yaw."""
    axes = np.array([*range(dim), 5][: covariance.shape[-1]])
    full = np.tile(UNKNOWN_VARIANCE * np.eye(6), (*covariance.shape[:-2], 1, 1))
    full[..., axes[:, None], axes] = covariance
    return full
