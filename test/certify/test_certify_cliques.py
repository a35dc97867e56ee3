"""The cliques, their inequality, and what they prove."""

import math
from dataclasses import replace
from fractions import Fraction

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import minimize as search
from scipy.stats import ortho_group

from benchmark.peers.networks import multi_hop
from canonloc_ros.simulation.scenes import make_scene
from canonloc_ros.solver.certify import bracing as bracing_module
from canonloc_ros.solver.certify import certify, cliques, deepen, levels
from canonloc_ros.solver.certify.bracing import brace
from canonloc_ros.solver.certify.expansion import Expansion, squares
from canonloc_ros.solver.dual import Workspace, minimize
from canonloc_ros.solver.problem import Problem

seeds, dims = st.integers(0, 10_000), st.sampled_from([2, 3])


def settled(scene):
    problem = scene.problem()
    return problem, minimize(problem, scene.truth).positions


def braced_clique(rng, dim, anchors=0, thickness=1.0, shift=0.0):
    """All hear all, with weights that differ a hundredfold."""
    n = dim + int(rng.integers(2, 6))
    points = rng.normal(size=(n + anchors, dim)) * np.append(np.ones(dim - 1), thickness)
    points = points @ ortho_group.rvs(dim, random_state=rng.integers(1000)) + shift
    i, j = np.nonzero(np.triu(np.ones((n, len(points))), 1))
    weights = 10.0 ** rng.uniform(0, 2, len(i))
    problem = Problem.build(n, points[n:], i, j, np.ones(len(i)), weights=weights)
    return problem, points[:n], brace(Expansion(problem, points[:n]))


def worst_ratio(problem, y, bracing, start):
    """The least that a search finds of the inequality's left side over its right."""
    u = problem.differences(y)

    def log_ratio(flat):
        moved = problem.differences(flat.reshape(y.shape))
        left = 0.5 * bracing.taken @ (squares(moved) - squares(u)) ** 2
        return np.log(left / max(bracing.stresses @ squares(moved - u), 1e-300) + 1e-300)

    return math.exp(search(log_ratio, start.ravel(), options={"maxiter": 60}).fun)


@settings(max_examples=25)
@given(seeds, dims, st.integers(0, 4), st.floats(-2, 0))
def test_no_search_breaks_the_inequality(seed, dim, anchors, thickness):
    rng = np.random.default_rng(seed)
    problem, y, bracing = braced_clique(rng, dim, anchors, 10.0**thickness)
    start = y + 10.0 ** rng.uniform(-2, 0.5) * rng.normal(size=y.shape)

    assert (bracing.taken < problem.weights).all()
    assert worst_ratio(problem, y, bracing, start) >= 1.0


@settings(max_examples=25)
@given(seeds, dims, st.integers(0, 4))
def test_cliques_that_lose_links_keep_the_inequality(seed, dim, anchors):
    rng = np.random.default_rng(seed)
    problem, y, bracing = braced_clique(rng, dim, anchors)
    for _ in range(2):
        problem = problem.with_links(rng.permutation(len(problem.i))[1:])
        y = y + 0.05 * rng.normal(size=y.shape)
        bracing = brace(Expansion(problem, y), bracing.frame.carried(problem))
        if bracing is None or bracing.stresses.max() <= 0.0:
            return

        assert (bracing.taken < problem.weights).all()
        assert worst_ratio(problem, y, bracing, y + rng.normal(size=y.shape)) >= 1.0


def test_cliques_outlast_changing_links(monkeypatch):
    problem, y = settled(make_scene("paper200", 0))
    rng, workspace = np.random.default_rng(0), Workspace(problem)
    certify(problem, y, workspace=workspace)
    monkeypatch.setattr(bracing_module, "find_cliques", None)
    for lost in (40, 80, 120):
        some = problem.with_links(rng.permutation(np.argsort(-problem.ranges)[lost:]))

        assert certify(some, y, workspace=workspace).verdict == "certified"


def test_the_search_breaks_an_inequality_that_is_a_tenth_stronger():
    rng = np.random.default_rng(0)
    trials = [braced_clique(rng, 2, thickness=0.1) for _ in range(6)]

    assert min(worst_ratio(*t, rng.normal(size=t[1].shape)) for t in trials) < 1.1


