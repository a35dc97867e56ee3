"""Odometry as it arrives: each robot's pose in its own odom frame."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from canonloc_ros.arrays import Bools, Floats, Ints
from canonloc_ros.errors import InputError
from canonloc_ros.model.readings import LONGEST


@dataclass(frozen=True, eq=False)
class Odometry:
    """Columns of equal length."""

    ids: Ints  # an object array of text: the bodies or nodes that moved
    times: Floats  # s
    positions: Floats  # (m, 3); z is 0 where it was left out
    yaws: Floats  # rad
    variances: Floats  # (m, 2) of the speed and of the turn rate; "not stated" unless positive

    @classmethod
    def of(
        cls, ids: Any, times: Any, positions: Any, yaws: Any, variances: Any = np.nan
    ) -> Odometry:
        """From columns. One id, or one pair of variances, stands for all poses.

        The variances are those of a twist: of linear x in (m/s)^2, and of angular z in (rad/s)^2.
        """
        try:
            times, yaws = (np.asarray(column, float).reshape(-1) for column in (times, yaws))
            positions, variances = np.asarray(positions, float), np.asarray(variances, float)
        except (TypeError, ValueError) as error:
            raise InputError(f"odometry must be numbers: {error}") from None
        m = len(times)
        names = [ids] * m if np.ndim(ids) == 0 else list(ids)
        positions = np.atleast_2d(positions) if positions.size else np.zeros((0, 3))
        if positions.ndim != 2 or positions.shape[1] not in (2, 3):
            raise InputError("each position of odometry needs 2 or 3 coordinates")
        if not len(names) == len(positions) == len(yaws) == m:
            raise InputError("the ids, times, positions and yaws of odometry differ in length")
        if variances.shape not in ((), (2,), (m, 2)):
            raise InputError("the variances of odometry are pairs: of the speed and the turn rate")
        positions = np.pad(positions, ((0, 0), (0, 3 - positions.shape[1])))
        text = np.array([str(name) for name in names], object)
        return cls(text, times, positions, yaws, np.full((m, 2), variances))

    @classmethod
    def join(cls, batches: Sequence[Odometry]) -> Odometry:
        if len(batches) < 2:
            return batches[0] if batches else cls.of([], [], [], [])
        return cls(*(np.concatenate([getattr(b, f.name) for b in batches]) for f in fields(cls)))

    def __len__(self) -> int:
        return len(self.times)

    def __getitem__(self, rows: Bools | Ints | slice) -> Odometry:
        return Odometry(*(getattr(self, f.name)[rows] for f in fields(self)))

    @property
    def finite(self) -> Bools:
        """(m,) the rows that can be poses."""
        placed = (np.abs(self.positions) <= LONGEST).all(axis=1)
        return placed & np.isfinite(self.yaws) & np.isfinite(self.times)
