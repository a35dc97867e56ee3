"""canonloc against Ceres, GTSAM, SciPy and the SDP relaxation, at equal accuracy.

python -m benchmark.speed [--quick] [--list] [--against TREE] [--solver TEXT] [ROW ...]
"""

from __future__ import annotations

import argparse
import os
import pickle
import platform
import sys
import tempfile
import time
from collections.abc import Iterator
from importlib import metadata
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_info

from benchmark.honesty import print_table
from benchmark.peers import ceres_peer, replays
from benchmark.peers.contest import Job, Outcome, compete, retime
from benchmark.peers.contract import SEQUENCES, Case, Unavailable
from benchmark.peers.rows import Row, all_rows
from benchmark.real_static import DATA, SOURCES

FIRST = 500  # no constant of canonloc was chosen on the seeds from here on
COLUMNS = "Solver, Time ms, Times canonloc's, Peak MB, RMSD, Of reference, Successes, Settings"


def describe_machine() -> Iterator[str]:
    lines = Path("/proc/cpuinfo").read_text().splitlines()
    names = [line.partition(":")[2].strip() for line in lines if line.startswith("model name")]
    yield f"{(names or [platform.machine()])[0]}, {os.cpu_count()} cores; CPU time on one thread"
    versions = [f"Python {platform.python_version()}"]
    for package in ("numpy", "scipy", "cvxopt", "gtsam", "cvxpy", "scs"):
        try:
            versions.append(f"{package} {metadata.version(package)}")
        except metadata.PackageNotFoundError:
            versions.append(f"no {package}")
    yield ", ".join(versions)
    libraries = [library for library in threadpool_info() if library["user_api"] == "blas"]
    kernels = {f"{b['internal_api']} {b['version']} {b.get('architecture', '')}" for b in libraries}
    yield "BLAS in Python: " + ", ".join(sorted(kernels))
    try:
        yield ceres_peer.version()
    except Unavailable as error:
        yield f"no Ceres: {error}"


def write_cases(row: Row, folder: Path, first: int = 0) -> tuple[Case, ...]:
    cases = []
    for seed in range(first, first + row.seeds):
        files = []
        for step, network in enumerate(row.networks(seed=seed)):
            files.append(folder / f"{seed}-{step}")
            files[-1].write_bytes(pickle.dumps(network))
        cases.append(Case(tuple(files), seed))
    return tuple(cases)


def _figure(value: float) -> str:
    return f"{value:,.0f}" if value >= 100 else f"{value:.3g}"


def _cells(outcome: Outcome, ours: Outcome | None) -> list[str]:
    return [
        _figure(1e3 * outcome.time),
        _figure(outcome.time / ours.time) if ours else "",
        f"{outcome.peak:,.0f}",
        f"{np.median(outcome.errors):.3g}",
        _figure(float(np.median(np.divide(outcome.errors, outcome.references)))),
        f"{outcome.successes} of {len(outcome.seconds)}",
        ", ".join(v if isinstance(v, str) else f"{k} {v:g}" for k, v in outcome.options.items()),
    ]


def table(
    row: Row, cases: tuple[Case, ...], solvers: list[str], rounds: int
) -> Iterator[list[str]]:
    yield COLUMNS.split(", ")
    chosen: dict[str, tuple[Job, Outcome]] = {}
    skipped = []
    for entry in row.entries:
        if solvers and not any(text.lower() in entry.label.lower() for text in solvers):
            continue
        job = Job(entry, row.task, cases[: entry.cases], row.margin)
        try:
            chosen[entry.label] = job, compete(job, row.limit)
        except Unavailable as error:
            skipped.append([entry.label, *[""] * 6, f"skipped: {error}"])
    rounds = rounds if row.task in SEQUENCES else 0
    outcomes = dict(zip(chosen, retime([*chosen.values()], rounds, row.limit), strict=True))
    for label, outcome in outcomes.items():
        yield [label, *_cells(outcome, outcomes.get(row.entries[0].label))]
    yield from skipped


def run(row: Row, solvers: list[str], first_seed: int, rounds: int) -> None:
    print(f"### {row.name}: {row.title}\n")
    with tempfile.TemporaryDirectory() as folder:
        try:
            cases = write_cases(row, Path(folder), first_seed)
        except Unavailable as error:
            print(f"Skipped: {error}.\n")
            return
        first, source = next(cases[0].networks()), SOURCES.get(row.name.removeprefix("real-"))
        print(f"{first.n:,} sensors, {len(first.i):,} links.", end=" ")
        print(f"Measured by {source}.\n" if source else f"{first.scored.sum():,} are scored.\n")
        print_table(table(row, cases, solvers, rounds))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("rows", nargs="*", metavar="ROW", help="a row's name, or its beginning")
    parser.add_argument("--quick", action="store_true", help="one seed and no large network")
    parser.add_argument("--list", action="store_true", help="name the rows and stop")
    parser.add_argument("--solver", action="append", default=[], help="only those named like this")
    parser.add_argument("--first", type=int, default=FIRST, metavar="N", help="the first seed")
    parser.add_argument("--rounds", type=int, default=3, metavar="N", help="of timing a sequence")
    parser.add_argument("--against", type=Path, metavar="TREE", help="an earlier checkout")
    parser.add_argument("--data", type=Path, default=DATA, help="the folder that holds sets/")
    args = parser.parse_args()
    tree = args.against and args.against.resolve()
    if tree and not (tree / "canonloc_ros" / "__init__.py").is_file():
        parser.error(f"{tree} is no checkout of canonloc")
    rows = {row.name: row for row in all_rows(args.data, args.quick, tree)}
    titles = {name: row.title for name, row in rows.items()} | {"eval": replays.TITLE}
    if args.first < 0:
        parser.error("--first must not be negative")
    names: list[str] = []
    for text in args.rows or [""]:
        found = [text] if text in titles else [name for name in titles if name.startswith(text)]
        if not found:
            parser.error(f"no row begins with {text!r}; the rows are {', '.join(titles)}")
        names += found
    if args.list:
        print("\n".join(f"{name:20}{titles[name]}" for name in names))
        return
    print("".join(f"- {line}\n" for line in describe_machine()))
    for name in dict.fromkeys(names):
        began = time.monotonic()
        if name in rows:
            run(rows[name], args.solver, args.first, 0 if args.quick else args.rounds)
        else:
            print(f"### {name}: {titles[name]}\n")
            print_table(replays.table(args.first, args.quick, tree))
        print(f"{name} took {time.monotonic() - began:.0f} s", file=sys.stderr)


if __name__ == "__main__":
    main()
