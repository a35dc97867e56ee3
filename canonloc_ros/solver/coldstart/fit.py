"""How the search scores and polishes a layout.

Scores are half a chi-square under the noise that the best layout's own misfits show, so the
scale of the weights does not matter.
"""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np
from scipy.sparse import csr_matrix
from scipy.spatial import cKDTree
from scipy.special import ndtri

from canonloc_ros.arrays import Bools, Floats, Ints
from canonloc_ros.solver.coldstart.network import Network
from canonloc_ros.solver.coldstart.springs import Give, Springs
from canonloc_ros.solver.dual import Workspace, minimize
from canonloc_ros.solver.robust import TRUSTED, loss, penalty, trust

NOISE = (1e-4, 0.1)  # the least and the most noise that is believed, in typical ranges
GROSS = 7.0  # a misfit of this many times the noise is not noise
CLOSE = 0.8  # points within this share of the radio range should hear each other
BEYOND = 2.0  # cost of a link whose ends lie farther apart than the radio range
CROWDING = {False: 0.03, True: 1.0}  # cost of being close but unheard, by "robust"


class Fit:
    """The plain cost or, if `robust`, the bounded loss of the range misfits."""

    def __init__(self, net: Network) -> None:
        self.net, self.robust = net, False
        self.noise = NOISE[1] * net.unit  # of a typical link
        self._reach = self._hearing = 0.0
        self._springs: dict[bool, Springs] = {}
        self._workspace = Workspace(net.problem)

    @property
    def springs(self) -> Springs:
        if self.robust not in self._springs:
            self._springs[self.robust] = Springs.bare(self.net, self.robust)
        return self._springs[self.robust]

    def calibrate(self, y: Floats) -> None:
        """Take the noise from a layout's misfits."""
        squares, unit = np.sort(self._squares(y)), self.net.unit
        noise = _spread(squares, y.size)
        for _ in range(2 * self.robust):
            kept = int(np.searchsorted(squares, (3.5 * noise) ** 2, "right"))
            noise = _spread(squares[: max(kept, min(y.size + 2, len(squares)))], y.size)
        self.noise = min(max(noise, NOISE[0] * unit), NOISE[1] * unit)

    def listen(self, y: Floats) -> None:
        """Learn from a layout how surely close points hear each other."""
        net, believed = self.net, self.trust(y) > TRUSTED
        self._reach = (
            CLOSE * float(np.quantile(net.lengths[believed], 0.95)) if believed.any() else 0
        )
        close, heard = self._neighbours(y, np.arange(0, net.n, 1 + net.n // 300))
        self._hearing = hearing(heard.sum() / max(close.sum(), 1))

    def scores(self, y: Floats) -> Floats:
        """(n,) each sensor's share of the score."""
        net = self.net
        if self.robust:
            misfits = net.problem.misfits(y)
            costs = 0.5 * penalty(net.precision * misfits / self.noise)
            costs += BEYOND * self._hearing * (misfits + net.lengths > 1.5 * self._reach)
        else:
            costs = net.problem.weights * net.problem.residuals(y) ** 2
            costs *= 0.5 / (net.typical * self.noise**2)
        scores = net.at_points(np.where(net.j < net.n, 0.5, 1.0) * costs)[: net.n]
        if self._hearing:
            scores += CROWDING[self.robust] * self._hearing * np.log1p(self.unheard(y))
        return scores

    def unheard(self, y: Floats) -> Ints:
        """(n,) the points close to each sensor that it has no link to, where that is rare."""
        if not self._hearing:
            return np.zeros(len(y), int)
        close, heard = self._neighbours(y, np.arange(len(y)))
        return np.maximum(close - heard, 0)

    def strain(self, links: Ints, squares: Floats) -> Floats:
        """The score of some links if their |u|^2 were `squares`, with stiff links softened."""
        misfits = np.sqrt(np.abs(squares)) - self.net.lengths[links]
        z = np.sqrt(self.net.softened[links]) * misfits / self.noise
        return 2.0 * loss(0.5 * z) if self.robust else 0.5 * z * z

    def trust(self, y: Floats) -> Floats:
        """(m,) the weight that each link keeps."""
        if not self.robust:
            return np.ones(len(self.net.i))
        return trust(self.net.precision * self.net.problem.misfits(y) / self.noise)

    def refuted(self, y: Floats) -> Bools:
        """(m,) the rejected links that no fold excuses.

        Both their ends have trusted links to d + 1 common points, which fix their distance.
        """
        net, trusted = self.net, self.trust(y) > TRUSTED
        ends, shape = (net.i[trusted], net.j[trusted]), (net.size, net.size)
        graph = csr_matrix((np.ones(len(ends[0])), ends), shape)
        graph, refuted = (graph + graph.T).sign(), ~trusted
        common = graph[net.i[refuted]].multiply(graph[net.j[refuted]]).getnnz(axis=1)
        refuted[refuted] = common > net.dim
        return refuted

    def gross(self, y: Floats, severity: float = 1.0) -> Bools:
        """(m,) links whose misfit the noise cannot explain.

        None is held to less than the typical noise: a stiff link that has yet to turn is not wrong.
        """
        misfits = np.minimum(self.net.precision, 1.0) * np.abs(self.net.problem.misfits(y))
        return misfits > severity * GROSS * self.noise

    def strained(self, y: Floats, severity: float = 1.0) -> Bools:
        """(n,) sensors whose links misfit more than chance allows, as they do along a fold."""
        net = self.net
        degrees = net.degrees[: net.n]
        if self.robust:
            lost = self.trust(y) < 0.1
            expected = max(float(lost.mean()), 0.01) * degrees
            excess = net.at_points(lost)[: net.n] - expected
            limit = np.minimum(3.0 * np.sqrt(expected) + 1.0, 0.4 * degrees)
            return (excess > limit * severity**0.5) | (
                self.unheard(y) * self._hearing > 2.0 * severity
            )
        squares = net.at_points(self._squares(y))[: net.n] / self.noise**2
        return squares > severity * (1.3 * degrees + 4.0 * np.sqrt(2.0 * degrees))

    def give(
        self, first: float, last: float = 0.0, *, taut: bool = False, cut: Ints | None = None
    ) -> Give | None:
        """For springs, if robust: from and to these typical ranges, but not below the noise."""
        first, last = (max(share * self.net.unit, self.noise) for share in (first, last))
        return Give(first, last, taut, cut) if self.robust else None

    def polish(self, y: Floats, converge: bool = False) -> Floats:
        """Descend by the dual: far enough to compare layouts, or all the way."""
        problem, rounds = self.net.problem, 1 if not self.robust else 4 if converge else 2
        for left in reversed(range(rounds)):
            if self.robust:
                problem = replace(problem, weights=self.net.problem.weights * self._yielding(y))
            tolerance, limit = max(0.01 / len(problem.i), 1e-6), 4 if self.robust else 14
            if converge and not left:
                tolerance, limit = 1e-9, 300
            y = minimize(
                problem,
                y,
                workspace=self._workspace,
                tolerance=tolerance,
                max_iterations=limit,
                verify=False,
            ).positions
        return y

    def tighten(self, y: Floats) -> Floats:
        """Refit as if the noise were half, and take the noise from that.

        A few wrong links can bend a small network so that they pass for noise.
        """
        self.noise *= 0.5
        y = self.polish(y)
        self.calibrate(y)
        return self.polish(y)

    def forget(self) -> None:
        """Drop the kept factor, which belongs to another layout."""
        self._workspace.factor = None

    def _yielding(self, y: Floats) -> Floats:
        """Trust, less the extra pull that the squared residual gives a reading far too short."""
        ranges = self.net.problem.ranges + 1e-3 * self.net.unit
        stretch = np.maximum(1.0 + self.net.problem.misfits(y) / ranges, 1.0)
        return self.trust(y) / stretch**1.5 + 1e-12

    def _squares(self, y: Floats) -> Floats:
        """(m,) squared misfits, each scaled to a link of typical noise."""
        return (self.net.precision * self.net.problem.misfits(y)) ** 2

    def _neighbours(self, y: Floats, sensors: Ints) -> tuple[Ints, Ints]:
        """How many points of its own part are close to each sensor, and how many it hears."""
        net = self.net
        points = np.column_stack([net.points(y), 2.0 * self._reach * net.parts])
        close = cKDTree(points).query_ball_point(points[sensors], self._reach, return_length=True)
        u = net.problem.differences(y)
        heard = net.at_points(np.einsum("ed,ed->e", u, u) <= self._reach**2)
        return close - 1, heard[sensors]


def hearing(share: float) -> float:
    """How much an unheard neighbour counts, from 0 to 1, if this share of close ones is heard."""
    return min(max(share - 0.7, 0.0) / 0.3, 1.0)


def _spread(squares: Floats, unknowns: int) -> float:
    """The noise from sorted squared misfits, of which a fit can make one per unknown vanish."""
    count = len(squares)
    spare = max(count - unknowns, 0.1 * count)
    rank = min(int(count - spare / 2), count - 1)
    return math.sqrt(squares[rank] * count / spare) / float(ndtri(0.5 + 0.5 * (rank + 0.5) / count))
