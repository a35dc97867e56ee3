"""One parameter file serves the node and the command line."""

import re
import textwrap
from dataclasses import replace
from pathlib import Path

import pytest

from canonloc_ros.errors import InputError
from canonloc_ros.sources.config import Config, load_config, read_parameters
from canonloc_ros.sources.geodetic import Datum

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


OURS = "canonloc:\n  ros__parameters:\n"
ALL = "/**:\n  ros__parameters:\n"
ODD_FILES = {
    "empty": "# nothing yet\n",
    "section twice": f"{OURS}    sigma: 0.1\n{OURS}    rate: 5.0\n",
    "section again": f"{ALL}    sigma: 0.1\n{OURS}    sigma: 0.2\n{ALL}    sigma: 0.3\n",
    "key twice": f"{OURS}    side: [1.0, 2.0]\n    side: [3.0, 4.0]\n",
    "family twice": f"{OURS}    heights: {{a: 1.0}}\n    heights: {{b: 2.0}}\n",
    "documents": f"---\n{OURS}    sigma: 0.1\n...\n---\n{ALL}    rate: 5.0\n",
    "tags": f"{OURS}    frame_id: !!str 123\n    tf_prefix: !!str no\n    sigma: !!float 1\n",
}


@pytest.fixture
def read_with_rcl(tmp_path, monkeypatch):
    rclpy = pytest.importorskip("rclpy")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("ROS_AUTOMATIC_DISCOVERY_RANGE", "LOCALHOST")
    monkeypatch.setenv("ROS_LOCALHOST_ONLY", "1")

    def read(path):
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
        return Config.from_parameters(values)

    return read


@pytest.mark.parametrize(
    "path", [None, *RECORDINGS], ids=lambda path: getattr(path, "name", "full")
)
def test_rcl_reads_the_same_values(save, path, read_with_rcl):
    path = path or save(FULL)
    assert read_with_rcl(path) == load_config(path)


@pytest.mark.parametrize("name", ODD_FILES)
def test_odd_files_that_rcl_accepts_are_read_as_it_reads_them(save, name, read_with_rcl):
    path = save(ODD_FILES[name], None)
    assert read_with_rcl(path) == replace(load_config(path), notes=())


def test_an_empty_file_and_a_repeated_key_get_a_warning(save):
    assert "is empty" in load_config(save("", None)).notes[0]
    assert "line 4: sigma is given twice" in load_config(save("sigma: 1\nsigma: 2")).notes[0]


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


@pytest.mark.parametrize(
    "line",
    [
        "wheel_base: 1.0",
        "robot_base_frame: base_link",
        "publish_rate: 50.0",
        "max_acceleration: 2.0",
        "rate: {imu: 100.0}",
        "map_file: {day: a.yaml}",
        "wheels: [{radius: 0.1}]",
    ],
)
def test_foreign_keys_pass_under_a_wildcard_only(save, line):
    config = load_config(save(line))
    assert replace(config, notes=()) == Config() and "is not a setting" in config.notes[0]
    with pytest.raises(InputError, match=line.partition(":")[0]):
        load_config(save(line, "/**/canonloc"))


def test_a_misspelling_under_a_wildcard_gets_its_suggestion(save):
    assert load_config(save("sigam: 0.1")).notes[0].endswith("ignored; did you mean sigma?")


def test_paths_in_a_launch_files_temporary_copy_start_at_the_working_directory(
    save, tmp_path, monkeypatch
):
    path = save("anchors_file: anchors.csv").rename(tmp_path / "launch_params_k3_x9a0q")
    monkeypatch.chdir(tmp_path / "site")
    assert set(load_config(path).anchors) == {"007", "F"}


def test_geodetic_anchors_lie_east_and_north_of_the_datum(save):
    # At 60 degrees north, a thousandth of a degree is 111.41 m north and 55.80 m east.
    body = "geodetic_anchors: {A10: [60.001, 22.0], A2: [60.0, 22.0], B: [60.0, 22.001]}"
    config = load_config(save(body))
    expected = {"A2": (0, 0), "A10": (0, 111.41), "B": (55.80, 0)}
    assert config.anchors == {k: pytest.approx(v, abs=0.01) for k, v in expected.items()}
    assert config.datum == Datum(60.0, 22.0)
    mixed = load_config(save(body + "\nanchors: {M: [1, 2]}"), overrides={"datum": "60.001,22"})
    assert mixed.anchors["M"] == (1, 2)
    assert mixed.anchors["A2"] == pytest.approx((0, -111.41), abs=0.01)


def test_layouts_are_text(save):
    config = load_config(save("columns: time,from,to,range\nanchor_columns: [id, x, y]"))
    assert (config.columns, config.anchor_columns) == ("time,from,to,range", "id,x,y")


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
        ("sigam: 1\nconfig_version: 2", "line 4: config_version is 2"),
        ("anchors: a.csv", "name a table with anchors_file"),
        ("anchors_file: gone.csv", "gone.csv: cannot be read"),
        ("anchors: {A: [1.0]}", "line 3: anchors.A must be [x, y]"),
        ("anchors: {A: [.nan, 1.0]}", "anchors.A must be [x, y]"),
        ("anchors: [{id: A}]", "only lists of plain values"),
        ("datum: [95.0, 0.0]", "line 3: datum must be latitude and longitude"),
        ("geodetic_anchors: {A: [60.0]}", "line 3: geodetic_anchors.A must be latitude"),
        ("geodetic_anchors: {A: [60, 22], B: [22, 60]}", "is not within 100 km"),
        ("geodetic_anchors: {A: [60, 22]}\nanchors: {B: [0, 0]}", "set datum"),
        ("geodetic_anchors: {A: [60, 22]}\nanchors_file: site/anchors.csv", "set datum"),
        ("geodetic_anchors: {A: [60, 22]}\nanchors: {A: [0, 0]}", "A: under both"),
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
        load_config(save(body, "canonloc"))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("sigma: 0.1", "must stand under '/**:'"),
        ("/**:\n  ros_parameters:\n    sigma: 0.1", "did you mean ros__parameters?"),
        ("/**:\n\tros__parameters: {}", "line 2: not valid YAML"),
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
