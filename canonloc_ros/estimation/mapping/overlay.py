"""Adds the map to an Estimate for which the tracks took every placed device as an exact anchor."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from canonloc_ros.advice.survey import DOUBTFUL, calibrated
from canonloc_ros.arrays import Floats
from canonloc_ros.estimation.batch import Path
from canonloc_ros.estimation.report import VAGUE
from canonloc_ros.model.estimate import AMBIGUOUS, LOCALIZED, Estimate
from canonloc_ros.model.site_map import SiteMap

RIGID = 0.01  # links' worth of pull with which a node follows the map where no link says otherwise


def with_doubt(estimate: Estimate, site: SiteMap) -> Estimate:
    """With what the map's error does to each node, to first order.

    That is the "consider" covariance of a Schmidt-Kalman filter. A node moves with the map as a
    whole, and beyond that as the least-squares fit of its links to anchors does.
    """
    rows = np.flatnonzero(np.isfinite(estimate.positions[:, 0]))
    if not len(rows) or not site.covariance.any():
        return estimate
    gains, turn, lengths = _gains(estimate, site)
    n, d = estimate.positions.shape
    gains = np.concatenate([gains, np.broadcast_to(turn, (n, 1, len(turn)))], axis=1)
    added = gains @ site.covariance @ gains.transpose(0, 2, 1)
    covariances = estimate.covariances + added[:, :d, :d]
    assert estimate.pose_covariances is not None and estimate.fresh is not None
    assert estimate.yaws is not None
    vague = np.einsum("naa->n", added[:, :2, :2]) > (VAGUE * lengths) ** 2
    vague &= np.array(estimate.statuses) == LOCALIZED
    lost = {estimate.ids[k] for k in np.flatnonzero(vague)}
    return replace(
        estimate,
        covariances=covariances,
        pose_covariances=estimate.pose_covariances + added,
        statuses=tuple(
            AMBIGUOUS if v else s for v, s in zip(vague, estimate.statuses, strict=True)
        ),
        reasons=tuple(DOUBTFUL if v else r for v, r in zip(vague, estimate.reasons, strict=True)),
        fresh=estimate.fresh & ~vague,
        yaws=np.where(vague, np.nan, estimate.yaws),
        odometry_frames={
            k: v for k, v in (estimate.odometry_frames or {}).items() if k not in lost
        },
    )


def _gains(estimate: Estimate, site: SiteMap) -> tuple[Floats, Floats, Floats]:
    """How the nodes (n, d, k d) and their yaw (k d,) follow the map, and their links' lengths."""
    (n, d), links, k = estimate.positions.shape, estimate.links, len(site.ids)
    positions = np.nan_to_num(estimate.positions)
    free = estimate.covariances.diagonal(axis1=1, axis2=2) > 0.0  # a known height stays
    rigid, turn = site.carrying(positions)
    rigid = rigid * free[:, :, None]
    index = {name: row for row, name in enumerate(site.ids)}
    devices = np.array([index.get(name, -1) for name in estimate.names], np.intp)[links.second]
    points = np.concatenate([positions, estimate.anchors])
    spokes = points[links.first] - points[links.second]
    slopes = spokes / np.maximum(np.linalg.norm(spokes, axis=1), 1e-300)[:, None]
    weights = links.trust / links.sigmas**2
    usual = float(np.mean(links.sigmas**-2)) if len(weights) else 1.0
    normals, pulls = np.tile(RIGID * usual * np.eye(d), (n, 1, 1)), np.zeros((n, k, d, d))
    outer = weights[:, None, None] * slopes[:, :, None] * slopes[:, None]
    among, mapped = links.second < n, devices >= 0
    # A link to another node holds to the map as a whole, and one to an anchor to that anchor.
    held = normals.copy()
    for end in (links.first, links.second):
        np.add.at(held, end[among], outer[among])
    np.add.at(normals, links.first[~among], outer[~among])
    np.add.at(pulls, (links.first[mapped], devices[mapped]), outer[mapped])
    normals += held - RIGID * usual * np.eye(d)
    normals = np.where(free[:, :, None] & free[:, None], normals, usual * np.eye(d))
    pulls = (pulls.transpose(0, 2, 1, 3).reshape(n, d, k * d) + held @ rigid) * free[:, :, None]
    counts = np.bincount(links.first, minlength=n)
    lengths = np.bincount(links.first, links.ranges, n) / np.maximum(counts, 1)
    return np.linalg.solve(normals, pulls), turn, np.where(counts > 0, lengths, np.inf)


