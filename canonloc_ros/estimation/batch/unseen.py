"""Errors that the fit leaves out, as columns of how far each would move the state at one sigma."""

from __future__ import annotations

import math

import numpy as np
from scipy import sparse
from scipy.ndimage import gaussian_filter1d

from canonloc_ros.arrays import Floats
from canonloc_ros.estimation.batch.adjustment import Adjustment
from canonloc_ros.estimation.batch.banded import Bordered
from canonloc_ros.estimation.batch.obstacles import suspected
from canonloc_ros.estimation.batch.site import FRESH
from canonloc_ros.estimation.batch.terms import WHEELS
from canonloc_ros.estimation.blocked_links import EARLIER
from canonloc_ros.estimation.link_prior import through_floor
from canonloc_ros.model.noise import WANDER_SHARE
from canonloc_ros.model.tail import SIZE

MISTAKEN = 0.3  # the root of the chance that a scale is the wheels', where only its prior decides
DESPIKED = 0.45  # the variance of the median of three standard normals
FAINT = 0.01  # of its root weight: what a blocked reading still holds, lest nothing hold its node


def of_the_site(fit: Adjustment) -> Floats:
    """Errors that last throughout.

    They are those of `LinkPrior.unmodelled`, and an offset per device. Errors wander with an
    antenna's bearing and surroundings, so the links of one device may share theirs, and its walls.
    And without anchors, a scale that was laid on the ranges may be the wheels' after all.
    """
    assert fit.links is not None
    site, unknowns, ends = fit.site, fit.unknowns, fit.linked.ends
    wander = sum(w.overall[0] for w in fit.levels[-2:])
    links, floor = np.arange(ends.shape[1]), np.zeros(ends.shape[1])
    devices = np.zeros((len(links), len(fit.points)))
    devices[links, ends] = math.sqrt(0.5 * WANDER_SHARE * site.noise * wander + fit.links.walls)
    if site.dim == 3:
        places = [site.nodes[k].given for k in site.owners[fit.points[ends[1]]]]
        heights = np.array([place.positions[0, 2] if place else 0.0 for place in places])
        floor = through_floor(heights, ends[1] >= fit.movers, site.length)
    offsets = np.pad(np.hstack([devices, fit.links.unmodelled(floor)]), ((EARLIER, 0), (0, 0)))
    pulls = np.zeros((len(fit.state), offsets.shape[1]))
    pulls[unknowns.constants] = fit.information @ offsets
    wheels = np.zeros((len(fit.state), 1))
    wheels[unknowns.first_bias : unknowns.constants[0] : 4] = MISTAKEN
    wheels *= fit.links.applied.scale / WHEELS[1] ** 2
    return fit.response(np.hstack([pulls, wheels]))


def of_the_place(fit: Adjustment) -> Floats:
    """Errors that differ from place to place along a path. The columns run over the knots.

    The fit takes a link's lasting error as one number, and a long path seems to pin it down. But
    multipath belongs to the place, and what of it passes for motion leaves no residual. So the
    paths alone take up each link's lasting error, the obstacles that it may have, and an error
    that each device's links share.
    """
    assert fit.links is not None
    site, unknowns, design, m = fit.site, fit.unknowns, fit.design, len(fit.trust)
    own = fit.links.variance + (suspected(fit) if fit.robust else np.zeros(m))
    columns = np.append(site.links[1], site.links[0].shape[1] + fit.linked.ends[:, site.links[1]])
    sigmas = np.sqrt(np.append(own, 0.5 * _misfits(fit))) * np.tile(fit.clear * fit.roots, 3)
    errors = sparse.csr_matrix((sigmas, (np.tile(np.arange(m), 3), columns)))
    knots = np.flatnonzero(unknowns.free[: unknowns.banded] < unknowns.first_wander)
    kept = np.append(np.maximum(fit.clear, FAINT), np.ones(design.shape[0] - m))
    design = sparse.diags(kept) @ design[:, knots]
    factor = Bordered(fit.damped(design.T @ design, knots), len(knots))
    shifts = np.zeros((unknowns.first_wander, errors.shape[1]))
    shifts[unknowns.free[knots]] = factor.in_band((design[:m].T @ errors).toarray())
    return shifts


def _misfits(fit: Adjustment) -> Floats:
    """(2, m) the variance of the errors that last, on the links of each end around that time.

    What a device's links share is taken to be as large as what is seen of them, blocked ones too.
    It comes from their mean size, up to that of a gross error, lest one link speak for all.
    """
    site, sizes = fit.site, np.abs(fit.site.despiked(fit.residuals()))
    sizes = np.minimum(sizes, SIZE * site.length)
    means = np.zeros(site.ends.shape)
    for k in fit.unknowns.members:
        rows, sides = np.nonzero(np.equal(site.carriers.T, k))
        if links := len(np.unique(site.links[1][rows])):
            means[sides, rows] = gaussian_filter1d(sizes[rows], FRESH * links)
    return np.maximum(0.5 * math.pi * means**2 - DESPIKED * fit.white * site.variances, 0.0)
