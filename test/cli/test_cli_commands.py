"""`canonloc simulate`, `canonloc inspect`, and how any command starts and ends."""

import signal
import time

import numpy as np
import pytest
from cli_harness import ROOT, canonloc, canonloc_json, read_rows, refusal, spawn, table

from canonloc_ros.cli import reference
from canonloc_ros.cli.arguments import parse
from canonloc_ros.cli.options import flag
from canonloc_ros.settings.localizer import Settings
from canonloc_ros.simulation.scenes import SCENES


def test_the_settings_page_is_current():
    hint = "run `python -m canonloc_ros.cli.reference > docs/settings.md`"
    assert (ROOT / "docs/settings.md").read_text(encoding="utf-8") == reference.page(), hint


def test_every_setting_is_an_option_that_is_absent_unless_given():
    assert Settings.pick(vars(parse(["eval", "run"]))) == {}
    for spec in Settings.specs():
        value = (spec.choices or spec.bounds or ["B*,7" if spec.listed else (-1.0, 2.0)])[0]
        text = "-1,2" if isinstance(value, tuple) else str(value)
        arguments = parse(["solve" if spec.static else "eval", "run", flag(spec.name), text])
        assert Settings.pick(vars(arguments)) == {spec.name: value}


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ("solve", "RANGES"),
        ("slove x", "invalid choice"),
        ("solve missing.csv", "missing.csv"),
        ("eval missing.bag", "missing.bag"),
        ("inspect missing", "missing"),
        ("solve x --config missing.yaml", "missing.yaml"),
        ("solve x --sigma -1", "--sigma: must be between 0"),
        ("solve x --sigma 0,1", "--sigma: must be a number"),
        ("solve x --height nan", "--height: must be a number"),
        ("solve x --dim 4", "one of 0, 2, 3"),
        ("solve x --side 1", "X,Y"),
        ("solve x --rate 5", "canonloc solve --help"),
        ("simulate", "--output"),
        ("simulate paper21 -o x", "paper20"),
        ("simulate paper20 -o x --walls 2", "--walls"),
        ("simulate -o x.mcap", "--format mcap"),
    ],
)
def test_a_mistake_gets_one_line_and_leaves_nothing(tmp_path, monkeypatch, arguments, words):
    monkeypatch.chdir(tmp_path)
    message = refusal(*arguments.split())
    assert words in message and message.count("\n") == 1
    assert not list(tmp_path.iterdir())


def test_help_does_not_import_numpy():
    process = spawn("eval", "--help", python=("-X", "importtime"))
    out, err = process.communicate(timeout=120)
    assert process.returncode == 0 and "--sigma-relative" in out
    assert "canonloc_ros.cli.arguments" in err and "numpy" not in err


def test_a_closed_pipe_ends_quietly():
    with spawn("simulate", "--list") as process:
        process.stdout.close()
        assert (process.stderr.read(), process.wait(120)) == ("", 141)


@pytest.mark.parametrize(("number", "status"), [(signal.SIGINT, 130), (signal.SIGTERM, 143)])
def test_an_interrupted_command_leaves_no_half_written_file(tmp_path, number, status):
    def hear_interrupts():  # a shell has its background jobs ignore them
        signal.signal(signal.SIGINT, signal.SIG_DFL)

    process = spawn("simulate", "-o", tmp_path, "--duration", 3600, preexec_fn=hear_interrupts)
    deadline = time.monotonic() + 120
    while not any(path.stat().st_size for path in tmp_path.glob("*/truth.csv")):
        assert process.poll() is None and time.monotonic() < deadline
        time.sleep(0.05)
    process.send_signal(number)
    err = process.communicate(timeout=120)[1]
    assert process.returncode == status and "Traceback" not in err
    assert not list(tmp_path.iterdir())


def test_an_id_cannot_steer_the_terminal(tmp_path):
    ranges = table(tmp_path / "ranges.csv", "from,to,range", [("a\x1bc\u202eb", "c", 1)])
    for command in ("solve", "inspect", "eval"):
        outcome = canonloc(command, ranges)
        assert r"c\u202eb" in outcome.out + outcome.err
        assert "\x1b" not in outcome.out + outcome.err


def test_the_papers_scene_is_solved_from_its_tables(tmp_path):
    assert canonloc("simulate", "paper18", "--output", tmp_path).status == 0
    result = canonloc_json("solve", tmp_path / "ranges.csv", "--anchors", tmp_path / "anchors.csv")
    truth = {
        row["id"]: (float(row["x"]), float(row["y"])) for row in read_rows(tmp_path / "truth.csv")
    }
    assert len(truth) == 18
    found = [result["nodes"][name]["position"] for name in truth]
    assert np.abs(np.subtract(found, list(truth.values()))).max() < 1e-9


def test_simulate_is_seeded_and_replaces_nothing(tmp_path):
    for name, seed in (("a", 1), ("b", 1), ("c", 2)):
        canonloc("simulate", "--duration", 0.3, "--seed", seed, "-o", tmp_path / name)
    a, b, c = ((tmp_path / name / "ranges.csv").read_text() for name in "abc")
    assert a == b != c
    assert "exists already" in refusal("simulate", "-o", tmp_path / "a")
    assert (tmp_path / "a/ranges.csv").read_text() == a
    assert all(name in canonloc("simulate", "--list").out for name in SCENES)


def test_a_static_scene_in_a_bag_is_inspected_and_solved(tmp_path):
    bag = tmp_path / "room.bag"
    canonloc("simulate", "room", "--sensors", 2, "--output", bag)
    found = canonloc_json("inspect", bag)
    assert found["truth"] == ["101", "102"]
    assert found["readings"] == 1 + 2 * len(found["anchors"])
    assert "/range_batch" in canonloc("inspect", bag).out
    assert list(canonloc_json("solve", bag)["nodes"]) == ["101", "102"]
    assert canonloc_json("eval", bag)["rmse"] < 0.3
    assert canonloc_json("eval", bag, "--static")["rmse"] < 0.3
