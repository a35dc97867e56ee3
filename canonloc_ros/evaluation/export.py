"""The published poses of a run as CSV, as TUM trajectories and as a ROS 2 bag.

Beside each pose goes the truth at the same instant, so that a tool which pairs by the nearest
stamp scores the same pairs.
"""

from __future__ import annotations

from collections.abc import Iterator
from pathlib import Path

import numpy as np

from canonloc_ros.arrays import Floats
from canonloc_ros.evaluation.evaluate import Run
from canonloc_ros.evaluation.poses import Poses, read_poses
from canonloc_ros.evaluation.spool import VERDICTS
from canonloc_ros.sources.bags import BagWriter
from canonloc_ros.sources.files import replacing
from canonloc_ros.sources.names import topic_token
from canonloc_ros.sources.tables import write_table

TUM_HEADER = "# time x y z qx qy qz qw\n"


def write_csv(run: Run, path: Path) -> None:
    """A table that reads back as truth: time, id, position, covariance, verdict and error.

    With a datum, each row ends with its position in degrees.
    """
    dim = run.summary.dim
    rows, columns = np.triu_indices(dim)
    terms = [f"cov_{'xyz'[a]}{'xyz'[b]}" for a, b in zip(rows, columns, strict=True)]
    geodetic = ["latitude", "longitude", "altitude"][:dim] if run.datum else []

    def lines() -> Iterator[list[object]]:
        for poses in _poses(run):
            numbers = np.hstack([poses.positions[:, :dim], poses.covariances[:, rows, columns]])
            points = run.datum.from_enu(poses.positions[:, :dim]) if run.datum else numbers[:, :0]
            for k, values in enumerate(numbers.tolist()):
                name, verdict = run.spool.names[poses.nodes[k]], VERDICTS[poses.verdicts[k]]
                time, error = float(poses.times[k]), float(poses.errors[k])
                yield [time, name, *values, verdict, error, *points[k].tolist()]

    write_table(path, ["time", "id", *"xyz"[:dim], *terms, "verdict", "error", *geodetic], lines())


def write_tum(run: Run, folder: Path) -> None:
    """ID.tum for each node with a pose, and ID.truth.tum for each that was scored."""
    folder.mkdir(exist_ok=True)
    for name, summary in run.summary.nodes.items():
        node, token = run.spool.node(name), topic_token(name)
        if summary.poses:
            chunks = ((poses.times, poses.positions) for poses in _poses(run, node))
            _write_trajectory(folder / f"{token}.tum", chunks)
        if summary.score.scored:
            chunks = ((poses.times, poses.truth) for poses in _poses(run, node))
            _write_trajectory(folder / f"{token}.truth.tum", chunks)


def write_bag(run: Run, path: Path, frame_id: str) -> None:
    """The node's per-node pose topics, and the truth under /truth."""
    dim = run.summary.dim
    with BagWriter(path, format="mcap", frame_id=frame_id) as bag:
        for poses in _poses(run):
            for k, time in enumerate(poses.times.tolist()):
                name = run.spool.names[poses.nodes[k]]
                position = poses.positions[k, :dim].tolist()
                bag.pose(time, name, position, poses.covariances[k, :dim, :dim])
                if np.isfinite(poses.errors[k]):
                    bag.pose(time, name, poses.truth[k].tolist(), prefix="/truth")


def _poses(run: Run, node: int | None = None) -> Iterator[Poses]:
    return read_poses(run.spool, run.summary.scores.alignment, node)


def _write_trajectory(path: Path, chunks: Iterator[tuple[Floats, Floats]]) -> None:
    with replacing(path) as temporary, open(temporary, "w", encoding="ascii") as file:
        file.write(TUM_HEADER)
        for times, positions in chunks:
            rows = np.column_stack([times, positions])
            for row in rows[np.isfinite(rows).all(axis=1)].tolist():
                file.write(" ".join(map(repr, row)) + " 0 0 0 1\n")
