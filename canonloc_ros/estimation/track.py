"""A small group of linked nodes, tracked over a window of its readings."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from itertools import compress
from typing import NamedTuple

import numpy as np

from canonloc_ros.arrays import Bools, Floats, Ints
from canonloc_ros.estimation.bank import WARM, Bank, distances
from canonloc_ros.estimation.basin import Finding
from canonloc_ros.estimation.heading import Pose
from canonloc_ros.estimation.hypothesis import Hypothesis, blank
from canonloc_ros.estimation.integrity import Integrity
from canonloc_ros.estimation.link_belief import tell_links
from canonloc_ros.estimation.link_fit import Options
from canonloc_ros.estimation.locate import locate
from canonloc_ros.estimation.network import INSTANT
from canonloc_ros.estimation.scene import Belief, Ranges, Scene
from canonloc_ros.estimation.starts import SAME, Start, lone_starts
from canonloc_ros.estimation.window import Rows, Window
from canonloc_ros.model.gaussian import Gaussian
from canonloc_ros.model.motion import drift, freedoms
from canonloc_ros.model.noise import inflation
from canonloc_ros.model.tail import LEAST_TRUST, Tail, covering
from canonloc_ros.solver.geometry import Reason
from canonloc_ros.solver.geometry.covariance import with_arcs
from canonloc_ros.solver.geometry.result import APART, FITS
from canonloc_ros.solver.linear.blocks import identity
from canonloc_ros.solver.lookup import look_up
from canonloc_ros.solver.median import median
from canonloc_ros.solver.problem import Problem
from canonloc_ros.solver.robust import TRUSTED
from canonloc_ros.solver.seat import seat

ROUNDS = 6  # of its links that a window holds: a position, a velocity, and plenty to spare
READINGS = (40, 130)  # but enough to tell noise from motion, and few enough to factor in 1 ms
SLIDE = 0.25  # share of the window that leaves it at a time
REVIEW = 0.95  # s, about the time in which a person steps into a link; ten steps at 10 Hz
NEWS = 0.1  # share of a track's readings that can change what the rest say of its links
SPARE = 2  # sound links beyond those that fix a place, so that no one blocked link can feign it
LONGEST_PAUSE = 16  # windows between two searches, while they find nothing
SOON = 0.5  # and while a group seems folded: fewer new readings would give the same answer


class Forecast(NamedTuple):
    """Where one hypothesis has a track's n nodes at the time of a step."""

    positions: Floats  # (n, d)
    covariances: Floats  # (n, d, d)
    velocities: Floats
    velocity_covariances: Floats
    poses: Sequence[Pose] = ()  # of their bodies, if they are antennas


