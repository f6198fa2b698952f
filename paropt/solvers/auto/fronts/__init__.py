"""The searches for a Pareto front. This module says who takes part."""

from __future__ import annotations

import numpy as np

from paropt.protocol import Array, Measured, Search
from paropt.solvers.auto.member import Member, Quorum
from paropt.solvers.auto.state import SharedState


def members(shared: SharedState, rng: np.random.Generator) -> list[Member]:
    return [Member(_breed(shared, rng), 1, 1)]


def _breed(shared: SharedState, rng: np.random.Generator) -> Search[None]:
    """Children of the points that no other beats."""
    box, starts = shared.box, shared.problem.starts
    front, objectives = np.empty((0, box.dim)), np.empty((0, shared.problem.objectives))

    def observe(points: Array, measured: Measured) -> None:
        import moocore

        nonlocal front, objectives
        if measured.feasible.any():
            front = np.vstack([front, points[measured.feasible]])
            objectives = np.vstack([objectives, measured.objectives[measured.feasible]])
            kept = moocore.is_nondominated(objectives)
            front, objectives = front[kept], objectives[kept]

    shared.observers.append(observe)
    first = shared.best[None] if starts is None else box.from_user(starts)
    yield Quorum(np.vstack([first, box.sample(rng, max(shared.room - 1, 2 * box.dim))]))
    while True:
        parents = front if len(front) else shared.best[None]
        a, b = parents[rng.integers(len(parents), size=(2, shared.room))]
        steps = 0.003 ** rng.random((len(a), 1)) * rng.standard_normal(a.shape) / 2
        yield Quorum(box.snap(a + rng.uniform(-0.3, 0.6, (len(a), 1)) * (b - a) + steps))
