"""What all links get wrong together, and which of those terms the evidence supports.

    reading = length + offset + scale length + rise^2 / (length + reading) + device offsets

The third term is a difference in height that a 2-D site does not know of. All terms are linear
in their coefficients c, with the design Z. For errors r of covariance S, and a prior c ~ N(0, D^2),
the log evidence gains

    1/2 g' A^-1 g - 1/2 log det A        A = I + D Z' S^-1 Z D        g = D Z' S^-1 r

So a term is switched on only if it explains more than its freedom costs. That is a spike-and-slab
prior (Mitchell and Beauchamp, JASA 83, 1988).
"""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace

import numpy as np
from scipy.linalg import lapack
from scipy.special import log_ndtr

from canonloc_ros.arrays import Floats, Ints

OFFSET, SCALE, RISE, DEVICE = range(4)
COMMON = 3  # the terms before the device offsets
MAX_DEVICES = 1000  # for one offset per device: A is dense
TRIED_DEVICES = 100  # up to which `auto` tries them
ODD = 2.0  # degrees of freedom of the device offsets: most radios are alike, and a few are not
WIDER = 10.0  # times the usual sigma, at which the search for the odd ones starts
SUPPORTED = 0.98  # the probability at which a term is reported

# Prior odds, then the prior sigma of each term: offsets in typical ranges, rise in their square.
# An antenna delay is 3 to 10 % of a room, and Wi-Fi's offset is as long as the ranges. A clock or
# a speed of sound is off by some percent. Anchors hang about a third of a range above the tags.
_MODELS = np.array(
    [
        [0.58, 0.0, 0.0, 0.0, 0.0],
        [0.12, 0.03, 0.0, 0.0, 0.0],
        [0.10, 0.1, 0.0, 0.0, 0.0],
        [0.02, 0.3, 0.0, 0.0, 0.0],
        [0.04, 0.0, 0.05, 0.0, 0.0],
        [0.03, 0.03, 0.05, 0.0, 0.0],
        [0.04, 0.0, 0.0, 0.1, 0.0],
        [0.02, 0.03, 0.0, 0.1, 0.0],
        [0.04, 0.1, 0.0, 0.0, 0.008],
        [0.01, 0.3, 0.0, 0.0, 0.04],
    ]
)
# Blocked links mimic widely spread device offsets, so those need far more evidence.
_FORCED = {
    "none": _MODELS[:1],
    "common": np.array([[1.0, 0.3, 0.0, 0.0, 0.0]]),
    "device": np.array([[1.0, 0.3, 0.0, 0.0, 0.004], [1e-4, 0.3, 0.0, 0.0, 0.03]]),
}


@dataclass(frozen=True, eq=False)
class Calibration:
    """Coefficients that are in use. A term that is off is exactly 0."""

    offset: float = 0.0  # m, on every link
    scale: float = 0.0  # ranges read 1 + scale times their length
    rise: float = 0.0  # m^2, the squared difference in height between nodes and anchors
    devices: Floats = field(default_factory=lambda: np.zeros(0))  # m, by point; or empty
    rival: Calibration | None = None  # other terms that would explain the same errors

    @classmethod
    def of(cls, coefficients: Floats, rival: Calibration | None = None) -> Calibration:
        offset, scale, rise = coefficients[:COMMON].tolist()
        devices = coefficients[COMMON:]
        return cls(offset, scale, rise, devices if devices.any() else devices[:0], rival)

    def __bool__(self) -> bool:
        return bool(self.offset or self.scale or self.rise or len(self.devices))

    @property
    def height(self) -> float:
        return math.sqrt(max(self.rise, 0.0))

    def offsets(self, points: int) -> Floats:
        """Per point; a link reads long by the sum at its two ends."""
        return 0.5 * self.offset + (self.devices if len(self.devices) else np.zeros(points))

    def of_points(self, points: Ints) -> Calibration:
        """For another numbering: these points in this order. -1 is a device that is not known."""
        return (
            replace(self, devices=np.append(self.devices, 0.0)[points])
            if len(self.devices)
            else self
        )

    def corrected(self, ranges: Floats, i: Ints, j: Ints, n: int) -> Floats:
        """The lengths that these readings stand for. Points from n on are anchors."""
        if not self:
            return ranges
        own = self.devices[i] + self.devices[j] if len(self.devices) else 0.0
        lengths = np.maximum(ranges - self.offset - own, 0.0) / (1.0 + self.scale)
        squares = lengths**2 - self.rise * ((i < n) != (j < n))
        return np.sqrt(np.maximum(squares, (1e-3 * ranges) ** 2))


