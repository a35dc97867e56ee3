"""Finds a solver's best settings for a row, then measures it in a process of its own.

One rule picks the settings of every solver: the most successes, then the least time. Where no
setting succeeds, the least error.
"""

from __future__ import annotations

import importlib
import math
import os
import pickle
import subprocess
import sys
import tempfile
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from benchmark.peers.contract import SEQUENCES, Case, Ladder, Options, Solver, Unavailable

# CHOLMOD asks OpenMP for its own number of threads, which only the limit overrules.
ONE_THREAD = {"OPENBLAS_NUM_THREADS": "1", "MKL_NUM_THREADS": "1", "OMP_THREAD_LIMIT": "1"}
SERVE = (  # canonloc comes from the given tree, and the benchmark from this one
    "import sys; sys.path.insert(0, sys.argv[2]); import canonloc_ros; del sys.path[0]; "
    f"import {__name__} as contest; contest.serve()"
)
LARGE = 5000  # sensors
QUICK = 0.1  # s; a solve that is slower is timed again in the first round alone
SAMPLE = {"track": 40, "step": 4, "warm": 3}  # networks of a sequence that a search sees
FINALISTS = 3  # methods that go on from the sample of a sequence to the whole row
HOPELESS = 3.0  # a method is dropped once it is this many times slower than a surer one


@dataclass(frozen=True)
class Entry:
    label: str
    solver: str  # module.Class in this folder
    guided: bool = False  # starts from a good guess, and not at random
    environment: dict[str, str] = field(default_factory=dict)
    cases: int | None = None  # only the first so many, for a slow solver
    options: Options | None = None  # fixed, in place of the search
    tree: Path | None = None  # another checkout, whose canonloc is run


@dataclass(frozen=True)
class Job:
    entry: Entry
    task: str
    cases: tuple[Case, ...]
    margin: float  # a success has at most this many times the reference's RMSD


@dataclass(frozen=True)
class Outcome:
    """Per case: the mean time of a solve, and the RMSD of the solver and of the reference."""

    options: Options
    seconds: list[float]
    errors: list[float]
    references: list[float]
    successes: int
    peak: float  # MB

    @property
    def time(self) -> float:
        return float(np.median(self.seconds))

    @property
    def sufficient(self) -> bool:
        return self.successes == len(self.seconds)

    @property
    def rank(self) -> tuple[int, float]:
        second = self.time if self.successes else float(np.median(self.errors))
        return -self.successes, second


def _solver(job: Job) -> type[Solver]:
    module, name = job.entry.solver.split(".")
    try:
        return getattr(importlib.import_module(f"benchmark.peers.{module}"), name)
    except ModuleNotFoundError as error:
        raise Unavailable(f"{error.name} is not installed (pip install {error.name})") from None


def _run_case(job: Job, case: Case, options: Options) -> tuple[float, float, float, float]:
    """Each solve of a sequence starts from the solver's own last result."""
    solver, figures, positions = _solver(job)(options), [], None
    for network in case.networks():
        if positions is None:
            draw = network.good_guess if job.entry.guided else network.random_start
            positions = network.reference if job.task in SEQUENCES else draw(case.seed)
            if job.task in SEQUENCES and network.n > LARGE and not solver.remembers:
                continue  # warming up would take long and change nothing
        found, seconds = solver.solve(network, positions)
        positions = np.where(np.isfinite(found), found, positions)
        errors = network.square_error(found), network.square_error(network.reference)
        figures.append((seconds, *errors))
    seconds, error, reference = np.mean(figures[-max(len(case.files) - 1, 1) :], axis=0)
    error = math.sqrt(error) if math.isfinite(error) else math.inf
    return float(seconds), error, math.sqrt(reference), solver.finish()


def measure(job: Job, options: Options) -> Outcome:
    figures = [_run_case(job, case, options) for case in job.cases]
    seconds, errors, references, peaks = map(list, zip(*figures, strict=True))
    successes = int(np.sum(np.array(errors) <= job.margin * np.array(references)))
    return Outcome(options, seconds, errors, references, successes, max(peaks))


