"""What `inspect` finds beside the ranges: anchors, truth and odometry."""

import pytest

pytest.importorskip("rosbags")
from vendor_messages import header, typestore, write_bag

from canonloc_ros.sources.config import Config, load_config
from canonloc_ros.sources.inspection import inspect_recording
from canonloc_ros.sources.recording import read_network

POINT = "geometry_msgs/Point"
STORE = typestore(
    {
        "lab/Reply": f"uint16 id; {POINT} velocity; {POINT} pos; float32 range",
        "lab/Round": f"uint16 id; {POINT} pos; Reply[] ranges",
        "lab/Entry": f"uint16 id; {POINT} position",
        "lab/Anchorlist": "Entry[] anchor",
        "lab/Mast": "string name; int32 x_mm; int32 y_mm",
        "lab/Post": "uint8 number; float32[3] location",
    }
)
PLACES = {1: (0.0, 0.0), 2: (5.0, 0.0), 3: (5.0, 4.0)}
POINTS = {k: {"x": x, "y": y} for k, (x, y) in PLACES.items()}
OWN_RANGES = [
    ("/ranges", 9, "sensor_msgs/Range", {"header": header(9, f"T:A{k}"), "range": 2.0})
    for k in PLACES
]


def read_as_proposed(path):
    saved = path.with_name("site.yaml")
    saved.write_text(inspect_recording(path).config)
    return read_network(path, load_config(saved), len)[1]


def rounds(points):
    def replies(time):
        moving = {"x": time}
        return [{"id": k, "velocity": moving, "pos": at, "range": 2.0} for k, at in points.items()]

    return [
        ("/uwb", t, "lab/Round", {"id": 9, "pos": {"x": t}, "ranges": replies(t)}) for t in (1, 2)
    ]


def test_inline_anchors_are_told_from_the_tags_own_position(tmp_path):
    path = write_bag(tmp_path / "bag", STORE, rounds(POINTS))
    assert read_as_proposed(path) == {str(k): place for k, place in PLACES.items()}


def test_several_anchors_at_the_origin_are_not_placed(tmp_path):
    path = write_bag(tmp_path / "bag", STORE, rounds(POINTS | {4: {}}))
    assert set(read_as_proposed(path)) == {"2", "3"}


LISTS = {
    "array": [
        (
            *("/site", 1, "lab/Anchorlist"),
            {"anchor": [{"id": k, "position": point} for k, point in POINTS.items()]},
        )
    ],
    "markers": [
        (
            *("/anchor_markers", 1, "visualization_msgs/MarkerArray"),
            {"markers": [{"id": k, "pose": {"position": at}} for k, at in POINTS.items()]},
        )
    ],
    "millimetres": [
        ("/beacons", k, "lab/Mast", {"name": f"A{k}", "x_mm": int(1e3 * x), "y_mm": int(1e3 * y)})
        for k, (x, y) in PLACES.items()
    ],
    "vectors": [
        ("/beacons", k, "lab/Post", {"number": k, "location": list(place)})
        for k, place in PLACES.items()
    ],
    "topics": [
        (f"/anchor/A{k}/pose", 1, "geometry_msgs/PoseStamped", {"pose": {"position": point}})
        for k, point in POINTS.items()
    ],
}


@pytest.mark.parametrize("form", LISTS)
def test_a_list_of_anchors_is_found(tmp_path, form):
    path = write_bag(tmp_path / "bag", STORE, [*LISTS[form], *OWN_RANGES])
    assert read_as_proposed(path) == {f"A{k}": place for k, place in PLACES.items()}
    surveyed = Config.from_parameters({"anchors.A1": [7, 7]})
    assert read_network(path, surveyed)[1] == {"A1": (7, 7)}


def test_a_list_of_other_devices_is_left_alone(tmp_path):
    entries = [{"id": 70 + k, "position": point} for k, point in POINTS.items()]
    messages = [("/site", 1, "lab/Anchorlist", {"anchor": entries}), *OWN_RANGES]
    assert inspect_recording(write_bag(tmp_path / "bag", STORE, messages)).anchors == ()


def test_truth_and_odometry_are_told_apart(tmp_path):
    pose = {"header": header(1, "vive/reference")}
    messages = [
        *rounds(POINTS),
        ("/odom", 1, "nav_msgs/Odometry", pose),
        ("/vive/tracker", 1, "nav_msgs/Odometry", pose),
    ]
    found = inspect_recording(write_bag(tmp_path / "bag", STORE, messages))
    assert (found.truth, found.odometry) == (("9",), ("/odom",))
    assert "score with --align" in " ".join(found.notes)
