"""Merges the minima that a solver noted into the distinct ones of a ``Result``."""

from __future__ import annotations

import math

import numpy as np

from paropt.protocol import Minimum, Problem
from paropt.result import Setting
from paropt.result.ledger import Ledger


def distinct_minima(
    problem: Problem, setting: Setting, ledger: Ledger, converged: bool
) -> list[Minimum]:
    """As the user's points and values. The first is the best point of the run."""
    if ledger.best is None:
        return []
    space, best_x = setting.space, ledger.best_x()
    noted = [note for note in problem.notes.minima.values() if math.isfinite(note.fun)]
    noted.sort(key=lambda note: (note.fun, list(note.x)))  # strands write them in any order
    best = Minimum(space.to_solver(best_x), ledger.best_value, converged and not noted)
    separation = problem.notes.separation
    if separation is None:
        sides = problem.upper - problem.lower
        separation = 1e-3 * np.where(np.isfinite(sides), sides, np.maximum(1, np.abs(best.x)))
    kept, done = [best], [best.converged]
    places = np.tile(best.x, (len(noted) + 1, 1))
    for note in noted:
        near = np.flatnonzero((np.abs(places[: len(kept)] - note.x) <= separation).all(axis=1))
        if len(near):
            done[near[0]] |= bool(note.converged)
        else:
            places[len(kept)] = note.x
            kept.append(note)
            done.append(bool(note.converged))
    points = [best_x, *space.to_user(places[1 : len(kept)])]
    return [
        Minimum(x, setting.sign * float(note.fun), converged)
        for x, note, converged in zip(points, kept, done, strict=True)
    ]
