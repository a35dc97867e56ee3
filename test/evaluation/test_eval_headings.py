"""`eval` with bodies and odometry: the figures, and the heading in every output."""

import numpy as np
import pytest
from cli_harness import canonloc, canonloc_json, read_rows, refusal, table
from evo.core import metrics, sync
from evo.tools import file_interface

SCENE = ("--sensors", 1, "--anchors", 4, "--size", 8, "--noise", 0.05, "--duration", 12)


def simulated(folder, *options):
    assert canonloc("simulate", "-o", folder, *SCENE, *options).status == 0
    return ("eval", folder / "ranges.csv", "--anchors", folder / "anchors.csv")


def evo_rmse(truth, estimate, relation=metrics.PoseRelation.rotation_angle_rad):
    error = metrics.APE(relation)
    error.process_data(sync.associate_trajectories(truth, estimate))
    return error.get_statistic(metrics.StatisticsType.rmse)


@pytest.mark.parametrize("given", ["bodies", "odometry"])
def test_every_output_has_the_heading_and_evo_agrees(tmp_path, given):
    from rosbags.rosbag2 import Reader

    command = simulated(tmp_path, *(("--antennas", 2) if given == "bodies" else ("--odometry",)))
    command += (f"--{given}", tmp_path / f"{given}.csv")
    outputs = [
        x for name in ("csv", "tum", "bag", "report") for x in (f"--{name}", tmp_path / name)
    ]
    result = canonloc_json(*command, "--truth", tmp_path / "truth.csv", *outputs)
    assert list(result["nodes"]) == ["101"] and result["availability"] > 0.85
    assert result["rmse"] < 0.1 and result["rmse_yaw"] < 0.25

    rows = [row for row in read_rows(tmp_path / "csv") if row["yaw"]]
    errors = np.array([float(row["error_yaw"]) for row in rows])
    variances = np.array([float(row["cov_yaw_yaw"]) for row in rows])
    assert len(rows) == result["scored_yaw"] > 60
    assert np.mean(errors**2 / variances) == pytest.approx(result["nees_yaw"])
    assert float(rows[-1]["yaw"]) == pytest.approx(result["nodes"]["101"]["yaw"])
    assert canonloc_json(*command, "--truth", tmp_path / "csv")["rmse_yaw"] < 1e-9

    files = (tmp_path / "tum" / name for name in ("id_101.truth.tum", "id_101.tum"))
    from_tum = evo_rmse(*map(file_interface.read_tum_trajectory_file, files))
    with Reader(tmp_path / "bag") as bag:
        topics = ("/truth/id_101/pose", "/canonloc/nodes/id_101/pose")
        from_bag = evo_rmse(*(file_interface.read_bag_trajectory(bag, topic) for topic in topics))
    assert [from_tum, from_bag] == pytest.approx([result["rmse_yaw"]] * 2, abs=1e-6)
    assert "Yaw error over time" in (tmp_path / "report").read_text()


def test_a_bag_gives_the_figures_of_its_tables_and_aligning_turns_the_heading(tmp_path):
    command = simulated(tmp_path, "--antennas", 2, "--odometry")
    bodies = ("--bodies", tmp_path / "bodies.csv")
    command += (*bodies, "--odometry", tmp_path / "odometry.csv")
    plain = canonloc_json(*command, "--truth", tmp_path / "truth.csv")
    simulated(tmp_path / "run", "--antennas", 2, "--odometry", "--format", "mcap")
    from_bag = canonloc_json("eval", tmp_path / "run", *bodies)
    assert from_bag["rmse_yaw"] == pytest.approx(plain["rmse_yaw"], abs=1e-3)

    turned = [
        (row["time"], "101", -float(row["y"]), row["x"], float(row["yaw"]) + np.pi / 2)
        for row in read_rows(tmp_path / "truth.csv")
    ]
    truth = table(tmp_path / "turned.csv", "time,id,x,y,yaw", turned)
    aligned = canonloc_json(*command, "--truth", truth, "--align")
    assert aligned["rmse_yaw"] == pytest.approx(plain["rmse_yaw"], abs=0.03)


def test_without_a_heading_the_outputs_have_none(tmp_path):
    command = simulated(tmp_path, "--odometry", "--duration", 2)
    result = canonloc_json(*command, "--truth", tmp_path / "truth.csv", "--csv", tmp_path / "csv")
    assert result["rmse_yaw"] is result["nodes"]["101"]["yaw"] is None
    assert "yaw" not in read_rows(tmp_path / "csv")[0]


def test_ids_that_fit_no_node_are_refused_with_the_remedy(tmp_path):
    command = (*simulated(tmp_path, "--antennas", 2), "--bodies", tmp_path / "bodies.csv")
    for robot, cause in (("1001", "name its body, '101'"), ("rover", "the nodes are 101")):
        odometry = table(tmp_path / "wheels.csv", "time,id,x,y,yaw", [(1, robot, 0, 0, 0)])
        assert cause in refusal(*command, "--odometry", odometry)
    assert "overwrite an input" in refusal(*command, "--csv", tmp_path / "bodies.csv")
