"""Ready-made sources for public drivers, and those that other packages add.

A package adds a preset through the entry-point group `canonloc.sources`. The entry point names a
dict with the keys of a source. For a format that paths cannot describe it may hold `decode`, a
function (message, topic) that yields rows (from, to, range) or (from, to, range, sigma).

The package of a vendor type is * because forks and ROS 2 ports rename it.
"""

from __future__ import annotations

from collections.abc import Mapping
from importlib.metadata import entry_points
from typing import Any

from canonloc_ros.errors import InputError
from canonloc_ros.sources.names import listing, suggestion
from canonloc_ros.sources.records import LONE_TAG

ENTRY_POINTS = "canonloc.sources"
SLOT_POSITIONS = "tiers_dwm1001_anchors"  # which anchor is in which slot
ODOMETRY = "nav_msgs/msg/Odometry"
OWN_TYPES = {
    "ranges": "sensor_msgs/msg/Range",
    "range_batch": "sensor_msgs/msg/PointCloud2",
    "anchors": "geometry_msgs/msg/TransformStamped",
    "truth": "geometry_msgs/msg/TransformStamped",
    "body_odometry": ODOMETRY,
}


def _ranges(message: str, first: str, second: str, value: str, **more: Any) -> dict[str, Any]:
    kind = message if "/" in message else f"*/msg/{message}"
    return {"type": kind, "from": first, "to": second, "range": value, **more}


def _anchors(kind: str, device: str, position: Any, **more: Any) -> dict[str, Any]:
    return {"type": kind, "anchor": device, "anchor_position": position, **more}


# Nooploop numbers nodes, anchors and tags each from 0.
_SELF, _OTHER = "{role|N,A,T}{id}", "{nodes[].role|N,A,T}{nodes[].id}"
_NTU_ANCHORS = {"anchor_position": "responder_location", "unknown_position": [9999.0, 99999.0]}
_MILLIMETRES = {"scale": 0.001}

PRESETS: dict[str, dict[str, Any]] = {
    **{f"canonloc_{own}": {"type": kind, "topic": own} for own, kind in OWN_TYPES.items()},
    **{
        f"nooploop_nodeframe{k}": _ranges(f"LinktrackNodeframe{k}", _SELF, _OTHER, "nodes[].dis")
        for k in (2, 3, 5)
    },
    "nooploop_nodeframe4": _ranges(
        "LinktrackNodeframe4", "T{tags[].id}", "A{tags[].anchors[].id}", "tags[].anchors[].dis"
    ),
    "nooploop_tagframe0": _ranges(
        "LinktrackTagframe0", "T{id}", "A{dis_arr[#]}", "dis_arr[]", invalid=[0.0]
    ),
    "nooploop_anchorframe0": _ranges(
        "LinktrackAnchorframe0",
        "T{nodes[].id}",
        "A{nodes[].dis_arr[#]}",
        "nodes[].dis_arr[]",
        invalid=[0.0],
    ),
    "gtec": _ranges("gtec_msgs/msg/Ranging", "T{tagId}", "A{anchorId}", "range", **_MILLIMETRES),
    "gtec_anchors": _anchors(
        "visualization_msgs/msg/MarkerArray",
        "A{markers[].id}",
        "markers[].pose.position",
        topic="/gtec/toa/anchors",
    ),
    "gtec_pozyx": _ranges(
        "PozyxRanging", "{originId:04X}", "{destinationId:04X}", "range", **_MILLIMETRES
    ),
    "tiers_dwm1001": _ranges(
        "std_msgs/msg/Float64",
        "{tag}",
        "{anchor}",
        "data",
        topic="dwm1001/**/tag/{tag}/to/anchor/{anchor}/distance",
        slots=True,
    ),
    SLOT_POSITIONS: _anchors(
        "geometry_msgs/msg/PoseStamped",
        "{anchor}",
        "pose.position",
        topic="dwm1001/**/anchor/{anchor}/position",
        slots=True,
    ),
    "ctu_dwm1001": _ranges(
        "UWBMeas",
        "{tag}",
        "{measurements[].id}",
        "measurements[].dist",
        topic="*ID_{tag}/distances",
        anchor_position="measurements[].location",
        unknown_position=[0.0],
    ),
    "decar": _ranges("uwb_ros/msg/RangeStamped", "{from_id}", "{to_id}", "range"),
    "ntu": _ranges("UwbRange", "{requester_id}", "{responder_id}", "distance", **_NTU_ANCHORS),
    "ntu_viral": _ranges(
        "UwbRange", "{requester_id}_{antenna}", "{responder_id}", "distance", **_NTU_ANCHORS
    ),
    "ntu_echo": _ranges("UwbEcho", "{requester_id}", "{responder_id}", "distance", **_NTU_ANCHORS),
    "bitcraze_lps": _ranges(
        "bitcraze_lps_estimator/msg/RangeArray",
        "{robot}",
        "{ranges[#]}",
        "ranges[]",
        topic="{robot}/ranging",
        valid="valid[]",
    ),
    "mrs": _ranges(
        "RangeWithCovarianceArrayStamped",
        "{header.frame_id}",
        "{ranges[].id}",
        "ranges[].range.range",
        variance="ranges[].variance",
        min="ranges[].range.min_range",
        max="ranges[].range.max_range",
    ),
    "marvelmind": _ranges("BeaconDistance", "{address_hedge}", "{address_beacon}", "distance_m"),
    "marvelmind_anchors": _anchors(
        "*/msg/BeaconPositionAddressed|beacon_pos_a", "{address}", ["x_m", "y_m", "z_m"]
    ),
    "time_domain": _ranges(
        "UWB_FullRangeInfo",
        "{nodeId}",
        "{responderId}",
        "precisionRangeMm",
        valid="rangeStatus",
        valid_values=[0.0],
        invalid=[0.0],
        **_MILLIMETRES,
    ),
    "time_domain_echo": _ranges(
        "UWB_EchoedRangeInfo",
        "{requesterId}",
        "{responderId}",
        "precisionRangeMm",
        invalid=[0.0],
        **_MILLIMETRES,
    ),
    "serial_lines": {"type": "std_msgs/msg/String", "from": LONE_TAG, "serial": True},
    "navsatfix_anchors": _anchors(
        "sensor_msgs/msg/NavSatFix",
        "{anchor}",
        ["latitude", "longitude", "altitude"],
        topic="anchors/{anchor}/fix",
        geodetic=True,
        valid="status.status",
        valid_values=[-2.0, 0.0, 1.0, 2.0],  # all but NO_FIX; -2 is a status that nobody set
        unknown_position=[0.0],
    ),
}


def find_preset(name: str) -> Mapping[str, Any]:
    """A plug-in is imported only when a config asks for it."""
    if name in PRESETS:
        return PRESETS[name]
    plugins = {point.name: point for point in entry_points(group=ENTRY_POINTS)}
    if name not in plugins:
        known = [*PRESETS, *plugins]
        hint = suggestion(name, known) or f"; there are {listing(known, 100)}"
        raise InputError(f"there is no preset {name!r}{hint}")
    try:
        return dict(plugins[name].load())
    except Exception as error:
        raise InputError(f"the plug-in {name!r} failed to load: {error!r}") from None
