"""Poses and time from Gazebo Classic, read through its own `gz topic` command.

That needs neither gazebo_ros nor a plugin in the world.
"""

from __future__ import annotations

import contextlib
import os
import pty
import re
import subprocess
import time
import tty

from canonloc_ros.errors import InputError
from canonloc_ros.simulation.children import start

Sample = tuple[float, dict[str, tuple[float, float, float]]]  # time, and positions by name

_MOST_BYTES = 1 << 26
_STILL_AFTER = 0.5  # s without poses
_GONE_AFTER = 10.0  # s without statistics, which a paused world sends too

_TIME = re.compile(r"(?:sim_)?time \{ sec: (\d+) nsec: (\d+) \}")
_POSE = re.compile(r'name: "((?:[^"\\]|\\.)*)" id: \d+ position \{ x: (\S+) y: (\S+) z: (\S+) \}')


def parse(line: str) -> Sample | None:
    """The time and the named positions in one line of pose/info or world_stats."""
    stamp = _TIME.match(line)
    if stamp is None:
        return None
    poses = {_text(name): (float(x), float(y), float(z)) for name, x, y, z in _POSE.findall(line)}
    return int(stamp[1]) + int(stamp[2]) / 1e9, poses


def _text(name: str) -> str:
    """Undo the C escapes that Protobuf puts on quotes and on the bytes of UTF-8."""
    if "\\" not in name:
        return name
    return name.encode().decode("unicode_escape").encode("latin-1").decode(errors="replace")


class _Echo:
    """One running `gz topic --echo`."""

    def __init__(self, topic: str) -> None:
        # On a pipe, gz holds its output back until it has 4 kB. On a terminal it does not.
        self._reader, writer = pty.openpty()
        tty.setraw(writer)
        os.set_blocking(self._reader, False)
        self._rest = b""
        try:
            self._process = start(["gz", "topic", "-e", topic, "-u"], writer, subprocess.DEVNULL)
        except OSError as error:
            os.close(self._reader)
            raise InputError(f"cannot run gz, which comes with Gazebo Classic: {error}") from None
        finally:
            os.close(writer)

    def read(self) -> list[Sample]:
        """What has arrived, without waiting."""
        with contextlib.suppress(OSError):  # nothing more for now, or gz has ended
            while len(self._rest) < _MOST_BYTES and (data := os.read(self._reader, 1 << 16)):
                self._rest += data
        *lines, self._rest = self._rest.split(b"\n")
        return list(filter(None, (parse(line.decode(errors="replace")) for line in lines)))

    def close(self) -> None:
        self._process.kill()
        self._process.wait()
        os.close(self._reader)


class ClassicFeed:
    """The samples of one world. It waits for gzserver, and finds it again after a restart."""

    def __init__(self, world: str) -> None:
        self._world = world
        self._connect()

    def read(self) -> list[Sample]:
        """What has arrived, without waiting. Gazebo sends the poses of moving models only."""
        now, poses, ticks = time.monotonic(), self._poses.read(), self._statistics.read()
        if poses:
            self._moved = now
        if poses or ticks:
            self._heard = now
        elif now - self._heard > _GONE_AFTER:  # gz neither ends nor reconnects
            self.close()
            self._connect()
        return poses if now - self._moved < _STILL_AFTER else ticks

    def close(self) -> None:
        self._poses.close()
        self._statistics.close()

    def _connect(self) -> None:
        self._poses = _Echo(f"/gazebo/{self._world}/pose/info")
        self._statistics = _Echo(f"/gazebo/{self._world}/world_stats")
        self._heard = self._moved = time.monotonic()
