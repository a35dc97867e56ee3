"""Starts the localizer. With demo:=true, a simulated site feeds it and its error is shown."""

from pathlib import Path

from launch.actions import DeclareLaunchArgument, OpaqueFunction
from launch.conditions import IfCondition
from launch.substitutions import LaunchConfiguration
from launch_ros.actions import Node

from launch import LaunchDescription

ARGUMENTS = {
    "config": ("", "ROS parameter file; see config/canonloc.yaml. Empty means the defaults."),
    "anchors": ("", "Table of anchors, id,x,y[,z]. Replaces the config's anchors_file."),
    "bodies": ("", "Table of antennas, body,id,x,y[,z]. Replaces the config's bodies_file."),
    "namespace": ("", "Namespace of the node and of its topics."),
    "use_sim_time": ("", "true follows /clock. Empty leaves it to the config, else false."),
    "demo": ("false", "true also starts the range simulator and a comparison with the truth."),
}


def nodes(context):
    given = {name: LaunchConfiguration(name).perform(context) for name in ARGUMENTS}
    clock = {}
    if given["use_sim_time"]:
        clock["use_sim_time"] = IfCondition(given["use_sim_time"]).evaluate(context)
    parameters = [existing(given["config"])] if given["config"] else []
    tables = {f"{k}_file": existing(given[k]) for k in ("anchors", "bodies") if given[k]}

    def node(executable, parameters):
        return Node(
            package="canonloc",
            executable=executable,
            namespace=given["namespace"] or None,
            parameters=[entry for entry in parameters if entry],
            output="screen",
        )

    actions = [node("canonloc_node", [*parameters, clock | tables])]
    if IfCondition(given["demo"]).evaluate(context):
        actions += [node("canonloc_simulator", [clock]), node("canonloc_compare", [clock])]
    return actions


def existing(name):
    """launch_ros would only warn of a missing file, and go on with the defaults."""
    path = Path(name).expanduser().absolute()
    if not path.is_file():
        raise RuntimeError(f"{path} is not a file")
    return str(path)


def generate_launch_description():
    declared = [
        DeclareLaunchArgument(name, default_value=default, description=description)
        for name, (default, description) in ARGUMENTS.items()
    ]
    return LaunchDescription([*declared, OpaqueFunction(function=nodes)])
