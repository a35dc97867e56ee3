"""`canonloc eval`: a recording through the tracker."""

from __future__ import annotations

import argparse
import time
from contextlib import ExitStack
from dataclasses import asdict
from typing import Any

import numpy as np

from canonloc_ros.cli import terminal
from canonloc_ros.cli.files import FILE, FOLDER, NEW, check_outputs, load_site, title_of
from canonloc_ros.cli.geodetic import add_geodetic, print_geodetic
from canonloc_ros.cli.saving import save_site_map, save_solved
from canonloc_ros.errors import InputError
from canonloc_ros.evaluation import export, tables
from canonloc_ros.evaluation.evaluate import Run, evaluate
from canonloc_ros.evaluation.placed import needs_batch
from canonloc_ros.evaluation.summary import LinkSummary, NodeSummary
from canonloc_ros.evaluation.text import number
from canonloc_ros.sources.config import Config
from canonloc_ros.sources.names import listing, natural
from canonloc_ros.sources.records import Track
from canonloc_ros.sources.tables import read_truth

_POSES = {"report": FILE, "csv": FILE, "tum": FOLDER, "bag": NEW}
_MOST_NODES, _MOST_LINKS = 30, 8


def run(arguments: argparse.Namespace) -> None:
    config = load_site(arguments)
    check_outputs(arguments, _POSES | {"save_anchors": FILE})
    if arguments.save_anchors and not (needs_batch(config) or arguments.static):
        raise InputError(
            "--save-anchors would only repeat the anchors: name the devices that stand still with "
            "--still, give the anchors a sigma, or say with --static that nothing moves"
        )
    if arguments.report:
        import matplotlib  # noqa: F401 (if it is missing, say so before the replay)
    truth = _read_truth(arguments, config)
    began = time.perf_counter()
    with ExitStack() as stack:
        title = "replay and smoothing" if arguments.smooth else "replay"
        with terminal.progress_bar(title, arguments.quiet) as progress:
            evaluation = evaluate(
                arguments.recording,
                config,
                truth,
                align=arguments.align,
                static=arguments.static,
                smooth=arguments.smooth,
                warn=terminal.warn,
                progress=progress,
            )
            result = stack.enter_context(evaluation)
        duration, spent = result.summary.duration, time.perf_counter() - began
        if duration and not arguments.quiet:
            speed = f"{number(duration / spent)} times real time"
            terminal.say(f"replayed {duration:,.1f} s in {spent:.1f} s, {speed}")
        _write_outputs(result, arguments)
    document = _document(result)
    if arguments.json:
        for finding in result.findings:
            terminal.warn(finding)
        terminal.print_json(document)
    else:
        _print_text(result, document)
    if arguments.save_anchors:  # last, since the output above says why there may be nothing to save
        _save_anchors(result, arguments)


def _save_anchors(result: Run, arguments: argparse.Namespace) -> None:
    """In the frame that they were found in, whatever --align does."""
    journal, path = result.journal, arguments.save_anchors
    if arguments.static and journal.last:
        save_solved(journal.last, path, result.site_datum, arguments.quiet)
        return
    nodes = result.summary.nodes
    reasons = {name: nodes[name].reason for name in nodes if result.settings.is_still(name)}
    save_site_map(journal.site_map, reasons, path, result.site_datum, arguments.quiet)


def _read_truth(arguments: argparse.Namespace, config: Config) -> dict[str, Track] | None:
    if not arguments.truth:
        if arguments.truth_id or arguments.truth_columns:
            raise InputError("--truth-id and --truth-columns need --truth FILE")
        return None
    truth = read_truth(arguments.truth, terminal.warn, config.datum, config.truth_columns)
    if not arguments.truth_id:
        return truth
    if len(truth) != 1:
        raise InputError(f"--truth-id is for one device's truth, not that of {listing(truth)}")
    return {arguments.truth_id: next(iter(truth.values()))}


def _write_outputs(result: Run, arguments: argparse.Namespace) -> None:
    if arguments.csv:
        export.write_csv(result, arguments.csv)
    if arguments.tum:
        export.write_tum(result, arguments.tum)
    if arguments.bag:
        export.write_bag(result, arguments.bag, result.frame_id)
    if arguments.report:
        from canonloc_ros.evaluation.report import write_report

        write_report(result, title_of(arguments.recording), arguments.report)
    written = [str(path) for name in _POSES if (path := getattr(arguments, name))]
    if written and not arguments.quiet:
        terminal.say(f"wrote {', '.join(written)}")


def _print_text(result: Run, document: dict[str, Any]) -> None:
    summary = result.summary
    print(tables.overview(summary))
    terminal.print_heading("Nodes")
    terminal.print_table(tables.node_table(summary, _MOST_NODES))
    if result.datum:
        print_geodetic(document, _MOST_NODES)
    if refined := document["refined_anchors"]:
        terminal.print_heading("Refined anchors (m)")
        terminal.print_table(tables.anchor_table(refined, _MOST_NODES))
    if summary.links:
        terminal.print_heading("Worst links (the residual is distance minus range)")
        terminal.print_table(tables.link_table(summary, _MOST_LINKS))
    terminal.print_heading("What is proved (four separate claims)")
    terminal.print_fields((name, shares) for name, shares, _ in tables.statements(summary))
    terminal.print_heading("Result" if summary.scores.total.due else "Result (no truth to score)")
    figures = [(name, f"{value:<10} {note}") for name, value, note in tables.headline(summary)]
    if result.tracked and (rmse := result.tracked.summary.scores.total.rmse) is not None:
        figures.append(("Filtered", f"{number(rmse, 'm'):<10} RMSE of the tracker's own poses"))
    terminal.print_fields([*figures, *tables.notes(summary)])
    terminal.print_list("What to fix", result.findings)


def _document(result: Run) -> dict[str, Any]:
    summary, scores = result.summary, result.summary.scores
    motion = scores.alignment
    alignment = motion and {
        "rotation": motion.rotation,
        "translation": motion.translation,
        "reflected": motion.reflected,
    }
    rest = {key: value for key, value in vars(summary).items() if key != "scores"}
    document = {
        **asdict(scores.total),
        "scored_dim": scores.dim if scores.total.scored else None,
        "alignment": alignment,
        **rest,
        "frame": summary.frame or None,
        "nodes": {name: _node(node) for name, node in summary.nodes.items()},
        "links": [_link(link) for link in summary.links],
        "refined_anchors": _refined(result),
        "filtered": result.tracked and asdict(result.tracked.summary.scores.total),
        "advice": result.findings,
    }
    if result.datum:
        add_geodetic(document, result.datum, ("nodes",))
    return document


def _refined(result: Run) -> dict[str, Any]:
    """The anchors that had a sigma, in the frame of the poses."""
    site, alignment = result.journal.site_map, result.summary.scores.alignment
    if site is None:
        return {}
    d, positions = site.positions.shape[1], np.pad(site.positions, ((0, 0), (0, 1)))[:, :3]
    positions = alignment.move(positions) if alignment else positions
    sigmas = np.sqrt(np.einsum("kaa->k", site.covariances))
    return {
        name: {"position": positions[k, :d].tolist(), "sigma": float(sigmas[k])}
        for k, name in sorted(enumerate(site.ids), key=lambda item: natural(item[1]))
        if name in result.summary.anchors and sigmas[k]
    }


def _node(node: NodeSummary) -> dict[str, Any]:
    values = dict(vars(node))
    return {**asdict(values.pop("score")), **values}


def _link(link: LinkSummary) -> dict[str, Any]:
    values = dict(vars(link))
    return {"from": values.pop("first"), "to": values.pop("second"), **values}
