"""Tells an anchor that has been knocked out of place from one whose links are blocked.

A sample holds the misfits of one node's links to anchors, less what another place of the node would
explain, or that of one link between anchors. A moved anchor adds an error that follows the bearing,
and may be short. A blocked path only reads long, by an amount that stays or comes and goes.
All likelihoods are logarithms, and relative to that of a sample with nothing wrong.

This is Baarda's test of one observation against the others ("data snooping"), over time.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp

from canonloc_ros.arrays import Floats, Ints
from canonloc_ros.estimation.inquiry import MISTAKE
from canonloc_ros.estimation.scene import Belief, Scene
from canonloc_ros.model.tail import LONG, SHORT, SIZE
from canonloc_ros.solver.geometry import Reason
from canonloc_ros.solver.median import median

PERIODS = (1.0, 0.5)  # s between samples, or a polling cycle; the shorter where there is a map
SAMPLES = 100  # that are kept of the nodes: some rounds of a room
LASTING = 5  # times of sampling for which a finding must hold; a person passes sooner
APART = 0.04  # in ranges: a node that has moved less only repeats its last sample's errors
MOST = 8  # nodes and suspects at a time, which bounds the cost in a large network
MOST_ANCHORS = 256  # beyond that, samples by anchor take too much room
GROSS = 3.0  # sigmas; links that misfit by less may have ordinary lasting errors
FORGETTING = 1.003  # by which that may grow with each sample: it doubles in a few minutes
APPARENT = 0.5  # m by which delays, antenna patterns and multipath can make an anchor seem off
RESTLESS = (0.0, 0.15, 0.4)  # shares by which a blocked path's delay may vary


@dataclass(frozen=True, eq=False)
class Knock:
    name: str
    before: Floats  # x and y
    after: Floats
    since: float  # s; readings from then on are of the new place

    @property
    def distance(self) -> float:
        return math.dist(self.before, self.after)


class Sample(NamedTuple):
    time: float
    anchors: Ints  # (m,) and by each of these:
    spokes: Floats  # (m, 3) from the anchor to the link's other end
    errors: Floats  # the range less what the other links say of it
    variances: Floats
    several: float  # the likelihood that several links are grossly wrong


class Series(NamedTuple):
    """One anchor's part of the s samples that have it, the oldest first."""

    times: Floats
    spokes: Floats
    errors: Floats
    variances: Floats
    usual: Floats

    def since(self, time: float) -> Series:
        return Series(*(column[self.times >= time] for column in self))

    def changes(self, steps: Floats) -> Floats:
        """(c, s) of the ranges, if the anchor makes each of these level steps (c, 2)."""
        moved = self.spokes - np.pad(steps, ((0, 0), (0, 1)))[:, None]
        return np.linalg.norm(moved, axis=2) - np.linalg.norm(self.spokes, axis=1)

    def gains(self, changes: Floats, spreads: Floats | float, otherwise: float) -> Floats:
        """Over `usual`, if the ranges have changed so, but for a share that is `otherwise`."""
        fits = _log_density(self.errors - changes, self.variances + spreads)
        fits -= _log_density(self.errors, self.variances) + self.usual
        return np.logaddexp(fits + math.log1p(-otherwise), math.log(otherwise))


class Move(NamedTuple):
    gain: float
    step: Floats
    since: float


