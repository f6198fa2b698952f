"""Shares the workers among searches: a round at a time, or each slot as it comes free.

A *slot* is the room for one point in a round. A search is a generator. It gets its ``Slots`` as an
argument, and has points evaluated by ``yield from slots.evaluate(...)``. It may also yield a
``Gradient`` of problem points, or ``None`` to end its turn.

The rule is weighted fair queuing. Each search has an account, which is charged 1 / weight for each
point that it starts. In a *deal*, the search with the lowest charge goes first and takes all the
slots that it can use, and the others fill what is left. So a batch is seldom split over more rounds
than it needs. Slots that no search wants get points from all over the box. The *leader* is the
search that found the best point and is still working there. It has a weight of its own.

An asynchronous run deals whenever a point finishes. Its clock is the count of finished points,
since a solver may not read a real one. A point that is out for much longer than usual is a
*straggler*, and a search may go on without it.
"""

from __future__ import annotations

import itertools
import math
import statistics
from collections import deque
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from paropt.protocol import Array, Collect, Gradient, Measure, Measured, Problem, Search
from paropt.solvers._points import halton
from paropt.solvers.auto.archive import Archive, Rows
from paropt.solvers.auto.box import Box, Mask
from paropt.solvers.auto.differences import Stencil
from paropt.solvers.auto.known import allowed
from paropt.solvers.auto.minima import SAME_POINT, Minima

MOST_DEBT = 2
"""No account is charged more than so many iterations ahead of the lowest, where an iteration is a
round and a gradient. More is fairer, but locks out a search that only took slots which no other
search wanted."""

PATIENCE = 1.3
"""A point is a straggler after this many median durations. Less wastes points, and more wastes
time."""

TIMED_ROUNDS = 4
"""The median duration is over the last so many rounds: enough to be steady, and few enough to
adapt."""

FILLING_TRIES = 20
"""How often a deal tries to fill its spare slots. A point that is a repeat, or that breaks a known
constraint, fills none."""

MOST_EMPTY_DEALS = 5
"""The number of grid points that meet the known constraints is unknown. They count as used up when
so many deals in a row have filled no slot."""


@dataclass(frozen=True, eq=False)
class Run:
    """The state that all searches share."""

    problem: Problem
    box: Box
    archive: Archive
    minima: Minima
    rng: np.random.Generator


class Member(NamedTuple):
    """A search and its weights. If the search returns anything but ``None``, all searches end."""

    search: Callable[[Run, Slots], Search[Any]]
    weight: float | Callable[[], float]
    leading_weight: float | None = None
    head_start: float = 0
    """How many slots the search gets free of charge. Below 0, the search starts in debt."""


class Batch:
    """The points that a search asks for at once, and their results as they come back.

    The points are given in ``parts``, in the coordinates of ``box``. They may start over several
    rounds.
    """

    def __init__(self, box: Box, parts: Sequence[Array | Stencil], label: Any = None) -> None:
        self.box, self._parts, self.label = box, parts, label
        self._ends = list(itertools.accumulate(map(len, parts)))
        self.values: Array = np.full(self._ends[-1], math.nan)
        """The value of each point, or NaN while the point is not back."""
        self.start_times = np.zeros(len(self.values))
        self.started = 0
        self._back: list[tuple[slice, Rows]] = []

    def split(self, array: Array) -> list[Array]:
        """Cuts an array with a row for each point into a copy for each part of the batch."""
        return [
            array[end - len(p) : end].copy() for p, end in zip(self._parts, self._ends, strict=True)
        ]

    def outputs(self, columns: int) -> Array:
        """Returns the outputs of all points, with NaN for a point that failed or is not back."""
        outputs = np.full((len(self.values), columns), math.nan)
        for rows, back in self._back:
            outputs[rows] = back.widened(columns).outputs
        return outputs

    def start(self, room: int, now: float) -> tuple[slice, Array]:
        """Starts up to ``room`` more points, and returns their rows and problem points."""
        rows = slice(self.started, min(self.started + room, len(self.values)))
        self.started, self.start_times[rows] = rows.stop, now
        pieces = [
            np.asarray(part[max(rows.start - end + len(part), 0) : rows.stop - end + len(part)])
            for part, end in zip(self._parts, self._ends, strict=True)
            if rows.start < end and end - len(part) < rows.stop
        ]
        return rows, self.box.to_problem(np.concatenate(pieces))

    def receive(self, rows: slice, back: Rows) -> None:
        self.values[rows] = back.values
        self._back.append((rows, back))


