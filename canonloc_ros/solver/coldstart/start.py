"""The cold start: which sensors need a search, which search, and when none is needed."""

from __future__ import annotations

import numpy as np

from canonloc_ros.arrays import Bools, Floats, Ints
from canonloc_ros.errors import InputError
from canonloc_ros.solver.coldstart.fit import Fit
from canonloc_ros.solver.coldstart.landmarks import align, landmark_layout
from canonloc_ros.solver.coldstart.network import DENSE, Network
from canonloc_ros.solver.coldstart.regions import search_regions
from canonloc_ros.solver.coldstart.search import Search
from canonloc_ros.solver.linear.incidence import sums
from canonloc_ros.solver.problem import Problem
from canonloc_ros.solver.robust import TRUSTED
from canonloc_ros.solver.seat import seat
from canonloc_ros.solver.threads import single_thread

WHOLE = 500  # sensors up to which a search of the whole network costs no more than one of regions
FEW = 0.02  # share of gross misfits that a fold explains as well as wrong links do
SNUG = 0.05  # in typical ranges; smaller misfits cannot hide a link that changes the basin


def cold_start(
    problem: Problem, *, robust: bool = False, seed: int = 0, search: bool = True
) -> Floats:
    """(n, d) the best local minimum of the cost that a search finds with no guess.

    If `robust`, links may be grossly wrong. Where some are, the result is a local minimum with
    those weighted down; where none is, of the cost itself. Only the ratios of the weights matter.
    What the ranges leave open is set arbitrarily but repeatably; a sensor with no link is put at
    the middle of the anchors. Without `search` it is the plain minimum from the first layout.
    """
    return _start(problem, robust, seed, search)[0]


def first_look(problem: Problem, seed: int = 0) -> tuple[Floats, bool]:
    """The plain minimum from the first layout, and whether no fold or wrong link can hide in it."""
    return _start(problem, False, seed, False)


def _start(problem: Problem, robust: bool, seed: int, search: bool) -> tuple[Floats, bool]:
    _check(problem)
    calm = True
    if not problem.weights.all():
        problem = problem.with_links(problem.weights > 0)
    middle = problem.anchors.mean(axis=0) if len(problem.anchors) else np.zeros(problem.dim)
    y = problem.pin(np.tile(middle, (problem.n, 1)))
    inner = problem.j < problem.n
    linked = np.bincount(np.append(problem.i[inner], problem.j[inner]), minlength=problem.n) > 0
    lone = ~linked & (np.bincount(problem.i, minlength=problem.n) > 0)
    with single_thread():
        if lone.any():
            part = _only(problem, lone)
            fit = Fit(Network(part, np.arange(part.n)))
            y[lone] = _solve_lone(fit, robust)
            calm = search or _snug(fit, y[lone])
        if linked.any():
            part = _only(problem, linked)
            fit = Fit(Network(part, part.parts()))
            y[linked] = _solve_linked(fit, robust, np.random.default_rng(seed), search)
            calm = search or (
                calm and fit.net.dense and _settled(fit, y[linked]) and _snug(fit, y[linked])
            )
    return y, calm


def _check(problem: Problem) -> None:
    for name in ("anchors", "ranges", "weights", "rise"):
        if not np.isfinite(getattr(problem, name)).all():
            raise InputError(f"the {name} of a cold start must be finite")
    if (problem.weights < 0).any():
        raise InputError("the weights of a cold start must not be negative")


def _only(problem: Problem, sensors: Bools) -> Problem:
    return problem if sensors.all() else problem.with_sensors(sensors)[0]


def _solve_lone(fit: Fit, robust: bool) -> Floats:
    """Sensors that hear anchors only: each has a best place and a mirror image."""
    net = fit.net
    nowhere, sensors = np.zeros((net.n, net.dim)), np.arange(net.n)
    plain = fit.polish(seat(net.problem, nowhere, sensors).places[:, 0], converge=True)
    if not robust or _snug(fit, plain):
        return plain
    fit.robust = True
    for _ in range(4):
        before = fit.noise
        noise = 0.5 * before * net.typical**0.5  # too wide a loss would keep a wrong link
        y = seat(net.problem, nowhere, sensors, robust=True, noise=noise).places[:, 0]
        fit.calibrate(y)
        if fit.noise > 0.8 * before:
            break
    return fit.polish(y, converge=True) if fit.gross(y).any() else plain


