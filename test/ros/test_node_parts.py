"""The node's parts that need no running node."""

import math
import os
import time

import numpy as np
import pytest
from geometry_msgs.msg import PoseArray, PoseWithCovarianceStamped
from hypothesis import given
from hypothesis import strategies as st
from rclpy.serialization import deserialize_message
from std_msgs.msg import Header

from canonloc_ros.errors import SolverError
from canonloc_ros.model.readings import Readings
from canonloc_ros.ros import wire
from canonloc_ros.ros.localizer.backlog import Backlog
from canonloc_ros.ros.localizer.worker import Worker


@pytest.mark.parametrize("frame", ["m" * length for length in range(9)] + ["käfig"])
@pytest.mark.parametrize(("n", "dim"), [(0, 2), (1, 2), (3, 3)])
def test_packed_poses_are_what_the_middleware_reads(frame, n, dim):
    random = np.random.default_rng(0)
    header = Header(stamp=wire.to_stamp(1234.5), frame_id=frame)
    positions, covariances = random.normal(size=(n, dim)), random.normal(size=(n, dim, dim))
    together = deserialize_message(wire.pose_array(header, positions), PoseArray)
    apart = [
        deserialize_message(data, PoseWithCovarianceStamped)
        for data in wire.stamped_poses(header, positions, covariances)
    ]
    assert together.header == header and len(together.poses) == len(apart) == n
    for k, (pose, message) in enumerate(zip(together.poses, apart, strict=True)):
        assert message.header == header and message.pose.pose == pose
        assert [pose.position.x, pose.position.y, pose.position.z] == [*positions[k], 0.0][:3]
        assert pose.orientation.w == 1.0
        assert (message.pose.covariance.reshape(6, 6)[:dim, :dim] == covariances[k]).all()


def test_a_stamp_just_under_a_second_carries():
    stamp = wire.to_stamp(1.9999999999)
    assert (stamp.sec, stamp.nanosec) == (2, 0)


@given(st.lists(st.sampled_from([1, 1, 1, 7, 300]), max_size=400), st.integers(1, 700))
def test_the_backlog_keeps_the_newest_in_order(sizes, capacity):
    backlog, total = Backlog(capacity), 0
    for size in sizes:
        ids = np.zeros(size, int)
        backlog.put(Readings.of(ids, ids, np.arange(total, total + size)))
        total += size
        assert len(backlog) == min(total, capacity)
    assert backlog.dropped == max(total - capacity, 0)
    assert Readings.join(backlog.take()).ranges.tolist() == list(range(backlog.dropped, total))
    assert len(backlog) == 0


def test_the_worker_returns_raises_and_replaces_a_dead_process():
    with Worker() as worker:
        first = worker.submit(os.getpid).result()
        assert first != os.getpid()
        with pytest.raises(ValueError):
            worker.submit(math.sqrt, -1).result()
        with pytest.raises(SolverError):
            worker.submit(os._exit, 1).result()
        second = worker.submit(os.getpid).result()
        assert second != first
        endless = worker.submit(time.sleep, 1e6)
    assert endless.done()
    with pytest.raises(ProcessLookupError):
        os.kill(second, 0)
