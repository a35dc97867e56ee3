"""What `canonloc eval` measures."""

import itertools

import numpy as np
import pytest
from cli_harness import (
    CORNERS,
    canonloc,
    canonloc_json,
    places,
    read_rows,
    refusal,
    table,
    walk,
    walking_tag,
)

TIMES = np.arange(60) / 10


def test_figures_equal_those_worked_out_from_the_poses(tmp_path):
    arguments = walking_tag(tmp_path, TIMES, np.arange(-0.013, 6.1, 0.02))
    result = canonloc_json(*arguments, "--csv", tmp_path / "poses.csv")
    errors, nees = [], []
    for row in read_rows(tmp_path / "poses.csv"):
        error = np.array([float(row["x"]), float(row["y"])]) - walk(float(row["time"]))
        xx, xy, yy = (float(row[f"cov_{term}"]) for term in ("xx", "xy", "yy"))
        errors.append(np.linalg.norm(error))
        nees.append(error @ np.linalg.solve([[xx, xy], [xy, yy]], error) / 2)
    expected = {
        "rmse": np.sqrt(np.mean(np.square(errors))),
        "median": np.median(errors),
        "p95": np.percentile(errors, 95),
        "nees": np.mean(nees),
        "availability": len(errors) / 60,
    }
    assert {key: result[key] for key in expected} == pytest.approx(expected, rel=1e-3)
    assert result["rmse"] < 0.08 and result["availability"] > 0.95
    assert result["nodes"]["tag"]["rmse"] == result["rmse"]
    assert {link["from"] for link in result["links"]} == set(CORNERS)
    assert sum(result["verdicts"].values()) == pytest.approx(1)
    assert result["within_ellipse"] == pytest.approx(result["verdicts"]["certified"], abs=0.05)
    assert result["readings"] == 240


@pytest.mark.parametrize("interval", [0.25, 1.0])
def test_a_radio_slower_than_the_node_is_available(tmp_path, interval):
    result = canonloc_json(*walking_tag(tmp_path, np.arange(0, 12, interval)))
    assert result["due"] - result["poses"] <= 10 * interval  # until its pace is known


def test_an_outage_counts_against_availability_from_its_start(tmp_path):
    heard = TIMES[(TIMES < 1.45) | (TIMES > 4.45)]
    result = canonloc_json(*walking_tag(tmp_path, heard, TIMES))
    assert result["due"] == 60
    assert result["availability"] == pytest.approx(0.5, abs=0.04)
    assert any("Readings stop" in line for line in result["advice"])


def test_a_silence_of_years_is_counted_without_being_replayed(tmp_path):
    times = np.r_[TIMES[:10], 1e8 + TIMES[:10]]
    result = canonloc_json(*walking_tag(tmp_path, times), "--report", tmp_path / "report.html")
    assert (result["epochs"], result["solves"], result["due"]) == (10**9 + 10, 20, 20)
    assert result["rmse"] < 0.1


def test_only_the_time_with_both_ranges_and_truth_counts(tmp_path):
    truth_times = np.r_[-50:20, 40:200] / 10
    result = canonloc_json(*walking_tag(tmp_path, TIMES, truth_times))
    assert result["due"] == 40
    assert 38 <= result["scored"] <= 40 < result["poses"]


def test_a_node_that_is_never_heard_counts_and_an_anchor_does_not(tmp_path):
    arguments = walking_tag(tmp_path, TIMES[:30])
    with open(tmp_path / "truth.csv", "a") as file:
        file.writelines(f"{t},{name},50,50\n" for t in TIMES for name in ("A", "ghost"))
    result = canonloc_json(*arguments)
    assert set(result["nodes"]) == {"tag", "ghost"}
    assert result["availability"] == pytest.approx(0.5, abs=0.03) and result["rmse"] < 0.1
    assert any("ghost" in line for line in result["advice"])


def test_without_truth_there_are_residuals_and_no_errors(tmp_path):
    arguments = walking_tag(tmp_path, TIMES[:20])[:-2]
    result = canonloc_json(*arguments)
    assert [result[key] for key in ("rmse", "median", "p95", "availability")] == [None] * 4
    assert 0.01 < result["residual_rms"] < 0.1
    assert result["nodes"]["tag"]["position"] == pytest.approx(walk(TIMES[19]), abs=0.15)
    assert "no truth" in canonloc(*arguments).out
    assert "--truth" in refusal(*arguments, "--align")


def test_map_coordinates_change_nothing(tmp_path):
    near = canonloc_json(*walking_tag(tmp_path, TIMES[:20]))
    far = canonloc_json(*walking_tag(tmp_path, TIMES[:20], shift=(388096, 3948996)))
    assert far["rmse"] == pytest.approx(near["rmse"], abs=1e-6)


def test_truth_in_another_frame_is_named_and_aligned(tmp_path):
    arguments = walking_tag(tmp_path, TIMES)
    plain = canonloc_json(*arguments)
    turned = [(time, "tag", 20 - walk(time)[1], walk(time)[0]) for time in TIMES]
    table(tmp_path / "truth.csv", "time,id,x,y", turned)
    assert any("--align" in line for line in canonloc_json(*arguments)["advice"])
    aligned = canonloc_json(*arguments, "--align")
    assert 0.7 * plain["rmse"] < aligned["rmse"] <= plain["rmse"]
    assert np.allclose(aligned["alignment"]["rotation"], [[0, -1], [1, 0]], atol=0.05)


