"""A window as one perturbed canonical dual, and what that proves of its path.

The unknowns z are the path and the links' errors. Their Gaussian prior is the perturbation: its
information is rho, and its mean is y_k. Each reading has the squared length of its difference u as
its measure, over twice that length so that it is in metres:

    xi_e = (design z - observed)_e + c_e |u_e - ubar_e|^2           c_e = 1 / (2 length_e)
    Pi(z) = 1/2 sum xi_e^2 / white_e + 1/2 (z - y_k)' rho (z - y_k)

`Regression` takes the primal-dual Newton step from zero stress. Its multipliers alpha give the
stresses s = -c alpha, and its solution zhat is where Xi(z, s) is least but for the curvature G(s).
With K the prior covariance of the differences, and delta = uhat - ubar that step,

    Pi_d(s) = 1/2 r' S^-1 r + 1/2 delta' (diag(2 s)^-1 + K)^-1 delta  <=  min Pi

wherever G(s) + rho is positive definite. That is tested on K, which needs no inverse.

Ruan and Gao, "Global Optimal Solutions to General Sensor Network Localization Problem".
"""

from __future__ import annotations

import math

import numpy as np

from canonloc_ros.arrays import Floats
from canonloc_ros.errors import SolverError
from canonloc_ros.estimation.regression import Regression
from canonloc_ros.model.estimate import WindowDual
from canonloc_ros.model.gaussian import Gaussian, Innovation
from canonloc_ros.solver.linear.blocks import identity

MARGIN = 1e-6  # the share of rho that the definiteness test keeps back against rounding


def window_dual(solved: Regression) -> WindowDual:
    """Pi at the solution, and Pi_d at its stresses."""
    window, linear = solved.window, solved.linear
    (m, _), d = linear.path.shape, window.shares.shape[1]
    # Row e d + a takes the nodes' coordinates to axis a of reading e's difference.
    differences = (window.signs[:, None, :, None] * identity(d)[:, None]).reshape(m, d, -1)
    steps = (differences @ (solved.path - linear.path)[:, :, None])[:, :, 0]
    bends = linear.curvatures * np.add.reduce(steps * steps, 1)
    primal = solved.cost + float(bends @ (0.5 * bends / solved.white - solved.multipliers))
    covariance = solved.prior_covariance(differences.reshape(m * d, -1), np.arange(m).repeat(d))
    stresses = (-linear.curvatures * solved.multipliers).repeat(d)
    dual = solved.cost + _least(covariance, 2.0 * stresses, steps.ravel())
    return WindowDual(primal, dual, m, primal - dual)


def _least(covariance: Floats, curvatures: Floats, steps: Floats) -> float:
    """The minimum over D of 1/2 D' K^-1 D + 1/2 sum t (step + D)^2; -inf unless it is convex.

    A positive curvature t acts as a measurement of D. The negative ones must not outweigh the
    information that there is then.
    """
    order, split = (-curvatures).argsort(), int(np.count_nonzero(curvatures > 0.0))
    roots, pulled, pushed = np.sqrt(np.abs(curvatures[order])), slice(split), slice(split, None)
    scaled, steps = covariance.take(order, 0).take(order, 1) * roots * roots[:, None], steps[order]
    errors, unit = roots * steps, identity(len(roots))
    try:
        held = Innovation(errors[pulled], unit[pulled, pulled] + scaled[pulled, pulled])
        rest = held.posterior(
            Gaussian(-errors[pushed], scaled[pushed, pushed]), scaled[pulled, pushed]
        )
        freed = Innovation(rest.mean, (1.0 - MARGIN) * unit[pushed, pushed] - rest.covariance)
    except SolverError:
        return -math.inf
    return held.cost - freed.cost
