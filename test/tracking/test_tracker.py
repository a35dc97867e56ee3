"""The tracker, driven as the node and the replay drive it."""

from concurrent.futures import Executor, Future
from dataclasses import replace

import numpy as np
import pytest

from canonloc_ros import InputError, Readings, Settings, SolverError, Tracker
from canonloc_ros.estimation.basin import Finding
from canonloc_ros.simulation.settings import RadioSettings, SiteSettings
from canonloc_ros.simulation.timed import Simulation

ROOM = {"A": (0, 0), "B": (10, 0), "C": (10, 8), "D": (0, 8)}
SIX = {**ROOM, "E": (5, 0), "F": (5, 8)}


class Site:
    """Tags that range to every anchor, at 10 Hz."""

    def __init__(self, anchors=ROOM, noise=0.05, heights=None, **settings):
        self.anchors, self.noise, self.time = dict(anchors), noise, 100.0
        self.tracker = Tracker(Settings(**settings), heights)
        self.random = np.random.default_rng(0)
        for name, place in anchors.items():
            self.tracker.set_anchor(name, place)

    def rows(self, tags, errors=None):
        return [
            (tag, name, np.linalg.norm(np.subtract(at, place)) + self.error(name, errors or {}))
            for tag, at in tags.items()
            for name, place in self.anchors.items()
        ]

    def error(self, name, errors):
        return self.random.normal(0, self.noise) + errors.get(name, 0.0)

    def step(self, rows=()):
        self.time += 0.1
        self.tracker.add(Readings.from_rows(rows, self.time - 0.01))
        return self.tracker.step(self.time)

    def run(self, steps, tags, errors=None):
        return [self.step(self.rows(tags, errors)) for _ in range(steps)]


def at(estimate, name="tag"):
    return estimate.positions[estimate.ids.index(name)]


def simulated(site, radio=None, background=None, **settings):
    simulation = Simulation(SiteSettings(**site), RadioSettings(**(radio or {})))
    tracker = Tracker(Settings(**settings), background=background)
    for name, place in simulation.anchors.items():
        tracker.set_anchor(name, place)
    return simulation, tracker


def errors_of(estimate, simulation, truth):
    return estimate.positions - truth[[simulation.ids.index(name) for name in estimate.ids]]


def test_the_first_round_gives_a_pose_stamped_with_its_readings():
    (estimate,) = Site(sigma=0.05).run(1, {"tag": (3, 4)})

    assert at(estimate) == pytest.approx((3, 4), abs=0.15)
    assert estimate.time == pytest.approx(100.09)
    assert estimate.fresh.all() and estimate.dual.definite
    assert (estimate.certificate.verdict, estimate.fit.verdict) == ("certified", "good")


def test_the_windows_of_two_tags_are_proved_optimal_together():
    window = Site(sigma=0.05).run(60, {"tag": (3, 4), "other": (6, 2)})[-1].window

    assert window.optimal and window.readings >= 60
    assert window.dual <= window.primal <= window.dual + 2.0 * window.gap + 1e-9


def test_two_way_readings_make_one_link_and_bad_ones_are_counted():
    site = Site(noise=0.0, sigma=0.05, radio_range=50.0)
    rows = [row for row in site.rows({"tag": (3, 4)}) if row[1] != "A"]
    rows += [("tag", "A", 5.0), ("A", "tag", 5.08), ("tag", "tag", 1.0), ("tag", "B", 51.0)]
    estimate = site.step(rows + [("tag", "C", bad) for bad in (-4500, -0.1, np.nan, np.inf)])

    link = list(estimate.links.second).index(estimate.names.index("A"))
    assert (len(estimate.links.ranges), estimate.links.counts[link]) == (4, 2)
    assert estimate.links.ranges[link] == pytest.approx(5.04)
    assert estimate.dropped == {
        "not_positive": 2,
        "not_finite": 2,
        "self_link": 1,
        "beyond_range": 1,
    }


