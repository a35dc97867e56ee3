"""Solve one network that stands still."""

from __future__ import annotations

import time
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from canonloc_ros.advice.findings import advise
from canonloc_ros.advice.fit import Evidence
from canonloc_ros.advice.reasons import describe, describe_frame
from canonloc_ros.arrays import Floats, Ints
from canonloc_ros.errors import InputError
from canonloc_ros.estimation.inquiry import inquire, refuted, supported
from canonloc_ros.estimation.locate import Location, locate
from canonloc_ros.estimation.rivals import with_rivals
from canonloc_ros.estimation.static_site import Site, read_site
from canonloc_ros.estimation.survey import survey
from canonloc_ros.model.estimate import Estimate, Links
from canonloc_ros.model.readings import Readings
from canonloc_ros.settings.localizer import Settings
from canonloc_ros.solver.certify import certify
from canonloc_ros.solver.certify.result import Certificate
from canonloc_ros.solver.geometry import Reason
from canonloc_ros.solver.threads import single_thread

RESTARTS = 3  # from better points that the certificate's search finds


def solve(
    readings: Readings | Iterable[Sequence[Any]],
    anchors: Mapping[Any, Any] | None = None,
    settings: Settings | None = None,
    heights: Mapping[Any, Any] | None = None,
) -> Estimate:
    """Locate every device that is not an anchor, with no initial guess.

    `readings` are rows (from, to, range[, sigma]) in metres, in any order and with any repeats.
    `anchors` maps ids to 2 or 3 coordinates, and `heights` maps ids to a known z. With fewer
    anchors than dimensions the result is a survey, in the frame that `Estimate.frame` describes.
    Raises InputError for input that cannot be used, or that names over 200,000 devices.
    """
    began = time.perf_counter()
    settings = Settings() if settings is None else settings
    if not isinstance(settings, Settings):
        raise InputError(f"settings must be Settings, not a {type(settings).__name__}")
    site = read_site(
        readings, {} if anchors is None else anchors, {} if heights is None else heights, settings
    )
    with single_thread():
        location, frame, certificate = _search(site, settings.certify_budget)
        estimate = _report(site, location, frame, certificate)
    return replace(estimate, seconds=time.perf_counter() - began - certificate.seconds)


def _search(site: Site, budget: float) -> tuple[Location, Ints | None, Certificate]:
    """Locate and certify. A better point from the proof changes the weights: it is a new start."""
    location, frame = _locate(site, None)
    spent, layouts = 0.0, []
    for left in reversed(range(RESTARTS + 1)):
        y = location.positions[location.solved]
        certificate = certify(location.problem, y, max(budget - spent, 0.0))
        spent += certificate.seconds
        layouts += [_of_all(location, rival) for rival in certificate.rivals]
        if not certificate.improved or not left:
            break
        start = np.nan_to_num(location.positions)
        start[location.solved] = certificate.positions
        again, other = _locate(site, start)
        if _came_back(location, again, certificate.positions):
            break
        location, frame = again, other
    if frame is None and not certificate.improved:  # the same basin, at most more converged
        location.positions[location.solved] = certificate.positions
    if frame is None:
        location = with_rivals(location, layouts)
    return location, frame, replace(_about(certificate, location), seconds=spent)


def _of_all(location: Location, y: Floats) -> Floats:
    """A layout of the solved sensors, with a row for every sensor."""
    layout = location.positions.copy()
    layout[location.solved] = y
    return layout


def _locate(site: Site, start: Floats | None) -> tuple[Location, Ints | None]:
    """The location, and in a survey the nodes that define its frame."""
    problem = site.problem
    places = len(np.unique(problem.anchors, axis=0))
    if len(problem.anchors) >= problem.dim or places < len(problem.anchors):
        return locate(problem, site.options, start), None
    if problem.heights is None:
        return survey(problem, site.options, start)
    if places < 2:
        raise InputError(
            "a survey with fewer than two anchors needs the heights of all nodes or of none"
        )
    return locate(problem, site.options, start), None


def _came_back(before: Location, after: Location, better: Floats) -> bool:
    """Whether the new start led to the old answer, as it does when `side` rules it out."""
    old, new = before.positions[before.solved], after.positions[before.solved]
    return bool(np.linalg.norm(new - old) < 0.01 * np.linalg.norm(better - old))


def _about(certificate: Certificate, location: Location) -> Certificate:
    """The certificate as a statement on the positions that are reported."""
    y = location.positions[location.solved]
    if not len(y):
        return replace(certificate, verdict="unknown", reason="no node has a position")
    steps = np.linalg.norm(certificate.positions - y, axis=1)
    if not steps.any():
        return certificate
    parts = location.problem.parts()
    beaten = np.isin(parts, parts[steps > 0.0])
    verdicts = np.array(certificate.verdicts, object)
    verdicts[beaten & (verdicts == "certified")] = "bounded"
    return replace(
        certificate,
        verdict="unknown" if certificate.verdict == "unknown" else "bounded",
        reason="a point of lower cost exists, but the side setting or the robust loss rules it out",
        positions=y,
        cost=location.problem.cost(y),
        verdicts=tuple(verdicts),
        radii=certificate.radii + steps,
        improved=False,
    )


def _report(
    site: Site, location: Location, frame: Ints | None, certificate: Certificate
) -> Estimate:
    layout, problem, options, n = site.layout, location.problem, site.options, len(site.ids)
    y, names = location.positions[location.solved], site.ids + site.anchor_ids
    points = np.concatenate([location.solved, np.arange(n, len(names))])
    raw = site.problem.with_sensors(np.isin(np.arange(n), location.solved))[0]
    calibration = location.calibration.of_points(points)
    faults = inquire(raw, y, options, layout.places)
    evidence = Evidence(
        problem=problem,
        y=y,
        trust=location.trust,
        freedom=location.freedom,
        noise=location.noise if options.estimate_noise else site.noise,
        estimated=options.estimate_noise,
        white=site.white,
        names=[names[k] for k in points],
        offset=options.offset,
        applied=calibration,
        supported=calibration if options.offset == "auto" else supported(raw, y, options),
        faults=faults,
        baselines=options.baselines,
    )
    fit, advice = advise(evidence)
    geometry = replace(location.geometry, reasons=location.geometry.reasons.copy())
    withheld = location.solved[refuted(problem, location.trust, faults)]
    geometry.reasons[withheld[geometry.reasons[withheld] < Reason.MIRROR]] = Reason.REFUTED
    statuses, reasons = describe(geometry, layout, survey=frame is not None)
    links = Links.of(problem, y, points, location.trust, site.counts[location.links])
    offsets = calibration.offsets(len(points)).tolist()
    shown = any(offsets) or options.offset in ("common", "device")
    return Estimate(
        ids=site.ids,
        positions=layout.to_frame(location.positions),
        covariances=layout.covariances(location.covariances),
        statuses=statuses,
        reasons=reasons,
        anchor_ids=site.anchor_ids,
        anchors=layout.anchors,
        links=links,
        fit=fit,
        offsets=dict(zip(evidence.names, offsets, strict=True)) if shown else {},
        scale=1.0 + calibration.scale,
        refuted=bool(faults),
        rise=calibration.height,
        advice=advice + site.notes,
        dropped=dict(site.dropped),
        frame="" if frame is None else describe_frame(site.anchor_ids, [names[k] for k in frame]),
        dual=location.dual,
        certificate=certificate,
        problem=problem,
        solved=location.solved,
        seconds=0.0,
    )
