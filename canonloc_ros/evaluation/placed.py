"""One solve through the batch estimator, where anchors move or are uncertain."""

from __future__ import annotations

import time
from dataclasses import replace

import numpy as np

from canonloc_ros.estimation.batch import Log, Smoothed, smooth
from canonloc_ros.evaluation.gathering import site_map
from canonloc_ros.evaluation.still import movement_advice
from canonloc_ros.model.estimate import UNLOCALIZABLE, Estimate, Links
from canonloc_ros.model.fusion import link_ends, link_keys
from canonloc_ros.settings.localizer import Settings
from canonloc_ros.solver.certify.result import Certificate
from canonloc_ros.solver.problem import Problem
from canonloc_ros.sources.config import Config
from canonloc_ros.sources.movement import moving_devices
from canonloc_ros.sources.spelling import ids_in

_PACE = 0.1  # s between the rows of a table without time, whose repeats are separate readings
_MOVES = "it moves; `canonloc eval --smooth` gives its path"
_UNPROVED = "no certificate covers anchors that move or are uncertain, or a tag that moves"


def needs_batch(config: Config) -> bool:
    settings = config.settings
    uncertain = settings.anchor_sigma or any(config.anchor_sigmas.values())
    return bool(config.anchor_tracks or uncertain or settings.still)


def solve_placed(log: Log, settings: Settings, static: bool = False) -> Estimate:
    """Everything stands still if `static`; else what `still` names, or all that does not drift."""
    began, readings, advice = time.perf_counter(), log.readings, []
    heard = ids_in(readings)
    if static or not settings.still or np.isnan(readings.times).all():
        movers = {} if static or log.moving else moving_devices(readings, log.anchors)
        advice = [movement_advice(movers, readings)] if movers else []
        log = replace(log, still=heard - movers.keys())
    if np.isnan(readings.times).all():
        readings = replace(readings, times=_PACE * np.arange(len(readings)))
        ends = np.array([readings.first, readings.second], str)
        log = replace(
            log, readings=readings[np.flatnonzero(np.isin(ends, list(log.still)).all(axis=0))]
        )
    log = replace(log, bodies={}, odometry=None)
    result = smooth(log, settings)
    d, anchors = result.dim, {**log.anchors, **{k: p.positions[-1] for k, p in log.moving.items()}}
    anchors |= {name: result.paths[name].positions[0] for name in anchors.keys() & result.still}
    ids = tuple(sorted(heard - anchors.keys()))
    positions, covariances = np.full((len(ids), d), np.nan), np.full((len(ids), d, d), np.nan)
    statuses, reasons = [UNLOCALIZABLE] * len(ids), [_MOVES] * len(ids)
    for k, name in enumerate(ids):
        if name in log.still and (path := result.paths.get(name)):
            assert path.covariances is not None
            statuses[k], reasons[k] = path.status, path.reason
            positions[k], covariances[k] = path.positions[0], path.covariances[0, :d, :d]
        elif name in log.still:
            reasons[k] = "none of its readings could be used"
    places = np.array([np.append(p, 0.0)[:d] for p in anchors.values()]).reshape(-1, d)
    none, rows = np.zeros(0), np.zeros(0, np.intp)
    proof = Certificate(
        "unknown", _UNPROVED, places[:0], np.nan, 0.0, (), none, np.nan, np.nan, False, 0.0
    )
    return Estimate(
        ids=ids,
        positions=positions,
        covariances=covariances,
        statuses=tuple(statuses),
        reasons=tuple(reasons),
        anchor_ids=tuple(anchors),
        anchors=places,
        links=_fused(used_links(log, result, [*ids, *anchors])),
        fit=result.fit,
        offsets=result.offsets,
        advice=(*advice, *result.advice),
        dropped=result.dropped,
        frame=result.frame,
        dual=None,
        certificate=proof,
        problem=Problem.build(0, places, rows, rows, none),
        solved=rows,
        seconds=time.perf_counter() - began,
        scale=result.scale,
        rise=result.rise,
        site_map=site_map(log, result),
    )


def used_links(log: Log, result: Smoothed, names: list[str]) -> Links:
    """One for each reading that was used. `names` numbers the devices."""
    used, numbers = np.isfinite(result.trust), {name: k for k, name in enumerate(names)}
    readings, trust = log.readings[used], result.trust[used]
    first, second = (
        np.array([numbers[str(name)] for name in ids.tolist()], np.int64)
        for ids in (readings.first, readings.second)
    )
    sigmas, ones = np.full(len(trust), result.sigma), np.ones(len(trust), int)
    weights = trust / (2.0 * sigmas * readings.ranges) ** 2
    return Links(
        first, second, readings.ranges, sigmas, weights, trust, result.residuals[used], ones
    )


def _fused(each: Links) -> Links:
    """The means over each link's readings, by their trust."""
    keys, links = np.unique(link_keys(each.first, each.second), return_inverse=True)
    counts, total, weights = (
        np.bincount(links, c, len(keys)) for c in (None, each.trust, each.weights)
    )
    ranges, sigmas, residuals = (
        np.bincount(links, each.trust * column, len(keys)) / total
        for column in (each.ranges, each.sigmas, each.residuals)
    )
    first, second = link_ends(keys)
    return Links(first, second, ranges, sigmas, weights, total / counts, residuals, counts)