def test_a_newer_reading_counts_for_more_and_a_stray_one_for_nothing():
    site = Site(noise=0.0, sigma=0.05)
    site.tracker.add(Readings.of(["tag"], ["A"], [5.1], times=99.1))
    estimate = site.step([*site.rows({"tag": (3, 4)}), ("tag", "A", 9.0)])

    link = list(estimate.links.second).index(estimate.names.index("A"))
    assert estimate.links.ranges[link] == pytest.approx(5.0, abs=0.01)


@pytest.mark.parametrize("sigma", [0.0, 0.05])
@pytest.mark.parametrize("excess", [1.0, 28.0, -4.0])
def test_a_wrong_link_is_rejected_from_the_start_or_when_it_turns_wrong(sigma, excess):
    for clean_steps in (0, 20):
        site = Site(SIX, sigma=sigma)
        site.run(clean_steps, {"tag": (3, 4)})
        last = site.run(30, {"tag": (3, 4)}, {"A": excess})[-1]

        assert [last.names[k] for k in last.links.second[last.links.rejected]] == ["A"]
        assert at(last) == pytest.approx((3, 4), abs=0.1)


def test_the_wrong_basin_is_not_certified_and_is_left_within_a_second():
    site = Site({"A": (0, 0), "B": (10, 0), "C": (5, 1)}, noise=0.0, sigma=0.05)
    site.run(10, {"tag": (5, -4)})
    estimates = site.run(10, {"tag": (5, 5)})

    assert at(estimates[-1]) == pytest.approx((5, 5), abs=0.02)
    assert all(at(e)[1] > 0 for e in estimates if e.certificate.verdict == "certified")


@pytest.mark.parametrize("sensors", [10, 120])
def test_a_node_that_is_carried_off_is_found_and_the_others_go_on(sensors):
    simulation, tracker = simulated({"sensors": sensors, "anchors": 8})
    numbers = np.array([*simulation.ids, *simulation.anchors], int)
    for count in range(20):
        time, truth = count / 10, simulation.truth(count / 10)
        truth[0] = simulation.extent / 2 + (0 if count < 10 else 4)
        points = np.concatenate([truth, list(simulation.anchors.values())])
        tracker.add(simulation.radio.measure(numbers, points, sensors, time))
        estimate = tracker.step(time)
        assert estimate.fresh.mean() > 0.75

    assert estimate.fresh[0]
    assert np.abs(errors_of(estimate, simulation, truth)[estimate.fresh]).max() < 0.6


@pytest.mark.parametrize("sensors", [30, 120])
def test_a_folded_corner_is_opened_within_a_second(sensors):
    simulation, tracker = simulated({"sensors": sensors, "anchors": 3, "speed": 0.0})
    numbers = np.array([*simulation.ids, *simulation.anchors], int)
    truth = simulation.truth(0.0)
    depth = truth @ (-1, 1)
    beyond = np.maximum(depth - np.quantile(depth, 0.8), 0.0)
    folded = truth - beyond[:, None] * (-1, 1)
    for count in range(20):
        points = np.concatenate(
            [folded if count < 10 else truth, list(simulation.anchors.values())]
        )
        tracker.add(simulation.radio.measure(numbers, points, sensors, count / 10))
        estimate = tracker.step(count / 10)
        assert estimate.fresh.mean() > 0.5

    assert estimate.fresh.mean() > 0.9
    assert np.abs(errors_of(estimate, simulation, truth)[estimate.fresh]).max() < 1.0


def test_nodes_join_and_leave_and_silence_is_never_a_pose():
    site = Site(sigma=0.05, node_timeout=5.0)
    site.run(10, {"tag": (3, 4)})
    joined = site.run(2, {"tag": (3, 4), "new": (7, 2)})[-1]
    silent = site.run(40, {"new": (7, 2)})
    back = site.run(1, {"tag": (4, 4), "new": (7, 2)})[0]

    assert at(joined, "new") == pytest.approx((7, 2), abs=0.15)
    assert not any(estimate.fresh[0] for estimate in silent[1:])
    assert (silent[-1].statuses[0], silent[-1].ages[0]) == ("unlocalizable", pytest.approx(4.0))
    assert "no reading for 4 s" in silent[-1].reasons[0]
    assert back.fresh.all() and at(back) == pytest.approx((4, 4), abs=0.15)
    assert site.run(60, {"new": (7, 2)})[-1].ids == ("new",)


