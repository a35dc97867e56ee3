"""A time budget that is checked before each costly step."""

from __future__ import annotations

import time


class OutOfTime(Exception):
    """The next step would end after the deadline. The message is fit to show."""


class Clock:
    def __init__(self, budget: float, began: float) -> None:
        self._budget, self._deadline = budget, began + budget
        self._last, self._longest = time.perf_counter(), 0.0

    @property
    def left(self) -> float:
        """Seconds."""
        return self._deadline - time.perf_counter()

    def tick(self) -> None:
        """Raises unless a step somewhat longer than the longest recent one still fits."""
        now = time.perf_counter()
        self._last, self._longest = now, max(0.9 * self._longest, now - self._last)
        if now + 1.5 * self._longest > self._deadline:
            raise OutOfTime(f"the time budget of {self._budget:g} s ran out")

    def require(self, seconds: float) -> None:
        """Raises at once if work that is of no use unfinished cannot be finished."""
        if seconds > self.left:
            raise OutOfTime(
                f"a bound needs over {seconds:.2g} s, "
                f"more than is left of the time budget of {self._budget:g} s"
            )
