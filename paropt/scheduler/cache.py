"""Which points the solver has asked for before, so that none is evaluated twice."""

from __future__ import annotations

from typing import Any

from paropt.result.points import point_key
from paropt.scheduler.point import Point

GRADIENT = 1 << 128
"""Sets the key of a gradient apart from that of the value at the same point."""


class Cache:
    def __init__(self, enabled: bool) -> None:
        self.enabled = enabled
        self.settled: dict[int, Any] = {}
        """The answers known when the solver last ran outside any fork. They are free to all."""

        self.shared: dict[int, Point] = {}
        """The points asked for since then, or still under way."""

    def keys(self, rows: list[bytes], gradient: bool, ticket: int, stride: int) -> list[int]:
        keys = list(map(point_key, rows))
        if gradient:
            return [key | GRADIENT for key in keys]
        if self.enabled:
            return keys
        return [key ^ (ticket + i * stride) for i, key in enumerate(keys)]  # no two are equal

    def settle(self) -> None:
        """No fork is open. Only collected points can still be under way."""
        shared, self.shared = self.shared, {}
        settled = self.settled if self.enabled else {}
        for key, point in shared.items():
            if point.answer is None:
                self.shared[key] = point
            else:
                settled[key] = point.answer
