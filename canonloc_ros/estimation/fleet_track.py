"""Many bodies in one filter: who is in it, its steps, and what it believes."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy.linalg import block_diag

from canonloc_ros.arrays import Bools, Floats, Ints
from canonloc_ros.estimation.fleet_filter import Correction, lasting_errors
from canonloc_ros.estimation.fleet_noise import LinkNoise, tested
from canonloc_ros.estimation.heading import tracked_poses
from canonloc_ros.estimation.network import INSTANT
from canonloc_ros.estimation.rigid import LEARNT, SHADOW, K, Rigid, own_blocks
from canonloc_ros.estimation.scene import Belief, Body, Ranges, Scene
from canonloc_ros.model import reckoning as log
from canonloc_ros.model.calibration import COMMON, DEVICE, RISE, Calibration
from canonloc_ros.model.gaussian import Gaussian, Innovation
from canonloc_ros.model.motion import Motion, freedoms
from canonloc_ros.model.noise import ASSUMED, inflation
from canonloc_ros.solver.geometry import Reason
from canonloc_ros.solver.geometry.covariance import with_arcs
from canonloc_ros.solver.geometry.result import FITS
from canonloc_ros.solver.median import median
from canonloc_ros.solver.problem import Problem

ROUGH = 4.0  # factor on the crowd's covariances, since it knew neither the bodies nor their past
STRAY = 0.15  # typical ranges: with a larger error, ranges are not linear in the position
ASTRAY = 0.2  # share of a body's links that may read short twice, or that must not read long
WARMING = 300.0  # s in which the calibration changes by its own size, as radios warm up
# Prior sigmas of the offset, the scale, the rise and a device's offset, in `calibration`'s units.
TERMS = {
    "auto": (0.03, 0.02, 0.1, 0.003),
    "none": (0.0, 0.0, 0.0, 0.0),
    "common": (0.1, 0.0, 0.0, 0.0),
    "device": (0.1, 0.0, 0.0, 0.03),
}
Key = tuple[str, bool, bytes]  # of a body: its name, whether it has odometry, its antennas' slots


class FleetTrack:
    """`slots` are its antennas, sorted, and `positions` (n, d) theirs after an update."""

    def __init__(self, scene: Scene, belief: Belief, found: Bools) -> None:
        """Without bodies yet, but with the noise and the calibration that the crowd has found."""
        self.slots, self._time = np.zeros(0, np.intp), scene.time
        links = found[scene.problem.i]
        length = median(scene.problem.ranges[links])
        self._noise = LinkNoise(
            median(belief.sigmas[links] ** 2 * scene.links.counts[links]), length
        )
        self._terms = (
            np.array(TERMS[scene.settings.offset]) * [length, 1.0, length**2, length]
        ) ** 2
        self._terms[RISE] *= scene.layout.planar
        applied = belief.calibrations[-1][1]
        mean = np.array([applied.offset, applied.scale, applied.rise])
        self._state = Gaussian(mean, np.diag(self._terms[:COMMON] + mean**2))
        self._bodies: list[Key] = []
        self._devices: list[int] = []  # slots
        self._tests, self._reckoned = np.zeros((0, 2, 4)), np.zeros((0, log.GAPS + 1))

    def drop(self, slots: Ints) -> None:
        """With the rest of their bodies."""
        self.slots = np.setdiff1d(self.slots, slots)

    def adopt(self, scene: Scene, then: Scene, belief: Belief, found: Bools) -> None:
        """Take in the bodies of the antennas that were `found` in the scene before."""
        slots, places, covariances = (
            then.slots[: then.n][found],
            belief.positions[found],
            belief.covariances[found],
        )
        new = np.isin(then.slots[[then.problem.i, then.problem.j]], slots).any(axis=0)
        self._noise.doubt(then.links.keys[new], belief.trust[new], then.links.keys)
        rigid = self._arrange(scene, slots)
        rows = rigid.by_state(rigid.antennas[:, -1:])[0]
        rows = rows.reshape(len(self.slots), -1, rigid.size)[
            self.slots.searchsorted(slots)
        ].reshape(places.size, -1)
        cross = rows @ self._state.covariance[: rigid.size]
        noise = ROUGH * block_diag(*covariances) + 1e-6 * self._noise.variance * np.eye(len(rows))
        errors = places.ravel() - rows @ self._state.mean[: rigid.size]
        solved = Innovation(errors, cross[:, : rigid.size] @ rows.T + noise)
        self._state = solved.posterior(self._state, cross)

    def _arrange(self, scene: Scene, newcomers: Ints) -> Rigid:
        """Put the state in the scene's order, without the bodies that have gone or changed."""
        rigs, slots, d = scene.rigs, scene.slots[: scene.n], scene.problem.dim
        assert rigs is not None
        whole = ~rigs.any(~np.isin(slots, self.slots))
        new, known = (
            rigs.any(np.isin(slots, newcomers)),
            {key: row for row, key in enumerate(self._bodies)},
        )
        keys = {
            body: (
                rigs.names[body],
                rigs.reckonings[body] is None,
                slots[rigs.owners == body].tobytes(),
            )
            for body in np.flatnonzero(whole | new).tolist()
        }
        keys = {body: key for body, key in keys.items() if new[body] or key in known}
        self._nodes = nodes = np.flatnonzero(np.isin(rigs.owners, list(keys)))
        self.slots, bodies = slots[nodes], list(keys.values())
        cycle = float(scene.cycles[nodes].max(initial=0.0))
        motion = Motion.of(self._noise.length, cycle, scene.settings.acceleration)
        shares = freedoms(scene.problem.pinned[nodes], d)
        rigid = Rigid(rigs.part(nodes), shares, motion, self._time, np.array([self._time]))
        devices = [*self.slots.tolist(), *scene.slots[scene.n :].tolist()]
        if not bodies or (bodies == self._bodies and devices == self._devices and not new.any()):
            return rigid
        # Each entry is taken from the old state, or from a blank one that follows it.
        old, size = self._state, len(self._state.mean)
        rows = np.array([-1 if new[body] else known[key] for body, key in keys.items()], np.intp)
        places = np.zeros(shares.shape)
        places[:, 2:] = (
            np.nan_to_num(scene.problem.pin(np.zeros((scene.n, d)))[nodes, 2:])
            - rigid.rigs.spokes[:, 2:d]
        )
        mean, variances = rigid.blank(
            places, 100.0 * float(np.abs(scene.problem.anchors).max() + self._noise.length) ** 2
        )
        both = old.extended(np.append(variances, np.full(len(devices), self._terms[DEVICE])))
        both.mean[size : size + rigid.size] = mean
        first, blank = K * len(self._bodies), size + np.arange(rigid.size + len(devices))
        motions = np.where(
            rows[:, None] < 0, blank[: rigid.size].reshape(-1, K), K * rows[:, None] + np.arange(K)
        )
        offsets = dict(zip(devices, blank[rigid.size :].tolist(), strict=True))
        offsets |= {slot: first + COMMON + k for k, slot in enumerate(self._devices)}
        self._state = both.part(
            np.r_[motions.ravel(), first : first + COMMON, [offsets[slot] for slot in devices]]
        )
        self._tests = np.concatenate([self._tests, [[[0.0, 0.0, 0.0, 1.0]] * 2]])[rows]
        fresh = rigid.reckoned[:, -1]
        self._reckoned = np.concatenate([self._reckoned, fresh])[
            np.where(rows < 0, len(self._bodies) + np.arange(len(rows)), rows)
        ]
        self._bodies, self._devices = bodies, devices
        return rigid

    def update(self, scene: Scene) -> None:
        """Take in the new ranges an instant at a time, and let go of the bodies that are lost."""
        rigid = self._rigid = self._arrange(scene, self.slots[:0])
        if not len(self.slots):
            return
        news = self._own(scene, scene.news)
        instants = np.floor((scene.time - news.times) / INSTANT + 1e-3)
        for instant in np.unique(instants)[::-1]:
            self._correct(scene, news[instants == instant])
        if scene.time > self._time:
            self._predict(scene.time)
        if (lost := self._lost(scene)).any():
            self.drop(self.slots[lost[rigid.rigs.owners]])
            self._rigid = self._arrange(scene, self.slots[:0])
        if len(self.slots):
            self.positions = self._places(self._rigid, -1)

    def _own(self, scene: Scene, ranges: Ranges) -> Ranges:
        i, j = scene.ends(ranges.keys)
        inside = np.arange(len(scene.slots)) >= scene.n
        inside[self._nodes] = True
        return ranges[inside[i] & inside[j] & (i < scene.n)]

    def _problem(self, scene: Scene, ranges: Ranges) -> tuple[Problem, float]:
        """Of its own points, at the noise that was learnt; and the stated or assumed variance."""
        (i, j), n, length = scene.ends(ranges.keys), len(self._nodes), self._noise.length
        first, second = (
            np.where(e < scene.n, self._nodes.searchsorted(e), e - scene.n + n) for e in (i, j)
        )
        variances = ranges.filled(length)
        prior = median(variances * ranges.counts) if len(ranges) else (ASSUMED * length) ** 2
        sigmas = np.sqrt(variances * self._noise.variance / prior)
        rises = scene.layout.rises(i, j)
        return Problem(
            n, scene.problem.anchors, first, second, ranges.ranges, sigmas, sigmas, rises
        ), prior

    def _places(self, rigid: Rigid, knot: int) -> Floats:
        means = self._state.mean[: rigid.size].reshape(-1, K, 1)[rigid.rigs.owners]
        return (rigid.antennas[:, knot] @ means)[..., 0]

    def _densities(self) -> Floats:
        rigid = self._rigid
        speeds = rigid.speeds(replace(self._state, mean=self._state.mean[: rigid.size]))
        densities = rigid.density(speeds).reshape(-1, LEARNT)
        densities[:, :SHADOW] *= np.tile(self._tests[..., 3], 2)
        return densities.reshape(-1, 1) * rigid.shares

    def _predict(self, time: float) -> None:
        rigid = replace(self._rigid, start=self._time, times=np.array([time]), begun=self._reckoned)
        state = rigid.cleared(self._state, rigid.steps[:, 1, log.BLIND] != 0.0)
        state = rigid.drive(state, self._densities()).advanced(state)
        terms = np.arange(rigid.size, len(state.mean))
        wanting = (
            self._terms[np.minimum(terms - rigid.size, DEVICE)] - state.covariance[terms, terms]
        )
        state.covariance[terms, terms] += wanting.clip(0.0) * min(
            (time - self._time) / WARMING, 1.0
        )
        self._state, self._rigid, self._time, self._reckoned = (
            state,
            rigid,
            time,
            rigid.reckoned[:, -1],
        )

    def _correct(self, scene: Scene, news: Ranges) -> None:
        if (newest := float(news.times.max())) > self._time:
            self._predict(newest)
        rigid, before, noise = self._rigid, self._state, self._noise
        problem, prior = self._problem(scene, news)
        # Each range is of the places at its own time.
        ages, d = (self._time - news.times)[:, None], problem.dim
        speeds = scene.anchor_velocities[:, :d]
        shifts = (self._time - scene.time) * np.concatenate([np.zeros((problem.n, d)), speeds])[
            problem.j
        ]
        if ages.any():
            motion = replace(before, mean=before.mean[: rigid.size])
            past = rigid.predict(motion, np.zeros(problem.n * d), self._time - INSTANT, rigid.times)
            speeds = np.concatenate([past.reshape(-1, d) / INSTANT, speeds])
            shifts = shifts + ages * (speeds[problem.i] - speeds[problem.j])
        tail, robust = noise.tail(news.keys), scene.settings.loss == "robust"
        fit = Correction(rigid, before, problem, shifts, tail if robust else None)
        self._state = fit.posterior()
        heard = rigid.rigs.any(problem.at_nodes(fit.trust) > 0.5)
        self._tests = tested(self._tests, before, self._state, heard)
        live = np.union1d(scene.links.keys, news.keys)
        noise.learn(news.keys, live, fit, tail, prior, bool(np.isfinite(news.variances).any()))

    def _lost(self, scene: Scene) -> Bools:
        """(b,) A blocked path reads long, so links that keep reading short refute a place."""
        rigid, links = self._rigid, self._own(scene, scene.links[~scene.overdue])
        problem, wrong = self._problem(scene, links)[0], self._noise.of(links.keys)[5]
        total, short, long = (
            rigid.rigs.members @ problem.at_nodes(x)
            for x in (np.ones(len(links)), wrong < 0.0, wrong > 0.0)
        )
        refuted = (short >= np.maximum(ASTRAY * total, 2)) | (
            long >= np.maximum((1.0 - ASTRAY) * total, 2)
        )
        variances = (
            self._state.covariance.diagonal()[: rigid.size].reshape(-1, K)[:, :2].sum(axis=1)
        )
        alone = (
            (total == 0)
            & ~rigid.rigs.driven(scene.time)
            & ~rigid.rigs.any(scene.ages[self._nodes] <= scene.timeouts[self._nodes])
        )
        return refuted | alone | (variances > (STRAY * self._noise.length) ** 2)

    def tell(self, scene: Scene, belief: Belief, counted: Ints, settled: bool) -> None:
        """`counted` (n,) are the reasons that counting links gives. While the crowd is not
        `settled`, the geometry is judged as a whole."""
        rigid, noise, nodes, state = self._rigid, self._noise, self._nodes, self._state
        rigs, links = rigid.rigs, self._own(scene, scene.links)
        problem, rows = self._problem(scene, links)[0], scene.links.keys.searchsorted(links.keys)
        errors, corrections, _, _, doubts, _ = noise.of(links.keys)
        means = state.mean[: rigid.size].reshape(-1, K)
        blocks = own_blocks(state.covariance[: rigid.size, : rigid.size])
        blocks = blocks + noise.lasting * lasting_errors(rigid, state, problem, 1.0 - doubts)
        blocks *= inflation(noise.freedom)
        positions, covariances, velocities, speeds = rigid.at_antennas(means, blocks)
        (n, d), length = positions.shape, noise.length
        lengths = problem.ranges + problem.misfits(positions)
        belief.ranges[rows] = np.maximum(lengths + errors, 1e-3 * problem.ranges)
        belief.read[rows] = np.maximum(lengths + errors + corrections, 1e-3 * problem.ranges)
        belief.sigmas[rows] = belief.floors[rows] = problem.sigmas
        belief.trust[rows] = np.maximum(1.0 - doubts, 1e-12)
        belief.whites.append(float(np.sqrt(noise.variance * (1.0 - 0.95 * noise.lasting))))
        belief.calibrations.append(self._calibration(scene))

        loose = counted[nodes] != Reason.SEARCHING
        belief.positions[nodes], belief.fixes[nodes] = (
            np.where(loose[:, None], np.nan, positions),
            np.nan,
        )
        belief.covariances[nodes] = with_arcs(
            covariances, np.full(n, length**2), scene.problem.pinned[nodes]
        )
        belief.velocities[nodes], belief.velocity_covariances[nodes] = velocities, speeds
        belief.priors[nodes] = 1.0 / (n * np.einsum("naa->n", covariances))
        belief.reasons[nodes] = np.where(loose, counted[nodes], Reason.NONE)
        belief.weighed[nodes] = settled and rigs.driven(scene.time).all()
        poses = tracked_poses(
            rigid, means, blocks, self._densities(), length, np.zeros((rigid.count, d, d))
        )
        for body in np.flatnonzero(rigs.posed).tolist():
            belief.bodies[rigs.names[body]] = Body(
                poses[body], Reason.NONE, np.full(d, np.nan), length
            )

    def _calibration(self, scene: Scene) -> tuple[Ints, Calibration, Calibration]:
        """The terms that stand out from their own error and from the noise."""
        first, length = self._rigid.size, self._noise.length
        terms, variances = self._state.mean[first:], self._state.covariance.diagonal()[first:]
        sizes = terms * np.append([1.0, length, 0.5 / length], np.ones(len(self._devices)))
        clear = (terms**2 > FITS * variances) & (sizes**2 > self._noise.variance)
        clear[COMMON:] = clear[COMMON:].any() or scene.settings.offset == "device"
        found = Calibration.of(terms * (clear | (scene.settings.offset != "auto")))
        return scene.point[self._devices], found, found
