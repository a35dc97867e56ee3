"""Patches that could be mirrored: single sensors, corners, or a whole arm beyond a neck.

Mirroring a set of sensors changes only the links that leave it, each |u|^2 by 4 h_i h_j, where
h is the height of an end over the mirror. The sets come from merging tightly linked sensors
level by level, and each set's mirror is fitted to the ends of those links.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import chain

import numpy as np
from scipy.sparse import csr_matrix
from scipy.sparse.csgraph import connected_components, dijkstra

from canonloc_ros.arrays import Bools, Floats, Ints
from canonloc_ros.solver.coldstart.fit import Fit
from canonloc_ros.solver.coldstart.network import Network, greatest
from canonloc_ros.solver.linear.incidence import sums

MERGING = 0.6  # share of the sets that join another at each level
REFITS = 3
NECKS = 8  # cuts along one sweep


@dataclass(frozen=True, eq=False)
class Mirrors:
    """c sets of sensors with a mirror each."""

    members: csr_matrix  # (c, n)
    rims: csr_matrix  # (c, n) sensors outside a set that are linked to it
    normals: Floats  # (c, d)
    offsets: Floats  # (c,)
    odds: Floats  # (c,) cost of the leaving links after, over their cost before plus their noise
    keys: Ints  # (c,) the same for the same set

    def apart(self, allowed: Bools) -> Ints:
        """Allowed sets that do not touch each other, the most promising first."""
        order = np.flatnonzero(allowed)
        order = order[np.argsort(self.odds[order])]
        claims = (self.members + self.rims)[order].tocoo()
        rank, sensor = claims.row, claims.col
        chosen = np.zeros(len(order), bool)
        while len(rank):
            first = np.empty(claims.shape[1], np.intp)
            first[sensor[::-1]] = rank[::-1]
            won = np.bincount(rank, first[sensor] != rank)[rank] == 0
            chosen[rank[won]] = True
            taken = np.bincount(sensor, won)[sensor] > 0
            left = np.bincount(rank, taken)[rank] == 0
            rank, sensor = rank[left], sensor[left]
        return order[chosen]

    def apply(self, y: Floats, chosen: Ints) -> Floats:
        moved = self.members[chosen].tocoo()
        normals, offsets = self.normals[chosen[moved.row]], self.offsets[chosen[moved.row]]
        heights = np.einsum("sd,sd->s", y[moved.col], normals) - offsets
        y = y.copy()
        y[moved.col] -= 2.0 * heights[:, None] * normals
        return y


def find_mirrors(fit: Fit, y: Floats, rng: np.random.Generator) -> Mirrors:
    net = fit.net
    members, owner, link, inner, outer = _sets(net, rng)
    count, points = members.shape[0], net.points(y)
    inside, outside = points.take(inner, axis=0), points.take(outer, axis=0)
    squares = ((inside - outside) ** 2).sum(axis=1)
    before = np.bincount(owner, fit.strain(link, squares), count)
    base = net.softened[link] * fit.trust(y)[link] + 1e-9

    normals, offsets, after = np.zeros((count, net.dim)), np.zeros(count), np.full(count, np.inf)
    ones, luck = np.ones(len(link)), rng.random((2, len(link))) ** 8
    for near, far in ((1e-6 * ones, ones), (ones, 1e-6 * ones), luck):
        for _ in range(REFITS):
            normal, offset = _planes(owner, count, inside, outside, base * near, base * far)
            along, level = normal.take(owner, axis=0), offset[owner]
            h_in = np.einsum("ed,ed->e", inside, along) - level
            h_out = np.einsum("ed,ed->e", outside, along) - level
            near, far = h_out**2 + 1e-12 * net.unit**2, h_in**2 + 1e-12 * net.unit**2
        cost = np.bincount(owner, fit.strain(link, squares + 4.0 * h_in * h_out), count)
        cost[_moves(members, y, normal, offset) < fit.noise] = np.inf
        better = cost < after
        normals[better], offsets[better], after[better] = (
            normal[better],
            offset[better],
            cost[better],
        )

    odds = after / (before + 2.0 + 0.25 * np.bincount(owner, minlength=count))
    free = outer < net.n
    rims = csr_matrix((np.ones(free.sum()), (owner[free], outer[free])), members.shape)
    names = np.random.default_rng(0).integers(2**31, size=net.n).astype(float)
    return Mirrors(members, rims, normals, offsets, odds, (members @ names).astype(np.int64))


def _moves(members: csr_matrix, y: Floats, normals: Floats, offsets: Floats) -> Floats:
    """(c,) the greatest height of a set's sensors over its mirror."""
    sizes = np.diff(members.indptr)
    heights = np.einsum("sd,sd->s", y.take(members.indices, axis=0), normals.repeat(sizes, axis=0))
    return np.maximum.reduceat(np.abs(heights - offsets.repeat(sizes)), members.indptr[:-1])


