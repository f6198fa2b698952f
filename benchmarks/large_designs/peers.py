"""Sequential linear programming with move limits, as it is used in structural optimization."""

from __future__ import annotations

import numpy as np
from scipy import optimize

from benchmarks.designs.trial import Trial
from paropt.protocol import Array

FIRST_LIMIT, LARGEST_LIMIT, SHRINKING, GROWTH = 0.2, 0.3, 0.5, 1.2
LEAST_MARGIN = 1e-5
"""Well above the tolerance of the linear programs."""

SPARE_STEPS = [(0.5, 1.0), (0.25, 0.5), (0.1, 0.3)]
"""Shares of the move limits and of the last errors. Errors fall with the square of the step, so
these steps aim further inside than the full one does."""


def _step(u: Array, row: Array, slopes: Array, limits: Array, margins: Array) -> Array:
    """The least mass, plus a heavy penalty on each linear limit that cannot be met."""
    near = row[1:] + margins + np.abs(slopes[1:]) @ limits > 0
    rows, count = slopes[1:][near], int(near.sum())
    sides = np.column_stack([np.maximum(-limits, -u), np.minimum(limits, 1 - u)])
    found = optimize.linprog(
        np.append(slopes[0] / np.abs(slopes[0]).sum(), np.full(count, 100.0)),
        np.hstack([rows, -np.eye(count)]),
        -(row[1:] + margins)[near],
        bounds=[*sides, *[(0, None)] * count],
    )
    return u + found.x[: len(u)]


def slp(trial: Trial) -> None:
    """A variable's move limit shrinks when it turns back, and grows otherwise.

    Each step aims inside each limit by the last error of the linear model.
    """
    case = trial.case
    u, spare = np.full(len(case.lower), 0.5), []
    limits, last_move, expected = np.full(len(u), FIRST_LIMIT), 0 * u, None
    while True:
        steps = np.where(u > 0.5, -1e-6, 1e-6)
        points = np.vstack([u, u + np.diag(steps), *spare])
        row, *others = trial(case.lower + (case.upper - case.lower) * points)
        slopes = (others[: len(u)] - row).T / steps
        errors = np.abs(0 * row if expected is None else row - expected)[1:] + LEAST_MARGIN
        move = _step(u, row, slopes, limits, errors) - u
        spare = [_step(u, row, slopes, a * limits, b * errors) for a, b in SPARE_STEPS]
        factors = np.where(move * last_move < 0, SHRINKING, GROWTH)
        limits, last_move = np.minimum(factors * limits, LARGEST_LIMIT), move
        u, expected = u + move, row + slopes @ move
