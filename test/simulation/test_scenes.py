import numpy as np
import pytest
from scipy.spatial.distance import cdist

from canonloc_ros.errors import InputError
from canonloc_ros.simulation.scenes import SCENES, make_scene


@pytest.mark.parametrize("name", [name for name in SCENES if name != "sparse10000"])
def test_links_are_the_pairs_within_radio_range(name):
    scene = make_scene(name, 3, 0.0)
    distances = cdist(scene.truth, np.concatenate([scene.truth, scene.anchors]))
    i, j = np.nonzero(np.triu(distances <= scene.radio_range, 1))
    assert np.array_equal(scene.i, i) and np.array_equal(scene.j, j)
    assert np.allclose(scene.ranges, distances[i, j])
    assert np.isfinite(scene.problem().weights).all()


def test_a_seed_fixes_the_scene_and_noise_leaves_the_layout():
    first, again, other = (make_scene("ring", seed) for seed in (1, 1, 2))
    assert np.array_equal(first.ranges, again.ranges)
    assert not np.array_equal(first.truth, other.truth)
    assert np.array_equal(first.truth, make_scene("ring", 1, 0.05, outliers=0.1).truth)


@pytest.mark.parametrize("noise", [{"noise": 0.05}, {"sigma": 0.001}])
def test_the_stated_sigmas_are_the_noise(noise):
    scene = make_scene("sparse1000", 0, **noise)
    assert np.std(scene.problem().misfits(scene.truth) / scene.sigmas) == pytest.approx(1, abs=0.03)


def test_size_and_degree_are_as_asked():
    scene = make_scene("uniform", sensors=8000, degree=9)
    assert len(scene.truth) == 8000
    assert (len(scene.i) + np.sum(scene.j < 8000)) / 8000 == pytest.approx(9, rel=0.02)


def test_outliers_are_gross_of_both_signs_and_marked():
    clean, scene = make_scene("uniform", 4), make_scene("uniform", 4, outliers=0.1)
    errors = (scene.ranges - clean.ranges) / clean.ranges.max()
    assert np.array_equal(errors != 0, scene.outliers)
    assert scene.outliers.mean() == pytest.approx(0.1, abs=0.001)
    assert np.abs(errors[scene.outliers]).min() >= 0.199
    assert 0.3 < np.mean(errors[scene.outliers] < 0) < 0.6
    assert scene.ranges.min() > 0


@pytest.mark.parametrize(
    ("name", "options", "cause"),
    [
        ("nowhere", {}, "paper200"),
        ("ring", {"noise": float("nan")}, "noise"),
        ("ring", {"seed": -1}, "seed"),
        ("ring", {"sensors": 0}, "sensors"),
        ("ring", {"outliers": 2}, "outliers"),
        ("paper2", {"sensors": 3}, "two sensors"),
        ("room", {"sensors": 10_000}, "links"),
    ],
)
def test_bad_requests_name_their_cause(name, options, cause):
    with pytest.raises(InputError, match=cause):
        make_scene(name, **options)
