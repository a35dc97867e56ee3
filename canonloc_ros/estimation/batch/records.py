"""What the batch estimator takes, and what it gives."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from canonloc_ros.arrays import Floats, Ints
from canonloc_ros.model.estimate import AMBIGUOUS, LOCALIZED, UNLOCALIZABLE, Fit
from canonloc_ros.model.odometry import Odometry
from canonloc_ros.model.readings import Readings

STATUSES = (LOCALIZED, AMBIGUOUS, UNLOCALIZABLE)


@dataclass(frozen=True, eq=False)
class Path:
    """One node at k instants. A device that stands still has one."""

    times: Floats  # (k,) rising
    positions: Floats  # (k, d); NaN where unlocalizable
    yaws: Floats | None = None  # (k,) not wrapped; None for a point
    covariances: Floats | None = None  # (k, d + 1, d + 1) of the position, then the yaw
    velocities: Floats | None = None  # (k, d + 1) the last is the turn rate
    statuses: Ints | None = None  # (k,) index into STATUSES
    reason: str = ""  # why it is not localized, where it is not
    alternative: Floats | None = None  # (d,) the rival place of an ambiguous still device

    @property
    def status(self) -> str:
        """At the last instant."""
        return LOCALIZED if self.statuses is None else STATUSES[self.statuses[-1]]

    def at(self, times: Floats) -> Path:
        """Between its instants, and held beyond them. A status is the worse of the two around."""
        last = len(self.times) - 1
        after = np.minimum(np.searchsorted(self.times, times), last)
        before = np.maximum(after - (self.times[after] > times), 0)
        spans = self.times[after] - self.times[before]
        shares = np.divide(times - self.times[before], spans, np.zeros(len(times)), where=spans > 0)

        def between(values: Floats) -> Floats:
            return values[before] + (shares * (values[after] - values[before]).T).T

        positions = between(self.positions)
        if self.velocities is not None:  # the cubic that has both ends' velocities
            chord = self.positions[after] - self.positions[before]
            early, late = (spans[:, None] * self.velocities[k, :-1] for k in (before, after))
            s = shares[:, None]
            positions += s * (1.0 - s) * ((1.0 - s) * (early - chord) - s * (late - chord))
        yaws, covariances, velocities = (
            None if values is None else between(values)
            for values in (self.yaws, self.covariances, self.velocities)
        )
        path = Path(times, positions, yaws, covariances, velocities, None, self.reason)
        if self.statuses is None:
            return path
        return replace(path, statuses=np.maximum(self.statuses[before], self.statuses[after]))


@dataclass(frozen=True, eq=False)
class Log:
    """A recording, and what is known of its site. Ids are text."""

    readings: Readings  # timed, in any order
    anchors: Mapping[str, Floats] = field(default_factory=dict)  # 2 or 3 coordinates
    uncertain: Mapping[str, float | Floats] = field(default_factory=dict)  # sigma or covariance
    moving: Mapping[str, Path] = field(default_factory=dict)  # anchors with a known path
    heights: Mapping[str, float] = field(default_factory=dict)
    bodies: Mapping[str, Mapping[str, Floats]] = field(default_factory=dict)  # antennas' arms
    odometry: Odometry | None = None
    still: Collection[str] = ()  # devices that have one unknown position


@dataclass(frozen=True, eq=False)
class Smoothed:
    dim: int
    paths: Mapping[str, Path]  # of all that was heard, but for exact anchors
    still: tuple[str, ...]  # those that stand still and have a position, uncertain anchors too
    joint: Floats  # the covariance of all their coordinates, device by device
    frame: str  # "" in the anchors' frame; else the sentence that defines the frame
    offsets: Mapping[str, float]  # per device, m; a link reads long by the sum at its two ends
    scale: float  # ranges read this many times their length
    rise: float  # m between the nodes and the anchors' plane, as found on a 2-D site
    fit: Fit
    trust: Floats  # (m,) of each of the log's readings; NaN where it was not used
    residuals: Floats  # (m,) distance minus calibrated range
    dropped: Mapping[str, int]  # readings that were not used, by reason
    log_evidence: float  # comparable between layouts of the same readings only
    advice: tuple[str, ...] = ()

    @property
    def sigma(self) -> float:
        """The white noise of a typical reading, m."""
        return self.fit.sigma
