"""What RViz is given to draw, and the configs for other packages."""

from dataclasses import replace

import numpy as np
import pytest
import yaml
from builtin_interfaces.msg import Time
from rclpy.serialization import deserialize_message, serialize_message
from ros_harness import ROOT
from scipy.spatial.transform import Rotation
from visualization_msgs.msg import Marker, MarkerArray

from canonloc_ros.estimation.static import solve
from canonloc_ros.ros import markers
from canonloc_ros.settings.localizer import Settings
from canonloc_ros.simulation.settings import SiteSettings
from canonloc_ros.simulation.timed import Simulation

ORIGIN = np.array([388096.0, 3948996.0])
ROOM = dict(zip("ABCDEF", [(0, 0), (10, 0), (10, 8), (0, 8), (5, 0), (5, 8)], strict=True))


@pytest.fixture(scope="module")
def estimate():
    """A tag with one bad link, a node with a mirror image, and a node with one link."""
    rows = [("tag", k, np.hypot(x - 3, y - 4) + 2 * (k == "C")) for k, (x, y) in ROOM.items()]
    rows += [("flip", "A", 5.0), ("flip", "B", np.hypot(6, 3)), ("flip", "E", np.hypot(1, 3))]
    anchors = {name: ORIGIN + place for name, place in ROOM.items()}
    return solve([*rows, ("lost", "A", 2.0)], anchors, Settings(sigma=0.05))


def drawn(estimate):
    """The markers by namespace, after a trip through the wire format."""
    sent = markers.build_markers(estimate, "site", Time(sec=5))
    first, *others = deserialize_message(serialize_message(sent), MarkerArray).markers
    assert first.action == Marker.DELETEALL
    assert len({(marker.ns, marker.id) for marker in others}) == len(others)
    assert all((m.header.frame_id, m.header.stamp.sec) == ("site", 5) for m in others)
    assert all(np.isfinite([xyz(m.pose.position), xyz(m.scale)]).all() for m in others)
    return {kind: [m for m in others if m.ns == kind] for kind in {m.ns for m in others}}


def xyz(vector):
    return np.array([vector.x, vector.y, vector.z])


def places(marker):
    return np.array([xyz(p) + xyz(marker.pose.position) for p in marker.points])[:, :2] - ORIGIN


def test_statuses_and_rejected_links_are_told_apart(estimate):
    kinds = drawn(estimate)
    assert places(kinds["localized"][0])[0] == pytest.approx([3, 4], abs=0.02)
    assert abs(places(kinds["ambiguous"][0])[0]) == pytest.approx([4, 3], abs=0.02)
    assert places(kinds["rejected"][0]).round(1).tolist() == [[3, 4], [10, 8]]
    assert len(kinds["links"][0].points) == 2 * 8
    assert {marker.text for marker in kinds["labels"]} == {"tag", "flip?", *ROOM}
    assert kinds["unlocalizable"][0].text.split() == ["unlocalizable:", "lost"]
    colours = {str(kinds[kind][0].color) for kind in ("localized", "ambiguous", "rejected")}
    assert len(colours) == 3


def test_points_stay_small_enough_for_single_precision(estimate):
    points = [point for kind in drawn(estimate).values() for one in kind for point in one.points]
    assert max(abs(xyz(point)).max() for point in points) < 20


def test_an_ellipse_is_the_95_percent_region(estimate):
    covariance = np.array([[0.05, 0.02], [0.02, 0.01]])
    wide = replace(estimate, covariances=np.tile(covariance, (3, 1, 1)))
    marker = drawn(wide)["ellipses"][0]
    turn = Rotation.from_quat([getattr(marker.pose.orientation, axis) for axis in "xyzw"])
    shape = turn.as_matrix() * xyz(marker.scale) / 2
    assert (shape @ shape.T)[:2, :2] == pytest.approx(-2 * np.log(0.05) * covariance, rel=1e-3)


def test_a_node_without_a_position_is_only_listed():
    kinds = drawn(solve([("a", "c", 2.0)], {"c": (0, 0), "d": (5, 0), "e": (0, 5)}))
    assert set(kinds) == {"anchors", "labels", "unlocalizable"}


def test_a_big_network_is_shown_in_part():
    simulation = Simulation(SiteSettings(sensors=150, anchors=8))
    kinds = drawn(solve(simulation.measure(0.0).readings, simulation.anchors))
    assert "links" not in kinds
    assert len(kinds["localized"][0].points) > 140
    assert len(kinds["ellipses"]) == markers.MOST_LABELS > len(kinds["labels"]) >= 8


def test_the_rviz_config_shows_the_markers():
    view = yaml.safe_load((ROOT / "config" / "canonloc.rviz").read_text())["Visualization Manager"]
    topics = [display["Topic"]["Value"] for display in view["Displays"] if "Topic" in display]
    assert topics == ["canonloc/markers", "walls"]
    assert view["Global Options"]["Fixed Frame"] == "map"


def test_the_ekf_fuses_position_only_and_leaves_odom_alone():
    (section,) = yaml.safe_load((ROOT / "config" / "robot_localization.yaml").read_text()).values()
    ekf = section["ros__parameters"]
    assert ekf["pose0_config"] == [True, True] + [False] * 13
    assert ekf["odom0_config"][:6] == [False] * 6
    assert ekf["world_frame"] == ekf["map_frame"] == "map"
    assert [type(value) for value in ekf["initial_estimate_covariance"]] == [float] * 225
