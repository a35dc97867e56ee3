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
from canonloc_ros.simulation.settings import CompareSettings, RadioSettings

_CHECKOUT = Path(__file__).resolve().parents[3]
_CONFIG = _CHECKOUT / "config" / "gazebo.yaml"
_WORLD = _CHECKOUT / "worlds" / "warehouse.classic.world"


def main() -> int:
    if not _WORLD.is_file():
        raise InputError("this needs a checkout; an installed package has gazebo.launch.py")
    given = yaml.safe_load(_CONFIG.read_bytes())["/**/radio"]["ros__parameters"]
    parser = option_parser("gazebo", "Localize robots in Gazebo Classic, and draw the run.", 35.0)
    add_options(parser, RadioSettings(**RadioSettings.pick(given)))
    options = vars(parser.parse_args())
    radio = RadioSettings(**RadioSettings.pick(options))
    compare = CompareSettings(**CompareSettings.pick(options), title="Gazebo warehouse")
    if "CANONLOC_ISOLATED" not in os.environ:
        isolate = str(_CHECKOUT / "scripts" / "with-gazebo")
        os.execv(isolate, [isolate, sys.executable, "-m", __spec__.name, *sys.argv[1:]])

    def start(chain: Chain) -> None:
        print(f"Starting Gazebo with {_WORLD.name}; {radio.noise:g} m of range noise.", flush=True)
        chain.command("gzserver", "gzserver", str(_WORLD))
        chain.node(
            "localizer", "localizer.main", {"use_sim_time": True}, "--params-file", str(_CONFIG)
        )
        chain.node("radio", "simulation.radio", {**given, **asdict(radio), "world": str(_WORLD)})
        chain.node("compare", "simulation.compare", asdict(compare))

    return run_chain(start)


if __name__ == "__main__":
    raise SystemExit(report_errors(main))