def test_loose_nodes_get_reasons_and_cost_the_tag_nothing():
    site = Site(sigma=0.05)
    estimate = site.step([*site.rows({"tag": (3, 4)}), ("one", "A", 2.0), ("p", "q", 3.0)])

    for name, status, reason in zip(estimate.ids, estimate.statuses, estimate.reasons, strict=True):
        assert status == ("localized" if name == "tag" else "unlocalizable")
        assert name == "tag" or (reason and np.isnan(at(estimate, name)).all())
    assert estimate.certificate.verdict == "certified"


@pytest.mark.parametrize(
    ("facts", "status"),
    [
        ({}, "ambiguous"),
        ({"side": (5, 4, 0)}, "localized"),
        ({"height": 0.5}, "localized"),
        ({"heights": {"tag": 0.5}}, "localized"),
    ],
)
def test_coplanar_anchors_leave_a_mirror_that_a_fact_of_the_site_settles(facts, status):
    site = Site({name: (*place, 2.5) for name, place in ROOM.items()}, sigma=0.05, **facts)
    estimates = site.run(30, {"tag": (3, 4, 0.5), "other": (6, 3, 0.5)})
    row = estimates[0].ids.index("tag")

    assert {estimate.statuses[row] for estimate in estimates} == {status}
    assert all(estimate.fresh[row] == (status == "localized") for estimate in estimates)
    assert status == "ambiguous" or at(estimates[-1]) == pytest.approx((3, 4, 0.5), abs=0.2)


def test_continuity_holds_a_mirror_off_until_the_node_nears_it():
    site = Site(sigma=0.05)
    site.run(10, {"tag": (3, 4)})
    site.anchors = {name: ROOM[name] for name in "AB"}
    held = site.run(40, {"tag": (3, 4)})[-1]
    for y in np.r_[np.linspace(4, 0, 60), np.linspace(0, 3, 45)]:
        (lost,) = site.run(1, {"tag": (3, y)})

    assert (held.statuses, lost.statuses) == (("localized",), ("ambiguous",))


def test_anchors_may_move():
    site = Site(sigma=0.05)
    for count in range(40):
        site.anchors = {name: np.add(place, (0.2 * count, 0)) for name, place in ROOM.items()}
        for name, place in site.anchors.items():
            site.tracker.set_anchor(name, place - (0.1, 0), site.time + 0.04)
        (estimate,) = site.run(1, {"tag": (8, 4)})

    assert at(estimate) == pytest.approx((8, 4), abs=0.07)


def test_all_anchors_lost_and_back():
    site = Site(sigma=0.05)
    site.run(5, {"tag": (3, 4)})
    for name in ROOM:
        site.tracker.remove_anchor(name)
    lost = site.run(3, {"tag": (3, 4)})[-1]
    for name, place in ROOM.items():
        site.tracker.set_anchor(name, place)
    back = site.run(6, {"tag": (3, 4)})[-1]

    assert not lost.fresh.any() and lost.certificate.verdict == "unknown"
    assert back.fresh.all() and at(back) == pytest.approx((3, 4), abs=0.15)


@pytest.mark.parametrize(
    ("scale", "shift"), [(1, (388096, 3948996)), (1e-3, (0, 0)), (1e3, (0, 0))]
)
def test_shift_and_scale_change_nothing(scale, shift):
    def moved(point):
        return np.multiply(point, scale) + shift

    anchors = {name: moved(place) for name, place in ROOM.items()}
    other = Site(anchors, 0.05 * scale, sigma=0.05 * scale, acceleration=0.5 * scale)
    plain = Site(sigma=0.05, acceleration=0.5).run(20, {"tag": (3, 4)})[-1]

    expected = pytest.approx(moved(at(plain)), rel=0, abs=1e-6 * scale)
    assert at(other.run(20, {"tag": moved((3, 4))})[-1]) == expected


