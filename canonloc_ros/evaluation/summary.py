"""The figures of a replay as plain values."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import dataclass

import numpy as np

from canonloc_ros.evaluation.journal import FITS, STATUSES, Journal, NodeLog
from canonloc_ros.evaluation.scoring import Score, Scores
from canonloc_ros.evaluation.spool import VERDICTS, Spool
from canonloc_ros.evaluation.text import OF_ANTENNAS
from canonloc_ros.sources.names import natural


@dataclass(frozen=True)
class NodeSummary:
    score: Score
    heard: int  # epochs that brought it a new reading
    poses: int  # published
    position: tuple[float, ...] | None  # the last of them
    yaw: float | None  # its heading, rad
    statuses: Mapping[str, float]  # shares of `heard`
    reason: str  # the commonest reason why it was not localized
    sigma: float | None  # root mean trace of its covariance: the RMSE that it claims, m
    offset: float | None  # at the end of the run, m
    within_ellipse: float  # share of `heard` with the global optimum proved in its 95 % ellipse


@dataclass(frozen=True)
class LinkSummary:
    first: str
    second: str
    epochs: int
    range: float  # mean, m
    residual: float  # mean of distance minus range, m
    rms: float  # of the residual, m
    rejected: float  # share of the epochs


@dataclass(frozen=True)
class Summary:
    """Shares of verdicts, fits and steps are taken over `solves`."""

    scores: Scores
    start: float  # s, on the recording's clock
    duration: float  # s, from the first reading to the epoch of the last
    epochs: int
    solves: int  # epochs with new readings
    failures: int
    readings: int
    dropped: Mapping[str, int]
    poses: int
    dim: int
    frame: str  # "" unless it is a survey
    sigma: float | None  # the noise of a typical link, as stated or estimated, m
    residual_rms: float | None
    optimal_steps: float
    optimal_windows: float | None  # share of the solves that had a window; None if none had
    verdicts: Mapping[str, float]
    fits: Mapping[str, float]
    statuses: Mapping[str, float]  # shares of the node-epochs with a new reading
    within_ellipse: float  # share of those with the global optimum proved in the 95 % ellipse
    anchors: tuple[str, ...]
    nodes: Mapping[str, NodeSummary]
    links: tuple[LinkSummary, ...]  # worst first
    covers: str  # the cost that `verdicts` are about
    scale: float = 1.0  # ranges were found to read this many times their length
    smoothed: bool = False


def summarize(
    spool: Spool, journal: Journal, scores: Scores, dropped: Mapping[str, int]
) -> Summary:
    nodes, links = _nodes(spool, journal, scores), _links(spool, journal)
    statuses = sum((log.statuses for log in journal.nodes.values()), Counter[str]())
    proved = sum(log.within_ellipse for log in journal.nodes.values())
    terms = sum(link.epochs for link in links)
    squares = sum(link.epochs * link.rms**2 for link in links)
    return Summary(
        scores=scores,
        start=journal.start,
        duration=journal.last_tick / journal.rate,
        epochs=journal.last_tick + 1,
        solves=journal.solves,
        failures=sum(count for _, count in journal.failures.commonest()),
        readings=journal.readings,
        dropped={reason: int(count) for reason, count in sorted(dropped.items()) if count},
        poses=sum(node.poses for node in nodes.values()),
        dim=journal.dim,
        frame=journal.frame,
        sigma=float(np.median(sigmas)) if len(sigmas := journal.sigmas.values()) else None,
        residual_rms=(squares / terms) ** 0.5 if terms else None,
        optimal_steps=journal.optimal_steps / journal.solves,
        optimal_windows=journal.optimal_windows / journal.windows if journal.windows else None,
        verdicts=_shares(journal.verdicts, VERDICTS),
        fits=_shares(journal.fits, FITS),
        statuses=_shares(statuses, STATUSES),
        within_ellipse=proved / max(statuses.total(), 1),
        anchors=tuple(sorted(journal.anchors, key=natural)),
        nodes=nodes,
        links=links,
        covers="the ranges alone" + OF_ANTENNAS * journal.has_robots,
        scale=journal.scale,
        smoothed=journal.smoothed,
    )


def _shares(counts: Mapping[str, int], keys: Iterable[str]) -> dict[str, float]:
    total = max(sum(counts.values()), 1)
    return {key: counts.get(key, 0) / total for key in keys}


def _nodes(spool: Spool, journal: Journal, scores: Scores) -> dict[str, NodeSummary]:
    query = (  # with max(), SQLite takes the pose from the row that has it
        "SELECT count(*), avg(xx + yy + coalesce(zz, 0)), max(tick), yaw, x, y, coalesce(z, 0) "
        "FROM poses WHERE node = ?"
    )
    nodes = {}
    for node in sorted({*journal.nodes, *scores.nodes}, key=lambda k: natural(spool.names[k])):
        name, log = spool.names[node], journal.nodes.get(node) or NodeLog()
        if name in journal.anchors:
            continue
        poses, variance, _, yaw, *position = spool.row(query, node)
        if poses and scores.alignment:
            position = scores.alignment.move(np.array([position]))[0].tolist()
            if yaw is not None:
                yaw = float(scores.alignment.turn_yaws(np.array([yaw]), np.zeros((1, 3)))[0][0])
        reasons = log.reasons.commonest()
        nodes[name] = NodeSummary(
            score=scores.nodes.get(node, Score()),
            heard=sum(log.statuses.values()),
            poses=poses,
            position=tuple(position[: journal.dim]) if poses else None,
            yaw=yaw,
            statuses=_shares(log.statuses, STATUSES),
            reason=reasons[0][0] if reasons else "",
            sigma=None if variance is None else max(variance, 0.0) ** 0.5,
            offset=journal.offsets.get(name),
            within_ellipse=log.within_ellipse / max(log.statuses.total(), 1),
        )
    return nodes


def _links(spool: Spool, journal: Journal) -> tuple[LinkSummary, ...]:
    keys = [natural(name) for name in spool.names]
    links = []
    for row in journal.links.rows():
        first, second = sorted(row[:2], key=keys.__getitem__)
        links.append(LinkSummary(spool.names[first], spool.names[second], *row[2:]))
    return tuple(sorted(links, key=lambda link: (-link.rms, link.first, link.second)))
