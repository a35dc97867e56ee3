"""Plays a recording into the live localizer on simulated time, and ends with the recording."""

from pathlib import Path

from launch.actions import (
    DeclareLaunchArgument,
    GroupAction,
    IncludeLaunchDescription,
    RegisterEventHandler,
    Shutdown,
)
from launch.event_handlers import OnProcessExit
from launch.launch_description_sources import PythonLaunchDescriptionSource
from launch.substitutions import LaunchConfiguration
from launch_ros.actions import Node, SetParameter, SetRemap
from launch_ros.parameter_descriptions import ParameterValue

from launch import LaunchDescription

ARGUMENTS = {
    "bag": (None, "A ROS 2 bag, a ROS 1 bag or a timed table."),
    "config": ("", "ROS parameter file, with the sources that describe the bag's topics."),
    "anchors": ("", "Table of anchors, in place of those in the bag and the config."),
    "bodies": ("", "Table of antennas on bodies, in place of the config's bodies_file."),
    "odometry": ("", "Table of odometry to play with the recording."),
    "namespace": ("", "Namespace of the nodes and of their topics."),
    "speed": ("1.0", "Recorded seconds per real second."),
    "loop": ("false", "true starts again at the end."),
}


def generate_launch_description():
    def value(name, kind):
        return ParameterValue(LaunchConfiguration(name), value_type=kind)

    localizer = IncludeLaunchDescription(
        PythonLaunchDescriptionSource(str(Path(__file__).with_name("localize.launch.py"))),
        launch_arguments={"use_sim_time": "true", "demo": "false"}.items(),
    )
    player = Node(
        package="canonloc",
        executable="canonloc_player",
        namespace=LaunchConfiguration("namespace"),
        parameters=[
            {
                "recording": value("bag", str),
                "config": value("config", str),
                "anchors": value("anchors", str),
                "odometry": value("odometry", str),
                "speed": value("speed", float),
                "loop": value("loop", bool),
            }
        ],
        output="screen",
    )
    # The player has applied the config's sources. Under these names none is applied again.
    inputs = ("ranges", "range_batch", "anchors", "body_odometry")
    remaps = [SetRemap(topic, f"replay/{topic}") for topic in inputs]
    frame = SetParameter("frame_from_anchors", True)  # as in `canonloc eval`: no TF is played
    declared = [
        DeclareLaunchArgument(name, default_value=default, description=description)
        for name, (default, description) in ARGUMENTS.items()
    ]
    end = RegisterEventHandler(OnProcessExit(on_exit=[Shutdown()]))  # of either process
    return LaunchDescription([*declared, end, GroupAction([*remaps, frame, localizer, player])])
