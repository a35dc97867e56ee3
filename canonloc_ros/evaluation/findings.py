"""What a replay says about the site, in words that a person can act on."""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Iterator
from statistics import median

from canonloc_ros.evaluation.journal import Journal
from canonloc_ros.evaluation.summary import Summary
from canonloc_ros.evaluation.tallies import without_figures
from canonloc_ros.evaluation.text import counted, number, percent
from canonloc_ros.model.estimate import AMBIGUOUS, LOCALIZED, UNLOCALIZABLE
from canonloc_ros.sources.names import listing

_OFTEN = 0.1  # of the epochs
_MOST = 5  # findings of one kind
_REMEDIES = {
    "long": "Something is probably in the way: clear the line of sight, or raise the antennas.",
    "short": "No obstacle does that: check the anchors' coordinates and the antenna delays.",
    "erratically": "Look for reflecting metal, passing obstacles or a loose antenna.",
}
_DROPPED = {
    "not_finite": "were NaN or infinite",
    "not_positive": "were zero or negative",
    "self_link": "linked a device to itself",
    "beyond_range": "were longer than radio_range",
    "repeated": "repeated the reading before, so the recording may hold each one twice",
}


def findings(summary: Summary, journal: Journal) -> tuple[str, ...]:
    """Whatever spoils the figures themselves comes first."""
    often = [
        (text, count)
        for text, count in journal.advice.commonest()
        # One solve's list of rejected links says less than _links does about the whole run.
        if count >= _OFTEN * summary.solves and not text.startswith("Rejected ")
    ]
    return (
        *_truth(summary),
        *_frame(summary),
        *(f"The solver failed in {counted(n, 'epoch')}: {why}" for why, n in _failures(journal)),
        *(_with_share(text, count, summary.solves) for text, count in often[:_MOST]),
        *_anchors(summary),
        *_geometry(summary),
        *_silence(summary),
        *_links(summary),
        *_covariance(summary),
        *_dropped(summary),
    )


def _failures(journal: Journal) -> list[tuple[str, int]]:
    return journal.failures.commonest()[:_MOST]


def _sentence(text: str) -> str:
    return text if text.endswith((".", "!", "?")) else text + "."


def _with_share(text: str, count: int, solves: int) -> str:
    share = count / solves
    return _sentence(text) + (f" (In {percent(share)} of the run.)" if share < 1 - _OFTEN else "")


def _truth(summary: Summary) -> Iterator[str]:
    scores = summary.scores
    if not scores.nodes:
        return
    if not scores.total.due:
        yield (
            "The truth covers none of the time that has ranges "
            f"({summary.start:.1f} to {summary.start + summary.duration:.1f} s), so nothing is "
            "scored. Put both on one clock."
        )
        return
    unheard = [name for name, node in summary.nodes.items() if node.score.due and not node.heard]
    if unheard:
        others = [name for name, node in summary.nodes.items() if not node.score.due]
        hint = f" The ranges name {listing(others)}, without truth." if others else ""
        yield (
            f"No usable reading names {listing(unheard)} of the truth, which counts against "
            f"availability. Check the radios, and that the ids are spelled alike.{hint}"
        )


def _frame(summary: Summary) -> Iterator[str]:
    scores = summary.scores
    best, rmse = scores.best_alignment, scores.total.rmse
    if scores.alignment or best is None or rmse is None:
        return
    if summary.frame:
        yield (
            "There are too few anchors to fix a frame, so the positions are in a survey's own. "
            f"--align lays it on the truth: RMSE {number(best.rmse, 'm')}."
        )
    elif best.rmse < 0.4 * rmse and best.spread > 10 * best.rmse:
        yield (
            f"Most of the error is one rigid motion: --align leaves {number(best.rmse, 'm')} of "
            f"{number(rmse, 'm')}. Check that anchors and truth are in one frame, and that the "
            "truth follows the antenna."
        )


def _anchors(summary: Summary) -> Iterator[str]:
    if summary.epochs > 1 and not summary.poses and len(summary.anchors) < summary.dim:
        yield (
            f"Tracking in {summary.dim}-D needs at least {summary.dim} anchors: give --anchors. "
            "A network that stands still needs none: survey it with --static or `canonloc solve`. "
            "Radios that stand still while a tag moves are surveyed with --still."
        )
    linked = {name for link in summary.links for name in (link.first, link.second)}
    if linked and (unused := [name for name in summary.anchors if name not in linked]):
        yield (
            f"No range to these anchors was used: {listing(unused)}. Check that they are on, "
            "within radio range, and spelled as in the ranges."
        )


