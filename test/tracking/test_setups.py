"""A quick sweep of everyday installations, and the kinds of input that mislead a filter."""

import numpy as np
import pytest

from benchmark.setups import Setup, track
from canonloc_ros import Readings, Settings, Tracker, solve
from canonloc_ros.sources.tables import read_anchors, read_ranges, read_truth

ROOM = {"A": (0, 0), "B": (12, 0), "C": (12, 8), "D": (0, 8)}
CEILING = {name: (*place, 2.5) for name, place in ROOM.items()}


def test_everyday_installations_need_no_setting():
    runs = [track(Setup(seed, cycles=100)) for seed in range(12)]

    assert max(run.wild for run in runs) < 1.0
    assert np.mean([run.availability >= 0.85 for run in runs]) >= 0.9
    assert np.mean([0.2 <= run.nees <= 3.0 for run in runs]) >= 0.9


def circle(time):
    return np.array([6 + 3 * np.cos(time / 6), 4 + 2 * np.sin(time / 6)])


class Run:
    """One tag, with a step at each reading or round. `spoil` falsifies the readings."""

    def __init__(self, path, gap, count, *, anchors=ROOM, in_turn=False, noise=0.05, **options):
        random = np.random.default_rng(options.pop("seed", 0))
        spoil, told = options.pop("spoil", lambda t, name, r: r), options.pop("told", anchors)
        tracker, names, self.errors, self.squares = Tracker(Settings(**options)), [*anchors], [], []
        for name, place in told.items():
            tracker.set_anchor(name, place)
        for step in range(count):
            time, polled = step * gap, [names[step % len(names)]] if in_turn else names
            true = {a: np.linalg.norm(path(time) - np.array(anchors[a])) for a in polled}
            rows = [("T", a, spoil(time, a, r + random.normal(0, noise))) for a, r in true.items()]
            tracker.add(Readings.from_rows(rows, time))
            self.last = last = tracker.step(time)
            if last.fresh[0]:
                error = last.positions[0] - path(time)[: last.positions.shape[1]]
                self.errors.append(error)
                self.squares.append(error @ np.linalg.solve(last.covariances[0], error))
        self.sizes = np.linalg.norm(np.reshape(self.errors, (-1, last.positions.shape[1])), axis=1)
        self.availability, self.advice = len(self.sizes) / count, " ".join(last.advice)


@pytest.mark.parametrize("seed", range(3))
def test_a_parked_tag_that_polls_in_turn_is_never_far_off(seed):
    run = Run(lambda t: np.array([6.2, 6.4]), 0.5, 30, in_turn=True, seed=seed)

    assert run.availability >= 0.7 and run.sizes.max() < 0.5


@pytest.mark.parametrize("acceleration", [0.0, 0.02])
def test_one_range_in_four_seconds_needs_no_timeout(acceleration):
    anchors = {name: np.multiply(place, 50) for name, place in ROOM.items()}
    options = {"anchors": anchors, "noise": 0.3, "sigma": 0.3, "acceleration": acceleration}
    run = Run(lambda t: 50 * circle(t / 25), 4.0, 50, in_turn=True, **options)

    assert run.availability >= 0.8 and np.sqrt(np.mean(run.sizes**2)) < 2.0
    assert run.last.link_timeout > 16.0


def test_readings_at_100_hz_are_all_used():
    tracker, random = Tracker(), np.random.default_rng(0)
    for name, place in ROOM.items():
        tracker.set_anchor(name, place)
    for tick in range(400):
        rows = [("T", a, np.linalg.norm(circle(tick / 100) - p)) for a, p in ROOM.items()]
        rows = [(*ends, length + random.normal(0, 0.1)) for *ends, length in rows]
        tracker.add(Readings.from_rows(rows, tick / 100))
        if tick % 10 == 9:
            estimate = tracker.step(tick / 100)

    assert estimate.links.counts.min() >= 9
    assert estimate.positions[0] == pytest.approx(circle(estimate.time), abs=0.05)


