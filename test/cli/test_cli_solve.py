"""`canonloc solve`."""

import itertools
import math

import numpy as np
import pytest
from cli_harness import CORNERS, canonloc, canonloc_json, places, refusal, table

from canonloc_ros.sources.tables import read_anchors

SIX = {**CORNERS, "E": (5, 0), "F": (5, 8)}


def room(folder, anchors=CORNERS, tag=(3, 4), errors=None, more=(), name="tag"):
    rows = [(name, k, math.dist(tag, at) + (errors or {}).get(k, 0)) for k, at in anchors.items()]
    ranges = table(folder / "ranges.csv", "from,to,range", [*rows, *more])
    return "solve", ranges, "--anchors", places(folder / "anchors.csv", anchors)


def test_json_has_every_node_and_null_for_what_is_unknown(tmp_path):
    more = [("lone", "A", 2), ("p", "q", 1), ("tag", "A", -1)]
    result = canonloc_json(*room(tmp_path, more=more), "--sigma", 0.05)
    tag = result["nodes"].pop("tag")
    assert (tag["status"], tag["verdict"]) == ("localized", "certified")
    assert tag["position"] == pytest.approx([3, 4]) and np.shape(tag["covariance"]) == (2, 2)
    assert set(result["nodes"]) == {"lone", "p", "q"}
    for node in result["nodes"].values():
        assert node["status"] == "unlocalizable" and node["reason"]
        assert node["position"] is None and node["covariance"] is None
    assert result["dropped"] == {"not_positive": 1}
    assert set(result["seconds"]) == {"solve", "certify"}


@pytest.mark.parametrize("options", [(), ("--loss", "none"), ("--offset", "common")])
@pytest.mark.parametrize("scene", ["room3d", "paper20"])
def test_the_links_are_exactly_the_cost(tmp_path, scene, options):
    canonloc("simulate", scene, "--outliers", 0.03, "--output", tmp_path)
    site = (tmp_path / "ranges.csv", "--anchors", tmp_path / "anchors.csv")
    result = canonloc_json("solve", *site, "--certify-budget", 0, *options)
    at = {k: v["position"] for k, v in {**result["nodes"], **result["anchors"]}.items()}
    cost = 0.0
    for link in result["links"]:
        distance = math.dist(at[link["from"]], at[link["to"]])
        assert link["residual"] == pytest.approx(distance - link["range"], abs=1e-9)
        cost += 0.5 * link["weight"] * (distance**2 - link["range"] ** 2) ** 2
    optimality = result["optimality"]
    assert optimality["cost"] == pytest.approx(cost, rel=1e-6)
    assert optimality["lower_bound"] <= optimality["cost"]
    assert ("robust" in optimality["covers"]) == ("none" not in options)
    assert ("offsets" in optimality["covers"]) == ("common" in options)


def test_nothing_placed_is_nothing_certified(tmp_path):
    ranges = table(tmp_path / "ranges.csv", "from,to,range", [("a", "b", 1)])
    assert canonloc_json("solve", ranges)["optimality"]["verdict"] == "unknown"
    assert "certified" not in canonloc("solve", ranges).out


def test_the_share_within_the_ellipse_counts_every_node(tmp_path):
    command = room(tmp_path)
    with open(command[1], "a") as ranges:
        ranges.write("stray,A,2.0\n")
    result = canonloc_json(*command)
    assert [node["within_ellipse"] for node in result["nodes"].values()] == [False, True]
    assert result["optimality"]["within_ellipse"] == 0.5


def test_text_keeps_the_four_claims_apart(tmp_path):
    biased = room(tmp_path, errors=dict.fromkeys(CORNERS, 0.75))
    out = canonloc(*biased, "--sigma", 0.05, "--loss", "none", "--offset", "none").out
    lines = [" ".join(line.split()) for line in out.splitlines()]
    for start in ("Step optimal", "Ranges alone certified", "Fit poor", "Geometry 1 ", "covers"):
        assert any(line.startswith(start) for line in lines), start
    assert all(word in out for word in ("gap", "eigenvalue", "rho", "iteration", "--offset"))


