"""Quadratic functions that lie below the cost, and what their minimum proves.

With a_e = 2 u_e . D_e and stresses s = W r, the cost about y is

    Pi(y + D) - Pi(y) = g'D + sum s_e q_e + 1/2 sum w_e (a_e + q_e)^2

For any extra stress tau_e, any share 0 <= theta_e < 1 and all q_e <= R_e^2,

    w/2 (a + q)^2  >=  (1 - theta) (tau a - tau^2 / 2w) + (tau - w phi R^2 / 2) q + theta w a^2 / 2

with phi = theta / (1 - theta). theta = 0 needs no R and is the canonical dual at s + tau. The
sum is -loss + b'D + 1/2 D'HD. If H is positive definite, the cost can fall by at most
gap = loss + 1/2 b'H^-1 b, and every point as good as y lies in an ellipsoid about -H^-1 b.
Cliques (`bracing`) first trade a part of each w for a stress on q.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from canonloc_ros.arrays import Bools, Floats, Ints
from canonloc_ros.cached import cached_property
from canonloc_ros.solver.certify.bracing import Bracing
from canonloc_ros.solver.certify.expansion import Expansion, squares
from canonloc_ros.solver.certify.result import Ellipsoids
from canonloc_ros.solver.linear import Factor, Pattern
from canonloc_ros.solver.linear.incidence import sums
from canonloc_ros.solver.newton import EPSILON
from canonloc_ros.solver.workspace import Workspace

HELD = 1e8  # relative stiffness given to a coordinate that cannot move; any value is valid
MARGIN = 1e-7  # on what is read from a factor, beyond the shift of H that covers its errors


@dataclass(frozen=True, eq=False)
class Quadratic:
    """-loss + slope'D + 1/2 D'HD, with H given as blocks of size 1 or d."""

    links: Floats  # (m, b, b)
    nodes: Floats  # (n, b, b)
    slope: Floats  # (n, d)
    loss: Floats  # (P,)
    scale: Floats  # (n, b) the diagonal of H if nothing in it cancelled


@dataclass(frozen=True, eq=False)
class Terms:
    """The links that are bounded one by one, and the convex part that needs no bound."""

    about: Expansion
    pattern: Pattern
    u: Floats
    weights: Floats  # what the cliques leave
    stresses: Floats
    braces: Floats  # the cliques' self-stress
    bracing: Bracing | None = None
    convex: Floats | None = None  # (n, d, d) A; None where the blocks have size 1
    held: Bools | None = None  # (n, b) coordinates that cannot move
    source: Terms | None = None  # what `strengthened` made these from

    @classmethod
    def plain(
        cls,
        about: Expansion,
        bracing: Bracing | None = None,
        held: Bools | None = None,
        workspace: Workspace | None = None,
    ) -> Terms:
        """Every link by itself. Known heights stay known, unless `held` (n, b) says otherwise."""
        problem = about.problem
        n, dim, weights, braces = problem.n, problem.dim, problem.weights, np.zeros(len(problem.i))
        if bracing is not None:
            weights, braces = weights - bracing.taken, bracing.stresses
        if held is None and problem.pinned.any():
            held = problem.pinned[:, None] & (np.arange(dim) == dim - 1)
        block = dim if held is not None and held.shape[1] > 1 else 1
        pattern = (workspace or Workspace(problem)).pattern(problem, block, about.y)
        convex = np.zeros((n, dim, dim)) if block > 1 else None
        return cls(about, pattern, about.u, weights, about.stresses, braces, bracing, convex, held)

    def strengthened(self) -> Terms:
        """Each sensor's anchor links as one link to their weighted mean, plus a convex part.

        They share q, so they differ from their mean by affine functions of D.
        """
        n, inner, outer = self.n, self.j < self.n, self.j == self.n
        i, w, u = self.i[outer], self.weights[outer], self.u[outer]
        total = sums(i, w, n)
        mean = sums(i, w[:, None] * u, n) / np.where(total > 0, total, 1.0)[:, None]
        spread, heard = u - mean[i], self._heard
        ends = np.append(self.i[inner], heard), np.append(self.j[inner], np.full(len(heard), n))
        return Terms(
            self.about,
            Pattern(n, *ends, mean.shape[1], places=self.about.y),
            np.concatenate([self.u[inner], mean[heard]]),
            self.merge(self.weights),
            self.merge(self.stresses),
            self.merge(self.braces),
            self.bracing,
            sums(i, (4.0 * w[:, None] * spread)[:, :, None] * spread[:, None], n),
            None if self.held is None else np.broadcast_to(self.held, mean.shape),
            self,
        )

    def rebraced(self, bracing: Bracing) -> Terms:
        """The same links, with other shares for the cliques."""
        if self.source is not None:
            return replace(self.source.rebraced(bracing).strengthened(), pattern=self.pattern)
        return replace(Terms.plain(self.about, bracing, self.held), pattern=self.pattern)

    def merge(self, values: Floats) -> Floats:
        """A stress or weight per link, as one per link of `strengthened`."""
        return np.bincount(self.merged_into, values)

    @cached_property
    def merged_into(self) -> Ints:
        """(m,) the link of `strengthened` that each link becomes."""
        inner = self.j < self.n
        rank = np.searchsorted(self._heard, self.i)
        return np.where(inner, np.cumsum(inner) - 1, np.count_nonzero(inner) + rank)

    @cached_property
    def _heard(self) -> Ints:
        """The sensors that have a link to an anchor."""
        return np.flatnonzero(np.bincount(self.i[self.j == self.n]))

    @property
    def i(self) -> Ints:
        return self.pattern.i

    @cached_property
    def j(self) -> Ints:
        """With n for every anchor."""
        return np.minimum(self.pattern.j, self.n)

    @property
    def n(self) -> int:
        return self.about.problem.n

    @property
    def block(self) -> int:
        return self.pattern.block

    def at_nodes(self, values: Floats) -> Floats:
        return sums(self.i, values, self.n) + sums(self.j, values, self.n)

    def forces(self, vectors: Floats) -> Floats:
        """(n, d) B' times a vector per link, on the coordinates that can move."""
        total = sums(self.i, vectors, self.n) - sums(self.j, vectors, self.n)
        return total if self.held is None else np.where(self.held, 0.0, total)

    def along_links(self, moves: Floats) -> Floats:
        """(m, d) B times a vector per sensor."""
        padded = np.concatenate([moves, np.zeros((1, moves.shape[1]))])
        return padded.take(self.i, axis=0) - padded.take(self.j, axis=0)

    @cached_property
    def stiffness(self) -> Floats:
        """(m, d, d) each link's share of J'WJ."""
        return (4.0 * self.weights[:, None] * self.u)[:, :, None] * self.u[:, None]

    @cached_property
    def _gradient(self) -> Floats:
        about, problem = self.about, self.about.problem
        pull = 2.0 * about.stresses[:, None] * about.u
        total = sums(problem.i, pull, self.n) - sums(problem.j, pull, self.n)
        return total if self.held is None else np.where(self.held, 0.0, total)

    @cached_property
    def _fixed(self) -> tuple[Floats, Floats, Floats]:
        """What rounding costs whatever the multipliers: diagonal, shift per diagonal, loss."""
        about, problem, n = self.about, self.about.problem, self.n
        size = np.abs(about.stresses)
        scale = 2.0 * (sums(problem.i, size, n) + sums(problem.j, size, n))[:, None]
        if self.bracing is not None:
            braces = np.abs(self.bracing.stresses)
            scale = scale + 2.0 * (sums(problem.i, braces, n) + sums(problem.j, braces, n))[:, None]
        if self.convex is not None:
            scale = scale + np.einsum("naa->na", self.convex)
        unknowns = about.sizes[about.parts][:, None] * float(self.block)
        shift = 4.0 * EPSILON * unknowns**2 + 10.0 * about.gamma
        return scale, shift, 2.0 * about.gamma * about.by_part(size * about.spans)

    @cached_property
    def idle(self) -> Bools:
        """(m,) links with next to no stress, as are those of a sensor that can flip or swing."""
        owners = self.about.parts[self.i]
        allowed = 0.01 * self.about.tolerance[owners] / np.bincount(owners)[owners]
        return self.stresses * (self.stresses / self.weights) <= allowed

    def lift(self, share: float = 0.2) -> Floats:
        """The tau that puts idle links under a tension worth `share` of the tolerance.

        Where another point is exactly as good as y, H is singular, and this makes it definite.
        Cliques leave it singular only along the mirror or rotation that the anchors leave free,
        which moves whole parts. So with cliques, all links get the tension.
        """
        slack = self.idle | (self.bracing is not None)
        if not slack.any():
            return np.zeros(len(self.i))
        owners, tolerance = self.about.parts[self.i], self.about.tolerance
        lever = sums(owners, slack * self.weights * squares(self.u), len(tolerance))
        tension = np.where(lever > 0, share * tolerance / lever, 0.0)[owners] * self.weights
        return slack * tension - self.idle * self.stresses

    def minorant(
        self, tau: Floats, theta: Floats | None = None, reach: Floats | None = None
    ) -> Quadratic:
        """For `reach` R^2. H and the loss allow for every rounding error up to the solution."""
        about, eye = self.about, np.eye(self.block)
        scale, shift, loss = self._fixed
        stress, size, pull = self.stresses + self.braces + tau, np.abs(tau), tau
        if theta is not None and reach is not None:
            slack = 0.5 * self.weights * theta / (1.0 - theta) * reach
            stress, size, pull = stress - slack, size + slack, (1.0 - theta) * tau
        links = 2.0 * stress[:, None, None] * eye
        scale = scale + 2.0 * self.at_nodes(size)[:, None]
        if theta is not None:
            stiff = theta[:, None, None] * self.stiffness
            links, scale = links + stiff, scale + self.at_nodes(np.einsum("eaa->ea", stiff))
        diagonal = -shift * scale
        if self.held is not None:
            diagonal += HELD * self.held * scale.sum(axis=1, keepdims=True)
        nodes = diagonal[:, :, None] * eye + (0.0 if self.convex is None else self.convex)
        paid = (0.5 + about.summing) * pull * (tau / self.weights)
        paid += 2.0 * about.gamma * np.abs(pull) * squares(self.u)
        loss = loss + sums(about.parts[self.i], paid, len(loss))
        slope = self._gradient + self.forces(2.0 * pull[:, None] * self.u)
        return Quadratic(links, nodes, slope, loss, scale)


