"""Errors, NEES and availability of the published poses against the truth."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np

from canonloc_ros.arrays import Floats, Ints
from canonloc_ros.evaluation.alignment import Alignment, Moments
from canonloc_ros.evaluation.journal import Journal
from canonloc_ros.evaluation.poses import Poses, read_poses
from canonloc_ros.evaluation.spool import Spool, quantiles
from canonloc_ros.evaluation.truth import MovingTruth, StillTruth
from canonloc_ros.sources.orientation import wrapped

_CHI_SQUARE_95 = np.array([0.0, 3.8415, 5.9915, 7.8147])  # by degrees of freedom


@dataclass(frozen=True)
class Score:
    """Lengths are metres, and angles radians. A figure that has no data is None."""

    rmse: float | None = None
    median: float | None = None
    p95: float | None = None
    max: float | None = None
    rmse_horizontal: float | None = None
    availability: float | None = None
    nees: float | None = None  # mean per degree of freedom
    inside_95: float | None = None  # share of the truth inside the 95 % region of its pose
    scored: int = 0  # poses that have truth
    due: int = 0  # node-epochs that have truth
    rmse_yaw: float | None = None
    nees_yaw: float | None = None
    scored_yaw: int = 0  # poses that have a heading, and a true one


@dataclass(frozen=True)
class Scores:
    total: Score
    nodes: Mapping[int, Score]
    dim: int  # errors are measured in this many coordinates
    alignment: Alignment | None  # what was applied
    best_alignment: Alignment | None  # what aligning could (still) gain


@dataclass
class _Sums:
    scored: int = 0
    due: int = 0
    served: int = 0
    inside: int = 0
    freedom: int = 0
    squares: float = 0.0
    horizontal: float = 0.0
    normalized: float = 0.0
    yaws: int = 0
    yaw_squares: float = 0.0
    yaw_normalized: float = 0.0

    def add_yaws(self, errors: Floats, variances: Floats) -> None:
        known = np.isfinite(errors)
        self.yaws += int(known.sum())
        self.yaw_squares += float((errors[known] ** 2).sum())
        self.yaw_normalized += float(
            _nees(errors[known, None], variances[known, None, None])[0].sum()
        )

    def add(self, other: _Sums) -> None:
        for name, value in vars(other).items():
            setattr(self, name, getattr(self, name) + value)

    def score(self, ordered: Iterator[Floats]) -> Score:
        availability = self.served / self.due if self.due else None
        if not self.scored:
            return Score(availability=availability, due=self.due)
        median, p95, largest = quantiles(ordered, self.scored, (0.5, 0.95, 1.0)).tolist()
        return Score(
            rmse=math.sqrt(self.squares / self.scored),
            median=median,
            p95=p95,
            max=largest,
            rmse_horizontal=math.sqrt(self.horizontal / self.scored),
            availability=availability,
            nees=self.normalized / self.freedom if self.freedom else None,
            inside_95=self.inside / self.scored,
            scored=self.scored,
            due=self.due,
            rmse_yaw=math.sqrt(self.yaw_squares / self.yaws) if self.yaws else None,
            nees_yaw=self.yaw_normalized / self.yaws if self.yaws else None,
            scored_yaw=self.yaws,
        )


class Scorer:
    """Fills the spool's `scores`. `truths` holds the nodes to score, so no anchor."""

    def __init__(
        self,
        spool: Spool,
        journal: Journal,
        truths: Mapping[int, StillTruth | MovingTruth],
        dim: int,
    ) -> None:
        self._spool, self._journal, self._truths, self._dim = spool, journal, truths, dim

    def run(self, align: bool) -> Scores:
        reflect = self._journal.mirrorable
        alignment = self._moments().fit(reflect) if align else None
        moments, total, sums = Moments(self._dim), _Sums(), {}
        for node in self._truths:
            sums[node] = self._errors(node, alignment, moments)
            sums[node].due, sums[node].served = self._due(node), self._served(node)
            total.add(sums[node])
        self._spool.index("scores", "node", "error")
        self._spool.index("scores", "error")
        query = "SELECT error FROM scores WHERE node = ? ORDER BY error"
        nodes = {node: sums[node].score(self._spool.chunks(query, node)) for node in sums}
        overall = total.score(self._spool.chunks("SELECT error FROM scores ORDER BY error"))
        return Scores(overall, nodes, self._dim, alignment, moments.fit(reflect))

    def _matched(
        self, node: int, alignment: Alignment | None
    ) -> Iterator[tuple[Poses, Ints, Floats]]:
        """Chunks of poses, which of them have truth, and that truth: x, y, z and yaw."""
        truth = self._truths[node]
        for poses in read_poses(self._spool, alignment, node):
            rows = np.flatnonzero(truth.covers(poses.times))
            if len(rows):
                yield poses, rows, truth.at(poses.times[rows])

    def _moments(self) -> Moments:
        moments = Moments(self._dim)
        for node in self._truths:
            for poses, rows, truth in self._matched(node, None):
                moments.add(poses.positions[rows, : self._dim], truth[:, : self._dim])
        return moments

    def _errors(self, node: int, alignment: Alignment | None, moments: Moments) -> _Sums:
        sums, dim = _Sums(), self._dim
        for poses, rows, truth in self._matched(node, alignment):
            positions = poses.positions[rows]
            truth[:, dim:3] = positions[:, dim:]  # so that other tools measure the same error
            errors = positions - truth[:, :3]
            squares = (errors**2).sum(axis=1)
            normalized, freedom = _nees(errors[:, :dim], poses.covariances[rows, :dim, :dim])
            moments.add(positions[:, :dim], truth[:, :dim])
            sums.scored += len(rows)
            sums.squares += float(squares.sum())
            sums.horizontal += float((errors[:, :2] ** 2).sum())
            sums.normalized += float(normalized.sum())
            sums.freedom += int(freedom.sum())
            sums.inside += int((normalized <= _CHI_SQUARE_95[freedom]).sum())
            sums.add_yaws(wrapped(poses.yaws[rows] - truth[:, 3]), poses.yaw_covariances[rows, 3])
            columns = (poses.rows[rows], poses.nodes[rows], poses.ticks[rows], np.sqrt(squares))
            self._spool.append("scores", np.column_stack([*columns, truth]))
        return sums

    def _due(self, node: int) -> int:
        """How many epochs have truth. They are counted, not visited: a silence may be years."""
        first, last = self._tick_spans(node)
        return int(np.maximum(last - first + 1, 0).sum())

    def _served(self, node: int) -> int:
        """How many of them got a pose."""
        first, last = self._tick_spans(node)
        served = 0
        for chunk in self._spool.chunks("SELECT tick FROM poses WHERE node = ?", node):
            span = np.searchsorted(first, chunk[:, 0], side="right") - 1
            served += int(((span >= 0) & (chunk[:, 0] <= last[span])).sum())
        return served

    def _tick_spans(self, node: int) -> tuple[Floats, Floats]:
        """The first and last epoch of each stretch of truth, within the time that has ranges."""
        ticks = (self._truths[node].spans - self._journal.start) * self._journal.rate
        first, last = np.ceil(ticks[:, 0]), np.floor(ticks[:, 1])
        return np.maximum(first, 0), np.minimum(last, self._journal.last_tick)


def _nees(errors: Floats, covariances: Floats) -> tuple[Floats, Ints]:
    """e' C^-1 e and its degrees of freedom. A direction that was given, not estimated, has none."""
    variances, directions = np.linalg.eigh(covariances)
    free = variances > np.maximum(1e-12 * variances[:, -1:], 0.0)
    along = np.einsum("kij,ki->kj", directions, errors)
    terms = np.divide(along**2, variances, out=np.zeros_like(along), where=free)
    return terms.sum(axis=1), free.sum(axis=1)
