"""Places the still devices and refines the uncertain anchors, whenever there is much new to fit."""

from __future__ import annotations

import math
from collections.abc import Collection, Mapping
from concurrent.futures import Executor, Future
from dataclasses import dataclass, field, replace
from itertools import compress
from numbers import Real
from typing import Any

import numpy as np

from canonloc_ros.advice.survey import crowded, failed, knocked
from canonloc_ros.arrays import Floats
from canonloc_ros.errors import InputError
from canonloc_ros.estimation.batch import Log, Path, smooth
from canonloc_ros.estimation.mapping.knocks import Knock
from canonloc_ros.estimation.mapping.logbook import Logbook
from canonloc_ros.estimation.network import Network
from canonloc_ros.estimation.static_site import natural_order
from canonloc_ros.model.anchors import Anchor
from canonloc_ros.model.estimate import LOCALIZED
from canonloc_ros.model.layout import dimension
from canonloc_ros.model.noise import ASSUMED
from canonloc_ros.model.readings import LONGEST
from canonloc_ros.model.site_map import SiteMap
from canonloc_ros.settings.localizer import Settings
from canonloc_ros.solver.threads import single_thread

MOST_FIXED = 256  # anchors and still devices; their joint covariance is part of every estimate
# The share of a device's readings that must be new for another fit, until two fits have agreed on
# its place and from then on. All fits together then cost a few times the last.
NOVEL = (0.1, 0.33)


@dataclass(frozen=True, eq=False)
class Survey:
    """What one fit has found."""

    site: SiteMap = field(default_factory=SiteMap.empty)  # uncertain anchors and still devices
    unplaced: Mapping[str, Path] = field(default_factory=dict)  # the other still devices
    driven: bool = False  # it rests on odometry
    rests_on: frozenset[str] = frozenset()  # the anchors that stood still
    offsets: Mapping[str, float] = field(default_factory=dict)  # as in an Estimate
    scale: float = 1.0


