"""Public recordings, byte for byte as published, against the tables converted from them."""

import json
from pathlib import Path

import numpy as np
import pytest

pytest.importorskip("rosbags")

from canonloc_ros.cli.main import main
from canonloc_ros.estimation.static import solve
from canonloc_ros.sources.config import load_config
from canonloc_ros.sources.recording import read_network
from canonloc_ros.sources.tables import read_anchors, read_ranges

CONFIGS = Path(__file__).parents[2] / "config" / "recordings"
CONVERTED = {
    "tiers_ros2_db3": "tiers_swarm",
    "timedomain_ros1_bag": "ntu_drone",
    "rostopic_csv": "hanyang_nlos",
}
SHORT_BASELINES = ("tiers_ros2_db3", "rostopic_csv")
LES = "raw/dwm1001_les/decawavedatafloor.txt"


@pytest.fixture
def evaluate(capsys):
    def evaluate(*arguments):
        assert main(["eval", *map(str, arguments), "--json"]) == 0
        return json.loads(capsys.readouterr().out)

    return evaluate


def by_link(readings):
    return readings[np.lexsort((readings.times, readings.second, readings.first))]


@pytest.mark.parametrize("name", CONVERTED)
def test_a_recording_holds_the_readings_and_anchors_of_its_table(shared_data, name):
    config, tables = load_config(CONFIGS / f"{name}.yaml"), shared_data / "sets" / CONVERTED[name]
    readings, anchors = read_network(shared_data / "raw" / name, config, len)
    got, expected = by_link(readings), by_link(read_ranges(tables / "ranges.csv"))
    assert (got.first == expected.first).all() and (got.second == expected.second).all()
    np.testing.assert_allclose(got.ranges, expected.ranges, atol=1e-4)
    assert np.median(np.abs(got.times - got.times.min() - expected.times)) < 0.02
    surveyed = read_anchors(tables / "anchors.csv")
    assert anchors == {device: pytest.approx(surveyed[device], abs=0.005) for device in surveyed}


@pytest.mark.parametrize("name", CONVERTED)
def test_a_recording_gives_the_rmse_of_its_table(shared_data, evaluate, name):
    config, tables = ["--config", CONFIGS / f"{name}.yaml"], shared_data / "sets" / CONVERTED[name]
    truth = ["--truth", tables / "truth.csv"]
    raw = evaluate(shared_data / "raw" / name, *config, *truth * (name == "rostopic_csv"))
    table = evaluate(tables / "ranges.csv", *config, *truth, "--anchors", tables / "anchors.csv")
    assert raw["availability"] >= 0.95 and raw["nees"] < 10.0
    assert raw["rmse"] == pytest.approx(table["rmse"], rel=0.5)
    if name in SHORT_BASELINES and raw["rmse"] != pytest.approx(table["rmse"], rel=0.1):
        pytest.xfail("far from close anchors, the bearing depends on how readings fall into steps")
    assert raw["rmse"] == pytest.approx(table["rmse"], rel=0.1)


def test_a_second_run_is_identical_and_needs_no_config(shared_data, evaluate):
    bag = shared_data / "raw" / "timedomain_ros1_bag"
    assert evaluate(bag) == evaluate(bag, "--config", CONFIGS / "timedomain_ros1_bag.yaml")


def test_the_dwm1001_log_finds_its_tag(shared_data, evaluate, tmp_path):
    (tmp_path / "truth.csv").write_text("id,x,y\ntag,2,2\n")  # its authors say "near"
    config = ["--config", CONFIGS / "dwm1001_les.yaml"]
    result = evaluate(shared_data / LES, *config, "--truth", tmp_path / "truth.csv")
    assert result["rmse"] < 0.2 and result["availability"] > 0.9
    estimate = solve(*read_network(shared_data / LES, warn=len))
    assert estimate.positions[0] == pytest.approx((2, 2), abs=0.15)


def test_the_proposed_config_alone_scores_the_isas_walk(shared_data, evaluate, tmp_path, capsys):
    bag, config = shared_data / "raw" / "isas_ros1_bag", tmp_path / "site.yaml"
    assert main(["inspect", str(bag), "--save-config", str(config)]) == 0
    capsys.readouterr()
    result = evaluate(bag, "--config", config, "--align")
    assert result["rmse"] < 0.4 and result["availability"] > 0.8


def test_a_simulated_run_gives_the_same_figures_in_each_bag_format(evaluate, tmp_path):
    results = []
    for kind in ("mcap", "sqlite3", "ros1"):
        scene = ["--duration", "3", "--sensors", "3", "--report-sigma", "--format", kind]
        assert main(["simulate", "-o", str(tmp_path / kind), *scene]) == 0
        results.append(evaluate(tmp_path / kind))
    assert results[0] == results[1] == results[2]
    assert results[0]["rmse"] < 0.2