class Track:
    """`slots` are its nodes, in the order of the state."""

    def __init__(self, scene: Scene, nodes: Ints) -> None:
        self.slots, self.bank = scene.slots[nodes], Bank()
        self._devices: list[int] = self.slots.tolist()  # slots of the nodes, then of the anchors
        self._heard = self._searched = self._carried = 0  # counts of readings
        self._reviewed = -np.inf  # the time of the newest reading then
        self._pause, self._settled, self._by_side = 1, False, False
        rows = scene.rows[self._own(scene)]
        history = scene.history(rows)
        history = history[history.times >= scene.time - scene.timeouts[nodes].max()]
        history = scene.in_order(history)
        length = median(history.ranges)
        shares = freedoms(scene.problem.pinned[nodes], scene.problem.dim)
        empty = np.zeros(0)
        none = Rows(empty, empty, empty, np.zeros(0, np.intp), shares[:0], empty)
        self._unit, self._began = length, float(history.times.min())
        self.window = Window(
            start=self._began,
            rows=none,
            keys=np.zeros(0, np.int64),
            ends=np.zeros((2, 0), np.intp),
            shares=shares,
            length=length,
            cycle=0.0,
            acceleration=0.0,
            noise=median(history.filled(length) * history.counts),
            stated=bool(np.isfinite(history.variances).any()),
            robust=scene.settings.loss == "robust",
            offset=scene.settings.offset,
            planar=scene.layout.planar,
        )
        self._append(scene, history)
        self._integrity = Integrity(self.window.kinematics.travel, scene.time)
        self._founders: set[int] | None = set(self.window.keys.tolist())  # None once it is proven
        self._search(scene)

    @property
    def anchors(self) -> list[int]:
        """The slots of those that it has heard."""
        return self._devices[len(self.slots) :]

    def update(self, scene: Scene, news: Ranges) -> None:
        """Take in the new ranges of its links, a few rounds at a time."""
        if len(news) and len(scene.live) > len(scene.rows) and scene.settings.offset != "none":
            news = Ranges.join([news, self._baselines(scene)])
        i, j = scene.ends(news.keys)
        inside = self._inside(scene)
        news = scene.in_order(news[inside[i] & inside[j] & (news.times >= self.window.start)])
        size = max(len(self.window.keys), READINGS[0] // 2)
        for first in range(0, len(news), size):
            self._slide(scene)
            newest = self.window.rows.times[-1]
            self._append(scene, news[first : first + size])
            review = self._review_is_due()
            for hypothesis in self.bank.hypotheses:
                if not self._settled:
                    hypothesis.prior = blank(
                        self.window, self.window.kinematics.places(hypothesis.prior.mean)
                    )
                hypothesis.settle(WARM, review or not self._settled)
            self._prune(scene)
            self._explain_surprises(scene, newest)
            self._try_mirror(scene)
        if len(news) and self._search_is_due():
            self._search(scene)
        self._note_founders()

    def is_disputed(self) -> bool:
        """Whether a link that came later contradicts a place that one blocked link could feign.

        Its past then vouches for that place no more than for a rival, so it must start afresh.
        """
        if self._founders is None:
            return False
        return not self._founders.issuperset(self.window.keys[self._blocked()].tolist())

    def _note_founders(self) -> None:
        """The links that its place rests on, until enough others have borne that place out."""
        window = self.window
        if not self._settled:
            self._founders = set(window.keys.tolist())
        elif self._founders is not None:
            sound = (self.bank.best.trust[window.latest] >= TRUSTED) & ~self._blocked()
            if window.driven or sound[window.latest >= 0].sum() >= window.unknowns + SPARE:
                self._founders = None

    def _blocked(self) -> Bools:
        """(L,) the links in the window whose lasting error is rejected."""
        links = self.bank.best.links
        assert links is not None
        return (self.window.latest >= 0) & (links.trust < TRUSTED)

    def consider(self, scene: Scene, finding: Finding) -> None:
        """Let better places from outside compete."""
        found = dict(zip(finding.names, finding.after, strict=False))
        here = self.bank.best.positions
        places = np.array(
            [found.get(scene.ids[k], here[0] * np.nan) for k in scene.point[self.slots]]
        )
        if np.isfinite(places).any():
            trust = np.ones(len(self.window.rows))
            self.bank.start(
                self.window, np.where(np.isnan(places), here, places), trust, self._settled
            )
            self._prune(scene)

    # The window.

    def _baselines(self, scene: Scene) -> Ranges:
        """Ranges between its anchors show offsets. One of each in the window is enough."""
        window, between = self.window, scene.between_anchors
        heard = np.isin(scene.slots[np.array(scene.ends(between.keys))], self.anchors).all(axis=0)
        return between[heard & ~np.isin(between.keys, window.keys[window.latest >= 0])][
            : len(self.anchors)
        ]

    def _inside(self, scene: Scene) -> Bools:
        """By point: its nodes, and the anchors."""
        inside = np.arange(len(scene.slots)) >= scene.n
        inside[scene.point[self.slots]] = True
        return inside

    def _own(self, scene: Scene) -> Bools:
        """(m,) the scene's links between its nodes and from them to anchors."""
        inside = self._inside(scene)
        return inside[scene.problem.i] & inside[scene.problem.j]

    def _append(self, scene: Scene, news: Ranges) -> None:
        window, layout = self.window, scene.layout
        keys, ends = window.keys, window.ends
        if strangers := {*news.keys.tolist()} - {*keys.tolist()}:
            unknown = np.array(sorted(strangers), np.int64)
            slots = scene.slots[np.array(scene.ends(unknown))]
            self._devices += [s for s in np.unique(slots).tolist() if s not in self._devices]
            added = [[self._devices.index(slot) for slot in end] for end in slots.tolist()]
            keys, ends = np.append(keys, unknown), np.column_stack([ends, added])
        order, (i, j), d = keys.argsort(), scene.ends(news.keys), len(layout.origin)
        places = np.concatenate([np.zeros((scene.n, d)), scene.problem.anchors])
        anchors = places.take(i, axis=0) - places.take(j, axis=0)
        if np.count_nonzero(scene.anchor_velocities):
            speeds = np.concatenate([np.zeros((scene.n, d)), scene.anchor_velocities[:, :d]])
            anchors += (news.times - scene.time)[:, None] * (speeds[i] - speeds[j])
        variances = np.where(np.isnan(news.variances), window.noise / news.counts, news.variances)
        new = Rows(
            times=news.times,
            ranges=news.ranges,
            variances=np.minimum(np.maximum(variances, (1e-5 * self._unit) ** 2), self._unit**2),
            links=order[keys.searchsorted(news.keys, sorter=order)],
            anchors=anchors,
            rises=layout.rises(i, j),
        )
        rows, order = window.rows.merged(new)
        cycle, settings = float(scene.cycles[scene.point[self.slots]].max()), scene.settings
        self.window = replace(
            window,
            rows=rows,
            keys=keys,
            ends=ends,
            cycle=cycle,
            acceleration=settings.acceleration,
            robust=settings.loss == "robust",
        )
        self._heard += len(news)
        for hypothesis in self.bank.hypotheses:
            hypothesis.extend(self.window, order)

    def _slide(self, scene: Scene) -> None:
        window = self.window
        size = max(min(max(ROUNDS * len(window.keys), READINGS[0]), READINGS[1]), len(window.keys))
        if len(window.rows) < size:
            return
        count = min(len(window.rows) - int((1.0 - SLIDE) * size), len(window.rows) - 1)
        live = look_up(scene.graph.keys[scene.live], window.keys)[1]
        kept = ((window.latest >= count) | live).nonzero()[0]
        self.window, self._settled = window.slid(count, kept), True
        most = self.bank.best.history
        for hypothesis in self.bank.hypotheses:
            hypothesis.past -= most
            hypothesis.slide(self.window, count, kept)

    def _review_is_due(self) -> bool:
        """Of the link prior: when the window has slid on, but no sooner than links change.

        A young track still learns what its links are like, and does not wait that long.
        """
        rows = self.window.rows
        due = rows.times[int((1.0 - SLIDE) * len(rows))] > self._reviewed
        pause = min(REVIEW, NEWS * (self._reviewed - self._began))
        if due := due and rows.times[-1] >= self._reviewed + pause:
            self._reviewed = float(rows.times[-1])
        return bool(due)

    # Rivals.

    def _problem(self, scene: Scene) -> tuple[Problem, Ints]:
        """Its nodes' newest ranges as they were read, and those links among the scene's."""
        own = np.zeros(scene.n, bool)
        own[scene.point[self.slots]] = True
        return scene.problem.with_sensors(own)

    def _search_is_due(self) -> bool:
        """At first whenever the readings have grown by half, and then ever more rarely."""
        if not self._settled:
            return self._heard >= 1.5 * self._searched or self._heard <= 2 * len(self.window.keys)
        pause = SOON if self.window.n > 1 and self._rejects_unusually() else self._pause
        return self._heard - self._searched >= pause * len(self.window.rows)

    def _rejects_unusually(self) -> bool:
        """Whether it rejects far more readings than it used to, as a Poisson count.

        In a group that shows a fold, which may cost no one node half of its links.
        """
        best = self.bank.best
        tail = Tail.of(self.window.length, best.levels.gross[1])
        usual = float(tail.long + tail.short) * len(best.trust)
        return int((best.trust < TRUSTED).sum()) > usual + math.sqrt(APART * usual)

    def _search(self, scene: Scene) -> None:
        """Try the places that the newest ranges alone suggest."""
        window, (problem, links) = self.window, self._problem(scene)
        before = self.bank.best.basin if self.bank.hypotheses else None
        troubled = before is not None and (self.bank.best.trust < TRUSTED).mean() > SLIDE
        starts, known = self._starts(scene, problem), list(self.bank.hypotheses)
        new = [
            troubled or not self.bank.knows(start.positions, SAME * window.length)
            for start in starts
        ]
        for start in compress(starts, new):
            self._start(scene, start, links)
        if (
            known
            and self._settled
            and max(h.evidence for h in self.bank.hypotheses) > known[0].evidence
        ):
            # A newcomer may lead only for being rid of the past, so rid the old place of it too.
            self.bank.start(window, known[0].positions, known[0].trust, settled=True)
        if self.bank.hypotheses:
            self._prune(scene)
            same = self._settled and self.bank.best.basin == before
            self._pause = min(2 * self._pause, LONGEST_PAUSE) if same else 1
        self._searched = self._heard

    def _start(self, scene: Scene, start: Start, links: Ints) -> None:
        window = self.window
        doubted = np.isin(window.keys, scene.links.keys[links[~start.trusted]])
        trust = np.where(doubted[window.rows.links], LEAST_TRUST, 1.0)
        self.bank.start(window, start.positions, trust, self._settled)

    def _starts(self, scene: Scene, problem: Problem) -> list[Start]:
        window = self.window
        if problem.n == 1:
            return lone_starts(problem, window.robust, window.offset != "none")
        options = Options(
            window.robust,
            not window.stated,
            offset=window.offset,
            side=scene.layout.side,
            planar=window.planar,
        )
        found = locate(problem, options)
        trusted = np.ones(len(problem.i), bool)
        trusted[found.links] = found.trust >= TRUSTED
        places = found.geometry.positions
        others = np.where(
            np.isnan(found.geometry.alternatives), places, found.geometry.alternatives
        )
        if np.isnan(places).any():
            places = others = np.where(np.isnan(places), found.guesses, places)
        return [Start(places, trusted), Start(others, trusted)]

    def _explain_surprises(self, scene: Scene, newest: float) -> None:
        """A reading that does not fit may be wrong. Or its node has swerved, or was carried off."""
        window, best = self.window, self.bank.best
        rows, wrong = window.rows, best.trust < TRUSTED
        new = wrong & (rows.times > newest)
        if not np.count_nonzero(new):
            return
        span = 2.0 * max(window.cycle, 1e-2)
        errors = np.abs(rows.ranges - window.differences(best.path)[1])
        speeds = self._integrity.top_speeds(window)
        went_on = (window.previous >= 0) & wrong[window.previous]
        early = new & ~(went_on & went_on[window.previous])
        sudden = early & (
            errors < 3.0 * np.sqrt(speeds.max()) * span + np.sqrt(FITS * self.bank.best.variance)
        )
        lost = np.flatnonzero(self._outvoted(0.5))
        if sudden.any():
            self.bank.swerve(window.signs[sudden].any(axis=0), rows.times[-1] - span, speeds)
        if len(lost) and early.any() and self._heard - self._carried >= 0.5 * len(window.keys):
            self._carried = self._heard
            places = self._seats(scene, lost)
            onset = window.onset(wrong & window.signs[:, lost].any(axis=1))
            if np.isfinite(places).all():
                self.bank.carry(lost, places, onset)
        self._prune(scene)

    def _seats(self, scene: Scene, lost: Ints) -> Floats:
        """Where the newest ranges put these nodes."""
        return self._seated(self._problem(scene)[0], self.bank.best.positions, lost)

    @staticmethod
    def _seated(problem: Problem, positions: Floats, lost: Ints) -> Floats:
        y = positions.copy()
        y[lost] = np.nan
        return seat(problem, y, lost, robust=True, noise=2.0).places[:, 0]

    def _outvoted(self, share: float) -> Bools:
        """(n,) at least this share of the node's newest readings is rejected, and more than one."""
        if not self.bank.best.doubts_any:
            return np.zeros(self.window.n, bool)
        rows = self.window.newest
        touching = np.abs(self.window.signs[rows])
        wrong = (self.bank.best.trust[rows] < TRUSTED) @ touching
        return wrong >= np.maximum(share * touching.sum(axis=0), 2)

    def _try_mirror(self, scene: Scene) -> None:
        """A lone node that comes near the plane of its anchors may leave it on either side."""
        flatness = self.bank.best.flatness
        if flatness is None or not flatness.near[0] or not self._has_mirror():
            return
        origin, normal, heights = self.window.plane
        # The most by which an image that is still near would misfit, as a chi-square.
        misfit = (
            4.0
            * FITS
            * (heights @ heights)
            / (flatness.floors[0] * self.window.length**2 * self.bank.best.variance)
        )
        if misfit < FITS and len(self.bank.hypotheses) == 1:
            self.bank.reflect(origin, normal)
            self._prune(scene)

    def _has_mirror(self) -> bool:
        return self.window.n == 1

    def _prune(self, scene: Scene) -> None:
        side, wanted = scene.layout.side, None
        if side is not None and len(self.bank.hypotheses) > 1:
            origin, normal, _ = self.window.plane
            leaning = float(np.nansum((side - origin) * normal))
            if np.abs(normal[np.isnan(side)]).sum() < 0.2 and leaning**2 > self.bank.best.variance:
                wanted = [
                    bool(((h.positions - origin) @ normal).sum() * leaning > 0.0)
                    for h in self.bank.hypotheses
                ]
        self._by_side |= self.bank.prune(wanted)

    # The result.

    def tell(self, scene: Scene, belief: Belief) -> None:
        """Fill in its nodes and links, carried forward to the scene's time."""
        hypotheses = self.bank.hypotheses
        states = [self._integrity.state(hypotheses[0], scene.time)]
        states += [rival.state for rival in hypotheses[1:]]
        pairs = zip(hypotheses, states, strict=True)
        self._tell(scene, belief, [self._forecast(*pair, scene.time) for pair in pairs])

    def _tell(self, scene: Scene, belief: Belief, forecasts: list[Forecast]) -> None:
        """There is one forecast for each hypothesis."""
        window, best, nodes = self.window, self.bank.best, scene.point[self.slots]
        assert best.links is not None
        n, d = window.shares.shape
        positions, covariances, velocities, doubts, _ = forecasts[0]
        reasons, alternatives = np.zeros(n, int), np.full((n, d), np.nan)
        for rival, forecast in zip(self.bank.hypotheses[:0:-1], forecasts[:0:-1], strict=True):
            there = forecast.positions
            aside = np.linalg.norm((there - positions)[:, :2], axis=1) > 2.0 * SAME * window.length
            apart = (aside | (distances(best, rival) > APART * inflation(best.levels.freedom))) & (
                rival.basin != best.basin
            )
            reasons[apart], alternatives[apart] = (
                self._rivalry(rival.positions, rival.trust),
                there[apart],
            )
            steps = (there - positions) * ~apart[:, None]
            weight = covering(rival.evidence - best.evidence)
            covariances += weight * steps[:, :, None] * steps[:, None]
        reasons[self._outvoted(0.51)] = Reason.OUTVOTED
        if not self._settled and not self._checked(scene):
            reasons[reasons == Reason.NONE] = Reason.UNCHECKED
        if self._by_side:
            reasons[reasons == Reason.NONE] = Reason.BY_SIDE
        belief.positions[nodes], belief.velocities[nodes] = positions, velocities
        belief.velocity_covariances[nodes] = doubts
        belief.covariances[nodes] = with_arcs(
            covariances, np.full(n, window.length**2), window.shares[:, -1] == 0.0
        )
        belief.reasons[nodes], belief.alternatives[nodes] = reasons, alternatives
        belief.priors[nodes] = 1.0 / (n * best.predicted.reshape(n, d).max(axis=1))
        belief.weighed[nodes] = n == 1
        belief.windows.append(best.dual)
        if len(scene.links):  # a robot may coast on its odometry
            tell_links(best, self._devices, self._own(scene).nonzero()[0], scene, belief)

    def _forecast(self, hypothesis: Hypothesis, state: Gaussian, time: float) -> Forecast:
        (n, d), ahead = self.window.shares.shape, time - hypothesis.instant
        blocks = (
            state.covariance.reshape(2, n, d, 2, n, d).diagonal(0, 1, 4).transpose(0, 2, 4, 1, 3)
        )
        velocities = state.mean[n * d :].reshape(n, d)
        positions = hypothesis.positions + (state.mean - hypothesis.state.mean)[: n * d].reshape(
            n, d
        )
        if not ahead:
            return Forecast(positions, blocks[0, 0].copy(), velocities, blocks[1, 1])
        densities = hypothesis.densities[:, :, None] * identity(d)
        covariances = blocks[0, 0] + ahead * (blocks[0, 1] + blocks[1, 0]) + ahead**2 * blocks[1, 1]
        covariances += drift(0.0 * densities, densities, ahead)
        doubts = blocks[1, 1] + ahead * densities
        return Forecast(positions + ahead * velocities, covariances, velocities, doubts)

    def _checked(self, scene: Scene) -> bool:
        """Whether a young track's readings have tested each other enough.

        The noisier they seem against the prior, the likelier it is that one of them is wrong.
        """
        window, levels = self.window, self.bank.best.levels
        white = levels.white * window.noise
        redundancy = float(levels.sums[1, 0]) * self.bank.best.variance / white
        alarm = max(levels.white, self.bank.best.variance / (3.0 * window.noise))
        complete = len(self.anchors) == len(scene.anchor_ids) and window.elapsed[-1] <= INSTANT
        return (complete and alarm <= 1.0) or redundancy >= min(
            0.75 * alarm, 2.0 * window.coordinates + 2.0
        )

    def _rivalry(self, positions: Floats, trust: Floats) -> Reason:
        best, rows = self.bank.best, self.window.newest
        if ((trust[rows] < TRUSTED) != (best.trust[rows] < TRUSTED)).any():
            return Reason.DISPUTED
        origin, normal, _ = self.window.plane
        across = ((positions - origin) @ normal).sum() * (
            (best.positions - origin) @ normal
        ).sum() < 0.0
        return (
            Reason.ANCHOR_MIRROR
            if across
            else Reason.MIRROR
            if self.window.n == 1
            else Reason.PATCH
        )
