"""Shares the slots of each round among searches.

The search that has had the least for its weight goes first and takes all the slots it can use;
the others fill what is left. So a search's batch is seldom split over more rounds than it needs.
"""

from __future__ import annotations

import math

import numpy as np

from paropt.protocol import Array, Gradient, Problem, Search
from paropt.solvers.auto.board import Board


class Member:
    """A search that yields points in the box's coordinates, and its claim on the slots."""

    def __init__(
        self, search: Search[None], weight: float, leading_weight: float, used: float = 0.0
    ) -> None:
        self.weight = weight
        self.leading_weight = leading_weight
        """Its weight while it is the board's leader."""
        self.used = used
        """The slots it has had, each divided by its weight at the time."""
        self.ended = False
        self._search = search
        self._waiting: Array = np.empty(0)
        self._answers: list[Array] = []

    def take(self, board: Board) -> Search[Array]:
        """Its next points, as many as there is room for."""
        board.turn = self
        if not len(self._waiting):
            self._waiting = yield from self._next_batch(board)
        points, self._waiting = self._waiting[: board.room], self._waiting[board.room :]
        return points

    def charge(self, board: Board, slots: int, least_used: float) -> None:
        """The debt is limited, as a large one comes from slots that nobody else wanted."""
        weight = self.leading_weight if board.leader is self else self.weight
        limit = least_used + 2 * (board.problem.width + board.box.dim) / weight
        self.used = max(self.used, min(self.used + slots / weight, limit))

    def give(self, values: Array) -> None:
        self._answers.append(values)

    def _next_batch(self, board: Board) -> Search[Array]:
        answer = np.concatenate(self._answers) if self._answers else None
        self._answers = []
        while True:
            try:
                with np.errstate(all="ignore"):  # Searches check their own results for overflow.
                    request = self._search.send(answer)
            except StopIteration:
                self.ended = True
                board.resign()
                return np.empty((0, board.box.dim))
            if not isinstance(request, Gradient):
                return request
            answer = board.box.scale * (yield Gradient(board.box.to_user(request.points)))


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


def share(board: Board, members: list[Member], rng: np.random.Generator) -> Search[str]:
    """Run the members, a full round to a batch. Slots that they leave get random points."""
    lattice, queue = _Lattice(board.problem), members
    while not lattice.exhausted:
        board.room = board.problem.width
        parts: list[tuple[Member | None, Array]] = []
        queue = sorted((member for member in queue if not member.ended), key=lambda m: m.used)
        for member in queue:
            points = yield from member.take(board)
            if len(points):
                parts.append((member, points))
                board.room -= lattice.count_new(points)
                member.charge(board, len(points), queue[0].used)
            if not board.room:
                break
        if board.room:
            points = board.box.sample(rng, board.room)
            parts.append((None, points))
            lattice.count_new(points)
        yield from _evaluate(board, parts)
        queue = members if board.value < math.inf else []  # Until a point works, look everywhere.
    return "Every point has been evaluated."


def _evaluate(board: Board, parts: list[tuple[Member | None, Array]]) -> Search[None]:
    values = yield board.box.to_user(np.concatenate([points for _, points in parts]))
    for owner, points in parts:
        own, values = values[: len(points)], values[len(points) :]
        board.turn = owner
        board.record(points, own)
        if owner is not None:
            owner.give(own)
