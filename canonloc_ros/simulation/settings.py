"""The settings of the simulated radios and of the built-in moving network."""

from __future__ import annotations

from dataclasses import dataclass

from canonloc_ros.settings.spec import Group, setting


@dataclass(frozen=True)
class RadioSettings(Group):
    """How simulated radios turn distances into readings."""

    radio_range: float = setting(
        12.0, "Devices farther apart do not hear each other.", unit="m", bounds=(1e-6, 1e6)
    )
    noise: float = setting(0.1, "Standard deviation of a reading.", unit="m", bounds=(0.0, 1e6))
    noise_relative: float = setting(
        0.0, "Noise as a fraction of the distance, added in quadrature.", bounds=(0.0, 1.0)
    )
    device_offset: float = setting(
        0.0,
        "Standard deviation of the fixed offset that each device adds to its readings.",
        unit="m",
        bounds=(0.0, 1e6),
    )
    dropout: float = setting(0.0, "Share of the readings that are lost.", bounds=(0.0, 1.0))
    outliers: float = setting(
        0.0, "Share of the readings that are grossly long or short.", bounds=(0.0, 1.0)
    )
    outlier_size: float = setting(
        3.0, "An outlier is wrong by 0.5 to 1.5 times this.", unit="m", bounds=(0.0, 1e6)
    )
    nlos_bias: float = setting(
        0.8,
        "Each wall in the way lengthens a reading by 0.5 to 1.5 times this.",
        unit="m",
        bounds=(0.0, 1e6),
    )
    report_sigma: bool = setting(False, "State the noise in each reading.")
    rate: float = setting(
        10.0, "Readings per second of each pair.", unit="Hz", bounds=(0.01, 1000.0), live=False
    )
    seed: int = setting(0, "The same seed gives the same run.", bounds=(0, 2**32 - 1), live=False)


@dataclass(frozen=True)
class SiteSettings(Group):
    """A square site with fixed anchors and wandering sensors."""

    sensors: int = setting(12, "Number of moving sensors.", bounds=(1, 20_000), live=False)
    anchors: int = setting(
        6, "Number of anchors; the first four stand in the corners.", bounds=(0, 2000), live=False
    )
    dim: int = setting(2, "A floor (2) or a hall (3).", choices=(2, 3), live=False)
    size: float = setting(
        0.0,
        "Side of the site. 0 takes the size at which a device has about 16 others in range.",
        unit="m",
        bounds=(0.0, 1e6),
        live=False,
    )
    speed: float = setting(
        0.6, "Root mean square speed of a sensor.", unit="m/s", bounds=(0.0, 1e6), live=False
    )
    walls: int = setting(
        0, "Number of walls. They bias readings but stop no sensor.", bounds=(0, 1000), live=False
    )


@dataclass(frozen=True)
class WorldSettings(Group):
    """Which models of a Gazebo world carry radios. A pattern is like `robot*,drone_?`."""

    world: str = setting("", "The world file that Gazebo runs.", live=False)
    gazebo: str = setting(
        "classic", "The generation of Gazebo.", choices=("classic", "harmonic"), live=False
    )
    robot_models: str = setting("robot*", "Pattern of the models to localize.", live=False)
    anchor_models: str = setting("anchor*", "Pattern of the models that are anchors.", live=False)
    wall_models: str = setting(
        "*", "Pattern of the other static models whose collisions are walls.", live=False
    )
    antenna_height: float = setting(
        0.0,
        "Height of a robot's antenna above its model's origin.",
        unit="m",
        bounds=(-1e3, 1e3),
        live=False,
    )
    publish_clock: bool = setting(
        True, "Publish Classic's time on /clock. Turn off if gazebo_ros does.", live=False
    )
