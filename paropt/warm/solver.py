"""The solver that tries earlier points first, and hands the best of them to another solver."""

from __future__ import annotations

import os
from pathlib import Path

import numpy as np
import xxhash

from paropt.errors import InputError
from paropt.goal import Goal
from paropt.journal.records import FILE_NAME
from paropt.protocol import Array, Measure, Problem, Search, Solver
from paropt.solvers.registry import describe
from paropt.space import Space
from paropt.warm.earlier import distinct, inside_the_bounds
from paropt.warm.ranking import rank
from paropt.warm.run import read_run
from paropt.warm.sheet import read_sheet

_MOST_RANKED = 4096  # a run tries only as many as its width


def warm_started(
    solver: Solver, source: str | os.PathLike[str], space: Space, goal: Goal
) -> Solver:
    """``source`` is read at once."""
    if not isinstance(source, str | os.PathLike) or not os.fspath(source):
        raise InputError(f"warm_start is {source!r}. Give the path of a run folder or a CSV file.")
    if not len(space.free):
        return solver
    path = Path(source).expanduser()
    is_run = path.is_dir() or path.name == FILE_NAME
    earlier = read_run(path, space, goal) if is_run else read_sheet(path, space, goal)
    ranking = rank(earlier, inside_the_bounds(earlier, space), space, goal)
    ranked = distinct(earlier, space, ranking.ranked[:_MOST_RANKED])
    return _WarmStarted(solver, ranked, distinct(earlier, space, ranking.unranked), ranking.front)


class _WarmStarted(Solver):
    """Old values only rank the points, since the model may have changed. All are tried afresh."""

    def __init__(self, inner: Solver, ranked: Array, unranked: Array, front: int) -> None:
        self.inner, self._ranked, self._unranked, self._front = inner, ranked, unranked, front
        self.needs_box, self.finds_fronts = inner.needs_box, inner.finds_fronts  # type: ignore[misc]
        # This name goes into the journal, so a resume from other points is refused.
        digest = xxhash.xxh32_hexdigest(ranked.tobytes() + b"|" + unranked.tobytes())
        self.__name__ = f"{describe(inner)} (warm start {digest})"

    def search(self, problem: Problem, rng: np.random.Generator) -> Search[str | None]:
        points = self._first_batch(problem)
        if len(points):
            problem = problem.knowing(points, (yield Measure(points)))
        return (yield from self.inner.search(problem, rng))

    def default_budget(self, problem: Problem) -> int | None:
        budget = self.inner.default_budget(problem)
        return None if budget is None else budget + len(self._first_batch(problem))

    def _first_batch(self, problem: Problem) -> Array:
        start = [problem.x0] if problem.x0_given else []
        best = self._ranked[: max(problem.width, self._front)]
        points = np.vstack([best, self._unranked, *start])
        return points if problem.known is None else points[problem.known(points).feasible]
