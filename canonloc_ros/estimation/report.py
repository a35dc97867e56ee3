"""From a tracker step to an Estimate: the certificate, the fit, the advice and what is fresh."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np
from scipy.special import chdtri

from canonloc_ros.advice.findings import advise
from canonloc_ros.advice.fit import Evidence, judge_fit
from canonloc_ros.advice.reasons import describe
from canonloc_ros.arrays import Bools, Floats, Ints
from canonloc_ros.estimation.network import Network
from canonloc_ros.estimation.tracks import Step
from canonloc_ros.estimation.update import baselines
from canonloc_ros.model.estimate import Estimate, Fit, Links
from canonloc_ros.solver.certify import certify
from canonloc_ros.solver.certify.result import Certificate
from canonloc_ros.solver.geometry import Status
from canonloc_ros.solver.median import median
from canonloc_ros.solver.noise import Noise

ADVICE_PERIOD = 1.0  # s
OVERDUE = 1.5  # of a node's usual time between readings: it is carried forward no longer
FAR_OFF = "the optimum of the ranges alone is proved, but the tracked positions are not near it"


class Reporter:
    def __init__(self, capacity: int) -> None:
        self._advised, self._pattern = -math.inf, False
        self._advice: tuple[str, ...] = ()
        self._heard = np.full(capacity, -np.inf)  # by slot, at the last step
        self._intervals = np.zeros(capacity)
        self._unsaid = np.zeros(capacity, bool)  # has readings that no pose has come of yet

    def report(self, step: Step, network: Network) -> Estimate:
        snapshot, observed, motion = step.snapshot, step.observed, step.motion
        layout, problem, n = snapshot.layout, observed.problem, len(snapshot.ids)
        names = snapshot.ids + snapshot.anchor_ids
        points = np.append(step.solved, np.arange(n, len(names)))
        certificate = _certify(step)
        fit = self._fit(step, [names[k] for k in points.tolist()], network)
        statuses, reasons = describe(step.geometry, layout)
        covariances = np.full((n, problem.dim, problem.dim), np.nan)
        free = np.ones(motion.positions.shape)
        free[problem.pinned, -1] = 0.0
        free *= step.level.doubt.inflation
        covariances[step.solved] = motion.covariances * free[:, :, None] * free[:, None, :]
        counts = network.graph.counts[observed.rows]
        links = Links.of(problem, motion.positions, points, observed.trust, counts)
        offsets = {}
        if network.settings.offset != "none":
            offsets = {names[k]: float(motion.offsets[snapshot.slots[k]]) for k in points}
        silent = np.flatnonzero(snapshot.ages > network.settings.link_timeout)
        return Estimate(
            ids=snapshot.ids,
            positions=layout.to_frame(step.geometry.positions),
            covariances=layout.covariances(covariances),
            statuses=statuses,
            reasons=_with_silence(reasons, silent, snapshot.ages),
            anchor_ids=snapshot.anchor_ids,
            anchors=layout.anchors,
            links=links,
            fit=fit,
            offsets=offsets,
            advice=self._advice,
            dropped=dict(network.dropped),
            frame="",
            dual=step.dual,
            certificate=certificate,
            problem=problem,
            solved=step.solved,
            seconds=0.0,
            time=snapshot.time,
            ages=snapshot.ages,
            fresh=self._fresh(step, network),
        )

    def _fit(self, step: Step, names: list[str], network: Network) -> Fit:
        """Against the noise as stated, however much the tracker has had to widen it."""
        level, problem, trust = step.level, step.observed.problem, step.observed.trust
        evidence = Evidence(
            problem=replace(problem, sigmas=problem.sigmas / level.excess.sigma),
            y=step.optimum,
            trust=trust,
            freedom=max(float(trust.sum()) - _unknowns(step), 0.0),
            noise=level.noise or Noise(median(problem.sigmas) if len(trust) else 0.0),
            estimated=level.estimated,
            names=names,
            offset=network.settings.offset,
        )
        fit = judge_fit(evidence)
        if step.snapshot.time - self._advised >= ADVICE_PERIOD - 1e-6 or not len(trust):
            between = baselines(network.graph, step.snapshot)[0]
            advised, self._advice = advise(replace(evidence, baselines=between))
            self._pattern = advised.verdict == "poor" and fit.verdict != "poor"
            self._advised = step.snapshot.time if len(trust) else -math.inf
        return replace(fit, verdict="poor") if self._pattern else fit

    def _fresh(self, step: Step, network: Network) -> Bools:
        """(n,) the localized nodes with a new reading, or whose next one is not yet overdue."""
        slots, timeout = step.snapshot.nodes, network.settings.link_timeout
        heard, intervals = network.roster.heard[slots], self._intervals[slots]
        gaps = heard - self._heard[slots]
        usual = np.where(intervals > 0.0, 0.8 * intervals + 0.2 * gaps, gaps)
        intervals = np.where(gaps > timeout, 0.0, np.where(gaps > 0.0, usual, intervals))
        self._heard[slots], self._intervals[slots] = heard, intervals
        ages, unsaid = step.snapshot.ages, self._unsaid[slots] & (step.snapshot.ages <= timeout / 2)
        timely = (gaps > 0.0) | unsaid | (ages <= np.minimum(OVERDUE * intervals, timeout / 2))
        localized = step.geometry.statuses == Status.LOCALIZED
        self._unsaid[slots] = timely & ~localized
        return timely & localized


def _unknowns(step: Step) -> int:
    return step.motion.positions.size - int(step.observed.problem.pinned.sum())


def _certify(step: Step) -> Certificate:
    """About the ranges' own minimum, which the motion prior may shift only within the noise."""
    problem, y = step.observed.problem, step.motion.positions
    certificate = certify(problem, step.optimum)
    if not problem.n:
        return replace(certificate, verdict="unknown", reason="no node has a position")
    if "certified" not in certificate.verdicts:
        return certificate
    if 2.0 * (problem.cost(y) - certificate.cost) <= chdtri(_unknowns(step), 1e-6):
        return certificate
    verdicts = tuple("bounded" if v == "certified" else v for v in certificate.verdicts)
    verdict = "bounded" if certificate.verdict == "certified" else certificate.verdict
    return replace(certificate, verdict=verdict, verdicts=verdicts, reason=FAR_OFF)


def _with_silence(reasons: tuple[str, ...], silent: Ints, ages: Floats) -> tuple[str, ...]:
    said = list(reasons)
    for row in silent[np.isfinite(ages[silent])]:
        said[row] = f"no reading for {ages[row]:.0f} s; check its radio and its power"
    return tuple(said)