class Mapper:
    """It does nothing while all anchors are exact and no device is still."""

    def __init__(self, network: Network, background: Executor | None) -> None:
        self._network, self._background = network, background
        self._sigmas: dict[str, float | None] = {}  # as stated, by anchor
        self.clear()

    def __bool__(self) -> bool:
        return self._active

    def clear(self) -> None:
        """Forget all but the anchors' sigmas."""
        self._logbook, self._knocks = Logbook(self._is_fixed), dict[str, Knock]()
        self._driven: set[str] = set()  # those that `still` names, but that have odometry
        self._forget_survey()

    def _forget_survey(self) -> None:
        self.survey, self._failure, self._overdue = Survey(), "", True
        self._running: Future[Survey] | None = None
        self._settled: set[str] = set()  # the devices on which the last two fits agree
        self._frozen = False  # the frame no longer follows the odometry
        self.displaced: set[str] = set()  # knocked since the survey
        self._refresh()

    def interrupt(self) -> None:
        self._logbook.interrupt()

    def set_anchor(self, name: str, position: object, time: float | None, sigma: Any) -> bool:
        """Pass it on to the network. Returns whether the tracks must start afresh."""
        network, sigma = self._network, _checked_sigma(name, sigma)
        is_new = name not in network.anchors
        if (self or sigma) and len(network.anchors) + is_new > MOST_FIXED:
            raise InputError(f"anchor {name}: with still or a sigma, {MOST_FIXED} are the most")
        before = name in network.moving, self.sigma(name)
        corrected = network.set_anchor(name, position, time)
        self._sigmas[name] = sigma
        if corrected or before[0] != (name in network.moving):
            self._logbook.strike(name, math.inf)
        elif not is_new and before[1] == self.sigma(name):
            return False
        return self._rethink(name) or corrected

    def remove_anchor(self, name: str) -> bool:
        """As `set_anchor`."""
        if name not in self._network.anchors:
            return False
        self._network.remove_anchor(name)
        del self._sigmas[name]
        self._logbook.strike(name, math.inf)
        return self._rethink(name)

    def _rethink(self, name: str) -> bool:
        """The survey is void if it has placed this anchor, or lacked anchors for its frame."""
        self._knocks.pop(name, None)
        site = self.survey.site
        void = name in site.ids or name in self.survey.rests_on or bool(site.frame)
        void |= bool(site.ids) and site.positions.shape[1] != self._dim
        if void:
            self._forget_survey()
        self._running, self._overdue = None, True
        self._refresh()
        return void

    def _refresh(self) -> None:
        settings = self._network.settings
        self._active = bool(settings.still or settings.anchor_sigma) or any(self._sigmas.values())
        self._maps: dict[Survey, SiteMap] = {}

    def sigma(self, name: str) -> float:
        """Of an anchor, before any fit."""
        if name in self._network.moving:
            return 0.0
        stated = self._sigmas.get(name)
        return self._network.settings.anchor_sigma if stated is None else stated

    def is_still(self, name: str) -> bool:
        network = self._network
        given = name in network.anchors or name in network.fleet.owners or name in self._driven
        return not given and network.settings.is_still(name)

    def update(self, time: float, suspect: Knock | None) -> None:
        """Log the step that the network has just taken, and renew `survey` if that is due.

        That waits while a device may have been knocked: a fit would spread the error over all.
        """
        network = self._network
        moving = {k: network.anchors[k].at(time)[0][: self._dim] for k in sorted(network.moving)}
        self._driven.update(filter(network.settings.is_still, set(network.odometry.ids)))
        ended = self._logbook.write(time, network.readings, network.odometry, moving)
        if suspect and not self.is_exact(suspect.name):
            return
        if ended and self._running is None and (still := self._due()) is not None:
            self._start(still)
        if self._running is None or not self._running.done():
            return
        running, self._running = self._running, None
        try:
            self._adopt(running.result())
        except Exception as error:  # even a defect of the fit must not cost the tracks
            self._failure = failed(str(error) or repr(error))

    def knock(self, knock: Knock) -> None:
        """Place the device again."""
        self._knocks[knock.name] = knock
        self._logbook.strike(knock.name, knock.since)
        self._running, self._overdue = None, True
        self.displaced.add(knock.name)

    def is_exact(self, name: str) -> bool:
        return name in self._network.anchors and not self.sigma(name)

    def placed(self, survey: Survey) -> dict[str, Anchor]:
        """Its devices as anchors. On a 2-D site they keep the heights that were given."""
        network, placed = self._network, {}
        for name, place in zip(survey.site.ids, survey.site.positions, strict=True):
            z = network.heights.get(name, network.settings.height)
            given = network.anchors[name].point if name in network.anchors else np.array([0, 0, z])
            point = np.append(place, given[len(place) :])
            placed[name] = Anchor.after(None, point[np.isfinite(point)], None)
        return placed

    def site_map(self, survey: Survey) -> SiteMap:
        """With every fixed anchor. Those that the survey lacks are as they were given."""
        if survey not in self._maps:
            network, dim = self._network, self._dim
            rest = sorted(network.anchors.keys() - network.moving - set(survey.site.ids))
            places = np.reshape([network.anchors[name].position[:dim] for name in rest], (-1, dim))
            given = SiteMap.independent(rest, places, [self.sigma(name) for name in rest])
            self._maps = dict(list(self._maps.items())[-2:]) | {survey: survey.site.joined(given)}
        return self._maps[survey]

    @property
    def knocked(self) -> Collection[str]:
        return self._knocks.keys()

    def advice(self) -> list[str]:
        lines = [knocked(k.name, k.before, k.after, False) for k in self._knocks.values()]
        return [*filter(None, [self._failure]), *lines]

    @property
    def _dim(self) -> int:
        network = self._network
        places = {name: anchor.point for name, anchor in network.anchors.items()}
        return dimension(places, network.heights, network.settings)

    def _is_fixed(self, name: str) -> bool:
        network = self._network
        return self.is_still(name) or (name in network.anchors and name not in network.moving)

    def _due(self) -> list[str] | None:
        """The still devices of the log, if a fit is due."""
        novelty, anchors = self._logbook.novelty(), self._network.anchors
        still = natural_order(filter(self.is_still, novelty))
        wanted = [*still, *(name for name in novelty if name in anchors and self.sigma(name))]
        if not any(
            self._overdue or novelty[name] >= NOVEL[name in self._settled] for name in wanted
        ):
            return None
        if len(still) + len(anchors) > MOST_FIXED:
            self._failure = crowded(MOST_FIXED)
            return None
        return still

    def _start(self, still: list[str]) -> None:
        network, (readings, odometry, moving) = self._network, self._logbook.read()
        anchors = {k: a.point for k, a in network.anchors.items() if k not in network.moving}
        uncertain = {name: self.sigma(name) for name in anchors if self.sigma(name)}
        for name in uncertain.keys() & self._knocks.keys():
            knock = self._knocks[name]
            anchors[name] = np.append(knock.after, anchors[name][len(knock.after) :])
            uncertain[name] = max(uncertain[name], knock.distance)
        moving = {name: path for name, path in moving.items() if name in network.moving}
        bodies = dict(network.fleet.bodies)
        log = Log(readings, anchors, uncertain, moving, network.heights, bodies, odometry, still)
        task = log, network.settings, self.survey.site.without(self.displaced)
        self._overdue = False
        self._running = (self._background or _InStep()).submit(fit, *task)

    def _adopt(self, survey: Survey) -> None:
        """A frame of the survey's own is held by the map, even once what defined it is gone.

        That of odometry is held from when two fits agree, or the log has gaps. How well the robot's
        first pose is known is then no longer an error of any pose on the map.
        """
        new, old = self.site_map(survey), self.site_map(self.survey).without(self.displaced)
        common = [name for name in new.ids if name in old.ids]
        held = bool(new.frame and old.frame) and len(common) > 1
        self._frozen |= held and (bool(self._knocks) or self._logbook.thinned)
        if held and survey.driven and self._frozen:
            new = new.laid_on(replace(old, covariance=0.0 * old.covariance), level=True)
        elif held and (self._knocks or new.frame != old.frame):
            new = new.laid_on(old, level=survey.driven)
        if common:
            steps = np.linalg.norm(new.of(common).positions - old.of(common).positions, axis=1)
            self._settled = set(compress(common, steps <= ASSUMED * np.ptp(new.positions, 0).max()))
        if held and survey.driven and not self._frozen and len(self._settled) == len(common):
            new = new.laid_on(replace(new, covariance=0.0 * new.covariance), level=True)
            self._frozen = True
        self.survey = replace(survey, site=new.of(survey.site.ids))
        self._failure, self.displaced = "", set()


