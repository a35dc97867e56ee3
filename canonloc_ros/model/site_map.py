"""The devices that stand still, with their joint uncertainty."""

from __future__ import annotations

from dataclasses import dataclass
from itertools import combinations

import numpy as np

from canonloc_ros.arrays import Floats


@dataclass(frozen=True, eq=False)
class SiteMap:
    """k fixed anchors and localized still devices. What is exact has no variance."""

    ids: tuple[str, ...]
    positions: Floats  # (k, d) in the user's frame
    covariance: Floats  # (k d, k d) joint, device after device
    frame: str = ""  # "" in the given anchors' frame, else the sentence that defines the frame

    @property
    def covariances(self) -> Floats:
        """(k, d, d) marginal."""
        return _blocks(self.covariance, *self.positions.shape)

    def sigmas(self) -> Floats:
        """(k,) errors that, taken as independent, claim no more than the joint covariance does.

        A survey in a frame of its own is saved to define that frame from then on, so only the
        error of its shape counts (the inner constraints of a free network, in geodesy).
        """
        k, d = self.positions.shape
        covariance = self._of_shape() if self.frame else self.covariance
        own = np.sqrt(np.linalg.eigvalsh(_blocks(covariance, k, d))[:, -1].clip(0.0))
        scales = np.repeat(np.where(own > 0.0, own, 1.0), d)
        shared = np.linalg.eigvalsh(covariance / np.outer(scales, scales)).max(initial=0.0)
        return own * np.sqrt(shared)

    def _of_shape(self) -> Floats:
        """The covariance without any rigid motion along the axes that have a variance."""
        k, d = self.positions.shape
        axes = np.eye(d)[self.covariance.diagonal().reshape(k, d).any(axis=0)]
        motions = [np.tile(axis, k) for axis in axes]
        spokes = self.positions - self.positions.mean(axis=0)
        motions += [
            (spokes @ (np.outer(a, b) - np.outer(b, a))).ravel() for a, b in combinations(axes, 2)
        ]
        basis = np.reshape(motions, (-1, k * d)).T
        rest = np.eye(k * d) - basis @ np.linalg.pinv(basis)
        return rest @ self.covariance @ rest


def _blocks(covariance: Floats, k: int, d: int) -> Floats:
    return np.einsum("kakb->kab", covariance.reshape(k, d, k, d))
