"""The configuration that the node and the command line share."""

from __future__ import annotations

import dataclasses
import math
import os
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from canonloc_ros.errors import InputError
from canonloc_ros.settings.localizer import Settings
from canonloc_ros.settings.node import NodeSettings
from canonloc_ros.sources.adapter.source import Source
from canonloc_ros.sources.bodies import Bodies, check_bodies
from canonloc_ros.sources.config_keys import (
    VERSION,
    check,
    check_version,
    entries,
    layout,
    own_values,
)
from canonloc_ros.sources.files import PathLike
from canonloc_ros.sources.geodetic import Datum
from canonloc_ros.sources.names import listing, natural
from canonloc_ros.sources.parameter_file import ParameterFile
from canonloc_ros.sources.records import Position, Track, Warn, without_zero_z
from canonloc_ros.sources.tables.bodies import read_bodies
from canonloc_ros.sources.tables.places import read_anchor_table, read_heights, read_odometry

NO_DATUM = (
    "positions are given both in metres and in degrees: set datum to the latitude and longitude "
    "of the origin of those in metres"
)


@dataclass(frozen=True)
class Config:
    settings: Settings = field(default_factory=Settings)
    anchors: dict[str, Position] = field(default_factory=dict)
    heights: dict[str, float] = field(default_factory=dict)
    sources: tuple[Source, ...] = ()
    anchor_tracks: dict[str, Track] = field(default_factory=dict)  # of the anchors that move
    anchors_pinned: bool = False  # given as an option, so a recording's topics do not move them
    node: dict[str, Any] = field(default_factory=dict)  # node-only settings, as given
    notes: tuple[str, ...] = ()  # warnings to show
    datum: Datum | None = None  # where the anchors' frame lies on the Earth
    datum_derived: bool = False  # from the first geodetic anchor, since none was given
    columns: str = ""
    anchor_columns: str = ""
    truth_columns: str = ""
    bodies: Bodies = field(default_factory=dict)
    odometry: dict[str, Track] = field(default_factory=dict)  # from a table
    anchor_sigmas: dict[str, float] = field(default_factory=dict)  # those that are stated

    def sigma_of(self, anchor: str) -> float:
        """Its error along each axis, m. An anchor that moves is taken as exact."""
        if anchor in self.anchor_tracks:
            return 0.0
        return self.anchor_sigmas.get(anchor, self.settings.anchor_sigma)

    @classmethod
    def from_parameters(cls, values: Mapping[str, Any]) -> Config:
        """From dotted parameters. Positions given inline override those in a file."""
        values = {key: value for key, value in values.items() if value is not None}
        check_version(values.get("config_version", VERSION))
        for key, value in values.items():
            check(key, value)
        node, saved = NodeSettings.pick(values), os.path.expanduser(values.get("survey_file", ""))
        NodeSettings(**node)
        config = cls(
            Settings(**Settings.pick(values)),
            sources=_sources(entries(values, "sources")),
            node=node,
            datum=Datum.parse(values["datum"]) if values.get("datum") else None,
            columns=layout("columns", values.get("columns", "")),
            anchor_columns=layout("anchor_columns", values.get("anchor_columns", "")),
            truth_columns=layout("truth_columns", values.get("truth_columns", "")),
        ).override(
            anchors=values.get("anchors_file") or (saved if os.path.exists(saved) else None),
            heights=values.get("heights_file") or None,
            bodies=values.get("bodies_file") or None,
            odometry=values.get("odometry_file") or None,
        )
        config = config._with_anchors(
            entries(values, "anchors"), entries(values, "geodetic_anchors")
        )
        heights = config.heights | entries(values, "heights")
        bodies = {body: dict(mounts) for body, mounts in config.bodies.items()}
        for dotted, mount in sorted(entries(values, "bodies").items()):
            body, antenna = dotted.split(".", 1)
            bodies.setdefault(body, {})[antenna] = mount
        check_bodies(bodies, config.anchors)
        sigmas = config.anchor_sigmas | entries(values, "anchor_sigmas")
        return dataclasses.replace(
            config, anchors_pinned=False, heights=heights, bodies=bodies, anchor_sigmas=sigmas
        )

    def override(
        self,
        settings: Mapping[str, Any] | None = None,
        anchors: PathLike | None = None,
        heights: PathLike | None = None,
        bodies: PathLike | None = None,
        odometry: PathLike | None = None,
    ) -> Config:
        """With these settings changed, and with what these tables hold instead."""
        notes = list(self.notes)
        changes: dict[str, Any] = {"settings": dataclasses.replace(self.settings, **settings or {})}
        if anchors is not None:
            given = None if self.datum_derived else self.datum
            tracks, datum = read_anchor_table(anchors, notes.append, given, self.anchor_columns)
            changes.update(datum=datum, datum_derived=datum != given)
            changes["anchors"] = {k: tuple(t.positions[0].tolist()) for k, t in tracks.items()}
            changes["anchors_pinned"] = True
            changes["anchor_sigmas"] = {
                k: t.sigma for k, t in tracks.items() if not math.isnan(t.sigma)
            }
            changes["anchor_tracks"] = {
                k: t for k, t in tracks.items() if (t.positions != t.positions[0]).any()
            }
        if heights is not None:
            changes["heights"] = read_heights(heights, notes.append)
        if bodies is not None:
            changes["bodies"] = read_bodies(bodies, notes.append)
        if odometry is not None:
            changes["odometry"] = read_odometry(odometry, notes.append)
        config = dataclasses.replace(self, notes=tuple(notes), **changes)
        check_bodies(config.bodies, config.anchors)
        return config

    def _with_anchors(self, metric: dict[str, Position], geodetic: dict[str, Position]) -> Config:
        """With these laid over the table's anchors."""
        if twice := metric.keys() & geodetic.keys():
            raise InputError(f"{listing(sorted(twice))}: under both anchors and geodetic_anchors")
        datum, derived = self.datum, self.datum_derived
        if geodetic and not datum:
            # By id, since ROS does not keep parameters in the order of their file.
            datum, derived = Datum.below(geodetic[min(geodetic, key=natural)]), True
        if derived and (metric or (self.anchors and not self.datum)):
            raise InputError(NO_DATUM)
        inline = metric | (datum.local_anchors(geodetic) if datum else {})
        return dataclasses.replace(
            self,
            anchors=_flat_if_all_zero(self.anchors | inline),
            anchor_tracks={k: v for k, v in self.anchor_tracks.items() if k not in inline},
            anchor_sigmas={k: v for k, v in self.anchor_sigmas.items() if k not in inline},
            datum=datum,
            datum_derived=derived,
        )


