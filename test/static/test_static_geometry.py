"""Statuses of nodes and patches, covariances, known heights and surveys."""

import itertools
import math

import numpy as np
import pytest
from scipy.optimize import least_squares

from canonloc_ros.errors import InputError
from canonloc_ros.estimation.locate import Options, locate
from canonloc_ros.estimation.static import solve
from canonloc_ros.settings.localizer import Settings
from canonloc_ros.simulation.scenes import make_scene
from canonloc_ros.solver.geometry import Reason, Status, assess
from canonloc_ros.solver.geometry.covariance import Information
from canonloc_ros.solver.problem import Problem

ROOM = {"A": (0, 0), "B": (10, 0), "C": (10, 8), "D": (0, 8)}
CORE = {"s": (8, 2), "t": (8.5, 6), "u": (8.3, 4.01)}  # u is all but on the line through s and t
ANNEX = {"w": (13, 1), "x": (14, 7), "y": (16, 4), "z": (12, 4.5)}


def clique(names):
    return list(itertools.combinations(names, 2))


def between(first, second):
    return list(itertools.product(first, second))


def run(places, anchors, pairs, heights=None, noise=0.0, **settings):
    """Solve, and return the estimate, its statuses by id and its errors."""
    points, rng = {**places, **anchors}, np.random.default_rng(0)
    rows = [(p, q, math.dist(points[p], points[q]) + noise * rng.normal()) for p, q in pairs]
    settings = Settings(**{"sigma": 0.05, "certify_budget": 0.0, **settings})
    estimate = solve(rows, anchors, settings, heights)
    errors = estimate.positions - [places[name] for name in estimate.ids]
    return estimate, dict(zip(estimate.ids, estimate.statuses, strict=True)), errors


def having(statuses, status):
    return "".join(name for name in statuses if statuses[name] == status)


def with_annex(ties, **settings):
    return run({**CORE, **ANNEX}, ROOM, between(CORE, ROOM) + clique(ANNEX) + ties, **settings)


@pytest.mark.parametrize(
    ("ties", "status"),
    [
        (between("s", ANNEX), "unlocalizable"),  # it turns about one node
        (["sw", "tx"], "unlocalizable"),  # a four-bar linkage
        (["sw", "tx", "Cy"], "ambiguous"),  # rigid, with no link to spare
        (between("st", ANNEX), "ambiguous"),  # it flips about two nodes
        (between("stu", ANNEX), "ambiguous"),  # and about three in a row, within the noise
        ([*between("st", ANNEX), "Ay"], "localized"),
        (["sw", "tx", "Cy", "Bz", "Dz"], "localized"),
    ],
)
def test_a_patch_is_judged_as_a_whole_and_spoils_nothing(ties, status):
    _, statuses, errors = with_annex(ties)
    assert [statuses[name] for name in ANNEX] == [status] * 4
    assert [statuses[name] for name in CORE] == ["localized"] * 3
    assert np.abs(errors[:3]).max() < 0.05


def test_precise_ranges_fix_a_patch_on_a_nearly_straight_hinge():
    _, statuses, errors = with_annex(between("stu", ANNEX), sigma=1e-3)
    assert having(statuses, "localized") == "stuwxyz"
    assert np.abs(errors).max() < 1e-6


def test_one_spare_link_can_leave_a_layout_that_fits_by_chance():
    ties = ["sw", "tx", "Cy", "Bz"]
    assert having(with_annex(ties)[1], "ambiguous") == "wxyz"
    assert having(with_annex(ties, sigma=1e-4)[1], "ambiguous") == ""


def test_side_does_not_settle_a_flip_that_no_anchors_hinge():
    assert having(with_annex(between("st", ANNEX), side=(20, 4))[1], "ambiguous") == "wxyz"


def test_a_node_that_hangs_on_an_ambiguous_one_is_ambiguous():
    places = {"s": (5, -3), "t": (12, -2)}
    _, statuses, _ = run(places, ROOM, ["sA", "sB", "ts", "tB"])
    assert having(statuses, "ambiguous") == "st"


@pytest.mark.parametrize("sign", [1, -1])
def test_side_settles_a_swarm_on_two_anchors_but_not_its_stragglers(sign):
    anchors = {"A": (0, 0), "B": (6, 0)}
    places = {"s": (1, 3), "t": (5, 4), "u": (3, 7), "v": (8, 6), "w": (6, 10)}
    pairs = [*between("stu", anchors), *clique("stuv"), "wu", "wv"]
    assert having(run(places, anchors, pairs)[1], "ambiguous") == "stuvw"
    estimate, statuses, _ = run(places, anchors, pairs, side=(3, sign))
    assert having(statuses, "localized") == "stuv"
    expected = np.array([places[name] for name in "stuv"]) * [1, sign]
    assert estimate.positions[:4] == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize("bump", [0.0, 0.02])
