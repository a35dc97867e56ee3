"""The bound and the second stage, run in a process of their own on a recent solve."""

from __future__ import annotations

import time
from concurrent.futures import Future
from typing import NamedTuple

from canonloc_ros.model.estimate import Estimate
from canonloc_ros.ros.localizer.worker import Worker
from canonloc_ros.solver.certify import certify
from canonloc_ros.solver.certify.result import Certificate
from canonloc_ros.sources.records import Warn

SHORTEST_REST = 1.0  # s
GRACE = 10.0  # s beyond twice the budget, after which a search is killed


class DeepVerdict(NamedTuple):
    estimate: Estimate  # the solve that the certificate is about
    certificate: Certificate


class DeepSearch:
    """One search at a time, at low priority, and resting for as long as it has worked."""

    def __init__(self, warn: Warn) -> None:
        self.latest: DeepVerdict | None = None
        self._warn = warn
        self._worker = Worker(niceness=5)
        self._waiting: Estimate | None = None
        self._running: tuple[Estimate, Future[Certificate]] | None = None
        self._started = self._rest_until = self._deadline = 0.0

    def offer(self, estimate: Estimate) -> None:
        """Make this the next solve to examine, unless the first level has settled it."""
        open_question = estimate.problem.n and estimate.certificate.verdict != "certified"
        self._waiting = estimate if open_question else None

    def poll(self, budget: float) -> DeepVerdict | None:
        """Start a search if one is due. Returns the verdict of one that has just ended."""
        now = time.monotonic()
        if self._running is None:
            if self._waiting and budget > 0 and now >= self._rest_until:
                estimate, self._waiting = self._waiting, None
                point = estimate.certificate.positions
                future = self._worker.submit(certify, estimate.problem, point, budget)
                self._running = estimate, future
                self._started, self._deadline = now, now + 2 * budget + GRACE
            return None
        estimate, future = self._running
        if not future.done():
            if now > self._deadline:
                self._worker.abort()
            return None
        self._running = None
        self._rest_until = now + max(now - self._started, SHORTEST_REST)
        try:
            self.latest = DeepVerdict(estimate, future.result())
        except Exception as error:  # whatever the worker raised
            self._warn(f"The search for a certificate of solve {estimate.sequence} failed: {error}")
            return None
        return self.latest

    def reset(self) -> None:
        if self._running and not self._running[1].cancel():
            self._worker.abort()
        self.latest = self._waiting = self._running = None

    def stop(self) -> None:
        self._worker.shutdown()
