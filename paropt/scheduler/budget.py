"""Decides what each point costs that a solver asks for.

A point that the solver has asked for before is in the ``Cache``, and is free. Any other point is
charged to the ``Budget``. After a resume, the solver starts from its beginning and asks for the
stored points again, which is the *replay*. Each of these points is charged exactly as it was the
first time, so that the solver takes the same path, but it is answered from the ledger.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from paropt.errors import RunError
from paropt.protocol import Gradient
from paropt.result.ledger import Ledger
from paropt.result.points import as_rows, point_key
from paropt.scheduler.dispatch import Point, Recorder, hashed_id
from paropt.scheduler.strand import Batch

_NO_LIMIT = 2**200
"""The budget of a run without one. It stays huge however often forks divide it."""

_GRADIENT_BIT = 1 << 128
"""This bit sets the key of a gradient apart from the key of the value at the same point."""


class Cache:
    """The points that the solver has asked for, by their key, which is a hash of the point."""

    def __init__(self, enabled: bool) -> None:
        self.enabled = enabled
        self.settled: dict[int, Any] = {}
        """The answers that were known when no fork was last open. They are free to all strands."""

        self.recent: dict[int, Point] = {}
        """The points that were asked for since then, or that are still under way."""

    def keys(self, rows: list[bytes], gradient: bool, ticket: int, stride: int) -> list[int]:
        """Returns a key for each point. With the cache off, its ticket makes each key unique."""
        keys = list(map(point_key, rows))
        if gradient:
            return [key | _GRADIENT_BIT for key in keys]
        if self.enabled:
            return keys
        return [key ^ (ticket + i * stride) for i, key in enumerate(keys)]

    def settle(self) -> None:
        """Makes the finished points free to all strands. Call it only when no fork is open."""
        recent, self.recent = self.recent, {}
        settled = self.settled if self.enabled else {}
        for key, point in recent.items():
            if point.answer is None:  # The solver started it with ``Collect``.
                self.recent[key] = point
            else:
                settled[key] = point.answer


class Budget:
    """Counts the points of one leg of a run against ``limit``, and replays the stored ones.

    ``under_way`` holds the stored points that lack a value or a case. Stored points with a ticket
    below ``first_ticket`` belong to an earlier leg. They count as used, and go into the cache.
    """

    def __init__(
        self,
        limit: int | None,
        recorder: Recorder,
        cache: Cache,
        under_way: Sequence[Point],
        first_ticket: int,
    ) -> None:
        self._recorder, self.cache, self.first_ticket = recorder, cache, first_ticket
        self.to_replay: dict[int, int | Point] = {}
        """The stored points that the solver has yet to ask for, by key: each is a row of the
        ledger, or an unfinished point."""

        ledger = recorder.ledger
        tickets = [*ledger.ticket, *(point.ticket for point in under_way)]
        self._taken_tickets = {*tickets, *ledger.id, *(point.id for point in under_way)}
        self._last_ticket = max(tickets, default=-1)
        slabs = map(as_rows, ledger.points.slabs(np.arange(len(ledger))))
        xs = itertools.chain(itertools.chain.from_iterable(slabs), (p.x for p in under_way))
        stored = itertools.chain[int | Point](range(len(ledger)), under_way)
        for row, ticket, key in zip(stored, tickets, map(point_key, xs), strict=True):
            if ticket >= first_ticket:
                self.to_replay[key if cache.enabled else key ^ ticket] = row
            elif cache.enabled:
                cache.settled[key] = row
        # The limit covers all stored points, so a resume with a smaller budget loses none of them.
        self.limit = max(_NO_LIMIT if limit is None else limit, len(tickets))
        self.used = len(tickets) - len(self.to_replay)
        inside = sum(row not in (ledger.outside or ()) for row in cache.settled.values())
        self.exhaustive = ledger.space.size + self.used - inside
        """When ``used`` reaches this number, every point of a finite space has been evaluated.
        Earlier points that are repeats or lie outside the bounds do not count towards that."""

        if cache.enabled and first_ticket:
            for key, row in _aliases(ledger, first_ticket):
                cache.settled.setdefault(key, row)
        self._is_reserved = False  # A new point was refused, since the replay needs the rest.
        self.has_diverged = False
        """Whether the solver asked for a new point where the journal has another one."""

    @property
    def remaining(self) -> int:
        return 0 if self._is_reserved else max(0, self.limit - self.used)

    def charge_all(self, batch: Batch) -> list[Point] | None:
        """Charges a whole batch of the root strand at once, which is the quick and common case.

        It charges nothing and returns ``None`` if a point of the batch may be known already.
        """
        keys, cache, ticket = batch.keys, self.cache, batch.strand.ticket
        if cache.recent or self.to_replay or ticket <= self._last_ticket:
            return None
        tickets = list(range(ticket, ticket + len(keys)))
        points = list(map(Point, tickets, tickets, batch.rows, itertools.repeat((batch,))))
        new = dict(zip(keys, points, strict=True))
        if len(new) < len(keys) or not cache.settled.keys().isdisjoint(keys):
            return None
        cache.recent = new
        self.used += len(points)
        return points

    def charge(self, batch: Batch, index: int) -> Point | None:
        """Charges one point of a batch to its strand, or returns ``None`` if that cannot be done.

        The point is new, stored, or one that a sibling strand has asked for. A gradient is free.
        """
        strand, key, x = batch.strand, batch.keys[index], batch.rows[index]
        point, is_forked = self.cache.recent.get(key), bool(strand.ancestors)
        if batch.kind is Gradient:
            if point is None:
                # The complement keeps its id apart from the id of the value at the same point.
                point = Point(hashed_id(~key), strand.ticket, x, gradient=True)
                point.answer = self._recorder.known_gradient(x)
            return self.cache.recent.setdefault(key, point)
        point = point or self._first_charge(key, x, strand.ticket, is_forked)
        if point is None:
            return None
        if is_forked and strand.ticket >= 2**63:
            raise RunError("The solver nests its forks too deeply. Fork fewer times, and wider.")
        if is_forked and strand.ticket < point.ticket:  # The lowest ticket wins, whoever was first.
            point.ticket = strand.ticket
            if point.answer is not None:
                self._recorder.reorder(point.answer, strand.ticket)
        strand.ticket += strand.stride
        strand.quota -= 1
        return point

    def _first_charge(self, key: int, x: bytes, ticket: int, is_forked: bool) -> Point | None:
        """Charges a point that no strand has asked for yet."""
        # In a fork any strand may be the first to ask, so the ticket would be no repeatable id.
        id = hashed_id(key + self.first_ticket) if is_forked and self.cache.enabled else ticket
        stored = self.to_replay.pop(key, None)
        if isinstance(stored, Point):
            point = stored
        elif stored is not None:
            point = Point(id, self._recorder.ledger.ticket[stored], b"", answer=stored)
        elif ticket in self._taken_tickets:
            self.has_diverged = True
            return None
        elif self.used + len(self.to_replay) >= self.limit:
            self._is_reserved = True
            return None
        else:
            point = Point(id, ticket, x)
        self.cache.recent[key] = point
        self.used += 1
        return point


def _aliases(ledger: Ledger, first_ticket: int) -> Iterator[tuple[int, int]]:
    """Yields the key of each point for which a slightly different earlier row is the answer."""
    space, outside = ledger.space, ledger.outside or ()
    rows = {id: row for row, id in enumerate(ledger.id) if ledger.ticket[row] < first_ticket}
    # The user of an ``AskTell`` could not set these points exactly, and would fail to again.
    yield from ((point_key(x), rows[id]) for x, id in ledger.moved.items() if id in rows)
    if any(kind.logarithmic for kind in space.variables.values()):
        # A solver that asks for an earlier point gets exp(log(x)), which may differ from x.
        inside = np.array([row for row in rows.values() if row not in outside], dtype=np.intp)
        for row, x in zip(inside.tolist(), ledger.points.take(inside), strict=True):
            yield point_key(space.nearest(x).tobytes()), row
