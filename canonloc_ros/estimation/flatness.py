"""Nodes that lie in or near the plane of their neighbours.

There a range does not change to first order with the height z over the plane, so a linear model
knows nothing of z. Yet a step z lengthens each link by z^2 / 2l, which bounds it. The part of that
which no move within the plane makes up for is the floor under the information.

Off the plane the slopes are steeper than on the way to it. A step t along the normal changes the
squared ranges by a t + b t^2, so the chi-square is a quartic, which rises slowly towards the plane.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from canonloc_ros.arrays import Bools, Floats
from canonloc_ros.estimation.window import Window
from canonloc_ros.solver.geometry.result import FITS
from canonloc_ros.solver.linear.blocks import eigh, identity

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
        (n, d), rows = window.shares.shape, window.newest
        signs, terms = window.signs.take(rows, axis=0), np.empty((len(rows), d + 1))
        u = signs @ positions.reshape(n, d) + window.rows.anchors.take(rows, axis=0)
        squares = np.add.reduce(u * u, 1) + window.rows.rises[rows] ** 2 + window.noise
        terms[:, :d], terms[:, d] = u, 0.5
        sums = terms.T @ ((np.abs(signs).T * (weights[rows] / squares))[:, :, None] * terms)
        blocks = sums[:, :d, :d]
        size = blocks.trace(0, 1, 2)[:, None] + 1e-300
        if window.unknowns < n * d:  # a known height is never the weakest
            blocks = blocks + (1e6 * size * (window.shares == 0.0))[:, None] * identity(d)
        values, vectors = eigh(blocks)
        along = (sums[:, None, d, :d] @ vectors)[:, 0, 1:]
        left = sums[:, d, d] - np.add.reduce(along * along / (values[:, 1:] + 1e-9 * size), 1)
        floors = 0.5 * np.sqrt(np.maximum(left, 0.0))
        normals = vectors[:, :, 0]
        skews = (0.5 * weights[rows] / squares) @ (signs * (u @ normals.T))
        return cls(normals, values[:, 0] + 1e-9 * size[:, 0], floors, np.abs(skews))

    @property
    def near(self) -> Bools:
        """(n,) the plane is within the four sigmas at which a mirror image still fits."""
        return self.information < FITS * self.floors

    def lacking(self, node: int, covariance: Floats) -> Floats:
        """(d, d) what a linear covariance needs, to reach every place on the normal that fits."""
        normal, information = self.normals[node], self.information[node]
        variance = float(normal @ covariance @ normal)
        steps = _STRIDES * math.sqrt(FITS * variance)
        bend = (4.0 * self.floors[node] ** 2 * steps - 2.0 * self.skews[node]) * steps / information
        misfits = np.maximum.accumulate(_STRIDES**2 * (1.0 + bend))  # in units of FITS
        stride = max(float(np.interp(1.0, misfits, _STRIDES)), 1.0)
        return (stride**2 - 1.0) * variance * normal[:, None] * normal

    def damping(self, curvatures: Floats) -> Floats:
        """(k, c) square roots of the information that the linear model lacks."""
        lack = np.maximum(self.floors + curvatures - self.information, 0.0)
        nodes = lack.nonzero()[0]
        slopes = np.zeros((len(nodes), *self.normals.shape))
        if len(nodes):
            slopes[np.arange(len(nodes)), nodes] = np.sqrt(lack[nodes, None]) * self.normals[nodes]
        return slopes.reshape(len(nodes), self.normals.size)
