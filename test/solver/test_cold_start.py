from dataclasses import replace

import numpy as np
import pytest
from scipy.spatial.distance import cdist

from canonloc_ros.errors import InputError
from canonloc_ros.simulation.scenes import make_scene
from canonloc_ros.solver.coldstart import cold_start, start
from canonloc_ros.solver.dual import minimize
from canonloc_ros.solver.problem import Problem
from canonloc_ros.sources.tables import read_anchors, read_ranges

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
both_losses = pytest.mark.parametrize("robust", [False, True])


def assert_global(problem, truth, **options):
    """The result is converged, and as good as a fit that starts at the truth."""
    y = cold_start(problem, **options)
    cost = problem.cost(y)
    assert cost <= 1.01 * minimize(problem, truth).primal + 1e-6
    assert minimize(problem, y).primal >= cost * (1 - 1e-4) - 1e-6
    return y


def network(truth, anchors, reach=np.inf, sigma=0.02, **options):
    distances = cdist(truth, np.concatenate([truth, anchors]))
    i, j = np.nonzero(np.triu(distances <= reach, 1))
    ranges = np.abs(distances[i, j] + sigma * np.random.default_rng(0).standard_normal(len(i)))
    return Problem.build(len(truth), anchors, i, j, ranges, sigma, **options)


def rmse(y, truth):
    return np.sqrt(np.mean(np.sum((y - truth) ** 2, axis=1)))


@pytest.mark.parametrize("noise", [0.01, 0.05])
@pytest.mark.parametrize(
    "name", ["sparse200", "c_shape", "l_shape", "ring", "corridor", "corner", "volume"]
)
def test_every_family_reaches_the_global_basin(name, noise):
    scene = make_scene(name, 0, noise)
    assert_global(scene.problem(), scene.truth)


def test_an_arm_held_the_wrong_way_by_its_anchors_is_swung_round():
    scene = make_scene("corridor", 20, 0.01)
    assert_global(scene.problem(), scene.truth)


def test_a_large_network_has_no_folds():
    scene = make_scene("uniform", 1, 0.01, sensors=3000, degree=13)
    y = assert_global(scene.problem(), scene.truth)
    assert np.mean(np.linalg.norm(y - scene.truth, axis=1) > 0.3 * scene.radio_range) < 0.003


@both_losses
@pytest.mark.parametrize("name", ["paper18", "paper200", "room", "room3d"])
def test_easy_scenes_need_no_search(name, robust, monkeypatch):
    monkeypatch.setattr(start, "Search", None)
    scene = make_scene(name, 0)
    assert_global(scene.problem(), scene.truth, robust=robust)


@pytest.mark.parametrize("seed", range(2))
def test_a_tenth_of_the_links_may_be_grossly_wrong(seed):
    scene = make_scene("uniform", seed, 0.01, degree=15, outliers=0.1)
    clean = minimize(scene.problem().with_links(~scene.outliers), scene.truth).positions
    y = cold_start(scene.problem(), robust=True)
    assert rmse(y, scene.truth) <= 1.5 * rmse(clean, scene.truth)


def test_wrong_links_seldom_fold_a_sparse_network():
    folds = 0
    for seed in range(8):
        scene = make_scene("ring", seed, 0.01, sensors=150, degree=12, outliers=0.15)
        errors = np.linalg.norm(cold_start(scene.problem(), robust=True) - scene.truth, axis=1)
        folds += np.count_nonzero(errors > 0.5 * scene.radio_range) >= 5
    assert folds <= 1


@pytest.mark.parametrize("name", ["sparse200", "c_shape", "paper20"])
def test_robustness_costs_nothing_on_clean_ranges(name):
    scene = make_scene(name, 1, 0.01)
    assert_global(scene.problem(), scene.truth, robust=True)


@pytest.mark.parametrize("error", [1.0, 28.7, -4.0])
def test_a_lone_tag_outvotes_one_wrong_range(error):
    anchors = np.array([[0, 0], [10, 0], [10, 8], [0, 8], [5, 0], [5, 8]], float)
    problem = network(np.array([[3.0, 4.0]]), anchors)
    problem = replace(problem, ranges=problem.ranges + error * (np.arange(6) == 0))
    assert rmse(cold_start(problem, robust=True), [3, 4]) < 0.06


@pytest.mark.parametrize(
    ("name", "dim", "limit"),
    [
        ("trento_plant", 2, 0.3),
        ("cloves_hall", 2, 0.5),
        ("uib_sport", 2, 0.35),
        ("ghent_iiot19", 3, 0.5),
    ],
)
def test_real_sites_land_in_the_true_basin(shared_data, name, dim, limit):
    folder = shared_data / "sets" / name
    anchors, truth = read_anchors(folder / "anchors.csv"), read_anchors(folder / "truth.csv")
    ids = [key for key in truth if key not in anchors]
    index = {key: k for k, key in enumerate([*ids, *anchors])}
    readings, links = read_ranges(folder / "ranges.csv"), {}
    for a, b, value in zip(readings.first, readings.second, readings.ranges, strict=True):
        if min(index[a], index[b]) < len(ids):
            links.setdefault(tuple(sorted((index[a], index[b]))), []).append(value)
    points = np.array([[*truth.get(key, anchors.get(key)), 0.0][:dim] for key in index])
    medians = [np.median(values) for values in links.values()]
    problem = Problem.build(len(ids), points[len(ids) :], *np.array(list(links)).T, medians, 0.1)
    assert rmse(cold_start(problem, robust=True), points[: len(ids)]) < limit


