"""Still devices and uncertain anchors, mapped beside the tracks."""

import itertools
import math
import re
from concurrent.futures import Executor, Future

import numpy as np
import pytest
from drives import ROOM, Drive, Robot, parked

from benchmark.survey import run
from canonloc_ros import (
    InputError,
    Odometry,
    Readings,
    Settings,
    SolverError,
    Tracker,
    within_ellipse,
)
from canonloc_ros.estimation.mapping import logbook
from canonloc_ros.model.site_map import SiteMap

TAG = (4.0, 3.0)


class Room:
    """Radios that all range to each other twice a second, among them a tag."""

    def __init__(self, background=None, **settings):
        self.tracker = Tracker(Settings(**settings), background=background)
        self.places, self.time, self.random = {**ROOM, "tag": TAG}, 0.0, np.random.default_rng(0)
        self.delay = lambda link: 0.0

    def run(self, seconds):
        for _ in range(2 * seconds):
            self.time += 0.5
            rows = [
                (a, b, math.dist(p, q) + self.delay((a, b)) + self.random.normal(0.0, 0.03))
                for (a, p), (b, q) in itertools.combinations(self.places.items(), 2)
            ]
            self.tracker.add(Readings.from_rows(rows, self.time))
            self.estimate = self.tracker.step(self.time)
        return self.estimate

    def worst(self, shift=(0.0, 0.0)):
        """The largest error of any device."""
        estimate = self.estimate
        found = np.concatenate([estimate.positions, estimate.anchors]) - shift
        return np.linalg.norm(found - [self.places[name] for name in estimate.names], axis=1).max()


class Slow(Executor):
    """Does its work when the test says so."""

    def __init__(self):
        self.waiting = []

    def submit(self, function, *arguments):
        self.waiting.append((Future(), lambda: function(*arguments)))
        return self.waiting[-1][0]


def test_radios_that_range_to_each_other_are_nodes_in_a_frame_of_their_own():
    room = Room(still="?")
    assert not room.run(1).fresh.any()
    estimate = room.run(6)
    assert set(estimate.ids) == set(room.places) and not estimate.anchor_ids
    assert estimate.fresh.all() and "A is the origin" in estimate.frame and room.worst() < 0.15
    assert set(estimate.site_map.ids) == set(ROOM) and within_ellipse(estimate)[0]
    ends = {estimate.names[k] for k in estimate.links.second}
    assert ends == set(ROOM) and np.abs(estimate.links.residuals).max() < 0.15


def test_the_frame_outlasts_a_late_radio_and_a_reset_but_yields_to_anchors():
    room = Room(still="?")
    room.run(6)
    room.places["0"] = (6.0, -3.0)  # by its id it would be the origin
    assert "0" in room.run(12).site_map.ids and room.worst() < 0.2
    room.tracker.reset()
    room.time = 0.0
    assert room.run(2).fresh.all() and room.worst() < 0.2
    for name in "ABC":
        room.tracker.set_anchor(name, np.add(ROOM[name], (5e5, 6e6)))
    estimate = room.run(10)
    assert not estimate.frame and estimate.fresh.all() and room.worst((5e5, 6e6)) < 0.2


def test_a_survey_runs_beside_the_steps_and_its_failure_is_told():
    background = Slow()
    room = Room(background, still="?")
    assert not room.run(8).fresh.any() and len(background.waiting) == 1
    background.waiting.pop()[0].set_exception(SolverError("the worker died"))
    assert "The survey failed, and will be tried again: the worker died." in room.run(8).advice
    future, work = background.waiting.pop()
    future.set_result(work())
    estimate = room.run(1)
    assert estimate.fresh.all() and not any("failed" in line for line in estimate.advice)


def test_a_mirror_stays_ambiguous_until_the_path_turns():
    robot = Robot(place=2 + 3j, twist=lambda time: (0.8, 0.6 * (time > 10.0)), odom_yaw=0.0)
    robot.odom_place, robot.scale = robot.place, 1.0
    drive = Drive(robot, still="?")
    for name in ROOM:
        drive.tracker.remove_anchor(name)
    assert not drive.run(10.0).metres
    assert "ambiguous" in drive.estimate.statuses and "localized" not in drive.estimate.statuses
    drive.run(10.0)
    errors = drive.run(3.0)
    assert set(drive.estimate.statuses) == {"localized"} and "odometry" in drive.estimate.frame
    assert len(errors.radians) == errors.steps and errors.rmse < 0.5
    assert "robot" in drive.estimate.odometry_frames


def test_a_change_of_map_loses_no_pose_and_no_heading():
    robot = Robot()
    drive, random = Drive(robot), np.random.default_rng(1)
    given = {name: place + random.normal(0.0, 0.3, 2) for name, place in ROOM.items()}
    for name, place in given.items():
        drive.tracker.set_anchor(name, place, sigma=0.3)
    drive.run(4.0)
    errors = drive.run(10.0)
    robot.twist = parked
    drive.run(8.0, errors)
    assert len(errors.radians) == errors.steps and max(errors.position_nees) < 8.0
    truth = np.array(list(ROOM.values()))
    misplaced = (np.linalg.norm(a - truth) for a in (drive.estimate.anchors, [*given.values()]))
    assert next(misplaced) < next(misplaced)


