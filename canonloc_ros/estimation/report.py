"""From a step's belief to an Estimate: the proofs, the fit, the advice and what is fresh."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
from scipy.special import chdtri

from canonloc_ros.advice.findings import advise, stuck_links
from canonloc_ros.advice.fit import Evidence, judge_fit
from canonloc_ros.advice.reasons import describe
from canonloc_ros.arrays import Bools, Floats, Ints
from canonloc_ros.estimation.body_report import Bodies
from canonloc_ros.estimation.inquiry import refuted
from canonloc_ros.estimation.scene import Belief, Scene
from canonloc_ros.model.calibration import Calibration
from canonloc_ros.model.estimate import Estimate, Links, WindowDual
from canonloc_ros.model.fault import Fault
from canonloc_ros.model.noise import Noise
from canonloc_ros.solver.certify import certify, certify_lone
from canonloc_ros.solver.certify.result import Certificate
from canonloc_ros.solver.dual import Workspace, minimize, saddle_at
from canonloc_ros.solver.geometry import Geometry, Reason
from canonloc_ros.solver.median import median
from canonloc_ros.solver.problem import Problem
from canonloc_ros.solver.robust import TRUSTED
from canonloc_ros.solver.weights import likelihood_weights

ADVICE_PERIOD = 1.0  # s
OVERDUE = 1.5  # polling cycles for which a node is carried forward
VAGUE = 0.5  # of its links' mean length: no ellipse describes an error that large
FAR_OFF = "the optimum of the ranges alone is proved, but the tracked positions are not near it"


class Reporter:
    def __init__(self, capacity: int) -> None:
        self._advised = -math.inf
        self._advice: tuple[str, ...] = ()
        self._faults: Sequence[Fault] = ()
        self._heard = np.full(capacity, -np.inf)  # by slot, at the last step
        self._unsaid = np.zeros(capacity, bool)  # has readings that no pose has come of yet
        self._workspace: Workspace | None = None

    def report(
        self, scene: Scene, belief: Belief, faults: Sequence[Fault], dropped: Mapping[str, int]
    ) -> Estimate:
        layout, names, n = scene.layout, scene.ids + scene.anchor_ids, scene.n
        placed = belief.reasons < Reason.FEW_LINKS
        solved = placed.nonzero()[0]
        points, y = np.concatenate([solved, np.arange(n, len(names))]), belief.positions[solved]
        problem, links = _cost(scene, belief, placed)
        trust = belief.trust[links]
        geometry = _geometry(scene, belief, solved, problem, trust, faults)
        statuses, reasons = describe(geometry, layout)
        workspace = self._workspace = self._workspace or Workspace(problem)
        workspace.borrow(belief.factor)
        optimum, certificate = _proved_optimum(problem, y, belief.fixes[solved], workspace)
        offsets, applied, supported = _calibrations(belief, len(names))
        noise, stated, weighed = _noise(scene, problem, links)
        evidence = Evidence(
            problem=weighed,
            y=optimum,
            trust=trust,
            freedom=max(float(trust.sum()) - _unknowns(problem), 0.0),
            noise=noise,
            estimated=not stated,
            white=median(np.array(belief.whites)) if belief.whites else None,
            names=[names[k] for k in points.tolist()],
            offset=scene.settings.offset,
            applied=applied.of_points(points),
            supported=supported,
            faults=faults,
        )
        shown = len(applied.devices) or scene.settings.offset in ("common", "device")
        bodies = Bodies(scene, belief, geometry, VAGUE) if scene.rigs else None
        localized = bodies.localized if bodies else geometry.reasons < Reason.MIRROR
        unplaced = np.where(placed, 0.0, np.nan)[:, None]
        velocities = np.zeros((n, layout.dim)) + unplaced
        velocities[:, : problem.dim] += belief.velocities
        estimate = Estimate(
            ids=scene.ids,
            positions=layout.to_frame(geometry.positions),
            covariances=layout.covariances(belief.covariances + unplaced[:, None]),
            statuses=statuses,
            reasons=_with_silence(reasons, scene),
            anchor_ids=scene.anchor_ids,
            anchors=layout.anchors.copy(),  # the layout serves the next steps too
            links=Links.of(problem, y, points, trust, scene.links.counts[links]),
            fit=judge_fit(evidence),
            offsets={names[k]: float(offsets[k]) for k in points} if shown else {},
            scale=1.0 + applied.scale,
            refuted=bool(faults),
            rise=applied.height,
            advice=self._advise(scene, belief, evidence),
            dropped=dict(dropped),
            frame="",
            # The newest knot: rho is its prediction's, and the rest of the window pulls on it.
            dual=saddle_at(problem, y, belief.priors[solved], workspace) if len(solved) else None,
            certificate=_near(certificate, problem, y),
            problem=problem,
            solved=solved,
            seconds=0.0,
            time=scene.time,
            ages=scene.ages,
            fresh=self._fresh(scene, localized),
            link_timeout=float(scene.timeouts.max(initial=0.0)),
            velocities=velocities,
            velocity_covariances=layout.covariances(
                belief.velocity_covariances + unplaced[:, None]
            ),
            yaws=np.full(n, np.nan),
            pose_covariances=np.full((n, layout.dim + 1, layout.dim + 1), np.nan),
            odometry_frames={},
            origin=layout.origin.copy(),
            window=WindowDual.join(belief.windows) if belief.windows else None,
        )
        return bodies.fold(estimate) if bodies else estimate

    def _advise(self, scene: Scene, belief: Belief, evidence: Evidence) -> tuple[str, ...]:
        changed = evidence.faults != self._faults or not len(evidence.trust)
        if scene.time - self._advised >= ADVICE_PERIOD - 1e-6 or changed:
            self._advice, self._faults = (
                advise(replace(evidence, baselines=scene.baselines))[1],
                evidence.faults,
            )
            self._advised = scene.time if len(evidence.trust) else -math.inf
        names = scene.ids + scene.anchor_ids
        stuck = (
            [(names[i], names[j]) for i, j in zip(*scene.ends(scene.stuck), strict=True)]
            if len(scene.stuck)
            else []
        )
        failures = [
            f"A search for better places failed, and will be tried again: {why}."
            for why in belief.failures
        ]
        return (*failures, *stuck_links(stuck), *self._advice)

    def _fresh(self, scene: Scene, localized: Bools) -> Bools:
        """(n,) the localized nodes with a new reading, or whose next one is not yet overdue."""
        slots, limit = scene.slots[: scene.n], 0.5 * scene.timeouts
        heard = scene.time - scene.ages
        timely = (heard > self._heard[slots] + 1e-6) | (self._unsaid[slots] & (scene.ages <= limit))
        self._heard[slots], self._unsaid[slots] = heard, timely & ~localized
        return localized & (timely | (scene.ages <= np.minimum(OVERDUE * scene.cycles, limit)))


def _cost(scene: Scene, belief: Belief, placed: Bools) -> tuple[Problem, Ints]:
    """The live links among the placed nodes, as they would read now, and which links those are."""
    whole = scene.problem.with_terms(belief.ranges, belief.sigmas, scene.problem.weights)
    problem, links = whole.with_sensors(placed)
    lengths = np.maximum(problem.lengths(belief.positions[placed]), 0.5 * problem.ranges)
    weights = belief.trust[links] * likelihood_weights(problem.ranges, lengths, problem.sigmas)
    return problem.with_terms(problem.ranges, problem.sigmas, weights), links


def _geometry(
    scene: Scene,
    belief: Belief,
    solved: Ints,
    problem: Problem,
    trust: Floats,
    faults: Sequence[Fault],
) -> Geometry:
    links = scene.problem.at_nodes(belief.trust >= TRUSTED).astype(int)
    reasons = belief.reasons[solved]
    sound, spare = reasons < Reason.MIRROR, links[solved] - problem.dim + problem.pinned
    if spare.min(initial=2) <= 1:
        reasons[(reasons == Reason.NONE) & (spare <= 1)] = Reason.NO_REDUNDANCY
        reasons[sound & (spare <= 0) & (reasons != Reason.BY_SIDE)] = Reason.HELD
    errors = np.sqrt(belief.covariances[:, 0, 0] + belief.covariances[:, 1, 1])[solved]
    counts = np.maximum(problem.at_nodes(np.ones(len(trust))), 1.0)
    reasons[sound & (errors > VAGUE * problem.at_nodes(problem.ranges) / counts)] = Reason.VAGUE
    if faults:
        reasons[refuted(problem, trust, faults)] = Reason.REFUTED
    every, positions = belief.reasons.copy(), np.full(belief.positions.shape, np.nan)
    every[solved], positions[solved] = reasons, belief.positions[solved]
    never = np.zeros(scene.n, bool)
    return Geometry(positions, every, belief.alternatives, links, structural=never, moved=never)


def _calibrations(belief: Belief, count: int) -> tuple[Floats, Calibration, Calibration]:
    """Each point's offset, and the typical calibration: as applied, and as supported.

    Tracks calibrate apart. An anchor gets the mean of its offsets, and a node what that leaves.
    """
    supported = _typical([found for _, _, found in belief.calibrations]) or belief.suggested
    if not any(applied for _, applied, _ in belief.calibrations):
        return np.zeros(count), Calibration(), supported
    offsets, tracks = np.zeros((2, count))
    for points, applied, _ in belief.calibrations:
        if applied:
            offsets[points[points >= 0]] += applied.offsets(len(points))[points >= 0]
        tracks[points[points >= 0]] += 1.0
    offsets /= np.maximum(tracks, 1.0)
    n = len(belief.reasons)
    for points, applied, _ in belief.calibrations if offsets.any() else ():
        anchors = points >= n
        if anchors.any():
            offsets[points[(points >= 0) & ~anchors]] += (
                applied.offsets(len(points)) - offsets[points]
            )[anchors].mean()
    applied = _typical([applied for _, applied, _ in belief.calibrations])
    applied = replace(applied, offset=0.0, devices=offsets if offsets.any() else offsets[:0])
    return offsets, applied, supported


def _typical(calibrations: list[Calibration]) -> Calibration:
    ranked = sorted(calibrations, key=lambda found: (bool(found), found.offset))
    return ranked[len(ranked) // 2] if ranked else Calibration()


def _noise(scene: Scene, problem: Problem, links: Ints) -> tuple[Noise, bool, Problem]:
    """The noise that the fit is judged against, whether it is stated, and the cost under it.

    A stated one counts, however much the tracker has had to widen it.
    """
    settings, stated = scene.settings, bool(np.count_nonzero(np.isfinite(scene.links.variances)))
    if stated:
        problem = problem.with_terms(problem.ranges, scene.problem.sigmas[links], problem.weights)
    if stated and (settings.sigma or settings.sigma_relative):
        return Noise(settings.sigma, settings.sigma_relative), stated, problem
    return Noise(median(problem.sigmas) if len(links) else 0.0), stated, problem


def _unknowns(problem: Problem) -> int:
    return problem.n * problem.dim - int(np.count_nonzero(problem.pinned))


def _proved_optimum(
    problem: Problem, y: Floats, fixes: Floats, workspace: Workspace
) -> tuple[Floats, Certificate]:
    """The ranges' own minimum, sought from `y` where no fix has it, and what is proved of it."""
    optimum = fixes
    if np.count_nonzero(missing := np.isnan(fixes)):
        start = np.where(missing, y, fixes)
        if certificate := certify_lone(problem, start):
            return certificate.positions, certificate
        optimum = minimize(
            problem, start, workspace=workspace, tolerance=1e-6, max_iterations=10, verify=False
        ).positions
    return optimum, certify(problem, optimum, workspace=workspace)


def _near(certificate: Certificate, problem: Problem, y: Floats) -> Certificate:
    """It speaks for `y` only if the motion prior has shifted that within the noise."""
    if not problem.n:
        return replace(certificate, verdict="unknown", reason="no node has a position")
    if "certified" not in certificate.verdicts:
        return certificate
    if 2.0 * (problem.cost(y) - certificate.cost) <= chdtri(_unknowns(problem), 1e-6):
        return certificate
    verdicts = tuple("bounded" if v == "certified" else v for v in certificate.verdicts)
    verdict = "bounded" if certificate.verdict == "certified" else certificate.verdict
    return replace(certificate, verdict=verdict, verdicts=verdicts, reason=FAR_OFF)


def _with_silence(reasons: tuple[str, ...], scene: Scene) -> tuple[str, ...]:
    said = list(reasons)
    for row in (scene.ages > scene.timeouts).nonzero()[0]:
        if math.isfinite(scene.ages[row]):
            said[row] = f"no reading for {scene.ages[row]:.0f} s; check its radio and its power"
    return tuple(said)
