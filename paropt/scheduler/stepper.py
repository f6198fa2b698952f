"""Steps the solver's generators, turns what they yield into points, and sends them the answers.

One ``step`` resumes one strand until its next ``yield``. The points that it yields become a
``Batch``. Each point is *claimed*: it is found in the cache, or else charged to the budget and
queued. When the last point of the batch has been delivered, the strand is ready for its next step.
"""

from __future__ import annotations

import dataclasses
import itertools
import math
import operator
from collections import deque
from collections.abc import Callable, Generator
from typing import Any

import numpy as np

from paropt.errors import InputError
from paropt.protocol import Array, Collect, Fork, Gradient, Measure, Problem, Search
from paropt.result.ledger import Ledger
from paropt.result.points import as_rows
from paropt.result.result import LEAST_FRONT_GAIN, LEAST_GAIN, STALLED
from paropt.scheduler.budget import Budget
from paropt.scheduler.dispatch import Point
from paropt.scheduler.strand import Batch, Collection, Strand, Streams, divide

_MOST_IDLE_STEPS = 2000
"""A strand that asks for nothing new this many times in a row is not resumed."""

_FEWEST_GRADIENTS = 100
"""Gradients are free, so the budget also limits how many may come in a row with no value between
them. Even a tiny budget allows this many.
"""

_WAITERS = operator.attrgetter("waiters")


