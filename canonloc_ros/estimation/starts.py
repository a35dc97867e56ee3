"""Places to start a lone node from, with no guess."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from canonloc_ros.arrays import Bools, Floats
from canonloc_ros.model.noise import ASSUMED, PRIOR_FREEDOM
from canonloc_ros.model.tail import LONG, SHORT
from canonloc_ros.solver.geometry.result import FITS
from canonloc_ros.solver.problem import Problem
from canonloc_ros.solver.seat import seat

# Offsets that are tried, as shares of the shortest range. The descent finds those in between.
OFFSETS = np.array([-0.5, 0.5, 0.9])
SAME = 5.0 * ASSUMED  # in typical ranges: starts this close end in the same place
MOST = 4  # starts that are worth a hypothesis each


@dataclass(frozen=True, eq=False)
class Start:
    positions: Floats  # (n, d)
    trusted: Bools  # (m,) of the problem's links


def seated(problem: Problem, masks: Bools, offsets: Floats) -> Floats:
    """(k, 2, d) both mirror images of one sensor, for k choices of its links and their offsets."""
    count = len(masks)
    ranges = np.maximum(problem.ranges - offsets, 0.0).ravel()
    stacked = replace(problem.copies(count), ranges=ranges).with_links(masks.ravel()).weighted()
    return seat(stacked, np.zeros((count, problem.dim)), np.arange(count)).places


def misfits(problem: Problem, places: Floats) -> Floats:
    """(k, m) by how much the links of one sensor read long, at each of these places."""
    u = places[:, None] - problem.anchors[problem.j - 1]
    return problem.ranges - np.sqrt((u * u).sum(axis=2) + problem.rise**2)


def lone_starts(problem: Problem, robust: bool, offsets: bool) -> list[Start]:
    """For one sensor: both mirror images of all its links, of all but one, and under offsets."""
    m, length = len(problem.i), float(np.median(problem.ranges))
    freedom = problem.dim - int(problem.pinned.sum())
    shifts = np.append(0.0, OFFSETS * problem.ranges.min() if offsets and m > freedom + 1 else [])
    masks = np.ones((len(shifts), m), bool)
    if robust and m > freedom:
        masks, shifts = (
            np.concatenate([masks, ~np.eye(m, dtype=bool)]),
            np.append(shifts, np.zeros(m)),
        )
    places = seated(problem, masks, shifts[:, None])
    if robust and m > freedom + 2:
        majority = seat(
            problem, np.zeros((1, problem.dim)), np.arange(1), robust=True, noise=2.0
        ).places
        places, masks = np.concatenate([places, majority]), np.concatenate([masks, masks[:1]])
        shifts = np.append(shifts, np.nan)
    places, masks, shifts = places.reshape(-1, problem.dim), masks.repeat(2, 0), shifts.repeat(2)

    errors = misfits(problem, places)
    voted, shifted = np.isnan(shifts), np.abs(shifts) > 0.0
    masks[voted] = np.abs(errors[voted]) < SAME * length + 3.0 * problem.sigmas
    errors[shifted] -= errors[shifted].mean(axis=1, keepdims=True)
    # A rough log evidence, with the noise unknown. It only spares the hopeless starts a solve.
    spare = np.maximum(masks.sum(axis=1) - freedom - shifted, 0) + PRIOR_FREEDOM
    squares = (masks * (errors / np.maximum(problem.sigmas, ASSUMED * length)) ** 2).sum(axis=1)
    scores = (~masks * np.log(np.where(errors > 0.0, LONG, SHORT))).sum(axis=1) + np.log(
        LONG
    ) * shifted
    scores -= 0.5 * spare * np.log1p(squares / PRIOR_FREEDOM)
    chosen: list[int] = []
    for k in np.argsort(-scores, kind="stable"):
        distinct = all(
            np.linalg.norm(places[k] - places[other]) > SAME * length for other in chosen
        )
        if distinct and scores[k] > scores.max() - 0.5 * FITS and len(chosen) < MOST:
            chosen.append(int(k))
    return [Start(places[k][None], masks[k]) for k in chosen]
