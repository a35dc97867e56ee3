"""Weights of the quartic cost from range noise."""

from __future__ import annotations

import numpy as np

from canonloc_ros.arrays import Floats

SHORTEST = 3.0  # in sigmas: a shorter range weighs as much as one of this length


def link_weights(ranges: Floats, sigmas: Floats) -> Floats:
    """The inverse variance of each squared range, which makes twice the cost a chi-square.

    A reading within a few sigmas of zero says little on how long the link is, and its own
    variance would overrate it, so the weight is capped there. The cap looks at no other link.
    """
    variances = sigmas * sigmas
    squares = np.maximum(ranges * ranges, SHORTEST**2 * variances)
    return 1.0 / (variances * (4.0 * squares + 2.0 * variances))


def likelihood_weights(ranges: Floats, lengths: Floats, sigmas: Floats) -> Floats:
    """The weights that give the quartic cost the gradient of the range likelihood at `lengths`.

    Weights from the ranges alone would favour the readings that happen to be short, and shrink a
    noisy network.
    """
    return link_weights(np.sqrt(0.5 * lengths * (lengths + ranges)), sigmas)
