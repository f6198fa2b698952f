"""Steps the solver's generators: what they yield becomes points, and what those gave an answer."""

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
from paropt.scheduler.budget import Budget, Diverged
from paropt.scheduler.dispatch import Point
from paropt.scheduler.strand import Batch, Collection, Strand, Streams, share_out

_GAIN = 1e-6
"""Of the best value, or of the gain since the first if that is less. Larger would stop too soon in
a long valley, and smaller would wait for digits that nobody reads."""

_FRONT_GAIN = 1e-2  # of a front's extent: there is always a gap to fill, but not a wide one


class Stall:
    def __init__(self, ledger: Ledger, rounds: int) -> None:
        self._ledger, self.rounds = ledger, rounds
        self._first: float | None = None
        self._best = np.inf
        self._front: Array = np.empty((0, len(ledger.objectives)))
        self._gained_at: int | None = None

    def is_reached(self, rows: list[int], now: int) -> bool:
        """Takes the rows that the solver is sent in round ``now``."""
        if any([self._gains(row) for row in rows]):  # noqa: C419, since each must be seen
            self._gained_at = now
        return self._gained_at is not None and now - self._gained_at >= self.rounds

    def _gains(self, row: int) -> bool:
        ledger, value = self._ledger, self._ledger.value[row]
        feasible = ledger.goal.is_feasible(value)
        if feasible and ledger.goal.is_front:
            self._best = min(self._best, value)
            return self._widens_front(np.array([column[row] for column in ledger.objectives]))
        size = min(abs(value), np.inf if self._first is None else self._first - value)
        if not (value < self._best and self._best - value > _GAIN * size):
            return False
        self._best = value
        if feasible and self._first is None:
            self._first = value
        return True

    def _widens_front(self, point: Array) -> bool:
        front = self._front
        if len(front) and (front <= point + _FRONT_GAIN * np.ptp(front, axis=0)).all(axis=1).any():
            return False
        self._front = np.vstack([front[~(point <= front).all(axis=1)], point])
        return True


IDLE_LIMIT = 2000
"""A strand that asks for nothing new this many times in a row is not resumed."""

_FEWEST_GRADIENTS = 100  # in a row with no value, that any budget allows
_WAITERS = operator.attrgetter("waiters")


