"""The search among basins: propose layouts, and keep of each the regions where it is better."""

from __future__ import annotations

from collections import Counter

import numpy as np
from scipy.sparse import csr_matrix
from scipy.sparse.csgraph import connected_components, dijkstra

from canonloc_ros.arrays import Floats
from canonloc_ros.cached import cached_property
from canonloc_ros.solver.coldstart.fit import Fit
from canonloc_ros.solver.coldstart.landmarks import align, landmark_layout
from canonloc_ros.solver.coldstart.mirrors import find_mirrors
from canonloc_ros.solver.coldstart.network import Network
from canonloc_ros.solver.coldstart.patches import patch_layout
from canonloc_ros.solver.coldstart.reseat import reseated
from canonloc_ros.solver.coldstart.springs import Springs
from canonloc_ros.solver.coldstart.swings import Swings
from canonloc_ros.solver.robust import TRUSTED

GAIN = 0.02  # in score; less is within the polish's own error
PROGRESS = 1.5  # a cycle that gains less is idle
IDLE = {False: 2, True: 3}  # idle cycles before the search ends, by "robust"
PATIENT = 6  # the same while something is strained
CYCLES = 16
# The worst odds at which a mirror is tried where all is calm and near strain, by "robust".
ODDS = {False: (5.0, 12.0), True: (1.2, 2.5)}
SMALL = 8  # sensors; larger sets strain the whole network, and would hide a small set's gain
SWINGS = 5  # in a cycle
FEW = 32  # sensors, below which wrong links can pass for noise
ARMS = 40  # sensors that a part needs to have arms
TRIALS = 3  # of mirrors, for each size in a cycle


class Search:
    """Holds the best layout so far."""

    def __init__(self, fit: Fit, y: Floats, rng: np.random.Generator) -> None:
        self.fit, self.net, self.rng = fit, fit.net, rng
        self._tried: Counter[int] = Counter()
        self._gained = 0.0
        self._adopt(y)

    def run(self, cycles: int = CYCLES, patient: bool = True) -> Floats:
        """Search until enough cycles in a row are idle; more of them if something is strained.

        An idle cycle counts twice if its fresh layout arrived at the best one by itself.
        Unless `patient`, that ends the search.
        """
        fit, idle = self.fit, 0
        for cycle in range(cycles):
            self._gained = 0.0
            fresh = self._sifted(cycle) if fit.robust else self._fresh(cycle)
            agreed = abs(self.offer(fresh)) < PROGRESS
            if fit.robust:
                if self.net.n < FEW:
                    self._tighten()
                self._reseat()
                self._redeal(cycle)
            self.mirror()
            if cycle % 2 and not fit.robust:
                self.offer(fit.springs.unfold(self.y, 90, self.rng, shake=0.5))
            tense = self._swing()
            progress = self._gained > max(PROGRESS, 2e-4 * len(self.net.i))
            idle = 0 if progress else idle + 1 + (agreed and not tense)
            enough = PATIENT if tense or fit.strained(self.y).any() else IDLE[fit.robust]
            if idle >= (enough if patient else 2):
                break
        return self.y

    def offer(self, layout: Floats) -> float:
        """Polish a layout, and take over the regions in which it scores better.

        Returns how much better it scored as a whole.
        """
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
        return float(gains.sum())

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
        if cycle % 2 and net.n < ARMS * net.part_count:
            points = net.unit * rng.standard_normal((net.size, net.dim))
        elif cycle % 4 == 2:
            points = landmark_layout(net, 12, rng)
        else:
            points = patch_layout(net, rng, fit.robust)
        y = fit.springs.attach(align(net, points, rng))
        cut = np.flatnonzero(rng.random(len(net.i)) < 0.2 * (cycle > 1))
        if cycle % 4 != 3:
            y = self._braced.unfold(y, 60, rng, fit.give(0.6, 0.2))
        return fit.springs.unfold(y, 60, rng, fit.give(0.4, taut=cycle % 3 == 1, cut=cut))

    def _sifted(self, cycle: int) -> Floats:
        """The same, mended, and without the links that are surely wrong.

        Wrong links fold each new layout as they have folded the best one, however many are drawn.
        """
        net = self.net
        fit = Fit(Network(net.problem.with_links(~self.fit.refuted(self.y)), net.parts[: net.n]))
        fit.robust = True
        return Search(fit, self.y, self.rng).restart(cycle)

    def restart(self, cycle: int) -> Floats:
        """Give up the best layout for a fresh one, and mend its small faults."""
        self._adopt(self.fit.polish(self._fresh(cycle)))
        self._reseat()
        self.mirror()
        return self.y

    @cached_property
    def _swings(self) -> Swings:
        return Swings(self.fit)

    def is_tense(self) -> bool:
        """Whether the anchors strain the layout."""
        net = self.net
        if net.size - net.n < 2 or net.n < ARMS * net.part_count or net.part_count > 10:
            return False
        return self._swings.release(self.y)

    def _swing(self) -> bool:
        """Try arms the other way round if the anchors strain the layout; say if any were tried."""
        if not self.is_tense():
            return False
        fit, layouts = self.fit, self._swings.draw(SWINGS, self.rng)
        for points in layouts:
            y = self._braced.relax(fit.springs.attach(points), 40, fit.give(0.6, 0.2))
            self.offer(fit.springs.relax(y, 25, fit.give(0.2)))
        return bool(layouts)

    def mirror(self) -> bool:
        """Try the sets that could flip. Returns whether that was progress."""
        start, before = self.y, self._gained
        mirrors = find_mirrors(self.fit, start, self.rng)
        tries = np.array([self._tried[key] for key in mirrors.keys.tolist()])
        small = np.diff(mirrors.members.indptr) <= SMALL
        strained = self.fit.strained(start)
        near = mirrors.members @ strained + mirrors.rims @ strained > 0
        odds = mirrors.odds / np.where(near, *ODDS[self.fit.robust][::-1])
        hopeful = (odds < 1.0) & (tries < np.where(odds < 0.3, 3, 1))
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
        return self._gained > before + PROGRESS

    def _reseat(self) -> None:
        """Move sensors with rejected links to where other links of theirs agree."""
        for _ in range(3):
            before, moved = self._gained, reseated(self.fit, self.y, self.rng)
            if moved is not None:
                self.offer(self._settled(moved))
            if self._gained == before:
                return

    def _tighten(self) -> None:
        before = self.fit.noise
        y = self.fit.tighten(self.y)
        if self.fit.noise < 0.9 * before:
            self._adopt(y)
        else:
            self.fit.noise = before

    def _redeal(self, cycle: int) -> None:
        """Let rejected links pull again, against a part of those that have prevailed."""
        fit, net, rng = self.fit, self.net, self.rng
        held = fit.trust(self.y) > TRUSTED
        lost = net.at_points(~held) / net.degrees
        cut = rng.random(len(held)) < np.where(held, lost[net.i] + lost[net.j], 0.3) * (cycle > 0)
        give = fit.give(0.25, taut=cycle % 2 == 0, cut=np.flatnonzero(cut))
        self.offer(fit.springs.relax(self.y, 60, give))

    def _settled(self, y: Floats) -> Floats:
        return self.fit.springs.relax(y, 15, self.fit.give(0.05))
