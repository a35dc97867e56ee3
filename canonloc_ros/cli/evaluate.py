"""`canonloc eval`: a recording through the tracker."""

from __future__ import annotations

import argparse
import time
from contextlib import ExitStack
from dataclasses import asdict
from typing import Any

from canonloc_ros.cli import terminal
from canonloc_ros.cli.files import FILE, FOLDER, NEW, check_outputs, load_site, title_of
from canonloc_ros.evaluation import export, tables
from canonloc_ros.evaluation.evaluate import Run, evaluate
from canonloc_ros.evaluation.summary import LinkSummary, NodeSummary
from canonloc_ros.evaluation.text import number
from canonloc_ros.sources.config import Config
from canonloc_ros.sources.tables import read_truth

_OUTPUTS = {"report": FILE, "csv": FILE, "tum": FOLDER, "bag": NEW}
_MOST_NODES, _MOST_LINKS = 30, 8


def run(arguments: argparse.Namespace) -> None:
    config = load_site(arguments)
    check_outputs(arguments, _OUTPUTS)
    if arguments.report:
        import matplotlib  # noqa: F401 (if it is missing, say so before the replay)
    truth = read_truth(arguments.truth, terminal.warn) if arguments.truth else None
    began = time.perf_counter()
    with ExitStack() as stack:
        with terminal.progress_bar("replay", arguments.quiet) as progress:
            evaluation = evaluate(
                arguments.recording,
                config,
                truth,
                align=arguments.align,
                static=arguments.static,
                warn=terminal.warn,
                progress=progress,
            )
            result = stack.enter_context(evaluation)
        duration, spent = result.summary.duration, time.perf_counter() - began
        if duration and not arguments.quiet:
            speed = f"{number(duration / spent)} times real time"
            terminal.say(f"replayed {duration:,.1f} s in {spent:.1f} s, {speed}")
        _write_outputs(result, config, arguments)
    if arguments.json:
        for finding in result.findings:
            terminal.warn(finding)
        terminal.print_json(_document(result))
    else:
        _print_text(result)


def _write_outputs(result: Run, config: Config, arguments: argparse.Namespace) -> None:
    if arguments.csv:
        export.write_csv(result, arguments.csv)
    if arguments.tum:
        export.write_tum(result, arguments.tum)
    if arguments.bag:
        export.write_bag(result, arguments.bag, config.node.get("frame_id", "map"))
    if arguments.report:
        from canonloc_ros.evaluation.report import write_report

        write_report(result, title_of(arguments.recording), arguments.report)
    written = [str(path) for name in _OUTPUTS if (path := getattr(arguments, name))]
    if written and not arguments.quiet:
        terminal.say(f"wrote {', '.join(written)}")


def _print_text(result: Run) -> None:
    summary = result.summary
    print(tables.overview(summary))
    terminal.print_heading("Nodes")
    terminal.print_table(tables.node_table(summary, _MOST_NODES))
    if summary.links:
        terminal.print_heading("Worst links (the residual is distance minus range)")
        terminal.print_table(tables.link_table(summary, _MOST_LINKS))
    terminal.print_heading("What is proved (four separate claims)")
    terminal.print_fields((name, shares) for name, shares, _ in tables.statements(summary))
    terminal.print_heading("Result" if summary.scores.total.due else "Result (no truth to score)")
    figures = [(name, f"{value:<10} {note}") for name, value, note in tables.headline(summary)]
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
    return {
        **asdict(scores.total),
        "scored_dim": scores.dim if scores.total.scored else None,
        "alignment": alignment,
        **rest,
        "frame": summary.frame or None,
        "nodes": {name: _node(node) for name, node in summary.nodes.items()},
        "links": [_link(link) for link in summary.links],
        "advice": result.findings,
    }


def _node(node: NodeSummary) -> dict[str, Any]:
    values = dict(vars(node))
    return {**asdict(values.pop("score")), **values}


def _link(link: LinkSummary) -> dict[str, Any]:
    values = dict(vars(link))
    return {"from": values.pop("first"), "to": values.pop("second"), **values}
