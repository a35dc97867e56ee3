"""The schedule on which a recording reaches the tracker."""

import numpy as np
import pytest
from cli_harness import CORNERS, canonloc_json, walk, walking_tag

from canonloc_ros.errors import SolverError
from canonloc_ros.estimation.tracker import Tracker
from canonloc_ros.evaluation.replay import replay
from canonloc_ros.model.readings import Readings
from canonloc_ros.settings.localizer import Settings
from canonloc_ros.sources.records import Batch, Place

SETTINGS = Settings(sigma=0.05, link_timeout=0.5, node_timeout=3.0)


def heard(time):
    rows = [("tag", name, np.linalg.norm(walk(time) - at)) for name, at in CORNERS.items()]
    return Readings.from_rows(rows, time)


def epochs(times):
    anchors = Batch(times[0], anchors=tuple(Place(k, at, times[0]) for k, at in CORNERS.items()))
    batches = [anchors, *(Batch(time, heard(time)) for time in times)]
    return list(replay(batches, Tracker(SETTINGS), SETTINGS))


@pytest.mark.parametrize("start", [0.0, 1_700_000_000.123])
def test_a_solve_sees_what_came_up_to_its_time_and_nothing_later(start):
    found = epochs([start + delay for delay in (0.0, 0.1, 0.12, 0.2, 0.3, 0.41)])
    assert [len(epoch.readings) for epoch in found] == [4, 4, 8, 4, 0, 4]
    assert [epoch.time - start for epoch in found] == pytest.approx(np.arange(6) / 10, abs=1e-6)


@pytest.mark.parametrize("back", [25, 60])
def test_skipping_a_silence_gives_the_poses_of_stepping_through_it(back):
    ticks = [*range(5), *range(back, back + 5)]
    skipping = epochs([tick / 10 for tick in ticks])
    assert len(skipping) < 20
    tracker, stepped = Tracker(SETTINGS), {}
    for name, at in CORNERS.items():
        tracker.set_anchor(name, at, 0.0)
    for tick in range(ticks[-1] + 1):
        if tick in ticks:
            tracker.add(heard(tick / 10))
        stepped[tick] = tracker.step(tick / 10)
    for epoch in skipping[-5:]:
        assert epoch.estimate.positions == pytest.approx(stepped[epoch.tick].positions, abs=1e-6)


def test_a_failed_solve_is_counted_and_the_replay_goes_on(tmp_path, monkeypatch):
    step = Tracker.step

    def failing(tracker, time):
        if 0.45 < time < 0.65:
            raise SolverError(f"no factor at {time:.3f} s")
        return step(tracker, time)

    monkeypatch.setattr(Tracker, "step", failing)
    result = canonloc_json(*walking_tag(tmp_path, np.arange(10) / 10))
    assert (result["failures"], result["availability"]) == (2, 0.8)
    assert any("failed in 2 epochs: no factor" in line for line in result["advice"])
