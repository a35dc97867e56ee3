"""Try to catch the certificates in a false claim: `python -m benchmark.soundness [--quick]`.

Each seed gives a small, awkward network. A many-start search that shares no code with the solver
collects its local minima, and every claim is held against them in extended precision.
"""

from __future__ import annotations

import argparse
import math
import time
from collections import Counter
from dataclasses import dataclass, replace

import numpy as np

from canonloc_ros.arrays import Floats
from canonloc_ros.solver.certify import Certificate, certify
from canonloc_ros.solver.certify.clock import Clock
from canonloc_ros.solver.certify.descent import descend
from canonloc_ros.solver.certify.expansion import Expansion
from canonloc_ros.solver.certify.paths import Paths
from canonloc_ros.solver.problem import Problem
from canonloc_ros.solver.threads import single_thread

KINDS = (
    "room",
    "multi-hop",
    "near mirror",
    "exact mirror",
    "few anchors",
    "hinged node",
    "outliers",
    "odd weights",
    "heights",
    "exact ranges",
)
FAULTS = ("false certificate", "bound too high", "radius too small")
STARTS = 40


@dataclass(frozen=True)
class Trial:
    kind: str
    problem: Problem
    minima: Floats  # (STARTS, n, d)
    given: Floats  # the one that is judged
    planted: bool  # it is not the best


def make_trial(seed: int) -> Trial:
    """A third of the scenes are scaled by up to 1e6 either way, and a sixth lie far off."""
    rng, kind = np.random.default_rng([seed, 4]), KINDS[seed % len(KINDS)]
    unit, truth = _network(kind, rng)
    minima = _many_starts(unit, truth, rng)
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
    planted = bool(len(worse)) and rng.random() < 0.6
    pick = worse[costs[worse].argmin()] if planted else costs.argmin()  # the hardest to tell
    return Trial(kind, problem, minima, minima[pick], planted)


def _network(kind: str, rng: np.random.Generator) -> tuple[Problem, Floats]:
    dim = 3 if kind == "heights" or rng.random() < 0.3 else 2
    n = int(rng.integers(5, 13) if kind == "multi-hop" else rng.integers(1, 7))
    k = int(rng.integers(dim + 1) if kind == "few anchors" else rng.integers(dim + 1, 7))
    n += 2 * (kind in ("few anchors", "hinged node"))
    noise = 10.0 ** (rng.uniform(-9, -4) if rng.random() < 0.15 else rng.uniform(-4, -1.2))
    truth, anchors = rng.random((n, dim)), 1.4 * rng.random((k, dim)) - 0.2
    if "mirror" in kind:
        anchors[:, -1] *= noise * 10.0 ** rng.uniform(-3, 1.5) * (kind == "near mirror")
    points = np.concatenate([truth, anchors])
    i, j = (ends[np.triu_indices(n + k, 1)[0] < n] for ends in np.triu_indices(n + k, 1))
    lengths = np.linalg.norm(points[i] - points[j], axis=1)
    keep = rng.random(len(i)) < rng.choice([1.0, 1.0, 0.8])
    if kind == "multi-hop":
        keep = lengths < np.quantile(lengths, rng.uniform(0.45, 0.8))
    elif kind == "hinged node":
        keep[rng.permutation(np.flatnonzero(i == 0))[rng.integers(1, dim + 2) :]] = False
    elif kind != "few anchors" and rng.random() < 0.25:
        keep &= j >= n
    keep[-1] = True
    i, j, lengths = i[keep], j[keep], lengths[keep]
    sigmas = noise * rng.uniform(0.5, 2.0, len(i))
    ranges = np.abs(lengths + sigmas * rng.normal(size=len(i)) * (kind != "exact ranges"))
    if kind == "outliers":
        ranges *= np.where(rng.random(len(i)) < 0.15, rng.uniform(0.2, 2.0, len(i)), 1.0)
    problem = Problem.build(n, anchors, i, j, ranges, sigmas)
    if kind == "odd weights":
        factors = rng.choice([0.0, 1e-200, 1e-12, 1e-3, 1e3, *[1.0] * 12], len(i))
        return replace(problem, weights=problem.weights * factors), truth
    if kind == "heights" and rng.random() < 0.5:
        rise = points[i, 2] - points[j, 2]
        return replace(problem, anchors=anchors[:, :2], rise=rise), truth[:, :2]
    if kind == "heights":
        return replace(problem, heights=np.where(rng.random(n) < 0.5, truth[:, 2], np.nan)), truth
    return problem, truth


