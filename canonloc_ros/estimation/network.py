"""Devices, anchors and links over time."""

from __future__ import annotations

from collections import Counter
from collections.abc import Collection, Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from canonloc_ros.arrays import Bools, Floats, Ints
from canonloc_ros.errors import InputError
from canonloc_ros.estimation.fleet import Fleet
from canonloc_ros.estimation.graph import Graph
from canonloc_ros.estimation.roster import Roster
from canonloc_ros.estimation.scene import Ranges, Scene
from canonloc_ros.model.anchors import Anchor
from canonloc_ros.model.fusion import fuse, link_ends, link_keys
from canonloc_ros.model.layout import Layout, checked_anchors
from canonloc_ros.model.noise import ASSUMED
from canonloc_ros.model.odometry import Odometry
from canonloc_ros.model.readings import Readings
from canonloc_ros.model.reckoning import PATIENCE
from canonloc_ros.settings.localizer import LINK_TIMEOUT, NODE_TIMEOUT, Settings
from canonloc_ros.solver.lookup import look_up
from canonloc_ros.solver.median import median

MAX_PENDING = 1_000_000  # readings between two steps; beyond it the oldest are dropped
INSTANT = 0.1  # s; within it motion is steady, so a link's readings may be averaged
MISSED = 4.0  # polling cycles after which a link expires; they already include its usual losses


class _Cast(NamedTuple):
    """The part of a scene that stays from step to step, until a device comes, goes or is moved."""

    ids: tuple[str, ...]
    anchor_ids: tuple[str, ...]
    slots: Ints  # of the nodes, and then of the anchors
    anchored: Bools  # by slot
    layout: Layout
    anchor_velocities: Floats