class Slots:
    """One search's share of the workers, through which it has its points evaluated."""

    def __init__(self, portfolio: Portfolio, width: int) -> None:
        self._portfolio = portfolio
        self.free = width
        """How many points to plan for now. A larger batch runs on into later rounds."""
        self.queue: deque[Batch] = deque()
        """The batches with points that have yet to start. The search gets no turn while any wait.
        """
        self.head_start = 0.0
        """How many more slots the search gets free of charge. The search may change this."""
        self.is_slow = False
        """A search sets this while it gains little, and so gives up the leader's weight."""
        self.arrived: list[tuple[Any, slice, Rows]] = []

    def submit(self, box: Box, *parts: Array | Stencil, label: Any = None) -> Batch:
        """Has the parts evaluated as one batch, without waiting for it."""
        batch = Batch(box, parts, label)
        if len(batch.values):
            self.queue.append(batch)
        return batch

    def collect(self) -> list[tuple[Any, slice, Rows]]:
        """Returns the results of labelled batches that have come back since the last call.

        Each item is a batch's label, a slice of the batch's rows, and the results of those rows.
        """
        arrived, self.arrived = self.arrived, []
        return arrived

    def evaluate(
        self, box: Box, *parts: Array | Stencil, quorum: float = 1.0, essential: int = 0
    ) -> Search[Batch]:
        """Has the parts evaluated as one batch, and waits for that batch.

        An asynchronous run goes on without the stragglers once the share ``quorum`` of the points
        is back, if the first ``essential`` points are among those that are back.
        """
        batch = self.submit(box, *parts)
        while (late := np.isnan(batch.values)).any():
            is_enough = late.mean() <= 1 - quorum and not late[:essential].any()
            if is_enough and batch.start_times[late].max() <= self._portfolio.overdue:
                break
            yield batch
        return batch

    @property
    def is_best_attended(self) -> bool:
        """Whether the search that found the best point is still working there."""
        return self._portfolio.leader is not None

    def take_lead(self) -> None:
        """Says that the search now works at the best point. It leads, unless another does."""
        self._portfolio.leader = self._portfolio.leader or self

    def resign(self) -> None:
        """Says that the search has finished at its present place, and so no longer leads."""
        self.is_slow = False
        if self._portfolio.leader is self:
            self._portfolio.leader = None


class _Account:
    """A running search, and what it has been charged for its slots."""

    def __init__(self, portfolio: Portfolio, run: Run, member: Member) -> None:
        self._portfolio, self._member = portfolio, member
        self.slots = Slots(portfolio, run.problem.width)
        self._iteration = run.problem.width + run.problem.dim
        self.slots.head_start = max(member.head_start, 0)
        self.used = max(-member.head_start, 0) / self._weight
        """The sum over the slots that the search has had, each divided by its weight at the time.
        """
        self._search: Search[Any] | None = member.search(run, self.slots)
        self._is_busy = False

    def turn(self, free: int) -> Search[Any]:
        """Runs the search until it asks for points or passes. Returns its result if it ends."""
        self.slots.free, answer = free, None
        while self._search is not None and not self.slots.queue:
            try:
                with np.errstate(all="ignore"):  # Searches check their own results for overflow.
                    request = self._search.send(answer)
            except StopIteration as stop:
                self._search = None
                self.slots.resign()
                return stop.value
            self._is_busy = isinstance(request, Batch)
            if not isinstance(request, Gradient):
                break
            answer = yield request
        return None

    def charge(self, count: float, least_used: float) -> None:
        """Charges for ``count`` slots.

        ``least_used`` is the charge of the first search that got a slot in this deal.
        """
        spare = self.slots.head_start
        count, self.slots.head_start = max(0, count - spare), max(0, spare - count)
        weight = self._weight
        limit = least_used + MOST_DEBT * self._iteration / weight
        self.used = max(self.used, min(self.used + count / weight, limit))

    def wait(self, least_used: float) -> None:
        """Raises the charge of a search that took no slot, so that it cannot save up a claim.

        A search that is waiting for its own points may fall behind the others by one iteration.
        """
        self.used = max(self.used, least_used - self._is_busy * self._iteration / self._weight)

    @property
    def _weight(self) -> float:
        weight, leading = self._member.weight, self._member.leading_weight
        if leading is not None and self._portfolio.leader is self.slots and not self.slots.is_slow:
            return leading
        return weight() if callable(weight) else weight


