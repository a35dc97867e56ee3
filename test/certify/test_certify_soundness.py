"""The proofs against independent references."""

import math
from collections import Counter
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from benchmark import soundness
from benchmark.certificate_references import dual_bound, plain_test, sdp_bound
from canonloc_ros.simulation.scenes import make_scene
from canonloc_ros.solver.certify import barrier, certify, certify_lone
from canonloc_ros.solver.certify.bracing import brace
from canonloc_ros.solver.certify.clock import Clock
from canonloc_ros.solver.certify.curvature import Curvature
from canonloc_ros.solver.certify.expansion import Expansion, squares
from canonloc_ros.solver.certify.minorant import Terms
from canonloc_ros.solver.certify.symmetry import Symmetry
from canonloc_ros.solver.dual import minimize
from canonloc_ros.solver.problem import Problem


def settled(name, seed=0, **options):
    scene = make_scene(name, seed, **options)
    problem = scene.problem()
    return problem, minimize(problem, scene.truth).positions


@pytest.mark.parametrize(("seeds", "direct"), [(range(78), 1400), (range(78, 104), 0)])
def test_many_starts_refute_no_claim(seeds, direct, monkeypatch):
    monkeypatch.setattr(barrier, "DIRECT", direct)
    counts = sum((soundness.judge(seed) for seed in seeds), Counter())
    assert [counts[fault] for fault in soundness.FAULTS] == [0, 0, 0]
    assert counts["certified"] >= 0.6 * len(seeds)
    assert counts["escaped"] >= 0.1 * len(seeds)


def test_the_campaign_notices_false_claims():
    trial = next(t for t in map(soundness.make_trial, range(50)) if t.planted)
    honest = certify(trial.problem, trial.given)
    verdicts, radii = ("certified",) * trial.problem.n, np.zeros(trial.problem.n)
    false = replace(honest, verdicts=verdicts, lower_bound=honest.cost, radii=radii)
    assert soundness.faults(trial, false) == list(soundness.FAULTS)


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("paper20", {"noise": 0.01, "degree": 10}),
        ("uniform", {"noise": 0.05, "sensors": 16, "degree": 10}),
        ("volume", {"noise": 0.02, "sensors": 10, "degree": 14}),
    ],
)
@pytest.mark.parametrize("direct", [1400, 0])
def test_the_bound_is_that_of_the_sdp(name, options, direct, monkeypatch):
    pytest.importorskip("cvxpy")
    monkeypatch.setattr(barrier, "DIRECT", direct)
    problem, y = settled(name, **options)
    assert dual_bound(problem, y) == pytest.approx(sdp_bound(problem), rel=1e-3 if direct else 2e-2)


def test_the_papers_test_fails_where_the_strengthened_one_holds():
    problem, y = settled("room")
    assert not plain_test(problem, y)
    assert certify(problem, y).verdict == "certified"
    short = replace(problem, ranges=problem.ranges - 0.5)
    assert plain_test(short, minimize(short, y).positions)


@given(st.integers(0, 10_000), st.booleans(), st.booleans(), st.floats(-3, 0.5))
def test_minorants_lie_below_the_cost(seed, merged, braced, size):
    rng = np.random.default_rng(seed)
    problem, y = settled("room3d", seed, sensors=4)
    about = Expansion(problem, y + 0.1 * rng.normal(size=y.shape))
    terms = Terms.plain(about, brace(about) if braced else None)
    terms = terms.strengthened() if merged else terms
    move, m = 10**size * rng.normal(size=y.shape), len(terms.i)
    tau = terms.weights * 10**size * rng.normal(size=m)
    stiffening = (0.9 * rng.random(m), squares(terms.along_links(move))) if merged else ()
    quadratic = terms.minorant(tau, *stiffening)
    flat = move.reshape(terms.n * terms.block, -1)
    curve = np.vdot(flat, terms.pattern.dense(quadratic.links, quadratic.nodes) @ flat)
    below = about.cost[0] - quadratic.loss[0] + np.vdot(quadratic.slope, move) + 0.5 * curve
    assert below <= problem.cost(about.y + move)


