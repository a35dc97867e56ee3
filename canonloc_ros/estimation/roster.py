"""Device ids and the small integers, slots, that stand for them in arrays."""

from __future__ import annotations

import heapq

import numpy as np

from canonloc_ros.arrays import Floats, Ints

DIRECT = 1 << 17  # integer ids below this are looked up in a table


class Roster:
    """At most `capacity` devices. The slot of a forgotten device is used again."""

    def __init__(self, capacity: int) -> None:
        self.names = np.full(capacity, None, object)
        self.heard = np.full(capacity, -np.inf)  # time of each device's last reading
        self.strides = np.zeros(capacity, np.intp)  # how often its ranges have shown it to move
        self.size = 0  # every slot in use is below this
        self.changes = 0  # counts the devices that have come or gone
        self._slots: dict[str, int] = {}
        self._free: list[int] = []
        self._direct = np.full(DIRECT, -1, np.intp)

    def find(self, name: str) -> int:
        return self._slots.get(name, -1)

    def enrol(self, name: str) -> int:
        """The device's slot, or -1 if it is new and there is no room."""
        slot = self._slots.get(name, -1)
        if slot < 0 and len(self._slots) < len(self.names):
            slot = heapq.heappop(self._free) if self._free else self.size
            self.size = max(self.size, slot + 1)
            self._slots[name], self.names[slot] = slot, name
            self.changes += 1
        return slot

    def enrol_all(self, ids: Ints) -> Ints:
        """`enrol` for a column of ids. New ones are taken in sorted order, not in row order."""
        if ids.dtype == object:
            names = ids.tolist()
            for name in sorted(set(names).difference(self._slots)):
                self.enrol(name)
            return np.fromiter((self._slots.get(name, -1) for name in names), np.intp, len(names))
        small = len(ids) and ids.min() >= 0 and ids.max() < DIRECT
        if small and (slots := self._direct.take(ids)).min() >= 0:
            return slots
        distinct, places = np.unique(ids, return_inverse=True)
        slots = np.array([self.enrol(str(number)) for number in distinct.tolist()], np.intp)
        if small:
            self._direct[distinct] = slots
        return slots[places]

    def hear(self, slots: Ints, times: Floats) -> None:
        order = times.argsort(kind="stable")  # of a repeated slot, the last is written
        slots, times = slots[order], times[order]
        self.heard[slots] = np.maximum(self.heard[slots], times)

    def forget(self, slots: Ints) -> None:
        for slot in slots.tolist():
            del self._slots[self.names[slot]]
            heapq.heappush(self._free, slot)
        self.names[slots], self.heard[slots] = None, -np.inf
        self._direct.fill(-1)
        self.changes += len(slots)

    def in_use(self) -> Ints:
        return np.array(sorted(self._slots.values()), np.intp)
