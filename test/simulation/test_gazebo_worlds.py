"""The shipped worlds, and reading other people's."""

from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pytest
import yaml
from scipy.spatial.distance import pdist
from scipy.spatial.transform import Rotation

from canonloc_ros.errors import InputError
from canonloc_ros.simulation.floorplan import load_floorplan
from canonloc_ros.simulation.radio import Radio
from canonloc_ros.simulation.sdf import read_world
from canonloc_ros.simulation.settings import RadioSettings
from canonloc_ros.simulation.worlds import ROBOT_RADIUS, world_files

WORLDS = Path(__file__).resolve().parents[2] / "worlds"
PLAN = load_floorplan(WORLDS / "warehouse.yaml")
AISLES = load_floorplan(WORLDS / "aisles.yaml")
BOX = "<collision name='c'>{}<geometry><box><size>4 0.2 2</size></box></geometry></collision>"


def world_of(folder, body):
    (folder / "my.world").write_text(f"<sdf version='1.9'><world name='mine'>{body}</world></sdf>")
    return read_world(folder / "my.world")


@pytest.mark.parametrize("plan", [PLAN, AISLES], ids=lambda plan: plan.name)
def test_the_shipped_files_are_those_of_the_scene(plan):
    for name, text in world_files(plan).items():
        advice = f"run python -m canonloc_ros.simulation.worlds worlds/{plan.name}.yaml"
        assert (WORLDS / name).read_text() == text, advice


@pytest.mark.parametrize("name", ["warehouse.classic.world", "warehouse.harmonic.sdf"])
def test_both_worlds_read_back_as_the_scene(name):
    world = read_world(WORLDS / name)
    starts = {**PLAN.anchors, **{robot: lap.at(0.0) for robot, lap in PLAN.robots.items()}}
    for model, position in starts.items():
        assert world.models[model].position == pytest.approx(position, abs=1e-6)
        assert world.models[model].static == (model in PLAN.anchors)
    walls = world.walls([model for model in world.models if model.startswith("wall")])
    assert walls.outlines() == pytest.approx(PLAN.walls.outlines(), abs=1e-6)


@pytest.mark.parametrize("plan", [PLAN, AISLES], ids=lambda plan: plan.name)
def test_the_robots_never_touch_each_other_or_a_wall(plan):
    assert len(plan.robots) >= 6
    assert all(round(40 * lap.turn_rate / (2 * np.pi), 9) % 1 == 0 for lap in plan.robots.values())
    walls = plan.walls
    for time in np.arange(0, 40, 0.1):
        points = np.array([lap.at(time) for lap in plan.robots.values()])
        local = np.einsum("rwa,wab->rwb", points[:, None] - walls.centres, walls.rotations)
        gaps = np.linalg.norm(np.maximum(abs(local) - walls.sizes / 2, 0), axis=2)
        assert min(gaps.min(), pdist(points).min() / 2) > ROBOT_RADIUS + 0.2


def test_walls_block_a_tenth_of_the_links_but_leave_each_robot_four():
    config = yaml.safe_load((WORLDS.parent / "config" / "gazebo.yaml").read_text())
    reach = config["/**/radio"]["ros__parameters"]["radio_range"]
    radio, n = Radio(RadioSettings(radio_range=reach)), len(PLAN.robots)
    shares = []
    for time in np.arange(0, 40, 0.25):
        points = np.array([*(lap.at(time) for lap in PLAN.robots.values()), *PLAN.anchors.values()])
        readings = radio.measure(np.arange(len(points)), points, n, time)
        clear = readings[PLAN.walls.crossings(points, readings.first, readings.second) == 0]
        assert np.bincount(np.r_[clear.first, clear.second])[:n].min() >= 4
        shares.append(1 - len(clear) / len(readings))
    assert np.mean(shares) == pytest.approx(0.11, abs=0.005)


def test_the_racks_block_a_third_of_the_links():
    radio, shares = Radio(RadioSettings(radio_range=18.0)), []
    for time in np.arange(0, 40, 0.25):
        robots = [lap.at(time) for lap in AISLES.robots.values()]
        points = np.array([*robots, *AISLES.anchors.values()])
        readings = radio.measure(np.arange(len(points)), points, len(robots), time)
        shares.append(np.mean(AISLES.walls.crossings(points, readings.first, readings.second) > 0))
    assert np.mean(shares) == pytest.approx(0.325, abs=0.005)