@pytest.mark.parametrize("timed", [False, True])
def test_a_survey_is_aligned_to_either_mirror_image(tmp_path, timed):
    points = {**CORNERS, "E": (3, 5)}
    pairs = itertools.combinations(points, 2)
    rows = [(a, b, np.linalg.norm(np.subtract(points[a], points[b]))) for a, b in pairs]
    ranges = table(tmp_path / "ranges.csv", "from,to,range", rows)
    if timed:
        table(ranges, "time,from,to,range", [(t, *row) for t in TIMES[:5] for row in rows])
        assert any("--static" in line for line in canonloc_json("eval", ranges)["advice"])
    options, mirrored = ("--align", "--sigma", 0.01, *["--static"] * timed), []
    for sign in (1, -1):
        truth = places(tmp_path / "truth.csv", {k: (x, sign * y) for k, (x, y) in points.items()})
        result = canonloc_json("eval", ranges, "--truth", truth, *options)
        assert result["rmse"] < 1e-3 and result["availability"] == 1 and result["frame"]
        mirrored.append(result["alignment"]["reflected"])
    assert sorted(mirrored) == [False, True]


def test_a_table_without_time_scores_what_solve_finds(tmp_path):
    canonloc("simulate", "room3d", "--output", tmp_path)
    site = (tmp_path / "ranges.csv", "--anchors", tmp_path / "anchors.csv")
    result = canonloc_json("eval", *site, "--truth", tmp_path / "truth.csv")
    nodes = canonloc_json("solve", *site)["nodes"]
    errors = [
        np.subtract(nodes[row["id"]]["position"], [float(row[axis]) for axis in "xyz"])
        for row in read_rows(tmp_path / "truth.csv")
        if nodes[row["id"]]["status"] == "localized"
    ]
    assert result["rmse"] == pytest.approx(np.sqrt(np.square(errors).sum(axis=1).mean()))
    assert (result["epochs"], result["availability"]) == (1, len(errors) / 10)


def test_known_heights_are_no_degree_of_freedom(tmp_path):
    arguments = walking_tag(tmp_path, TIMES[:30])
    flat = canonloc_json(*arguments)
    places(tmp_path / "anchors.csv", {name: (*xy, 1.5) for name, xy in CORNERS.items()})
    table(tmp_path / "truth.csv", "time,id,x,y,z", [(t, "tag", *walk(t), 1.5) for t in TIMES])
    raised = canonloc_json(*arguments, "--height", 1.5)
    assert raised["scored_dim"] == 3
    assert raised["nees"] == pytest.approx(flat["nees"], rel=0.02)


def test_a_blocked_link_is_named(tmp_path):
    anchors = {**CORNERS, "E": (5, 0), "F": (5, 8)}
    random = np.random.default_rng(3)
    rows = [
        (t, "tag", name, np.linalg.norm(walk(t) - at) + random.normal(name == "F", 0.05))
        for t in TIMES[:30]
        for name, at in anchors.items()
    ]
    ranges = table(tmp_path / "ranges.csv", "time,from,to,range", [*rows, (3, "tag", "A", -1)])
    site = ("--anchors", places(tmp_path / "anchors.csv", anchors), "--sigma", 0.05)
    result = canonloc_json("eval", ranges, *site)
    worst = result["links"][0]
    assert (worst["from"], worst["to"]) == ("F", "tag") and worst["rejected"] > 0.8
    assert worst["residual"] == pytest.approx(-1, abs=0.1)
    assert any("long: F to tag" in line for line in result["advice"])
    assert result["dropped"] == {"not_positive": 1}


def test_a_reading_is_counted_once_however_long_its_link_lives(tmp_path):
    arguments = walking_tag(tmp_path, TIMES[:20])
    places(tmp_path / "anchors.csv", {**CORNERS, "E": (5, 0), "off": (5, 8)})
    with open(tmp_path / "ranges.csv", "a") as file:
        file.write("0.5,tag,E,30\n")
    result = canonloc_json(*arguments)
    assert (result["links"][0]["from"], result["links"][0]["epochs"]) == ("E", 1)
    assert not any("E to tag (" in line for line in result["advice"])
    assert any("No range to these anchors was used: off." in line for line in result["advice"])


def test_an_anchor_that_moves_is_followed(tmp_path):
    def anchors(time):
        return {**CORNERS, "A": (0.5 * time, 0.0)}

    arguments = walking_tag(tmp_path, TIMES)
    moves = [(t, name, *at) for t in TIMES for name, at in anchors(t).items()]
    table(tmp_path / "anchors.csv", "time,id,x,y", moves)
    rows = [(t, "tag", name, np.linalg.norm(walk(t) - at)) for t, name, *at in moves]
    table(tmp_path / "ranges.csv", "time,from,to,range", rows)
    assert canonloc_json(*arguments, "--loss", "none")["rmse"] < 0.05
