"""Which nodes are tracked together. Nodes that do not range to each other are separate problems."""

from __future__ import annotations

from concurrent.futures import Executor

import numpy as np

from canonloc_ros.arrays import Floats, Ints
from canonloc_ros.estimation.basin import Finding
from canonloc_ros.estimation.crowd import Crowd
from canonloc_ros.estimation.scene import Belief, Scene
from canonloc_ros.estimation.track import READINGS, Track
from canonloc_ros.model.fusion import link_ends
from canonloc_ros.solver.geometry import Reason
from canonloc_ros.solver.geometry.rigidity import plainly_loose

MOST_LINKS = READINGS[1]  # of a track: its window must hold one reading of each
DENSE_LINKS = 48  # of a track that is polled fast; a step then takes up to 10 ms
LEEWAY = 1.25  # by which a track may outgrow that, lest it change back and forth
MOST_TRACKS = 32  # at 1 to 2 ms each, they leave a node half of its time at 10 Hz
DENSE_CYCLE = 0.25  # s; among more tracks than that, nodes polled this fast join the crowd


class Groups:
    """The tracks, each with its own window, and the crowd of all other nodes."""

    def __init__(self, dim: int, background: Executor | None) -> None:
        self.dim, self.crowd = dim, Crowd(dim, background)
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
        first = scene.ends(scene.news.keys)[0]
        owners = np.append(self._owners, np.full(len(scene.anchor_ids), -1))[first]
        tracks = {}
        for number, nodes in enumerate(self._small):
            key = tuple(scene.slots[nodes].tolist())
            track = tracks[key] = self._tracks.get(key) or Track(scene, nodes)
            if key in self._tracks:
                track.update(scene, scene.news[owners == number])
            if self._proposal is not None:
                track.consider(scene, self._proposal)
            track.tell(scene, belief)
        self._tracks, self._proposal = tracks, None
        self.crowd.update(scene, (self._loose == Reason.NONE) & (self._owners < 0), belief)
        return belief

    def move(self, scene: Scene, places: Floats) -> None:
        """The nodes that have a place (n, d) belong there: they start afresh."""
        moved = np.isfinite(places[:, 0])
        nodes = np.flatnonzero(moved & (self._owners < 0))
        self.crowd.place(scene, nodes, places[nodes])
        # A single node's mirror image is a rival within its track; a whole track's is not.
        for nodes in self._small if moved.any() else ():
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
        dense = (scene.cycles <= DENSE_CYCLE) & (scene.n > 1)
        signature = tuple(
            a.tobytes() for a in (scene.links.keys, scene.slots, dense, np.array(scene.n))
        )
        if signature == self._signature:
            return
        if self._signature[1::2] != signature[1::2] and not self._same_anchors(scene):
            self._tracks = {}
        self._signature, problem = signature, scene.problem
        self._loose = plainly_loose(problem) if scene.n else np.zeros(0, int)
        members = np.flatnonzero(self._loose == Reason.NONE)
        self._owners, self._small = np.full(scene.n, -1), []
        if not len(members):
            return
        problem = problem.with_sensors(self._loose == Reason.NONE)[0]
        parts = self._parts(scene, members, problem.parts())
        tracked = np.isin(scene.slots[members], [slot for key in self._tracks for slot in key])
        slow = np.bincount(parts, ~dense[members]) > 0
        limits = np.where(slow, MOST_LINKS, DENSE_LINKS)
        limits = limits * np.where(np.bincount(parts, tracked) > 0, LEEWAY, 1.0)
        links = np.bincount(parts[problem.i], minlength=len(limits))
        small = (links <= limits) & (links > 0)
        if small.sum() > MOST_TRACKS:
            small &= slow
        for part in np.flatnonzero(small):
            self._owners[members[parts == part]] = len(self._small)
            self._small.append(members[parts == part])

    def _same_anchors(self, scene: Scene) -> bool:
        """Whether every anchor that a track has heard still is one."""
        anchors = set(scene.slots[scene.n :].tolist())
        return all(anchors.issuperset(track.anchors) for track in self._tracks.values())

    def _parts(self, scene: Scene, members: Ints, parts: Ints) -> Ints:
        """A track stays whole when its nodes lose touch. Offsets that were asked for join all."""
        if scene.settings.offset in ("common", "device"):
            return np.zeros(len(parts), np.intp)
        for key in self._tracks:
            if len(key) > 1:
                joined = parts[np.isin(scene.slots[members], key)]
                parts = np.where(np.isin(parts, joined), joined.min(initial=len(parts)), parts)
        return parts
