"""Ranks the earlier points of a warm start, and tries the best before the real solver starts.

The earlier values serve only to rank the points, since the model may have changed. Every point that
is used is evaluated again.
"""

from __future__ import annotations

import math
import os
from collections.abc import Iterable, Iterator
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
    EarlierPoints,
    distinct,
    inside_the_bounds,
    read_run,
    read_sheet,
    sources_of,
    whole_points,
)

_MOST_RANKED = 4096
"""Only so many of the best points are kept, since a run tries only as many as its width."""

_VALUE = "the earlier value"
"""The output's name under which a point's earlier value is ranked. No formula can have this
name.
"""

_MOST_OF_FRONT = 64
"""At most so many points of an earlier front are evaluated again. More would show the front better,
but cost more of the budget.
"""


def warm_started(
    solver: Solver, source: str | os.PathLike[str], space: Space, goal: Goal
) -> Solver:
    """Reads ``source`` now, and returns a solver that starts ``solver`` from its best points."""
    if not isinstance(source, str | os.PathLike) or not os.fspath(source):
        raise InputError(f"warm_start is {source!r}. Give the path of a run folder or a CSV file.")
    if not len(space.free):
        return solver
    path = Path(source).expanduser()
    is_run = path.is_dir() or path.name == FILE_NAME
    earlier = read_run(path, space, goal) if is_run else read_sheet(path, space, goal)
    ranked, unranked, front = _rank(earlier, inside_the_bounds(earlier, space), space, goal)
    best = distinct(earlier, space, ranked[:_MOST_RANKED])
    return _WarmStarted(solver, best, distinct(earlier, space, unranked), front)


class _WarmStarted(Solver):
    """Evaluates one batch of earlier points, and then runs ``inner`` with what they gave.

    The batch holds the best ``ranked`` points, at least ``front`` of them, and all ``unranked``
    ones.
    """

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


def _rank(
    earlier: EarlierPoints, indices: NDArray[np.intp], space: Space, goal: Goal
) -> tuple[NDArray[np.intp], NDArray[np.intp], int]:
    """Puts the points with these indices in the goal's order, as far as their outputs allow.

    It returns the ranked indices with the best first, the indices of the points that have no value,
    and how many of the first ranked points stand for a front.
    """
    if goal.is_plain:
        values = goal.sign * earlier.values[indices]
        known = ~np.isnan(values)
        return indices[known][np.argsort(values[known], kind="stable")], indices[~known], 0
    for usable_goal in _possible_goals(earlier, goal):
        values, objectives = _verdicts(earlier, indices, space, usable_goal)
        if np.isfinite(values).any():
            _warn_of_missing(earlier, goal, usable_goal)
            break
    known = ~np.isnan(values)
    order = np.flatnonzero(known)[np.argsort(values[known], kind="stable")]
    feasible = order[usable_goal.is_feasible(values[order])]
    front = _spread_front(objectives[feasible]) if usable_goal.is_front else []
    order = np.concatenate([order[front], np.delete(order, front)])
    return indices[order], indices[~known], len(front)


def _objective_names(goal: Goal) -> list[str]:
    """Returns the names of the outputs and formulas from which the goal's objectives come."""
    return [name for fit in goal.fits for name in fit.needs] or [n for n in goal.names if n]


def _possible_goals(earlier: EarlierPoints, goal: Goal) -> Iterator[Goal]:
    """Yields goals that could rank the points, beginning with the one nearest to the real goal.

    The first is the real goal without the objectives and limits that the points lack. The next
    takes the points' own value as its objective, and the last also drops the limits.
    """
    sources = {name: sources_of(goal, name, earlier.output_names) for name in goal.needs}
    known = {name for name, source in sources.items() if source is not None}
    limits = {name: limit for name, limit in goal.limits.items() if name in known}
    afresh = {name for name in known if sources[name] != [name]}
    formulas = goal.formulas.only(afresh)
    signs = {n: sign for n, sign in zip(goal.names, goal.signs, strict=True) if n in known}
    if goal.fits and known.issuperset(_objective_names(goal)):
        yield Goal(goal.names, goal.signs, limits, formulas, True, goal.fits)
    elif signs:
        yield Goal(tuple(signs), tuple(signs.values()), limits, formulas, goal.least_squares)
    yield Goal((_VALUE,), (goal.sign,), limits, goal.formulas.only(afresh & limits.keys()))
    yield Goal((_VALUE,), (goal.sign,))


def _verdicts(
    earlier: EarlierPoints, indices: NDArray[np.intp], space: Space, goal: Goal
) -> tuple[Array, Array]:
    """Returns the value by which the goal ranks each point, and each point's objectives.

    The value is NaN if the point has no objective, and infinite if it lacks another output.
    """
    values = np.full(len(indices), math.nan)
    objectives = np.full((len(indices), len(goal.names)), math.nan)
    given = {_VALUE, *earlier.output_names}
    objectives_used = {
        source for name in _objective_names(goal) for source in sources_of(goal, name, given) or ()
    }
    points: Iterable[Array] = (x for slab in whole_points(earlier, space, indices) for x in slab)
    for i, (index, x) in enumerate(zip(indices.tolist(), points, strict=True)):
        outputs = {n: v for n, v in earlier.outputs(index).items() if n not in goal.formulas.texts}
        if not math.isnan(earlier.values[index]):
            outputs[_VALUE] = float(earlier.values[index])
        if outputs and (not objectives_used or objectives_used & outputs.keys()):
            verdict = goal.judge(space, x, outputs)
            values[i], objectives[i] = verdict.value, verdict.objectives or math.nan
    return values, objectives


def _warn_of_missing(earlier: EarlierPoints, goal: Goal, usable_goal: Goal) -> None:
    """Warns of each objective and limit of ``goal`` that the ranking had to do without."""
    lost = [name for name in goal.limits if name not in usable_goal.limits]
    # A sheet's column of values is meant as the objective. A run may have optimized another.
    if goal.is_front or earlier.is_run:
        lost = [
            name for name in _objective_names(goal) if name not in _objective_names(usable_goal)
        ] + lost
    if lost:
        warn(
            f"The warm start {earlier.source} has no values that suit "
            f"{listed([repr(name) for name in dict.fromkeys(lost)])}, so its points are ranked "
            f"{'by their own value' if _VALUE in usable_goal.names else 'without those values'}."
        )


def _spread_front(objectives: Array) -> list[int]:
    """Chooses non-dominated rows, each as far as possible from the rows chosen before it."""
    if not len(objectives):
        return []
    import moocore  # Only a run with a front loads this library.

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
