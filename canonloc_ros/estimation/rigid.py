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
from typing import Any

import numpy as np
from scipy.linalg import block_diag

from canonloc_ros.arrays import Bools, Floats, Ints
from canonloc_ros.cached import cached_property
from canonloc_ros.estimation.kinematics import Course, Rows, Slips, Travel
from canonloc_ros.model import reckoning as log
from canonloc_ros.model.bodies import Rigs
from canonloc_ros.model.gaussian import Gaussian
from canonloc_ros.model.motion import CREEP, Motion
from canonloc_ros.model.noise import WANDER_SHARE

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
# A body's levels that are learnt. The last is no motion: see `Rigid.shadows`.
ACCELERATION, TURNING, SLIP, DRIFT, SHADOW, LEARNT = range(6)

TURN = 1.0  # rad/s, the spread of an unknown turn rate: a robot turns about in three seconds
STEADY = 2.0  # s, or cycles, in which a turn rate changes by its own size
BIASES = np.array([0.003, 0.01, 0.02])  # rad per s, per m and per rad: cheap gyros and wheels
AGEING = 1000.0  # s in which those biases change by their own size
WEAR = 0.05  # share of the yaw's prior drift that the wheel scale has, as floor and load change
JERK = (0.5, 1.0)  # m^2/s^3 and rad^2/s^3: the doubt on a twist that is extrapolated
STIFFNESS = 0.2  # degrees of freedom of the odometry's priors; a window of driving has a few
LOST = 2.0  # the mean square of the difference between two unrelated headings
GRID = (0.25, 16)  # noise is added every so many s, or at this many instants of a longer stretch
_IDENTITY = np.eye(K)


