"""Range readings as they arrive, and the rules for which of them count."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from canonloc_ros.arrays import Bools, Floats, Ints
from canonloc_ros.errors import InputError
from canonloc_ros.settings.localizer import Settings

LONGEST = 1e9  # m; a range, a sigma or a coordinate beyond this is a fault
SHORTEST = 1e-12


@dataclass(frozen=True, eq=False)
class Readings:
    """Columns of equal length. Ids are integer arrays or object arrays of text; 7 is "7"."""

    first: Ints
    second: Ints
    ranges: Floats  # m
    sigmas: Floats  # m; anything but a positive number means "not stated"
    times: Floats  # s; NaN in a table without time

    @classmethod
    def of(
        cls, first: Any, second: Any, ranges: Any, sigmas: Any = np.nan, times: Any = np.nan
    ) -> Readings:
        """From columns. One sigma or one time stands for all readings."""
        try:
            ranges = np.asarray(ranges, float).reshape(-1)
            sigmas, times = (np.full(len(ranges), column, float) for column in (sigmas, times))
        except (TypeError, ValueError) as error:
            raise InputError(f"ranges, sigmas and times must be numbers: {error}") from None
        if not len(first) == len(second) == len(ranges):
            raise InputError("the ids and the ranges differ in length")
        first, second = _ids(first), _ids(second)
        if first.dtype != second.dtype:
            first, second = _text(first), _text(second)
        return cls(first, second, ranges, sigmas, times)

    @classmethod
    def from_rows(cls, rows: Iterable[Sequence[Any]], time: float = np.nan) -> Readings:
        """From rows (from, to, range) or (from, to, range, sigma)."""
        table = [(*row, np.nan) if len(row) == 3 else tuple(row) for row in rows]
        for number, row in enumerate(table, 1):
            if len(row) != 4:
                raise InputError(f"row {number} is not (from, to, range[, sigma]): {row!r}")
        first, second, ranges, sigmas = zip(*table, strict=True) if table else ((), (), (), ())
        return cls.of(first, second, ranges, sigmas, time)

    @classmethod
    def join(cls, batches: Sequence[Readings]) -> Readings:
        if len(batches) < 2:
            return batches[0] if batches else cls.from_rows([])
        columns = [[getattr(batch, f.name) for batch in batches] for f in fields(cls)]
        if len({batch.first.dtype for batch in batches}) > 1:
            columns[:2] = [[_text(ids) for ids in column] for column in columns[:2]]
        return cls(*(np.concatenate(column) for column in columns))

    def __len__(self) -> int:
        return len(self.ranges)

    def __getitem__(self, rows: Bools | Ints | slice) -> Readings:
        return Readings(*(getattr(self, f.name)[rows] for f in fields(self)))

    def noise(self, settings: Settings) -> Floats:
        """Each reading's own sigma, or else that of the settings; NaN where neither is stated."""
        own = (self.sigmas >= SHORTEST) & (self.sigmas <= LONGEST)
        usual = np.hypot(settings.sigma, settings.sigma_relative * self.ranges)
        return np.where(
            own, self.sigmas, np.where(usual > 0.0, np.maximum(usual, SHORTEST), np.nan)
        )

    def usable(self, radio_range: float, dropped: Counter[str]) -> Readings:
        """The readings that can be ranges. The others are counted in `dropped` by reason."""
        keep = (self.ranges >= SHORTEST) & (self.ranges <= (radio_range or LONGEST))
        keep &= self.first != self.second
        if keep.all():
            return self
        bad = self[~keep]
        faults = {
            "not_finite": ~np.isfinite(bad.ranges),
            "not_positive": bad.ranges < SHORTEST,
            "self_link": bad.first == bad.second,
            "beyond_range": np.ones(len(bad), bool),
        }
        reasons = list(faults)
        dropped.update(reasons[k] for k in np.argmax(list(faults.values()), axis=0))
        return self[keep]


def _ids(ids: Any) -> Ints:
    if isinstance(ids, np.ndarray) and np.can_cast(ids.dtype, np.int64):
        return ids.astype(np.int64, copy=False)
    return _text(ids)


def _text(ids: Any) -> Ints:
    return np.array([str(name) for name in ids], object)
