"""The median, for the code of every step: NumPy's takes several times as long on few values."""

from __future__ import annotations

import numpy as np

from canonloc_ros.arrays import Floats

MAD = 1.4826  # a normal's sigma over its median absolute deviation
FEW = 64  # values that Python sorts sooner than NumPy can start to


def median(values: Floats) -> float:
    """Of one or more numbers, none of which is NaN."""
    middle = len(values) // 2
    if len(values) <= FEW:
        listed = sorted(values.tolist())
        return 0.5 * (listed[middle] + listed[~middle])
    ranked = np.partition(values, middle)
    below = ranked[middle] if len(values) % 2 else ranked[:middle].max()
    return 0.5 * float(below + ranked[middle])
