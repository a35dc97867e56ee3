"""Parameters, services, the lifecycle and the process."""

import os
import signal

import psutil
import pytest
from lifecycle_msgs.msg import Transition
from lifecycle_msgs.srv import ChangeState, GetState
from rcl_interfaces.srv import DescribeParameters
from ros_harness import ROOT
from site_driver import NODE, ROOM, TAG, Site
from std_srvs.srv import Trigger

from canonloc_ros.settings.localizer import Settings
from canonloc_ros.settings.node import NodeSettings
from canonloc_ros.sources.config import load_config, read_parameters

SPECS = [*Settings.specs(), *NodeSettings.specs()]


def change(ros, label="", number=0):
    transition = Transition(label=label, id=number)
    return ros.call(ChangeState, "/canonloc/change_state", transition=transition).success


def state(ros):
    return ros.call(GetState, "/canonloc/get_state").current_state.label


def is_gone(process):
    try:
        return process.status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


def test_the_shipped_config_holds_the_defaults():
    path = ROOT / "config" / "canonloc.yaml"
    config, given = load_config(path), read_parameters(path, "/site/canonloc")
    assert not config.notes
    for spec in SPECS:
        assert f"{spec.name}:" in path.read_text()
        assert spec.name not in given or given[spec.name] == spec.default


def test_parameters_are_described_validated_and_applied(ros):
    site = Site(ros).start(rate=20)
    assert state(ros) == "active"
    names = [spec.name for spec in SPECS]
    described = ros.call(DescribeParameters, "/canonloc/describe_parameters", names=names)
    for spec, descriptor in zip(SPECS, described.descriptors, strict=True):
        assert spec.help in descriptor.description

    refusals = [
        ("sigma", -1.0, "sigma"),
        ("sigma", "wide", "must be a number"),
        ("loss", "huber", "one of robust, none"),
        ("dim", 3, "unconfigured"),
        ("sigam", 0.1, "did you mean sigma"),
        ("anchors.9", [1.0], "[x, y]"),
    ]
    for name, value, reason in refusals:
        result = site.set(name, value)
        assert not result.successful and reason in result.reason

    site.locate()
    site.anchors["5"] = (5.0, 8.0)
    assert site.set("anchors.5", [5.0, 8.0]).successful
    assert site.set("radio_range", 8).successful and site.set("rate", 5.0).successful
    ros.until(lambda: site.number("ranges", "dropped_beyond_range") > 0, site.round)
    ros.until(lambda: site.number("solver", "solves_per_second") < 7, site.round)
    site.locate()  # from anchors 1, 4 and 5
    assert site.number("anchors", "anchors") == 5


def test_files_are_found_beside_the_config_and_the_command_line_wins(ros, tmp_path):
    rows = [f"00{name},{x},{y}" for name, (x, y) in list(ROOM.items())[:3]]
    (tmp_path / "anchors.csv").write_text("\n".join(["id,x,y", *rows]))
    (tmp_path / "site.yaml").write_text(
        "canonloc:\n  ros__parameters:\n    frame_id: hall\n    anchors_file: anchors.csv\n"
        "    anchors: {004: [0, 8.0]}\n"
    )
    site = Site(ros)
    site.anchors = {f"00{name}": point for name, point in ROOM.items()}
    ros.start(NODE, arguments=["--params-file", tmp_path / "site.yaml", "-p", "frame_id:=yard"])
    site.connect().locate()
    assert site.poses[-1].header.frame_id == "yard"
    assert site.number("anchors", "anchors") == 4


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["-p", "rate:=0"], "rate must be between"),
        (["-p", "canonloc:sigam:=0.1"], "did you mean sigma"),
        (["-p", "anchors_file:=missing.csv"], "missing.csv"),
        (["--params-file", "missing.yaml"], "missing.yaml"),
    ],
)
def test_a_bad_configuration_ends_the_node_with_its_cause(ros, arguments, cause):
    process = ros.start(NODE, arguments=arguments)
    assert process.wait() == 2
    assert cause in process.output and "Traceback" not in process.output


def test_reset_forgets_nodes_and_keeps_anchors(ros):
    site = Site(ros).start()
    site.locate({"old": TAG})
    ros.until(lambda: site.value("nodes", "node old"))
    assert ros.call(Trigger, "/canonloc/reset").success
    site.locate({"new": TAG})
    ros.until(lambda: site.value("nodes", "node new"))
    assert site.value("nodes", "node old") is None


def test_the_lifecycle_can_be_cycled_and_leaves_nothing_behind(ros):
    site = Site(ros)
    anchors = {name: list(point) for name, point in ROOM.items()}
    process = ros.start(NODE, {"autostart": False, "anchors": anchors})
    assert state(ros) == "unconfigured"
    assert not change(ros, number=Transition.TRANSITION_ACTIVATE)
    assert site.set("anchors_file", "missing.csv").successful
    assert not change(ros, "configure")
    ros.until(lambda: "missing.csv" in site.message("solver"))
    assert site.set("anchors_file", "").successful

    node, used = psutil.Process(process.popen.pid), []
    for cycle in range(5):
        assert change(ros, "configure") and change(ros, "activate")
        site.locate({"tag": (2.0 + cycle, 4.0)})
        assert change(ros, "deactivate")
        deactivated = site.now()
        for _ in range(3):
            site.round()
            ros.spin(0.05)
        assert all(time < deactivated for time, _ in site.track("tag"))
        assert change(ros, "cleanup")
        assert not node.children()
        used.append(node.num_threads())
    assert used[-1] <= used[0] + 1
    ros.until(lambda: ros.probe.count_publishers("/canonloc/poses") == 0)
    assert change(ros, "shutdown") and state(ros) == "finalized"
    assert process.interrupt() == 0


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM, signal.SIGKILL])
def test_no_worker_outlives_the_node_and_a_new_node_takes_over(ros, number):
    site = Site(ros).start()
    site.locate()
    workers = psutil.Process(site.process.popen.pid).children(recursive=True)
    assert workers
    os.kill(site.process.popen.pid, number)
    assert site.process.wait() == (-number if number == signal.SIGKILL else 0)
    ros.until(lambda: all(map(is_gone, workers)))
    assert "Traceback" not in site.process.output
    if number == signal.SIGKILL:
        site.start().locate({"tag": (6.0, 6.0)})
