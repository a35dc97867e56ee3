"""The cost that everything in this package minimises or bounds.

Sensors `y` (n x d) are free and anchors are fixed. Link e joins points i_e and j_e, with
difference u_e = p[i_e] - p[j_e], measured range d_e and known out-of-plane separation h_e:

    r_e = |u_e|^2 + h_e^2 - d_e^2          Pi(y) = 1/2 sum w_e r_e^2
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np
from scipy.sparse import csr_matrix
from scipy.sparse.csgraph import connected_components

from canonloc_ros.arrays import Bools, Floats, Ints
from canonloc_ros.cached import cached_property
from canonloc_ros.errors import InputError
from canonloc_ros.solver.weights import link_weights


@dataclass(frozen=True, eq=False)
class Problem:
    """A network in arrays. Points 0..n-1 are sensors and n..n+k-1 are anchors.

    Where every height is known the problem is planar and the heights enter through `rise`.
    Where only some are, it is 3-D and `heights` pins the last coordinate of those sensors.
    """

    n: int
    anchors: Floats  # (k, d)
    i: Ints  # (m,) always a sensor
    j: Ints  # (m,) another sensor or an anchor
    ranges: Floats  # (m,) d_e, with any offset taken off
    sigmas: Floats  # (m,) standard deviation of each range
    weights: Floats  # (m,) w_e >= 0, robust down-weighting included
    rise: Floats  # (m,) h_e
    heights: Floats | None = None  # (n,) NaN where free

    @classmethod
    def build(
        cls,
        n: int,
        anchors: Floats,
        i: Ints,
        j: Ints,
        ranges: Floats,
        sigmas: Floats | float = 1.0,
        *,
        weights: Floats | float | None = None,
        rise: Floats | float = 0.0,
        heights: Floats | None = None,
    ) -> Problem:
        """Links may name their ends in either order, and each needs a sensor at one end.

        Raises InputError for arrays that do not describe such a network.
        """
        anchors, ranges = _numbers("anchors", anchors), _numbers("ranges", ranges)
        if anchors.ndim != 2 or not anchors.shape[1]:
            raise InputError(f"anchors must have the shape (k, d), not {anchors.shape}")
        if ranges.ndim != 1:
            raise InputError(f"ranges must have the shape (m,), not {ranges.shape}")
        first, second = _ends(n, len(anchors), i, j, len(ranges))
        sigmas, rise = _per_link("sigmas", sigmas, ranges), _per_link("rise", rise, ranges)
        if (ranges < 0.0).any():
            raise InputError("ranges must not be negative")
        if weights is None and (sigmas <= 0.0).any():
            raise InputError("sigmas must be positive")
        weights = (
            link_weights(ranges, sigmas)
            if weights is None
            else _per_link("weights", weights, ranges)
        )
        if (weights < 0.0).any():
            raise InputError("weights must not be negative")
        if heights is not None:
            heights = np.asarray(heights, float)
            if heights.shape != (n,) or np.isinf(heights).any():
                raise InputError(f"heights must be {n} numbers, with NaN where one is not known")
        return cls(n, anchors, first, second, ranges, sigmas, weights, rise, heights)

    @property
    def dim(self) -> int:
        return int(self.anchors.shape[1])

    @cached_property
    def targets(self) -> Floats:
        """(m,) what |u_e|^2 should be. Noise can make it negative where there is a rise."""
        return (self.ranges - self.rise) * (self.ranges + self.rise)

    @cached_property
    def pinned(self) -> Bools:
        """(n,) sensors whose last coordinate is fixed."""
        return np.zeros(self.n, bool) if self.heights is None else np.isfinite(self.heights)

    def differences(self, y: Floats) -> Floats:
        """(m, d) the u_e."""
        points = np.concatenate([y, self.anchors])
        return points.take(self.i, axis=0) - points.take(self.j, axis=0)

    def residuals(self, y: Floats) -> Floats:
        """(m,) the r_e."""
        return self._squares(y) - self.targets

    def misfits(self, y: Floats) -> Floats:
        """(m,) distance minus range, in units of length."""
        return self.lengths(y) - self.ranges

    def lengths(self, y: Floats) -> Floats:
        """(m,) the distances, with the rise."""
        return np.sqrt(self._squares(y) + self.rise * self.rise)

    def _squares(self, y: Floats) -> Floats:
        """(m,) the |u_e|^2. Rows of m are summed several times faster than rows of d."""
        points = np.concatenate([y, self.anchors]).T
        u = points.take(self.i, axis=1) - points.take(self.j, axis=1)
        return np.add.reduce(u * u)

    def cost(self, y: Floats) -> float:
        """Pi(y)."""
        return 0.5 * float(self.weights @ self.residuals(y) ** 2)

    def at_nodes(self, values: Floats) -> Floats:
        """(n,) the sum of a value per link over each sensor's links."""
        return np.bincount(self.i, values, self.n) + np.bincount(self.j, values, self.n)[: self.n]

    def weighted(self) -> Problem:
        """With the weights that its ranges and sigmas give."""
        return self.with_terms(self.ranges, self.sigmas, link_weights(self.ranges, self.sigmas))

    def pin(self, y: Floats) -> Floats:
        """A copy of `y` with the known heights in place."""
        y = np.array(y, float)
        if self.heights is not None:
            y[self.pinned, -1] = self.heights[self.pinned]
        return y

    def parts(self) -> Ints:
        """(n,) connected part of each sensor. Anchors do not join parts: the cost separates."""
        inner = (self.j < self.n) & (self.weights > 0)
        ends = np.array([self.i[inner], self.j[inner]], np.int32)
        return _components(self.n, ends.tobytes()).copy()

    def has_links(self, i: Ints, j: Ints) -> bool:
        """Whether these are its links, in this order."""
        pairs = (self.i, i), (self.j, j)
        return all(a is b or (a.dtype == b.dtype and a.tobytes() == b.tobytes()) for a, b in pairs)

    def with_links(self, keep: Bools | Ints) -> Problem:
        """The same points with some of the links."""
        columns = self.i, self.j, self.ranges, self.sigmas, self.weights, self.rise
        i, j, ranges, sigmas, weights, rise = (column[keep] for column in columns)
        return Problem(self.n, self.anchors, i, j, ranges, sigmas, weights, rise, self.heights)

    def with_terms(self, ranges: Floats, sigmas: Floats, weights: Floats) -> Problem:
        """The same links with these (m,)."""
        ends = self.i, self.j
        return Problem(
            self.n, self.anchors, *ends, ranges, sigmas, weights, self.rise, self.heights
        )

    def with_sensors(self, keep: Bools) -> tuple[Problem, Ints]:
        """The problem without the other sensors and their links, and the links that remain."""
        if np.count_nonzero(keep) == self.n:
            return self, np.arange(len(self.i))
        points = np.concatenate([keep, np.ones(len(self.anchors), bool)])
        links = np.flatnonzero(points[self.i] & points[self.j])
        index = np.cumsum(points) - 1
        kept = self.with_links(links)
        heights = None if self.heights is None else self.heights[keep]
        n = int(np.count_nonzero(keep))
        return replace(kept, n=n, i=index[kept.i], j=index[kept.j], heights=heights), links

    def copies(self, count: int) -> Problem:
        """This many side by side, each with anchors of its own, to be solved at once."""
        n, k, m = self.n, len(self.anchors), len(self.i)
        copy, links = np.divmod(np.arange(count * m), m)
        whole = self.with_links(links)
        i = whole.i + n * copy
        j = whole.j + np.where(whole.j < n, n * copy, n * (count - 1) + k * copy)
        heights = None if self.heights is None else np.tile(self.heights, count)
        anchors = np.tile(self.anchors, (count, 1))
        return replace(whole, n=count * n, anchors=anchors, i=i, j=j, heights=heights)

    def around(self, sensors: Ints, y: Floats) -> tuple[Problem, Ints]:
        """The problem of these sensors while the others stay at `y`, and the links that remain."""
        points, n = np.concatenate([y, self.anchors]), len(sensors)
        index = np.arange(n, n + len(points))
        index[sensors] = np.arange(n)
        i, j = index.take(self.i), index.take(self.j)
        links = np.flatnonzero((i < n) | (j < n))
        i, j = np.minimum(i[links], j[links]), np.maximum(i[links], j[links])
        held, numbers = np.unique(j[j >= n], return_inverse=True)
        j[j >= n] = n + numbers
        heights = None if self.heights is None else self.heights[sensors]
        part = self.with_links(links)
        return replace(part, n=n, anchors=points[held - n], i=i, j=j, heights=heights), links


