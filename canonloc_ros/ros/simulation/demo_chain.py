"""What the two demos share: options, a ROS domain of their own, and a chain of processes."""

from __future__ import annotations

import argparse
import os
import signal
import socket
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import yaml

from canonloc_ros.errors import InputError
from canonloc_ros.settings.spec import Group
from canonloc_ros.simulation import children

_DOMAINS = range(215, 233)  # safe from Linux's ephemeral ports, and rarely used by robots


def option_parser(name: str, description: str, duration: float) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        f"./run {name}",
        description=description,
        formatter_class=argparse.ArgumentDefaultsHelpFormatter,
    )
    parser.add_argument("--duration", type=float, default=duration, help="seconds; 0 until Ctrl-C")
    parser.add_argument("--picture", default=f"canonloc-{name}.png", help="image file to save")
    return parser


def add_options(parser: argparse.ArgumentParser, defaults: Group) -> None:
    for spec in defaults.specs():
        kind: dict[str, Any] = {"type": type(spec.default), "metavar": spec.unit.upper() or "X"}
        if isinstance(spec.default, bool):
            kind = {"action": argparse.BooleanOptionalAction}
        option = "--" + spec.name.replace("_", "-")
        parser.add_argument(option, default=getattr(defaults, spec.name), help=spec.help, **kind)


class Chain:
    """Processes that all end when one does. Only the comparison writes to the terminal."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._processes: dict[str, subprocess.Popen[bytes]] = {}

    def command(self, name: str, *command: str) -> None:
        with open(self._folder / f"{name}.log", "wb") as log:
            output = None if name == "compare" else log
            self._processes[name] = children.start(command, output, output)

    def node(self, name: str, module: str, parameters: Mapping[str, Any], *arguments: str) -> None:
        path = self._folder / f"{name}.yaml"
        with open(path, "w", encoding="utf-8") as file:
            yaml.dump({"/**": {"ros__parameters": dict(parameters)}}, file, _Quoting, width=10**6)
        python = (sys.executable, "-m", f"canonloc_ros.ros.{module}")
        self.command(name, *python, "--ros-args", *arguments, "--params-file", str(path))

    def wait(self, stopped: Callable[[], bool]) -> int:
        while not stopped():
            for name, process in self._processes.items():
                if process.poll() is None:
                    continue
                if name == "compare":
                    return process.returncode
                log = (self._folder / f"{name}.log").read_text(errors="replace")
                raise InputError(
                    f"the {name} ended with status {process.returncode}:\n{log[-3000:]}"
                )
            time.sleep(0.1)
        return 0

    def stop(self) -> None:
        children.stop(list(self._processes.values()))


def run_chain(start: Callable[[Chain], None]) -> int:
    """Start a chain, wait for its end or for Ctrl-C, and leave nothing behind."""
    received: list[int] = []
    for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
        signal.signal(number, lambda number, _frame: received.append(number))
    with tempfile.TemporaryDirectory() as folder, socket.socket(socket.AF_UNIX) as claim:
        _isolate(_claim_domain(claim), folder)
        chain = Chain(Path(folder))
        try:
            start(chain)
            return chain.wait(lambda: bool(received))
        finally:
            chain.stop()


def report_errors(main: Callable[[], int]) -> int:
    try:
        return main()
    except InputError as error:
        print(f"error: {error}", file=sys.stderr)
        return 2


def _claim_domain(claim: socket.socket) -> int:
    """A domain that no other demo uses. The claim is a name that goes with this process."""
    for domain in _DOMAINS:
        try:
            claim.bind(f"\0canonloc-demo-{domain}")
        except OSError:
            continue
        return domain
    raise InputError(f"{len(_DOMAINS)} demos are running already")


def _isolate(domain: int, folder: str) -> None:
    os.environ.update(ROS_DOMAIN_ID=str(domain), ROS_LOG_DIR=folder)
    for name in ("ROS_STATIC_PEERS", "ROS_DISCOVERY_SERVER"):
        os.environ.pop(name, None)
    if os.environ.get("ROS_DISTRO") == "humble":
        os.environ["ROS_LOCALHOST_ONLY"] = "1"
    else:
        os.environ["ROS_AUTOMATIC_DISCOVERY_RANGE"] = "LOCALHOST"


class _Quoting(yaml.SafeDumper):
    """ROS reads more plain words as numbers and booleans than PyYAML does."""

    def ignore_aliases(self, data: Any) -> bool:
        return True  # ROS reads none

    def represent_str(self, data: str) -> yaml.ScalarNode:
        return self.represent_scalar("tag:yaml.org,2002:str", data, style='"')


_Quoting.add_representer(str, _Quoting.represent_str)
