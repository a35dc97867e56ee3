"""One HTML page about a replay. It has no script and loads nothing."""

from __future__ import annotations

import io
import math
import re
import warnings
from collections.abc import Callable, Iterator
from html import escape
from pathlib import Path

import matplotlib
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from canonloc_ros.evaluation import charts, drawing, tables
from canonloc_ros.evaluation.evaluate import Run
from canonloc_ros.evaluation.text import Table, printable
from canonloc_ros.sources.files import replacing

_MOST_ROWS = 300
_WIDE, _HALF = 10.4, 4.9  # inches


def write_report(run: Run, title: str, path: Path) -> None:
    page = f"""<!doctype html>
<html lang="en">
<head>
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta name="generator" content="canonloc report, format 1">
<meta http-equiv="Content-Security-Policy" content="default-src 'none'; style-src 'unsafe-inline'">
<title>{_text(title)} - canonloc report</title>
<style>{Path(__file__).with_suffix(".css").read_text(encoding="utf-8")}</style>
</head>
<body>
<main>
<header>
<p class="kind">CANONLOC REPORT</p>
<h1>{_text(title)}</h1>
<p>{_text(tables.overview(run.summary))}</p>
</header>
{"".join(_sections(run))}
<footer>{_text(_settings(run))}</footer>
</main>
</body>
</html>
"""
    with replacing(path) as temporary:
        temporary.write_text(page, encoding="utf-8")


def _sections(run: Run) -> Iterator[str]:
    summary = run.summary
    yield _figures(run)
    yield _findings(run)
    if summary.poses or summary.anchors:
        note = "Seen from above."
        if summary.epochs > 1:
            note += " A dot ends each track, and the ellipses are a sample of its poses."
        if run.tracked and run.tracked.summary.poses:
            note += " The grey lines are the tracker's poses, which knew only the past."
        if run.has_headings:
            note += " Arrows show the heading."
        if sum(node.poses > 0 for node in summary.nodes.values()) > charts.MOST_TRACKS:
            note += " Tracks and truth are drawn for only some of the nodes."
        yield _chart("Map", note, run, charts.draw_map, (_WIDE, 6.2))
    if summary.scores.total.scored and summary.epochs > 1:
        note = "Distance to the truth. Where a point covers several epochs, it is their worst."
        yield _chart("Error over time", note, run, charts.draw_errors, (_WIDE, 2.9))
    if summary.scores.total.scored_yaw and summary.epochs > 1:
        note = "Angle to the true heading, where a heading was published."
        yield _chart("Yaw error over time", note, run, charts.draw_yaw_errors, (_WIDE, 2.4))
    yield f'<div class="pair">{"".join(_small_charts(run))}</div>\n'
    if summary.epochs > 1 and summary.solves > summary.failures:
        note = "Share of the nodes with each verdict and each status. White is silence."
        yield _chart("Verdict timeline", note, run, charts.draw_timeline, (_WIDE, 1.9))
    claims = Table(("Claim", "Outcome", "Meaning"), tables.statements(summary), words=3)
    yield _section("What is proved", "Four separate claims. None implies another.", _table(claims))
    note = "Claimed is the RMSE that the covariance predicts."
    yield _section("Nodes", note, _table(tables.node_table(summary, _MOST_ROWS)))
    if summary.links:
        note = "Worst first. The residual is distance minus range: negative reads long."
        yield _section("Links", note, _table(tables.link_table(summary, _MOST_ROWS)))


def _small_charts(run: Run) -> Iterator[str]:
    size = (_HALF, 2.9)
    if run.summary.scores.total.scored:
        note = "The cumulative distribution (CDF) over all scored poses."
        yield _chart("Error distribution", note, run, charts.draw_distribution, size)
    if run.summary.links:
        note = "All links and epochs. The red bars hold the tails."
        yield _chart("Link residuals", note, run, charts.draw_residuals, size)
        if run.summary.scores.total.scored:
            size = (_WIDE, 0.7 + 0.2 * min(len(run.summary.links), 12))
        note = "Mean and standard deviation. Red is often rejected."
        yield _chart("Worst links", note, run, charts.draw_links, size)


def _figures(run: Run) -> str:
    cards = "".join(
        f'<div><dt>{_text(name)}</dt><dd class="value">{_text(value)}</dd>'
        f'<dd class="note">{_text(meaning)}</dd></div>'
        for name, value, meaning in tables.headline(run.summary)
    )
    return f'<dl class="figures">{cards}</dl>\n'


def _findings(run: Run) -> str:
    if run.findings:
        items = "".join(f"<li>{_text(finding)}</li>" for finding in run.findings)
        return f'<section class="fix"><h2>What to fix</h2><ol>{items}</ol></section>\n'
    caveat = "" if run.summary.scores.total.scored else " Without truth, accuracy is not measured."
    body = f"<p>Nothing stands out in this recording.{caveat}</p>"
    return f'<section class="fix none"><h2>What to fix</h2>{body}</section>\n'


def _settings(run: Run) -> str:
    given = [
        f"{spec.name} = {value}"
        for spec in run.settings.specs()
        if (value := getattr(run.settings, spec.name)) != spec.default
        and not (isinstance(value, float) and math.isnan(value))
    ]
    settings = ("Settings", ", ".join(given) or "the defaults")
    lines = [*tables.notes(run.summary), settings]
    return " ".join(f"{name}: {text.rstrip('.')}." for name, text in lines)


def _section(title: str, note: str, body: str, style: str = "") -> str:
    return f'<section{style}><h2>{title}</h2><p class="note">{note}</p>{body}</section>\n'


def _table(table: Table) -> str:
    def row(tag: str, cells: tuple[str, ...]) -> str:
        kinds = [' class="words"'] * table.words + [""] * (len(cells) - table.words)
        pairs = zip(kinds, cells, strict=True)
        return (
            f"<tr>{''.join(f'<{tag}{kind}>{_text(cell)}</{tag}>' for kind, cell in pairs)}</tr>\n"
        )

    body = "".join(row("td", tuple(cells)) for cells in table.rows)
    more = f'<p class="note">{table.omitted:,} more are in the output of --json.</p>'
    return (
        f'<div class="scroll"><table><thead>{row("th", table.header)}</thead>'
        f"<tbody>{body}</tbody></table></div>{more if table.omitted else ''}"
    )


def _chart(
    title: str, note: str, run: Run, draw: Callable[[Axes, Run], None], size: tuple[float, float]
) -> str:
    output = io.StringIO()
    with matplotlib.rc_context(), warnings.catch_warnings():
        drawing.use_plain_style()
        matplotlib.rcParams.update({"svg.fonttype": "none", "svg.hashsalt": title})
        figure = Figure(figsize=size, constrained_layout=True)
        draw(figure.add_subplot(), run)
        figure.savefig(output, format="svg")
    svg = output.getvalue()
    box = re.findall(r'viewBox="[^"]*"', svg)[0]
    marks = re.sub(r'<g id="[^"]*"', "<g", svg[svg.index("</metadata>") + len("</metadata>") :])
    marks = re.sub(r"\s+", " ", marks)
    svg = f'<svg {box} role="img" aria-label="{title}">{marks}'
    return _section(title, note, svg, ' class="wide"' if size[0] == _WIDE else "")


def _text(text: str) -> str:
    return escape(printable(text))