def with_calibration(estimate: Estimate, offsets: Mapping[str, float], scale: float) -> Estimate:
    """With what was taken off the ranges before the tracks saw them."""
    if not offsets and scale == 1.0:
        return estimate
    own = estimate.offsets
    return replace(
        estimate,
        offsets={k: offsets.get(k, 0.0) + scale * own.get(k, 0.0) for k in {**offsets, **own}},
        scale=scale * estimate.scale,
        advice=(*estimate.advice, *calibrated(list(offsets.values()), scale)),
    )


def with_map(
    estimate: Estimate,
    site: SiteMap,
    still: Sequence[str],
    ages: Floats,
    timeout: float,
    unplaced: Mapping[str, Path | str],
) -> Estimate:
    """With the anchors where the map has them, and the `still` ones among them as nodes.

    `ages` are the anchors'. `unplaced` has what is known of the other still devices, or else why
    nothing is.
    """
    (n, d), index = estimate.positions.shape, {name: k for k, name in enumerate(site.ids)}
    anchors = estimate.anchors.copy()
    for row, name in enumerate(estimate.anchor_ids):
        if name in index:
            anchors[row] = site.positions[index[name]]
    is_node = np.array([name in still for name in estimate.anchor_ids], bool)
    names, count = np.array(estimate.anchor_ids, object), int(is_node.sum())
    order = np.argsort(np.argsort(np.append(np.zeros(n), ~is_node), kind="stable"))
    covariances = site.covariances[[index[name] for name in names[is_node]]]
    rest = {
        "positions": anchors[is_node],
        "covariances": covariances,
        "ages": ages[is_node],
        "fresh": ages[is_node] <= timeout,
        "velocities": np.zeros((count, d)),
        "velocity_covariances": np.zeros((count, d, d)),
        "yaws": np.full(count, np.nan),
        "pose_covariances": np.full((count, d + 1, d + 1), np.nan),
    }
    columns = {k: np.concatenate([getattr(estimate, k), added]) for k, added in rest.items()}
    statuses, reasons = [*estimate.statuses, *[LOCALIZED] * count], [*estimate.reasons]
    reasons += [
        f"no reading for {age:.0f} s; check its radio and its power" * (age > timeout)
        for age in ages[is_node].tolist()
    ]
    for row in np.flatnonzero(np.isnan(estimate.positions[:, 0])).tolist():
        name, known = estimate.ids[row], unplaced.get(estimate.ids[row])
        if name in index:  # since these tracks began
            statuses[row], reasons[row] = LOCALIZED, ""
            columns["positions"][row] = site.positions[index[name]]
            columns["covariances"][row] = site.covariances[index[name]]
            columns["fresh"][row] = columns["ages"][row] <= timeout
        elif isinstance(known, str):
            reasons[row] = known
        elif known and known.covariances is not None:
            statuses[row], reasons[row] = known.status, known.reason
            columns["positions"][row] = known.positions[-1]
            columns["covariances"][row] = known.covariances[-1, :d, :d]
    links = estimate.links
    return replace(
        estimate,
        ids=(*estimate.ids, *names[is_node]),
        statuses=tuple(statuses),
        reasons=tuple(reasons),
        anchor_ids=tuple(names[~is_node]),
        anchors=anchors[~is_node],
        links=replace(links, first=order[links.first], second=order[links.second]),
        frame=site.frame,
        site_map=site,
        **columns,  # type: ignore[arg-type]
    )
