"""`canonloc inspect`: what a recording holds, and a config that reads it."""

from __future__ import annotations

import argparse
from collections.abc import Iterator, Sequence
from dataclasses import asdict

from canonloc_ros.cli import terminal
from canonloc_ros.cli.files import NEW, check_outputs, load_site
from canonloc_ros.errors import InputError
from canonloc_ros.evaluation.text import Table, dropped, number, printable
from canonloc_ros.sources.files import replacing
from canonloc_ros.sources.inspection import Inspection, inspect_recording
from canonloc_ros.sources.names import listing, natural


def run(arguments: argparse.Namespace) -> None:
    config = load_site(arguments)
    check_outputs(arguments, {"save_config": NEW})
    found = inspect_recording(arguments.recording, config, terminal.warn)
    if arguments.json:
        terminal.print_json(asdict(found))
    else:
        _print_text(found)
    if arguments.save_config:
        if not found.config:
            raise InputError(
                f"there is no config to propose, so {arguments.save_config} is not written"
            )
        with replacing(arguments.save_config) as temporary:
            temporary.write_text(found.config, encoding="utf-8")
        terminal.say(f"wrote {arguments.save_config}")


def _print_text(found: Inspection) -> None:
    print(printable(found.kind))
    terminal.print_fields(_contents(found))
    if found.topics:
        terminal.print_heading("Topics")
        rows = [(t.name, t.type, t.use or "-", f"{t.count:,}") for t in found.topics]
        terminal.print_table(Table(("Topic", "Type", "Read as", "Messages"), rows, words=3))
    terminal.print_list("Notes", found.notes)
    if found.config:
        terminal.print_heading("Proposed config (--save-config FILE saves it for --config FILE)")
        print("\n".join(map(printable, found.config.splitlines())))


def _contents(found: Inspection) -> Iterator[tuple[str, str]]:
    if found.duration:
        yield "Duration", f"{found.duration:,.1f} s"
    yield "Readings", f"{found.readings:,} on {found.links:,} links"
    if found.ranges:
        shortest, middle, longest = map(number, found.ranges)
        yield "Ranges", f"{shortest} to {longest} m, median {middle} m"
    yield "Devices", _names(found.devices)
    yield "Anchors", _names(found.anchors)
    yield "Truth", _names(found.truth)
    if found.odometry:
        yield "Odometry", _names(found.odometry)
    if found.dropped:
        yield "Dropped", dropped(found.dropped)


def _names(names: Sequence[str]) -> str:
    return f"{len(names):,}: {listing(sorted(names, key=natural), 20)}" if names else "none"
