"""Noise levels, from the misfits that a fit leaves.

A fit absorbs part of each error. The rest, the redundancy f = 1 - leverage, shows in the misfit,
whose variance is f sigma^2. So a variance is a sum of squares over its degrees of freedom, which is
restricted maximum likelihood, or MacKay's evidence update. Every level of the model is learnt by
this one rule: white noise, errors that wander, and process noise.

MacKay, "Bayesian interpolation", Neural Computation 4, 1992.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from scipy.special import chdtri

from canonloc_ros.arrays import Floats

ASSUMED = 0.01  # prior noise as a share of the typical range: 0.1 m at 10 m, as UWB has
PLAUSIBLE = 0.025  # the most lasting error that sound radios have, in typical ranges
LASTING_SHARE = 0.25  # prior variance of a lasting error, over that of a stated noise
WANDER_SHARE = 0.05  # and of the wander; where there is any, a second of readings shows it
LEAST_SHARE = 0.05  # of the noise's variance: no less is taken to last, nor to average out
RECENT = 0.8  # share that a running sum of errors keeps at each instant: half a second at 10 Hz
PRIOR_FREEDOM = 2.0  # degrees of freedom that it takes to believe in less noise than the prior's
FLOOR = 1e-8  # of the prior variance; exact ranges would otherwise give infinite weights
LEAST_FREEDOM = 0.5  # below it no link counts as redundant
FAINT = 0.01  # degrees of freedom below which a sum of squares is rounding
POOR = 1e-3  # a chi-square less likely than this refutes the noise that it was taken under
SAMPLE = 20_000  # links that suffice to tell how noise grows with range

_FREEDOMS = np.geomspace(LEAST_FREEDOM, 1e9, 1000)
_LIMITS = chdtri(_FREEDOMS, POOR)  # a table, since the function takes a microsecond for each link

# The constant part's share of the variance at the typical range, and its prior. Most radios have
# constant noise, and the rest mostly proportional.
_SHARES = np.array([1.0, 0.8, 0.6, 0.4, 0.2, 0.08, 0.02, 0.004])
_SHARE_ODDS = np.array([12.0, 1.0, 1.0, 1.0, 1.0, 1.0, 1.0, 4.0])


@dataclass(frozen=True)
class Noise:
    """A range d has the standard deviation hypot(sigma, relative d)."""

    sigma: float = 1.0
    relative: float = 0.0

    def at(self, lengths: Floats) -> Floats:
        return np.sqrt(self.sigma**2 + (self.relative * lengths) ** 2)

    def times(self, factor: float) -> Noise:
        return Noise(factor * self.sigma, factor * self.relative)


def level(squares: Floats | float, freedom: Floats | float, stated: bool = False) -> Floats:
    """A variance as a multiple of its prior, from a sum of squares in the prior's units.

    The prior stands until the data refute it. Too little noise is the dangerous error, so the
    level rises at once and falls reluctantly. A `stated` noise never falls.
    """
    least = squares / np.maximum(freedom, FAINT)
    if stated:
        return np.where(squares > np.interp(freedom, _FREEDOMS, _LIMITS), least, 1.0)
    spare = freedom - PRIOR_FREEDOM
    most = np.where(spare > 0.0, np.maximum(squares / np.maximum(spare, 1e-9), FLOOR), np.inf)
    return np.minimum(np.maximum(least, 1.0), np.maximum(most, least))


def log_prior(levels: Floats | float) -> Floats:
    """Of levels from `level`, up to a constant: Laplace in the logarithm."""
    return -0.25 * PRIOR_FREEDOM * np.abs(np.log(levels))


def inflation(freedom: float) -> float:
    """The factor on a variance that allows for its own error: that of Student's t."""
    return 1.0 + 2.0 / max(freedom, LEAST_FREEDOM)


def constant_share(errors: Floats, spreads: Floats, trust: Floats, growth: Floats) -> float:
    """How much of the variance at the typical range does not grow with the range.

    From (m,) leave-one-out errors and the variances of their predictions, both in units of the
    noise at the typical range. `growth` is the squared range over the typical one.
    """
    sample = slice(None, None, 1 + len(errors) // SAMPLE)
    errors, spreads, trust, growth = errors[sample], spreads[sample], trust[sample], growth[sample]
    variances = _SHARES[:, None] + (1.0 - _SHARES[:, None]) * growth + spreads
    squares = np.maximum((trust * errors**2 / variances).sum(axis=1), FLOOR * trust.sum())
    evidence = -0.5 * (trust.sum() * np.log(squares) + np.log(variances) @ trust)
    odds = _SHARE_ODDS * np.exp(evidence - evidence.max())
    return min(float(odds @ np.sqrt(_SHARES) / odds.sum()) ** 2, 1.0)


def shaped(sigma: float, share: float, length: float) -> Noise:
    """The noise that is `sigma` at this length, with this constant share."""
    return Noise(sigma * math.sqrt(share), sigma * math.sqrt(1.0 - share) / length)
