"""`./run demo`: the simulator, the localizer and the comparison as three ROS processes."""

from __future__ import annotations

import os
from dataclasses import asdict

from canonloc_ros.ros.simulation.demo_chain import (
    Chain,
    add_options,
    option_parser,
    report_errors,
    run_chain,
)
from canonloc_ros.simulation.settings import (
    CompareSettings,
    RadioSettings,
    RobotSettings,
    SiteSettings,
)
from canonloc_ros.simulation.timed import Simulation

_MOST_SINGLE = 1000  # readings a second; more go in batches
_MOST_TRUTH = 500  # messages a second


def main() -> int:
    parser = option_parser("demo", "Localize a simulated network live, and draw the run.", 20.0)
    add_options(parser, SiteSettings(sensors=9))
    add_options(parser, RadioSettings(dropout=0.05, outliers=0.03, report_sigma=True))
    add_options(parser, RobotSettings())
    options = vars(parser.parse_args())
    site = SiteSettings(**SiteSettings.pick(options))
    radio = RadioSettings(**RadioSettings.pick(options))
    compare = CompareSettings(**CompareSettings.pick(options), title="Built-in simulator")
    robots = RobotSettings(**RobotSettings.pick(options))
    simulation = Simulation(site, radio, robots)
    bodies = {"bodies": simulation.bodies} if simulation.bodies else {}
    output = {
        "batch": len(simulation.measure(0.0).readings) * radio.rate > _MOST_SINGLE,
        "truth_rate": min(10.0, max(_MOST_TRUTH / site.sensors, 1.0)),
    }

    def start(chain: Chain) -> None:
        print(
            f"{site.sensors} moving sensors and {site.anchors} anchors, {radio.noise:g} m of range "
            f"noise, no initial guess. ROS_DOMAIN_ID={os.environ['ROS_DOMAIN_ID']}, loopback only.",
            flush=True,
        )
        chain.node("localizer", "localizer.main", {"dim": site.dim, **bodies})
        scene = {**asdict(site), **asdict(radio), **asdict(robots), **output}
        chain.node("simulator", "simulation.simulator", scene)
        chain.node("compare", "simulation.compare", asdict(compare))

    return run_chain(start)


if __name__ == "__main__":
    raise SystemExit(report_errors(main))
