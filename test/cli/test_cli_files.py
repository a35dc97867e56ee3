"""`solve` and `eval` on files that could be misread, and on sites in degrees."""

import json
import math

import numpy as np
import pytest
from cli_harness import (
    CORNERS,
    canonloc,
    canonloc_json,
    places,
    read_rows,
    refusal,
    spawn,
    table,
    walk,
    walking_tag,
)

from canonloc_ros.model.readings import Readings
from canonloc_ros.sources.geodetic import Datum
from canonloc_ros.sources.movement import moving_devices
from canonloc_ros.sources.tables import read_anchors, read_truth

TIMES = np.arange(30) / 10
DATUM = Datum(-33.9, 151.2)


def ranges_from(name, point, times=(0.0,), anchors=CORNERS):
    return [(t, name, k, math.dist(point(t), at)) for t in times for k, at in anchors.items()]


def site(folder, rows, anchors=CORNERS, header="time,from,to,range"):
    ranges = table(folder / "ranges.csv", header, rows)
    return ranges, "--anchors", places(folder / "anchors.csv", anchors), "--sigma", 0.05


def parked(_):
    return (3, 4)


def test_a_tag_that_walks_is_not_averaged(tmp_path):
    alone = canonloc_json("solve", *site(tmp_path, ranges_from("T", walk, TIMES)))
    assert alone["nodes"]["T"]["status"] == "unlocalizable" and not alone["nodes"]["T"]["position"]
    assert len(alone["advice"]) == 1 and "T moves" in alone["advice"][0]
    assert "canonloc eval" in alone["advice"][0]

    rows = ranges_from("T", walk, TIMES, {**CORNERS, "P": (3, 4)}) + ranges_from("P", parked, TIMES)
    both = canonloc_json("solve", *site(tmp_path, rows))
    assert both["nodes"]["P"]["position"] == pytest.approx([3, 4], abs=0.01)
    assert not both["nodes"]["T"]["position"] and both["dropped"] == {"moving": 150}


@pytest.mark.parametrize("command", ["solve", "eval"])
def test_a_walk_without_a_time_column_says_so(tmp_path, command):
    rows = [row[1:] for row in ranges_from("T", walk, TIMES)]
    outcome = canonloc(command, *site(tmp_path, rows, header="from,to,range"))
    assert "T moves" in outcome.out and "No time column was found" in outcome.out


