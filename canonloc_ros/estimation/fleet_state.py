"""The state of the filter of many bodies: who is in it, and how it moves on."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy.linalg import block_diag

from canonloc_ros.arrays import Bools, Floats, Ints
from canonloc_ros.estimation.network import INSTANT
from canonloc_ros.estimation.rigid import LEARNT, SHADOW, G, K, P, Rigid, own_blocks
from canonloc_ros.estimation.scene import Scene
from canonloc_ros.model import reckoning as log
from canonloc_ros.model.calibration import COMMON, DEVICE, RISE, Calibration
from canonloc_ros.model.gaussian import Gaussian, Innovation
from canonloc_ros.model.motion import Motion, freedoms
from canonloc_ros.model.noise import RECENT

# Prior sigmas of the offset, the scale, the rise and a device's offset, by the setting. Many links
# tell them apart, so none has to be switched off. Lengths are in typical ranges.
TERMS = {
    "auto": (0.03, 0.02, 0.1, 0.003),
    "none": (0.0, 0.0, 0.0, 0.0),
    "common": (0.1, 0.0, 0.0, 0.0),
    "device": (0.1, 0.0, 0.0, 0.03),
}
WARMING = 300.0  # s in which they change by their own size, as radios warm up
PACE = 0.02  # by which a process noise moves towards what the corrections call for
LEVELS = (0.5, 1e4)  # of its prior; too little is the dangerous error, and ranges hardly show it
Key = tuple[str, bool, bytes]  # of a body: its name, whether it has odometry, its antennas' slots


class FleetState:
    """`belief` is of each body's motion, the calibration's common terms, and each device's offset.

    `slots` and `nodes` are the antennas, in the scene's order. `rigid` ends at `time`.
    """

    rigid: Rigid

    def __init__(self, scene: Scene, length: float, found: Calibration) -> None:
        """Without bodies yet. `length` is the typical range."""
        self.slots = self.nodes = np.zeros(0, np.intp)
        self.time, self.length = scene.time, length
        units = np.array([length, 1.0, length**2, length])
        self._terms = (units * TERMS[scene.settings.offset]) ** 2
        self._terms[RISE] *= scene.layout.planar
        mean = np.array([found.offset, found.scale, found.rise])
        self.belief = Gaussian(mean, np.diag(self._terms[:COMMON] + mean**2))
        self.devices: list[int] = []  # slots
        self._bodies: list[Key] = []
        self._reckoned = np.zeros((0, log.GAPS + 1))
        self._tests = np.zeros((0, 2, 4))  # see `correct`

    @property
    def means(self) -> Floats:
        """(b, K)."""
        return self.belief.mean[: self.rigid.size].reshape(-1, K)

    @property
    def blocks(self) -> Floats:
        """(b, K, K) each body's own covariance."""
        return own_blocks(self.belief.covariance[: self.rigid.size, : self.rigid.size])

    @property
    def positions(self) -> Floats:
        """(n, d)."""
        return self.rigid.at_antennas(self.means, self.blocks)[0]

    @property
    def velocities(self) -> Floats:
        """(n, d) over the last instant."""
        rigid, motion = self.rigid, replace(self.belief, mean=self.means)
        moves = rigid.predict(motion, np.zeros(1), self.time - INSTANT, rigid.times)
        return moves.reshape(rigid.freedoms.shape) / INSTANT

    @property
    def densities(self) -> Floats:
        """Of the process noises, as `Rigid.drive` takes them."""
        speeds = self.rigid.speeds(replace(self.belief, mean=self.means))
        densities = self.rigid.density(speeds).reshape(-1, LEARNT)
        densities[:, :SHADOW] *= np.tile(self._tests[..., 3], 2)
        return densities.reshape(-1, 1) * self.rigid.shares

    def arrange(self, scene: Scene, newcomers: Ints) -> None:
        """Add the bodies of these slots. Leave out those that have changed or lost a slot."""
        rigs, slots, known = scene.rigs, scene.slots[: scene.n], set(self._bodies)
        assert rigs is not None
        new, whole = rigs.any(np.isin(slots, newcomers)), ~rigs.any(~np.isin(slots, self.slots))
        keys: dict[int, Key] = {}
        for body in np.flatnonzero(whole | new).tolist():
            blind, antennas = rigs.reckonings[body] is None, slots[rigs.owners == body].tobytes()
            if (key := (rigs.names[body], blind, antennas)) in known or new[body]:
                keys[body] = key
        self.nodes = nodes = np.flatnonzero(np.isin(rigs.owners, list(keys)))
        self.slots, cycle = slots[nodes], float(scene.cycles[nodes].max(initial=0.0))
        motion = Motion.of(self.length, cycle, scene.settings.acceleration)
        shares = freedoms(scene.problem.pinned[nodes], scene.problem.dim)
        self.rigid = Rigid(rigs.part(nodes), shares, motion, self.time, np.array([self.time]))
        bodies, devices = [*keys.values()], [*self.slots.tolist(), *scene.slots[scene.n :].tolist()]
        if bodies and (bodies != self._bodies or devices != self.devices or new.any()):
            rows = [-1 if new[body] else self._bodies.index(key) for body, key in keys.items()]
            self._rebuild(scene, np.array(rows), devices)
            self._bodies, self.devices = bodies, devices

    def _rebuild(self, scene: Scene, rows: Ints, devices: list[int]) -> None:
        """Each entry comes from the old belief, or else from a blank one that is put after it.

        `rows` (b,) are the bodies' old places, or -1.
        """
        rigid, problem, size = self.rigid, scene.problem, len(self.belief.mean)
        places = problem.pin(np.zeros((problem.n, problem.dim)))[self.nodes]
        places[:, 2:] -= rigid.rigs.spokes[:, 2 : problem.dim]
        reach = 10.0 * (np.abs(problem.anchors).max() + self.length)
        mean, variances = rigid.blank(places, reach**2)
        both = self.belief.extended(np.append(variances, [self._terms[DEVICE]] * len(devices)))
        both.mean[size : size + rigid.size] = mean
        common, blank = K * len(self._bodies), size + K * np.arange(rigid.count)
        motions = np.where(rows < 0, blank, K * rows)[:, None] + np.arange(K)
        offsets = {slot: size + rigid.size + k for k, slot in enumerate(devices)}
        offsets |= {slot: common + COMMON + k for k, slot in enumerate(self.devices)}
        terms = [*range(common, common + COMMON), *(offsets[slot] for slot in devices)]
        self.belief = both.part(np.append(motions, terms))
        self._tests = np.concatenate([self._tests, [[[0.0, 0.0, 0.0, 1.0]] * 2]])[rows]
        self._reckoned, old = rigid.reckoned[:, -1].copy(), self._reckoned
        self._reckoned[rows >= 0] = old[rows[rows >= 0]]

    def place(self, slots: Ints, positions: Floats, covariances: Floats) -> None:
        """These antennas were seen there, at the state's time."""
        rigid, belief, size = self.rigid, self.belief, self.rigid.size
        every = rigid.by_state(rigid.antennas[:, -1:]).reshape(len(self.slots), -1, size)
        rows = every[self.slots.searchsorted(slots)].reshape(-1, size)
        cross = rows @ belief.covariance[:size]
        # A known height has no variance at all.
        noise = block_diag(*covariances) + 1e-10 * self.length**2 * np.eye(len(rows))
        errors = positions.ravel() - rows @ belief.mean[:size]
        self.belief = Innovation(errors, cross[:, :size] @ rows.T + noise).posterior(belief, cross)

    def predict(self, time: float) -> None:
        """The step starts from the odometry as it was known then, so a late pose is not lost."""
        if time <= self.time:
            return
        rigid = replace(self.rigid, start=self.time, times=np.array([time]), begun=self._reckoned)
        belief = rigid.cleared(self.belief, rigid.steps[:, 1, log.BLIND] != 0.0)
        belief = rigid.drive(belief, self.densities).advanced(belief)
        terms, share = np.arange(rigid.size, len(belief.mean)), (time - self.time) / WARMING
        priors = self._terms[np.minimum(terms - rigid.size, DEVICE)]
        wanting = np.maximum(priors - belief.covariance[terms, terms], 0.0)
        belief.covariance[terms, terms] += wanting * min(share, 1.0)
        self.belief, self.rigid, self.time = belief, rigid, time
        self._reckoned = rigid.reckoned[:, -1]

    def correct(self, before: Gaussian, after: Gaussian, heard: Bools) -> None:
        """Take the posterior, and learn the process noise of the bodies that were `heard` (b,).

        A filter with too little of it makes the same correction again and again. So each body has,
        for its position and its heading: the sum of its recent corrections (2), the variance that
        this should have, and the factor on the process noise.

        Mehra, "On the identification of variances and adaptive Kalman filtering", IEEE Transactions
        on Automatic Control 15, 1970.
        """
        tests = self._tests
        entries = K * np.arange(len(tests))[:, None, None] + np.r_[P, G].reshape(2, 2)
        sums = RECENT * tests[..., :2] + (after.mean - before.mean)[entries]
        gained = (before.covariance.diagonal() - after.covariance.diagonal())[entries].sum(axis=2)
        expected = RECENT**2 * tests[..., 2] + gained.clip(0.0)
        ratios = (sums * sums).sum(axis=2) / (expected + 1e-300)
        levels = (tests[..., 3] * (1.0 + PACE * (ratios - 1.0))).clip(*LEVELS)
        self._tests = np.where(heard[:, None, None], np.dstack([sums, expected, levels]), tests)
        self.belief = after
