"""The commands and their options. Nothing here imports NumPy."""

from __future__ import annotations

import argparse
import re
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NoReturn

from canonloc_ros.cli.options import add_options
from canonloc_ros.errors import InputError
from canonloc_ros.settings.localizer import Settings
from canonloc_ros.settings.spec import Spec
from canonloc_ros.simulation.settings import RadioSettings, RobotSettings, SiteSettings

MOVING = "moving"
FORMATS = ("tables", "mcap", "sqlite3", "ros1")
PICTURES = (".png", ".svg", ".pdf")
DURATION = Spec("duration", 30.0, "Length of the run.", "s", (0.001, 1e6))
SOLVE_SETTINGS = tuple(spec for spec in Settings.specs() if spec.static)
# A time budget would make the figures depend on the machine.
EVAL_SETTINGS = tuple(spec for spec in Settings.specs() if spec.name != "certify_budget")

_RECORDING = (
    "a bag (folder, .mcap, .db3, .bag), a table, a rostopic CSV or a serial log; - is stdin"
)
_COLUMNS = (
    "what the table's columns hold: in order, as time_ms,-,to,range, where - skips one; "
    "or by heading or number, as time=Clock,range_mm=4"
)
_EXAMPLES = """examples:
  canonloc simulate paper20 --output scene
  canonloc solve scene/ranges.csv --anchors scene/anchors.csv --plot scene.png
  canonloc simulate --output run --format mcap
  canonloc inspect run
  canonloc eval run --report run.html

`canonloc COMMAND --help` lists a command's options."""


class _Parser(argparse.ArgumentParser):
    def __init__(self, **details: Any) -> None:
        super().__init__(allow_abbrev=False, **details)

    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message} (see `{self.prog} --help`)")


class _Version(argparse.Action):
    def __call__(self, parser: argparse.ArgumentParser, *_: Any, **__: Any) -> None:
        from importlib import metadata

        try:
            print("canonloc", metadata.version("canonloc"))
        except metadata.PackageNotFoundError:
            print("canonloc (not installed)")
        parser.exit()


def parse(argv: Sequence[str]) -> argparse.Namespace:
    parser = build_parser()
    if not argv:
        parser.print_help(sys.stderr)
        parser.exit(2)
    arguments, unknown = parser.parse_known_args(_join_negative_values(argv))
    if unknown:
        hint = f"see `canonloc {arguments.command} --help`"
        raise InputError(f"unrecognized arguments: {' '.join(unknown)} ({hint})")
    return arguments