class _Part(NamedTuple):
    """Some rows of a batch that have started together."""

    slots: Slots | None
    """The slots of the search that asked, or ``None`` for points that only fill a round."""

    batch: Batch
    rows: slice
    x: Array
    new: Mask
    """Which of the points are no repeats."""


class Portfolio:
    """Deals the slots to the searches, and hands each search its results.

    One portfolio serves a whole run, so points that are under way outlast a change of the members.
    """

    def __init__(self, problem: Problem, archive: Archive, rng: np.random.Generator) -> None:
        self._problem, self._archive = problem, archive
        self.leader: Slots | None = None
        self._sequence = halton(problem.dim, rng)
        sides = (problem.upper - problem.lower + 1).tolist()
        self._size = math.prod(sides) if problem.integer.all() and not problem.noisy else math.inf
        """How many distinct points there are to evaluate."""
        # The clock of an asynchronous run is the count of finished points.
        self._now = self._collected = self._empty_deals = 0
        self._patience = math.inf
        self._durations: deque[int] = deque(maxlen=TIMED_ROUNDS * problem.width)
        self._under_way: dict[int, tuple[bytes | int, int]] = {}
        """For each index of ``Collect`` that is not back: the point's key, and its start time."""
        self._waiting: dict[bytes | int, list[_Part]] = {}
        """For each key of a point under way, the parts that wait for its result."""
        self._result: Any = None

    @property
    def overdue(self) -> float:
        """The time by which a point must have started to be a straggler now."""
        return self._now - self._patience

    def share(self, run: Run, members: list[Member]) -> Search[Any]:
        """Runs the members until one returns a result. Returns ``None`` if the points run out."""
        self._run, self.leader, self._result = run, None, None
        self._accounts = [_Account(self, run, member) for member in members]
        while self._result is None and (self._under_way or len(self._archive) < self._size):
            yield from self._collect() if self._problem.asynchronous else self._round()
        return self._result

    def _round(self) -> Search[None]:
        """Deals one round of a synchronous run, and waits for all its points."""
        parts = yield from self._deal(self._problem.width)
        if isinstance(self._result, str) or not parts:
            return
        x = np.concatenate([part.x for part in parts])
        measured = (yield Measure(x)) if needs_outputs(self._problem) else from_values((yield x))
        self._deliver(parts, x, measured)

    def _collect(self) -> Search[None]:
        """Fills the free slots of an asynchronous run, and waits for one point."""
        width, noisy, starting = self._problem.width, self._problem.noisy, []
        for _ in range(FILLING_TRIES):  # A point that is already under way fills no slot.
            if len(self._under_way) >= width or len(self._archive) >= self._size or self._result:
                break
            parts = yield from self._deal(width - len(self._under_way))
            for slots, batch, rows, points, are_new in parts:
                for row, (x, is_new) in enumerate(zip(points, are_new, strict=True), rows.start):
                    # Under noise a repeated point is evaluated again, so it has a key of its own.
                    if (key := self._collected if noisy else x.tobytes()) not in self._waiting:
                        self._under_way[self._collected] = key, self._now
                        self._collected += 1
                        starting.append(x)
                    part = _Part(slots, batch, slice(row, row + 1), x[None], is_new[None])
                    self._waiting.setdefault(key, []).append(part)
        if isinstance(self._result, str) or not self._under_way:
            return
        index, measured = yield Collect(np.reshape(starting, (-1, self._problem.dim)))
        key, start_time = self._under_way.pop(index)
        self._now += 1
        self._durations.append(self._now - start_time)
        if self._now % width == 0:
            self._patience = PATIENCE * statistics.median(self._durations)
        for part in self._waiting.pop(key):
            self._deliver([part], part.x, measured)

    def _deal(self, free: int) -> Search[list[_Part]]:
        """Returns the points for the free slots. Slots that no search wants get Halton's points.

        If points have finished and none has worked, no search has a turn, and the whole deal
        explores.
        """
        archive, wanted = self._archive, free
        all_failed = archive.count > 0 and archive.best.value == math.inf
        parts: list[_Part] = []
        waiting, least_used = list[_Account](), 0.0
        for account in sorted([] if all_failed else self._accounts, key=lambda each: each.used):
            self._result = yield from account.turn(
                self._problem.width if self._problem.asynchronous else free
            )
            if self._result is not None:
                return parts
            queue, least_used = account.slots.queue, least_used if parts else account.used
            waiting += [] if queue else [account]
            while free and queue:
                parts.append(self._start(account.slots, queue[0], free))
                free -= self._slots_taken(parts[-1])
                account.charge(len(parts[-1].x), least_used)
                if queue[0].started == len(queue[0].values):
                    queue.popleft()
            if not free:
                break
        for account in waiting if parts else ():
            account.wait(least_used)
        for _ in range(FILLING_TRIES):
            if not free or len(archive) >= self._size:
                break
            box, shares = self._run.box, np.array([*itertools.islice(self._sequence, free)])
            batch = Batch(box, [allowed(box, box.spread(shares, self._run.rng))])
            parts.append(self._start(None, batch, free))
            free -= self._slots_taken(parts[-1])
        if self._size < math.inf and not self._under_way:
            self._empty_deals = self._empty_deals + 1 if free == wanted else 0
            if self._empty_deals == MOST_EMPTY_DEALS and self._problem.known is not None:
                self._result = "No further point was found that meets the known constraints."
        return parts

    def _start(self, slots: Slots | None, batch: Batch, room: int) -> _Part:
        rows, x = batch.start(room, self._now)
        return _Part(slots, batch, rows, x, self._archive.claim(x))

    def _slots_taken(self, part: _Part) -> int:
        """A repeat takes no slot, and neither does a point that breaks a known constraint."""
        new, known = part.new, self._problem.known
        return int(known(part.x[new]).feasible.sum() if known and new.any() else new.sum())

    def _deliver(self, parts: list[_Part], x: Array, measured: Measured) -> None:
        """Hands results to the archive and to their batches.

        A search that has found a new best point becomes the leader, unless another search has
        already ended at that point.
        """
        archive, minima, first = self._archive, self._run.minima, 0
        before = archive.best
        rows = archive.add(x, measured, np.concatenate([part.new for part in parts]))
        for part in parts:
            own, first = rows.take(slice(first, first + len(part.x))), first + len(part.x)
            part.batch.receive(part.rows, own)
            if part.slots is not None and part.batch.label is not None:
                part.slots.arrived.append((part.batch.label, part.rows, own))
            if own.values.min() == archive.best.value < before.value:
                before = archive.best
                minima.refute(before)
                if not minima.near(before.x, SAME_POINT):
                    is_member = any(part.slots is account.slots for account in self._accounts)
                    self.leader = part.slots if is_member else None


def needs_outputs(problem: Problem) -> bool:
    """Whether a point gives the searches more than one number."""
    return problem.constrained or problem.least_squares or problem.minimax or problem.objectives > 1


def from_values(values: Array) -> Measured:
    """Returns the answer to a plain batch as a ``Measured`` without other outputs."""
    nothing, no_limits = np.empty((len(values), 0)), np.empty(0)
    objectives = np.where(values < math.inf, values, math.nan)[:, None]
    return Measured(values, objectives, nothing, nothing, no_limits, no_limits, no_limits > 0)