@given(seeds, dims, st.floats(-3.5, 0), st.sampled_from([0.0, 1e6]), st.floats(-16, -4))
def test_rounding_never_favours_the_inequality(seed, dim, thickness, shift, nudge):
    """In exact arithmetic, next to a rigid motion, where both sides are nearly zero."""
    rng = np.random.default_rng(seed)
    problem, y, bracing = braced_clique(rng, dim, 0, 10.0**thickness, shift)
    if bracing is None:
        assert thickness < -2
        return
    moved = (y - y[0]) @ ortho_group.rvs(dim, random_state=seed)
    moved += 10.0**nudge * rng.normal(size=y.shape)
    exact = np.vectorize(Fraction, otypes=[object])
    move, u = exact(moved) - exact(y), exact(problem.differences(y))
    along = move[problem.i] - move[problem.j]
    changes = (along * (2 * u + along)).sum(axis=1)

    left = (exact(bracing.taken) * changes * changes).sum() / 2
    assert left >= (exact(bracing.stresses) * (along * along).sum(axis=1)).sum()


@pytest.mark.parametrize("table", [0, 512])
@pytest.mark.parametrize("name", ["uniform", "volume", "room"])
def test_cliques_are_complete_distinct_and_on_usable_links(name, table, monkeypatch):
    monkeypatch.setattr(cliques, "TABLE", table)
    scene = make_scene(name, 0, sensors=40)
    problem, n, m = scene.problem(), 40, len(scene.i)
    usable = np.arange(m) % 17 > 0
    found = cliques.find_cliques(problem, np.concatenate([scene.truth, scene.anchors]), usable)
    sets = [tuple(members) for members in np.split(found.points, found.starts[1:])]
    ends = np.sort([found.points[found.first], found.points[found.second]], axis=0)
    real = (ends[0] < n) & (ends[0] != ends[1])

    assert len(set(sets)) == len(sets) <= (problem.dim + 1) * n
    assert min(len(set(members)) for members in sets) >= problem.dim + 2
    assert len(found.links) == sum(len(members) ** 2 for members in sets)
    assert (found.links[~real] == m).all() and usable[found.links[real]].all()
    assert np.array_equal(ends[:, real], np.array([problem.i, problem.j])[:, found.links[real]])


@pytest.mark.parametrize(
    "scene",
    [
        multi_hop(50, 35, 0.01, 0),
        multi_hop(100, 50, 0.01, 0, "volume"),
        make_scene("uniform", 0, 0.01, sensors=50, degree=35),
    ],
    ids=["plane", "space", "proportional noise"],
)
def test_a_dense_network_is_certified_without_a_budget(scene, monkeypatch):
    problem, y = settled(scene)
    assert certify(problem, y).verdict == "certified"
    monkeypatch.setattr(levels, "MOST_BRACED", 0)
    assert certify(problem, y).verdict == "unknown"


@pytest.mark.parametrize("anchors", [1, 2])
def test_a_free_mirror_or_rotation_needs_no_budget(anchors):
    problem, y = settled(multi_hop(20, 22, 0.005, 0))
    problem = problem.with_links(problem.j < problem.n + anchors)
    y = minimize(problem, y, tolerance=1e-12).positions
    result, arms = certify(problem, y), y - problem.anchors[0]
    axis = problem.anchors[1] - problem.anchors[0]
    images = 2 * np.outer(arms @ axis, axis) / (axis @ axis) - arms

    assert result.verdict == "certified"
    assert (result.radii >= np.linalg.norm(images - arms, axis=1)).all()


def test_level_devices_of_known_height_are_braced_in_their_plane():
    flat, y = settled(multi_hop(50, 35, 0.01, 0))
    anchors, y = (np.pad(points, ((0, 0), (0, 1))) for points in (flat.anchors, y))
    problem = replace(flat, anchors=anchors, heights=np.zeros(flat.n))

    assert certify(problem, y).verdict == "certified"


@pytest.mark.parametrize("seed", range(2))
def test_the_search_certifies_at_real_noise(seed):
    assert certify(*settled(multi_hop(50, 20, 0.02, seed)), math.inf).verdict == "certified"


@pytest.mark.parametrize("seed", range(2))
def test_cliques_lower_no_bound(seed, monkeypatch):
    problem, y = settled(multi_hop(30, 7, 0.03, seed))
    braced = certify(problem, y, math.inf)
    for module in (deepen, levels):
        monkeypatch.setattr(module, "brace", lambda about, frame=None: None)
    plain = certify(problem, y, math.inf)

    assert braced.lower_bound >= plain.lower_bound - plain.tolerance


def test_a_dense_network_is_certified_by_a_few_of_its_cliques():
    problem, y = settled(make_scene("paper200", 0))
    workspace = Workspace(problem)

    assert certify(problem, y, workspace=workspace).verdict == "certified"
    (few,), (widest, *_) = *workspace.frame.families, *brace(Expansion(problem, y)).frame.families
    assert len(few.cliques.starts) < 0.5 * len(widest.cliques.starts)
