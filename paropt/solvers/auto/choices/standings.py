"""Each combination of names that has been tried, with its own best point."""

from __future__ import annotations

import heapq
import math
from dataclasses import dataclass

from paropt.protocol import Array, Measured
from paropt.solvers.auto.kriging.archive import Archive
from paropt.solvers.auto.kriging.coordinates import Coordinates
from paropt.solvers.auto.state import SharedState

MOST_ENTRIES = 1000
"""Beyond that the worse half is forgotten."""


@dataclass(eq=False)
class Entry:
    names: Array
    x: Array
    """The ordered variables at its best point."""

    value: float = math.inf
    guess: Array | None = None
    """Where a model last put its minimum."""

    followed: float = math.inf
    """The value at which a local search last left it."""


class Standings:
    def __init__(self, shared: SharedState) -> None:
        self.shared, self.coordinates = shared, Coordinates(shared.box)
        self.archive = Archive(self.coordinates)
        self.idle = 0
        """The points since other names took the lead."""
        self._entries: dict[bytes, Entry] = {}
        self._leader: Entry | None = None
        shared.observers.append(self._observe)

    def entry(self, names: Array, x: Array) -> Entry:
        """One that is new starts at ``x``."""
        key = (names + 0.0).tobytes()
        if key not in self._entries:
            self._entries[key] = Entry(names, x)
        return self._entries[key]

    def best(self, count: int) -> list[Entry]:
        tried = (entry for entry in self._entries.values() if entry.value < math.inf)
        return heapq.nsmallest(count, tried, key=lambda entry: entry.value)

    def _observe(self, points: Array, measured: Measured) -> None:
        new = self.archive.observe(points, measured)
        self.idle += len(points)
        for x, names, value in zip(new.x, new.names, new.values.tolist(), strict=True):
            entry = self.entry(names, x)
            if self._leader is None or value < self._leader.value:
                self._leader, self.idle = entry, self.idle if entry is self._leader else 0
            if value < entry.value:
                entry.x, entry.value = x, value
        if len(self._entries) > MOST_ENTRIES:
            kept = self.best(MOST_ENTRIES // 2)
            self._entries = {(entry.names + 0.0).tobytes(): entry for entry in kept}
