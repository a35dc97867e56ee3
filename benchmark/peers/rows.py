"""The rows of the comparison: which solvers meet on which networks."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

from benchmark.peers import networks
from benchmark.peers.contest import Entry
from benchmark.peers.contract import Network

CERES = Entry("Ceres", "ceres_peer.Ceres")
GTSAM = Entry("GTSAM", "gtsam_peer.Local")
GNC = Entry("GTSAM GNC", "gtsam_peer.Gnc")
SCIPY = Entry("SciPy", "scipy_peer.LeastSquares")
STATIC = Entry("canonloc", "own.Static")
STEP = Entry("canonloc", "own.Tracking")
SIZES = {  # scene, noise, seeds, steps
    "200": ("paper200", 0.001, 5, 20),
    "1000": ("sparse1000", 0.01, 3, 20),
    "10000": ("sparse10000", 0.01, 1, 8),
}
REAL = {"trento_plant": {"dim": 2}, "cloves_hall": {}, "uib_sport": {}, "ghent_iiot19": {}}


@dataclass(frozen=True)
class Row:
    name: str
    title: str
    task: str
    networks: Callable[..., Iterator[Network]]  # of a seed
    seeds: int
    entries: list[Entry]  # the first is the one that the others are compared with
    margin: float = 1.05
    limit: int = 120  # seconds for one process


def _both(solver: str) -> list[Entry]:
    plain = Entry("canonloc, no CHOLMOD", solver, environment={"CANONLOC_CHOLMOD": "0"})
    return [Entry("canonloc", solver), plain]


def _helped(*entries: Entry) -> list[Entry]:
    return [replace(e, label=f"{e.label}, from a good guess", guided=True) for e in entries]


def _earlier(entry: Entry, tree: Path | None) -> list[Entry]:
    return [replace(entry, label="canonloc, --against", tree=tree)] if tree else []


def _fixed_lag(kind: str, noise: float) -> list[Entry]:
    """At the least lag that is accurate enough, and at about that of canonloc's window."""
    fastest, options = Entry("GTSAM fixed lag", f"fixed_lag.{kind}"), {"noise": noise, "lag": 1.0}
    return [fastest, replace(fastest, label="GTSAM, 1 s of lag", cases=1, options=options)]


def _steps(quick: bool, tree: Path | None) -> Iterator[Row]:
    """The whole step against a tracker of GTSAM's, and against Ceres's bare solve."""
    room, steps = {"sensors": 1, "anchors": 4, "size": 10.0}, 30 if quick else 100
    points, robot = _fixed_lag("Points", 0.03), _fixed_lag("Robot", 0.04)
    for name, site in (("tag", room), ("12", {"sensors": 12}), ("50", {"sensors": 50})):
        make, entries = partial(networks.tracked, steps=steps, **site), _earlier(STEP, tree)
        yield Row(f"track-{name}", "Whole step", "track", make, 5, [STEP, *entries, *points])
    make = partial(networks.tracked, steps=steps, odometry=True, **room)
    yield Row("track-odometry", "Whole step of a robot", "track", make, 5, [STEP, *robot])
    less = replace(STEP, label="canonloc, less its proof", options={"certificate": "not timed"})
    for name, churn in (("step200", 0.0), ("step200-churn", 0.01)):
        title = "Whole step against a bare solve" + _replaced(churn)
        entries = [STEP, less, *_earlier(STEP, tree), CERES]
        yield Row(name, title, "step", _moving("200", churn, quick), SIZES["200"][2], entries)


def _replaced(churn: float) -> str:
    return f", {churn:.0%} of the links replaced" if churn else ""


def _moving(size: str, churn: float, quick: bool) -> Callable[..., Iterator[Network]]:
    scene, noise, _, steps = SIZES[size]
    return partial(networks.moving, scene, steps=5 if quick else steps, churn=churn, noise=noise)


def _warm(kind: str, churn: float, quick: bool) -> Iterator[Row]:
    entries = [*_both("own.Warm"), CERES]
    if not churn:  # these are never the fastest, and a change of links costs a peer nothing
        entries += [replace(entry, cases=1) for entry in (GTSAM, SCIPY)]
    for size in list(SIZES)[: 2 if quick else 3]:
        title, make = "Converged warm solve" + _replaced(churn), _moving(size, churn, quick)
        yield Row(kind + size, title, "warm", make, SIZES[size][2], entries, limit=600)


def _static(quick: bool, tree: Path | None) -> Iterator[Row]:
    entries = [STATIC, *_earlier(STATIC, tree)]
    make = partial(networks.still, "sparse1000")
    yield Row("static1000", "Whole static solve", "robust", make, 3, entries)
    for n in () if quick else (10_000, 100_000):
        make, title = partial(networks.still, "uniform", sensors=n), "Whole static solve"
        yield Row(f"static{n}", title, "robust", make, 1, entries, limit=900)


def _cold(quick: bool) -> Iterator[Row]:
    entries = [*_both("own.Cold"), CERES, GTSAM, SCIPY]
    relaxations = [Entry("SDP, then SciPy", "sdp_peer.Refined", cases=1)]
    relaxations += [Entry("SDP", "sdp_peer.Relaxation", cases=1)] * (not quick)
    make = partial(networks.still, "paper200")
    yield Row("cold200", "Cold start", "cold", make, 10, entries + relaxations)
    if quick:
        return
    yield Row(
        "cold1000", "Cold start", "cold", partial(networks.still, "sparse1000"), 3, entries[:3]
    )


def _proofs(quick: bool) -> Iterator[Row]:
    entries = [Entry("canonloc", "own.Certified"), Entry("GTSAM staircase", "gtsam_peer.Staircase")]
    for scene, seeds in (("room", 5), ("paper200", 1))[: 1 if quick else 2]:
        make, name = partial(networks.still, scene), f"certify-{scene}"
        yield Row(name, "Cold start and certificate", "certify", make, seeds, entries, limit=30)
    entries = [*entries, Entry("SDP", "sdp_peer.Relaxation")]
    entries.append(Entry("SDP, then SciPy", "sdp_peer.Refined"))
    for sensors, noise, seeds in () if quick else ((50, 0.02, 3), (200, 0.01, 1)):
        title = f"Cold start and certificate at a noise of {noise:.0%} of the radio range"
        make = partial(networks.noisy, sensors, 20, noise)
        yield Row(f"certify-noisy{sensors}", title, "certify", make, seeds, entries)


def all_rows(data: Path, quick: bool, tree: Path | None = None) -> list[Row]:
    """`tree` is an earlier checkout to compare with."""
    rows = [*_steps(quick, tree), *_warm("warm", 0.0, quick), *_warm("churn", 0.01, quick)]
    rows += [*_cold(quick), *_static(quick, tree)]
    entries = [STATIC, CERES, GNC, *_helped(CERES, GNC, SCIPY)]
    make = partial(networks.still, "uniform", degree=15, outliers=0.1)
    rows.append(Row("outliers", "10% of the links wrong", "robust", make, 3, entries, margin=1.5))
    entries = [STATIC, *_earlier(STATIC, tree), CERES, GTSAM, GNC, SCIPY, *_helped(CERES)]
    for name, settings in REAL.items():
        make = partial(networks.real, data / "sets" / name, **settings)
        rows.append(Row(f"real-{name}", "Real ranges", "robust", make, 10, entries))
    rows += _proofs(quick)
    return [replace(row, seeds=1) for row in rows] if quick else rows
