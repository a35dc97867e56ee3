"""What has been proved about one cost."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from canonloc_ros.arrays import Bools, Floats


@dataclass(frozen=True, eq=False)
class Ellipsoids:
    """One per sensor: the points p with (p - centre)' shape^-1 (p - centre) <= 1. NaN if none."""

    centres: Floats  # (n, d)
    shapes: Floats  # (n, d, d)

    @classmethod
    def unknown(cls, n: int, dim: int) -> Ellipsoids:
        return cls(np.full((n, dim), np.nan), np.full((n, dim, dim), np.nan))

    def take(self, others: Ellipsoids, chosen: Bools) -> Ellipsoids:
        """The others where chosen, and else these."""
        return Ellipsoids(
            np.where(chosen[:, None], others.centres, self.centres),
            np.where(chosen[:, None, None], others.shapes, self.shapes),
        )


@dataclass(frozen=True, eq=False)
class Certificate:
    """A verdict on `positions` for the ranges alone, with no motion prior."""

    verdict: str  # certified, bounded or unknown: the weakest over the connected parts
    reason: str  # what proved it, or why nothing did
    positions: Floats  # (n, d) the point that the verdict is about
    cost: float  # Pi(positions)
    lower_bound: float  # no configuration costs less; 0 where nothing better is known
    verdicts: tuple[str, ...]  # (n,) the verdict on each sensor's part
    radii: Floats  # (n,) every global optimum lies this close to positions; inf if unknown
    eigenvalue: float  # smallest eigenvalue of the matrix tested last; NaN if none
    tolerance: float  # how far cost may exceed the optimum under "certified"
    improved: bool  # positions is a better basin than the point that was given
    seconds: float
    level: str = ""  # the deepest level that proved something: a, b or c; "" if none did
    ellipsoids: Ellipsoids | None = None  # hold every global optimum, more tightly than the radii
    rivals: tuple[Floats, ...] = ()  # (n, d) other local minima that the search met, best first

    @property
    def gap(self) -> float:
        return self.cost - self.lower_bound
