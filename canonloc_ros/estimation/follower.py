"""The tracks of all nodes among one set of anchors."""

from __future__ import annotations

from collections.abc import Mapping
from concurrent.futures import Executor

from canonloc_ros.estimation.groups import Groups
from canonloc_ros.estimation.report import Reporter
from canonloc_ros.estimation.scene import Belief, Scene
from canonloc_ros.estimation.standing import Standing
from canonloc_ros.estimation.watch import Watch
from canonloc_ros.model.estimate import Estimate


class Follower:
    """A new one starts from the links' last few ranges."""

    def __init__(self, capacity: int, background: Executor | None) -> None:
        self._capacity, self._background = capacity, background
        self._start(2)

    def step(self, scene: Scene, dropped: Mapping[str, int]) -> tuple[Belief, Estimate]:
        if self.groups.dim != scene.problem.dim:
            self._start(scene.problem.dim)
        self._standing.forget(scene.gone)
        belief = self.groups.update(scene)  # predict, solve, and weigh rival hypotheses
        preferred = self._standing.judge(scene, belief)  # which nodes do the links determine?
        self.groups.move(scene, preferred)
        self._watch.check(scene, belief)  # do the ranges refute the site?
        belief.suggested = self._watch.supported
        estimate = self._reporter.report(scene, belief, self._watch.faults, dropped)
        self.groups.crowd.note_proof(estimate.certificate.verdict == "certified")
        return belief, estimate

    def _start(self, dim: int) -> None:
        self.groups, self._standing = Groups(dim, self._background), Standing(self._capacity)
        self._watch, self._reporter = Watch(), Reporter(self._capacity)
