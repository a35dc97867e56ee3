"""A static solution for people: positions first, and what is proved last."""

from __future__ import annotations

import heapq
import math
from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping
from statistics import median
from typing import Any

from canonloc_ros.cli.terminal import print_fields, print_heading, print_list, print_table
from canonloc_ros.evaluation.text import MISSING, Table, counted, dropped, number, percent
from canonloc_ros.sources.names import listing

_WORST_LINKS, _MOST_REJECTED, _MOST_ANCHORS, _MOST_REASONS = 5, 20, 12, 20
Document = Mapping[str, Any]


def print_solution(document: Document) -> None:
    counts = [counted(len(document[f"{noun}s"]), noun) for noun in ("node", "anchor", "link")]
    print(f"{', '.join(counts)} used; solved in {document['dim']}-D")
    print_heading("Nodes (m)")
    print_table(_nodes(document))
    print_list("Notes on nodes", _reasons(document))
    for title, table in (("Anchors", _anchors(document)), ("Worst links", _links(document))):
        if table.rows:
            print_heading(f"{title} (m; the residual is distance minus range)")
            print_table(table)
    print_heading("What is proved (four separate claims)")
    print_fields(_statements(document))
    print_heading("Run")
    print_fields(_details(document))
    print_list("What to fix", document["advice"])


def _sigma(node: Document) -> float | None:
    rows = node["covariance"]
    return math.sqrt(max(sum(row[k] for k, row in enumerate(rows)), 0.0)) if rows else None


def _nodes(document: Document) -> Table:
    nodes, dim = document["nodes"], document["dim"]
    scale = median([sigma for node in nodes.values() if (sigma := _sigma(node))] or [1.0])
    decimals = min(max(1 - math.floor(math.log10(scale)), 3), 9)
    rows = []
    for name, node in nodes.items():
        position = [f"{round(x, decimals) + 0.0:.{decimals}f}" for x in node["position"] or ()]
        radius = node["radius"] if node["position"] and node["verdict"] == "bounded" else None
        position = position or [MISSING] * dim
        figures = map(number, (_sigma(node), radius, document["offsets"].get(name)))
        proved = node["within_ellipse"] and node["verdict"] != "certified"
        rows.append(
            (name, node["status"], "in ellipse" if proved else node["verdict"], *position, *figures)
        )
    header = ("Node", "Geometry", "Optimum", *"xyz"[:dim], "Sigma", "Radius", "Offset")
    return Table(header, rows, words=3).compact()


def _reasons(document: Document) -> Iterator[str]:
    groups = defaultdict(list)
    for name, node in document["nodes"].items():
        if node["reason"]:
            groups[node["status"] == "localized", node["status"], node["reason"]].append(name)
    ordered = sorted(groups.items(), key=lambda item: item[0][0])
    for (_, status, reason), names in ordered[:_MOST_REASONS]:
        yield f"{listing(names)} ({status}): {reason}"
    if len(groups) > _MOST_REASONS:
        yield f"({len(groups) - _MOST_REASONS:,} more in --json)"


def _anchors(document: Document) -> Table:
    anchors = list(document["anchors"].items())
    anchors.sort(key=lambda item: -(item[1]["residual_rms"] or 0.0))
    rows = [
        (
            name,
            str(anchor["links"]),
            str(anchor["rejected"]),
            *map(number, (anchor["residual"], anchor["residual_rms"])),
            number(document["offsets"].get(name)),
        )
        for name, anchor in anchors[:_MOST_ANCHORS]
    ]
    header = ("Anchor", "Links", "Rejected", "Residual", "RMS", "Offset")
    return Table(header, rows, omitted=len(anchors) - len(rows)).compact()


def _links(document: Document) -> Table:
    links = [link for link in document["links"] if math.isfinite(link["residual"])]
    rejected = sum(link["rejected"] for link in links)
    worst = heapq.nlargest(
        min(max(rejected, _WORST_LINKS), _MOST_REJECTED),
        links,
        key=lambda link: (link["rejected"], abs(link["residual"]) / link["sigma"]),
    )
    rows = [
        (
            link["from"],
            link["to"],
            "rejected" if link["rejected"] else "used",
            number(link["range"], digits=4),
            *map(number, (link["residual"], link["sigma"])),
            f"{link['trust']:.2f}",
        )
        for link in worst
    ]
    header = ("From", "To", "State", "Range", "Residual", "Sigma", "Trust")
    return Table(header, rows, words=3, omitted=len(links) - len(rows))


def _statements(document: Document) -> Iterator[tuple[str, str]]:
    yield "Step", _step(document["step"])
    optimality = document["optimality"]
    yield "Ranges alone", f"{optimality['verdict']}: {optimality['reason']}"
    if document["links"] and math.isfinite(optimality["cost"]):
        yield from (("", line) for line in _evidence(document))
    yield (
        "Fit",
        _fit(document["fit"], bool(document["advice"])) if document["links"] else "untested",
    )
    statuses = Counter(node["status"] for node in document["nodes"].values())
    yield "Geometry", ", ".join(f"{count:,} {name}" for name, count in statuses.most_common())


def _evidence(document: Document) -> Iterator[str]:
    optimality = document["optimality"]
    figures = [
        f"cost {number(optimality['cost'], digits=6)}",
        f"lower bound {number(optimality['lower_bound'], digits=6)}",
        f"gap {number(optimality['gap'])}",
        f"tolerance {number(optimality['tolerance'])}",
        f"smallest eigenvalue {number(optimality['eigenvalue'])}",
    ]
    yield ", ".join(figures)
    bounded = [node for node in document["nodes"].values() if node["verdict"] == "bounded"]
    if radii := [node["radius"] for node in bounded if math.isfinite(node["radius"])]:
        reach = f"median {number(median(radii), 'm')}, largest {number(max(radii), 'm')}"
        yield f"the global optimum lies within each node's radius: {reach}"
    if optimality["verdict"] != "certified":
        share = percent(optimality["within_ellipse"])
        yield f"the global optimum is proved within the 95 % ellipse of {share} of the nodes"
    yield f"covers {optimality['covers']}"


def _step(step: Document | None) -> str:
    if step is None:
        return "none: the perturbed dual had nothing to solve"
    claim = "optimal" if step["optimal"] else "not proved optimal"
    figures = f"rho {number(step['rho'])}, {counted(step['iterations'], 'iteration')}"
    return f"{claim} given the perturbation: a local claim ({figures}, {step['stop']})"


def _fit(fit: Document, advice: bool) -> str:
    relative = f" and {number(100 * fit['sigma_relative'], '%')} of the range"
    noise = number(fit["sigma"], "m") + (relative if fit["sigma_relative"] else "")
    source = "estimated from the residuals" if fit["estimated"] else "as given"
    test = f"chi-square {number(fit['chi_square'])} on {fit['redundancy']:,.0f} degrees of freedom"
    hint = ' (see "What to fix")' if fit["verdict"] == "poor" and advice else ""
    return f"{fit['verdict']}{hint}: {test}; noise {noise}, {source}"


def _details(document: Document) -> Iterator[tuple[str, str]]:
    if document["frame"]:
        yield "Frame", document["frame"]
    if document["dropped"]:
        yield "Dropped", dropped(document["dropped"])
    seconds = document["seconds"]
    yield "Time", f"{seconds['solve']:.3f} s to solve, {seconds['certify']:.3f} s to certify"
