"""A first guess for every node, grown from what is known.

Whatever ranges to enough placed nodes is placed in turn. Odometry drifts, so robots are followed
stage by stage, and each stage is fitted before the next is dead-reckoned from it. With too few
anchors to grow from, the seed is a robot's odometry, a static survey, or one tag's ranges.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from canonloc_ros.errors import InputError
from canonloc_ros.estimation.batch import frames
from canonloc_ros.estimation.batch.adjustment import Adjustment
from canonloc_ros.estimation.batch.multilateration import readings_of, roughness, rounds
from canonloc_ros.estimation.batch.placing import (
    CLEARLY,
    SAMPLE,
    Guess,
    instants,
    misfit,
    place_mover,
    place_rigid,
    reckoned,
)
from canonloc_ros.estimation.batch.records import Path
from canonloc_ros.estimation.batch.site import Node, Site
from canonloc_ros.estimation.batch.tag_survey import survey_by_tag
from canonloc_ros.estimation.batch.terms import Pin
from canonloc_ros.estimation.batch.unknowns import STEP, Paths
from canonloc_ros.estimation.static import solve
from canonloc_ros.model.estimate import LOCALIZED
from canonloc_ros.model.readings import Readings

STAGE = (15.0, 8.0)  # s, and at least polling cycles: cheap odometry turns by 0.1 rad in that time
WINDOW = 4  # stages that are fitted together
ROUNDS = 4  # of that fit


class Growth:
    """`paths` has the nodes that are placed, and `doubtful` those of them that may be elsewhere."""

    def __init__(self, site: Site, starts: Paths, progress: Callable[[float], None]) -> None:
        self.site, self._starts, self._progress = site, starts, progress
        self.paths: Paths = {k: n.given for k, n in enumerate(site.nodes) if n.given is not None}
        self.paths |= {k: path for k, path in starts.items() if site.nodes[k].still}
        self.doubtful: set[int] = set()
        self.firm = set(self.paths)  # placed with no rival in sight
        self._robots = [k for k, node in enumerate(site.nodes) if node.reckoning is not None]
        self._still = [k for k, node in enumerate(site.nodes) if node.still and not node.given]
        self._spare: Paths = {}  # what the static solve found ambiguous

    def seed(self) -> None:
        """In a frame of its own."""
        if self._robots:
            node, first = self.site.nodes[self._robots[0]], self.site.times[:1]
            assert node.reckoning is not None and node.first_pose is not None
            place = np.append(node.first_pose[:2], node.height if node.dim == 2 else 0.0)
            place[2] += node.first_pose[2] * (node.dim == 3)
            since = node.reckoning.poses[1, 0]
            self.paths[self._robots[0]] = reckoned(node, first, since, place, node.first_pose[3])
        else:
            self._survey()
            if len(self.paths) <= frames.dimension(self.site):
                self.paths, self._spare, self.firm = {}, {}, set()
                self._survey_by_tag()

    def grow(self) -> None:
        if any(node.still and node.given for node in self.site.nodes):
            self._survey()
        if self._robots:
            self._drive()
        while self._place_next():
            pass

    def _place_next(self) -> bool:
        """All that are firm, or else one that is not."""
        site, waiting, count = self.site, [], len(self.paths)
        for k, node in enumerate(site.nodes):
            if k in self.paths:
                continue
            if node.still or node.reckoning is not None:
                guess = place_rigid(site, self.paths, k)
            else:
                guess = place_mover(site, self.paths, k, self._starts.get(k))
            if guess and (guess.firm or k in self._starts):
                self._take(k, guess)
            elif guess:
                waiting.append((k, guess))
        if len(self.paths) > count:
            return True
        if waiting:
            self._take(*waiting[0])
            return True
        spare = {k: p for k, p in (self._spare | self._starts).items() if k not in self.paths}
        self.paths |= spare
        self.doubtful |= spare.keys() - self._starts.keys()
        return bool(spare)

    def _take(self, k: int, guess: Guess) -> None:
        self.paths[k] = guess.path
        self.firm |= {k} if guess.firm else set()
        if len(readings_of(self.site, k, list(self.doubtful))[0].times):
            self.doubtful.add(k)

    def _survey(self) -> None:
        """The devices that stand still, by their ranges to each other."""
        site = self.site
        own = site.among([k for k, node in enumerate(site.nodes) if node.still])
        heard = {str(k): site.nodes[k] for k in np.unique(own.carriers).tolist()}
        anchors = {k: node.given.positions[0] for k, node in heard.items() if node.given}
        d = frames.dimension(site)
        if len(anchors) == len(heard) or (self.paths and len(anchors) < d):
            return
        spatial = any(node.dim == 3 or node.height for node in heard.values())
        heights = {k: n.height for k, n in heard.items() if spatial and n.dim == 2 and not n.given}
        settings = replace(
            site.settings,
            dim=2 + spatial,
            height=math.nan,
            side=tuple(site.side),
            certify_budget=0.0,
        )
        first, second = own.carriers
        try:
            found = solve(Readings.of(first, second, own.ranges), anchors, settings, heights)
        except InputError:  # some heights but not all: the other nodes must lead the way
            return
        for name, place, status in zip(found.ids, found.positions, found.statuses, strict=True):
            if np.isfinite(place).all():
                path = Path(np.zeros(1), np.append(place, 0.0)[None, :3])
                (self.paths if status == LOCALIZED else self._spare)[int(name)] = path
        self.firm |= self.paths.keys()

    def _survey_by_tag(self) -> None:
        site, d = self.site, frames.dimension(self.site)
        tags = [
            (readings_of(site, k, self._still), k) for k, n in enumerate(site.nodes) if not n.still
        ]
        if not any(len(own.times) for (own, _, _), _ in tags):
            return
        (own, mine, theirs), k = max(tags, key=lambda tag: len(tag[0][0].times))
        own, theirs = own.part(mine == mine[0]), theirs[mine == mine[0]]
        ranges, heard, firsts = rounds(own, instants(own.times, max(site.cycle, STEP)))
        patterns, counts = np.unique(heard, axis=0, return_counts=True)
        chosen = patterns[(counts * (patterns.sum(axis=1) - d)).argmax()]
        devices = site.owners[theirs[firsts[chosen]]].tolist()
        ranges = ranges[heard[:, chosen].all(axis=1)][:, chosen]
        rows = np.unique(ranges // (3.0 * roughness(site)), axis=0, return_index=True)[1]
        if len(devices) <= d or len(rows) < (d + 1) * (d + 2):
            return
        heights = np.nan_to_num([site.nodes[other].height for other in devices])
        rises = np.nan_to_num([site.nodes[o].height - site.nodes[k].height for o in devices])
        table = ranges[np.sort(rows)[:: 1 + len(rows) // SAMPLE]]
        table = np.sqrt(np.maximum(table**2 - rises**2, 0.01 * table**2))
        places, unique = survey_by_tag(table, d, roughness(site))
        for other, place, z in zip(devices, places, heights, strict=True):
            self.paths[other] = Path(np.zeros(1), np.append(place, z)[None, :3])
        self.firm |= set(devices)
        self.doubtful |= set() if unique else set(devices)
        if (tag := place_mover(site, self.paths, k)) and any(
            site.nodes[o].dim > d for o in devices
        ):
            self.paths[k] = tag.path  # the heights that are not known follow from its path
            for other in devices:
                if guess := place_rigid(site, {k: tag.path}, other):
                    self.paths[other] = guess.path

    def _drive(self) -> None:
        """Follow the robots, and place what they show."""
        site, stage = self.site, max(STAGE[0], STAGE[1] * self.site.cycle)
        firsts = np.unique(site.times // stage, return_index=True)[1].tolist()
        done: dict[int, list[Path]] = {k: [] for k in self._robots}
        seeded = not any(node.given for node in site.nodes)
        for number, (first, end) in enumerate(zip(firsts, [*firsts[1:], None], strict=True)):
            oldest = firsts[max(number + 1 - WINDOW, 0)]
            window, newest = site.part(slice(oldest, end)), site.part(slice(first, end))
            times = instants(window.times, STEP)
            for k in self.paths.keys() & self._robots:
                self.paths[k] = _continued(site.nodes[k], self.paths[k], times, done[k])
            for k in self.paths.keys() & self._robots:
                self._recover(newest, k, times)
            count = -1
            while count < len(self.paths):
                count = len(self.paths)
                for k in [k for k in self._robots + self._still if k not in self.paths]:
                    if (guess := place_rigid(window, self.paths, k)) and guess.firm:
                        self._take(k, guess)
            if len(window.among(list(self.paths)).times):
                self._fit(window, held=bool(oldest), seeded=seeded)
            self._progress((number + 1) / len(firsts))
        for k in self.paths.keys() & self._robots:
            whole = _joined([*done[k], self.paths[k]])
            self.paths[k] = _continued(site.nodes[k], whole, instants(site.times, STEP), [])

    def _recover(self, newest: Site, k: int, times: np.ndarray) -> None:
        """After a gap in its odometry, a robot may be anywhere."""
        lost = misfit(newest, self.paths, k)
        others = {other: path for other, path in self.paths.items() if other != k}
        guess = place_rigid(newest, others, k) if lost > 2.0 * CLEARLY else None
        if guess and guess.firm and misfit(newest, others | {k: guess.path}, k) < 0.5 * lost:
            before = self.paths[k].at(times[times < guess.path.times[0]])
            whole = _joined([before, guess.path])
            self.paths[k] = _continued(self.site.nodes[k], whole, times, [])

    def _fit(self, window: Site, held: bool, seeded: bool) -> None:
        """What came before the window is `held` by loose priors."""
        root = np.diag(np.append(np.full(3, 1.0 / roughness(window)), 10.0))
        heard = np.unique(window.among(list(self.paths)).carriers).tolist()
        pinned = [k for k in heard if held or (seeded and k == self._robots[0])]
        pins = {k: Pin(None, root) for k in pinned if not window.nodes[k].given}
        fit = Adjustment(window, {k: self.paths[k] for k in heard}, pins)
        fit.approach(ROUNDS)
        self.paths |= {
            k: p for k, p in fit.unknowns.paths(fit.state).items() if not window.nodes[k].given
        }


def _continued(node: Node, path: Path, times: np.ndarray, done: list[Path]) -> Path:
    """A robot's path over these times, dead-reckoned beyond its ends. What is older is `done`."""
    assert path.yaws is not None
    parts = [path.at(path.times[path.times >= times[0]])]
    done.append(path.at(path.times[path.times < times[0]]))
    for end, beyond in ((0, times < path.times[0]), (-1, times > path.times[-1])):
        if beyond.any():
            pose = path.times[end], path.positions[end], path.yaws[end]
            parts.insert(len(parts) * -end, reckoned(node, times[beyond], *pose))
    return _joined(parts)


