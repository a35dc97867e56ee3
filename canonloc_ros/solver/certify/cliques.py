"""Sets of devices that all range to each other, found in time proportional to the links.

Each sensor grows a few cliques, each from one of its long links, by adding the common neighbour
that is nearest to that link's middle. In a network of limited radio range these are wide, they
lie on all sides of the sensor, and they prove nearly as much as all maximal cliques together.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from canonloc_ros.arrays import Bools, Floats, Ints
from canonloc_ros.solver.certify.expansion import squares
from canonloc_ros.solver.lookup import look_up
from canonloc_ros.solver.problem import Problem

MOST_MEMBERS = 16  # the work grows as the square, and overlapping cliques of this size do as well
TABLE = 512  # devices up to which a full table of pairs is quicker than a search among the links
COVER = 2  # cliques that each device keeps among few: with one, they overlap too little to be rigid
NO_LINK = -1


@dataclass(frozen=True, eq=False)
class Cliques:
    """The members of C cliques in one array (M,), and their ordered pairs in another (Q,).

    Both are sorted: members by clique, and pairs by their first member.
    """

    points: Ints  # (M,) sensors and anchors, numbered as in the problem
    owners: Ints  # (M,) the clique
    starts: Ints  # (C,) each clique's first member
    first: Ints  # (Q,) a member
    second: Ints  # (Q,) a member of the same clique
    links: Ints  # (Q,) between the two; m for two anchors, and for a member with itself
    rows: Ints  # (M,) each member's first pair
    across_links: tuple[Ints, Ints, Ints]  # `first`, `second` and `links`, once for each real link


def find_cliques(
    problem: Problem, points: Floats, usable: Bools, few: bool = False
) -> Cliques | None:
    """Over the `usable` links (m,), with at least d + 2 members, for devices at `points` (., d).

    If `few`, only those that are among the largest of some member.
    """
    dim, graph = points.shape[1], _Graph(problem, np.flatnonzero(usable))
    if not len(graph.sensors):
        return None
    members = _grow(graph, *_seeds(graph, points, dim + 1))
    members = members[members[:, dim + 1] >= 0]
    if not len(members):
        return None
    members = _covering(_distinct(members)) if few else _distinct(members)
    owners = np.nonzero(members >= 0)[0]
    sizes, chosen = np.bincount(owners), members[members >= 0]
    starts, counts = np.cumsum(sizes) - sizes, sizes[owners]
    first, rows = np.repeat(np.arange(len(owners)), counts), np.cumsum(counts) - counts
    second = np.arange(len(first)) + np.repeat(starts[owners] - rows, counts)
    links = graph.links(chosen.take(first), chosen.take(second))
    links[links == NO_LINK] = len(problem.i)
    real = np.flatnonzero((first < second) & (links < len(problem.i)))
    across_links = first.take(real), second.take(real), links.take(real)
    return Cliques(chosen, owners, starts, first, second, links, rows, across_links)


class _Graph:
    """Some links of a problem, as each sensor's neighbours and as a look-up by pair."""

    def __init__(self, problem: Problem, links: Ints) -> None:
        self._n, self._size, self._m = problem.n, problem.n + len(problem.anchors), len(problem.i)
        i, j = problem.i[links], problem.j[links]
        keys = np.concatenate([i * self._size + j, j * self._size + i])
        self._keys, places = np.unique(keys, return_index=True)
        self._links = np.tile(links, 2)[places]
        own = self._keys[: np.searchsorted(self._keys, self._n * self._size)]
        self.sensors, self.neighbours = np.divmod(own, self._size)
        self._table = None
        if self._size <= TABLE:
            self._table = np.full((self._size, self._size), NO_LINK)
            self._table[self._n :, self._n :] = self._m
            np.fill_diagonal(self._table, NO_LINK)
            self._table.flat[self._keys] = self._links

    def links(self, a: Ints, b: Ints) -> Ints:
        """The link between each two devices: m between anchors, and NO_LINK if there is none."""
        keys = a * self._size + b
        if self._table is not None:
            return self._table.take(keys)
        places, listed = look_up(self._keys, keys)
        unlisted = np.where(self._anchors(a, b), self._m, NO_LINK)
        return np.where(listed, self._links[places], unlisted)

    def _anchors(self, a: Ints, b: Ints) -> Bools:
        return (a >= self._n) & (b >= self._n) & (a != b)


def _seeds(graph: _Graph, points: Floats, count: int) -> tuple[Ints, Ints, Ints]:
    """Each seed's sensor, and its candidates in the order of choice, as seed and device.

    A sensor's `count` seeds are its links to the neighbours that lie farthest from it and from
    each other.
    """
    u = points.take(graph.neighbours, axis=0) - points.take(graph.sensors, axis=0)
    new = _heads(graph.sensors)
    starts, rank = np.flatnonzero(new), np.cumsum(new) - 1
    apart, orders = squares(u), []
    for _ in range(count):
        farthest = np.flatnonzero(apart == np.maximum.reduceat(apart, starts)[rank])
        far = farthest[_heads(rank[farthest])]
        arm = u[far].take(rank, axis=0)
        apart = np.minimum(apart, squares(u - arm))
        from_middle = squares(u - 0.5 * arm)
        from_middle[far] = 0.0
        # One sort for both keys: the whole part is the sensor, and the fraction the distance.
        widest = np.maximum.reduceat(from_middle, starts)[rank]
        orders.append(np.argsort(rank + 0.5 * from_middle / np.where(widest > 0, widest, 1.0)))
    seeds = (rank + len(starts) * np.arange(count)[:, None]).ravel()
    return np.tile(graph.sensors[starts], count), seeds, graph.neighbours[np.concatenate(orders)]


def _grow(graph: _Graph, sensors: Ints, seeds: Ints, candidates: Ints) -> Ints:
    """(seeds, MOST_MEMBERS) padded with -1. All seeds take their next candidate at once."""
    members = np.full((MOST_MEMBERS, len(sensors)), -1)
    members[0] = sensors
    for newest in members[1:]:
        if not len(seeds):
            break
        heads = _heads(seeds)
        newest[seeds[heads]] = candidates[heads]
        linked = np.flatnonzero(graph.links(newest.take(seeds), candidates) != NO_LINK)
        seeds, candidates = seeds.take(linked), candidates.take(linked)
    return members.T


def _distinct(members: Ints) -> Ints:
    """The rows as sets, each once."""
    members = np.sort(members, axis=1)
    members = members[np.lexsort(members.T)]
    repeated = np.zeros(len(members), bool)
    repeated[1:] = (members[1:] == members[:-1]).all(axis=1)
    return members[~repeated]


def _covering(members: Ints) -> Ints:
    """The rows that are among the COVER fullest of some device.

    All devices break ties alike, so neighbours choose the same rows.
    """
    members = members[np.argsort((members < 0).sum(axis=1), kind="stable")]
    devices, rows = members[members >= 0], np.nonzero(members >= 0)[0]
    order = np.argsort(devices, kind="stable")
    ranks = np.arange(len(order)) - np.searchsorted(devices[order], devices[order])
    return members[np.unique(rows[order[ranks < COVER]])]


def _heads(labels: Ints) -> Bools:
    """The first entry of each run of equal labels."""
    heads = np.ones(len(labels), bool)
    heads[1:] = labels[1:] != labels[:-1]
    return heads