class Stepper:
    """Runs the solver of one leg.

    ``enqueue`` is given the new points of one batch at a time. ``may_go_on`` is called before each
    step of the root strand, when no fork is open. If it returns ``False``, the solver is not
    resumed again.
    """

    def __init__(
        self,
        search: Callable[[Problem, np.random.Generator], Search[Any]],
        problem: Problem,
        rng: Streams,
        ledger: Ledger,
        budget: Budget,
        enqueue: Callable[[list[Point]], None],
        stall: Stall | None,
        may_go_on: Callable[[], bool],
    ) -> None:
        self.problem, self.budget, self._cache = problem, budget, budget.cache
        self._ledger, self._rng, self._enqueue, self._stall = ledger, rng, enqueue, stall
        self._may_go_on = may_go_on
        self._root = Strand(
            _checked_generator(search(problem, rng), "The solver"), budget.first_ticket
        )
        self._ready = deque([self._root])
        self.starved: list[Batch] = []
        """The batches whose strands have used up their quota before all points were claimed."""

        self._collection = Collection(problem.asynchronous)
        self.steps = 0
        """How many requests of the root strand have been answered."""

        self.deliveries = 0
        """How often a batch has received the last of the values that it waited for."""

        self.end_message: str | None = None
        """Why the search has ended, once it has."""

        self.has_stalled = self.has_only_gradients = self.has_seen_outputs = False

    @property
    def is_ready(self) -> bool:
        """Whether a strand can be stepped now."""
        return bool(self._ready) and not self.budget.has_diverged and self.end_message is None

    @property
    def rounds(self) -> int:
        return self._rounds(self._collection.evaluated)

    def step(self) -> None:
        """Runs one strand up to its next yield."""
        strand = self._ready.popleft()
        answer = self._answer(strand)
        if strand is self._root:
            self._settle()
            if not self._may_go_on():
                return
        if strand.gradients >= max(self.budget.limit, _FEWEST_GRADIENTS):
            self.has_only_gradients = True
        elif strand.idle < _MOST_IDLE_STEPS and self.end_message is None:
            self._rng.switch(strand)
            try:
                request = strand.generator.send(answer)
            except StopIteration as stop:
                self._finish(strand, stop.value)
            else:
                (self._fork if isinstance(request, Fork) else self._ask)(strand, request)

    def deliver(self, points: list[Point]) -> None:
        """Tells the waiting batches that these points have finished."""
        for waiters, group in itertools.groupby(points, _WAITERS):
            count = len(list(group))
            for batch in waiters:
                batch.waiting -= count
                if not batch.waiting:
                    self.deliveries += 1
                    self._complete(batch)

    def divide_again(self) -> None:
        """Divides the rest of the budget among the starved strands.

        Call it only when no point is under way, since until then the rest depends on timing.
        """
        starved, self.starved = sorted(self.starved, key=lambda batch: batch.strand.ticket), []
        for strand in self._root.descendants():
            strand.quota = 0
        divide(self.budget.remaining, list(dict.fromkeys(batch.strand for batch in starved)))
        for batch in starved:
            self._claim(batch)

    def _answer(self, strand: Strand) -> Any:
        """Closes the strand's last request, and returns what its generator is to be sent."""
        if not strand.started:
            strand.started = True
            return None
        self.steps += strand is self._root
        if strand.batch is None and strand.children is not None:
            return strand.join(self.problem.width)
        batch = strand.batch or self._collection.take()
        strand.account_for(batch, self.problem.width)
        if self._stall is not None and batch.kind is not Gradient:
            # Collected points count once they are sent, since a replay finishes them sooner.
            now = self._rounds(self._root.collected)
            if self._stall.is_reached(batch.answers, now):
                self.end_message = f"{STALLED} in {self._stall.rounds} rounds."
                self.has_stalled = True
        return _answer_to(batch, self._ledger, self.problem.dim)

    def _rounds(self, collected: int) -> int:
        width = self.problem.width
        return self._root.effort(width)[1] + math.ceil(collected / width)

    def _settle(self) -> None:
        """Updates the cache and the root strand's quota at a moment when no fork is open."""
        cache, root = self._cache, self._root
        cache.settle()
        root.seen, root.quota = dict(cache.recent), self.budget.remaining
        if cache.settled and self.budget.used >= self.budget.exhaustive:
            self.end_message = "Every point of the search space was evaluated."

    def _finish(self, strand: Strand, result: Any) -> None:
        """Handles a strand that has returned. The last child to return wakes its parent."""
        strand.result = result
        if not strand.ancestors:
            self.end_message = (
                result if isinstance(result, str) and result else "The solver finished."
            )
        else:
            parent = strand.ancestors[0]
            parent.running -= 1
            if not parent.running:
                self._ready.append(parent)

    def _fork(self, strand: Strand, fork: Fork) -> None:
        generators = [_checked_generator(child, "A strand of a Fork") for child in fork.strands]
        strand.fork(generators, self._rng.new_streams(len(generators)))
        self._ready.extend(strand.children or [strand])

    def _ask(self, strand: Strand, request: Any) -> None:
        """Starts the points of any request but a ``Fork``."""
        points = _points_of(request, self.problem)
        if not isinstance(request, Collect):
            kind = type(request) if isinstance(request, (Gradient, Measure)) else None
            strand.batch = self._batch(strand, points, kind)
            return self._start(strand.batch)
        collection = self._collection
        if strand is not self._root:
            raise InputError("A strand of a Fork yielded Collect. Only the solver itself can.")
        if collection.started + len(points) == collection.answered:
            raise InputError("The solver yielded Collect with no point under way. Start one.")
        for point in points:
            batch = self._batch(strand, point[None], Collect)
            batch.index, collection.started = collection.started, collection.started + 1
            self._start(batch)
        collection.is_awaited = True
        self._wake_collector()

    def _batch(self, strand: Strand, points: Array, kind: type | None) -> Batch:
        """Makes a batch of those points that meet the known constraints."""
        if kind is not Gradient:  # The latest request counts, since a warm start measures first.
            self.has_seen_outputs = kind is not None
        violations = None
        if self.problem.known is not None and kind is not Gradient:
            violations = self.problem.known(points).values
            points = points[violations == 0]
        rows = as_rows(self._ledger.space.to_user(points))
        keys = self._cache.keys(rows, kind is Gradient, strand.ticket, strand.stride)
        return Batch(strand, kind, rows, keys, violations)

    def _start(self, batch: Batch) -> None:
        """Claims the points of a new batch: all at once if possible, and else one by one."""
        strand = batch.strand
        is_plain = strand is self._root and batch.kind is not Gradient
        fits = is_plain and len(batch.keys) <= strand.quota
        if fits and (points := self.budget.charge_all(batch)):
            batch.answers = points
            batch.charged = batch.waiting = len(points)
            strand.ticket += len(points)
            strand.quota -= len(points)
            if batch.kind is Collect:  # The same request may hold the point again.
                strand.seen[batch.keys[0]] = points[0]
            self._enqueue(points)
        else:
            self._claim(batch)

    def _claim(self, batch: Batch) -> None:
        """Finds an answer or a point to wait for, for each row that the strand's quota covers."""
        strand, answers, settled = batch.strand, batch.answers, self._cache.settled
        inherited = [ancestor.seen for ancestor in strand.ancestors if ancestor.seen]
        new: list[Point] = []
        for row in range(len(answers), len(batch.keys)):
            key = batch.keys[row]
            answer = settled.get(key, strand.seen.get(key))
            if answer is None and inherited:
                answer = next((seen[key] for seen in inherited if key in seen), None)
            if answer is None:
                answer = self.budget.charge(batch, row) if strand.quota else None
                if answer is None:
                    self.starved.append(batch)
                    break
                strand.seen[key] = answer
                batch.charged += 1
            is_awaited = type(answer) is Point and answer.answer is None
            if is_awaited and batch not in answer.waiters:
                if not answer.waiters:
                    new.append(answer)
                answer.waiters += (batch,)
                batch.waiting += 1
            answers.append(answer)
        if new:
            self._enqueue(new)
        if not batch.waiting:
            self._complete(batch)

    def _complete(self, batch: Batch) -> None:
        """Wakes the strand of a batch that has no point under way, unless the batch is starved."""
        if len(batch.answers) < len(batch.keys):
            return
        batch.answers = [each.answer if type(each) is Point else each for each in batch.answers]
        batch.rows, batch.keys = [], []  # Its points refer to the batch, which must not stay large.
        if batch.kind is Collect:
            self._collection.finish(batch)
            self._wake_collector()
        else:
            self._ready.append(batch.strand)

    def _wake_collector(self) -> None:
        if self._collection.is_awaited and self._collection.has_answer:
            self._collection.is_awaited = False
            self._ready.append(self._root)