def test_harmonic_body_velocities_follow_the_same_circles():
    root = ElementTree.parse(WORLDS / "warehouse.harmonic.sdf").getroot()
    for name, lap in PLAN.robots.items():
        model = root.find(f"world/model[@name='{name}']")
        pose, linear, angular = (
            np.array(model.findtext(path).split(), float)
            for path in ("pose", "plugin/initial_linear", "plugin/initial_angular")
        )
        yaws = pose[5] + angular[2] * (np.arange(700) + 0.5) * 0.01
        steps = Rotation.from_rotvec(np.outer(yaws, [0, 0, 1])).apply(linear) * 0.01
        assert pose[:3] + steps.sum(axis=0) == pytest.approx(lap.at(7.0), abs=1e-4)


def test_the_bridge_carries_the_clock_and_every_robot_before_and_after_a_reset():
    entries = yaml.safe_load((WORLDS / "warehouse.bridge.yaml").read_text())
    before = {f"/model/{name}/pose" for name in PLAN.robots}
    after = {f"/world/warehouse{topic}" for topic in before}
    assert {entry["gz_topic_name"] for entry in entries} == {"/clock", *before, *after}
    assert {entry["direction"] for entry in entries} == {"GZ_TO_ROS"}


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("version: 1", "version: 2", "version 1"),
        ("size: [30, 20]", "size: [30]", "size must look like"),
        ("size: [30, 20]", "", "'size' is missing"),
        ("period: 20,", "period: 0,", "robot8 needs"),
        ("robot1:", "'a<b':", "not a name"),
    ],
)
def test_a_bad_scene_is_refused_with_the_cause(tmp_path, old, new, message):
    path = tmp_path / "scene.yaml"
    path.write_text((WORLDS / "warehouse.yaml").read_text().replace(old, new))
    with pytest.raises(InputError, match=message):
        load_floorplan(path)


def test_poses_of_models_links_and_collisions_compose(tmp_path):
    world = world_of(
        tmp_path,
        f"""<frame name='door'><pose degrees='true'>10 0 0 0 0 90</pose></frame>
        <model name='house'><static>1</static><pose relative_to='door'>1 0 0 0 0 0</pose>
          <model name='wing'><pose>1 0 0 0 0 0</pose>
            <link name='l'><pose>1 0 0 0 0 0</pose>{BOX.format("<pose>1 0 1 0 0 0</pose>")}</link>
          </model></model>""",
    )
    walls = world.walls(["house"])
    assert walls.centres[0] == pytest.approx([10, 4, 1])
    assert np.ptp(walls.outlines()[0], axis=0) == pytest.approx([0.2, 4])


def test_a_saved_state_overrides_the_first_pose(tmp_path):
    model = "<model name='anchor'><pose>{} 0 0 0 0 0</pose></model>"
    world = world_of(tmp_path, f"{model.format(1)}<state>{model.format(7)}</state>")
    assert world.models["anchor"].position.tolist() == [7, 0, 0]


def test_includes_are_found_on_the_model_path_and_the_rest_is_noted(tmp_path, monkeypatch):
    folder = tmp_path / "models" / "shelf"
    folder.mkdir(parents=True)
    (folder / "model.config").write_text("<model><sdf version='1.6'>shelf.sdf</sdf></model>")
    mesh = "<collision name='m'><geometry><mesh/></geometry></collision>"
    link = f"<link name='l'>{BOX.format('')}{mesh}</link>"
    (folder / "shelf.sdf").write_text(f"<sdf><model name='shelf'>{link}</model></sdf>")
    monkeypatch.setenv("GAZEBO_MODEL_PATH", f"/nowhere:{folder.parent}")
    world = world_of(
        tmp_path,
        """<include><uri>model://shelf</uri><name>left</name><static>true</static>
             <pose>3 2 1 0 0 0</pose></include>
           <include><uri>model://absent</uri><name>anchor9</name><pose>5 5 2 0 0 0</pose></include>
           <include><uri>model://sun</uri></include>""",
    )
    assert world.models["left"].static
    assert world.walls(["left"]).centres.tolist() == [[3, 2, 1]]
    assert "mesh" in world.models["left"].notes[0]
    assert world.models["anchor9"].position.tolist() == [5, 5, 2]
    assert world.models["anchor9"].notes == ["model://absent was not found"]
    assert not world.models["sun"].notes


@pytest.mark.parametrize(
    ("body", "message"),
    [
        ("<model", "line 1"),
        ("<model name='a'><pose>1 2</pose></model>", "expected 6 numbers"),
        ("<model name='a'><pose relative_to='a'/></model>", "cannot follow the frame 'a'"),
        ("<include><uri>loop.sdf</uri></include>", "nests"),
    ],
)
def test_a_bad_world_is_refused_with_the_cause(tmp_path, body, message):
    loop = "<sdf><model name='m'><include><uri>loop.sdf</uri></include></model></sdf>"
    (tmp_path / "loop.sdf").write_text(loop)
    with pytest.raises(InputError, match=message):
        world_of(tmp_path, body)
