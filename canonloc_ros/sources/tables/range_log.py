"""The readings of a table or of a serial log, with any anchors that it places."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from canonloc_ros.model.readings import Readings
from canonloc_ros.sources.records import Batch, Place


@dataclass(frozen=True, eq=False)
class RangeLog:
    kind: str  # for people
    readings: Readings  # in the order of the file
    anchors: tuple[Place, ...] = ()  # each at the time of a reading

    @property
    def timed(self) -> bool:
        return not math.isnan(self.readings.times[0])

    def batches(self) -> Iterator[tuple[float, Batch]]:
        """One batch for each instant, in order, with the share of the log that is then done."""
        table = self.readings[np.argsort(self.readings.times, kind="stable")]
        placed: dict[float, list[Place]] = {}
        for place in self.anchors:
            placed.setdefault(place.time if self.timed else 0.0, []).append(place)
        edges = [0, *(np.flatnonzero(np.diff(table.times) > 0) + 1).tolist(), len(table)]
        for start, stop in itertools.pairwise(edges):
            time = float(table.times[start])
            anchors = tuple(placed.get(time if self.timed else 0.0, ()))
            yield stop / len(table), Batch(time, table[start:stop], anchors)
