"""Try to catch the certificates in a false claim: `python -m benchmark.soundness [--quick]`.

Each seed gives an awkward network. A many-start search that shares no code with the solver
collects its local minima, and every claim is held against them in extended precision.
"""

from __future__ import annotations

import argparse
import math
import time
from collections import Counter
from dataclasses import dataclass, replace

import numpy as np

from benchmark.soundness_networks import KINDS, make_network
from canonloc_ros.arrays import Floats
from canonloc_ros.solver.certify import Certificate, certify
from canonloc_ros.solver.certify.bracing import brace
from canonloc_ros.solver.certify.clock import Clock
from canonloc_ros.solver.certify.descent import descend
from canonloc_ros.solver.certify.expansion import Expansion
from canonloc_ros.solver.certify.paths import Paths
from canonloc_ros.solver.problem import Problem
from canonloc_ros.solver.threads import single_thread

FAULTS = ("false certificate", "bound too high", "radius too small")
SCENES = 200  # of each kind


@dataclass(frozen=True)
class Trial:
    kind: str
    problem: Problem
    minima: Floats  # (count, n, d)
    given: Floats  # the one that is judged
    planted: bool  # it is not the best


def make_trial(seed: int) -> Trial:
    """A third of the scenes are scaled by up to 1e6 either way, and a sixth lie far off."""
    rng, kind = np.random.default_rng([seed, 4]), KINDS[seed % len(KINDS)]
    unit, starts = make_network(kind, rng)
    minima = _many_starts(unit, starts)
    scale = 10.0 ** rng.uniform(-6, 6) if rng.random() < 1 / 3 else 1.0
    shift = rng.normal(size=unit.dim) * 10.0 ** rng.uniform(2, 6) * (rng.random() < 1 / 6)
    problem = replace(
        unit,
        anchors=(unit.anchors + shift) * scale,
        ranges=unit.ranges * scale,
        sigmas=unit.sigmas * scale,
        weights=unit.weights / scale**4,
        rise=unit.rise * scale,
        heights=None if unit.heights is None else (unit.heights + shift[-1]) * scale,
    )
    minima = (minima + shift) * scale
    costs = part_costs(problem, minima).sum(axis=1)
    worse = np.flatnonzero(costs > 1.001 * costs.min() + 1e-6)
    planted = bool(len(worse)) and (rng.random() < 0.6 or kind == "wrong basin")
    pick = worse[costs[worse].argmin()] if planted else costs.argmin()  # the hardest to tell
    return Trial(kind, problem, minima, minima[pick], planted)


def _many_starts(problem: Problem, starts: Floats) -> Floats:
    """Levenberg-Marquardt from all the starts at once."""
    n, dim, m = problem.n, problem.dim, len(problem.i)
    y = np.array([problem.pin(start) for start in starts])
    incidence = np.zeros((m, n + len(problem.anchors)))
    incidence[np.arange(m), problem.i], incidence[np.arange(m), problem.j] = 1.0, -1.0
    fixed, incidence = incidence[:, n:] @ problem.anchors, incidence[:, :n]
    movable = np.ones((n, dim))
    movable[problem.pinned, -1] = 0.0
    roots = np.sqrt(problem.weights / (problem.weights.max() or 1.0))

    def residuals(y: Floats) -> Floats:
        return roots * (((incidence @ y + fixed) ** 2).sum(axis=2) - problem.targets)

    damping, r = np.full(len(y), 0.1), residuals(y)
    for _ in range(80):
        u = 2.0 * roots[:, None] * (incidence @ y + fixed)
        jacobian = (incidence[:, :, None] * u[:, :, None] * movable).reshape(len(y), m, -1)
        transposed = jacobian.transpose(0, 2, 1)
        matrix = transposed @ jacobian + damping[:, None, None] * np.eye(n * dim)
        trial = y - np.linalg.solve(matrix, transposed @ r[:, :, None]).reshape(y.shape)
        new = residuals(trial)
        better = (new * new).sum(axis=1) < (r * r).sum(axis=1)
        y[better], r[better] = trial[better], new[better]
        damping = np.where(better, 0.3 * damping, 4.0 * damping).clip(1e-12, 1e6)
    return y


