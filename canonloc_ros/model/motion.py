"""The motion prior: each coordinate has white-noise acceleration of density q.

    position(t) = position(0) + t velocity(0) + integral of (t - s) dW(s)

Pulled back to time 0, the noise of any stretch is a 2 x 2 matrix of moments of q, and stretches
add up. So q may change from one reading to the next, as it does in a manoeuvre.

Barfoot, Tong and Sarkka, "Batch continuous-time trajectory estimation as exactly sparse Gaussian
process regression", RSS 2014.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from canonloc_ros.arrays import Floats
from canonloc_ros.solver.geometry.result import APART

BRISK = 0.3  # typical ranges a second: a walk in a room, a car in a yard
STRIDE = 0.12  # typical ranges per polling cycle; a site that is polled slower could not be tracked
STEADY = 5.0  # s, or cycles if those are longer, in which a velocity changes by its own size
CREEP = 0.1  # share of the brisk speed that even a parked node is credited with
VERTICAL = 0.02  # share of the variances along z: most things that carry a radio move on floors
SLOW = 0.5  # s; over a longer cycle a filter predicts too poorly, so a window is worth any cost


@dataclass(frozen=True)
class Motion:
    """What is expected of a node before its own readings tell."""

    speed: float  # m/s, the spread of an unknown velocity
    cycle: float  # s in which its links are all polled
    acceleration: float  # the setting; 0 if it is not stated

    @classmethod
    def of(cls, length: float, cycle: float, acceleration: float) -> Motion:
        """`length` is the typical range."""
        return cls(length * min(BRISK, STRIDE / max(cycle, 1e-9)), cycle, acceleration)

    def density(self, speeds: Floats) -> Floats:
        """The process noise, m^2/s^3, of nodes with these squared speeds."""
        if self.acceleration:
            return np.full(len(speeds), self.acceleration**2)
        return (speeds + (CREEP * self.speed) ** 2) / (STEADY * max(self.cycle, 1.0))


def freedoms(pinned: Floats, dim: int) -> Floats:
    """(n, d) each coordinate's share of the variances. A known height has none."""
    shares = np.ones((len(pinned), dim))
    if dim == 3:
        shares[:, 2] = VERTICAL * (1.0 - pinned)
    return shares


def fastest(before: Floats, velocities: Floats, variances: Floats) -> Floats:
    """(n,) the greatest squared speeds that nodes have surely had, with these (n, d) estimates."""
    return np.maximum(before, (velocities**2 - APART * variances).sum(axis=1))


def pulled_back(times: Floats, densities: Floats) -> Floats:
    """(2, m, 2 c) the noise up to each time, of the c positions and then the c velocities.

    First come their variances, and then each one's covariance with its partner. `times` (m,) rise
    from 0, and `densities` (m, c) hold from each time before to that one.
    """
    square = -0.5 * times * times
    moments = np.array([[times * times * times / 3.0, times], [square, square]]).swapaxes(1, 2)
    stretches = moments.copy()
    stretches[:, 1:] -= moments[:, :-1]
    return (stretches[..., None] * densities[:, None]).reshape(2, len(times), -1).cumsum(axis=1)


def drift(speed_variances: Floats, densities: Floats, ages: Floats | float) -> Floats:
    """The position variance that carrying a node over `ages` adds."""
    return ages * ages * (speed_variances + densities * ages / 3.0)