@pytest.mark.parametrize("offset", [0.3, 5.0, -1.0])
def test_an_offset_of_any_size_is_found_and_named(offset):
    anchors = {**ROOM, "E": (6, 0), "F": (6, 8)}
    run = Run(circle, 0.1, 80, anchors=anchors, noise=0.03, spoil=lambda t, a, r: r + offset)

    assert run.availability >= 0.9 and run.sizes[-20:].max() < 0.1
    assert run.last.offsets["T"] + run.last.offsets["A"] == pytest.approx(offset, abs=0.06)
    assert "an offset" in run.advice and "corrected" in run.advice


def test_a_range_scale_is_found_and_no_obstacle_is_blamed():
    anchors = {name: np.multiply(place, 7) for name, place in ROOM.items()}
    options = {"anchors": anchors, "noise": 0.5, "spoil": lambda t, a, r: 1.07 * r}
    run = Run(lambda t: 12 * circle(0.6 * t) - (30, 20), 0.2, 200, in_turn=True, **options)

    assert np.sqrt(np.mean(run.sizes[-100:] ** 2)) < 1.0
    assert run.last.scale == pytest.approx(1.07, abs=0.02)
    assert "scale of 1.0" in run.advice and "line of sight" not in run.advice


def test_a_mirror_that_lasting_errors_favour_is_not_published():
    anchors = {"A": (0, 0, 2.5), "B": (10, 0, 2.0), "C": (10, 8, 2.5), "D": (0, 8, 2.1)}
    errors = {"A": -0.1, "B": 0.1, "C": -0.12, "D": 0.08}
    options = {"anchors": anchors, "noise": 0.03, "spoil": lambda t, a, r: r + errors[a]}
    run = Run(lambda t: np.array([2 + 0.3 * t, 4.4, 0.5]), 0.1, 80, **options)

    assert run.sizes.max(initial=0.0) < 1.0
    assert run.availability > 0.5 or "--side" in run.last.reasons[0]


def walk(shared_data, early):
    """The estimates of a real walk, with the steps this share of one early, and where it ends.

    At 47 s a link becomes blocked near the anchors' plane. From 50 s on the tag is parked.
    """
    folder, tracker, estimates = shared_data / "sets" / "isas_walk1", Tracker(), []
    readings, truth = read_ranges(folder / "ranges.csv"), read_truth(folder / "truth.csv")["tag"]
    for name, place in read_anchors(folder / "anchors.csv").items():
        tracker.set_anchor(name, place)
    ticks = np.ceil(10.0 * readings.times + early - 1e-6)
    for tick in range(int(ticks.max()) + 1):
        tracker.add(readings[ticks == tick])
        estimates.append(tracker.step((tick - early) / 10.0 + 1e-6))
    return estimates, truth.positions[-1]


def test_a_walk_with_a_blocked_link_near_the_anchors_plane_can_end_on_the_right_side(shared_data):
    estimates, end = walk(shared_data, early=0.6)

    assert np.linalg.norm(estimates[-1].positions[0] - end) < 1.0


def test_a_tag_that_a_blocked_link_takes_through_the_anchors_plane_is_covered(shared_data):
    (estimates, end), squares = walk(shared_data, early=0.5), []
    for estimate in estimates:
        if estimate.time > 50.0 and estimate.fresh[0]:
            error = estimate.positions[0] - end
            squares.append(error @ np.linalg.solve(estimate.covariances[0], error))

    assert len(squares) > 80 and max(squares) < 25.0


def test_the_order_and_the_names_of_the_anchors_change_nothing():
    places, tracks = np.array([*ROOM.values(), (6, 8), (5, 0), (0, 3)], float), []
    for names in (np.arange(1, 8), np.arange(7, 0, -1)):
        tracker, random, positions = Tracker(), np.random.default_rng(0), []
        for anchor in np.argsort(names):
            tracker.set_anchor(names[anchor], places[anchor])
        for time in np.arange(40) / 2:
            ranges = np.linalg.norm(circle(time) - places, axis=1) + random.normal(0, 0.1, 7)
            tracker.add(Readings.of(0 * names, names, ranges, times=time))
            positions.append(tracker.step(time).positions)
        tracks.append(positions)

    assert np.abs(np.subtract(*tracks)).max() < 1e-6