class _InStep(Executor):
    def submit(self, fn, /, *args, **kwargs):  # type: ignore[no-untyped-def]
        future: Future[Survey] = Future()
        try:
            future.set_result(fn(*args, **kwargs))
        except Exception as error:
            future.set_exception(error)
        return future


def _checked_sigma(name: str, sigma: Any) -> float | None:
    if sigma is None or (isinstance(sigma, float) and math.isnan(sigma)):
        return None
    if isinstance(sigma, bool) or not isinstance(sigma, Real) or not 0.0 <= float(sigma) <= LONGEST:
        raise InputError(f"the sigma of anchor {name} must be a length of 0 or more, not {sigma!r}")
    return float(sigma)


def fit(log: Log, settings: Settings, earlier: SiteMap) -> Survey:
    start = {
        name: Path(np.zeros(1), place[None])
        for name, place in zip(earlier.ids, earlier.positions, strict=True)
    }
    with single_thread(), np.errstate(all="ignore"):
        found = smooth(log, settings, start)
    places: Floats = np.reshape([found.paths[k].positions[0] for k in found.still], (-1, found.dim))
    unplaced = {
        name: found.paths[name]
        for name in log.still
        if name in found.paths and found.paths[name].status != LOCALIZED
    }
    site = SiteMap(found.still, places, found.joint, found.frame).without(unplaced)
    calibration = (found.offsets, found.scale) if site.ids else ({}, 1.0)
    return Survey(site, unplaced, log.odometry is not None, frozenset(log.anchors), *calibration)
