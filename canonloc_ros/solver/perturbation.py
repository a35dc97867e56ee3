"""The terms 1/2 (y - y_k)' R (y - y_k) - delta' y that perturb the cost."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from canonloc_ros.arrays import Floats, Ints
from canonloc_ros.solver.linear import Factor, Pattern
from canonloc_ros.solver.linear.blocks import scalar_blocks


@dataclass(frozen=True, eq=False)
class Perturbation:
    """R is absent, one number per sensor (n,), a block per sensor (n, d, d) or full (nd, nd)."""

    centre: Floats  # (n, d) y_k
    rho: Floats | None = None
    delta: Floats | None = None  # (n, d)

    @property
    def isotropic(self) -> bool:
        return self.rho is None or self.rho.ndim == 1

    @property
    def full(self) -> bool:
        return self.rho is not None and self.rho.ndim == 2

    def size(self, y: Floats) -> float:
        """The quadratic term."""
        return 0.0 if self.rho is None else 0.5 * self.curve(y - self.centre)

    def value(self, y: Floats) -> float:
        return self.size(y) - (0.0 if self.delta is None else float(np.vdot(self.delta, y)))

    def gradient(self, y: Floats) -> Floats | float:
        pull = 0.0 if self.rho is None else self._times(y - self.centre)
        return pull if self.delta is None else pull - self.delta

    def slope(self, y: Floats, direction: Floats) -> float:
        if self.rho is None and self.delta is None:
            return 0.0
        return float(np.vdot(self.gradient(y), direction))

    def curve(self, direction: Floats) -> float:
        """direction' R direction."""
        return 0.0 if self.rho is None else float(np.vdot(direction, self._times(direction)))

    def least(self) -> float:
        """The smallest eigenvalue of R."""
        if self.rho is None or not self.rho.size:
            return 0.0
        return float((self.rho if self.isotropic else np.linalg.eigvalsh(self.rho)).min())

    def of(self, sensors: Ints) -> Perturbation:
        """The terms of some sensors. R must not be full."""
        rho, delta = (None if part is None else part[sensors] for part in (self.rho, self.delta))
        return Perturbation(self.centre[sensors], rho, delta)

    def factor(
        self, pattern: Pattern, link_blocks: Floats, node_blocks: Floats, rough: bool = False
    ) -> Factor | None:
        """`pattern.factor` with R added."""
        if self.rho is None:
            return pattern.factor(link_blocks, node_blocks, rough)
        if self.rho.ndim == 2:
            return pattern.factor_with(link_blocks, node_blocks, self.rho)
        blocks = scalar_blocks(self.rho, pattern.block) if self.isotropic else self.rho
        return pattern.factor(link_blocks, node_blocks + blocks, rough)

    def _times(self, move: Floats) -> Floats:
        assert self.rho is not None
        if self.rho.ndim == 1:
            return self.rho[:, None] * move
        if self.rho.ndim == 2:
            return (self.rho @ move.ravel()).reshape(move.shape)
        return np.einsum("nab,nb->na", self.rho, move)
