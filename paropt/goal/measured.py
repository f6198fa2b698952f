"""Lays out points' outputs as the arrays that a solver is sent for ``Measure``."""

from __future__ import annotations

import functools
from collections.abc import Iterable, Sequence

import numpy as np

from paropt.evaluation import Outputs
from paropt.goal.goal import Goal
from paropt.goal.limits import Limit
from paropt.protocol import INFEASIBLE, Array, Measured


def measured(
    goal: Goal,
    values: Array,
    objectives: Array,
    rows: Iterable[Outputs | None],
    lengths: Sequence[int],
) -> Measured:
    """``lengths`` are a verdict's, or empty before the first. A row is ``None`` if it failed."""
    *sizes, count = lengths or [0] * (len(goal.limits) + 1)
    constraints = np.full((len(values), sum(sizes)), np.nan)
    residuals = np.full((len(values), count), np.nan)
    for i, outputs in enumerate(rows):
        if outputs is not None and any(sizes):
            constraints[i] = np.hstack([outputs[name] for name in goal.limits])
        if outputs is not None and count:
            residuals[i] = goal.residuals(outputs)
    np.clip(constraints, -INFEASIBLE, INFEASIBLE, out=constraints)
    lower, upper, equal = _edges(tuple(goal.limits.values()), tuple(sizes)).copy()
    return Measured(values, objectives, residuals, constraints, lower, upper, equal.astype(bool))


@functools.lru_cache(maxsize=8)
def _edges(limits: tuple[Limit, ...], sizes: tuple[int, ...]) -> Array:
    """Three rows, with a column for each limited element: lower, upper, and if it is equal."""
    parts = [
        np.array([np.broadcast_to(part, size) for part in (*limit.edges, limit.equal)])
        for limit, size in zip(limits, sizes, strict=True)
        if size
    ]
    return np.hstack([np.empty((3, 0)), *parts])