@both_losses
@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.parametrize("anchors", [0, 1, 2, 5])
def test_any_number_of_anchors(anchors, dim, robust):
    points = 10 * np.random.default_rng(anchors).random((14 + anchors, dim))
    assert_global(network(points[:14], points[14:], 7.0), points[:14], robust=robust)


@both_losses
@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.parametrize("sensors", [1, 8])
def test_anchors_on_a_line_do_not_hold_sensors_on_it(sensors, dim, robust):
    anchors = np.outer([0.0, 3.0, 7.0, 10.0], np.eye(dim)[0])
    truth = 2 + 6 * np.random.default_rng(1).random((sensors, dim))
    assert_global(network(truth, anchors), truth, robust=robust)


@both_losses
def test_parts_dangling_and_unheard_sensors(robust):
    rng = np.random.default_rng(2)
    anchors = np.array([[0, 0], [4, 0], [0, 4], [50, 0], [52, 3], [90, 0]], float)
    groups = [4 * rng.random((6, 2)), [50, 0] + 3 * rng.random((4, 2)), [[0, 30], [1, 31]]]
    truth = np.concatenate([*groups, [[-3.5, -1], [-7, -2], [91, 1], [200, 200]]])
    assert_global(network(truth, anchors, 4.0), truth, robust=robust)


@both_losses
@pytest.mark.parametrize("pinned", [3, 30])
def test_known_heights_settle_the_side_of_coplanar_anchors(pinned, robust):
    truth = np.random.default_rng(3).random((30, 3)) * [10, 8, 1.5]
    anchors = np.array([[0, 0, 3], [10, 0, 3], [10, 8, 3], [0, 8, 3]], float)
    heights = np.where(np.arange(30) < pinned, truth[:, 2], np.nan)
    y = assert_global(network(truth, anchors, 5.5, heights=heights), truth, robust=robust)
    assert np.array_equal(y[:pinned, 2], truth[:pinned, 2])
    assert rmse(y, truth) < 0.2


def test_a_rise_is_taken_out_of_the_ranges():
    points = np.random.default_rng(4).random((44, 3)) * [10, 10, 2]
    full = network(points[:40], points[40:], 4.5)
    rise = points[full.i, 2] - points[full.j, 2]
    assert_global(replace(full, anchors=points[40:, :2], rise=rise), points[:40, :2])


def test_a_tag_with_three_links_takes_the_better_mirror():
    truth = np.array([[5.0, 5.0]])
    problem = network(truth, np.array([[0.0, 0.0], [10.0, 0.0], [5.0, 1.0]]))
    assert rmse(cold_start(problem), truth) < 0.1


@pytest.mark.parametrize(("scale", "weight"), [(1e-3, 1e-9), (1e3, 1e9)])
def test_units_and_the_scale_of_the_weights_do_not_matter(scale, weight):
    scene = make_scene("uniform", 2, 0.01, sensors=40, degree=12)
    problem, shift = scene.problem(), np.array([388096.0, 3948996.0]) * scale
    scaled = replace(
        problem,
        anchors=problem.anchors * scale + shift,
        ranges=problem.ranges * scale,
        weights=problem.weights * weight,
    )
    assert (cold_start(scaled) - shift) / scale == pytest.approx(cold_start(problem), abs=1e-5)


def test_the_same_input_gives_the_same_bits():
    problem = make_scene("uniform", 5, sensors=30, degree=9, outliers=0.1).problem()
    assert np.array_equal(cold_start(problem, robust=True), cold_start(problem, robust=True))


@both_losses
@pytest.mark.parametrize("seed", range(8))
def test_senseless_networks_give_finite_positions(seed, robust):
    rng = np.random.default_rng(seed)
    n, k, m = 1 + seed, seed % 4, 3 * seed
    i, j = rng.integers(n, size=m), rng.integers(n + k, size=m)
    ranges, weights = rng.choice([0.0, 1.0, 50.0], m), rng.choice([0.0, 1e-6, 1.0], m)
    anchors = rng.integers(2, size=(k, 2 + seed % 2))
    problem = Problem.build(n, anchors, i, j, ranges, weights=weights).with_links(i != j)
    y = cold_start(problem, robust=robust)
    assert y.shape == (n, problem.dim) and np.isfinite(y).all()


def test_values_that_are_not_finite_are_refused():
    problem = make_scene("paper2").problem()
    with pytest.raises(InputError, match="ranges"):
        cold_start(replace(problem, ranges=problem.ranges * np.nan))