def _many_starts(problem: Problem, truth: Floats, rng: np.random.Generator) -> Floats:
    """Levenberg-Marquardt from the truth, its mirror image, and random points, all at once."""
    n, dim, m = problem.n, problem.dim, len(problem.i)
    y = rng.uniform(-1.0, 2.0, (STARTS, n, dim))
    y[: STARTS // 2] = np.where(rng.random((STARTS // 2, n, 1)) < 0.3, y[: STARTS // 2], truth)
    y[0], y[1] = truth, truth * np.append(np.ones(dim - 1), -1.0)
    y = np.array([problem.pin(start) for start in y])
    incidence = np.zeros((m, n + len(problem.anchors)))
    incidence[np.arange(m), problem.i], incidence[np.arange(m), problem.j] = 1.0, -1.0
    fixed, incidence = incidence[:, n:] @ problem.anchors, incidence[:, :n]
    movable = np.ones((n, dim))
    movable[problem.pinned, -1] = 0.0
    roots = np.sqrt(problem.weights / (problem.weights.max() or 1.0))

    def residuals(y: Floats) -> Floats:
        return roots * (((incidence @ y + fixed) ** 2).sum(axis=2) - problem.targets)

    damping, r = np.full(STARTS, 0.1), residuals(y)
    for _ in range(80):
        u = 2.0 * roots[:, None] * (incidence @ y + fixed)
        jacobian = (incidence[:, :, None] * u[:, :, None] * movable).reshape(STARTS, m, -1)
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
    as_good = (costs <= costs[0])[:, parts]
    found = (
        (costs[0] - best)[certified].sum() > certificate.tolerance,
        certificate.lower_bound > best.sum(),
        (as_good & (distances > certificate.radii)).any(),
    )
    return [name for name, fault in zip(FAULTS, found, strict=True) if fault]


def forced(trial: Trial) -> Certificate | None:
    """Levels (b) and (c) at the given minimum itself, which `certify` would leave for a better."""
    problem = trial.problem.with_links(trial.problem.weights > 0)
    if problem.parts().any() or not len(problem.i):
        return None
    with np.errstate(all="ignore"):
        about = Expansion(problem, descend(problem, trial.given)[0])
        paths = Paths(about, Clock(math.inf, 0.0))
        centre = paths.centre() if about.precise[0] else None
        if centre is None:
            return None
        paths.confine(*centre)
    verdict = "certified" if paths.closed else "bounded"
    cost, tolerance, verdicts = about.cost[0], about.tolerance[0], (verdict,) * problem.n
    return Certificate(
        verdict, "", about.y, cost, paths.lower, verdicts, paths.radii, 0.0, tolerance, False, 0.0
    )


def judge(seed: int) -> Counter[str]:
    """What happened in one scene, as counts."""
    trial = make_trial(seed)
    first = certify(trial.problem, trial.given)
    full = certify(trial.problem, trial.given, math.inf)
    counts = Counter({"scenes": 1, full.verdict: 1, "planted": int(trial.planted)})
    best = part_costs(trial.problem, trial.minima).min(axis=0).sum()
    counts["escaped"] = int(trial.planted and full.cost <= 1.0001 * best + full.tolerance)
    for certificate in (first, full, forced(trial) if trial.planted else None):
        counts.update(faults(trial, certificate) if certificate else ())
    return counts


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="100 scenes in place of 2,000")
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    arguments = parser.parse_args()
    rows: dict[str, Counter[str]] = {kind: Counter() for kind in (*KINDS, "all")}
    with single_thread():
        for seed in range(arguments.first, arguments.first + (100 if arguments.quick else 2000)):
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
