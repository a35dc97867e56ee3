"""Networks that are too costly for a window."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from benchmark.setups import Swarms, track
from canonloc_ros import Readings, Settings, Tracker
from canonloc_ros.estimation import groups
from canonloc_ros.estimation.fix_filter import FixFilter
from canonloc_ros.model.motion import Motion
from canonloc_ros.simulation.floorplan import load_floorplan
from canonloc_ros.simulation.radio import Radio
from canonloc_ros.simulation.settings import RadioSettings, SiteSettings
from canonloc_ros.simulation.timed import Simulation

WAREHOUSE = load_floorplan(Path(__file__).parents[2] / "worlds" / "warehouse.yaml")


@pytest.fixture
def without_windows(monkeypatch):
    """The swarms stand for larger ones, which no window could hold."""
    monkeypatch.setattr(groups, "LARGEST", 0)


def warehouse(times):
    """Eight robots among walls: each round with its truth."""
    radio = Radio(RadioSettings(radio_range=18.0, dropout=0.05), WAREHOUSE.walls)
    ids = np.r_[101:109, 1:7]
    for time in times:
        truth = np.array([lap.at(time) for lap in WAREHOUSE.robots.values()])
        points = np.concatenate([truth, list(WAREHOUSE.anchors.values())])
        yield time, radio.measure(ids, points, 8, time), truth


def follow(tracker, anchors, rounds, every=1):
    """The RMSE and the NEES per axis from the third second on."""
    for name, place in anchors:
        tracker.set_anchor(name, place)
    squares, nees = [], []
    for count, (time, readings, truth) in enumerate(rounds):
        tracker.add(readings)
        if count % every == 0 and (estimate := tracker.step(time)).time >= 3.0:
            errors = (estimate.positions[:, :2] - truth[:, :2])[estimate.fresh]
            inverses = np.linalg.inv(estimate.covariances[estimate.fresh, :2, :2])
            squares.extend((errors**2).sum(axis=1))
            nees.extend(np.einsum("na,nab,nb->n", errors, inverses, errors) / 2)
    return np.sqrt(np.mean(squares)), np.mean(nees)


@pytest.mark.parametrize("every", [1, 10])
def test_blocked_links_move_no_node_however_seldom_it_solves(every):
    anchors, rounds = enumerate(WAREHOUSE.anchors.values(), 1), warehouse(np.arange(121) / 10)
    rmse, nees = follow(Tracker(Settings(height=0.3)), anchors, rounds, every)

    assert rmse < 0.08 and nees < 1.5


def test_a_group_stays_out_of_a_costly_window_when_its_readings_slow_down(monkeypatch):
    made = []
    monkeypatch.setattr(groups, "Track", lambda *arguments: made.append(arguments))
    times = np.r_[np.arange(10) / 10, np.arange(1.0, 6.0, 0.4)]
    anchors = enumerate(WAREHOUSE.anchors.values(), 1)
    rmse, _ = follow(Tracker(Settings(height=0.3)), anchors, warehouse(times))

    assert not made and rmse < 0.25


@pytest.mark.parametrize("offset", ["auto", "device"])
def test_device_offsets_settle_within_seconds_and_widen_the_covariance_until_then(offset):
    simulation = Simulation(SiteSettings(), RadioSettings(device_offset=0.2))
    rounds = ((each.time, each.readings, each.truth) for each in simulation.rounds(10.0))
    rmse, nees = follow(Tracker(Settings(offset=offset)), simulation.anchors.items(), rounds)

    assert rmse < 0.095 and nees < 1.4


def test_a_fix_that_jumps_moves_its_node_and_leaves_the_velocity():
    tracked, variances, ages = FixFilter(2), np.full((1, 2), 0.03**2), np.zeros((1, 1))
    tracked.add(np.zeros((1, 2)), 10.0, Motion.of(10.0, 0.1, 0.0), np.ones((1, 2)))
    for fix in [(0.0, 0.0)] * 3 + [(4.0, 0.0)]:
        tracked.predict(0.1)
        tracked.update(np.array([fix]), variances, ages, jump=1.5)

    assert tracked.positions[0] == pytest.approx((4.0, 0.0), abs=0.05)
    assert np.abs(tracked.velocities).max() < 0.5


def test_a_swarm_that_was_placed_on_its_first_few_links_does_not_stay_mirrored(without_windows):
    setup, tracker = Swarms(47, cycles=80), Tracker()
    setup.equip(tracker)
    for tick in range(1, 9):
        setup.feed(tracker, tick)
        estimate = tracker.step(tick / 10)

    errors = estimate.positions - setup.truth(estimate.time)[np.array(estimate.ids, int)]
    assert estimate.fresh.mean() > 0.5 and np.median(np.linalg.norm(errors, axis=1)) < 1.0


def test_the_covariances_of_a_slowly_polled_swarm_cover_its_turns(without_windows):
    outcome = track(Swarms(23, cycles=48))

    assert outcome.availability > 0.85 and outcome.wild < 1.0 and 0.2 < outcome.nees < 3.0


def test_a_slowly_polled_swarm_of_hundreds_of_links_gets_a_window():
    setup, tracker = Swarms(23, cycles=8), Tracker()
    setup.equip(tracker)
    for tick in range(11):
        setup.feed(tracker, tick)
        estimate = tracker.step(tick / 10)

    assert len(estimate.links.first) > 300 and estimate.window.readings > 300


@pytest.mark.parametrize("seed", [306, 318])
def test_the_heights_of_a_flat_swarm_stay_within_five_sigma(seed):
    outcome = track(Swarms(seed, blocked=True))

    assert outcome.availability > 0.85 and outcome.wild < 1.0 and outcome.nees > 0.2


def test_the_residuals_of_the_crowd_are_without_the_offset_that_it_has_found():
    simulation, tracker = Simulation(SiteSettings()), Tracker()
    for name, place in simulation.anchors.items():
        tracker.set_anchor(name, place)
    for each in simulation.rounds(3.0):
        tracker.add(replace(each.readings, ranges=each.readings.ranges + 0.5))
        estimate = tracker.step(each.time)

    assert 2.0 * np.mean([*estimate.offsets.values()]) == pytest.approx(0.5, abs=0.1)
    assert abs(estimate.links.residuals.mean()) < 0.05


def test_one_stated_sigma_is_not_taken_for_all():
    simulation = Simulation(SiteSettings())
    stray = [("stray", 101, 3.0, 500.0)]
    rounds = (
        (
            each.time,
            Readings.join([each.readings, Readings.from_rows(stray, each.time)]),
            each.truth,
        )
        for each in simulation.rounds(1.0)
    )
    tracker = Tracker()
    for name, place in simulation.anchors.items():
        tracker.set_anchor(name, place)
    for time, readings, _ in rounds:
        tracker.add(readings)
        estimate = tracker.step(time)

    assert estimate.fresh.sum() == 12


@pytest.mark.parametrize("seed", [0, 1, 70])
def test_a_first_place_that_gross_errors_have_feigned_is_not_published(seed):
    radio = RadioSettings(seed=seed, outliers=0.1, dropout=0.2)
    simulation, tracker = Simulation(SiteSettings(), radio), Tracker()
    for name, place in simulation.anchors.items():
        tracker.set_anchor(name, place)
    published = np.zeros(len(simulation.ids), bool)
    for count, each in enumerate(simulation.rounds(1.2)):
        tracker.add(each.readings)
        if count:
            estimate = tracker.step(each.time)
            truth = each.truth[[simulation.ids.index(name) for name in estimate.ids]]
            errors = np.linalg.norm(estimate.positions[:, :2] - truth[:, :2], axis=1)
            assert estimate.fresh.sum() >= 9 and errors[estimate.fresh].max() < 1.0
            published |= estimate.fresh
    assert published.all()