def build_parser() -> argparse.ArgumentParser:
    parser = _Parser(
        prog="canonloc",
        description="Positions from ranges, with no initial guess.",
        epilog=_EXAMPLES,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("--version", action=_Version, nargs=0, help="show the version and exit")
    commands = parser.add_subparsers(dest="command", metavar="COMMAND", required=True)
    for name, module, operands, text, add in (
        ("solve", "solve", "RANGES", "solve one static network", _add_solve),
        ("eval", "evaluate", "RECORDING", "replay a recording and score it", _add_eval),
        ("inspect", "inspection", "RECORDING", "say what a recording holds", _add_inspect),
        ("simulate", "simulate", "[SCENE] -o PATH", "write a scene with its truth", _add_simulate),
    ):
        command = commands.add_parser(
            name,
            help=text,
            description=text.capitalize() + ".",
            usage=f"%(prog)s {operands} [options]",
        )
        command.set_defaults(module=module)
        add(command)
    return parser


def _add_solve(parser: argparse.ArgumentParser) -> None:
    text = "table of from,to,range[,sigma], or any recording of a network that stands still"
    parser.add_argument("ranges", metavar="RANGES", type=Path, help=text)
    _add_site(parser)
    outputs = _add_outputs(parser)
    _add_path(outputs, "--plot", f"draw the network ({', '.join(PICTURES)})")
    _add_path(outputs, "--save-anchors", "save anchors and localized nodes as an anchors table")
    add_options(parser, "settings (these override --config)", SOLVE_SETTINGS)


def _add_eval(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("recording", metavar="RECORDING", type=Path, help=_RECORDING)
    text = (
        "table of [time,][id,]x,y[,z][,yaw] or a TUM trajectory; else the recording's own, if any"
    )
    _add_path(parser, "--truth", text)
    parser.add_argument("--truth-id", metavar="ID", help="the node that a truth without id is of")
    _add_columns(parser, "--truth-columns", "the same as --columns, for --truth")
    text = "move the estimates rigidly onto the truth first; a survey may also be mirrored"
    parser.add_argument("--align", action="store_true", help=text)
    text = "the network stands still: solve it once, as a survey if it has too few anchors"
    parser.add_argument("--static", action="store_true", help=text)
    text = "estimate each pose from the whole recording, not only from its past"
    parser.add_argument("--smooth", action="store_true", help=text)
    _add_site(parser)
    _add_path(parser, "--bodies", "table of body,id,x,y[,z]: antennas in their body's frame")
    _add_path(parser, "--odometry", "table of time,id,x,y[,z],yaw in each robot's odom frame")
    outputs = _add_outputs(parser)
    _add_path(outputs, "--report", "write one self-contained HTML page")
    _add_path(outputs, "--csv", "write the poses as a table")
    _add_path(outputs, "--tum", "write a TUM trajectory for each node and its truth", "FOLDER")
    _add_path(outputs, "--bag", "write the poses and their truth as a new ROS 2 bag", "FOLDER")
    text = "save anchors and localized still devices, each with its sigma, as an anchors table"
    _add_path(outputs, "--save-anchors", text)
    _add_quiet(outputs)
    add_options(parser, "settings (these override --config)", EVAL_SETTINGS)


def _add_inspect(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("recording", metavar="RECORDING", type=Path, help=_RECORDING)
    _add_columns(parser)
    _add_config(parser)
    _add_path(
        _add_outputs(parser), "--save-config", "save the proposed config as a new file", "YAML"
    )


def _add_simulate(parser: argparse.ArgumentParser) -> None:
    text = f"{MOVING} (the default) or a static scene, such as paper200; see --list"
    parser.add_argument("scene", metavar="SCENE", nargs="?", default=MOVING, help=text)
    parser.add_argument("--list", action="store_true", help="list the scenes and exit")
    text = "folder for ranges.csv, anchors.csv and truth.csv, or the new bag"
    parser.add_argument("-o", "--output", metavar="PATH", type=Path, help=text)
    text = "default: ros1 if PATH ends in .bag, else tables"
    parser.add_argument("--format", choices=FORMATS, metavar="|".join(FORMATS), help=text)
    _add_quiet(parser)
    add_options(parser, "site (a static scene takes --sensors)", (DURATION, *SiteSettings.specs()))
    title = "radios (a static scene takes --seed, --noise, --noise-relative and --outliers)"
    add_options(parser, title, RadioSettings.specs())
    add_options(parser, "robots (adds bodies.csv, odometry.csv and a yaw)", RobotSettings.specs())


def _add_site(parser: argparse.ArgumentParser) -> None:
    _add_columns(parser)
    text = "table of [time,]id,x,y[,z] or id,lat,lon[,alt] for the devices of known position"
    _add_path(parser, "--anchors", text)
    _add_columns(parser, "--anchor-columns", "the same as --columns, for --anchors")
    text = "origin of the east-north-up frame; default: below the first geodetic anchor"
    parser.add_argument("--datum", metavar="LAT,LON[,ALT]", help=text)
    _add_path(parser, "--heights", "table of id,z for nodes of known height")
    _add_config(parser)


def _add_columns(
    parser: argparse.ArgumentParser, name: str = "--columns", text: str = _COLUMNS
) -> None:
    parser.add_argument(name, metavar="NAMES", help=text)


def _add_config(parser: argparse.ArgumentParser) -> None:
    _add_path(parser, "--config", "ROS parameter file, the same as the node's", "YAML")
    text = "whose parameters to take if --config has several localizers, such as /hall/canonloc"
    parser.add_argument("--node", metavar="NAME", help=text)


def _add_outputs(parser: argparse.ArgumentParser) -> Any:
    outputs = parser.add_argument_group("output")
    outputs.add_argument("--json", action="store_true", help="print JSON instead of text")
    return outputs


def _add_quiet(group: Any) -> None:
    group.add_argument("-q", "--quiet", action="store_true", help="show no progress")


def _add_path(group: Any, name: str, text: str, metavar: str = "FILE") -> None:
    group.add_argument(name, metavar=metavar, type=Path, help=text)


def _join_negative_values(argv: Sequence[str]) -> list[str]:
    """argparse takes the -1,2 of `--side -1,2` for an option, unless it is `--side=-1,2`."""
    joined: list[str] = []
    for word in argv:
        if joined and re.fullmatch(r"--[a-z-]+", joined[-1]) and re.match(r"-(\.?\d|,)", word):
            joined[-1] += "=" + word
        else:
            joined.append(word)
    return joined
