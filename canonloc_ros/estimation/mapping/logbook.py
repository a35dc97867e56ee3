"""A bounded record of what was heard, from which a map can be fitted at any time.

Like keyframes, it keeps the stretches of time that differ most from each other. It has a clock of
its own, which stops while nothing moves, so that a pause costs no room and breaks no path.
"""

from __future__ import annotations

import math
from collections import Counter, defaultdict
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from statistics import median
from typing import NamedTuple

import numpy as np

from canonloc_ros.arrays import Floats
from canonloc_ros.estimation.batch import Path
from canonloc_ros.model.noise import ASSUMED
from canonloc_ros.model.odometry import Odometry
from canonloc_ros.model.readings import Readings

SPACING = 0.24  # s at least between two entries of a link or a robot; closer ones share their error
ROUNDS = 5  # of its links in a stretch: a position, a velocity, and enough to spot an outlier
SPANS = (2.0, 6.0)  # s at least in a stretch: the first, for an early map, and the later ones
CAPACITY = 3000  # readings, or poses of one robot: about a second's work for a fit
LONGEST = 20_000  # entries that end a stretch in any case, and most links between fixed devices
REPEATS = 16  # readings of such a link; more would not average its lasting error away
PARKED = 0.01  # m and rad by which odometry may creep in a pause
BREAK = 1000.0  # s on the log's clock across a jump of the tracker's: nothing carries over it

Link = tuple[str, str]
Rows = dict[str, list[list[float]]]  # by id: time, x, y, z, and of odometry yaw and two variances


class Entry(NamedTuple):
    link: Link
    time: float
    range: float
    sigma: float


@dataclass(eq=False)
class Stretch:
    began: float  # on the tracker's clock
    entries: list[Entry] = field(default_factory=list)
    odometry: Rows = field(default_factory=lambda: defaultdict(list))
    anchors: Rows = field(default_factory=lambda: defaultdict(list))
    ranges: dict[Link, float] = field(default_factory=dict)  # each link's median, once it has ended
    fitted: bool = False

    @property
    def size(self) -> int:
        return max([len(self.entries), *map(len, (self.odometry | self.anchors).values())])


@dataclass
class Baseline:
    """A link between two fixed devices. Its entries are spread over all its time."""

    entries: list[Entry] = field(default_factory=list)
    spacing: float = SPACING
    unfitted: int = 0

    def add(self, entry: Entry) -> None:
        self.entries.append(entry)
        self.unfitted += 1
        if len(self.entries) >= REPEATS:
            self.entries, self.spacing = self.entries[::2], 2.0 * self.spacing
            self.unfitted //= 2