@pytest.mark.parametrize("noise", [0.05, 1.5])
def test_noise_outliers_and_a_blocked_path_are_no_movement(noise):
    random = np.random.default_rng(0)
    for count in (6, 12, 200):
        times, first, second, ranges = zip(*ranges_from("T", parked, range(count)), strict=True)
        ranges = 5 + np.array(ranges) + random.normal(0, noise, len(times))
        ranges[random.integers(len(times), size=len(times) // 20)] += 8
        ranges[len(times) // 8 * 4 :: 4] += 2
        assert not moving_devices(Readings.of(first, second, ranges, times=times), CORNERS)


@pytest.mark.parametrize("command", ["solve", "eval"])
@pytest.mark.parametrize("spelling", ["cd37", "0xCD37", "0CD37"])
def test_an_anchor_in_another_spelling_is_refused(tmp_path, command, spelling):
    rows = ranges_from("T", parked, anchors={**CORNERS, "CD37": (5, 0)})
    message = refusal(command, *site(tmp_path, rows, {**CORNERS, spelling: (5, 0)}))
    assert f"{spelling!r} as 'CD37'" in message


def test_eval_refuses_anchors_and_truth_in_another_case(tmp_path):
    rows = ranges_from("Tag", parked)
    assert "no reading names an anchor" in refusal("eval", *site(tmp_path, rows, {"a": (0, 0)}))
    truth = places(tmp_path / "truth.csv", {"tag": (3, 4)})
    assert "'tag' as 'Tag'" in refusal("eval", *site(tmp_path, rows), "--truth", truth)


def clock(seconds):
    return f"{seconds // 3600 % 24:02.0f}:{seconds // 60 % 60:02.0f}:{seconds % 60:06.3f}"


@pytest.mark.parametrize("write", [lambda t: round(52000 + 1000 * t), lambda t: clock(86399 + t)])
def test_the_truth_follows_the_clock_of_the_ranges(tmp_path, write):
    rows = [(write(time), *rest) for time, *rest in ranges_from("T", walk, TIMES)]
    truth = table(tmp_path / "truth.csv", "time,x,y", [(write(t), *walk(t)) for t in TIMES[15:]])
    result = canonloc_json("eval", *site(tmp_path, rows), "--truth", truth)
    assert result["duration"] == pytest.approx(2.9)
    assert result["scored"] == 15 and result["rmse"] < 0.2


def test_truth_without_an_id_needs_one_among_several_nodes(tmp_path):
    rows = ranges_from("T", walk, TIMES) + ranges_from("P", parked, TIMES)
    truth = tmp_path / "truth.txt"
    np.savetxt(truth, [(time, *walk(time), 0, 0, 0, 0, 1) for time in TIMES])
    arguments = ("eval", *site(tmp_path, rows), "--truth", truth)
    assert "--truth-id" in refusal(*arguments)
    nodes = canonloc_json(*arguments, "--truth-id", "T")["nodes"]
    assert nodes["T"]["rmse"] < 0.2 and not nodes["P"]["scored"]


def test_each_table_has_its_columns_option_and_config_key(tmp_path):
    _, ranges, _, anchors, *_, truth = walking_tag(tmp_path, TIMES)
    for path in (ranges, anchors, truth):
        path.write_text("".join(f"x,{line}\n" for line in path.read_text().splitlines()[1:]))
    keys = {
        "columns": "-,time,from,to,range",
        "anchor_columns": "-,id,x,y",
        "truth_columns": "time=2,x=4,y=5",
    }
    files = ("eval", ranges, "--anchors", anchors, "--truth", truth)
    options = [word for key, text in keys.items() for word in (f"--{key}".replace("_", "-"), text)]
    (tmp_path / "site.yaml").write_text(f"/**:\n  ros__parameters: {json.dumps(keys)}")
    assert "--anchor-columns id,x,y" in refusal(*files)
    by_option = canonloc_json(*files, *options)
    assert by_option["rmse"] < 0.2
    assert canonloc_json(*files, "--config", tmp_path / "site.yaml") == by_option


def test_a_table_from_the_standard_input(tmp_path):
    ranges, *options = site(tmp_path, ranges_from("T", parked))
    with ranges.open() as file:
        process = spawn("solve", "-", *options, "--json", stdin=file, python=("-X", "importtime"))
        out, err = process.communicate(timeout=120)
    assert json.loads(out)["nodes"]["T"]["position"] == pytest.approx([3, 4], abs=0.01)
    assert "pyproj" not in err and "openpyxl" not in err
    assert "only one table" in refusal("solve", "-", "--anchors", "-")


@pytest.fixture
def geodetic(tmp_path):
    arguments = site(tmp_path, ranges_from("T", parked, TIMES[:3]))
    table(arguments[2], "id,lat,lon", [(k, *DATUM.from_enu(at)) for k, at in CORNERS.items()])
    return arguments


def degrees(node):
    return pytest.approx([node["latitude"], node["longitude"]], abs=2e-7, rel=0)  # 2 cm


def test_geodetic_anchors_give_geodetic_results(geodetic, tmp_path):
    saved, expected = tmp_path / "saved.csv", DATUM.from_enu((3, 4)).tolist()
    result = canonloc_json("solve", *geodetic, "--save-anchors", saved)
    assert result["nodes"]["T"]["position"] == pytest.approx([3, 4], abs=0.01)
    assert expected == degrees(result["nodes"]["T"])
    assert f"{expected[1]:.6f}"[:-1] in canonloc("solve", *geodetic).out
    moved = canonloc_json("solve", *geodetic, "--datum", "-33.9001,151.2")["nodes"]["T"]
    assert moved["position"][1] == pytest.approx(15.09, abs=0.02) and expected == degrees(moved)
    other = table(tmp_path / "u.csv", "time,from,to,range", ranges_from("U", parked))
    assert expected == degrees(canonloc_json("solve", other, "--anchors", saved)["nodes"]["U"])


def test_eval_takes_geodetic_truth_and_writes_degrees(geodetic, tmp_path):
    expected = DATUM.from_enu((3, 4)).tolist()
    truth = table(tmp_path / "truth.csv", "id,lat,lon", [("T", *expected)])
    result = canonloc_json("eval", *geodetic, "--truth", truth, "--csv", tmp_path / "poses.csv")
    assert result["rmse"] < 0.02 and expected == degrees(result["nodes"]["T"])
    assert float(read_rows(tmp_path / "poses.csv")[-1]["x"]) == pytest.approx(3, abs=0.02)
    metric = site(tmp_path, ranges_from("T", parked))
    assert "need geodetic anchors, or a datum" in refusal("eval", *metric, "--truth", truth)
    assert canonloc_json("eval", *metric, "--truth", truth, "--datum", str(DATUM))["rmse"] < 0.02


def test_a_survey_has_no_latitude(tmp_path):
    rows = [("A", "B", 3), ("A", "C", 4), ("B", "C", 5)]
    ranges = table(tmp_path / "ranges.csv", "from,to,range", rows)
    assert "latitude" not in canonloc_json("solve", ranges, "--datum", str(DATUM))["nodes"]["A"]


@pytest.mark.parametrize(
    ("name", "columns", "readings", "links"),
    [
        ("plaza.txt", "time,from,to,range", 60, 4),
        ("intel.csv", "time,-,-,-,range,anchor_x,anchor_y,anchor_z,to", 60, 8),
        ("labyrinth.txt", "-,time,range,variance,anchor_x,anchor_y,to", 60, 4),
        ("lias.csv", "time," + ",".join(f"T{k % 3}:A{k // 3}" for k in range(24)), 720, 24),
        ("rtt.csv", "", 53, 3),
    ],
)
def test_public_logs_as_published(shared_data, name, columns, readings, links):
    found = canonloc_json("inspect", shared_data / "raw/excerpts" / name, "--columns", columns)
    assert (found["readings"], found["links"]) == (readings, links)
    assert 0.2 < found["duration"] < 20
    assert len(found["anchors"]) == (links if "anchor_x" in columns else 0)


def test_public_positions_as_published(shared_data):
    folder = shared_data / "raw/excerpts"
    assert read_anchors(folder / "starloc_markers.csv")["10"][0] == pytest.approx(-3.0335339)
    (track,) = read_truth(folder / "hanyang_truth.csv").values()
    assert np.diff(track.times) == pytest.approx(0.125, abs=1e-3)
