"""Every pose, and every place that stands still, from a whole recording."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Callable, Mapping
from dataclasses import replace

import numpy as np

from canonloc_ros.advice.findings import describe_terms
from canonloc_ros.advice.fit import MOST_REJECTED
from canonloc_ros.errors import SolverError
from canonloc_ros.estimation.batch.adjustment import Adjustment
from canonloc_ros.estimation.batch.cold_start import cold_start
from canonloc_ros.estimation.batch.obstacles import hold_out
from canonloc_ros.estimation.batch.records import STATUSES, Log, Path, Smoothed
from canonloc_ros.estimation.batch.rivals import weigh
from canonloc_ros.estimation.batch.site import Site
from canonloc_ros.estimation.batch.unknowns import KNOT, Paths
from canonloc_ros.estimation.batch.verdicts import NO_FRAME, UNPLACED, Verdicts
from canonloc_ros.model.estimate import UNLOCALIZABLE, Fit
from canonloc_ros.settings.localizer import Settings
from canonloc_ros.solver.robust import TRUSTED
from canonloc_ros.solver.threads import single_thread

APPROACH, ROUNDS = 8, 30  # most rounds from the first guess, and with everything learnt
STARTED, SETTLED = 0.2, 0.85  # shares of the work that are done by then


def smooth(
    log: Log,
    settings: Settings | None = None,
    start: Mapping[str, Path] | None = None,
    progress: Callable[[float], None] = lambda share: None,
    aligned: bool = False,
) -> Smoothed:
    """`start` may hold a tracker's poses or an earlier result's paths, in the anchors' frame.

    If the result is to be `aligned` with something else, the paths' covariances leave out the
    error of a frame that is not the anchors'.

    Raises InputError for a log that has no usable reading or is too large, and SolverError.
    """
    dropped: Counter[str] = Counter()
    site = Site.of(log, settings or Settings(), dropped)
    try:
        with single_thread(), np.errstate(all="ignore"):
            frame = cold_start(
                site, _starts(site, start or {}), lambda share: progress(STARTED * share)
            )
            if not frame.paths or not len(site.among(list(frame.paths)).times):
                return _nothing(log, site, dropped)
            fit = Adjustment(site, frame.paths, frame.pins)
            fit.approach(APPROACH)
            if fit.robust and fit.unknowns.coasting.any():
                hold_out(fit)
            _settle(fit, lambda share: progress(STARTED + (SETTLED - STARTED) * share))
            best, rivals = weigh(fit, frame.handed)
            if best is not fit:
                lead = best.evidence
                best.learning = True
                _settle(best, lambda share: None)
                for rival in rivals:
                    rival.evidence += best.evidence - lead
            verdicts = Verdicts(best, rivals, frame, aligned)
            return replace(_result(log, site, best, verdicts, dropped), frame=frame.sentence)
    except np.linalg.LinAlgError as error:
        raise SolverError(f"smoothing failed: {error}") from error


def _settle(fit: Adjustment, progress: Callable[[float], None]) -> None:
    for done in range(ROUNDS):
        if fit.settle(1) and done > 1:
            break
        progress((done + 1) / ROUNDS)


def _starts(site: Site, start: Mapping[str, Path]) -> Paths:
    """Robots are followed by their odometry instead."""
    starts = {}
    for k, node in enumerate(site.nodes):
        path = start.get(node.name)
        if path is None or node.given is not None or node.reckoning is not None:
            continue
        rows = np.isfinite(path.positions).all(axis=1)
        rows &= True if path.statuses is None else path.statuses == 0
        if rows.any():
            places = np.pad(path.positions[rows], ((0, 0), (0, 1)))[:, :3] - site.origin
            places[:, 2] = places[:, 2] if node.dim == 3 else node.height
            starts[k] = Path(path.times[rows] - site.epoch, places)
    return starts


def _nothing(log: Log, site: Site, dropped: Counter[str]) -> Smoothed:
    """The result in which no node is placed."""
    d, framed = site.dim, any(node.given or node.reckoning for node in site.nodes)
    paths = {
        node.name: Path(
            *(np.array([site.epoch]), np.full((1, d), np.nan), None),
            *(np.full((1, d + 1, d + 1), np.nan), None, np.array([STATUSES.index(UNLOCALIZABLE)])),
            UNPLACED.format(node.dim) if framed else NO_FRAME,
        )
        for node in site.nodes
        if not node.exact
    }
    trust, residuals = np.full((2, len(log.readings)), np.nan)
    fit = Fit("untested", 0.0, 0.0, math.sqrt(site.noise), 0.0, not site.stated)
    return Smoothed(
        d, paths, (), np.zeros((0, 0)), "", {}, 1.0, 0.0, fit, trust, residuals, +dropped, -math.inf
    )


def _result(
    log: Log, site: Site, fit: Adjustment, verdicts: Verdicts, dropped: Counter[str]
) -> Smoothed:
    assert fit.links is not None
    blank, used, nodes, knots = (
        _nothing(log, site, dropped),
        fit.site,
        site.nodes,
        fit.unknowns.knots,
    )
    paths = {name: replace(p, reason=UNPLACED.format(site.dim)) for name, p in blank.paths.items()}
    paths |= {nodes[k].name: verdicts.path(k) for k in knots if not nodes[k].exact}
    still = [k for k in knots if nodes[k].still and not nodes[k].exact]
    still = [k for k in still if paths[nodes[k].name].status != UNLOCALIZABLE]
    entries = [KNOT * knots[k].start + axis for k in still for axis in range(site.dim)]
    calibration, points = fit.links.applied, fit.points
    blank.trust[used.rows], blank.residuals[used.rows] = fit.trust, fit.residuals()
    offsets = calibration.offsets(len(points)).tolist()
    shown = any(offsets) or site.settings.offset in ("common", "device")
    auto, rejected = site.settings.offset == "auto", float(np.mean(fit.trust < TRUSTED))
    verdict = "poor" if (site.stated and fit.white > 1.0) or rejected > MOST_REJECTED else "good"
    tested = (site.stated or verdict == "poor") and fit.freedom >= 1.0
    sigma = math.sqrt(fit.white * site.noise)
    return replace(
        blank,
        paths=paths,
        still=tuple(nodes[k].name for k in still),
        joint=verdicts.covariances(np.array([entries], int))[0][0],
        offsets={site.devices[k]: o for k, o in zip(points, offsets, strict=True) if shown},
        scale=1.0 + calibration.scale,
        rise=calibration.height,
        fit=Fit(
            verdict if tested else "untested",
            fit.chi_square / (1.0 if site.stated else fit.white),
            fit.freedom,
            sigma,
            0.0,
            not site.stated,
        ),
        log_evidence=fit.evidence,
        advice=(f"{describe_terms(calibration)} That was corrected for.",)
        if auto and calibration
        else (),
    )
