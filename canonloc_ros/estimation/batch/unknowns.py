"""The layout of the state, and the order that makes its normal equations a band with a border.

The state holds, in this order: for every knot x, y, z and yaw and then their rates; the knots of
the links' wandering errors; four odometry biases per node; and the constants, which are the range
scale, the squared rise and each link's lasting error. A node that stands still has one knot.
Whatever has a time goes into the band, in the order of the times.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from canonloc_ros.arrays import Bools, Floats, Ints
from canonloc_ros.estimation.batch.banded import check_size
from canonloc_ros.estimation.batch.records import Path
from canonloc_ros.estimation.batch.site import Node, Site
from canonloc_ros.model import reckoning as log
from canonloc_ros.settings.localizer import NODE_TIMEOUT

YAW, RATE, KNOT = 3, 4, 8  # within a knot: the yaw, the first rate, and the number of entries
STEP = 0.2  # s between knots; at 4 m^2/s^3 a path strays by 1 cm from the cubic between two
PER_CYCLE = 4.0  # knots that a group's movers share, if polled slowly; each has at least one
WANDER_STEP = (2.0, 0.5)  # polling cycles between the knots of a wandering error, and at least s
BRIDGED = 8  # cycles, or knots of a wandering error, over which a silence is bridged

Paths = dict[int, Path]  # by node, in the site's coordinates


@dataclass(frozen=True, eq=False)
class Samples:
    """m poses as sums over knots: the earlier one, its rates, the later one, and its rates."""

    entries: Ints  # (m, 4) of the x in the state; the other axes follow it
    weights: Floats  # (m, 4)

    def poses(self, state: Floats) -> Floats:
        """(m, 4)."""
        return np.einsum("mb,mba->ma", self.weights, state.reshape(-1, RATE)[self.entries // RATE])


class Unknowns:
    """For the nodes of `paths`, which also give the first `state`. All readings are among them."""

    def __init__(self, site: Site, paths: Mapping[int, Path], scaled: bool) -> None:
        self.site, nodes = site, site.nodes
        self.members = sorted(paths)
        # Movers that do not range to each other share no band, so one follows the other.
        moves, ends = site.moves, site.owners[site.links[0]]
        both = ends[:, moves[ends].all(axis=0)]
        graph = sparse.coo_matrix((np.ones(both.shape[1]), tuple(both)), (len(nodes),) * 2)
        self._groups = np.where(moves, connected_components(graph, directed=False)[1], -1)
        grids = [self._grid(k, paths[k]) for k in self.members]
        self.times = np.concatenate([times for times, _ in grids])
        self.linked: Bools = np.concatenate([linked for _, linked in grids])  # to the next knot
        self.owners = np.repeat(self.members, [len(times) for times, _ in grids])
        self.knots = {
            k: slice(*np.searchsorted(self.owners, [k, k + 1]).tolist()) for k in self.members
        }
        self.reckoned = np.zeros((len(self.times), log.GAPS + 1))
        self.driven = np.zeros(len(self.times), bool)  # odometry leads to the next knot
        for k, own in self.knots.items():
            if (reckoning := nodes[k].reckoning) is not None:
                self.reckoned[own] = reckoning.at(self.times[own])
                blind = np.diff(self.reckoned[own, log.BLIND], append=np.inf) > 1e-6
                self.driven[own] = self.linked[own] & ~blind
        self.coasting = self.linked & ~self.driven
        self.ends = [self.samples(carriers, site.times) for carriers in site.carriers]

        self.first_wander = KNOT * len(self.times)
        self._lay_wander()
        self.first_bias = -(-(self.first_wander + self.wanders.size) // RATE) * RATE
        self.constants = self.first_bias + 4 * len(nodes) + np.arange(2 + site.links[0].shape[1])
        self.state = np.zeros(-(-(self.constants[-1] + 1) // RATE) * RATE)
        self.place(self.state, paths)
        self._order(scaled)

    def table(self, state: Floats) -> Floats:
        """(knots, 8), a view."""
        return state[: self.first_wander].reshape(-1, KNOT)

    def place(self, state: Floats, paths: Mapping[int, Path]) -> None:
        """Set these nodes' knots."""
        for k, path in paths.items():
            node, times, table = self.site.nodes[k], self.times[self.knots[k]], self.table(state)
            there, own = path.at(times), table[self.knots[k]]
            own[:, :3] = there.positions
            own[:, YAW] = there.yaws if there.yaws is not None and node.turns else 0.0
            if not node.exact and node.dim == 2:
                own[:, 2] = node.height
            if not node.exact and len(times) > 1:
                own[:, RATE:] = np.gradient(own[:, :RATE], times, axis=0)

    def paths(self, state: Floats) -> Paths:
        table = self.table(state).copy()
        return {
            k: Path(self.times[own], table[own, :3], table[own, YAW])
            for k, own in self.knots.items()
        }

    def samples(self, nodes: Ints, times: Floats) -> Samples:
        """Hermite's cubic, which is the mean under white-noise acceleration; else a chord."""
        before, after = np.zeros((2, len(times)), int)
        for k in np.unique(nodes).tolist():
            rows, own = nodes == k, self.knots[k]
            later = own.start + np.searchsorted(self.times[own], times[rows], side="right")
            before[rows], after[rows] = np.clip([later - 1, later], own.start, own.stop - 1)
        spans = self.times[after] - self.times[before]
        s = np.divide(times - self.times[before], spans, np.zeros(len(times)), where=spans > 0.0)
        bend = s * (1.0 - s) * self.coasting[before]
        late = s + bend * (2.0 * s - 1.0)
        weights = np.column_stack([1.0 - late, spans * bend * (1.0 - s), late, -spans * bend * s])
        entries = KNOT * np.column_stack([before, before, after, after]) + [0, RATE, 0, RATE]
        return Samples(entries, weights)

    def _grid(self, k: int, path: Path) -> tuple[Floats, Bools]:
        site, node = self.site, self.site.nodes[k]
        times = site.times[(site.carriers == k).any(axis=0)]
        if node.still or not len(times):
            return np.zeros(1), np.zeros(1, bool)
        if node.given is not None:
            first, last = np.searchsorted(path.times, times[[0, -1]])
            times = path.times[max(first - 1, 0) : last + 1]
            return times, np.zeros(len(times), bool)
        step = max(STEP, site.cycle * min((self._groups == self._groups[k]).sum() / PER_CYCLE, 1.0))
        if node.reckoning is not None:
            step, stamps = STEP, node.reckoning.poses[:, log.TIME]
            first, last = np.searchsorted(stamps, site.times[[0, -1]])
            times = np.append(times, stamps[first:last])
        cells, linked = _cells(times / step, max(NODE_TIMEOUT, BRIDGED * site.cycle) / step)
        return cells * step, linked

    def _lay_wander(self) -> None:
        """Each reading's error lies between the knots `wander_before` and the next."""
        site, links = self.site, self.site.links[1]
        self.wander_step = max(WANDER_STEP[0] * site.cycle, WANDER_STEP[1])
        steps = site.times / self.wander_step
        stride = np.ceil(steps[-1]) + 2.0 * BRIDGED  # puts the links in a row, far apart
        cells, self.wander_linked = _cells(np.floor(steps) + stride * links, BRIDGED)
        self.wander_links, self.wander_times = np.divmod(cells, stride)
        self.wander_times *= self.wander_step
        self.wander_before = np.searchsorted(cells, np.floor(steps) + stride * links)
        self.wanders = self.first_wander + np.arange(2 * len(cells)).reshape(-1, 2).T  # fast, slow
        self.wander_shares = steps % 1.0

    def _order(self, scaled: bool) -> None:
        """`free` lists the unknown entries, the `banded` ones first; `numbers` is its inverse."""
        site, nodes = self.site, self.site.nodes
        axes = np.array([_axes(node) for node in nodes])[self.owners]
        rates = self.coasting | np.append(False, self.coasting[:-1])
        unknown, times = np.zeros(len(self.state), bool), np.full(len(self.state), np.inf)
        self.table(unknown)[:] = np.hstack([axes, axes & rates[:, None]])
        wander = self.wanders
        unknown[wander] = unknown[self.constants] = True
        unknown[self.constants[:2]] = scaled, site.planar
        unknown[self.first_bias + 4 * np.unique(self.owners[self.driven])[:, None] + range(4)] = (
            True
        )

        moves, groups = site.moves, self._groups
        of_links = groups[site.owners[site.links[0]]].max(axis=0)
        of_links = np.where(of_links < 0, len(nodes) + np.arange(len(of_links)), of_links)
        parts = np.full(len(self.state), np.inf)
        self.table(parts)[:] = np.where(moves, groups, np.inf)[self.owners, None]
        self.table(times)[:] = np.where(moves[self.owners], self.times, np.inf)[:, None]
        parts[wander], times[wander] = of_links[self.wander_links.astype(int)], self.wander_times
        order = np.lexsort([times, parts])
        self.free: Ints = order[unknown[order]]
        self.banded = int(np.isfinite(times[self.free]).sum())
        self.numbers = np.full(len(self.state), len(self.free), np.int32)
        self.numbers[self.free] = np.arange(len(self.free))
        reach = np.diff(self.numbers[wander[0]])[self.wander_linked[:-1]].max()
        check_size(self.banded, int(reach), len(self.free) - self.banded)


def _axes(node: Node) -> list[bool]:
    return [False] * 4 if node.exact else [True, True, node.dim == 3, node.turns]


def _cells(steps: Floats, bridged: float) -> tuple[Floats, Bools]:
    """The whole numbers around these, and those in short gaps; and which lead on to the next."""
    cells = np.unique(np.floor(steps))
    gaps = np.diff(cells, append=np.inf)
    counts = np.where(gaps <= bridged, gaps, 2.0).astype(int)
    firsts = np.cumsum(counts) - counts
    cells = np.repeat(cells - firsts, counts) + np.arange(counts.sum())
    return cells, np.diff(cells, append=np.inf) == 1.0
