"""`./run gazebo`: Gazebo Classic, the radio, the localizer and the comparison, headless."""

from __future__ import annotations

import os
import sys
from dataclasses import asdict
from pathlib import Path

import yaml

from canonloc_ros.errors import InputError
from canonloc_ros.ros.simulation.demo_chain import (
    Chain,
    add_options,
    option_parser,
    report_errors,
    run_chain,
)
from canonloc_ros.simulation.floorplan import load_floorplan
from canonloc_ros.simulation.robots import named_bodies
from canonloc_ros.simulation.settings import CompareSettings, RadioSettings, RobotSettings

_CHECKOUT = Path(__file__).resolve().parents[3]
_CONFIG = _CHECKOUT / "config" / "gazebo.yaml"
_WORLDS = _CHECKOUT / "worlds"
_SCENES = ("warehouse", "aisles")


def main() -> int:
    if not _WORLDS.is_dir():
        raise InputError("this needs a checkout; an installed package has gazebo.launch.py")
    given = yaml.safe_load(_CONFIG.read_bytes())["/**/radio"]["ros__parameters"]
    parser = option_parser("gazebo", "Localize robots in Gazebo Classic, and draw the run.", 35.0)
    parser.add_argument(
        "--scene", choices=_SCENES, default=_SCENES[0], help="aisles has more walls"
    )
    add_options(parser, RobotSettings(antennas=2, odometry=True))
    add_options(parser, RadioSettings(**RadioSettings.pick(given)))
    options = vars(parser.parse_args())
    radio = RadioSettings(**RadioSettings.pick(options))
    compare = CompareSettings(**CompareSettings.pick(options), title=f"Gazebo {options['scene']}")
    robots = RobotSettings(**RobotSettings.pick(options))
    world = _WORLDS / f"{options['scene']}.classic.world"
    bodies = named_bodies(load_floorplan(_WORLDS / f"{options['scene']}.yaml").robots, robots)
    if "CANONLOC_ISOLATED" not in os.environ:
        isolate = str(_CHECKOUT / "scripts" / "with-gazebo")
        os.execv(isolate, [isolate, sys.executable, "-m", __spec__.name, *sys.argv[1:]])

    def start(chain: Chain) -> None:
        print(f"Starting Gazebo with {world.name}; {radio.noise:g} m of range noise.", flush=True)
        chain.command("gzserver", "gzserver", str(world))
        localizer = {"use_sim_time": True, **({"bodies": bodies} if bodies else {})}
        chain.node("localizer", "localizer.main", localizer, "--params-file", str(_CONFIG))
        radios = {**given, **asdict(radio), **asdict(robots), "world": str(world)}
        chain.node("radio", "simulation.radio", radios)
        chain.node("compare", "simulation.compare", asdict(compare))

    return run_chain(start)


if __name__ == "__main__":
    raise SystemExit(report_errors(main))
