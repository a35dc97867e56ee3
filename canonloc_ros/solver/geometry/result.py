"""What the geometry says about each sensor."""

from __future__ import annotations

from dataclasses import dataclass, replace
from enum import IntEnum

import numpy as np

from canonloc_ros.arrays import Bools, Floats, Ints

FITS = 16.0  # another position fits within the noise if it adds less than this to the chi-square
APART = 9.0  # and it is another position if its squared Mahalanobis distance is over this


class Status(IntEnum):
    LOCALIZED = 0
    AMBIGUOUS = 1
    UNLOCALIZABLE = 2


class Reason(IntEnum):
    """Why a sensor has its status, which is the tens digit."""

    NONE = 0
    NO_REDUNDANCY = 1  # too few links to single out a wrong one
    BY_SIDE = 2  # a mirror image fits too, and `side` chose
    HELD = 3  # while tracking: its links alone do not fix it, but its track does
    MIRROR = 10  # its own mirror image fits
    PATCH = 11  # the mirror image of a patch that it belongs to fits
    ANCHOR_MIRROR = 12  # either of those, across anchors: `side` can settle it
    DISPUTED = 13  # its links disagree, and another choice among them fits as well
    NOT_UNIQUE = 14  # rigid, but the links allow separate positions whatever the noise
    OUTVOTED = 15  # so many of its links are rejected that the rest may agree by chance
    VAGUE = 16  # while tracking: its error is as large as its links are long
    REFUTED = 17  # the ranges contradict the site as it was described
    UNCHECKED = 18  # while tracking: its first few readings have not tested each other yet
    FEW_LINKS = 20
    REJECTED_LINKS = 21  # too few links are left without the rejected ones
    LOOSE_NEIGHBOURS = 22  # too few links are left without those to unlocalizable nodes
    NO_ANCHORS = 23  # no chain of links leads to an anchor
    FEW_ANCHORS = 24  # its part can turn about the anchors that it hears
    FLEX = 25  # it belongs to a patch that can move
    SEARCHING = 26  # while tracking: its links may fix it, but no search has placed it yet


@dataclass(frozen=True, eq=False)
class Geometry:
    positions: Floats  # (n, d) as given, but for the mirror images that were taken
    reasons: Ints  # (n,) of Reason
    alternatives: Floats  # (n, d) another position that fits; NaN where none is known
    links: Ints  # (n,) trusted links
    structural: Bools  # (n,) ambiguous for want of trusted links, whatever the noise
    moved: Bools  # (n,) took a mirror image; their neighbours may have given way

    @classmethod
    def of(cls, y: Floats, reasons: Ints, links: Ints) -> Geometry:
        """With nothing moved and no alternatives."""
        flags = np.zeros((2, len(y)), bool)
        return cls(y, reasons, np.full(y.shape, np.nan), links, flags[0], flags[1])

    @property
    def statuses(self) -> Ints:
        """(n,) of Status."""
        return self.reasons // 10

    def updated(self, rows: Ints, other: Geometry) -> Geometry:
        """With these rows replaced by the rows of `other`."""
        columns = {name: column.copy() for name, column in vars(self).items()}
        for name, column in columns.items():
            column[rows] = getattr(other, name)
        return Geometry(**columns)

    def given(self, covariances: Floats) -> Geometry:
        """Without the alternatives that these marginal covariances (n, d, d) already cover."""
        rows = np.flatnonzero((self.statuses == Status.AMBIGUOUS) & ~self.structural)
        if not len(rows):
            return self
        steps = self.alternatives[rows] - self.positions[rows]
        inverses = np.linalg.pinv(covariances[rows], hermitian=True)
        covered = rows[np.einsum("na,nab,nb->n", steps, inverses, steps) < APART]
        reasons, alternatives = self.reasons.copy(), self.alternatives.copy()
        reasons[covered], alternatives[covered] = Reason.NONE, np.nan
        return replace(self, reasons=reasons, alternatives=alternatives)

    def disputed(self, layout: Floats, covariances: Floats) -> Geometry:
        """With the nodes ambiguous that another layout (n, d) puts well outside their ellipse."""
        rows = np.flatnonzero(self.reasons < Reason.BY_SIDE)
        steps = layout[rows] - self.positions[rows]
        inverses = np.linalg.pinv(covariances[rows], hermitian=True)
        far = rows[np.einsum("na,nab,nb->n", steps, inverses, steps) > FITS]
        reasons, alternatives = self.reasons.copy(), self.alternatives.copy()
        reasons[far], alternatives[far] = Reason.DISPUTED, layout[far]
        return replace(self, reasons=reasons, alternatives=alternatives)


@dataclass(frozen=True, eq=False)
class Flip:
    """Another place for some sensors that fits within the noise."""

    nodes: Ints  # (k,)
    images: Floats  # (k, d)
    apart: Bools  # (k,) the nodes that it takes out of their own error ellipse
    excess: float  # its chi-square minus the present one
    plane: tuple[Floats, Floats] | None  # a point and the normal, if it is a mirror across anchors
    reason: Reason
    neighbours: tuple[Ints, Floats] | None = None  # those that give way to it, and where to