class Knocks:
    def __init__(self) -> None:
        self.suspect: Knock | None = None  # by the last test
        self.found: Knock | None = None  # and by all for some time
        self._anchor_ids: tuple[str, ...] = ()
        self._samples: list[Sample] = []
        self._latest: dict[str, tuple[Floats, Sample]] = {}  # each node's place and newest sample
        self._baselines: dict[int, float] = {}  # what each link between anchors read at first
        self._calm = math.inf  # the least sigma that the links have had lately
        self._sampled, self._count, self._suspected = -math.inf, 0, 0

    def is_due(self, scene: Scene, mapped: bool) -> bool:
        return (
            scene.time - self._sampled >= PERIODS[mapped]
            and scene.time - self._sampled >= scene.cycles.max(initial=0.0)
            and len(scene.news) > 0
            and len(scene.anchor_ids) <= MOST_ANCHORS
        )

    def check(self, scene: Scene, belief: Belief, doubt: Floats | None) -> None:
        """`doubt` (k, 3, k, 3) is the anchors' covariance, unless they are exact."""
        if scene.anchor_ids != self._anchor_ids:
            self.__init__()  # type: ignore[misc]
            self._anchor_ids = scene.anchor_ids
        self._sampled, self._count = scene.time, self._count + 1
        if len(belief.sigmas):  # a track takes a moved anchor for more noise, which would hide it
            self._calm = min(FORGETTING * self._calm, median(belief.sigmas))
        heard = (belief.reasons < Reason.FEW_LINKS) & (scene.ages < scene.timeouts)
        for node in np.roll(np.flatnonzero(heard), MOST * self._count)[:MOST].tolist():
            self._sample(scene, belief, node, doubt)
        # Exact anchors can wait, but a fit of the map must be warned soon.
        if doubt is not None or self._count % (LASTING if self.suspect else 2 * LASTING) == 0:
            samples = [*self._samples, *self._between_anchors(scene, doubt)]
            earlier, self.suspect = self.suspect, (new := _test(scene, samples))
            if not (earlier and new and math.dist(earlier.after, new.after) < 0.5 * new.distance):
                self._suspected = self._count
            self.found = new if self._count - self._suspected >= LASTING else None
            kept = set(map(id, self._samples))
            self._latest = {k: v for k, v in self._latest.items() if id(v[1]) in kept}

    def _sample(self, scene: Scene, belief: Belief, node: int, doubt: Floats | None) -> None:
        problem, here = scene.problem, belief.positions[node]
        links = np.flatnonzero((problem.i == node) & (problem.j >= scene.n) & ~scene.overdue)
        anchors, free = problem.j[links] - scene.n, problem.dim - int(problem.pinned[node])
        if len(links) <= free:
            return
        spokes = np.column_stack([here - problem.anchors[anchors], problem.rise[links]])[:, :3]
        lengths = np.linalg.norm(spokes, axis=1)
        slopes, misfits = spokes / lengths[:, None], belief.ranges[links] - lengths
        covariance = np.diag((belief.sigmas[links] * self._calm / median(belief.sigmas)) ** 2)
        if doubt is not None:
            covariance += np.einsum("ax,axby,by->ab", slopes, doubt[anchors][:, :, anchors], slopes)
        weights = np.linalg.inv(covariance)
        pull = weights @ slopes[:, :free]
        normal = slopes[:, :free].T @ pull + np.eye(free) / lengths.mean() ** 2
        weights -= pull @ np.linalg.solve(normal, pull.T)
        variances, spare = 1.0 / weights.diagonal(), len(links) - free
        # Two links are wrong, and each degree of freedom is as wide as a gross error.
        narrow = math.log(covariance.diagonal().mean() / (SIZE * lengths.mean()) ** 2)
        several = 0.5 * (misfits @ weights @ misfits + spare * narrow) + 2.0 * math.log(LONG)
        errors = variances * (weights @ misfits)
        sample = Sample(scene.time, anchors, spokes, errors, variances, float(several))
        if not np.isfinite(errors).all() or variances.min() <= 0.0:
            return
        place, last = self._latest.get(scene.ids[node], (here, None))
        if math.dist(here, place) >= APART * lengths.mean():
            place, last = here, None
        self._latest[scene.ids[node]] = place, sample
        self._samples = [*(s for s in self._samples if s is not last), sample][-SAMPLES:]

    def _between_anchors(self, scene: Scene, doubt: Floats | None) -> list[Sample]:
        """A link that has changed counts as wrong only as far as it also misfits."""
        if len(scene.live) == len(scene.rows):
            return []
        links, places = scene.between_anchors, scene.layout.places
        history = scene.graph.ranges[np.searchsorted(scene.graph.keys, links.keys)]
        ranges = np.median(history[:, :3], axis=1)  # NaN until it has been read three times
        for key, length in zip(links.keys.tolist(), ranges.tolist(), strict=True):
            if not math.isnan(length):
                self._baselines.setdefault(key, length)
        ends = np.transpose(scene.ends(links.keys)) - scene.n
        spokes = places[ends[:, ::-1]] - places[ends]
        changes = ranges - [self._baselines.get(key, np.nan) for key in links.keys.tolist()]
        misfits = ranges - np.linalg.norm(spokes[:, 0], axis=1)
        lesser = np.where(np.abs(misfits) < np.abs(changes), misfits, changes)
        variances = 2.0 * links.filled(median(links.ranges))
        # One that has always read so may have offsets, and its anchors may be known only roughly.
        always = changes**2 <= GROSS**2 * variances
        common = median(misfits[np.argsort(np.abs(misfits))[: (len(misfits) + 1) // 2]])
        errors = np.where(always, misfits - common, lesser)
        variances = np.where(always, np.maximum(variances, (APPARENT / GROSS) ** 2), variances)
        if doubt is not None:
            slopes = spokes / np.linalg.norm(spokes, axis=2, keepdims=True)
            blocks = doubt.transpose(0, 2, 1, 3)[ends[:, :, None], ends[:, None]]
            variances += always * np.einsum("eax,eabxy,eby->e", slopes, blocks, slopes)
        suspects = np.isin(ends, ends[errors**2 > GROSS**2 * variances]).any(axis=1)
        return [
            Sample(scene.time, ends[e], spokes[e], errors[[e, e]], variances[[e, e]], -math.inf)
            for e in np.flatnonzero(suspects & np.isfinite(errors))[:SAMPLES]
        ]


def _test(scene: Scene, samples: list[Sample]) -> Knock | None:
    """The anchor whose move explains the newest samples far better than anything else does."""
    if not samples or scene.anchor_velocities.any():
        return None
    times, anchors, spokes, errors, variances, several = zip(*samples, strict=True)
    owners, *columns = (np.concatenate(c) for c in (anchors, spokes, errors, variances))
    counts = np.bincount(owners, columns[1] ** 2 > GROSS**2 * columns[2])
    suspects = [a for a in np.argsort(-counts, kind="stable")[:MOST].tolist() if counts[a] > 2]
    if not suspects:
        return None
    sizes = np.array(list(map(len, anchors)))
    columns = [np.repeat(times, sizes), *columns, _usual(sizes, np.array(several), *columns)]
    series = {a: Series(*(c[owners == a] for c in columns)) for a in suspects}
    moves = {a: _move(series[a]) for a in suspects}
    anchor = max(suspects, key=lambda a: moves[a].gain)
    move = moves.pop(anchor)
    own = series[anchor].since(move.since)
    if (own.changes(move.step[None]) ** 2 > GROSS**2 * own.variances).sum() <= 2:
        return None
    # The two coordinates were chosen to fit, which is worth about as much again as the prior odds.
    blocked = MISTAKE + max(_blocked(series[a].since(move.since)) for a in suspects)
    if move.gain < MISTAKE + max([blocked, *(other.gain for other in moves.values())]):
        return None
    before = scene.layout.places[anchor, :2]
    return Knock(scene.anchor_ids[anchor], before, before + move.step, move.since)


def _usual(
    sizes: Ints, several: Floats, spokes: Floats, errors: Floats, variances: Floats
) -> Floats:
    """By link, its sample's likelihood with the anchors in place, where links may be gross."""
    size = SIZE * median(np.linalg.norm(spokes, axis=1))
    tail = np.where(errors > 0.0, LONG, SHORT) * size / (size + np.abs(errors)) ** 2
    gross = np.log(tail) - _log_density(errors, variances)
    one = np.logaddexp.reduceat(gross, np.cumsum(sizes) - sizes)
    return np.repeat(np.logaddexp(np.logaddexp(one, several), 0.0), sizes)


def _move(series: Series) -> Move:
    """The best of the places where the circles of two samples meet, with its best onset."""
    centres = series.spokes[:, :2]
    squares = (np.linalg.norm(series.spokes, axis=1) + series.errors) ** 2 - series.spokes[
        :, 2
    ] ** 2
    # The onset may be recent, and samples that lie far apart meet best.
    first, lags = (c.ravel() for c in np.meshgrid(np.arange(len(squares))[-16:], 2 ** np.arange(7)))
    first, second = first[first >= lags], (first - lags)[first >= lags]
    gaps = centres[second] - centres[first]
    spans = np.maximum((gaps * gaps).sum(axis=1), 1e-12)
    along = 0.5 + 0.5 * (squares[first] - squares[second]) / spans
    across = (
        np.sqrt((squares[first] / spans - along**2).clip(0.0))[:, None] * gaps[:, ::-1] * (1, -1)
    )
    middles = centres[first] + along[:, None] * gaps
    steps = np.concatenate([middles + across, middles - across])
    reach, grid = math.sqrt(median(series.variances)), np.mgrid[-2:3, -2:3].reshape(2, -1).T
    size = SIZE * median(np.linalg.norm(centres, axis=1))
    for _ in range(3):  # each time around the best so far, and finer
        gains = series.gains(series.changes(steps), 0.0, 2.0 * LONG)
        totals = np.cumsum(gains[:, ::-1], axis=1)[:, ::-1]
        totals -= 3.0 * np.log1p(np.linalg.norm(steps, axis=1) / size)[:, None]  # most are short
        totals[:, 1:][:, np.diff(series.times) == 0.0] = -np.inf  # an onset parts no instant
        best, onset = np.unravel_index(totals.argmax(), totals.shape)
        move = Move(float(totals[best, onset]), steps[best], float(series.times[onset]))
        steps, reach = move.step + reach * grid, 0.4 * reach
    return move


def _blocked(series: Series) -> float:
    """The gain if its links are delayed, all the time or often."""
    if not len(series.times):
        return 0.0
    least = -np.sqrt(median(series.variances)) * GROSS  # a sound link's lasting error
    delays = np.maximum(series.errors, least)[:, None]
    gains = [
        series.gains(delays, (share * delays.clip(0.0)) ** 2, otherwise).sum(axis=1).max()
        for share in RESTLESS
        for otherwise in (2.0 * LONG, 0.5)
    ]
    return float(logsumexp([0.0, *gains]))


def _log_density(errors: Floats, variances: Floats) -> Floats:
    return -0.5 * (errors**2 / variances + np.log(2.0 * math.pi * variances))