@lru_cache(2)
def _components(n: int, ends: bytes) -> Ints:
    """Remembered, since a step asks several times about the same links."""
    i, j = np.frombuffer(ends, np.int32).reshape(2, -1)
    if not len(i):
        return np.arange(n)
    starts = np.append(0, np.bincount(i, minlength=n).cumsum()).astype(np.int32)
    graph = csr_matrix((np.ones(len(i)), j[np.argsort(i, kind="stable")], starts), shape=(n, n))
    return connected_components(graph, directed=False)[1].astype(np.intp)


def _numbers(name: str, values: object) -> Floats:
    try:
        numbers = np.asarray(values, float)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must be numbers: {error}") from None
    if not np.isfinite(numbers).all():
        raise InputError(f"{name} must be finite")
    return numbers


def _per_link(name: str, values: object, ranges: Floats) -> Floats:
    numbers = _numbers(name, values)
    if numbers.shape not in ((), (1,), ranges.shape):
        raise InputError(f"{name} must be one number or one per link, not {numbers.shape}")
    return np.zeros(len(ranges)) + numbers


def _ends(n: int, anchors: int, i: Ints, j: Ints, links: int) -> tuple[Ints, Ints]:
    """The lower and the higher end of each link."""
    if not isinstance(n, int | np.integer) or n < 0:
        raise InputError(f"n must be the number of sensors, not {n!r}")
    given = np.asarray(i), np.asarray(j)
    if any(end.shape != (links,) for end in given):
        raise InputError(f"i and j must each name one point for each of the {links} ranges")
    if any(end.dtype.kind not in "iu" and (_numbers("i and j", end) % 1).any() for end in given):
        raise InputError("i and j must be whole numbers")
    first, second = np.minimum(*given).astype(np.intp), np.maximum(*given).astype(np.intp)
    if links and (first.min() < 0 or second.max() >= n + anchors):
        raise InputError(f"i and j must lie between 0 and {n + anchors - 1}")
    faulty = first >= n
    if faulty.any():
        raise InputError(f"link {faulty.argmax()} must have a sensor at one end")
    return first, second
