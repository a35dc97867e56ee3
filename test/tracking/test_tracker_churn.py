"""Whatever comes and goes, a step works and claims only what it has."""

import numpy as np
import pytest

from canonloc_ros import Readings, Settings, Tracker
from canonloc_ros.simulation.settings import RadioSettings, SiteSettings
from canonloc_ros.simulation.timed import Simulation


@pytest.mark.parametrize("seed", range(12))
def test_churn_and_garbage_never_break_a_step(seed):
    random = np.random.default_rng(seed)
    dim, offset = 2 + seed % 2, ("none", "common", "device")[seed % 3]
    site = SiteSettings(sensors=int(random.choice([1, 3, 6])), anchors=6, dim=dim, size=10.0)
    simulation = Simulation(
        site, RadioSettings(seed=seed, outliers=0.05, noise=0.1 * (seed % 5 > 0))
    )
    settings = Settings(
        offset=offset,
        loss="none" if seed % 7 == 6 else "robust",
        sigma=float(random.choice([0.0, 0.01, 0.1])),
        link_timeout=0.5,
        node_timeout=1.0,
    )
    tracker = Tracker(settings, {"101": simulation.truth(0)[0, -1]} if seed % 4 == 3 else {})
    time, poses, stamp = 0.0, 0, -np.inf
    for count in range(70):
        time += random.choice([0.0, 0.1, 0.7], p=[0.05, 0.9, 0.05])
        for name, place in simulation.anchors.items():
            if count > 20 and random.random() < 0.02:
                tracker.remove_anchor(name)
            elif count == 0 or random.random() < 0.3:
                tracker.set_anchor(name, place, time)
        readings = simulation.measure(time).readings
        tracker.add(readings[random.random(len(readings)) < random.choice([0, 0.3, 1, 1, 1])])
        garbage = [(f"x{count}", 101, 10 ** random.uniform(-11, 8), 10 ** random.uniform(-11, 8))]
        tracker.add(Readings.from_rows(garbage, time - random.uniform(-0.2, 0.2)))
        estimate = tracker.step(time)

        assert stamp <= estimate.time <= time
        assert np.isfinite(estimate.positions[estimate.fresh]).all()
        assert (np.linalg.eigvalsh(estimate.covariances[estimate.fresh]) >= 0).all()
        assert estimate.certificate.lower_bound <= estimate.certificate.cost
        poses, stamp = poses + estimate.fresh.sum(), estimate.time
    assert poses > 15 * site.sensors


def test_tracks_go_on_as_a_network_grows_past_the_joint_filter_and_shrinks_again():
    simulation = Simulation(SiteSettings(sensors=90, anchors=10, size=25.0))
    tracker = Tracker(Settings(link_timeout=0.3))
    for name, place in simulation.anchors.items():
        tracker.set_anchor(name, place)
    for count, each in enumerate(simulation.rounds(4.0)):
        present, readings = 90 if 15 <= count < 25 else 20, each.readings
        tracker.add(readings[np.maximum(readings.first, readings.second) <= 100 + present])
        estimate = tracker.step(each.time)
        rows = [estimate.ids.index(name) for name in simulation.ids[:20]]

        assert estimate.fresh.sum() >= 0.9 * present
        assert np.median(np.abs(estimate.positions[rows] - each.truth[:20])) < 0.1
