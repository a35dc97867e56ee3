"""What has been proved about one cost."""

from __future__ import annotations

from dataclasses import dataclass

from canonloc_ros.arrays import Floats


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

    @property
    def gap(self) -> float:
        return self.cost - self.lower_bound
