"""Dead reckoning: one robot's odometry as a continuous path, whatever its odom frame does.

A jump of the odometry, as at a reset, and a gap in it add nothing to the path. They count as time
spent blind, in which the robot may have gone anywhere. Every column is a running total, so the
motion and the noise between any two instants are differences.
"""

from __future__ import annotations

import cmath
import math
from dataclasses import dataclass

import numpy as np

from canonloc_ros.arrays import Floats
from canonloc_ros.model.odometry import Odometry
from canonloc_ros.solver.median import median

# The columns. AHEAD is the signed distance driven, SLIP and DRIFT are the prior variances of the
# position and the yaw, GUESS is the cube of the time for which a pose was extrapolated over 3, and
# GAPS counts the blind stretches.
TIME, X, Y, Z, YAW, AHEAD, SLIP, DRIFT, GUESS, BLIND, GAPS = range(11)

# Prior variances, of wheels on a fair floor: 2 cm and 0.6 degrees after a metre, and as much again
# after standing for 20 s. The data correct them.
PER_METRE = np.array([0.02, 0.01]) ** 2
# What a radian of turning counts as, in m. The wheels go half their track, and they scrub.
PER_RADIAN = np.array([0.2, 1.0])
IDLE = 0.05  # m/s
BELIEVED = 100.0  # a stated variance within this factor of the prior's replaces it
PATIENCE = (4.0, 0.5)  # periods of the odometry, and at least seconds, after which it has a gap
JOLT = 4.0  # m/s and rad/s: the most that a robot gains between two poses
JITTER = 3.0  # factor by which uneven stamps can overstate a speed
SLACK = 0.1  # m and rad: a smaller jump is left to the ranges, as slip is
KEPT = 4096  # poses; beyond that the older half is thinned out
FOREVER = 1e9  # s
_GUESSES = 2.0 ** np.arange(-5.0, 1.0)  # shares of the patience at which a guess is tabulated


