"""`canonloc solve`: one static network."""

from __future__ import annotations

import argparse
from dataclasses import replace
from pathlib import Path

from canonloc_ros.cli.arguments import PICTURES
from canonloc_ros.cli.files import FILE, check_outputs, load_site, title_of
from canonloc_ros.cli.geodetic import add_geodetic, print_geodetic
from canonloc_ros.cli.solve_json import solve_document
from canonloc_ros.cli.solve_text import print_solution
from canonloc_ros.cli.terminal import busy, print_json, say, warn
from canonloc_ros.errors import InputError
from canonloc_ros.evaluation.still import solve_still
from canonloc_ros.evaluation.text import counted
from canonloc_ros.model.estimate import LOCALIZED, Estimate
from canonloc_ros.sources.geodetic import Datum
from canonloc_ros.sources.names import listing
from canonloc_ros.sources.recording import read_whole
from canonloc_ros.sources.tables import write_anchors


def run(arguments: argparse.Namespace) -> None:
    if arguments.plot and arguments.plot.suffix.lower() not in PICTURES:
        raise InputError(f"--plot {arguments.plot} must end in one of {', '.join(PICTURES)}")
    config = load_site(arguments)
    check_outputs(arguments, {"plot": FILE, "save_anchors": FILE})
    readings, anchors, config = read_whole(arguments.ranges, config, warn)
    with busy(f"solving {counted(len(readings), 'reading')}"):
        estimate = solve_still(readings, anchors, config.settings, config.heights)
    if not estimate.problem.n:  # an empty cost is at its optimum, but that proves nothing
        proof = replace(estimate.certificate, verdict="unknown", reason="no node could be placed")
        estimate = replace(estimate, certificate=proof)
    datum = None if estimate.frame else config.datum  # a survey's axes are not east and north
    if arguments.save_anchors:
        _save_anchors(estimate, arguments.save_anchors, datum)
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


def _save_anchors(estimate: Estimate, path: Path, datum: Datum | None) -> None:
    """A position that may be a mirror image must not become an anchor."""
    nodes = zip(estimate.ids, estimate.positions.tolist(), estimate.statuses, strict=True)
    placed = {name: position for name, position, status in nodes if status == LOCALIZED}
    left = [name for name in estimate.ids if name not in placed]
    if not placed:
        reason = f" {left[0]}: {estimate.reasons[0]}" if left else ""
        raise InputError(f"no node is localized, so {path} is not written.{reason}")
    if left:
        warn(f"not localized, so not in {path}: {listing(left)}")
    anchors = {**dict(zip(estimate.anchor_ids, estimate.anchors.tolist(), strict=True)), **placed}
    write_anchors(path, anchors, estimate.frame, datum)
    say(f"wrote {counted(len(anchors), 'anchor')} to {path}")
