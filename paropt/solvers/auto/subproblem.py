"""Runs any search on one number under another ranking, or on some of the variables."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

from paropt.protocol import Array, Measured, Search
from paropt.solvers.auto.member import Quorum, from_values
from paropt.solvers.auto.state import SharedState

T = TypeVar("T")
Ranking = Callable[[Measured], Array]


class Subproblem:
    """A state of its own for a search, whose ends are then no minima of the whole problem.

    The search sees only the ``free`` variables, and ``rank(measured)`` in place of the values.
    A rank of NaN counts as a failure.
    """

    def __init__(
        self,
        shared: SharedState,
        start: Array,
        rank: Ranking | None = None,
        free: NDArray[np.bool_] | None = None,
    ) -> None:
        self._shared, self._start, self._rank = shared, start, rank
        self._free = np.ones(shared.box.dim, dtype=bool) if free is None else free
        box = shared.box.select(self._free)
        self.state = SharedState(box.problem, box, shared.precision.tolerance)
        self.state.best = start[self._free]
        if rank is None:
            self.state.precision = shared.precision

    def embed(self, points: Array) -> Array:
        """Its points, as those of the whole problem."""
        whole = np.tile(self._start, (*points.shape[:-1], 1))
        whole[..., self._free] = points
        return whole

    def run(self, search: Search[T]) -> Search[T]:
        """Answers a search that was given ``state``."""
        answer = None
        while True:
            self.state.room = self._shared.room
            try:
                request = search.send(answer)
            except StopIteration as stop:
                return stop.value
            answer = (yield None) if request is None else (yield from self.ask(request))

    def ask(self, request: Array | Quorum) -> Search[Any]:
        quorum = request if isinstance(request, Quorum) else Quorum(request, share=1.0)
        points, on_late = quorum.points, quorum.on_late

        def pass_on(row: int, measured: Measured) -> None:
            if on_late is not None:
                on_late(row, self._record(points[row : row + 1], measured))

        outer = replace(quorum, points=self.embed(points), on_late=on_late and pass_on)
        measured, late = yield outer
        ranked = self._record(points, measured, late)
        return (ranked, late) if quorum is request else ranked.values

    def _record(
        self, points: Array, measured: Measured, late: NDArray[np.bool_] | bool = False
    ) -> Measured:
        values = measured.values
        if self._rank is not None and not np.all(late):
            values = self._rank(measured)
        ranked = from_values(np.where(np.isnan(values) | late, np.inf, values))
        self.state.record(points, ranked)
        return ranked


def subproblem(
    shared: SharedState,
    search: Callable[[SharedState], Search[Any]],
    start: Array,
    rank: Ranking | None = None,
    free: NDArray[np.bool_] | None = None,
) -> Search[tuple[Array, float]]:
    """Evaluates ``start``, and runs the search from it. Returns its best point and rank."""
    part = Subproblem(shared, start, rank, free)
    yield from part.ask(part.state.best[None])
    yield from part.run(search(part.state))
    return part.embed(part.state.best), part.state.value