def test_side_brings_a_whole_team_down_from_the_ceiling(bump):
    anchors = {k: (*xy, 3 + bump * (-1) ** n) for n, (k, xy) in enumerate(ROOM.items())}
    rng = np.random.default_rng(1)
    places = {name: rng.uniform([1, 1, 0], [9, 7, 1]) for name in "stuvwx"}
    pairs = between(places, anchors) + clique(places)
    assert having(run(places, anchors, pairs, noise=0.05)[1], "ambiguous") == "stuvwx"
    for z, sign in ((0, -1), (9, 1)):
        estimate, statuses, _ = run(places, anchors, pairs, noise=0.05, side=(5, 4, z))
        assert having(statuses, "localized") == "stuvwx"
        assert (sign * (estimate.positions[:, 2] - 3) > 1.5).all()


def test_anchors_on_a_line_leave_a_circle_in_three_dimensions():
    anchors = {name: (3.0 * k, 1.0 * k, 2.0) for k, name in enumerate("ABCD")}
    estimate, _, _ = run({"t": (3, 4, 0)}, anchors, between("t", anchors))
    assert estimate.statuses == ("unlocalizable",)
    assert "off their line" in estimate.reasons[0]
    assert estimate.certificate.verdict == "unknown"


def test_one_known_height_settles_the_nodes_that_hear_it():
    anchors = {name: (*xy, 3) for name, xy in ROOM.items()}
    places = {"s": (2, 2, 0.2), "t": (4, 3, 1.0), "u": (7, 6, 0.5)}
    estimate, statuses, errors = run(places, anchors, [*between("stu", anchors), "st"], {"s": 0.2})
    assert statuses == {"s": "localized", "t": "localized", "u": "ambiguous"}
    assert np.abs(errors[:2]).max() < 1e-9
    assert estimate.covariances[0, 2, 2] == 0.0 < estimate.covariances[1, 2, 2]


def test_links_that_disagree_equally_leave_a_node_ambiguous():
    rows = [("t", name, math.dist((5, 4), place) + (name == "A")) for name, place in ROOM.items()]
    estimate = solve(rows, ROOM, Settings(sigma=0.1, certify_budget=0.0))
    assert estimate.statuses == ("ambiguous",)
    assert "disagree" in estimate.reasons[0]


def test_rejected_links_hold_no_node():
    problem = Problem.build(1, np.array([*ROOM.values()], float), [0] * 4, [1, 2, 3, 4], [5.0] * 4)
    geometry = assess(problem, np.array([[3.0, 4.0]]), np.array([1.0, 0.0, 0.1, 0.0]))
    assert geometry.reasons[0] == Reason.REJECTED_LINKS
    assert geometry.statuses[0] == Status.UNLOCALIZABLE


@pytest.mark.parametrize("seed", range(6))
def test_no_search_finds_a_second_place_for_a_localized_node(seed):
    scene = make_scene("uniform", seed, 0.0, sensors=10, degree=4.5)
    problem, rng = scene.problem(), np.random.default_rng(seed)
    statuses = assess(problem, scene.truth).statuses
    farthest = np.zeros(problem.n)
    for _ in range(15):
        start = scene.truth + rng.normal(0.0, 0.25, scene.truth.shape)
        fit = least_squares(lambda x: problem.misfits(x.reshape(-1, 2)), start.ravel(), max_nfev=40)
        if fit.cost < 1e-14:
            found = np.linalg.norm(fit.x.reshape(-1, 2) - scene.truth, axis=1)
            farthest = np.maximum(farthest, found)
    assert farthest.any()
    assert (farthest[statuses == Status.LOCALIZED] < 1e-4).all()


def test_covariances_are_blocks_of_the_inverse_information():
    scene = make_scene("uniform", 0, 0.001, sensors=60)
    problem, x, step = scene.problem(), scene.truth.ravel(), 1e-6
    columns = [
        problem.misfits((x + h).reshape(-1, 2)) - problem.misfits((x - h).reshape(-1, 2))
        for h in step * np.eye(x.size)
    ]
    jacobian = np.transpose(columns) / (2 * step)
    information = Information(problem, scene.truth, scene.sigmas**-2)
    assert information.jacobian().toarray() == pytest.approx(jacobian, abs=1e-5)
    inverse = np.linalg.inv(jacobian.T / scene.sigmas**2 @ jacobian).reshape(60, 2, 60, 2)
    expected = np.einsum("iaib->iab", inverse)
    assert information.covariances() == pytest.approx(expected, rel=1e-3, abs=1e-11)


