"""Fixtures of the tests that need ROS."""

import pytest
from ros_harness import open_network
from ros_messages import generate


@pytest.fixture
def ros(tmp_path):
    """An empty ROS domain; see `ros_harness.Network`."""
    with open_network(tmp_path) as network:
        yield network


@pytest.fixture(scope="session")
def generated_messages():
    """Makes `acme_uwb_msgs` and `tf2_msgs` importable. Pass it as a process's `environment`."""
    return generate()
