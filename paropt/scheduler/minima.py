"""Merges the minima that a solver noted into the distinct ones of a ``Result``."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Sequence

import numpy as np

from paropt.protocol import Minimum, Problem
from paropt.result.ledger import Ledger

_SEPARATION = 1e-3  # of the box, where the solver names none


def distinct_minima(
    problem: Problem, ledger: Ledger, converged: bool, earlier: Sequence[Minimum]
) -> list[Minimum]:
    """As the user's points and values, like the ``earlier`` ones. The first is the run's best."""
    if ledger.best is None:
        return []
    space, goal, best_x = ledger.space, ledger.goal, ledger.best_x()
    noted = list(problem.notes.minima.values())
    noted += [
        Minimum(space.to_solver(m.x), goal.sign * m.fun, m.converged, m.searches) for m in earlier
    ]
    noted = [note for note in noted if math.isfinite(note.fun) and goal.is_feasible(note.fun)]
    noted.sort(key=lambda note: (note.fun, list(note.x)))  # strands write them in any order
    is_minimum = converged and not noted and bool(goal.is_feasible(ledger.best_value))
    best = Minimum(space.to_solver(best_x), ledger.objectives[0][ledger.best], is_minimum, 0)
    separation = problem.notes.separation
    if separation is None:
        sides = problem.upper - problem.lower
        separation = _SEPARATION * np.where(np.isfinite(sides), sides, np.maximum(1, abs(best.x)))
    kept, places = [best], np.tile(best.x, (len(noted) + 1, 1))
    for note in noted:
        near = np.flatnonzero((np.abs(places[: len(kept)] - note.x) <= separation).all(axis=1))
        if len(near):
            same = kept[near[0]]
            kept[near[0]] = dataclasses.replace(
                same,
                converged=same.converged or note.converged,
                searches=same.searches + note.searches,
            )
        else:
            places[len(kept)] = note.x
            kept.append(note)
    points = [best_x, *space.to_user(places[1 : len(kept)])]
    return [
        Minimum(x, goal.sign * float(note.fun), bool(note.converged), int(note.searches))
        for x, note in zip(points, kept, strict=True)
    ]
