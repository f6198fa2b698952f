"""How many actors a run should have. Those that Ray cannot place yet are the autoscaler's cue."""

from __future__ import annotations

_MEMORY = 30.0  # seconds; a peak is remembered for between one and two of these
_LEAST_REACH = 64


class Demand:
    """``workers`` is the user's limit, and ``room`` what the cluster fits now."""

    def __init__(self, workers: int | None, can_grow: bool, now: float) -> None:
        self._workers, self._can_grow = workers, can_grow
        self._earlier, self._peak, self._since = 0, workers or 0, now

    def wanted(self, *, points: int, chunks: int, room: int, now: float) -> int:
        """``points`` are running or waiting. ``chunks`` counts a worker's share as one.

        Points that are cheap enough to share a chunk are worth the room there is, but no new node.
        """
        if now - self._since > _MEMORY and self._can_grow:
            self._earlier, self._peak, self._since = self._peak, 0, now
        # A huge batch doubles the cluster step by step, and does not flood the head.
        limit = self._workers or room + (max(room, _LEAST_REACH) if self._can_grow else 0)
        self._peak = max(self._peak, min(max(min(points, room), chunks), limit))
        return max(self._earlier, self._peak)
