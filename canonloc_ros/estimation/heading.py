"""A body's pose, from a Gaussian over its middle and the free number g that stands for its heading.

Restricted to the unit circle, that Gaussian is a density of the yaw: flat if nothing is known, and
with two peaks if the ranges see only one component of g. It is integrated numerically.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from canonloc_ros.arrays import Floats
from canonloc_ros.model.gaussian import Gaussian
from canonloc_ros.solver.geometry.result import FITS

SIZE = 0.1  # how far the modulus of g may be off 1: a wrong wheel radius, or arms from a tape
WIDE = 1.0  # rad; a heading that may be further off than this would send a robot astray
RISK = 1e-3  # the chance of that at which it still counts as known

# Angles from the likeliest one, dense near it, and the arc that each stands for.
_EDGES = math.pi * np.linspace(-1.0, 1.0, 242) ** 3
_ANGLES, _ARCS = 0.5 * (_EDGES[1:] + _EDGES[:-1]), np.diff(_EDGES)


@dataclass(frozen=True, eq=False)
class Pose:
    """Of a body's origin, in the solver's coordinates."""

    position: Floats  # (d,)
    yaw: float
    covariance: Floats  # (d + 1, d + 1) position, then yaw
    risk: float  # the chance that the yaw is far off
    fits: bool  # the ranges agree with the size of the body and with the scale of its odometry
    velocity: Gaussian

    @property
    def known(self) -> bool:
        return self.fits and self.risk < RISK

    def beside(self, rival: Pose, share: float) -> Pose:
        """With the doubt that this share of a rival adds."""
        turn = math.remainder(rival.yaw - self.yaw, math.tau)
        step = np.append(rival.position - self.position, turn)
        covariance = self.covariance + share * np.outer(step, step)
        risk = self.risk + share**2 * (1.0 if abs(turn) > WIDE else rival.risk)
        return replace(self, covariance=covariance, risk=risk)


def pose_of(joint: Gaussian, centre: Floats, velocity: Gaussian) -> Pose:
    """`joint` is of the middle (d) and of the heading (2). `centre` is that middle in the body."""
    d = len(joint.mean) - 2
    mean, spread = joint.mean[d:], joint.covariance[d:, d:] + 1e-12 * np.eye(2)
    angles = math.atan2(mean[1], mean[0]) + _ANGLES
    rays = np.column_stack([np.cos(angles), np.sin(angles)])
    inverses = np.linalg.inv(spread + SIZE**2 * rays[:, :, None] * rays[:, None])
    pulls = (inverses @ (rays - mean)[:, :, None])[..., 0]
    squares = (pulls * (rays - mean)).sum(axis=1)
    fits = bool(squares.min() < FITS)
    weights = _ARCS * np.sqrt(np.linalg.det(inverses)) * np.exp(0.5 * (squares.min() - squares))
    weights = weights / weights.sum() if fits else _ARCS / math.tau

    # At each angle: the middle given that heading, and from there back along the arm.
    cross = joint.covariance[:d, d:] * fits
    places = joint.mean[:d] + pulls @ cross.T
    places[:, :2] -= rays * centre[0] + rays[:, ::-1] * [-centre[1], centre[1]]
    places[:, 2:] -= centre[2:d]
    position, (x, y) = weights @ places, weights @ rays
    yaw = math.atan2(y, x)
    turns = (angles - yaw + math.pi) % math.tau - math.pi
    steps = np.column_stack([places - position, turns])
    covariance = (steps.T * weights) @ steps
    covariance[:d, :d] += (
        joint.covariance[:d, :d] - cross @ np.tensordot(weights, inverses, 1) @ cross.T
    )
    covariance[d, d] += weights @ _ARCS**2 / 12.0
    return Pose(
        position, yaw, covariance, float(weights[np.abs(turns) > WIDE].sum()), fits, velocity
    )


def fitted_pose(places: Floats, covariances: Floats, velocity: Gaussian, arms: Floats) -> Pose:
    """From antennas (n, d) that were placed one by one, with their covariances and their arms."""
    (n, d), centre = places.shape, arms.mean(axis=0)
    x, y = (arms - centre)[:, :2].T
    design = np.array([[x, -y], [y, x]]).transpose(2, 0, 1)
    weighted = np.linalg.solve(covariances[:, :2, :2] + 1e-12 * np.eye(2), design)
    spread = np.linalg.inv(2.0 * np.eye(2) + np.einsum("nai,naj->ij", design, weighted))
    middle, covariance = places.mean(axis=0), np.zeros((d + 2, d + 2))
    heading = spread @ np.einsum("nai,na->i", weighted, (places - middle)[:, :2])
    # Antennas that hear the same devices share much of their error, so it does not average out.
    covariance[:d, :d], covariance[d:, d:] = covariances.sum(axis=0) / n, spread
    return pose_of(Gaussian(np.append(middle, heading), covariance), centre, velocity)
