"""Smoothing and surveying from a cold start, on simulated drives."""

import math
from dataclasses import replace

import numpy as np
import pytest

from canonloc_ros import InputError, Odometry, Readings, Settings
from canonloc_ros.estimation.batch import Log, Path, smooth

ROOM = {"B1": (0, 0), "B2": (12, 0), "B3": (12, 9), "B4": (0, 9)}
TIMES = np.arange(0.0, 40.0, 0.1)


def loop(times, phase=0.0):
    return 6 + 4.5j + 4 * np.cos(0.25 * times + phase) + 3j * np.sin(0.4 * times + phase)


def straight(times):
    return 1 + 3j + 0.25 * times


def xy(places):
    return np.column_stack([np.real(places), np.imag(places)])


def headings(track, times):
    return np.unwrap(np.angle(track(times + 1e-4) - track(times - 1e-4)))


def ranging(pairs, times=TIMES, seed=0, rise=0.0):
    """`pairs` maps two ids to two tracks or places. They are polled in turn, four in each step."""
    random, parts = np.random.default_rng(seed), []
    for turn, ((a, b), ends) in enumerate(pairs.items()):
        own = times[turn // 4 :: math.ceil(len(pairs) / 4)] + 0.02 * (turn % 4)
        first, second = (end(own) if callable(end) else complex(*end) + 0 * own for end in ends)
        errors = random.normal(0, 0.05, len(own)) + random.normal(0, 0.02)
        ranges = np.hypot(np.abs(first - second), rise) + errors
        parts.append(Readings.of([a] * len(own), [b] * len(own), ranges, times=own))
    return Readings.join(parts)


def to_room(track=loop, name="tag", room=ROOM, **options):
    return ranging({(name, k): (track, place) for k, place in room.items()}, **options)


def wheels(track, name="tag", times=TIMES, start=(0j, 0.0), seed=0):
    """Odometry that slips and drifts, and starts at this pose in its own frame."""
    random, yaws = np.random.default_rng([seed, 1]), headings(track, times)
    steps = np.diff(track(times)) * np.exp(-1j * yaws[:-1])
    steps = steps * 1.005 + random.normal(0, 0.003, (len(steps), 2)) @ [1, 1j]
    turns = np.diff(yaws) + 0.0003 + random.normal(0, 0.002, len(steps))
    own = start[1] + np.append(0.0, np.cumsum(turns))
    places = start[0] + np.append(0.0, np.cumsum(steps * np.exp(1j * own[:-1])))
    return Odometry.of(name, times, xy(places), own)


def errors(result, track=loop, name="tag", times=TIMES):
    """RMSE and NEES of a node that must be localized throughout."""
    path = result.paths[name].at(times)
    assert not path.statuses.any(), path.reason
    error = path.positions[:, :2] - xy(track(times))
    nees = np.einsum("ka,kab,kb->k", error, np.linalg.inv(path.covariances[:, :2, :2]), error)
    return np.sqrt((error**2).sum(axis=1).mean()), nees.mean() / 2


def place(result, name):
    return result.paths[name].positions[0]


def shape_error(result, room=ROOM):
    assert {result.paths[name].status for name in room} == {"localized"}
    found = {name: place(result, name) for name in room}
    return max(
        abs(math.dist(found[a], found[b]) - math.dist(room[a], room[b])) for a in room for b in room
    )


def test_a_tag_among_anchors_is_smoothed_with_an_honest_covariance():
    result = smooth(Log(to_room(), ROOM))
    rmse, nees = errors(result)
    assert rmse < 0.05
    assert 0.3 < nees < 2.5
    assert result.sigma == pytest.approx(0.05, rel=0.15)
    assert (result.frame, result.still, result.scale) == ("", (), 1.0)


def test_spikes_a_blocked_link_and_a_scale_are_settled_over_the_whole_run():
    readings = to_room()
    spikes = np.random.default_rng(2).random(len(readings)) < 0.05
    wall = (readings.second == "B2") & (readings.times > 10) & (readings.times < 20)
    ranges = 1.06 * readings.ranges + 4.0 * spikes + 1.5 * wall
    result = smooth(Log(replace(readings, ranges=ranges), ROOM))
    assert errors(result)[0] < 0.08
    assert result.scale == pytest.approx(1.06, abs=0.01)
    assert result.trust[spikes].max() < 0.5


def test_a_radio_that_always_reads_long_gets_an_offset_and_is_not_taken_for_blocked():
    readings = to_room(room=ROOM | {"B5": (6, -1)})
    readings = replace(readings, ranges=readings.ranges + 0.7 * (readings.second == "B2"))
    result = smooth(Log(readings, ROOM | {"B5": (6, -1)}), Settings(offset="device"))
    assert errors(result)[0] < 0.07
    assert result.offsets["B2"] - result.offsets["B1"] == pytest.approx(0.7, abs=0.1)


def test_far_coordinates_late_times_and_the_order_of_rows_change_nothing():
    readings, shift = to_room(), np.array([4e5, 6e6])
    plain = smooth(Log(readings, ROOM)).paths["tag"].at(TIMES)
    late = replace(readings, times=readings.times + 1.7e9)[::-1]
    far = smooth(Log(late, {k: shift + p for k, p in ROOM.items()})).paths["tag"]
    assert np.abs(far.at(TIMES + 1.7e9).positions - shift - plain.positions).max() < 0.01


def test_a_silence_of_a_year_costs_nothing_and_has_no_poses():
    readings = to_room()
    late = readings.times + 3e7 * (readings.times > 20)
    path = smooth(Log(replace(readings, times=late), ROOM)).paths["tag"]
    assert len(path.times) < 300
    assert path.at(np.array([10.0, 1e6, 3e7 + 30])).statuses.tolist() == [0, 2, 0]


def test_uncertain_anchors_are_refined_and_their_doubt_reaches_the_poses():
    nees, gains = [], []
    for seed in range(8):
        shifts = np.random.default_rng([seed, 2]).normal(0, 0.3, (4, 2))
        given = dict(zip(ROOM, np.array(list(ROOM.values())) + shifts, strict=True))
        result = smooth(Log(to_room(seed=seed), given, dict.fromkeys(ROOM, 0.3)))
        nees.append(errors(result)[1])
        gains.append(
            sum(math.dist(place(result, k), ROOM[k]) ** 2 for k in ROOM) / (shifts**2).sum()
        )
    assert 0.5 < np.mean(nees) < 2.0
    assert np.mean(gains) < 0.7
    assert result.joint.shape == (8, 8)
    assert np.allclose(result.joint[:2, :2], result.paths["B1"].covariances[0, :2, :2])


def test_still_devices_are_found_from_a_known_path():
    known = {"tag": Path(TIMES, xy(loop(TIMES)))}
    result = smooth(Log(to_room(times=TIMES[:-1]), moving=known, still=set(ROOM)))
    assert max(math.dist(place(result, k), ROOM[k]) for k in ROOM) < 0.1


def test_range_only_slam_is_in_the_odometry_frame():
    start = complex(loop(TIMES)[0]), headings(loop, TIMES)[0]
    result = smooth(Log(to_room(), odometry=wheels(loop, start=start), still=set(ROOM)))
    assert "tag's odometry" in result.frame
    assert shape_error(result) < 0.1
    assert np.allclose(result.paths["tag"].positions[0], xy(start[0]), atol=1e-3)
    for name, truth in ROOM.items():
        error, block = place(result, name) - truth, result.paths[name].covariances[0, :2, :2]
        assert error @ np.linalg.solve(block, error) < 12


def test_a_mirror_stays_ambiguous_until_the_path_turns():
    def bent(times):
        after = np.maximum(times - 20, 0)
        return straight(np.minimum(times, 20)) + 2j * (1 - np.exp(0.125j * after))

    for track, status in ((straight, "ambiguous"), (bent, "localized")):
        result = smooth(Log(to_room(track), odometry=wheels(track), still=set(ROOM)))
        assert {result.paths[name].status for name in ROOM} == {status}
    assert shape_error(result) < 0.3


def test_the_side_setting_decides_a_mirror_and_the_alternative_is_given_without_it():
    log = Log(to_room(straight), moving={"tag": Path(TIMES, xy(straight(TIMES)))}, still=set(ROOM))
    path = smooth(log).paths["B3"]
    assert path.status == "ambiguous"
    assert sorted([path.positions[0, 1], path.alternative[1]]) == pytest.approx([-3, 9], abs=0.2)
    assert place(smooth(log, Settings(side=(6, 20))), "B3") == pytest.approx((12, 9), abs=0.2)


@pytest.mark.parametrize("side", [(), (6, 5)])
def test_a_tag_beside_two_anchors_needs_a_side(side):
    two = {name: ROOM[name] for name in ("B1", "B2")}
    result = smooth(Log(to_room(room=two), two), Settings(side=side))
    if side:
        assert errors(result)[0] < 0.15
    else:
        assert (result.paths["tag"].statuses == 1).all()


def test_a_tag_under_ceiling_anchors_is_not_put_above_them():
    ceiling = {name: (*place, 2.5) for name, place in ROOM.items()}
    log = Log(to_room(rise=2.0), ceiling)
    assert smooth(log).paths["tag"].status == "ambiguous"
    below = smooth(log, Settings(side=(6, 4, 0))).paths["tag"]
    assert not below.statuses.any()
    assert np.abs(below.positions[:, 2] - 0.5).max() < 0.4
    assert errors(smooth(log, Settings(height=0.5)))[0] < 0.05


def test_a_tag_alone_surveys_the_devices_in_the_documented_frame():
    result = smooth(Log(to_room(), still=set(ROOM)))
    assert result.frame.startswith("Survey: B1 is the origin, B2 lies along +x")
    assert max(math.dist(place(result, k), ROOM[k]) for k in ROOM) < 0.2
    assert errors(result)[0] < 0.15


def test_devices_that_range_to_each_other_give_a_frame_to_a_tag_on_a_straight_line():
    among = ranging({(a, b): (ROOM[a], ROOM[b]) for a in ROOM for b in ROOM if a < b}, TIMES[:20])
    result = smooth(Log(Readings.join([among, to_room(straight)]), still=set(ROOM)))
    assert errors(result, straight)[0] < 0.1
    assert shape_error(smooth(Log(among, still=set(ROOM)))) < 0.1


def test_robots_with_unrelated_odom_frames_meet_at_one_beacon():
    tracks = {"R1": loop, "R2": lambda t: loop(0.8 * t, 2.0), "R3": lambda t: loop(-t, 4.0) + 3}
    pairs = {(a, b): (tracks[a], tracks[b]) for a in tracks for b in tracks if a < b}
    pairs["R1", "L"] = (loop, (0, 0))
    starts = [(0j, headings(loop, TIMES)[0]), (50 - 7j, 2.0), (-3j, -1.0)]
    odometry = [
        wheels(tracks[k], k, start=s, seed=n)
        for n, (k, s) in enumerate(zip(tracks, starts, strict=True))
    ]
    result = smooth(Log(ranging(pairs), {"L": (0, 0)}, odometry=Odometry.join(odometry)))
    assert result.frame.startswith("Survey: L keeps its coordinates")
    apart = np.diff([result.paths[k].at(TIMES).positions for k in ("R2", "R3")], axis=0)[0]
    assert (
        np.abs(np.hypot(*apart.T) - np.abs(tracks["R2"](TIMES) - tracks["R3"](TIMES))).max() < 0.15
    )
    assert all(errors(result, track, name)[1] < 5 for name, track in tracks.items())


def test_odometry_that_resets_and_has_a_gap_is_bridged():
    early, late = TIMES[TIMES < 15], TIMES[TIMES >= 15]
    odometry = Odometry.join([wheels(loop, times=early), wheels(loop, times=late, start=(9j, 2.0))])
    odometry = odometry[(odometry.times < 24) | (odometry.times > 30)]
    result = smooth(Log(to_room(), ROOM, odometry=odometry))
    assert errors(result)[0] < 0.05
    turned = result.paths["tag"].at(TIMES).yaws - headings(loop, TIMES)
    assert np.nanmax(np.abs(np.angle(np.exp(1j * turned)))[(TIMES < 23) | (TIMES > 31)]) < 0.15


def test_a_body_without_odometry_gets_its_heading_from_its_antennas():
    arms = {"front": 0.4, "left": -0.2 + 0.3j, "right": -0.2 - 0.3j}

    def antenna(arm):
        return lambda times: loop(times) + arm * np.exp(1j * (2.5 + 0.3 * times))

    pairs = {(a, b): (antenna(arm), ROOM[b]) for a, arm in arms.items() for b in ROOM}
    bodies = {"tag": {name: xy(arm)[0] for name, arm in arms.items()}}
    result = smooth(Log(ranging(pairs), ROOM, bodies=bodies))
    assert errors(result)[0] < 0.05
    turned = result.paths["tag"].at(TIMES).yaws - 2.5 - 0.3 * TIMES
    assert np.sqrt(np.mean(np.angle(np.exp(1j * turned)) ** 2)) < 0.1


def test_what_the_ranges_do_not_place_has_no_position():
    def parked(times):
        return 3 + 3j + 0 * times

    for log in (Log(to_room()), Log(to_room(parked), still=set(ROOM))):
        assert {path.status for path in smooth(log).paths.values()} == {"unlocalizable"}
    standing = Odometry.of("tag", TIMES, np.zeros((len(TIMES), 2)), 0 * TIMES)
    result = smooth(Log(to_room(parked), odometry=standing, still=set(ROOM)))
    assert {result.paths[name].status for name in ROOM} == {"unlocalizable"}
    stray = Readings.join([to_room(), ranging({("X", "B1"): ((5, 5), ROOM["B1"])})])
    result = smooth(Log(stray, ROOM, still={"X"}))
    assert (result.paths["X"].status, result.paths["tag"].status) == ("unlocalizable", "localized")
    assert np.isnan(result.trust[stray.first == "X"]).all()


def test_unusable_readings_are_counted_and_none_at_all_is_an_error():
    readings = to_room()
    bad = Readings.from_rows([("tag", "B1", np.nan), ("tag", "tag", 1.0)], 1.0)
    result = smooth(Log(Readings.join([readings, readings[:5], bad]), ROOM))
    assert result.dropped == {"not_finite": 1, "self_link": 1, "repeated": 5}
    with pytest.raises(InputError, match="no usable reading"):
        smooth(Log(bad, ROOM))
    with pytest.raises(InputError, match="uncertainty of anchor B1"):
        smooth(Log(readings, ROOM, {"B1": -1.0}))
