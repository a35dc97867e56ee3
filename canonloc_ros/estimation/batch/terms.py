"""The terms of the cost, each as residuals and their slopes.

    range       (1 + scale) length + rise / (length + reading) + lasting + wander - reading
    motion      white-noise acceleration of x and y, of z and of the yaw, between two knots
    odometry    the step between two knots in the robot's frame, and its turn, less what was logged
    wander      a fast and a slow first-order Gauss-Markov process per link

All but the ranges are divided by their prior sigmas, and `Level` learns what is left.

Barfoot, Tong and Sarkka, "Batch continuous-time trajectory estimation as exactly sparse Gaussian
process regression", RSS 2014.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from canonloc_ros.arrays import Floats, Ints
from canonloc_ros.estimation.batch.unknowns import KNOT, RATE, YAW, Unknowns
from canonloc_ros.estimation.rigid import BIASES, JERK, STEADY, TURN
from canonloc_ros.model import reckoning as log
from canonloc_ros.model.motion import VERTICAL

# Prior sigmas of the wheel scale, from a tyre's wear and load. The second holds once the ranges
# have a scale of their own, since one wrong scale is likelier than two.
WHEELS = (0.015, 0.01)
# Knots in which a link's error changes: with multipath and passers-by, and with the node's place.
FADES = (4.0, 64.0)


@dataclass(frozen=True, eq=False)
class Rows:
    """n groups of r residuals that share a noise level. Each depends on k entries of the state."""

    residuals: Floats  # (n, r)
    entries: Ints  # (n, r, k)
    slopes: Floats  # (n, r, k)


@dataclass(frozen=True, eq=False)
class Linear:
    entries: Ints
    slopes: Floats
    targets: Floats | float = 0.0

    def at(self, state: Floats) -> Rows:
        residuals = np.einsum("nrk,nrk->nr", self.slopes, state[self.entries]) - self.targets
        return Rows(residuals, self.entries, self.slopes)


def acceleration(unknowns: Unknowns, knots: Ints, axes: list[int], densities: Floats) -> Linear:
    """From each of these knots to the next: the change of rate, and the mean rate's misfit."""
    spans = unknowns.times[knots + 1] - unknowns.times[knots]
    zeros, ones = np.zeros(len(knots)), np.ones(len(knots))
    mean = math.sqrt(12.0) * np.array([-1.0 / spans, -0.5 * ones, 1.0 / spans, -0.5 * ones])
    slopes = np.array([[zeros, -ones, zeros, ones], mean]) / np.sqrt(densities * spans)
    entries = KNOT * knots[:, None, None] + np.repeat(axes, 2)[:, None] + RATE * np.arange(4)
    return Linear(entries, np.tile(slopes.transpose(2, 0, 1), (1, len(axes), 1)))


def motions(unknowns: Unknowns) -> list[tuple[Ints, Linear]]:
    """Level, vertical and turning motion without odometry, each with the knots that it leaves."""
    site, table = unknowns.site, unknowns.table(unknowns.state)
    speeds = np.zeros(len(site.nodes))
    for k, own in unknowns.knots.items():
        speeds[k] = np.median((table[own, RATE : RATE + 2] ** 2).sum(axis=1))
    level = site.motion.density(np.minimum(speeds, site.motion.speed**2))[unknowns.owners]
    turning = np.full(len(level), TURN**2 / (STEADY * max(site.cycle, 1.0)))
    unknown, terms = unknowns.table(unknowns.numbers) < len(unknowns.free), []
    for axes, densities in (([0, 1], level), ([2], VERTICAL * level), ([YAW], turning)):
        knots = np.flatnonzero(unknowns.coasting & unknown[:, axes[0]])
        terms.append((knots, acceleration(unknowns, knots, axes, densities[knots])))
    return terms


def wander(unknowns: Unknowns, pace: int, variance: float) -> Linear:
    kept = math.exp(-1.0 / FADES[pace]) * np.append(False, unknowns.wander_linked[:-1])
    own = unknowns.wanders[pace]
    slopes = np.array([np.ones(len(kept)), -kept]) / np.sqrt(variance * (1.0 - kept**2))
    entries = np.column_stack([own, np.where(kept > 0.0, np.roll(own, 1), own)])
    return Linear(entries[:, None], slopes.T[:, None])