def test_uncertain_anchors_are_refined_and_the_covariance_is_honest():
    runs = [run("off", seed, cycles=120) for seed in range(6)]
    assert 0.5 < np.mean([outcome.nees for outcome in runs]) < 2.0
    assert sum(outcome.after for outcome in runs) < sum(outcome.before for outcome in runs)


def test_anchors_known_only_to_metres_give_no_pose():
    room = Room(anchor_sigma=20.0)
    for name, place in ROOM.items():
        room.tracker.set_anchor(name, place)
    estimate = room.run(1)
    assert estimate.statuses == ("ambiguous",) and not estimate.fresh.any()


@pytest.mark.parametrize("knocked", ["A", "C"])
def test_a_knocked_radio_is_placed_again_in_the_same_frame(knocked):
    room = Room(still="?")
    room.run(20)
    room.places[knocked] = {"A": (1.0, 0.6), "C": (11.0, 8.4)}[knocked]
    estimate = room.run(16)
    assert re.match(rf"{knocked} seems to have moved by 1\.[12] m", estimate.advice[0])
    assert estimate.fresh.all() and room.worst() < 0.2


def test_an_anchor_that_was_knocked_before_the_start_is_placed_again():
    room = Room(anchor_sigma=0.05)
    for name, place in ROOM.items():
        room.tracker.set_anchor(name, place)
    room.places["C"] = (10.8, 8.0)
    assert room.run(16).advice[0].startswith("C seems to have moved") and room.worst() < 0.2


def test_a_knocked_anchor_that_is_exact_is_only_named():
    room = Room()
    for name, place in ROOM.items():
        room.tracker.set_anchor(name, place)
    room.run(5)
    room.places["C"] = (11.0, 8.4)
    estimate = room.run(16)
    assert estimate.advice[0].startswith("C seems to have moved") and "exact" in estimate.advice[0]
    assert np.array_equal(estimate.anchors, list(ROOM.values())) and estimate.site_map is None
    room.places["C"] = ROOM["C"]
    assert not any("have moved" in line for line in room.run(8).advice)


@pytest.mark.parametrize("delays", [{"C": 1.0}, {"A": 0.5, "C": 1.5}])
def test_a_blocked_radio_is_not_taken_for_knocked(delays):
    room = Room(still="?")
    room.run(20)
    room.delay = lambda link: sum(delays.get(name, 0.0) for name in link)
    for _ in range(15):
        assert not any("have moved" in line for line in room.run(1).advice)


def test_a_moving_tag_shows_a_knock_but_not_a_blocked_link():
    knocked, blocked = run("knocked", 4), run("blocked", 4)
    assert knocked.named and not knocked.others and knocked.after < 0.2
    assert not blocked.named and not blocked.others


def test_the_log_is_bounded_and_calls_for_ever_fewer_fits(monkeypatch):
    monkeypatch.setattr(logbook, "CAPACITY", 600)
    log, fits = logbook.Logbook(ROOM.__contains__), []
    for time in np.arange(0.0, 3600.0, 0.5):
        place = 6.0 + 5.0 * math.sin(0.11 * time), 4.0 + 3.0 * math.sin(0.07 * time)
        rows = [("tag", name, math.dist(place, at)) for name, at in ROOM.items()] + [("A", "B", 12)]
        poses = Odometry.of("tag", time, place, 0.0)
        if log.write(time, Readings.from_rows(rows, time), poses, {}) and log.novelty()["C"] > 0.33:
            fits.append(time)
            log.read()
    readings, odometry, _ = log.read()
    assert 500 < len(readings) <= 600 + logbook.REPEATS and len(odometry) <= 600
    assert sum(time > 1800.0 for time in fits) <= 1 < len(fits)


def test_a_pause_takes_no_room_and_leaves_no_gap():
    log = logbook.Logbook(ROOM.__contains__)
    for time in np.arange(0.0, 400.0, 0.25):
        place = 0.3 * max(time - 380.0, 0.0), 1.0
        rows = [("tag", name, math.dist(place, at)) for name, at in ROOM.items()]
        log.write(time, Readings.from_rows(rows, time), Odometry.of("tag", time, place, 0.0), {})
    times = log.read()[1].times
    assert np.ptp(times) < 30.0 and np.diff(times) == pytest.approx(0.25)


def test_a_map_laid_on_an_earlier_one_takes_its_frame():
    places = np.array(list(ROOM.values()), float)
    old = SiteMap.independent(tuple("ABC"), places[:3], [0.1] * 3)
    mirrored = places @ [[0.6, 0.8], [0.8, -0.6]] + 7.0
    new = SiteMap.independent(tuple(ROOM), mirrored, [0.1] * 4).laid_on(old, level=False)
    assert new.positions == pytest.approx(places)
    assert new.covariance[:6, :6] == pytest.approx(old.covariance)


def test_a_bad_sigma_and_too_many_anchors_are_refused():
    tracker = Tracker()
    for sigma in (-1.0, math.inf, "0.3"):
        with pytest.raises(InputError, match="sigma of anchor A"):
            tracker.set_anchor("A", (0, 0), sigma=sigma)
    with pytest.raises(InputError, match="256 are the most"):
        for number in range(300):
            tracker.set_anchor(number, (number, 0), sigma=0.1)
