"""Other solutions of a small, barely rigid group, from random starts.

With one or two links to spare, a quite different layout can fit within the noise by chance. It is
no mirror image, so only a search finds it.
"""

from __future__ import annotations

import numpy as np

from canonloc_ros.arrays import Floats, Ints
from canonloc_ros.solver.geometry.graph import Graph
from canonloc_ros.solver.geometry.result import APART, FITS, Flip, Reason

LARGEST = 15  # sensors in a group
SPARE = 8  # with more links to spare than this, such a chance is negligible
STARTS, STEPS = 48, 30


def chance_fits(graph: Graph, nodes: Ints) -> list[Flip]:
    """The other layouts of `nodes` that fit, the best first, with all other points held."""
    links = np.unique(graph.around(nodes)[2])
    if not 1 < len(nodes) <= LARGEST or len(links) > graph.freedom[nodes].sum() + SPARE:
        return []
    here, reach = graph.points[nodes], float(np.median(graph.problem.ranges[links]))
    throws = np.random.default_rng(0).normal(0.0, reach, (STARTS, *here.shape))
    throws[0] = throws[:, graph.pinned[nodes], -1] = 0.0
    layouts, costs, calm = _Group(graph, nodes, links).settle(here + throws)
    flips = []
    for k in np.argsort(costs):
        excess = float(costs[k] - costs[0])
        if excess < FITS and calm[k]:
            apart = graph.distances(nodes, layouts[k] - here) > 4.0 * max(APART, excess)
            if apart.any():
                flips.append(Flip(nodes, layouts[k], apart, excess, None, Reason.PATCH))
    return flips


class _Group:
    """The weighted range misfits of some sensors, for many layouts (s, k, d) at once."""

    def __init__(self, graph: Graph, nodes: Ints, links: Ints) -> None:
        self.links = graph.problem.with_links(links)
        i, j = self.links.i, self.links.j
        self.incidence = 1.0 * (i[:, None] == nodes) - (j[:, None] == nodes)
        self.fixed = graph.points[i] - graph.points[j] - self.incidence @ graph.points[nodes]
        self.roots = np.sqrt(graph.information[links])
        self.free = np.ones(graph.points[nodes].shape)
        self.free[graph.pinned[nodes], -1] = 0.0

    def scores(self, layouts: Floats) -> tuple[Floats, Floats]:
        """(s, m) the standardised misfits and (s, m, d) their slopes along the links."""
        u = self.incidence @ layouts + self.fixed
        lengths = np.sqrt((u * u).sum(axis=2) + self.links.rise**2 + 1e-200)
        return (lengths - self.links.ranges) * self.roots, u * (self.roots / lengths)[..., None]

    def settle(self, layouts: Floats) -> tuple[Floats, Floats, Floats]:
        """Levenberg-Marquardt. Returns the layouts, their chi-squares and which came to rest."""
        z, slopes = self.scores(layouts)
        damping, eye = np.full(len(layouts), 0.1), np.eye(self.free.size) * np.mean(self.roots**2)
        for _ in range(STEPS):
            jacobian = self.incidence[:, :, None] * slopes[:, :, None] * self.free
            across = jacobian.reshape(*z.shape, -1).transpose(0, 2, 1)
            normal = across @ across.transpose(0, 2, 1) + damping[:, None, None] * eye
            gradient = across @ z[..., None]
            step = np.linalg.solve(normal, gradient)
            trial = layouts - step.reshape(layouts.shape)
            new_z, new_slopes = self.scores(trial)
            better = (new_z * new_z).sum(axis=1) < (z * z).sum(axis=1)
            layouts[better], z[better] = trial[better], new_z[better]
            slopes[better] = new_slopes[better]
            damping = np.where(better, damping / 4.0, damping * 5.0).clip(1e-9)
        return layouts, (z * z).sum(axis=1), (step * gradient).sum(axis=(1, 2)) < 0.05