class Stepper:
    """``enqueue`` is handed the new points of one batch at a time.

    ``may_go_on`` is asked between two steps of the solver itself, when all strands have joined.
    """

    def __init__(
        self,
        search: Callable[[Problem, np.random.Generator], Search[Any]],
        problem: Problem,
        rng: Streams,
        ledger: Ledger,
        budget: Budget,
        first_ticket: int,
        enqueue: Callable[[list[Point]], None],
        stall: Stall | None,
        may_go_on: Callable[[], bool],
    ) -> None:
        self.problem, self.budget, self._cache = problem, budget, budget.cache
        self._ledger, self._rng, self._enqueue, self._stall = ledger, rng, enqueue, stall
        self._grid_size, self._may_go_on = ledger.space.size + budget.replay.surplus, may_go_on
        self._root = Strand(checked_generator(search(problem, rng), "The solver"), first_ticket)
        self._ready = deque([self._root])
        self._dry: list[Batch] = []
        self._collection = Collection(problem.asynchronous)
        self.steps = 0
        """Requests of the solver itself that were answered."""

        self.deliveries = 0
        """How often a batch got the last of the values that it waited for."""

        self.ended: str | None = None
        self.diverged = self.has_only_gradients = self.has_seen_outputs = False
        self.has_stalled = False

    @property
    def ready(self) -> bool:
        return bool(self._ready) and not self.diverged and self.ended is None

    @property
    def want_budget(self) -> bool:
        return bool(self._dry)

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
        elif strand.idle < IDLE_LIMIT and self.ended is None:
            self._rng.switch(strand)
            try:
                request = strand.generator.send(answer)
            except StopIteration as stop:
                self._finish(strand, stop.value)
            else:
                (self._fork if isinstance(request, Fork) else self._ask)(strand, request)

    def deliver(self, points: list[Point]) -> None:
        for waiters, group in itertools.groupby(points, _WAITERS):
            count = len(list(group))
            for batch in waiters:
                batch.waiting -= count
                if not batch.waiting:
                    self.deliveries += 1
                    self._offer(batch)

    def share_again(self) -> None:
        """Deals out the rest of the budget. Only when all is at rest is that rest repeatable."""
        dry, self._dry = sorted(self._dry, key=lambda batch: batch.strand.ticket), []
        for strand in self._root.descendants():
            strand.quota = 0
        share_out(self.budget.remaining, list(dict.fromkeys(batch.strand for batch in dry)))
        for batch in dry:
            self._claim(batch)

    def _answer(self, strand: Strand) -> Any:
        if not strand.started:
            strand.started = True
            return None
        self.steps += strand is self._root
        if strand.batch is None and strand.children is not None:
            return strand.join(self.problem.width)
        batch = strand.batch or self._collection.take()
        strand.close(batch, self.problem.width)
        if self._stall is not None and batch.kind is not Gradient:
            # Collected points count once they are sent, since a replay finishes them sooner.
            now = self._rounds(self._root.collected)
            if self._stall.is_reached(batch.answers, now):
                self.ended = f"There was no real gain in {self._stall.rounds} rounds."
                self.has_stalled = True
        return answer_to(batch, self._ledger, self.problem.dim)

    def _rounds(self, collected: int) -> int:
        width = self.problem.width
        return self._root.effort(width)[1] + math.ceil(collected / width)

    def _settle(self) -> None:
        """Between two steps of the solver itself, all strands have joined."""
        cache, root = self._cache, self._root
        cache.settle()
        root.seen, root.quota = dict(cache.shared), self.budget.remaining
        if cache.settled and self.budget.used >= self._grid_size:
            self.ended = "Every point of the search space was evaluated."

    def _finish(self, strand: Strand, result: Any) -> None:
        strand.result = result
        if strand.parent is None:
            self.ended = result if isinstance(result, str) and result else "The solver finished."
        else:
            strand.parent.running -= 1
            if not strand.parent.running:
                self._ready.append(strand.parent)

    def _fork(self, strand: Strand, fork: Fork) -> None:
        generators = [checked_generator(child, "A strand of a Fork") for child in fork.strands]
        strand.fork(generators, self._rng.branch(len(generators)))
        self._ready.extend(strand.children or [strand])

    def _ask(self, strand: Strand, request: Any) -> None:
        points = points_of(request, self.problem)
        if not isinstance(request, Collect):
            kind = type(request) if isinstance(request, Gradient | Measure) else None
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
        if kind is not Gradient:  # The latest request counts, since a warm start measures first.
            self.has_seen_outputs = kind is not None
        known = None
        if self.problem.known is not None and kind is not Gradient:
            known = self.problem.known(points).values
            points = points[known == 0]
        rows = as_rows(self._ledger.space.to_user(points))
        keys = self._cache.keys(rows, kind is Gradient, strand.ticket, strand.stride)
        return Batch(strand, kind, rows, keys, known)

    def _start(self, batch: Batch) -> None:
        strand = batch.strand
        is_plain = strand is self._root and batch.kind is not Gradient
        fits = is_plain and len(batch.keys) <= strand.quota
        if fits and (points := self.budget.charge_all(batch, strand.ticket)):
            batch.answers = points
            batch.charged = batch.waiting = len(points)
            strand.ticket += len(points)
            strand.quota -= len(points)
            if batch.kind is Collect:  # the same request may hold the point again
                strand.seen[batch.keys[0]] = points[0]
            self._enqueue(points)
        else:
            self._claim(batch)

    def _claim(self, batch: Batch) -> None:
        """Finds each row an answer or a point to wait for, as far as the quota goes."""
        strand, answers, settled = batch.strand, batch.answers, self._cache.settled
        inherited = [elder.seen for elder in strand.lineage() if elder.seen and elder is not strand]
        new: list[Point] = []
        for row in range(len(answers), len(batch.keys)):
            key = batch.keys[row]
            answer = settled.get(key)
            if answer is None:
                answer = strand.seen.get(key)
            if answer is None and inherited:
                answer = next((seen[key] for seen in inherited if key in seen), None)
            if answer is None:
                answer = self._charge(batch, row) if strand.quota else None
                if answer is None:
                    self._dry.append(batch)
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
            self._offer(batch)

    def _charge(self, batch: Batch, row: int) -> Point | None:
        strand, key, x = batch.strand, batch.keys[row], batch.rows[row]
        if batch.kind is Gradient:
            return self.budget.gradient(key, x, strand.ticket)
        try:
            point = self.budget.charge(key, x, strand.ticket, strand.parent is not None)
        except Diverged:
            self.diverged = True
            return None
        if point is not None:
            strand.ticket += strand.stride
            strand.quota -= 1
        return point

    def _offer(self, batch: Batch) -> None:
        """Nothing of it is under way. If it is whole, its strand can go on."""
        if len(batch.answers) < len(batch.keys):
            return
        batch.resolve()
        if batch.kind is Collect:
            self._collection.finish(batch)
            self._wake_collector()
        else:
            self._ready.append(batch.strand)

    def _wake_collector(self) -> None:
        if self._collection.is_awaited and self._collection.has_answer:
            self._collection.is_awaited = False
            self._ready.append(self._root)


def checked_generator(generator: Any, subject: str) -> Search[Any]:
    if not isinstance(generator, Generator):
        raise InputError(
            f"{subject} gave a {type(generator).__name__}, not a generator. "
            "It must be the call of a function that yields batches of points."
        )
    return generator


def points_of(request: Any, problem: Problem) -> Array:
    if isinstance(request, Gradient) and not problem.has_gradient:
        raise InputError("The solver yielded Gradient, but no `gradient` was given.")
    given = request.points if isinstance(request, Gradient | Measure | Collect) else request
    try:
        points, dim = np.asarray(given, dtype=float), problem.dim
    except (TypeError, ValueError):
        points, dim = np.empty(()), problem.dim
    if points.shape in ((dim,), (0,)) or (dim == 1 and points.ndim == 1):
        points = points.reshape(-1, dim) if dim else np.empty((1, 0))
    if points.ndim != 2 or points.shape[1] != dim:
        raise InputError(
            f"The solver yielded a {type(given).__name__} of shape {points.shape}. Yield an "
            f"array of shape (m, {dim}), a row for each point and a column for each free variable, "
            "or a paropt.Fork."
        )
    if (
        not np.isfinite(points).all()
        and not np.isfinite(points.clip(problem.lower, problem.upper)).all()
    ):
        raise InputError("The solver yielded a point with a NaN or infinite coordinate.")
    return points


def answer_to(batch: Batch, ledger: Ledger, dim: int) -> Any:
    """For a batch that is whole."""
    answers, known = batch.answers, batch.known
    if batch.kind is Gradient:
        return np.array(answers, dtype=float).reshape(-1, dim)
    if known is not None:
        inside = iter(answers)
        measured = ledger.measured([None if value else next(inside) for value in known.tolist()])
        measured = dataclasses.replace(measured, values=np.where(known, known, measured.values))
    elif batch.kind is None:
        return np.array([ledger.value[row] for row in answers])
    else:
        measured = ledger.measured(answers)
    if batch.kind is None:
        return measured.values
    return (batch.index, measured) if batch.kind is Collect else measured
