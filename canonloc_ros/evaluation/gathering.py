"""A recording's batches, gathered for the batch estimator, and its result as a map."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Mapping

import numpy as np

from canonloc_ros.estimation.batch import Log, Path, Smoothed
from canonloc_ros.model.estimate import LOCALIZED
from canonloc_ros.model.readings import Readings
from canonloc_ros.model.site_map import SiteMap
from canonloc_ros.sources.config import Config
from canonloc_ros.sources.records import Batch, OdometryPose, Place, Position, as_odometry
from canonloc_ros.sources.spelling import ids_in

_JOINED = 1000  # batches of readings that are kept apart; each has a kilobyte of overhead


class Gathering:
    def __init__(self) -> None:
        self._joined: list[Readings] = []
        self._readings: list[Readings] = []
        self._places: defaultdict[str, list[Place]] = defaultdict(list)
        self._odometry: list[OdometryPose] = []

    def add(self, batch: Batch) -> None:
        self._readings += [batch.readings] if batch.readings else []
        if len(self._readings) >= _JOINED:
            self._joined, self._readings = [*self._joined, Readings.join(self._readings)], []
        self._odometry += batch.odometry
        for place in batch.anchors:
            places = self._places[place.id]
            if len(places) > 1 and places[-2].position == places[-1].position == place.position:
                places.pop()
            places.append(place if math.isfinite(place.time) else place._replace(time=batch.time))

    def log(self, config: Config, bodies: Mapping[str, Mapping[str, Position]]) -> Log:
        """An anchor whose position changed is one that moves."""
        readings = Readings.join(self._joined + self._readings)
        anchors, moving = {}, {}
        for name, places in self._places.items():
            dim = max(len(place.position) for place in places)
            positions = np.array([(*place.position, 0.0)[:dim] for place in places])
            if readings and np.isfinite(readings.times).any() and np.ptp(positions, axis=0).any():
                moving[name] = Path(np.array([place.time for place in places]), positions)
            else:
                anchors[name] = positions[-1]
        return Log(
            readings,
            anchors,
            {name: config.sigma_of(name) for name in anchors},
            moving,
            config.heights,
            {body: {k: np.array(arm) for k, arm in arms.items()} for body, arms in bodies.items()},
            as_odometry(self._odometry) if self._odometry else None,
            {name for name in ids_in(readings) if config.settings.is_still(name)},
        )


def site_map(log: Log, result: Smoothed) -> SiteMap | None:
    """The fixed anchors and the localized still devices. None if that is only what was given."""
    found = [name for name in result.still if result.paths[name].status == LOCALIZED]
    if not found:
        return None
    d, given = result.dim, [name for name in log.anchors if name not in found]
    positions = [np.append(log.anchors[name], 0.0)[:d] for name in given]
    positions += [result.paths[name].positions[0] for name in found]
    sigmas = [log.uncertain.get(name, 0.0) for name in given] + [0.0] * len(found)
    covariance = np.diag(np.repeat(np.array(sigmas), d) ** 2)
    entries = [d * result.still.index(name) + axis for name in found for axis in range(d)]
    covariance[d * len(given) :, d * len(given) :] = result.joint[np.ix_(entries, entries)]
    return SiteMap((*given, *found), np.array(positions), covariance, result.frame)
