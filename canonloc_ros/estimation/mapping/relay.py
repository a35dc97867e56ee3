"""Takes the tracks from one map to the next without losing a pose.

A track's memory is of the anchors where they were. So a new map gets tracks of its own, which run
beside the old ones, and take over once they know as much.
"""

from __future__ import annotations

from collections import Counter
from concurrent.futures import Executor
from dataclasses import dataclass, replace

import numpy as np

from canonloc_ros.advice.survey import NOT_YET, knocked
from canonloc_ros.arrays import Floats
from canonloc_ros.estimation.basin import Finding
from canonloc_ros.estimation.follower import Follower
from canonloc_ros.estimation.mapping.knocks import APPARENT, Knocks
from canonloc_ros.estimation.mapping.mapper import Mapper, Survey
from canonloc_ros.estimation.mapping.overlay import with_calibration, with_doubt, with_map
from canonloc_ros.estimation.network import Network
from canonloc_ros.estimation.scene import Belief, Scene
from canonloc_ros.model.anchors import Anchor
from canonloc_ros.model.estimate import LOCALIZED, Estimate
from canonloc_ros.model.site_map import SiteMap
from canonloc_ros.solver.geometry.result import APART

LEEWAY = 1.3  # factor on a variance within which new tracks know as much as the old
PATIENCE = 4.0  # link timeouts after which they take over though they know less; never a heading


@dataclass(frozen=True, eq=False)
class Leg:
    """The tracks on one map."""

    survey: Survey
    placed: dict[str, Anchor]
    follower: Follower


class Relay:
    def __init__(self, network: Network, mapper: Mapper, background: Executor | None) -> None:
        self._network, self._mapper, self._background = network, mapper, background
        self.restart()

    def restart(self) -> None:
        """Forget the tracks. They start again from the links' last few ranges."""
        self._legs = [self._new_leg()]  # the one that is published, and its successor
        self._network.placed = set(self._legs[0].placed)
        if self._mapper:  # the frame may be another
            self._network.origin = None
        self.knocks, self._since = Knocks(), 0.0

    def propose(self, finding: Finding) -> None:
        self._legs[0].follower.groups.propose(finding)

    def step(self) -> Estimate:
        network, mapper = self._network, self._mapper
        if mapper.survey is not self._legs[-1].survey:
            self._begin_leg()
        estimate = self._run(self._legs[0], network.dropped)
        if len(self._legs) > 1:
            successor = self._run(self._legs[1], network.dropped.copy())
            impatient = network.instant - self._since > PATIENCE * network.timeout
            if _knows_as_much(successor, estimate, impatient):
                estimate = replace(successor, dropped=estimate.dropped)
                del self._legs[0]
        knock = self.knocks.found
        if knock and knock.distance >= APPARENT and not estimate.refuted:  # which names its cause
            line = knocked(knock.name, knock.before, knock.after, is_exact=True)
            estimate = replace(estimate, advice=(line, *estimate.advice))
        return self._with_map(estimate) if mapper else estimate

    def _new_leg(self) -> Leg:
        survey, capacity = self._mapper.survey, self._network.settings.max_nodes
        return Leg(survey, self._mapper.placed(survey), Follower(capacity, self._background))

    def _begin_leg(self) -> None:
        mapper, old = self._mapper, self._legs[0]
        if not (old.placed or mapper.survey.site.ids):
            self._legs = [replace(old, survey=mapper.survey)]
            return
        self._since = self._network.instant if len(self._legs) == 1 else self._since
        self._legs = [old, self._new_leg()]
        before = mapper.site_map(old.survey).without(mapper.knocked)
        if _refutes(mapper.site_map(mapper.survey), before) or (
            old.placed.keys() - self._legs[1].placed.keys() - self._network.anchors.keys()
        ):
            del self._legs[0]
        self._network.placed = {name for leg in self._legs for name in leg.placed}

    def _run(self, leg: Leg, dropped: Counter[str]) -> Estimate:
        mapper, survey = self._mapper, leg.survey
        scene = self._network.scene(leg.placed, dropped)
        if survey.offsets or survey.scale != 1.0:  # or young tracks would have to find them again
            scene = scene.calibrated(survey.offsets, survey.scale)
        belief, estimate = leg.follower.step(scene, dropped)
        site = mapper.site_map(survey) if mapper else None
        if leg is self._legs[-1] and not mapper.displaced and self.knocks.is_due(scene, bool(site)):
            self._watch(scene, belief, site)
        if site is None:
            return estimate
        return with_calibration(with_doubt(estimate, site), survey.offsets, survey.scale)

    def _watch(self, scene: Scene, belief: Belief, site: SiteMap | None) -> None:
        self.knocks.check(scene, belief, _doubt(site, scene.anchor_ids) if site else None)
        knock = self.knocks.found
        if knock and not self._mapper.is_exact(knock.name):
            self._mapper.knock(knock)
            self.knocks = Knocks()

    def _with_map(self, estimate: Estimate) -> Estimate:
        network, mapper, roster = self._network, self._mapper, self._network.roster
        still = [name for name in estimate.anchor_ids if name not in network.anchors]
        heard = roster.heard[[roster.find(name) for name in estimate.anchor_ids]]
        unplaced = dict.fromkeys(filter(mapper.is_still, estimate.ids), NOT_YET)
        return with_map(
            replace(estimate, advice=(*mapper.advice(), *estimate.advice)),
            mapper.site_map(mapper.survey),
            still,
            np.maximum(estimate.time - heard, 0.0),
            network.timeout,
            {**unplaced, **mapper.survey.unplaced},
        )


def _doubt(site: SiteMap, ids: tuple[str, ...]) -> Floats:
    """(k, 3, k, 3) the covariance of these anchors. Those that move are not on the map."""
    rows = [row for row, name in enumerate(ids) if name in site.ids]
    axes, doubt = range(site.positions.shape[1]), np.zeros((len(ids), 3, len(ids), 3))
    covariance = site.of([ids[row] for row in rows]).covariance
    doubt[np.ix_(rows, axes, rows, axes)] = covariance.reshape((len(rows), len(axes)) * 2)
    return doubt


def _refutes(new: SiteMap, old: SiteMap) -> bool:
    """Whether a device is far from where the old map allowed it to be."""
    common = [name for name in old.ids if name in new.ids]
    new, old = new.of(common), old.of(common)
    if not common:
        return False
    spreads = np.einsum("kaa->k", new.covariances + old.covariances)
    return bool(
        (((new.positions - old.positions) ** 2).sum(axis=1) > APART * spreads + 1e-12).any()
    )


def _knows_as_much(new: Estimate, old: Estimate, impatient: bool) -> bool:
    assert new.yaws is not None and old.yaws is not None
    rows = {name: row for row, name in enumerate(new.ids)}
    for row, name in enumerate(old.ids):
        if name not in rows or old.statuses[row] != LOCALIZED:
            continue
        other = rows[name]
        if np.isfinite(old.yaws[row]) and not np.isfinite(new.yaws[other]):
            return False
        sure = new.covariances[other].trace() <= LEEWAY * old.covariances[row].trace()
        if not (impatient or (sure and new.statuses[other] == LOCALIZED)):
            return False
    return True
