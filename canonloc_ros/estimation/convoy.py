"""The bodies of networks that are too large for a window.

The crowd finds their antennas as free points. A body with a localized antenna then moves to one
filter of all bodies, which has their lever arms and their odometry. The crowd rests until a body
arrives, or one is lost.
"""

from __future__ import annotations

import numpy as np

from canonloc_ros.arrays import Bools, Floats, Ints
from canonloc_ros.estimation.basin import Finding
from canonloc_ros.estimation.crowd import Crowd
from canonloc_ros.estimation.fleet_track import FleetTrack
from canonloc_ros.estimation.scene import Belief, Scene
from canonloc_ros.model.motion import SLOW
from canonloc_ros.solver.geometry import Reason

MOST = 200  # bodies and antennas together; the filter's cost is their cube


def needs_window(scene: Scene) -> Bools:
    """(n,) the antennas of the bodies that are best off in a window, whatever it costs."""
    rigs = scene.rigs
    assert rigs is not None
    return rigs.posed[rigs.owners] & ((scene.cycles > SLOW) | (scene.n + len(rigs.names) > MOST))


class Convoy:
    """Stands in for the crowd, and is just that without bodies."""

    def __init__(self, crowd: Crowd) -> None:
        self._crowd = crowd
        self._track: FleetTrack | None = None
        self._last: tuple[Scene, Belief, Bools] | None = None
        self.proposal: Finding | None = None

    @property
    def held(self) -> Ints:
        """The slots of the filter's antennas."""
        return self._track.state.slots if self._track else np.zeros(0, np.intp)

    @property
    def slots(self) -> Ints:
        return np.union1d(self._crowd.slots, self.held) if self._track else self._crowd.slots

    def drop(self, slots: Ints) -> None:
        self._crowd.drop(slots)
        self._last = None
        if self._track:
            self._track.drop(slots)

    def place(self, scene: Scene, nodes: Ints, places: Floats) -> None:
        if len(nodes) and self._track:
            self.drop(scene.slots[nodes])
        self._crowd.place(scene, nodes, places)

    def update(self, scene: Scene, members: Bools, belief: Belief) -> None:
        """Track the `members` (n,) and the bodies that it holds, and fill in the belief."""
        self._follow(scene, members)
        track, slots = self._track, scene.slots[: scene.n]
        self._crowd.proposal, self.proposal, self._last = self.proposal, None, None
        waiting = members & ~np.isin(slots, self.held) if track else members
        if scene.rigs and waiting.any():
            self._last = scene, belief, waiting  # its statuses are complete by the next step
        if not track:
            self._crowd.update(scene, members, belief)
            return
        counted, notes = belief.reasons.copy(), (len(belief.calibrations), len(belief.whites))
        if waiting.any():
            nodes = track.state.nodes
            new = members[nodes] & ~np.isin(self.held, self._crowd.slots)
            self._crowd.place(scene, nodes[new], track.state.positions[new])
        self._crowd.update(scene, members & waiting.any(), belief)
        del belief.calibrations[notes[0] :], belief.whites[notes[1] :]
        track.tell(scene, belief, counted, settled=not waiting.any())

    def note_proof(self, is_proved: bool) -> None:
        """Whether the report has certified the fixes of this step."""
        self._crowd.is_proved = is_proved

    def _follow(self, scene: Scene, members: Bools) -> None:
        """Take over the bodies that the last step localized, and give the filter the news."""
        rigs = scene.rigs
        if rigs is None or (not self._track and not rigs.posed[rigs.owners[members]].any()):
            self._track = None
            return
        bodies = rigs.any(members | np.isin(scene.slots[: scene.n], self.held))
        if bodies.sum() + bodies[rigs.owners].sum() > MOST:
            self._track = None
            return
        if self._last is not None:
            then, belief, waiting = self._last
            found = waiting & (belief.reasons < Reason.MIRROR)
            found &= np.isin(then.slots[: then.n], scene.slots[: scene.n][members])
            if found.any() and (self._track or len(scene.news)):
                self._track = self._track or FleetTrack(then, belief, found)
                self._track.adopt(scene, then, belief, found)
        if self._track:
            self._track.update(scene, members)
            self._track = self._track if len(self.held) else None
