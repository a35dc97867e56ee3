"""The loss that the search judges layouts by when links may be grossly wrong (Geman-McClure).

It is bounded, so a wrong link costs the same however wrong it is, and cannot buy a fold.
"""

from __future__ import annotations

import numpy as np

from canonloc_ros.arrays import Floats

WIDTH = 3.5  # in units of the noise; a rejected link then costs as much as 3.5 sigma would


def bounded(squares: Floats, width: Floats | float) -> Floats:
    """Half of `squares` while they are small, and never over half the square of `width`."""
    return 0.5 * squares / (1.0 + squares / np.square(width))


def trust(squares: Floats, width: Floats | float) -> Floats:
    """The weight, between 0 and 1, under which least squares has the slope of `bounded`."""
    return (1.0 + squares / np.square(width)) ** -2
