"""The motion of level rigid bodies, with or without odometry, as a linear Markov process.

Vectors in the plane are complex numbers here. A body's state has the middle p of its antennas and
the number g that turns and scales its dead-reckoned path o(t), with yaw psi(t), into the map:

    antenna = p + g exp(i psi) spoke            dp = g do

Both are linear in p and g. So an unknown heading is just g ~ N(0, 1/2), and needs no search. The
modulus of g is the wheel scale, and nothing here holds it to 1: `heading` does that for the output.

While the odometry is blind, and in a body that has none, o and psi stand still. Then p and g move
by velocities v and w under white-noise acceleration, as free points do.

Odometry also turns wrongly in proportion to time, distance and turning. Those three biases b are
linearised about their last estimate, as in an extended Kalman filter.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy.linalg import block_diag

from canonloc_ros.arrays import Floats, Ints
from canonloc_ros.estimation.kinematics import Course, Rows, Slips
from canonloc_ros.model import reckoning as log
from canonloc_ros.model.bodies import Rigs
from canonloc_ros.model.gaussian import Gaussian
from canonloc_ros.model.motion import CREEP, Motion

# A body's state. The last entry is the constant 1, which carries the known offsets.
P, PZ, V, VZ, G, W, B, ONE = (
    slice(0, 2),
    2,
    slice(3, 5),
    5,
    slice(6, 8),
    slice(8, 10),
    slice(10, 13),
    13,
)
K = 14
# A body's process noises. The vertical one is learnt together with ACCELERATION.
ACCELERATION, TURNING, SLIP, DRIFT, VERTICAL, FIXED = range(6)
SHADOW, LEARNT = 4, 5  # the last level that is learnt is no motion: see `Rigid.shadows`

TURN = 1.0  # rad/s, the spread of an unknown turn rate: a robot turns about in three seconds
STEADY = 2.0  # s, or cycles, in which a turn rate changes by its own size
BIASES = np.array([0.005, 0.01, 0.03])  # rad per s, per m and per rad: cheap gyros and wheels
AGEING = 1000.0  # s in which those biases change by their own size
WEAR = 0.05  # share of the yaw's prior drift that the wheel scale has, as floor and load change
JERK = (0.5, 1.0)  # m^2/s^3 and rad^2/s^3: the doubt on a twist that is extrapolated
SHADED = 0.05  # prior variance of a shared error over the noise's, as for a link's own wander
STIFFNESS = 0.2  # degrees of freedom of the odometry's priors; a window of driving has a few
LOST = 2.0  # the mean square of the difference between two unrelated headings
GRID = np.linspace(0.0, 1.0, 17)  # least instants of a stretch at which noise is added


@dataclass(frozen=True, eq=False)
class Rigid:
    rigs: Rigs
    freedoms: Floats  # (n, d) of the antennas
    motion: Motion
    start: float
    times: Floats  # (m,) of the readings
    ends: Ints  # (2, m) their devices
    noise: float  # the variance of a typical one
    fading: float  # s in which a multipath error changes

    @property
    def count(self) -> int:
        return len(self.rigs.names)

    @property
    def size(self) -> int:
        return K * self.count

    @cached_property
    def shares(self) -> Floats:
        shares = np.zeros((self.count, LEARNT, self.freedoms.shape[1]))
        shares[:, :, :2], shares[:, ACCELERATION] = 1.0, self.freedoms[self.rigs.firsts]
        return shares.reshape(-1, shares.shape[2])

    @property
    def movers(self) -> Rows:
        return LEARNT * self.rigs.owners + ACCELERATION

    @cached_property
    def vertical(self) -> Floats:
        """(b,) the share of z, which is 0 in the plane and for a known height."""
        return self.freedoms[self.rigs.firsts, 2:].sum(axis=1)

    @cached_property
    def grid(self) -> Floats:
        even = self.start + GRID[:-1] * (self.times[-1] - self.start)
        return np.unique(np.append(even, self.times))

    @cached_property
    def knots(self) -> Ints:
        """(m,) each reading's place in the grid."""
        return np.searchsorted(self.grid, self.times)

    @cached_property
    def reckoned(self) -> Floats:
        """(b, grid, columns)."""
        return self._reckoned(self.grid)

    @cached_property
    def shadows(self) -> Floats:
        """(b, m, m) which errors the readings of each body share, for a variance of 1.

        A body shades each antenna on many links at once, and its antennas all hear a far device
        along one path. Taken as independent, such errors would seem to average out.
        """
        owners = np.append(self.rigs.owners, -1)[np.minimum(self.ends, len(self.rigs.owners))]
        fading, shadows = np.exp(np.abs(self.times[:, None] - self.times) / -self.fading), []
        for body, antennas in enumerate(self.rigs.members.sum(axis=1)):
            near, far = np.where(owners[0] == body, self.ends, self.ends[::-1])
            own = (owners == body).any(axis=0) & (antennas > 1)
            shared = 1.0 * (near[:, None] == near) + (far[:, None] == far)
            shadows.append(shared * fading * (own[:, None] & own))
        return np.array(shadows)

    def _reckoned(self, times: Floats) -> Floats:
        blind = np.zeros((len(times), log.GAPS + 1))
        blind[:, log.TIME] = blind[:, log.BLIND] = times
        return np.array([blind if r is None else r.at(times) for r in self.rigs.reckonings])

    def density(self, speeds: Floats) -> Floats:
        speeds, priors = speeds.reshape(-1, LEARNT), np.ones((self.count, LEARNT))
        priors[:, ACCELERATION] = self.motion.density(speeds[:, ACCELERATION])
        # A steady turn accelerates g too, towards the middle of its circle.
        rates = speeds[:, TURNING] / self.motion.speed**2
        rates = TURN**2 * (rates + rates**2 + CREEP**2)
        priors[:, TURNING] = rates / (STEADY * max(self.motion.cycle, 1.0))
        priors[:, SHADOW] = SHADED * self.noise
        return priors.ravel()

    def speeds(self, state: Gaussian) -> Floats:
        """A turn rate counts as the same share of a brisk speed as it is of a brisk turn."""
        mean, speeds = state.mean.reshape(-1, K), np.zeros((self.count, LEARNT))
        speeds[:, ACCELERATION] = (mean[:, V.start : VZ + 1] ** 2).sum(axis=1)
        speeds[:, TURNING] = (mean[:, W] ** 2).sum(axis=1) * (self.motion.speed / TURN) ** 2
        return speeds.ravel()

    def blank(self, positions: Floats, wide: float) -> tuple[Floats, Floats]:
        d, (mean, variances) = self.freedoms.shape[1], np.zeros((2, self.count, K))
        mean[:, :d], mean[:, ONE] = self.rigs.means(positions.reshape(-1, d)), 1.0
        variances[:, P], variances[:, PZ] = wide, wide * (self.vertical > 0.0)
        variances[:, V], variances[:, VZ] = (
            self.motion.speed**2,
            self.motion.speed**2 * self.vertical,
        )
        variances[:, G], variances[:, W], variances[:, B] = 0.5, 0.5 * TURN**2, BIASES**2
        return mean.ravel(), variances.ravel()

    def places(self, mean: Floats) -> Floats:
        return mean[: self.size].reshape(-1, K)[self.rigs.owners, : self.freedoms.shape[1]].ravel()

    def course(
        self, densities: Floats, agility: Floats, slips: Slips, state: Gaussian, instant: float
    ) -> Course:
        return Drive(self, densities, agility, slips, state, instant)

    def onward(self, state: Gaussian, instant: float, times: Floats, densities: Floats) -> Drive:
        """The course from the state at `instant` to these rising times."""
        later = replace(self, start=instant, times=np.maximum(times, instant))
        return Drive(
            later, densities, np.ones((len(times), len(self.freedoms))), (), state, instant
        )

    def predict(self, state: Gaussian, here: Floats, instant: float, times: Floats) -> Floats:
        course = self.onward(state, instant, np.append(instant, times), self.shares)
        path = course.readout @ state.mean
        return here + path[1:] - path[0]

    def renewed(self, prior: Gaussian, instant: float) -> Gaussian:
        """Velocities mean nothing beside odometry, and a heading is never worse than unknown."""
        mean, covariance = prior.mean.copy(), prior.covariance.copy()
        blind = (
            np.diff(self._reckoned(instant + np.array([0.0, 1e-3]))[:, :, log.BLIND])[:, 0] > 0.0
        )
        for body, entries in enumerate(np.arange(self.size).reshape(-1, K)):
            stale, variances = np.r_[entries[V], entries[W]], np.zeros(4)
            if blind[body]:
                if covariance.diagonal()[entries[G]].sum() <= LOST:
                    continue
                stale, variances = np.r_[entries[G], entries[W]], np.repeat([0.5, 0.5 * TURN**2], 2)
            mean[stale] = covariance[stale] = covariance[:, stale] = 0.0
            covariance[stale, stale] = variances
        return Gaussian(mean, covariance)

    def mirror(self, origin: Floats, normal: Floats) -> tuple[Floats, Floats]:
        """A body has no mirror image. The nearest thing mirrors its path, or its long axis."""
        d, shift = len(normal), np.zeros((self.count, K))
        mirror, matrices = (
            np.eye(d) - 2.0 * np.outer(normal, normal),
            np.tile(np.eye(K), (self.count, 1, 1)),
        )
        matrices[:, :d, :d] = matrices[:, V.start : V.start + d, V.start : V.start + d] = mirror
        shift[:, :d] = origin - mirror @ origin
        if normal[:2] @ normal[:2] > 0.5:
            paths, spokes = _plane(self.reckoned[..., log.X :]), _plane(self.rigs.spokes)
            axes = self.rigs.members @ spokes**2 * np.exp(2j * self.reckoned[:, -1, log.YAW])
            axes += ((paths - paths.mean(axis=1, keepdims=True)) ** 2).mean(axis=1)
            turns = -np.exp(1j * (2.0 * np.angle(_plane(normal)) - np.angle(axes)))
            matrices[:, G, G] = matrices[:, W, W] = matrix(turns) * [1.0, -1.0]
        return block_diag(*matrices), shift.ravel()

    def turned(self, one: Gaussian, other: Gaussian) -> Floats:
        steps = (other.mean - one.mean).reshape(-1, K)[:, G]
        blocks = np.array([own_blocks(state.covariance)[:, G, G] for state in (one, other)])
        solved = np.linalg.solve(blocks + 1e-12 * np.eye(2), steps[None, :, :, None])[..., 0]
        return (steps * solved).sum(axis=2).max(axis=0)[self.rigs.owners]