def test_a_clock_that_jumps_back_resets_and_a_late_message_does_not():
    site = Site(sigma=0.05)
    site.run(10, {"tag": (3, 4), "old": (6, 6)})
    site.tracker.add(Readings.from_rows(site.rows({"tag": (3, 4)}), site.time - 0.05))
    late = site.tracker.step(site.time + 0.1)
    site.time = 5.0
    (looped,) = site.run(1, {"tag": (8, 1)})

    assert late.ids == ("old", "tag") and late.time >= 100.99 - 1e-9
    assert looped.ids == ("tag",) and at(looped) == pytest.approx((8, 1), abs=0.15)


def test_an_offset_shows_as_a_poor_fit_and_is_estimated_on_request():
    errors = dict.fromkeys(ROOM, 0.75)
    plain = Site(sigma=0.05, offset="none").run(30, {"tag": (3, 4)}, errors)[-1]
    mended = Site(sigma=0.05, offset="common").run(30, {"tag": (3, 4)}, errors)[-1]

    assert plain.fit.verdict == "poor" and "offset" in " ".join(plain.advice)
    assert at(mended) == pytest.approx((3, 4), abs=0.1)
    assert at(Site(sigma=0.05).run(30, {"tag": (3, 4)}, errors)[-1]) == pytest.approx(
        (3, 4), abs=0.15
    )
    assert mended.offsets["tag"] + mended.offsets["A"] == pytest.approx(0.75, abs=0.03)


@pytest.mark.parametrize(
    "site", [{"sensors": 8, "speed": 0.0}, {"sensors": 8}, {"sensors": 100, "anchors": 12}]
)
def test_the_covariance_is_true_and_the_noise_is_found(site):
    simulation, tracker = simulated(site)
    squares = []
    for each in simulation.rounds(8.0):
        tracker.add(each.readings)
        estimate = tracker.step(each.time)
        errors = errors_of(estimate, simulation, each.truth)[estimate.fresh]
        inverses = np.linalg.inv(estimate.covariances[estimate.fresh])
        squares.extend(np.einsum("na,nab,nb->n", errors, inverses, errors) / 2)

    assert len(squares) > 0.95 * 80 * site["sensors"]
    assert 0.7 < np.mean(squares) < 1.4
    assert np.hypot(estimate.fit.sigma, 8 * estimate.fit.sigma_relative) == pytest.approx(
        0.1, rel=0.15
    )


def test_one_range_after_an_outage_does_not_revive_a_single_old_round():
    site = Site(sigma=0.05)
    site.run(1, {"tag": (3, 4)})
    site.time += 10.0
    estimate = site.step(site.rows({"tag": (4, 3)})[:1])  # as far from that anchor as before

    assert not estimate.fresh.any()


def test_a_large_network_with_slow_links_does_not_drift_into_lag():
    simulation, tracker = simulated({"sensors": 80, "anchors": 10})
    for count in range(250):
        readings = simulation.measure(count / 10).readings
        tracker.add(readings[(readings.first + readings.second + count) % 5 == 0])
        estimate = tracker.step(count / 10)

    assert estimate.links.rejected.mean() < 0.015
    assert np.hypot(estimate.fit.sigma, 8 * estimate.fit.sigma_relative) < 0.115


class Later(Executor):
    """Runs a job only when told to."""

    def __init__(self):
        self.jobs = []

    def submit(self, job):
        self.jobs.append((job, Future()))
        return self.jobs[-1][1]