def test_a_group_that_is_folded_over_most_of_its_links_is_found_within_a_second():
    anchors = np.array([(0, 0), (4, 0), (8, 0), (12, 0), (0, 9), (12, 9)], float)
    nodes = np.array([(4.0, 1.5), (6.0, 2.5), (8.0, 1.5)])
    tracker, random = Tracker(), np.random.default_rng(0)
    for name, place in enumerate(anchors, 3):
        tracker.set_anchor(name, place)
    first, second = np.triu_indices(3, 1, 9)
    for tick in range(130):
        points = np.vstack([nodes * (1, -1) if tick < 120 else nodes, anchors])
        ranges = random.normal(np.linalg.norm(points[first] - points[second], axis=1), 0.05)
        tracker.add(Readings.of(first, second, ranges, times=tick / 10))
        estimate = tracker.step(tick / 10)

    assert estimate.fresh.all() and estimate.positions == pytest.approx(nodes, abs=0.3)


def test_a_poor_z_does_not_withhold_x_and_y():
    options = {"anchors": CEILING, "spoil": lambda t, a, r: r - 0.1, "side": (5, 4, 0)}
    run = Run(lambda t: np.append(circle(t), 1.8), 0.1, 80, **options)

    assert run.availability >= 0.9 and np.abs(np.array(run.errors)[:, :2]).max() < 0.25
    assert 0.2**2 < run.last.covariances[0, 2, 2] < 3.0**2


def test_a_short_baseline_gets_a_covariance_that_covers_its_errors():
    options = {"anchors": {"A": (0, 0.125), "B": (0, -0.125)}, "side": (1, 0)}
    run = Run(lambda t: np.array([2.0, np.sin(t / 2)]), 0.1, 150, **options)

    assert run.availability >= 0.8 and np.mean(run.squares) / 2 <= 4.0


@pytest.mark.parametrize("seed", range(3))
def test_a_link_that_is_blocked_for_a_while_stays_rejected(seed):
    anchors = {**CEILING, "B": (12, 0, 0.3), "E": (6, 0, 2.0), "F": (6, 8, 0.2)}
    options = {"anchors": anchors, "noise": 0.1, "seed": seed}
    options["spoil"] = lambda t, a, r: r + 0.55 * (a == "C" and t > 5)
    run = Run(lambda t: np.append(circle(t), 1.2), 0.1, 100, **options)

    assert run.availability >= 0.9 and max(run.squares) < 25.0
    assert "T to C" in run.advice


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("late", [(16.0, 0.0), (24.0, 22.0)], ids=["reads short", "reads long"])
def test_a_new_anchor_overturns_a_place_that_one_blocked_link_had_feigned(late, seed):
    anchors = np.array([(30.0, 7.0), (16.0, 16.0), (2.0, 16.0), late])
    place, image = np.array([22.0, 13.0]), np.array([22.0, 19.0])
    ranges = np.linalg.norm(anchors - place, axis=1)
    ranges[0] = np.linalg.norm(anchors[0] - image)
    tracker, random, estimates = Tracker(), np.random.default_rng(seed), []
    for number, anchor in enumerate(anchors, 1):
        tracker.set_anchor(number, anchor)
    for step in range(60):
        heard = np.arange(1, 4 if step < 40 else 5)
        read = ranges[heard - 1] + random.normal(0.0, 0.05, len(heard))
        tracker.add(Readings.of(0 * heard, heard, read, times=step / 5))
        estimates.append(tracker.step(step / 5))

    assert estimates[39].positions[0] == pytest.approx(image, abs=0.5)
    for estimate in estimates[41:]:
        error = estimate.positions[0] - place
        assert not estimate.fresh[0] or error @ np.linalg.solve(estimate.covariances[0], error) < 25


@pytest.mark.parametrize("seed", range(3))
def test_a_reversal_between_slow_polls_stays_within_five_sigma(seed):
    def shuttle(time):
        return np.array([2.0 + abs(0.6 * time % 16 - 8), 4.0])

    run = Run(shuttle, 0.5, 100, in_turn=True, noise=0.03, seed=seed)

    assert run.availability >= 0.85
    assert np.array(run.squares)[run.sizes > 0.5].max(initial=0.0) < 25.0


