"""An analysis by CHOLMOD that outlasts changes of the links.

An analysis costs more than two factors, and one new link calls for another. So it is made with
room for the pairs that are nearly as close as the linked ones. Their blocks are zero until a link
comes, which leaves every factor exact.
"""

from __future__ import annotations

import numpy as np
from scipy.spatial import cKDTree

from canonloc_ros.arrays import Ints
from canonloc_ros.solver.linear.pairs import Pairs
from canonloc_ros.solver.linear.sparse import Cholmod
from canonloc_ros.solver.lookup import look_up

LONG = 0.99  # the quantile of the links' lengths that stands for the radio range
REACH = 1.15  # in radio ranges; further room costs more in each factor than it saves in analyses
ROOMIEST = 1.6  # pairs per link
SAMPLE = 100  # sensors whose neighbours are counted to foresee the number of pairs


class Reserve:
    def __init__(self, pairs: Pairs) -> None:
        keys = np.sort(np.append(pairs.keys, _near(pairs)))
        self._keys = keys[np.diff(keys, prepend=-1) > 0]
        self._pairs = Pairs(pairs.n, pairs.block, *np.divmod(self._keys, pairs.n))
        self._whole = Cholmod(pairs.size, *self._pairs.entries)

    def storage(self, pairs: Pairs) -> Cholmod | None:
        """The storage for these pairs, unless one has no room or most of the room would be idle."""
        keys = pairs.keys
        if len(self._keys) - len(keys) > ROOMIEST * len(keys):
            return None
        slots, known = look_up(self._keys, keys)
        return self._whole.part(self._pairs.entries_of(slots)) if known.all() else None


def _near(pairs: Pairs) -> Ints:
    """The keys of the pairs within reach; none where distance is not what decides on a link."""
    places, none = pairs.places, np.zeros(0, np.intp)
    if places is None or not np.abs(places).max() < 1e100:  # a tree would overflow
        return none
    spans = places.take(pairs.low, axis=0) - places.take(pairs.high, axis=0)
    squares = np.einsum("ed,ed->e", spans, spans)
    rank = int(LONG * len(squares))
    reach, tree = REACH * np.sqrt(np.partition(squares, rank)[rank]), cKDTree(places)
    around = tree.query_ball_point(places[:: pairs.n // SAMPLE + 1], reach, return_length=True)
    if (around.mean() - 1.0) * pairs.n > 2.0 * ROOMIEST * len(squares):
        return none
    low, high = tree.query_pairs(reach, output_type="ndarray").T
    return low * pairs.n + high if len(low) <= ROOMIEST * len(squares) else none
