"""Keys in a sorted array."""

from __future__ import annotations

import numpy as np

from canonloc_ros.arrays import Bools, Ints


def look_up(known: Ints, keys: Ints) -> tuple[Ints, Bools]:
    """The place of each key among the sorted `known` ones, and whether it is there at all."""
    if not len(known):
        return np.zeros(len(keys), np.intp), np.zeros(len(keys), bool)
    if len(known) == len(keys) and known.tobytes() == keys.tobytes():  # as in most steps
        return np.arange(len(keys)), known == keys
    places = np.minimum(known.searchsorted(keys), len(known) - 1)
    return places, known.take(places) == keys