@dataclass(frozen=True, eq=False)
class Reckoning:
    poses: Floats  # (k, columns) of the continuous path, which starts at the origin
    newest: Floats  # x, y, z and yaw of the last message, in the odom frame
    rates: Floats  # (columns,) per second, over the last interval
    pace: tuple[float, float]  # the odom frame's speed and turn rate then, even if it jumped
    periods: tuple[float, ...]  # the last few intervals

    @classmethod
    def start(cls, odometry: Odometry) -> Reckoning:
        """From the first row."""
        poses = np.zeros((2, GAPS + 1))
        poses[:, TIME], poses[0, BLIND] = odometry.times[0] - np.array([FOREVER, 0.0]), -FOREVER
        newest = np.append(odometry.positions[0], odometry.yaws[0])
        return cls(poses, newest, np.zeros(GAPS + 1), (math.inf, math.inf), ())

    @property
    def time(self) -> float:
        return float(self.poses[-1, TIME])

    @property
    def patience(self) -> float:
        """s after a pose for which the motion is extrapolated."""
        usual = median(np.array(self.periods)) if self.periods else PATIENCE[1]
        return max(PATIENCE[0] * usual, PATIENCE[1])

    def extended(self, odometry: Odometry) -> Reckoning:
        """With these rows, whose times must rise from its own."""
        tip, added = (
            Reckoning(self.poses[-1:], self.newest, self.rates, self.pace, self.periods),
            [],
        )
        raw = np.column_stack([odometry.positions, odometry.yaws])
        for time, pose, stated in zip(
            odometry.times.tolist(), raw, odometry.variances, strict=True
        ):
            tip = tip._next(time, pose, stated)
            added.append(tip.poses)
        poses = np.concatenate([self.poses, *added])
        while len(poses) > KEPT:
            half = len(poses) // 2
            poses = np.concatenate([poses[:1], poses[1:half:2], poses[half:]])
        return Reckoning(poses, tip.newest, tip.rates, tip.pace, tip.periods)

    def _next(self, time: float, pose: Floats, stated: Floats) -> Reckoning:
        """Its poses are only those that this message adds."""
        last, interval, change = self.poses[-1], time - self.time, pose - self.newest
        step = complex(change[0], change[1]) * cmath.exp(-1j * self.newest[3])
        turn, length = math.remainder(change[3], math.tau), math.hypot(abs(step), change[2])
        leeway = SLACK + JOLT * interval
        jumped = any(
            size > leeway + JITTER * rate * interval
            for size, rate in zip((length, abs(turn)), self.pace, strict=True)
        )
        periods, pace = (*self.periods[-8:], interval), (length / interval, abs(turn) / interval)
        added = np.zeros(GAPS + 1)
        if interval > self.patience:
            return Reckoning(self._guessed(time), pose, added, pace, periods)
        if jumped:
            added[BLIND], added[GAPS] = interval, 1.0
        else:
            moved = step * cmath.exp(1j * last[YAW])
            usual = PER_METRE * (length + PER_RADIAN * abs(turn) + IDLE * interval)
            own = stated * interval**2
            believed = (own > usual / BELIEVED) & (own < usual * BELIEVED)
            added[X:SLIP] = moved.real, moved.imag, change[2], turn, step.real
            added[SLIP:GUESS] = np.where(believed, own, usual)
        rates, new = added / interval * (not jumped), last + added
        new[TIME] = time
        return Reckoning(new[None], pose, rates, pace, periods)

    def _guessed(self, until: float) -> Floats:
        """Poses after the last: at its twist for as long as its patience lasts, and then blind."""
        ages = self.patience * _GUESSES
        poses = self.poses[-1] + ages[:, None] * self.rates
        period = self.periods[-1] if self.periods else 0.0
        half = 0.5 * self.rates[YAW] * ages
        arcs = complex(self.rates[X], self.rates[Y]) * ages * np.sinc(half / math.pi)
        arcs *= np.exp(1j * (half + 0.5 * self.rates[YAW] * period))
        poses[:, X], poses[:, Y] = self.poses[-1, X] + arcs.real, self.poses[-1, Y] + arcs.imag
        poses[:, TIME] += ages
        poses[:, GUESS] += ages**3 / 3.0
        end = poses[-1].copy()
        end[TIME], end[BLIND], end[GAPS] = until, end[BLIND] + until - end[TIME], end[GAPS] + 1.0
        return np.concatenate([poses, end[None]])

    def at(self, times: Floats) -> Floats:
        """(m, columns) at rising times."""
        first = max(int(np.searchsorted(self.poses[:, TIME], times[0])) - 1, 0)
        poses = self.poses[first:]
        if times[-1] > self.time or len(poses) < 2:
            poses = np.concatenate([poses, self._guessed(times[-1] + self.patience + 1.0)])
        after = np.clip(np.searchsorted(poses[:, TIME], times), 1, len(poses) - 1)
        earlier, later = poses[after - 1], poses[after]
        left = (later[:, TIME] - times) / np.maximum(later[:, TIME] - earlier[:, TIME], 1e-300)
        between = later - left[:, None] * (later - earlier)
        between[:, GAPS] = later[:, GAPS]
        return between

    def is_live(self, time: float) -> bool:
        return time <= self.time + self.patience

    def frame(self, time: float, position: Floats, yaw: float) -> tuple[float, float, float, float]:
        """x, y, z and yaw of the present odom frame, if the robot has this pose at `time`."""
        since = self.at(np.array([time]))[0] - self.poses[-1]
        twist = self.newest[3] - self.poses[-1, YAW]  # of the path in the odom frame
        place = complex(*self.newest[:2]) + complex(since[X], since[Y]) * cmath.exp(1j * twist)
        turn = math.remainder(yaw - self.newest[3] - since[YAW], math.tau)
        origin = complex(position[0], position[1]) - place * cmath.exp(1j * turn)
        z = position[2] - self.newest[2] - since[Z] if len(position) == 3 else 0.0
        return origin.real, origin.imag, float(z), turn
