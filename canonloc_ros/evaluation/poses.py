"""Published poses read back from the spool, in the frame that they are scored in."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from canonloc_ros.arrays import Floats, Ints
from canonloc_ros.evaluation.alignment import Alignment
from canonloc_ros.evaluation.spool import Spool
from canonloc_ros.sources.orientation import wrapped

UPPER = np.triu_indices(3)  # the order of the covariance columns
_SYMMETRIC = np.array([[0, 1, 2], [1, 3, 4], [2, 4, 5]])
_QUERY = (
    "SELECT p.rowid, p.*, s.error, s.x, s.y, s.z, s.yaw FROM poses p "
    "LEFT JOIN scores s ON s.pose = p.rowid WHERE {} ORDER BY p.rowid"
)


@dataclass(frozen=True, eq=False)
class Poses:
    """k poses in time order. A 2-D run has z = 0 with no variance."""

    rows: Ints  # (k,) rowid in the spool
    nodes: Ints  # (k,)
    ticks: Ints  # (k,)
    times: Floats  # (k,)
    positions: Floats  # (k, 3)
    covariances: Floats  # (k, 3, 3)
    verdicts: Ints  # (k,) index into VERDICTS
    errors: Floats  # (k,) NaN without truth
    truth: Floats  # (k, 3) NaN without truth
    yaws: Floats  # (k,) NaN without a heading
    yaw_covariances: Floats  # (k, 4) with x, y, z and itself
    true_yaws: Floats  # (k,) NaN without truth

    @property
    def yaw_errors(self) -> Floats:
        return wrapped(self.yaws - self.true_yaws)


def read_poses(
    spool: Spool, alignment: Alignment | None, node: int | None = None
) -> Iterator[Poses]:
    """The poses of one node or of all, in chunks."""
    values = () if node is None else (node,)
    for rows in spool.chunks(_QUERY.format("p.node = ?" if values else "1"), *values):
        numbers = rows[:, [0, 1, 2, 13]].astype(np.int64)
        positions = np.nan_to_num(rows[:, 4:7])
        covariances = np.nan_to_num(rows[:, 7:13])[:, _SYMMETRIC]
        yaws, with_yaw = rows[:, 14], np.nan_to_num(rows[:, 15:19])
        if alignment:
            yaws, with_yaw[:, :3] = alignment.turn_yaws(yaws, with_yaw[:, :3])
            positions, covariances = alignment.move(positions), alignment.turn(covariances)
        yield Poses(
            rows=numbers[:, 0],
            nodes=numbers[:, 1],
            ticks=numbers[:, 2],
            times=rows[:, 3],
            positions=positions,
            covariances=covariances,
            verdicts=numbers[:, 3],
            errors=rows[:, 19],
            truth=rows[:, 20:23],
            yaws=yaws,
            yaw_covariances=with_yaw,
            true_yaws=rows[:, 23],
        )
