"""`canonloc solve`: one static network."""

from __future__ import annotations

import argparse
from dataclasses import replace
from pathlib import Path

from canonloc_ros.cli.arguments import PICTURES
from canonloc_ros.cli.files import FILE, check_outputs, load_site, title_of
from canonloc_ros.cli.geodetic import add_geodetic, print_geodetic
from canonloc_ros.cli.saving import save_solved
from canonloc_ros.cli.solve_json import solve_document
from canonloc_ros.cli.solve_text import print_solution
from canonloc_ros.cli.terminal import busy, print_json, say, warn
from canonloc_ros.errors import InputError
from canonloc_ros.evaluation.gathering import Gathering
from canonloc_ros.evaluation.placed import needs_batch, solve_placed
from canonloc_ros.evaluation.still import solve_still
from canonloc_ros.evaluation.text import counted
from canonloc_ros.model.estimate import Estimate
from canonloc_ros.sources.config import Config
from canonloc_ros.sources.names import listing
from canonloc_ros.sources.recording import UNTRACKED, check_site, open_recording, read_whole
from canonloc_ros.sources.spelling import ids_in


def run(arguments: argparse.Namespace) -> None:
    if arguments.plot and arguments.plot.suffix.lower() not in PICTURES:
        raise InputError(f"--plot {arguments.plot} must end in one of {', '.join(PICTURES)}")
    config = load_site(arguments)
    check_outputs(arguments, {"plot": FILE, "save_anchors": FILE})
    estimate, config = _solve(arguments.ranges, config)
    datum = None if estimate.frame else config.datum  # a survey's axes are not east and north
    if arguments.save_anchors:
        save_solved(estimate, arguments.save_anchors, datum)
    if arguments.plot:
        from canonloc_ros.evaluation.plot import write_plot

        write_plot(estimate, title_of(arguments.ranges), arguments.plot)
        say(f"wrote {arguments.plot}")
    document = solve_document(estimate, config)
    if datum:
        add_geodetic(document, datum, ("nodes", "anchors"))
    if arguments.json:
        for advice in estimate.advice:
            warn(advice)
        print_json(document)
    else:
        print_solution(document)
        if datum:
            print_geodetic(document)


def _solve(path: Path, config: Config) -> tuple[Estimate, Config]:
    """With the config as the recording completes it."""
    if not needs_batch(config):
        readings, anchors, config = read_whole(path, config, warn)
        with busy(f"solving {counted(len(readings), 'reading')}"):
            estimate = solve_still(readings, anchors, config.settings, config.heights)
        if not estimate.problem.n:  # an empty cost is at its optimum, but that proves nothing
            proof = replace(
                estimate.certificate, verdict="unknown", reason="no node could be placed"
            )
            estimate = replace(estimate, certificate=proof)
        return estimate, config
    if config.bodies or config.odometry:
        warn(UNTRACKED)
    with open_recording(path, config, warn) as recording:
        if config.anchor_tracks and not recording.timed:
            moving = listing(config.anchor_tracks)
            raise InputError(f"{path} has no times, and these anchors move: {moving}")
        gathering = Gathering()
        for batch in recording:
            gathering.add(batch)
    config, log = recording.config, gathering.log(recording.config, {})
    if not log.readings:
        raise InputError(f"{path}: holds no range; `canonloc inspect` says what it has")
    check_site(ids_in(log.readings), {*log.anchors, *log.moving}, config, warn)
    with busy(f"solving {counted(len(log.readings), 'reading')}"):
        return solve_placed(log, config.settings), config
