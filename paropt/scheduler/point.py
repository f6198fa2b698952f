"""A point on its way from the strands that want it to a worker, and back.

With cases, a point goes to the workers as one ``Share`` for each case. Only the queue and the
recorder see shares. Strands, the cache, tickets and the budget deal in whole points.
"""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

from paropt.result.evaluations import Evaluations

NAMED_BY_KEY = 1 << 52
"""Ids from here up are made from a point's key. JSON is exact up to twice this."""


@dataclass(slots=True, eq=False)
class Point:
    id: int
    ticket: int
    x: bytes
    """The user's point; emptied once it is finished."""

    waiters: tuple[Any, ...] = ()
    """The batches that hold it."""

    gradient: bool = False
    answer: Any = None
    """Its row in the ledger, or a gradient's array. ``None`` until it is finished."""

    attempts: int = 1
    losses: int = 0
    sent: float = 0.0
    """When the chunk that it leads went to a worker."""


@dataclass(slots=True, eq=False)
class Share(Point):
    """One of a point's several evaluations, with an id, retries and losses of its own."""

    whole: Point = field(kw_only=True)
    case: int = field(kw_only=True)


def shares(point: Point, count: int, done: Evaluations) -> list[Share]:
    """A share for each of the point's ``count`` cases that has not finished."""
    finished = done.unfinished[point.id].parts if point.id in done.unfinished else {}
    ids = range(point.id * count, (point.id + 1) * count)
    return [
        Share(id if id < NAMED_BY_KEY else id_of(id), point.ticket, point.x, whole=point, case=case)
        for case, id in enumerate(ids)
        if case not in finished
    ]


def id_of(key: int) -> int:
    return NAMED_BY_KEY | key % NAMED_BY_KEY
