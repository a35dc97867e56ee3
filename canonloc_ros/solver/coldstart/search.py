"""The search among basins: propose layouts, and keep of each the regions where it is better."""

from __future__ import annotations

from collections import Counter
from functools import cached_property

import numpy as np
from scipy.sparse import csr_matrix
from scipy.sparse.csgraph import connected_components, dijkstra

from canonloc_ros.arrays import Floats
from canonloc_ros.solver.coldstart.fit import Fit
from canonloc_ros.solver.coldstart.landmarks import align, landmark_layout
from canonloc_ros.solver.coldstart.mirrors import find_mirrors
from canonloc_ros.solver.coldstart.patches import patch_layout
from canonloc_ros.solver.coldstart.seat import seat
from canonloc_ros.solver.coldstart.springs import Springs

GAIN = 0.02  # in score; less is within the polish's own error
PROGRESS = 1.5  # a cycle that gains less is idle
PATIENCE = {False: 2, True: 6}  # idle cycles before giving up, by "some sensor is strained"
CYCLES = 16
ODDS = 12.0  # mirrors with worse odds are not tried
SMALL = 8  # sensors; larger sets strain the whole network, and would hide a small set's gain
TRIALS = 4  # of mirrors, for each size in a cycle


class Search:
    """Holds the best layout so far."""

    def __init__(self, fit: Fit, y: Floats, rng: np.random.Generator) -> None:
        self.fit, self.net, self.rng = fit, fit.net, rng
        self._tried: Counter[int] = Counter()
        self._gained = 0.0
        self._adopt(y)

    def run(self, cycles: int = CYCLES) -> Floats:
        idle = 0
        for cycle in range(cycles):
            self._gained = 0.0
            if cycle or self.fit.strained(self.y).any():
                self.offer(self._fresh(cycle))
            if self.fit.robust:
                self._reseat()
            self._mirror()
            self._shake(cycle)
            idle = 0 if self._gained > PROGRESS else idle + 1
            if idle >= PATIENCE[bool(self.fit.strained(self.y).any())]:
                break
        return self.y

    def offer(self, layout: Floats) -> None:
        """Polish a layout, and take over the regions in which it scores better."""
        fit, net = self.fit, self.net
        fit.forget()
        layout = fit.polish(layout)
        scores = fit.scores(layout)
        changes = net.problem.differences(layout) - net.problem.differences(self.y)
        regions = self._regions(changes)
        gains = np.bincount(regions, self._scores - scores)
        if gains.max() > GAIN and gains.min() < -GAIN:
            taken = gains[regions[net.i]] > GAIN
            blend = fit.polish(self.y + fit.springs.integrate(changes * taken[:, None]))
            if (blended := fit.scores(blend)).sum() < scores.sum():
                layout, scores = blend, blended
        gain = float(self._scores.sum() - scores.sum())
        if gain > GAIN:
            self._gained += gain
            self._adopt(layout)

    def _adopt(self, y: Floats) -> None:
        self.fit.calibrate(y)
        self.fit.listen(y)
        self.y, self._scores = y, self.fit.scores(y)

    def _regions(self, changes: Floats) -> Floats:
        """(n,) each sensor's nearest group of links that have turned."""
        net, n = self.net, self.net.n
        turned = np.linalg.norm(changes, axis=1) > 0.3 * net.lengths + self.fit.noise
        inner = turned & (net.j < n)
        joins = csr_matrix((np.ones(inner.sum()), (net.i[inner], net.j[inner])), (n, n))
        groups = connected_components(joins, directed=False)[1]
        seeds = np.flatnonzero(net.at_points(turned)[:n])
        if not len(seeds):
            return net.parts[:n]
        nearest = dijkstra(net.graph, indices=seeds, min_only=True, return_predecessors=True)[2][:n]
        return np.where(nearest >= 0, groups[np.maximum(nearest, 0)], n + net.parts[:n])

    @cached_property
    def _braced(self) -> Springs:
        return Springs.braced(self.net, self.rng)

    def _fresh(self, cycle: int) -> Floats:
        """A layout that owes nothing to the best one."""
        fit, net, rng = self.fit, self.net, self.rng
        points = landmark_layout(net, 12, rng) if cycle % 4 == 2 else patch_layout(net, rng, fit.robust)
        y = align(net, points, rng)
        if cycle % 4 != 3:
            y = self._braced.unfold(y, 60, rng, (3.0 * net.unit, net.unit) if fit.robust else None)
        return fit.springs.unfold(y, 60, rng, fit.widths(2.0))

    def _shake(self, cycle: int) -> None:
        shake = (0.3, 1.0)[cycle % 2]
        self.offer(self.fit.springs.unfold(self.y, 90, self.rng, self.fit.widths(1.0), shake))

    def _mirror(self) -> None:
        start = self.y
        mirrors = find_mirrors(self.fit, start, self.rng)
        tries = np.array([self._tried[key] for key in mirrors.keys.tolist()])
        small = np.diff(mirrors.members.indptr) <= SMALL
        hopeful = (mirrors.odds < ODDS) & (tries < np.where(mirrors.odds < 2.0, 3, 1))
        for size in (~small, small):
            allowed = hopeful & size
            for _ in range(TRIALS):
                moved = np.linalg.norm(self.y - start, axis=1) > 0.2 * self.net.unit
                allowed &= mirrors.members @ moved + mirrors.rims @ moved == 0
                if not allowed.any():
                    break
                chosen = mirrors.apart(allowed)
                allowed[chosen] = False
                self._tried.update(mirrors.keys[chosen].tolist())
                self.offer(self._settled(mirrors.apply(self.y, chosen)))

    def _reseat(self) -> None:
        """Move sensors with rejected links to where other links of theirs agree."""
        fit, net = self.fit, self.net
        for _ in range(2):
            doubted = np.flatnonzero(net.at_points(fit.trust(self.y) < 0.1)[: net.n])
            order = self.rng.permutation(len(net.i))
            noise = 1.5 * fit.noise * net.typical**0.5
            seats = seat(net.problem.with_links(order), self.y, doubted, robust=True, noise=noise)
            away = np.linalg.norm(seats.places - self.y[doubted, None], axis=2) > 3 * fit.noise
            rows, which = np.arange(len(doubted)), 1 - away[:, 0]
            odds = seats.costs[rows, which] - seats.costs[:, 0] - 5.0 * away[:, 0]
            hope = np.zeros(net.size)
            hope[doubted] = (away[rows, which] & (odds < 8.0)) * np.exp(self.rng.gumbel(size=len(rows)) - odds.clip(-9, 9) / 2)
            graph = net.graph
            go = (hope > np.maximum.reduceat(hope[graph.indices], graph.indptr[:-1]))[doubted]
            if not go.any():
                return
            y = self.y.copy()
            y[doubted[go]] = seats.places[rows, which][go]
            self.offer(self._settled(y))

    def _settled(self, y: Floats) -> Floats:
        return self.fit.springs.relax(y, 15, self.fit.widths(0.2))