class Logbook:
    def __init__(self, is_fixed: Callable[[str], bool]) -> None:
        self.thinned = False  # more than pauses has been left out
        self._is_fixed = is_fixed
        self._stretches: list[Stretch] = []
        self._baselines: dict[Link, Baseline] = {}
        self._open: Stretch | None = None
        self._heard: Counter[Link] = Counter()  # in the open stretch
        self._written: dict[Link | str, float] = {}  # when each link or device last was
        self._shift = self._end = 0.0  # from the tracker's clock to the log's, and the log's time

    def write(
        self, time: float, readings: Readings, odometry: Odometry, anchors: Mapping[str, Floats]
    ) -> bool:
        """Take down one step, with the anchors that move. Returns whether a stretch has ended."""
        if self._open is None:
            self._open, self._shift = Stretch(time), self._end + BREAK - time
        stretch, self._end = self._open, time + self._shift
        self._write_readings(stretch, readings)
        odometry = odometry[odometry.finite]
        odometry = odometry[np.argsort(odometry.times, kind="stable")]
        poses = np.column_stack([odometry.positions, odometry.yaws, odometry.variances]).tolist()
        for name, stamp, pose in zip(odometry.ids, odometry.times.tolist(), poses, strict=True):
            if self._is_due(name, stamp):
                stretch.odometry[name].append([stamp + self._shift, *pose])
        for name, position in anchors.items():
            stretch.anchors[name].append([self._end, *position])
        span = min(SPANS[0] + 0.5 * len(self._stretches), SPANS[1])
        enough = self._heard.total() >= ROUNDS * max(len(self._heard), 1)
        if not (enough and time - stretch.began >= span) and stretch.size < LONGEST:
            return False
        self._close(stretch, time)
        return True

    def interrupt(self) -> None:
        """What follows may be on another clock."""
        self._open, self._heard, self._written = None, Counter(), {}
        for stretch in self._stretches:
            stretch.began = -math.inf

    def strike(self, name: str, until: float) -> None:
        """Forget the device's readings from before that time."""
        for stretch in (*self._stretches, *filter(None, [self._open])):
            if stretch.began < until:
                stretch.entries = [entry for entry in stretch.entries if name not in entry.link]
                stretch.ranges = {k: v for k, v in stretch.ranges.items() if name not in k}
            else:
                stretch.fitted = False
        self._baselines = {k: v for k, v in self._baselines.items() if name not in k}

    def novelty(self) -> dict[str, float]:
        """The share of each device's readings that has come since `read`."""
        new: Counter[str] = Counter()
        every: Counter[str] = Counter()
        for stretch in self._stretches:
            counts = Counter(name for entry in stretch.entries for name in entry.link)
            every.update(counts)
            new.update(() if stretch.fitted else counts)
        for link, baseline in self._baselines.items():
            every.update(dict.fromkeys(link, len(baseline.entries)))
            new.update(dict.fromkeys(link, baseline.unfitted))
        return {name: new[name] / count for name, count in every.items()}

    def read(self) -> tuple[Readings, Odometry | None, dict[str, Path]]:
        """The readings, the odometry and the paths of the anchors that move."""
        entries: list[Entry] = []
        odometry: Rows = defaultdict(list)
        anchors: Rows = defaultdict(list)
        for baseline in self._baselines.values():
            entries, baseline.unfitted = entries + baseline.entries, 0
        for stretch in self._stretches:
            entries, stretch.fitted = entries + stretch.entries, True
            for whole, part in ((odometry, stretch.odometry), (anchors, stretch.anchors)):
                for name, rows in part.items():
                    whole[name] += rows
        links, times, ranges, sigmas = zip(*entries, strict=True)
        first, second = zip(*links, strict=True)
        poses = [
            Odometry.of(name, rows[:, 0], rows[:, 1:4], rows[:, 4], rows[:, 5:])
            for name, rows in zip(odometry, map(np.array, odometry.values()), strict=True)
        ]
        paths = {
            name: Path(rows[:, 0], rows[:, 1:])
            for name, rows in zip(anchors, map(np.array, anchors.values()), strict=True)
        }
        readings = Readings.of(first, second, ranges, sigmas, times)
        return readings, Odometry.join(poses) if poses else None, paths

    def _write_readings(self, stretch: Stretch, readings: Readings) -> None:
        readings = readings[np.argsort(readings.times, kind="stable")]
        columns = readings.first, readings.second, readings.times, readings.ranges, readings.sigmas
        for one, other, time, length, sigma in zip(*(c.tolist() for c in columns), strict=True):
            link = min(str(one), str(other)), max(str(one), str(other))
            self._heard[link] += 1
            baseline = self._baselines.get(link)
            if not self._is_due(link, time, baseline.spacing if baseline else SPACING):
                continue
            entry = Entry(link, time + self._shift, length, sigma)
            if not all(map(self._is_fixed, link)):
                stretch.entries.append(entry)
            elif baseline or len(self._baselines) < LONGEST:
                self._baselines.setdefault(link, Baseline()).add(entry)

    def _is_due(self, key: Link | str, time: float, spacing: float = SPACING) -> bool:
        due = time >= self._written.get(key, -math.inf) + spacing
        if due:
            self._written[key] = time
        return due

    def _close(self, stretch: Stretch, time: float) -> None:
        ranges = defaultdict(list)
        for entry in stretch.entries:
            ranges[entry.link].append(entry.range)
        stretch.ranges = {link: median(values) for link, values in ranges.items()}
        self._open, self._heard = Stretch(time), Counter()
        self._written = {
            k: at for k, at in self._written.items() if at > stretch.began or k in self._baselines
        }
        if self._stretches and _is_pause(stretch, self._stretches[-1]):
            self._shift -= time - stretch.began
        elif stretch.size:
            self._stretches.append(stretch)
        # However large the network, a few stretches are needed to see it from several sides.
        while len(self._stretches) > ROUNDS and sum(s.size for s in self._stretches) > CAPACITY:
            del self._stretches[_most_redundant(self._stretches)]
            self.thinned = True


def _is_pause(stretch: Stretch, last: Stretch) -> bool:
    """Whether everything has stayed where it was in the last one."""
    for name, rows in (stretch.odometry | stretch.anchors).items():
        before = (last.odometry | last.anchors).get(name)
        if not before or np.abs(np.subtract(rows, before[-1])[:, 1:5]).max() > PARKED:
            return False
    if not stretch.ranges.keys() <= last.ranges.keys():
        return False
    changes = defaultdict(list)
    for link, length in stretch.ranges.items():
        for name in link:
            changes[name].append(abs(length - last.ranges[link]))
    noise = ASSUMED * median(stretch.ranges.values() or [0.0])
    return all(median(own) <= noise for own in changes.values())


def _most_redundant(stretches: list[Stretch]) -> int:
    """The one that is closest to another which has all its links, or else the oldest.

    The distance is a median over the links, lest blocked ones make a stretch worth keeping.
    """
    links = list({link: None for stretch in stretches for link in stretch.ranges})
    ranges = np.array([[s.ranges.get(link, np.nan) for link in links] for s in stretches])
    distances = np.zeros(len(stretches))
    for row, own in enumerate(ranges):
        if (heard := np.isfinite(own)).any():
            others = np.median(np.abs(np.delete(ranges, row, axis=0) - own)[:, heard], axis=1)
            distances[row] = np.nan_to_num(others, nan=np.inf).min()
    # Of two that are alike the newer goes, so a site that has been seen all over calls for no fit.
    return int(np.flatnonzero(distances == distances.min())[-1 if distances.min() < 1e300 else 0])
