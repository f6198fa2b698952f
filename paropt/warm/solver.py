"""The solver that tries earlier points first, and hands the best of them to another solver."""

from __future__ import annotations

import dataclasses
import os
from pathlib import Path

import numpy as np
import xxhash

from paropt.errors import InputError
from paropt.journal.records import FILE_NAME
from paropt.protocol import Array, Problem, Search, Solver
from paropt.solvers.registry import describe
from paropt.space import Space
from paropt.warm.earlier import candidates
from paropt.warm.run import read_run
from paropt.warm.sheet import read_sheet


def warm_started(
    solver: Solver,
    source: str | os.PathLike[str],
    space: Space,
    sign: float,
    output: str | None = None,
) -> Solver:
    """``source`` is read at once. ``sign`` is -1 to maximize; ``output`` may name its values."""
    if not isinstance(source, str | os.PathLike) or not os.fspath(source):
        raise InputError(f"warm_start is {source!r}. Give the path of a run folder or a CSV file.")
    if not len(space.free):
        return solver
    path = Path(source).expanduser()
    is_run = path.is_dir() or path.name == FILE_NAME
    earlier = read_run(path, space, sign, output) if is_run else read_sheet(path, space, output)
    return _WarmStarted(solver, *candidates(earlier, space, sign))


class _WarmStarted(Solver):
    """Old values only rank the points, since the model may have changed. All are tried afresh."""

    def __init__(self, inner: Solver, ranked: Array, unranked: Array) -> None:
        self._inner, self._ranked, self._unranked = inner, ranked, unranked
        self.needs_box = inner.needs_box  # type: ignore[misc]
        # This name goes into the journal, so a resume from other points is refused.
        digest = xxhash.xxh32_hexdigest(ranked.tobytes() + b"|" + unranked.tobytes())
        self.__name__ = f"{describe(inner)} (warm start {digest})"

    def search(self, problem: Problem, rng: np.random.Generator) -> Search[str | None]:
        points = self._first_batch(problem)
        values = yield points
        if np.isfinite(values).any():
            problem = dataclasses.replace(problem, x0=points[values.argmin()], x0_given=True)
        return (yield from self._inner.search(problem, rng))

    def default_budget(self, problem: Problem) -> int | None:
        budget = self._inner.default_budget(problem)
        return None if budget is None else budget + len(self._first_batch(problem))

    def _first_batch(self, problem: Problem) -> Array:
        start = [problem.x0] if problem.x0_given else []
        return np.vstack([self._ranked[: problem.width], self._unranked, *start])