def part_costs(problem: Problem, points: Floats) -> Floats:
    """(count, parts) for points (count, n, d), in extended precision where there is any."""
    anchors = np.broadcast_to(problem.anchors, (len(points), *problem.anchors.shape))
    both = np.concatenate([points, anchors], axis=1).astype(np.longdouble)
    ranges, rise = problem.ranges.astype(np.longdouble), problem.rise.astype(np.longdouble)
    r = ((both[:, problem.i] - both[:, problem.j]) ** 2).sum(axis=2) + rise**2 - ranges**2
    parts = problem.parts()
    return (0.5 * problem.weights * r * r) @ (parts[problem.i][:, None] == np.unique(parts))


def faults(trial: Trial, certificate: Certificate) -> list[str]:
    """The claims that the minima refute. Parts are judged one by one."""
    problem, parts = trial.problem, trial.problem.parts()
    points = np.concatenate([certificate.positions[None], trial.minima])
    costs = part_costs(problem, points)
    best = costs.min(axis=0)
    certified = np.unique(parts[np.array(certificate.verdicts) == "certified"])
    distances = np.linalg.norm(points - certificate.positions, axis=2)
    as_good, outside = (costs <= costs[0])[:, parts], distances > certificate.radii
    if (ellipsoids := certificate.ellipsoids) is not None:
        known = np.isfinite(ellipsoids.centres[:, 0])
        moves = (points - ellipsoids.centres)[:, known, :, None]
        sizes = (moves * np.linalg.solve(ellipsoids.shapes[known][None], moves)).sum(axis=(2, 3))
        outside[:, known] |= sizes > 1.0
    found = (
        (costs[0] - best)[certified].sum() > certificate.tolerance,
        certificate.lower_bound > best.sum(),
        (as_good & outside).any(),
    )
    return [name for name, fault in zip(FAULTS, found, strict=True) if fault]


def forced(trial: Trial, cliques: bool) -> Certificate | None:
    """Levels (b) and (c) at the given minimum itself, which `certify` would leave for a better."""
    problem = trial.problem.with_links(trial.problem.weights > 0)
    if problem.parts().any() or not len(problem.i):
        return None
    with np.errstate(all="ignore"):
        about = Expansion(problem, descend(problem, trial.given)[0])
        bracing = brace(about) if cliques else None
        if cliques and bracing is None:
            return None
        paths = Paths(about, Clock(math.inf, 0.0), bracing)
        centre = paths.centre() if about.precise[0] else None
        if centre is None:
            return None
        paths.confine(*centre)
    verdict = "certified" if paths.closed else "bounded"
    cost, tolerance, verdicts = about.cost[0], about.tolerance[0], (verdict,) * problem.n
    figures = cost, paths.lower, verdicts, paths.radii, 0.0, tolerance, False, 0.0
    return Certificate(verdict, "", about.y, *figures, ellipsoids=paths.ellipsoids)


def judge(seed: int) -> Counter[str]:
    """What happened in one scene, as counts."""
    trial = make_trial(seed)
    first = certify(trial.problem, trial.given)
    full = certify(trial.problem, trial.given, math.inf)
    counts = Counter({"scenes": 1, full.verdict: 1, "planted": int(trial.planted)})
    best = part_costs(trial.problem, trial.minima).min(axis=0).sum()
    counts["escaped"] = int(trial.planted and full.cost <= 1.0001 * best + full.tolerance)
    held = [forced(trial, cliques) for cliques in (False, True) if trial.planted]
    for certificate in (first, full, *held):
        counts.update(faults(trial, certificate) if certificate else ())
    return counts


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="a twentieth of the scenes")
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    arguments = parser.parse_args()
    rows: dict[str, Counter[str]] = {kind: Counter() for kind in (*KINDS, "all")}
    count = len(KINDS) * (SCENES // 20 if arguments.quick else SCENES)
    with single_thread():
        for seed in range(arguments.first, arguments.first + count):
            counts = judge(seed)
            rows[KINDS[seed % len(KINDS)]].update(counts)
            rows["all"].update(counts)
            if found := [name for name in FAULTS if counts[name]]:
                print(f"Seed {seed}: {', '.join(found)}", flush=True)
    columns = ("scenes", "certified", "bounded", "unknown", "planted", "escaped", *FAULTS)
    print("| Kind | " + " | ".join(columns) + " |\n|---" + "|---:" * len(columns) + "|")
    for kind, counts in rows.items():
        print(f"| {kind} | " + " | ".join(str(counts[name]) for name in columns) + " |")
    print(f"\n{time.process_time():.0f} s of processor time")
    raise SystemExit(any(rows["all"][name] for name in FAULTS))


if __name__ == "__main__":
    main()
