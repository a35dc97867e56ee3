"""A track whose nodes are the antennas of rigid bodies, or have odometry."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from canonloc_ros.arrays import Bools, Floats, Ints
from canonloc_ros.estimation.bank import MANOEUVRE, WARM
from canonloc_ros.estimation.heading import Pose, tracked_poses
from canonloc_ros.estimation.hypothesis import Hypothesis
from canonloc_ros.estimation.integrity import TOP, manoeuvres
from canonloc_ros.estimation.rigid import TURN, G, K, Rigid, own_blocks
from canonloc_ros.estimation.scene import Belief, Body, Ranges, Scene
from canonloc_ros.estimation.starts import Start
from canonloc_ros.estimation.track import READINGS, Forecast, Track
from canonloc_ros.model import reckoning as log
from canonloc_ros.model.bodies import Rigs
from canonloc_ros.model.gaussian import Gaussian
from canonloc_ros.model.tail import covering
from canonloc_ros.solver.geometry import Reason
from canonloc_ros.solver.geometry.rigidity import plainly_loose
from canonloc_ros.solver.problem import Problem
from canonloc_ros.solver.robust import TRUSTED

VOTES = 4  # least readings that vote on a body; with fewer, one blocked link of two would win
SLIPPING = 7.0  # log odds against slip within a given window: one in a thousand
HINT = 3.0  # log odds by which a rival may trail, and still be worth a solve
SURE = 0.1  # the variance of g below which the past has told a path from its mirror image


class BodyTrack(Track):
    _followed: Rigs | None = None

    @property
    def _rigid(self) -> Rigid:
        assert isinstance(self.window.kinematics, Rigid)
        return self.window.kinematics

    def update(self, scene: Scene, news: Ranges) -> None:
        """A window that holds under two rounds takes only the newest, lest it fall behind."""
        if 2 * len(self.window.keys) > READINGS[1]:
            news = news[np.argsort(-news.times, kind="stable")]
            news = news[np.unique(news.keys, return_index=True)[1]]
        super().update(scene, news)

    def _append(self, scene: Scene, news: Ranges) -> None:
        self._follow(scene)
        super()._append(scene, news)

    def _follow(self, scene: Scene) -> None:
        """Take the newest odometry."""
        assert scene.rigs is not None
        if scene.rigs is not self._followed:
            self.window = replace(self.window, rigs=scene.rigs.part(scene.point[self.slots]))
            self._followed = scene.rigs

    def _starts(self, scene: Scene, problem: Problem) -> list[Start]:
        """From each body as one point. Where that is not enough, from its antennas one by one."""
        rigs, d = self._rigid.rigs, problem.dim
        merged, links = rigs.as_points(problem)
        spokes = rigs.spokes[:, :d] * (np.arange(d) == 2)
        known = np.full((problem.n, d), np.nan)
        if self.bank.hypotheses:
            known = self.bank.best.positions
            spokes = known - rigs.means(known)[rigs.owners]
        loose = plainly_loose(merged) != Reason.NONE
        if loose.any() and not self.bank.hypotheses:
            places = super()._starts(scene, problem)[0].positions
            placed = np.isfinite(places[:, :1])
            known = (rigs.means(np.nan_to_num(places)) / rigs.means(placed))[rigs.owners] + spokes
        starts = [Start(known, np.ones(len(links), bool))]
        if not loose.all():
            starts = [
                Start(start.positions[rigs.owners] + spokes, start.trusted[links])
                for start in super()._starts(scene, merged)
            ]
        return [
            Start(problem.pin(np.where(loose[rigs.owners, None], known, s.positions)), s.trusted)
            for s in starts
        ]

    def _outvoted(self, share: float) -> Bools:
        """A body's antennas vote together."""
        window, rigs = self.window, self._rigid.rigs
        if not self.bank.best.doubts_any:
            return np.zeros(window.n, bool)
        touching = np.abs(window.signs) @ rigs.members.T
        voting = touching[::-1].cumsum(axis=0)[::-1] <= VOTES
        voting[window.newest] = True
        wrong = (self.bank.best.trust < TRUSTED) @ (touching * voting)
        return (wrong >= np.maximum(share * (touching * voting).sum(axis=0), 2))[rigs.owners]

    def _seats(self, scene: Scene, lost: Ints) -> Floats:
        rigs, best = self._rigid.rigs, self.bank.best
        middles, bodies = rigs.means(best.positions), np.unique(rigs.owners[lost])
        moved = (
            self._seated(rigs.as_points(self._problem(scene)[0])[0], middles, bodies)
            - middles[bodies]
        )
        return best.positions[lost] + moved[np.searchsorted(bodies, rigs.owners[lost])]

    def _explain_surprises(self, scene: Scene, newest: float) -> None:
        driven = self._rigid.rigs.driven(scene.time)
        self.bank.manoeuvre = SLIPPING if driven.all() else MANOEUVRE
        super()._explain_surprises(scene, newest)
        if driven.any():
            self._doubt_headings(driven)
            self._try_slip(scene)

    def _doubt_headings(self, driven: Bools) -> None:
        """A body that has left the path of its odometry may have been turned, too."""
        best, times = self.bank.best, self.window.rows.times
        wild = (best.agility > 1.0) @ self._rigid.rigs.members.T > 0.0
        for body in np.flatnonzero(driven & wild.any(axis=0)).tolist():
            since = times[wild[:, body]]
            if not any(other == body and time >= since[0] for other, time in best.slips):
                best.slips += ((body, float(since[-1])),)
                best.settle(WARM, review=False)

    def _try_slip(self, scene: Scene) -> None:
        """Wheels that slip, and a robot that is turned by hand, both make g jump.

        The error then grows by degrees, so no one reading need be a surprise.
        """
        best, window = self.bank.best, self.window
        every = np.arange(len(window.rows))
        recent = every >= len(every) - 2 * max(len(window.keys), VOTES)
        doubted = recent & (best.trust < TRUSTED)
        # One wrong reading is likelier to be just that.
        trust = np.where(recent, 1.0, best.trust) if doubted.sum() > 1 else best.trust
        gains = best.slip_gains(trust)
        body, row = np.unravel_index(gains.argmax(), gains.shape)
        if gains[body, row] > SLIPPING - HINT:
            slips = (*best.slips, (int(body), float(window.rows.times[row])))
            trust = np.where(every > row, 1.0, best.trust)
            rival = best.changed(slips=slips, trust=trust, past=best.past - SLIPPING)
            rival.settle(WARM, review=False)
            self.bank.hypotheses.append(rival)
            self._prune(scene)

    def _has_mirror(self) -> bool:
        """Odometry with a known heading says on which side of a line the body comes out."""
        rigid, best = self._rigid, self.bank.best
        if rigid.count > 1:
            return False
        normal, blind = self.window.plane[1], np.ptp(rigid.reckoned[0, :, log.BLIND]) > 0.0
        unsure = best.prior.covariance[G, G].trace() > SURE
        return bool(normal[:2] @ normal[:2] < 0.5 or blind or unsure)

    # The result.

    def _forecast(self, hypothesis: Hypothesis, state: Gaussian, time: float) -> Forecast:
        rigid, densities = self._rigid, hypothesis.levels.densities(self.window)
        if time > hypothesis.instant:
            rigid = rigid.onward(hypothesis.instant, np.array([time]))
            state = rigid.drive(state, densities).advanced(state)
        means, blocks = state.mean.reshape(-1, K), own_blocks(state.covariance)
        poses = tracked_poses(rigid, means, blocks, densities, self.window.length)
        return Forecast(*rigid.at_antennas(means, blocks), poses)

    def tell(self, scene: Scene, belief: Belief) -> None:
        self._follow(scene)
        super().tell(scene, belief)

    def _tell(self, scene: Scene, belief: Belief, forecasts: list[Forecast]) -> None:
        """Its antennas as far as their own links fix them, and its bodies."""
        window, best, rigs = self.window, self.bank.best, self._rigid.rigs
        nodes = scene.point[self.slots]
        counted = belief.reasons[nodes]
        super()._tell(scene, belief, forecasts)
        settled = len(rigs.names) == 1 or bool(rigs.driven(scene.time).all())
        poses = list(map(Pose.turned, forecasts[0].poses, self._unseen_turns(scene.time)))
        for rival, forecast in zip(self.bank.hypotheses[1:], forecasts[1:], strict=True):
            weight = float(covering(rival.evidence - best.evidence))
            pairs = zip(poses, forecast.poses, strict=True)
            poses = [pose.beside(other, weight) for pose, other in pairs]
        for body, (name, pose) in enumerate(zip(rigs.names, poses, strict=True)):
            antennas = nodes[rigs.owners == body]
            worst = antennas[belief.reasons[antennas].argmax()]
            alternative = pose.position + belief.alternatives[worst] - belief.positions[worst]
            belief.bodies[name] = Body(pose, int(belief.reasons[worst]), alternative, window.length)
        loose = counted != Reason.SEARCHING
        belief.weighed[nodes] = settled
        belief.reasons[nodes[loose]] = counted[loose]
        belief.positions[nodes[loose]] = belief.alternatives[nodes[loose]] = np.nan

    def _unseen_turns(self, time: float) -> Floats:
        """(b,) variances. Ranges tell a turn rate too poorly to let any body off as gentle."""
        tops = np.full(self._rigid.count, (TOP * TURN) ** 2)
        return 0.5 * manoeuvres(self.bank.best, self._rigid.turning, tops, time).trace(0, 1, 2)
