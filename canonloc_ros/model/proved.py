"""What a certificate proves about each node of an estimate."""

from __future__ import annotations

import numpy as np

from canonloc_ros.arrays import Bools
from canonloc_ros.model.estimate import Estimate
from canonloc_ros.solver.certify.ellipses import within_ellipses
from canonloc_ros.solver.certify.result import Certificate


def within_ellipse(estimate: Estimate, certificate: Certificate | None = None) -> Bools:
    """(n,) the nodes that are certified, or have the global optimum within their 95 % ellipse.

    `certificate` is a deeper one of the same solve, in place of the estimate's own. It is about
    antennas, so a body never counts.
    """
    problem, solved, d = estimate.problem, estimate.solved, estimate.problem.dim
    within = np.zeros(len(estimate.ids), bool)
    if len(solved):
        origin = np.zeros(d) if estimate.origin is None else estimate.origin
        if estimate.origin is None and len(problem.anchors):
            origin = estimate.anchors[0, :d] - problem.anchors[0]
        y, covariances = estimate.positions[solved, :d] - origin, estimate.covariances[solved]
        within[solved] = within_ellipses(
            certificate or estimate.certificate, y, covariances[:, :d, :d]
        )
    within[list(estimate.bodies)] = False
    return within