def test_the_worst_link_and_its_anchor_come_first(tmp_path):
    out = canonloc(*room(tmp_path, SIX, errors={"E": 1.0}), "--sigma", 0.05).out
    first_link = out[out.index("Worst links") :].splitlines()[2].split()
    assert {*first_link[:3]} == {"tag", "E", "rejected"}
    assert out[out.index("Anchors (") :].splitlines()[2].split()[:3] == ["E", "1", "1"]


@pytest.mark.parametrize(("side", "x"), [("-1,2", -3), ("-.5,-2", -3), ("1,2", 3)])
def test_side_may_start_with_a_minus(tmp_path, side, x):
    line = room(tmp_path, {"A": (0, 0), "D": (0, 8)})
    tag = canonloc_json(*line, "--side", side, "--sigma", 0.05)["nodes"]["tag"]
    assert tag["status"] == "localized" and tag["position"] == pytest.approx([x, 4])


def test_options_override_the_config_and_only_where_given(tmp_path):
    ranges = room(tmp_path)[1]
    config = tmp_path / "site.yaml"
    config.write_text(
        "/**:\n  ros__parameters: {sigma: 0.2, loss: none, anchors_file: anchors.csv}"
    )
    assert canonloc_json("solve", ranges, "--config", config)["fit"]["sigma"] == 0.2
    result = canonloc_json("solve", ranges, "--config", config, "--sigma", 0.05)
    assert result["fit"]["sigma"] == 0.05 and "robust" not in result["optimality"]["covers"]
    overwrite = ("--config", config, "--save-anchors", tmp_path / "anchors.csv")
    assert "would overwrite an input" in refusal("solve", ranges, *overwrite)


def test_heights_settle_a_mirror(tmp_path):
    ceiling = room(tmp_path, {k: (*at, 2.5) for k, at in CORNERS.items()}, (3, 4, 0.5))
    assert canonloc_json(*ceiling, "--sigma", 0.05)["nodes"]["tag"]["status"] == "ambiguous"
    heights = table(tmp_path / "heights.csv", "id,z", [("tag", 0.5)])
    result = canonloc_json(*ceiling, "--sigma", 0.05, "--heights", heights)
    assert result["nodes"]["tag"]["position"] == pytest.approx([3, 4, 0.5])
    assert "heights" in result["optimality"]["covers"]


def test_a_survey_is_saved_as_anchors_without_its_loose_nodes(tmp_path):
    rows = [(a, b, math.dist(SIX[a], SIX[b])) for a, b in itertools.combinations(SIX, 2)]
    ranges = table(tmp_path / "survey.csv", "from,to,range", [*rows, ("lone", "A", 1)])
    outcome = canonloc("solve", ranges, "--save-anchors", tmp_path / "saved.csv")
    assert outcome.status == 0 and "Frame" in outcome.out and "lone" in outcome.err
    saved = read_anchors(tmp_path / "saved.csv")
    assert set(saved) == set(SIX)
    assert [math.dist(saved[a], saved[b]) for a, b, _ in rows] == pytest.approx(
        [r[2] for r in rows]
    )


def test_nothing_localized_leaves_the_old_anchors_file(tmp_path):
    saved = tmp_path / "saved.csv"
    saved.write_text("old")
    line = room(tmp_path, {"A": (0, 0), "D": (0, 8)})
    assert "no node is localized" in refusal(*line, "--save-anchors", saved)
    assert saved.read_text() == "old"


@pytest.mark.parametrize(("suffix", "mark"), [("png", b"PNG"), ("svg", b"<svg"), ("pdf", b"PDF")])
def test_plot(tmp_path, suffix, mark):
    arguments = room(tmp_path, more=[("lone", "A", 2)], name=r"$\frac$ 标签")
    assert canonloc(*arguments, "--plot", tmp_path / f"net.{suffix}").status == 0
    picture = (tmp_path / f"net.{suffix}").read_bytes()
    assert mark in picture[:300] and len(picture) > 5000
    assert ".png" in refusal(*arguments, "--plot", tmp_path / "net.txt")