class Drive:
    """A `Course` of bodies. Arrays run over the bodies, and then over the grid or its steps."""

    def __init__(
        self,
        rigid: Rigid,
        densities: Floats,
        agility: Floats,
        slips: Slips,
        state: Gaussian,
        instant: float,
    ) -> None:
        self._rigid, self._agility, reckoned = rigid, agility, rigid.reckoned
        self._slips, self._densities = slips, densities.reshape(rigid.count, LEARNT, -1)
        mean = state.mean[: rigid.size].reshape(-1, K)
        self._steps = np.diff(reckoned, axis=1, prepend=reckoned[:, :1])
        since = self._steps.cumsum(axis=1)
        blind = since[..., log.BLIND]
        causes = np.stack(
            [since[..., log.TIME] - blind, since[..., log.AHEAD], since[..., log.YAW]], 2
        )
        # The known part of the biases turns the path itself. Only their error is linearised.
        veer = (causes * mean[:, None, B]).sum(axis=2)
        self._turns = matrix(np.exp(1j * veer))
        then = min(int(np.searchsorted(rigid.grid, instant)), len(rigid.grid) - 1)
        back, spread = (
            self._turns[:, then].transpose(0, 2, 1),
            state.covariance[: rigid.size, : rigid.size],
        )
        g = (back @ mean[:, G, None])[..., 0]
        self._square = (
            g[:, :, None] * g[:, None] + back @ own_blocks(spread)[:, G, G] @ self._turns[:, then]
        )

        centres = _plane(rigid.rigs.centres)[:, None]
        self._attitudes = np.exp(1j * reckoned[..., log.YAW])
        middles = _plane(reckoned[..., log.X :]) + centres * self._attitudes
        self._moves = moves = np.diff(middles, axis=1, prepend=middles[:, :1]) * np.exp(
            1j * _midway(veer)
        )
        sideways = 1j * _plane(g)[:, None, None]
        growth = np.zeros((*blind.shape, K, K))
        growth[..., P, V] = growth[..., G, W] = blind[..., None, None] * np.eye(2)
        growth[..., P, G] = matrix(moves.cumsum(axis=1))
        growth[..., P, W] = matrix((moves * _midway(blind)).cumsum(axis=1))
        growth[..., P, B] = _columns(sideways * (moves[..., None] * _midway(causes)).cumsum(axis=1))
        growth[..., G, B] = _columns(sideways * causes)
        growth[..., ONE] = -(growth[..., B] @ mean[:, None, B, None])[..., 0]
        growth[..., PZ, VZ] = since[..., log.TIME]
        growth[..., PZ, ONE] = since[..., log.Z] * (rigid.vertical > 0.0)[:, None]
        self._growth, self.transitions = growth, growth + np.eye(K)
        for entries in (G, W):
            self.transitions[..., entries, :] = self._turns @ self.transitions[..., entries, :]

    @cached_property
    def _antennas(self) -> Floats:
        """(n, grid, d, K) each antenna's position by its body's state at the same instant."""
        rigs, d = self._rigid.rigs, self._rigid.freedoms.shape[1]
        spokes = _plane(rigs.spokes)[:, None] * self._attitudes[rigs.owners]
        rows = np.zeros((*spokes.shape, 3, K))
        rows[..., :3], rows[..., P, G], rows[..., PZ, ONE] = (
            np.eye(3),
            matrix(spokes),
            rigs.spokes[:, 2:],
        )
        return rows[..., :d, :]

    def _by_state(self, rows: Floats) -> Floats:
        """(r, c, k) from (n, r, d, K)."""
        n, r, d, _ = rows.shape
        whole = np.zeros((n, r, d, self._rigid.count, K))
        whole[np.arange(n), :, :, self._rigid.rigs.owners] = rows
        return whole.transpose(1, 0, 2, 3, 4).reshape(r, n * d, -1)

    @cached_property
    def readout(self) -> Floats:
        """(m, c, k) the positions at each reading by the state at the start."""
        rigid = self._rigid
        return self._by_state(self._antennas @ self.transitions[rigid.rigs.owners])[rigid.knots]

    @cached_property
    def _back(self) -> Floats:
        """The inverse of the identity plus the growth, whose cube is 0."""
        return np.eye(K) - self._growth + self._growth @ self._growth

    @cached_property
    def shared_errors(self) -> Floats | None:
        if self._rigid.count == len(self._rigid.freedoms):
            return None
        return np.tensordot(self._densities[:, SHADOW, 0], self._rigid.shadows, 1)

    def jumps(self) -> Floats:
        rigid, bodies = self._rigid, np.arange(self._rigid.count)
        driven = self._steps[..., log.SLIP, None, None] > 0.0
        jumps = np.zeros((rigid.count, len(rigid.times), rigid.count, K, 2))
        jumps[bodies, :, bodies] = (driven * self._back[..., G])[:, rigid.knots]
        return np.sqrt(0.5 * LOST) * jumps.reshape(rigid.count, len(rigid.times), -1, 2)

    @cached_property
    def _moments(self) -> Floats:
        """(noises, b, grid, K, K) the pulled-back noise up to each instant."""
        back = self._back
        return (back @ self._noises() @ back.transpose(0, 1, 3, 2)).cumsum(axis=2)

    @cached_property
    def _total(self) -> Floats:
        return self._moments.sum(axis=0)

    def _noises(self) -> Floats:
        """(noises, b, grid, K, K) what each step adds."""
        rigid, steps, levels = self._rigid, self._steps, self._densities[:, :, 0, None]
        speed, spans, blind = (
            rigid.motion.speed,
            steps[..., log.TIME],
            steps[..., log.BLIND].clip(0.0),
        )
        noises = np.zeros((FIXED + 1, *spans.shape, K, K))
        # A manoeuvre multiplies the acceleration. Beside odometry, it is slip of the same size.
        rows = np.searchsorted(rigid.times, rigid.grid)
        factors = (rigid.rigs.members[:, None] * self._agility[rows]).max(axis=2)
        accelerations = factors * levels[:, ACCELERATION]
        wild = accelerations - levels[:, ACCELERATION]
        lasting = np.maximum(spans, 2.0 * rigid.motion.cycle)
        slid = wild * (spans - blind).clip(0.0) * lasting**2 / 3.0
        spun = np.minimum((slid + wild * blind**3 / 3.0) * (TURN / speed) ** 2, LOST)
        turning = levels[:, TURNING] + np.minimum(wild / speed**2, 1.0 / lasting) * TURN**2
        vertical = factors * self._densities[:, ACCELERATION, 2:].sum(axis=1, keepdims=True)
        kicks = steps[..., log.GAPS]
        for axis in range(2):
            p, v, g, w = (entries.start + axis for entries in (P, V, G, W))
            _accelerate(noises[ACCELERATION], p, v, accelerations * blind, blind, 1.0 / 3.0, 0.5)
            _accelerate(noises[TURNING], g, w, turning * blind, blind, 1.0 / 3.0, 0.5)
            _accelerate(noises[FIXED], p, v, kicks * speed**2, blind, 1.0, 1.0)
            _accelerate(noises[FIXED], g, w, kicks * TURN**2, blind, 1.0, 1.0)
            noises[SLIP, ..., p, p] = levels[:, SLIP] * steps[..., log.SLIP]
            noises[FIXED, ..., p, p] += slid + JERK[0] * steps[..., log.GUESS]
            # Only a large error of the heading has a part along g.
            noises[FIXED, ..., g, g] += 0.5 * spun**2 / LOST
        _accelerate(noises[VERTICAL], PZ, VZ, vertical * spans, spans, 1.0 / 3.0, 0.5)

        # Noise on g acts on the half of the step that follows it, on average.
        lever = np.zeros((*spans.shape, K, 2))
        lever[..., P, :], lever[..., G, :] = matrix(0.5 * self._moves), np.eye(2)
        quarter = matrix(np.array(1j))
        along, across = (
            lever @ square[:, None] @ lever.transpose(0, 1, 3, 2)
            for square in (self._square, quarter @ self._square @ quarter.T)
        )
        drift = steps[..., log.DRIFT, None, None]
        noises[DRIFT] = levels[:, DRIFT, None, None] * drift * across
        # Wheels that slide do not keep their heading either, whether or not that has shown yet.
        noises[FIXED] += (
            (levels[:, SLIP] - levels[:, DRIFT]).clip(0.0)[..., None, None] * drift * across
        )
        unsure = JERK[1] * steps[..., log.GUESS] + spun * (1.0 - spun / LOST)
        noises[FIXED] += WEAR * drift * along + unsure[..., None, None] * across
        noises[FIXED, ..., B, B] += ((spans - blind) / AGEING)[..., None, None] * np.diag(BIASES**2)
        for body, time in self._slips:
            noises[FIXED, body, np.searchsorted(rigid.grid, time), G, G] += 0.5 * LOST * np.eye(2)
        return noises

    def design(self, slopes: Floats, knots: Rows) -> Floats:
        return (slopes[:, None] @ self.readout[knots])[:, 0]

    def positions(self, states: Floats) -> Floats:
        return (self.readout[: len(states)] @ states[:, :, None])[..., 0]

    def times_noise(self, rows: Floats, knots: Ints) -> Floats:
        moments = self._total[:, self._rigid.knots[knots]].transpose(1, 0, 2, 3)
        return (rows.reshape(len(rows), -1, 1, K) @ moments).reshape(rows.shape)

    def noise_sums(self, matrices: Floats, rows: Floats, knots: Ints, readings: Ints) -> Floats:
        rigid, shape = self._rigid, (len(rows), self._rigid.count, K)
        pulls = (matrices.transpose(0, 2, 1) @ rows).reshape(2, *shape, 1)
        moments = self._moments[:FIXED, :, rigid.knots[knots]].transpose(0, 2, 1, 3, 4)
        own = (moments @ rows.reshape(*shape, 1))[..., 0]
        terms = np.einsum("srbk,lrbk->sbl", pulls[..., 0], own)
        sums = np.zeros((2, rigid.count, LEARNT, rigid.freedoms.shape[1]))
        sums[:, :, :SHADOW, 0] = terms[..., :VERTICAL]
        sums[:, :, ACCELERATION, 2:] = terms[..., VERTICAL, None]
        # A parked robot says nothing of its wheels, so their priors count as a little data.
        wheels = slice(SLIP, DRIFT + 1)
        sums[0, :, wheels, 0] += STIFFNESS / self._densities[:, wheels, 0]
        sums[1, :, wheels, 0] += STIFFNESS
        if self.shared_errors is not None:
            shared = np.einsum(
                "sij,bij->sb", matrices[:, readings[:, None], readings], rigid.shadows
            )
            sums[:, :, SHADOW, 0] = shared * self._densities[:, SHADOW, 0]
        return sums.reshape(2, -1)

    def step(self, knot: int) -> tuple[Floats, Floats]:
        at = self._rigid.knots[knot]
        return _diagonal(self.transitions[:, at]), _diagonal(self._total[:, at])

    def spread(self, state: Gaussian) -> Floats:
        rows = self.antennas
        return rows @ state.covariance @ rows.T

    @cached_property
    def antennas(self) -> Floats:
        """(c, k) the positions by the state, both at the last reading."""
        return self._by_state(self._antennas[:, -1:])[0]

    def advanced(self, state: Gaussian) -> Gaussian:
        """The state at the last reading, from that at the start."""
        transition, noise = self.step(-1)
        return Gaussian(state.mean, state.covariance + noise).mapped(transition)