@pytest.mark.parametrize("estimated", [False, True])
@pytest.mark.parametrize(
    ("name", "noise"), [("uniform", 0.01), ("uniform", 0.05), ("room3d", None)]
)
def test_errors_match_the_covariances(name, noise, estimated):
    normalised, count = [], 0
    for seed in range(12):
        scene = make_scene(name, seed, noise, sensors=50 if noise else 10)
        flat = Problem.build(len(scene.truth), scene.anchors, scene.i, scene.j, scene.ranges, 0.01)
        problem = flat if estimated else scene.problem()
        found = locate(problem, Options(estimate_noise=estimated), scene.truth)
        good = found.geometry.statuses == Status.LOCALIZED
        errors, inverses = (
            (found.positions - scene.truth)[good],
            np.linalg.inv(found.covariances[good]),
        )
        normalised += list(np.einsum("na,nab,nb->n", errors, inverses, errors))
        count += problem.n
    assert len(normalised) > 0.95 * count
    assert 0.7 < np.mean(normalised) / scene.truth.shape[1] < 1.4
    assert np.mean(np.array(normalised) > 25.0) < 0.01


def distances(points):
    return np.linalg.norm(points[:, None] - points, axis=2)


@pytest.mark.parametrize(("dim", "anchors"), [(2, 0), (2, 1), (3, 0), (3, 1), (3, 2)])
def test_a_survey_keeps_the_shape_and_the_anchors(dim, anchors):
    truth = np.random.default_rng(dim).uniform(0.0, 10.0, (7, dim))
    places, fixed = (
        dict(list(zip("abcdefg", truth, strict=True))[part])
        for part in (slice(anchors, None), slice(anchors))
    )
    estimate, statuses, _ = run(places, fixed, clique("abcdefg"), dim=dim)
    assert set(statuses.values()) == {"localized"}
    assert estimate.frame.startswith("Survey: a ")
    points = np.concatenate([truth[:anchors], estimate.positions])
    assert distances(points) == pytest.approx(distances(truth), abs=1e-8)
    assert (np.linalg.eigvalsh(estimate.covariances[-1]) > 1e-4).all()
    assert estimate.covariances.max() < 1.0
    if anchors < 2:
        assert points[1, 1:] == pytest.approx(points[0, 1:], abs=1e-12)
        assert points[1, 0] > points[0, 0]


def test_survey_covariances_are_those_of_its_frame():
    truth = np.array([[0, 0], [9, 0], [4, 7], [10, 8], [-1, 5.0]])
    rng, normalised = np.random.default_rng(0), []
    for _ in range(40):
        rows = [(p, q, distances(truth)[p, q] + rng.normal(0, 0.05)) for p, q in clique(range(5))]
        estimate = solve(rows, {}, Settings(sigma=0.05, certify_budget=0.0))
        errors, inverses = estimate.positions - truth, np.linalg.pinv(estimate.covariances)
        normalised.append(np.einsum("na,nab,nb->", errors, inverses, errors) / 7)
    assert not estimate.covariances[0].any()
    assert 0.7 < np.mean(normalised) < 1.4


def test_a_survey_frames_itself_on_nodes_that_it_is_sure_of():
    places = {"a": (0, 9), "b": (-4, 2), "c": (30, 30), "d": (31, 33), **ANNEX}
    estimate, statuses, _ = run(places, {}, [*clique(ANNEX), "aw", "bw", "bx", "cd"])
    assert having(statuses, "localized") == "wxyz"
    assert having(statuses, "ambiguous") == "b"
    assert "w is the origin" in estimate.frame
    assert "the surveyed network" in estimate.reasons[2]


def test_a_survey_works_from_tag_to_beacon_ranges_alone():
    truth = np.random.default_rng(3).uniform(0.0, 10.0, (10, 2))
    places = dict(zip("abcdefghij", truth, strict=True))
    estimate, statuses, _ = run(places, {}, between("abcd", "efghij"), sigma=0.001)
    assert set(statuses.values()) == {"localized"}
    assert distances(estimate.positions) == pytest.approx(distances(truth), abs=1e-6)


@pytest.mark.parametrize("pairs", [["ab"], ["ab", "bc"], ["ab", "bc", "cd", "da"]])
def test_a_survey_needs_a_rigid_core(pairs):
    estimate, statuses, _ = run(dict(zip("abcd", ROOM.values(), strict=True)), {}, pairs)
    assert set(statuses.values()) == {"unlocalizable"}
    assert estimate.frame == ""


def test_a_survey_takes_heights_for_all_nodes_or_none():
    places = {"a": (0, 0, 1), "b": (5, 0, 2), "c": (2, 4, 0.5), "d": (6, 6, 3)}
    _, _, errors = run(places, {}, clique(places), {name: p[2] for name, p in places.items()})
    assert np.abs(errors).max() < 1e-9
    with pytest.raises(InputError, match="heights of all nodes or of none"):
        run(places, {}, clique(places), {"a": 1.0})
