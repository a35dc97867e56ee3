"""The bounded queue between the subscriptions and the solver."""

from __future__ import annotations

from collections import deque

from canonloc_ros.model.readings import Readings

_LOOSE = 256  # single readings are joined in runs of this many, which takes 20 times less memory


class Backlog:
    """Readings in order of arrival. Beyond `capacity` the oldest are dropped and counted."""

    def __init__(self, capacity: int) -> None:
        self.dropped = 0
        self._capacity = capacity
        self._size = 0
        self._joined: deque[Readings] = deque()
        self._loose: list[Readings] = []

    def __len__(self) -> int:
        return self._size

    def put(self, readings: Readings) -> None:
        self._loose.append(readings)
        self._size += len(readings)
        if len(self._loose) >= _LOOSE or len(readings) >= _LOOSE:
            self._join()
        while (excess := self._size - self._capacity) > 0:
            if not self._joined:
                self._join()
            oldest = self._joined.popleft()
            if len(oldest) > excess:
                self._joined.appendleft(oldest[excess:])
            self.dropped += min(excess, len(oldest))
            self._size -= min(excess, len(oldest))

    def take(self) -> list[Readings]:
        """Everything, which leaves the queue empty."""
        self._join()
        batches, self._joined, self._size = list(self._joined), deque(), 0
        return batches

    def _join(self) -> None:
        if self._loose:
            self._joined.append(Readings.join(self._loose))
            self._loose = []
