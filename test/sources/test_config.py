"""One parameter file serves the node and the command line."""

import re
import textwrap
from pathlib import Path

import pytest

from canonloc_ros.errors import InputError
from canonloc_ros.sources.config import Config, load_config, read_parameters

RECORDINGS = sorted((Path(__file__).parents[2] / "config" / "recordings").glob("*.yaml"))
FULL = """
sigma: 1e-1
dim: 3
publish_tf: on
use_sim_time: true
side: [1.0, 2.0]
anchors_file: site/anchors.csv
anchors:
  007: [0.0, 0.0, 2.5]
  a.b: [1.0, 0.0, 2.5]
heights: {0x1A: 0.3}
sources:
  uwb:
    type: my_msgs/Ranges
    topic: "/{robot}/uwb"
    from: "010"
    to: "{nodes[].id}"
    range: "nodes[].mm"
    scale: 0.001
    rename: {"1": "007"}
"""


@pytest.fixture
def save(tmp_path):
    (tmp_path / "site").mkdir()
    (tmp_path / "site" / "anchors.csv").write_text("id,x,y,z\n007,9,9,9\nF,5,6,7\n")

    def save(body, node="/**"):
        path = tmp_path / "config.yaml"
        indented = textwrap.indent(body.strip("\n"), "    ")
        path.write_text(f"{node}:\n  ros__parameters:\n{indented}\n" if node else body)
        return path

    return save


def test_a_full_config(save):
    config = load_config(save(FULL.replace('"010"', "010")))
    assert (config.settings.sigma, config.settings.side) == (0.1, (1, 2))
    assert config.anchors == {"007": (0, 0, 2.5), "a.b": (1, 0, 2.5), "F": (5, 6, 7)}
    assert config.heights == {"0x1A": 0.3}
    assert config.node == {"publish_tf": True}
    (source,) = config.sources
    assert (source.type, source.first.text) == ("my_msgs/msg/Ranges", "010")
    assert source.rename == {"1": "007"}
    assert not config.notes


@pytest.mark.parametrize(
    "path", [None, *RECORDINGS], ids=lambda path: getattr(path, "name", "full")
)
def test_rcl_reads_the_same_values(save, path, tmp_path, monkeypatch):
    rclpy = pytest.importorskip("rclpy")
    path = path or save(FULL)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("ROS_AUTOMATIC_DISCOVERY_RANGE", "LOCALHOST")
    monkeypatch.setenv("ROS_LOCALHOST_ONLY", "1")
    context = rclpy.Context()
    rclpy.init(args=["--ros-args", "--params-file", str(path)], context=context, domain_id=93)
    try:
        node = rclpy.create_node(
            "canonloc", context=context, automatically_declare_parameters_from_overrides=True
        )
        values = {name: p.value for name, p in node.get_parameters_by_prefix("").items()}
        node.destroy_node()
    finally:
        context.shutdown()
    assert Config.from_parameters(values) == load_config(path)


SECTIONS = """
/**: {ros__parameters: {rate: 5.0, sigma: 0.5}}
/left/canonloc: {ros__parameters: {sigma: 0.1}}
right:
  canonloc: {ros__parameters: {sigma: 0.2}}
/**/other: {ros__parameters: {anything: 1}}
"""


def test_sections(save):
    path = save(SECTIONS, None)
    for node, sigma in (("/left/canonloc", 0.1), ("right/canonloc", 0.2), ("/canonloc", 0.5)):
        assert read_parameters(path, node) == {"rate": 5.0, "sigma": sigma}
    with pytest.raises(InputError, match="several nodes, /left/canonloc, /right/canonloc"):
        load_config(path)


@pytest.mark.parametrize("node", ["canonloc", "/a/b/canonloc", "/**/canonloc", "/a/*", "renamed"])
def test_the_only_localizer_is_found(save, node):
    path = save("sigma: 0.25", node)
    path.write_text(path.read_text() + "ekf:\n  ros__parameters: {frequency: 30.0}\n")
    assert load_config(path).settings.sigma == 0.25