def test_links_through_a_floor_get_a_covariance_that_covers_their_error():
    anchors = {f"{a}{z}": (*place, z) for a, place in ROOM.items() for z in (2.6, 5.8)}
    options = {"anchors": anchors, "spoil": lambda t, a, r: r + 0.5 * a.endswith("2.6")}
    run = Run(lambda t: np.append(circle(t), 4.2), 0.1, 100, **options)

    assert len(run.squares) >= 20 and np.mean(run.squares) / 3 <= 5.0


def test_a_stuck_reading_is_named_and_not_used():
    frozen = np.linalg.norm(circle(4.0) - ROOM["B"])
    anchors = {name: ROOM[name] for name in "ABD"}
    run = Run(
        circle, 0.1, 120, anchors=anchors, spoil=lambda t, a, r: frozen if a == "B" and t > 4 else r
    )

    assert "Stuck" in run.advice and "T to B" in run.advice
    assert run.sizes.max() < 1.0 and run.last.dropped["stuck"] > 50


@pytest.mark.parametrize(
    ("mistake", "words"),
    [
        ({"told": {**ROOM, "C": ROOM["D"], "D": ROOM["C"]}}, "swapped"),
        ({"spoil": lambda t, a, r: 1000 * r}, "millimetres"),
        ({"spoil": lambda t, a, r: 3.281 * r}, "feet"),
        ({"told": {a: (22 + x / 55e3, 60 + y / 111e3) for a, (x, y) in ROOM.items()}}, "degrees"),
    ],
)
def test_a_site_that_the_ranges_refute_gives_no_pose(mistake, words):
    run = Run(circle, 0.1, 30, **mistake)
    spoil = mistake.get("spoil", lambda t, a, r: r)
    rows = [("T", a, spoil(0, a, np.linalg.norm(circle(0) - p))) for a, p in ROOM.items()]
    still = solve(rows, mistake.get("told", ROOM))

    assert run.availability == 0 and words in run.advice
    assert still.statuses == ("ambiguous",) and words in still.advice[0]


def test_anchors_in_one_line_ask_for_the_facts_that_would_give_poses():
    anchors = {str(k): (10.0 * k, 0, 3) for k in range(4)}
    run = Run(lambda t: np.array([12 + t, 0.5, 1.0]), 0.1, 5, anchors=anchors)

    assert "--side" in run.last.reasons[0] and "--height" in run.last.reasons[0]


def test_a_height_that_could_pass_for_an_offset_is_named():
    rows = [("T", a, np.linalg.norm(np.subtract((*p, 2.3), (1, 1, 0)))) for a, p in ROOM.items()]

    assert "--height -2." in solve(rows, ROOM, Settings(sigma=0.1)).advice[0]
    told = solve(rows, ROOM, Settings(sigma=0.1, height=-2.3))
    assert told.positions[0, :2] == pytest.approx((1, 1), abs=1e-6)


def test_tags_that_do_not_hear_each_other_are_as_good_in_any_number():
    def rmse(count):
        random, tracker, squares = np.random.default_rng(0), Tracker(), []
        anchors, phases = np.array([*ROOM.values()]), np.arange(count)
        for number, place in enumerate(anchors, count):
            tracker.set_anchor(number, place)
        tags, ends = np.divmod(np.arange(4 * count), 4)
        for time in np.arange(30) / 10:
            truth = circle(time + phases).T
            ranges = np.linalg.norm(truth[tags] - anchors[ends], axis=1)
            ranges += random.normal(0, 0.1, len(ranges))
            tracker.add(Readings.of(tags, count + ends, ranges, times=time))
            estimate = tracker.step(time)
            assert estimate.fresh.mean() >= 0.9
            errors = estimate.positions - truth[[int(name) for name in estimate.ids]]
            squares += list((errors[estimate.fresh] ** 2).sum(axis=1))
        return np.sqrt(np.mean(squares))

    assert rmse(60) == pytest.approx(rmse(20), rel=0.15)
