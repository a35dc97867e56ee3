"""The node in a robot's bring-up: others' parameters, its own dump, and a lifecycle manager."""

import importlib.util

import pytest
import rclpy.parameter
import yaml
from lifecycle_msgs.msg import Transition
from lifecycle_msgs.srv import ChangeState
from rcl_interfaces.srv import GetParameters, ListParameters, SetParameters
from site_driver import NODE, ROOM, Site

from canonloc_ros.sources.config import load_config

ANCHORS = {name: list(point) for name, point in ROOM.items()}


def change(ros, label):
    request = {"transition": Transition(label=label)}
    assert ros.call(ChangeState, "/canonloc/change_state", **request).success


def test_parameters_for_other_nodes_are_named_and_ignored(ros, tmp_path):
    shared = {"robot_base_frame": "base_link", "publish_rate": 50.0, "max_acceleration": 2.0}
    shared |= {"offset": 0.3, "qos_overrides": {"/tf": {"publisher": {"depth": 1}}}}
    robot = tmp_path / "robot.yaml"
    robot.write_text(yaml.safe_dump({"/**": {"ros__parameters": shared}}))
    arguments = ["-p", "robot_name:=rover", "--params-file", robot]
    site = Site(ros)
    process = ros.start(NODE, {"anchors": ANCHORS, "offset": "none"}, arguments=arguments)
    site.connect().locate()
    for name in ("robot_name", "robot_base_frame", "publish_rate", "max_acceleration"):
        assert f"{name} is not a setting of canonloc and is ignored" in process.output
    assert "qos_overrides are ignored (qos_overrides./tf.publisher.depth)" in process.output


def dump(ros, path):
    """As `ros2 param dump` writes it."""
    names = ros.call(ListParameters, "/canonloc/list_parameters").result.names
    values = ros.call(GetParameters, "/canonloc/get_parameters", names=names).values
    table = dict(zip(names, map(rclpy.parameter.parameter_value_to_python, values), strict=True))
    path.write_text(yaml.dump({"/canonloc": {"ros__parameters": table}}))
    return path


def test_its_own_dump_loads_and_serves_as_a_config(ros, tmp_path):
    if not hasattr(rclpy.parameter, "parameter_dict_from_yaml_file"):
        pytest.skip("this rclpy lacks the reader of `ros2 param load`")
    source = {"type": "*/msg/Ping", "from": "007", "to": "{id}", "range": "a[].r", "scale": 1e-6}
    source |= {"rename": {"1": "no", "2": "200"}, "only": ["010"]}
    site = Site(ros)
    site.anchors["5"] = (1e-17, 4.0)
    site.start(sigma_relative=1e-6, sources={"uwb": source}, side=[1.0, 2.0])
    saved = dump(ros, tmp_path / "dump.yaml")
    assert site.set("sigma_relative", 0.01).successful

    loaded = rclpy.parameter.parameter_dict_from_yaml_file(str(saved), target_nodes=["/canonloc"])
    parameters = list(loaded.values())
    results = ros.call(SetParameters, "/canonloc/set_parameters", parameters=parameters).results
    assert [result.reason for result in results if not result.successful] == []
    site.locate()
    original = load_config(tmp_path / "parameters-0.yaml")
    for path in (saved, dump(ros, tmp_path / "again.yaml")):
        config = load_config(path)
        assert (config.sources, config.anchors) == (original.sources, original.anchors)
        assert config.settings.sigma_relative == 1e-6


def test_a_node_without_anchors_says_so_in_its_log(ros):
    site = Site(ros).start(anchors=False)
    ros.until(lambda: "No anchors are known" in site.process.output, site.round)


def test_without_bondpy_a_managed_node_names_the_alternative(ros):
    if importlib.util.find_spec("bondpy"):
        pytest.skip("bondpy is installed")
    process = ros.start(NODE, {"autostart": False})
    change(ros, "configure")
    change(ros, "activate")
    assert "bond_timeout" in process.output


def test_a_managed_node_is_bonded_while_it_is_active(ros):
    bondpy = pytest.importorskip("bondpy.bondpy", reason="bondpy comes only with a full ROS 2")
    site = Site(ros)
    process = ros.start(NODE, {"autostart": False, "anchors": ANCHORS})
    change(ros, "configure")
    for _ in range(2):
        change(ros, "activate")
        events = []
        manager = bondpy.Bond(ros.probe, "bond", "canonloc")
        manager.set_formed_callback(lambda events=events: events.append("formed"))
        manager.set_broken_callback(lambda events=events: events.append("broken"))
        manager.start()
        site.locate()
        ros.until(lambda events=events: events)
        assert events == ["formed"]
        change(ros, "deactivate")
        ros.until(manager.is_broken)
        manager.shutdown()
        ros.probe.destroy_subscription(manager.sub)
        ros.probe.destroy_publisher(manager.pub)
    change(ros, "activate")
    assert process.interrupt() == 0 and "Traceback" not in process.output
