"""A recording in, its figures out."""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Callable, Container, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, replace

import numpy as np

from canonloc_ros.errors import InputError
from canonloc_ros.estimation.static import solve
from canonloc_ros.estimation.tracker import Tracker
from canonloc_ros.evaluation.findings import findings
from canonloc_ros.evaluation.journal import Journal
from canonloc_ros.evaluation.replay import Epoch, replay
from canonloc_ros.evaluation.scoring import Scorer
from canonloc_ros.evaluation.spool import Spool, open_spool
from canonloc_ros.evaluation.still import solve_still
from canonloc_ros.evaluation.summary import Summary, summarize
from canonloc_ros.evaluation.truth import Truth
from canonloc_ros.model.readings import Readings
from canonloc_ros.settings.localizer import Settings
from canonloc_ros.settings.node import NodeSettings
from canonloc_ros.sources.bodies import carriers, check_antennas
from canonloc_ros.sources.config import Config
from canonloc_ros.sources.files import PathLike
from canonloc_ros.sources.geodetic import Datum
from canonloc_ros.sources.movement import moving_devices
from canonloc_ros.sources.names import listing, natural
from canonloc_ros.sources.odometry import nodes_of, stray_odometry
from canonloc_ros.sources.recording import UNTRACKED, Recording, check_site, open_recording
from canonloc_ros.sources.records import UNNAMED, Batch, Track, Warn, default_warn
from canonloc_ros.sources.spelling import check_ids, ids_in, misspelt


@dataclass(frozen=True, eq=False)
class Run:
    """A finished replay. Its spool is open until `evaluate`'s block ends."""

    summary: Summary
    findings: tuple[str, ...]
    settings: Settings
    journal: Journal
    spool: Spool
    frame_id: str = "map"  # of the poses
    datum: Datum | None = None  # of the poses; None too if they are a survey, or were aligned

    @property
    def has_headings(self) -> bool:
        return bool(self.spool.row("SELECT count(yaw) FROM poses")[0])


@contextmanager
def evaluate(
    path: PathLike,
    config: Config,
    truth: Mapping[str, Track] | None = None,
    *,
    align: bool = False,
    static: bool = False,
    warn: Warn = default_warn,
    progress: Callable[[float], None] = lambda share: None,
) -> Iterator[Run]:
    """Replay and score. Without `truth`, that of the recording is used if it has any.

    A table without time, and any recording if `static`, is solved once instead. A truth under
    the key UNNAMED is that of the only node.
    """
    with open_spool() as spool:
        with open_recording(path, config, warn) as recording:
            settings = recording.config.settings
            journal, reference = Journal(spool, settings.rate), Truth(spool)
            heard: set[str] = set()
            if recording.timed and not static:
                tracks = recording.align(dict(truth)) if truth else {}
                own_truth = None if truth else reference
                dropped = _track(recording, journal, own_truth, heard, warn, progress)
                check_site(heard, journal.anchors, recording.config, warn)
            else:
                dropped, recorded = _solve_once(recording, journal, heard, static, warn)
                tracks = _standing(truth or recorded, warn)
        if not journal.readings:
            raise InputError(f"{path} holds no range readings; `canonloc inspect` says what it has")
        nodes = {journal.carriers.get(name, name) for name in heard}
        unscored = journal.anchors.keys() | (journal.carriers.keys() - nodes)
        reference.add_tracks(_named(tracks, nodes, unscored) if truth else tracks)
        spool.index("poses", "node")
        truths = reference.close()
        truths = {k: v for k, v in truths.items() if spool.names[k] not in unscored}
        if not truths and (truth or align):
            cause = "names only anchors" + " and antennas, not bodies" * bool(journal.carriers)
            cause = cause if truth else "is needed for --align: give --truth FILE"
            raise InputError(f"the truth {cause}")
        scores = Scorer(spool, journal, truths, min(journal.dim, reference.dim)).run(align)
        summary = summarize(spool, journal, scores, dropped)
        advice = (*findings(summary, journal), *recording.feed.advice)
        datum = None if align or summary.frame else recording.config.datum
        aligned_frame = recording.truth_frame if align and not truth else ""
        frame_id = aligned_frame or recording.anchor_frame or NodeSettings(**config.node).frame_id
        yield Run(summary, advice, settings, journal, spool, frame_id, datum)