@pytest.mark.parametrize("second", [False, True])
def test_the_barriers_derivatives(second):
    problem, y = settled("room", sensors=3)
    terms = Terms.plain(Expansion(problem, y))
    terms = terms.strengthened() if second else terms
    m, mu, rng = len(terms.i), 0.7, np.random.default_rng(0)
    x = np.array([np.abs(terms.stresses) + 0.3, np.full(m, 0.2)][: 1 + second])
    path, reach = barrier.Barrier(terms, Clock(math.inf, 0.0)), np.full(m, 0.1) if second else None

    def system(x):
        return Curvature(path.at(terms, x, reach).minimum, x, reach, mu, mu)

    step = 1e-6 * rng.normal(size=x.shape)
    slope = path.at(terms, x + step, reach).merit(mu) - path.at(terms, x - step, reach).merit(mu)
    assert slope == pytest.approx(2 * np.vdot(system(x).gradient, step), rel=1e-5)
    step[1:] = 0.0  # the model leaves out one indefinite term between tau and theta
    change = system(x + step).gradient - system(x - step).gradient
    assert change[0] == pytest.approx(2 * (system(x).hessian() @ step.ravel())[:m], rel=1e-4)


@given(st.integers(0, 10_000), st.sampled_from([2, 3]))
def test_edge_lengths_confine_a_simplex(seed, dim):
    rng = np.random.default_rng(seed)
    y = np.vstack([np.zeros(dim), np.eye(dim)]) + 0.1 * rng.normal(size=(dim + 1, dim))
    i, j = np.triu_indices(dim + 1, 1)
    problem = Problem.build(dim + 1, np.zeros((0, dim)), i, j, np.linalg.norm(y[i] - y[j], axis=1))
    other = y + 0.005 * rng.normal(size=y.shape)
    gauge = Symmetry(Expansion(problem, y)).gauge(np.abs(problem.residuals(other)))
    order = np.argsort(-gauge.terms.held.sum(axis=1))

    def in_own_frame(points):
        r = np.linalg.qr((points[order[1:]] - points[order[0]]).T)[1]
        return r.T * np.sign(r.diagonal())

    moves = np.linalg.norm(in_own_frame(other) - in_own_frame(y), axis=1)
    assert (moves <= gauge.radii[order[1:]]).all()


@pytest.mark.parametrize("dim", [2, 3])
def test_a_lone_node_is_certified_only_at_the_optimum_that_it_runs_down_to(dim):
    rng, certified = np.random.default_rng(dim), 0
    for _ in range(120):
        anchors = rng.uniform(-5, 5, (dim + 2, dim))
        anchors[:, -1] *= 10 ** rng.uniform(-3, 0)
        truth = rng.uniform(-6, 6, (1, dim))
        ranges = np.abs(np.linalg.norm(anchors - truth, axis=1) + rng.normal(0, 0.1, dim + 2))
        problem = Problem.build(1, anchors, [0] * (dim + 2), 1 + np.arange(dim + 2), ranges, 0.1)
        mirror = truth * np.append(np.ones(dim - 1), -1.0)
        least = min(minimize(problem, y).primal for y in (truth, mirror))
        for y in (truth, mirror, rng.uniform(-6, 6, (1, dim))):
            if (found := certify_lone(problem, y)) is None:
                continue
            way = [problem.cost(y + t * (found.positions - y)) for t in np.linspace(0, 1, 20)]
            assert found.lower_bound <= least and found.cost <= least + found.tolerance
            assert (np.diff(way) <= found.tolerance).all()
            assert certify(problem, found.positions).verdict == "certified"
            certified += 1
    assert certified >= 50  # most draws have nearly flat anchors, which are left to `certify`
