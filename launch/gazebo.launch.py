"""Gazebo, the simulated radio, the localizer and a live comparison with the truth."""

import atexit
import os
import shutil
import tempfile
from pathlib import Path

from ament_index_python.packages import get_package_share_directory, get_packages_with_prefixes
from launch.actions import (
    DeclareLaunchArgument,
    ExecuteProcess,
    OpaqueFunction,
    SetEnvironmentVariable,
    Shutdown,
)
from launch.substitutions import LaunchConfiguration
from launch_ros.actions import Node
from launch_ros.parameter_descriptions import ParameterValue

from canonloc_ros.simulation.sdf import read_world
from canonloc_ros.simulation.worlds import bridge_config
from launch import LaunchDescription

SHARE = Path(get_package_share_directory("canonloc"))
WORLDS = {"classic": "warehouse.classic.world", "harmonic": "warehouse.harmonic.sdf"}
SWITCH = ["true", "false"]
ARGUMENTS = {  # default, description, choices
    "gazebo": ("auto", "auto takes Classic if gzserver is on PATH.", ["auto", *WORLDS]),
    "world": ("", "Your own world file. The default is the warehouse.", None),
    "config": ("", "Parameters of the radio and the localizer, like config/gazebo.yaml.", None),
    "bridge": ("", "ros_gz_bridge config. The default bridges each model that can move.", None),
    "namespace": ("", "Namespace of the nodes and their topics.", None),
    "server": ("true", "Start Gazebo. false joins one that runs this world already.", SWITCH),
    "gui": ("false", "Show Gazebo's window.", SWITCH),
    "rviz": ("false", "Show RViz.", SWITCH),
    "duration": ("0", "End after this many simulated seconds with poses. 0 runs on.", None),
    "picture": ("", "Image file to draw the run to at the end.", None),
}


def generate_launch_description():
    declared = [
        DeclareLaunchArgument(name, default_value=default, description=text, choices=choices)
        for name, (default, text, choices) in ARGUMENTS.items()
    ]
    return LaunchDescription([*declared, OpaqueFunction(function=start)])


def start(context):
    given = {name: LaunchConfiguration(name).perform(context) for name in ARGUMENTS}
    for name in ("world", "config", "bridge"):
        if given[name] and not Path(given[name]).is_file():
            raise RuntimeError(f"{name}:={given[name]} is not a file")
    generation = given["gazebo"]
    if generation == "auto":
        generation = "classic" if shutil.which("gzserver") else "harmonic"
    if not shutil.which("gz") and (generation == "classic" or given["server"] == "true"):
        raise RuntimeError(
            "Gazebo is not on PATH. Harmonic comes with `sudo apt install ros-$ROS_DISTRO-ros-gz`; "
            "docs/simulation.md also says how to get Classic."
        )
    needs = {"ros_gz_bridge": generation == "harmonic", "rviz2": given["rviz"] == "true"}
    for package, is_needed in needs.items():
        if is_needed and package not in get_packages_with_prefixes():
            name = f"ros-{os.environ.get('ROS_DISTRO', '$ROS_DISTRO')}-{package.replace('_', '-')}"
            raise RuntimeError(f"{package} is not installed: sudo apt install {name}")
    world = os.path.abspath(given["world"] or SHARE / "worlds" / WORLDS[generation])
    simulator = classic if generation == "classic" else harmonic
    return [*simulator(world, given), *nodes(world, generation, given)]


def classic(world, given):
    defaults = {"GAZEBO_IP": "127.0.0.1", "IGN_IP": "127.0.0.1", "GAZEBO_MODEL_DATABASE_URI": ""}
    commands = [["gzserver", world]] * (given["server"] == "true")
    commands += [["gzclient"]] * (given["gui"] == "true")
    return [*loopback(defaults, given), *map(process, commands)]


def harmonic(world, given):
    actions = []
    config = os.path.abspath(given["bridge"] or SHARE / "worlds" / "warehouse.bridge.yaml")
    if given["world"] and not given["bridge"]:
        own = read_world(Path(world))
        moving = [name for name, model in own.models.items() if not model.static]
        with tempfile.NamedTemporaryFile("w", suffix=".bridge.yaml", delete=False) as file:
            file.write(bridge_config(own.name, moving))
        config = file.name
        atexit.register(os.remove, config)
    if given["server"] == "true":
        headless = [] if given["gui"] == "true" else ["-s"]
        actions.append(process(["gz", "sim", "-r", *headless, world]))
    bridge = Node(
        package="ros_gz_bridge",
        executable="parameter_bridge",
        namespace=given["namespace"] or None,
        parameters=[{"config_file": text(config)}],
    )
    return [*loopback({"GZ_IP": "127.0.0.1"}, given), bridge, *actions]


def nodes(world, generation, given):
    config = given["config"] or (None if given["world"] else SHARE / "config" / "gazebo.yaml")
    files = [os.path.abspath(config)] if config else []
    parameters = {
        "canonloc_node": {"use_sim_time": True},
        "canonloc_radio": {"world": text(world), "gazebo": generation},
        "canonloc_compare": {"duration": float(given["duration"])},
    }
    if given["picture"]:
        parameters["canonloc_compare"]["picture"] = text(given["picture"])
    actions = [
        Node(
            package="canonloc",
            executable=executable,
            namespace=given["namespace"] or None,
            parameters=[*files, own],
            output="screen",
            sigterm_timeout="20",  # for the picture
            on_exit=Shutdown(),
        )
        for executable, own in parameters.items()
    ]
    if given["rviz"] == "true":
        view = ["-d", str(SHARE / "config" / "canonloc.rviz")]
        options = {"namespace": given["namespace"] or None, "parameters": [{"use_sim_time": True}]}
        actions.append(Node(package="rviz2", executable="rviz2", arguments=view, **options))
    return actions


def process(command):
    return ExecuteProcess(cmd=command, output="log", on_exit=Shutdown())


def loopback(defaults, given):
    """Keep a Gazebo that starts here on loopback, unless the environment says otherwise."""
    unset = [name for name in defaults if name not in os.environ and given["server"] == "true"]
    return [SetEnvironmentVariable(name, defaults[name]) for name in unset]


def text(value):
    return ParameterValue(value, value_type=str)