class Steps:
    """One of odometry's terms, from each of `knots` to the next."""

    def __init__(self, unknowns: Unknowns, axis: int) -> None:
        unknown = unknowns.table(unknowns.numbers)[:, axis] < len(unknowns.free)
        self.knots = np.flatnonzero(unknowns.driven & unknown)
        before, self._axis = unknowns.reckoned[self.knots], axis
        logged = self._logged = unknowns.reckoned[self.knots + 1] - before
        self._steps = (logged[:, log.X] + 1j * logged[:, log.Y]) * np.exp(-1j * before[:, log.YAW])
        self._causes = logged[:, [log.TIME, log.AHEAD, log.YAW]]  # of a wrong turn
        turning = axis == YAW
        self._sigmas = np.sqrt(
            logged[:, log.DRIFT if turning else log.SLIP] + JERK[turning] * logged[:, log.GUESS]
        )
        self._biases = unknowns.first_bias + 4 * unknowns.owners[self.knots]

    def at(self, state: Floats) -> Rows:
        here, ones = KNOT * self.knots + self._axis, np.ones(len(self.knots))
        change = state[here + KNOT] - state[here]
        if self._axis == YAW:
            biases = self._biases[:, None] + np.arange(1, 4)
            errors = change - self._logged[:, log.YAW] - (state[biases] * self._causes).sum(axis=1)
            return self._rows(
                [errors], [here, here + KNOT, *biases.T], [-ones, ones, *-self._causes.T]
            )
        if self._axis == 2:
            return self._rows([change - self._logged[:, log.Z]], [here, here + KNOT], [-ones, ones])
        # In the odometry's own metres, so that no path gains by shrinking.
        back, wheel = np.exp(-1j * state[here + YAW]), 1.0 + state[self._biases]
        step = (change + 1j * (state[here + KNOT + 1] - state[here + 1])) * back
        errors, back = wheel * step - self._steps, wheel * back
        entries = [here, here + 1, here + KNOT, here + KNOT + 1, here + YAW, self._biases]
        # The yaw's slope has the logged step, since a parked robot's jitter tells no heading.
        slopes = np.array([-back, -1j * back, back, 1j * back, -1j * self._steps, step])
        return self._rows([errors.real, errors.imag], entries, np.array([slopes.real, slopes.imag]))

    def _rows(self, errors: list[Floats], entries: list[Ints], slopes: Floats | list) -> Rows:
        shape = len(errors), len(entries), len(self.knots)
        return Rows(
            (np.array(errors) / self._sigmas).T,
            np.broadcast_to(entries, shape).transpose(2, 0, 1),
            (np.reshape(slopes, shape) / self._sigmas).transpose(2, 0, 1),
        )


@dataclass(frozen=True, eq=False)
class Pin:
    """A prior on a node's first knot."""

    pose: Floats | None  # (4,); None for where it starts
    root: Floats  # (r, 4) a square root of the information


def priors(unknowns: Unknowns, pins: Mapping[int, Pin], wheel: float) -> Linear:
    """On pinned nodes and uncertain anchors, on odometry's biases, and on each first velocity."""
    site, pins = unknowns.site, dict(pins)
    for k in unknowns.members:
        node = site.nodes[k]
        if node.given is not None and node.doubt is not None:
            root = np.linalg.inv(np.linalg.cholesky(node.doubt[: node.dim, : node.dim]))
            pose = np.append(node.given.positions[0], 0.0)
            pins[k] = Pin(pose, np.pad(root, ((0, 0), (0, 4 - node.dim))))
    firsts = [KNOT * unknowns.knots[k].start for k in pins]
    roots = [np.pad(pin.root, ((0, 4 - len(pin.root)), (0, 0))) for pin in pins.values()]
    targets = [
        root @ (unknowns.state[first : first + 4] if pin.pose is None else pin.pose)
        for first, root, pin in zip(firsts, roots, pins.values(), strict=True)
    ]
    starts = np.flatnonzero(unknowns.coasting & ~np.append(False, unknowns.coasting[:-1]))
    robots = np.unique(unknowns.owners[unknowns.driven])
    firsts += [*(KNOT * starts + RATE), *(unknowns.first_bias + 4 * robots)]
    roots += [np.diag(1.0 / np.append(np.full(3, site.motion.speed), TURN))] * len(starts)
    roots += [np.diag(1.0 / np.append(wheel, BIASES))] * len(robots)
    targets += [np.zeros(4)] * (len(starts) + len(robots))
    entries = np.array(firsts, int)[:, None, None] + np.tile(np.arange(4), (4, 1))
    return Linear(entries, np.reshape(roots, (-1, 4, 4)), np.reshape(targets, (-1, 4)))


