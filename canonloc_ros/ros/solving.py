"""The thread that owns the tracker, so that no solve, however slow, holds up a subscription."""

from __future__ import annotations

import math
import threading
import traceback
from collections import Counter, deque
from collections.abc import Callable
from dataclasses import dataclass

from canonloc_ros.errors import InputError, SolverError
from canonloc_ros.ros.backlog import Backlog
from canonloc_ros.sources.records import Place
from canonloc_ros.tracking.estimate import Estimate
from canonloc_ros.tracking.readings import Readings
from canonloc_ros.tracking.tracker import Tracker

Chore = Callable[[Tracker], object]


@dataclass(frozen=True)
class Outcome:
    """An estimate, or else why there is none."""

    estimate: Estimate | None = None
    failure: str = ""
    readings: int = 0  # how many new ones went into it


class Solving:
    """Every method is for the executor's thread and returns at once.

    `notify` is called from the solver's thread when `outcomes` has something to give.
    """

    def __init__(
        self,
        tracker: Tracker,
        queue_size: int,
        clock: Callable[[], float],
        notify: Callable[[], None],
    ) -> None:
        self.backlog = Backlog(queue_size)
        self.skipped = 0  # requests that came while the last one was still waiting
        self._unused: Counter[str] = Counter()  # a copy of the tracker's, safe to read
        self._tracker, self._clock, self._notify = tracker, clock, notify
        self._changed = threading.Condition()
        self._anchors: dict[str, Place] = {}
        self._chores: dict[str, Chore] = {}
        self._outcomes: deque[Outcome] = deque(maxlen=16)
        self._requested = self._stopped = False
        self._resets = 0
        self._last_time = -math.inf
        self._thread = threading.Thread(target=self._run, name="solver", daemon=True)
        self._thread.start()

    @property
    def dropped(self) -> Counter[str]:
        return self._unused + Counter(queue_full=self.backlog.dropped)

    def add(self, readings: Readings) -> None:
        with self._changed:
            self.backlog.put(readings)

    def set_anchor(self, place: Place) -> None:
        """A time of NaN says that the anchor stands still."""
        with self._changed:
            self._anchors[place.id] = place

    def before_next_solve(self, name: str, chore: Chore) -> None:
        """Run `chore` on the solver's thread. It replaces a waiting chore of that name."""
        with self._changed:
            self._chores[name] = chore

    def request(self) -> None:
        with self._changed:
            self.skipped += self._requested
            self._requested = True
            self._changed.notify()

    def reset(self) -> None:
        """Forget all but the anchors, including the result of a solve that is under way."""
        with self._changed:
            self.backlog.take()
            self._outcomes.clear()
            self._chores.pop("propose", None)
            self._chores["reset"] = Tracker.reset
            self._requested = False
            self._resets += 1
            self._last_time = -math.inf

    def outcomes(self) -> list[Outcome]:
        with self._changed:
            outcomes = list(self._outcomes)
            self._outcomes.clear()
        return outcomes

    def stop(self) -> None:
        with self._changed:
            self._stopped = True
            self._changed.notify()
        self._thread.join(1.0)  # a longer solve finishes unheard

    def _run(self) -> None:
        while True:
            with self._changed:
                self._changed.wait_for(lambda: self._requested or self._stopped)
                if self._stopped:
                    return
                self._requested = False
                time = self._clock()
                if time <= self._last_time:
                    continue
                self._last_time, resets = time, self._resets
                chores, self._chores = list(self._chores.values()), {}
                anchors, self._anchors = list(self._anchors.values()), {}
                batches = self.backlog.take()
            outcomes = self._solve(time, chores, anchors, batches)
            self._unused = self._tracker.dropped.copy()
            with self._changed:
                if resets == self._resets and not self._stopped:
                    self._outcomes.extend(outcomes)
                    self._notify()

    def _solve(
        self, time: float, chores: list[Chore], anchors: list[Place], batches: list[Readings]
    ) -> list[Outcome]:
        outcomes = []
        try:
            for chore in chores:
                chore(self._tracker)
            for place in anchors:
                try:
                    stamp = None if math.isnan(place.time) else place.time
                    self._tracker.set_anchor(place.id, place.position, stamp)
                except InputError as error:
                    outcomes.append(Outcome(failure=str(error)))
            for readings in batches:
                self._tracker.add(readings)
            outcomes.append(Outcome(self._tracker.step(time), readings=sum(map(len, batches))))
        except (InputError, SolverError) as error:
            outcomes.append(Outcome(failure=str(error)))
        except Exception:
            # A defect. The tracker's state is unknown, but the robot still needs positions.
            self._tracker.reset()
            outcomes.append(Outcome(failure=f"starting afresh after\n{traceback.format_exc()}"))
        return outcomes