@dataclass(frozen=True, eq=False)
class Baselines:
    """Ranges between anchors. They place no node, but they show offsets and wrong coordinates."""

    first: Ints  # index into the anchors
    second: Ints
    ranges: Floats
    distances: Floats  # by the coordinates

    @classmethod
    def of(cls, first: Ints, second: Ints, ranges: Floats, places: Floats) -> Baselines:
        return cls(first, second, ranges, np.linalg.norm(places[first] - places[second], axis=1))

    def excess(self, calibration: Calibration, n: int) -> Floats:
        """How much longer they read than they are. The anchors are the points from n on."""
        return (
            calibration.corrected(self.ranges, self.first + n, self.second + n, n) - self.distances
        )


NO_BASELINES = Baselines(*np.zeros((2, 0), np.intp), *np.zeros((2, 0)))


def design(lengths: Floats, ranges: Floats, i: Ints, j: Ints, n: int, devices: int) -> Floats:
    """Z, for links between points i and j. `devices` is the number of points, or 0."""
    columns = np.zeros((len(lengths), COMMON + devices))
    columns[:, OFFSET], columns[:, SCALE] = 1.0, lengths
    columns[:, RISE] = ((i < n) != (j < n)) / (lengths + ranges)
    if devices:
        rows = np.arange(len(lengths))
        columns[rows, COMMON + i] = columns[rows, COMMON + j] = 1.0
    return columns


def device_count(setting: str, points: int, nodes: int) -> int:
    """How many device offsets to make room for. A lone node's would be its links' own errors."""
    if setting == "device":
        return points if points <= MAX_DEVICES else 0
    return points if nodes > 1 and points <= TRIED_DEVICES else 0


@dataclass(frozen=True, eq=False)
class Choice:
    """The posterior over the models and over the levels of noise that were tried."""

    log_evidence: float
    levels: Floats  # the probability of each level
    chance: float  # that any term is on
    mean: Floats  # prior sigma of each coefficient, averaged over the models
    supported: Floats  # the same in the best model, if the evidence is clearly for it; else 0
    found: Calibration  # the estimate under `supported`


def choose(normals: Floats, log_odds: Floats, length: float, setting: str, planar: bool) -> Choice:
    """`normals` (levels, k + 1, k + 1) is [Z r]' S^-1 [Z r] at each level of noise.

    `log_odds` (levels,) holds each level's prior and -1/2 log det S. `length` is the typical range.
    A rise is tried only if `planar`: the site is 2-D, and no height is known.
    """
    k = normals.shape[1] - 1
    models = _FORCED.get(setting, _MODELS)
    if setting not in _FORCED:
        models = models[
            (planar | (models[:, 1 + RISE] == 0)) & ((k > COMMON) | (models[:, -1] == 0))
        ]
    sigmas = (models[:, 1:] * [length, 1.0, length**2, length])[:, np.minimum(np.arange(k), DEVICE)]
    log_odds, common = log_odds - 0.5 * normals[:, k, k], models[:, -1] == 0.0
    table = np.log(models[:, :1] / models[:, 0].sum()) + log_odds
    if common.any():
        table[common] += gains(normals, sigmas[common, :COMMON])
    for row in np.flatnonzero(~common):
        sigmas[row], gain = _with_odd_devices(normals, log_odds, sigmas[row])
        table[row] += gain
    odds = np.exp(table - table.max())
    total = float(odds.sum())
    chances = odds.sum(axis=1) / total
    # The likeliest set of terms, whatever their sizes; then the likeliest sizes.
    alike = ((models[:, None, 1:] > 0.0) == (models[:, 1:] > 0.0)).all(axis=2)
    best = int((chances * alike[(alike @ chances).argmax()]).argmax())
    chance = float(chances[sigmas.any(axis=1)].sum())
    needed = chance > SUPPORTED
    supported = sigmas[best] * needed
    # A rival has none of the best one's terms.
    others, rival = (
        chances * ~(models[:, 1:] * models[best, 1:]).any(axis=1) * sigmas.any(axis=1),
        None,
    )
    if (
        needed
        and others.sum() > 1.0 - SUPPORTED
        and not sigmas[second := int(others.argmax()), COMMON:].any()
    ):
        rival = Calibration.of(estimate(normals[int(odds[second].argmax())], sigmas[second])[0])
    found = Calibration.of(estimate(normals[int(odds[best].argmax())], supported)[0], rival)
    log_evidence = float(table.max()) + math.log(total)
    return Choice(
        log_evidence, odds.sum(axis=0) / total, chance, chances @ sigmas, supported, found
    )


