"""Each node's covariances and statuses, from the fit and from its rivals."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from canonloc_ros.arrays import Bools, Floats, Ints
from canonloc_ros.estimation.batch import unseen
from canonloc_ros.estimation.batch.adjustment import Adjustment
from canonloc_ros.estimation.batch.frames import Frame, rigid_motions
from canonloc_ros.estimation.batch.multilateration import (
    antenna_tracks,
    multilaterate,
    readings_of,
    rounds,
    silence,
)
from canonloc_ros.estimation.batch.records import Path
from canonloc_ros.estimation.batch.site import FRESH
from canonloc_ros.estimation.batch.unknowns import KNOT, RATE, YAW
from canonloc_ros.estimation.report import VAGUE
from canonloc_ros.model import noise
from canonloc_ros.model.tail import STATED_FREEDOM, covering
from canonloc_ros.settings.localizer import LINK_TIMEOUT
from canonloc_ros.solver.geometry.covariance import with_arcs
from canonloc_ros.solver.geometry.result import APART, FITS
from canonloc_ros.solver.robust import TRUSTED

LOOSE = 5.0  # typical ranges: the sigma of an unlocalizable pose
HEADED = 0.5  # rad: the most sigma of a heading that is reported
UNPLACED = (
    "its ranges do not place it: it needs links to {} or more placed devices, or to one that "
    "moves around it"
)
NO_FRAME = (
    "nothing gives a frame: give anchors or odometry, or name the devices that stand still "
    "(--still) and move a tag among them"
)
_SILENT = "it was not heard at times"
_LOOSE = "it can move without changing any range; add links from other directions"
_VAGUE = "its error is as large as its links are long; add a link from another direction"
_OUTVOTED = "most of its ranges do not fit; check the radio, its id and its line of sight"
_DOUBTFUL = "another layout fits its ranges too; drive a longer path with turns, or add links"
_FLAT = "at times its links cannot tell it from its mirror image; add a link off their line"
_MIRROR = (
    "its mirror image fits too; drive a path with turns, add a link from another direction, "
    "or give a side point (--side) or its height (--height)"
)


class Verdicts:
    """`frame` is the result's. If it is not the anchors', only errors of the shape count against
    a node, and `aligned` covariances hold nothing else."""

    def __init__(
        self, fit: Adjustment, rivals: list[Adjustment], frame: Frame, aligned: bool
    ) -> None:
        assert fit.links is not None
        self._fit, self._rivals, self._doubtful = fit, rivals, frame.doubtful
        self._aligned = aligned
        self._inflation = noise.inflation(fit.freedom + STATED_FREEDOM * fit.site.stated)
        self._drags = unseen.of_the_site(fit)
        # Baarda's S-transformation: take off the rigid motion that best fits the errors.
        self._motions = rigid_motions(fit.unknowns, fit.state)[:, : None if frame.sentence else 0]
        places = np.arange(len(fit.state)) % RATE != YAW
        best = np.linalg.pinv(self._motions * places[:, None]).T
        with_best = self._inflation * fit.response(best) + self._drags @ (self._drags.T @ best)
        self._with_motions = with_best - 0.5 * self._motions @ (best.T @ with_best)
        gaps = (rival.state - fit.state for rival in rivals)
        self._gaps = [gap - self._motions @ (gap @ best) for gap in gaps]  # of the shape alone

    @cached_property
    def _shifts(self) -> Floats:
        return unseen.of_the_place(self._fit)

    def covariances(self, entries: Ints) -> tuple[Floats, Floats]:
        """(m, k, k) of these (m, k) entries of the state: in the frame, and of the shape alone."""
        blocks = self._fit.factor.covariances(self._fit.unknowns.numbers[entries])
        drags = self._drags[entries]
        blocks = self._inflation * blocks + drags @ drags.swapaxes(1, 2)
        rigid = self._motions[entries] @ self._with_motions[entries].swapaxes(1, 2)
        return blocks, blocks - rigid - rigid.swapaxes(1, 2)

    def path(self, k: int) -> Path:
        """In the user's frame and time."""
        fit, site, knots = self._fit, self._fit.site, self._fit.unknowns.knots[k]
        node, times, table = site.nodes[k], fit.unknowns.times[knots], fit.unknowns.table(fit.state)
        poses, rates = table[knots, :RATE], table[knots, RATE:].copy()
        if node.reckoning is not None:
            rates = np.gradient(poses, times, axis=0)
        entries = KNOT * np.arange(knots.start, knots.stop)[:, None] + np.arange(4)
        framed, blocks = self.covariances(entries)
        framed = (framed - blocks) * (not self._aligned)
        blocks[:, [0, 1], [0, 1]] += 0.5 * node.reach**2
        level = np.sqrt(blocks[:, 0, 0] + blocks[:, 1, 1]) / site.length
        if free := not node.still and node.reckoning is None:
            blocks += self._shifts[entries] @ self._shifts[entries].swapaxes(1, 2)
        mirrored, alternative = np.zeros(len(times), bool), None
        for rival, gap in zip(self._rivals, self._gaps, strict=True):
            steps = fit.unknowns.table(gap)[knots, :RATE].copy()
            steps[:, YAW] = np.angle(np.exp(1j * steps[:, YAW]))
            apart = self._apart(steps[:, :3], blocks)
            if apart.any() and node.still:
                there = fit.unknowns.table(rival.state)[knots.start, :3]
                alternative = (there + site.origin)[: site.dim]
            chance = covering(min(rival.evidence - fit.evidence, 0.0))
            steps[apart] = 0.0
            blocks += chance * steps[:, :, None] * steps[:, None]
            mirrored |= apart
        own = (site.carriers == k).any(axis=0)
        unheard = silence(site.times[own], times) > max(FRESH * site.cycle, 0.5 * LINK_TIMEOUT)
        coasts = ~(fit.unknowns.driven[knots] | np.roll(fit.unknowns.driven[knots], 1))
        cut = ~fit.unknowns.linked[knots] & (times < times[-1])
        flat = self._flat(k, times, poses[:, :3], blocks) if free else np.zeros(len(times), bool)
        faults = [
            (2, level > LOOSE, _LOOSE),
            (1, mirrored, _MIRROR),
            (1, np.full(len(times), k in self._doubtful), _DOUBTFUL),
            (1, self._outvoted(k, own, times), _OUTVOTED),
            (2, (unheard & coasts | cut) & (not node.still), _SILENT),
            (1, level > VAGUE, _VAGUE),
            (1, flat, _FLAT),
        ]
        statuses = np.max([status * where for status, where, _ in faults], axis=0)
        reason = max(faults, key=lambda fault: int(fault[1].sum()))[2] if statuses.any() else ""
        d, axes = site.dim, [*range(site.dim), YAW]
        yaws = np.where(blocks[:, YAW, YAW] < HEADED**2, poses[:, YAW], np.nan)
        blocks += framed
        if not node.still:
            reach, pinned = np.full(len(times), site.length**2), np.full(len(times), node.dim < d)
            blocks[:, :d, :d] = with_arcs(blocks[:, :d, :d], reach, pinned)
        positions = np.where(statuses[:, None] == 2, np.nan, poses[:, :3] + site.origin)[:, :d]
        return Path(
            times + site.epoch,
            positions,
            yaws if node.turns else None,
            blocks[:, axes][:, :, axes],
            rates[:, axes],
            statuses,
            reason,
            alternative,
        )

    def _apart(self, steps: Floats, blocks: Floats) -> Bools:
        """Whether places that far from the poses (k, 3) are others, or within their errors."""
        least = 1e-2 * self._fit.white * self._fit.site.noise * np.eye(3)
        solved = np.linalg.solve(blocks[:, :3, :3] + least, steps[..., None])[..., 0]
        return (solved * steps).sum(axis=1) > APART

    def _outvoted(self, k: int, own: Bools, times: Floats) -> Bools:
        """Where most of the readings around are rejected. Odometry carries a robot further."""
        site, node = self._fit.site, self._fit.site.nodes[k]
        if node.given is not None:
            return np.zeros(len(times), bool)
        reach = FRESH * site.cycle * (1.0 if node.reckoning is None else 10.0)
        reach = np.inf if node.still else reach
        votes = np.append(0, np.cumsum(np.where(self._fit.trust[own] < TRUSTED, 1, -1)))
        first, last = np.searchsorted(site.times[own], [times - reach, times + reach])
        return votes[last] > votes[first]

    def _flat(self, k: int, times: Floats, positions: Floats, blocks: Floats) -> Bools:
        """Stretches in which a node has lost the links that tell it from its mirror image.

        Such a stretch is decided if it leads to a better one without touching the mirror.
        """
        fit, site, count = self._fit, self._fit.site, len(positions)
        assert fit.links is not None
        own, _, theirs = readings_of(site.part(fit.clear), k, fit.unknowns.members)
        if not len(theirs):
            return np.ones(count, bool)
        _, heard, firsts = rounds(own, times)
        rows = np.flatnonzero(~heard.all(axis=1))  # with every link, the rivals have decided
        if not len(rows):
            return np.zeros(count, bool)
        points = antenna_tracks(own, fit.unknowns.paths(fit.state), theirs[firsts], times[rows])
        heard, here = heard[rows], positions[rows]
        lengths = np.linalg.norm(here[:, None] - points, axis=2)
        sigma = np.sqrt(fit.links.variance + fit.white * site.noise / FITS)
        places = multilaterate(points, lengths, heard, site.nodes[k].height, sigma, robust=False)
        steps = places.positions - here[:, None]
        step = steps[np.arange(len(rows)), np.linalg.norm(steps, axis=2).argmax(axis=1)]
        errors = np.linalg.norm((here + step)[:, None] - points, axis=2) - lengths
        fits = (heard * errors**2).sum(axis=1) < FITS * sigma**2
        twofold, touches = np.zeros((2, count), bool)
        twofold[rows] = fits & self._apart(step, blocks[rows])
        touches[rows] = fits & ~twofold[rows] & (heard.sum(axis=1) >= site.nodes[k].dim)
        twofold[rows] |= heard.sum(axis=1) < site.nodes[k].dim
        breaks = touches | ~np.roll(fit.unknowns.linked[fit.unknowns.knots[k]], 1)
        stretches = np.cumsum(breaks)
        return twofold & (np.bincount(stretches, ~twofold & ~touches) == 0)[stretches]
