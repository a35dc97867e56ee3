"""A recording in, its figures out."""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Callable, Iterator, Mapping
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
from canonloc_ros.evaluation.summary import Summary, summarize
from canonloc_ros.evaluation.truth import Truth
from canonloc_ros.model.readings import Readings
from canonloc_ros.settings.localizer import Settings
from canonloc_ros.sources.config import Config
from canonloc_ros.sources.files import PathLike
from canonloc_ros.sources.recording import Recording, open_recording
from canonloc_ros.sources.records import Batch, Track, Warn, default_warn


@dataclass(frozen=True, eq=False)
class Run:
    """A finished replay. Its spool is open until `evaluate`'s block ends."""

    summary: Summary
    findings: tuple[str, ...]
    settings: Settings
    journal: Journal
    spool: Spool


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

    A table without time, and any recording if `static`, is solved once instead.
    """
    with open_spool() as spool:
        with open_recording(path, config, warn) as recording:
            settings = recording.config.settings
            journal, reference = Journal(spool, settings.rate), Truth(spool)
            if recording.timed and not static:
                reference.add_tracks(recording.align(dict(truth)) if truth else {})
                dropped = _track(recording, journal, None if truth else reference, progress)
            else:
                dropped, recorded = _solve_once(recording, journal)
                reference.add_tracks(_standing(truth or recorded, warn))
        if not journal.readings:
            raise InputError(f"{path} holds no range readings; `canonloc inspect` says what it has")
        spool.index("poses", "node")
        truths = reference.close()
        truths = {k: v for k, v in truths.items() if spool.names[k] not in journal.anchors}
        if not truths and (truth or align):
            cause = "names only anchors" if truth else "is needed for --align: give --truth FILE"
            raise InputError(f"the truth {cause}")
        scores = Scorer(spool, journal, truths, min(journal.dim, reference.dim)).run(align)
        summary = summarize(spool, journal, scores, dropped)
        yield Run(summary, findings(summary, journal), settings, journal, spool)


def _track(
    recording: Recording, journal: Journal, truth: Truth | None, progress: Callable[[float], None]
) -> Counter[str]:
    """Replay into the journal, and return the readings that were dropped by reason."""

    def batches() -> Iterator[Batch]:
        for batch in recording:
            if truth and batch.truth:
                truth.add_places(batch.truth)
            for anchor in batch.anchors:
                journal.anchors[anchor.id] = anchor.position
            yield batch

    config = recording.config
    tracker = Tracker(config.settings, config.heights)
    for epoch in replay(batches(), tracker, config.settings):
        journal.add(epoch)
        progress(recording.progress)
    return Counter(recording.dropped) + Counter(tracker.dropped)


def _solve_once(recording: Recording, journal: Journal) -> tuple[Counter[str], dict[str, Track]]:
    """All readings as one epoch. Returns what was dropped, and the recording's truth."""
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
    estimate = solve(readings, journal.anchors, settings, config.heights)
    journal.add(Epoch(0, estimate.time, readings, estimate))
    tables = {name: np.array(rows) for name, rows in samples.items()}
    truth = {name: Track(table[:, 0], table[:, 1:]) for name, table in tables.items()}
    return Counter(recording.dropped) + Counter(estimate.dropped), truth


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
