"""The gradient of  gap - mu/2 log det H,  and a positive definite model of its Hessian.

Think of D as random, with the minorant's minimiser as its mean and mu H^-1 as its covariance.
The gradient says how far each link's multipliers are from those that suit its moments. The
Hessian is a diagonal, plus P'H^-1 P for the moving mean, plus the barrier's own curvature.
"""

from __future__ import annotations

import numpy as np
from scipy.linalg import lapack

from canonloc_ros.arrays import Bools, Floats
from canonloc_ros.solver.certify.expansion import squares
from canonloc_ros.solver.certify.minorant import Minimum

MOST_THETA = 0.97  # the radii go as theta^-1/2, so more would gain under 2 %


def worth_of_links(
    minimum: Minimum, multipliers: Floats, reach: Floats | None, mu: float
) -> tuple[Floats, Floats]:
    """How fast the merit falls with the stress and with the weight of each link of the problem."""
    terms, (at_nodes, along) = minimum.terms, minimum.inverse
    moves, misfit = terms.along_links(minimum.centre), multipliers[0] / terms.weights
    q = squares(moves) + mu * np.einsum("eaa->e", along)
    worth = 0.5 * misfit**2
    if reach is not None:
        theta = multipliers[1]
        stiffening = _mean_square(terms.u, moves, mu * along) - reach * q / (1.0 - theta)
        worth = (1.0 - theta) * worth + 0.5 * theta * np.maximum(stiffening, 0.0)
    if (plain := terms.source) is None:
        return q, worth
    links, i = plain.merged_into, plain.i
    convex = _mean_square(plain.u - terms.u[links], minimum.centre[i], mu * at_nodes[i])
    return q[links], worth[links] + 0.5 * convex


def _mean_square(u: Floats, mean: Floats, covariance: Floats) -> Floats:
    """Of 2 u . D, row by row."""
    spread = np.einsum("ea,ea->e", u, np.einsum("eab,eb->ea", covariance, u))
    return 4.0 * (np.einsum("ed,ed->e", u, mean) ** 2 + spread)


class Curvature:
    """Arrays have a first axis of k = 1 or 2 kinds of multiplier, then one of m links."""

    def __init__(
        self, minimum: Minimum, multipliers: Floats, reach: Floats | None, mu: float, weight: float
    ) -> None:
        """`weight` is the mu at which the barrier's curvature is taken."""
        self.minimum, self.weight, terms = minimum, weight, minimum.terms
        tau, w, u, eye = multipliers[0], terms.weights, terms.u, np.eye(terms.block)
        self.inverse = minimum.inverse[1]
        moves = terms.along_links(minimum.centre)
        a = 2.0 * np.einsum("ed,ed->e", u, moves)
        q = squares(moves) + mu * np.einsum("eaa->e", self.inverse)
        rest = np.ones(len(w)) if reach is None else 1.0 - multipliers[1]
        gradient, own = [rest * (tau / w - a) - q], [rest / w]
        changes = [np.broadcast_to(2.0 * eye, self.inverse.shape)]
        pushes = [2.0 * (rest[:, None] * u + moves)]
        if reach is not None:
            slack = w * reach / rest**2
            spread = mu * np.einsum("eab,eab->e", terms.stiffness, self.inverse)
            gradient.append(0.5 * (slack * q - spread - w * (a - tau / w) ** 2))
            own.append(slack * q / rest)
            changes.append(terms.stiffness - slack[:, None, None] * eye)
            pushes.append(2.0 * (w * a - tau)[:, None] * u - slack[:, None] * moves)
        self.gradient, self.own = np.array(gradient), np.array(own)
        self.changes = np.array(changes)  # (k, m, b, b) of the link's block of H
        self.pushes = np.array(pushes)  # (k, m, d) of the minorant's gradient at the mean
        self.free: Bools = np.ones(multipliers.shape, bool)  # not pressed against a limit
        theta = multipliers[1:]
        self.free[1:] = np.where(self.gradient[1:] > 0.0, theta > 0.0, theta < MOST_THETA)

    def direct(self) -> Floats:
        """The Newton direction, from the whole Hessian."""
        hessian, free = self.hessian(), self.free.ravel()
        scale = hessian.diagonal()[free] ** -0.5
        scaled = hessian[np.ix_(free, free)] * scale * scale[:, None]
        direction = np.zeros(free.shape)
        for ridge in (1e-14, 1e-11, 1e-8, 1e-4):
            matrix = scaled + ridge * np.eye(len(scaled))
            _, solution, info = lapack.dposv(matrix, scale * self.gradient.ravel()[free])
            if not info:
                direction[free] = -scale * solution
                break
        return direction.reshape(self.free.shape)

    def hessian(self) -> Floats:
        """(k m, k m)."""
        terms, (kinds, m) = self.minimum.terms, self.free.shape
        n, b = terms.n, terms.block
        inverse = np.zeros((n + 1, b, n + 1, b))
        inverse[:n, :, :n] = self.minimum.factor.solve(np.eye(n * b)).reshape(n, b, n, b)
        across = inverse[terms.i] - inverse[terms.j]
        across = (across[:, :, terms.i] - across[:, :, terms.j]).reshape(m, b, m * b)
        changed = (self.changes @ across).reshape(kinds, m, b, m, b)
        hessian = np.einsum("keafc,lfcea->kelf", changed, changed).reshape(kinds * m, -1)
        hessian *= 0.5 * self.weight
        if b == 1:
            hessian += across[:, 0] * (self.pushes[0] @ self.pushes[0].T)
        else:
            pushed = np.einsum("kea,eaz->kez", self.pushes, across).reshape(kinds * m, m, b)
            hessian += np.einsum("xfc,lfc->xlf", pushed, self.pushes).reshape(kinds * m, -1)
        return hessian + np.diag(self.own.ravel())
