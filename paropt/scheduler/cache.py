"""Which points are known, in flight or new; and how much of the budget they have used.

A resumed run is answered from here. Its stored points are charged again as the solver asks for
them, exactly as the first time, so the replay takes the same path.
"""

from __future__ import annotations

import itertools
from typing import Any

import numpy as np

from paropt.errors import RunError
from paropt.result.points import as_rows, point_key
from paropt.scheduler.point import Point
from paropt.scheduler.recorder import Recorder
from paropt.scheduler.strand import Batch

_GRADIENT = 1 << 128  # sets the key of a gradient apart from that of the value
_BY_KEY = 1 << 52  # ids from here up are made from the key; JSON is exact up to twice this


class Diverged(Exception):
    """The solver asks for another point than the one that the journal has in that place."""


class Cache:
    """Ledger rows before ``first_ticket`` are plain knowledge; the others await their replay."""

    def __init__(self, recorder: Recorder, enabled: bool, budget: int, first_ticket: int) -> None:
        self._recorder, self._enabled, self._budget = recorder, enabled, budget
        self.settled: dict[int, Any] = {}
        """The values known when the solver last ran outside any fork. They are free to all."""

        self._shared: dict[int, Point] = {}  # asked for since then
        self._stored: dict[int, int] = {}
        ledger = recorder.ledger
        self._taken = {*ledger.ticket, *ledger.id}
        self._last_taken = max(ledger.ticket, default=-1)
        slabs = ledger.points.slabs(np.arange(len(ledger)))
        for row, key in enumerate(point_key(x) for slab in slabs for x in as_rows(slab)):
            if ledger.ticket[row] >= first_ticket:
                self._stored[key if enabled else key ^ ledger.ticket[row]] = row
            elif enabled:
                self.settled[key] = ledger.value[row]
        self.used = len(ledger) - len(self._stored)
        self.full = False
        """Whether a point was refused because unreplayed ones hold the rest of the budget."""

    @property
    def remaining(self) -> int:
        return 0 if self.full else max(0, self._budget - self.used)

    def keys(self, rows: list[bytes], gradient: bool, ticket: int, stride: int) -> list[int]:
        keys = list(map(point_key, rows))
        if gradient:
            return [key | _GRADIENT for key in keys]
        if self._enabled:
            return keys
        return [key ^ (ticket + i * stride) for i, key in enumerate(keys)]  # no two are equal

    def all_new(self, batch: Batch, ticket: int, waiter: object) -> list[Point] | None:
        """The common case outside forks, in bulk: points for a batch that repeats nothing."""
        keys = batch.keys
        if (
            self._stored
            or ticket <= self._last_taken
            or not self.settled.keys().isdisjoint(keys)
            or len(set(keys)) < len(keys)
        ):
            return None
        tickets = list(range(ticket, ticket + len(keys)))
        points = list(map(Point, tickets, tickets, batch.rows, itertools.repeat((waiter,))))
        self._shared.update(zip(keys, points, strict=True))
        self.used += len(points)
        return points

    def point(self, key: int, x: bytes, ticket: int, forked: bool) -> Point | None:
        """The point of a charge: a sibling's, a stored one or, with no waiters yet, a new one."""
        point = self._shared.get(key)
        if point is None:
            # In a fork any strand may be first to ask, so its ticket is no repeatable id.
            name = _BY_KEY | key % _BY_KEY if forked and self._enabled else ticket
            point = Point(name, ticket, x)
            if self._stored and (row := self._stored.pop(key, None)) is not None:
                ledger = self._recorder.ledger
                point.row, point.value, point.ticket = row, ledger.value[row], ledger.ticket[row]
                point.x = b""
            elif ticket in self._taken:
                raise Diverged
            elif self.used + len(self._stored) >= self._budget:
                self.full = True
                return None
            self._shared[key] = point
            self.used += 1
        if forked:
            self._take_earlier(point, ticket)
        return point

    def gradient(self, key: int, x: bytes, ticket: int) -> Point:
        point = self._shared.get(key)
        if point is None:
            point = self._shared[key] = Point(_BY_KEY | ~key % _BY_KEY, ticket, x, (), True)
            point.value = self._recorder.known_gradient(key ^ _GRADIENT, x)
        return point

    def settle(self) -> None:
        """Nothing is in flight and no fork is open."""
        if self._enabled:
            self.settled.update({key: point.value for key, point in self._shared.items()})
        self._shared.clear()

    def _take_earlier(self, point: Point, ticket: int) -> None:
        if ticket >= 2**63:
            raise RunError("The solver nests its forks too deeply. Fork fewer times, and wider.")
        if ticket < point.ticket:
            point.ticket = ticket
            if point.row is not None:
                self._recorder.reorder(point.row, ticket)
