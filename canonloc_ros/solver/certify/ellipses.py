"""Whether a certificate confines the global optimum to each sensor's own confidence ellipse."""

from __future__ import annotations

import numpy as np
from scipy.special import chdtri

from canonloc_ros.arrays import Bools, Floats
from canonloc_ros.solver.certify.expansion import squares
from canonloc_ros.solver.certify.result import Certificate

LEVEL = 0.95


def within_ellipses(certificate: Certificate, y: Floats, covariances: Floats) -> Bools:
    """(n,) for ellipses about `y` (n, d) with these covariances (n, d, d).

    A certified sensor counts, since it stands at an optimum itself. A last coordinate without
    variance is a known height, and leaves an ellipse in the plane.
    """
    within = np.array([v == "certified" for v in certificate.verdicts], bool)
    within &= not certificate.improved
    if within.all():
        return within
    open_ = ~within & np.isfinite(certificate.radii) & np.isfinite(covariances).all(axis=(1, 2))
    if not open_.any():
        return within
    whitening = _whitening(covariances[open_])
    balls = certificate.radii[open_, None, None] ** 2 * np.eye(y.shape[1])
    reach = _reach(whitening, (certificate.positions - y)[open_], balls)
    if (found := certificate.ellipsoids) is not None:
        reach = np.fmin(reach, _reach(whitening, (found.centres - y)[open_], found.shapes[open_]))
    within[open_] = reach <= 1.0
    return within


def _whitening(covariances: Floats) -> Floats:
    """(n, d, d) the maps that make each ellipse the unit ball. NaN where it is degenerate."""
    dim, blocks = covariances.shape[1], covariances.copy()
    level = blocks[:, -1, -1] == 0.0
    blocks[level, -1, -1] = blocks[level, 0, 0]
    values, axes = np.linalg.eigh(blocks)
    values = np.where(values > 0.0, values, np.nan) * chdtri(dim - level, 1.0 - LEVEL)[:, None]
    whitening = (axes / np.sqrt(values)[:, None]).transpose(0, 2, 1)
    whitening[level, :, -1] = 0.0
    return whitening


def _reach(whitening: Floats, centres: Floats, shapes: Floats) -> Floats:
    """(n,) a bound on how far each whitened ellipsoid extends from the origin."""
    shapes = whitening @ shapes @ whitening.transpose(0, 2, 1)
    known = np.isfinite(shapes).all(axis=(1, 2))
    widths = np.full(len(shapes), np.inf)
    widths[known] = np.sqrt(np.abs(np.linalg.eigvalsh(shapes[known])[:, -1]))
    return np.sqrt(squares(np.einsum("nab,nb->na", whitening, centres))) + widths
