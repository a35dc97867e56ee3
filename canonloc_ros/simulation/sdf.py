"""Read from an SDF world file where its models start and which boxes block a radio."""

from __future__ import annotations

import os
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import numpy as np
from scipy.spatial.transform import Rotation

from canonloc_ros.arrays import Floats
from canonloc_ros.errors import InputError
from canonloc_ros.simulation.walls import Walls

_SEARCH_PATHS = ("GAZEBO_MODEL_PATH", "GZ_SIM_RESOURCE_PATH", "SDF_PATH")
_STOCK_MODELS = ("model://sun", "model://ground_plane")  # neither is a wall
_DEEPEST = 16  # nesting of models and of frames; deeper is taken for a cycle
_MOST_MODELS = 20_000


@dataclass(frozen=True, eq=False)
class Model:
    position: Floats  # (3,)
    static: bool
    boxes: list[tuple[Floats, Floats]]  # pose (4, 4) in the world and size (3,) of each collision
    notes: list[str]  # what could not be read


@dataclass(frozen=True, eq=False)
class World:
    name: str
    models: dict[str, Model]  # those at the top level

    def walls(self, names: list[str]) -> Walls:
        boxes = [box for name in names for box in self.models[name].boxes]
        poses = np.array([pose for pose, _ in boxes]).reshape(-1, 4, 4)
        sizes = np.array([size for _, size in boxes]).reshape(-1, 3)
        return Walls(poses[:, :3, 3], poses[:, :3, :3], sizes)


def read_world(path: Path) -> World:
    try:
        world = ElementTree.parse(path).getroot().find("world")
        if world is None:
            raise ValueError("it has no <world>")
        _Includes(path.parent).expand(world, 0)
        return World(world.get("name", "default"), _models(world))
    except (OSError, ElementTree.ParseError, ValueError) as error:
        raise InputError(f"cannot read the world {path}: {error}") from None


def _models(world: Element) -> dict[str, Model]:
    # A world saved from Classic's GUI has the current poses in <state>.
    saved = {state.get("name"): state for state in world.findall("state/model")}
    models = {}
    for model in world.findall("model"):
        name, notes = model.get("name", ""), list[str]()
        pose = _own_pose(saved[name]) if name in saved else _pose(model, world)
        static = _is_true(model.findtext("static"))
        boxes = list(_boxes(model, pose, notes))
        models[name] = Model(pose[:3, 3], static, boxes, sorted(set(notes)))
    return models


def _boxes(model: Element, pose: Floats, notes: list[str]) -> Iterator[tuple[Floats, Floats]]:
    if model.get("missing"):
        notes.append(f"{model.get('missing')} was not found")
    for link in model.findall("link"):
        for collision in link.findall("collision"):
            size = _size(collision.find("geometry/*"), notes)
            if size is not None:
                yield pose @ _pose(collision, model, _pose(link, model)), size
    for inner in model.findall("model"):
        yield from _boxes(inner, pose @ _pose(inner, model), notes)


def _size(shape: Element | None, notes: list[str]) -> Floats | None:
    """A cylinder counts as the box around it."""
    if shape is None or shape.tag in ("plane", "empty"):
        return None
    if shape.tag == "box":
        return _numbers(shape.findtext("size", "1 1 1"), 3)
    if shape.tag == "cylinder":
        radius, length = (_numbers(shape.findtext(key, "1"), 1)[0] for key in ("radius", "length"))
        return np.array([2 * radius, 2 * radius, length])
    notes.append(f"a {shape.tag} collision is neither a box nor a cylinder")
    return None


def _pose(element: Element, scope: Element, parent: Floats | None = None, depth: int = 0) -> Floats:
    """(4, 4) the pose in the frame of `scope`, the enclosing model or world."""
    pose = element.find("pose")
    frame = (None if pose is None else pose.get("relative_to")) or element.get("attached_to")
    if not frame and element.tag == "joint":
        frame = element.findtext("child", "").strip()
    if not frame:
        return _own_pose(element) if parent is None else parent @ _own_pose(element)
    if frame in ("world", "__model__"):
        return _own_pose(element)
    kinds = ("model", "link", "frame", "joint")
    others = [other for other in scope if other.tag in kinds and other.get("name") == frame]
    if not others or depth > _DEEPEST:
        raise ValueError(f"cannot follow the frame {frame!r} of {element.get('name')!r}")
    return _pose(others[0], scope, None, depth + 1) @ _own_pose(element)


def _own_pose(element: Element) -> Floats:
    matrix, pose = np.eye(4), element.find("pose")
    if pose is None or not (pose.text or "").strip():
        return matrix
    quaternion = pose.get("rotation_format") == "quat_xyzw"
    values = _numbers(pose.text or "", 7 if quaternion else 6)
    if quaternion:
        rotation = Rotation.from_quat(values[3:])
    else:
        rotation = Rotation.from_euler("xyz", values[3:], degrees=_is_true(pose.get("degrees")))
    matrix[:3, :3], matrix[:3, 3] = rotation.as_matrix(), values[:3]
    return matrix


def _numbers(text: str, count: int) -> Floats:
    values = np.array([float(word) for word in text.split()])
    if len(values) != count or not np.isfinite(values).all():
        raise ValueError(f"expected {count} numbers, found {text.strip()!r}")
    return values


def _is_true(text: str | None) -> bool:
    return (text or "").strip().lower() in ("true", "1")


class _Includes:
    """Replaces each <include> by its model, from this machine's folders. Nothing is downloaded."""

    def __init__(self, folder: Path) -> None:
        listed = [part for key in _SEARCH_PATHS for part in os.environ.get(key, "").split(":")]
        self._folders = [folder, *map(Path, filter(None, listed)), Path.home() / ".gazebo/models"]
        self._count = 0

    def expand(self, parent: Element, depth: int) -> None:
        if depth > _DEEPEST or self._count > _MOST_MODELS:
            raise ValueError(
                f"it nests over {_DEEPEST} deep or includes over {_MOST_MODELS} models"
            )
        for index, child in enumerate(parent):
            if child.tag == "include":
                parent[index] = self._model(child)
            if parent[index].tag == "model":
                self.expand(parent[index], depth + 1)

    def _model(self, include: Element) -> Element:
        self._count += 1
        uri = include.findtext("uri", "").strip().rstrip("/")
        file = self._file(uri)
        model = ElementTree.parse(file).getroot().find("model") if file else None
        if model is None:
            model = Element("model", name=uri.rpartition("/")[2])
            if file is None and uri not in _STOCK_MODELS:
                model.set("missing", uri)
                ElementTree.SubElement(model, "static").text = "true"  # it may well be a wall
        model.set("name", include.findtext("name", model.get("name", "")).strip())
        for override in include:
            if override.tag in ("pose", "static"):
                model.insert(0, override)  # the first of a kind is the one that is read
        return model

    def _file(self, uri: str) -> Path | None:
        relative = uri.removeprefix("model://").removeprefix("file://")
        for path in (folder / relative for folder in self._folders):
            if (path / "model.config").is_file():
                files = ElementTree.parse(path / "model.config").getroot().findall("sdf")
                path /= (files[-1].text or "").strip() if files else "model.sdf"
            elif path.is_dir():
                path /= "model.sdf"
            if path.is_file():
                return path
        return None
