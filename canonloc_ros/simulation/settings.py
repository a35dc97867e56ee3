"""The settings of the simulated radios, their sites, and the nodes that run them."""

from __future__ import annotations

import importlib.util
import os
from dataclasses import dataclass
from functools import partial
from pathlib import Path

from canonloc_ros.errors import InputError
from canonloc_ros.settings.spec import Group, setting

_fixed = partial(setting, live=False)


@dataclass(frozen=True)
class RadioSettings(Group):
    """The radios of `canonloc_simulator`, `canonloc_radio` and `canonloc simulate`."""

    radio_range: float = _fixed(
        12.0, "Devices farther apart do not hear each other.", unit="m", bounds=(1e-6, 1e6)
    )
    noise: float = _fixed(0.1, "Standard deviation of a reading.", unit="m", bounds=(0.0, 1e6))
    noise_relative: float = _fixed(
        0.0, "Noise as a fraction of the distance, added in quadrature.", bounds=(0.0, 1.0)
    )
    device_offset: float = _fixed(
        0.0,
        "Standard deviation of the fixed offset that each device adds to its readings.",
        unit="m",
        bounds=(0.0, 1e6),
    )
    dropout: float = _fixed(0.0, "Share of the readings that are lost.", bounds=(0.0, 1.0))
    outliers: float = _fixed(
        0.0, "Share of the readings that are grossly long or short.", bounds=(0.0, 1.0)
    )
    outlier_size: float = _fixed(
        3.0, "An outlier is wrong by 0.5 to 1.5 times this.", unit="m", bounds=(0.0, 1e6)
    )
    nlos_bias: float = _fixed(
        0.8,
        "Each wall in the way lengthens a reading by 0.5 to 1.5 times this.",
        unit="m",
        bounds=(0.0, 1e6),
    )
    report_sigma: bool = _fixed(False, "State the noise in each reading.")
    rate: float = _fixed(
        10.0, "Readings per second of each pair.", unit="Hz", bounds=(0.01, 1000.0)
    )
    seed: int = _fixed(0, "The same seed gives the same run.", bounds=(0, 2**32 - 1))


@dataclass(frozen=True)
class SiteSettings(Group):
    """The square site of `canonloc_simulator` and `canonloc simulate`, where sensors wander."""

    sensors: int = _fixed(12, "Number of moving sensors.", bounds=(1, 20_000))
    anchors: int = _fixed(
        6, "Number of anchors; the first four stand in the corners.", bounds=(0, 2000)
    )
    dim: int = _fixed(2, "A floor (2) or a hall (3).", choices=(2, 3))
    size: float = _fixed(
        0.0,
        "Side of the site. 0 takes the size at which a device has about 16 others in range.",
        unit="m",
        bounds=(0.0, 1e6),
    )
    speed: float = _fixed(0.6, "Root mean square speed of a sensor.", unit="m/s", bounds=(0.0, 1e6))
    walls: int = _fixed(
        0, "Number of walls. They bias readings but stop no sensor.", bounds=(0, 1000)
    )


@dataclass(frozen=True)
class RobotSettings(Group):
    """What each simulated robot carries. Without antennas and odometry it is a point."""

    antennas: int = _fixed(
        0, "Antennas on each robot, evenly round a circle. 0 is one at its origin.", bounds=(0, 8)
    )
    lever_arm: float = _fixed(0.3, "Radius of that circle.", unit="m", bounds=(0.0, 1e3))
    odometry: bool = _fixed(False, "Give each robot wheel odometry.")
    odometry_drift: float = _fixed(
        0.02, "Standard deviation of its errors, in m and in rad over one metre.", bounds=(0.0, 0.5)
    )

    @property
    def headed(self) -> bool:
        return bool(self.antennas or self.odometry)


@dataclass(frozen=True)
class WorldSettings(Group):
    """The Gazebo world of `canonloc_radio`. A pattern is like `robot*,drone_?`."""

    world: str = _fixed("", "The world file that Gazebo runs.")
    gazebo: str = _fixed("classic", "The generation of Gazebo.", choices=("classic", "harmonic"))
    robot_models: str = _fixed("robot*", "Pattern of the models to localize.")
    anchor_models: str = _fixed("anchor*", "Pattern of the models that are anchors.")
    wall_models: str = _fixed("*", "Pattern of the other static models whose collisions are walls.")
    antenna_height: float = _fixed(
        0.0, "Height of a robot's antenna above its model's origin.", unit="m", bounds=(-1e3, 1e3)
    )
    publish_clock: bool = _fixed(
        True, "Publish Classic's time on /clock. Turn off if gazebo_ros does."
    )
    frame_id: str = _fixed("map", "The name to give to Gazebo's world frame.")


@dataclass(frozen=True)
class OutputSettings(Group):
    """What `canonloc_simulator` publishes."""

    frame_id: str = _fixed("map", "Frame of the anchors and of the truth.")
    batch: bool = _fixed(False, "Publish a round as one range_batch, not as single ranges.")
    truth_rate: float = _fixed(
        10.0, "Most rounds a second that have truth. 0 sends none.", unit="Hz", bounds=(0, 1000)
    )


@dataclass(frozen=True)
class CompareSettings(Group):
    """What `canonloc_compare` watches, and what it leaves behind."""

    localizer: str = _fixed("canonloc", "Name of the localizer node.")
    duration: float = _fixed(
        0.0, "End this long after the first pose. 0 runs on.", unit="s", bounds=(0.0, 1e9)
    )
    picture: str = _fixed("", "Image file (.png, .svg or .pdf) to draw the run to at the end.")
    title: str = _fixed("", "Heading of the picture.")

    def __post_init__(self) -> None:
        super().__post_init__()
        if not self.picture:
            return
        path = Path(self.picture)
        if path.suffix.lower() not in (".png", ".svg", ".pdf"):
            raise InputError(f"picture must end in .png, .svg or .pdf, not {self.picture!r}")
        if path.is_dir() or not path.parent.is_dir() or not os.access(path.parent, os.W_OK):
            raise InputError(f"the picture cannot be written to {path}")
        if importlib.util.find_spec("matplotlib") is None:
            raise InputError("a picture needs Matplotlib, which is not installed")
