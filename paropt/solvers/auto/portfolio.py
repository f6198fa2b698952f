"""Shares the slots among searches: a round at a time, or each slot as it comes free.

The search that has had the least for its weight goes first and takes all the slots it can use;
the others fill what is left. So a search's batch is seldom split over more rounds than it needs.
"""

from __future__ import annotations

import math
import statistics
from collections import deque
from collections.abc import Callable

import numpy as np

from paropt.protocol import Array, Collect, Measure, Measured, Problem, Search
from paropt.solvers.auto.member import Batch, Member, from_values
from paropt.solvers.auto.state import SharedState

PATIENCE = 1.3
"""A straggler has taken this many median durations. Less wastes points, and more wastes time."""

TIMED_ROUNDS = 4
"""The median is over so many widths of points: enough to be steady, and few enough to adapt."""

FILLING_TRIES = 20
"""How often spare slots are offered random points, as a repeat or a forbidden one fills none."""

Part = tuple[Batch, range]
Recruit = Callable[[SharedState], list[Member]]


class _Tally:
    """Counts the points that take a slot. A repeat, or one outside a known constraint, is free."""

    def __init__(self, shared: SharedState) -> None:
        self._box, problem = shared.box, shared.problem
        self._known = problem.known
        repeats_are_common = problem.integer.any() or problem.objectives > 1
        self._seen: set[bytes] | None = set() if repeats_are_common else None
        self._size = math.inf
        if problem.integer.all():
            self._size = math.prod((problem.upper - problem.lower + 1).tolist())

    def count(self, points: Array) -> int:
        if self._seen is not None:
            rows = {point.tobytes(): row for row, point in enumerate(points + 0.0)}  # No -0.0.
            points = points[[row for key, row in rows.items() if key not in self._seen]]
            self._seen.update(rows)
        if self._known is None or not len(points):
            return len(points)
        known = self._known(self._box.to_user(points))
        inside = (known.lower <= known.constraints) & (known.constraints <= known.upper)
        return int(inside.all(axis=1).sum())

    @property
    def exhausted(self) -> bool:
        return len(self._seen or ()) >= self._size


class _UnderWay:
    """The points that have started, and who waits for each. Time is the count of finished ones."""

    def __init__(self, width: int) -> None:
        self._width = width
        self._by_index: dict[int, tuple[bytes, int]] = {}
        self._askers: dict[bytes, list[tuple[Batch, int]]] = {}
        self._durations: deque[int] = deque(maxlen=TIMED_ROUNDS * width)
        self._started = self._now = 0
        self._patience = math.inf

    def __len__(self) -> int:
        return len(self._by_index)

    @property
    def overdue(self) -> float:
        """A point that started before this time is a straggler."""
        return self._now - self._patience

    def start(self, batch: Batch, rows: range) -> list[Array]:
        """Those of the points that are not under way yet, in the user's units."""
        batch.start_times[rows.start : rows.stop], new = self._now, []
        points = batch.box.to_user(batch.points[rows.start : rows.stop]) + 0.0  # No -0.0.
        for row, point in zip(rows, points, strict=True):
            key = point.tobytes()
            if key not in self._askers:
                self._by_index[self._started] = key, self._now
                self._started += 1
                new.append(point)
            self._askers.setdefault(key, []).append((batch, row))
        return new

    def finish(self, index: int) -> list[tuple[Batch, int]]:
        key, start_time = self._by_index.pop(index)
        self._now += 1
        self._durations.append(self._now - start_time)
        if self._now % self._width == 0:
            self._patience = PATIENCE * statistics.median(self._durations)
        return self._askers.pop(key)


class _Portfolio:
    def __init__(self, shared: SharedState, recruit: Recruit, rng: np.random.Generator) -> None:
        self._shared, self._recruit, self._rng = shared, recruit, rng
        self._members = recruit(shared)
        self._tally = _Tally(shared)
        self._failures = 0

    def run(self) -> Search[str]:
        problem = self._shared.problem
        yield from self._without_waiting(problem) if problem.asynchronous else self._rounds(problem)
        if self._shared.within_tolerance:
            return "No step from the best point gains more than the tolerance."
        return "Every point has been evaluated."

    def _rounds(self, problem: Problem) -> Search[None]:
        measure = problem.constrained or problem.least_squares or problem.objectives > 1
        while not self._tally.exhausted:
            parts = yield from self._deal(problem.width, -math.inf)
            if self._shared.within_tolerance:
                return
            points = np.concatenate([batch.points[rows.start : rows.stop] for batch, rows in parts])
            points = self._shared.box.to_user(points)
            measured = (yield Measure(points)) if measure else from_values((yield points))
            first = 0
            for batch, rows in parts:
                own = measured if len(parts) == 1 else measured[first : first + len(rows)]
                self._deliver(batch, rows.start, own)
                first += len(rows)

    def _without_waiting(self, problem: Problem) -> Search[None]:
        pending = _UnderWay(problem.width)
        while pending or not self._tally.exhausted:
            new: list[Array] = []
            for _ in range(FILLING_TRIES):  # A point that is already under way fills no slot.
                if len(pending) >= problem.width or self._tally.exhausted:
                    break
                parts = yield from self._deal(problem.width - len(pending), pending.overdue)
                for batch, rows in parts:
                    new += pending.start(batch, rows)
            if self._shared.within_tolerance:
                return
            index, measured = yield Collect(np.reshape(new, (-1, problem.dim)))
            for batch, row in pending.finish(index):
                self._deliver(batch, row, measured)

    def _deal(self, free: int, overdue: float) -> Search[list[Part]]:
        """Points for the free slots. Those that no member wants get random ones."""
        if self._shared.better_box is not None:
            self._shared = self._shared.moved(self._shared.better_box)
            self._members, self._tally = self._recruit(self._shared), _Tally(self._shared)
        shared, members = self._shared, self._members
        members[:] = [member for member in members if not member.ended]
        lost = shared.value == math.inf and self._failures  # Until a point works, look everywhere.
        parts: list[Part] = []
        waiting, least_used = [], 0.0
        for member in sorted([] if lost else members, key=lambda member: member.used):
            shared.room = shared.problem.width if shared.problem.asynchronous else free
            batch = yield from member.offer(shared, members, overdue)
            if batch is None:
                waiting.append(member)
                continue
            least_used = least_used if parts else member.used
            while free > 0 and (rows := batch.start(free)):
                parts.append((batch, rows))
                free -= self._tally.count(batch.points[rows.start : rows.stop])
                member.charge(shared, len(rows), least_used)
            if not free:
                break
        for member in waiting if parts else ():
            member.waited(shared, least_used)
        for _ in range(FILLING_TRIES):
            if not free or (parts and self._tally.exhausted):
                break
            batch = Batch(None, shared.box, shared.box.sample(self._rng, free))
            parts.append((batch, batch.start(free)))
            free -= self._tally.count(batch.points)
        return parts

    def _deliver(self, batch: Batch, first_row: int, measured: Measured) -> None:
        shared, points = self._shared, batch.points[first_row : first_row + len(measured)]
        shared.turn = batch.owner
        if batch.box is not shared.box:
            shared.turn, points = None, shared.box.from_user(batch.box.to_user(points))
        shared.record(points, measured)
        batch.receive(first_row, measured)
        self._failures += self._shared.value == math.inf


def share(shared: SharedState, recruit: Recruit, rng: np.random.Generator) -> Search[str]:
    """Run the members until the points run out, or the best is a minimum within the tolerance."""
    return _Portfolio(shared, recruit, rng).run()