@dataclass(frozen=True, eq=False)
class Rigid:
    rigs: Rigs
    freedoms: Floats  # (n, d) of the antennas
    motion: Motion
    start: float
    times: Floats  # (m,) of the readings
    ends: Ints | None = None  # (2, m) their devices
    noise: float = 0.0  # the variance of a typical one
    fading: float = 1.0  # s in which a multipath error changes
    begun: Floats | None = None  # (b, columns) the reckoning that the start's state was made with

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

    @property
    def travel(self) -> Travel:
        return self._travel(P.start, V.start, self.freedoms[self.rigs.firsts])

    @property
    def turning(self) -> Travel:
        return self._travel(G.start, W.start, np.ones((self.count, 2)))

    def _travel(self, place: int, rate: int, shares: Floats) -> Travel:
        entries = K * np.arange(self.count)[:, None] + np.arange(shares.shape[1])
        free = ~self.rigs.driven(float(self.times[-1]))
        return Travel(place + entries, rate + entries, shares, self.rigs.owners, free)

    @cached_property
    def vertical(self) -> Floats:
        """(b,) the share of z, which is 0 in the plane and for a known height."""
        return self.freedoms[self.rigs.firsts, 2:].sum(axis=1)

    @cached_property
    def grid(self) -> Floats:
        span = self.times[-1] - self.start
        count = min(int(span / GRID[0]) + 1, GRID[1])
        even = self.start + np.arange(count) * (span / count)
        return np.unique(np.append(even, self.times))

    @cached_property
    def knots(self) -> Ints:
        """(m,) each reading's place in the grid."""
        return np.searchsorted(self.grid, self.times)

    @cached_property
    def reckoned(self) -> Floats:
        """(b, grid, columns)."""
        reckoned = self.rigs.reckoned(self.grid)
        if self.begun is not None:
            reckoned[:, 0] = self.begun
        return reckoned

    @cached_property
    def steps(self) -> Floats:
        """(b, grid, columns) up to each instant from the one before."""
        return _steps(self.reckoned)

    @cached_property
    def attitudes(self) -> Any:
        """(b, grid) exp(i psi)."""
        return np.exp(1j * self.reckoned[..., log.YAW])

    @cached_property
    def middles(self) -> Any:
        """(b, grid) the dead-reckoned path of the middle."""
        return (
            _plane(self.reckoned[..., log.X :])
            + _plane(self.rigs.centres)[:, None] * self.attitudes
        )

    @cached_property
    def antennas(self) -> Floats:
        """(n, grid, d, K) each antenna's position by its body's state at the same instant."""
        rigs = self.rigs
        spokes = _plane(rigs.spokes)[:, None] * self.attitudes[rigs.owners]
        rows = np.zeros((*spokes.shape, 3, K))
        rows[..., :3], rows[..., P, G] = _IDENTITY[:3, :3], matrix(spokes)
        rows[..., PZ, ONE] = rigs.spokes[:, 2:]
        return rows[..., : self.freedoms.shape[1], :]

    def at_antennas(self, means: Floats, blocks: Floats) -> tuple[Floats, Floats, Floats, Floats]:
        """From the states (b, K) at the last time and their own covariances: the positions (n, d)
        and their covariances, and the same of the velocities."""
        rows, means, blocks = (
            self.antennas[:, -1],
            means[self.rigs.owners],
            blocks[self.rigs.owners],
        )
        v = slice(V.start, V.start + self.freedoms.shape[1])
        covariances = rows @ blocks @ rows.swapaxes(1, 2)
        return (rows @ means[..., None])[..., 0], covariances, means[:, v], blocks[:, v, v]

    def by_state(self, rows: Floats) -> Floats:
        """(r, c, k) from (n, r, d, K)."""
        n, r, d, _ = rows.shape
        if self.count > 1:
            rows = rows[:, :, :, None] * self.rigs.members.T[:, None, None, :, None]
        return rows.swapaxes(0, 1).reshape(r, n * d, -1)

    @cached_property
    def shadows(self) -> Floats:
        """(b, m, m) which errors the readings of each body share, for a variance of 1.

        A body shades each antenna on many links at once, and its antennas all hear a far device
        along one path. Taken as independent, such errors would seem to average out.
        """
        assert self.ends is not None
        owners = np.append(self.rigs.owners, -1)[np.minimum(self.ends, len(self.rigs.owners))]
        fading, shadows = np.exp(np.abs(self.times[:, None] - self.times) / -self.fading), []
        for body, antennas in enumerate(self.rigs.members.sum(axis=1)):
            near, far = np.where(owners[0] == body, self.ends, self.ends[::-1])
            own = (owners == body).any(axis=0) & (antennas > 1)
            shared = 1.0 * (near[:, None] == near) + (far[:, None] == far)
            shadows.append(shared * fading * (own[:, None] & own))
        return np.array(shadows)

    def density(self, speeds: Floats) -> Floats:
        speeds, priors = speeds.reshape(-1, LEARNT), np.ones((self.count, LEARNT))
        priors[:, ACCELERATION] = self.motion.density(speeds[:, ACCELERATION])
        # A steady turn accelerates g too, towards the middle of its circle.
        rates = speeds[:, TURNING] / self.motion.speed**2
        rates = TURN**2 * (rates + rates**2 + CREEP**2)
        priors[:, TURNING] = rates / (STEADY * max(self.motion.cycle, 1.0))
        priors[:, SHADOW] = WANDER_SHARE * self.noise  # as for a link's own wander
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

    def onward(self, instant: float, times: Floats) -> Rigid:
        """The same bodies from `instant` to these rising times."""
        return replace(self, start=instant, times=np.maximum(times, instant), ends=None)

    def drive(self, state: Gaussian, densities: Floats) -> Drive:
        """The course from this state at the start, without manoeuvres."""
        agility = np.ones((len(self.times), len(self.freedoms)))
        return Drive(self, densities, agility, (), state, self.start)

    def predict(self, state: Gaussian, here: Floats, instant: float, times: Floats) -> Floats:
        """Without the biases: this is only the path to linearise about."""
        rigs, mean = self.rigs, state.mean.reshape(-1, K)[self.rigs.owners, :, None]
        reckoned = rigs.reckoned(np.maximum(np.append(instant, times), instant))[rigs.owners]
        since, arms = reckoned - reckoned[:, :1], _plane(rigs.arms)[:, None]
        v, g, w = (mean[:, x.start] + 1j * mean[:, x.start + 1] for x in (V, G, W))
        turned, blind = np.exp(1j * reckoned[..., log.YAW]), since[..., log.BLIND]
        moves = g * (_plane(since[..., log.X :]) + arms * (turned - turned[:, :1]))
        moves += blind * (v + w * _plane(rigs.spokes)[:, None] * turned)
        climbs = since[..., log.Z] + mean[:, VZ] * since[..., log.TIME]
        path = np.array([moves.real, moves.imag, climbs * (self.vertical > 0.0)[rigs.owners, None]])
        return here + path[: self.freedoms.shape[1], :, 1:].T.reshape(len(times), -1)

    def renewed(self, prior: Gaussian, instant: float) -> Gaussian:
        """Velocities mean nothing beside odometry, and a heading is never worse than unknown."""
        blind = _steps(self.rigs.reckoned(instant + np.array([0.0, 1e-3])))[:, 1, log.BLIND] > 0.0
        return self.cleared(prior, blind)

    def cleared(self, state: Gaussian, blind: Bools) -> Gaussian:
        """`renewed`, given the bodies (b,) that have no odometry then."""
        variances = state.covariance.diagonal()[: self.size].reshape(-1, K)
        lost, stale = blind & (variances[:, G].sum(axis=1) > LOST), np.zeros((self.count, K), bool)
        stale[:, V], stale[:, G], stale[:, W] = (
            ~blind[:, None],
            lost[:, None],
            (lost | ~blind)[:, None],
        )
        entries = np.flatnonzero(stale)
        mean, covariance = state.mean.copy(), state.covariance.copy()
        mean[entries] = covariance[entries] = covariance[:, entries] = 0.0
        unknown = np.zeros((self.count, K))
        unknown[lost, G], unknown[lost, W] = 0.5, 0.5 * TURN**2
        covariance[entries, entries] = unknown[stale]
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
        self._rigid, self._agility, self._slips = rigid, agility, slips
        self._densities = densities.reshape(rigid.count, LEARNT, -1)
        mean, since = state.mean[: rigid.size].reshape(-1, K), rigid.steps.cumsum(axis=1)
        blind, causes = since[..., log.BLIND], since[..., [log.TIME, log.AHEAD, log.YAW]]
        causes[..., 0] -= blind
        # The known part of the biases turns the path itself. Only their error is linearised.
        veer = (causes * mean[:, None, B]).sum(axis=2)
        turns = matrix(np.exp(1j * veer))
        then = turns[:, min(int(rigid.grid.searchsorted(instant)), len(rigid.grid) - 1)]
        g = mean[:, None, G] @ then
        spread = own_blocks(state.covariance[: rigid.size, : rigid.size])[:, G, G]
        self._square = g.swapaxes(1, 2) * g + then.swapaxes(1, 2) @ spread @ then

        self._moves = moves = _steps(rigid.middles) * np.exp(1j * _midway(veer))
        sideways = 1j * _plane(g)[..., None]
        growth = np.zeros((*blind.shape, K, K))
        growth[..., P, G] = matrix(moves.cumsum(axis=1))
        _put(growth, P, sideways * (moves[..., None] * _midway(causes)).cumsum(axis=1))
        _put(growth, G, sideways * causes)
        growth[..., ONE] = -(growth[..., B] @ mean[:, None, B, None])[..., 0]
        if blind.any():
            growth[..., P, V] = growth[..., G, W] = blind[..., None, None] * _IDENTITY[P, P]
            growth[..., P, W] = matrix((moves * _midway(blind)).cumsum(axis=1))
        growth[..., PZ, VZ] = since[..., log.TIME]
        growth[..., PZ, ONE] = since[..., log.Z] * (rigid.vertical > 0.0)[:, None]
        self._growth, self.transitions = growth, growth + _IDENTITY
        for entries in (G, W):
            self.transitions[..., entries, :] = turns @ self.transitions[..., entries, :]

    @cached_property
    def readout(self) -> Floats:
        """(m, c, k) the positions at each reading by the state at the start."""
        rigid = self._rigid
        return rigid.by_state(rigid.antennas @ self.transitions[rigid.rigs.owners])[rigid.knots]

    @cached_property
    def _back(self) -> Floats:
        """The inverse of the identity plus the growth, whose cube is 0."""
        return _IDENTITY - self._growth + self._growth @ self._growth

    @cached_property
    def shared_errors(self) -> Floats | None:
        if self._rigid.count == len(self._rigid.freedoms):
            return None
        return np.tensordot(self._densities[:, SHADOW, 0], self._rigid.shadows, 1)

    def jumps(self) -> Floats:
        driven = self._rigid.steps[..., log.SLIP, None, None] > 0.0
        return np.sqrt(0.5 * LOST) * (driven * self._back[..., G])[:, self._rigid.knots]

    @cached_property
    def total(self) -> Floats:
        """(b, grid, K, K) the pulled-back noise up to each instant."""
        noises = sum(self._learnt.values(), self._fixed())
        return (self._back @ noises @ self._back.swapaxes(2, 3).copy()).cumsum(axis=1)

    @cached_property
    def _turning(self) -> tuple[Floats, Floats]:
        """(b, grid, K, K) a unit noise along g and across it. It acts on half of its step."""
        lever = np.zeros((*self._moves.shape, K, 2))
        lever[..., P, :], lever[..., G, :] = matrix(0.5 * self._moves), _IDENTITY[P, P]
        along, back = self._square[:, None], lever.swapaxes(2, 3).copy()
        across = along[..., ::-1, ::-1] * (2.0 * _IDENTITY[P, P] - 1.0)
        return lever @ along @ back, lever @ across @ back

    @cached_property
    def _factors(self) -> Floats:
        """(b, grid) by which a manoeuvre multiplies the acceleration."""
        rigid = self._rigid
        agility = self._agility[rigid.times.searchsorted(rigid.grid)]
        return (rigid.rigs.members[:, None] * agility).max(axis=2)

    @cached_property
    def _learnt(self) -> dict[tuple[int, int], Floats]:
        """(b, grid, K, K) what each step adds, by the level and its axis. Some add nothing."""
        steps, levels = self._rigid.steps.clip(0.0), self._densities[:, :, 0, None]
        spans, blind, shape = steps[..., log.TIME], steps[..., log.BLIND], self._growth.shape
        noises = {(SLIP, 0): np.zeros(shape)}
        noises[SLIP, 0][..., 0, 0] = noises[SLIP, 0][..., 1, 1] = (
            levels[:, SLIP] * steps[..., log.SLIP]
        )
        noises[DRIFT, 0] = (levels[:, DRIFT] * steps[..., log.DRIFT])[
            ..., None, None
        ] * self._turning[1]
        if blind.any():
            speed, accelerations = self._rigid.motion.speed, self._factors * levels[:, ACCELERATION]
            wild = (accelerations - levels[:, ACCELERATION]) / speed**2
            turning = levels[:, TURNING] + np.minimum(wild, 1.0 / self._lasting) * TURN**2
            noises[ACCELERATION, 0] = _accelerated(P, V, accelerations * blind, blind, 1 / 3, 1 / 2)
            noises[TURNING, 0] = _accelerated(G, W, turning * blind, blind, 1 / 3, 1 / 2)
        if self._rigid.vertical.any():
            variances = self._factors * self._densities[:, ACCELERATION, 2:] * spans
            z, rate = slice(PZ, PZ + 1), slice(VZ, VZ + 1)
            noises[ACCELERATION, 2] = _accelerated(z, rate, variances, spans, 1 / 3, 1 / 2)
        return noises

    @property
    def _lasting(self) -> Floats:
        """(b, grid) s for which a manoeuvre goes on."""
        return np.maximum(self._rigid.steps[..., log.TIME], 2.0 * self._rigid.motion.cycle)

    def _fixed(self) -> Floats:
        """(b, grid, K, K) what each step adds besides."""
        rigid, levels = self._rigid, self._densities[:, :, 0, None]
        steps, speed, (along, across) = rigid.steps.clip(0.0), rigid.motion.speed, self._turning
        blind, drift, guess = steps[..., log.BLIND], steps[..., log.DRIFT], steps[..., log.GUESS]
        driven = (steps[..., log.TIME] - blind).clip(0.0)
        # Beside odometry, a manoeuvre is slip of the same size.
        wild = (self._factors - 1.0) * levels[:, ACCELERATION]
        slid = wild * driven * self._lasting**2 / 3.0
        spun = np.minimum((slid + wild * blind**3 / 3.0) * (TURN / speed) ** 2, LOST)
        # Wheels that slide do not keep their heading either, whether or not that has shown yet.
        unsure = (levels[:, SLIP] - levels[:, DRIFT]).clip(0.0) * drift
        unsure += JERK[1] * guess + spun * (1.0 - spun / LOST)
        noises = (WEAR * drift)[..., None, None] * along + unsure[..., None, None] * across
        diagonal = np.einsum("bgkk->bgk", noises)
        diagonal[..., P] += (slid + JERK[0] * guess)[..., None]
        diagonal[..., G] += (0.5 * spun**2 / LOST)[..., None]  # only a large error lies along g
        diagonal[..., B] += driven[..., None] * (BIASES**2 / AGEING)
        for body, time in self._slips:
            diagonal[body, rigid.grid.searchsorted(time), G] += 0.5 * LOST
        if (kicks := steps[..., log.GAPS]).any():
            noises += _accelerated(P, V, kicks * speed**2, blind, 1.0, 1.0)
            noises += _accelerated(G, W, kicks * TURN**2, blind, 1.0, 1.0)
        return noises

    def design(self, slopes: Floats, knots: Rows) -> Floats:
        return (slopes[:, None] @ self.readout[knots])[:, 0]

    def positions(self, states: Floats) -> Floats:
        return (self.readout[: len(states)] @ states[:, :, None])[..., 0]

    def times_noise(self, rows: Floats, knots: Ints) -> Floats:
        moments = self.total[:, self._rigid.knots[knots]].swapaxes(0, 1)
        return (rows.reshape(len(rows), -1, 1, K) @ moments).reshape(rows.shape)

    def noise_sums(self, matrices: Floats, rows: Floats, knots: Ints, readings: Ints) -> Floats:
        rigid, shape = self._rigid, (len(rows), self._rigid.count, K)
        pulls = (matrices.swapaxes(1, 2) @ rows).reshape(2, *shape).swapaxes(1, 2)
        # The noise of a step reaches every row from its instant on.
        reached = 1.0 * (rigid.knots[knots] >= np.arange(len(rigid.grid))[:, None])
        outer = pulls[..., None] * rows.reshape(shape).swapaxes(0, 1)[:, :, None]
        later = (reached @ outer.reshape(*outer.shape[:3], -1)).reshape(2, *self._back.shape)
        weights = self._back.swapaxes(2, 3).copy() @ later @ self._back
        sums = np.zeros((2, rigid.count, LEARNT, rigid.freedoms.shape[1]))
        for (level, axis), noises in self._learnt.items():
            sums[:, :, level, axis] = np.einsum("sbgij,bgij->sb", weights, noises)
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
        return _diagonal(self.transitions[:, at]), _diagonal(self.total[:, at])

    def spread(self, state: Gaussian) -> Floats:
        rows = self._rigid.by_state(self._rigid.antennas[:, -1:])[0]
        return rows @ state.covariance @ rows.T

    def advanced(self, state: Gaussian) -> Gaussian:
        """The state at the last reading, from that at the start. Further entries stay."""
        rigid, transitions = self._rigid, self.transitions[:, -1]
        mean, covariance = state.mean.copy(), state.covariance.copy()
        own_blocks(covariance[: rigid.size, : rigid.size])[:] += self.total[:, -1]
        for rows in (mean[:, None], covariance, covariance.T):
            moved = transitions @ rows[: rigid.size].reshape(rigid.count, K, -1)
            rows[: rigid.size] = moved.reshape(rigid.size, -1)
        return Gaussian(mean, covariance)


