"""The budget of evaluations, and the points that are charged to it.

A stored point is charged again as the solver asks for it, exactly as the first time, so a replay
takes the same path.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from paropt.errors import RunError
from paropt.result.ledger import Ledger
from paropt.result.points import as_rows, point_key
from paropt.scheduler.dispatch import Point, Recorder, id_of
from paropt.scheduler.strand import Batch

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


class Diverged(Exception):
    """The solver asks for another point than the one that the journal has in that place."""


class Replay:
    """Points before ``first_ticket`` are of an earlier leg, and go straight into the cache."""

    def __init__(
        self, ledger: Ledger, under_way: Sequence[Point], first_ticket: int, cache: Cache
    ) -> None:
        self._rows: dict[int, int | Point] = {}
        self.first_ticket, self.stored = first_ticket, len(ledger) + len(under_way)
        tickets = [*ledger.ticket, *(point.ticket for point in under_way)]
        self._taken = {*tickets, *ledger.id, *(point.id for point in under_way)}
        self._last_taken = max(tickets, default=-1)
        slabs = map(as_rows, ledger.points.slabs(np.arange(len(ledger))))
        xs = itertools.chain(itertools.chain.from_iterable(slabs), (p.x for p in under_way))
        stored = itertools.chain[int | Point](range(len(ledger)), under_way)
        for row, ticket, key in zip(stored, tickets, map(point_key, xs), strict=True):
            if ticket >= first_ticket:
                self._rows[key if cache.enabled else key ^ ticket] = row
            elif cache.enabled:
                cache.settled[key] = row
        inside = (row for row in cache.settled.values() if row not in (ledger.outside or ()))
        self.surplus = self.stored - len(self._rows) - sum(1 for _ in inside)
        """The earlier points that cover no more of a grid: repeats, and those outside it."""
        if cache.enabled and first_ticket:
            for key, row in _stand_ins(ledger, first_ticket):
                cache.settled.setdefault(key, row)

    def __len__(self) -> int:
        return len(self._rows)

    def is_over(self, ticket: int) -> bool:
        return not self._rows and ticket > self._last_taken

    def take(self, key: int, ticket: int) -> int | Point | None:
        """The ledger's row for this point, the point if it was unfinished, or ``None`` if new."""
        row = self._rows.pop(key, None)
        if row is None and ticket in self._taken:
            raise Diverged
        return row


def _stand_ins(ledger: Ledger, first_ticket: int) -> Iterator[tuple[int, int]]:
    """The keys of points for which a row of an earlier leg is the answer, with that row."""
    space, outside = ledger.space, ledger.outside or ()
    rows = {id: row for row, id in enumerate(ledger.id) if ledger.ticket[row] < first_ticket}
    # The user could not set such a point exactly, so asking for it again would repeat that row.
    yield from ((point_key(x), rows[id]) for x, id in ledger.moved.items() if id in rows)
    if any(kind.logarithmic for kind in space.variables.values()):
        # A solver that asks for an earlier point gets exp(log(x)), which may differ from x.
        inside = np.array([row for row in rows.values() if row not in outside], dtype=np.intp)
        for row, x in zip(inside.tolist(), ledger.points.take(inside), strict=True):
            yield point_key(space.nearest(x).tobytes()), row
