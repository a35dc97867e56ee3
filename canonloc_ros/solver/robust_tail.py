"""How heavy the tail of long ranges is.

A blocked path makes a range long, never short. Where many are blocked, a symmetric loss takes the
milder ones for noise. The errors e (range minus distance) are therefore fitted by a mixture:

    (1 - pi - eps) Normal(e; s)  +  pi Exponential(e; lambda)  +  eps Uniform(e; -L, L)

Where the exponential overtakes the normal is where a long range should lose half its trust.
"""

from __future__ import annotations

import math

import numpy as np

from canonloc_ros.arrays import Floats
from canonloc_ros.solver.robust import KNEE

TIGHTEST = 0.4  # the knee for long ranges, as a share of the usual one
EVIDENCE = 4.0  # the log-likelihood that the exponential must gain
SAMPLE = 3000

_CORES = np.array([0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 1.0, 1.15])[:, None]
_TAILS = np.array([(p, mean) for p in (0.05, 0.12, 0.25, 0.45) for mean in (1.5, 3, 6, 12, 25)])


def tightness(errors: Floats, sigmas: Floats, redundancy: Floats, reach: float) -> float:
    """The knee for long ranges as a share of the usual one; 1 unless the errors call for less.

    From (m,) arrays at a fit. Gross errors may be anything up to `reach`.
    """
    sample = slice(None, None, 1 + len(errors) // SAMPLE)
    z, sigmas, redundancy = (errors / sigmas)[sample], sigmas[sample], redundancy[sample]
    cubes = np.clip(z, -4.0, 4.0) ** 3
    if cubes.sum() <= 1.5 * np.linalg.norm(cubes):
        return 1.0
    gross = min(max(float((z < -5.0).sum()), 0.25) * 2.0 / len(z), 0.3)
    floor = gross * sigmas / (2.0 * reach)
    cores = _normal(z, _CORES)
    # What a fit absorbs of a link's error says nothing on the noise.
    credit = float((1.0 - redundancy).sum()) * np.log(_CORES[:, 0])

    def evidence(share: float, mean: float) -> Floats:
        tail = np.where(z > 0.0, share / mean * np.exp(-np.abs(z) / mean), 0.0)
        return np.log((1.0 - share - gross) * cores + tail + floor).sum(axis=1) + credit

    table = np.array([evidence(*tail) for tail in _TAILS])
    if table.max() < evidence(0.0, 1.0).max() + EVIDENCE:
        return 1.0
    row, column = np.unravel_index(table.argmax(), table.shape)
    (share, mean), grid = _TAILS[row], np.linspace(0.0, KNEE, 61)
    normal = (1.0 - share) * _normal(grid, _CORES[column])
    knee = grid[normal >= share / mean * np.exp(-grid / mean)].max(initial=0.0)
    return max(float(knee) / KNEE, TIGHTEST)


def _normal(z: Floats, width: Floats) -> Floats:
    return np.exp(-0.5 * (z / width) ** 2) / (width * math.sqrt(2.0 * math.pi))
