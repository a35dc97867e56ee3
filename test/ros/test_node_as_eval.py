"""The running node gives the results of `canonloc eval`."""

import math

import numpy as np
import pytest
from site_driver import Site

from benchmark.real_moving import replay, truth_of
from benchmark.setups import ticks_of
from canonloc_ros.sources.tables import read_ranges

START = 1000.0  # s on the node's clock, at the first reading


def play(ros, folder):
    """The clock waits for each solve, so that the result does not depend on the machine's load."""
    readings, site = read_ranges(folder / "ranges.csv"), Site(ros, time=START - 50)
    site.start(anchors=False, anchors_file=str(folder / "anchors.csv"), sigma=0.0)
    site.time = START - 0.1
    site.tick(0.0)
    ros.spin(0.5)
    since = readings.times - readings.times[0]
    ticks = ticks_of(since)
    for tick in range(ticks.max() + 1):
        for row in np.flatnonzero(ticks == tick):
            link = f"{readings.first[row]}:{readings.second[row]}"
            site.send(link, readings.ranges[row], START + since[row])
        reports = len(site.optimality)
        ros.spin(0.01)
        site.time = START + tick / 10.0
        site.tick(0.0)
        for _ in range(200):
            ros.spin(0.005)
            if len(site.optimality) > reports:
                break
    ros.spin(0.2)
    return site, START - readings.times[0]


def errors_of(ros, folder):
    """Of each pose that the node publishes while the truth is known."""
    site, shift = play(ros, folder)
    errors = []
    for name, truth in truth_of(folder).items():
        for time, point in site.track(name):
            if truth.times[0] - 1e-6 <= time - shift <= truth.times[-1] + 1e-6:
                true = [np.interp(time - shift, truth.times, x) for x in truth.positions.T]
                errors.append(math.dist(point[: len(true)], true))
    return np.array(errors)


def test_a_real_flight_is_tracked_as_the_offline_replay_tracks_it(ros, shared_data):
    folder = shared_data / "sets" / "ntu_drone"
    errors, offline = errors_of(ros, folder), replay(folder, {}).scores.total

    rmse = math.sqrt(np.mean(errors**2))
    print(f"RMSE {rmse:.4f} m live over {len(errors)} poses, {offline.rmse:.4f} m offline")
    assert len(errors) > 0.8 * offline.due
    assert rmse <= 0.20
    assert rmse == pytest.approx(offline.rmse, rel=0.1)


@pytest.mark.parametrize("name", ["round_robin_start", "false_mirror", "wrong_unit_poses"])
def test_a_misleading_input_gets_as_many_poses_as_offline_and_none_far_off(ros, shared_data, name):
    folder = shared_data.parent / "failing" / name
    errors, offline = errors_of(ros, folder), replay(folder, {}).scores.total

    assert len(errors) == pytest.approx(offline.scored, rel=0.1)
    assert errors.max(initial=0.0) < 1.0
