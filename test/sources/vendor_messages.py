"""Builds `rosbags` messages and bags of any type from short definitions."""

import numpy as np
from rosbags.interfaces import Nodetype
from rosbags.rosbag2 import StoragePlugin, Writer
from rosbags.typesys import Stores, get_types_from_msg, get_typestore


def typestore(definitions=None, release="ROS2_JAZZY"):
    """`definitions` maps pkg/Name to its fields, separated by semicolons."""
    store = get_typestore(Stores[release])
    for name, fields in (definitions or {}).items():
        store.register(get_types_from_msg(fields.replace("; ", "\n"), name.replace("/", "/msg/")))
    return store


def build(store, kind, values):
    """A message from nested dicts and lists. Fields that are left out are zero."""
    kind = kind if "/msg/" in kind else kind.replace("/", "/msg/")
    fields = store.fielddefs[kind][1]
    assert set(values) <= {name for name, _ in fields}
    return store.types[kind](*(_value(store, shape, values.get(name)) for name, shape in fields))


def _value(store, shape, value):
    node, detail = shape
    if node == Nodetype.NAME:
        return build(store, detail, value or {})
    if node == Nodetype.BASE:
        return ("" if detail[0] == "string" else 0) if value is None else value
    inner, length = detail
    items = [*(value or []), *[None] * (length if node == Nodetype.ARRAY else 0)][: length or None]
    items = [_value(store, inner, item) for item in items]
    return np.array(items, inner[1][0]) if inner[0] == Nodetype.BASE else items


def header(time, frame_id=""):
    sec, nanosec = divmod(round(time * 1e9), 10**9)
    return {"stamp": {"sec": sec, "nanosec": nanosec}, "frame_id": frame_id}


def write_bag(path, store, messages, storage="MCAP", compression=None):
    """`messages` holds (topic, receive time, type, values)."""
    writer = Writer(path, version=8, storage_plugin=StoragePlugin[storage])
    if compression:
        writer.set_compression(*compression)
    connections = {}
    with writer:
        for topic, time, kind, values in messages:
            message = build(store, kind, values)
            kind = message.__msgtype__
            if topic not in connections:
                connections[topic] = writer.add_connection(topic, kind, typestore=store)
            writer.write(connections[topic], round(time * 1e9), store.serialize_cdr(message, kind))
    return path
