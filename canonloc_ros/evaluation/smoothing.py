"""A smoothed recording, taken down in a journal as the tracker's epochs are."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from canonloc_ros.arrays import Floats, Ints
from canonloc_ros.estimation.batch import Log, Path, Smoothed, smooth
from canonloc_ros.evaluation.gathering import site_map
from canonloc_ros.evaluation.journal import STATUSES, Journal
from canonloc_ros.evaluation.placed import used_links
from canonloc_ros.evaluation.poses import UPPER, read_poses
from canonloc_ros.evaluation.replay import INSTANT
from canonloc_ros.evaluation.spool import VERDICTS, Spool
from canonloc_ros.settings.localizer import Settings
from canonloc_ros.sources.spelling import ids_in

_REFUTED = "the ranges contradict the site as it was given; see the advice"


def smooth_replay(
    log: Log,
    settings: Settings,
    tracked: Journal,
    spool: Spool,
    progress: Callable[[float], None],
    aligned: bool,
) -> tuple[Journal, Counter[str]]:
    """The journal of the smoothed poses, at the epochs of the replay, and what was dropped."""
    result = smooth(log, settings, _tracks(tracked), progress, aligned)
    journal = Journal(spool, tracked.rate)
    for name in ("start", "last_tick", "readings", "solves", "carriers", "has_robots"):
        setattr(journal, name, getattr(tracked, name))
    journal.link_timeout, journal.dim, journal.smoothed = tracked.link_timeout, result.dim, True
    journal.frame, journal.offsets, journal.scale = result.frame, result.offsets, result.scale
    journal.mirrorable = bool(result.frame) and log.odometry is None
    journal.anchors = dict(tracked.anchors)
    for name in journal.anchors.keys() & result.still:
        journal.anchors[name] = tuple(result.paths[name].positions[0].tolist())
    journal.verdicts["unknown"] = journal.fits[result.fit.verdict] = journal.solves
    journal.sigmas.add(np.array([result.sigma]))
    for sentence in result.advice:
        journal.advice.add(sentence, journal.solves)
    paths = {name: path for name, path in result.paths.items() if name not in journal.anchors}
    # Swapped ids or a wrong unit are no noise. The tracker looks for them; the smoother does not.
    if 2 * tracked.refutations > tracked.solves and not any(log.uncertain.values()):
        journal.advice = tracked.advice
        for name, path in paths.items():
            assert path.statuses is not None
            paths[name] = replace(path, statuses=np.maximum(path.statuses, 1), reason=_REFUTED)
    else:
        journal.site_map = site_map(log, result)
        _tally_links(journal, log, result)
    _take_down(journal, log, paths)
    return journal, Counter(result.dropped)


def _tracks(journal: Journal) -> dict[str, Path]:
    """The tracker's poses, as a start."""
    chunks = [(p.nodes, p.times, p.positions) for p in read_poses(journal.spool, None)]
    if not chunks or journal.frame:
        return {}
    (nodes, times, positions), tracks = map(np.concatenate, zip(*chunks, strict=True)), {}
    for node in np.unique(nodes).tolist():
        own, rows = np.unique(times[nodes == node], return_index=True)
        tracks[journal.spool.names[node]] = Path(own, positions[nodes == node][rows])
    return tracks


def _ticks(journal: Journal, times: Floats) -> Ints:
    """The first epoch from each time on."""
    ticks = np.ceil((times - journal.start - INSTANT) * journal.rate)
    return np.clip(ticks, 0, journal.last_tick + 1).astype(np.int64)


def _take_down(journal: Journal, log: Log, paths: dict[str, Path]) -> None:
    readings = log.readings[np.isfinite(log.readings.times)]
    heard = np.minimum(_ticks(journal, readings.times), journal.last_tick)
    spans = [heard]
    for path in paths.values():  # the epochs between two localized knots
        assert path.statuses is not None
        edges, good = _ticks(journal, path.times), path.statuses[:-1] + path.statuses[1:] == 0
        counts = np.diff(edges) * good
        spans.append(np.repeat(edges[1:] - np.cumsum(counts), counts) + np.arange(counts.sum()))
    ticks = np.unique(np.concatenate(spans))
    times = np.clip(
        journal.start + ticks / journal.rate, readings.times.min(), readings.times.max()
    )
    ids, ends = np.unique(np.array([readings.first, readings.second], str), return_inverse=True)
    owners = np.array([journal.carriers.get(name, name) for name in ids.tolist()])
    counts = np.zeros((len(ticks), len(STATUSES)))
    for name, path in paths.items():
        there, node = path.at(times), journal.spool.node(name)
        assert there.statuses is not None
        spanned = (times >= path.times[0]) & (times <= path.times[-1]) | (len(path.times) == 1)
        counts[spanned, there.statuses[spanned]] += 1
        own = np.isin(ticks, heard[(owners == name)[ends.reshape(2, -1)].any(axis=0)])
        entry = journal.nodes[node]
        entry.statuses.update(STATUSES[status] for status in there.statuses[own].tolist())
        if path.reason:
            entry.reasons.add(path.reason)
        journal.spool.append("poses", _rows(node, ticks, there)[spanned & (there.statuses == 0)])
    shares = counts / np.maximum(counts.sum(axis=1, keepdims=True), 1.0)
    unknown = np.tile(np.array(VERDICTS) == "unknown", (len(ticks), 1))
    journal.spool.append("epochs", np.column_stack([ticks, unknown, shares]))
    journal.spool.sort("poses", "tick", "node")


def _rows(node: int, ticks: Ints, path: Path) -> Floats:
    """For the spool. Nothing is proved of a smoothed pose."""
    assert path.covariances is not None
    rows, dim = np.full((len(ticks), 18), np.nan), path.positions.shape[1]
    rows[:, 0], rows[:, 1], rows[:, 2] = node, ticks, path.times
    rows[:, 3 : 3 + dim], rows[:, 12] = path.positions, VERDICTS.index("unknown")
    present = UPPER[1] < dim
    rows[:, 6:12][:, present] = path.covariances[:, UPPER[0][present], UPPER[1][present]]
    if path.yaws is not None:
        headed = np.isfinite(path.yaws)
        rows[:, 13], with_yaw = np.angle(np.exp(1j * path.yaws)), path.covariances[headed, dim]
        rows[headed, 14 : 14 + dim], rows[headed, 17] = with_yaw[:, :dim], with_yaw[:, dim]
    return rows


def _tally_links(journal: Journal, log: Log, result: Smoothed) -> None:
    names = sorted(ids_in(log.readings))
    links = used_links(log, result, names)
    owners = [journal.spool.node(journal.carriers.get(name, name)) for name in names]
    journal.links.add(np.array(owners, np.int64), links, links.counts > 0)
    journal.residuals.add(links.residuals)
