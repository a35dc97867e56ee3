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
from canonloc_ros.sources.orientation import quaternions
from canonloc_ros.sources.tables import write_table

TUM_HEADER = "# time x y z qx qy qz qw\n"


def write_csv(run: Run, path: Path) -> None:
    """A table that reads back as truth: time, id, position, covariance, verdict and error.

    With a datum, the position in degrees follows. Where any pose has a heading, each row ends with
    the yaw, its covariances and its error.
    """
    dim = run.summary.dim
    rows, columns = np.triu_indices(dim)
    terms = [f"cov_{'xyz'[a]}{'xyz'[b]}" for a, b in zip(rows, columns, strict=True)]
    geodetic = ["latitude", "longitude", "altitude"][:dim] if run.datum else []
    angular = ["yaw", *(f"cov_{axis}_yaw" for axis in "xyz"[:dim]), "cov_yaw_yaw", "error_yaw"]
    angular = angular if run.has_headings else []

    def lines() -> Iterator[list[object]]:
        for poses in _poses(run):
            numbers = np.hstack([poses.positions[:, :dim], poses.covariances[:, rows, columns]])
            points = run.datum.from_enu(poses.positions[:, :dim]) if run.datum else numbers[:, :0]
            points = np.hstack([points, _headings(poses, dim)]) if angular else points
            for k, values in enumerate(numbers.tolist()):
                name, verdict = run.spool.names[poses.nodes[k]], VERDICTS[poses.verdicts[k]]
                time, error = float(poses.times[k]), float(poses.errors[k])
                yield [time, name, *values, verdict, error, *points[k].tolist()]

    header = ["time", "id", *"xyz"[:dim], *terms, "verdict", "error", *geodetic, *angular]
    write_table(path, header, lines())


def write_tum(run: Run, folder: Path) -> None:
    """ID.tum for each node with a pose, and ID.truth.tum for each that was scored."""
    folder.mkdir(exist_ok=True)
    for name, summary in run.summary.nodes.items():
        node, token = run.spool.node(name), topic_token(name)
        if summary.poses:
            chunks = ((poses.times, poses.positions, poses.yaws) for poses in _poses(run, node))
            _write_trajectory(folder / f"{token}.tum", chunks)
        if summary.score.scored:
            chunks = ((poses.times, *_paired_truth(run, poses)) for poses in _poses(run, node))
            _write_trajectory(folder / f"{token}.truth.tum", chunks)


def write_bag(run: Run, path: Path, frame_id: str) -> None:
    """The node's per-node pose topics, and the truth under /truth."""
    dim = run.summary.dim
    with BagWriter(path, format="mcap", frame_id=frame_id) as bag:
        for poses in _poses(run):
            truth, true_yaws = _paired_truth(run, poses)
            for k, time in enumerate(poses.times.tolist()):
                name = run.spool.names[poses.nodes[k]]
                position = poses.positions[k, :dim].tolist()
                yaw, covariance = float(poses.yaws[k]), poses.covariances[k, :dim, :dim]
                if np.isfinite(yaw):
                    with_yaw = poses.yaw_covariances[k, [*range(dim), 3]]
                    covariance = np.vstack(
                        [np.column_stack([covariance, with_yaw[:dim]]), with_yaw]
                    )
                bag.pose(time, name, position, covariance, yaw=yaw)
                if np.isfinite(truth[k]).all():
                    bag.pose(time, name, truth[k].tolist(), prefix="/truth", yaw=true_yaws[k])


def _headings(poses: Poses, dim: int) -> Floats:
    covariances = poses.yaw_covariances[:, [*range(dim), 3]]
    columns = np.column_stack([poses.yaws, covariances, np.abs(poses.yaw_errors)])
    return np.where(np.isnan(poses.yaws)[:, None], np.nan, columns)


def _paired_truth(run: Run, poses: Poses) -> tuple[Floats, Floats]:
    """The true positions and yaws, NaN where a tool should make no pair.

    These formats cannot say that an orientation is unknown. So a node whose heading is scored has
    truth only where both headings are known, and any other has no true heading.
    """
    nodes = run.summary.scores.nodes
    is_headed = np.isin(poses.nodes, [node for node in nodes if nodes[node].scored_yaw])
    lacking = np.isnan(poses.yaw_errors)
    positions = np.where((is_headed & lacking)[:, None], np.nan, poses.truth)
    return positions, np.where(lacking, np.nan, poses.true_yaws)


def _poses(run: Run, node: int | None = None) -> Iterator[Poses]:
    return read_poses(run.spool, run.summary.scores.alignment, node)


def _write_trajectory(path: Path, chunks: Iterator[tuple[Floats, Floats, Floats]]) -> None:
    with replacing(path) as temporary, open(temporary, "w", encoding="ascii") as file:
        file.write(TUM_HEADER)
        for times, positions, yaws in chunks:
            rows = np.column_stack([times, positions, quaternions(yaws)])
            for *place, x, y, z, w in rows[np.isfinite(rows).all(axis=1)].tolist():
                turn = " ".join(f"{part:.17g}" for part in (x, y, z, w))
                file.write(f"{' '.join(map(repr, place))} {turn}\n")
