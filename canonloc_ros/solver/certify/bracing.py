"""The self-stress that cliques can be put under at no loss.

Give the members of a clique masses v. Let x be their positions about their centre of mass,
V = sum v, S = sum v x x', and alpha the smallest eigenvalue of S. With a + q the change of a pair's
squared length, every displacement D in d dimensions, however large, has

    1/2 sum v_i v_j (a + q)^2  >=  sum omega_ij q
    omega_ij = 2 alpha v_i v_j (1 / V + x_i' S^-1 x_j)

over the clique's pairs. The right side is never negative, and is zero for affine D only. So a
clique takes v_i v_j from each link's weight, and adds omega to its stress. Two anchors have
a = q = 0, and give for nothing. docs/optimality.md has the proof.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from canonloc_ros.arrays import Bools, Floats, Ints
from canonloc_ros.cached import cached_property
from canonloc_ros.solver.certify.cliques import Cliques, find_cliques
from canonloc_ros.solver.certify.expansion import Expansion, squares
from canonloc_ros.solver.linear.blocks import eigh
from canonloc_ros.solver.linear.incidence import sums
from canonloc_ros.solver.lookup import look_up
from canonloc_ros.solver.median import median
from canonloc_ros.solver.newton import EPSILON
from canonloc_ros.solver.problem import Problem
from canonloc_ros.solver.weights import link_weights

ROUNDS = 4  # of scaling the masses; more add next to no stress
WEAK = 0.03  # a link with less than this share of its due weight would starve its cliques
FLAT = 1e-8  # alpha over V times the squared width; a flatter clique would add only rounding
SPARE = 1e-9  # more weight is taken than is used, which covers the rounding of its sums and of u
MOST = 0.97  # of a link's weight. The rest lets the link carry an extra stress
FILL = 0.97  # of what is left of that, for one width of cliques: nothing left would bar the next
NARROWER = 0.35  # share of the links, the shortest, that the next width of cliques is sought in
FEW = 30  # ends of links beyond d + 1 a sensor, below which narrower cliques are not worth the time
CHANGE = (0.3, 1.5)  # of a share in one move. Rising is slower, as cliques compete for a link
LEAST = 1e-3  # share, from which a clique can still come back


class Uses(NamedTuple):
    """One entry for each link of each clique, sorted by clique."""

    cliques: Ints  # numbered without gaps
    links: Ints
    weights: Floats  # v_i v_j
    stresses: Floats  # omega, less a bound on its rounding error. That is safe, since q >= 0


class Family(NamedTuple):
    """The cliques of one width."""

    cliques: Cliques
    masses: Floats  # (M,)


@dataclass(frozen=True, eq=False)
class Frame:
    """The cliques of a bracing. They are valid at any positions, and good at nearby ones."""

    problem: Problem
    usable: list[Bools]  # (m,) in each space
    families: list[list[Family]]  # in each space, from wide to narrow

    def carried(self, problem: Problem) -> Frame | None:
        """For the same devices with these links. Of a pair that has lost its link, one leaves."""
        own, size = self.problem, problem.n + len(problem.anchors)
        if own.anchors.shape != problem.anchors.shape or not np.array_equal(
            own.pinned, problem.pinned
        ):
            return None
        usable = _usable(problem)
        if own.has_links(problem.i, problem.j) and np.array_equal(self.usable, usable):
            return self
        keys, m = problem.i * size + problem.j, len(problem.i)
        order = np.argsort(keys, kind="stable")
        places, known = look_up(keys[order], own.i * size + own.j)
        families = []
        for allowed, space in zip(usable, self.families, strict=True):
            numbers = np.append(np.where(known & allowed[order[places]], order[places], m), m)
            families.append([_relinked(family, numbers, m) for family in space])
        return Frame(problem, usable, families)


def _relinked(family: Family, numbers: Ints, m: int) -> Family:
    """`numbers` are the new ones of the links, and m for those that are lost."""
    cliques, masses = family.cliques, family.masses.copy()
    first, second, links = cliques.across_links
    links = numbers.take(links)
    lost = np.flatnonzero(links == m)
    masses[first[lost[masses[second[lost]] > 0.0]]] = 0.0
    links[lost] = 0  # any link will do for a pair that takes and gives nothing
    across = first, second, links
    return Family(replace(cliques, links=numbers.take(cliques.links), across_links=across), masses)


@dataclass(frozen=True, eq=False)
class Bracing:
    """1/2 sum taken (a + q)^2 >= sum stresses q over the links, for every displacement."""

    weights: Floats  # (m,) the links' whole weights
    uses: Uses
    shares: Floats  # (C,) of each clique's weights and stresses
    frame: Frame

    @cached_property
    def taken(self) -> Floats:
        """(m,) less than the weights."""
        return self._at_links(self.shares, self.uses.weights)

    @cached_property
    def stresses(self) -> Floats:
        """(m,)."""
        return self._at_links(self.shares, self.uses.stresses)

    def with_shares(self, shares: Floats) -> Bracing:
        return replace(self, shares=shares)

    def better_shares(self, gains: Floats, prices: Floats) -> Floats:
        """(C,) given what a unit of stress gains and a unit of weight costs on each link (m,)."""
        uses = self.uses
        gain = np.bincount(uses.cliques, uses.stresses * gains.take(uses.links))
        price = np.bincount(uses.cliques, uses.weights * prices.take(uses.links))
        factors = np.sqrt(np.fmax(gain / price, 0.0)).clip(*CHANGE)
        change = np.maximum(factors * self.shares, LEAST) - self.shares
        wanted = self._at_links(np.maximum(change, 0.0), uses.weights)
        granted = np.fmin(np.maximum(MOST * self.weights - self.taken, 0.0) / wanted, 1.0)
        starts = np.searchsorted(uses.cliques, np.arange(len(change)))
        granted = np.minimum.reduceat(granted.take(uses.links), starts)
        return self.shares + np.where(change > 0.0, granted * change, change)

    def _at_links(self, shares: Floats, values: Floats) -> Floats:
        return sums(self.uses.links, shares.take(self.uses.cliques) * values, len(self.weights))


def brace(about: Expansion, earlier: Frame | None = None, few: bool = False) -> Bracing | None:
    """With as much weight as the cliques may take. None if there are none.

    An `earlier` frame that was carried to the problem spares the search for cliques. A search for
    `few` keeps only enough wide ones to cover the devices.
    """
    problem, weights = about.problem, about.problem.weights
    frame = Frame(problem, earlier.usable if earlier else _usable(problem), [])
    parts: list[Uses] = []
    count = 0
    for space, points in enumerate(_places(about)):
        left, rounds = MOST * weights / len(frame.usable), 1 if earlier else ROUNDS
        starts = (
            earlier.families[space]
            if earlier
            else _wide_to_narrow(about, points, frame.usable[space], few)
        )
        frame.families.append([])
        for cliques, start in starts:
            masses = _masses(cliques, start, FILL * left, rounds)
            uses = _uses(cliques, points, masses, about.gamma)
            frame.families[space].append(Family(cliques, masses))
            parts.append(uses._replace(cliques=uses.cliques + count))
            left = left - sums(uses.links, uses.weights, len(left))
            count += len(cliques.starts)
    if not parts:
        return None
    uses = Uses(*map(np.concatenate, zip(*parts, strict=True)))
    bracing = Bracing(weights, uses, np.ones(count), frame)
    return bracing if np.isfinite(bracing.stresses).all() and bracing.taken.any() else None


def _places(about: Expansion) -> list[Floats]:
    """Of the devices, in each space that cliques may span.

    Devices of known height move in a plane, so their cliques need to span that alone.
    """
    points, pinned = np.concatenate([about.y, about.problem.anchors]), about.problem.pinned
    return ([] if pinned.all() else [points]) + ([points[:, :-1]] if pinned.any() else [])


def _usable(problem: Problem) -> list[Bools]:
    """(m,) the links that cliques may use in each of those spaces."""
    trusted = _trusted(problem)
    usable = [] if problem.pinned.all() else [trusted]
    if problem.pinned.any():
        level = np.append(problem.pinned, np.ones(len(problem.anchors), bool))
        usable.append(trusted & level[problem.i] & level[problem.j])
    return usable


def _wide_to_narrow(about: Expansion, points: Floats, usable: Bools, few: bool) -> Iterator[Family]:
    """Short links weigh more than wide cliques can use, and narrow cliques take the rest."""
    problem = about.problem
    while cliques := find_cliques(problem, points, usable, few):
        yield Family(cliques, np.ones(len(cliques.points)))
        kept = int(NARROWER * np.count_nonzero(usable))
        if few or 2 * kept < (points.shape[1] + 1) * problem.n + FEW:
            return
        usable = usable & (about.spans < np.partition(about.spans[usable], kept)[kept])


def _trusted(problem: Problem) -> Bools:
    """(m,) all links but those that are light both for their noise and among the others."""
    due = np.minimum(link_weights(problem.ranges, problem.sigmas), median(problem.weights))
    return problem.weights > WEAK * due


def _masses(cliques: Cliques, masses: Floats, weights: Floats, rounds: int) -> Floats:
    """(M,) by Ruiz's equilibration: each member's fullest link fills up, and none overflows.

    The latter holds after one round, from any `masses`. A member that has none has left.
    """
    for _ in range(rounds):
        products = masses.take(cliques.first) * masses.take(cliques.second)
        loads = np.append(0.5 * sums(cliques.links, products, len(weights)) / weights, 0.0)
        fullest = np.maximum.reduceat(loads.take(cliques.links), cliques.rows)
        masses = masses / np.sqrt(np.where(fullest == 0.0, 1.0, fullest))
    return masses


def _uses(cliques: Cliques, points: Floats, masses: Floats, gamma: float) -> Uses:
    """With z = sqrt(alpha) (V^-1/2, S^-1/2 x), the stress is 2 v_i v_j z_i . z_j."""
    owners, count = cliques.owners, len(cliques.starts)
    x = points.take(cliques.points, axis=0)
    x -= x.take(cliques.starts.take(owners), axis=0)
    total = sums(owners, masses, count)
    x -= (sums(owners, masses[:, None] * x, count) / total[:, None]).take(owners, axis=0)
    axiswise = x.T.copy()  # rows of M are multiplied several times faster than rows of d
    scatter = sums(owners, ((masses * axiswise)[:, None] * axiswise).transpose(2, 0, 1), count)
    values, axes = eigh(np.where(np.isfinite(scatter), scatter, 0.0))
    extent = 4.0 * total * np.maximum.reduceat(squares(x), cliques.starts)
    solid = values[:, 0] > FLAT * extent
    values[~solid] = 1.0
    alpha, whitening = values[:, 0], axes * np.sqrt(values[:, :1] / values)[:, None]
    white = (axiswise[:, None] * whitening.transpose(1, 2, 0).take(owners, axis=2)).sum(axis=0)
    z = np.vstack([np.sqrt(alpha / total)[owners], white])
    # S is off by a few roundings of `extent` for each member, and S^-1 magnifies that by 1 / alpha.
    error = 8.0 * (EPSILON * (np.bincount(owners) + 8.0) * extent / alpha + gamma)
    doubt = np.sqrt(error[owners] * (z * z).sum(axis=0))
    first, second, links = cliques.across_links
    products = -doubt.take(first) * doubt.take(second)
    for row in z:
        products += row.take(first) * row.take(second)
    masses = masses * solid[owners]
    weights = masses.take(first) * masses.take(second)
    return Uses(owners.take(first), links, (1.0 + SPARE) * weights, 2.0 * weights * products)
