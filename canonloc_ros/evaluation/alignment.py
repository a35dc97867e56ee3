"""The rigid motion that best lays estimates on the truth (Kabsch), from running sums."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from canonloc_ros.arrays import Floats


@dataclass(frozen=True, eq=False)
class Alignment:
    """truth = rotation @ estimate + translation, in the first d coordinates. Never a scale."""

    rotation: Floats  # (d, d) orthogonal
    translation: Floats  # (d,)
    rmse: float  # what is left afterwards
    spread: float  # root mean square distance of the truth from its mean

    @property
    def reflected(self) -> bool:
        return bool(np.linalg.det(self.rotation) < 0)

    def move(self, positions: Floats) -> Floats:
        """(k, 3) positions in the truth's frame."""
        return positions @ self._turn.T + np.append(self.translation, 0.0)[:3]

    def turn(self, covariances: Floats) -> Floats:
        """(k, 3, 3) covariances in the truth's frame."""
        return self._turn @ covariances @ self._turn.T

    def turn_yaws(self, yaws: Floats, with_yaw: Floats) -> tuple[Floats, Floats]:
        """(k,) yaws, and their (k, 3) covariances with the position, in the truth's frame."""
        x, y = self._turn[:2, :2] @ np.array([np.cos(yaws), np.sin(yaws)])
        return np.arctan2(y, x), np.sign(
            np.linalg.det(self._turn[:2, :2])
        ) * with_yaw @ self._turn.T

    @property
    def _turn(self) -> Floats:
        dim, turn = len(self.translation), np.eye(3)
        turn[:dim, :dim] = self.rotation
        return turn


class Moments:
    """Sums over pairs of points, taken about the first pair so that large coordinates are safe."""

    def __init__(self, dim: int) -> None:
        self.count = 0
        self._origin = np.zeros(2 * dim)
        self._sum = np.zeros(2 * dim)
        self._products = np.zeros((2 * dim, 2 * dim))

    def add(self, estimates: Floats, truth: Floats) -> None:
        pairs = np.hstack([estimates, truth])
        if not self.count:
            self._origin = pairs[0].copy()
        pairs -= self._origin
        self.count += len(pairs)
        self._sum += pairs.sum(axis=0)
        self._products += pairs.T @ pairs

    def fit(self, reflect: bool) -> Alignment | None:
        """The least-squares motion, or None without any pair."""
        if not self.count:
            return None
        mean = self._sum / self.count
        scatter = self._products / self.count - np.outer(mean, mean)
        dim = len(mean) // 2
        left, values, right = np.linalg.svd(scatter[dim:, :dim])
        signs = np.ones(dim)
        flat = values[-1] <= 1e-12 * values[0]  # a mirror image would fit no better
        if np.linalg.det(left @ right) < 0 and (flat or not reflect):
            signs[-1] = -1.0
        rotation = (left * signs) @ right
        centre = mean + self._origin
        rmse = np.sqrt(max(np.trace(scatter) - 2 * values @ signs, 0.0))
        spread = np.sqrt(max(np.trace(scatter[dim:, dim:]), 0.0))
        return Alignment(
            rotation, centre[dim:] - rotation @ centre[:dim], float(rmse), float(spread)
        )