def estimate(normal: Floats, sigmas: Floats) -> tuple[Floats, Floats]:
    """The coefficients under this prior, and their covariance."""
    matrix = np.eye(len(sigmas)) + sigmas[:, None] * normal[:-1, :-1] * sigmas
    covariance = sigmas[:, None] * np.linalg.inv(matrix) * sigmas
    return covariance @ normal[:-1, -1], covariance


def _with_odd_devices(normals: Floats, log_odds: Floats, sigmas: Floats) -> tuple[Floats, Floats]:
    """Each device's own sigma under Student's t, by expectation-maximisation, and the gains."""
    units, ratios = np.append(sigmas, 1.0), np.ones(len(sigmas))
    normals = normals * (units[:, None] * units)
    ratios[COMMON:] = WIDER**2  # from a narrow start, an odd device would never be seen
    for _ in range(2):
        normal = normals[int((_level_gains(normals, ratios) + log_odds).argmax())]
        matrix, pull = normal[:-1, :-1].copy(), normal[:-1, -1].copy()
        diagonal, given = matrix.reshape(-1)[:: len(ratios) + 1], normal.diagonal()[:-1]
        for _ in range(8):
            diagonal[:] = given + 1.0 / ratios
            ratios[COMMON:] = (ODD + _mean_squares(matrix, pull)[COMMON:]) / (ODD + 1.0)
    surprise = 0.5 * ODD * float((np.log(ratios) + 1.0 / ratios - 1.0).sum())
    return sigmas * np.sqrt(ratios), _level_gains(normals, ratios) - surprise


def _mean_squares(matrix: Floats, pull: Floats) -> Floats:
    """Of the normal with this information and slope."""
    lower, failed = lapack.dpotrf(matrix.T, lower=1)
    if failed:  # by rounding, where ranges are all but exact
        covariance = np.linalg.inv(matrix)
        return (covariance @ pull) ** 2 + covariance.diagonal()
    root = lapack.dtrtri(lower, lower=1, overwrite_c=1)[0]
    return root.dot(pull).dot(root) ** 2 + np.add.reduce(root * root)


def _level_gains(normals: Floats, variances: Floats) -> Floats:
    """(levels,) `gains` of one model without a rise. One Cholesky factor has both terms."""
    matrices = normals + np.diag(np.append(1.0 / variances, 1.0))
    try:
        lower = np.linalg.cholesky(matrices)
    except np.linalg.LinAlgError:
        return gains(normals, np.sqrt(variances)[None])[0]
    logs = np.log(lower.diagonal(0, 1, 2)[:, :-1] * np.sqrt(variances)).sum(axis=1)
    return 0.5 * (lower[:, -1, :-1] ** 2).sum(axis=1) - logs


def gains(normals: Floats, sigmas: Floats) -> Floats:
    """(models, levels) the gain in log evidence, for models that use the first few terms."""
    size, sigmas = sigmas.shape[1], sigmas[:, None]
    matrices = sigmas[..., None] * normals[:, :size, :size] * sigmas[..., None, :] + np.eye(size)
    pulls = sigmas * normals[:, :size, -1]
    sides = np.stack([pulls, np.broadcast_to(np.arange(size) == RISE, pulls.shape)], axis=-1)
    solved = np.linalg.solve(matrices, sides)
    fits = 0.5 * ((pulls * solved[..., 0]).sum(axis=-1) - np.linalg.slogdet(matrices)[1])
    # A squared height is positive, so its prior is the upper half of the normal.
    rise = solved[..., RISE, 0] / np.sqrt(np.abs(solved[..., RISE, 1]) + 1e-300)
    return fits + math.log(2.0) + log_ndtr(rise)
