"""Which nodes are tracked together. Nodes that do not range to each other are separate problems."""

from __future__ import annotations

from concurrent.futures import Executor
from typing import Any

import numpy as np

from canonloc_ros.arrays import Bools, Floats, Ints
from canonloc_ros.estimation.basin import Finding
from canonloc_ros.estimation.body_track import BodyTrack
from canonloc_ros.estimation.convoy import Convoy, needs_window
from canonloc_ros.estimation.crowd import Crowd
from canonloc_ros.estimation.network import INSTANT
from canonloc_ros.estimation.scene import Belief, Scene
from canonloc_ros.estimation.track import Track
from canonloc_ros.model.fusion import link_ends
from canonloc_ros.model.motion import SLOW
from canonloc_ros.solver.geometry import Reason
from canonloc_ros.solver.geometry.rigidity import plainly_loose

LARGEST = 480  # links, coordinates and velocities of a track: a step then takes most of its 0.1 s
DOUBLING = 16  # links at which a window costs twice a lone tag's; from there it grows as their cube
BUDGET = 320.0  # rounds of a lone tag a second: 32 tags at 10 Hz, or one group of 50 links
RETURN = 4.0  # times cheaper that a window must be to take nodes from the crowd: it starts afresh


class Groups:
    """The tracks, each with its own window, and the crowd of all other nodes."""

    def __init__(self, dim: int, background: Executor | None) -> None:
        self.dim, self.crowd = dim, Convoy(Crowd(dim, background))
        self._tracks: dict[tuple[int, ...], Track] = {}
        self._signature: tuple[bytes, ...] = ()
        self._loose = np.zeros(0, int)  # (n,) a Reason against each node, or 0
        self._owners = np.zeros(0, np.intp)  # (n,) index into _small; -1 for the others
        self._small: list[Ints] = []
        self._stuck = np.zeros(0, np.int64)  # keys
        self._proposal: Finding | None = None

    def update(self, scene: Scene) -> Belief:
        """Give each group its new readings, and gather what they all believe."""
        self._regroup(scene)
        belief = Belief.of(scene, self._loose)
        owners = np.zeros(len(scene.slots), np.intp) - 1
        owners[: scene.n] = self._owners
        owners = owners[scene.ends(scene.news.keys)[0]]
        tracks = {}
        for number, nodes in enumerate(self._small):
            key = tuple(scene.slots[nodes].tolist())
            rigs = scene.rigs
            kind = BodyTrack if rigs and rigs.posed[rigs.owners[nodes]].any() else Track
            track = self._tracks.get(key)
            if type(track) is kind:
                track.update(scene, scene.news[owners == number])
            if type(track) is not kind or track.is_disputed():
                track = kind(scene, nodes)
            tracks[key] = track
            if self._proposal is not None:
                track.consider(scene, self._proposal)
            track.tell(scene, belief)
        self._tracks, self._proposal = tracks, None
        self.crowd.update(scene, (self._loose == Reason.NONE) & (self._owners < 0), belief)
        return belief

    def move(self, scene: Scene, places: Floats) -> None:
        """The nodes that have a place (n, d) belong there: they start afresh."""
        moved = np.isfinite(places[:, 0])
        if not np.count_nonzero(moved):
            return
        nodes = np.flatnonzero(moved & (self._owners < 0))
        self.crowd.place(scene, nodes, places[nodes])
        # A single node's mirror image is a rival within its track; a whole track's is not.
        for nodes in self._small:
            if moved[nodes].mean() > 0.5:
                self.restart(scene.slots[nodes])

    def propose(self, finding: Finding) -> None:
        """Take better places from outside, at the next step."""
        if finding.after.shape[1] == self.dim:
            self._proposal = self.crowd.proposal = finding

    def restart(self, slots: Ints) -> None:
        gone = set(slots.tolist())
        self._tracks = {key: track for key, track in self._tracks.items() if gone.isdisjoint(key)}

    def _regroup(self, scene: Scene) -> None:
        # A link has misled its track for a while before it is seen to be stuck.
        if len(scene.stuck):
            self.restart(np.concatenate(link_ends(np.setdiff1d(scene.stuck, self._stuck))))
        self._stuck = scene.stuck
        if len(scene.gone):
            self.restart(scene.gone)
            self.crowd.drop(scene.gone)
        coasting, octaves = (
            self._coasting(scene),
            np.rint(np.log2(np.maximum(scene.cycles / INSTANT, 1.0))),
        )
        if scene.rigs:
            octaves[needs_window(scene)] = np.inf
        columns = scene.links.keys, scene.slots, octaves, np.array(scene.n), coasting
        signature = tuple(a.tobytes() for a in columns)
        if signature == self._signature:
            return
        if self._signature[1::2] != signature[1::2] and not self._same_anchors(scene):
            self._tracks = {}
        self._signature = signature
        self._loose = plainly_loose(scene.problem) if scene.n else np.zeros(0, int)
        fixed = _fixed(scene, self._loose == Reason.NONE)
        self._divide(scene, fixed | coasting, INSTANT * 2.0**octaves)
        # Only the track that a body is in can carry it on. A new one would have no start for it.
        new = [
            nodes for nodes in self._small if tuple(scene.slots[nodes].tolist()) not in self._tracks
        ]
        if new and not fixed[np.concatenate(new)].all():
            coasting[np.concatenate(new)] = False
            self._divide(scene, fixed | coasting, INSTANT * 2.0**octaves)

    def _coasting(self, scene: Scene) -> Bools:
        """(n,) the nodes that a track can carry on by odometry alone."""
        if scene.rigs is None:
            return np.zeros(scene.n, bool)
        slots = [slot for key, t in self._tracks.items() if t.window.rigs for slot in key]
        driven = scene.rigs.driven(scene.time)[scene.rigs.owners]
        return driven & np.isin(scene.slots[: scene.n], slots)

    def _divide(self, scene: Scene, chosen: Bools, cycles: Floats) -> None:
        """Share the chosen nodes (n,) out between tracks and the crowd, by the windows' cost."""
        members = np.flatnonzero(chosen)
        self._owners, self._small = np.full(scene.n, -1), []
        if not len(members):
            return
        problem = scene.problem.with_sensors(chosen)[0]
        parts = self._parts(scene, members, problem.parts())
        sizes = np.bincount(parts)
        links, cycle = np.bincount(parts[problem.i], minlength=len(sizes)), np.zeros(len(sizes))
        np.maximum.at(cycle, parts, cycles[members])
        crowded = np.bincount(parts, np.isin(scene.slots[members], self.crowd.slots)) > 0
        costs = (1.0 + (links / DOUBLING) ** 3) / cycle.clip(INSTANT) * RETURN**crowded
        costs *= scene.n > 1  # a lone tag has the machine to itself
        fits = (sizes > 0) & (links + 2 * self.dim * sizes <= LARGEST)
        small = fits & ((costs <= BUDGET) | (cycle > SLOW))
        if costs[small].sum() > BUDGET:
            small &= cycle > SLOW
        small[parts[np.isin(scene.slots[members], self.crowd.held)]] = False
        for part in np.flatnonzero(small):
            self._owners[members[parts == part]] = len(self._small)
            self._small.append(members[parts == part])

    def _same_anchors(self, scene: Scene) -> bool:
        """Whether every anchor that a track has heard still is one."""
        anchors = set(scene.slots[scene.n :].tolist())
        return all(anchors.issuperset(track.anchors) for track in self._tracks.values())

    def _parts(self, scene: Scene, members: Ints, parts: Ints) -> Ints:
        """Bodies are whole, and tracks stay so. Offsets that were asked for join all."""
        if scene.settings.offset in ("common", "device"):
            return np.zeros(len(parts), np.intp)
        wholes: list[Any] = list(self._tracks)
        if scene.rigs:
            wholes += [
                scene.slots[: scene.n][own > 0] for own in scene.rigs.members[scene.rigs.posed]
            ]
        for key in wholes:
            if len(key) > 1:
                joined = parts[np.isin(scene.slots[members], key)]
                parts = np.where(np.isin(parts, joined), joined.min(initial=len(parts)), parts)
        return parts


def _fixed(scene: Scene, alone: Bools) -> Bools:
    """(n,) the nodes whose links may fix them, either `alone` or with the rest of their body."""
    rigs = scene.rigs
    if rigs is None:
        return alone
    whole = plainly_loose(rigs.as_points(scene.problem)[0]) == Reason.NONE
    return (whole | rigs.any(alone))[rigs.owners]
