"""Anchor positions from topics, files and parameters, brought into the node's frame."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping

import numpy as np
from rclpy.node import Node

from canonloc_ros.errors import InputError
from canonloc_ros.model.anchors import LONGEST_GAP
from canonloc_ros.ros.frames import FrameListener
from canonloc_ros.settings.node import NodeSettings
from canonloc_ros.sources.config import Config
from canonloc_ros.sources.records import Place, Position, Warn

_REMEDY = "To work in the anchors' frame, set frame_id to it, or set frame_from_anchors."


class Anchors:
    """Passes anchors to `accept` in `frame_id`. One in another frame follows TF, or is refused."""

    def __init__(
        self,
        node: Node,
        config: Config,
        options: NodeSettings,
        frames: FrameListener,
        accept: Callable[[Place], None],
        warn: Warn,
    ) -> None:
        self.known: dict[str, Place] = {}
        self.refused: dict[str, str] = {}  # id -> why
        self.frame_id = options.frame_id
        self._frame_is_open = options.frame_from_anchors
        self._node, self._accept, self._warn = node, accept, warn
        self._limit = config.settings.max_nodes
        self._foreign: dict[str, Place] = {}
        self._tracks = dict(config.anchor_tracks)
        self._frames, self._sigma_of = frames, config.sigma_of
        self._pass_fixed(config.anchors)

    def add(self, place: Place) -> None:
        """From a topic."""
        if self._frame_is_open and place.frame:
            self.frame_id, self._frame_is_open = place.frame, False
            self._node.get_logger().info(f"Poses are in the anchors' frame, {place.frame!r}.")
        new = place.id not in self.known and place.id not in self._foreign
        if new and len(self.known) + len(self._foreign) >= self._limit:
            self._warn(f"Anchor {place.id!r} is refused: max_nodes is {self._limit}.")
        elif place.frame in ("", self.frame_id):
            self._release(place.id)
            self._pass(place)
        else:
            self._foreign[place.id] = place

    def fix(self, positions: Mapping[str, Position]) -> None:
        """From parameters."""
        for name in positions:
            self._release(name)
        self._pass_fixed(positions)

    def update(self, now: float) -> None:
        """Move the anchors that follow a table or a frame."""
        for name, track in self._tracks.items():
            position = tuple(float(np.interp(now, track.times, x)) for x in track.positions.T)
            self._pass(Place(name, position, now))
        for place in self._foreign.values():
            try:
                self._pass(self._transform(place, now))
                self.refused.pop(place.id, None)
            except InputError as error:
                why = f"it is given in frame {place.frame!r}, not {self.frame_id!r}, and {error}"
                if why not in self.refused.values():
                    self._warn(f"Anchor {place.id!r} is refused for now: {why}. {_REMEDY}")
                self.refused[place.id] = why

    def _release(self, name: str) -> None:
        for table in (self._foreign, self._tracks, self.refused):
            table.pop(name, None)

    def _pass_fixed(self, positions: Mapping[str, Position]) -> None:
        for name, position in positions.items():
            self._pass(Place(name, position, math.nan))

    def _pass(self, place: Place) -> None:
        # A latched publisher's messages come twice, and a repeat would read as standing still.
        last = self.known.get(place.id)
        if last and (place == last or 0 < last.time - place.time <= LONGEST_GAP):
            return
        self.known[place.id] = place
        self._accept(place._replace(sigma=self._sigma_of(place.id)))

    def _transform(self, place: Place, now: float) -> Place:
        tree = self._frames.tree()
        position, time = tree.transform(place.position, place.frame, self.frame_id, now)
        return Place(place.id, position, time if math.isfinite(time) else place.time)
