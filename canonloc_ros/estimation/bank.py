"""The hypotheses of one track: how rivals arise, and how the evidence settles between them."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import count

import numpy as np

from canonloc_ros.arrays import Bools, Floats, Ints
from canonloc_ros.estimation.hypothesis import Hypothesis
from canonloc_ros.estimation.window import Window
from canonloc_ros.solver.geometry.result import FITS
from canonloc_ros.solver.robust import TRUSTED

MOST = 5  # hypotheses that are kept
RULED_OUT = 0.5 * FITS  # log odds against a hypothesis at which it is dropped
MANOEUVRE = 3.0  # log odds against a sudden turn or stop within two given polling cycles
MISTAKE = 14.0  # and against a settled track having been wrong, which is one in a million
HOPELESS = 60.0  # log odds that no learning of noise levels makes up for
MISJUDGED = 0.08  # in typical ranges: how wrong the prior of a lasting error may be
WARM, COLD = 6, 12  # most solves that a hypothesis gets from its prediction, and from a start
ALIKE = 1.0  # squared Mahalanobis distance within which two hypotheses are one


class Bank:
    """The likeliest hypothesis is first."""

    def __init__(self) -> None:
        self.hypotheses: list[Hypothesis] = []
        self.manoeuvre = MANOEUVRE
        self._basins = count()
        self._standing: set[int] = set()  # the basins that have outlived a pruning

    @property
    def best(self) -> Hypothesis:
        return self.hypotheses[0]

    def knows(self, positions: Floats, within: float) -> bool:
        return any(np.abs(h.positions - positions).max() < within for h in self.hypotheses)

    def start(self, window: Window, positions: Floats, trust: Floats, settled: bool) -> None:
        """A rival that knows nothing but the window. It must beat a `settled` track by far."""
        rival = Hypothesis.afresh(window, positions, trust, next(self._basins))
        for rounds in (COLD, WARM, WARM):  # between them, its noise levels are learnt
            if settled and rounds == WARM:
                rival.past += self._fresh_history() - rival.history
            rival.settle(rounds, review=True)
            if (
                self.hypotheses
                and rounds == WARM
                and rival.evidence < self.best.evidence - HOPELESS
            ):
                return
        self.hypotheses.append(rival)

    def _fresh_history(self) -> float:
        """What a rival is credited with for the readings that it has not seen.

        That is the track's own evidence, but for what large lasting errors have cost it.
        """
        best = self.best
        assert best.links is not None
        sizes = best.links.variance / best.links.trust / best.levels.plausible(best.window)
        return best.history + 0.5 * float(np.log(np.maximum(sizes, 1.0)).sum()) - MISTAKE

    def swerve(self, nodes: Bools, since: float, speeds: Floats) -> None:
        """A rival in which a surprising reading is right, and these nodes have changed speed.

        `speeds` (n,) are the squares of those that they can reach.
        """
        best, window = self.best, self.best.window
        recent = window.rows.times > since
        needed = speeds / (window.rows.times[-1] - since)
        factors = np.maximum(needed / best.densities[:, 0], 1.0)
        self._try(
            best,
            np.where(recent[:, None] & nodes, factors, best.agility),
            recent,
            best.path,
            best.basin,
        )

    def carry(self, nodes: Ints, places: Floats, row: int) -> None:
        """A rival in which these nodes were carried to `places` just before this reading."""
        best, window = self.best, self.best.window
        times = np.append(window.start, window.rows.times)
        row = int(np.searchsorted(window.rows.times, window.rows.times[row]))
        if times[row + 1] <= times[row]:
            return
        path, agility = best.path.reshape(-1, *window.shares.shape).copy(), best.agility.copy()
        path[row:, nodes] = places
        gap = max(times[row + 1] - times[row], 1e-2)
        agility[row, nodes] = 3.0 * window.length**2 / gap**3 / best.densities[nodes, 0]
        after = np.arange(len(path)) >= row
        self._try(best, agility, after, path.reshape(best.path.shape), next(self._basins))

    def _try(
        self, parent: Hypothesis, agility: Floats, retried: Bools, path: Floats, basin: int
    ) -> None:
        trust, past = np.where(retried, 1.0, parent.trust), parent.past - self.manoeuvre
        rival = parent.changed(agility=agility, trust=trust, path=path, past=past, basin=basin)
        rival.settle(WARM, review=False)
        self.hypotheses.append(rival)

    def reflect(self, origin: Floats, normal: Floats) -> None:
        """The mirror image of the whole track, which is as likely once it nears the plane."""
        best, (n, d) = self.best, self.best.window.shares.shape
        kinematics, mirror = best.window.kinematics, np.eye(d) - 2.0 * np.outer(normal, normal)
        matrix, shift, k = (
            np.eye(len(best.prior.mean)),
            np.zeros(len(best.prior.mean)),
            kinematics.size,
        )
        matrix[:k, :k], shift[:k] = kinematics.mirror(origin, normal)
        prior, state = (
            best.prior.mapped(matrix, shift),
            best.state.mapped(matrix[:k, :k], shift[:k]),
        )
        path = best.path @ np.kron(np.eye(n), mirror) + np.tile(origin - mirror @ origin, n)
        rival = best.changed(prior=prior, state=state, path=path, basin=next(self._basins))
        rival.settle(WARM, review=False)
        self.hypotheses.append(rival)

    def prune(self, wanted: Sequence[bool] | None = None) -> bool:
        """Drop what the evidence rules out, and what repeats a likelier hypothesis.

        If one that is left is `wanted`, those that are not go too. Returns whether any did.
        """
        if len(self.hypotheses) == 1:
            self._standing = {self.best.basin}
            return False
        flags = wanted or [True] * len(self.hypotheses)
        ranked = sorted(
            zip(self.hypotheses, flags, strict=True), key=lambda pair: -pair[0].evidence
        )
        alive = [pair for pair in ranked if not self._ruled_out(pair[0], ranked[0][0])]
        chosen = [h for h, flag in alive if flag] or [h for h, _ in alive]
        self.hypotheses = []
        for rival in chosen:
            if all(distances(kept, rival).max() > ALIKE for kept in self.hypotheses):
                self.hypotheses.append(rival)
        del self.hypotheses[MOST:]
        self._standing = {h.basin for h in self.hypotheses}
        return len(chosen) < len(alive)

    def _ruled_out(self, rival: Hypothesis, best: Hypothesis) -> bool:
        """A standing rival that trusts the same readings differs only in its lasting errors.

        Those are what the model knows least, so it takes twice the evidence to drop it.
        """
        same_readings = np.array_equal(rival.trust < TRUSTED, best.trust < TRUSTED)
        small = (
            np.abs(rival.constants[2:] - best.constants[2:]).max() < MISJUDGED * best.window.length
        )
        twin = (
            rival.basin != best.basin and rival.basin in self._standing and same_readings and small
        )
        if twin:
            return rival.evidence + rival.unmet < best.evidence - 2.0 * RULED_OUT
        return rival.evidence < best.evidence - RULED_OUT


def distances(one: Hypothesis, other: Hypothesis) -> Floats:
    """(n,) squared Mahalanobis distances of the other's poses, by the tighter covariances."""
    steps, blocks = other.positions - one.positions, np.array([one.covariances, other.covariances])
    blocks = blocks + 1e-9 * one.window.noise * np.eye(steps.shape[1])
    squares = (steps * np.linalg.solve(blocks, steps[None, :, :, None])[..., 0]).sum(axis=2)
    return np.maximum(squares.max(axis=0), one.window.kinematics.turned(one.state, other.state))
