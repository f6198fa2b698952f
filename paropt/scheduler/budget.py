"""The budget of evaluations, and the points that are charged to it.

A stored point is charged again as the solver asks for it, exactly as the first time, so a replay
takes the same path.
"""

from __future__ import annotations

import itertools

from paropt.errors import RunError
from paropt.scheduler.cache import GRADIENT, Cache
from paropt.scheduler.point import Point, id_of
from paropt.scheduler.recorder import Recorder
from paropt.scheduler.replay import Replay
from paropt.scheduler.strand import Batch

_NO_LIMIT = 2**200  # survives being shared out again and again


class Budget:
    """Counts points. The limit covers all stored points, so a smaller budget loses nothing."""

    def __init__(self, limit: int | None, recorder: Recorder, cache: Cache, replay: Replay) -> None:
        self._recorder, self.cache, self.replay = recorder, cache, replay
        self.limit = max(_NO_LIMIT if limit is None else limit, replay.stored)
        self.used = replay.stored - len(replay)
        self._is_held = False  # a point was refused, because stored ones hold the rest

    @property
    def remaining(self) -> int:
        return 0 if self._is_held else max(0, self.limit - self.used)

    def charge_all(self, batch: Batch, ticket: int) -> list[Point] | None:
        """The common case outside forks, in bulk: points for a batch that repeats nothing."""
        keys, cache = batch.keys, self.cache
        if cache.shared or not self.replay.is_over(ticket):
            return None
        tickets = list(range(ticket, ticket + len(keys)))
        points = list(map(Point, tickets, tickets, batch.rows, itertools.repeat((batch,))))
        new = dict(zip(keys, points, strict=True))
        if len(new) < len(keys) or not cache.settled.keys().isdisjoint(keys):
            return None
        cache.shared = new
        self.used += len(points)
        return points

    def charge(self, key: int, x: bytes, ticket: int, forked: bool) -> Point | None:
        """A sibling's point, a stored one or, with no waiters yet, a new one."""
        point = self.cache.shared.get(key)
        if point is None:
            # In a fork any strand may be first to ask, so its ticket is no repeatable id.
            id = id_of(key + self.replay.first_ticket) if forked and self.cache.enabled else ticket
            point = Point(id, ticket, x)
            if isinstance(row := self.replay.take(key, ticket), Point):
                point = row
            elif row is not None:
                point.answer, point.ticket, point.x = row, self._recorder.ledger.ticket[row], b""
            elif self.used + len(self.replay) >= self.limit:
                self._is_held = True
                return None
            self.cache.shared[key] = point
            self.used += 1
        if forked:
            self._take_earlier(point, ticket)
        return point

    def gradient(self, key: int, x: bytes, ticket: int) -> Point:
        """A gradient is not charged."""
        point = self.cache.shared.get(key)
        if point is None:
            # The complement keeps its id apart from that of the value at the same point.
            point = self.cache.shared[key] = Point(id_of(~key), ticket, x, gradient=True)
            point.answer = self._recorder.known_gradient(key ^ GRADIENT, x)
        return point

    def _take_earlier(self, point: Point, ticket: int) -> None:
        if ticket >= 2**63:
            raise RunError("The solver nests its forks too deeply. Fork fewer times, and wider.")
        if ticket < point.ticket:
            point.ticket = ticket
            if point.answer is not None:
                self._recorder.reorder(point.answer, ticket)
