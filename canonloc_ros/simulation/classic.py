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

Positions = dict[str, tuple[float, float, float]]
Sample = tuple[float, Positions]

_MOST_BYTES = 1 << 26
_STILL_AFTER = 0.5  # s without poses
_GONE_AFTER = 10.0  # s without statistics, which a paused world sends too

_TIME = re.compile(r"(?:sim_)?time \{ sec: (\d+) nsec: (\d+) \}")
_NAME = r'name: "((?:[^"\\]|\\.)*)"'
_POSITION = r"\s+position \{\s+x: (\S+)\s+y: (\S+)\s+z: (\S+)\s+\}"
_POSE = re.compile(rf"{_NAME} id: \d+{_POSITION}")
_MODEL = re.compile(rf"^model \{{\n  {_NAME}\n(?:  \w+: .*\n)*  pose \{{{_POSITION}", re.MULTILINE)


def parse(line: str) -> Sample | None:
    """The time and the named positions in one line of pose/info or world_stats."""
    stamp = _TIME.match(line)
    if stamp is None:
        return None
    return int(stamp[1]) + int(stamp[2]) / 1e9, _positions(_POSE, line)


def _positions(pattern: re.Pattern[str], text: str) -> Positions:
    return {_text(name): (float(x), float(y), float(z)) for name, x, y, z in pattern.findall(text)}


def _text(name: str) -> str:
    """Undo the C escapes that Protobuf puts on quotes and on the bytes of UTF-8."""
    if "\\" not in name:
        return name
    return name.encode().decode("unicode_escape").encode("latin-1").decode(errors="replace")


class _Topic:
    """One running `gz topic` command."""

    def __init__(self, *arguments: str) -> None:
        # On a pipe, gz holds its output back until it has 4 kB. On a terminal it does not.
        self._reader, writer = pty.openpty()
        tty.setraw(writer)
        os.set_blocking(self._reader, False)
        self._rest = b""
        try:
            self._process = start(["gz", "topic", *arguments], writer, subprocess.DEVNULL)
        except OSError as error:
            os.close(self._reader)
            raise InputError(f"cannot run gz, which comes with Gazebo Classic: {error}") from None
        finally:
            os.close(writer)

    def samples(self) -> list[Sample]:
        """What has arrived, without waiting."""
        self._receive()
        *lines, self._rest = self._rest.split(b"\n")
        return list(filter(None, (parse(line.decode(errors="replace")) for line in lines)))

    def reply(self) -> str | None:
        """The whole output, or None while gz runs."""
        ended = self._process.poll() is not None
        self._receive()
        return self._rest.decode(errors="replace") if ended else None

    def _receive(self) -> None:
        with contextlib.suppress(OSError):  # nothing more for now, or gz has ended
            while len(self._rest) < _MOST_BYTES and (data := os.read(self._reader, 1 << 16)):
                self._rest += data

    def close(self) -> None:
        self._process.kill()
        self._process.wait()
        os.close(self._reader)


class ClassicFeed:
    """The samples of one world. It waits for gzserver, and finds it again after a restart.

    Gazebo streams the poses of moving models only, and none while nothing moves. So the whole scene
    is asked for once, and the world's statistics give the time when there are no poses.
    """

    def __init__(self, world: str) -> None:
        self._world = world
        self._connect()

    def read(self) -> list[Sample]:
        """What has arrived, without waiting."""
        now, poses, ticks = time.monotonic(), self._poses.samples(), self._statistics.samples()
        if poses:
            self._moved = now
        if poses or ticks:
            self._heard = now
        elif now - self._heard > _GONE_AFTER:  # gz neither ends nor reconnects
            self.close()
            self._connect()
        samples = poses if now - self._moved < _STILL_AFTER else ticks
        if samples and self._streamed is not None:
            self._add_scene(samples, self._streamed)
        return samples

    def close(self) -> None:
        for topic in filter(None, (self._poses, self._statistics, self._scene)):
            topic.close()

    def _connect(self) -> None:
        self._poses = _Topic("-u", "-e", f"/gazebo/{self._world}/pose/info")
        self._statistics = _Topic("-u", "-e", f"/gazebo/{self._world}/world_stats")
        self._scene: _Topic | None = None
        self._streamed: set[str] | None = set()  # names that had a pose, until the scene is in
        self._heard = self._moved = time.monotonic()

    def _add_scene(self, samples: list[Sample], streamed: set[str]) -> None:
        streamed.update(name for _, positions in samples for name in positions)
        self._scene = self._scene or _Topic("-w", self._world, "-r", "scene_info")
        if (reply := self._scene.reply()) is not None:
            scene = _positions(_MODEL, reply)
            samples[-1][1].update({name: scene[name] for name in scene.keys() - streamed})
            self._streamed = None
