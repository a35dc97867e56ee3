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
from canonloc_ros.model.estimate import Estimate, Links
from canonloc_ros.model.fault import Fault
from canonloc_ros.model.noise import Noise
from canonloc_ros.solver.certify import certify
from canonloc_ros.solver.certify.result import Certificate
from canonloc_ros.solver.dual import DualResult, Workspace, minimize, solve_perturbed
from canonloc_ros.solver.geometry import Geometry, Reason
from canonloc_ros.solver.iterate import Iterate
from canonloc_ros.solver.median import median
from canonloc_ros.solver.perturbation import Perturbation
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
        solved = np.flatnonzero(placed)
        points, y = np.append(solved, np.arange(n, len(names))), belief.positions[solved]
        problem, links = _cost(scene, belief, placed)
        trust = belief.trust[links]
        geometry = _geometry(scene, belief, solved, problem, trust, faults)
        statuses, reasons = describe(geometry, layout)
        self._workspace = self._workspace or Workspace(problem)
        optimum = np.where(np.isnan(belief.fixes), belief.positions, belief.fixes)[solved]
        if np.isnan(belief.fixes[solved]).any():
            optimum = minimize(
                problem,
                optimum,
                workspace=self._workspace,
                tolerance=1e-6,
                max_iterations=10,
                verify=False,
            ).positions
        offsets, applied, supported = _calibrations(belief, len(names))
        evidence = _evidence(
            scene, belief, problem, links, optimum, [names[k] for k in points.tolist()]
        )
        evidence = replace(
            evidence, applied=applied.of_points(points), supported=supported, faults=faults
        )
        shown = offsets.any() or scene.settings.offset in ("common", "device")
        bodies = Bodies(scene, belief, geometry, VAGUE) if scene.rigs else None
        localized = bodies.localized if bodies else geometry.reasons < Reason.MIRROR
        unplaced = np.where(placed, 0.0, np.nan)[:, None]
        velocities = np.zeros((n, layout.dim)) + unplaced
        velocities[:, : problem.dim] += belief.velocities
        estimate = Estimate(
            ids=scene.ids,
            positions=layout.to_frame(geometry.positions),
            covariances=layout.covariances(
                np.where(placed[:, None, None], belief.covariances, np.nan)
            ),
            statuses=statuses,
            reasons=_with_silence(reasons, scene),
            anchor_ids=scene.anchor_ids,
            anchors=layout.anchors,
            links=Links.of(problem, y, points, trust, scene.links.counts[links]),
            fit=judge_fit(evidence),
            offsets={names[k]: float(offsets[k]) for k in points} if shown else {},
            scale=1.0 + applied.scale,
            refuted=bool(faults),
            rise=applied.height,
            advice=self._advise(scene, belief, evidence),
            dropped=dict(dropped),
            frame="",
            dual=self._saddle(problem, y, belief.priors[solved]) if len(solved) else None,
            certificate=_certify(problem, optimum, y, self._workspace),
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
            origin=layout.origin,
        )
        return bodies.fold(estimate) if bodies else estimate

    def _saddle(self, problem: Problem, y: Floats, rho: Floats) -> DualResult:
        """Test the newest knot. The pull of the rest of the window is the linear perturbation."""
        delta = Iterate(problem, Perturbation(y), y).gradient
        dual = solve_perturbed(
            problem, y, rho, delta=delta, workspace=self._workspace, max_iterations=0, anchored=True
        )
        # Here rho is the prediction's and cannot be raised: a failed test leaves a local minimum.
        shift = float(np.vdot(delta, y))
        return replace(dual, primal=dual.primal + shift, dual=dual.dual + shift, stop="converged")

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
    problem, links = replace(
        scene.problem, ranges=belief.ranges, sigmas=belief.sigmas
    ).with_sensors(placed)
    lengths = np.maximum(
        problem.ranges + problem.misfits(belief.positions[placed]), 0.5 * problem.ranges
    )
    weights = belief.trust[links] * likelihood_weights(problem.ranges, lengths, problem.sigmas)
    return replace(problem, weights=weights), links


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
    sound = reasons < Reason.MIRROR
    freedom = problem.dim - problem.pinned
    reasons[(reasons == Reason.NONE) & (links[solved] <= freedom + 1)] = Reason.NO_REDUNDANCY
    reasons[sound & (links[solved] <= freedom) & (reasons != Reason.BY_SIDE)] = Reason.HELD
    errors = np.sqrt(np.einsum("naa->n", belief.covariances[solved][:, :2, :2]))
    lengths = problem.at_nodes(problem.ranges) / np.maximum(
        problem.at_nodes(np.ones(len(trust))), 1.0
    )
    reasons[sound & (errors > VAGUE * lengths)] = Reason.VAGUE
    reasons[refuted(problem, trust, faults)] = Reason.REFUTED
    every, positions = belief.reasons.copy(), np.full(belief.positions.shape, np.nan)
    every[solved], positions[solved] = reasons, belief.positions[solved]
    return replace(Geometry.of(positions, every, links), alternatives=belief.alternatives)


def _calibrations(belief: Belief, count: int) -> tuple[Floats, Calibration, Calibration]:
    """Each point's offset, and the typical calibration: as applied, and as supported.

    Tracks calibrate apart. An anchor gets the mean of its offsets, and a node what that leaves.
    """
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
    supported = _typical([supported for _, _, supported in belief.calibrations])
    return offsets, applied, supported or belief.suggested


def _typical(calibrations: list[Calibration]) -> Calibration:
    ranked = sorted(calibrations, key=lambda found: (bool(found), found.offset))
    return ranked[len(ranked) // 2] if ranked else Calibration()


def _evidence(
    scene: Scene, belief: Belief, problem: Problem, links: Ints, y: Floats, names: list[str]
) -> Evidence:
    """Against the noise as stated, however much the tracker has had to widen it."""
    settings, trust = scene.settings, belief.trust[links]
    stated = bool(np.isfinite(scene.links.variances).any())
    noise = Noise(median(problem.sigmas) if len(links) else 0.0)
    if stated:
        problem = replace(problem, sigmas=scene.problem.sigmas[links])
        own = Noise(median(problem.sigmas) if len(links) else 0.0)
        noise = (
            Noise(settings.sigma, settings.sigma_relative)
            if settings.sigma or settings.sigma_relative
            else own
        )
    freedom = max(float(trust.sum()) - _unknowns(problem), 0.0)
    white = median(np.array(belief.whites)) if belief.whites else None
    return Evidence(problem, y, trust, freedom, noise, not stated, white, names, settings.offset)


def _unknowns(problem: Problem) -> int:
    return problem.n * problem.dim - int(problem.pinned.sum())


def _certify(problem: Problem, optimum: Floats, y: Floats, workspace: Workspace) -> Certificate:
    """About the ranges' own minimum, which the motion prior may shift only within the noise."""
    certificate = certify(problem, optimum, workspace=workspace)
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
    for row in np.flatnonzero((scene.ages > scene.timeouts) & np.isfinite(scene.ages)):
        said[row] = f"no reading for {scene.ages[row]:.0f} s; check its radio and its power"
    return tuple(said)
