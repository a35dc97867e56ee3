"""Runs the radio on a world like a user's, in which nothing moves, and restarts gzserver under it.

test_gazebo_classic.py runs this in Gazebo's network namespace: gazebo_own_world.py FOLDER
"""

import json
import sys
from pathlib import Path

from ros_harness import open_network
from sensor_msgs.msg import Range

BOX = "<link name='l'><collision name='c'><geometry><box><size>{}</size></box></geometry>"
BOX += "</collision></link>"
SHELF = (
    f"<sdf version='1.6'><model name='shelf'><static>1</static>{BOX.format('1 2 9')}</model></sdf>"
)
WORLD = f"""<sdf version='1.6'><world name='default'>
  <physics type='ode'><max_step_size>0.01</max_step_size>
    <real_time_update_rate>100</real_time_update_rate></physics>
  <include><uri>model://ground_plane</uri></include>
  <include><uri>model://shelf</uri><pose>2 0 0 0 0 0</pose></include>
  <model name='uwb_east'><static>1</static><pose>4 0 3.5 0 0 0</pose><link name='l'/></model>
  <model name='uwb_west'><static>1</static><pose>-4 0 3.5 0 0 0</pose><link name='l'/></model>
  <model name='cart'><pose>0 0 0.6 0 0 0</pose>{BOX.format("1 1 1")}</model>
</world></sdf>"""


def session(ros, folder):
    shelf, world = folder / "models" / "shelf", folder / "my site.world"
    shelf.mkdir(parents=True)
    (shelf / "model.sdf").write_text(SHELF)
    (shelf / "model.config").write_text("<model><sdf version='1.6'>model.sdf</sdf></model>")
    world.write_text(WORLD)
    environment = {"GAZEBO_MODEL_PATH": str(shelf.parent)}
    ranges = ros.listen(Range, "/ranges")
    models = {"world": str(world), "robot_models": "cart", "anchor_models": "uwb_*"}
    ros.start(
        "canonloc_ros.ros.simulation.radio", {**models, "noise": 0.0}, environment=environment
    )
    runs = []

    def latest():
        return {message.header.frame_id: message.range for message in ranges}

    def landed():
        return latest().get("cart:uwb_west", 0.0) > 4.995

    for _ in range(2):
        server = ros.run("gzserver", world, environment=environment)
        ros.until(landed)
        ros.spin(1.0)
        runs.append(latest())
        server.stop()
        ros.spin(1.0)
        ranges.clear()
    return runs


if __name__ == "__main__":
    folder = Path(sys.argv[1])
    with open_network(folder) as network:
        (folder / "session.json").write_text(json.dumps(session(network, folder)))
