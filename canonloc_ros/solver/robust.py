"""The robust loss, and the factor by which it scales a link's weight.

Both take misfits in units of the noise. Minimising the quartic cost with weights times `trust`,
over and over, descends on the sum of `loss`, so each inner problem is still the canonical dual.
The loss is bounded: a range that is far too long or too short has no pull at all.
"""

from __future__ import annotations

import math

import numpy as np

from canonloc_ros.arrays import Floats

KNEE = 3.0  # the misfit that halves a link's trust
SATURATION = KNEE**2 * math.pi / 2  # the loss of a link that is plainly wrong
TRUSTED = 0.25  # a link with less trust than this is rejected: it holds no node in place


def trust(z: Floats) -> Floats:
    """1 / (1 + (z / KNEE)^4), from 1 down to 0."""
    square = z * z / KNEE**2
    return 1.0 / (1.0 + square * square)


def loss(z: Floats) -> Floats:
    """Like z^2 for small z, so that its sum is a chi-square, and never above SATURATION."""
    return KNEE**2 * np.arctan(z * z / KNEE**2)


def penalty(z: Floats) -> Floats:
    """`loss`, for choosing between fits that reject different links; z > 0 is a short range.

    A blocked path reads long and nothing as common reads short, so a short outlier costs half as
    much again.
    """
    return loss(z) + 0.5 * SATURATION * (1.0 - trust(z)) ** 2 * (z > 0.0)
