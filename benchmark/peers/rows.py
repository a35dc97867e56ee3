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
SIZES = {  # scene, noise, seeds, steps
    "200": ("paper200", 0.001, 3, 20),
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
    rounds: int = 0  # in which the solvers are timed again by turns


def _both(solver: str) -> list[Entry]:
    plain = Entry("canonloc, no CHOLMOD", solver, environment={"CANONLOC_CHOLMOD": "0"})
    return [Entry("canonloc", solver), plain]


def _helped(*entries: Entry) -> list[Entry]:
    return [replace(e, label=f"{e.label}, from a good guess", guided=True) for e in entries]


def _converged(n: int) -> list[Entry]:
    """To the tracker's tolerance, with Ceres on its faster back end for this size."""
    options = {"linear": "eigen" if n < 5000 else "cholmod", "strategy": "lm-wide", "cap": 50}
    return [
        Entry("canonloc, converged", "own.Warm", options={"tolerance": 1e-4}),
        Entry("Ceres, converged", CERES.solver, options=options | {"tolerance": 1e-4}),
    ]


def _warm(kind: str, churn: float, quick: bool) -> Iterator[Row]:
    for size, (scene, noise, seeds, steps) in SIZES.items():
        entries = [*_both("own.Warm"), CERES, SCIPY]
        if not churn:  # GTSAM is never the fastest, and a change of links costs a peer nothing
            entries += [GTSAM, *_converged(int(size))]
        if size == "200":
            entries.insert(2, Entry("canonloc, whole tracker step", "own.Tracking"))
        if size == "10000" and quick:
            continue
        make = partial(
            networks.moving, scene, steps=5 if quick else steps, churn=churn, noise=noise
        )
        title = "Warm update" + (f", {churn:.0%} of the links replaced" if churn else "")
        yield Row(kind + size, title, "warm", make, seeds, entries, rounds=0 if quick else 9)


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
    for n, solvers in ((10_000, entries[:2]), (100_000, entries[:1])):
        make = partial(networks.still, "uniform", sensors=n)
        yield Row(f"scale{n}", "Cold start at mean degree 16", "cold", make, 1, solvers, limit=600)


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


def all_rows(data: Path, quick: bool) -> list[Row]:
    rows = [*_warm("warm", 0.0, quick), *_warm("churn", 0.01, quick), *_cold(quick)]
    entries = [STATIC, CERES, GNC, *_helped(CERES, GNC, SCIPY)]
    make = partial(networks.still, "uniform", degree=15, outliers=0.1)
    rows.append(Row("outliers", "10% of the links wrong", "robust", make, 3, entries, margin=1.5))
    entries = [STATIC, CERES, GTSAM, GNC, SCIPY, *_helped(CERES)]
    for name, settings in REAL.items():
        make = partial(networks.real, data / "sets" / name, **settings)
        rows.append(Row(f"real-{name}", "Real ranges", "robust", make, 10, entries))
    rows += _proofs(quick)
    return [replace(row, seeds=1) for row in rows] if quick else rows