def _checked_generator(generator: Any, subject: str) -> Search[Any]:
    if not isinstance(generator, Generator):
        raise InputError(
            f"{subject} gave a {type(generator).__name__}, not a generator. "
            "It must be the call of a function that yields batches of points."
        )
    return generator


def _points_of(request: Any, problem: Problem) -> Array:
    """Returns the points of a request as an ``(m, dim)`` array, or says what is wrong with them."""
    if isinstance(request, Gradient) and not problem.has_gradient:
        raise InputError("The solver yielded Gradient, but no `gradient` was given.")
    given = request.points if isinstance(request, (Gradient, Measure, Collect)) else request
    dim = problem.dim
    try:
        points = np.asarray(given, dtype=float)
    except (TypeError, ValueError):
        points = np.empty(())
    if points.shape in ((dim,), (0,)) or (dim == 1 and points.ndim == 1):
        points = points.reshape(-1, dim) if dim else np.empty((1, 0))
    if points.ndim != 2 or points.shape[1] != dim:
        raise InputError(
            f"The solver yielded a {type(given).__name__} of shape {points.shape}. Yield an "
            f"array of shape (m, {dim}), a row for each point and a column for each free variable, "
            "or a paropt.Fork."
        )
    is_finite = np.count_nonzero(np.isfinite(points)) == points.size  # ``all`` is slower.
    if not is_finite and not np.isfinite(points.clip(problem.lower, problem.upper)).all():
        raise InputError("The solver yielded a point with a NaN or infinite coordinate.")
    return points


def _answer_to(batch: Batch, ledger: Ledger, dim: int) -> Any:
    """Returns what a strand is sent for a finished batch, in the form that it asked for."""
    answers, violations = batch.answers, batch.violations
    if batch.kind is Gradient:
        return np.array(answers, dtype=float).reshape(-1, dim)
    if violations is not None:
        inside = iter(answers)
        measured = ledger.measured([None if each else next(inside) for each in violations.tolist()])
        values = np.where(violations, violations, measured.values)
        measured = dataclasses.replace(measured, values=values)
    elif batch.kind is None:
        return np.frombuffer(ledger.value).take(answers)
    else:
        measured = ledger.measured(answers)
    if batch.kind is None:
        return measured.values
    return (batch.index, measured) if batch.kind is Collect else measured


class Stall:
    """Detects that a run has gone ``rounds`` rounds without a real improvement.

    It looks at the values that the solver has been sent, and not at the whole ledger, so a replay
    stalls at the same place as the first run.
    """

    def __init__(self, ledger: Ledger, rounds: int) -> None:
        self._ledger, self.rounds = ledger, rounds
        self._first: float | None = None
        self._best = np.inf
        self._front: Array = np.empty((0, len(ledger.objectives)))
        self._gained_at: int | None = None

    def is_reached(self, rows: list[int], now: int) -> bool:
        """Takes the ledger's rows that the solver is sent in round ``now``, and returns whether the
        run has stalled.
        """
        if any([self._gains(row) for row in rows]):  # noqa: C419, since every row must be seen
            self._gained_at = now
        return self._gained_at is not None and now - self._gained_at >= self.rounds

    def _gains(self, row: int) -> bool:
        ledger, value = self._ledger, self._ledger.value[row]
        feasible = ledger.goal.is_feasible(value)
        if feasible and ledger.goal.is_front:
            self._best = min(self._best, value)
            return self._widens_front(np.array([column[row] for column in ledger.objectives]))
        size = min(abs(value), np.inf if self._first is None else self._first - value)
        if not (value < self._best and self._best - value > LEAST_GAIN * size):
            return False
        self._best = value
        if feasible and self._first is None:
            self._first = value
        return True

    def _widens_front(self, point: Array) -> bool:
        """Adds the point to the front, unless a point of the front is nearly as good."""
        front = self._front
        if (
            len(front)
            and (front <= point + LEAST_FRONT_GAIN * np.ptp(front, axis=0)).all(axis=1).any()
        ):
            return False
        self._front = np.vstack([front[~(point <= front).all(axis=1)], point])
        return True