def _planes(
    owner: Ints, count: int, inside: Floats, outside: Floats, near: Floats, far: Floats
) -> tuple[Floats, Floats]:
    """The plane of least weighted squared height over both ends of each set's leaving links."""
    total = np.bincount(owner, near + far, count)[:, None] + 1e-300
    centres = sums(owner, near[:, None] * inside + far[:, None] * outside, count) / total
    shift = centres.take(owner, axis=0)
    a, b = (inside - shift).T, (outside - shift).T
    moments = np.zeros((count, len(a), len(a)))
    for row, column in zip(*np.tril_indices(len(a)), strict=True):
        products = near * a[row] * a[column] + far * b[row] * b[column]
        moments[:, row, column] = np.bincount(owner, products, count)
    normals = np.linalg.eigh(moments)[1][:, :, 0]
    return normals, (normals * centres).sum(axis=1)


def _sets(net: Network, rng: np.random.Generator) -> tuple[csr_matrix, Ints, Ints, Ints, Ints]:
    """The sets (c, n); then for each link that leaves a set: the set, link, inner and outer end."""
    near, far = np.append(net.i, net.j), np.append(net.j, net.i)
    count, found, held = 0, [], []
    for labels, new in chain(_levels(net, rng), _sweeps(net, rng)):
        new = new & (np.bincount(labels, minlength=len(new)) > 0)
        names = np.where(new, count + np.cumsum(new) - 1, -1)[labels]
        padded = np.append(labels, np.full(net.size - net.n, -1))
        halves = np.flatnonzero((padded[near] != padded[far]) & (near < net.n))
        leaving = halves[names[near[halves]] >= 0]
        found.append((names[near[leaving]], leaving))
        held.append((names[names >= 0], np.flatnonzero(names >= 0)))
        count += int(new.sum())
    owner, half = np.concatenate(found, axis=1)
    rows, sensors = np.concatenate(held, axis=1)
    members = csr_matrix((np.ones(len(rows)), (rows, sensors)), (count, net.n))
    return members, owner, half % len(net.i), near[half], far[half]


def _levels(net: Network, rng: np.random.Generator) -> Iterator[tuple[Ints, Bools]]:
    """Ever coarser partitions of the sensors, and which of their sets are new."""
    inner = net.j < net.n
    a, b, ties = net.i[inner], net.j[inner], 1.0 / (net.lengths[inner] / net.unit + 0.3)
    labels, new = np.arange(net.n), np.ones(net.n, bool)
    yield labels, new
    while len(a):
        count = len(new)
        reach = np.bincount(a, ties, count) + np.bincount(b, ties, count)
        affinity = ties / np.sqrt(reach[a] * reach[b]) * np.exp(0.4 * rng.standard_normal(len(a)))
        best = greatest(np.append(a, b), np.tile(affinity, 2)) % len(a)
        best = best[np.argsort(-affinity[best])[: max(int(MERGING * len(best)), 1)]]
        joins = csr_matrix((np.ones(len(best)), (a[best], b[best])), (count, count))
        merged = connected_components(joins, directed=False)[1].astype(np.intp)
        labels, new = merged[labels], np.bincount(merged) > 1
        yield labels, new
        low, high = np.minimum(merged[a], merged[b]), np.maximum(merged[a], merged[b])
        pairs, places = np.unique((low * count + high)[low < high], return_inverse=True)
        a, b = np.divmod(pairs, count)
        ties = sums(places, ties[low < high], len(pairs))


def _sweeps(net: Network, rng: np.random.Generator) -> Iterator[tuple[Ints, Bools]]:
    """Partitions of each part in two, at the narrowest places on the way from one of its ends."""
    parts = net.parts[: net.n]
    far = rng.random(net.n)
    for _ in range(2):
        far = dijkstra(net.graph, indices=greatest(parts, far), min_only=True)[: net.n]
    order, sizes = np.lexsort((far, parts)), np.bincount(parts)
    rank, inner = np.argsort(order), net.j < net.n
    low, high = np.sort([rank[net.i[inner]], rank[net.j[inner]]], axis=0)
    cut = np.cumsum(np.bincount(low, minlength=net.n) - np.bincount(high, minlength=net.n))[rank]
    share = (rank + 1 - (np.cumsum(sizes) - sizes)[parts]) / (sizes[parts] + 1)
    stretch = np.floor((share - 0.03) / 0.94 * NECKS)
    for number in range(NECKS if sizes.max() > 4 * NECKS else 0):
        necks = greatest(parts, np.where(stretch == number, -cut, -np.inf))
        yield 2 * parts + (rank > rank[necks][parts]), np.repeat(sizes > 4 * NECKS, 2)