def _track(
    recording: Recording,
    journal: Journal,
    truth: Truth | None,
    heard: set[str],
    warn: Warn,
    progress: Callable[[float], None],
) -> Counter[str]:
    """Replay into the journal, and return the readings that were dropped by reason.

    The ids in the readings are added to `heard`.
    """

    driven: set[str] = set()

    def batches() -> Iterator[Batch]:
        for batch in recording:
            if truth and batch.truth:
                truth.add_places(batch.truth)
            for anchor in batch.anchors:
                journal.anchors[anchor.id] = anchor.position
            driven.update(pose.id for pose in batch.odometry)
            yield batch

    config = recording.config
    if recording.feed.readings:  # a table need not be replayed to find its ids at fault
        _check_table(ids_in(recording.feed.readings), config)
    tracker = Tracker(config.settings, config.heights)
    journal.carriers = carriers(config.bodies)
    for body, arms in recording.bodies().items():
        tracker.set_body(body, arms)
    for epoch in replay(batches(), tracker, config.settings):
        journal.add(epoch)
        heard |= ids_in(epoch.readings)
        progress(recording.progress)
    journal.has_robots = bool(config.bodies or driven)
    if doubt := stray_odometry(driven, nodes_of(heard, journal.anchors, config), config):
        warn(doubt)
    return Counter(recording.dropped) + Counter(tracker.dropped)


def _check_table(heard: set[str], config: Config) -> None:
    check_ids(heard, config.anchors, config.heights)
    check_antennas(config.bodies, heard, lambda _: None)
    nodes, robots = nodes_of(heard, config.anchors, config), config.odometry.keys() - {UNNAMED}
    if robots and robots.isdisjoint(nodes):
        raise InputError(stray_odometry(robots, nodes, config))


def _solve_once(
    recording: Recording, journal: Journal, heard: set[str], static: bool, warn: Warn
) -> tuple[Counter[str], dict[str, Track]]:
    """All readings as one epoch. Returns what was dropped, and the recording's truth.

    `static` is the user's word that nothing moves. The ids in the readings are added to `heard`.
    """
    parts, samples = [], defaultdict(list)
    for batch in recording:
        parts += [batch.readings] if batch.readings else []
        journal.anchors.update((anchor.id, anchor.position) for anchor in batch.anchors)
        for place in batch.truth:
            samples[place.id].append((place.time, *place.position, 0.0)[:4])
    if not parts:
        return Counter(), {}
    config, readings = recording.config, Readings.join(parts)
    settings = replace(config.settings, certify_budget=0.0)  # a budget would make results vary
    heard |= ids_in(readings)
    check_site(heard, journal.anchors, config, warn)
    if config.bodies or config.odometry:
        warn(UNTRACKED)
    if static and (movers := moving_devices(readings, journal.anchors)):
        warn(f"the network is solved once, but the ranges of {listing(movers)} drift as if moving")
    estimate = (solve if static else solve_still)(
        readings, journal.anchors, settings, config.heights
    )
    journal.add(Epoch(0, estimate.time, readings, estimate))
    tables = {name: np.array(rows) for name, rows in samples.items()}
    truth = {name: Track(table[:, 0], table[:, 1:]) for name, table in tables.items()}
    return Counter(recording.dropped) + Counter(estimate.dropped), truth


def _named(
    truth: Mapping[str, Track], heard: set[str], anchors: Container[str]
) -> Mapping[str, Track]:
    """The truth under the ids of the readings."""
    nodes = sorted((name for name in heard if name not in anchors), key=natural)
    if UNNAMED not in truth:
        if cause := misspelt((k for k in truth if k not in anchors), nodes, "truth's"):
            raise InputError(cause)
        return truth
    if len(nodes) != 1:
        raise InputError(
            f"the truth has no id, and the nodes are {listing(nodes) or 'none'}; "
            "say whose it is with --truth-id"
        )
    return {nodes[0]: truth[UNNAMED]}


def _standing(truth: Mapping[str, Track], warn: Warn) -> dict[str, Track]:
    """The truth of a network that is taken to stand still."""
    moves = {name: float(np.ptp(track.positions, axis=0).max()) for name, track in truth.items()}
    if any(moves.values()):
        name = max(moves, key=moves.__getitem__)
        warn(
            f"the network is solved once, but its truth moves ({name} by {moves[name]:.3g} m); "
            "each node's median position is used"
        )
    return {
        name: Track(np.full(1, np.nan), np.median(track.positions, axis=0, keepdims=True))
        for name, track in truth.items()
    }
