"""Solution separation: the places that a node's links would give without its past.

A track learns its links' lasting errors as it moves. If it once followed an obstacle, it has learnt
them wrong, and they then hold it in the wrong place. So each node is seated anew from its links as
they now read, under every single fault. Its ellipse is stretched until the places that fit lie
inside. Satellite navigation compares its fix with those of subsets in the same way.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from canonloc_ros.arrays import Bools, Floats
from canonloc_ros.estimation.blocked_links import EARLIER
from canonloc_ros.estimation.hypothesis import Hypothesis
from canonloc_ros.estimation.kinematics import Travel
from canonloc_ros.estimation.starts import misfits, seated
from canonloc_ros.model.tail import BLOCKED, DELAY, Held, Tail, covering
from canonloc_ros.solver.geometry.result import APART
from canonloc_ros.solver.problem import Problem
from canonloc_ros.solver.weights import link_weights

# Both are in typical ranges.
STRAY = 0.25  # the sigma of how far a track strays unnoticed; its past does rule a far place out
OFFSETS = (DELAY, -0.5 * DELAY)  # a wall before every link, and antenna delays that read short


class Faults(NamedTuple):
    """k cases of what is wrong with m links."""

    sound: Bools  # (k, m) the links that are used
    delays: Floats  # (k, m) by which those read long, in typical ranges
    offset: Bools  # (k,) all of them alike

    @classmethod
    def of(cls, m: int, spare: bool, offsets: bool) -> Faults:
        """None, or one link that says nothing; either also with an offset; or one behind a wall.

        A link that alone holds a direction, as often z, cannot be left out. The wall is for that.
        """
        each, every = np.eye(m, dtype=bool), np.ones((m, m), bool)
        subsets = np.vstack([every[:1], ~each]) if spare else every[:1]
        shifts = np.repeat((0.0, *OFFSETS) if offsets else 0.0, len(subsets))
        return cls(
            sound=np.vstack([np.resize(subsets, (len(shifts), m)), every]),
            delays=np.vstack([np.outer(shifts, np.ones(m)), DELAY * each]),
            offset=np.append(shifts != 0.0, np.zeros(m, bool)),
        )


class Separations(NamedTuple):
    """The k other places of one node, or of one body."""

    steps: Floats  # (k, d) from where its track has it
    weights: Floats  # (k,) the inverse squares of the sigmas within which they must lie

    @classmethod
    def of(cls, star: Problem, length: float, offsets: bool) -> Separations:
        """`star` has one sensor, which the track has at the origin."""
        m, unknowns = len(star.i), star.dim - int(star.pinned.sum())
        faults = Faults.of(m, m > unknowns, offsets)
        steps = seated(star, faults.sound, length * faults.delays).reshape(-1, star.dim)
        sound, offset = faults.sound.repeat(2, axis=0), faults.offset.repeat(2)  # of both images
        errors = misfits(star, steps)
        errors[offset] -= errors[offset].mean(axis=1, keepdims=True, where=sound[offset])
        tail = Tail(DELAY * length, BLOCKED)
        as_sound, as_blocked = tail.densities(Held(errors, np.zeros(m), star.sigmas**2))
        log_odds = np.log(as_sound + as_blocked).sum(axis=1) + math.log(BLOCKED) * offset
        log_odds -= log_odds.max() + 0.5 * (steps**2).sum(axis=1) / (STRAY * length) ** 2
        return cls(steps, np.minimum(covering(log_odds), 1.0 / APART))

    def lacking(self, covariance: Floats) -> Floats:
        """(d, d) what this covariance needs for the place that lies furthest outside it."""
        free = covariance.diagonal() > 0.0
        steps = self.steps[:, free]
        squares = np.add.reduce(steps.T * np.linalg.solve(covariance[free][:, free], steps.T))
        worst = int((self.weights * squares).argmax())
        if not self.weights[worst] * squares[worst] > 1.0:
            return np.zeros(covariance.shape)
        step = self.steps[worst]
        return (self.weights[worst] - 1.0 / squares[worst]) * np.outer(step, step)


def separations(best: Hypothesis, travel: Travel) -> dict[int, Separations]:
    """Of each thing that travels without odometry, as far as it has links enough for a place."""
    window, links, rows = best.window, best.solved_under, best.window.newest
    u, lengths = (column[rows] for column in window.differences(best.path))
    errors = (best.constants - links.shared.mean)[EARLIER:][window.latest >= 0]
    ranges = np.maximum(lengths + errors, 0.0)
    sigmas = np.full(len(rows), math.sqrt(links.variance + best.levels.wander))
    weights, found = link_weights(ranges, sigmas), {}
    offsets = window.offset == "auto" and len(travel.free) == 1  # in a group, other nodes test one
    for body in np.flatnonzero(travel.free).tolist():
        signs = window.signs[rows] @ (travel.owners == body)
        own, free = np.flatnonzero(signs), travel.shares[body] > 0.0
        if len(own) >= np.count_nonzero(free):
            others, ends = -signs[own, None] * u[own], np.arange(1, len(own) + 1)
            terms = ranges[own], sigmas[own], weights[own], window.rows.rises[rows[own]]
            star = Problem(1, others, 0 * ends, ends, *terms, None if free.all() else np.zeros(1))
            found[body] = Separations.of(star, window.length, offsets)
    return found
