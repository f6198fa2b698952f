"""Runs any search on one number under another ranking, or on some of the variables."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from paropt.protocol import Array, Measured, Search
from paropt.solvers.auto.member import Quorum, from_values
from paropt.solvers.auto.state import SharedState


def subproblem(
    shared: SharedState,
    search: Callable[[SharedState], Search[Any]],
    start: Array,
    rank: Callable[[Measured], Array] | None = None,
    free: NDArray[np.bool_] | None = None,
) -> Search[tuple[Array, float]]:
    """Evaluates ``start``, and runs the search from it. Returns its best point and that one's rank.

    The search gets a state of its own, so its ends are no minima of the whole problem. It sees only
    the ``free`` variables, and ``rank(measured)`` in place of the values; NaN counts as failed.
    """
    varied = np.ones(shared.box.dim, dtype=bool) if free is None else free
    box = shared.box.select(varied)
    own = SharedState(box.problem, box)
    own.best = start[varied]

    def embed(points: Array) -> Array:
        whole = np.tile(start, (len(points), 1))
        whole[:, varied] = points
        return whole

    def ask(request: Array | Quorum) -> Search[Any]:
        quorum = request if isinstance(request, Quorum) else Quorum(request, share=1.0)
        measured, late = yield replace(quorum, points=embed(quorum.points))
        values = measured.values if rank is None else rank(measured)
        ranked = from_values(np.where(np.isnan(values) | late, np.inf, values))
        own.record(quorum.points, ranked)
        own.room = shared.room
        return (ranked, late) if quorum is request else ranked.values

    yield from ask(own.best[None])
    steps, answer = search(own), None
    while True:
        try:
            request = steps.send(answer)
        except StopIteration:
            return embed(own.best[None])[0], own.value
        answer = yield from ask(request) if request is not None else _wait()


def _wait() -> Search[None]:
    yield None
