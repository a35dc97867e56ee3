"""Level (a): one Cholesky factor of A + G (x) I, for all parts at once.

G holds the stresses of the fit, and the self-stress of the cliques if a bracing is given.
"""

from __future__ import annotations

import math

import numpy as np

from canonloc_ros.arrays import Bools, Floats
from canonloc_ros.solver.certify.bracing import Bracing
from canonloc_ros.solver.certify.expansion import Expansion
from canonloc_ros.solver.certify.findings import Proof
from canonloc_ros.solver.certify.minorant import Minimum, Quadratic, Terms
from canonloc_ros.solver.certify.spectrum import smallest_eigenvalue
from canonloc_ros.solver.linear import Factor
from canonloc_ros.solver.linear.incidence import sums
from canonloc_ros.solver.problem import Problem
from canonloc_ros.solver.workspace import Workspace

INDEFINITE = "the strengthened dual is not positive definite here"
FEW = 8  # sensors that may look hopeless before it is worth leaving their parts out
QUICK = 50  # sensors from which the size of a factor matters more than the calls around it
HOPS = 8  # that are followed from them before the parts are computed in full
TRIES = 16  # factors spent on telling which parts fail


def hopeless(problem: Problem, y: Floats) -> tuple[Bools, float]:
    """Some or all sensors of the parts that cannot pass without cliques, and the cost.

    A sensor that hears too few anchors has a singular A, so its stresses must not sum below 0.
    """
    n, i, j, weights = problem.n, problem.i, problem.j, problem.weights
    r = problem.residuals(y)
    stresses = weights * r
    cost = 0.5 * float(stresses @ r)
    if n < FEW:
        return np.zeros(n, bool), cost
    heard = np.bincount(i[j >= n], minlength=n) + problem.pinned
    found = (heard <= problem.dim) & (sums(i, stresses, n) + sums(j, stresses, n) < 0)
    noise = np.minimum(problem.sigmas, problem.ranges) * problem.ranges
    if np.count_nonzero(found) < FEW or cost < 1e-8 * float((weights * noise) @ noise):
        return np.zeros(n, bool), cost
    if not weights.all():
        i, j = i[weights > 0], j[weights > 0]
    marked = np.append(found, np.zeros(len(problem.anchors), bool))
    for _ in range(HOPS):
        touched = np.flatnonzero(marked.take(i) != marked.take(j))
        marked[i[touched]] = marked[j[touched]] = True
        marked[n:] = False
        if marked[:n].all():
            break
    return marked[:n], cost


def anchored_proof(
    about: Expansion,
    thorough: bool = False,
    bracing: Bracing | None = None,
    workspace: Workspace | None = None,
) -> Proof:
    """At a point that is close to stationary. How close enters the gap.

    `thorough` spends a second factor on the radii of sensors that have a mirror image.
    """
    terms = Terms.plain(about, bracing, workspace=workspace)
    if bracing is not None and not thorough and terms.block == 1 and terms.n > QUICK:
        # Cliques mostly do without A, and G alone has one row for each sensor instead of d.
        proof = _proof(terms, False)
        if proof.closed.all():
            return proof
    return _proof(terms.strengthened(), thorough)


def _proof(terms: Terms, thorough: bool) -> Proof:
    about, parts, bracing = terms.about, terms.about.parts, terms.bracing
    quadratic = terms.minorant(terms.lift())
    passed, factor = _definite_parts(terms, quadratic)
    lower, radii = np.zeros(len(passed)), np.full(terms.n, math.inf)
    if factor is not None:
        minimum = Minimum(terms, quadratic, factor)
        lower = np.where(passed, about.lower_bound(minimum.gap), 0.0)
        radii = np.where(passed[parts], minimum.radii(alone=True), math.inf)
    eigenvalue = smallest_eigenvalue(terms, quadratic, factor if passed.all() else None)
    if thorough and factor is not None and (bracing is not None or terms.idle.any()):
        quadratic = terms.minorant(terms.lift(1e4))
        passed, factor = _definite_parts(terms, quadratic)
        if factor is not None:
            tighter = np.fmin(radii, Minimum(terms, quadratic, factor).radii(alone=True))
            radii = np.where(passed[parts], tighter, radii)
    return Proof(about, lower, radii, "a", eigenvalue, INDEFINITE)


def _definite_parts(terms: Terms, quadratic: Quadratic) -> tuple[Bools, Factor | None]:
    """The parts that pass, and a factor in which the others are replaced by the identity."""
    parts, count = terms.about.parts, len(terms.about.sizes)
    passed = np.ones(count, bool)
    factor = terms.pattern.factor(quadratic.links, quadratic.nodes)
    if factor is not None or count == 1:
        return passed & (factor is not None), factor

    def attempt(chosen: Bools) -> Factor | None:
        keep = chosen[parts][:, None, None]
        nodes = np.where(keep, quadratic.nodes, np.eye(terms.block))
        return terms.pattern.factor(np.where(keep[terms.i], quadratic.links, 0.0), nodes)

    passed[parts[~_definite_blocks(terms, quadratic)]] = False
    groups, passed = [np.flatnonzero(passed)], np.zeros(count, bool)
    for _ in range(TRIES):
        group = groups.pop(0)
        trial = passed.copy()
        trial[group] = True
        if trial.any() and (found := attempt(trial)) is not None:
            passed, factor = trial, found
        elif len(group) > 1:
            alone = terms.about.sizes[group] == 1
            mixed = alone.any() and not alone.all()
            groups += [group[alone], group[~alone]] if mixed else np.array_split(group, 2)
        if not groups:
            break
    return passed, factor


def _definite_blocks(terms: Terms, quadratic: Quadratic) -> Bools:
    """(n,) sensors whose own block is positive definite: all there is to a part of one."""
    blocks = quadratic.nodes + terms.at_nodes(quadratic.links)
    roots = np.sqrt(np.einsum("naa->na", blocks))
    scaled = blocks / roots[:, :, None] / roots[:, None]
    usable = np.isfinite(scaled).all(axis=(1, 2))
    usable[usable] = np.linalg.eigvalsh(scaled[usable])[:, 0] > 1e-14
    return usable