class Network:
    def __init__(self, settings: Settings, heights: Mapping[str, float]) -> None:
        self.settings, self.heights = settings, heights
        self.dropped: Counter[str] = Counter()
        self.anchors: dict[str, Anchor] = {}
        self.moving: set[str] = set()  # the anchors that have moved with time
        self.placed: set[str] = (
            set()
        )  # still devices that serve as anchors, and are never forgotten
        self._movers: set[str] = set()  # anchors that have moved; their ranges show no node to move
        self.fleet = Fleet(self.dropped)
        self.clear()

    def clear(self) -> None:
        """Forget all but the anchors' positions and the bodies."""
        self.fleet.clear()
        self.roster, self.graph = Roster(self.settings.max_nodes), Graph.new(np.zeros(0, np.int64))
        self.timeout = self.settings.link_timeout or LINK_TIMEOUT  # the longest of any link
        self._pending: list[Readings] = []
        self._waiting, self._time = 0, np.inf
        self.origin: Floats | None = None
        self._kept: tuple[tuple[object, ...], _Cast] | None = None  # and what it was made from
        self.readings, self.odometry = Readings.join([]), Odometry.join([])  # of the last step
        self.instant, self._news, self._gone = -np.inf, Ranges.join([]), np.zeros(0, np.intp)
        self._repeats, self._chances = 1, 2  # ranges equal to the one before, and all of them
        self.anchors = {
            name: replace(anchor, time=None, horizon=0.0) for name, anchor in self.anchors.items()
        }
        for name in self.anchors:
            self.roster.enrol(name)

    def set_anchor(self, name: str, position: object, time: float | None) -> bool:
        """Returns whether this corrects where the anchor was thought to be all along."""
        point, old = checked_anchors({name: position})[name], self.anchors.get(name)
        if body := self.fleet.owners.get(name):
            raise InputError(f"{name} is part of body {body}, so it cannot be an anchor")
        if self.roster.enrol(name) < 0:
            limit = self.settings.max_nodes
            raise InputError(f"anchor {name} would be device {limit + 1}, and max_nodes is {limit}")
        new = self.anchors[name] = Anchor.after(old, point, time)
        moved = old is not None and bool((new.position != old.position).any())
        if moved:
            self._movers.add(name)
            (self.moving.discard if time is None else self.moving.add)(name)
        return moved and time is None

    def remove_anchor(self, name: str) -> None:
        self.anchors.pop(name, None)
        self.moving.discard(name)

    def add(self, readings: Readings) -> None:
        if np.count_nonzero(np.isfinite(readings.times)) < len(readings):
            raise InputError("a tracker needs the time of every reading")
        readings = readings.usable(self.settings.radio_range, self.dropped)
        self._pending.append(readings)
        self._waiting += len(readings)
        if self._waiting > MAX_PENDING:
            kept = MAX_PENDING // 2
            self.dropped["overflow"] += self._waiting - kept
            self._pending, self._waiting = [Readings.join(self._pending)[-kept:]], kept

    def take_pending(self) -> Readings:
        readings, self._pending, self._waiting = Readings.join(self._pending), [], 0
        return readings

    def advance(self, time: float, logged: bool) -> None:
        """Take in what is waiting. If the step is `logged`, its odometry is kept too."""
        since_last_step = 0.0 if self.settings.link_timeout else max(time - self._time, 0.0)
        if logged:
            self.fleet.add(poses := Odometry.join(self.fleet.take_pending()))
            ages = time - poses.times
            self.odometry = poses[(ages >= -PATIENCE[1]) & (ages <= self.timeout + since_last_step)]
        self.fleet.advance(time, self.roster)
        self._gone = self._forget(time)
        readings = self.take_pending()
        timely = np.abs(readings.times - time) <= self.timeout + since_last_step
        self.readings = self._without(readings, timely, "expired")
        self._news = news = self._hear(self.readings, time)
        self._time = time
        self.fleet.complete(self.roster)
        # The positions are for the instant of the newest reading, where there is a new one.
        self.instant = max(float(news.times.max()), self.instant) if len(news) else time

    def _forget(self, time: float) -> Ints:
        """Drop the silent nodes and links. Returns the slots that were freed."""
        roster = self.roster
        stated = self.settings.node_timeout
        oldest = time - (
            max(stated, self.timeout)
            if stated
            else NODE_TIMEOUT + self.timeout - min(self.timeout, LINK_TIMEOUT)
        )
        alive = self.graph.times[:, 0] >= oldest
        self.graph = self.graph if np.count_nonzero(alive) == len(alive) else self.graph[alive]
        slots = roster.in_use()
        slots = slots[self.fleet.attend(time, roster)[slots] < oldest]
        kept = self.anchors.keys() | self.placed if len(slots) else ()
        gone = np.array([s for s in slots if roster.names[s] not in kept], np.intp)
        if len(gone):
            roster.forget(gone)
        return gone

    def _hear(self, readings: Readings, time: float) -> Ranges:
        """Fuse each link's readings of one instant, and record them."""
        roster, settings = self.roster, self.settings
        if not len(readings):
            return Ranges.join([])
        ends = roster.enrol_all(np.concatenate([readings.first, readings.second])).reshape(2, -1)
        known = (ends[0] >= 0) & (ends[1] >= 0)
        readings, keys = self._without(readings, known, "too_many_nodes"), link_keys(*ends)[known]
        if self.fleet.bodies:
            sound = ~self.fleet.misplaced(roster, ends[:, known])
            readings, keys = self._without(readings, sound, "self_link"), keys[sound]
        times, sigmas = np.minimum(readings.times, time), readings.noise(settings)
        stated = np.isfinite(sigmas)
        sigmas = np.where(stated, sigmas, ASSUMED * median(readings.ranges) if len(keys) else 0.0)
        unstated = np.sort(keys[~stated])
        instants, news, anchored = (
            np.floor((time - times) / INSTANT),
            [],
            self._anchored((self.anchors.keys() | self.placed) - self._movers),
        )
        for instant in sorted(set(instants.tolist()), reverse=True):
            rows = (instants == instant).nonzero()[0]
            expected = self.graph.latest(keys[rows])
            fused = fuse(
                keys[rows], readings.ranges[rows], sigmas[rows], times[rows], True, expected
            )
            variances = fused.variances
            if len(unstated):
                variances = np.where(look_up(unstated, fused.keys)[1], np.nan, variances)
            self.graph = self.graph.including(fused.keys)
            self.graph.record(fused, variances, roster.strides, anchored)
            repeats = self.graph.repeats[look_up(self.graph.keys, fused.keys)[0]]
            self._repeats += int(np.count_nonzero(repeats == 1))
            self._chances += int(np.count_nonzero(repeats <= 1))
            roster.hear(np.concatenate(link_ends(fused.keys)), np.concatenate([fused.times] * 2))
            news.append(Ranges(fused.keys, fused.ranges, fused.times, variances, fused.counts))
        return Ranges.join(news)

    def _anchored(self, names: Collection[str]) -> Bools:
        anchored = np.zeros(self.roster.size, bool)
        anchored[[slot for name in names if (slot := self.roster.find(name)) >= 0]] = True
        return anchored

    def _cast(self, placed: Mapping[str, Anchor]) -> _Cast:
        roster, settings = self.roster, self.settings
        anchors = self.anchors | {k: v for k, v in placed.items() if roster.enrol(k) >= 0}
        heights = self.fleet.heights(self.heights, settings.height)
        origin = None if self.origin is None else self.origin.tolist()
        instant = self.instant if any(anchor.horizon for anchor in anchors.values()) else None
        sources = roster.changes, anchors, heights, settings, origin, instant
        if self._kept is not None and self._kept[0] == sources:
            return self._kept[1]
        anchor_ids = tuple(sorted(anchors))
        anchored, used = self._anchored(anchors), roster.in_use()
        nodes = used[~anchored[used]]
        slots = np.append(nodes, np.array([roster.find(name) for name in anchor_ids], np.intp))
        ids = tuple(roster.names[nodes])
        places, velocities = {}, np.zeros((len(anchor_ids), 3))
        for row, name in enumerate(anchor_ids):
            place, velocities[row] = anchors[name].at(self.instant)
            places[name] = place if anchors[name].has_z else place[:2]
        layout = Layout.of(ids, places, heights, settings, self.origin)
        if self.origin is None and ids and anchor_ids:
            self.origin = layout.places.mean(axis=0)
        self._kept = sources, _Cast(ids, anchor_ids, slots, anchored, layout, velocities)
        return self._kept[1]

    def scene(self, placed: Mapping[str, Anchor], dropped: Counter[str]) -> Scene:
        """Of the last step. The `placed` devices are anchors too, in place of any as given."""
        roster, graph, time, news = self.roster, self.graph, self.instant, self._news
        ids, anchor_ids, slots, anchored, layout, velocities = self._cast(placed)
        nodes = slots[: len(ids)]
        heard = roster.heard[: roster.size]
        cycles = graph.cycles(heard)
        timeouts = np.maximum(MISSED * cycles, LINK_TIMEOUT) * ~anchored
        if self.settings.link_timeout:
            timeouts[:] = self.settings.link_timeout
        self.timeout = self.settings.link_timeout or float(timeouts.max(initial=LINK_TIMEOUT))
        first, second = link_ends(graph.keys)
        lives = np.maximum(timeouts[first], timeouts[second])
        live = time - graph.times[:, 0] <= np.where(lives > 0.0, lives, self.timeout)
        stuck = live & graph.stuck(roster.strides, self._repeats / self._chances)
        if np.count_nonzero(stuck):
            repeated = np.isin(news.keys, graph.keys[stuck])
            dropped["stuck"] += int(news.counts[repeated].sum())
            news = news[~repeated]
        return Scene(
            time=time,
            settings=self.settings,
            ids=ids,
            anchor_ids=anchor_ids,
            slots=slots,
            layout=layout,
            anchor_velocities=velocities,
            ages=np.maximum(time - heard[nodes], 0.0),
            cycles=cycles[nodes],
            timeouts=timeouts[nodes],
            graph=graph,
            live=(live & ~stuck).nonzero()[0],
            stuck=graph.keys[stuck],
            news=news,
            gone=self._gone,
            rigs=self.fleet.rigs(ids) if self.fleet else None,
        )

    def _without(self, readings: Readings, keep: Bools, reason: str) -> Readings:
        if np.count_nonzero(keep) == len(keep):
            return readings
        self.dropped[reason] += int(np.count_nonzero(~keep))
        return readings[keep]
