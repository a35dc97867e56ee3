"""Other layouts that a search has met. The nodes that differ in one that fits are ambiguous."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from canonloc_ros.arrays import Floats
from canonloc_ros.estimation.locate import Location
from canonloc_ros.solver.dual import minimize
from canonloc_ros.solver.geometry import Reason
from canonloc_ros.solver.geometry.result import APART, FITS


def with_rivals(location: Location, layouts: Sequence[Floats]) -> Location:
    """`layouts` have a row for each of the location's sensors."""
    problem, solved, geometry = location.problem, location.solved, location.geometry
    y, reasons, alternatives = (
        location.positions[solved],
        geometry.reasons.copy(),
        geometry.alternatives.copy(),
    )
    for layout in layouts:
        start = np.where(np.isnan(layout[solved]), y, layout[solved])
        other = minimize(problem, start, verify=False).positions
        information = np.linalg.pinv(location.covariances[solved], hermitian=True)
        apart = np.einsum("na,nab,nb->n", other - y, information, other - y) > APART
        # Parts are separate problems, so each has its own chi-square.
        parts = problem.parts()
        excess = problem.weights * (problem.residuals(other) ** 2 - problem.residuals(y) ** 2)
        fits = np.bincount(parts[problem.i], excess, problem.n)[parts] < FITS
        marked = apart & fits & (reasons[solved] < Reason.BY_SIDE)
        reasons[solved[marked]], alternatives[solved[marked]] = Reason.PATCH, other[marked]
    return replace(location, geometry=replace(geometry, reasons=reasons, alternatives=alternatives))
