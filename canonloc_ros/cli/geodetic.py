"""Results in latitude and longitude, for a site that has a datum."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import asdict
from typing import Any

from canonloc_ros.cli.terminal import print_heading, print_table
from canonloc_ros.evaluation.text import Table
from canonloc_ros.sources.geodetic import Datum

_KEYS = ("latitude", "longitude", "altitude")


def add_geodetic(document: dict[str, Any], datum: Datum, groups: tuple[str, ...]) -> None:
    """Give each device in these groups the degrees of its `position`; None if it has none."""
    document["datum"] = asdict(datum)
    devices = [device for group in groups for device in document[group].values()]
    keys = _KEYS[: document["dim"]]
    for device in devices:
        device.update(dict.fromkeys(keys))
    if placed := [device for device in devices if device["position"] is not None]:
        points = datum.from_enu([device["position"] for device in placed]).tolist()
        for device, point in zip(placed, points, strict=True):
            device.update(zip(keys, point, strict=False))


def print_geodetic(document: Mapping[str, Any], most: int | None = None) -> None:
    """Eight decimals of a degree are a millimetre."""
    keys = _KEYS[: document["dim"]]
    rows = [
        (name, *(f"{node[key]:.{3 if key == 'altitude' else 8}f}" for key in keys))
        for name, node in document["nodes"].items()
        if node["latitude"] is not None
    ]
    if rows:
        origin = "{latitude:.8f}, {longitude:.8f}, altitude {altitude:g} m"
        print_heading(f"On WGS 84 (x is east and y north of {origin.format(**document['datum'])})")
        header = ("Node", *map(str.capitalize, keys))
        print_table(Table(header, rows[:most], omitted=len(rows) - len(rows[:most])))
