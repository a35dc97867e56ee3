"""The devices that stand still, with their joint uncertainty."""

from __future__ import annotations

from collections.abc import Container, Sequence
from dataclasses import dataclass, replace
from itertools import combinations

import numpy as np
from scipy.linalg import block_diag

from canonloc_ros.arrays import Floats, Ints
from canonloc_ros.cached import cached_property

FIRM = 1e4  # the weight of an exact device when one map is laid on another: it moves by microns


@dataclass(frozen=True, eq=False)
class SiteMap:
    """k fixed anchors and localized still devices. What is exact has no variance."""

    ids: tuple[str, ...]
    positions: Floats  # (k, d) in the user's frame
    covariance: Floats  # (k d, k d) joint, device after device
    frame: str = ""  # "" in the given anchors' frame, else the sentence that defines the frame

    @classmethod
    def independent(cls, ids: Sequence[str], positions: Floats, sigmas: Sequence[float]) -> SiteMap:
        return cls(tuple(ids), positions, np.diag(np.repeat(sigmas, positions.shape[1]) ** 2))

    @classmethod
    def empty(cls) -> SiteMap:
        return cls.independent((), np.zeros((0, 2)), ())

    @cached_property
    def covariances(self) -> Floats:
        """(k, d, d) marginal."""
        k, d = self.positions.shape
        return np.einsum("kakb->kab", self.covariance.reshape(k, d, k, d))

    def joined(self, other: SiteMap) -> SiteMap:
        """With other devices, whose errors are independent of these."""
        if not self.ids or not other.ids:
            return replace(self if self.ids else other, frame=self.frame)
        positions = np.concatenate([self.positions, other.positions])
        covariance = block_diag(self.covariance, other.covariance)
        return SiteMap(self.ids + other.ids, positions, covariance, self.frame)

    def of(self, ids: Sequence[str]) -> SiteMap:
        rows, entries = self._rows(ids)
        return SiteMap(
            tuple(ids), self.positions[rows], self.covariance[np.ix_(entries, entries)], self.frame
        )

    def without(self, ids: Container[str]) -> SiteMap:
        return self.of([name for name in self.ids if name not in ids])

    def sigmas(self) -> Floats:
        """(k,) errors that, taken as independent, claim no more than the joint covariance does.

        A survey in a frame of its own is saved to define that frame from then on, so only the
        error of its shape counts (the inner constraints of a free network, in geodesy).
        """
        site, (k, d) = self, self.positions.shape
        if self.frame:
            rest = np.eye(k * d) - self.carrying(self.positions)[0].reshape(k * d, k * d)
            site = replace(self, covariance=rest @ self.covariance @ rest.T)
        own = np.sqrt(np.linalg.eigvalsh(site.covariances)[:, -1].clip(0.0))
        scales = np.repeat(np.where(own > 0.0, own, 1.0), d)
        shared = np.linalg.eigvalsh(site.covariance / np.outer(scales, scales)).max(initial=0.0)
        return own * np.sqrt(shared)

    def carrying(self, points: Floats) -> tuple[Floats, Floats]:
        """How points (n, d) and a yaw follow the rigid part of its errors: (n, d, k d), (k d,)."""
        return self._motions(points) @ self._rigid_fit, self._rigid_fit[len(self._axes)]

    def laid_on(self, old: SiteMap, level: bool) -> SiteMap:
        """In the frame of an earlier map, with which it shares two devices or more.

        It takes over the error of that frame (Baarda's S-transformation).
        A `level` map, as odometry gives, only turns about z. Any other may be mirrored as well.
        """
        old = old.of([name for name in old.ids if name in self.ids])
        (rows, entries), (k, d) = self._rows(old.ids), self.positions.shape
        weights = np.where(self.covariances[rows].any(axis=(1, 2)), 1.0, FIRM)
        here, there = (np.average(p, 0, weights) for p in (self.positions[rows], old.positions))
        m = 2 if level else len(self._axes)
        spokes = weights[:, None] * (self.positions[rows] - here)
        left, spans, right = np.linalg.svd(((old.positions - there).T @ spokes)[:m, :m])
        if level or spans[-1] <= 1e-9 * spans[0]:
            left[:, -1] *= np.linalg.det(left @ right)
        turn = block_diag(left @ right, np.eye(d - m))
        turns = np.kron(np.eye(k), turn)
        positions = (self.positions - here) @ turn.T + there
        motions, roots = self._motions(positions).reshape(k * d, -1), np.repeat(weights**0.5, d)
        gain = motions @ np.linalg.pinv(motions[entries] * roots[:, None]) * roots
        rest = turns - gain @ turns[entries]
        covariance = rest @ self.covariance @ rest.T + gain @ old.covariance @ gain.T
        return SiteMap(self.ids, positions, covariance, old.frame)

    def _rows(self, ids: Sequence[str]) -> tuple[Ints, Ints]:
        """Of these devices in `positions`, and in `covariance`."""
        index, d = {name: row for row, name in enumerate(self.ids)}, self.positions.shape[1]
        rows = np.array([index[name] for name in ids], np.intp)
        return rows, (d * rows[:, None] + np.arange(d)).ravel()

    @cached_property
    def _axes(self) -> Floats:
        """x and y, and z unless every height is known."""
        return np.eye(self.positions.shape[1])[: 2 + bool(self.covariances[:, 2:, 2:].any())]

    @cached_property
    def _rigid_fit(self) -> Floats:
        return np.linalg.pinv(self._motions(self.positions).reshape(self.positions.size, -1))

    def _motions(self, points: Floats) -> Floats:
        """(n, d, r) of the points under each shift, and each turn from that about z on."""
        spokes = points - self.positions.mean(axis=0)
        turns = [spokes @ (np.outer(a, b) - np.outer(b, a)) for a, b in combinations(self._axes, 2)]
        return np.stack([*(axis + 0.0 * spokes for axis in self._axes), *turns], axis=2)
