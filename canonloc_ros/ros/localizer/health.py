"""The statuses of /diagnostics: what a person should know, and what to do about it."""

from __future__ import annotations

import math
import time
from collections import Counter
from typing import Any

import numpy as np
from diagnostic_msgs.msg import DiagnosticStatus

from canonloc_ros.model.estimate import AMBIGUOUS, LOCALIZED, UNLOCALIZABLE
from canonloc_ros.ros.localizer.pipeline import Pipeline
from canonloc_ros.ros.localizer.status import ERROR, OK, WARN, status
from canonloc_ros.ros.states import States
from canonloc_ros.sources.names import listing

RECENT = 5.0  # s for which a drop or a failure keeps its status from being OK
LOG_PERIOD = 30.0  # s between two log lines on one subject
LISTED_NODES = 100
NO_ANCHORS = (
    "No anchors are known, so no pose can be published. Set anchors_file or anchors.<id>, or "
    "publish them on {}. To survey them, set still to the ids of the radios that stand still."
)
Finding = tuple[bytes, str]
Part = tuple[list[Finding], str, dict[str, Any]]  # what is wrong, the message if nothing, values


class Health:
    """Call `statuses` at a steady rate: rates and recent drops are taken between calls."""

    def __init__(self, name: str, pipeline: Pipeline) -> None:
        self._name, self._pipeline = name, pipeline
        self._started = self._time = time.monotonic()
        self._counts: Counter[str] = Counter()
        self._dropped: Counter[str] = Counter()
        self._last_drop: dict[str, float] = {}
        self._logged: dict[str, float] = {}

    def statuses(self) -> list[DiagnosticStatus]:
        pipeline, now = self._pipeline, time.monotonic()
        tally = pipeline.tally
        counts = Counter(
            readings=tally.readings, solves=tally.solves, skipped=pipeline.solving.skipped
        )
        rates = {key: (counts[key] - self._counts[key]) / (now - self._time) for key in counts}
        self._counts, self._time = counts, now
        parts = {
            "ranges": self._ranges(rates["readings"]),
            "anchors": self._anchors(),
            "nodes": self._nodes(),
            "solver": self._solver(rates["solves"], rates["skipped"]),
        }
        if pipeline.robots.exist or pipeline.outputs.owes_odom_frames:
            parts["robots"] = self._robots()
        return [
            status(
                self._name,
                part,
                max((level for level, _ in findings), default=OK),
                "; ".join(text for _, text in findings) or fine,
                values,
            )
            for part, (findings, fine, values) in parts.items()
        ]

    def _ranges(self, rate: float) -> Part:
        pipeline, intake = self._pipeline, self._pipeline.intake
        topics = intake.range_topics
        publishers = sum(subscription.publishers for subscription in topics.values())
        silence = self._time - pipeline.tally.last_reading
        findings = []
        if pipeline.now() == 0:
            findings.append((WARN, "use_sim_time is set, but nothing has come on /clock"))
        if not silence <= pipeline.link_timeout:
            since = "yet" if math.isnan(silence) else f"for {silence:.0f} s"
            cause = "" if publishers else f": no publisher on {listing(topics)}"
            findings.append((WARN, f"No ranges received {since}{cause}"))
        for topic, subscription in intake.subscriptions.items():
            for kind in subscription.foreign_types:
                findings.append((WARN, f"{topic} has a publisher of another type, {kind}"))
        for topic, why in list(intake.problems.items())[:3]:
            findings.append((ERROR, f"{topic} cannot be read: {why}"))
        findings += [(WARN, text) for text in intake.decoder.stamps.skews.advice()[:3]]
        if recent := self._count_drops():
            findings.append((WARN, f"Readings are dropped: {recent}"))
            self._log("drops", f"Readings are dropped. So far: {recent}.")
        values = {
            "received": pipeline.tally.readings,
            "readings_per_second": round(rate, 1),
            "last_reading_age": round(silence, 3),
            "publishers": publishers,
            "topics": len(topics),
            "queued": len(pipeline.solving.backlog),
            "restamped": sum(intake.decoder.restamped.values()),
            "dropped": sum(self._dropped.values()),
            **{f"dropped_{reason}": count for reason, count in sorted(self._dropped.items())},
        }
        return findings, f"{rate:.0f} readings per second", values

    def _count_drops(self) -> str:
        """Update the totals, and name those that have grown lately."""
        pipeline = self._pipeline
        dropped = pipeline.tally.dropped + pipeline.intake.decoder.dropped
        dropped += Counter(queue_full=pipeline.solving.backlog.dropped)
        # A driver's empty slots and readings past radio_range are routine.
        for reason in (dropped - self._dropped).keys() - {"no_range", "beyond_range"}:
            self._last_drop[reason] = self._time
        self._dropped = dropped
        recent = [reason for reason, at in self._last_drop.items() if self._time - at < RECENT]
        return ", ".join(f"{dropped[reason]} {reason}" for reason in recent)

    def _anchors(self) -> Part:
        anchors = self._pipeline.anchors
        findings = []
        if anchors.refused:
            why = next(iter(anchors.refused.values()))
            findings.append((ERROR, f"Refused {listing(anchors.refused)}: {why}"))
        site = self._pipeline.solving.site_map
        surveyed = [name for name in site.ids if name not in anchors.known] if site else []
        if self._pipeline.settings.still and not anchors.known and not surveyed:
            findings.append((WARN, self._why_no_survey()))
        elif not anchors.known and not surveyed:
            findings.append((WARN, "No anchors are known; set still to survey them"))
            if self._pipeline.tally.readings or self._time - self._started > RECENT:
                self._log("anchors", NO_ANCHORS.format(self._pipeline.intake.anchor_topic))
        values: dict[str, Any] = {"anchors": len(anchors.known), "refused": len(anchors.refused)}
        fine = f"{len(anchors.known)} anchors"
        if site and site.ids:
            sigma = math.sqrt(site.covariance.diagonal().max())
            values |= {
                "surveyed": len(surveyed),
                "largest_sigma": round(sigma, 4),
                "frame": site.frame,
            }
            fine += f" and {len(surveyed)} surveyed devices. {site.frame}" * bool(surveyed)
        return findings, fine.strip(), values

    def _why_no_survey(self) -> str:
        settings, estimate = self._pipeline.settings, self._pipeline.estimate
        if estimate and estimate.ids and not any(map(settings.is_still, estimate.ids)):
            return f"still is {settings.still!r}, which names none of {listing(estimate.ids)}"
        return "The survey has placed no device yet; see the status of the nodes"

    def _nodes(self) -> Part:
        pipeline, estimate = self._pipeline, self._pipeline.estimate
        ids, statuses = (estimate.ids, estimate.statuses) if estimate else ((), ())
        counts, ages, notes = Counter(statuses), np.zeros(0), {}
        if estimate and estimate.ages is not None:
            ages = estimate.ages + max(pipeline.now() - estimate.time, 0.0)
            order = np.lexsort((-ages, np.array(statuses, str) == LOCALIZED))
            for k in order[:LISTED_NODES]:
                note = f"{statuses[k]}; age {ages[k]:.2f} s; {estimate.reasons[k]}"
                notes[f"node {ids[k]}"] = note.removesuffix("; ")
        silent = [ids[k] for k in np.flatnonzero(ages > pipeline.link_timeout)]
        findings = [(WARN, f"Not heard lately: {listing(silent)}")] if silent else []
        for state in (AMBIGUOUS, UNLOCALIZABLE):
            if counts[state]:
                names = listing(n for n, s in zip(ids, statuses, strict=True) if s == state)
                findings.append((WARN, f"{state.capitalize()}: {names}"))
        values = {
            **{state: counts[state] for state in (LOCALIZED, AMBIGUOUS, UNLOCALIZABLE)},
            "oldest_age": round(float(ages.max(initial=0.0)), 3),
            "pose_topics": len(pipeline.outputs.pose_topics.publishers),
            **notes,
        }
        return findings, f"{counts[LOCALIZED]} nodes localized", values

    def _robots(self) -> Part:
        pipeline, robots, estimate = self._pipeline, self._pipeline.robots, self._pipeline.estimate
        findings = [
            (ERROR, f"The antennas of {body} are not placed: {why}")
            for body, why in list(robots.waiting.items())[:3]
        ]
        if findings and self._time - self._started > RECENT:
            self._log("bodies", f"{findings[0][1]}. Is base_frame_id right?")
        if silent := robots.silent(pipeline.now()):
            findings.append((WARN, f"No odometry lately: {listing(silent)}"))
        if pipeline.outputs.owes_odom_frames and not robots.latest:
            findings.append((WARN, "tf_broadcast is set, but no source has given odometry"))
        names = sorted({*robots.bodies, *robots.latest})
        yaws = dict(zip(estimate.ids, States.of(estimate).yaws, strict=True)) if estimate else {}
        headless = [name for name in names if math.isnan(yaws.get(name, math.nan))]
        if headless:
            findings.append((WARN, f"No heading yet: {listing(headless)}"))
        values = {
            "bodies": len(robots.bodies),
            "with_odometry": len(robots.latest),
            "with_heading": len(names) - len(headless),
        }
        return findings, f"{len(names)} robots have a heading", values

    def _solver(self, rate: float, skipping: float) -> Part:
        pipeline, estimate, tally = self._pipeline, self._pipeline.estimate, self._pipeline.tally
        findings = [(ERROR, pipeline.outputs.problem)] if pipeline.outputs.problem else []
        if self._time - tally.last_failure < RECENT:
            findings.append((ERROR, f"Solver fault: {tally.failure.splitlines()[-1]}"))
        if skipping > 0.25 * rate:
            findings.append((WARN, f"Solves cannot keep up, and run at {rate:.1f} Hz"))
        if estimate and estimate.fit.verdict == "poor":
            findings.append((WARN, "The ranges fit worse than their noise explains"))
        if estimate and estimate.advice:
            findings += [(WARN, advice) for advice in estimate.advice]
            self._log("advice", " ".join(estimate.advice))
        deep = pipeline.deep.latest
        values = {
            "solves": tally.solves,
            "solves_per_second": round(rate, 1),
            "solve_time": estimate.seconds if estimate else math.nan,
            "skipped": pipeline.solving.skipped,
            "failures": tally.failures,
            "resets": tally.resets,
            "poses": tally.poses,
            "verdict": estimate.certificate.verdict if estimate else "unknown",
            "deep_verdict": deep.certificate.verdict if deep else "unknown",
            "deep_solve": deep.estimate.sequence if deep else "",
        }
        return findings, f"{rate:.1f} solves per second", values

    def _log(self, subject: str, message: str) -> None:
        if self._time - self._logged.get(subject, -math.inf) >= LOG_PERIOD:
            self._logged[subject] = self._time
            self._pipeline.warn(message)
