"""A recording in, its figures out."""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Callable, Container, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace

import numpy as np

from canonloc_ros.errors import InputError
from canonloc_ros.estimation.static import solve
from canonloc_ros.estimation.tracker import Tracker
from canonloc_ros.evaluation.findings import findings
from canonloc_ros.evaluation.gathering import Gathering
from canonloc_ros.evaluation.journal import Journal
from canonloc_ros.evaluation.placed import needs_batch, solve_placed
from canonloc_ros.evaluation.replay import Epoch, replay
from canonloc_ros.evaluation.scoring import Scorer, Scores
from canonloc_ros.evaluation.smoothing import smooth_replay
from canonloc_ros.evaluation.spool import Spool, open_spool
from canonloc_ros.evaluation.still import solve_still
from canonloc_ros.evaluation.summary import Summary, summarize
from canonloc_ros.evaluation.truth import Truth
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

_REPLAYED = 0.75  # share of the time that the replay takes, where smoothing follows it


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
    tracked: Run | None = None  # if these poses are smoothed: the tracker's run
    site_datum: Datum | None = None  # of the anchors, which are never aligned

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
    smooth: bool = False,
    warn: Warn = default_warn,
    progress: Callable[[float], None] = lambda share: None,
) -> Iterator[Run]:
    """Replay and score. Without `truth`, that of the recording is used if it has any.

    A table without time, and any recording if `static`, is solved once instead. With `smooth`,
    the replay is followed by one fit of the whole recording. A truth under the key UNNAMED is that
    of the only node.
    """
    share = _REPLAYED if smooth else 1.0

    def later(done: float) -> None:
        progress(share + (1.0 - share) * done)

    with ExitStack() as stack:
        spools = [stack.enter_context(open_spool()) for _ in range(1 + smooth)]
        references = [Truth(spool) for spool in spools]
        with open_recording(path, config, warn) as recording:
            settings = recording.config.settings
            journal, heard = Journal(spools[0], settings.rate), set[str]()
            gathering = Gathering() if smooth else None
            if recording.timed and not static:
                tracks = recording.align(dict(truth)) if truth else {}
                batches = _noted(recording, journal, [] if truth else references, gathering)
                dropped = _track(recording, batches, journal, heard, warn, progress, share)
                check_site(heard, journal.anchors, recording.config, warn)
            elif smooth:
                cause = "--static says that nothing moves" if static else f"{path} has no times"
                raise InputError(f"there is no path to smooth: {cause}")
            else:
                dropped, recorded = _solve_once(recording, journal, heard, static, warn)
                tracks = _standing(truth or recorded, warn)
            if not journal.readings:
                raise InputError(
                    f"{path} holds no range readings; `canonloc inspect` says what it has"
                )
            passes = [(journal, dropped)]
            if gathering:
                log = gathering.log(recording.config, recording.bodies())
                passes.append(smooth_replay(log, settings, journal, spools[1], later, align))
        nodes = {journal.carriers.get(name, name) for name in heard}
        unscored = journal.anchors.keys() | (journal.carriers.keys() - nodes)
        run = None
        for (journal, dropped), reference in zip(passes, references, strict=True):
            reference.add_tracks(_named(tracks, nodes, unscored) if truth else tracks)
            scores = _scores(journal, reference, unscored, bool(truth), align)
            summary = summarize(
                journal.spool, journal, scores, Counter(recording.dropped) + dropped
            )
            advice = (*findings(summary, journal), *recording.feed.advice)
            datum = None if summary.frame else recording.config.datum
            frame = recording.truth_frame if align and not truth else ""
            frame = frame or recording.anchor_frame or NodeSettings(**config.node).frame_id
            run = Run(
                summary,
                advice,
                settings,
                journal,
                journal.spool,
                frame,
                None if align else datum,
                run,
                datum,
            )
        assert run is not None
        yield run


def _scores(journal: Journal, truth: Truth, unscored: set[str], given: bool, align: bool) -> Scores:
    spool = journal.spool
    spool.index("poses", "node")
    truths = {k: v for k, v in truth.close().items() if spool.names[k] not in unscored}
    if not truths and (given or align):
        cause = "names only anchors" + " and antennas, not bodies" * bool(journal.carriers)
        cause = cause if given else "is needed for --align: give --truth FILE"
        raise InputError(f"the truth {cause}")
    return Scorer(spool, journal, truths, min(journal.dim, truth.dim)).run(align)


def _noted(
    recording: Recording, journal: Journal, truths: list[Truth], gathering: Gathering | None
) -> Iterator[Batch]:
    """The batches, with their truth, anchors and robots noted on the way."""
    for batch in recording:
        for truth in truths if batch.truth else ():
            truth.add_places(batch.truth)
        for anchor in batch.anchors:
            journal.anchors[anchor.id] = anchor.position
        journal.driven.update(pose.id for pose in batch.odometry)
        if gathering:
            gathering.add(batch)
        yield batch


def _track(
    recording: Recording,
    batches: Iterator[Batch],
    journal: Journal,
    heard: set[str],
    warn: Warn,
    progress: Callable[[float], None],
    share: float,
) -> Counter[str]:
    """Replay into the journal, and return the readings that the tracker dropped by reason.

    The ids in the readings are added to `heard`. The progress runs up to `share`.
    """
    config = recording.config
    if recording.feed.readings:  # a table need not be replayed to find its ids at fault
        _check_table(ids_in(recording.feed.readings), config)
    tracker = Tracker(config.settings, config.heights)
    journal.carriers = carriers(config.bodies)
    for body, arms in recording.bodies().items():
        tracker.set_body(body, arms)
    for epoch in replay(batches, tracker, config.settings):
        journal.add(epoch)
        heard |= ids_in(epoch.readings)
        progress(share * recording.progress)
    journal.has_robots = bool(config.bodies or journal.driven)
    journal.mirrorable &= not journal.driven
    if doubt := stray_odometry(journal.driven, nodes_of(heard, journal.anchors, config), config):
        warn(doubt)
    return Counter(tracker.dropped)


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
    gathering, samples = Gathering(), defaultdict(list)
    for batch in recording:
        gathering.add(batch)
        journal.anchors.update((anchor.id, anchor.position) for anchor in batch.anchors)
        for place in batch.truth:
            samples[place.id].append((place.time, *place.position, 0.0)[:4])
    config, log = recording.config, gathering.log(recording.config, {})
    if not (readings := log.readings):
        return Counter(), {}
    settings = replace(config.settings, certify_budget=0.0)  # a budget would make results vary
    heard |= ids_in(readings)
    check_site(heard, journal.anchors, config, warn)
    if config.bodies or config.odometry:
        warn(UNTRACKED)
    if static and not log.moving and (movers := moving_devices(readings, journal.anchors)):
        warn(f"the network is solved once, but the ranges of {listing(movers)} drift as if moving")
    if needs_batch(config):
        estimate = solve_placed(log, settings, static)
    else:
        once = solve if static else solve_still
        estimate = once(readings, journal.anchors, settings, config.heights)
    journal.add(Epoch(0, estimate.time, readings, estimate))
    tables = {name: np.array(rows) for name, rows in samples.items()}
    truth = {name: Track(table[:, 0], table[:, 1:]) for name, table in tables.items()}
    return Counter(estimate.dropped), truth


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
