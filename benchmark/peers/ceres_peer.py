"""Ceres, through a small C++ driver that is compiled on first use."""

from __future__ import annotations

import hashlib
import os
import subprocess
from functools import cache
from glob import glob
from pathlib import Path

import numpy as np

from benchmark.peers.contract import Ladder, Network, Options, Solver, Unavailable, efforts
from canonloc_ros.arrays import Floats

SOURCE = Path(__file__).with_name("ceres_driver.cc")
FLAGS = ["-std=c++17", "-O3", "-march=native", "-DNDEBUG", "-I/usr/include/eigen3"]
INSTALL = "sudo apt install g++ libceres-dev libopenblas0-serial"


@cache
def _driver() -> Path:
    digest = hashlib.sha256(SOURCE.read_bytes() + " ".join(FLAGS).encode()).hexdigest()[:12]
    program = SOURCE.parents[2] / "build" / "benchmark" / f"ceres_driver-{digest}"
    if program.exists():
        return program
    program.parent.mkdir(parents=True, exist_ok=True)
    draft = program.with_suffix(f".{os.getpid()}")
    command = ["g++", *FLAGS, str(SOURCE), "-o", str(draft), "-lceres", "-lglog", "-ldl"]
    try:
        subprocess.run(command, check=True, capture_output=True, text=True)
    except FileNotFoundError:
        raise Unavailable(f"there is no g++ ({INSTALL})") from None
    except subprocess.CalledProcessError as error:
        cause = next((line for line in error.stderr.splitlines() if "error" in line), "")
        raise Unavailable(f"the driver does not compile ({INSTALL}): {cause}") from None
    return draft.replace(program)


def _environment() -> dict[str, str]:
    """With OpenBLAS first, since libceres-dev brings the much slower ATLAS as the system's BLAS."""
    folders = sorted(glob("/usr/lib/*/openblas-*"), reverse=True)
    return os.environ | {"LD_LIBRARY_PATH": ":".join(folders), "GLOG_minloglevel": "2"}


@cache
def version() -> str:
    try:
        text = subprocess.check_output([_driver()], env=_environment(), text=True).strip()
    except subprocess.CalledProcessError:
        raise Unavailable(f"{_driver()} does not start; delete it to compile it again") from None
    if "OpenBLAS" not in text:
        raise Unavailable(f"it would run on a slow BLAS ({INSTALL})")
    return text


class Ceres(Solver):
    def __init__(self, options: Options) -> None:
        super().__init__(options)
        version()
        words = [str(options[key]) for key in ("linear", "strategy", "cap", "tolerance")]
        self._process = subprocess.Popen(
            [str(_driver()), *words, str(options.get("cauchy", 0))],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            env=_environment(),
        )
        self._peak = 0.0

    @staticmethod
    def ladders(task: str, n: int) -> list[Ladder]:
        direct = ["eigen", "cholmod"] + ["dense"] * (n <= 50)
        pairs = [(linear, way) for way in ("lm-wide", "lm", "dogleg") for linear in direct]
        pairs.append(("cgnr", "lm-wide"))
        methods = [{"linear": linear, "strategy": way} for linear, way in pairs]
        return efforts(task, methods, n > 5000)

    def solve(self, network: Network, start: Floats) -> tuple[Floats, float]:
        assert self._process.stdin and self._process.stdout
        sizes = [network.n, len(network.anchors), len(network.i), start.shape[1]]
        links = np.column_stack([network.i, network.j, network.ranges, network.sigmas])
        for part in (sizes, start, network.anchors, links):
            self._process.stdin.write(np.asarray(part, float).tobytes())
        self._process.stdin.flush()
        reply = np.frombuffer(self._process.stdout.read(8 * (2 + start.size)))
        self._peak = float(reply[1])
        return reply[2:].reshape(start.shape), float(reply[0])

    def finish(self) -> float:
        self._process.communicate()
        return self._peak