def matrix(numbers: Any) -> Floats:
    """(..., 2, 2) that multiply by these complex numbers."""
    matrices = np.empty((*numbers.shape, 2, 2))
    matrices[..., 0, 0] = matrices[..., 1, 1] = numbers.real
    matrices[..., 1, 0], matrices[..., 0, 1] = numbers.imag, -numbers.imag
    return matrices


def own_blocks(covariance: Floats) -> Floats:
    """(b, K, K) of each body alone, as a view."""
    count = len(covariance) // K
    return np.einsum("bibj->bij", covariance.reshape(count, K, count, K))


def _diagonal(blocks: Floats) -> Floats:
    return blocks[0] if len(blocks) == 1 else block_diag(*blocks)


def _plane(vectors: Floats) -> Any:
    return vectors[..., 0] + 1j * vectors[..., 1]


def _put(growth: Floats, entries: slice, numbers: Any) -> None:
    """What the biases add to this pair of entries, from complex (..., 3)."""
    growth[..., entries.start, B], growth[..., entries.start + 1, B] = numbers.real, numbers.imag


def _steps(totals: Any) -> Any:
    """Of running totals (b, grid, ...). The first is 0."""
    steps = np.zeros(totals.shape, totals.dtype)
    steps[:, 1:] = totals[:, 1:] - totals[:, :-1]
    return steps


def _midway(totals: Floats) -> Floats:
    """The mean of running totals over each step."""
    return totals - 0.5 * _steps(totals)


def _accelerated(
    at: slice, rate: slice, variances: Floats, spans: Floats, own: float, both: float
) -> Floats:
    """(..., K, K) a change of a rate with these variances, and what it moves within the spans."""
    noise, unit = np.zeros((*spans.shape, K, K)), _IDENTITY[at, at]
    variances, spans = variances[..., None, None] * unit, spans[..., None, None]
    noise[..., at, at], noise[..., rate, rate] = own * variances * spans**2, variances
    noise[..., at, rate] = noise[..., rate, at] = both * variances * spans
    return noise