def matrix(numbers: Any) -> Floats:
    """(..., 2, 2) that multiply by these complex numbers."""
    matrices = np.empty((*numbers.shape, 2, 2))
    matrices[..., 0, 0] = matrices[..., 1, 1] = numbers.real
    matrices[..., 1, 0], matrices[..., 0, 1] = numbers.imag, -numbers.imag
    return matrices


def own_blocks(covariance: Floats) -> Floats:
    """(b, K, K) of each body alone."""
    count = len(covariance) // K
    return np.einsum("bibj->bij", covariance.reshape(count, K, count, K))


def _diagonal(blocks: Floats) -> Floats:
    return blocks[0] if len(blocks) == 1 else block_diag(*blocks)


def _plane(vectors: Floats) -> Any:
    return vectors[..., 0] + 1j * vectors[..., 1]


def _columns(numbers: Any) -> Floats:
    """(..., 2, k) from complex (..., k)."""
    return np.stack([numbers.real, numbers.imag], axis=-2)


def _midway(totals: Floats) -> Floats:
    """The mean of running totals (b, grid, ...) over each step."""
    return totals - 0.5 * np.diff(totals, axis=1, prepend=totals[:, :1])


def _accelerate(
    noise: Floats, at: int, rate: int, variances: Floats, spans: Floats, own: float, both: float
) -> None:
    """Add a change of a rate with these variances, and what it moves within the spans."""
    noise[..., at, at] += own * variances * spans**2
    noise[..., at, rate] += both * variances * spans
    noise[..., rate, at] += both * variances * spans
    noise[..., rate, rate] += variances