def load_config(
    path: PathLike, node: str | None = None, overrides: Mapping[str, Any] | None = None
) -> Config:
    """Read a ROS parameter file. `node` is a full node name; None takes its one localizer.

    `overrides` are dotted parameters that replace the file's.
    """
    notes: list[str] = []
    values = read_parameters(path, node, notes.append)
    try:
        config = Config.from_parameters({**values, **(overrides or {})})
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    return dataclasses.replace(config, notes=(*notes, *config.notes))


def read_parameters(
    path: PathLike, node: str | None = None, warn: Warn = lambda _: None
) -> dict[str, Any]:
    """The checked dotted parameters in a file, with the paths in them made absolute."""
    return own_values(ParameterFile(path, warn).parameters(node), warn)


def _flat_if_all_zero(anchors: dict[str, Position]) -> dict[str, Position]:
    flat = {name: without_zero_z(position) for name, position in anchors.items()}
    return flat if all(len(position) == 2 for position in flat.values()) else anchors


def _sources(values: Mapping[str, Any]) -> tuple[Source, ...]:
    keys: dict[str, dict[str, Any]] = {}
    for dotted, value in values.items():
        name, key = dotted.split(".", 1)
        if key.startswith("rename."):
            keys.setdefault(name, {}).setdefault("rename", {})[key.removeprefix("rename.")] = value
        else:
            keys.setdefault(name, {})[key] = value
    return tuple(Source(name, keys[name]) for name in sorted(keys))