class Minimum:
    """Of a quadratic whose matrix has the Cholesky factor `factor`."""

    def __init__(self, terms: Terms, quadratic: Quadratic, factor: Factor) -> None:
        self.terms, self.quadratic, self.factor = terms, quadratic, factor
        about = terms.about
        self.centre = -factor.solve(quadratic.slope)
        if terms.held is not None:
            self.centre = np.where(terms.held, 0.0, self.centre)
        drop = -0.5 * np.einsum("nd,nd->n", quadratic.slope, self.centre)
        drop = np.abs(sums(about.parts, drop, len(about.sizes)))
        self.gap = quadratic.loss + (1.0 + MARGIN) * drop

    @cached_property
    def inverse(self) -> tuple[Floats, Floats]:
        """Blocks of H^-1 at the sensors and along the links."""
        return self.factor.blocks()

    @cached_property
    def _depth(self) -> Floats:
        """(P,) D'HD about the centre, for the points that are within the tolerance of y's cost."""
        return 2.0 * (1.0 + MARGIN) * (self.gap + 2.0 * self.terms.about.tolerance)

    def radii(self, alone: bool = False) -> Floats:
        """(n,) how far such a point can be from y at each sensor.

        If they are wanted `alone`, the inverse along the links is spared.
        """
        blocks = self.factor.diagonal_blocks() if alone else self.inverse[0]
        depth = self._depth[self.terms.about.parts]
        return np.sqrt(squares(self.centre)) + np.sqrt(depth * _largest(blocks))

    def ellipsoids(self) -> Ellipsoids:
        """Where such a point can have each sensor. They lie within the radii."""
        about = self.terms.about
        blocks = self.inverse[0] * (np.eye(about.problem.dim) if self.terms.block == 1 else 1.0)
        return Ellipsoids(about.y + self.centre, self._depth[about.parts, None, None] * blocks)

    def reach(self) -> Floats:
        """(m,) how large q_e can be at such a point."""
        terms, (nodes, links) = self.terms, self.inverse
        ends = np.append(_largest(nodes), 0.0)
        spread = np.abs(_largest(links)) + 1e4 * EPSILON * (ends[terms.i] + ends[terms.j])
        depth = self._depth[terms.about.parts[terms.i]]
        return (np.sqrt(squares(terms.along_links(self.centre))) + np.sqrt(depth * spread)) ** 2


def _largest(blocks: Floats) -> Floats:
    """A bound on each block's largest eigenvalue, exact up to size 2."""
    b = blocks.shape[1]
    mean = np.einsum("naa->n", blocks) / b
    rest = (blocks - mean[:, None, None] * np.eye(b)).reshape(len(blocks), b * b)
    return mean + np.sqrt((b - 1) / b * squares(rest))
