"""Many bodies in one filter: its steps, how it finds that it is wrong, and what it believes."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from canonloc_ros.arrays import Bools, Floats, Ints
from canonloc_ros.estimation import fleet_links as kept
from canonloc_ros.estimation.bank import RULED_OUT
from canonloc_ros.estimation.fleet_filter import Correction, better_shift, lasting_errors
from canonloc_ros.estimation.fleet_state import FleetState
from canonloc_ros.estimation.heading import tracked_poses
from canonloc_ros.estimation.network import INSTANT
from canonloc_ros.estimation.rigid import LOST, G, K, P
from canonloc_ros.estimation.scene import Belief, Body, Ranges, Scene
from canonloc_ros.model.calibration import COMMON, Calibration
from canonloc_ros.model.noise import inflation
from canonloc_ros.solver.geometry import Reason
from canonloc_ros.solver.geometry.covariance import with_arcs
from canonloc_ros.solver.geometry.result import FITS
from canonloc_ros.solver.median import median
from canonloc_ros.solver.problem import Problem
from canonloc_ros.solver.robust import TRUSTED

ROUGH = 4.0  # factor on the crowd's covariances, since it knew neither the bodies nor their past
STRAY = 0.15  # typical ranges: with a larger error, ranges are not linear in the position
SURPRISE = 2.0  # sigmas; one range in twenty is further off by chance
ASTRAY = 0.2  # share of a body's links that may go wrong at once, or keep reading short


class FleetTrack:
    def __init__(self, scene: Scene, belief: Belief, found: Bools) -> None:
        """Without bodies yet, but with the noise and the calibration that the crowd has found."""
        links = _touching(scene, found)
        length = median(scene.problem.ranges[links])
        self.state = FleetState(scene, length, belief.calibrations[-1][1])
        variance = median((belief.sigmas**2 * scene.links.counts)[links])
        self._links = kept.FleetLinks(variance, length)
        self._turn = 0  # the body whose place was last tested in turn

    def drop(self, slots: Ints) -> None:
        """The rest of their bodies follows at the next step."""
        self.state.slots = np.setdiff1d(self.state.slots, slots)

    def adopt(self, scene: Scene, then: Scene, belief: Belief, found: Bools) -> None:
        """Take in the bodies of the antennas that were `found` in the scene before."""
        slots, links = then.slots[: then.n][found], _touching(then, found)
        self._links.doubt(then.links.keys[links], belief.trust[links], then.links.keys)
        self.state.arrange(scene, slots)
        self.state.place(slots, belief.positions[found], ROUGH * belief.covariances[found])

    def update(self, scene: Scene, linked: Bools) -> None:
        """Take in the new ranges an instant at a time, and let go of the bodies that are lost.

        `linked` (n,) are the antennas that have links enough to be placed.
        """
        state = self.state
        state.arrange(scene, state.slots[:0])
        if not len(state.slots):
            return
        rigs, news = state.rigid.rigs, self._own(scene, scene.news)
        lost = ~rigs.driven(scene.time) & ~rigs.any(linked[state.nodes])
        instants = np.floor((scene.time - news.times) / INSTANT + 1e-3)
        for instant in np.unique(instants)[::-1]:
            lost |= self._correct(scene, news[instants == instant])
        state.predict(scene.time)
        if len(news) and len(links := self._own(scene, scene.links[~scene.overdue])):
            problem = self._problem(scene, links)
            self._reseat(problem, links.keys)
            lost |= self._refuted(problem, links.keys)
        lost |= self._strayed(state.belief.covariance.diagonal())
        if lost.any():
            self.drop(state.slots[lost[rigs.owners]])
            state.arrange(scene, state.slots[:0])

    def _own(self, scene: Scene, ranges: Ranges) -> Ranges:
        """Those between its antennas, and from them to anchors."""
        (i, j), inside = scene.ends(ranges.keys), np.arange(len(scene.slots)) >= scene.n
        inside[self.state.nodes] = True
        return ranges[inside[i] & inside[j] & (i < scene.n)]

    def _problem(self, scene: Scene, ranges: Ranges) -> Problem:
        """In its own numbering, and at the noise that was learnt."""
        ends, nodes = np.array(scene.ends(ranges.keys)), self.state.nodes
        i, j = np.where(ends < scene.n, nodes.searchsorted(ends), ends - scene.n + len(nodes))
        sigmas, rises = np.sqrt(self._links.variances(ranges)), scene.layout.rises(*ends)
        anchors = scene.problem.anchors
        return Problem(len(nodes), anchors, i, j, ranges.ranges, sigmas, sigmas**-2.0, rises)

    def _sums(self, problem: Problem, *columns: Floats | Bools) -> list[Floats]:
        """(b,) over each body's links: their number, and then each column (m,)."""
        members, ones = self.state.rigid.rigs.members, np.ones(len(problem.i))
        return [members @ problem.at_nodes(column) for column in (ones, *columns)]

    def _correct(self, scene: Scene, news: Ranges) -> Bools:
        """By the ranges of one instant. Returns (b,) the bodies that have been carried off."""
        state, links, problem = self.state, self._links, self._problem(scene, news)
        state.predict(float(news.times.max()))
        # Each range is of the places at its own time.
        speeds = np.zeros((problem.n + len(problem.anchors), problem.dim))
        speeds[problem.n :] = scene.anchor_velocities[:, : problem.dim]
        shifts = (state.time - scene.time) * speeds[problem.j]
        if (ages := state.time - news.times).any():
            speeds[: problem.n] = state.velocities
            shifts += ages[:, None] * (speeds[problem.i] - speeds[problem.j])
        tail, before = links.tail(news.keys), state.belief
        given = problem, shifts, links.repeats, tail if scene.settings.loss == "robust" else None
        fit, carried = Correction(state.rigid, before, *given), np.zeros(state.rigid.count, bool)
        if (jolts := self._jolts(problem, news.keys, fit.links.errors)).any():
            jolted = replace(before, covariance=before.covariance + np.diag(jolts))
            rival = Correction(state.rigid, jolted, *given)
            if np.log(rival.weights.likelihoods / fit.weights.likelihoods).sum() > RULED_OUT:
                carried = self._strayed(jolts)
                fit, before = (fit, before) if carried.any() else (rival, jolted)
        state.correct(before, fit.posterior(), self._sums(problem, fit.trust)[1] > TRUSTED)
        links.learn(news, np.union1d(scene.links.keys, news.keys), fit, tail)
        return carried

    def _jolts(self, problem: Problem, keys: Ints, errors: Floats) -> Floats:
        """The variances that the state gains if the bodies with many new errors were just moved."""
        new = np.abs(errors) > SURPRISE * problem.sigmas
        new &= self._links.of(keys)[kept.DOUBT] < TRUSTED
        total, count, squares = self._sums(problem, new, new * errors**2)
        bodies, jolts = count > np.maximum(ASTRAY * total, 2), np.zeros(len(self.state.belief.mean))
        own = jolts[: self.state.rigid.size].reshape(-1, K)
        own[bodies, P], own[bodies, G] = (squares[bodies] / count[bodies])[:, None], 0.5 * LOST
        return jolts

    def _strayed(self, variances: Floats) -> Bools:
        """(b,) from those of the state."""
        places = variances[: self.state.rigid.size].reshape(-1, K)[:, P].sum(axis=1)
        return places > (STRAY * self.state.length) ** 2

    def _reseat(self, problem: Problem, keys: Ints) -> None:
        """Look for a better place for each body with links that read short, and for one more."""
        state, links, rigs = self.state, self._links, self.state.rigid.rigs
        heard, wrong = links.of(keys)[[kept.WEIGHT, kept.WRONG]]
        suspect = self._sums(problem, wrong < 0.0)[1] > 0.0
        self._turn = (self._turn + 1) % len(suspect)
        suspect[self._turn] = True
        owners = np.append(rigs.owners, len(suspect) + np.arange(len(problem.anchors)))
        ends, u = owners[np.array([problem.i, problem.j])], problem.differences(state.positions)
        u = u[:, :2] / np.sqrt((u * u).sum(axis=1) + problem.rise**2 + links.variance)[:, None]
        for body in np.flatnonzero(suspect).tolist():
            signs = 1.0 * (ends[0] == body) - (ends[1] == body)
            own = np.flatnonzero(signs * heard)
            directions, paths = signs[own, None] * u[own], ends[:, own].sum(axis=0)
            step = better_shift(directions, *links.means(keys[own]), 1 / np.bincount(paths)[paths])
            if step is not None:
                at = K * body + np.arange(2)
                state.belief.mean[at] += step
                state.belief.covariance[at, at] += links.variance
                links.shift(keys[own], -directions @ step)

    def _refuted(self, problem: Problem, keys: Ints) -> Bools:
        """(b,) A blocked path reads long, so it takes fewer short links to refute a place."""
        wrong = self._links.of(keys)[kept.WRONG]
        total, short, long = self._sums(problem, wrong < 0.0, wrong > 0.0)
        return (short >= np.maximum(ASTRAY * total, 2)) | (total - long < ASTRAY * (total - 2))

    def tell(self, scene: Scene, belief: Belief, counted: Ints, settled: bool) -> None:
        """`counted` (n,) are the reasons that counting links gives.

        Odometry rules out a jump to another place. But until all nodes are `settled`, the geometry
        must be judged as a whole.
        """
        state, rigid, nodes, length = (
            self.state,
            self.state.rigid,
            self.state.nodes,
            self.state.length,
        )
        blocks = state.blocks + self._tell_links(scene, belief)
        blocks *= inflation(self._links.freedom)
        positions, covariances, velocities, doubts = rigid.at_antennas(state.means, blocks)
        (n, d), loose = positions.shape, counted[nodes] != Reason.SEARCHING
        positions[loose] = belief.fixes[nodes] = np.nan
        belief.positions[nodes], pinned = positions, scene.problem.pinned[nodes]
        belief.covariances[nodes] = with_arcs(covariances, np.full(n, length**2), pinned)
        belief.velocities[nodes], belief.velocity_covariances[nodes] = velocities, doubts
        belief.priors[nodes] = 1.0 / (n * np.einsum("naa->n", covariances))
        belief.reasons[nodes] = np.where(loose, counted[nodes], Reason.NONE)
        belief.weighed[nodes] = settled and rigid.rigs.driven(scene.time).all()
        belief.calibrations.append(self._calibration(scene))
        poses = tracked_poses(rigid, state.means, blocks, state.densities, length)
        for body in np.flatnonzero(rigid.rigs.posed).tolist():
            found = Body(poses[body], Reason.NONE, np.full(d, np.nan), length)
            belief.bodies[rigid.rigs.names[body]] = found

    def _tell_links(self, scene: Scene, belief: Belief) -> Floats:
        """Returns (b, K, K) what their lasting errors add to the bodies' covariances."""
        state, links = self.state, self._own(scene, scene.links)
        problem, rows = self._problem(scene, links), scene.links.keys.searchsorted(links.keys)
        last, least = self._links.of(links.keys), 1e-3 * problem.ranges
        lengths, trust = problem.ranges + problem.misfits(state.positions), 1.0 - last[kept.DOUBT]
        # A mistake in the site makes some links read short. Until then the long ones are blocked,
        # and no reason for an inquiry.
        errors = last[kept.ERROR] * ((trust >= TRUSTED) | (last[kept.WRONG] < 0.0).any())
        belief.read[rows] = np.maximum(lengths + errors + last[kept.CORRECTION], least)
        belief.ranges[rows] = np.maximum(lengths + last[kept.ERROR], least)
        belief.sigmas[rows] = belief.floors[rows] = problem.sigmas
        belief.trust[rows] = np.maximum(trust, 1e-12)
        belief.whites.append(float(np.sqrt(self._links.white)))
        return self._links.lasting * lasting_errors(
            state.rigid, state.belief, problem, trust, self._links.repeats
        )

    def _calibration(self, scene: Scene) -> tuple[Ints, Calibration, Calibration]:
        """The terms that were asked for, or that stand out from their error and from the noise."""
        state, first, length = self.state, self.state.rigid.size, self.state.length
        terms, variances = state.belief.mean[first:], state.belief.covariance.diagonal()[first:]
        metres = terms * np.append([1.0, length, 0.5 / length], np.ones(len(state.devices)))
        clear = (terms**2 > FITS * variances) & (metres**2 > self._links.variance)
        clear[COMMON:] = clear[COMMON:].any()
        found = Calibration.of(terms * (clear | (scene.settings.offset != "auto")))
        return scene.point[state.devices], found, found


def _touching(scene: Scene, nodes: Bools) -> Bools:
    """(m,) the links with one of these nodes (n,) at an end."""
    points = np.append(nodes, np.zeros(len(scene.anchor_ids), bool))
    return points[scene.problem.i] | points[scene.problem.j]