def _joined(parts: list[Path]) -> Path:
    times, positions, yaws = (
        np.concatenate([getattr(part, column) for part in parts])
        for column in ("times", "positions", "yaws")
    )
    return Path(times, positions, np.unwrap(yaws))


def cold_start(site: Site, starts: Paths, progress: Callable[[float], None]) -> frames.Frame:
    """The first guess, in its frame."""
    given = [node.given.positions for node in site.nodes if node.given is not None]
    places = len(np.unique(np.concatenate(given), axis=0)) if given else 0
    robots = any(node.reckoning is not None for node in site.nodes)
    needed = 2 if robots else frames.dimension(site)
    still = any(node.still and node.given is None for node in site.nodes)
    # A tag that crosses the line of two anchors would be folded back, and the devices with it.
    for alone in (False, True) if places >= needed + (still and not robots) else (True, False):
        if not alone and places >= needed:
            growth = Growth(site, starts, progress)
            growth.grow()
            frame = frames.Frame(growth.paths)
        elif alone and all(node.still for node in site.nodes if node.given):
            growth = Growth(frames.without_anchors(site), {}, progress)
            growth.seed()
            growth.grow()
            frame = frames.framed(site, growth.paths, growth.firm)
        else:
            continue
        if any(not site.nodes[k].exact for k in frame.paths):
            return replace(frame, doubtful=frozenset(growth.doubtful))
    return frames.Frame({})
