"""Drives the real gzserver through a run, a pause and a reset, and records the poses.

test_gazebo_classic.py runs this in Gazebo's network namespace: gazebo_session.py FOLDER
"""

import json
import subprocess
import sys
from pathlib import Path

from geometry_msgs.msg import PoseArray
from ros_harness import ROOT, open_network
from rosgraph_msgs.msg import Clock
from sensor_msgs.msg import JointState

from canonloc_ros.ros.wire import from_stamp

WORLD = ROOT / "worlds" / "warehouse.classic.world"
CONFIG = ["--params-file", ROOT / "config" / "gazebo.yaml"]


def gz(*arguments):
    subprocess.run(["gz", *arguments], check=True, timeout=90)


def session(ros):
    poses = ros.listen(PoseArray, "/canonloc/poses")
    ids = ros.listen(JointState, "/canonloc/pose_ids")
    clock = ros.listen(Clock, "/clock")
    nodes = [
        ros.start("canonloc_ros.ros.localizer.main", {"use_sim_time": True}, arguments=CONFIG),
        ros.start("canonloc_ros.ros.simulation.radio", {"world": str(WORLD)}, arguments=CONFIG),
        ros.start("canonloc_ros.ros.simulation.compare"),
    ]
    # Paused until all are listening, so that the load on the machine does not change the run.
    ros.run("gzserver", "--pause", WORLD)
    ros.until(lambda: clock and ros.probe.count_subscribers("/ranges"))
    ros.until(lambda: ros.probe.count_subscribers("/truth"))
    gz("world", "--pause", "0")

    def stamps(first=0):
        return [from_stamp(message.header.stamp) for message in poses[first:]]

    def run_for(seconds, first):
        ros.until(lambda: stamps(first) and stamps()[-1] - stamps(first)[0] >= seconds, timeout=240)

    def quiet():
        count = len(poses)
        ros.spin(1.5)
        return len(poses) == count and len({from_stamp(tick.clock) for tick in clock[-3:]}) == 1

    run_for(30.0, 0)
    gz("world", "--pause", "1")
    ros.until(quiet)
    marks = {"paused": len(poses)}
    ros.spin(2.5)  # longer than a link lives, had the wall clock counted
    marks["resumed"] = len(poses)
    gz("world", "--pause", "0")
    run_for(3.0, marks["resumed"])
    gz("world", "--reset-all")
    paused_at = stamps()[marks["paused"] - 1]
    ros.until(lambda: stamps()[-1] < paused_at)
    marks["reset"] = next(
        k for k, stamp in enumerate(stamps()) if k >= marks["resumed"] and stamp < paused_at
    )
    run_for(15.0, marks["reset"])
    statuses = [node.interrupt() for node in nodes]
    names = {from_stamp(message.header.stamp): list(message.name) for message in ids[::-1]}
    names_since = {from_stamp(message.header.stamp): list(message.name) for message in ids}
    epochs = []
    for k, (stamp, message) in enumerate(zip(stamps(), poses, strict=True)):
        known = (names if k < marks["reset"] else names_since).get(stamp, [])
        points = [(pose.position.x, pose.position.y, pose.position.z) for pose in message.poses]
        epochs.append((stamp, dict(zip(known, points, strict=False))))
    return {"epochs": epochs, "statuses": statuses, "compare": nodes[2].output, **marks}


if __name__ == "__main__":
    folder = Path(sys.argv[1])
    with open_network(folder) as network:
        (folder / "session.json").write_text(json.dumps(session(network)))
