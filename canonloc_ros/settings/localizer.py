"""The settings of the estimator, shared by the node, the CLI and the Python API."""

from __future__ import annotations

import math
from dataclasses import dataclass
from fnmatch import fnmatchcase

from canonloc_ros.settings.spec import Group, setting

# The timeouts of fast radios, s. Slow polling lengthens them.
LINK_TIMEOUT = 2.0
NODE_TIMEOUT = 30.0


@dataclass(frozen=True)
class Settings(Group):
    """Facts of the site and the radios. Every one has a default that needs no tuning."""

    dim: int = setting(
        0,
        "Solve in 2 or 3 dimensions. 0 takes 3 if an anchor or a known height has a z, else 2.",
        choices=(0, 2, 3),
        live=False,
        static=True,
    )
    sigma: float = setting(
        0.0,
        "Range noise of readings that state none. Estimated if this and sigma_relative are 0.",
        unit="m",
        bounds=(0.0, 1e6),
        static=True,
    )
    sigma_relative: float = setting(
        0.0,
        "Range noise as a fraction of the range, added to sigma in quadrature.",
        bounds=(0.0, 1.0),
        static=True,
    )
    loss: str = setting(
        "robust",
        "robust down-weights links that do not fit; none trusts every link.",
        choices=("robust", "none"),
        static=True,
    )
    offset: str = setting(
        "auto",
        "Range offsets: none, one for all links (common) or one per device. "
        "auto takes those, and a range scale, where the evidence supports them.",
        choices=("auto", "none", "common", "device"),
        live=False,
        static=True,
    )
    side: tuple[float, ...] = setting(
        (), "Any point on the right side of a mirror ambiguity.", unit="m", static=True
    )
    height: float = setting(
        math.nan,
        "Known z of every node that has no height of its own.",
        unit="m",
        bounds=(-1e8, 1e8),
        live=False,
        static=True,
    )
    radio_range: float = setting(
        0.0,
        "Readings longer than this are dropped. 0 keeps all.",
        unit="m",
        bounds=(0.0, 1e9),
        static=True,
    )
    certify_budget: float = setting(
        10.0,
        "Time that one search for a bound or a certificate may take. 0 runs the first level only.",
        unit="s",
        bounds=(0.0, 86400.0),
        static=True,
    )
    rate: float = setting(10.0, "Solves per second.", unit="Hz", bounds=(0.01, 1000.0))
    link_timeout: float = setting(
        0.0,
        "A link expires this long after its last reading. "
        "0 takes four polling cycles, and at least 2 s.",
        unit="s",
        bounds=(0.0, 86400.0),
    )
    node_timeout: float = setting(
        0.0,
        "A node is forgotten this long after its last reading. 0 takes 28 s beyond its links.",
        unit="s",
        bounds=(0.0, 86400.0),
    )
    acceleration: float = setting(
        0.0,
        "Typical change of a node's velocity in one second, as a start. 0 takes it from the data.",
        unit="m/s^2",
        bounds=(0.0, 1e6),
    )
    max_nodes: int = setting(
        5000,
        "Most devices tracked at once, anchors included. Readings of further ones are dropped.",
        bounds=(2, 200_000),
        live=False,
    )
    still: str = setting(
        "",
        "Ids or patterns, such as B*,7, of the devices that stand still at unknown places.",
        live=False,
        static=True,
        listed=True,
    )
    anchor_sigma: float = setting(
        0.0,
        "Error along each axis of the anchors that state none. 0 takes them as exact.",
        unit="m",
        bounds=(0.0, 1e6),
        live=False,
        static=True,
    )

    def is_still(self, name: str) -> bool:
        """Whether `still` names this device."""
        patterns = self.still.split(",") if self.still else ()
        return any(name == pattern or fnmatchcase(name, pattern) for pattern in patterns)
