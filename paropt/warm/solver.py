"""The solver that tries earlier points first, and hands the best of them to another solver."""

from __future__ import annotations

import math
import os
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import xxhash
from numpy.typing import NDArray

from paropt.errors import InputError, warn
from paropt.goal import Goal
from paropt.journal.records import FILE_NAME
from paropt.protocol import Array, Measure, Problem, Search, Solver
from paropt.solvers.registry import describe
from paropt.space import Space
from paropt.text.formatting import listed
from paropt.warm.earlier import (
    Earlier,
    distinct,
    inside_the_bounds,
    read_run,
    read_sheet,
    sources_of,
    whole_points,
)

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


_VALUE = "the earlier value"  # an output's name for it, which no formula can have
_MOST_OF_FRONT = 64  # all are evaluated again: more show the front better, and cost budget


@dataclass(frozen=True)
class Ranking:
    ranked: NDArray[np.intp]
    """The best first."""

    unranked: NDArray[np.intp]
    """Those with no value."""

    front: int = 0
    """So many of the first stand for a front."""


def rank(earlier: Earlier, indices: NDArray[np.intp], space: Space, goal: Goal) -> Ranking:
    if goal.is_plain:
        values = goal.sign * earlier.values[indices]
        known = ~np.isnan(values)
        return Ranking(indices[known][np.argsort(values[known], kind="stable")], indices[~known])
    for judge in _possible_goals(earlier, goal):
        values, objectives = _verdicts(earlier, indices, space, judge)
        if np.isfinite(values).any():
            _warn_of_gaps(earlier, goal, judge)
            break
    known = ~np.isnan(values)
    order = np.flatnonzero(known)[np.argsort(values[known], kind="stable")]
    feasible = order[judge.is_feasible(values[order])]
    front = _spread_front(objectives[feasible]) if judge.is_front else []
    order = np.concatenate([order[front], np.delete(order, front)])
    return Ranking(indices[order], indices[~known], len(front))


def _aims(goal: Goal) -> list[str]:
    """The names behind the objectives."""
    return [name for fit in goal.fits for name in fit.needs] or [n for n in goal.names if n]


def _possible_goals(earlier: Earlier, goal: Goal) -> Iterator[Goal]:
    """The goal without what the points lack; then the same with their own value as objective."""
    sources = {name: sources_of(goal, name, earlier.output_names) for name in goal.needs}
    known = {name for name, source in sources.items() if source is not None}
    limits = {name: limit for name, limit in goal.limits.items() if name in known}
    afresh = {name for name in known if sources[name] != [name]}
    formulas = goal.formulas.only(afresh)
    aims = {n: sign for n, sign in zip(goal.names, goal.signs, strict=True) if n in known}
    if goal.fits and known.issuperset(_aims(goal)):
        yield Goal(goal.names, goal.signs, limits, formulas, True, goal.fits)
    elif aims:
        yield Goal((*aims,), (*aims.values(),), limits, formulas, goal.least_squares)
    yield Goal((_VALUE,), (goal.sign,), limits, goal.formulas.only(afresh & limits.keys()))
    yield Goal((_VALUE,), (goal.sign,))


def _verdicts(
    earlier: Earlier, indices: NDArray[np.intp], space: Space, goal: Goal
) -> tuple[Array, Array]:
    """A value is NaN for a point with no objective, and infinite if it lacks something else."""
    values = np.full(len(indices), math.nan)
    objectives = np.full((len(indices), len(goal.names)), math.nan)
    given = {_VALUE, *earlier.output_names}
    aims = {source for name in _aims(goal) for source in sources_of(goal, name, given) or ()}
    points: Iterable[Array] = (x for slab in whole_points(earlier, space, indices) for x in slab)
    for i, (index, x) in enumerate(zip(indices.tolist(), points, strict=True)):
        outputs = {n: v for n, v in earlier.outputs(index).items() if n not in goal.formulas.texts}
        if not math.isnan(earlier.values[index]):
            outputs[_VALUE] = float(earlier.values[index])
        if outputs and (not aims or aims & outputs.keys()):
            verdict = goal.judge(space, x, outputs)
            values[i], objectives[i] = verdict.value, verdict.objectives or math.nan
    return values, objectives


def _warn_of_gaps(earlier: Earlier, goal: Goal, judge: Goal) -> None:
    lost = [name for name in goal.limits if name not in judge.limits]
    # A sheet's column of values is the user's own word for the objective; a run's may be another.
    if goal.is_front or earlier.is_run:
        lost = [name for name in _aims(goal) if name not in _aims(judge)] + lost
    if lost:
        warn(
            f"The warm start {earlier.source} has no values that suit "
            f"{listed([repr(name) for name in dict.fromkeys(lost)])}, so its points are ranked "
            f"{'by their own value' if _VALUE in judge.names else 'without'}."
        )


def _spread_front(objectives: Array) -> list[int]:
    """Rows that no other beats, each as far as can be from those before it."""
    if not len(objectives):
        return []
    import moocore  # only a front pays for the import

    rows = np.flatnonzero(moocore.is_nondominated(objectives))
    spans = np.ptp(objectives[rows], axis=0)
    places, gaps = objectives[rows] / np.where(spans > 0, spans, 1), np.full(len(rows), np.inf)
    chosen: list[int] = []
    for _ in range(min(len(rows), _MOST_OF_FRONT)):
        farthest = int(gaps.argmax())
        chosen.append(int(rows[farthest]))
        gaps = np.minimum(gaps, np.square(places - places[farthest]).sum(axis=1))
        gaps[farthest] = -1
    return chosen
