"""The launch files under the real launch. test_node_*.py cover the node where that is absent."""

import contextlib
import importlib.util
import math
import tempfile
import unittest
from pathlib import Path

import pytest
from ros_harness import LOOPBACK, ROOT, open_network
from site_driver import ROOM, TAG, Site


def why_not():
    if not importlib.util.find_spec("launch_testing"):
        return "launch and launch_testing come only with a full ROS 2 install"
    from ament_index_python import get_packages_with_prefixes

    return "" if "canonloc" in get_packages_with_prefixes() else "canonloc is not built and sourced"


pytestmark = pytest.mark.skipif(bool(why_not()), reason=why_not())


@pytest.mark.launch_test
def generate_test_description():
    from launch.actions import IncludeLaunchDescription, SetEnvironmentVariable
    from launch.launch_description_sources import PythonLaunchDescriptionSource
    from launch_testing.actions import ReadyToTest

    from launch import LaunchDescription

    resources = contextlib.ExitStack()
    folder = Path(resources.enter_context(tempfile.TemporaryDirectory()))
    ros = resources.enter_context(open_network(folder))
    rows = [f"{name},{x},{y}" for name, (x, y) in ROOM.items()]
    (folder / "anchors.csv").write_text("\n".join(["id,x,y", *rows]))
    arguments = {
        "config": str(ROOT / "config" / "canonloc.yaml"),
        "anchors": str(folder / "anchors.csv"),
        "namespace": "hall",
        "use_sim_time": "true",
    }
    variables = {**LOOPBACK, "ROS_DOMAIN_ID": ros.environment["ROS_DOMAIN_ID"]}
    source = PythonLaunchDescriptionSource(str(ROOT / "launch" / "localize.launch.py"))
    actions = [
        *(SetEnvironmentVariable(*variable) for variable in variables.items()),
        IncludeLaunchDescription(source, launch_arguments=arguments.items()),
        ReadyToTest(),
    ]
    return LaunchDescription(actions), {"ros": ros, "resources": resources}


class TestLaunchedNode(unittest.TestCase):
    def test_it_localizes_in_its_namespace_on_simulated_time(self, ros, resources):
        with resources:
            site = Site(ros, "/hall", time=100.0).connect()
            site.locate()
            time, position = site.track("tag")[-1]
        self.assertLess(math.dist(position[:2], TAG), 0.01)
        self.assertLess(time, 10_000)


class TestAfterShutdown(unittest.TestCase):
    __post_shutdown_test__ = True  # what launch_testing.post_shutdown_test() sets

    def test_it_exits_cleanly(self, proc_info):
        self.assertEqual([process.returncode for process in proc_info], [0])