def test_searches_run_beside_the_steps_and_may_fail():
    later = Later()
    simulation, tracker = simulated({"sensors": 30}, background=later)
    fresh, advice = [], []
    for count, each in enumerate(simulation.rounds(4.0)):
        tracker.add(each.readings)
        estimate = tracker.step(each.time)
        fresh.append(estimate.fresh.mean())
        advice.append(" ".join(estimate.advice))
        if count == 1:
            later.jobs[0][1].set_exception(RuntimeError("the worker died"))
        if count == 9:
            later.jobs[1][1].set_result(later.jobs[1][0]())

    assert max(fresh[:10]) == 0 and min(fresh[12:]) > 0.75
    assert "the worker died" in advice[2] and "died" not in advice[1] + advice[-1]
    assert len(later.jobs) == 3 and not later.jobs[2][1].done()


def test_a_search_that_the_graph_has_outgrown_is_made_again():
    later = Later()
    simulation, tracker = simulated({"sensors": 30}, background=later)
    fresh = []
    for count, each in enumerate(simulation.rounds(2.0)):
        tracker.add(each.readings[:: 1 if count else 2])
        fresh.append(tracker.step(each.time).fresh.mean())
        if count in (2, 9):
            job, future = later.jobs[-1]
            future.set_result(job())

    assert max(fresh[:10]) == 0 and min(fresh[12:]) > 0.75


@pytest.mark.parametrize("others, moved", [(4, [True, False, True, False]), (0, [True] * 4)])
def test_a_late_search_moves_a_node_with_a_new_place_only_as_part_of_a_layout(others, moved):
    rest = np.ones((others, 2))
    before = np.array([[0.0, 0.0], [0.0, 0.0], [np.nan, np.nan], [np.nan, np.nan], *rest])
    names = ("stuck", "mended", "waiting", "seated", *"abcd"[:others])
    finding = Finding(names, before, np.vstack([np.full((4, 2), 5.0), np.nan * rest]))
    now = np.array([[0.3, 0.0], [5.5, 5.0], [np.nan, np.nan], [5.5, 5.0], *rest])

    assert np.isfinite(finding.places(now)[:4, 0]).tolist() == moved


def test_devices_past_the_limit_are_counted_and_the_rest_tracked():
    site = Site(sigma=0.05, max_nodes=5)
    estimate = site.run(2, {"a": (3, 4), "b": (5, 5)})[-1]

    assert estimate.ids == ("a",) and estimate.fresh.all()
    assert estimate.dropped == {"too_many_nodes": 8}
    with pytest.raises(InputError, match="max_nodes"):
        site.tracker.set_anchor("Z", (1, 1))


def test_a_failed_solve_is_reported_and_the_next_one_works(monkeypatch):
    def broken(*arguments, **options):
        raise np.linalg.LinAlgError("singular")

    site = Site(sigma=0.05)
    site.run(3, {"tag": (3, 4)})
    with monkeypatch.context() as patch, pytest.raises(SolverError, match="singular"):
        patch.setattr("canonloc_ros.estimation.regression.Innovation", broken)
        site.run(1, {"tag": (3, 4)})

    assert at(site.run(1, {"tag": (3, 4)})[0]) == pytest.approx((3, 4), abs=0.15)


def test_settings_change_while_running():
    site = Site(sigma=0.05)
    site.run(3, {"tag": (3, 4)})
    site.tracker.configure(replace(site.tracker.settings, sigma=0.2, radio_range=8.0))
    (estimate,) = site.run(1, {"tag": (3.5, 4)})

    assert estimate.fit.sigma == 0.2 and estimate.ids == ("tag",)


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda tracker: tracker.add(Readings.from_rows([("a", "b", 1.0)])), "time"),
        (lambda tracker: tracker.step(float("nan")), "finite"),
        (lambda tracker: tracker.set_anchor("A", (1, float("inf"))), "anchor A"),
        (lambda tracker: Settings(sigma=-1), "sigma must be between"),
        (lambda tracker: Settings(loss="huber"), "one of robust, none"),
        (lambda tracker: Settings(side="1;2"), "X,Y"),
    ],
)
def test_bad_input_names_its_cause(call, cause):
    with pytest.raises(InputError, match=cause):
        call(Tracker())