def _solve_linked(fit: Fit, robust: bool, rng: np.random.Generator, search: bool) -> Floats:
    net, dense = fit.net, fit.net.dense
    points = align(net, landmark_layout(net, 3 * net.dim if dense else 12, rng), rng)
    y = fit.springs.attach(points)
    y = fit.polish(fit.springs.relax(y, 6 if dense else 30), converge=dense)
    fit.calibrate(y)
    if not search or (dense and _settled(fit, y) and (not robust or _snug(fit, y))):
        return y
    if not robust:
        return fit.polish(_search(fit, y, rng), converge=True)
    if net.n > WHOLE and fit.noise < SNUG * net.unit and fit.gross(y).mean() < 0.1 * FEW:
        y = fit.polish(_search(fit, y, rng), converge=True)  # among so many, a wrong link shows
        fit.calibrate(y)
        if not fit.gross(y).any():
            return y
    yielded = _yield(fit, y)
    if dense and _settled(fit, yielded):
        return fit.polish(yielded, converge=True) if fit.gross(yielded).any() else y
    return _robust_search(fit, y, yielded, rng)


def _robust_search(fit: Fit, y: Floats, yielded: Floats, rng: np.random.Generator) -> Floats:
    """A fold and a wrong link look alike, so try the likelier cause first, then the other."""
    clean_first = not _has_wrong_links(fit, yielded)
    if not clean_first:
        yielded = _search(fit, yielded, rng)
        if _has_wrong_links(fit, yielded):
            return fit.polish(yielded, converge=True)
    fit.robust = False
    plain = fit.polish(_search(fit, y if clean_first else fit.polish(yielded), rng), converge=True)
    if _snug(fit, plain):
        return plain
    again = _yield(fit, plain)
    if not fit.gross(again).any():
        return plain
    if clean_first:
        return fit.polish(_search(fit, again, rng), converge=True)
    return fit.polish(min(again, yielded, key=lambda z: fit.scores(z).sum()), converge=True)


def _has_wrong_links(fit: Fit, y: Floats) -> bool:
    """Gross misfits are too many for a fold, or one stands alone between well-held points."""
    net = fit.net
    firm = (net.at_points(fit.trust(y) < TRUSTED) == 1) & (net.degrees > 4 * net.dim)
    alone = fit.gross(y, severity=1.5) & firm[net.i] & firm[net.j]
    return bool(fit.gross(y).mean() > FEW or alone.any())


def _yield(fit: Fit, y: Floats) -> Floats:
    """Turn to the bounded loss, and let the links that do not fit give way."""
    fit.robust = True
    for first in (0.4, 0.0, 0.0):
        fit.calibrate(y)
        y = fit.springs.relax(y, 30 if first else 15, fit.give(first))
    return fit.tighten(y)


def _snug(fit: Fit, y: Floats) -> bool:
    """No link of a plain fit is far enough off to be taken for a wrong one."""
    fit.calibrate(y)
    net = fit.net
    if fit.gross(y).any():
        return False
    # Among many links a wrong one cannot hide by dragging the fit with it.
    many = net.degrees[: net.n].min() >= 4 * net.dim and fit.noise < SNUG * net.unit
    return bool(many or np.abs(net.problem.misfits(y)).max() < SNUG * net.unit)


def _settled(fit: Fit, y: Floats) -> bool:
    """Nothing is strained, and no sensor or part hangs on points so flat that it could flip."""
    net = fit.net
    held = fit.trust(y) > TRUSTED
    degrees = net.at_points(held)
    if fit.noise > SNUG * net.unit or degrees[: net.n].min() <= net.dim + fit.robust:
        return False
    if fit.strained(y).any() or (2 * degrees <= net.degrees).any():
        return False
    points, anchors = net.points(y), np.arange(net.n, net.size)
    sensor, other = np.append(net.i[held], net.j[held]), np.append(net.j[held], net.i[held])
    weak = (sensor < net.n) & (degrees[sensor] < DENSE * net.dim)
    groups = np.append(net.parts[anchors], net.part_count + sensor[weak])
    return _least_thickness(groups, points[np.append(anchors, other[weak])]) > 10.0 * fit.noise


def _least_thickness(groups: Ints, points: Floats) -> float:
    """The least root sum of squared heights of a group's points over their best plane."""
    groups, counts = np.unique(groups, return_inverse=True, return_counts=True)[1:]
    offsets = points - (sums(groups, points, len(counts)) / counts[:, None])[groups]
    moments = sums(groups, offsets[:, :, None] * offsets[:, None], len(counts))
    return float(np.abs(np.linalg.eigvalsh(moments)[:, 0]).min(initial=np.inf)) ** 0.5


def _search(fit: Fit, y: Floats, rng: np.random.Generator) -> Floats:
    if fit.net.n > WHOLE:
        return search_regions(fit, y, rng)
    return Search(fit, y, rng).run(patient=not fit.net.dense)
