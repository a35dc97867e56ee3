"""`eval --smooth`, `eval --save-anchors`, and `solve` with anchors that move or are uncertain."""

import math

import numpy as np
import pytest
from cli_harness import (
    CORNERS,
    canonloc,
    canonloc_json,
    read_rows,
    refusal,
    table,
    walk,
    walking_tag,
)

TIMES = np.arange(0.0, 12.0, 0.1).round(1)


def test_smoothing_beats_tracking_and_claims_no_certificate(tmp_path):
    poses, report = tmp_path / "poses.csv", tmp_path / "report.html"
    arguments = walking_tag(tmp_path, TIMES)
    tracked = canonloc_json(*arguments)
    document = canonloc_json(*arguments, "--smooth", "--csv", poses, "--report", report)
    assert document.keys() == tracked.keys()
    assert document["filtered"]["rmse"] == tracked["rmse"]
    assert document["rmse"] < 0.7 * tracked["rmse"]
    assert (document["smoothed"], document["availability"]) == (True, 1.0)
    assert document["verdicts"] == {"certified": 0.0, "bounded": 0.0, "unknown": 1.0}
    rows = read_rows(poses)
    assert {row["verdict"] for row in rows} == {"unknown"}
    assert [float(row["time"]) for row in rows] == pytest.approx(TIMES)
    assert all(f">{label}<" in report.read_text() for label in ("filtered", "smoothed"))


def test_a_survey_by_driving_is_saved_and_tracks_the_next_run(tmp_path):
    random, times, saved = np.random.default_rng(0), np.arange(0, 40, 0.4), tmp_path / "saved.csv"
    path = [(t, (5 + 4 * math.cos(0.25 * t), 4 + 3 * math.sin(0.4 * t))) for t in times]
    rows = [
        (time, "tag", name, math.dist(place, corner) + random.normal(0, 0.03))
        for time, place in path
        for name, corner in CORNERS.items()
    ]
    drive = table(tmp_path / "drive.csv", "time,from,to,range", rows)
    document = canonloc_json("eval", drive, "--still", "[A-D]", "--smooth", "--save-anchors", saved)
    assert document["frame"].startswith("Survey: A is the origin")
    rows = [line.split(",") for line in saved.read_text().splitlines() if line[0] != "#"]
    assert [row[0] for row in rows] == ["id", *CORNERS]
    for name, x, y, sigma in rows[1:]:
        assert math.dist((float(x), float(y)), CORNERS[name]) < 0.25
        assert 0 < float(sigma) < 1
    again = canonloc_json(*walking_tag(tmp_path, TIMES[:40]), "--anchors", saved, "--smooth")
    assert again["rmse"] < 0.25
    assert again["refined_anchors"].keys() == CORNERS.keys()


def test_solve_places_radios_from_an_anchor_with_a_known_path(tmp_path):
    random, times = np.random.default_rng(0), np.arange(0.0, 21.0, 0.2)
    rows = [
        (time, "T", name, math.dist(walk(time), corner) + random.normal(0, 0.05))
        for time in times
        for name, corner in CORNERS.items()
    ]
    ranges = table(tmp_path / "ranges.csv", "time,from,to,range", rows)
    path = table(tmp_path / "path.csv", "time,id,x,y", [(t, "T", *walk(t)) for t in times])
    document = canonloc_json("solve", ranges, "--anchors", path)
    for name, corner in CORNERS.items():
        assert document["nodes"][name]["status"] == "localized"
        assert math.dist(document["nodes"][name]["position"], corner) < 0.1
    assert document["optimality"]["verdict"] == "unknown"
    assert "4 localized" in canonloc("solve", ranges, "--anchors", path).out
    untimed = table(tmp_path / "untimed.csv", "from,to,range", [row[1:] for row in rows])
    assert "no times, and these anchors move: T" in refusal("solve", untimed, "--anchors", path)


def test_solve_carries_the_anchors_sigma_into_the_nodes(tmp_path):
    rows = [("N", name, math.dist((3, 2), corner)) for name, corner in CORNERS.items()]
    ranges = table(tmp_path / "ranges.csv", "from,to,range", rows)
    anchors = table(tmp_path / "a.csv", "id,x,y", [(k, *p) for k, p in CORNERS.items()])
    arguments = ("solve", ranges, "--anchors", anchors, "--sigma", 0.02)
    exact = canonloc_json(*arguments)["nodes"]["N"]
    node = canonloc_json(*arguments, "--anchor-sigma", 0.3)["nodes"]["N"]
    assert (node["status"], node["position"]) == ("localized", pytest.approx([3, 2], abs=0.01))
    assert np.trace(exact["covariance"]) < 0.01 < 0.08 < np.trace(node["covariance"]) < 0.15


def test_options_that_cannot_apply_are_refused(tmp_path):
    arguments, saved = walking_tag(tmp_path, TIMES[:5]), tmp_path / "saved.csv"
    assert "no path to smooth" in refusal(*arguments, "--smooth", "--static")
    assert "--still" in refusal(*arguments, "--save-anchors", saved)
    assert not saved.exists()
