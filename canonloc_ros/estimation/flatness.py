"""Nodes that lie in or near the plane of their neighbours.

There a range does not change to first order with the height z over the plane, so a linear model
knows nothing of z. Yet a step z lengthens each link by z^2 / 2l, which bounds it. The part of that
which no move within the plane makes up for is the floor under the information.

Off the plane the slopes are steeper than on the way to it. A step t along the normal changes the
squared ranges by a t + b t^2, so the chi-square is a quartic, which rises slowly towards the plane.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.sparse import csc_matrix

from canonloc_ros.arrays import Bools, Floats, Ints
from canonloc_ros.estimation.window import Window
from canonloc_ros.model.motion import freedoms
from canonloc_ros.solver.geometry.result import FITS
from canonloc_ros.solver.linear.blocks import eigh, identity
from canonloc_ros.solver.problem import Problem

_STRIDES = np.linspace(0.0, 3.0, 31)  # of a linear bound; a further one is a mirror image's to tell


@dataclass(frozen=True, eq=False)
class Flatness:
    """Each node's weakest direction."""

    normals: Floats  # (n, d)
    information: Floats  # (n,) along it, to first order
    floors: Floats  # (n,) to second order: half the root of b'b
    skews: Floats  # (n,) |a'b|

    @classmethod
    def of(cls, window: Window, positions: Floats, weights: Floats) -> Flatness:
        """At `positions` (c,), by each link's newest reading. `weights` are (m,)."""
        rows = window.newest
        signs = window.signs.take(rows, axis=0)
        u = signs @ positions.reshape(window.shares.shape) + window.rows.anchors.take(rows, axis=0)
        squares = np.add.reduce(u * u, 1) + window.rows.rises[rows] ** 2 + window.noise
        return cls._of_links(signs, u, weights[rows] / squares, window.shares == 0.0)

    @classmethod
    def of_network(cls, problem: Problem, y: Floats, weights: Floats) -> Flatness:
        """At the layout `y` (n, d), with each node's neighbours held."""
        m, u = len(weights), problem.differences(y)
        ends = np.tile(np.arange(m), 2), np.append(problem.i, problem.j)
        signs = csc_matrix((np.repeat([1.0, -1.0], m), ends), (m, len(y) + len(problem.anchors)))
        squares = problem.lengths(y) ** 2 + problem.sigmas**2
        known = freedoms(problem.pinned, problem.dim) == 0.0
        return cls._of_links(signs[:, : len(y)], u, weights / squares, known)

    @classmethod
    def _of_links(
        cls, signs: Floats | csc_matrix, u: Floats, weights: Floats, known: Bools
    ) -> Flatness:
        """Links of the incidence `signs` (m, n), with `weights` over their squared lengths."""
        (n, d), terms = known.shape, np.empty((len(u), u.shape[1] + 1))
        terms[:, :d], terms[:, d] = u, 0.5
        products = (weights[:, None] * terms)[:, :, None] * terms[:, None]
        sums = (abs(signs).T @ products.reshape(len(u), -1)).reshape(n, d + 1, d + 1)
        blocks = sums[:, :d, :d]
        size = blocks.trace(0, 1, 2)[:, None] + 1e-300
        if np.count_nonzero(known):  # a known height is never the weakest
            blocks = blocks + (1e6 * size * known)[:, None] * identity(d)
        values, vectors = eigh(blocks)
        along = (sums[:, None, d, :d] @ vectors)[:, 0, 1:]
        left = sums[:, d, d] - np.add.reduce(along * along / (values[:, 1:] + 1e-9 * size), 1)
        floors = 0.5 * np.sqrt(np.maximum(left, 0.0))
        normals = vectors[:, :, 0]
        skews = np.add.reduce((signs.T @ products[:, d, :d]) * normals, 1)
        return cls(normals, values[:, 0] + 1e-9 * size[:, 0], floors, np.abs(skews))

    @property
    def near(self) -> Bools:
        """(n,) the plane is within the four sigmas at which a mirror image still fits."""
        return self.information < FITS * self.floors

    def lacking(self, nodes: Ints, covariances: Floats) -> Floats:
        """(k, d, d) what linear covariances need, to reach every place on the normal that fits."""
        normals, information = self.normals[nodes], self.information[nodes, None]
        variances = np.einsum("na,nab,nb->n", normals, covariances, normals)
        steps = np.sqrt(FITS * np.abs(variances))[:, None] * _STRIDES
        bends = 4.0 * self.floors[nodes, None] ** 2 * steps - 2.0 * self.skews[nodes, None]
        misfits = _STRIDES**2 * (1.0 + bends * steps / information)  # in units of FITS
        strides = np.maximum(_reaching_one(np.maximum.accumulate(misfits, axis=1)), 1.0)
        added = (strides**2 - 1.0) * variances
        return added[:, None, None] * normals[:, :, None] * normals[:, None]

    def damping(self, curvatures: Floats) -> Floats:
        """(k, c) square roots of the information that the linear model lacks."""
        lack = np.maximum(self.floors + curvatures - self.information, 0.0)
        nodes = lack.nonzero()[0]
        slopes = np.zeros((len(nodes), *self.normals.shape))
        if len(nodes):
            slopes[np.arange(len(nodes)), nodes] = np.sqrt(lack[nodes, None]) * self.normals[nodes]
        return slopes.reshape(len(nodes), self.normals.size)


def _reaching_one(misfits: Floats) -> Floats:
    """(k,) the stride at which each rising row reaches 1, by linear interpolation."""
    before, rises = misfits[:, :-1], misfits[:, 1:] - misfits[:, :-1]
    left = np.maximum(1.0 - before, 0.0)
    return np.minimum(left / (rises + 1e-300), 1.0) @ np.diff(_STRIDES)
