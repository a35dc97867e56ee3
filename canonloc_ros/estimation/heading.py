"""A body's pose, from a Gaussian over its middle and the free number g that stands for its heading.

Restricted to the unit circle, that Gaussian is a density of the yaw: flat if nothing is known, and
with two peaks if the ranges see only one component of g. It is integrated numerically.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from canonloc_ros.arrays import Floats
from canonloc_ros.estimation.rigid import JERK, LEARNT, ONE, SLIP, VZ, G, K, Rigid, V, W, matrix
from canonloc_ros.model import reckoning as log
from canonloc_ros.model.gaussian import Gaussian
from canonloc_ros.solver.geometry.covariance import with_arcs
from canonloc_ros.solver.geometry.result import FITS

SIZE = 0.1  # how far the modulus of g may be off 1: a wrong wheel radius, or arms from a tape
WIDE = 1.0  # rad; a heading that may be further off than this would send a robot astray
RISK = 1e-3  # the chance of that at which it still counts as known
STRIDE = 0.1  # s of odometry that give a velocity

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

    def turned(self, variance: float) -> Pose:
        """With room for a turn that is too rare to count as a risk."""
        covariance = self.covariance.copy()
        covariance[-1, -1] += variance
        return replace(self, covariance=covariance)

    def beside(self, rival: Pose, share: float) -> Pose:
        """With the doubt that this share of a rival adds."""
        turn = math.remainder(rival.yaw - self.yaw, math.tau)
        step = np.append(rival.position - self.position, turn)
        covariance = self.covariance + share * np.outer(step, step)
        risk = self.risk + share**2 * (1.0 if abs(turn) > WIDE else rival.risk)
        return replace(self, covariance=covariance, risk=risk)


def poses_of(means: Floats, covariances: Floats, centres: Floats) -> list[Pose]:
    """Of b bodies. Their Gaussians (b, 2 d + 2) are of the middle, the heading and the velocity.

    `centres` (b, 3) are those middles in the bodies.
    """
    d = means.shape[1] // 2 - 1
    g, v = slice(d, d + 2), slice(d + 2, None)
    angles = np.arctan2(means[:, d + 1], means[:, d])[:, None] + _ANGLES
    x, y = np.cos(angles), np.sin(angles)
    rays, spreads = np.stack([x, y], axis=1), covariances[:, g, g, None]
    # The inverse of the spread plus SIZE along each ray, as (b, 2, 2, angles).
    xx, yy = spreads[:, 0, 0] + SIZE**2 * x * x + 1e-12, spreads[:, 1, 1] + SIZE**2 * y * y + 1e-12
    xy = spreads[:, 0, 1] + SIZE**2 * x * y
    determinants = xx * yy - xy * xy
    inverses = (np.array([[yy, -xy], [-xy, xx]]) / determinants).transpose(2, 0, 1, 3)
    gaps = rays - means[:, g, None]
    pulls = (inverses * gaps[:, None]).sum(axis=2)
    squares = (pulls * gaps).sum(axis=1)
    least = squares.min(axis=1, keepdims=True)
    fits = least < FITS
    weights = _ARCS * np.where(fits, np.exp(0.5 * (least - squares)) / np.sqrt(determinants), 1.0)
    weights /= weights.sum(axis=1, keepdims=True)

    # At each angle: the middle given that heading, and from there back along the arm.
    cross, steps = covariances[:, :d, g] * fits[:, None], np.empty((len(means), d + 1, len(_ARCS)))
    steps[:, :d] = means[:, :d, None] + cross @ pulls
    steps[:, :2] -= matrix(centres[:, 0] + 1j * centres[:, 1]) @ rays
    steps[:, 2:d] -= centres[:, 2:d, None]
    positions, mean = (steps[:, :d] @ weights[..., None])[..., 0], rays @ weights[..., None]
    yaws = np.arctan2(mean[:, 1], mean[:, 0])
    steps[:, :d] -= positions[..., None]
    steps[:, d] = (angles - yaws + math.pi) % math.tau - math.pi
    joint = (steps * weights[:, None]) @ steps.swapaxes(1, 2)
    taken = cross @ (inverses @ weights[:, None, :, None])[..., 0] @ cross.swapaxes(1, 2)
    joint[:, :d, :d] += covariances[:, :d, :d] - taken
    joint[:, d, d] += weights @ _ARCS**2 / 12.0
    risks = (weights * (np.abs(steps[:, d]) > WIDE)).sum(axis=1)
    velocities = map(Gaussian, means[:, v], covariances[:, v, v])
    columns = positions, yaws[:, 0].tolist(), joint, risks.tolist(), fits[:, 0].tolist(), velocities
    return list(map(Pose, *columns))


def tracked_poses(
    rigid: Rigid, means: Floats, blocks: Floats, densities: Floats, length: float
) -> list[Pose]:
    """From the bodies' states (b, K) at `rigid`'s last time, and their own covariances.

    `densities` are the process noises.
    """
    rigs, time, d = rigid.rigs, rigid.times[-1], rigid.freedoms.shape[1]
    before, now = rigs.reckoned(time - np.array([STRIDE, 0.0])).swapaxes(0, 1)
    rates, attitudes = (now - before) / STRIDE, rigid.attitudes[:, -1]
    free, lag = rates[:, log.BLIND, None, None], np.exp(0.5j * STRIDE * rates[:, log.YAW])
    # Rows for the middle, the heading, and the velocity of the origin.
    rows, centres = np.zeros((rigid.count, 8, K)), rigs.centres[:, 0] + 1j * rigs.centres[:, 1]
    rows[:, :3, :3], rows[:, 3:5, G] = np.eye(3), matrix(attitudes)
    rows[:, 5:7, G] = matrix((rates[:, log.X] + 1j * rates[:, log.Y]) * lag)
    rows[:, 5:7, V], rows[:, 5:7, W] = free * np.eye(2), -free * matrix(centres * attitudes)
    rows[:, 7, VZ], rows[:, 7, ONE] = rigid.vertical > 0.0, (rigid.vertical > 0.0) * rates[:, log.Z]
    ages = np.array([max(time - r.time, 0.0) if r else 0.0 for r in rigs.reckonings]) + STRIDE / 3.0
    slips = densities[SLIP::LEARNT, 0] * rates[:, log.SLIP] / STRIDE
    rows = rows[:, [*range(d), 3, 4, *range(5, 5 + d)]]
    covariances = rows @ blocks @ rows.swapaxes(1, 2)
    for entry in (d + 2, d + 3):
        covariances[:, entry, entry] += slips + (1.0 - free[:, 0, 0]) * JERK[0] * ages
    poses = poses_of((rows @ means[..., None])[..., 0], covariances, rigs.centres)
    spreads = np.array([pose.covariance[:d, :d] for pose in poses])
    pinned = (rigid.vertical == 0.0) & (d == 3)
    for pose, spread in zip(
        poses, with_arcs(spreads, np.full(len(poses), length**2), pinned), strict=True
    ):
        pose.covariance[:d, :d] = spread
    return poses


def fitted_pose(places: Floats, covariances: Floats, velocity: Gaussian, arms: Floats) -> Pose:
    """From antennas (n, d) that were placed one by one, with their covariances and their arms."""
    (n, d), centre = places.shape, arms.mean(axis=0)
    x, y = (arms - centre)[:, :2].T
    design = np.array([[x, -y], [y, x]]).transpose(2, 0, 1)
    weighted = np.linalg.solve(covariances[:, :2, :2] + 1e-12 * np.eye(2), design)
    spread = np.linalg.inv(2.0 * np.eye(2) + np.einsum("nai,naj->ij", design, weighted))
    middle, covariance = places.mean(axis=0), np.zeros((2 * d + 2, 2 * d + 2))
    heading = spread @ np.einsum("nai,na->i", weighted, (places - middle)[:, :2])
    # Antennas that hear the same devices share much of their error, so it does not average out.
    covariance[:d, :d], covariance[d : d + 2, d : d + 2] = covariances.sum(axis=0) / n, spread
    covariance[d + 2 :, d + 2 :] = velocity.covariance
    mean = np.concatenate([middle, heading, velocity.mean])
    return poses_of(mean[None], covariance[None], centre[None])[0]
