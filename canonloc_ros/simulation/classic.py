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
from canonloc_ros.sources.orientation import yaw_of

Positions = dict[str, tuple[float, float, float, float]]  # x, y, z and yaw
Sample = tuple[float, Positions]

_MOST_BYTES = 1 << 26
_STILL_AFTER = 1.0  # s without poses
_GONE_AFTER = 10.0  # s without statistics, which a paused world sends too

_TIME = re.compile(r"(?:sim_)?time \{ sec: (\d+) nsec: (\d+) \}")
_NAME = r'name: "((?:[^"\\]|\\.)*)"'
_POSITION = r"\s+position \{\s+x: (\S+)\s+y: (\S+)\s+z: (\S+)\s+\}"
_POSITION += r"\s+orientation \{\s+x: (\S+)\s+y: (\S+)\s+z: (\S+)\s+w: (\S+)\s+\}"
_POSE = re.compile(rf"{_NAME} id: \d+{_POSITION}")
_MODEL = re.compile(rf"^model \{{\n  {_NAME}\n(?:  \w+: .*\n)*  pose \{{{_POSITION}", re.MULTILINE)


def parse(line: str) -> Sample | None:
    """The time and the named positions in one line of pose/info or world_stats."""
    stamp = _TIME.match(line)
    if stamp is None:
        return None
    return int(stamp[1]) + int(stamp[2]) / 1e9, _positions(_POSE, line)


def _positions(pattern: re.Pattern[str], text: str) -> Positions:
    return {
        _text(name): (float(x), float(y), float(z), yaw_of(*map(float, turn)))
        for name, x, y, z, *turn in pattern.findall(text)
    }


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
        self._rest, self.started = b"", time.monotonic()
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


class Timeline:
    """Joins the poses and the statistics into samples whose time goes back only at a reset.

    The two come from separate processes, and either may lag.
    """

    def __init__(self, now: float) -> None:
        self._time = self._last_pose = self._last_tick = 0.0
        self._moved = now

    def merge(self, poses: list[Sample], ticks: list[Sample], now: float) -> list[Sample]:
        """`now` is the wall clock."""
        samples = []
        for stamp, positions in poses:
            self._time = stamp if stamp < self._last_pose else max(stamp, self._time)
            self._last_pose, self._moved = stamp, now
            samples.append((self._time, positions))
        for stamp, _ in ticks:
            if stamp < self._last_tick and stamp < self._time - _STILL_AFTER:
                self._time = stamp
            self._last_tick = stamp
            if now - self._moved > _STILL_AFTER:
                self._time = max(stamp, self._time)
                samples.append((self._time, {}))
        return samples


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
        if poses or ticks:
            self._heard = now
        elif now - self._heard > _GONE_AFTER:  # gz neither ends nor reconnects
            self.close()
            self._connect()
        samples = self._timeline.merge(poses, ticks, now)
        if self._first is None:
            return samples
        return self._after_scene(samples, self._first) if samples else []

    def close(self) -> None:
        for topic in filter(None, (self._poses, self._statistics, self._scene)):
            topic.close()

    def _connect(self) -> None:
        self._poses = _Topic("-u", "-e", f"/gazebo/{self._world}/pose/info")
        self._statistics = _Topic("-u", "-e", f"/gazebo/{self._world}/world_stats")
        self._scene: _Topic | None = None
        self._first: Positions | None = {}  # the poses that came before the scene
        self._heard = time.monotonic()
        self._timeline = Timeline(self._heard)

    def _after_scene(self, samples: list[Sample], first: Positions) -> list[Sample]:
        """Nothing until the scene is in, since the world file may be out of date by now."""
        for _, positions in samples:
            first.update(positions)
        self._scene = self._scene or _Topic("-w", self._world, "-r", "scene_info")
        reply = self._scene.reply()
        if reply is None and time.monotonic() - self._scene.started < _GONE_AFTER:
            return []
        self._first = None
        return [(samples[-1][0], {**_positions(_MODEL, reply or ""), **first})]
