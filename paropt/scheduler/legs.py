"""Prepares a new leg of a run: where its solver starts, and what that solver knows already.

A run is a series of *legs*, each with one start of the solver. ``journal.records.Leg`` lists the
reasons for a new leg. The solver gets the points of earlier legs as ``Problem.earlier``. The stored
points of its own leg are replayed instead, which ``budget`` does.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from types import SimpleNamespace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from paropt.evaluation import ADDED
from paropt.goal.limits import Sizes
from paropt.journal.records import Leg
from paropt.protocol import Array, Earlier, Measured, Minimum, Problem
from paropt.result.ledger import Ledger
from paropt.scheduler.dispatch import Point

_NO_BATCH = SimpleNamespace(waiting=math.inf)
"""This stands in for a waiting batch, since the stepper queues only points without a waiter."""

_ROUNDING_QUANTILE = 0.8
"""This quantile of the distances between asked and used settings is taken as the usual rounding. It
is near the largest distance that an instrument's rounding causes, and it ignores a single slip.
"""


def unfinished_points(ledger: Ledger) -> list[Point]:
    """Returns the stored points that lack a value or a case. They are queued at once."""
    return [
        Point(id, point.ticket, point.x, (_NO_BATCH,))
        for id, point in ledger.evaluations.unfinished.items()
        if ledger.space.holds(np.frombuffer(point.x)[None])[0]
    ]


def next_leg(
    ledger: Ledger, after: int, minima: Sequence[Minimum], sizes: Sizes, rounds: int | None = None
) -> Leg:
    """Returns a leg that starts from the best point.

    Its first ticket is above ``after`` and above every stored ticket.
    """
    start = None if ledger.best is None else ledger.best_x()
    return Leg(last_ticket(ledger, after) + 1, start, minima, sizes, rounds, len(ledger))


def last_ticket(ledger: Ledger, at_least: int) -> int:
    """Returns the highest ticket of any stored point, finished or not, or else ``at_least``."""
    unfinished = (point.ticket for point in ledger.evaluations.unfinished.values())
    return max([at_least, *ledger.ticket, *unfinished])


def with_earlier(problem: Problem, leg: Leg, ledger: Ledger) -> Problem:
    """Returns the problem with the leg's start, and with the points of all earlier legs."""
    if not leg.ticket:
        return problem
    space, rows = ledger.space, np.argsort(ledger.ticket[: leg.known], kind="stable")
    is_outside = np.isin(rows, list(ledger.outside or ()))
    start: dict[str, Any] = {}
    if leg.start is not None:
        start = {"x0": space.to_solver(leg.start), "x0_given": True}
    if leg.sizes and not problem.x0_given:
        # A tolerance was too loose, so the ranges overstate the variables' sizes.
        problem = replace(problem, **start)
    outside = _outside_bounds(ledger, rows[is_outside])
    rounding = _rounding(ledger, rows[~is_outside])
    empty = Earlier(
        *_as_solver_sees(ledger, rows[:0]), problem.x0, problem.x0_given, outside, rounding
    )
    problem = replace(problem, earlier=empty if len(rows) else None)
    return replace(problem.knowing(*_as_solver_sees(ledger, rows[~is_outside])), **start)


def _outside_bounds(ledger: Ledger, rows: NDArray[np.intp]) -> tuple[Array, Measured] | None:
    """Returns ``Earlier.outside``: the points that a changed bound has cut off.

    A point that is off a grid, or not positive in a log variable, has no coordinates for the solver
    and is left out.
    """
    space, x = ledger.space, ledger.points.take(rows)
    is_linear = [not kind.logarithmic for kind in space.variables.values()]
    is_real = ~space.integer & (space.low < space.high) & ((x > 0) | is_linear)
    rows = rows[space.holds(np.where(is_real, np.clip(x, space.low, space.high), x))]
    return _as_solver_sees(ledger, rows) if len(rows) else None


def _rounding(ledger: Ledger, rows: NDArray[np.intp]) -> Array | None:
    """Returns ``Earlier.rounding``: how far the settings that were used lay from those asked for.

    A point that was run exactly as it was asked for counts with a distance of 0.
    """
    asked = {id: ledger.space.nearest(np.frombuffer(x)) for x, id in ledger.moved.items()}
    moved = rows[np.isin(np.array(ledger.id)[rows], list(asked))]
    if not len(moved):
        return None
    points = [ledger.space.to_solver(asked[ledger.id[row]]) for row in moved]
    gaps = np.abs(_as_solver_sees(ledger, moved)[0] - points)
    count = sum(ledger.worker[row] != ADDED for row in rows) - len(moved)
    return np.quantile(np.pad(gaps, ((0, max(count, 0)), (0, 0))), _ROUNDING_QUANTILE, axis=0)


def _as_solver_sees(ledger: Ledger, rows: NDArray[np.intp]) -> tuple[Array, Measured]:
    """Returns the solver's coordinates of these rows, and what was measured there."""
    space = ledger.space
    points = [space.to_solver(x) for slab in ledger.points.slabs(rows) for x in slab]
    return np.reshape(points, (len(rows), len(space.free))), ledger.measured(rows.tolist())
