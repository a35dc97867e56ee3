"""What a factor can do, whichever back end made it."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Protocol

import numpy as np

from canonloc_ros.arrays import Floats, Ints


class Cholesky(ABC):
    """L L' of a scalar matrix."""

    @abstractmethod
    def solve(self, rhs: Floats) -> Floats:
        """For `rhs` of shape (N,) or (N, k)."""

    @abstractmethod
    def logdet(self) -> float: ...

    @abstractmethod
    def inverse_at(self, rows: Ints, columns: Ints) -> Floats:
        """Entries of the inverse, at places where the matrix itself has entries."""


class Storage(Protocol):
    """A back end's layout of one sparsity pattern, given as entries of the lower triangle."""

    def factor(self, values: Floats) -> Cholesky | None:
        """None unless the matrix is positive definite. Repeated entries add up."""


class Factor:
    """A factored block Laplacian. It stays valid when its pattern is factored again."""

    def __init__(
        self,
        cholesky: Cholesky,
        n: int,
        i: Ints,
        j: Ints,
        block: int,
        on_inverse: Callable[[], None] = lambda: None,
    ) -> None:
        self._on_inverse = on_inverse
        self._cholesky, self._n, self._i, self._j, self._block = cholesky, n, i, j, block

    @property
    def shape(self) -> tuple[int, int]:
        return self._n, self._block

    def solve(self, rhs: Floats) -> Floats:
        """`rhs` is (n b,), (n b, k), (n, b) or (n, b, k); the result has its shape."""
        size = self._n * self._block
        flat = rhs.reshape(size) if rhs.size == size else rhs.reshape(size, -1)
        return self._cholesky.solve(flat).reshape(rhs.shape) if rhs.size else rhs.copy()

    def logdet(self) -> float:
        return self._cholesky.logdet()

    def diagonal_blocks(self, nodes: Ints | None = None) -> Floats:
        """(k, b, b) the diagonal blocks of the inverse at these nodes, or at all."""
        nodes = np.arange(self._n) if nodes is None else nodes
        return self._blocks(nodes, nodes)

    def link_blocks(self) -> Floats:
        """(m, b, b) the inverse seen along each link: Z_ii + Z_jj - Z_ij - Z_ji."""
        return self.blocks()[1]

    def blocks(self) -> tuple[Floats, Floats]:
        """`diagonal_blocks` and `link_blocks` from one pass over the factor."""
        n, i, nodes, inner = self._n, self._i, np.arange(self._n), self._j < self._n
        j = np.where(inner, self._j, i)
        found = self._blocks(np.concatenate([nodes, i]), np.concatenate([nodes, j]))
        found = found.transpose(1, 2, 0)  # rows of m are added several times faster than blocks
        diagonal, cross = found[..., :n], found[..., n:]
        links = diagonal.take(j, axis=2) - cross - cross.transpose(1, 0, 2)
        links = diagonal.take(i, axis=2) + np.where(inner, links, 0.0)
        return diagonal.transpose(2, 0, 1).copy(), links.transpose(2, 0, 1)

    def _blocks(self, first: Ints, second: Ints) -> Floats:
        b = self._block
        if not len(first):
            return np.zeros((0, b, b))
        self._on_inverse()
        down, across = np.divmod(np.arange(b * b)[:, None], b)
        rows, columns = first * b + down, second * b + across
        found = self._cholesky.inverse_at(rows.ravel(), columns.ravel())
        return found.reshape(b, b, -1).transpose(2, 0, 1)
