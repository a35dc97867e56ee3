"""Markers that explain an estimate in RViz.

Each array begins by deleting the last one. Building a message costs time for each point, so a big
network is shown in part: what is wrong first, and ordinary links not at all.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
from builtin_interfaces.msg import Time
from geometry_msgs.msg import Point, Quaternion, Vector3
from scipy.spatial.transform import Rotation
from std_msgs.msg import ColorRGBA
from visualization_msgs.msg import Marker, MarkerArray

from canonloc_ros.arrays import Floats, Ints
from canonloc_ros.model.estimate import AMBIGUOUS, LOCALIZED, UNLOCALIZABLE, Estimate
from canonloc_ros.simulation.walls import Walls

MOST_POINTS = 2000  # of each status, and of anchors
MOST_LINKS = 500
MOST_LABELS = 60  # and ellipses, and headings
_MOST_LISTED = 10
_RADIUS_95 = {2: 2.4477, 3: 2.7955}  # standard deviations that hold 95 %
_COLOURS = {
    LOCALIZED: (0.06, 0.54, 0.42, 1.0),
    AMBIGUOUS: (0.90, 0.62, 0.0, 1.0),
    UNLOCALIZABLE: (0.54, 0.57, 0.61, 1.0),
    "anchors": (0.20, 0.45, 0.85, 1.0),
    "links": (0.6, 0.63, 0.67, 0.4),
    "rejected": (0.84, 0.23, 0.23, 1.0),
    "labels": (0.9, 0.9, 0.9, 1.0),
    "walls": (0.5, 0.5, 0.55, 0.6),
}


def build_markers(estimate: Estimate, frame_id: str, stamp: Time) -> MarkerArray:
    points = np.concatenate([_in_space(estimate.positions), _in_space(estimate.anchors)])
    placed = np.isfinite(points).all(axis=1)
    markers = []
    if placed.any():
        picture = _Picture(estimate, points, np.flatnonzero(placed))
        markers = [*picture.devices(), *picture.links(), *picture.ellipses(), *picture.labels()]
        markers += picture.headings()
    return _array(markers, frame_id, stamp)


def wall_markers(walls: Walls, frame_id: str) -> MarkerArray:
    boxes = zip(walls.centres, walls.rotations, walls.sizes, strict=True)
    markers = [_marker("walls", Marker.CUBE, at, size, turn) for at, turn, size in boxes]
    return _array(markers, frame_id, Time())


class _Picture:
    """Sizes follow the extent of the network, and lists are relative to its centre, since RViz
    draws in single precision."""

    def __init__(self, estimate: Estimate, points: Floats, placed: Ints) -> None:
        self._estimate, self._points, self._placed = estimate, points, placed
        low, high = points[placed].min(axis=0), points[placed].max(axis=0)
        self._centre, self._top = (low + high) / 2, high
        self._unit = (float((high - low).max()) or 1.0) / max(150.0, 10 * np.sqrt(len(placed)))
        self._kinds = np.array(estimate.statuses + ("anchors",) * len(estimate.anchor_ids))

    def devices(self) -> Iterator[Marker]:
        for kind, shape, size in (
            ("anchors", Marker.CUBE_LIST, 2.5),
            (LOCALIZED, Marker.SPHERE_LIST, 1.0),
            (AMBIGUOUS, Marker.SPHERE_LIST, 2.0),
        ):
            rows = self._placed[self._kinds[self._placed] == kind]
            stride = len(rows) // (MOST_POINTS + 1) + 1
            yield from self._list(kind, shape, rows[::stride], np.full(3, size))

    def links(self) -> Iterator[Marker]:
        links = self._estimate.links
        ends = np.column_stack([links.first, links.second])
        drawable = np.isin(ends, self._placed).all(axis=1)
        trusted = np.flatnonzero(drawable & ~links.rejected)
        if len(trusted) <= MOST_LINKS:
            yield from self._list("links", Marker.LINE_LIST, ends[trusted], np.array([0.15, 0, 0]))
        rejected = np.flatnonzero(drawable & links.rejected)
        worst = rejected[np.argsort(-np.abs(links.residuals[rejected]))[:MOST_LINKS]]
        yield from self._list("rejected", Marker.LINE_LIST, ends[worst], np.array([0.35, 0, 0]))

    def ellipses(self) -> Iterator[Marker]:
        """The 95 % regions, largest first."""
        covariances = self._estimate.covariances
        rows = self._placed[self._placed < len(covariances)]
        rows = rows[np.isfinite(covariances[rows]).all(axis=(1, 2))]
        spreads = np.trace(covariances[rows], axis1=1, axis2=2)
        for row in rows[np.argsort(-spreads)[:MOST_LABELS]]:
            dim = len(covariances[row])
            variances, axes = np.linalg.eigh(np.pad(covariances[row], (0, 3 - dim)))
            axes[:, 0] *= np.sign(np.linalg.det(axes))
            free = 3 if variances[0] > 1e-9 * variances[2] else 2
            size = 2 * _RADIUS_95[free] * np.sqrt(np.maximum(variances, 0.0))
            size = np.maximum(size, self._unit / 100)  # RViz refuses a scale of 0
            marker = _marker("ellipses", Marker.SPHERE, self._points[row], size, axes)
            marker.color = _colour(self._kinds[row], 0.4)
            yield marker

    def headings(self) -> Iterator[Marker]:
        yaws = self._estimate.yaws
        if yaws is None:
            return
        for row in np.intersect1d(self._placed, np.flatnonzero(np.isfinite(yaws)))[:MOST_LABELS]:
            size, turn = (
                self._unit * np.array([6.0, 0.6, 0.6]),
                Rotation.from_rotvec([0, 0, yaws[row]]),
            )
            marker = _marker("headings", Marker.ARROW, self._points[row], size, turn.as_matrix())
            marker.color = _colour(self._kinds[row], 1.0)
            yield marker

    def labels(self) -> Iterator[Marker]:
        """Names: all of them if they are few, else those of anchors and ambiguous nodes."""
        names, rows = self._estimate.names, self._placed
        if len(rows) > MOST_LABELS:
            rows = rows[self._kinds[rows] != LOCALIZED][:MOST_LABELS]
        for row in rows:
            text = names[row] + ("?" if self._kinds[row] == AMBIGUOUS else "")
            yield self._text("labels", text, self._points[row])
        lost = [names[row] for row in np.flatnonzero(self._kinds == UNLOCALIZABLE)]
        if lost:
            more = [f"+{len(lost) - _MOST_LISTED}"] if len(lost) > _MOST_LISTED else []
            text = "\n".join([f"{UNLOCALIZABLE}:", *lost[:_MOST_LISTED], *more])
            yield self._text(UNLOCALIZABLE, text, self._top + np.array([25 * self._unit, 0, 0]))

    def _list(self, kind: str, shape: int, rows: Ints, size: Floats) -> Iterator[Marker]:
        if len(rows):
            marker = _marker(kind, shape, self._centre, size * self._unit)
            relative = self._points[rows.ravel()] - self._centre
            marker.points = [Point(x=x, y=y, z=z) for x, y, z in relative.tolist()]
            yield marker

    def _text(self, kind: str, text: str, position: Floats) -> Marker:
        beside = position + self._unit * np.array([0.0, 4.0, 4.0])
        marker = _marker(kind, Marker.TEXT_VIEW_FACING, beside, np.array([0, 0, 4 * self._unit]))
        marker.text = text
        return marker


def _marker(
    kind: str, shape: int, position: Floats, size: Floats, rotation: Floats | None = None
) -> Marker:
    marker = Marker(ns=kind, type=shape, action=Marker.ADD)
    marker.pose.position = Point(**dict(zip("xyz", position.tolist(), strict=True)))
    marker.scale = Vector3(**dict(zip("xyz", map(float, size), strict=True)))
    if rotation is not None:
        turn = Rotation.from_matrix(rotation).as_quat().tolist()
        marker.pose.orientation = Quaternion(**dict(zip("xyzw", turn, strict=True)))
    if kind in _COLOURS:
        marker.color = _colour(kind, _COLOURS[kind][3])
    return marker


def _colour(kind: str, alpha: float) -> ColorRGBA:
    red, green, blue, _ = _COLOURS[kind]
    return ColorRGBA(r=red, g=green, b=blue, a=alpha)


def _array(markers: list[Marker], frame_id: str, stamp: Time) -> MarkerArray:
    markers = [Marker(action=Marker.DELETEALL), *markers]
    for number, marker in enumerate(markers):
        marker.id, marker.header.frame_id, marker.header.stamp = number, frame_id, stamp
    return MarkerArray(markers=markers)


def _in_space(points: Floats) -> Floats:
    return np.pad(points, ((0, 0), (0, 3 - points.shape[1]))) if len(points) else np.zeros((0, 3))