def _geometry(summary: Summary) -> Iterator[str]:
    weak = [
        (node.statuses[LOCALIZED], name, node)
        for name, node in summary.nodes.items()
        if node.heard and node.statuses[LOCALIZED] < 1 - _OFTEN
    ]
    alike = defaultdict(list)
    for _, name, node in sorted(weak, key=lambda item: item[0]):
        alike[without_figures(node.reason)].append((name, node))
    for (name, node), *others in list(alike.values())[:_MOST]:
        status = max((AMBIGUOUS, UNLOCALIZABLE), key=node.statuses.__getitem__)
        when = f" in {percent(node.statuses[status])} of its epochs" if summary.solves > 1 else ""
        rest = f" The same goes for {listing(name for name, _ in others)}." if others else ""
        yield _sentence(f"Node {name} is {status}{when}: {node.reason}") + rest
    if rest_of_all := [name for group in list(alike.values())[_MOST:] for name, _ in group]:
        yield f"Also often not localized: {listing(rest_of_all)}."


def _silence(summary: Summary) -> Iterator[str]:
    silent = [
        f"{name} ({percent(node.score.availability)} available)"
        for name, node in summary.nodes.items()
        if node.score.availability is not None
        and node.score.availability < node.statuses[LOCALIZED] - _OFTEN
    ]
    if silent:
        yield f"Readings stop for a while at {listing(silent)}. Check power and radio coverage."
    elif not summary.scores.nodes:
        absent = [
            f"{name} ({percent(node.poses / summary.epochs)} of the epochs)"
            for name, node in summary.nodes.items()
            if node.poses / summary.epochs < node.statuses[LOCALIZED] - _OFTEN
        ]
        if absent:
            yield f"These nodes have poses for only part of the run: {listing(absent)}."


def _links(summary: Summary) -> Iterator[str]:
    """Links that are often rejected, or whose residuals are far larger than the others'."""
    usual = max(median([link.rms for link in summary.links] or [0.0]), 0.5 * (summary.sigma or 0.0))
    bad = [
        link
        for link in summary.links
        if link.epochs >= min(10, summary.solves)
        and (link.rejected >= 2 * _OFTEN or (link.rms > 4 * usual and summary.solves > 1))
    ]
    causes = defaultdict(list)
    for link in bad:
        steady = abs(link.residual) >= 0.5 * link.rms
        way = ("long" if link.residual < 0 else "short") if steady else "erratically"
        size = number(abs(link.residual) if steady else link.rms, "m")
        causes[way].append(f"{link.first} to {link.second} ({size})")
    for way, names in causes.items():
        subject = "One link reads" if len(names) == 1 else f"{len(names):,} links read"
        yield f"{subject} {way}: {listing(names, _MOST)}. {_REMEDIES[way]}"
    ends = Counter(name for link in bad for name in (link.first, link.second))
    if hubs := [f"{name} ({count})" for name, count in ends.most_common(3) if count >= 3]:
        yield f"Start with the devices that have the most of these links: {listing(hubs)}."


def _covariance(summary: Summary) -> Iterator[str]:
    score = summary.scores.total
    if score.nees is None or score.scored < 10 or (summary.frame and not summary.scores.alignment):
        return
    if score.nees > 3:
        yield (
            f"Errors are {number(score.nees**0.5, digits=2)} times what the covariance claims. "
            "The usual causes are biased ranges, wrong anchor coordinates, and "
            "errors of the truth. Until that is mended, inflate the covariance before fusing it."
        )
    elif score.nees < 0.2 and not (summary.frame and summary.epochs > 1):  # --align took most away
        yield (
            "Errors are much smaller than the covariance claims. If sigma is set, lower it, or set "
            "it to 0 so that the noise is estimated."
        )


def _dropped(summary: Summary) -> Iterator[str]:
    for reason, count in summary.dropped.items():
        if count >= 0.01 * summary.readings:
            why = f"they {_DROPPED[reason]}" if reason in _DROPPED else reason.replace("_", " ")
            yield f"Dropped {counted(count, 'reading')}: {why}."