def test_foreign_keys_pass_under_a_wildcard_only(save):
    assert "wheel_base is not a setting" in load_config(save("wheel_base: 1.0")).notes[0]
    with pytest.raises(InputError, match="wheel_base is not a setting"):
        load_config(save("wheel_base: 1.0", "canonloc"))


def test_lists_that_rcl_would_refuse_are_read(save):
    body = "anchors: {A: [0, 1.5, 0]}\n" + source("truth: T, truth_position: [x, y, z]")
    config = load_config(save(body))
    assert config.anchors == {"A": (0, 1.5)}
    assert [path.text for path in config.sources[0].truth_position] == ["x", "y", "z"]


def source(keys):
    return "sources:\n  s: {topic: a, " + keys + "}"


@pytest.mark.parametrize(
    ("body", "message"),
    [
        ("dim: 2\nsigam: 0.1", "line 4: sigam is not a setting; did you mean sigma?"),
        ("publish_ft: true", "did you mean publish_tf?"),
        ("anchor_file: a.csv", "did you mean anchors_file?"),
        ("sigma: -1.0", "line 3: sigma must be between"),
        ("sigma:", "line 3: sigma has no value"),
        ("sigma: 0.1\nsigma: 0.2", "line 4: sigma is given twice"),
        ("sigam: 1\nconfig_version: 2", "line 4: config_version is 2"),
        ("anchors: a.csv", "name a table with anchors_file"),
        ("anchors_file: gone.csv", "gone.csv: cannot be read"),
        ("anchors: {A: [1.0]}", "line 3: anchors.A must be [x, y]"),
        ("anchors: {A: [.nan, 1.0]}", "anchors.A must be [x, y]"),
        ("anchors: [{id: A}]", "only lists of plain values"),
        ("heights: {A: high}", "heights.A must be a number"),
        ("sigma: &a 0.1\nrate: *a", "line 4: ROS does not read YAML aliases"),
        ("side: " + "[" * 20 + "]" * 20, "nested more than"),
        ("sigma: [", "not valid YAML"),
        (source("preset: gtek"), "there is no preset 'gtek'; did you mean gtec?"),
        (source("preset: gtec, scael: 2.0"), "scael is not a key of a source; did you mean scale?"),
        (source("preset: gtec, scale: 0.0"), "sources.s.scale: must be a number above 0"),
        (source("preset: gtec, from: {id}"), "a template needs quotation marks"),
        (source("preset: gtec, from: '{id'"), "is not a template"),
        (source("preset: gtec, range: '__class__'"), "is not a field path"),
        (source("preset: gtec, to: '{open(0)}'"), "is not a field path"),
        (source("preset: gtec, to: '{a[].id}'"), "sources.s.range has fewer [] than a[].id"),
        (source("preset: gtec, type: Ranging"), "is not a message type"),
        (source("range: r, from: a"), "sources.s.to is needed"),
        (source("truth: a"), "sources.s.truth_position is needed"),
        ("sources:\n  s: {preset: gtec, topic: '(a+)+'}", "is not a topic or a pattern"),
    ],
)
def test_errors(save, body, message):
    with pytest.raises(InputError, match=f"config.yaml.*{re.escape(message)}"):
        load_config(save(body))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("sigma: 0.1", "must stand under '/**:'"),
        ("/**:\n  ros_parameters:\n    sigma: 0.1", "did you mean ros__parameters?"),
        ("/**:\n\tros__parameters: {}", "line 2: not valid YAML"),
        ("# nothing", "is empty"),
    ],
)
def test_files_that_are_no_parameter_files(save, text, message):
    with pytest.raises(InputError, match=re.escape(message)):
        load_config(save(text, None))


def test_options_override_the_file(save, tmp_path):
    (tmp_path / "moving.csv").write_text("time,id,x,y\n0,M,0,0\n1,M,1,0\n0,S,5,5\n")
    config = load_config(save(FULL)).override({"sigma": 0.3}, anchors=tmp_path / "moving.csv")
    assert (config.settings.sigma, config.settings.dim) == (0.3, 3)
    assert config.anchors == {"M": (0, 0), "S": (5, 5)}
    assert list(config.anchor_tracks) == ["M"]
