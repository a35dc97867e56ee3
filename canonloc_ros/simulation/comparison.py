"""Errors of poses against the truth while both are still arriving, in bounded memory."""

from __future__ import annotations

import math
from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from canonloc_ros.arrays import Floats
from canonloc_ros.sources.orientation import wrapped

_KEPT_TRUTH = 200  # samples of each node
_KEPT_EPOCHS = 3000
_KEPT_POSES = 300_000
_GAP = 2.0  # s; the longest gap in the truth that is bridged


@dataclass(frozen=True, eq=False)
class Epoch:
    time: float
    ids: list[str]
    missed: dict[str, Floats]  # the truth of the nodes that got no pose
    positions: Floats  # (n, 3)
    truth: Floats  # (n, 3)
    yaws: Floats  # (n,) NaN without a heading
    yaw_errors: Floats  # (n,) NaN without a true one, too

    @property
    def errors(self) -> Floats:
        """(n,) distances. Poses that all have z = 0 are planar, and are compared from above."""
        dim = 3 if self.positions[:, 2].any() else 2
        return np.linalg.norm((self.positions - self.truth)[:, :dim], axis=1)


class Comparison:
    """Every pose counts, from the first one on. The truth is interpolated to the pose's stamp."""

    def __init__(self) -> None:
        self.epochs: deque[Epoch] = deque()  # the latest since the clock last went back
        self.count = self._missed = 0
        self.worst = 0.0
        self.elapsed = 0.0  # s of truth since the first pose that was scored
        self.headings = 0  # poses with a heading, and a true one
        self._squares = self._yaw_squares = 0.0
        self._truth: dict[str, deque[tuple[float, ...]]] = {}
        self._waiting: deque[tuple[float, Sequence[str], Floats, Floats]] = deque(
            maxlen=_KEPT_TRUTH
        )
        self._now = -math.inf

    @property
    def rmse(self) -> float:
        return math.sqrt(self._squares / self.count) if self.count else math.nan

    @property
    def rmse_yaw(self) -> float:
        return math.sqrt(self._yaw_squares / self.headings) if self.headings else math.nan

    @property
    def coverage(self) -> float:
        """The share of the nodes with truth that had a pose, over the epochs that had any."""
        return self.count / (self.count + self._missed) if self.count else math.nan

    @property
    def nodes(self) -> int:
        """How many have truth."""
        return len(self._truth)

    def add_truth(
        self, time: float, name: str, position: Sequence[float], yaw: float = math.nan
    ) -> None:
        if not math.isfinite(sum(position)):
            return
        if name in self._truth and time < self._truth[name][-1][0]:
            self._truth.clear()
            self._waiting.clear()
            self.epochs.clear()
            self._now = time
        if time > self._now:
            self._score()  # every node's truth up to self._now is in
            self.elapsed += time - self._now if self.count else 0.0
            self._now = time
        samples = self._truth.setdefault(name, deque(maxlen=_KEPT_TRUTH))
        if samples and math.isfinite(last := samples[-1][-1]):
            yaw = last + float(wrapped(yaw - last))  # so that it can be interpolated
        samples.append((time, *position, yaw))

    def add_poses(
        self, time: float, ids: Sequence[str], positions: Floats, yaws: Floats | None = None
    ) -> None:
        # Poses far ahead of the truth are from before a reset.
        if len(ids) and (not self._truth or time < self._now + _GAP):
            yaws = np.full(len(ids), np.nan) if yaws is None else yaws
            self._waiting.append((time, ids, positions, yaws))

    def _score(self) -> None:
        due = [poses for poses in self._waiting if poses[0] <= self._now]
        self._waiting = deque((p for p in self._waiting if p[0] > self._now), _KEPT_TRUTH)
        for time, ids, positions, yaws in due:
            poses = np.array([self._truth_at(name, time) for name in ids])
            truth, yaw_errors = poses[:, :3], wrapped(yaws - poses[:, 3])
            self.headings += int(np.isfinite(yaw_errors).sum())
            self._yaw_squares += float(np.nansum(yaw_errors**2))
            known = np.isfinite(truth).all(axis=1)
            if known.any():
                names = [name for name, kept in zip(ids, known, strict=True) if kept]
                others = {name: self._truth_at(name, time)[:3] for name in self._truth.keys() - ids}
                missed = {name: at for name, at in others.items() if np.isfinite(at).all()}
                columns = (column[known] for column in (positions, truth, yaws, yaw_errors))
                self._record(Epoch(time, names, missed, *columns))

    def _record(self, epoch: Epoch) -> None:
        errors = epoch.errors
        self.count += len(errors)
        self._missed += len(epoch.missed)
        self._squares += float(errors @ errors)
        self.worst = max(self.worst, float(errors.max()))
        self.epochs.append(epoch)
        while len(self.epochs) > min(_KEPT_EPOCHS, _KEPT_POSES // self.nodes + 1):
            self.epochs.popleft()

    def _truth_at(self, name: str, time: float) -> Floats:
        """x, y, z and yaw."""
        later = None
        for sample in reversed(self._truth.get(name, ())):
            if sample[0] == time:
                return np.array(sample[1:])
            if sample[0] < time:
                if later is None or later[0] - sample[0] > _GAP:
                    break
                share = (time - sample[0]) / (later[0] - sample[0])
                return (1 - share) * np.array(sample[1:]) + share * np.array(later[1:])
            later = sample
        return np.full(4, np.nan)
