"""Drives the solver's generators: turns what they yield into points, and values into answers."""

from __future__ import annotations

import itertools
import operator
from collections import deque
from collections.abc import Callable, Generator
from typing import Any

import numpy as np

from paropt.errors import InputError
from paropt.protocol import Array, Fork, Gradient, Problem, Search
from paropt.result.points import as_rows
from paropt.scheduler.cache import Cache, Diverged
from paropt.scheduler.point import Point
from paropt.scheduler.strand import Batch, Strand, share_out
from paropt.scheduler.streams import Streams
from paropt.space import Space

IDLE_LIMIT = 2000
"""A strand that asks for nothing new this many times in a row is not resumed."""

_WAITERS = operator.attrgetter("waiters")


class Stepper:
    """``enqueue`` is handed the new points of one strand at a time."""

    def __init__(
        self,
        search: Callable[[Problem, np.random.Generator], Search[Any]],
        problem: Problem,
        space: Space,
        rng: Streams,
        cache: Cache,
        first_ticket: int,
        enqueue: Callable[[list[Point]], None],
    ) -> None:
        self.problem, self.cache = problem, cache
        self._space, self._rng, self._enqueue = space, rng, enqueue
        self._grid_size = space.size
        self.root = Strand(_checked(search(problem, rng), "The solver"), first_ticket)
        self._ready = deque([self.root])
        self._dry: list[Strand] = []
        self.steps = 0
        """Batches and forks of the solver itself that were answered."""

        self.deliveries = 0
        """How often a strand got the last of the values that it waited for."""

        self.ended: str | None = None
        self.diverged = False

    @property
    def ready(self) -> bool:
        return bool(self._ready) and not self.diverged

    @property
    def want_budget(self) -> bool:
        return bool(self._dry)

    def step(self) -> None:
        """Runs one strand up to its next yield."""
        strand = self._ready.popleft()
        answer = self._answer(strand)
        if strand is self.root:
            self.cache.settle()
            strand.seen.clear()
            strand.quota = self.cache.remaining
            if self.cache.settled and self.cache.used >= self._grid_size:
                self.ended = "Every point of the search space was evaluated."
                return
        if strand.idle >= IDLE_LIMIT:
            return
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
            for strand in waiters:
                batch = strand.batch
                batch.waiting -= count
                if not batch.waiting:
                    self.deliveries += 1
                    if len(batch.answers) == len(batch.keys):
                        self._ready.append(strand)

    def share_again(self) -> None:
        """Deals out the rest of the budget. Only when all is at rest is that rest repeatable."""
        dry, self._dry = sorted(self._dry, key=operator.attrgetter("ticket")), []
        for strand in self.root.family():
            strand.quota = 0
        share_out(self.cache.remaining, dry)
        for strand in dry:
            self._claim(strand)

    def _answer(self, strand: Strand) -> Any:
        batch = strand.batch
        if not strand.started:
            strand.started = True
            return None
        self.steps += strand is self.root
        answer = strand.answer(self.problem.width)
        if batch is None:
            return answer
        values = np.array(answer, dtype=float)
        return values.reshape(-1, self.problem.dim) if batch.gradient else values

    def _finish(self, strand: Strand, result: Any) -> None:
        strand.result = result
        if strand.parent is None:
            self.ended = result if isinstance(result, str) and result else "The solver finished."
        else:
            strand.parent.running -= 1
            if not strand.parent.running:
                self._ready.append(strand.parent)

    def _fork(self, strand: Strand, fork: Fork) -> None:
        generators = [_checked(child, "A strand of a Fork") for child in fork.strands]
        strand.fork(generators, self._rng.branch(len(generators)))
        self._ready.extend(strand.children or [strand])

    def _ask(self, strand: Strand, request: Any) -> None:
        gradient = isinstance(request, Gradient)
        if gradient and not self.problem.has_gradient:
            raise InputError("The solver yielded Gradient, but no `gradient` was given.")
        x = self._space.to_user(_points(request.points if gradient else request, self.problem.dim))
        if not np.isfinite(x).all():
            raise InputError("The solver yielded a point with a NaN or infinite coordinate.")
        rows = as_rows(x)
        keys = self.cache.keys(rows, gradient, strand.ticket, strand.stride)
        batch = strand.batch = Batch(rows, keys, gradient)
        plain = strand is self.root and not gradient and len(keys) <= strand.quota
        if plain and (points := self.cache.all_new(batch, strand.ticket, strand)):
            batch.answers = points
            batch.charged = batch.waiting = len(points)
            strand.ticket += len(points)
            strand.quota -= len(points)
            self._enqueue(points)
        else:
            self._claim(strand)

    def _claim(self, strand: Strand) -> None:
        """Finds each row an answer or a point to wait for, as far as the quota goes."""
        batch, cache, seen = strand.batch, self.cache, strand.seen
        assert batch is not None
        answers, settled, forked = batch.answers, cache.settled, strand.parent is not None
        inherited = [elder.seen for elder in strand.lineage() if elder.seen and elder is not strand]
        new: list[Point] = []
        for row in range(len(answers), len(batch.keys)):
            key = batch.keys[row]
            answer = settled.get(key)
            if answer is None:
                answer = seen.get(key)
            if answer is None and inherited:
                answer = next((known[key] for known in inherited if key in known), None)
            if answer is None:
                answer = (
                    self._charge(strand, key, batch.rows[row], forked) if strand.quota else None
                )
                if answer is None:
                    self._dry.append(strand)
                    break
                seen[key] = answer
                batch.charged += 1
                if answer.value is None:
                    if not answer.waiters:
                        new.append(answer)
                    answer.waiters += (strand,)
                    batch.waiting += 1
            answers.append(answer)
        if new:
            self._enqueue(new)
        if not batch.waiting and len(answers) == len(batch.keys):
            self._ready.append(strand)

    def _charge(self, strand: Strand, key: int, x: bytes, forked: bool) -> Point | None:
        if strand.batch.gradient:  # type: ignore[union-attr]
            return self.cache.gradient(key, x, strand.ticket)
        try:
            point = self.cache.point(key, x, strand.ticket, forked)
        except Diverged:
            self.diverged = True
            return None
        if point is not None:
            strand.ticket += strand.stride
            strand.quota -= 1
        return point


def _checked(generator: Any, subject: str) -> Search[Any]:
    if not isinstance(generator, Generator):
        raise InputError(
            f"{subject} gave a {type(generator).__name__}, not a generator. "
            "It must be the call of a function that yields batches of points."
        )
    return generator


def _points(request: Any, dim: int) -> Array:
    try:
        points = np.asarray(request, dtype=float)
    except (TypeError, ValueError):
        points = np.empty(())
    if points.shape in ((dim,), (0,)) or (dim == 1 and points.ndim == 1):
        return points.reshape(-1, dim) if dim else np.empty((1, 0))
    if points.ndim != 2 or points.shape[1] != dim:
        raise InputError(
            f"The solver yielded a {type(request).__name__} of shape {points.shape}. Yield an "
            f"array of shape (m, {dim}), a row for each point and a column for each free variable, "
            "or a paropt.Fork."
        )
    return points
