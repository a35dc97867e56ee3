"""The result of a static solve or of one tracker step, with its evidence."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from canonloc_ros.arrays import Bools, Floats, Ints
from canonloc_ros.model.site_map import SiteMap
from canonloc_ros.solver.certify.result import Certificate
from canonloc_ros.solver.dual import DualResult
from canonloc_ros.solver.problem import Problem
from canonloc_ros.solver.robust import TRUSTED

LOCALIZED, AMBIGUOUS, UNLOCALIZABLE = "localized", "ambiguous", "unlocalizable"
CLOSED = 0.125  # a gap that counts as none: what an error of half a sigma costs


@dataclass(frozen=True, eq=False)
class Links:
    """The terms of the cost, 1/2 sum weight (distance^2 - range^2)^2. All arrays are (m,)."""

    first: Ints  # index into Estimate.names
    second: Ints
    ranges: Floats  # fused, with any offset taken off
    sigmas: Floats
    weights: Floats
    trust: Floats  # the robust factor in the weight, from 0 to 1
    residuals: Floats  # distance minus range, m
    counts: Ints  # readings fused into the link

    @classmethod
    def of(cls, problem: Problem, y: Floats, points: Ints, trust: Floats, counts: Ints) -> Links:
        """`points` holds the index into Estimate.names of each of the problem's points."""
        ends, terms = (points[problem.i], points[problem.j]), (problem.ranges, problem.sigmas)
        return cls(*ends, *terms, problem.weights, trust, problem.misfits(y), counts)

    @property
    def rejected(self) -> Bools:
        return self.trust < TRUSTED


@dataclass(frozen=True)
class Fit:
    """Whether the residuals are as small as the noise. This is no statement on optimality."""

    verdict: str  # good, poor, or untested (no redundancy, or nothing to test against)
    chi_square: float
    redundancy: float  # degrees of freedom
    sigma: float  # the noise that was assumed or estimated, m
    sigma_relative: float
    estimated: bool


@dataclass(frozen=True)
class WindowDual:
    """The perturbed dual of the tracks' recent readings, with paths and link errors as unknowns."""

    primal: float  # the perturbed cost of the solution; twice that is a chi-square
    dual: float  # no path has less; -inf unless the positive-definiteness test was passed
    readings: int
    gap: float  # primal less dual, in the window where that is largest

    @classmethod
    def join(cls, windows: Sequence[WindowDual]) -> WindowDual:
        primals, duals, readings, gaps = zip(*(vars(w).values() for w in windows), strict=True)
        return cls(sum(primals), sum(duals), sum(readings), max(gaps))

    @property
    def optimal(self) -> bool:
        return self.gap <= CLOSED


@dataclass(frozen=True, eq=False)
class Estimate:
    """Positions of the n nodes that are not anchors, in the anchors' frame."""

    ids: tuple[str, ...]
    positions: Floats  # (n, d); NaN where unlocalizable, one of the candidates where ambiguous
    covariances: Floats  # (n, d, d) marginal; NaN where unlocalizable
    statuses: tuple[str, ...]
    reasons: tuple[str, ...]  # what a person can do about it; "" if there is nothing to say
    anchor_ids: tuple[str, ...]
    anchors: Floats  # (k, d)
    links: Links
    fit: Fit
    offsets: Mapping[str, float]  # per device, m; a link reads long by the sum at its two ends
    advice: tuple[str, ...]  # findings about the site as a whole, in plain words
    dropped: Mapping[str, int]  # readings that were not used, by reason
    frame: str  # "" in the anchors' frame; in a survey, the sentence that defines its frame
    dual: DualResult | None  # the saddle problem that gave the positions; None if there was none
    certificate: Certificate  # for the ranges alone; its rows are those of `problem`
    problem: Problem  # the cost that the certificate is about, in the solver's coordinates
    solved: Ints  # (problem.n,) index into ids of each of the problem's sensors
    seconds: float  # time taken, without certificate.seconds
    # Set by the tracker only.
    time: float = (
        0.0  # s; the instant that the positions are for: the newest reading's, if any is new
    )
    sequence: int = 0  # counts the tracker's solves
    ages: Floats | None = None  # (n,) s since each node's last reading
    fresh: Bools | None = None  # (n,) localized, and no reading overdue: publish these
    link_timeout: float = 0.0  # s; the longest that is in effect
    # Set by both.
    refuted: bool = False  # the ranges contradict the site as it was given; see `advice`
    scale: float = 1.0  # ranges were found to read this many times their length
    rise: float = 0.0  # m between the nodes and the anchors' plane, as found on a 2-D site
    # Set by the tracker only, in the anchors' frame.
    velocities: Floats | None = None  # (n, d) m/s; NaN where unlocalizable
    velocity_covariances: Floats | None = None  # (n, d, d)
    yaws: Floats | None = None  # (n,) rad; NaN where no heading is known
    pose_covariances: Floats | None = None  # (n, d + 1, d + 1) position, then yaw; NaN for a point
    # x, y, z and yaw of map -> odom, for each node that has odometry and a known heading.
    odometry_frames: Mapping[str, tuple[float, float, float, float]] | None = None
    bodies: tuple[int, ...] = ()  # index into ids of those with an antenna off their origin
    antennas: tuple[str, ...] = ()  # with bodies: the device that each of the problem's sensors is
    site_map: SiteMap | None = None  # None unless a device is still or an anchor uncertain
    origin: Floats | None = None  # of the solver's coordinates, in the anchors' frame
    window: WindowDual | None = None  # of the nodes that are tracked over a window, if any are

    @property
    def calibrated(self) -> bool:
        """Whether anything was taken off the links' ranges."""
        return bool(self.offsets) or self.scale != 1.0 or self.rise > 0.0

    @property
    def names(self) -> tuple[str, ...]:
        """Nodes, then anchors."""
        return self.ids + self.anchor_ids
