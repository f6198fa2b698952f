"""Shares the slots of each round among searches.

The search that has had the least for its weight goes first and takes all the slots it can use;
the others fill what is left. So a search's batch is seldom split over more rounds than it needs.
"""

from __future__ import annotations

import math

import numpy as np

from paropt.protocol import Array, Measure, Measured, Problem, Search
from paropt.solvers.auto.member import Batch, Member, from_values
from paropt.solvers.auto.state import SharedState


class _Lattice:
    """Remembers the points of a problem with integers, where repeats are common and are free."""

    def __init__(self, problem: Problem) -> None:
        self._seen: set[bytes] | None = set() if problem.integer.any() else None
        counts = (problem.upper - problem.lower + 1).tolist()
        self._size = math.prod(counts) if problem.integer.all() else math.inf

    def count_new(self, points: Array) -> int:
        if self._seen is None:
            return len(points)
        before = len(self._seen)
        self._seen.update(point.tobytes() for point in points + 0.0)  # -0.0 + 0.0 is 0.0.
        return len(self._seen) - before

    @property
    def exhausted(self) -> bool:
        return len(self._seen or ()) >= self._size


def share(shared: SharedState, members: list[Member], rng: np.random.Generator) -> Search[str]:
    """Run the members, a full round to a batch. Slots that they leave get random points."""
    lattice, queue = _Lattice(shared.problem), members
    while not lattice.exhausted:
        shared.room = shared.problem.width
        parts: list[tuple[Batch, range]] = []
        members[:] = [member for member in members if not member.ended]
        waiting = []
        for member in sorted(queue, key=lambda member: member.used):
            batch = yield from member.offer(shared, members)
            if batch is None:
                waiting.append(member)
                continue
            if not parts:
                least_used = member.used
            rows = batch.start(shared.room)
            parts.append((batch, rows))
            shared.room -= lattice.count_new(batch.points[rows])
            member.charge(shared, len(rows), least_used)
            if not shared.room:
                break
        for member in waiting if parts else ():  # Waiting earns no claim on later slots.
            member.used = max(member.used, least_used)
        if shared.room:
            batch = Batch(None, shared.box.sample(rng, shared.room))
            parts.append((batch, batch.start(shared.room)))
            lattice.count_new(batch.points)
        yield from _evaluate(shared, parts)
        queue = members if shared.value < math.inf else []  # Until a point works, look everywhere.
    return "Every point has been evaluated."


def _evaluate(shared: SharedState, parts: list[tuple[Batch, range]]) -> Search[None]:
    problem = shared.problem
    points = shared.box.to_user(np.concatenate([batch.points[rows] for batch, rows in parts]))
    if problem.constrained or problem.least_squares or problem.objectives > 1:
        measured: Measured = yield Measure(points)
    else:
        measured = from_values((yield points))
    first = 0
    for batch, rows in parts:
        own = measured if len(parts) == 1 else measured[first : first + len(rows)]
        first += len(rows)
        shared.turn = batch.owner
        shared.record(batch.points[rows], own)
        batch.receive(rows.start, own)