def search(job: Job) -> list[Ladder]:
    """The best ladders on a sample of the work, each from its best rung on, best first."""
    n = next(job.cases[0].networks()).n
    ladders = _solver(job).ladders(job.task, n)
    if len(ladders) == 1:
        return ladders
    every = n <= 50 and job.task not in SEQUENCES
    sample = job.cases[: None if every else 3 if job.task == "cold" and n <= 500 else 1]
    length = 2 if n > LARGE else SAMPLE.get(job.task)
    sample = tuple(replace(case, files=case.files[:length]) for case in sample)
    final, job = sample == job.cases, replace(job, cases=sample)
    found: list[tuple[Outcome, Ladder]] = []
    for ladder in ladders:
        tried = []
        for rung, options in enumerate(ladder):
            outcome = measure(job, options)
            tried.append((outcome, [options] if final else ladder[rung:]))
            if outcome.sufficient or any(_beats(other, outcome) for other, _ in found):
                break
        found.append(min(tried, key=lambda pair: pair[0].rank))
    found.sort(key=lambda pair: pair[0].rank)
    return [ladder for _, ladder in found[: 1 if job.task == "warm" else FINALISTS]]


def _beats(best: Outcome, other: Outcome) -> bool:
    """Whether more effort than `other` spent cannot pay."""
    return best.successes > 0 and other.time > best.time * (1.0 if best.sufficient else HOPELESS)


def compete(job: Job, limit: int) -> Outcome:
    """Raises Unavailable if the solver is missing, fails, or outlasts `limit` seconds."""
    fixed = job.entry.options
    best: Outcome | None = None
    for ladder in _apart(job, None, limit) if fixed is None else [[fixed]]:
        for options in ladder:
            outcome = _apart(job, options, limit)
            best = min(best or outcome, outcome, key=lambda tried: tried.rank)
            if outcome.sufficient or _beats(best, outcome):
                break
        assert best is not None
        if job.task not in SEQUENCES or (best.sufficient and best.time > QUICK):
            break
    assert best is not None
    return best


def retime(chosen: list[tuple[Job, Outcome]], rounds: int, limit: int) -> list[Outcome]:
    """Each case's median time over rounds in which the solvers take turns.

    A machine's speed drifts over seconds, which a ratio of two single runs would take for a lead.
    The run that chose the settings is left out, since it may have won by luck.
    """
    times: list[list[list[float]]] = [[] for _ in chosen]
    for turn in range(rounds):
        for (job, outcome), found in zip(chosen, times, strict=True):
            if outcome.time <= QUICK or not turn:
                found.append(_apart(job, outcome.options, limit).seconds)
    return [
        replace(outcome, seconds=np.median(found, axis=0).tolist()) if found else outcome
        for (_, outcome), found in zip(chosen, times, strict=True)
    ]


def _apart(job: Job, options: Options | None, limit: int) -> Any:
    """`measure`, or without options `search`, in a new process."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "job"
        path.write_bytes(pickle.dumps((job, options)))
        try:  # a limit on CPU time would make the CPU clock tick in whole milliseconds
            process = subprocess.run(
                [sys.executable, "-c", SERVE, str(path), str(job.entry.tree or ".")],
                cwd=Path(__file__).parents[2],
                env=os.environ | ONE_THREAD | job.entry.environment,
                capture_output=True,
                text=True,
                timeout=limit,
            )
        except subprocess.TimeoutExpired:
            raise Unavailable(f"not finished after {limit} s") from None
        if process.returncode:
            complaint = process.stderr.strip().rpartition("\n")[2]
            raise Unavailable(complaint or f"ended with status {process.returncode}")
        return pickle.loads(path.read_bytes())


def serve() -> None:
    path = Path(sys.argv[1])
    job, options = pickle.loads(path.read_bytes())
    try:
        path.write_bytes(pickle.dumps(search(job) if options is None else measure(job, options)))
    except Unavailable as error:
        sys.exit(str(error))
