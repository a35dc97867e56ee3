"""Relax a layout as springs, in more dimensions than it has, and squeeze it flat again.

A fold is a minimum only for want of room: given spare dimensions it opens without a barrier.
This is the problem that the canonical dual bounds, solved in low rank. Each step is stress
majorisation with momentum, so one factor of the graph Laplacian serves all steps and axes.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_matrix, triu

from canonloc_ros.arrays import Floats, Ints
from canonloc_ros.cached import cached_property
from canonloc_ros.errors import SolverError
from canonloc_ros.solver.coldstart.network import Network
from canonloc_ros.solver.linear import Pattern
from canonloc_ros.solver.robust import trust

MOMENTUM = 0.9
SPARE = 2  # dimensions
SQUEEZE = (0.003, 0.3)  # share of the spare coordinates taken off in the first and the last step
BRACE = 0.1  # stiffness of a two-hop brace
DENSE_SIZE = 256  # up to here an ordering costs more than the few solves of an easy network save
INVERT_SIZE = 400  # up to here a product with the inverse beats two triangular solves


@dataclass(frozen=True, eq=False)
class Give:
    """How springs give way to wrong links: by the robust loss, for noise that falls."""

    first: float
    last: float
    taut: bool = False  # at first, take each range as a limit that its ends cannot exceed
    cut: Ints | None = None  # links that are left out at first

    def hold(self, stretch: Floats, early: bool) -> Floats:
        """The share of its pull that each spring keeps."""
        shares = trust(np.minimum(stretch, 0.0) if early and self.taut else stretch)
        if early and self.cut is not None:
            shares[self.cut] = 0.0
        return shares


class Springs:
    """Links with a rest length and a stiffness, between a network's points."""

    def __init__(self, net: Network, i: Ints, j: Ints, lengths: Floats, stiffness: Floats) -> None:
        self._net, self._lengths, self._stiffness = net, lengths, stiffness
        self._pattern = Pattern(net.n, i, j, 1, "dense" if net.n <= DENSE_SIZE else "")
        layout = (np.stack([i, j], axis=1).ravel(), np.arange(0, 2 * len(i) + 1, 2))
        signs, shape = np.tile([1.0, -1.0], len(i)), (len(i), net.size)
        self._differences = csr_matrix((signs, *layout), shape=shape)
        self._forces = csr_matrix((signs * stiffness.repeat(2), *layout), shape=shape).T

    @classmethod
    def bare(cls, net: Network, robust: bool) -> Springs:
        """The links themselves. If `robust`, none is stiffer than usual: it may be wrong."""
        stiffness = np.minimum(net.softened, 1.0) if robust else net.softened
        return cls(net, net.i, net.j, net.lengths, stiffness)

    @classmethod
    def braced(cls, net: Network, rng: np.random.Generator) -> Springs:
        """The links, and weak springs between points two hops apart, which resist folding."""
        sharpness = 60.0 / net.unit
        near = net.graph.copy()
        near.data = np.exp(-np.minimum(sharpness * near.data, 300.0))
        paths = triu(near @ near, 1, format="csr")  # its logarithm is a soft shortest path
        paths = (paths - paths.multiply(near > 0)).tocoo()
        share = min(1.0, 2.0 * len(net.i) / max(paths.nnz, 1))
        keep = (paths.row < net.n) & (paths.data > 0) & (rng.random(paths.nnz) < share)
        lengths = np.maximum(-np.log(paths.data[keep]) / sharpness, 1e-3 * net.unit)
        stiffness = np.append(np.ones(len(net.i)), np.full(len(lengths), BRACE))
        ends = np.append(net.i, paths.row[keep]), np.append(net.j, paths.col[keep])
        return cls(net, *ends, np.append(net.lengths, lengths), stiffness)

    def relax(self, y: Floats, steps: int, give: Give | None = None) -> Floats:
        """Take steps in the layout's own dimensions."""
        return self._run(self._net.points(y), np.zeros(steps), give)

    def unfold(
        self,
        y: Floats,
        steps: int,
        rng: np.random.Generator,
        give: Give | None = None,
        shake: float = 0.1,
    ) -> Floats:
        """`relax` with spare dimensions, which start `shake` ranges wide and end flat."""
        net, free = self._net, steps // 3
        spare = shake * net.unit * rng.standard_normal((net.size, SPARE))
        spare[net.n :] = 0.0
        squeezes = np.append(np.zeros(free), np.geomspace(*SQUEEZE, steps - free))
        return self._run(np.concatenate([net.points(y), spare], axis=1), squeezes, give)

    def attach(self, points: Floats) -> Floats:
        """(n, d) a layout (size, d) warped smoothly until its anchors are where they belong."""
        y = points[: self._net.n]
        return y + self.integrate(self._differences @ (points - self._net.points(y)))

    def integrate(self, changes: Floats) -> Floats:
        """(n, d) the moves that come closest to these changes (m, d) of the link vectors."""
        return self._solve((self._forces @ changes)[: self._net.n], self._factors)

    def _run(self, points: Floats, squeezes: Floats, give: Give | None) -> Floats:
        net, n = self._net, self._net.n
        solvers = self._inverses if len(squeezes) > 10 else self._factors
        noises = np.geomspace(give.first, give.last, len(squeezes)) if give else squeezes
        points[:n, : net.dim] = net.problem.pin(points[:n, : net.dim])
        last = points[:n].copy()
        for step, squeeze in enumerate(squeezes):
            u = self._differences @ points
            distances = np.sqrt(np.einsum("ed,ed->e", u, u)) + 1e-12 * net.unit
            pull = distances - self._lengths
            if give is not None:
                pull *= give.hold(pull / noises[step], early=2 * step < len(squeezes))
            u *= (pull / distances)[:, None]
            moved = points[:n] - self._solve((self._forces @ u)[:n], solvers)
            if squeeze:
                moved[:, net.dim :] *= 1.0 - squeeze
            points[:n] = moved + min(MOMENTUM, step / (step + 3.0)) * (moved - last)
            last = moved
        return last[:, : net.dim].copy()

    def _solve(self, forces: Floats, solvers: list[Callable[[Floats], Floats]]) -> Floats:
        moves = solvers[0](forces)
        if len(solvers) > 1:
            up = self._net.dim - 1
            moves[:, up] = solvers[1](forces[:, up]) * ~self._net.problem.pinned
        return moves

    @cached_property
    def _factors(self) -> list[Callable[[Floats], Floats]]:
        """The Laplacian's solver and, where heights are pinned, another for the last axis."""
        pinned = self._net.problem.pinned
        holds = [np.full(len(pinned), 1e-7)] + [1e-7 + 1e9 * pinned] * bool(pinned.any())
        solvers: list[Callable[[Floats], Floats]] = []
        for hold in holds:
            factor = self._pattern.factor(self._stiffness[:, None, None], hold[:, None, None])
            if factor is None:
                raise SolverError("the Laplacian of the links cannot be factored")
            solvers.append(factor.solve)
        return solvers

    @cached_property
    def _inverses(self) -> list[Callable[[Floats], Floats]]:
        if self._net.n > INVERT_SIZE:
            return self._factors
        return [solve(np.eye(self._net.n)).dot for solve in self._factors]
