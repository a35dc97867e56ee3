"""Newton directions of the barrier with no matrix over the links.

Conjugate gradients take the barrier's curvature from a difference of two selected inverses. They
are preconditioned through Woodbury's identity by one sparse factor, which holds the stiff part
of the Hessian: the stresses must stay in equilibrium with the mean and with G's softest modes.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from canonloc_ros.arrays import Floats
from canonloc_ros.solver.certify.clock import Clock
from canonloc_ros.solver.certify.curvature import Curvature
from canonloc_ros.solver.certify.expansion import squares
from canonloc_ros.solver.certify.minorant import Terms
from canonloc_ros.solver.certify.spectrum import soft_modes
from canonloc_ros.solver.linear import Factor, Pattern
from canonloc_ros.solver.linear.incidence import sums

PROBE = 1e-5  # length of the difference step, in the barrier's own norm
STEPS = 10
FORCING = 0.1  # they stop sooner once a step gains this share of the mean gain
EXTRA = 2  # soft modes that the preconditioner holds beside the mean

Operator = Callable[[Floats], Floats]


class Iterative:
    def __init__(self, terms: Terms, clock: Clock) -> None:
        self._terms, self._clock = terms, clock
        self._wide, self._modes = terms.pattern, terms.about.y[:, :0]
        if terms.block == 1:
            self._wide = Pattern(terms.n, terms.i, terms.j, terms.about.problem.dim + EXTRA)

    def direction(self, system: Curvature) -> Floats:
        products = system.inverse @ system.changes
        norms = np.einsum("keab,keba->ke", products, products)
        return _conjugate_gradients(
            lambda vector: self._times(system, norms, vector),
            self._preconditioner(system, norms),
            -system.gradient,
        )

    def _times(self, system: Curvature, norms: Floats, vector: Floats) -> Floats:
        quadratic = system.minimum.quadratic
        product = system.own * vector + self._through(system.minimum.factor, system.pushes, vector)
        length = PROBE / np.sqrt(np.vdot(norms, vector * vector))
        links = quadratic.links + np.einsum("ke,keab->eab", length * vector, system.changes)
        self._clock.tick()
        factor = self._terms.pattern.factor(links, quadratic.nodes)
        if factor is None:
            return product + 0.5 * system.weight * norms * vector
        fall = (system.inverse - factor.link_blocks()) * (0.5 * system.weight / length)
        return product + np.einsum("keab,eab->ke", system.changes, fall)

    def _preconditioner(self, system: Curvature, norms: Floats) -> Operator:
        terms, quadratic, pushes = self._terms, system.minimum.quadratic, system.pushes
        links, nodes, eye = quadratic.links, quadratic.nodes, np.eye(self._wide.block)
        if terms.block == 1:
            pushes, norms = self._with_modes(system)
            links, nodes = links * eye, nodes * eye
        compliance = system.free / (system.own + 0.5 * system.weight * norms)
        for push, give in zip(pushes, compliance, strict=True):
            links = links + (give[:, None] * push)[:, :, None] * push[:, None]
        scale = terms.at_nodes(np.einsum("eaa->e", np.abs(links)))
        self._clock.tick()
        factor = self._wide.factor(links, nodes + 1e-14 * scale[:, None, None] * eye)

        def precondition(residual: Floats) -> Floats:
            scaled = compliance * residual
            if factor is None:
                return scaled
            return scaled - compliance * self._through(factor, pushes, scaled)

        return precondition

    def _with_modes(self, system: Curvature) -> tuple[Floats, Floats]:
        """The largest components of the mean and the modes, and the curvature that they leave."""
        terms, dim = self._terms, self._terms.about.problem.dim
        self._modes = soft_modes(system.minimum.factor, self._modes, dim + EXTRA)
        modes = terms.along_links(self._modes)
        both = np.concatenate([system.pushes[0], 2.0 * np.sqrt(system.weight) * modes], axis=1)
        moments = both.T @ (np.sqrt(terms.weights)[:, None] * both)
        axes = np.linalg.eigh(np.nan_to_num(moments))[1][:, -self._wide.block :]
        whole = system.inverse[:, 0, 0]
        rest = np.maximum(whole - squares(modes @ axes[dim:]), 1e-6 * whole)
        return (both @ axes)[None], 4.0 * rest[None] ** 2

    def _through(self, factor: Factor, pushes: Floats, vector: Floats) -> Floats:
        """P' inverse P times a vector."""
        terms, forces = self._terms, np.einsum("ke,ked->ed", vector, pushes)
        moves = factor.solve(sums(terms.i, forces, terms.n) - sums(terms.j, forces, terms.n))
        return np.einsum("ked,ed->ke", pushes, terms.along_links(moves))


def _conjugate_gradients(times: Operator, precondition: Operator, rhs: Floats) -> Floats:
    solution, residual = np.zeros_like(rhs), rhs
    direction = precondition(residual)
    size, gain = float(np.vdot(residual, direction)), 0.0
    for step in range(1, STEPS + 1):
        if not size > 0.0:
            break
        image = times(direction)
        curvature = float(np.vdot(direction, image))
        if not curvature > 0.0:
            return solution if step > 1 else direction
        solution = solution + size / curvature * direction
        gain += size * size / curvature
        if step * size * size / curvature < FORCING * gain:
            break
        residual = residual - size / curvature * image
        search = precondition(residual)
        last, size = size, float(np.vdot(residual, search))
        direction = search + size / last * direction
    return solution
