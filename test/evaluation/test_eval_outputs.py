"""The files that `canonloc eval` writes, read back by other tools."""

import os
import re
import subprocess
import sys
from html.parser import HTMLParser
from importlib import metadata

import numpy as np
import pytest
from cli_harness import canonloc, canonloc_json, read_rows, refusal, spawn, walking_tag

from canonloc_ros.sources.names import topic_token

TIMES = np.arange(25) / 10
SCENE = ("--sensors", 3, "--duration", 2, "--radio-range", 30, "--size", 10)


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.attributes, self.text = [], [], ""
        self.feed(path.read_text(encoding="utf-8"))

    def handle_starttag(self, tag, attributes):
        self.tags.append(tag)
        self.attributes += attributes

    def handle_data(self, data):
        self.text += data


def evo_ape(folder, *arguments):
    """The statistics that evo's own command prints."""
    pytest.importorskip("evo", reason="evo is not installed")
    (command,) = metadata.entry_points(group="console_scripts", name="evo_ape")
    code = f"import {command.module} as module; module.{command.attr}()"
    done = subprocess.run(
        [sys.executable, "-c", code, *map(str, arguments)],
        env={**os.environ, "HOME": str(folder), "MPLBACKEND": "agg"},
        capture_output=True,
        text=True,
        timeout=300,
    )
    assert done.returncode == 0, done.stdout + done.stderr
    figures = re.findall(r"^\s*(rmse|median|max)\t(\S+)$", done.stdout, re.MULTILINE)
    assert len(figures) == 3
    return {name: float(value) for name, value in figures}


@pytest.mark.parametrize("form", ["tum", "bag"])
def test_evo_agrees(tmp_path, form):
    truth_times = np.r_[-0.03:1.0:0.07, 1.8:2.6:0.07] + 1.7e9
    arguments = walking_tag(tmp_path, TIMES + 1.7e9, truth_times, name="7")
    result = canonloc_json(*arguments, "--align", f"--{form}", tmp_path / "out")
    assert result["scored"] < result["poses"]
    if form == "tum":
        inputs = ("tum", tmp_path / "out/id_7.truth.tum", tmp_path / "out/id_7.tum")
    else:
        inputs = ("bag2", tmp_path / "out", "/truth/id_7/pose", "/canonloc/nodes/id_7/pose")
    figures = evo_ape(tmp_path, *inputs)
    assert figures == pytest.approx({name: result[name] for name in figures}, abs=1e-6)


def test_every_bag_format_and_the_tables_give_the_same_figures(tmp_path):
    results = []
    for form, name in (("mcap", "a"), ("sqlite3", "b"), ("ros1", "c.bag")):
        assert canonloc("simulate", *SCENE, "-o", tmp_path / name, "--format", form).status == 0
        results.append(canonloc_json("eval", tmp_path / name))
    assert results[0] == results[1] == results[2]
    assert results[0]["rmse"] < 0.15 and results[0]["availability"] > 0.9
    canonloc("simulate", *SCENE, "-o", tmp_path)
    files = ("--anchors", tmp_path / "anchors.csv", "--truth", tmp_path / "truth.csv")
    tables = canonloc_json("eval", tmp_path / "ranges.csv", *files)
    assert tables["rmse"] == pytest.approx(results[0]["rmse"], abs=1e-5)


def test_a_second_run_is_identical_to_the_byte(tmp_path):
    canonloc("simulate", *SCENE, "--outliers", 0.05, "-o", tmp_path / "run", "--format", "mcap")
    outputs = []
    for seed in "12":
        files = ("--csv", "poses.csv", "--report", "report.html")
        process = spawn("eval", "run", "--json", *files, cwd=tmp_path, env={"PYTHONHASHSEED": seed})
        out, err = process.communicate(timeout=300)
        assert process.returncode == 0 and "100%" in err
        outputs.append([out, *((tmp_path / name).read_bytes() for name in files[1::2])])
    assert outputs[0] == outputs[1]


def test_the_poses_read_back_as_truth(tmp_path):
    arguments = walking_tag(tmp_path, TIMES)
    canonloc_json(*arguments, "--csv", tmp_path / "poses.csv")
    assert canonloc_json(*arguments[:-1], tmp_path / "poses.csv")["rmse"] < 1e-12


def test_the_report_is_one_page_that_loads_nothing(tmp_path):
    result = canonloc_json(*walking_tag(tmp_path, TIMES), "--report", tmp_path / "report.html")
    page = Page(tmp_path / "report.html")
    charts = [value for name, value in page.attributes if name == "aria-label"]
    assert charts == [
        *("Map", "Error over time", "Error distribution"),
        *("Link residuals", "Worst links", "Verdict timeline"),
    ]
    assert "What to fix" in page.text and f"{result['rmse']:#.3g} m" in page.text
    assert not {"script", "link", "img", "iframe", "image"} & set(page.tags)
    assert all(value.startswith("#") for name, value in page.attributes if name.endswith("href"))
    assert "://" not in (tmp_path / "report.html").read_text(encoding="utf-8")


@pytest.mark.parametrize("anchors", [[], ["A,0,0", "B,10,0"]])
def test_a_run_without_a_pose_says_why(tmp_path, anchors):
    arguments = walking_tag(tmp_path, TIMES[:5])
    (tmp_path / "anchors.csv").write_text("\n".join(["id,x,y", "Z,1,1", *anchors]))
    outputs = (f"--{name}={tmp_path / name}" for name in ("report", "csv", "tum", "bag"))
    result = canonloc_json(*arguments, *outputs)
    assert (result["rmse"], result["availability"]) == (None, 0)
    assert anchors or result["verdicts"]["unknown"] == 1
    reason = result["nodes"]["tag"]["reason"]
    assert reason and reason[-20:] in Page(tmp_path / "report").text


@pytest.mark.parametrize("name", ["<script>alert(1)</script>", r"=$\frac{a$ &amp; ../标签"])
def test_an_id_stays_text(tmp_path, name):
    arguments = walking_tag(tmp_path, TIMES[:5], name=name)
    outputs = (f"--{name}={tmp_path / name}" for name in ("report", "csv", "tum"))
    assert list(canonloc_json(*arguments, *outputs)["nodes"]) == [name]
    page = Page(tmp_path / "report")
    assert name in page.text and "script" not in page.tags
    assert read_rows(tmp_path / "csv")[0]["id"] == ("'" + name if name[0] == "=" else name)
    assert (tmp_path / "tum" / f"{topic_token(name)}.tum").is_file()


def test_outputs_never_replace_an_input_or_a_bag(tmp_path):
    arguments = walking_tag(tmp_path, TIMES[:5])
    (tmp_path / "alias.csv").symlink_to("truth.csv")
    (tmp_path / "bag").mkdir()
    before = {path: path.read_bytes() for path in tmp_path.glob("*.csv")}
    for name in ("ranges.csv", "anchors.csv", "alias.csv"):
        assert "would overwrite an input" in refusal(*arguments, "--csv", tmp_path / name)
    assert "exists already" in refusal(*arguments, "--bag", tmp_path / "bag")
    assert "is a folder" in refusal(*arguments, "--report", tmp_path / "bag")
    assert "no folder" in refusal(*arguments, "--report", tmp_path / "missing/report.html")
    assert "two outputs" in refusal(*arguments, "--report", tmp_path / "x", "--csv", tmp_path / "x")
    assert before == {path: path.read_bytes() for path in tmp_path.glob("*.csv")}
