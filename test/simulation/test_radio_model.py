"""The radio model, the walls and the timed simulation, against their stated statistics."""

import numpy as np
import pytest
from scipy.spatial.distance import pdist
from scipy.spatial.transform import Rotation

from canonloc_ros.errors import InputError
from canonloc_ros.simulation.radio import Radio
from canonloc_ros.simulation.settings import RadioSettings, SiteSettings
from canonloc_ros.simulation.timed import Simulation
from canonloc_ros.simulation.walls import Walls

POINTS = np.random.default_rng(0).uniform(0, 30, (300, 2))
IDS = np.arange(300)


def measure(walls=None, **settings):
    """Readings among POINTS, and their errors."""
    radio = Radio(RadioSettings(**{"noise": 0.0, **settings}), walls)
    readings = radio.measure(IDS, POINTS, len(IDS), 1.0)
    distances = np.linalg.norm(POINTS[readings.first] - POINTS[readings.second], axis=1)
    return readings, readings.ranges - distances


def test_every_pair_in_range_is_measured_once_and_exactly():
    readings, errors = measure(radio_range=7.0)
    assert len(readings) == (pdist(POINTS) <= 7.0).sum()
    assert len(set(zip(readings.first, readings.second, strict=True))) == len(readings)
    assert not errors.any()
    assert np.isnan(readings.sigmas).all()


def test_anchors_do_not_range_each_other():
    readings = Radio(RadioSettings(radio_range=100)).measure(IDS[:5], POINTS[:5], 2, 0.0)
    assert len(readings) == 1 + 2 * 3


def test_noise_has_the_stated_sigma():
    readings, errors = measure(noise=0.02, noise_relative=0.01, report_sigma=True)
    assert readings.sigmas == pytest.approx(np.hypot(0.02, 0.01 * (readings.ranges - errors)))
    assert np.std(errors / readings.sigmas) == pytest.approx(1.0, abs=0.03)
    assert np.mean(errors / readings.sigmas) == pytest.approx(0.0, abs=0.03)


def test_dropouts_and_outliers_have_their_shares():
    assert len(measure(dropout=0.3)[0]) / len(measure()[0]) == pytest.approx(0.7, abs=0.02)
    readings, errors = measure(outliers=0.1, outlier_size=2.0)
    wrong = errors[errors != 0]
    assert len(wrong) / len(errors) == pytest.approx(0.1, abs=0.01)
    assert 1.0 <= abs(wrong).min() < abs(wrong).max() <= 3.0
    assert 0.4 < np.mean(wrong < 0) < 0.55
    assert (readings.ranges > 0).all()


def test_a_device_keeps_its_offset_whoever_else_is_there():
    radio = Radio(RadioSettings(device_offset=0.01))
    offsets = radio.offsets(IDS)
    readings, errors = measure(device_offset=0.01)
    assert errors == pytest.approx(offsets[readings.first] + offsets[readings.second])
    assert np.std(offsets) == pytest.approx(0.01, rel=0.15)
    assert radio.offsets(np.array(["17", "3"], object)).tolist() == offsets[[17, 3]].tolist()


def test_only_links_through_a_wall_are_biased_and_always_long():
    readings, errors = measure(Walls.upright([[[15, -1], [15, 31]]], 1e-6, 3.0), nlos_bias=1.0)
    across = (POINTS[readings.first, 0] < 15) != (POINTS[readings.second, 0] < 15)
    assert not errors[~across].any()
    assert 0.5 <= errors[across].min() < errors[across].max() <= 1.5


def test_a_low_wall_is_seen_over():
    points = np.array([[0, 0, 0.3], [4, 0, 0.3], [4, 0, 2.5]])
    walls = Walls.upright([[[2, -1], [2, 1]]], 0.2, 1.0)
    assert walls.crossings(points, np.array([0, 0]), np.array([1, 2])).tolist() == [1, 0]


def test_crossings_agree_with_walking_along_the_line():
    random = np.random.default_rng(1)
    turns = Rotation.from_rotvec(random.normal(size=(4, 3))).as_matrix()
    walls = Walls(random.uniform(-2, 2, (4, 3)), turns, random.uniform(1, 3, (4, 3)))
    points, (i, j) = random.uniform(-4, 4, (20, 3)), np.triu_indices(20, 1)
    walk = points[i] + np.linspace(0, 1, 3000)[:, None, None] * (points[j] - points[i])
    inside = [
        (abs((walk - centre) @ turn) <= size / 2).all(axis=2).any(axis=0)
        for centre, turn, size in zip(walls.centres, turns, walls.sizes, strict=True)
    ]
    assert np.sum(inside) > 50
    assert walls.crossings(points, i, j).tolist() == np.sum(inside, axis=0).tolist()


def test_a_seed_fixes_the_run():
    def run(seed):
        radio = RadioSettings(seed=seed, dropout=0.1, outliers=0.1, device_offset=0.1)
        rounds = Simulation(SiteSettings(walls=3), radio).rounds(1.0)
        return np.concatenate([one.readings.ranges for one in rounds]).tolist()

    assert run(4) == run(4) != run(5)


def test_rounds_are_stamped_at_the_rate_and_match_their_truth():
    simulation = Simulation(SiteSettings(dim=3), RadioSettings(noise=0.0, rate=4.0))
    rounds = list(simulation.rounds(1.0, start=100.0))
    assert [one.time for one in rounds] == [100.0, 100.25, 100.5, 100.75]
    last = rounds[-1]
    places = {**simulation.anchors, **dict(zip(simulation.ids, last.truth, strict=True))}
    ends = zip(last.readings.first, last.readings.second, strict=True)
    distances = [np.linalg.norm(places[str(a)] - places[str(b)]) for a, b in ends]
    assert last.readings.ranges == pytest.approx(distances)
    assert set(last.readings.times) == {100.75}


@pytest.mark.parametrize("dim", [2, 3])
def test_sensors_move_smoothly_at_their_speed_inside_the_site(dim):
    simulation = Simulation(SiteSettings(dim=dim, speed=0.8))
    paths = np.array([simulation.truth(time) for time in np.arange(0, 300, 0.1)])
    speeds = np.linalg.norm(np.diff(paths, axis=0), axis=2) / 0.1
    assert np.sqrt(np.mean(speeds**2, axis=0)) == pytest.approx(0.8, rel=0.1)
    assert abs(np.diff(paths, 2, axis=0)).max() / 0.1**2 < 1.0
    assert ((paths > 0) & (paths < simulation.extent)).all()


def test_a_large_site_keeps_its_density():
    readings = Simulation(SiteSettings(sensors=1000, anchors=20)).measure(0.0).readings
    assert 12 < 2 * len(readings) / 1020 < 18


def test_too_many_links_are_refused():
    with pytest.raises(InputError, match="limit"):
        Simulation(SiteSettings(sensors=20_000, size=5.0))