class Ranges:
    """Each reading's row has the knots of its two ends, and then the errors of its link."""

    def __init__(self, unknowns: Unknowns) -> None:
        self._unknowns, site = unknowns, unknowns.site
        entries = np.hstack(
            [(end.entries[:, :, None] + np.arange(4)).reshape(-1, 16) for end in unknowns.ends]
        )
        weights = np.hstack([end.weights.repeat(4, axis=1) for end in unknowns.ends])
        unknown = (unknowns.numbers[entries] < len(unknowns.free)) & (weights != 0.0)
        self._used = np.flatnonzero(unknown.any(axis=0))
        self._weights = (weights * unknown)[:, self._used]
        self._axes = self._used // 16 * 4 + self._used % 4  # among the two ends' eight
        knots = unknowns.wander_before
        errors = [*unknowns.wanders[:, knots], *unknowns.wanders[:, knots + 1]]
        errors.append(unknowns.constants[2 + site.links[1]])
        common = np.tile(unknowns.constants[:2], (len(knots), 1))
        self.entries = np.column_stack([entries[:, self._used], *errors, common])
        self._arms = site.arms[site.ends]
        self._rises = np.not_equal(*site.moves[site.carriers]) * site.planar
        self._coasts = np.hstack(
            [unknowns.coasting[end.entries[:, :1] // KNOT].repeat(4, 1) for end in unknowns.ends]
        )

    def geometry(self, state: Floats) -> tuple[Floats, Floats, Floats]:
        """The lengths (m,), the directions (m, 3), and the turned lever arms (2, m) as complex."""
        poses = np.array([end.poses(state) for end in self._unknowns.ends])
        arms = (self._arms[..., 0] + 1j * self._arms[..., 1]) * np.exp(1j * poses[..., YAW])
        places = poses[..., :3] + np.stack([arms.real, arms.imag, self._arms[..., 2]], axis=-1)
        lengths = np.linalg.norm(places[0] - places[1], axis=1) + 1e-9 * self._unknowns.site.length
        return lengths, (places[0] - places[1]) / lengths[:, None], arms

    def at(self, state: Floats) -> Rows:
        ranges, shares = self._unknowns.site.ranges, self._unknowns.wander_shares
        (lengths, directions, arms), errors = self.geometry(state), state[self.entries[:, -7:]]
        rises = self._rises / (lengths + ranges)
        linear = np.column_stack([*[1.0 - shares] * 2, shares, shares, ranges**0, lengths, rises])
        stretch = np.maximum(1.0 + errors[:, -2] - errors[:, -1] * rises**2, 0.1)
        slopes = self._along(directions * stretch[:, None], arms)[:, self._axes] * self._weights
        residuals = lengths + (linear * errors).sum(axis=1) - ranges
        return Rows(residuals[:, None], self.entries[:, None], np.hstack([slopes, linear])[:, None])

    def volume_forces(self, state: Floats, gains: Floats) -> Floats:
        """The gradient of -1/2 log det A by the state. `gains` (m, k) are weight A^-1 row.

        The likeliest path prefers a geometry that makes its own accelerations small, and over a
        long recording it would drag the constants along. This term of the evidence cancels that.
        """
        (lengths, directions, arms), count = self.geometry(state), len(self._used)
        moves = (gains[:, :count] * self._weights) @ (self._axes[:, None] == np.arange(8))
        moves *= self._coasts
        apart = moves[:, :3] - moves[:, 4:7]
        along = (apart * directions).sum(axis=1)
        lengths = np.maximum(lengths, self._unknowns.site.ranges)
        scale = self._unknowns.constants[0]
        turning = (along[:, None] * directions - apart) * ((1.0 + state[scale]) / lengths)[:, None]
        slopes = self._along(turning, 0.0 * arms)[:, self._axes] * self._weights
        forces = np.bincount(self.entries[:, :count].ravel(), slopes.ravel(), len(state))
        forces[scale] = -along.sum()
        return forces

    @staticmethod
    def _along(directions: Floats, arms: Floats) -> Floats:
        """(m, 8) how far the ends part in these directions, by each one's x, y, z and yaw."""
        turning = ((directions[:, 0] - 1j * directions[:, 1]) * 1j * arms).real
        return np.column_stack([directions, turning[0], -directions, -turning[1]])
