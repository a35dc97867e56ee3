"""Parts whose anchors leave a translation, a rotation or a mirror free.

Their optimum is not unique, so no quadratic that vanishes at y can be definite. But each optimum
has a twin of equal cost in which a chosen simplex stands as it does at y: on the same axes, on
the same sides. The simplex's edge lengths then confine its corners, and level (c) spreads that.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy.sparse import csr_matrix

from canonloc_ros.arrays import Floats, Ints
from canonloc_ros.solver.certify.bracing import Bracing
from canonloc_ros.solver.certify.expansion import Expansion, squares
from canonloc_ros.solver.certify.minorant import Terms
from canonloc_ros.solver.newton import EPSILON

STARTS = 12  # sensors from which a simplex is grown
Interval = tuple[float, float]


@dataclass(frozen=True, eq=False)
class Gauge:
    """The terms in a frame along the simplex, and how far its corners can move."""

    terms: Terms
    axes: Floats  # (d, d) rows are the frame's axes
    radii: Floats  # (n,) inf but at the corners


class Symmetry:
    """Of one connected part."""

    def __init__(self, about: Expansion) -> None:
        problem = about.problem
        self.about, self._points = about, np.concatenate([about.y, problem.anchors])
        heard = np.unique(problem.j[problem.j >= problem.n])
        self.anchored = bool(len(heard))
        self._centres = np.argsort(-self._degrees(), kind="stable")[:STARTS]
        self._origin = self._points[heard[0] if self.anchored else self._centres[0]]
        # Anchors this far off a line or a plane change the cost by less than its blur.
        flat = EPSILON * math.sqrt(about.spans.min(initial=math.inf))
        self._axes = self._span(heard, flat)[1] if self.anchored else np.zeros((0, problem.dim))
        self.free = problem.dim - len(self._axes)  # directions that the anchors do not span

    def terms(self, bracing: Bracing | None = None) -> Terms:
        """For level (b). Without anchors one sensor is held, which removes the translation."""
        terms, problem = Terms.plain(self.about, bracing), self.about.problem
        if self.anchored:
            return terms
        held = np.zeros((problem.n, 1), bool) if terms.held is None else terms.held.copy()
        held[self._centres[0], : 1 if terms.held is None else -1] = True
        return replace(terms, held=held)

    def normals(self) -> Floats:
        """(free, d) orthonormal."""
        return np.linalg.eigh(self._axes.T @ self._axes)[1].T[: self.free]

    def widen(self, radii: Floats) -> Floats:
        """Radii of one optimum among its twins, as radii of them all."""
        if not self.anchored:
            return np.full(len(radii), math.inf)
        away = np.sqrt(squares((self.about.y - self._origin) @ self.normals().T))
        return radii + 2.0 * (1.0 + 1e-9) * away

    def nearest(self, y: Floats) -> Floats:
        """The twin of `y` that is closest to the point of the expansion."""
        if not self.free or self.about.problem.pinned.any():
            return y
        normals, old = self.normals(), self.about.y
        origins = (self._origin,) * 2 if self.anchored else (y.mean(axis=0), old.mean(axis=0))
        mine, theirs = (y - origins[0]) @ normals.T, (old - origins[1]) @ normals.T
        left, _, right = np.linalg.svd(mine.T @ theirs)
        return y + (mine @ left @ right - mine) @ normals + (origins[1] - origins[0])

    def gauge(self, slack: Floats, bracing: Bracing | None = None) -> Gauge | None:
        """Given how far each link's squared length (m,) can change; None without a simplex."""
        problem = self.about.problem
        if not self.free or problem.pinned.any():
            return None
        size = len(self._points)
        keys = np.unique(problem.i * size + problem.j, return_index=True)[1]
        table = csr_matrix((keys + 1, (problem.i[keys], problem.j[keys])), shape=(size, size))
        table = table + table.T
        found = []
        for centre in self._centres:
            corners = self._simplex(table, int(centre))
            if len(corners) > problem.dim:
                links = table[corners][:, corners].toarray()
                slacks = np.where(links > 0, slack[links - 1], 0.0)
                found.append((*_confine(self._points[corners], slacks), corners))
        found = [entry for entry in found if entry[0] < 1.0]
        if not found:
            return None
        _, moves, axes, corners = min(found, key=lambda entry: entry[0])
        held, radii = np.zeros(self.about.y.shape, bool), np.full(problem.n, math.inf)
        for rank, corner in enumerate(corners):
            if corner < problem.n:
                held[corner, rank:], radii[corner] = True, moves[rank]
        return Gauge(Terms.plain(self.about.turned(axes), bracing, held), axes, radii)

    def _degrees(self) -> Floats:
        """Anchor links count first."""
        problem, n = self.about.problem, self.about.problem.n
        links = np.bincount(problem.i, minlength=n) + np.bincount(problem.j, minlength=n)[:n]
        return np.bincount(problem.i[problem.j >= n], minlength=n) + links / (links.max() + 1.0)

    def _span(self, candidates: Ints, flat: float) -> tuple[list[int], Floats]:
        """Greedily, points that span the affine hull of the candidates, and axes for it."""
        chosen, dim = [int(candidates[0])], self.about.problem.dim
        axes = np.zeros((0, dim))
        while len(axes) < dim:
            rest = self._off(candidates, chosen[0], axes)
            heights = np.sqrt(squares(rest))
            heights[np.isin(candidates, chosen)] = 0.0
            if not heights.max() > flat:
                break
            chosen.append(int(candidates[heights.argmax()]))
            axes = np.vstack([axes, rest[heights.argmax()] / heights.max()])
        return chosen, axes

    def _off(self, points: Ints, origin: int, axes: Floats) -> Floats:
        rest = self._points[points] - self._points[origin]
        for _ in range(2):
            rest = rest - (rest @ axes.T) @ axes
        return rest

    def _simplex(self, table: csr_matrix, centre: int) -> Ints:
        """Corners that are all linked: anchors that span their hull, then `centre` and more."""
        n, dim = self.about.problem.n, self.about.problem.dim
        near = table[centre].indices
        corners, axes = [centre], np.zeros((0, dim))
        if self.anchored:
            if not (near >= n).any():
                return np.zeros(0, np.intp)
            corners = self._span(np.sort(near[near >= n]), 0.0)[0][: len(self._axes) + 1]
            if len(corners) <= len(self._axes):
                return np.zeros(0, np.intp)
            axes = self._axes
        while len(axes) < dim:
            common = np.flatnonzero(table[corners].getnnz(axis=0)[:n] == len(corners))
            if self.anchored and centre not in corners:
                common = np.array([centre])
            rest = self._off(common, corners[0], axes)
            heights = np.sqrt(squares(rest))
            if not heights.max(initial=0.0) > 0.0:
                break
            corners.append(int(common[heights.argmax()]))
            axes = np.vstack([axes, rest[heights.argmax()] / heights.max()])
        return np.array(corners)


