"""Weights of the quartic cost from range noise."""

from __future__ import annotations

from canonloc_ros.arrays import Floats


def link_weights(ranges: Floats, sigmas: Floats) -> Floats:
    """The inverse variance of each squared range, which makes twice the cost a chi-square."""
    variances = sigmas * sigmas
    return 1.0 / (variances * (4.0 * ranges * ranges + 2.0 * variances))