def _confine(corners: Floats, slack: Floats) -> tuple[float, Floats, Floats]:
    """How far the corners (d + 1, d) can move, as a share of the least height and each; axes.

    Corner k has coordinates on the first k axes only, the last of them positive. They are the
    Cholesky factor of the edges' Gram matrix, which is taken here in interval arithmetic.
    """
    edges = corners[1:] - corners[0]
    q, r = np.linalg.qr(edges.T)
    signs = np.where(r.diagonal() < 0, -1.0, 1.0)
    axes, exact, gram = (q * signs).T, r.T * signs, edges @ edges.T
    error = 0.5 * (slack[0, 1:, None] + slack[0, None, 1:] + slack[1:, 1:])
    error += 1e-12 * gram.max()  # far above the rounding of these few operations
    boxes: dict[tuple[int, int], Interval] = {}
    moves = np.zeros(len(corners))
    for row in range(len(edges)):
        for column in range(row + 1):
            low, high = gram[row, column] + error[row, column] * np.array([-1.0, 1.0])
            for k in range(column):
                products = np.outer(boxes[row, k], boxes[column, k])
                least = max(products.min(), 0.0) if row == column else products.min()
                low, high = low - products.max(), high - least
            if row == column:
                if not low > 0.0:
                    return math.inf, moves, axes
                boxes[row, row] = math.sqrt(low), math.sqrt(high)
            else:
                ratios = np.divide.outer((low, high), boxes[column, column])
                boxes[row, column] = ratios.min(), ratios.max()
            moves[row + 1] += np.abs(np.array(boxes[row, column]) - exact[row, column]).max() ** 2
    moves = np.sqrt(moves)
    return float(moves.max() / exact.diagonal().min()), moves, axes
